"""Breaks in a fleet's stamps, and which of them no network could have made.

A network loses, delays, repeats and reorders frames, and a receiver's clock may step; none of these changes a
stamp. So a clock's jump is a break in the stamps at which the latency moves by as much the other way, or
after which stamps come again with other values. Each break is judged on a few seconds either side of it.
Arrays find the few breaks at which either happens, and those are judged one by one.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from hil.diagnosis import stamp_limits as limits
from hil.diagnosis.latency import Reals
from hil.sources.quality import is_usable
from hil.sources.streams.gathering import FrameTable, Indices, extents, joined
from hil.sources.streams.instants import SAME_INSTANT_NS
from pmu_emulator.timing import NS_PER_S

Evidence = Literal["arrival", "outage", "values", "order"]


@dataclass(frozen=True)
class StampJump:
    """`start_s` is the stamp that was due. "outage" is a move of the latency while nothing arrived."""

    start_s: float
    size_s: float
    evidence: Evidence
    sure: bool


class JumpFinder:
    def __init__(self, stations: int) -> None:
        self._tail: FrameTable | None = None  # each station's last frames
        self._is_open = np.zeros(0, bool)  # which of them still lack a whole side after them
        self._marks: FrameTable | None = None  # the first frames of the seconds before, to know them again
        self._lowest_s = np.full(stations, np.inf)  # the least latency before the tail
        self._jumps: dict[int, list[StampJump]] = {}

    def add(self, frames: FrameTable) -> FrameTable:
        """Take frames that have a rate, free of strays. Give them by station, with the last ones before."""
        is_open = np.append(self._is_open, np.ones(len(frames), bool))
        frames = joined(self._tail, frames)
        order = np.argsort(frames.column, kind="stable")
        frames, is_open = frames[order], is_open[order]
        to_end, side = extents(frames.column)[1] - np.arange(len(frames)), _side(frames.rate)
        for station, jump in self._found(frames, is_open & (to_end >= side)):
            _append(self._jumps.setdefault(station, []), jump)
        kept = to_end < 2 * side
        np.fmin.at(self._lowest_s, frames.column[~kept], frames.latency_s[~kept])
        marks = joined(self._marks, frames[~kept & _is_mark(frames)]).by_station()
        self._marks = marks[extents(marks.column)[1] - np.arange(len(marks)) <= limits.KEPT]
        self._tail, self._is_open = frames[kept], (is_open & (to_end < side))[kept]
        return frames

    def jumps(self) -> dict[int, list[StampJump]]:
        """By station, those so far. The latest breaks are judged on the frames that there are."""
        jumps = {station: list(own) for station, own in self._jumps.items()}
        for station, jump in self._found(self._tail, self._is_open) if self._tail else ():
            _append(jumps.setdefault(station, []), jump)
        for own in jumps.values():
            sure_s = [jump.start_s for jump in own if jump.sure]
            own[:] = [it for it in own if it.sure or all(abs(it.start_s - s) > limits.SIDE_S for s in sure_s)]
        return jumps

    def recent_floors_s(self) -> Reals:
        """Each station's least latency over its last few seconds."""
        floors_s = np.full(len(self._lowest_s), np.inf)
        if self._tail:
            np.fmin.at(floors_s, self._tail.column, self._tail.latency_s)
        return floors_s

    def _found(self, frames: FrameTable, is_due: NDArray[np.bool_]) -> Iterator[tuple[int, StampJump]]:
        column, time_ns, latency_s = frames.column, frames.time_ns, frames.latency_s
        periods = np.diff(time_ns) * frames.rate[1:] / NS_PER_S
        at = 1 + np.flatnonzero(is_due[1:] & (column[1:] == column[:-1]) & (np.abs(periods - 1) > 1 / 2))
        if not len(at):
            return
        period_s, side = 1 / frames.rate[at], _side(frames.rate[at])
        size_s = (time_ns[at] - time_ns[at - 1]) / NS_PER_S - period_s
        first, end = (each[at] for each in extents(column))
        start, stop = np.maximum(at - side, first), np.minimum(at + side, end)
        floors_s = np.minimum.reduceat(np.append(latency_s, 0), np.column_stack([start, at, stop]).ravel())
        fall_s = floors_s[::3] - floors_s[1::3]
        is_same, is_other = self._repeats(frames, column[at[size_s < 0]])
        others = np.flatnonzero(is_other).searchsorted(stop) - np.flatnonzero(is_other).searchsorted(at)
        is_odd = np.abs(fall_s) > period_s / 2
        is_odd |= (size_s < 0) & (others > 0) | (size_s < -limits.NEARLY_A_SECOND_S)
        for k in np.flatnonzero(is_odd).tolist():
            before, after, station = slice(start[k], at[k]), slice(at[k], stop[k]), int(column[at[k]])
            sides = _Sides(
                period_s=period_s[k],
                size_s=size_s[k],
                before_ns=time_ns[before],
                after_ns=time_ns[after],
                before_s=latency_s[before],
                after_s=latency_s[after],
                lowest_s=min(self._lowest_s[station], latency_s[first[k] : at[k]].min()),
                is_same=is_same[after],
                other_values=others[k],
            )
            if jump := sides.forward() if size_s[k] > 0 else sides.backward():
                yield station, jump

    def _repeats(self, frames: FrameTable, stations: Indices) -> NDArray[np.bool_]:
        """(2, frames): which frames of these stations have an earlier one's stamp, with its value or not."""
        repeats = np.zeros((2, len(frames)), bool)
        if len(own := np.flatnonzero(np.isin(frames.column, stations))):
            repeats[:, own] = _repeated(frames[own], _side(frames.rate[own]))
            own = own[_is_mark(frames)[own]]
            marks = joined(self._marks, frames[own])
            repeats[:, own] |= _repeated(marks, limits.KEPT)[:, len(marks) - len(own) :]
        return repeats


