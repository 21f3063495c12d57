"""The Kalman filter's update, iterated: the state that best fits one window's readings and the prior.

The loads are taken to have moved freely since the last window, so only the linearisation is carried over.
It is renewed when the grid has left it, which makes a quiet second one pass through sparse factors.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from estimator.field.network.causes import load_model_variance
from estimator.field.network.circuit import GridEquations, OperatingPoint, Residuals, Tangent
from estimator.field.network.hypotheses import FaultKind, Hypothesis, Odds
from estimator.field.network.instruments import InstrumentErrors, stated_variances
from estimator.field.network.posterior import Fit, Posterior
from estimator.field.network.thresholds import (
    FREE_RAD,
    INFLATIONS,
    LONGEST_STEP,
    MOST_STEPS,
    OPEN_REMAINDER,
    PHASE_UNBALANCE,
    SAME_VARIANCE,
    SETTLED_STEP,
    STALE_BRANCH,
    STALE_CHANGE,
    STRAY_CURRENT,
    USUAL_CHANGE,
)
from estimator.field.settings import FieldSettings
from estimator.field.statistics import Mask, Phasors, Reals

NO_SOLUTION = (RuntimeError, np.linalg.LinAlgError)  # a singular power flow, or steps that have run away
_OPEN = OPEN_REMAINDER - 1  # the relative change of a branch's admittance


@dataclass(frozen=True)
class Relaxations:
    """What is given up of the plain model."""

    freed: Mapping[tuple[FaultKind, int], Hypothesis] = field(default_factory=dict)
    reversed_channels: frozenset[int] = frozenset()
    inflation: int = 0  # an index into INFLATIONS
    instruments: InstrumentErrors = field(default_factory=InstrumentErrors)

    def freeing(self, hypothesis: Hypothesis) -> "Relaxations":
        return replace(self, freed={**self.freed, hypothesis.key: hypothesis})

    def without(self, hypothesis: Hypothesis) -> "Relaxations":
        return replace(self, freed={key: each for key, each in self.freed.items() if key != hypothesis.key})

    def subjects(self, kind: FaultKind) -> set[int]:
        return {subject for its_kind, subject in self.freed if its_kind == kind}


@dataclass(frozen=True)
class Problem:
    measured: Phasors  # (channels,)
    variance: Reals  # (2, channels) of their noise
    clock_variance: Reals  # (PMUs,) in rad²


@dataclass(frozen=True)
class Solution:
    relaxations: Relaxations
    point: OperatingPoint
    posterior: Posterior
    odds: Odds
    residuals: Residuals
    rows: Reals  # what the causes must explain, at the tangent
    fit: Fit

    @property
    def voltage_pu(self) -> Phasors:
        """(nodes,) against the readings' common angle."""
        return np.asarray(
            self.point.voltage_pu * np.exp(1j * (self.residuals.common_rad + self.point.causes[-1]))
        )

    @property
    def chi_squared(self) -> float:
        return float(self.fit.chi_squared)


