"""Every voltage and every clock's offset from one window. This class alone holds the grid's state."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from estimator.field.measurement import Measurement
from estimator.field.network.changes import ChangeSearch, SuddenChange
from estimator.field.network.circuit import GridEquations
from estimator.field.network.hypotheses import FaultKind, Hypothesis
from estimator.field.network.ledger import Ledger
from estimator.field.network.misfits import (
    cleared,
    explained,
    fits,
    is_in_doubt,
    suspect_channels,
    without_gross_faults,
)
from estimator.field.network.readings import Readings
from estimator.field.network.reconstruction import Reconstruction
from estimator.field.network.solver import DOUBTS, NO_SOLUTION, Problem, Relaxations, Solution, StateSolver
from estimator.field.outcome import GridReport
from estimator.field.settings import FieldSettings
from estimator.field.statistics import Mask, Phasors, Reals, stacked, zeroed
from estimator.prior import GridPrior

_SETTLING_S = 3  # after a sudden change, in which no clock is suspected
_RETRY_S = 5  # before a misfit that could not be explained is searched again
_RISE_SIGMAS = 1.5  # of chi-squared, which is mostly of fixed errors and so varies far less
_SPREAD_SIGMAS = 1.96  # so that the 95 % interval holds a rival explanation's voltage
_ORDINARY = 0.5  # of the usual chi-squared: below it, the model may be doubted less


@dataclass(frozen=True)
class GridState:
    """Angles are against the readings' common angle, and clocks are angles too."""

    voltage_pu: Phasors  # (buses,)
    relative_variance: Reals  # (2, buses) of the magnitude and of the angle
    clock_score: Reals  # (PMUs,) its signature times the weighted readings
    clock_information: Reals
    clock_variance: Reals  # the prior that those two include


