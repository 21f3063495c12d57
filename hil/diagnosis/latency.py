"""One station's arrival times less its stamps, summed up in flat memory.

A network only ever adds delay, so the least latency of each second, its floor, follows the two clocks.
"""

import math
from collections import deque

import numpy as np
from numpy.typing import NDArray

from pmu_emulator.timing import NS_PER_S

_MOST_SAMPLED = 2048  # frames; the median is exact up to here, and within 2 % in rank beyond
_MOST_FLOORS = 64
_RECENT_SECONDS = 3
_MADE_UP_NS = 1000  # a converter gives a frame its stamp as its arrival, to a capture's microsecond
_SET_BACK_NS = NS_PER_S // 4  # more than captures from several interfaces are out of order
_RAMP_STEPS = 6  # that agree. Jitter and changes of route do not make so many
_LEAST_RAMP_S = 0.02  # in all


class LatencyRecord:
    """Times are Unix seconds. The floors are against `continuous_ns`, and so do not step at a leap second."""

    def __init__(self) -> None:
        # One seed for all, so that the stations of one stream have one median.
        self._rng, self._share = np.random.default_rng(0), 1.0
        self._sample = np.empty(0, np.int64)
        self._floors: list[tuple[float, float]] = []  # the stamp and the floor, of every `_stride`th second
        self._stride, self._seconds = 1, 0
        self._recent: deque[float] = deque(maxlen=_RECENT_SECONDS)
        self._open: tuple[float, float] = (0.0, math.inf)
        self._open_frames = 0
        self._arrived_ns = 0
        self.lowest_s, self.lowest_stamp_s = math.inf, math.nan
        self.first_arrival_s, self.last_arrival_s = math.inf, -math.inf
        self.receiver_was_set_back = False
        self.is_made_up = self.has_jitter = False

    def add(self, time_ns: NDArray[np.int64], arrival_ns: NDArray[np.int64], frames_a_second: int) -> None:
        """Take the continuous stamps and the arrivals of at most a second's frames."""
        latencies, arrivals = (arrival_ns - time_ns).tolist(), arrival_ns.tolist()
        least_ns = min(latencies)
        if self.lowest_s == math.inf:
            self.is_made_up = True
        if self._seconds == 0:
            self.is_made_up &= max(max(latencies), -least_ns) <= _MADE_UP_NS
            self.has_jitter |= max(latencies) - least_ns > 2 * _MADE_UP_NS
        if min(map(int.__sub__, arrivals, [self._arrived_ns, *arrivals])) < -_SET_BACK_NS:
            self.receiver_was_set_back = True
        self._arrived_ns = arrivals[-1]
        self.first_arrival_s = min(self.first_arrival_s, min(arrivals) / NS_PER_S)
        self.last_arrival_s = max(self.last_arrival_s, max(arrivals) / NS_PER_S)
        if (floor_s := least_ns / NS_PER_S) < self._open[1]:
            self._open = (int(time_ns[latencies.index(least_ns)]) / NS_PER_S, floor_s)
            if floor_s < self.lowest_s:
                self.lowest_stamp_s, self.lowest_s = self._open
        self._open_frames += len(latencies)
        if self._open_frames >= frames_a_second:
            self._close_second()

    def _close_second(self) -> None:
        self._recent.append(self._open[1])
        if self._seconds % self._stride == 0:
            self._floors.append(self._open)
            if len(self._floors) > _MOST_FLOORS:
                self._floors, self._stride = self._floors[::2], 2 * self._stride
        self._seconds += 1
        self._open, self._open_frames = (0.0, math.inf), 0

    def sample(self, latency_ns: NDArray[np.int64]) -> None:
        """Keep a random share of these, for the median."""
        if self._share < 1:
            latency_ns = latency_ns[self._rng.random(len(latency_ns)) < self._share]
        self._sample = np.concatenate([self._sample, latency_ns])
        while len(self._sample) > _MOST_SAMPLED:
            self._sample = self._sample[self._rng.random(len(self._sample)) < 0.5]
            self._share /= 2

    @property
    def median_s(self) -> float | None:
        return float(np.median(self._sample)) / NS_PER_S if len(self._sample) else None

    @property
    def recent_s(self) -> float:
        """The floor of the last few seconds."""
        return min([*self._recent, self._open[1]])

    def usual_gain(self) -> float:
        """The seconds that the stamps gain on the arrivals in most seconds of stamps; NaN if too few."""
        gains = _gains(np.array(self._floors).reshape(-1, 2))
        return float(np.sort(gains)[len(gains) // 2]) if len(gains) >= 2 else math.nan

    def ramp(self) -> tuple[float, float, float] | None:
        """The start, gain a second and whole gain of the longest steady ramp that lasts until now."""
        floors = np.array(self._floors).reshape(-1, 2)
        for stride in range((len(floors) - 1) // _RAMP_STEPS, 0, -1):
            points = floors[::-stride][_RAMP_STEPS::-1]
            gains, gained_s = _gains(points), float(points[0, 1] - points[-1, 1])
            if len(gains) == _RAMP_STEPS and abs(gained_s) >= _LEAST_RAMP_S:
                gain = gained_s / float(points[-1, 0] - points[0, 0])
                if (np.abs(gains - gain) < abs(gain) / 2).all():
                    return float(points[0, 0]), gain, gained_s
        return None


def _gains(floors: NDArray[np.float64]) -> NDArray[np.float64]:
    elapsed_s, rise_s = np.diff(floors, axis=0).T
    return np.asarray(-rise_s[elapsed_s > 0] / elapsed_s[elapsed_s > 0])
