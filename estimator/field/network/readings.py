"""One window's frames as one phasor for each channel, at the window's end, with the clocks taken out."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from estimator.field.network.thresholds import OFFSET_SIGMAS, RECENT_SHARE
from estimator.field.screening import NoiseLevel, screen
from estimator.field.statistics import (
    Mask,
    Phasors,
    Reals,
    filled,
    line_slopes,
    mean,
    ratio,
    stacked,
    wrapped,
    zeroed,
)
from estimator.field.thresholds import RESOLUTION
from estimator.parameters import Noise

_LEAST_NOISE = RESOLUTION / math.sqrt(12)  # relative, of a frame: that of rounding
_DEFAULT_NOISE = Noise().magnitude  # until it has been measured
# Fits that follow a moving grid ever more closely, and average less: the share of the window, the degree.
_CHANNEL_FITS = ((1.0, 0), (1.0, 1), (RECENT_SHARE, 1), (0.0, 0))
_COMMON_FITS = ((1.0, 2), (RECENT_SHARE, 2), (0.0, 0))


@dataclass(frozen=True)
class Readings:
    """A missing channel is NaN. Variances are along the phasor and across it, in the channel's unit."""

    at_end: Phasors
    variance: Reals  # (2, channels)
    instant_s: Reals | float  # the time within the second whose clock error is in `at_end`
    common_rad: Reals  # (n,) the angle that was taken out of each frame
    common_variance: float  # of its last value
    average: Phasors  # over the window
    average_variance: Reals
    course: Phasors | None = None  # (n, channels) smoothed; None while the grid stands still
    largest_jump: tuple[float, float] = (0.0, 0.0)  # its chi-squared, and the time of the frame after it


@lru_cache(maxsize=32)
def _fits(times_s: tuple[float, ...], fits: tuple[tuple[float, int], ...]) -> Reals:
    """(fits, n, n): each fit's values at the frames. Frames before its span keep their own."""
    time_s = np.array(times_s)
    smoothers = np.tile(np.eye(len(time_s)), (len(fits), 1, 1))
    for smoother, (share, degree) in zip(smoothers, fits, strict=True):
        span = slice(len(time_s) - min(max(round(share * len(time_s)), degree + 1), len(time_s)), None)
        design = np.vander(time_s[span] - time_s[-1], degree + 1)
        smoother[span, span] = design @ np.linalg.pinv(design)
    return smoothers


def _smoothest(smoothers: Reals, values: Reals, variance: Reals) -> int:
    """The first fit whose end agrees with every closer one's, over all series (Lepski's method)."""
    taps = smoothers[:, -1]
    ends, gains = taps @ values, np.square(taps[:, None] - taps).sum(axis=2)
    usable = (variance > 0) & np.isfinite(ends[0])
    ends = ends.compress(usable, axis=1) / np.sqrt(variance[usable])
    misfit = ratio(np.square(ends[:, None] - ends).sum(axis=2), gains * ends.shape[1])
    limit = (1 + OFFSET_SIGMAS / np.sqrt(values.shape[1])) ** 2
    return int((np.triu(misfit) > limit).any(axis=1).argmin())


