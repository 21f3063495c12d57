"""The grid as its PMUs see it: at most 2m + 2 unknowns, whatever its size."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from estimator.field.arrays import MAGNITUDE, Indices, Phasors, Reals
from estimator.field.evidence import Pattern
from estimator.field.settings import FieldSettings
from estimator.prior import GridPrior

_SLACK_SIGMA_PU = 0.03
# What a random walk of unit variance, or a jump at a random instant, does to a second's level and slope.
WALK_IN_LINES = np.array([[1 / 3, 1 / 2], [1 / 2, 6 / 5]])
WALK_IN_END = np.array([1 / 2, 1.0])  # the covariance of each with the walk's end


@dataclass(frozen=True)
class GridView:
    """Relative magnitudes and angles differ from the forecast's by `basis @ z`, with z ~ N(0, I)."""

    voltage_pu: Phasors  # (buses,)
    basis: Reals  # (2, buses, k)
    unseen_variance: Reals  # (2, buses)
    buses: Indices  # of the PMUs
    has_grid: bool = True

    @staticmethod
    def of(prior: GridPrior, buses: Sequence[int], settings: FieldSettings) -> "GridView":
        reduced, model = prior.seen_from(buses), prior.model
        count = len(prior.voltage_pu)
        scale = np.stack([np.abs(prior.voltage_pu), np.ones(count)])
        all_loads = np.concatenate([prior.load_mva.real, prior.load_mva.imag])[:, None]
        basis = np.zeros((2 * count, 2 * len(buses) + 2))
        basis[:, : reduced.basis.shape[1]] = reduced.basis
        basis[:, -2] = settings.total_load_sigma * model.response(all_loads)[:, 0]
        basis[:, -1] = model.slack_magnitude_response
        relative = basis.reshape(2, count, -1) / scale[:, :, None]
        relative[MAGNITUDE, :, -1] -= 1  # what all buses do alike is free in every frame anyway
        relative[:, :, -1] *= 0.0 if settings.slack_known else _SLACK_SIGMA_PU
        unseen = reduced.unseen_variance.reshape(2, count) / scale**2
        return GridView(prior.voltage_pu, relative, unseen, np.asarray(buses, np.intp))

    @staticmethod
    def unknown(pmus: int) -> "GridView":
        """No grid: each PMU has a bus to itself, and z is those buses' magnitudes and angles."""
        basis = np.eye(2 * pmus).reshape(2, pmus, 2 * pmus)
        return GridView(np.ones(pmus, complex), basis, np.zeros((2, pmus)), np.arange(pmus), has_grid=False)

    @cached_property
    def at_pmus(self) -> Reals:
        return self.basis[:, self.buses]

    @cached_property
    def load_pattern(self) -> Pattern:
        """What the lines do when z walks by a unit variance."""
        factor = np.einsum("ab,qmk->qambk", np.linalg.cholesky(WALK_IN_LINES), self.at_pmus)
        factor = factor.reshape(4 * len(self.buses), -1)
        return Pattern(factor, factor @ factor.T)

    def walk_in_lines(self, variance: Reals) -> Reals:
        """The covariance (4m, 4m) that a walk of z gives the lines."""
        pmus = len(self.buses)
        flat = self.at_pmus.reshape(2 * pmus, -1)
        levels = ((flat * variance) @ flat.T).reshape(2, 1, pmus, 2, 1, pmus)
        return np.asarray(levels * WALK_IN_LINES[:, None, None, :, None]).reshape(4 * pmus, 4 * pmus)

    def walk_with_lines(self, variance: Reals) -> Reals:
        """The covariance (k, 4m) of the walk's end with the lines."""
        cross = (variance * self.at_pmus)[:, None] * WALK_IN_END[:, None, None]
        return np.asarray(cross).reshape(4 * len(self.buses), -1).T

    def rotation_from(self, earlier: "GridView") -> Reals:
        """The orthogonal map of z that changes least what the PMUs see."""
        left, _, right = np.linalg.svd(np.einsum("qmk,qml->kl", self.at_pmus, earlier.at_pmus, optimize=True))
        return np.asarray(left @ right)
