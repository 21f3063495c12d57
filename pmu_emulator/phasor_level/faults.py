"""A PMU's clock, stamp and sensor faults, applied to any phasors: emulated, recorded or live.

A device takes the frame stamped T when its own clock reads T. Within a frame of UTC, that only turns the
angle. Further off, the frame taken at a reporting instant is the one whose stamp is some whole frames away,
and it leaves at T less the clock's error. A clock that drifts there sends every stamp once; one that
jumps skips stamps or repeats them.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pmu_emulator.phasor_level.chance import Floats, Seed
from pmu_emulator.phasor_level.clock import Clock
from pmu_emulator.phasor_level.schedule import SettingsSchedule
from pmu_emulator.phasor_level.sensor import Sensor, mistimed, seen_error
from pmu_emulator.phasor_level.settings import FaultSettings
from pmu_emulator.phasor_level.signal import Phasors
from pmu_emulator.phasor_level.undo import UndoLog
from pmu_emulator.timing import NS_PER_S

Nanoseconds = NDArray[np.int64]

_SOC_RANGE_NS = 2**32 * NS_PER_S
# From one frame to the next, in frames. The largest skew, drift and slew together give 0.03.
_LEAST_JUMP = 0.1


@dataclass(frozen=True)
class FrameTiming:
    """Which frames a clock takes at some reporting instants, and how it dates them."""

    rows: NDArray[np.intp]  # of the instants; one may give two frames, or none
    slip_s: Floats  # the whole frames in the clock's error
    misdated_ns: Nanoseconds  # the stamp less the instant
    early_ns: Nanoseconds  # the instant less the departure


@dataclass(frozen=True)
class Measured:
    timing: FrameTiming
    phasors: Phasors
    stat: NDArray[np.uint16]
    time_quality: NDArray[np.uint8]


class MeasurementFaults:
    """Takes consecutive blocks of reporting instants, none of which spans a change of the settings."""

    def __init__(
        self, schedule: SettingsSchedule[FaultSettings], seed: Seed, undo: UndoLog | None = None
    ) -> None:
        self._schedule, self._seed = schedule, seed
        self.clock = Clock(schedule, seed)
        self._sensor = Sensor(schedule.periods.stuck, seed, undo)

    def revise(self, from_s: float) -> None:
        """The schedule has changed, from this time on."""
        self.clock = Clock(self._schedule, self._seed)
        self._sensor.revise(self._schedule.periods.stuck, from_s)

    def measure(
        self, true: Phasors, time_s: Floats, rate: float, nominal_hz: float, *, keep_stamps: bool = False
    ) -> Measured:
        """With `keep_stamps` any clock error only turns the angle."""
        settings = self._schedule.at(time_s[0])
        error_s, ramp, bend = seen_error(self.clock, time_s, settings.reset_smear_s)
        timing = self.timing(time_s, np.zeros(len(time_s)) if keep_stamps else error_s, rate)
        if len(timing.rows) != len(time_s) or timing.slip_s.any():
            rows = timing.rows
            true, time_s, ramp = true[rows], time_s[rows], ramp[rows]
            error_s, bend = error_s[rows] - timing.slip_s, np.broadcast_to(bend, error_s.shape)[rows]
            turn = np.exp(-2j * np.pi * nominal_hz * timing.slip_s)  # the reference cosine follows the stamp
            true = true.times(turn, turn)
        read = self._sensor.read(mistimed(true, error_s, ramp, bend), time_s, settings)
        return Measured(timing, read, *self.clock.flags(time_s))

    def timing(self, time_s: Floats, error_s: Floats, rate: float) -> FrameTiming:
        rows, slip_s = np.arange(len(time_s)), np.zeros(len(time_s))
        misdated_ns, early_ns = np.zeros((2, len(time_s)), np.int64)
        if np.abs(error_s).max(initial=0) * rate >= 1 - _LEAST_JUMP:
            rows, frames = self._slips(time_s, rate)
            slip_s, error_s = frames / rate, self.clock.error_s(time_s[rows])
            misdated_ns = np.rint(slip_s * NS_PER_S).astype(np.int64)
            early_s = np.where(_whole(error_s * rate) != 0, error_s - slip_s, 0.0)
            early_ns = np.rint(early_s * NS_PER_S).astype(np.int64)
        for fault in self._schedule.periods.stamp_faults:
            misdated_ns = misdated_ns + fault.shift_ns(rate) * fault.covers(time_s[rows])
        return FrameTiming(rows, slip_s, misdated_ns, early_ns)

    def _slips(self, time_s: Floats, rate: float) -> tuple[NDArray[np.intp], Floats]:
        before, now = self.clock.error_s(np.stack([np.maximum(time_s - 1 / rate, 0), time_s])) * rate
        gained = np.where(np.abs(now - before) < _LEAST_JUMP, _whole(now) - _whole(before), 0)
        rows = np.repeat(np.arange(len(time_s)), 1 + gained.astype(np.intp))
        return rows, _whole(now)[rows] - np.append(rows[1:] == rows[:-1], False)[: len(rows)]


def _whole(frames: Floats) -> Floats:
    """Towards zero. An error of exactly three frames must not be taken for 2.999..."""
    return np.asarray(np.trunc(np.round(frames, 9)))


def wrapped(stamp_ns: Nanoseconds) -> Nanoseconds:
    """SOC is a 32-bit counter."""
    return stamp_ns % _SOC_RANGE_NS
