"""Each PMU's noise, learned from the data, and the frames that are too far off to be noise."""

from dataclasses import dataclass

import numpy as np

from estimator.field.arrays import Mask, Reals, ratio
from estimator.field.line_fit import LineFit, fit_lines

_UNTIL_LEARNED = 1e-3**2  # the paper's
_QUIETEST = 1e-6**2  # a little above the rounding of 32-bit floats
_OUTLIER_SIGMAS = 5.0
_NOISIER = 3.0  # a window this much above the learned variance is weighted by its own
_LEAST_FREEDOM = 3.0
_MEMORY = 0.98  # a window
_PASSES = 8
_SIGMA_PER_MEDIAN = 1.4826


@dataclass(frozen=True)
class RobustFit:
    fit: LineFit
    used: Mask  # (n, m)
    variance: Reals  # (2, m): what the frames were weighted by, before correlation
    seen_variance: Reals  # (2, m): this window's own
    seen_freedom: Reals


class NoiseModel:
    def __init__(self, pmus: int) -> None:
        self.variance = np.full((2, pmus), _UNTIL_LEARNED)
        self._freedom = np.zeros((2, pmus))
        self._neighbours = np.zeros((2, pmus))  # the sum of products of successive residuals
        self._pairs = np.zeros((2, pmus))

    def fit(self, time_s: Reals, values: Reals, used: Mask, free: Mask) -> RobustFit:
        """Refit until the weights match the residuals and no outlier is left."""
        variance, learned = self.variance, self._freedom >= _LEAST_FREEDOM
        inflation = self._inflation()
        for remaining in range(_PASSES, 0, -1):
            fit = fit_lines(time_s, values, used, variance * inflation, free)
            residual, freedom = _residuals(time_s, fit, values, used, free)
            seen = np.maximum(ratio((residual**2).sum(axis=1), freedom), _QUIETEST)
            telling = freedom >= _LEAST_FREEDOM
            outliers = _outliers(residual, used, np.where(learned, self.variance, _QUIETEST), freedom)
            if outliers.any() and used.any(axis=0).sum() == 2:  # both look alike; the rougher is at fault
                rough = np.abs(_all_roughness(time_s, values, used)).max(axis=0)
                outliers &= rough == (rough * outliers).max(axis=1, keepdims=True)
            noisier = seen > self._plausible(freedom)
            wanted = np.where(telling & (noisier | ~learned), seen, self.variance)
            settled = not outliers.any() and np.abs(np.log(wanted / variance)).max() < 0.3
            if settled or remaining == 1:
                break
            used, variance = used & ~outliers, variance if outliers.any() else wanted
        if free.any() and used.any(axis=0).sum() == 2:
            seen = np.where(free[:, None], _shared_out(seen, time_s, values, used), seen)
        return RobustFit(fit, used, variance, seen, freedom)

    def learn(self, robust: RobustFit) -> None:
        freedom = np.where(robust.seen_freedom >= 1, robust.seen_freedom, 0.0)
        learned = self._freedom >= _LEAST_FREEDOM
        most = self._plausible(freedom)
        seen = np.where(learned, np.minimum(robust.seen_variance, most), robust.seen_variance)
        # A far quieter window shows that the earlier ones held more than noise.
        stale = (seen < self.variance / 10) & (freedom >= 10)
        self._freedom = self._freedom * np.where(stale, 0.1, np.where(freedom > 0, _MEMORY, 1.0)) + freedom
        self.variance = self.variance + ratio(freedom, self._freedom) * (seen - self.variance)

        residual = robust.fit.residual * robust.used
        pairs = (robust.used[1:] & robust.used[:-1]).sum(axis=0) * (robust.fit.freedom >= _LEAST_FREEDOM)
        power = ratio((residual**2).sum(axis=1), robust.used.sum(axis=0)) + _QUIETEST
        products = (residual[:, 1:] * residual[:, :-1]).sum(axis=1) / power
        self._neighbours = _MEMORY * self._neighbours + products * (pairs > 0)
        self._pairs = _MEMORY * self._pairs + pairs

    def _plausible(self, freedom: Reals) -> Reals:
        """The largest variance that a window shows by chance."""
        return self.variance * (_NOISIER + ratio(20 * self._inflation(), freedom))

    def _inflation(self) -> Reals:
        """Frames whose noise is correlated tell less than their number suggests."""
        correlation = ratio(self._neighbours - np.sqrt(self._pairs), self._pairs)
        correlation = np.clip(correlation, 0.0, 0.9)
        return (1 + correlation) / (1 - correlation)


