"""Sees a tap step, a switching or a trip in the difference between two windows.

The instruments' fixed errors cancel in that difference, so it shows changes that no single window would.
"""

from dataclasses import dataclass

import numpy as np

from estimator.field.network.hypotheses import GRID_FAULTS, FaultKind, Hypothesis
from estimator.field.network.posterior import Posterior
from estimator.field.network.readings import Readings
from estimator.field.network.solver import Solution, StateSolver
from estimator.field.network.suspects import is_significant
from estimator.field.network.thresholds import (
    CLEAR_ODDS,
    MOST_FAULTS,
    SETTLING_S,
    SUDDEN_FACTOR,
    VARIANCE_SLACK,
)
from estimator.field.statistics import Reals
from estimator.field.thresholds import chi_squared_limit

_ANY: tuple[FaultKind, ...] = ("channel", *GRID_FAULTS)
_TAPS: tuple[FaultKind, ...] = ("tap",)


@dataclass(frozen=True)
class SuddenChange:
    start_s: float
    elements: tuple[Hypothesis, ...]
    whole: bool  # the window lies wholly after it; the first that shows it holds only a part
    clean: bool  # the elements explain all of it


class ChangeSearch:
    def __init__(self) -> None:
        self._earlier: list[tuple[int, Readings]] = []
        self._recent_chi_squared: list[float] = []
        self._start_s: float | None = None  # of a change that has been seen in part
        self._quiet_until_s = -np.inf
        self._kept: tuple[Reals, Posterior] | None = None

    def search(
        self, solver: StateSolver, solution: Solution, second: int, readings: Readings
    ) -> SuddenChange | None:
        """Against the window before the last; and for a change just seen, against the one before that."""
        start_s, self._start_s = self._start_s, None
        # Over a longer gap, the loads may have moved by any amount.
        history = [each for each in self._earlier if second - each[0] <= SETTLING_S]
        self._earlier = [*history[-1:], (second, readings)]
        if start_s is not None:
            self._earlier, self._recent_chi_squared = self._earlier[-1:], []
            self._quiet_until_s = second + SETTLING_S
        if not history:
            return None
        earlier = history[0][1]
        variance = VARIANCE_SLACK * (readings.average_variance + earlier.average_variance)
        gain = solution.posterior.tangent.gain
        now, before = (
            solver.circuit.residuals(solution.point, solver.signed(each, solution.relaxations), True).along(
                gain
            )
            for each in (readings.average, earlier.average)
        )
        posterior = self._posterior(solver, solution, variance)
        change = posterior.as_rows(now - before)
        chi_squared, usual = posterior.fit(change).chi_squared, min(self._recent_chi_squared, default=np.inf)
        if start_s is None:
            self._recent_chi_squared = [*self._recent_chi_squared[-2:], chi_squared]
            if second <= self._quiet_until_s or chi_squared < SUDDEN_FACTOR * usual + chi_squared_limit(2, 1):
                return None

        # Taps are tried alone too: one line beside a bank of regulators explains more than any one of them.
        trials = (_elements(solver, solution, change, variance, kinds) for kinds in (_ANY, _TAPS))
        _, elements, left = max(trials, key=lambda each: each[0])
        if not elements:
            return None
        clean = left < SUDDEN_FACTOR * chi_squared_limit(posterior.freedom, 1)
        if start_s is not None:
            return SuddenChange(start_s, elements, True, clean)
        largest = max([*history[1:], (second, readings)], key=lambda each: each[1].largest_jump[0])
        self._start_s, self._earlier = largest[0] + largest[1].largest_jump[1], history[:1]
        return SuddenChange(self._start_s, elements, False, clean)

    def _posterior(self, solver: StateSolver, solution: Solution, variance: Reals) -> Posterior:
        if self._kept is not None and self._kept[1].tangent is solution.posterior.tangent:
            known = self._kept[0]
            alike = (variance < VARIANCE_SLACK * known) & (known < VARIANCE_SLACK**2 * variance)
            if (alike | (np.isnan(known) & np.isnan(variance))).all():
                return self._kept[1]
        self._kept = None
        self._kept = variance, solver.of_changes(solution, variance, ())[0]
        return self._kept[1]


def _elements(
    solver: StateSolver,
    solution: Solution,
    change: Reals,
    variance: Reals,
    kinds: tuple[FaultKind, ...],
) -> tuple[float, tuple[Hypothesis, ...], float]:
    """The log odds of the likeliest element, or bank of taps; those elements; and the χ² that they leave."""
    elements = list[Hypothesis]()
    while True:
        posterior, odds = solver.of_changes(solution, variance, elements)
        fit = posterior.fit(change)
        # An injection can mimic any switching nearby, so it must be clearly likelier.
        found = [
            each for kind in kinds for each in odds.ranked(kind, fit, -CLEAR_ODDS * (kind == "injection"), 1)
        ]
        best = max(found, key=lambda each: each.log_odds, default=None)
        if best is None or not is_significant(best):
            log_prior = sum(each.log_prior for each in elements)
            return posterior.log_likelihood(fit) + log_prior, tuple(elements), float(fit.chi_squared)
        elements.append(best)
        # What is left beside a large change is mostly the tangent's error; but regulators step as a bank.
        kinds = _TAPS if best.kind == "tap" and len(elements) < MOST_FAULTS else ()
