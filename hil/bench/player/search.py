"""Finds the points of a playlist in one PMU's reports, of any length, in bounded memory."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from hil.bench.interface import Mode, Setup
from hil.bench.player.file import FILE_NAME
from hil.bench.player.marks import Mark, find_marks
from hil.bench.player.playlist import Playlist
from hil.bench.reports import reports_of
from hil.bench.signal import Floats, Phasors, Signal
from hil.errors import InputError
from hil.sources.streams.samples import Samples, concatenate
from pmu_emulator.timing import NS_PER_S

CUT_SHORT = "cut short"
_RESTART_S = 5  # tags that go back further than this begin another recording
_MARGIN_S = 2
# A PMU may tag its reports at its window's end, which for M class is five reports late. That is its fault.
# Further from a whole second, the player's trigger is the likelier cause.
_OFF_SECOND_S, _M_WINDOW_REPORTS = 0.1, 5.5
_SLIP_REPORTS = 1.5  # each mark's start is known to half a report


@dataclass(frozen=True)
class Playing:
    """One point, played from its beginning to its end."""

    point: int
    origin_ns: int
    samples: Samples


class Search:
    """Give it the blocks in order with `add`, then call `finish`. Both yield what they find."""

    def __init__(self, playlist: Playlist, signals: Sequence[Signal], mode: Mode, setup: Setup) -> None:
        self.troubles: dict[int, str] = {}  # by point: what was wrong with a playing that cannot be used
        self._playlist, self._signals, self._mode, self._setup = playlist, signals, mode, setup
        self._points = playlist.points_by_mark
        self._kept_s = max(signal.duration_s for signal in signals) + 2 * (playlist.mark_s + _MARGIN_S)
        self._blocks: list[Samples] = []
        self._fresh = 0  # frames since the last search
        self._found: set[tuple[int, int]] = set()
        self._rows = np.zeros(0, np.int64)  # of the frames that are held
        self._added = 0
        self._marks: list[Mark] = []

    @property
    def lag(self) -> int:
        """A mark is found before this many more frames have been added."""
        return 4 * self._kept_s * self._mode.rate

    def take_marks(self) -> list[Mark]:
        """Those found since the last call. One may be given more than once."""
        marks, self._marks = self._marks, []
        return marks

    def add(self, samples: Samples) -> Iterator[Playing]:
        batch = self._kept_s * self._mode.rate
        restarts = np.flatnonzero(np.diff(samples.time_ns) < -_RESTART_S * NS_PER_S) + 1
        edges = sorted({*range(0, len(samples), batch), *restarts.tolist(), len(samples)})
        for part in map(samples.__getitem__, map(slice, edges, edges[1:])):
            if self._blocks and not self._continues(part):
                yield from self.finish()
            self._blocks.append(part)
            self._rows = np.append(self._rows, self._added + np.arange(len(part)))
            self._added += len(part)
            self._fresh += len(part)
            if self._fresh >= 2 * batch:
                yield from self._search(is_last=False)

    def catch_up(self) -> Iterator[Playing]:
        """The points that are whole so far."""
        if self._blocks:
            yield from self._search(is_last=False)

    def finish(self) -> Iterator[Playing]:
        if self._blocks:
            yield from self._search(is_last=True)
        self._blocks, self._found, self._rows = [], set(), self._rows[:0]

    def _continues(self, part: Samples) -> bool:
        last = self._blocks[-1]
        return part.station == last.station and part.time_ns[0] - last.time_ns[-1] >= -_RESTART_S * NS_PER_S

    def _search(self, is_last: bool) -> Iterator[Playing]:
        held = concatenate(self._blocks)
        base_s = int(held.time_ns[0]) // NS_PER_S
        time_s = (held.time_ns - base_s * NS_PER_S) / NS_PER_S
        phasors, mark_s = self._wired_phasors(held), self._playlist.mark_s
        marks = self._read_marks(phasors, time_s)
        timing = phasors.get("V1", next(iter(phasors.values())))
        for number, start_s in marks:
            # The end of a mark is told from its beginning, so it must be held whole.
            if is_last or start_s + mark_s <= time_s[-1]:
                self._keep_mark(number, base_s, start_s, time_s, timing)
        kept = time_s >= time_s[-1] - self._kept_s
        self._blocks, self._rows, self._fresh = [held[kept]], self._rows[kept], 0
        for number, start_s in marks:
            if number - 1 in self._points:
                self.troubles.setdefault(self._points[number - 1], CUT_SHORT)
            if (point := self._points.get(number)) is None:
                continue
            duration_s = self._signals[point].duration_s
            end_s = start_s + mark_s + duration_s
            if not is_last and end_s + mark_s + _MARGIN_S > time_s[-1]:
                continue  # it is still held for the next search
            self.troubles.setdefault(point, CUT_SHORT)
            slips_s = [
                at_s - end_s for each, at_s in marks if each == number + 1 and abs(at_s - end_s) < mark_s
            ]
            second = math.floor(start_s + _OFF_SECOND_S + 1e-6)
            if not slips_s or (point, base_s + second) in self._found:
                continue
            if trouble := self._ambiguity(start_s - second, min(slips_s, key=abs)):
                self.troubles[point] = f"ambiguous: {trouble}"
                continue
            self._found.add((point, base_s + second))
            origin_s = second + mark_s
            within = (time_s >= origin_s) & (time_s < origin_s + duration_s)
            if within.any():
                yield Playing(point, (base_s + origin_s) * NS_PER_S, held[within])

    def _ambiguity(self, late_s: float, slip_s: float) -> str:
        rate = self._mode.rate
        if abs(slip_s) > _SLIP_REPORTS / rate:
            return (
                f"it lasted {slip_s:+.2f} s longer than it should, so the player or the PMU's clock slipped"
            )
        window_s = _M_WINDOW_REPORTS / rate if self._mode.pmu_class == "M" else 0.0
        if late_s > max(_OFF_SECOND_S, window_s) + 1e-6:
            return (
                f"it began {late_s:.2f} s after a whole second; check the player's trigger and the PMU's time"
            )
        return ""

    def _keep_mark(self, number: int, base_s: int, start_s: float, time_s: Floats, phasors: Phasors) -> None:
        since_s, mark_s = time_s - start_s + 0.25 / self._mode.rate, self._playlist.mark_s
        rows = self._rows[(since_s >= 0) & (since_s < mark_s)]
        # Whole seconds, in which a sawtooth of the PMU's clock is always the same, clear of the points.
        inner = phasors[(since_s >= 0.5) & (since_s < mark_s - 0.5) & (abs(phasors) > 0)]
        angle_rad = None
        if len(inner) and np.isfinite(total := inner.sum()):
            angle_rad = float(np.angle(total) + np.median(np.angle(inner * total.conjugate())))
        if len(rows):
            start_ns = base_s * NS_PER_S + round(start_s * NS_PER_S)
            self._marks.append(Mark(number, start_ns, int(rows[0]), int(rows[-1]) + 1, angle_rad))

    def _wired_phasors(self, held: Samples) -> dict[str, Phasors]:
        reports = reports_of(held, {}, 1, self._setup.channels, named_in=FILE_NAME)
        if not (wired := reports.wired_channels(self._setup.wired)):
            names = ", ".join(channel.name for channel in held.station.channels)
            raise InputError(
                f"none of {held.station.name}'s phasors ({names}) is known to be a wired input; "
                f"name its channels in {FILE_NAME}"
            )
        return {name: reports.phasors[name] for name in wired}

    def _read_marks(self, phasors: dict[str, Phasors], time_s: Floats) -> list[tuple[int, float]]:
        """Voltages and currents are read apart, so that either will do."""
        playlist, order, marks = self._playlist, np.argsort(time_s, kind="stable"), []
        for kind in "VI":
            magnitudes = [
                abs(each) for name, each in phasors.items() if name[0] == kind and np.isfinite(each).any()
            ]
            if magnitudes:
                levels = np.sum(magnitudes, axis=0)[order]
                marks += find_marks(playlist.key, playlist.mark_s, playlist.mark_level, time_s[order], levels)
        return marks
