"""Skew against a source that is locked to UTC: the angle's slope between two resets.

For a quiet PMU with hardly any sawtooth, this is more precise than the reset.
"""

import numpy as np
from scipy.special import stdtrit

from estimator.field.clocks.frames import MID_SECOND
from estimator.field.statistics import Reals, line_slopes, mean, pushed, ratio
from estimator.field.thresholds import LEAST_RESET_SHARE, LEAST_SECONDS, MEMORY_S, RESET_SMEAR_S, SMEAR_DOUBT


class LockedSlopes:
    def __init__(self, pmus: int) -> None:
        self._slopes_ppm = np.empty((0, pmus))

    def add(self, time_s: Reals, against_source_us: Reals) -> None:
        clear = np.abs(time_s - MID_SECOND) <= MID_SECOND - RESET_SMEAR_S + 1e-9
        slope_ppm, spread = line_slopes(time_s[clear], against_source_us[clear])
        whole = spread > LEAST_RESET_SHARE * np.square(time_s[clear] - MID_SECOND).sum()
        self._slopes_ppm = pushed(self._slopes_ppm, np.where(whole, slope_ppm, np.nan), MEMORY_S)

    def forget(self, pmus: int | list[int]) -> None:
        self._slopes_ppm[:, pmus] = np.nan

    def estimate(self) -> tuple[Reals, Reals]:
        """The slopes' mean, and its variance widened by Student's factor at 95 %. NaN for too few."""
        count, skew_ppm = np.isfinite(self._slopes_ppm).sum(axis=0), mean(self._slopes_ppm)
        freedom = np.where(count >= LEAST_SECONDS, count - 1, np.nan)
        variance = ratio(mean(np.square(self._slopes_ppm - skew_ppm)), freedom, np.nan)
        return skew_ppm, variance * (stdtrit(freedom, 0.975) / 1.96) ** 2 + (SMEAR_DOUBT * skew_ppm) ** 2
