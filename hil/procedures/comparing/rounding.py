"""How far a side's own number format can move a value.

A stream states its scales. A table does not, so they are read from the values: the step of which all are
multiples. A whole step is allowed, not half, because openPDC truncates.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from hil.procedures.comparing.track import HeldFrames, Track
from pmu_emulator.c37118.layout import COUNTS_PER_HZ, COUNTS_PER_HZ_S, COUNTS_PER_RAD

Floats = NDArray[np.float64]

# Shares of a value: a 32-bit float through a few conversions, and text with six significant digits.
_PHASOR_SHARE = {"stream": 2e-6, "table": 2e-5}
_SCALAR_SHARE = {"stream": 5e-7, "table": 5e-6}
_ANALOG_FACTOR_UNIT = 1e-5  # as in PHUNIT; the standard leaves ANUNIT's to the user
_MOST_PROBES = 256
_OFF_STEP = 0.05  # of a step, for a value to count as a multiple
_DECIMAL_STEPS = 10.0 ** -np.arange(-3, 8)
_ANGLE_STEPS_RAD = sorted([*np.radians([1, 0.1, 0.01, 0.001]), 1e-2, 1e-3, 1 / COUNTS_PER_RAD], reverse=True)
# A stuck 7200 V is a multiple of 100 V, and must not be excused as rounded.
_COARSEST_DECIMAL_SHARE = {"frequency": 2e-4, "other": 2e-3}
_DECIMALS_OF_SMALL_VALUES = 0.01


@dataclass(frozen=True)
class Rounding:
    """The steps are (layouts, columns). They are infinite where a layout lacks the column."""

    rectangular: Floats
    magnitude: Floats
    angle_rad: Floats
    scalar: Floats
    scalar_gain: Floats  # another reading of an integer analog
    phasor_share: float
    scalar_share: float


def rounding_of(track: Track, held: HeldFrames) -> Rounding:
    form = "table" if track.is_table else "stream"
    phasor_steps = np.full((3, len(track.layouts), len(track.phasors)), np.inf)
    scalar = np.full((len(track.layouts), len(track.scalars)), np.inf)
    gain = np.ones(scalar.shape)
    for index, layout in enumerate(track.layouts):
        if carriage := layout.station.carriage:
            pmu, formats = carriage.pmu, carriage.pmu.format
            counts = np.array([abs(each.scale) for each in pmu.phasors]) * (not formats.float_phasors)
            angle_rad = np.full(len(counts), (not formats.float_phasors) / COUNTS_PER_RAD)
            steps = [0 * counts, counts, angle_rad] if formats.polar else [counts, 0 * counts, 0 * counts]
            scalars = [0, 0] if formats.float_frequency else [1 / COUNTS_PER_HZ, 1 / COUNTS_PER_HZ_S]
            scalars += [0 if formats.float_analogs else abs(each.scale) for each in pmu.analogs]
            scalars += [0] * len(pmu.digitals)
            for place, analog in zip(layout.scalars[2:], pmu.analogs, strict=False):
                if analog.factor > 1 and not formats.float_analogs:
                    gain[index, place] = analog.factor * _ANALOG_FACTOR_UNIT
        else:
            rows = np.flatnonzero(held.layout == index)
            probes = held[rows[:: len(rows) // _MOST_PROBES + 1]]
            found = [_phasor_steps(probes.phasors[:, place]) for place in layout.phasors]
            steps = list(np.reshape(found, (-1, 3)).T)
            scalars = [_scalar_step(probes.scalars[:, at], track.scalars[at].kind) for at in layout.scalars]
        phasor_steps[:, index, layout.phasors] = steps
        scalar[index, layout.scalars] = scalars
    if track.is_table:  # which cannot tell a column that it lacks from one that is blank
        phasor_steps[:, :, [each not in track.filled for each in track.phasors]] = np.inf
        scalar[:, [each not in track.filled for each in track.scalars]] = np.inf
    rectangular, magnitude, angle_rad = phasor_steps
    return Rounding(rectangular, magnitude, angle_rad, scalar, gain, _PHASOR_SHARE[form], _SCALAR_SHARE[form])


def _phasor_steps(phasors: NDArray[np.complex128]) -> tuple[float, float, float]:
    phasors = phasors[np.isfinite(phasors) & (phasors != 0)]
    if not len(phasors):
        return 0.0, 0.0, 0.0
    sizes, angles_rad = np.abs(phasors), np.angle(phasors)
    size = float(sizes.max())
    # Volts that were written line to line have been divided since.
    magnitude = max(_step(sizes, size), _step(sizes * math.sqrt(3), size * math.sqrt(3)) / math.sqrt(3))
    # A constant angle, such as 30°, is a multiple of anything.
    possible = _ANGLE_STEPS_RAD if len(np.unique(angles_rad.round(6))) > 10 else _ANGLE_STEPS_RAD[4:]
    turns = (angles_rad, angles_rad % (2 * np.pi))
    angle_rad = next((step for step in possible if any(_are_multiples(each, step) for each in turns)), 0.0)
    return _step(np.append(phasors.real, phasors.imag), size), magnitude, float(angle_rad)


def _scalar_step(values: Floats, kind: str) -> float:
    values = values[np.isfinite(values)]
    if kind == "digital" or not len(values):
        return 0.0
    coarsest = _COARSEST_DECIMAL_SHARE.get(kind, _COARSEST_DECIMAL_SHARE["other"]) * np.abs(values).max()
    # An integer stream has whole analogs, and ROCOF in hundredths.
    return _decimal_step(values, max(coarsest, 1.0 if kind == "analog" else _DECIMALS_OF_SMALL_VALUES))


def _step(values: Floats, size: float) -> float:
    """That of decimals, or the count of an integer stream that the table was recorded from."""
    decimal = _decimal_step(values, max(_COARSEST_DECIMAL_SHARE["other"] * size, _DECIMALS_OF_SMALL_VALUES))
    gaps = np.diff(np.sort(values))
    gaps = gaps[gaps > _PHASOR_SHARE["table"] * size]
    if not len(gaps) or gaps.min() > 0.01 * size:  # a count of over 1 % is no rounding to take on trust
        return decimal
    largest = np.abs(values).max()
    count = largest / max(round(largest / gaps.min()), 1)
    return max(decimal, count if _are_multiples(values, count) else 0.0)


def _decimal_step(values: Floats, coarsest: float) -> float:
    return next(
        (float(step) for step in _DECIMAL_STEPS if step <= coarsest and _are_multiples(values, step)), 0.0
    )


def _are_multiples(values: Floats, step: float) -> bool:
    counts = values / step
    return bool(np.abs(counts - np.rint(counts)).max() < _OFF_STEP)
