"""What is wanted at one input's terminals."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from functools import cache

import numpy as np

from hil.bench.bus_waveform import BusWaveform
from hil.bench.interface import Playable
from hil.bench.rig.model import RigFile, RigPmu, Wire
from hil.bench.signal import INPUTS, Floats, Signal

_PERIODS_S = (
    *(Fraction(1, hertz) for hertz in (60, 50, 10, 5, 2, 1)),
    Fraction(2),
    Fraction(5),
    Fraction(10),
)
# Half of what the standard's tests get, so that 20 s fit a Tektronix. The run's guard band takes the loss.
_BUS_SAMPLES_A_CYCLE = 50


@dataclass(frozen=True)
class Shape:
    """A waveform that is no plain sine. `samples(rate_hz, count)` begins at t = 0."""

    samples: Callable[[float, int], Floats]
    length_s: Fraction
    repeats: bool
    highest_hz: float
    least_samples_a_cycle: int = 100  # a staircase then loses under 0.02 %


@dataclass(frozen=True)
class TerminalSignal:
    """In volts or amperes at the terminals. Without a shape it is the sine of `phasor`."""

    frequency_hz: float
    phasor: complex
    peak: float
    shape: Shape | None = None


def demands_of(signal: Playable, rig: RigFile, pmu: RigPmu) -> dict[Wire, TerminalSignal]:
    """An input at which the signal is nothing stays off."""
    assert isinstance(signal, Signal | BusWaveform)
    if isinstance(signal, BusWaveform):
        is_steady, samples_a_cycle = signal.is_steady, _BUS_SAMPLES_A_CYCLE
        period_s = Fraction(signal.period_s) if signal.period_s else None
    else:
        is_steady, samples_a_cycle = signal.change is None, Shape.least_samples_a_cycle
        period_s = None if is_steady else _period_s(signal)

    @cache
    def all_inputs(rate_hz: float, count: int) -> Floats:
        return signal.waveform(np.arange(count) / rate_hz)

    def demand(name: str) -> TerminalSignal:
        column, ratio = INPUTS.index(name), pmu.ratio(name)
        shape = Shape(
            lambda rate_hz, count: all_inputs(rate_hz, count)[:, column] / ratio,
            period_s or Fraction(signal.duration_s),
            period_s is not None,
            signal.highest_hz,
            samples_a_cycle,
        )
        phasor = complex(signal.phasors[column]) / ratio
        peak = math.sqrt(2) * abs(phasor) * signal.peak_ratio
        return TerminalSignal(signal.frequency_hz, phasor, peak, None if is_steady else shape)

    demands = {wire: demand(wire.input) for wire in rig.wires_to(pmu.station)}
    return {wire: each for wire, each in demands.items() if each.peak}


def _period_s(signal: Signal) -> Fraction | None:
    """A signal that repeats exactly needs memory for one period only."""
    time_s = np.linspace(0, signal.duration_s, 1009)
    values = signal.waveform(time_s)
    tolerance = 1e-7 * np.abs(values).max(axis=0)
    for period_s in _PERIODS_S:
        # Over under two periods, a step or a ramp could pass for part of a repetition.
        if 2 * period_s <= signal.duration_s:
            wrapped = signal.waveform(time_s % float(period_s))
            if np.all(np.abs(wrapped - values) <= tolerance):
                return period_s
    return None
