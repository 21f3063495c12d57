"""Each received frame of a station beside the sent frame of its stamp, and the search for others' values."""

from functools import cached_property

import numpy as np

from hil.procedures.comparing.stamps import is_near, is_same_instant, periods_ns
from hil.procedures.comparing.track import (
    END_OF_TIME,
    UNKNOWN,
    HeldFrames,
    Mask,
    Rows,
    Times,
    Track,
    TrackColumn,
    nearest,
)
from hil.procedures.comparing.values import ChannelPairs, ValueTest, picked
from pmu_emulator.c37118 import stat
from pmu_emulator.timing import NS_PER_S

FURTHEST_SHIFT_NS = 5 * NS_PER_S
NONE = -1
_EMPTIED = stat.TEST_MODE | stat.CONFIG_CHANGE
_ARRIVAL_NOISE_NS = 100_000  # of rounded stamps and arrival times
_NEIGHBOURS = (1, -1, 2, -2)
_MOST_PROBES, _MOST_VAIN_PROBES = 32, 3


class Matching:
    """Arrays have a row for each received frame. The sent track holds at least one frame."""

    def __init__(self, sent: Track, received: Track, got: HeldFrames, pairs: ChannelPairs) -> None:
        self.sent_track, self.received_track = sent, received
        self.sent, self.got, self.pairs = sent.held, got, pairs
        self.test = ValueTest(sent, received, got)
        self.all_rows = np.arange(len(got))
        self.row = nearest(self.sent.time_ns, got.time_ns)  # of the sent frames
        self.period_ns = periods_ns(sent, self.sent)[self.row]
        self.has_own = is_near(self.sent.time_ns[self.row] - got.time_ns, self.period_ns)
        self._prefer_the_same_values()
        self.was_unreadable = self.has_own & is_unreadable(self.sent)[self.row]
        self.has_own &= ~self.was_unreadable
        self.same_phasors, self.tve = self.test.phasors(self.all_rows, self.row, pairs.phasors)
        self.same_scalars = self.test.scalars(self.all_rows, self.row, pairs.scalars)
        self.has_same_phasors = _all(self.same_phasors)
        self.is_same = self.has_own & self.has_same_phasors & _all(self.same_scalars)
        sent_ns = self.sent.time_ns[self.row]
        self.is_on_time = is_same_instant(sent, sent_ns, received, got.time_ns, self.period_ns)

    @cached_property
    def is_empty(self) -> Mask:
        """Nothing but NaN or zeros, where the sent frame is not the same."""
        empty, rows = np.zeros(len(self.got), np.bool_), np.flatnonzero(~self.is_same)
        empty[rows] = _is_empty(self.got, rows, list(self.pairs.phasors))
        return empty

    @cached_property
    def came_ns(self) -> Times:
        """When each frame's input arrived."""
        return np.where(self.has_own, self.sent.arrival_ns[self.row], UNKNOWN)

    def came_too_late(self, kept: Mask) -> Mask:
        """After the frame had left; or as it was being made, and later than any that was kept."""
        lateness_ns, ahead_ns = self.came_ns - self.got.time_ns, self.got.arrival_ns - self.came_ns
        is_latest = lateness_ns - _ARRIVAL_NOISE_NS > lateness_ns.max(where=kept, initial=-END_OF_TIME)
        is_late = (ahead_ns < 0) | ((ahead_ns < self.period_ns) & is_latest & kept.any())
        return np.asarray(is_late & ~kept & (self.came_ns != UNKNOWN) & (self.got.arrival_ns != UNKNOWN))

    def was_sent_empty(self, rows: Rows) -> Mask:
        return _is_empty(self.sent, self.row[rows], list(self.pairs.phasors.values()))

    def has_only_holes(self, rows: Rows) -> Mask:
        """The frame differs only in values that it leaves out."""
        same = np.hstack([self.same_phasors[rows], self.same_scalars[rows]])
        phasors = picked(self.got.phasors, rows, list(self.pairs.phasors))
        scalars = picked(self.got.scalars, rows, list(self.pairs.scalars))
        return _all(same | np.hstack([np.isnan(phasors), np.isnan(scalars)]))

    def left_behind(self) -> set[TrackColumn]:
        """The paired channels that were sent while the output's configuration lacked them."""
        missing: set[TrackColumn] = set()
        for index, layout in enumerate(self.received_track.layouts):
            for group in ("phasors", "scalars"):
                pairs: dict[int, int] = getattr(self.pairs, group)
                for column in {*pairs.values()} - {pairs.get(place) for place in getattr(layout, group)}:
                    rows = self.row[self.has_own & (self.got.layout == index)]
                    if np.isfinite(getattr(self.sent, group)[rows, column]).any():
                        missing.add(getattr(self.sent_track, group)[column])
        return missing

    def could_show_a_shift(self, rows: Rows) -> bool:
        """Whether any of these frames would be wrong under its neighbour's stamp."""
        other = np.where(self.row[rows] > 0, self.row[rows] - 1, min(1, len(self.sent) - 1))
        same = self._has_phasors_of(rows, other) & _all(self.test.scalars(rows, other, self.pairs.scalars))
        return not same.all()

    def origins(self, rows: Rows) -> Rows:
        """For each of these frames, a sent one nearby that has its phasors, or NONE.

        Searching for every frame would be slow. So some are searched for, and each shift that they show,
        or frame that they repeat, is tried on the rest.
        """
        origin = np.full(len(rows), NONE)
        if not len(rows) or not self.pairs.phasors:
            return origin

        def attempt(candidates: Rows) -> None:
            open_ = np.flatnonzero(origin == NONE)
            candidates = np.clip(candidates[open_], 0, len(self.sent) - 1)
            fits = self._has_phasors_of(rows[open_], candidates)
            origin[open_[fits]] = candidates[fits]

        for step in (0, *_NEIGHBOURS):
            attempt(self.row[rows] + step)
        time_ns, vain = self.got.time_ns[rows], 0
        for probe in np.random.default_rng(0).permutation(len(rows)).tolist():
            if origin[probe] != NONE:
                continue
            first, end = (self.sent.before(time_ns[probe] + side * FURTHEST_SHIFT_NS) for side in (-1, 1))
            nearby = np.arange(first, end)
            fitting = nearby[self._has_phasors_of(np.full(len(nearby), rows[probe]), nearby)]
            if len(fitting):
                found = fitting[np.abs(self.sent.time_ns[fitting] - time_ns[probe]).argmin()]
                attempt(nearest(self.sent.time_ns, time_ns + (self.sent.time_ns[found] - time_ns[probe])))
                attempt(np.full(len(rows), found))
            vain += 1 if len(fitting) else _MOST_PROBES // _MOST_VAIN_PROBES
            if vain >= _MOST_PROBES or (origin != NONE).all():
                break
        return origin

    def _prefer_the_same_values(self) -> None:
        """A leap second or a clock's jump sends two frames with one stamp."""
        if not is_near(np.diff(self.sent.time_ns), self.sent_track.period_ns / 2).any():
            return
        for step in _NEIGHBOURS:
            other = np.clip(self.row + step, 0, len(self.sent) - 1)
            rows = np.flatnonzero(is_near(self.sent.time_ns[other] - self.got.time_ns, self.period_ns))
            rows = rows[self._has_phasors_of(rows, other[rows]) & ~self._has_phasors_of(rows, self.row[rows])]
            self.row[rows] = other[rows]

    def _has_phasors_of(self, rows: Rows, sent_rows: Rows) -> Mask:
        return _all(self.test.phasors(rows, sent_rows, self.pairs.phasors)[0])


def is_unreadable(sent: HeldFrames) -> Mask:
    """The frames that our own reader emptied, since their configuration may have changed."""
    unreadable = np.asarray(sent.stat & _EMPTIED == _EMPTIED)
    unreadable[unreadable] = np.isnan(sent.phasors[unreadable]).all(axis=1)
    return unreadable


def _is_empty(held: HeldFrames, rows: Rows, columns: list[int]) -> Mask:
    values = picked(held.phasors, rows, columns) if columns else held.scalars[rows, :1]
    return _all(~(np.abs(values) > 0))


def _all(same: Mask) -> Mask:
    """By row. The usual answer is far quicker for the whole."""
    return np.ones(len(same), np.bool_) if same.all() else np.asarray(same.all(axis=1))
