"""The covariance that the prior gives the readings, in parts that can be scaled without making them again."""

import numpy as np

from estimator.field.network.causes import Causes, indices
from estimator.field.network.circuit import Tangent
from estimator.field.network.posterior import Posterior, covariance_of
from estimator.field.statistics import Reals

_STATED_WEIGHT = 0.03  # of one observed cause; it keeps a scale from reaching zero
_REFUTED = np.log(20)  # the odds against a stated sigma
_SETTLED, _MOST_ROUNDS = 1.15, 8  # as a factor on a variance
_ROUNDING = 1e-15


class PriorParts:
    """The loads, their power factors, the dispatch and the impedances, at one tangent."""

    def __init__(self, tangent: Tangent, causes: Causes, variance: Reals) -> None:
        self._tangent = tangent
        parts = causes.loads, causes.power_factors, causes.dispatch, causes.impedances
        self._variances = np.zeros((len(parts), len(variance)))
        for own, part in zip(self._variances, parts, strict=True):
            own[indices(part)] = variance[part]
        self._covariances = [covariance_of(tangent, own) for own in self._variances]

    def posterior(self, variance: Reals, noise: Reals, powers: float, impedances: float) -> Posterior:
        """`variance` is of every cause, and holds at least so many times the parts' own."""
        return self._posterior(variance, noise, np.array([powers, powers, powers, impedances]))

    def _posterior(self, variance: Reals, noise: Reals, scales: Reals) -> Posterior:
        rest = variance - scales @ self._variances
        covariance = covariance_of(
            self._tangent, np.where(rest > _ROUNDING * self._variances.sum(axis=0), rest, 0)
        )
        for scale, part in zip(scales, self._covariances, strict=True):
            covariance += scale * part
        return Posterior(self._tangent, variance, noise, covariance)

    def rescaled(self, stated: Posterior, scales: Reals) -> Posterior:
        """With so many times each part's variance."""
        return self._posterior(stated.variance + (scales - 1) @ self._variances, stated.noise, scales)

    def learned_scales(self, stated: Posterior, readings: Reals) -> Reals:
        """Those under which the readings are likeliest, by MacKay's fixed point; 1 unless that is refuted.

        Each becomes the mean square of its part's causes, over as many of them as the readings determine.
        """
        scales, posterior = np.ones(len(self._covariances)), stated
        for _ in range(_MOST_ROUNDS):
            precision = posterior.whitening.T @ posterior.whitening
            weighted = precision @ readings
            squares = scales**2 * [weighted @ part @ weighted for part in self._covariances]
            determined = scales * [np.vdot(precision, part) for part in self._covariances]
            earlier, scales = scales, (squares + _STATED_WEIGHT) / (determined + _STATED_WEIGHT)
            posterior = self.rescaled(stated, scales)
            if np.abs(np.log(scales / earlier)).max() < np.log(_SETTLED):
                break
        # A scale that rests on a few causes is often too small by chance.
        rivals = (
            self.rescaled(stated, np.where(part, 1.0, scales)) for part in np.eye(len(scales), dtype=bool)
        )
        log_odds = posterior.log_likelihood(readings) - np.array(
            [each.log_likelihood(readings) for each in rivals]
        )
        return np.where(log_odds > _REFUTED, scales, 1.0)
