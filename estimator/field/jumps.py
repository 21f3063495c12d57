"""A second opinion on each skew, for want of a grid: the jump of the PMU's own angle at the whole second.

A power flow that swings slowly tilts a PMU's angle just as a skew does, but it makes no jump.
"""

import numpy as np

from estimator.field.arrays import ANGLE, LEVEL, SLOPE, Mask, Reals, finite_median, ratio, wrapped
from estimator.field.common_mode import CommonSeries, jump_between
from estimator.field.reduction import Reduced
from estimator.field.tracker import Tracker

_KEPT = 32  # seconds
_FEWEST = 3
_LEAST_FRAMES = 4
_DISAGREEING_SIGMAS = 2.5
_NEGLIGIBLE_PPM = 0.3
_SIGMA_PER_MEDIAN = 1.4826


class OwnJumps:
    def __init__(self, tracker: Tracker) -> None:
        self._tracker = tracker
        self._jumps = np.full((_KEPT, len(tracker.state.skew)), np.nan)
        self._variances = self._jumps.copy()
        self._earlier: tuple[CommonSeries, Reals] | None = None

    def observe(self, series: CommonSeries, reduced: Reduced, free: bool) -> None:
        """Overrule any skew that its jumps contradict. With `free`, the common angle is not known."""
        monitor, frames = self._tracker.monitor, reduced.used.sum(axis=0)
        usable = (frames >= _LEAST_FRAMES) & ~monitor.in_mode("holdover") & (not reduced.disturbed)
        end_weight = usable * frames / (4 * reduced.variance[ANGLE])  # of a line's value at either end
        earlier, self._earlier = self._earlier, (series, end_weight)
        slot = series.second % _KEPT
        self._jumps[slot] = np.nan
        if earlier is not None and earlier[0].second + 1 == series.second:
            weight = ratio(earlier[1] * end_weight, earlier[1] + end_weight)
            self._jumps[slot], self._variances[slot] = _jumps(
                earlier[0], series, weight, reduced.smear_s, free
            )
        enough = np.isfinite(self._jumps).sum(axis=0) >= _FEWEST
        # While an event is open, the slope may well differ from the jump: the clock may be running free.
        settled = [all(each.end_s is not None for each in log.reported()) for log in monitor.logs]
        self._overrule(enough & (monitor.in_mode("locked") | (monitor.in_mode("settling") & settled)))

    def _overrule(self, judged: Mask) -> None:
        if not judged.any():
            return
        tracker, state = self._tracker, self._tracker.state
        mean, variance = _robust_mean(self._jumps[:, judged], self._variances[:, judged])
        variance += 2 * tracker.restless.jitter[ANGLE, LEVEL, judged] / _KEPT
        apart = np.abs(state.mean[state.skew[judged]] + mean)
        wrong = apart > np.maximum(_DISAGREEING_SIGMAS * variance**0.5, _NEGLIGIBLE_PPM / -tracker.us_per_rad)
        for pmu, jump, doubt in zip(np.flatnonzero(judged)[wrong], mean[wrong], variance[wrong], strict=True):
            skew, level = int(state.skew[pmu]), int(state.grid[len(judged) + pmu])
            state.widen_slope(skew, level, 100 * (state.mean[skew] + jump) ** 2)
            state.observe(np.eye(1, len(state.mean), skew)[0], -jump, doubt)


def _jumps(
    earlier: CommonSeries, later: CommonSeries, weight: Reals, smear_s: float, free: bool
) -> tuple[Reals, Reals]:
    """Each PMU's jump and its variance; NaN where it has no weight."""
    before, after = earlier.lines[ANGLE], later.lines[ANGLE]
    jumps = after[LEVEL] - before[LEVEL] - (after[SLOPE] + before[SLOPE]) / 2
    variance = 1 / np.where(weight > 0, weight, np.nan)
    if free and weight.any():
        share = weight / weight.sum()
        shared, shared_variance = jump_between(earlier, later, share, smear_s) or (np.nan, np.nan)
        jumps, variance = jumps - share @ jumps + shared, variance + shared_variance
    return np.where(weight > 0, wrapped(jumps), np.nan), variance


def _robust_mean(values: Reals, variances: Reals) -> tuple[Reals, Reals]:
    """Of each column, and its variance. A step of the clock is one wild jump, and is left out."""
    distance = np.abs(values - finite_median(values))
    stated = finite_median(np.where(np.isfinite(values), variances, np.nan))
    kept = distance <= 4 * np.maximum(_SIGMA_PER_MEDIAN * finite_median(distance), stated**0.5)
    count = kept.sum(axis=0)
    mean = np.where(kept, values, 0.0).sum(axis=0) / count
    scatter = ratio((np.where(kept, values - mean, 0.0) ** 2).sum(axis=0), count - 1.0)
    return mean, 1.5 * np.maximum(scatter, stated) / count  # successive jumps share a line's error
