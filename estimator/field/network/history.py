"""What the model says of each clock's change since an earlier second.

Each second's readings are kept as the causes and the noise that explained them. The difference of two such
seconds is fitted again, at the present tangent and with the present weights, so fixed errors cancel, and so
does a switching that the model has followed. How far the loads have moved is read from the same fit.
"""

from dataclasses import dataclass

import numpy as np

from estimator.field.network.causes import Causes
from estimator.field.network.offsets import ClockResponse
from estimator.field.network.solver import Solution
from estimator.field.statistics import Reals, ratio
from estimator.field.thresholds import MEMORY_S

_MOST_FIRST_SECONDS = 8  # that are kept for good, each for the PMUs that began in it; it sets the cost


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


class ModelHistory:
    def __init__(self, pmus: int, layout: Causes, us_per_rad: float, late: bool = False) -> None:
        """One that begins `late`, at a new forecast, knows no PMU's first second."""
        self._layout, self._us_per_rad, self._late = layout, us_per_rad, late
        self._seconds: dict[int, _Second] = {}
        self._response: ClockResponse | None = None
        self.first_second = np.full(pmus, np.nan)  # in which each PMU had an offset
        self.changed = False  # the model has in the latest second, so that holds a mixture

    def add(
        self, second: int, solution: Solution, response: ClockResponse, excursion_us: Reals, skew_us2: Reals
    ) -> None:
        posterior, fit = solution.posterior, solution.fit
        causes, noise = posterior.variance * fit.scores, posterior.row_noise * fit.weights
        self._seconds[second], self._response = _Second(causes, noise, excursion_us, skew_us2), response
        firsts = set(self.first_second[np.isfinite(self.first_second)].tolist())
        if len(firsts) < _MOST_FIRST_SECONDS and not self._late:
            self.first_second[np.isnan(self.first_second) & np.isfinite(excursion_us)] = second
        for each in [each for each in self._seconds if each < second - MEMORY_S and each not in firsts]:
            del self._seconds[each]

    def changes(self, since: int, until: int) -> ClockChanges | None:
        """From the last kept second up to `since`. None if there is none, or `until` is not kept."""
        earlier = max((each for each in self._seconds if each <= since), default=until)
        if earlier >= until or until not in self._seconds or self._response is None:
            return None
        response, before, now = self._response, self._seconds[earlier], self._seconds[until]
        posterior, moving = response.posterior, response.moving
        causes = (now.causes - before.causes) * (posterior.variance > 0)
        fit = posterior.fit(posterior.tangent.of_causes @ causes + now.noise - before.noise)
        change_us = ratio(fit.scores[self._layout.clocks], response.information, np.nan) * self._us_per_rad

        # Each part's variance is scaled by its share of this χ², over its share of a χ² drawn from the prior.
        squares, determined = posterior.variance[moving] * np.square(fit.scores[moving]), response.determined
        near = ratio(squares @ response.load_variances, determined @ response.load_variances)
        of_loads = np.maximum(near, ratio(squares.sum(), determined.sum())) * response.load_variances.sum(
            axis=0
        )
        rest = fit.chi_squared - squares.sum() - 2 * response.noise_freedom
        of_fixed = max(rest, 0.0) / max(posterior.freedom - determined.sum(), 1.0) * response.fixed_variance
        grid_us2 = (of_loads + of_fixed) * self._us_per_rad**2
        noise_us2 = 2 * response.noise_variance * self._us_per_rad**2 + now.skew_us2 + before.skew_us2
        return ClockChanges(
            change_us + now.excursion_us - before.excursion_us,
            np.sqrt(grid_us2 + noise_us2),
            np.sqrt(grid_us2),
        )
