"""Breaks in one station's stamps, and which of them no network could have made.

A network loses, delays, repeats and reorders frames, and a receiver's clock may step; none of these changes a
stamp. So a clock's jump is a break in the stamps at which the latency moves by as much the other way, or
after which stamps come again with other values. Each break is judged on the two seconds either side of it.
"""

from collections import deque
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from hil.sources.quality import is_usable
from hil.sources.streams.samples import Samples
from pmu_emulator.timing import NS_PER_S

_SIDE_S, _LEAST_SIDE_FRAMES = 2, 6
_LARGE_S = 0.75  # no change of route shortens a path by this much
_STEADY_S = 0.1  # the floor moves less within a side, unless frames are held up or replayed fast
_EXACT_S = 0.001  # a change of route rarely matches the frames that it loses this closely
_NEXT_FRAMES = 3  # on either side of a break, of which one should be near the floor
_SURE_REPEATS = 3  # fewer may be single frames with a wrong stamp
_MOST_MARKS = 64  # seconds of which one frame is kept, to know it again
_MOST_JUMPS = 16  # that are sure, and as many that are not

Evidence = Literal["arrival", "outage", "values", "order"]


@dataclass(frozen=True)
class StampJump:
    """`start_s` is the stamp that was due. "outage" is a move of the latency while nothing arrived."""

    start_s: float
    size_s: float
    evidence: Evidence
    sure: bool


@dataclass(frozen=True)
class _Break:
    frame: int  # the first after it, counted from the station's first
    period_s: float
    lowest_s: float  # the least latency until shortly before


class JumpFinder:
    def __init__(self) -> None:
        self._blocks: deque[Samples] = deque()
        self._first = self._end = 0  # the frames that the blocks hold
        self._side = _LEAST_SIDE_FRAMES
        self._last_ns: int | None = None
        self._breaks: deque[_Break] = deque()
        self._marks: dict[int, complex] = {}
        self._unmarked_frames = 0
        self._jumps: list[StampJump] = []

    def add(self, samples: Samples, rate: float, lowest_s: float) -> None:
        """Take at most a second's frames, free of strays. `lowest_s` is the least latency before them."""
        stamps, period_ns = samples.continuous_ns.tolist(), NS_PER_S / rate
        previous_ns = stamps[0] - round(period_ns) if self._last_ns is None else self._last_ns
        steps = list(map(int.__sub__, stamps, [previous_ns, *stamps]))
        if min(steps) < period_ns / 2 or max(steps) > 1.5 * period_ns:
            broken = [k for k, step in enumerate(steps) if not period_ns / 2 <= step <= 1.5 * period_ns]
            self._breaks.extend(_Break(self._end + k, 1 / rate, lowest_s) for k in broken)
        self._last_ns, self._side = stamps[-1], max(_LEAST_SIDE_FRAMES, round(_SIDE_S * rate))
        self._blocks.append(samples)
        self._end += len(stamps)
        due = []
        while self._breaks and self._breaks[0].frame + self._side <= self._end:
            due.append(self._breaks.popleft())
        self._jumps = self._with(due)
        needed = (self._breaks[0].frame if self._breaks else self._end) - self._side
        while self._first + len(self._blocks[0]) <= needed:
            self._retire(self._blocks.popleft(), rate)

    def jumps(self) -> list[StampJump]:
        """Those so far. The latest breaks are judged on the frames that there are."""
        jumps = self._with(list(self._breaks))
        sure_s = [jump.start_s for jump in jumps if jump.sure]
        return [each for each in jumps if each.sure or all(abs(each.start_s - s) > _SIDE_S for s in sure_s)]

    def _retire(self, block: Samples, rate: float) -> None:
        self._first += len(block)
        self._unmarked_frames += len(block)
        if self._unmarked_frames >= rate:
            self._unmarked_frames = 0
            if is_usable(block.stat[0]):
                self._marks[int(block.continuous_ns[0])] = sum(block.phasors[0].tolist())
            if len(self._marks) > _MOST_MARKS:
                del self._marks[next(iter(self._marks))]

    def _with(self, breaks: list[_Break]) -> list[StampJump]:
        if not breaks:
            return self._jumps
        jumps = list(self._jumps)
        time_ns = np.concatenate([block.continuous_ns for block in self._blocks])
        arrivals = [block.arrival_ns for block in self._blocks if block.arrival_ns is not None]
        latency_s = None
        if len(arrivals) == len(self._blocks):
            latency_s = (np.concatenate(arrivals) - time_ns) / NS_PER_S
        for each in breaks:
            k = each.frame - self._first
            before, after = slice(max(k - self._side, 0), k), slice(k, k + self._side)
            sides = _Sides(each, time_ns[before], time_ns[after])
            jump = None if latency_s is None else sides.by_arrival(latency_s[before], latency_s[after])
            if sides.size_s < 0 and not (jump and jump.sure):
                values = np.concatenate([_values(block) for block in self._blocks])
                known = self._marks | dict(
                    zip(time_ns[before].tolist(), values[before].tolist(), strict=True)
                )
                gainsaid = latency_s is not None and jump is None
                jump = sides.by_values(known, values[after], gainsaid_by_arrival=gainsaid) or jump
            if jump and sum(other.sure == jump.sure for other in jumps) < _MOST_JUMPS:
                jumps.append(jump)
        return jumps


def _values(block: Samples) -> NDArray[np.complex128]:
    """One number for each frame. A concentrator may send a frame without data first, and then with."""
    sums = np.array([sum(row) for row in block.phasors.tolist()], complex)
    return np.where(is_usable(block.stat), sums, np.nan)