def _residuals(time_s: Reals, fit: LineFit, values: Reals, used: Mask, free: Mask) -> tuple[Reals, Reals]:
    """A lone PMU has no other to be compared with, so each frame is compared with its neighbours."""
    residual, freedom = fit.residual * used, fit.freedom
    columns = np.flatnonzero(used.any(axis=0))
    if len(columns) == 1 and free.any():
        rough = _roughness(time_s, values, used, columns[0])
        residual, freedom = residual.copy(), freedom.copy()
        residual[free, :, columns[0]] = rough[free]
        freedom[free, columns[0]] = max(used.sum() - 2, 0)
    return residual, freedom


def _roughness(time_s: Reals, values: Reals, used: Mask, column: int) -> Reals:
    """Each frame's distance (2, n) from the line through its neighbours, scaled to one frame's noise."""
    rows = np.flatnonzero(used[:, column])
    rough = np.zeros((2, len(time_s)))
    if len(rows) >= 3:
        before, after = np.r_[rows[2], rows[:-1]], np.r_[rows[1:], rows[-3]]
        part = (time_s[rows] - time_s[before]) / (time_s[after] - time_s[before])
        series = values[:, :, column]
        between = (1 - part) * series[:, before] + part * series[:, after]
        rough[:, rows] = (series[:, rows] - between) / np.sqrt(1 + part**2 + (1 - part) ** 2)
    return rough


def _all_roughness(time_s: Reals, values: Reals, used: Mask) -> Reals:
    rough = np.zeros_like(values)
    for column in np.flatnonzero(used.any(axis=0)).tolist():
        rough[:, :, column] = _roughness(time_s, values, used, column)
    return rough


def _shared_out(seen: Reals, time_s: Reals, values: Reals, used: Mask) -> Reals:
    """Two PMUs show only the sum of their variances; the rougher one has more of it."""
    own = ratio((_all_roughness(time_s, values, used) ** 2 + _QUIETEST * used).sum(axis=1), used.sum(axis=0))
    total = (seen * (own > 0)).sum(axis=1, keepdims=True)
    return np.asarray(np.maximum(total * own / own.sum(axis=1, keepdims=True), _QUIETEST))


def _outliers(residual: Reals, used: Mask, learned_variance: Reals, freedom: Reals) -> Mask:
    size = np.abs(residual)
    sigma = np.sqrt(learned_variance)[:, None, :]
    if not (size > _OUTLIER_SIGMAS * sigma).any():
        return np.zeros_like(used)
    count = used.sum(axis=0)
    middle = len(used) - (count + 1) // 2  # unused frames are zero, and so sort first
    median = np.sort(size, axis=1)[:, np.minimum(middle, len(used) - 1), np.arange(len(count))]
    # The median of a few residuals is a poor scale, so the bar is higher when it is all there is.
    own = _SIGMA_PER_MEDIAN * median * (1 + ratio(np.array(10.0), freedom))
    excess = (size / np.maximum(sigma, own[:, None, :]) * (freedom >= _LEAST_FREEDOM)[:, None, :]).max(axis=0)
    # An outlier also drags its frame's other PMUs, and its own neighbours in time, though less far.
    pair = used.sum(axis=1, keepdims=True) <= 2
    largest = (size == size.max(axis=2, keepdims=True)) | pair
    worst = (largest & (size > _OUTLIER_SIGMAS * sigma) & (size > 0.7 * size.max(axis=1, keepdims=True))).any(
        axis=0
    )
    return np.asarray((excess > _OUTLIER_SIGMAS) & worst)
