"""The linear Gaussian estimate: readings = signatures @ causes + noise, at one tangent and one prior."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg

from estimator.field.network.causes import Causes
from estimator.field.network.circuit import Tangent
from estimator.field.statistics import Indices, Reals

_COLUMNS_AT_ONCE = 512
_MOST_EXACT_CAUSES = 4000  # beyond that, the voltages' sigmas come from random draws
_DRAWS = 256  # which leave a sigma 4 % uncertain
_PROJECTIONS = 128  # which leave a precision 12 % uncertain


def covariance_of(tangent: Tangent, variance: Reals) -> Reals:
    """Of the readings, for independent causes. A large grid has no room for all their signatures."""
    in_equations = np.diff(tangent.into_equations.indptr) > 0
    direct, of_grid = (np.flatnonzero(variance * each) for each in (~in_equations, in_equations))
    covariance = np.zeros((len(tangent.through_grid),) * 2)
    # Dense where a cause reaches every reading, as the common angle does.
    wide = np.diff(tangent.into_readings.indptr)[direct] > len(covariance) // 4
    if len(narrow := direct[~wide]):
        readings = tangent.into_readings[:, narrow] * np.sqrt(variance[narrow])
        covariance += (readings @ readings.T).toarray()
    of_grid = np.concatenate([of_grid, direct[wide]])
    for start in range(0, len(of_grid), 4 * _COLUMNS_AT_ONCE):
        part = of_grid[start : start + 4 * _COLUMNS_AT_ONCE]
        columns = tangent.columns(part)
        columns *= np.sqrt(variance[part])
        covariance += columns @ columns.T
    return covariance


def _products(one: Reals, other: Reals) -> Reals:
    return np.array([np.einsum("ij,ij->j", a, b) for a, b in ((one, one), (other, other), (one, other))])


class Posterior:
    """Everything that does not depend on the measured values, so that a window costs a few products.

    A reading whose `noise` is infinite is missing.
    """

    def __init__(self, tangent: Tangent, variance: Reals, noise: Reals, covariance: Reals) -> None:
        self.tangent, self.variance, self.noise = tangent, variance, noise
        used = np.flatnonzero(np.isfinite(noise))
        self.freedom, total = len(used), covariance.take(used, axis=0).take(used, axis=1)
        # Rounding must not undo the definiteness, where a prior is a million million times a noise.
        np.fill_diagonal(total, (total.diagonal() + noise[used]) * (1 + 1e-13))
        lower = linalg.cholesky(total.T, lower=True, overwrite_a=True, check_finite=False)
        self.log_volume = float(np.log(lower.diagonal()).sum())
        self.is_large = np.count_nonzero(variance) + self.freedom > _MOST_EXACT_CAUSES
        self._gain: Reals | None = None
        self.whitening = np.zeros((len(used), len(noise)), order="F")
        if len(used):
            self.whitening[:, used] = linalg.lapack.dtrtri(lower, lower=True)[0]

    def scores(self, readings: Reals) -> tuple[Reals, Any]:
        """For each cause, its signature times the weighted readings; and the readings' chi-squared."""
        white = self.whitening @ readings
        return self.tangent.transposed(self.whitening.T @ white), np.square(white).sum(axis=0)

    def chi_squared(self, readings: Reals) -> float:
        return float(np.square(self.whitening @ readings).sum())

    def log_likelihood(self, readings: Reals) -> float:
        return -self.chi_squared(readings) / 2 - self.log_volume

    def information(self, first: Indices, second: Indices) -> Reals:
        """(3, pairs): the precision that the readings give each cause of a pair, and the two together."""
        found = np.empty((3, len(first)))
        for start in range(0, len(first), _COLUMNS_AT_ONCE):
            part = slice(start, start + _COLUMNS_AT_ONCE)
            one = self._whitened(first[part])
            other = one if second is first else self._whitened(second[part])
            found[:, part] = _products(one, other)
        return found

    def rough_information(self, first: Indices, second: Indices) -> Reals:
        """As `information`, from random projections of the readings, at little cost for each pair."""
        return _products(self._projected[first].T, self._projected[second].T)

    @cached_property
    def _projected(self) -> Reals:
        directions = np.random.default_rng(0).standard_normal((self.freedom, _PROJECTIONS))
        return self.tangent.transposed(self.whitening.T @ directions / np.sqrt(_PROJECTIONS))

    def _whitened(self, causes: Indices) -> Reals:
        if self.tangent.into_equations[:, causes].nnz:
            return self.whitening @ self.tangent.columns(causes)
        return np.asarray(self.whitening @ self.tangent.into_readings[:, causes])  # sparse, as a PMU's are

    def deviation(self, readings: Reals, layout: Causes) -> Reals:
        """Of the nodes' magnitudes and angles, with the common angle, for columns of readings."""
        if self.is_large:
            return self.moved_by(self.variance[:, None] * self.scores(readings)[0], layout)
        return self._kalman_gain(layout) @ readings

    def _kalman_gain(self, layout: Causes) -> Reals:
        if self._gain is None:
            causes = self.variance[:, None] * self.tangent.transposed(self.whitening.T)
            self._gain = self.moved_by(causes, layout) @ self.whitening
        return self._gain

    def voltage_variance(self, layout: Causes) -> Reals:
        """(2 nodes,) the estimate's mean squared error, over every cause and noise."""
        active = np.flatnonzero(self.variance)
        noise = np.where(np.isfinite(self.noise), self.noise, 0.0)
        if self.is_large:
            return self._drawn_variance(layout, active, noise)
        gain, of_grid = self._kalman_gain(layout), active < layout.taps.stop
        errors = -gain @ self.tangent.columns(active)
        errors[:, of_grid] += self.tangent.factors.solve(
            self.tangent.into_equations[:, active[of_grid]].toarray()
        )
        errors[len(errors) // 2 :, active == layout.common.start] += 1
        # Joseph's form: the prior less what was learned would cancel to rounding, for a free angle.
        return np.asarray(np.square(errors) @ self.variance[active] + np.square(gain) @ noise)

    def _drawn_variance(self, layout: Causes, active: Indices, noise: Reals) -> Reals:
        random, count = np.random.default_rng(0), _DRAWS // 4
        total, causes = np.zeros(self.tangent.through_grid.shape[1]), np.zeros((len(self.variance), count))
        for _ in range(_DRAWS // count):
            causes[active] = np.sqrt(self.variance[active, None]) * random.standard_normal(
                (len(active), count)
            )
            errors = np.sqrt(noise[:, None]) * random.standard_normal((len(noise), count))
            estimate = self.variance[:, None] * self.scores(self.tangent.readings(causes) + errors)[0]
            total += np.square(self.moved_by(causes - estimate, layout)).sum(axis=1)
        return total / _DRAWS

    def moved_by(self, causes: Reals, layout: Causes) -> Reals:
        """As `deviation`, for columns of causes."""
        deviation = self.tangent.factors.solve(self.tangent.into_equations @ causes)
        deviation[len(deviation) // 2 :] += causes[layout.common]
        return np.asarray(deviation)
