"""Counts what went wrong in one stream's sequence of timestamps, whatever the size of the blocks."""

import copy
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hil.sources.streams.gaps import GapLog, gaps_in
from hil.sources.streams.samples import joined_if_whole
from pmu_emulator.timing import NS_PER_S

Stamps = NDArray[np.int64]

# A frame further out of place than this is no straggler: the clock was set.
REORDER_WINDOW_NS = 60 * NS_PER_S
# Without arrival times nothing else tells an outage from a clock being set.
LONGEST_OUTAGE_NS = 86_400 * NS_PER_S
# A single stamp this far from both its neighbours is a fault of that frame, and says nothing of loss.
STRAY_BEYOND_NS = 10 * NS_PER_S
_FRAMES_TO_TELL_A_STRAY = 3  # two that agree, and one that does not
LATE_AFTER_S = 0.1
# The quickest delay seen is forgotten at this pace, so that drifting clocks make no frame late.
_DELAY_LEAK = 1e-3
# Commands are timed at the client, so the device's pause may be this much longer than theirs.
_PAUSE_SLACK_NS = NS_PER_S // 2
_HOUR_NS = 3600 * NS_PER_S


class FrameTally:
    """`rate` is in frames a second; `tick_ns` is the resolution of the stamps."""

    def __init__(self, rate: float, *, tick_ns: float = 1000.0, late_after_s: float = LATE_AFTER_S) -> None:
        self._period_ns = NS_PER_S / rate
        self._tick_ns = tick_ns
        self._late_after_ns = late_after_s * NS_PER_S
        self._gaps = GapLog()
        self.frames = self._paused = self._late = self._strays = 0
        self._duplicates = self._reordered = self._uneven = self._jumps = 0
        self._first_ns: int | None = None
        self._lowest_ns = self._earlier_duration_ns = 0  # since the last jump, and before it
        # The first frames, or a last one that is out of place: only those that follow tell a stray.
        self._undecided: tuple[Stamps, Stamps | None] | None = None
        self._previous_ns = self._highest_ns = self._origin_ns = 0
        self._previous_arrival_ns: int | None = None
        self._highest_before_jump_ns: int | None = None
        self._recent: list[Stamps] = []  # rising and distinct, over all the arrays
        self._recent_count = 0
        self._forgotten_before_ns = -(2**63)
        self._quickest: tuple[int, float] | None = None  # an arrival time, and the least delay by then
        self._pause_ns: float | None = None
        self._former_period_ns: float | None = None

    def counts(self) -> dict[str, Any]:
        """The fields of `StreamHealth` that timestamps tell."""
        if self._undecided:
            ended = copy.copy(self)
            ended._recent, ended._gaps = list(self._recent), copy.deepcopy(self._gaps)
            ended._decide()
            return ended.counts()
        duration_s = (self._earlier_duration_ns + self._highest_ns - self._lowest_ns) / NS_PER_S
        gaps, gap_count, lost_frames = self._gaps.summary()
        return {
            "gaps": gaps,
            "gap_count": gap_count,
            "data_frames": self.frames,
            "lost_frames": lost_frames,
            "late_frames": self._late,
            "duplicate_frames": self._duplicates,
            "reordered_frames": self._reordered,
            "uneven_frames": self._uneven,
            "paused_frames": self._paused,
            "stray_frames": self._strays,
            "time_jumps": self._jumps,
            "first_ns": self._first_ns,
            "last_ns": None if self._first_ns is None else self._highest_ns,
            "duration_s": None if self._first_ns is None else duration_s,
        }

    def resume(self, pause_ns: int | None) -> None:
        """The gap before the next frame was commanded, and lasted `pause_ns` if that is known."""
        self._decide()
        # A capture's clock may step back, as where two files were joined.
        allowed_ns = math.inf if pause_ns is None else max(pause_ns, 0) + _PAUSE_SLACK_NS
        self._pause_ns = (self._pause_ns or 0) + allowed_ns

    def change_rate(self, rate: float, tick_ns: float) -> None:
        if NS_PER_S / rate != self._period_ns:
            self._decide()
            self._former_period_ns = self._former_period_ns or self._period_ns
        self._period_ns, self._tick_ns = NS_PER_S / rate, tick_ns

    def add(self, continuous_ns: Stamps, arrival_ns: Stamps | None = None) -> None:
        """Frames in order of arrival."""
        if not len(continuous_ns):
            return
        self.frames += len(continuous_ns)
        if self._undecided:
            (stamps, arrivals), self._undecided = self._undecided, None
            continuous_ns = np.concatenate((stamps, continuous_ns))
            arrival_ns = joined_if_whole([arrivals, arrival_ns])
        if self._is_steady(self._steps(continuous_ns)):
            self._remember(continuous_ns)
            self._count_timing(continuous_ns, arrival_ns)
            self._note_last(continuous_ns, arrival_ns)
        elif self._first_ns is None and len(continuous_ns) < _FRAMES_TO_TELL_A_STRAY:
            self._undecided = continuous_ns, arrival_ns
        else:
            self._sift(continuous_ns, arrival_ns)

    def _steps(self, stamps: Stamps) -> Stamps:
        return stamps - np.concatenate(([self._previous_ns], stamps[:-1]))

    def _sift(self, stamps: Stamps, arrival_ns: Stamps | None) -> None:
        """Place the frames, apart from the strays among them."""

        def frames(start: int, stop: int | None) -> tuple[Stamps, Stamps | None]:
            return stamps[start:stop], None if arrival_ns is None else arrival_ns[start:stop]

        is_far = np.abs(self._steps(stamps)) > self._stray_beyond_ns
        start = 0
        if self._first_ns is None:
            is_far[0] = False
            arrival_step_ns = None if arrival_ns is None else int(arrival_ns[1] - arrival_ns[0])
            if not is_far[2] and self._is_unexplained(int(stamps[1] - stamps[0]), arrival_step_ns):
                self._set_aside(neighbours=1)
                start, is_far[1] = 1, False
        for index in np.flatnonzero(is_far).tolist():
            self._place(*frames(start, index))
            start = index
            if not self._is_out_of_place(
                int(stamps[index]), None if arrival_ns is None else int(arrival_ns[index])
            ):
                continue
            if index == len(stamps) - 1:
                self._undecided = frames(index, None)
                return
            gap_ns = int(stamps[index + 1]) - self._previous_ns
            if abs(gap_ns) <= self._stray_beyond_ns:
                self._set_aside(neighbours=2)
                start = index + 1
                if gap_ns > 1.5 * self._period_ns:  # it came in the place of a frame, which is then not lost
                    self._place(np.array([self._previous_ns + round(self._period_ns)]), None)
        self._place(*frames(start, None))

    def _decide(self) -> None:
        """No frame follows those that are undecided."""
        if self._undecided:
            undecided, self._undecided = self._undecided, None
            if self._first_ns is not None and self.frames > _FRAMES_TO_TELL_A_STRAY:
                self._set_aside(neighbours=1)
            else:
                self._place(*undecided)

    def _set_aside(self, neighbours: int) -> None:
        self._strays += 1
        self._jumps += neighbours

    @property
    def _stray_beyond_ns(self) -> float:
        return max(STRAY_BEYOND_NS, 3 * max(self._period_ns, self._former_period_ns or 0))

    def _is_out_of_place(self, stamp_ns: int, arrival_ns: int | None) -> bool:
        if max(self._lowest_ns, self._highest_ns - REORDER_WINDOW_NS) <= stamp_ns <= self._highest_ns:
            return False  # a straggler
        before_ns = self._previous_arrival_ns
        arrival_step_ns = None if arrival_ns is None or before_ns is None else arrival_ns - before_ns
        return self._is_unexplained(stamp_ns - self._previous_ns, arrival_step_ns)

    def _is_unexplained(self, step_ns: int, arrival_step_ns: int | None) -> bool:
        return min(abs(step_ns), abs(step_ns - (arrival_step_ns or 0))) > self._stray_beyond_ns

    def _place(self, stamps: Stamps, arrival_ns: Stamps | None) -> None:
        if not len(stamps):
            return
        if self._first_ns is None:
            self._first_ns = self._previous_ns = self._lowest_ns = int(stamps[0])
        starts = sorted({0, *np.flatnonzero(np.abs(self._steps(stamps)) > REORDER_WINDOW_NS).tolist()})
        for start, stop in zip(starts, [*starts[1:], len(stamps)], strict=True):
            self._add_run(stamps[start:stop], None if arrival_ns is None else arrival_ns[start:stop])

    def _is_steady(self, steps: Stamps) -> bool:
        if not self._recent or self._previous_ns != self._highest_ns:
            return False
        if self._pause_ns is not None or self._former_period_ns is not None:
            return False
        return bool(steps.min() > 0 and steps.max() < 1.25 * self._period_ns)

    def _add_run(self, stamps: Stamps, arrival_ns: Stamps | None) -> None:
        first_ns = int(stamps[0])
        if self._recent and self._is_jump(first_ns, None if arrival_ns is None else int(arrival_ns[0])):
            self._jumps += 1
            self._highest_before_jump_ns = self._highest_ns
            self._earlier_duration_ns += self._highest_ns - self._lowest_ns + round(self._period_ns)
            self._lowest_ns = first_ns
            self._recent, self._quickest = [], None
        if self._recent:
            self._count_excused_gap(first_ns)
        self._pause_ns = self._former_period_ns = None
        if not self._recent:
            self._gaps.close()
            self._origin_ns = first_ns - first_ns % _HOUR_NS
            self._recent_count, self._forgotten_before_ns = 0, -(2**63)
        self._lowest_ns = min(self._lowest_ns, int(stamps.min()))
        fresh = self._merge(stamps)
        self._count_timing(stamps[fresh], None if arrival_ns is None else arrival_ns[fresh])
        self._note_last(stamps, arrival_ns)

    def _is_jump(self, stamp_ns: int, arrival_ns: int | None) -> bool:
        step_ns = stamp_ns - self._previous_ns
        if step_ns <= REORDER_WINDOW_NS + self._period_ns:
            return step_ns < -REORDER_WINDOW_NS
        if arrival_ns is not None and self._previous_arrival_ns is not None:
            return step_ns - (arrival_ns - self._previous_arrival_ns) > REORDER_WINDOW_NS + self._period_ns
        before_ns = self._highest_before_jump_ns
        jumps_back_home = before_ns is not None and abs(stamp_ns - before_ns) < REORDER_WINDOW_NS
        return jumps_back_home or step_ns > LONGEST_OUTAGE_NS

    def _count_excused_gap(self, stamp_ns: int) -> None:
        period_ns = max(self._period_ns, self._former_period_ns or 0)
        missing = max(0, math.floor((stamp_ns - self._highest_ns) / period_ns + 0.25) - 1)
        if self._former_period_ns is not None:
            if missing:
                self._gaps.add(self._highest_ns, missing, period_ns)
            self._recent = []
        elif self._pause_ns is not None:
            found = gaps_in(np.array([self._highest_ns, stamp_ns]), period_ns, self._origin_ns)
            missing = sum(frames for _, frames in found)
        if self._pause_ns is not None:
            paused = int(min(missing, self._pause_ns / period_ns + 1))
            self._paused += paused
            self._gaps.excuse(self._highest_ns, paused)

    def _merge(self, stamps: Stamps) -> slice | NDArray[np.bool_]:
        """Count loss, duplicates and reordering; select the frames that are no duplicates."""
        known = self._recent[-1][-1:] if self._recent else stamps[:0]
        joined = np.concatenate((known, stamps))
        if (joined[1:] > joined[:-1]).all():
            if len(joined) > 1 and np.diff(joined).max() >= 1.25 * self._period_ns:
                joined = np.concatenate((*self._recent, stamps))
                first = max(0, len(joined) - len(stamps) - 1)
                self._gaps.revise(joined, first, self._period_ns, self._origin_ns)
            self._remember(stamps)
            return slice(None)
        recent = np.concatenate(self._recent) if self._recent else known
        joined = np.concatenate((recent, stamps))
        distinct, first_seen = np.unique(joined, return_index=True)
        is_first = np.zeros(len(joined), bool)
        is_first[first_seen] = True
        fresh = is_first[len(recent) :]
        behind = (joined < np.maximum.accumulate(joined))[len(recent) :]
        self._duplicates += int(np.count_nonzero(~fresh))
        self._reordered += int(np.count_nonzero(fresh & behind))
        distinct = distinct[distinct >= self._forgotten_before_ns]
        if fresh.any():
            first = max(0, int(np.searchsorted(distinct, stamps[fresh].min())) - 1)
            self._gaps.revise(distinct, first, self._period_ns, self._origin_ns)
        self._recent, self._recent_count = [], 0
        self._remember(distinct)
        return fresh

    def _remember(self, rising_ns: Stamps) -> None:
        self._highest_ns = int(rising_ns[-1])
        self._recent.append(rising_ns)
        self._recent_count += len(rising_ns)
        needed = 16 + int(REORDER_WINDOW_NS / self._period_ns)
        if self._recent_count > 2 * needed:
            kept = np.concatenate(self._recent)[-needed:].copy()
            self._recent, self._recent_count, self._forgotten_before_ns = [kept], needed, int(kept[0])
            self._gaps.close(self._forgotten_before_ns)
        elif len(self._recent) > 64:
            self._recent = [np.concatenate(self._recent)]

    def _count_timing(self, stamps: Stamps, arrival_ns: Stamps | None) -> None:
        if not len(stamps):
            return
        grid_ns = min(self._period_ns, NS_PER_S)
        places = (stamps - self._origin_ns) / grid_ns
        off_grid = np.abs(places - np.rint(places)) > (self._tick_ns + 1000) / grid_ns
        self._uneven += int(np.count_nonzero(off_grid))
        if arrival_ns is not None:
            self._count_late(stamps, arrival_ns)

    def _count_late(self, stamps: Stamps, arrival_ns: Stamps) -> None:
        """The two clocks may be days apart, so a delay is judged against the quickest one seen."""
        since_ns, least_ns = self._quickest or (int(arrival_ns[0]), math.inf)
        leak_ns = (arrival_ns - since_ns) * _DELAY_LEAK
        delay_ns = (arrival_ns - stamps) - leak_ns
        quickest_ns = np.minimum(np.minimum.accumulate(delay_ns), least_ns)
        self._late += int(np.count_nonzero(delay_ns - quickest_ns > self._late_after_ns))
        self._quickest = (int(arrival_ns[-1]), float(quickest_ns[-1] + leak_ns[-1]))

    def _note_last(self, stamps: Stamps, arrival_ns: Stamps | None) -> None:
        self._previous_ns = int(stamps[-1])
        self._previous_arrival_ns = None if arrival_ns is None else int(arrival_ns[-1])