def _side(rate: Reals) -> Indices:
    return np.maximum(np.rint(limits.SIDE_S * rate).astype(np.int64), 2 * limits.FEW_FRAMES)


def _is_mark(frames: FrameTable) -> NDArray[np.bool_]:
    """The first frame of a second, however the next one's stamp is rounded."""
    return (frames.time_ns + SAME_INSTANT_NS) % NS_PER_S * frames.rate < NS_PER_S


def _repeated(frames: FrameTable, reach: int | Indices) -> NDArray[np.bool_]:
    """As `_repeats`, among frames up to `reach` apart. A concentrator may send one first without data."""
    place = np.argsort(np.argsort(frames.column, kind="stable"))
    order = np.lexsort((frames.time_ns, frames.column))
    is_again = (np.diff(frames.time_ns[order]) == 0) & (np.diff(frames.column[order]) == 0)
    earlier, later = order[:-1][is_again], order[1:][is_again]
    voltage = np.where(is_usable(frames.stat), frames.voltage, np.nan)
    change = np.full(len(frames), np.nan)
    in_reach = place[later] - place[earlier] <= np.broadcast_to(reach, len(frames))[later]
    change[later[in_reach]] = np.abs(voltage[later] - voltage[earlier])[in_reach]
    return np.array([change == 0, change > 0])


def _append(jumps: list[StampJump], jump: StampJump) -> None:
    """In a table that is sorted by time, a step back shows as a repeat of each frame: those are one jump."""
    last = jumps[-1] if jumps else None
    if (
        last
        and last.evidence == jump.evidence == "values"
        and abs(jump.start_s - last.start_s) < limits.SIDE_S
    ):
        jumps[-1] = replace(jump, size_s=last.size_s + jump.size_s, sure=last.sure or jump.sure)
    elif sum(other.sure == jump.sure for other in jumps) < limits.KEPT:
        jumps.append(jump)


