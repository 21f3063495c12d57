"""Which further current would narrow a PMU's offset most, at the forecast.

A new reading adds hᵀ V⁻¹ h to a clock's information. V is the covariance of what the present readings leave
unexplained of it, and h is what they leave unexplained of the clock's signature.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from estimator.field.measurement import Measurement, placed_channels
from estimator.field.network.circuit import GridEquations
from estimator.field.network.posterior import Fit
from estimator.field.network.solver import Problem, Relaxations, StateSolver
from estimator.field.network.thresholds import COLUMNS_AT_ONCE, DRAWS
from estimator.field.settings import FieldSettings
from estimator.field.statistics import Reals
from estimator.field.thresholds import us_per_rad
from estimator.parameters import Noise
from estimator.prior import GridPrior

_NOISE = Noise().magnitude / math.sqrt(30)  # relative, of a second's mean of 30 frames


@dataclass(frozen=True)
class SettlingCurrent:
    branch: str
    sigma_us: float  # of the offset, with it


def settling_currents(
    prior: GridPrior,
    buses: Sequence[int],
    channels: Sequence[Measurement],
    settings: FieldSettings,
    nominal_hz: float,
    pmus: Iterable[int],
) -> dict[int, SettlingCurrent]:
    """For each of these PMUs whose bus has a branch that it does not measure yet."""
    network, placed = prior.model.network, placed_channels(buses, channels)[1]
    if (branches := network.branches) is None:
        return {}
    measured, candidates = len(placed), dict[tuple[int, int], list[int]]()
    for pmu in pmus:
        own = [each for each in placed[:measured] if each.pmu == pmu]
        rows, taken = (
            [at for each in own if each.kind == kind for at in each.weights]
            for kind in ("voltage", "current")
        )
        here = np.isin(branches.node_of_terminal, network.node_of_bus[rows])
        for terminal in np.setdiff1d(np.flatnonzero(here), taken).tolist():
            candidates.setdefault((pmu, int(branches.branch_of_terminal[terminal])), []).append(len(placed))
            placed.append(Measurement(pmu, "current", {terminal: 1}))
    if not candidates:
        return {}

    circuit = GridEquations(prior, placed, len(buses), settings)
    solver = StateSolver(circuit, settings, np.array([each.one_phase for each in placed]))
    expected, scale = circuit.forecast.expected, abs(us_per_rad(nominal_hz))
    heard = np.where(np.arange(len(placed)) < measured, expected, np.nan)
    clock_variance = np.full(len(buses), (settings.offset_sigma_us / scale) ** 2)
    problem = Problem(heard, np.tile(np.abs(_NOISE * heard) ** 2, (2, 1)), clock_variance)
    posterior = solver.solve(problem, Relaxations(), None, probe=True).posterior
    tangent = posterior.tangent
    noise = solver.noise(np.tile(np.abs(_NOISE * expected) ** 2, (2, 1)), tangent.gain, expected)

    def unexplained(causes: Reals, fit: Fit) -> Reals:
        rows = (
            tangent.of_causes @ (causes - posterior.variance[:, None] * fit.scores)
            - tangent.of_state @ fit.state
        )
        return np.asarray(rows[2 * circuit.nodes :])

    seeds = range(DRAWS // COLUMNS_AT_ONCE)
    drawn = np.hstack([unexplained(*posterior.draws(COLUMNS_AT_ONCE, seed)) for seed in seeds])
    best: dict[int, SettlingCurrent] = {}
    for (pmu, branch), phases in candidates.items():
        clock = np.eye(circuit.causes.count, 1, -(circuit.causes.clocks.start + pmu))
        fit, at = posterior.fit(tangent.of_causes @ clock), np.r_[phases, np.add(phases, len(placed))]
        signature = unexplained(clock, fit)[at, 0]
        covariance = drawn[at] @ drawn[at].T / drawn.shape[1] + np.diag(noise[at])
        information = fit.chi_squared[0] + signature @ np.linalg.lstsq(covariance, signature)[0]
        sigma_us = scale / np.sqrt(max(information, 1e-12))
        if pmu not in best or sigma_us < best[pmu].sigma_us:
            best[pmu] = SettlingCurrent(branches.names[branch], float(sigma_us))
    return best
