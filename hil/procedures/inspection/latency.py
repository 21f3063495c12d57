"""A stream's arrival times less its stamps, in memory that does not grow with the number of frames."""

from heapq import nlargest
from operator import attrgetter
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hil.sources.streams.gaps import MOST_LISTED
from hil.sources.streams.tally import LATE_AFTER_S
from pmu_emulator.timing import NS_PER_S

_MOST_BINS = 2**14


class Stall(NamedTuple):
    """Nothing came for longer than the stamps explain: the frames were held up, not lost."""

    start_ns: int  # the stamp of the first frame that was held up
    duration_s: float  # by how long


class Latency:
    """A histogram whose bins widen once there are too many; the worst frame; and the stalls."""

    def __init__(self) -> None:
        self._bin_ns = 1000
        self._bins = self._counts = np.zeros(0, np.int64)
        self.worst: tuple[int, int] | None = None  # a delay, and the stamp of its frame
        self.stall_count = 0
        self._stalls: list[Stall] = []
        self._last: tuple[int, int] | None = None  # a stamp and its arrival

    def add(self, time_ns: NDArray[np.int64], arrival_ns: NDArray[np.int64]) -> None:
        delays_ns = arrival_ns - time_ns
        bins, counts = np.unique((delays_ns + self._bin_ns // 2) // self._bin_ns, return_counts=True)
        self._gather(np.concatenate((self._bins, bins)), np.concatenate((self._counts, counts)))
        while len(self._bins) > _MOST_BINS:
            self._bin_ns *= 2
            self._gather(np.rint(self._bins / 2).astype(np.int64), self._counts)
        row = int(delays_ns.argmax())
        if self.worst is None or delays_ns[row] > self.worst[0]:
            self.worst = int(delays_ns[row]), int(time_ns[row])
        self._find_stalls(time_ns, arrival_ns)

    @property
    def median_ms(self) -> float | None:
        frames = int(self._counts.sum())
        return self._ranked_ms([(frames + 1) // 2, frames // 2 + 1])

    @property
    def p99_ms(self) -> float | None:
        """The least delay that 99 % of the frames do not exceed."""
        ranked_ms = self._ranked_ms([-(-99 * int(self._counts.sum()) // 100)])
        return None if ranked_ms is None or self.worst is None else min(ranked_ms, self.worst[0] / 1e6)

    @property
    def stalls(self) -> list[Stall]:
        """The longest, in order of time."""
        return sorted(nlargest(MOST_LISTED, self._stalls, key=attrgetter("duration_s")))

    def _ranked_ms(self, ranks: list[int]) -> float | None:
        if not len(self._bins):
            return None
        return float(self._bins[np.searchsorted(np.cumsum(self._counts), ranks)].mean()) * self._bin_ns / 1e6

    def _gather(self, bins: NDArray[np.int64], counts: NDArray[np.int64]) -> None:
        joined = np.argsort(bins, kind="stable")  # two sorted runs, which this merges in linear time
        bins, counts = bins[joined], counts[joined]
        starts = np.flatnonzero(np.concatenate(([True], bins[1:] != bins[:-1])))
        self._bins, self._counts = bins[starts], np.add.reduceat(counts, starts)

    def _find_stalls(self, time_ns: NDArray[np.int64], arrival_ns: NDArray[np.int64]) -> None:
        stamp_ns, came_ns = self._last or (time_ns[0], arrival_ns[0])
        self._last = int(time_ns[-1]), int(arrival_ns[-1])
        # A stamp that steps back holds nothing up.
        held_ns = np.diff(arrival_ns, prepend=came_ns) - np.abs(np.diff(time_ns, prepend=stamp_ns))
        rows = np.flatnonzero(held_ns > LATE_AFTER_S * NS_PER_S)
        self.stall_count += len(rows)
        self._stalls += map(Stall, time_ns[rows].tolist(), (held_ns[rows] / NS_PER_S).tolist())
        if len(self._stalls) > 2 * MOST_LISTED:
            self._stalls = self.stalls
