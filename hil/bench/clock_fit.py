"""A PMU's clock, from its angle's error as a time: an offset, a sawtooth in each second, and wander."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from hil.bench.signal import Floats

_SIGMAS_PER_MAD = 1.4826


@dataclass(frozen=True)
class ClockFit:
    """Positive is ahead of UTC, and fast. The arrays have an entry for each second."""

    middles_s: Floats
    errors_us: Floats  # at the middle of the second
    skews_ppm: Floats
    skew_sigma_ppm: float
    error_sigma_us: float

    @property
    def skew_ppm(self) -> float:
        """The median keeps a step out of it."""
        return float(np.median(self.skews_ppm))

    @property
    def offsets_us(self) -> Floats:
        """The error as each second begins."""
        return self.errors_us - self.skew_ppm / 2

    @property
    def drift_us_s(self) -> float:
        steps = np.diff(self.errors_us) / np.diff(self.middles_s)
        return float(np.median(steps)) if len(steps) else math.nan

    @property
    def wander_us(self) -> float:
        return float(np.ptp(self.errors_us)) if len(self.errors_us) > 1 else math.nan


def by_second(time_s: Floats, used: NDArray[np.bool_], fewest: int) -> list[NDArray[np.intp]]:
    """The rows of each second that has at least `fewest` frames to use. A repeated frame counts once."""
    rounded_s = np.round(time_s, 9)
    rows = np.flatnonzero(used)[np.unique(rounded_s[used], return_index=True)[1]]
    return [
        part
        for part in np.split(rows, np.flatnonzero(np.diff(rounded_s[rows] // 1)) + 1)
        if len(part) >= fewest
    ]


def fit_clock(time_s: Floats, error_us: Floats, seconds: Sequence[NDArray[np.intp]]) -> ClockFit:
    """Fit error = e + skew * x to each of `seconds`, where x is the time from the second's middle.

    A PMU's filter rounds the sawtooth off, but leaves its 1 Hz part alone. So the slope is taken from that
    part: skew = z · error / z · x, with the instrument z = sin(2 pi x) less its mean.
    """
    within_s = np.round(time_s, 9) % 1
    x_s = np.where(within_s == 0, 0, within_s - 0.5)  # a frame on the reset itself is half-way down it
    weights = []
    for rows in seconds:
        instrument = np.sin(2 * np.pi * x_s[rows])
        instrument -= instrument.mean()
        weights.append(instrument / (instrument @ x_s[rows]))
    skews_ppm = np.array([each @ error_us[rows] for each, rows in zip(weights, seconds, strict=True)])
    levelled = [error_us[rows] - np.median(skews_ppm) * x_s[rows] for rows in seconds]
    noise_us = _robust_sigma(np.concatenate([each - each.mean() for each in levelled]))
    from_noise_ppm = noise_us / math.sqrt(sum(1 / (each @ each) for each in weights))
    sigma_ppm = max(_robust_sigma(skews_ppm) / math.sqrt(len(seconds)), from_noise_ppm)
    return ClockFit(
        middles_s=np.array([np.round(time_s[rows[0]], 9) // 1 + 0.5 for rows in seconds]),
        errors_us=np.array([each.mean() for each in levelled]),
        skews_ppm=skews_ppm,
        skew_sigma_ppm=math.sqrt(math.pi / 2) * sigma_ppm,  # of a median, against a mean's
        error_sigma_us=noise_us / math.sqrt(min(map(len, seconds))),
    )


def _robust_sigma(values: Floats) -> float:
    return _SIGMAS_PER_MAD * float(np.median(np.abs(values - np.median(values))))
