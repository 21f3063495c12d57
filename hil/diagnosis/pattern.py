"""What each PMU's angle does in every second alike: its sawtooth, and anything else that repeats."""

import numpy as np

from estimator.field.outcome import ClockReport
from estimator.field.statistics import Reals, mean, ratio, zeroed
from estimator.field.thresholds import BLOCKS, SMALLEST_RESET_PPM, SMEAR_DOUBT
from hil.diagnosis.limits import CERTAIN_SIGMAS, HEALTHY_WITHIN_PPM


class Pattern:
    """A weighted mean over the seconds, for each block of a second. A disturbed second counts for little."""

    def __init__(self, pmus: int) -> None:
        self.time_s = np.zeros(BLOCKS)  # of each block's frames
        self._sums = np.zeros((5, BLOCKS, pmus))  # of w, w x, w², w² x and w² x²

    def add(self, error_us: Reals) -> None:
        """(slots, PMUs) of one second."""
        slots = len(error_us)
        starts = -(-np.arange(BLOCKS + 1) * slots // BLOCKS)
        self.time_s = (starts[1:] + starts[:-1] - 1) / (2 * slots)
        count = np.add.reduceat(np.isfinite(error_us) * 1.0, starts[:-1])
        x = ratio(np.add.reduceat(zeroed(error_us), starts[:-1]), count, np.nan)
        w = zeroed(np.isfinite(x) / (mean(x**2) + SMALLEST_RESET_PPM**2))
        x = zeroed(x)
        self._sums += [w, w * x, w**2, w**2 * x, (w * x) ** 2]

    @property
    def error_us(self) -> Reals:
        """(blocks, PMUs), less each second's mean; NaN where it is not known."""
        return ratio(self._sums[1], self._sums[0], np.nan)

    def beyond_the_sawtooth(self, clocks: ClockReport) -> Reals:
        """From top to bottom, where noise and a misjudged smear cannot explain it; else 0."""
        (w, _, ww, wwx, wwxx), error_us = self._sums, self.error_us
        # The weighted scatter, over one second fewer than there are in effect.
        sigma_us = np.sqrt(ratio(np.abs(wwxx - 2 * error_us * wwx + error_us**2 * ww), w**2 - ww, np.inf))
        reset_ppm = zeroed(clocks.reset_ppm)
        left_us = error_us - np.outer(self.time_s, zeroed(clocks.skew_ppm))
        left_us[[0, -1]] += np.where(np.abs(reset_ppm) < HEALTHY_WITHIN_PPM, 0, np.nan)  # a reset is smeared
        size_us = zeroed(np.fmax.reduce(left_us) - np.fmin.reduce(left_us))
        chance_us = 2 * CERTAIN_SIGMAS * np.sqrt(mean(sigma_us**2))
        return np.where(
            size_us > HEALTHY_WITHIN_PPM + chance_us + SMEAR_DOUBT * np.abs(reset_ppm), size_us, 0.0
        )
