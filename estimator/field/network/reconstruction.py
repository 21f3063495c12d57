"""Every voltage and its variance, under priors as wide as the readings show them to be.

Stated sigmas are mostly cautious guesses. Faults are judged under those, so that no PMU is blamed because
the model is good elsewhere. For the voltages, they would make the intervals too wide.
"""

import math

import numpy as np

from estimator.field.network.circuit import GridEquations
from estimator.field.network.posterior import Fit, Posterior
from estimator.field.network.solver import Solution
from estimator.field.network.suspects import fits
from estimator.field.network.thresholds import (
    CLEAR_ODDS,
    INFLATIONS,
    INTERVAL_SIGMAS,
    MOST_STEPS,
    REDRAW_S,
    SETTLED_SCALE,
    STATED_WEIGHT,
)
from estimator.field.statistics import Phasors, Reals, ratio


class Reconstruction:
    def __init__(self, circuit: GridEquations, learns: bool) -> None:
        self._circuit, self._learns, causes = circuit, learns, circuit.causes
        self._parts = causes.loads, causes.power_factors, causes.dispatch, causes.impedances
        self._scales, self._learned_chi_squared = np.ones(len(self._parts)), math.nan
        self._solution: Solution | None = None
        self._posterior: Posterior | None = None
        self._variance_of: Posterior | None = None
        self._variance, self._variance_s = np.empty((2, 0)), -math.inf

    def update(self, solution: Solution) -> Phasors:
        """(buses,) against the readings' common angle."""
        earlier, self._solution = self._solution, solution
        if earlier is None or earlier.relaxations != solution.relaxations:
            self._variance_s = -math.inf
        voltage = solution.voltage_pu[self._circuit.network.node_of_bus]
        if self._learns and fits(solution) and not solution.relaxations.inflation:
            self._posterior, fit = self._learned(solution, earlier)
            return np.asarray(voltage * self._factors((fit.state - solution.fit.state)[:, None])[0])
        self._posterior, self._learned_chi_squared = solution.posterior, math.nan
        return voltage

    def relative_variance(self, second: int) -> Reals:
        """(2, buses) of the last update's magnitudes and angles."""
        assert self._solution is not None
        assert self._posterior is not None
        is_due = not self._posterior.is_large or second >= self._variance_s + REDRAW_S
        if self._variance_of is not self._posterior and is_due:
            at = self._circuit.network.node_of_bus
            variance = self._posterior.voltage_variance().reshape(2, -1)[:, at]
            variance[0] /= np.abs(self._solution.point.voltage_pu[at]) ** 2
            self._variance = variance + INFLATIONS[self._solution.relaxations.inflation][1] ** 2
            self._variance_of, self._variance_s = self._posterior, second
        return self._variance

    def moved(self, readings: Reals, shapes: Reals | None = None) -> Phasors:
        """(columns, buses): the factor on each voltage for columns of changes in the readings.

        With `shapes`, (n, columns), for each of those n combinations of the columns.
        """
        assert self._posterior is not None
        deviation = self._posterior.deviation(readings)
        return self._factors(deviation if shapes is None else deviation @ shapes.T)

    def _factors(self, deviation: Reals) -> Phasors:
        assert self._solution is not None
        at = self._circuit.network.node_of_bus
        magnitude, angle = deviation.reshape(2, self._circuit.nodes, -1)
        size = np.abs(self._solution.point.voltage_pu[at])
        return np.asarray((1 + ratio(magnitude[at].T, size)) * np.exp(1j * angle[at].T))

    def _learned(self, solution: Solution, earlier: Solution | None) -> tuple[Posterior, Fit]:
        if earlier is not None and self._posterior is not None and math.isfinite(self._learned_chi_squared):
            if earlier.posterior is solution.posterior:
                posterior, fit = self._posterior, self._posterior.fit(solution.rows)
            else:
                posterior, fit = self._rescaled(solution, self._scales)
            sigma = math.sqrt(2 * posterior.freedom)
            if abs(fit.chi_squared - self._learned_chi_squared) < INTERVAL_SIGMAS * sigma:
                return posterior, fit
        self._scales = self._likeliest_scales(solution)
        posterior, fit = self._rescaled(solution, self._scales)
        self._learned_chi_squared = fit.chi_squared
        return posterior, fit

    def _rescaled(self, solution: Solution, scales: Reals) -> tuple[Posterior, Fit]:
        """With so many times each part's variance."""
        stated = solution.posterior
        if (scales == 1).all():
            return stated, solution.fit
        variance = stated.variance.copy()
        for part, scale in zip(self._parts, scales, strict=True):
            variance[part] *= scale
        posterior = Posterior(stated.tangent, variance, stated.noise)
        return posterior, posterior.fit(solution.rows)

    def _likeliest_scales(self, solution: Solution) -> Reals:
        """But 1 unless the readings clearly refute that: a scale that rests on few causes is often small.

        MacKay's fixed point: each becomes the mean square of its part's causes, over as many of them as the
        readings determine.
        """
        scales = self._scales
        posterior, fit = self._rescaled(solution, scales)
        for _ in range(MOST_STEPS):
            squares, determined = (
                np.array([posterior.variance[part] @ each[part] for part in self._parts])
                for each in (np.square(fit.scores), np.square(posterior.drawn.scores).mean(axis=1))
            )
            earlier, scales = scales, (scales * squares + STATED_WEIGHT) / (determined + STATED_WEIGHT)
            posterior, fit = self._rescaled(solution, scales)
            if np.abs(np.log(scales / earlier)).max() < np.log(SETTLED_SCALE):
                break
        rivals = (
            self._rescaled(solution, np.where(part, 1.0, scales)) for part in np.eye(len(scales), dtype=bool)
        )
        as_stated = np.array([rival.log_likelihood(its_fit) for rival, its_fit in rivals])
        return np.where(posterior.log_likelihood(fit) - as_stated > CLEAR_ODDS, scales, 1.0)