class NetworkFilter:
    def __init__(
        self, prior: GridPrior, channels: Sequence[Measurement], pmus: int, settings: FieldSettings
    ) -> None:
        self._channels, self._pmus, self._settings = channels, pmus, settings
        self._relaxations, self._ledger = Relaxations(), Ledger(pmus)
        self._before_change = self._relaxations
        self._changed_s = self._searched_s = -math.inf
        self._spread: Reals | float = 0.0  # of the voltages, between the explanations of what has been found
        self._dismissed: dict[tuple[FaultKind, int], float] = {}
        self.relinearise(prior)

    def relinearise(self, prior: GridPrior) -> None:
        """The forecast has moved. What was found of the model and the PMUs stays."""
        earlier = getattr(self, "circuit", None)
        self.circuit: GridEquations = GridEquations(prior, self._channels, self._pmus, self._settings)
        if earlier is not None and (shift := self.circuit.causes.factors.stop - earlier.causes.factors.stop):
            freed = self._relaxations.freed.items()
            moved = {
                key: replace(each, causes=(each.causes[0] + shift, each.causes[1] + shift))
                for key, each in freed
            }
            self._relaxations = replace(self._relaxations, freed=moved)
        one_phase = np.array([each.one_phase for each in self._channels])
        self._solver, self._changes = StateSolver(self.circuit, self._settings, one_phase), ChangeSearch()
        self._point = self.circuit.forecast
        self._solution: Solution | None = None
        self._voltages = Reconstruction(self.circuit, learns=self._settings.fixed_noise is None)

    @property
    def expected(self) -> Phasors:
        """What each channel read in the last state."""
        return self._point.expected

    def update(self, second: int, readings: Readings, clock_variance: Reals) -> None:
        problem = Problem(readings.at_end, readings.variance, clock_variance)
        if self._settings.fixed_noise is not None:
            self._solution = self._solver.solve(problem, self._relaxations, self._point)
            return
        change = (
            self._changes.search(self._solver, self._solution, second, readings) if self._solution else None
        )
        if change and not change.whole:
            self._changed_s, self._before_change = change.start_s, self._relaxations
        leads = [each for each in change.elements if each.kind != "channel"] if change else []
        leads = [each for each in leads if each.key not in self._relaxations.freed]
        settling = second <= self._changed_s + _SETTLING_S
        searching = settling or second >= self._searched_s + _RETRY_S
        solution = self._solved(problem, leads, change, searching, leads[:2] if settling else None)
        if searching and is_in_doubt(solution, self._dismissed):
            self._searched_s, self._dismissed = second, suspect_channels(solution) if fits(solution) else {}
        self._solution, self._point, self._relaxations = solution, solution.point, cleared(solution)
        if self._relaxations == Relaxations():
            self._spread = 0.0
        too_wide = solution.chi_squared < _ORDINARY * solution.posterior.freedom
        if solution.relaxations.doubt and too_wide and second % _RETRY_S == 0:
            self._relaxations = replace(self._relaxations, doubt=solution.relaxations.doubt - 1)
        self._ledger.add_misfits(
            self.circuit, solution, second, self._changed_s if settling else second + readings.largest_jump[1]
        )

    def _solved(
        self,
        problem: Problem,
        leads: list[Hypothesis],
        change: SuddenChange | None,
        searching: bool,
        after_change: list[Hypothesis] | None,
    ) -> Solution:
        solver, gross = self._solver, None
        if searching and after_change is None and (self._solution is None or not fits(self._solution)):
            with suppress(*NO_SOLUTION):
                gross = without_gross_faults(solver, problem, self._relaxations, self._point)
            freed = gross.solution.relaxations.freed if gross else {}
            if gross and not is_in_doubt(gross.solution) and all(kind != "channel" for kind, _ in freed):
                self._ledger.note_rivals(gross.rivals)  # nothing in the grid could explain it better
                return gross.solution
        try:
            solution = solver.solve(problem, self._relaxations, self._point)
        except NO_SOLUTION:  # readings that no power flow can give have carried the steps away
            self._relaxations = Relaxations(doubt=len(DOUBTS) - 1)
            solution = solver.solve(problem, self._relaxations, self.circuit.forecast)
        # The tangent places a small change rightly, and a tap step always is one.
        small = change and (
            (change.whole and fits(solution)) or (change.clean and all(each.kind == "tap" for each in leads))
        )
        if leads and small and self._relaxations is self._before_change:
            relaxations = reduce(Relaxations.freeing, leads, self._relaxations)
            with suppress(*NO_SOLUTION):
                if fits(trial := solver.solve(problem, relaxations, solution.point)):
                    solution, self._before_change = trial, relaxations
        if not (searching and is_in_doubt(solution, self._dismissed)):
            return solution
        if gross is None and after_change is None and self._solution is not None:
            with suppress(*NO_SOLUTION):
                gross = without_gross_faults(solver, problem, self._relaxations, self._point)
        account = explained(solver, problem, solution, gross, after_change)
        self._ledger.note_rivals(account.rivals)
        self._spread = np.maximum(self._spread, account.spread)
        return account.solution

    def state(self, second: int, sigmas: bool = True) -> GridState:
        """Without `sigmas`, which cost more than the rest, the voltages' variances are NaN."""
        assert self._solution is not None
        solution, clocks = self._solution, self.circuit.causes.clocks
        voltage, at = self._voltages.update(solution), self.circuit.network.node_of_bus
        spread = np.broadcast_to(self._spread, self.circuit.nodes)[at] / _SPREAD_SIGMAS
        return GridState(
            voltage,
            self._voltages.relative_variance(second) + spread**2
            if sigmas
            else np.full((2, len(voltage)), np.nan),
            solution.scores[clocks],
            solution.odds.information("clock")[0],
            solution.posterior.variance[clocks],
        )

    def course(self, changes: Phasors, shapes: Reals | None = None) -> Phasors:
        """(n, buses): the factor on each voltage of the last `state`, along the tangent.

        `changes` is (n, channels), relative to the last readings; or the sizes of `shapes`, (n, shapes).
        """
        return self._voltages.moved(self._as_readings(changes), shapes)

    def would_fit(self, second: int, change: Phasors) -> bool:
        """Whether the model has long fitted, and still would if each channel changed so."""
        assert self._solution is not None
        solution = self._solution
        chi_squared = solution.posterior.chi_squared(solution.readings + self._as_readings(change))
        rise = _RISE_SIGMAS * math.sqrt(2 * solution.posterior.freedom)
        settled = second > self._changed_s + _SETTLING_S and fits(solution)
        return settled and chi_squared < solution.chi_squared + rise

    def _as_readings(self, changes: Phasors) -> Reals:
        assert self._solution is not None
        return stacked(zeroed(changes * self._solution.residuals.gain)).T

    def report(self, second: int, offset_us: Reals, sigma_us: Reals, locked: Mask) -> GridReport:
        """Judges these offsets, which are those of the last `state`."""
        if self._solution is not None and self._settings.fixed_noise is None and np.isfinite(offset_us).any():
            self._ledger.add_offsets(self._solution, second, offset_us, sigma_us, locked)
        return self._ledger.report()