@dataclass(frozen=True)
class _Sides:
    """The stamps and the latencies before and after one break."""

    period_s: float
    size_s: float  # the first stamp after it, less the one that was due
    before_ns: Indices
    after_ns: Indices
    before_s: Reals
    after_s: Reals
    lowest_s: float  # the least latency until the break
    is_same: NDArray[np.bool_]  # which frames after it repeat an earlier one
    other_values: int  # how many repeat its stamp alone

    def forward(self) -> StampJump | None:
        fall_s, around_ns = self._fall_s, np.concatenate([self.before_ns, self.after_ns])
        overtaken = np.count_nonzero((around_ns > self.before_ns[-1]) & (around_ns < self.after_ns[0]))
        # A latency that has been about as low before means that a backlog was dropped.
        is_new_low = self.after_s.min() < self.lowest_s - min(abs(fall_s), limits.NEARLY_A_SECOND_S) / 2
        # A large jump that is soon undone has a few frames in its gap too.
        most_overtaken = self.size_s / self.period_s / 2 if self.size_s > limits.NEARLY_A_SECOND_S else 0
        if not is_new_low or overtaken > most_overtaken:
            return None
        if self.size_s < limits.NEARLY_A_SECOND_S and self._unrest_s(self.before_s) > limits.STEADY_S:
            return None  # the end of a burst
        if jump := self._by_arrival(self.before_s):
            return jump
        # Frames may have been lost right at the jump.
        if min(fall_s, self.size_s) > limits.NEARLY_A_SECOND_S:
            sure = fall_s < self.size_s and self._is_sudden(self.before_s)
            return self._jump("outage", sure, min(fall_s, self.size_s))
        whole_s = round(fall_s / self.period_s) * self.period_s
        is_whole = whole_s < self.size_s and abs(fall_s - whole_s) < limits.EXACT_S
        return self._jump("outage", False, whole_s) if is_whole else None

    def backward(self) -> StampJump | None:
        fills_a_gap = (
            self.after_ns[0] > self.before_ns.min() and not np.isin(self.after_ns, self.before_ns).any()
        )
        jump = None if fills_a_gap else self._by_arrival(self.after_s)
        if jump and jump.sure:
            return jump
        steps = np.diff(self.after_ns[:2]) / NS_PER_S / self.period_s
        goes_on = bool((np.rint(steps) == 1).any())
        if self.other_values >= limits.FEW_FRAMES or (self.other_values and goes_on):
            gainsaid = jump is None and np.isfinite(self._fall_s)
            return self._jump("values", self.other_values >= limits.FEW_FRAMES or not gainsaid, self.size_s)
        if self.is_same[np.unique(self.after_ns, return_index=True)[1]].any():  # they were sent again
            return None
        if not fills_a_gap and self.size_s < -limits.NEARLY_A_SECOND_S:
            return jump or self._jump("order", False, self.size_s)
        return jump

    @property
    def _fall_s(self) -> float:
        return float(self.before_s.min() - self.after_s.min())

    @property
    def _slack_s(self) -> float:
        return min(abs(self.size_s) * limits.MATCH_SHARE, limits.STEADY_S)

    def _by_arrival(self, slower_s: Reals) -> StampJump | None:
        if not (miss_s := abs(self._fall_s - self.size_s)) < self._slack_s:
            return None
        # Where frames are lost all the time, one will be lost as the route changes.
        lost = sum(
            np.ptp(each) / NS_PER_S / self.period_s + 1 - len(each)
            for each in (self.before_ns, self.after_ns)
        )
        is_exact = miss_s < limits.EXACT_S and round(lost) < limits.FEW_FRAMES
        is_no_route = is_exact or abs(self.size_s) > limits.NEARLY_A_SECOND_S
        return self._jump("arrival", is_no_route and self._is_sudden(slower_s), self.size_s)

    def _is_sudden(self, slower_s: Reals) -> bool:
        """Whether the floor moves at the break itself, and the slower side is no burst of held frames."""
        if not self._unrest_s(slower_s) < self._slack_s:
            return False
        middle_s = self.before_s.min() - self._fall_s / 2
        last_s, next_s = self.before_s[-limits.FEW_FRAMES :].min(), self.after_s[: limits.FEW_FRAMES].min()
        return bool((last_s - middle_s) * self._fall_s > 0 > (next_s - middle_s) * self._fall_s)

    def _unrest_s(self, latency_s: Reals) -> float:
        """How far the floor moves between the halves of a side; NaN if the side is cut short."""
        if len(latency_s) < max(limits.SIDE_S / 2 / self.period_s, 2 * limits.FEW_FRAMES):
            return np.nan
        return float(np.ptp([half.min() for half in np.array_split(latency_s, 2)]))

    def _jump(self, evidence: Evidence, sure: bool, size_s: float) -> StampJump:
        due_s = int(self.before_ns[-1]) / NS_PER_S + self.period_s
        return StampJump(float(due_s), float(size_s), evidence, bool(sure))
