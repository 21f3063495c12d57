"""The time that most stations keep: how far it has come, and which stations do not keep it.

Live frames come in the order of their arrival, and those of files in the order of their stamps. So the order
tells nothing of who is wrong. Where there are arrival times, a station is out of step if its latency is not
that of the median station. Where there are none, it is out of step if it runs at a time when most do not.
"""

import numpy as np
from numpy.typing import NDArray

from hil.sources.streams.gathering import FrameTable, Indices, group_starts
from pmu_emulator.timing import NS_PER_S

BREAK_NS = 60 * NS_PER_S  # a longer gap or jump in a station's stamps begins a new run
SILENT_AFTER_ROUNDS = 16  # of one block from every station
_NEVER = 2**62


class Majority:
    """Stations go by their column. Latencies or runs that are within `tolerance_s` agree.

    A run is a stretch of one station's stamps without a break. Runs are numbered as they begin.

    Attributes:
        has_arrivals: Every frame so far has had an arrival time, and all are from one clock.
        newest_ns: Each station's latest stamp.
    """

    def __init__(self, stations: int, tolerance_s: float, one_receiver: bool) -> None:
        self._tolerance_s, self.has_arrivals = tolerance_s, one_receiver
        self._run = np.full(stations, -1)  # each station's present one
        self._run_first_ns, self._run_last_ns = np.zeros((2, 0), np.int64)
        self._first_ns, self._last_ns = np.full(stations, _NEVER), np.full(stations, -_NEVER)
        self.newest_ns = np.full(stations, -_NEVER)
        self._blocks = self._blocks_before = 0  # by now, and before the latest frames
        self._last_block = np.full(stations, -_NEVER)
        self._start_ns, self._reached_ns = np.zeros((2, stations), np.int64)
        self._newest_latency_s = np.full(stations, np.nan)
        self._judged_latency_s = np.full(stations, np.nan)  # in each station's last window
        self._in_step = np.zeros(stations, bool)
        self._first_latency_s = np.full(stations, np.nan)

    def are_resent(self, frames: FrameTable, wait_ns: int) -> NDArray[np.bool_]:
        """Before `note`: the frames that came over `wait_ns` late, and behind their station's later ones.

        Their windows would be closed or not by the size of the blocks, so they are told by themselves.
        """
        firsts, resent = group_starts(frames.column), np.zeros(len(frames), bool)
        new = firsts[self._run[frames.column[firsts]] < 0]
        self._first_latency_s[frames.column[new]] = frames.latency_s[new]
        if not self.has_arrivals or np.isnan(frames.latency_s).any():
            return resent
        is_slow = frames.latency_s > max(_median(self._first_latency_s), 0) + wait_ns / NS_PER_S
        for column in np.unique(frames.column[is_slow]).tolist():
            own = slice(*frames.column.searchsorted([column, column + 1]))
            reached_ns = np.maximum(np.maximum.accumulate(frames.time_ns[own]), self._last_ns[column])
            resent[own] = is_slow[own] & (frames.time_ns[own] < reached_ns - wait_ns)
        return resent

    def note(self, frames: FrameTable, open_from_ns: int) -> Indices:
        """Take frames ordered by station, and give their runs. A station that is late holds nobody back."""
        time_ns, firsts = frames.time_ns, group_starts(frames.column)
        lasts, heard = np.append(firsts[1:], len(frames)) - 1, frames.column[firsts]
        self.has_arrivals = self.has_arrivals and not np.isnan(frames.latency_s).any()
        self._newest_latency_s[heard] = frames.latency_s[lasts]
        newcomers = heard[self._run[heard] < 0]
        self._judged_latency_s[newcomers] = self._newest_latency_s[newcomers]
        self._first_ns[heard] = np.minimum(self._first_ns[heard], np.minimum.reduceat(time_ns, firsts))
        self._last_ns[heard] = np.maximum(self._last_ns[heard], np.maximum.reduceat(time_ns, firsts))
        runs = self._runs(frames, firsts)
        self._run[heard], self.newest_ns[heard] = runs[lasts], time_ns[lasts]

        # The block before the newest: others may yet send their share of the newest one's time.
        blocks = group_starts(frames.column, frames.turn)
        start_ns, newest = np.minimum.reduceat(time_ns, blocks), np.searchsorted(blocks, lasts, "right") - 1
        before_ns = np.where(blocks[newest] > firsts, start_ns[newest - 1], self._start_ns[heard])
        self._reached_ns[heard] = np.minimum(start_ns[newest], before_ns)
        self._start_ns[heard] = start_ns[newest]
        self._blocks_before, self._blocks = self._blocks, self._blocks + len(blocks)
        self._last_block[heard] = np.where(time_ns[lasts] < open_from_ns, -_NEVER, self._blocks)
        return runs

    def _runs(self, frames: FrameTable, firsts: Indices) -> Indices:
        time_ns = frames.time_ns
        previous_ns = np.roll(time_ns, 1)
        previous_ns[firsts] = self.newest_ns[frames.column[firsts]]
        breaks = np.abs(time_ns - previous_ns) > BREAK_NS
        starts = np.union1d(firsts, np.flatnonzero(breaks))
        ends, is_new = np.append(starts[1:], len(frames)), breaks[starts]
        runs = np.where(
            is_new, len(self._run_first_ns) + np.cumsum(is_new) - 1, self._run[frames.column[starts]]
        )
        self._run_first_ns = np.append(self._run_first_ns, time_ns[starts[is_new]])
        self._run_last_ns = np.append(self._run_last_ns, time_ns[starts[is_new]])
        self._run_last_ns[runs] = time_ns[ends - 1]
        return np.repeat(runs, ends - starts)

    def has_quorum(self) -> bool:
        """Whether enough stations were heard to tell the time. Half will do, if the receiver agrees."""
        excess = 2 * int(np.count_nonzero(self._run >= 0)) - len(self._run)
        if excess == 0 and self.has_arrivals:
            return abs(_median(self._newest_latency_s)) <= self._tolerance_s
        return excess >= 0

    def voters(self, is_pressed: bool) -> NDArray[np.bool_]:
        """The stations that are sending and in step. If `is_pressed`, none that just now sent nothing."""
        since = self._blocks_before if is_pressed else self._blocks - SILENT_AFTER_ROUNDS * len(self._run)
        sending = self._last_block > since
        if not self.has_arrivals:
            return np.asarray(sending & (self.sides_of_runs(self._run) == 0))
        latency_s = self._newest_latency_s
        return np.asarray(
            sending & (self._in_step | (np.abs(latency_s - _median(latency_s)) <= self._tolerance_s))
        )

    def now_ns(self, voters: NDArray[np.bool_]) -> int | None:
        """Their median stamp; None if there are none."""
        reached_ns = np.sort(self._reached_ns[voters])
        return int(reached_ns[(len(reached_ns) - 1) // 2]) if len(reached_ns) else None

    def sides_of_runs(self, runs: Indices) -> Indices:
        """For each run, 1 if it begins after most stations have ended, -1 if it ends before most begin."""
        heard = self._run >= 0
        first_ns, last_ns = np.sort(self._first_ns[heard]), np.sort(self._last_ns[heard])
        lower, upper = (len(first_ns) - 1) // 2, len(first_ns) // 2
        if first_ns[upper] > last_ns[lower]:  # most stations share no time
            return np.zeros(len(runs), np.int64)
        margin_ns = round(self._tolerance_s * NS_PER_S)
        ahead = self._run_first_ns[runs] > last_ns[upper] + margin_ns
        behind = self._run_last_ns[runs] < first_ns[lower] - margin_ns
        return np.asarray(ahead.astype(np.int64) - behind)

    def sides_in_second(self, latency_s: NDArray[np.float64]) -> NDArray[np.int64]:
        """For each station, 1 if it is ahead and -1 if behind, from its least latency in the next second.

        One that was in step stays so while its own latency is steady, even if most others are held up.
        """
        present = np.isfinite(latency_s)
        steady = self._in_step & (np.abs(latency_s - self._judged_latency_s) <= self._tolerance_s)
        self._judged_latency_s[present] = latency_s[present]
        lead_s = _median(self._judged_latency_s) - latency_s
        self._in_step[present] = (steady | (np.abs(lead_s) <= self._tolerance_s))[present]
        return np.where(present & ~self._in_step, np.where(lead_s > 0, 1, -1), 0)


def _median(latency_s: NDArray[np.float64]) -> float:
    """Between two halves, the receiver's clock has the casting vote."""
    known = np.sort(latency_s[np.isfinite(latency_s)])
    return float(min(known[(len(known) - 1) // 2], known[len(known) // 2], key=abs))
