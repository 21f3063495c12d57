"""The Kalman filter's update, iterated: the state that best fits one window's readings and the prior.

The loads are taken to have moved freely since the last window, so only the linearisation is carried over.
It is renewed when the grid has left it, which makes a quiet second a few matrix products.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from estimator.field.network.circuit import GridEquations, OperatingPoint, Residuals, Tangent
from estimator.field.network.hypotheses import FaultKind, Hypothesis, Odds, table_of
from estimator.field.network.posterior import Posterior
from estimator.field.network.priors import PriorParts
from estimator.field.settings import FieldSettings
from estimator.field.statistics import Mask, Phasors, Reals

FREE_RAD = 1.0  # the sigma of an angle that may be anything
# For a misfit that no hypothesis explains: a factor on the grid's sigmas, and an error of every reading.
DOUBTS = ((1, 0.0), (2, 0.0), (4, 0.0), (10, 0.0), (4, 0.002), (4, 0.006), (4, 0.02), (4, 0.06))
NO_SOLUTION = (RuntimeError, np.linalg.LinAlgError)  # a singular power flow, or steps that have run away
_UNBALANCE = 0.015  # of one phase against the positive sequence; EN 50160 allows 2 %
_CURRENT_DOUBT = 10.0  # a model's currents are this many times worse than its voltages
_LOW_CURRENT = 2e-4  # of a PMU's largest current: an instrument's error stops shrinking with its reading
_SETTLED = 1e-4  # pu and rad, of a step; the next would be far smaller
_MOST_STEPS = 12
_LONGEST_STEP = 0.3
_SAME_VARIANCE = 1.25
_STALE_CURRENTS, _STALE_BRANCH = 0.1, 0.03  # changes from the tangent's: relative, in RMS; and in pu or rad
_OPEN = -1 + 1e-4  # of a branch's admittance; the power flow stays regular


@dataclass(frozen=True)
class Relaxations:
    """What is given up of the plain model."""

    freed: Mapping[tuple[FaultKind, int], Hypothesis] = field(default_factory=dict)
    reversed_channels: frozenset[int] = frozenset()
    doubt: int = 0  # an index into DOUBTS

    def freeing(self, hypothesis: Hypothesis) -> "Relaxations":
        return Relaxations({**self.freed, hypothesis.key: hypothesis}, self.reversed_channels, self.doubt)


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
    parts: PriorParts  # of its prior
    odds: Odds
    residuals: Residuals
    readings: Reals  # what the causes must explain, at the tangent
    scores: Reals
    chi_squared: float

    @property
    def voltage_pu(self) -> Phasors:
        """(nodes,) against the readings' common angle."""
        return np.asarray(
            self.point.voltage_pu * np.exp(1j * (self.residuals.common_rad + self.point.causes[-1]))
        )

    @property
    def log_likelihood(self) -> float:
        return -self.chi_squared / 2 - self.posterior.log_volume


