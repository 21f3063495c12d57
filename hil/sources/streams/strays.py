"""Stray stamps: single frames whose time has nothing to do with that of the frames around them."""

import numpy as np
from numpy.typing import NDArray

from hil.sources.streams.gathering import FrameTable, Indices, extents, joined, stable_order
from pmu_emulator.timing import NS_PER_S

_NEIGHBOURS = 2  # on either side, so that a sound frame beside a stray one still has company
_NEAR_S = 0.5  # a second's count that turns over a frame too soon or too late makes a stray
_NEAR_PERIODS = 2.5  # for slow streams: one frame may be lost
_LONGEST_LOSS_NS = 10 * NS_PER_S  # before and after a lone frame that is still in its place


class StrayFilter:
    """Takes the stray stamps out of a fleet's frames, and counts them by column in `count`.

    A frame whose stamp is far from those before it waits for the next ones, since it may begin a new run.
    """

    def __init__(self, stations: int) -> None:
        self.count, self._passed = np.zeros((2, stations), np.int64)
        self._tail: FrameTable | None = None  # each station's last frames
        self._waits = np.zeros(0, bool)  # which of them are not decided

    def add(self, frames: FrameTable | None, *, is_last: bool = False) -> FrameTable | None:
        """The frames now known to be in place, ordered by station. So are a station's only frames."""
        if frames is None and self._tail is None:
            return None
        frames = joined(self._tail, frames)
        order = stable_order(frames.column)
        column, index = frames.column.take(order), np.arange(len(order))
        is_new = np.concatenate([self._waits, np.ones(len(order) - len(self._waits), bool)]).take(order)
        placed = _in_place(column, frames.time_ns.take(order), frames.rate.take(order))
        _, ends = extents(column)
        waits_from = ends.copy()
        if is_last:
            placed |= (self._passed + self.count + np.bincount(column[placed], minlength=len(self.count)))[
                column
            ] == 0
        else:
            doubtful = np.flatnonzero(is_new & ~placed & (index >= ends - _NEIGHBOURS))
            first_doubt = np.full(len(self.count), len(order))
            np.minimum.at(first_doubt, column[doubtful], doubtful)
            waits_from = np.minimum(ends, first_doubt.take(column))
        decided = is_new & (index < waits_from)
        kept = np.flatnonzero(index >= waits_from - _NEIGHBOURS)
        self._tail, self._waits = frames[order[kept]], kept >= waits_from[kept]
        self.count += np.bincount(column[decided & ~placed], minlength=len(self.count))
        passed = frames[order[decided & placed]]
        self._passed += np.bincount(passed.column, minlength=len(self.count))
        return passed if len(passed) else None

    @property
    def in_doubt(self) -> NDArray[np.bool_]:
        """By column, whether the stream would end with a stray stamp, were it to end now."""
        waiting = np.zeros(len(self.count), bool)
        if self._tail is not None:
            waiting[self._tail.column[self._waits]] = True
        return waiting & (self._passed > 0)


def _in_place(column: Indices, time_ns: Indices, rate: NDArray[np.float64]) -> NDArray[np.bool_]:
    near_ns = np.fmax(_NEAR_S * NS_PER_S, _NEAR_PERIODS * NS_PER_S / np.where(np.isnan(rate), 1, rate))
    placed = np.zeros(len(time_ns), bool)
    for distance in range(1, _NEIGHBOURS + 1):
        same = column[distance:] == column[:-distance]
        step_ns = time_ns[distance:] - time_ns[:-distance]
        # A stamp that is stuck does not vouch for itself.
        near = same & (step_ns != 0) & (np.abs(step_ns) <= near_ns[distance:])
        placed[distance:] |= near
        placed[:-distance] |= near
        if placed.all():
            break
        if distance == 1:
            onward = same & (step_ns > 0) & (step_ns <= _LONGEST_LOSS_NS)
            placed[1:-1] |= onward[1:] & onward[:-1]
    return placed
