"""Finds what is wrong when the readings do not fit: a channel, a clock, an element, or the whole model."""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from estimator.field.network.circuit import OperatingPoint
from estimator.field.network.hypotheses import GRID_FAULTS, PMU_FAULTS, FaultKind, Hypothesis
from estimator.field.network.solver import DOUBTS, NO_SOLUTION, Problem, Relaxations, Solution, StateSolver
from estimator.field.statistics import Reals
from estimator.field.thresholds import chi_squared_limit, threshold_sigmas

# Fixed errors are the same in every second, so a test of them counts as one in ten seconds.
FIXED_TESTS_PER_SECOND = 0.1
OFFSET_SIGMAS = threshold_sigmas(FIXED_TESTS_PER_SECOND)
CLEAR_ODDS = math.log(20)  # by which one explanation must beat another, for a PMU to be blamed
_VARIANCE_SLACK = 1.3  # noise is learned from a few frames, and a posterior is reused while it is near
_GROWN = 1.5  # times its chi-squared, for a dismissed suspect to be tried again
_NONE_DISMISSED: Mapping[tuple[FaultKind, int], float] = {}
_MOST_FAULTS = 12
_TRIED = 3
_DEAD = 0.02  # of the forecast's current
_VANISHED_ODDS = -2 * math.log(_DEAD)  # against any other fault bringing both its parts so near zero
_LEAST_PU = 1e-9  # of a dead bus
_GROSS_CHI_SQUARED, _GROSS_SHARE = 30.0**2, 0.15  # a misfit, and the share of it that one fault makes
_AS_GOOD = 0.8  # of what freeing a channel explains, for a reversal, which has nothing to adjust
# The log odds, before any reading, that one entry of each kind is true.
_LOG_PRIOR: dict[FaultKind, float] = {"clock": 0, "channel": -1, "tap": -1, "branch": -3, "injection": -3}
_WHOLE_MODEL = -3.0
# A score of neighbouring buses explain one injection alike, and their odds add.
_ALIKE: dict[FaultKind, float] = {"injection": math.log(20)}


def fits(solution: Solution) -> bool:
    limit = chi_squared_limit(solution.posterior.freedom, FIXED_TESTS_PER_SECOND / 10)
    return solution.chi_squared < _VARIANCE_SLACK * limit


def is_significant(hypothesis: Hypothesis, tests_per_second: float) -> bool:
    return hypothesis.chi_squared > chi_squared_limit(1 + (hypothesis.variance[1] > 0), tests_per_second)


def _suspects(solution: Solution, kinds: Collection[FaultKind]) -> list[Hypothesis]:
    found = [
        each for kind in kinds for each in solution.odds.ranked(kind, solution.scores, _LOG_PRIOR[kind], 3)
    ]
    tests = {kind: FIXED_TESTS_PER_SECOND / (1 if kind == "clock" else 30) for kind in kinds}
    found = [
        each
        for each in found
        if each.key not in solution.relaxations.freed and is_significant(each, tests[each.kind])
    ]
    return sorted(found, key=lambda each: -each.log_odds)


def is_in_doubt(
    solution: Solution, dismissed: Mapping[tuple[FaultKind, int], float] = _NONE_DISMISSED
) -> bool:
    """`dismissed` are suspects that a search has tried in vain, with the chi-squared that each then had."""
    return not fits(solution) or any(
        is_significant(each, FIXED_TESTS_PER_SECOND)
        and each.chi_squared > _GROWN * dismissed.get(each.key, 0.0)
        for each in _suspects(solution, PMU_FAULTS)
    )


def suspect_channels(solution: Solution) -> dict[tuple[FaultKind, int], float]:
    return {each.key: each.chi_squared for each in _suspects(solution, ["channel"])}


@dataclass(frozen=True)
class Account:
    solution: Solution
    log_prior: float = 0.0
    rivals: frozenset[int] = frozenset()  # PMUs whose clock would have done about as well
    spread: Reals | float = 0.0  # (nodes,) relative: how far off each voltage is, if a close rival is right

    @property
    def log_odds(self) -> float:
        return self.solution.log_likelihood + self.log_prior


def _likeliest(accounts: Sequence[Account]) -> Account:
    """With the spread of those that fit about as well, as either of two lines in a row may."""
    best = max(accounts, key=lambda each: each.log_odds)
    spread, voltage = best.spread, best.solution.voltage_pu
    for each in accounts:
        if each.log_odds > best.log_odds - CLEAR_ODDS:
            spread = np.maximum(
                spread, np.abs(each.solution.voltage_pu - voltage) / np.maximum(np.abs(voltage), _LEAST_PU)
            )
    return replace(best, spread=spread)


