"""What the model says of each clock's change since an earlier second.

Each second's readings are kept as the causes and the noise that explained them. The difference of two such
seconds is fitted again, at the present tangent and with the present weights, so fixed errors cancel, and so
does a switching that the model has followed. How far the loads have moved is read from the same fit.

With g the clocks' scores and J their information, the changes are A g. For each clock alone, with the others
trusted, A is 1 / diag J. For all together it is J⁻¹, less their weighted mean.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from estimator.field.network.causes import Causes
from estimator.field.network.offsets import ClockResponse
from estimator.field.network.solver import Solution
from estimator.field.network.thresholds import MOST_FIRST_SECONDS
from estimator.field.statistics import Reals, ratio
from estimator.field.thresholds import MEMORY_S


@dataclass(frozen=True)
class ClockChanges:
    """Against the model and the other clocks, in µs. Arrays are (PMUs,), and NaN for one that is unknown."""

    change_us: Reals
    sigma_us: Reals
    grid_sigma_us: Reals  # the part of that which the grid's movement makes


@dataclass(frozen=True)
class _Second:
    causes: Reals
    noise: Reals
    excursion_us: Reals  # that was taken out beforehand; NaN for a PMU with no offset
    skew_us2: Reals  # the variance that taking out its skew has left


class _ChangeWeights:
    """One choice of A, and what each kind of cause adds to the variance of A g if it is drawn afresh."""

    def __init__(self, response: ClockResponse, layout: Causes, together: bool) -> None:
        self._response, information = response, response.between
        self.weights = np.diag(ratio(1.0, response.information))
        if together:
            heard, share = np.flatnonzero(response.information > 0), ratio(1.0, response.variance)
            self.weights[np.ix_(heard, heard)] = np.linalg.pinv(information[np.ix_(heard, heard)], 1e-14)
            self.weights -= ratio(share, share.sum()) @ self.weights
        self.of_loads = np.square(response.load_scores @ self.weights.T)
        self.of_noise = np.square(response.noise_scores @ self.weights.T).sum(axis=0)
        through = self.weights @ information
        total = (through * self.weights).sum(axis=1) - np.square(through) @ response.posterior.variance[
            layout.clocks
        ]
        self.of_fixed = np.maximum(total - self.of_loads.sum(axis=0) - self.of_noise, 0.0)

    @cached_property
    def freedoms(self) -> tuple[Reals, float]:
        """Each moving cause's mean share of χ², and the noise's."""
        posterior, moving = self._response.posterior, self._response.moving
        of_causes = posterior.variance[moving] * np.square(posterior.drawn.scores[moving]).mean(axis=1)
        return of_causes, float(posterior.row_noise @ np.square(posterior.drawn.weights).mean(axis=1))


class ModelHistory:
    def __init__(self, pmus: int, layout: Causes, us_per_rad: float, late: bool = False) -> None:
        """One that begins `late`, at a new forecast, knows no PMU's first second."""
        self._layout, self._us_per_rad, self._late = layout, us_per_rad, late
        self._seconds: dict[int, _Second] = {}
        self._response: ClockResponse | None = None
        self._weights: dict[bool, _ChangeWeights] = {}
        self.first_second = np.full(pmus, np.nan)  # in which each PMU had an offset
        self.changed_s = -np.inf  # when the grid last changed suddenly

    def add(
        self, second: int, solution: Solution, response: ClockResponse, excursion_us: Reals, skew_us2: Reals
    ) -> None:
        causes, noise = (
            solution.posterior.variance * solution.fit.scores,
            solution.posterior.row_noise * solution.fit.weights,
        )
        self._seconds[second] = _Second(causes, noise, excursion_us, skew_us2)
        if response is not self._response:
            self._response, self._weights = response, {}
        firsts = set(self.first_second[np.isfinite(self.first_second)].tolist())
        if len(firsts) < MOST_FIRST_SECONDS and not self._late:
            self.first_second[np.isnan(self.first_second) & np.isfinite(excursion_us)] = second
        for each in [each for each in self._seconds if each < second - MEMORY_S and each not in firsts]:
            del self._seconds[each]

    def changes(self, since: int, until: int, together: bool = False) -> ClockChanges | None:
        """From the last kept second up to `since`. None if there is none, or `until` is not kept."""
        earlier = max((each for each in self._seconds if each <= since), default=until)
        if earlier >= until or until not in self._seconds or (response := self._response) is None:
            return None
        if together not in self._weights:
            self._weights[together] = _ChangeWeights(response, self._layout, together)
        parts, before, now = self._weights[together], self._seconds[earlier], self._seconds[until]
        posterior, (determined, noise_freedom) = response.posterior, parts.freedoms
        causes = (now.causes - before.causes) * (posterior.variance > 0)
        fit = posterior.fit(posterior.tangent.of_causes @ causes + now.noise - before.noise)
        change_us = parts.weights @ fit.scores[self._layout.clocks] * self._us_per_rad

        # Each part's variance is scaled by its share of this χ², over its share of a χ² drawn from the prior.
        squares = posterior.variance[response.moving] * np.square(fit.scores[response.moving])
        nearby = ratio(squares @ parts.of_loads, determined @ parts.of_loads)
        of_loads = np.maximum(nearby, ratio(squares.sum(), determined.sum())) * parts.of_loads.sum(axis=0)
        rest = max(fit.chi_squared - squares.sum() - 2 * noise_freedom, 0.0)
        of_fixed = rest / max(posterior.freedom - determined.sum(), 1.0) * parts.of_fixed
        grid_us2 = (of_loads + of_fixed) * self._us_per_rad**2
        noise_us2 = 2 * parts.of_noise * self._us_per_rad**2 + now.skew_us2 + before.skew_us2
        change_us += now.excursion_us - before.excursion_us
        return ClockChanges(change_us, np.sqrt(grid_us2 + noise_us2), np.sqrt(grid_us2))
