"""Finds what is wrong when the readings do not fit: a channel, a clock, an element, or the whole model."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, reduce

import numpy as np

from estimator.field.network.hypotheses import GRID_FAULTS, PMU_FAULTS, FaultKind, Hypothesis
from estimator.field.network.instruments import NEARLY_IDEAL, InstrumentErrors
from estimator.field.network.solver import (
    NO_SOLUTION,
    Problem,
    Relaxations,
    Solution,
    StateSolver,
)
from estimator.field.network.suspects import (
    fits,
    is_in_doubt,
    likeliest_reversal,
    rival_clocks,
    suspects_in,
    switched_branches,
    worth_trying,
)
from estimator.field.network.thresholds import (
    CLEAR_ODDS,
    FREE_RAD,
    GROSS_SHARE,
    GROSS_SIGMAS,
    INFLATIONS,
    MOST_FAULTS,
    REVERSAL_MIN_CHI2_SHARE,
)
from estimator.field.statistics import Reals, ratio


@dataclass(frozen=True)
class Explanation:
    solution: Solution
    rivals: frozenset[int] = frozenset()  # PMUs whose clock would have done about as well
    spread: Reals | float = 0.0  # (nodes,) relative: how far off each voltage is, if a close rival is right

    @property
    def log_odds(self) -> float:
        """The log likelihood, and the log prior of all that is given up."""
        solution, given_up = self.solution, self.solution.relaxations
        return (
            solution.posterior.log_likelihood(solution.fit)
            + sum(each.log_prior for each in given_up.freed.values())
            - CLEAR_ODDS * (bool(given_up.inflation) + given_up.instruments.classes_down)
        )


def _close(explanations: Sequence[Explanation]) -> list[Explanation]:
    """The likeliest, and then those that it does not clearly beat."""
    best, *others = sorted(explanations, key=lambda each: -each.log_odds)
    return [best, *(each for each in others if each.log_odds > best.log_odds - CLEAR_ODDS)]


def _likeliest(explanations: Sequence[Explanation]) -> Explanation:
    """With the spread of those that fit about as well, as either of two lines in a row may."""
    best, *others = _close(explanations)
    spread, voltage = best.spread, best.solution.voltage_pu
    for each in others:
        apart = ratio(np.abs(each.solution.voltage_pu - voltage), np.abs(voltage))
        spread = np.maximum(spread, apart)
    return replace(best, spread=spread)


def without_gross_faults(
    solver: StateSolver, problem: Problem, relaxations: Relaxations, start: Solution | None
) -> Explanation | None:
    """Frees the clocks and turns the currents that make most of a gross misfit, before any step is taken."""
    probe = first = solver.solve(problem, relaxations, start, probe=True)
    rivals = frozenset[int]()
    while probe.chi_squared > GROSS_SIGMAS**2:
        suspects, (flipped, flip_odds) = suspects_in(probe, PMU_FAULTS), likeliest_reversal(solver, probe)
        drop = suspects[0].chi_squared if suspects else 0.0
        if max(drop, 2 * flip_odds) < GROSS_SHARE * probe.chi_squared:
            break
        is_reversal = 2 * flip_odds > REVERSAL_MIN_CHI2_SHARE * drop
        trial = solver.solve(
            problem, flipped if is_reversal else probe.relaxations.freeing(suspects[0]), probe, probe=True
        )
        if not trial.chi_squared < probe.chi_squared:
            break
        probe, rivals = trial, rivals | rival_clocks(suspects)
    return None if probe is first else Explanation(solver.solve(problem, probe.relaxations, probe), rivals)


def with_elements(
    solver: StateSolver,
    problem: Problem,
    solution: Solution,
    before: Relaxations,
    leads: Sequence[Hypothesis],
) -> Solution:
    """If the readings fit with what a sudden change has pointed at. That is surer than any one window."""
    *bank, last = leads
    trials = _solved(solver, problem, _ways(reduce(Relaxations.freeing, bank, before), last), solution)
    fitting = [Explanation(each) for each in trials if fits(each)]
    return _close(fitting)[0].solution if fitting else solution


def _ways(given_up: Relaxations, suspect: Hypothesis) -> list[Relaxations]:
    """A branch may be open, be off its impedance, or have closed again."""
    if suspect.kind != "branch":
        return [given_up.freeing(suspect)]
    if (earlier := given_up.freed.get(suspect.key)) and earlier.is_open:
        return [given_up.without(suspect)]
    return [given_up.freeing(each) for each in {suspect.opened(): 0, suspect: 0}]


def _solved(
    solver: StateSolver, problem: Problem, ways: Sequence[Relaxations], start: Solution
) -> Iterator[Solution]:
    for relaxations in ways:
        with suppress(*NO_SOLUTION):
            yield solver.solve(problem, relaxations, start)


def likeliest_instruments(
    solver: StateSolver, problem: Problem, start: Solution, sizes: bool, shares: bool
) -> InstrumentErrors:
    """Climbs to the size of the instruments' errors, and to the share that phases have in common."""
    circuit, given_up = solver.circuit, start.relaxations
    shares &= bool((circuit.first_of_site != np.arange(len(circuit.first_of_site))).any())

    @cache
    def log_odds(errors: InstrumentErrors) -> float:
        return Explanation(
            solver.solve(problem, replace(given_up, instruments=errors), start, probe=True)
        ).log_odds

    best = given_up.instruments
    while (
        better := max([best, *best.neighbours(sizes, shares, not circuit.is_voltage.all())], key=log_odds)
    ) != best:
        best = better
    # Phases that agree show a shared error only if the sites disagree.
    return InstrumentErrors() if best.shared and log_odds(NEARLY_IDEAL) > log_odds(best) else best


