"""Whether a received frame has the values of a sent one, as far as the number formats can tell."""

from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from hil.procedures.comparing.rounding import Floats, Rounding, rounding_of
from hil.procedures.comparing.successors import successors
from hil.procedures.comparing.track import HeldFrames, Mask, Rows, Track

Scalar = TypeVar("Scalar", bound=np.generic)


@dataclass
class ChannelPairs:
    """For each received column that has one, the sent column."""

    phasors: dict[int, int] = field(default_factory=dict)
    scalars: dict[int, int] = field(default_factory=dict)


class ValueTest:
    """The frames that two tracks hold. Results have a row for each pair of rows, and of columns."""

    def __init__(self, sent: Track, received: Track, received_frames: HeldFrames) -> None:
        self.sent, self.received = sent.held, received_frames
        self._out = rounding_of(received, received_frames)
        # A stream, or a recording of one, is the reference itself. An export is a rounded copy of it.
        self._in = rounding_of(sent, sent.held) if sent.is_export else None
        self._never_sent = np.array([sent.is_table and each not in sent.filled for each in sent.scalars])
        self._angles_only = [
            {at for at, each in enumerate(track.phasors) if not each.has_magnitude}
            for track in (received, sent)
        ]
        self._successors = {group: successors(sent, group) for group in ("phasors", "scalars")}
        self._forms: list[Rounding] = [self._out, *filter(None, [self._in])]

    def phasors(self, rows: Rows, sent_rows: Rows, pairs: dict[int, int]) -> tuple[Mask, Floats]:
        """Which are the same, and the TVE of each as a share: NaN where there is none."""
        got = picked(self.received.phasors, rows, list(pairs))
        sent = self._sent_values("phasors", sent_rows, list(pairs.values()), got)
        share = sum(form.phasor_share for form in self._forms)
        with np.errstate(all="ignore"):
            if any(self._angles_only):
                got = np.where(
                    [a in self._angles_only[0] or b in self._angles_only[1] for a, b in pairs.items()],
                    got / np.abs(got) * np.abs(sent),
                    got,
                )
            tve = np.abs(got - sent) / np.abs(sent)
            same = tve <= share
            if same.all():
                return same, tve
            rest = np.flatnonzero(~same.all(axis=1))
            steps = (
                self._steps(name, rows[rest], sent_rows[rest], pairs)
                for name in ("rectangular", "magnitude", "angle_rad")
            )
            same[rest] = _within(got[rest], sent[rest], share, *steps)
        return same, tve

    def scalars(self, rows: Rows, sent_rows: Rows, pairs: dict[int, int]) -> Mask:
        got = picked(self.received.scalars, rows, list(pairs))
        sent = self._sent_values("scalars", sent_rows, list(pairs.values()), got)
        if (same := np.asarray(got == sent)).all():
            return same
        step = self._steps("scalar", rows, sent_rows, pairs)
        gain = self._out.scalar_gain[:, list(pairs)][self.received.layout[rows]]
        with np.errstate(all="ignore"):
            slack = sum(form.scalar_share for form in self._forms) * np.abs(sent)
            same |= (np.abs(got - sent) <= step + slack) | (np.abs(got * gain - sent) <= step * gain + slack)
        is_unknown = np.isinf(step) | self._never_sent[list(pairs.values())]
        return np.asarray(same | is_unknown | (np.isnan(sent) & np.isnan(got)))

    def _sent_values(
        self, group: str, sent_rows: Rows, columns: list[int], got: NDArray[Any]
    ) -> NDArray[Any]:
        """Where the output goes on filling a channel that the input has lost, those of its successor."""
        held = getattr(self.sent, group)
        values = picked(held, sent_rows, columns)
        for layout, replaced in enumerate(self._successors[group]):
            for old in replaced.keys() & columns if replaced else ():
                is_meant = (self.sent.layout[sent_rows] == layout)[:, None] & (np.array(columns) == old)
                is_meant &= np.abs(got) > 0 if group == "phasors" else ~np.isnan(got)
                values = np.where(is_meant, held[sent_rows, replaced[old]][:, None], values)
        return values

    def _steps(self, name: str, rows: Rows, sent_rows: Rows, pairs: dict[int, int]) -> Floats:
        steps: Floats = _by_frame(getattr(self._out, name)[:, list(pairs)], self.received.layout, rows)
        if self._in is None:
            return steps
        return steps + _by_frame(
            getattr(self._in, name)[:, list(pairs.values())], self.sent.layout, sent_rows
        )


def picked(values: NDArray[Scalar], rows: Rows, columns: list[int]) -> NDArray[Scalar]:
    """Without a copy in the usual case: consecutive rows, and every column."""
    is_run = len(rows) > 0 and rows[-1] - rows[0] == len(rows) - 1 and bool((np.diff(rows) == 1).all())
    values = values[rows[0] : rows[-1] + 1] if is_run else values.take(rows, axis=0)
    return values if columns == list(range(values.shape[1])) else values.take(columns, axis=1)


def _by_frame(steps: Floats, layout: NDArray[np.int32], rows: Rows) -> Floats:
    return steps if len(steps) == 1 else steps[layout[rows]]


def _within(
    got: NDArray[np.complex128],
    sent: NDArray[np.complex128],
    share: float,
    rectangular: Floats,
    magnitude: Floats,
    angle_rad: Floats,
) -> Mask:
    """Part by part, so that a coarse magnitude excuses no wrong angle."""
    error, size, got_size = got - sent, np.abs(sent), np.abs(got)
    slack = share * size
    same = np.maximum(np.abs(error.real), np.abs(error.imag)) <= rectangular + slack
    if magnitude.any() or angle_rad.any():
        # |got - sent|² = (|got| - |sent|)² + |got| |sent| angle², for small angles
        stretch = got_size - size
        turn = error.real**2 + error.imag**2 - stretch**2
        same |= (np.abs(stretch) <= magnitude + slack) & (
            turn <= got_size * size * (angle_rad + share) ** 2 + slack**2
        )
    return np.asarray(same | np.isinf(magnitude) | (np.isnan(size) & ~(got_size > 0)))
