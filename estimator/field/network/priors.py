"""The covariance that the prior gives the readings, in parts that can be scaled without making them again."""

import numpy as np

from estimator.field.network.causes import Causes, indices
from estimator.field.network.circuit import Tangent
from estimator.field.network.posterior import Posterior, covariance_of
from estimator.field.statistics import Reals

PARTS = 4
_STATED_WEIGHT = 0.03  # of one observed cause; it keeps a scale from reaching zero
_REFUTED = np.log(20)  # the odds against a stated sigma
_SETTLED, _MOST_ROUNDS = 1.15, 8  # as a factor on a variance
_ROUNDING = 1e-12  # of a part's variance, that may be left when it is taken away


class PriorParts:
    """The loads, their power factors, the dispatch and the impedances, at one tangent."""

    def __init__(self, tangent: Tangent, causes: Causes, variance: Reals) -> None:
        self._tangent = tangent
        parts = causes.loads, causes.power_factors, causes.dispatch, causes.impedances
        self._variances = np.zeros((PARTS, len(variance)))
        for own, part in zip(self._variances, parts, strict=True):
            own[indices(part)] = variance[part]
        self._covariances = [covariance_of(tangent, own) for own in self._variances]

    def posterior(self, variance: Reals, noise: Reals, powers: float, impedances: float) -> Posterior:
        """`variance` is of every cause, and holds at least so many times the parts' own."""
        scales = np.array([powers, powers, powers, impedances])
        return Posterior(
            self._tangent, variance, noise, self._plus_parts(self._rest(variance, scales), scales)
        )

    def rescaled(self, stated: Posterior, scales: Reals, rest: Reals | None = None) -> Posterior:
        """With so many times each part's variance. `rest` is the covariance of the other causes."""
        rest = self._rest(stated.variance, np.ones(PARTS)) if rest is None else rest.copy()
        variance = stated.variance + (scales - 1) @ self._variances
        return Posterior(self._tangent, variance, stated.noise, self._plus_parts(rest, scales))

    def _rest(self, variance: Reals, scales: Reals) -> Reals:
        rest = variance - scales @ self._variances
        return covariance_of(self._tangent, np.where(rest > _ROUNDING * self._variances.sum(axis=0), rest, 0))

    def _plus_parts(self, covariance: Reals, scales: Reals) -> Reals:
        for scale, part in zip(scales, self._covariances, strict=True):
            covariance += scale * part
        return covariance

    def learned_scales(self, stated: Posterior, readings: Reals, scales: Reals) -> Reals:
        """Those under which the readings are likeliest, but 1 unless the readings refute that.

        MacKay's fixed point, from `scales`: each becomes the mean square of its part's causes, over as many
        of them as the readings determine.
        """
        rest = self._rest(stated.variance, np.ones(PARTS))
        posterior = self.rescaled(stated, scales, rest)
        for _ in range(_MOST_ROUNDS):
            precision = posterior.whitening.T @ posterior.whitening
            weighted = precision @ readings
            squares = scales**2 * [weighted @ part @ weighted for part in self._covariances]
            determined = scales * [np.vdot(precision, part) for part in self._covariances]
            earlier, scales = scales, (squares + _STATED_WEIGHT) / (determined + _STATED_WEIGHT)
            posterior = self.rescaled(stated, scales, rest)
            if np.abs(np.log(scales / earlier)).max() < np.log(_SETTLED):
                break
        # A scale that rests on a few causes is often too small by chance.
        rivals = (
            self.rescaled(stated, np.where(part, 1.0, scales), rest) for part in np.eye(PARTS, dtype=bool)
        )
        as_stated = np.array([each.log_likelihood(readings) for each in rivals])
        return np.where(posterior.log_likelihood(readings) - as_stated > _REFUTED, scales, 1.0)