def assessed_instruments(
    solver: StateSolver, problem: Problem, relaxations: Relaxations, start: Solution | None
) -> InstrumentErrors:
    """From what no clock can move. If a channel or the model may be wrong, `explained` finds the size.

    That has the angles to go by too, so a size that it has found is kept.
    """
    problem = replace(problem, clock_variance=np.full(len(problem.clock_variance), FREE_RAD**2))
    with suppress(*NO_SOLUTION):
        start = solver.solve(problem, relaxations, start)
        sizes = not (relaxations.instruments.classes_down or is_in_doubt(start))
        return likeliest_instruments(solver, problem, start, sizes, shares=True)
    return relaxations.instruments


def _with_instruments(solver: StateSolver, problem: Problem, start: Explanation) -> list[Explanation]:
    """With other errors of the instruments, if any are likelier."""
    solution = start.solution
    errors = likeliest_instruments(solver, problem, solution, sizes=True, shares=not fits(solution))
    ways = [replace(solution.relaxations, instruments=errors)] * (errors != solution.relaxations.instruments)
    return [replace(start, solution=each) for each in _solved(solver, problem, ways, solution)]


def explained(
    solver: StateSolver,
    problem: Problem,
    solution: Solution,
    gross: Explanation | None,
    leads: Sequence[Hypothesis] | None,
    doubts_instruments: bool,
    most: int,
) -> Explanation:
    """The likeliest of: faults of PMUs alone, any few faults, worse instruments, or a wrong model.

    After a sudden change, `leads` are what it pointed at; no clock is suspected, and `most` faults at most.
    """
    plain, any_fault = Explanation(solution), (*PMU_FAULTS, *GRID_FAULTS)
    # The grid's swings would not fit. Barred, a drifting clock would have its channels blamed one by one.
    if leads is None or (
        fits(solution) and [each.kind for each in suspects_in(solution, any_fault)[:1]] == ["clock"]
    ):
        found = [_one_by_one(solver, problem, gross or plain, PMU_FAULTS, None)]
        found.append(_one_by_one(solver, problem, plain, any_fault, None))
    else:
        found = [_one_by_one(solver, problem, plain, ("channel", *GRID_FAULTS), leads, most)]
    if doubts_instruments:
        found += _with_instruments(solver, problem, gross or plain)
    found += _inflated(solver, problem, plain, _close(found)[0].log_odds - CLEAR_ODDS)
    close = _close(found)
    return replace(_likeliest(close), rivals=frozenset[int]().union(*(each.rivals for each in close)))


def _one_by_one(
    solver: StateSolver,
    problem: Problem,
    found: Explanation,
    kinds: Collection[FaultKind],
    leads: Sequence[Hypothesis] | None,
    most: int = MOST_FAULTS,
) -> Explanation:
    """Takes the likeliest fault, solves again, and goes on until the readings fit."""
    for _ in range(most):
        if not is_in_doubt(best := found.solution):
            break
        suspects, (flipped, flip_odds) = suspects_in(best, kinds), likeliest_reversal(solver, best)
        tried = worth_trying(suspects, leads, best) + (
            switched_branches(solver, problem, best) if "branch" in kinds else []
        )
        ways = [
            way
            for each in {each.key: each for each in tried[::-1]}.values()
            for way in _ways(best.relaxations, each)
        ]
        if flip_odds > max([CLEAR_ODDS, *(REVERSAL_MIN_CHI2_SHARE * each.log_odds for each in suspects[:1])]):
            ways.append(flipped)
        rivals = found.rivals | rival_clocks(suspects)
        trials = [Explanation(each, rivals, found.spread) for each in _solved(solver, problem, ways, best)]
        if not trials or (trial := _likeliest(trials)).log_odds < found.log_odds - CLEAR_ODDS:
            break
        found = trial
    return found


def _inflated(
    solver: StateSolver, problem: Problem, start: Explanation, least_odds: float
) -> list[Explanation]:
    """With the likeliest wider sigmas for the whole model, if any can reach those odds."""
    solution, trials = start.solution, []
    for level in range(solution.relaxations.inflation + 1, len(INFLATIONS)):
        with suppress(*NO_SOLUTION):
            wider = replace(solution.relaxations, inflation=level)
            solution = solver.solve(problem, wider, solution, probe=True)
            if (trial := replace(start, solution=solution)).log_odds + solution.chi_squared / 2 < least_odds:
                break  # even with a perfect fit
            trials.append(trial)
    with suppress(*NO_SOLUTION):
        if trials and (best := _close(trials)[0]).log_odds > least_odds:
            return [replace(start, solution=solver.solve(problem, best.solution.relaxations, best.solution))]
    return []
