"""What is remembered of one station's timestamps."""

import math

import numpy as np

from hil.diagnosis.latency import LatencyRecord
from hil.diagnosis.stamp_jumps import JumpFinder
from hil.sources.streams.samples import Samples
from hil.sources.streams.strays import StrayFilter
from pmu_emulator.c37118.time_quality import LEAP_PENDING
from pmu_emulator.timing import NS_PER_S

_DAY_NS = 86_400 * NS_PER_S
_FRAMES_FOR_A_RATE = 10


class StampHistory:
    """Times are Unix seconds, by the station's own stamps.

    Attributes:
        leap_at_s: When it last made a leap second that it flagged.
        midnight_s: The last midnight of UTC that its stamps ran straight through.
        announced_leap: Whether it flagged a leap second as pending just before that midnight.
    """

    def __init__(self) -> None:
        self.strays, self.jumps, self.latency = StrayFilter(), JumpFinder(), LatencyRecord()
        self.frames = 0
        self.first_s = self.last_s = self.leap_at_s = self.midnight_s = math.nan
        self.announced_leap = False
        self._leap_s = 0
        self._previous: Samples | None = None
        self._rate: float | None = None
        self._unrated: list[Samples] = []

    def add(self, samples: Samples) -> None:
        for block in self.strays.add(samples):
            self._rate = block.station.rate or self._rate
            self._unrated.append(block)
            rate = self._rate = self._rate or self._rate_of_stamps()
            if rate is None:
                del self._unrated[:-_FRAMES_FOR_A_RATE]
                continue
            blocks, self._unrated, size = self._unrated, [], math.ceil(rate)
            for each in blocks:
                for start in range(0, len(each), size):
                    self._add_second(each if len(each) <= size else each[start : start + size], rate)

    def _rate_of_stamps(self) -> float | None:
        steps_ns = np.diff(np.concatenate([block.continuous_ns for block in self._unrated]))
        steps_ns = steps_ns[steps_ns > 0]
        return NS_PER_S / float(np.median(steps_ns)) if len(steps_ns) >= _FRAMES_FOR_A_RATE - 1 else None

    def _add_second(self, samples: Samples, rate: float) -> None:
        self.jumps.add(samples, rate, self.latency.lowest_s)
        if samples.arrival_ns is not None:
            self.latency.add(samples.continuous_ns, samples.arrival_ns, math.ceil(rate))
            self.latency.sample(samples.arrival_ns - samples.time_ns)
        last_ns = int(samples.time_ns[-1])
        if self._previous is None:
            self.first_s, self._previous = int(samples.time_ns[0]) / NS_PER_S, samples[:1]
        if last_ns // _DAY_NS > int(self._previous.time_ns[-1]) // _DAY_NS:
            self._note_midnight(self._previous, samples, rate)
        if (leap_s := 0 if samples.leap_s is None else int(samples.leap_s[-1])) != self._leap_s:
            self._leap_s, self.leap_at_s = leap_s, last_ns / NS_PER_S
        self._previous, self.last_s = samples, last_ns / NS_PER_S
        self.frames += len(samples)

    def _note_midnight(self, previous: Samples, samples: Samples, rate: float) -> None:
        time_ns = np.r_[previous.time_ns[-1], samples.time_ns]
        before = int(np.argmax(np.diff(time_ns // _DAY_NS) > 0))
        if time_ns[before + 1] - time_ns[before] < 1.5 * NS_PER_S / rate:
            self.midnight_s = int(time_ns[before + 1]) // _DAY_NS * _DAY_NS / NS_PER_S
            quality = np.r_[previous.time_quality[-1], samples.time_quality]
            self.announced_leap = bool(quality[before] & LEAP_PENDING)
