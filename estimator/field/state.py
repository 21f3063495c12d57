"""The filter's Gaussian belief, and what PMUs would measure if it were true."""

import numpy as np

from estimator.field.arrays import ANGLE, LEVEL, MAGNITUDE, MID_SECOND, SLOPE, Indices, Reals

UNKNOWN_LEVEL = 0.1**2  # the variance of a level whose mean is set from the first frames


class State:
    """Angles are radians, as in the paper: skew is its alpha, and its beta is within fixed + excursion."""

    def __init__(self, grid_size: int, pmus: int) -> None:
        blocks = grid_size + np.arange(5 * pmus).reshape(5, pmus)
        self.grid = np.arange(grid_size)
        self.ratio: Indices = blocks[0]  # the instrument's ratio error
        self.fixed: Indices = blocks[1]  # its phase error, plus the locked clock's offset
        self.excursion: Indices = blocks[2]  # the clock's further error at the whole second; 0 if healthy
        self.drift: Indices = blocks[3]  # what the excursion gains each second; the skew, in holdover
        self.skew: Indices = blocks[4]
        self.source = grid_size + 5 * pmus  # the angle of a source whose frequency is known
        self.mean = np.zeros(self.source + 1)
        self.covariance = np.zeros((self.source + 1, self.source + 1))

    def design(self, grid_at_pmus: Reals, frequency_ratio: float) -> Reals:
        """The matrix (2, 2, m, states) that gives the lines. Time turns into angle at the true frequency."""
        own = np.arange(len(self.skew))
        design = np.zeros((2, 2, len(own), len(self.mean)))
        design[:, LEVEL, :, : len(self.grid)] = grid_at_pmus
        design[MAGNITUDE, LEVEL, own, self.ratio] = 1.0
        design[ANGLE, LEVEL, own, self.fixed] = 1.0
        design[ANGLE, LEVEL, own, self.source] = 1.0
        design[ANGLE, LEVEL, own, self.excursion] = frequency_ratio
        design[ANGLE, LEVEL, own, self.skew] = frequency_ratio * MID_SECOND
        design[ANGLE, SLOPE, own, self.skew] = frequency_ratio
        return design

    def sigma(self, index: int) -> float:
        return float(max(self.covariance[index, index], 0.0) ** 0.5)

    def widen(self, indices: Indices | int, variance: Reals | float) -> None:
        self.covariance[indices, indices] += variance

    def move(self, index: int, change: float, variance: float) -> None:
        self.mean[index] += change
        self.widen(index, variance)

    def widen_slope(self, skew: int, start: int, variance: float) -> None:
        """Doubt a skew but not the level at mid-second, which would otherwise pin it again at once."""
        tilt = np.array([1.0, -MID_SECOND])
        self.covariance[np.ix_([skew, start], [skew, start])] += variance * np.outer(tilt, tilt)

    def widen_together(self, indices: Indices, variance: float) -> None:
        self.covariance[np.ix_(indices, indices)] += variance

    def replace(self, index: int, mean: float = 0.0, variance: float = 0.0) -> None:
        """Forget one element, which takes a new value that tells nothing of the rest."""
        self.covariance[index, :] = self.covariance[:, index] = 0.0
        self.mean[index], self.covariance[index, index] = mean, variance

    def copy(self, origin: int, target: int) -> None:
        self.mean[target] = self.mean[origin]
        self.covariance[target, :] = self.covariance[origin, :]
        self.covariance[:, target] = self.covariance[:, origin]

    def accumulate_drift(self, seconds: float) -> None:
        moving = (self.mean[self.drift] != 0) | (self.covariance[self.drift, self.drift] > 0)
        if moving.any():
            excursion, drift = self.excursion[moving], self.drift[moving]
            self.mean[excursion] += seconds * self.mean[drift]
            self.covariance[excursion, :] += seconds * self.covariance[drift, :]
            self.covariance[:, excursion] += seconds * self.covariance[:, drift]

    def transform_grid(self, matrix: Reals | float) -> None:
        grid = slice(len(self.grid))
        self.mean[grid] = np.dot(matrix, self.mean[grid])
        self.covariance[grid, :] = np.dot(matrix, self.covariance[grid, :])
        self.covariance[:, grid] = np.dot(self.covariance[:, grid], np.transpose(matrix))

    def observe(self, row: Reals, value: float, variance: float) -> None:
        cross = self.covariance @ row
        total = float(row @ cross) + variance
        if total > 0:
            self.mean += cross * (value - row @ self.mean) / total
            self.covariance -= np.outer(cross, cross / total)

    def learn_zero(self, index: int) -> None:
        """The element was zero all along, so what was booked to it belongs to the rest."""
        self.observe(np.eye(1, len(self.mean), index)[0], 0.0, 1e-14)
        self.replace(index)

    def correct(self, cross: Reals, score: Reals, precision: Reals) -> None:
        """The Kalman update, from the covariance of the state with the measurements."""
        self.mean += cross @ score
        self.covariance -= cross @ precision @ cross.T
        self.covariance = (self.covariance + self.covariance.T) / 2
