"""Every voltage and its variance, under priors as wide as the readings show them to be.

Stated sigmas are mostly cautious guesses. Faults are judged under those, so that no PMU is blamed because
the model is good elsewhere. For the voltages, they would make the intervals too wide.
"""

import math

import numpy as np

from estimator.field.network.circuit import GridEquations
from estimator.field.network.misfits import fits
from estimator.field.network.posterior import Posterior
from estimator.field.network.priors import PARTS
from estimator.field.network.solver import DOUBTS, Solution
from estimator.field.statistics import Phasors, Reals, ratio

_RELEARN_SIGMAS = 2.0  # by which chi-squared has moved since the scales were learned
_REDRAW_S = 10  # on a large grid, whose sigmas take seconds to draw


class Reconstruction:
    def __init__(self, circuit: GridEquations, learns: bool) -> None:
        self._circuit, self._learns = circuit, learns
        self._scales, self._learned_chi_squared = np.ones(PARTS), math.nan
        self._solution: Solution | None = None
        self._posterior: Posterior | None = None
        self._variance_of: Posterior | None = None
        self._variance, self._variance_s = np.empty((2, 0)), -math.inf

    def update(self, solution: Solution) -> Phasors:
        """(buses,) against the readings' common angle."""
        earlier, self._solution = self._solution, solution
        stated, layout = solution.posterior, self._circuit.causes
        if (
            earlier is None
            or earlier.parts is not solution.parts
            or earlier.relaxations != solution.relaxations
        ):
            self._variance_s = -math.inf
        voltage = solution.voltage_pu[self._circuit.network.node_of_bus]
        if self._learns and fits(solution) and not solution.relaxations.doubt:
            self._posterior, scores = self._learned(solution, earlier)
            change = self._posterior.variance * scores - stated.variance * solution.scores
            voltage = voltage * self._factors(self._posterior.moved_by(change[:, None], layout))[0]
        else:
            self._posterior, self._learned_chi_squared = stated, math.nan
        return voltage

    def relative_variance(self, second: int) -> Reals:
        """(2, buses) of the last update's magnitudes and angles."""
        assert self._solution is not None
        assert self._posterior is not None
        is_due = not self._posterior.is_large or second >= self._variance_s + _REDRAW_S
        if self._variance_of is not self._posterior and is_due:
            at = self._circuit.network.node_of_bus
            variance = self._posterior.voltage_variance(self._circuit.causes).reshape(2, -1)[:, at]
            variance[0] /= np.abs(self._solution.point.voltage_pu[at]) ** 2
            self._variance = variance + DOUBTS[self._solution.relaxations.doubt][1] ** 2
            self._variance_of, self._variance_s = self._posterior, second
        return self._variance

    def moved(self, readings: Reals, shapes: Reals | None = None) -> Phasors:
        """(columns, buses): the factor on each voltage for columns of changes in the readings.

        With `shapes`, (n, columns), for each of those n combinations of the columns.
        """
        assert self._posterior is not None
        deviation = self._posterior.deviation(readings, self._circuit.causes)
        return self._factors(deviation if shapes is None else deviation @ shapes.T)

    def _factors(self, deviation: Reals) -> Phasors:
        assert self._solution is not None
        at = self._circuit.network.node_of_bus
        magnitude, angle = deviation.reshape(2, self._circuit.nodes, -1)
        size = np.abs(self._solution.point.voltage_pu[at])
        return np.asarray((1 + ratio(magnitude[at].T, size)) * np.exp(1j * angle[at].T))

    def _learned(self, solution: Solution, earlier: Solution | None) -> tuple[Posterior, Reals]:
        """The posterior and its scores."""
        stated, parts = solution.posterior, solution.parts
        if earlier is not None and self._posterior is not None and math.isfinite(self._learned_chi_squared):
            posterior = (
                self._posterior if earlier.posterior is stated else parts.rescaled(stated, self._scales)
            )
            scores, chi_squared = posterior.scores(solution.readings)
            if abs(chi_squared - self._learned_chi_squared) < _RELEARN_SIGMAS * math.sqrt(2 * stated.freedom):
                return posterior, scores
        self._scales = parts.learned_scales(stated, solution.readings, self._scales)
        posterior = parts.rescaled(stated, self._scales)
        scores, self._learned_chi_squared = posterior.scores(solution.readings)
        return posterior, scores