def without_gross_faults(
    solver: StateSolver, problem: Problem, relaxations: Relaxations, start: OperatingPoint
) -> Account | None:
    """Frees the clocks and turns the currents that make most of a gross misfit, before any step is taken."""
    account, found = Account(solver.solve(problem, relaxations, start, probe=True)), False
    while (probe := account.solution).chi_squared > _GROSS_CHI_SQUARED:
        suspects, (flips, flip_odds) = _suspects(probe, PMU_FAULTS), _reversal(solver, probe)
        taken = suspects[0].chi_squared if suspects else 0.0
        if max(taken, 2 * flip_odds) < _GROSS_SHARE * probe.chi_squared:
            break
        if 2 * flip_odds > _AS_GOOD * taken:
            relaxations, prior = _flipped(relaxations, flips), _LOG_PRIOR["channel"]
        else:
            relaxations, prior = relaxations.freeing(suspects[0]), suspects[0].log_prior
        trial = solver.solve(problem, relaxations, start, probe=True)
        if not trial.chi_squared < probe.chi_squared:
            relaxations = probe.relaxations
            break
        account, found = Account(trial, account.log_prior + prior, account.rivals | _rivals(suspects)), True
    return replace(account, solution=solver.solve(problem, relaxations, start)) if found else None


def explained(
    solver: StateSolver,
    problem: Problem,
    solution: Solution,
    gross: Account | None,
    leads: Sequence[Hypothesis] | None,
) -> Account:
    """The likeliest of three accounts: faults of PMUs alone, any few faults, or a model that is all wrong.

    After a sudden change, `leads` are what it pointed at, and no clock is suspected.
    """
    plain = Account(solution)
    if leads is None:
        accounts = [_one_by_one(solver, problem, gross or plain, PMU_FAULTS, None)]
        accounts.append(_one_by_one(solver, problem, plain, (*PMU_FAULTS, *GRID_FAULTS), None))
        if gross and not fits(accounts[0].solution):
            accounts.append(_one_by_one(solver, problem, gross, (*PMU_FAULTS, *GRID_FAULTS), None))
    else:
        accounts = [_one_by_one(solver, problem, plain, ("channel", *GRID_FAULTS), leads)]
    best = max(accounts, key=lambda each: each.log_odds)
    for start in (plain, best)[: 1 if fits(best.solution) else 2]:
        accounts += [
            replace(start, solution=each, log_prior=start.log_prior + _WHOLE_MODEL)
            for each in _widened(solver, problem, start.solution)
        ]
    best = _likeliest(accounts)
    close = [each for each in accounts if each.log_odds > best.log_odds - CLEAR_ODDS]
    clocks = [{at for kind, at in each.solution.relaxations.freed if kind == "clock"} for each in close]
    disputed = clocks[0].union(*clocks) - clocks[0].intersection(*clocks)
    return replace(best, rivals=frozenset(disputed).union(*(each.rivals for each in close)))


def _flipped(relaxations: Relaxations, channels: frozenset[int]) -> Relaxations:
    return replace(relaxations, reversed_channels=relaxations.reversed_channels ^ channels)


def _rivals(suspects: Sequence[Hypothesis]) -> frozenset[int]:
    """The clocks that are about as likely as the likeliest fault, unless one of them stands alone."""
    best = suspects[0].log_odds if suspects else 0.0
    close = [each for each in suspects if each.log_odds + _ALIKE.get(each.kind, 0.0) > best - CLEAR_ODDS]
    clocks = frozenset(each.subject for each in close if each.kind == "clock")
    alone = len(clocks) == 1 and close[0].kind == "clock" and all(each.kind in PMU_FAULTS for each in close)
    return frozenset() if alone else clocks


