"""From what is wanted at the terminals to what each source must play, or the reason why it cannot."""

import cmath
import math
from collections.abc import Mapping
from fractions import Fraction

import numpy as np

from hil.bench.rig.model import RigFile, Source, Wire
from hil.bench.rig.terminal_signal import Shape, TerminalSignal
from hil.instruments.program import SHORTEST_DELAY_S, Arbitrary, Program, Sine

_SAMPLES_A_HIGHEST_CYCLE = 10
_RATE_STEP_HZ = 300  # whole samples in every period, at 50 and at 60 Hz
_LEAST_PEAK_VOLTS = 0.005
_START_S = 0.04  # holds the calibrated delay and a zero crossing


def obstacle(rig: RigFile, demands: Mapping[Wire, TerminalSignal]) -> str | None:
    """Checked before any command is sent."""
    for wire, demand in demands.items():
        source = rig.source_named(wire.source)
        reason = (
            _beyond_safe_limit(rig, wire, demand.peak)
            or _beyond_range(source, wire, demand)
            or _too_coarse(rig, source, wire, demand)
            or _beyond_memory(rig, source, demand)
        )
        if reason:
            return reason
    return None


def program_for(rig: RigFile, wire: Wire, demand: TerminalSignal) -> Program:
    if demand.shape is not None:
        source = rig.source_named(wire.source)
        # A virtual generator holds each sample, even where it stands in for an ideal source.
        return _arbitrary(
            source, wire, demand.shape, source.sample_delay if rig.virtual else source.lag_samples
        )
    lead_deg = 360 * demand.frequency_hz * wire.delay_us / 1e6
    angle_deg = math.degrees(cmath.phase(demand.phasor)) + lead_deg
    return Sine(demand.frequency_hz, abs(demand.phasor) / _ratio(wire), angle_deg)


def staircase_loss_percent(rig: RigFile, wire: Wire, demand: TerminalSignal) -> float:
    """The most that the fundamental loses: sinc by holding each sample, or its square by interpolating."""
    if demand.shape is None or rig.source_named(wire.source).ideal:
        return 0.0
    period_s, count = _layout(rig.source_named(wire.source), demand.shape)
    return 100 * (1 - float(np.sinc(demand.frequency_hz * float(period_s / count))) ** 2)


def _ratio(wire: Wire) -> float:
    return wire.ratio * wire.gain


def _beyond_safe_limit(rig: RigFile, wire: Wire, peak: float) -> str | None:
    limit, unit = (rig.limits.volts, "V") if wire.input.startswith("V") else (rig.limits.amperes or 0, "A")
    if peak <= math.sqrt(2) * limit * (1 + 1e-9):  # false for NaN too
        return None
    return (
        f"{wire.input} would reach {peak / math.sqrt(2):.4g} {unit}, above the safe limit of {limit:g} {unit}"
    )


def _beyond_range(source: Source, wire: Wire, demand: TerminalSignal) -> str | None:
    able, peak_volts = source.capabilities, demand.peak / _ratio(wire)
    most_volts = able.volts_peak / (1 + able.source_ohms / (wire.load_ohms or math.inf))
    if peak_volts > most_volts * (1 + 1e-9):
        return f"{wire} would need {peak_volts:.4g} V peak, and gives at most {most_volts:.4g} V"
    if peak_volts < _LEAST_PEAK_VOLTS:
        return f"{wire} would need {peak_volts:.2g} V peak, which is too little to set"
    if not able.lowest_hz <= demand.frequency_hz <= able.highest_hz:
        return f"{source.name} plays only {able.lowest_hz:g} to {able.highest_hz:g} Hz"
    highest_hz = demand.shape.highest_hz if demand.shape else demand.frequency_hz
    if highest_hz > (source.bandwidth_hz or math.inf):
        return f"{source.name} stops at {source.bandwidth_hz:g} Hz"
    return None


def _too_coarse(rig: RigFile, source: Source, wire: Wire, demand: TerminalSignal) -> str | None:
    if rig.timing.reference:  # it measures what was really played
        return None
    able, budget, volts = source.capabilities, rig.uncertainty, abs(demand.phasor) / _ratio(wire)
    if (
        able.volts_step
        and 100 * abs(math.remainder(volts, able.volts_step)) / volts > budget.magnitude_percent + 1e-9
    ):
        return (
            f"{source.name} sets {volts:.4g} V only to {able.volts_step:g} V, which is beyond the uncertainty"
        )
    if (
        able.hertz_step
        and abs(math.remainder(demand.frequency_hz, able.hertz_step)) > budget.frequency_hz + 1e-9
    ):
        return f"{source.name} sets {demand.frequency_hz:g} Hz only to {able.hertz_step:g} Hz"
    return None


def _beyond_memory(rig: RigFile, source: Source, demand: TerminalSignal) -> str | None:
    if (shape := demand.shape) is None:
        return None
    if not source.capabilities.arbitrary_points:
        return f"{source.name} plays only steady sines"
    if not rig.timing.pps:
        return "computed waveforms need a start on 1PPS, which this rig lacks"
    needed_hz = max(
        shape.least_samples_a_cycle * round(demand.frequency_hz, -1),
        _SAMPLES_A_HIGHEST_CYCLE * shape.highest_hz,
    )
    if source.ideal:
        needed_hz = source.sample_rate_hz
    period_s, count = _layout(source, shape)
    if count / period_s >= needed_hz:
        return None
    if source.sample_rate_hz < needed_hz:
        return f"{source.name} needs a sample_rate_hz of at least {needed_hz:.0f} for this waveform"
    return (
        f"a waveform of {float(period_s):g} s needs {math.ceil(needed_hz * period_s):,} points, "
        f"and {source.name} holds {source.capabilities.arbitrary_points:,}"
    )


def _layout(source: Source, shape: Shape) -> tuple[Fraction, int]:
    """How long the stored waveform lasts, and how many samples it has."""
    able, period_s = source.capabilities, shape.length_s
    if source.ideal:  # its rate is fixed, so the period must hold whole samples
        period_s *= (period_s * source.sample_rate_hz).denominator
        return period_s, min(int(period_s * source.sample_rate_hz), able.arbitrary_points)
    # A rounded repetition rate would be a frequency error of parts per million.
    while able.repeats_in_microhertz and (10**6 / period_s).denominator != 1:
        period_s += shape.length_s if shape.repeats else 1
        if period_s > 1000:
            break
    if able.fills_memory:
        return period_s, able.arbitrary_points
    rate_hz = (
        min(Fraction(source.sample_rate_hz), able.arbitrary_points / period_s)
        // _RATE_STEP_HZ
        * _RATE_STEP_HZ
    )
    return period_s, int(rate_hz * period_s)


def _arbitrary(source: Source, wire: Wire, shape: Shape, lag_samples: float) -> Arbitrary:
    """It begins at a zero crossing, since a waiting generator holds its first sample."""
    period_s, count = _layout(source, shape)
    rate_hz = float(count / period_s)
    lag_s = wire.delay_us / 1e6 + lag_samples / rate_hz
    earliest = max(0, math.ceil((SHORTEST_DELAY_S + lag_s) * rate_hz))
    spare = math.ceil(_START_S * rate_hz)
    values = shape.samples(rate_hz, count + spare)
    first = earliest + int(np.argmin(np.abs(values[earliest : earliest + spare // 3])))
    volts = (values[first : first + count] / _ratio(wire)).astype(np.float32)
    return Arbitrary(volts, period_s, round(first / rate_hz - lag_s, 9))
