"""Whether the readings fit, and which entries of the table of faults are worth trying if they do not."""

import math
from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import cache

import numpy as np
from scipy import sparse
from scipy.special import chdtri, ndtr

from estimator.field.network.causes import indices
from estimator.field.network.hypotheses import LOG_PRIOR, PMU_FAULTS, FaultKind, Hypothesis
from estimator.field.network.solver import (
    Problem,
    Relaxations,
    Solution,
    StateSolver,
)
from estimator.field.network.thresholds import (
    CLEAR_ODDS,
    INTERVAL_SIGMAS,
    OFFSET_SIGMAS,
    SAME_CURRENT,
    TRIED,
    VARIANCE_SLACK,
)


@cache
def _limit(freedom: int) -> float:
    """The χ² that is as rare as `OFFSET_SIGMAS`."""
    return float(chdtri(max(freedom, 1), 2 * ndtr(-OFFSET_SIGMAS)))


def fits(solution: Solution) -> bool:
    return solution.chi_squared < VARIANCE_SLACK * _limit(solution.posterior.freedom)


def is_significant(hypothesis: Hypothesis) -> bool:
    return hypothesis.chi_squared > _limit(1 + (hypothesis.variance[1] > 0))


def suspects_in(solution: Solution, kinds: Collection[FaultKind]) -> list[Hypothesis]:
    found = [
        each
        for kind in kinds
        for each in solution.odds.ranked(kind, solution.fit, LOG_PRIOR[kind], TRIED)
        if each.key not in solution.relaxations.freed and is_significant(each)
    ]
    return sorted(found, key=lambda each: -each.log_odds)


def is_in_doubt(solution: Solution) -> bool:
    return not fits(solution) or bool(suspects_in(solution, PMU_FAULTS))


def rival_clocks(suspects: Sequence[Hypothesis]) -> frozenset[int]:
    """The clocks that are about as likely as the likeliest fault, unless one of them stands alone."""
    best = suspects[0].log_odds if suspects else 0.0
    close = [each for each in suspects if each.log_odds > best - CLEAR_ODDS]
    clocks = frozenset(each.subject for each in close if each.kind == "clock")
    alone = len(clocks) == 1 and close[0].kind == "clock" and all(each.kind in PMU_FAULTS for each in close)
    return frozenset() if alone else clocks


def worth_trying(
    suspects: Sequence[Hypothesis], leads: Sequence[Hypothesis] | None, solution: Solution
) -> list[Hypothesis]:
    """The tangent ranks a PMU's faults rightly, and misjudges a large change of the grid."""
    if not suspects or (suspects[0].kind in PMU_FAULTS and leads is None):
        return list(suspects[:1])
    tried = {each.key: each for each in (*suspects[:TRIED], *(leads or ()))}
    return [each for key, each in tried.items() if key not in solution.relaxations.freed]


def switched_branches(solver: StateSolver, problem: Problem, solution: Solution) -> list[Hypothesis]:
    """Branches whose current has vanished, and open ones. The tangent would rather move the loads."""
    circuit, freed = solver.circuit, solution.relaxations.freed
    dead = np.abs(problem.measured) < SAME_CURRENT * np.abs(circuit.forecast.expected)
    vanished = [
        solution.odds.opened(branch, LOG_PRIOR["branch"])
        for branch in circuit.branches_of(np.flatnonzero(dead)).tolist()
        if ("branch", branch) not in freed
    ]
    return vanished[:TRIED] + [each for each in freed.values() if each.is_open]


def likeliest_reversal(solver: StateSolver, solution: Solution) -> tuple[Relaxations, float]:
    """With the likeliest currents reversed: one, a PMU's, or all; and the log odds of that."""
    circuit, posterior, given_up = solver.circuit, solution.posterior, solution.relaxations
    if circuit.is_voltage.all():
        return given_up, -math.inf
    pmu, readings = circuit.pmu_of_channel, indices(circuit.causes.readings)
    groups = np.c_[np.eye(len(pmu), dtype=bool), pmu[:, None] == np.unique(pmu), np.ones(len(pmu), bool)]
    groups = groups[:, groups[~circuit.is_voltage].any(axis=0)] & ~circuit.is_voltage[:, None]
    twice = sparse.csr_array(groups).multiply(2 * solution.residuals.gain[:, None])
    twice = sparse.vstack([twice.real, twice.imag], "csc")
    scores = twice.T @ solution.fit.scores[readings]
    rough = np.square(twice.T @ posterior.rough_scores(solution.fit, readings)).sum(axis=1)
    best = np.argsort(rough / 2 - scores)[:TRIED]
    signatures = posterior.tangent.of_causes[:, readings] @ twice[:, best]
    odds = scores[best] - posterior.information(signatures).diagonal() / 2
    turned = frozenset(np.flatnonzero(groups[:, best[odds.argmax()]]).tolist())
    return replace(given_up, reversed_channels=given_up.reversed_channels ^ turned), float(odds.max())


def cleared(solution: Solution) -> Relaxations:
    """Without the PMUs' faults that the readings no longer show at two sigma."""
    relaxations, kept = solution.relaxations, {}
    for key, each in relaxations.freed.items():
        if each.kind in PMU_FAULTS:
            information = solution.odds.information(each.kind, np.array([each.subject]))[:2, 0]
            precision = information / np.maximum(1 - np.array(each.variance) * information, 1e-12)
            size = solution.point.causes[list(each.causes)]
            if np.square(size) @ (precision * (np.array(each.variance) > 0)) < INTERVAL_SIGMAS**2:
                continue
        kept[key] = each
    return replace(relaxations, freed=kept)