def _one_by_one(
    solver: StateSolver,
    problem: Problem,
    account: Account,
    kinds: Collection[FaultKind],
    leads: Sequence[Hypothesis] | None,
) -> Account:
    """Takes the likeliest fault, solves again, and goes on until the readings fit."""
    for _ in range(_MOST_FAULTS):
        if not is_in_doubt(best := account.solution):
            break
        suspects, (flips, flip_odds) = _suspects(best, kinds), _reversal(solver, best)
        starts = [(each, best.point) for each in _worth_trying(suspects, leads, best)]
        if "branch" in kinds:
            starts += [(e, solver.opened(best.point, e)) for e in _dead_branches(solver, problem, best)]
        candidates = [(each.log_prior, best.relaxations.freeing(each), start) for each, start in starts]
        if flip_odds > max([CLEAR_ODDS, *(_AS_GOOD * each.log_odds for each in suspects[:1])]):
            candidates.append((_LOG_PRIOR["channel"], _flipped(best.relaxations, flips), best.point))
        trials = []
        for prior, relaxations, start in candidates:
            with suppress(*NO_SOLUTION):
                solution = solver.solve(problem, relaxations, start)
                trials.append(
                    Account(
                        solution,
                        account.log_prior + prior,
                        account.rivals | _rivals(suspects),
                        account.spread,
                    )
                )
        if not trials or (trial := _likeliest(trials)).log_odds < account.log_odds - CLEAR_ODDS:
            break
        account = trial
    return account


def _worth_trying(
    suspects: Sequence[Hypothesis], leads: Sequence[Hypothesis] | None, solution: Solution
) -> list[Hypothesis]:
    """The tangent ranks a PMU's faults rightly, and misjudges a large change of the grid."""
    if not suspects or (suspects[0].kind in PMU_FAULTS and leads is None):
        return list(suspects[:1])
    first_of_kind = {each.kind: each for each in reversed(suspects)}.values()
    tried = {each.key: each for each in (*suspects[:_TRIED], *first_of_kind, *(leads or ()))}
    return [each for key, each in tried.items() if key not in solution.relaxations.freed]


def _dead_branches(solver: StateSolver, problem: Problem, solution: Solution) -> list[Hypothesis]:
    """Those whose current has vanished. The tangent would rather move the loads than open them."""
    circuit = solver.circuit
    dead = np.abs(problem.measured) < _DEAD * np.abs(circuit.forecast.expected)
    found = [
        solution.odds.opened(branch, _LOG_PRIOR["branch"] + _VANISHED_ODDS)
        for branch in circuit.branches_of(np.flatnonzero(dead)).tolist()
    ]
    return [each for each in found if each.key not in solution.relaxations.freed][:_TRIED]


def _widened(solver: StateSolver, problem: Problem, solution: Solution) -> Iterator[Solution]:
    for doubt in range(solution.relaxations.doubt + 1, len(DOUBTS)):
        with suppress(*NO_SOLUTION):
            yield (
                solution := solver.solve(problem, replace(solution.relaxations, doubt=doubt), solution.point)
            )
        if doubt < 3 and solution.chi_squared < solution.posterior.freedom:
            return


def _reversal(solver: StateSolver, solution: Solution) -> tuple[frozenset[int], float]:
    """The currents whose sign is likeliest to be wrong: one, all of a PMU, or all; and the log odds."""
    circuit, gain = solver.circuit, solution.residuals.gain
    if not len(currents := np.flatnonzero(~circuit.is_voltage)):
        return frozenset(), -math.inf
    pmu = circuit.pmu_of_channel[currents]
    groups = np.c_[
        np.eye(len(currents), dtype=bool), pmu[:, None] == np.unique(pmu), np.ones(len(currents), bool)
    ]
    rows, columns = np.nonzero(groups)
    twice = sparse.csr_array(
        (2 * gain[currents[rows]], (currents[rows], columns)), (len(gain), groups.shape[1])
    )
    white = sparse.vstack([twice.real, twice.imag]).T @ solution.posterior.whitening.T
    odds = white @ (solution.posterior.whitening @ solution.readings) - np.square(white).sum(axis=1) / 2
    return frozenset(currents[groups[:, odds.argmax()]].tolist()), float(odds.max())


def cleared(solution: Solution) -> Relaxations:
    """Without the PMUs' faults that the readings no longer show, and with less doubt where they fit well."""
    relaxations, kept = solution.relaxations, {}
    for key, each in relaxations.freed.items():
        if each.kind in PMU_FAULTS:
            information = solution.odds.information(each.kind)[:2, each.subject]
            precision = information / np.maximum(1 - np.array(each.variance) * information, 1e-12)
            size = solution.point.causes[list(each.causes)]
            if np.square(size) @ (precision * (np.array(each.variance) > 0)) < 4:
                continue
        kept[key] = each
    return relaxations if len(kept) == len(relaxations.freed) else replace(relaxations, freed=kept)