class StateSolver:
    def __init__(self, circuit: GridEquations, settings: FieldSettings, one_phase: Mask) -> None:
        self.circuit, self._settings, self._one_phase = circuit, settings, one_phase
        self._linear = settings.fixed_noise is not None  # as in the paper
        self._stated = stated_variances(settings, circuit.pmu_of_channel, circuit.is_voltage)
        causes = circuit.causes
        self._variance = variance = np.zeros(causes.count)
        variance[causes.factors] = 1.0
        variance[causes.inputs] = load_model_variance(circuit.prior)
        variance[causes.impedances] = settings.line_sigma**2
        variance[causes.taps][list(circuit.network.regulators)] = settings.regulator_sigma**2
        variance[causes.common] = FREE_RAD**2 * (not settings.slack_known)
        node, same = circuit.branches.node_of_terminal, np.diff(circuit.branches.branch_of_terminal) == 0
        self._ends = node[1:][same], node[:-1][same]  # of neighbouring terminals of one branch

    def solve(
        self,
        problem: Problem,
        relaxations: Relaxations,
        start: Solution | None,
        probe: bool = False,
    ) -> Solution:
        """From the point and the tangent of `start`, or from the forecast.

        A `probe` only weighs the readings there: steps would bend the grid to fit a gross fault.
        """
        circuit, layout = self.circuit, self.circuit.causes
        point = circuit.forecast if self._linear or start is None else start.point
        point, mean = self._switched(point, relaxations)
        measured, tangent = (
            self.signed(problem.measured, relaxations),
            start.posterior.tangent if start else None,
        )
        for step in range(1 if self._linear else MOST_STEPS):
            residuals = circuit.residuals(point, measured, not self._settings.slack_known)
            if renewed := tangent is None or self._is_stale(tangent, point, residuals):
                tangent = circuit.tangent(point, residuals.gain)
            assert tangent is not None
            if step == 0 or renewed:
                posterior, odds = self._posterior(tangent, problem, relaxations, start)
            of_grid = point.causes - mean
            of_grid[layout.taps.stop :] = 0
            rows = (
                np.concatenate([point.mismatch, residuals.along(tangent.gain)]) + tangent.of_causes @ of_grid
            )
            fit = posterior.fit(rows)
            if probe:
                break
            causes, change = mean + posterior.variance * fit.scores, fit.state.copy()
            change[circuit.nodes :] -= causes[layout.common]
            length, across = np.abs(change).max(), self._across_branches(change)
            share = 1.0 if self._linear else min(LONGEST_STEP / max(across, 1e-12), 1.0)
            causes = point.causes + share * (causes - point.causes)
            causes[layout.of_branches] = np.maximum(causes[layout.of_branches], (_OPEN - 1) / 2)
            point = circuit.at(point.deviation + share * change, causes)
            if length < SETTLED_STEP:
                break
        return Solution(relaxations, point, posterior, odds, residuals, rows, fit)

    def _switched(self, point: OperatingPoint, relaxations: Relaxations) -> tuple[OperatingPoint, Reals]:
        """With the branches open that are taken to be, and no others; and the prior's mean."""
        mean, causes = np.zeros(len(point.causes)), point.causes.copy()
        mean[[cause for each in relaxations.freed.values() if each.is_open for cause in each.causes]] = _OPEN
        if not (switched := (causes == _OPEN) != (mean == _OPEN)).any():
            return point, mean
        causes[switched] = mean[switched]
        return self.circuit.at(point.deviation, causes), mean

    @staticmethod
    def signed(measured: Phasors, relaxations: Relaxations) -> Phasors:
        measured = measured.copy()
        measured[list(relaxations.reversed_channels)] *= -1
        return measured

    def variance(self, instruments: InstrumentErrors) -> Reals:
        """Of every cause but the clocks, with no fault."""
        circuit, variance = self.circuit, self._variance.copy()
        factor = np.where(circuit.is_voltage, instruments.voltage_factor, instruments.current_factor)
        stated = self._stated * factor**2
        own = (1 - instruments.shared) * stated + PHASE_UNBALANCE**2 * self._one_phase
        variance[circuit.causes.instruments] = own.ravel()
        variance[circuit.causes.shared] = instruments.shared * stated.ravel()
        return variance

    def of_changes(
        self, solution: Solution, noise: Reals, freed: Iterable[Hypothesis]
    ) -> tuple[Posterior, Odds]:
        """For two windows' difference: the clocks may do anything, and fixed errors mostly cancel."""
        causes, prior = self.circuit.causes, self.variance(solution.relaxations.instruments) * USUAL_CHANGE**2
        prior[causes.factors], prior[causes.clocks], prior[causes.common] = USUAL_CHANGE**2, FREE_RAD**2, 0.0
        prior[causes.taps] = 0.0
        for hypothesis in freed:
            np.add.at(prior, list(hypothesis.causes), hypothesis.variance)
        tangent = solution.posterior.tangent
        posterior = Posterior(tangent, prior, self.noise(noise, tangent.gain, tangent.point.expected))
        return posterior, Odds(self.circuit, posterior, None)

    def _across_branches(self, deviation: Reals) -> float:
        """The largest change of a magnitude, or of the angle across a branch."""
        magnitude, angle = deviation.reshape(2, -1)
        one, other = self._ends
        across = angle[one] - angle[other] if len(self.circuit.branches.branch_of_terminal) else angle
        return float(max(np.abs(magnitude).max(), np.abs(across).max(initial=0.0)))

    def _is_stale(self, tangent: Tangent, point: OperatingPoint, residuals: Residuals) -> bool:
        if self._linear:
            return False
        size, branches = np.abs(tangent.gain), self.circuit.causes.of_branches
        size = size[currents := ~self.circuit.is_voltage]
        moved = np.abs(residuals.gain - tangent.gain)[currents] / (
            size + STALE_CHANGE * size.sum() / max(len(size), 1) + 1e-12
        )
        return bool(
            np.square(moved).sum() > STALE_CHANGE**2 * len(moved)
            or self._across_branches(point.deviation - tangent.point.deviation) > STALE_BRANCH
            or np.abs(point.causes - tangent.point.causes)[branches].max(initial=0.0) > STALE_CHANGE
        )

    def _posterior(
        self, tangent: Tangent, problem: Problem, relaxations: Relaxations, start: Solution | None
    ) -> tuple[Posterior, Odds]:
        """That of `start`, if its variances are near enough."""
        circuit, causes = self.circuit, self.circuit.causes
        factor, *errors = INFLATIONS[relaxations.inflation]
        size = np.abs(tangent.gain) ** 2
        of_model = np.square(np.where(circuit.is_voltage, *errors)) * size
        noise = self.noise(problem.variance, tangent.gain, problem.measured) + np.tile(of_model, 2)
        variance = self.variance(relaxations.instruments)
        variance[causes.of_the_grid] *= factor**2
        variance[causes.clocks] = problem.clock_variance
        for hypothesis in relaxations.freed.values():
            np.add.at(variance, list(hypothesis.causes), hypothesis.variance)
        if (
            start
            and start.posterior.tangent is tangent
            and start.relaxations == relaxations
            and not self._linear
        ):
            own = variance[causes.instruments]
            fixed = np.concatenate([own * np.tile(size, 2), np.full(len(problem.clock_variance), own.min())])
            known = np.concatenate([start.posterior.noise, start.posterior.variance[causes.clocks]]) + fixed
            now = np.concatenate([noise, variance[causes.clocks]]) + fixed
            if ((now <= SAME_VARIANCE * known) & (known <= SAME_VARIANCE * now)).all():
                return start.posterior, start.odds
        posterior = Posterior(tangent, variance, noise)
        return posterior, Odds(circuit, posterior, self._settings.reference)

    def noise(self, variance: Reals, gain: Phasors, size: Phasors) -> Reals:
        """(readings,) as the residuals, which for a voltage are relative; infinite where missing."""
        circuit = self.circuit
        largest = np.zeros(circuit.pmu_of_channel.max() + 1)
        np.maximum.at(largest, circuit.pmu_of_channel, np.abs(gain) * ~circuit.is_voltage)
        least = STRAY_CURRENT * (largest[circuit.pmu_of_channel] + largest.mean())
        noise = np.where(circuit.is_voltage, variance / np.abs(size) ** 2, variance.max(axis=0) + least**2)
        return np.where(np.isfinite(noise), noise, np.inf).ravel()