class _Sides:
    """The stamps before and after one break."""

    def __init__(self, at: _Break, before_ns: NDArray[np.int64], after_ns: NDArray[np.int64]) -> None:
        self._at, self._before_ns, self._after_ns = at, before_ns, after_ns
        self._start_s = int(before_ns[-1]) / NS_PER_S + at.period_s
        self.size_s = int(after_ns[0] - before_ns[-1]) / NS_PER_S - at.period_s

    def _jump(self, evidence: Evidence, sure: bool, size_s: float | None = None) -> StampJump:
        return StampJump(self._start_s, self.size_s if size_s is None else size_s, evidence, sure)

    def by_arrival(self, before_s: NDArray[np.float64], after_s: NDArray[np.float64]) -> StampJump | None:
        if self.size_s < 0 and self._fills_a_gap():
            return None
        if abs(self.size_s) < _LARGE_S:
            return self._small(before_s, after_s)
        if self.size_s > 0:
            return self._large_forward(before_s, after_s)
        # Frames that are sent again come in a burst, after which the latency is what it was.
        if abs(before_s.min() - after_s.min() - self.size_s) > _LARGE_S / 3:
            return None
        return self._jump("arrival", self._unrest_s(after_s) <= _STEADY_S)

    def _large_forward(self, before_s: NDArray[np.float64], after_s: NDArray[np.float64]) -> StampJump | None:
        fall_s = float(before_s.min() - after_s.min())
        # A latency that has been about as low before means that a backlog was dropped.
        if fall_s < _LARGE_S or after_s.min() > self._at.lowest_s - _LARGE_S / 2 or self._was_overtaken():
            return None
        sure = self._unrest_s(before_s) <= _STEADY_S and self._moves_here(before_s, after_s, fall_s)
        if abs(fall_s - self.size_s) < _STEADY_S:
            return self._jump("arrival", sure)
        return self._jump("outage", sure and fall_s < self.size_s, min(fall_s, self.size_s))

    def _small(self, before_s: NDArray[np.float64], after_s: NDArray[np.float64]) -> StampJump | None:
        size_s, fall_s = self.size_s, float(before_s.min() - after_s.min())
        if (miss_s := abs(fall_s - size_s)) > abs(size_s) / 3:
            # Frames may have been lost right at the jump.
            whole_s = round(fall_s / self._at.period_s) * self._at.period_s
            fits = 0 < whole_s < size_s and abs(fall_s - whole_s) < _EXACT_S
            is_new = after_s.min() < self._at.lowest_s - whole_s / 2 < np.inf
            return (
                self._jump("outage", False, whole_s)
                if fits and is_new and not self._was_overtaken()
                else None
            )
        if size_s > 0 and (self._was_overtaken() or after_s.min() > self._at.lowest_s - size_s / 2):
            return None
        if _STEADY_S < self._unrest_s(before_s) < np.inf:
            return None  # the end of a burst
        unrest_s = self._unrest_s(before_s) + self._unrest_s(after_s)
        # No route brings a frame before it is stamped.
        exact = miss_s <= _EXACT_S + min(unrest_s, _EXACT_S) or before_s.min() > 0 > after_s.min()
        sure = exact and unrest_s < abs(size_s) / 4 and self._moves_here(before_s, after_s, size_s)
        return self._jump("arrival", bool(sure))

    @staticmethod
    def _moves_here(before_s: NDArray[np.float64], after_s: NDArray[np.float64], fall_s: float) -> bool:
        """Whether the floor falls at the break itself, and not merely near it."""
        middle_s = before_s.min() - fall_s / 2
        last_s, next_s = before_s[-_NEXT_FRAMES:].min(), after_s[:_NEXT_FRAMES].min()
        return bool((last_s - middle_s) * fall_s > 0 > (next_s - middle_s) * fall_s)

    def _unrest_s(self, latency_s: NDArray[np.float64]) -> float:
        """How far the floor moves between the halves of a side; infinite if it is too short to tell."""
        half = len(latency_s) // 2
        if len(latency_s) < max(_LEAST_SIDE_FRAMES, _SIDE_S / 2 / self._at.period_s):
            return np.inf
        return abs(float(latency_s[:half].min() - latency_s[half:].min()))

    def _fills_a_gap(self) -> bool:
        """Whether the frames after a step back are merely those that later ones overtook."""
        is_near = self._after_ns[0] > self._before_ns.min()
        return bool(is_near and not np.isin(self._after_ns, self._before_ns).any())

    def _was_overtaken(self) -> bool:
        """Whether frames of the gap came after all, before it or after it."""
        around_ns = np.concatenate([self._before_ns, self._after_ns])
        inside = (around_ns > self._before_ns[-1]) & (around_ns < self._after_ns[0])
        if self.size_s < _LARGE_S:
            return bool(inside.any())
        return bool(inside.sum() * self._at.period_s > self.size_s / 2)

    def by_values(
        self, known: dict[int, complex], values: NDArray[np.complex128], *, gainsaid_by_arrival: bool
    ) -> StampJump | None:
        pairs = zip(self._after_ns.tolist(), values.tolist(), strict=True)
        changes = np.array([abs(value - known[stamp]) for stamp, value in pairs if stamp in known])
        others = int((changes > 0).sum())
        steps_s = np.diff(self._after_ns) / NS_PER_S
        goes_on = len(steps_s) > 0 and abs(steps_s[0] - self._at.period_s) < self._at.period_s / 2
        if others >= _SURE_REPEATS or (others and goes_on):
            return self._jump("values", others >= _SURE_REPEATS or not gainsaid_by_arrival)
        if (changes == 0).any() or not goes_on or self.size_s > -_LARGE_S:
            return None
        return self._jump("order", False)
