"""A bus's voltage as a bench plays it: shifted in time by the clock error that is imposed."""

import copy
import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from hil.bench.interface import Setup
from hil.bench.signal import Floats, Phasors, Signal

VoltagePu = Callable[[Floats], Phasors]
ClockError = Callable[[Floats], Floats]  # seconds ahead of UTC

_GRID_HZ = 240
_PERIODS_S = (1, 2, 5, 10, 20)
_SAME = 1e-7  # of a voltage: 0.3 ns
_LEAD_S, _TAIL_S = 2, 1  # for the PMU's filter
_LOAD_PU = 0.8 * np.exp(-1j * np.pi / 6)  # an admittance that keeps the current below its rated value


class BusWaveform:
    """The bus's voltage, and the current that it drives through a fixed load.

    A PMU whose clock is ahead by d samples early, and sees v(t - d). That is what a sound one is played.
    The run starts `lead_s` into the signal. `waveform` counts from the signal's start, `at` from the run's.
    """

    def __init__(
        self, voltage_pu: VoltagePu, clock_error: ClockError, nominal_hz: int, run_s: float, setup: Setup
    ) -> None:
        self._clock_error, self.nominal_hz, self.highest_hz = clock_error, nominal_hz, float(nominal_hz)
        self.lead_s = lead_s = _LEAD_S + setup.settle_s
        self.duration_s = length_s = lead_s + math.ceil(run_s) + _TAIL_S
        balanced = Signal(nominal_hz, nominal_hz, setup.rated_voltage_v, setup.rated_current_a, 0).phasors
        self.rated: Phasors = balanced * np.repeat([1, _LOAD_PU], 3)  # the six inputs at 1 pu
        self._time_s = np.arange(length_s * _GRID_HZ + 1) / _GRID_HZ - lead_s
        shifted_s = self._time_s - self._error_s(self._time_s)
        first, last = math.floor(shifted_s.min() * _GRID_HZ), math.ceil(shifted_s.max() * _GRID_HZ)
        self._knots_s = np.arange(first - 1, last + 2) / _GRID_HZ
        pu = _extended(voltage_pu, self._knots_s, run_s)
        self._magnitudes, self._angles_rad = np.abs(pu), np.unwrap(np.angle(pu))

    def logarithm_at(self, time_s: Floats) -> Phasors:
        """Of the phasor in per unit, with its angle unwrapped."""
        error_s = self._error_s(time_s)
        angle_rad = np.interp(time_s - error_s, self._knots_s, self._angles_rad)
        magnitude = np.interp(time_s - error_s, self._knots_s, self._magnitudes)
        with np.errstate(divide="ignore"):
            return np.asarray(np.log(magnitude) + 1j * (angle_rad - 2 * np.pi * self.nominal_hz * error_s))

    def at(self, time_s: Floats) -> Phasors:
        return np.asarray(np.exp(self.logarithm_at(time_s)))

    def without_currents(self) -> "BusWaveform":
        signal = copy.copy(self)
        signal.rated = self.rated * np.repeat([1, 0], 3)
        return signal

    def waveform(self, time_s: Floats) -> Floats:
        analytic = np.exp(self.logarithm_at(time_s - self.lead_s) + 2j * np.pi * self.nominal_hz * time_s)
        blend = math.sqrt(2) * np.array([self.rated.real, -self.rated.imag])
        return np.asarray(np.column_stack([analytic.real, analytic.imag]) @ blend)

    @property
    def phasors(self) -> Phasors:
        """The six inputs as the signal begins."""
        return np.asarray(self.rated * np.exp(self._course[0]))

    @property
    def peak_ratio(self) -> float:
        return float(self._magnitudes.max() / np.exp(self._course[0].real))

    @property
    def frequency_hz(self) -> float:
        """The mean."""
        return self.nominal_hz + float((self._course[-1] - self._course[0]).imag) / (
            math.tau * self.duration_s
        )

    @cached_property
    def is_steady(self) -> bool:
        turned_rad = math.tau * (self.frequency_hz - self.nominal_hz) * (self._time_s + self.lead_s)
        return _same(np.exp(self._course), np.exp(self._course[0] + 1j * turned_rad))

    @cached_property
    def period_s(self) -> int | None:
        """A skew alone repeats each second, and so fits any memory for any duration."""
        pu, periods_s = np.exp(self._course), (each for each in _PERIODS_S if 2 * each <= self.duration_s)
        return next(
            (each for each in periods_s if _same(pu[each * _GRID_HZ :], pu[: -each * _GRID_HZ])), None
        )

    @cached_property
    def _course(self) -> Phasors:
        return self.logarithm_at(self._time_s)

    def _error_s(self, time_s: Floats) -> Floats:
        """Before the run, the clock does what it does in the run's first second."""
        return self._clock_error(np.where(time_s < 0, time_s % 1, time_s))


def _same(first: Phasors, second: Phasors) -> bool:
    return bool(np.allclose(first, second, rtol=_SAME, atol=0))


def _extended(voltage_pu: VoltagePu, time_s: Floats, duration_s: float) -> Phasors:
    """Before and after the run the voltage keeps turning as it did, so that the PMUs see no step."""
    within_s = np.clip(time_s, 0, duration_s)
    step_s = min(1 / _GRID_HZ, duration_s)
    edges = voltage_pu(np.array([0, step_s, duration_s - step_s, duration_s]))
    first_rad_s, last_rad_s = np.angle(edges[1::2] / edges[::2]) / step_s
    turned_rad = (time_s - within_s) * np.where(time_s < 0, first_rad_s, last_rad_s)
    return np.asarray(voltage_pu(within_s) * np.exp(1j * turned_rad))
