"""Sees a tap step, a switching or a trip in the difference between two windows.

The instruments' fixed errors cancel in that difference, so it shows changes that no single window would.
"""

from dataclasses import dataclass

import numpy as np

from estimator.field.network.hypotheses import CLEAR_ODDS, FaultKind, Hypothesis
from estimator.field.network.posterior import Posterior
from estimator.field.network.readings import Readings
from estimator.field.network.solver import Solution, StateSolver
from estimator.field.network.suspects import is_significant
from estimator.field.statistics import Reals
from estimator.field.thresholds import chi_squared_limit

# The log odds that a sudden change is of each kind: the model is blamed before a channel.
_LOG_PRIOR: dict[FaultKind, float] = {"channel": -2 * CLEAR_ODDS, "tap": 0, "branch": 0, "injection": -2}
_FIXED_SHARE = 0.1  # of the fixed errors that does not cancel, if the flows change by a tenth
_ANY = tuple(_LOG_PRIOR)
_TAPS: tuple[FaultKind, ...] = ("tap",)
_NOISE_MARGIN = 1.5  # on a variance that was learned from a few seconds
_MOST_ELEMENTS = 6  # two banks of three regulators
_USUAL_LOADS = 0.1  # of their prior, that loads and generators move in two seconds unless they step
_LONGEST_APART_S = 5  # of two windows, for the loads to have moved no more than that
SETTLING_S = 3  # after a change, in which the grid still swings: no clock is suspected, nor a second change
_SUDDEN = 2.0  # times the chi-squared of the windows just before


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
        history = [each for each in self._earlier if second - each[0] <= _LONGEST_APART_S]
        self._earlier = [*history[-1:], (second, readings)]
        if start_s is not None:
            self._earlier, self._recent_chi_squared = self._earlier[-1:], []
            self._quiet_until_s = second + SETTLING_S
        if not history:
            return None
        earlier = history[0][1]
        variance = _NOISE_MARGIN * (readings.average_variance + earlier.average_variance)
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
            if second <= self._quiet_until_s or chi_squared < _SUDDEN * usual + chi_squared_limit(2, 1):
                return None

        # Taps are tried alone too: one line beside a bank of regulators explains more than any one of them.
        _, elements, left = max(
            (
                _elements(solver, solution, change, variance, loads, kinds)
                for loads, kinds in ((1.0, _ANY), (_USUAL_LOADS, _ANY), (_USUAL_LOADS, _TAPS))
            ),
            key=lambda each: each[0],
        )
        if not elements:
            return None
        clean = left < _SUDDEN * chi_squared_limit(posterior.freedom, 1)
        if start_s is not None:
            return SuddenChange(start_s, elements, True, clean)
        largest = max([*history[1:], (second, readings)], key=lambda each: each[1].largest_jump[0])
        self._start_s, self._earlier = largest[0] + largest[1].largest_jump[1], history[:1]
        return SuddenChange(self._start_s, elements, False, clean)

    def _posterior(self, solver: StateSolver, solution: Solution, variance: Reals) -> Posterior:
        if self._kept is not None and self._kept[1].tangent is solution.posterior.tangent:
            known = self._kept[0]
            alike = (variance < _NOISE_MARGIN * known) & (known < 2 * variance)
            if (alike | (np.isnan(known) & np.isnan(variance))).all():
                return self._kept[1]
        self._kept = None
        self._kept = variance, solver.of_changes(solution, variance, _USUAL_LOADS, _FIXED_SHARE, ())[0]
        return self._kept[1]


def _elements(
    solver: StateSolver,
    solution: Solution,
    change: Reals,
    variance: Reals,
    loads: float,
    kinds: tuple[FaultKind, ...],
) -> tuple[float, tuple[Hypothesis, ...], float]:
    """The log odds of the likeliest element, or bank of taps; those elements; and the χ² that they leave."""
    elements = list[Hypothesis]()
    while True:
        posterior, odds = solver.of_changes(solution, variance, loads, _FIXED_SHARE, elements)
        fit = posterior.fit(change)
        found = [each for kind in kinds for each in odds.ranked(kind, fit, _LOG_PRIOR[kind], 1)]
        best = max(found, key=lambda each: each.log_odds, default=None)
        if best is None or not is_significant(best):
            log_prior = sum(each.log_prior for each in elements)
            return posterior.log_likelihood(fit) + log_prior, tuple(elements), float(fit.chi_squared)
        elements.append(best)
        # What is left beside a large change is mostly the tangent's error; but regulators step as a bank.
        kinds = _TAPS if best.kind == "tap" and len(elements) < _MOST_ELEMENTS else ()