class StateSolver:
    def __init__(self, circuit: GridEquations, settings: FieldSettings, one_phase: Mask) -> None:
        self.circuit, self._settings = circuit, settings
        self._linear = settings.fixed_noise is not None  # as in the paper
        causes = circuit.causes
        self._variance = variance = np.zeros(causes.count)
        variance[causes.factors] = 1.0
        variance[causes.impedances] = settings.line_sigma**2
        variance[causes.taps][list(circuit.network.regulators)] = settings.regulator_sigma**2
        variance[causes.ratios] = settings.ratio_sigma**2 + _UNBALANCE**2 * one_phase
        variance[causes.phases] = settings.phase_sigma_rad**2 + _UNBALANCE**2 * one_phase
        variance[causes.common] = FREE_RAD**2 * (not settings.slack_known)
        node, same = circuit.branches.node_of_terminal, np.diff(circuit.branches.branch_of_terminal) == 0
        self._ends = node[1:][same], node[:-1][same]  # of neighbouring terminals of one branch
        self._tangent: Tangent | None = None
        self._clock_variance: Reals = np.empty(0)
        self._latest: tuple[Relaxations, Posterior, Odds] | None = None

    def solve(
        self, problem: Problem, relaxations: Relaxations, start: OperatingPoint, probe: bool = False
    ) -> Solution:
        """A `probe` only weighs the readings at `start`: steps would bend the grid to fit a gross fault."""
        circuit, point = self.circuit, self.circuit.forecast if self._linear else start
        measured = self.signed(problem.measured, relaxations)
        for step in range(1 if self._linear else _MOST_STEPS):
            residuals = circuit.residuals(point, measured, not self._settings.slack_known)
            if self._is_stale(point, residuals) or (step and step % 4 == 0):
                self._linearise(point, residuals)
            if step == 0 or self._latest is None:
                posterior, odds = self._posterior(problem, relaxations)
            tangent, of_grid = posterior.tangent, point.causes.copy()
            of_grid[circuit.causes.taps.stop :] = 0
            right_side = tangent.into_equations @ of_grid + point.mismatch
            readings = (
                residuals.along(tangent.gain)
                + tangent.through_grid @ right_side
                + tangent.into_readings @ of_grid
            )
            scores, chi_squared = posterior.scores(readings)
            if probe:
                break
            causes = posterior.variance * scores
            change = tangent.factors.solve(tangent.into_equations @ causes - right_side)
            length = max(
                np.abs(change).max(),
                np.abs(causes - point.causes)[circuit.causes.of_branches].max(initial=0) / 20,
            )
            across = self._across_branches(change)
            share = 1.0 if self._linear else min(_LONGEST_STEP / max(across, 1e-12), 1.0)
            causes = point.causes + share * (causes - point.causes)
            causes[circuit.causes.of_branches] = np.maximum(causes[circuit.causes.of_branches], _OPEN)
            point = circuit.at(point.deviation + share * change, causes)
            if length < _SETTLED or (across * length < _SETTLED**2 * 10 and step == 0):
                break
        return Solution(
            relaxations, point, posterior, self._parts, odds, residuals, readings, scores, float(chi_squared)
        )

    def opened(self, point: OperatingPoint, branch: Hypothesis) -> OperatingPoint:
        causes = point.causes.copy()
        causes[list(branch.causes)] = _OPEN
        return self.circuit.at(point.deviation, causes)

    @staticmethod
    def signed(measured: Phasors, relaxations: Relaxations) -> Phasors:
        measured = measured.copy()
        measured[list(relaxations.reversed_channels)] *= -1
        return measured

    def of_changes(
        self,
        solution: Solution,
        variance: Reals,
        loads: float,
        fixed_share: float,
        freed: Sequence[Hypothesis],
    ) -> tuple[Posterior, Odds]:
        """For two windows' difference: the clocks may do anything, and fixed errors mostly cancel."""
        causes, prior = self.circuit.causes, self._variance * fixed_share**2
        prior[causes.factors], prior[causes.clocks], prior[causes.common] = loads**2, FREE_RAD**2, 0.0
        prior[causes.taps] = 0.0
        for hypothesis in freed:
            np.add.at(prior, list(hypothesis.causes), hypothesis.variance)
        tangent = solution.posterior.tangent
        noise = self._noise(variance, tangent.gain, tangent.point.expected)
        posterior = solution.parts.posterior(prior, noise, loads**2, fixed_share**2)
        return posterior, Odds(self._table, posterior)

    def _across_branches(self, deviation: Reals) -> float:
        """The largest change of a magnitude, or of the angle across a branch."""
        magnitude, angle = deviation.reshape(2, -1)
        one, other = self._ends
        across = angle[one] - angle[other] if len(self.circuit.branches.branch_of_terminal) else angle
        return float(max(np.abs(magnitude).max(), np.abs(across).max(initial=0.0)))

    def _is_stale(self, point: OperatingPoint, residuals: Residuals) -> bool:
        if (tangent := self._tangent) is None or self._linear:
            return tangent is None
        size, branches = np.abs(tangent.gain), self.circuit.causes.of_branches
        size = size[currents := ~self.circuit.is_voltage]
        moved = np.abs(residuals.gain - tangent.gain)[currents] / (
            size + size.sum() / max(len(size), 1) / 10 + 1e-12
        )
        return bool(
            np.square(moved).sum() > _STALE_CURRENTS**2 * len(moved)
            or self._across_branches(point.deviation - tangent.point.deviation) > _STALE_BRANCH
            or np.abs(point.causes - tangent.point.causes)[branches].max(initial=0.0) > _STALE_CURRENTS
        )

    def _linearise(self, point: OperatingPoint, residuals: Residuals) -> None:
        self._latest = self._tangent = None  # a large grid has no room for two
        self._tangent = tangent = self.circuit.tangent(point, residuals.gain)
        self._table = table_of(self.circuit, tangent)
        self._parts = PriorParts(tangent, self.circuit.causes, self._variance)

    def _posterior(self, problem: Problem, relaxations: Relaxations) -> tuple[Posterior, Odds]:
        assert self._tangent is not None
        tangent, causes, (factor, error) = self._tangent, self.circuit.causes, DOUBTS[relaxations.doubt]
        noise = self._noise(problem.variance, tangent.gain, problem.measured)
        size = np.tile(np.abs(tangent.gain) ** 2, 2)
        noise = (
            noise + error**2 * np.tile(np.where(self.circuit.is_voltage, 1.0, _CURRENT_DOUBT**2), 2) * size
        )
        if self._latest is not None and self._latest[0] is relaxations and not self._linear:
            _, posterior, odds = self._latest
            fixed = size * min(self._settings.ratio_sigma, self._settings.phase_sigma_rad) ** 2
            of_phases = self._settings.phase_sigma_rad**2
            known = np.concatenate([posterior.noise + fixed, self._clock_variance + of_phases])
            now = np.concatenate([noise + fixed, problem.clock_variance + of_phases])
            if ((now <= _SAME_VARIANCE * known) & (known <= _SAME_VARIANCE * now)).all():
                return posterior, odds
        variance, self._clock_variance = self._variance.copy(), problem.clock_variance
        variance[causes.of_the_grid] *= factor**2
        variance[causes.clocks] = problem.clock_variance
        for hypothesis in relaxations.freed.values():
            np.add.at(variance, list(hypothesis.causes), hypothesis.variance)
        posterior = self._parts.posterior(variance, noise, factor**2, factor**2)
        self._latest = relaxations, posterior, Odds(self._table, posterior)
        return self._latest[1:]

    def _noise(self, variance: Reals, gain: Phasors, size: Phasors) -> Reals:
        """(readings,) as the residuals, which for a voltage are relative; infinite where missing."""
        circuit = self.circuit
        largest = np.zeros(circuit.pmu_of_channel.max() + 1)
        np.maximum.at(largest, circuit.pmu_of_channel, np.abs(gain) * ~circuit.is_voltage)
        least = _LOW_CURRENT * (largest[circuit.pmu_of_channel] + largest.mean())
        noise = np.where(circuit.is_voltage, variance / np.abs(size) ** 2, variance.max(axis=0) + least**2)
        return np.where(np.isfinite(noise), noise, np.inf).ravel()
