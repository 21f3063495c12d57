"""The measuring part of a phasor-level PMU: its reports as arrays, before any link."""

import math
from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from pmu_emulator.c37118 import Configuration, PmuData, stat
from pmu_emulator.phasor_level.chance import Floats, Seed, WhiteNoise
from pmu_emulator.phasor_level.clock import Clock
from pmu_emulator.phasor_level.faults import MeasurementFaults, Nanoseconds, wrapped
from pmu_emulator.phasor_level.schedule import SettingsSchedule
from pmu_emulator.phasor_level.settings import LeapSecond, PhasorLevelSettings
from pmu_emulator.phasor_level.signal import Phasors, PhasorSignal
from pmu_emulator.phasor_level.transformers import through_transformers
from pmu_emulator.phasor_level.undo import UndoLog
from pmu_emulator.phasor_level.wire import (
    data_rate,
    leap_effects,
    packed_bits,
    pmu_config,
    reporting_instants,
)
from pmu_emulator.timing import NS_PER_S

_WIRE_KEYS = (
    "rate", "channels", "channel_names", "polar", "number_format", "edition", "time_base", "analogs",
    "digitals",
)  # fmt: skip
_CHANGE_FLAGGED_S = 60  # C37.118.2, STAT bit 10
_REMINDER_AFTER_S = 0.9  # a client waits two seconds, and the first flagged frames may be lost


@dataclass(frozen=True)
class MeterReports:
    """n frames of one configuration."""

    configuration: Configuration
    time_s: Floats  # the reporting instants at which they were taken
    ready_ns: Nanoseconds
    stamp_ns: Nanoseconds
    claimed_ns: Nanoseconds  # the instant that the stamp names, in time that has no leap second
    time_quality: NDArray[np.uint8]
    data: PmuData


@dataclass(frozen=True)
class TrueFrames:
    """What n frames were made from."""

    time_s: Floats  # when each was truly sampled, but for a clock error of less than a frame
    stamp_ns: Nanoseconds
    clock_error_s: Floats
    phasors: Phasors


