"""Every voltage and every clock's offset from one window. This class alone holds the grid's state."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from estimator.field.measurement import Measurement
from estimator.field.network.changes import ChangeSearch, SuddenChange
from estimator.field.network.circuit import GridEquations
from estimator.field.network.misfit_log import MisfitLog
from estimator.field.network.misfits import (
    Explanation,
    assessed_instruments,
    explained,
    with_elements,
    without_gross_faults,
)
from estimator.field.network.offsets import ClockResponse
from estimator.field.network.readings import Readings
from estimator.field.network.reconstruction import Reconstruction
from estimator.field.network.solver import (
    NO_SOLUTION,
    Problem,
    Relaxations,
    Solution,
    StateSolver,
)
from estimator.field.network.suspects import cleared, fits, is_in_doubt
from estimator.field.network.thresholds import (
    FUTILE_RETRY_S,
    INFLATIONS,
    INTERVAL_SIGMAS,
    MOST_FAULTS,
    RETRY_S,
    SETTLING_S,
    VARIANCE_SLACK,
    WINDOWS_TO_ACCUSE,
)
from estimator.field.settings import FieldSettings
from estimator.field.statistics import Phasors, Reals, stacked, zeroed
from estimator.prior import GridPrior


class NetworkFilter:
    def __init__(
        self, prior: GridPrior, channels: Sequence[Measurement], pmus: int, settings: FieldSettings
    ) -> None:
        self._channels, self._pmus, self._settings = channels, pmus, settings
        self._relaxations, self.log = Relaxations(), MisfitLog()
        self._before_change, self._most_heard = self._relaxations, 0
        self._windows, self.changed_s, self._retry_s = 0, -math.inf, -math.inf
        self._spread: Reals | float = 0.0  # of the voltages, between the explanations of what has been found
        self._response: ClockResponse | None = None
        self.rivals = frozenset[int]()  # of the last update's explanation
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
        self._solution: Solution | None = None
        self.voltages = Reconstruction(self.circuit, learns=self._settings.fixed_noise is None)

    @property
    def expected(self) -> Phasors:
        """What each channel read in the last state."""
        return (self._solution.point if self._solution else self.circuit.forecast).expected

    def update(self, second: int, readings: Readings, clock_variance: Reals) -> Solution:
        problem, earlier = Problem(readings.at_end, readings.variance, clock_variance), self._solution
        if self._settings.fixed_noise is not None:
            self._solution = self._solver.solve(problem, self._relaxations, earlier)
            return self._solution
        change = self._changes.search(self._solver, earlier, second, readings) if earlier else None
        if change and not change.whole:
            self.changed_s, self._before_change = change.start_s, self._relaxations
        if earlier and not fits(earlier):
            self._retry_s = min(self._retry_s, second + RETRY_S)
        self._windows += 1
        settling = second <= self.changed_s + SETTLING_S
        found = self._explanation(second, problem, change, settling)
        solution, self.rivals = found.solution, found.rivals
        # A change's first window may end within a short circuit. It counts if one element explains it.
        is_explained = fits(solution) and solution.relaxations.inflation <= self._before_change.inflation
        if change and not change.whole and not is_explained:
            self._relaxations, self._retry_s = self._before_change, second
            self._spread = np.maximum(self._spread, found.spread)
            return solution
        self._solution, self._relaxations = solution, cleared(solution)
        is_plain = not (self._relaxations.freed or self._relaxations.inflation)
        self._spread = 0.0 if is_plain else np.maximum(self._spread, found.spread)
        too_wide = VARIANCE_SLACK * solution.chi_squared < solution.posterior.freedom
        if solution.relaxations.inflation and too_wide and second % RETRY_S == 0:
            self._relaxations = replace(self._relaxations, inflation=solution.relaxations.inflation - 1)
        self.log.add(
            self.circuit, solution, second, self.changed_s if settling else second + readings.largest_jump[1]
        )
        return solution

    def _explanation(
        self, second: int, problem: Problem, change: SuddenChange | None, settling: bool
    ) -> Explanation:
        solver, earlier, gross = self._solver, self._solution, None
        # Instruments do not change, so they cannot explain what came later.
        doubts_instruments = self.changed_s == -math.inf and not self.log.model_changed
        # They are assessed whenever more channels are heard, and again before anybody can be accused.
        heard = int(np.isfinite(problem.measured).sum())
        if doubts_instruments and (heard > self._most_heard or self._windows == WINDOWS_TO_ACCUSE):
            self._most_heard = max(heard, self._most_heard)
            errors = assessed_instruments(solver, problem, self._relaxations, earlier)
            self._relaxations = replace(self._relaxations, instruments=errors)
        searching = settling or second >= self._retry_s
        if searching and not settling and (earlier is None or not fits(earlier)):
            gross = self._gross(problem)
            only_whole_pmus = gross and not gross.solution.relaxations.subjects("channel")
            if gross and only_whole_pmus and not is_in_doubt(gross.solution):
                return gross  # nothing in the grid could explain it better
        try:
            solution = solver.solve(problem, self._relaxations, earlier)
        except NO_SOLUTION:  # readings that no power flow can give have carried the steps away
            self._relaxations = Relaxations(inflation=len(INFLATIONS) - 1)
            solution = solver.solve(problem, self._relaxations, None)
        elements = change.elements if change else ()
        leads = [each for each in elements if each.kind != "channel"]
        if change and leads:
            # The first window holds only a part of a change, so the second may correct what it pointed at.
            before, now = self._before_change, solution.relaxations
            is_new = any(before.freed.get(each.key) == now.freed.get(each.key) for each in leads)
            if is_new and (change.clean or (change.whole and now == before and fits(solution))):
                solution = with_elements(solver, problem, solution, before, leads)
        # Once the skews are known, readings that fit hide no new fault for more than a few seconds.
        is_routine = (
            self._windows > 2 * RETRY_S and self._windows % RETRY_S and not settling and fits(solution)
        )
        if not searching or is_routine or not is_in_doubt(solution):
            return Explanation(solution)
        if gross is None and not settling and earlier is not None:
            gross = self._gross(problem)
        most = 1 if change and not change.whole else MOST_FAULTS
        found = explained(
            solver, problem, solution, gross, leads if settling else None, doubts_instruments, most
        )
        if is_in_doubt(found.solution):
            is_futile = found.solution.relaxations == solution.relaxations and fits(solution)
            self._retry_s = second + (FUTILE_RETRY_S if is_futile else RETRY_S)
        return found

    def _gross(self, problem: Problem) -> Explanation | None:
        with suppress(*NO_SOLUTION):
            return without_gross_faults(self._solver, problem, self._relaxations, self._solution)
        return None

    def clock_response(self, solution: Solution) -> ClockResponse:
        if self._response is None or self._response.posterior is not solution.posterior:
            self._response = ClockResponse.of(solution.posterior, self.circuit.causes)
        return self._response

    def relative_variance(self, second: int, angle_variance: Reals | float = 0.0) -> Reals:
        """(2, buses) of the last voltages' magnitudes and angles, with more for the nodes' angles."""
        spread = np.broadcast_to(np.square(self._spread / INTERVAL_SIGMAS), self.circuit.nodes)
        more = np.stack([spread, spread + angle_variance])[:, self.circuit.network.node_of_bus]
        return np.asarray(self.voltages.relative_variance(second) + more)

    def course(self, changes: Phasors, shapes: Reals | None = None) -> Phasors:
        """(n, buses): the factor on each of the last voltages, along the tangent.

        `changes` is (n, channels), relative to the last readings; or the sizes of `shapes`, (n, shapes).
        """
        return self.voltages.moved(self._as_readings(changes), shapes)

    def would_fit(self, second: int, change: Phasors) -> bool:
        """Whether the model has long fitted, and still would if each channel changed so."""
        assert self._solution is not None
        solution, posterior = self._solution, self._solution.posterior
        chi_squared = posterior.fit(solution.rows + posterior.as_rows(self._as_readings(change))).chi_squared
        rise = INTERVAL_SIGMAS * math.sqrt(2 * posterior.freedom)
        settled = second > self.changed_s + SETTLING_S and fits(solution)
        return bool(settled and chi_squared < solution.chi_squared + rise)

    def _as_readings(self, changes: Phasors) -> Reals:
        assert self._solution is not None
        return stacked(zeroed(changes * self._solution.residuals.gain)).T
