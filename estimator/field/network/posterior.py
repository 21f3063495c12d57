"""The linear Gaussian estimate at one tangent and one prior, from one sparse factorisation.

The tangent's rows are the power flow's equations and then the readings: b = B x + G u + e. The state x is
free, the causes u have the variances P, and the noise e has R, which is zero for an equation. Then

    [ G P Gᵀ + R   B ] [ w ]   [ b ]
    [ Bᵀ           0 ] [ x ] = [ 0 ]        û = P Gᵀ w        χ² = wᵀ (G P Gᵀ + R) w

With S the readings' dense covariance, which is never formed, w holds S⁻¹ y. The few causes that reach most
rows would fill the factors, so they are put back afterwards by Woodbury's identity.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from estimator.field.network.circuit import Tangent, log_determinant
from estimator.field.network.thresholds import COLUMNS_AT_ONCE, DRAWS, MOST_EXACT_STATES, MOST_SPARSE_ROWS
from estimator.field.statistics import Indices, Reals


@dataclass(frozen=True)
class Fit:
    """For one right-hand side b, or a column for each of several."""

    weights: Reals  # w
    state: Reals  # x: the nodes' magnitudes, then their angles with the common one
    scores: Reals  # Gᵀ w
    chi_squared: Any


class Posterior:
    """Everything that does not depend on the measured values. A reading with infinite `noise` is missing."""

    def __init__(self, tangent: Tangent, variance: Reals, noise: Reals) -> None:
        self.tangent, self.variance, self.noise = tangent, variance, noise
        self._rows, self._states = tangent.of_state.shape
        self._used = np.r_[np.ones(self._states), np.isfinite(noise)]
        self.row_noise = np.r_[np.zeros(self._states), np.where(np.isfinite(noise), noise, 1.0)]
        self.freedom = int(np.isfinite(noise).sum())
        self.is_large = self._states > MOST_EXACT_STATES

        of_causes, size = tangent.of_causes, self._rows + self._states
        reach = np.diff(of_causes.indptr)
        is_dense, sigma = reach > MOST_SPARSE_ROWS, np.sqrt(variance)
        spread = of_causes.data * self._used[of_causes.indices] * np.repeat(sigma * ~is_dense, reach)
        spread = sparse.csc_array(
            (spread, of_causes.indices, of_causes.indptr), (size, len(variance)), copy=True
        )
        spread.eliminate_zeros()
        matrix = spread @ spread.T + self._bordered_noise()
        self._scale = _equilibrate(matrix)[:, None]
        self._factors = splu(matrix)
        dense = np.flatnonzero(sigma * is_dense)
        self._dense = np.zeros((size, len(dense)))
        self._dense[: self._rows] = of_causes[:, dense].toarray() * np.outer(self._used, sigma[dense])
        through = self._sparse_solve(self._dense)
        capacitance = np.eye(len(dense)) + self._dense.T @ through
        self._correction = np.linalg.solve(capacitance.T, through.T).T
        whole = (
            log_determinant(self._factors) - 2 * np.log(self._scale).sum() + np.linalg.slogdet(capacitance)[1]
        )
        self.log_volume = float(whole / 2 - tangent.log_jacobian)  # ½ log det S

    def _bordered_noise(self) -> Any:
        """[[R, B], [Bᵀ, 0]]"""
        of_state, own = self.tangent.of_state, np.arange(self._rows)
        rows, columns = np.repeat(own, np.diff(of_state.indptr)), of_state.indices + self._rows
        values = of_state.data * self._used[rows]
        at = np.concatenate([own, rows, columns]), np.concatenate([own, columns, rows])
        size = self._rows + self._states
        return sparse.csc_array((np.concatenate([self.row_noise, values, values]), at), (size, size))

    def _sparse_solve(self, right_side: Reals) -> Reals:
        """The matrix is symmetric. SuperLU is quicker with its transpose, but only for a single column."""
        found = self._factors.solve(self._scale * right_side, "T" if right_side.shape[1] == 1 else "N")
        return np.asarray(self._scale * found)

    def _solve(self, right_side: Reals) -> tuple[Reals, Reals]:
        """w and x, for columns of b; or of b with the lower right-hand side below it."""
        whole = np.zeros((self._rows + self._states, right_side.shape[1]), order="F")
        whole[: len(right_side)] = right_side
        whole[: self._rows] *= self._used[:, None]
        found = self._sparse_solve(whole)
        found -= self._correction @ (self._dense.T @ found)
        return found[: self._rows], found[self._rows :]

    def fit(self, rows: Reals) -> Fit:
        weights, state = (
            each.reshape(-1, *rows.shape[1:]) for each in self._solve(rows.reshape(len(rows), -1))
        )
        scores = self.tangent.transposed @ weights
        return Fit(
            weights, state, scores, self.variance @ np.square(scores) + self.row_noise @ np.square(weights)
        )

    def log_likelihood(self, fit: Fit) -> float:
        return float(-fit.chi_squared / 2 - self.log_volume)

    def as_rows(self, readings: Reals) -> Reals:
        """b, where the equations hold."""
        return np.concatenate([np.zeros((self._states, *readings.shape[1:])), readings])

    def fits_of(self, signatures: Any) -> Iterator[Fit]:
        """For a few sparse columns of b at a time."""
        for start in range(0, signatures.shape[1], COLUMNS_AT_ONCE):
            yield self.fit(signatures[:, start : start + COLUMNS_AT_ONCE].toarray())

    def information(self, signatures: Any) -> Reals:
        """hᵀ S⁻¹ h, between a few sparse columns of b."""
        return np.asarray(signatures.T @ self._solve(signatures.toarray())[0])

    def draws(self, count: int, seed: int = 0) -> tuple[Reals, Fit]:
        """Causes drawn from the prior, and their fits. The true state is zero, so the fit's is its error."""
        random, active = np.random.default_rng(seed), np.flatnonzero(self.variance)
        causes = np.zeros((len(self.variance), count))
        causes[active] = np.sqrt(self.variance[active, None]) * random.standard_normal((len(active), count))
        noise = np.sqrt(self.row_noise[:, None]) * random.standard_normal((self._rows, count))
        return causes, self.fit(self.tangent.of_causes @ causes + noise)

    @cached_property
    def drawn(self) -> Fit:
        """The mean products of its scores are every cause's information, roughly."""
        return self.draws(COLUMNS_AT_ONCE // 2)[1]

    def rough_scores(self, fit: Fit, causes: Indices) -> Reals:
        """(..., draws), whose summed products are the information: exact along the fit, drawn across it."""
        drawn, size, scores = self.drawn, max(fit.chi_squared, 1e-12), fit.scores[causes][..., None]
        along = (self.variance * fit.scores) @ drawn.scores + (self.row_noise * fit.weights) @ drawn.weights
        across = (drawn.scores[causes] - scores * along / size) / np.sqrt(len(along))
        return np.concatenate([across, scores / np.sqrt(size)], axis=-1)

    def deviation(self, readings: Reals) -> Reals:
        """The state for columns of changes in the readings."""
        return (
            self._solve(self.as_rows(readings))[1] if self.is_large else self._gain_and_variance[0] @ readings
        )

    def voltage_variance(self) -> Reals:
        """(2 nodes,) the state's mean squared error."""
        if not self.is_large:
            return self._gain_and_variance[1]
        errors = (self.draws(COLUMNS_AT_ONCE, seed)[1].state for seed in range(DRAWS // COLUMNS_AT_ONCE))
        return np.asarray(np.mean([np.square(each).mean(axis=1) for each in errors], axis=0))

    @cached_property
    def _gain_and_variance(self) -> tuple[Reals, Reals]:
        """The inverse's last columns hold the Kalman gain, and the state's covariance negated."""
        weights, state = self._solve(np.eye(self._rows + self._states, self._states, -self._rows))
        return weights[self._states :].T.copy(), np.maximum(-state.diagonal(), 0.0)


def _equilibrate(matrix: Any) -> Reals:
    """Ruiz's scaling of a symmetric matrix, in place: its entries span twenty powers of ten."""
    scale, counts = np.ones(matrix.shape[0]), np.diff(matrix.indptr)
    for _ in range(4):
        step = np.maximum.reduceat(np.abs(matrix.data), matrix.indptr[:-1]) ** -0.5
        matrix.data *= step[matrix.indices] * np.repeat(step, counts)
        scale *= step
    return scale