class ReadingMaker:
    def __init__(self, is_voltage: Mask) -> None:
        self._is_voltage, self._noise = is_voltage, NoiseLevel(2 * len(is_voltage))
        self._last = np.full(len(is_voltage), np.nan, complex)

    def make(
        self, time_s: Reals, phasors: Phasors, expected: Phasors, trusted: Mask, known_rad: Reals | None
    ) -> Readings:
        """`trusted` channels set the common angle, unless the source's is known."""
        times, usable = tuple(time_s.tolist()), self._is_voltage & np.isfinite(phasors).any(axis=0)
        voltages = usable & trusted if (usable & trusted).any() else usable
        common_rad = (
            _common_angle(phasors[:, voltages], expected[voltages]) if known_rad is None else known_rad
        )
        turned = phasors * np.exp(-1j * common_rad)[:, None]
        level = mean(turned)
        size = np.abs(level) + 1e-9
        unit = np.exp(1j * np.angle(level)) * size
        relative = (turned - level) * (1 / unit)
        found = screen(stacked(relative), RESOLUTION)
        sizes = np.concatenate([size, size])
        self._noise.add(found.noise * sizes)
        noise = np.fmax(self._noise.sigma / sizes, 0 * found.noise).reshape(2, -1)
        noise = np.where(np.isnan(noise), _DEFAULT_NOISE, np.maximum(noise, _LEAST_NOISE))
        if known_rad is None:  # a PMU's own noise is partly in the common angle; with one PMU, all of it
            noise[1] = np.where(
                voltages, np.maximum(noise[1], np.where(voltages.sum() > 1, 0, noise[0])), noise[1]
            )
        values = filled(found.values, hold=True)
        variance = ratio(noise.ravel() ** 2 * len(time_s), np.isfinite(found.values).sum(axis=0), np.nan)
        smoothers = _fits(times, _CHANNEL_FITS)
        chosen = _smoothest(smoothers, values, variance)
        # The first fit is a constant, so its last frame stands for all.
        course = level + unit * _complex(smoothers[chosen, 0 if chosen else -1 :] @ values)
        gain, scaled = np.square(smoothers[chosen, -1]).sum(), variance.reshape(2, -1) * size**2
        common_variance = 0.0
        if known_rad is None:
            of_one = np.array([np.nansum(variance.reshape(2, -1)[1, voltages]) / max(voltages.sum(), 1) ** 2])
            smoothers = _fits(times, _COMMON_FITS)
            smoother = smoothers[_smoothest(smoothers, common_rad[:, None], of_one)]
            common_rad, common_variance = (
                smoother @ common_rad,
                float(of_one[0] * np.square(smoother[-1]).sum()),
            )
        before, self._last = (self._last - level) / unit, course[-1]
        changes = values - np.concatenate([stacked(before)[None], values[:-1]])
        jumps = zeroed(np.square(changes) / variance).sum(axis=1)
        return Readings(
            course[-1],
            gain * scaled,
            float(time_s[-1] if chosen else time_s.mean()),
            common_rad,
            common_variance,
            level + unit * _complex(values.mean(axis=0)),
            scaled / len(time_s),
            course if chosen else None,
            (float(jumps.max()), float(time_s[jumps.argmax()])),
        )


def _complex(parts: Reals) -> Phasors:
    half = parts.shape[-1] // 2
    return parts[..., :half] + 1j * parts[..., half:]


def _common_angle(voltages: Phasors, expected: Phasors) -> Reals:
    """(n,) unwrapped. The second pass keeps it from jumping when a PMU misses a frame."""
    units, level = zeroed(voltages / np.abs(voltages)), expected
    for _ in range(2):
        common = units @ np.exp(-1j * np.angle(level))
        level = np.exp(-1j * np.angle(common)) @ units
    heard = common != 0
    if not heard.any():
        return np.zeros(len(voltages))
    rows = np.arange(len(voltages))
    angle_rad = np.angle(common[heard])
    angle_rad[1:] = angle_rad[0] + np.cumsum(wrapped(angle_rad[1:] - angle_rad[:-1]))
    if heard.all():
        return np.asarray(angle_rad)
    slope = (angle_rad[-1] - angle_rad[0]) / max(np.ptp(rows[heard]), 1)
    return np.asarray(np.interp(rows, rows[heard], angle_rad - slope * rows[heard]) + slope * rows)


def paper_readings(
    time_s: Reals, voltage_pu: Phasors, expected: Phasors, noise: Noise, skew_sigma_rad_s: float
) -> tuple[Readings, Reals, Reals]:
    """With known white noise, a line holds all that frames say. Also the skews in rad/s, with variances."""
    present = np.isfinite(voltage_pu)
    angle_rad, count = np.angle(voltage_pu * expected.conj()), present.sum(axis=0)
    slope, spread = line_slopes(time_s, angle_rad)
    skew_variance = 1 / (spread / np.square(noise.angle_rad) + skew_sigma_rad_s**-2)
    skew = skew_variance * slope * spread / np.square(noise.angle_rad)
    middle_s = ratio(time_s @ present, count)
    level = mean(np.abs(voltage_pu)) * np.exp(1j * (np.angle(expected) + mean(angle_rad) - skew * middle_s))
    variance = [
        ratio(np.square(sigma * np.abs(level)), count, np.nan) for sigma in (noise.magnitude, noise.angle_rad)
    ]
    return (
        Readings(level, np.array(variance), middle_s, np.zeros(len(time_s)), 0.0, level, np.array(variance)),
        skew,
        skew_variance,
    )
