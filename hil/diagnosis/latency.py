"""A fleet's arrival times less its stamps, summed up in flat memory.

A network only ever adds delay, so the least latency of a stretch, its floor, follows the two clocks.
A floor is held as the complex number latency + i stamp: numpy orders those by their real part, so the least
of them carries its time along. Stretches are counted in frames, so nothing depends on how blocks are cut.
"""

import numpy as np
from numpy.typing import NDArray

from hil.diagnosis import stamp_limits as limits
from hil.sources.streams.gathering import FrameTable, Indices, group_starts
from pmu_emulator.timing import NS_PER_S

Reals = NDArray[np.float64]
_MOST_SAMPLED = 2048  # frames; the median is exact up to here, and within 2 % in rank beyond
_GOLDEN = 0.6180339887498949  # its multiples spread evenly, and fall in step with no period of a network


class LatencyRecord:
    """Arrays have an entry for each station, and times are Unix seconds.

    The floors are against continuous stamps, and so do not step at a leap second.
    `lowest` is the floor of all of a station's frames, and infinite without arrival times.
    """

    def __init__(self, stations: int) -> None:
        self._frames, self._frames_a_floor = np.zeros((2, stations), np.int64)
        self._floors = np.full((stations, limits.KEPT), np.inf, complex)
        self._sample = np.empty((stations, _MOST_SAMPLED))
        self._first_least_s, self.first_arrival_s = np.full((2, stations), np.inf)
        self._first_most_s, self.last_arrival_s = np.full((2, stations), -np.inf)
        self.lowest = np.full(stations, np.inf, complex)

    def add(self, frames: FrameTable) -> None:
        """Take frames ordered by station."""
        if not len(frames := frames[np.isfinite(frames.latency_s)]):
            return
        column, latency_s, stamp_s = frames.column, frames.latency_s, frames.time_ns / NS_PER_S
        firsts = group_starts(column)
        heard, counts = column[firsts], np.diff(firsts, append=len(frames))
        number = np.arange(len(frames)) + np.repeat(self._frames[heard] - firsts, counts)
        self._frames[heard] += counts

        np.minimum.at(self.first_arrival_s, column, stamp_s + latency_s)
        np.maximum.at(self.last_arrival_s, column, stamp_s + latency_s)
        opening = number < frames.rate
        np.minimum.at(self._first_least_s, column[opening], latency_s[opening])
        np.maximum.at(self._first_most_s, column[opening], latency_s[opening])

        self._frames_a_floor[heard] = np.where(
            number[firsts], self._frames_a_floor[heard], np.ceil(frames.rate[firsts])
        )
        self._add_floors(column, number, latency_s + 1j * stamp_s)
        # Reservoir sampling (Vitter, 1985), with the same draws for all, so that a stream has one median.
        slot = np.where(number < _MOST_SAMPLED, number, np.modf(number * _GOLDEN)[0] * (number + 1))
        drawn = np.flatnonzero(slot < _MOST_SAMPLED)
        self._sample[column[drawn], slot[drawn].astype(int)] = latency_s[drawn] + frames.leap_s[drawn]

    def _add_floors(self, column: Indices, number: Indices, latency: NDArray[np.complex128]) -> None:
        while (full := self._frames > limits.KEPT * self._frames_a_floor).any():
            halved = np.minimum(self._floors[full, ::2], self._floors[full, 1::2])
            self._floors[full] = np.hstack([halved, np.full_like(halved, np.inf)])
            self._frames_a_floor[full] *= 2
        stretch = number // self._frames_a_floor[column]
        starts = group_starts(column, stretch)
        floors, at = np.minimum.reduceat(latency, starts), (column[starts], stretch[starts])
        self._floors[at] = np.minimum(self._floors[at], floors)
        np.minimum.at(self.lowest, column[starts], floors)

    @property
    def is_made_up(self) -> NDArray[np.bool_]:
        """The frames of its first second arrived at their stamps."""
        worst_s = np.maximum(np.abs(self._first_most_s), np.abs(self._first_least_s))
        return np.asarray(worst_s < limits.MADE_UP_S)

    @property
    def has_jitter(self) -> NDArray[np.bool_]:
        return np.asarray(self._first_most_s - self._first_least_s > limits.MADE_UP_S)

    def median_s(self, station: int) -> float:
        sample = self._sample[station, : self._frames[station]]
        return float(np.median(sample)) if len(sample) else np.nan

    def usual_gains(self) -> Reals:
        """The seconds that the stamps gain on the arrivals in most seconds of stamps; NaN if too few."""
        gains = np.sort(_gains(self._newest_first()))
        counts = np.isfinite(gains).sum(axis=1)
        return np.where(counts > 1, gains[np.arange(len(gains)), counts // 2], np.nan)

    def ramps(self) -> Reals:
        """(stations, 3): the start, gain a second and whole gain of the longest steady ramp up to now."""
        floors, ramps = self._newest_first(), np.full((len(self._floors), 3), np.nan)
        for stride in range(1, (limits.KEPT - 1) // limits.RAMP_STEPS + 1):
            points = floors[:, : stride * limits.RAMP_STEPS + 1 : stride]
            gain, gained_s = _gains(points[:, [0, -1]]), (points[:, -1] - points[:, 0]).real
            is_steady = (np.abs(_gains(points) - gain) < np.abs(gain) / 2).all(axis=1)
            found = is_steady & (np.abs(gained_s) >= limits.CYCLE_S)
            ramps[found] = np.column_stack([points[:, -1].imag, gain, gained_s])[found]
        return ramps

    def _newest_first(self) -> NDArray[np.complex128]:
        """The floors of whole stretches, filled up with NaN."""
        whole = self._frames // np.maximum(self._frames_a_floor, 1)
        back = whole[:, None] - 1 - np.arange(limits.KEPT)
        return np.where(back >= 0, np.take_along_axis(self._floors, back, 1), complex(np.nan, np.nan))


def _gains(newest_first: NDArray[np.complex128]) -> Reals:
    change = -np.diff(newest_first)
    return -change.real / np.where(change.imag > 0, change.imag, np.nan)