class Meter:
    """Times count from `start_ns`, a whole second."""

    def __init__(
        self,
        schedule: SettingsSchedule[PhasorLevelSettings],
        signal: PhasorSignal,
        start_ns: int,
        seed: Seed = 0,
        leap_second: LeapSecond | None = None,
    ) -> None:
        if start_ns % NS_PER_S:
            raise ValueError("a PMU starts on a whole second")
        self.schedule, self.seed = schedule, seed
        self._signal, self._start_ns, self._leap = signal, start_ns, leap_second
        self.undo = UndoLog()  # which the PMU's link shares
        self._faults = MeasurementFaults(schedule, seed, self.undo)
        self._stamp_noise = WhiteNoise(seed, "stamp jitter")
        self._plan_configurations()

    @property
    def clock(self) -> Clock:
        return self._faults.clock

    def configuration_at(self, time_s: float) -> Configuration:
        return self._configurations[bisect_right(self.reconfigured_s, time_s)]

    def revise(self, from_s: float) -> None:
        """The schedule or the signal has changed, from this time on."""
        self.undo.rewind(from_s)
        self._faults.revise(from_s)
        self._plan_configurations()

    def reports(self, first_s: float, end_s: float) -> Iterator[MeterReports]:
        """The calls follow each other in time, since noise is drawn in order."""
        for span in self.schedule.spans(first_s, end_s):
            time_s, time_ns = reporting_instants(span.settings.rate, self._start_ns, span.start_s, span.end_s)
            if len(time_s):
                yield self._reports(span.settings, time_s, time_ns)

    def truth(self, first_s: float, end_s: float) -> Iterator[TrueFrames]:
        """For any time, in any order."""
        for start_s, until_s, settings in self.schedule.spans(first_s, end_s):
            time_s, time_ns = reporting_instants(settings.rate, self._start_ns, start_s, until_s)
            timing = self._faults.timing(time_s, self.clock.error_s(time_s), settings.rate)
            time_s, time_ns = time_s[timing.rows], time_ns[timing.rows]
            if len(time_s):
                moved_ns = self._leap_effects(settings, time_s)[0] + self._jitter_ns(settings, time_s)
                stamp_ns = _in_time_base(wrapped(time_ns + timing.misdated_ns + moved_ns), settings.time_base)
                sampled_s = time_s - timing.early_ns / NS_PER_S
                yield TrueFrames(sampled_s, stamp_ns, self.clock.error_s(time_s), self._signal.at(sampled_s))

    def _reports(self, settings: PhasorLevelSettings, time_s: Floats, time_ns: Nanoseconds) -> MeterReports:
        configuration = self.configuration_at(time_s[0])
        secondary = through_transformers(self._signal.at(time_s), settings, self.seed)
        measured = self._faults.measure(secondary, time_s, settings.rate, self._signal.nominal_hz)
        timing, read, status = measured.timing, measured.phasors, measured.stat
        time_s, time_ns, count = time_s[timing.rows], time_ns[timing.rows], len(timing.rows)
        if settings.edition == 2005:  # these bits were reserved then
            status &= 0xFFFF ^ stat.TIME_ERROR
        status |= settings.stat
        for start_s, end_s in self._flagged:
            status[(start_s <= time_s) & (time_s < end_s)] |= stat.CONFIG_CHANGE
        leap_ns, leap_flags = self._leap_effects(settings, time_s)
        stamp_ns = time_ns + timing.misdated_ns + leap_ns + self._jitter_ns(settings, time_s)
        data = PmuData(
            status,
            read.channels(settings.channels),
            read.frequency_hz,
            read.rocof_hz_s,
            np.tile([*settings.analogs.values()], (count, 1)) if settings.analogs else None,
            np.tile(packed_bits([*settings.digitals.values()]), (count, 1)) if settings.digitals else None,
        )
        claimed_ns = stamp_ns - leap_effects(self._leap, time_s)[0]
        quality = measured.time_quality | leap_flags
        ready_ns = time_ns - timing.early_ns
        return MeterReports(configuration, time_s, ready_ns, wrapped(stamp_ns), claimed_ns, quality, data)

    def _jitter_ns(self, settings: PhasorLevelSettings, time_s: Floats) -> Nanoseconds | int:
        if not settings.stamp_jitter_us:
            return 0
        draws = self._stamp_noise.at(np.rint(time_s * settings.rate).astype(np.int64))
        return np.rint(1000 * settings.stamp_jitter_us * draws).astype(np.int64)

    def _leap_effects(
        self, settings: PhasorLevelSettings, time_s: Floats
    ) -> tuple[Nanoseconds, NDArray[np.uint8]]:
        return leap_effects(None if settings.leap_missed else self._leap, time_s, settings.leap_late_s)

    def _plan_configurations(self) -> None:
        """The 2011 edition warns of a change for the minute before. 2005 flags the minute after."""
        self._configurations = [self._configuration(self.schedule.first, 0)]
        self.reconfigured_s: list[float] = []
        self._flagged: list[tuple[float, float]] = []
        unplanned_s = {change.at_s for change in self.schedule.changes if not change.planned}
        for at_s, _, settings in self.schedule.spans_of(*_WIRE_KEYS) if self.schedule.changes else ():
            count = len(self.reconfigured_s)
            if self._configuration(settings, count) != self._configurations[-1]:
                self._configurations.append(self._configuration(settings, count + 1))
                self.reconfigured_s.append(at_s)
                warned = settings.edition == 2011 and at_s not in unplanned_s
                start_s = at_s - _CHANGE_FLAGGED_S if warned else at_s
                self._flagged.append((start_s, start_s + _CHANGE_FLAGGED_S))
        self.reminders_s = self._after_idle_edges()
        self.longest_period_s = math.ceil(max(1 / each.rate for each in self._configurations))

    def _after_idle_edges(self) -> set[float]:
        """When to send the same configuration again: soon after STAT's bit 10 moves with no change.

        A client must doubt its scales from then on, and neither a capture nor a server that is minutes ahead
        can answer its question.
        """
        edges_s = {start_s for start_s, _ in self._flagged if start_s > 0} - set(self.reconfigured_s)
        for before, after in pairwise(self.schedule.spans_of("stat")):
            if (before.settings.stat ^ after.settings.stat) & stat.CONFIG_CHANGE:
                edges_s.add(after.start_s)
        return {at_s + max(_REMINDER_AFTER_S, 1 / self.schedule.at(at_s).rate) for at_s in edges_s}

    def _configuration(self, settings: PhasorLevelSettings, change_count: int) -> Configuration:
        pmu = replace(pmu_config(settings, self._signal), change_count=change_count % 2**16)
        version = 1 if settings.edition == 2005 else 2
        return Configuration(settings.idcode, (pmu,), data_rate(settings.rate), settings.time_base, version)


def _in_time_base(time_ns: Nanoseconds, time_base: int) -> Nanoseconds:
    """As a client reads the stamps back."""
    second, within_ns = np.divmod(time_ns, NS_PER_S)
    counts = (within_ns * time_base + NS_PER_S // 2) // NS_PER_S
    return np.asarray(second * NS_PER_S + (counts * NS_PER_S + time_base // 2) // time_base)
