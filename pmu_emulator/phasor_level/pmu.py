"""The phasor-level PMU: a `Device` that reports a signal through its clock, sensors and link."""

import math
from collections.abc import Sequence

from pmu_emulator.c37118 import DataBlock, encode_frames
from pmu_emulator.device import Output
from pmu_emulator.phasor_level.chance import Seed
from pmu_emulator.phasor_level.clock import Clock
from pmu_emulator.phasor_level.link import NetworkLink
from pmu_emulator.phasor_level.meter import Meter
from pmu_emulator.phasor_level.schedule import SettingsSchedule, as_schedule
from pmu_emulator.phasor_level.settings import LeapSecond, PhasorLevelSettings
from pmu_emulator.phasor_level.signal import PhasorSignal
from pmu_emulator.timing import NS_PER_S

# A block costs nearly the same whatever its size, so frames are made some seconds at a time.
_BLOCK_FRAMES = 960
_LONGEST_BLOCK_S = 16


class PhasorLevelPmu:
    """The settings' times count from `start_ns`, a whole second. Without `duration_s` it never ends."""

    def __init__(
        self,
        settings: PhasorLevelSettings | SettingsSchedule[PhasorLevelSettings],
        signal: PhasorSignal,
        start_ns: int,
        seed: Seed = 0,
        *,
        duration_s: float | None = None,
        leap_second: LeapSecond | None = None,
    ) -> None:
        schedule = as_schedule(settings)
        self.settings, self.seed = schedule.first, seed
        self.meter = Meter(schedule, signal, start_ns, seed, leap_second)
        self.configuration = self.meter.configuration_at(-math.inf)
        self.header = f"{self.settings.station}, a PMU emulated by pmu-hil"
        self._start_ns, self._link = start_ns, NetworkLink(schedule, start_ns, seed, self.meter.undo)
        self._end_s = math.inf if duration_s is None else duration_s
        self._made_s = 0.0
        self._block_s = int(min(_BLOCK_FRAMES // self.settings.rate, _LONGEST_BLOCK_S))
        self._make_until(0.5)  # now, or a server would make every PMU's first block at once

    @property
    def clock(self) -> Clock:
        return self.meter.clock

    def advance(self, until_ns: int) -> Sequence[Output]:
        # A clock that is far ahead sends a frame up to a period before its instant.
        self._make_until((until_ns - self._start_ns) / NS_PER_S + self.meter.longest_period_s)
        self.meter.undo.forget(self._link.settled_s)
        return self._link.take(until_ns)

    def rewind(self, at_ns: int) -> None:
        from_s = max(self._link.rewind(at_ns), 0.0)
        self._made_s = min(self._made_s, from_s)
        self.meter.revise(from_s)

    def _make_until(self, until_s: float) -> None:
        while self._made_s < min(until_s, self._end_s):
            # Blocks end at other seconds in each PMU, so that a thousand do not all work at once.
            second = math.floor(self._made_s)
            end_s = min(second + self._block_s - (second + self.settings.idcode) % self._block_s, self._end_s)
            end_s = min([end_s, *(at_s for at_s in self.meter.reminders_s if at_s > self._made_s)])
            if self._made_s in self.meter.reminders_s:
                self._link.remind(self._made_s, self._link.outbox.last_announced or self.configuration)
            for reports in self.meter.reports(self._made_s, end_s):
                configuration, time_s, ready_ns = reports.configuration, reports.time_s, reports.ready_ns
                if not len(time_s):
                    continue
                if configuration != (self._link.outbox.last_announced or self.configuration):
                    self._link.announce(time_s[0], int(ready_ns[0]), configuration)
                block = DataBlock(configuration, reports.stamp_ns, reports.time_quality, (reports.data,))
                self._link.put(time_s, ready_ns, encode_frames(block, saturate=True))
            self._made_s = end_s
