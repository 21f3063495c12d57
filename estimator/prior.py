"""What a forecast says of the voltages before any PMU is read (section 3.1 of the paper)."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from estimator.linear_model import LinearModel, Phasors, Reals

COLUMNS_AT_ONCE = 128  # of a large grid's dense sensitivities, which would not fit in memory whole

_SMALL_RAD = 0.125  # up to which the series is exact to the last bit


@dataclass(frozen=True)
class ReducedPrior:
    """The prior in the k <= 2m directions that m PMUs can see, whatever the grid's size.

    The voltage deviation is `basis @ z` with z ~ N(0, I), plus a part that these PMUs cannot see.
    """

    at_pmus: Reals  # (2m, k)
    basis: Reals  # (2 buses, k)
    unseen_variance: Reals  # (2 buses,)
    loads_mva: Phasors  # (buses, k): the load deviation that goes with z


def _small_sine(angle_rad: Reals) -> Reals:
    """Taylor's series to the ninth power, in a third of the time of `numpy.sin`."""
    square = angle_rad * angle_rad
    sine = square * (1 / 362_880)
    for term in (-1 / 5040, 1 / 120, -1 / 6):
        sine += term
        sine *= square
    sine += 1
    sine *= angle_rad
    return sine


class GridPrior:
    """Gaussian loads around a forecast. The covariance may be singular; nothing inverts it."""

    def __init__(
        self,
        model: LinearModel,
        load_mva: Phasors,
        p_sigma_mw: Reals,
        q_sigma_mvar: Reals,
        correlation: float | Reals = 1.0,
        together_mva: Phasors | None = None,
        shares: Any = None,
    ) -> None:
        """`together_mva` adds one sigma of a swing that all loads make together, as with the weather.

        With `shares`, sparse and complex (buses, loads), the sigmas are those of loads that each lie on
        several buses, as a three-phase load lies on its phases.
        """
        if not np.all(np.abs(correlation) <= 1):
            raise ValueError("the correlation of p and q must lie between -1 and 1")
        sigmas = np.r_[p_sigma_mw, q_sigma_mvar]
        if not np.all(np.isfinite(sigmas) & (sigmas >= 0)):
            raise ValueError("the loads' standard deviations must be finite and not negative")
        self.model = model
        self.voltage_pu = model.voltage_pu
        self.load_mva = load_mva
        shared, own = q_sigma_mvar * correlation, q_sigma_mvar * np.sqrt(1 - np.square(correlation))
        diagonal = sparse.diags_array
        factor = sparse.block_array(
            [[diagonal(p_sigma_mw), None], [diagonal(shared), diagonal(own)]], format="csc"
        )
        if shares is not None:
            spread = sparse.block_array([[shares.real, -shares.imag], [shares.imag, shares.real]])
            factor = (spread @ factor).tocsc()
        if together_mva is not None:
            swing = sparse.csc_array(np.r_[together_mva.real, together_mva.imag][:, None])
            factor = sparse.hstack([factor, swing], format="csc")
        # [dp; dq] = load_factor @ (independent standard normals)
        self.load_factor = factor[:, np.flatnonzero(abs(factor).sum(axis=0))]

    def draw_loads(self, rng: np.random.Generator, count: int | None = None) -> Phasors:
        """The forecast plus one draw from the prior, or a row each for `count` draws."""
        draws = rng.standard_normal((1 if count is None else count, self.load_factor.shape[1]))
        loads: Phasors = self.load_mva + _as_complex(self.load_factor @ draws.T).T
        return loads[0] if count is None else loads

    @cached_property
    def variance(self) -> Reals:
        """Of every magnitude, then of every angle."""
        total = np.zeros(2 * len(self.voltage_pu))
        for start in range(0, self.load_factor.shape[1], COLUMNS_AT_ONCE):
            block = self.model.response(self.load_factor[:, start : start + COLUMNS_AT_ONCE].toarray())
            total += np.einsum("ij,ij->i", block, block)
        return total

    @cached_property
    def armse_weights(self) -> Reals:
        """Their product with the stacked variances is the squared ARMSE of the complex voltage."""
        free = ~self.model.is_slack
        return np.asarray(np.r_[free, free * np.abs(self.voltage_pu) ** 2] / free.sum())

    @property
    def armse_pu(self) -> float:
        """The voltage error of the forecast alone."""
        return float(np.sqrt(self.variance @ self.armse_weights))

    def moved_by(self, deviation: Reals) -> Phasors:
        """The voltages at (..., 2 buses) stacked deviations from the operating point."""
        (magnitude_pu, direction), buses = self._polar, len(self.voltage_pu)
        magnitude, angle = magnitude_pu + deviation[..., :buses], deviation[..., buses:].copy()
        largest = np.abs(angle).max(initial=0)
        sine = _small_sine(angle) if largest < _SMALL_RAD else np.sin(angle)
        # A root is quicker than a cosine, and within a radian it is as exact.
        cosine = np.sqrt(1 - sine * sine) if largest < 1 else np.cos(angle)
        moved = np.empty(magnitude.shape, complex)
        np.multiply(magnitude, cosine, out=moved.real)
        np.multiply(magnitude, sine, out=moved.imag)
        moved *= direction
        return moved

    @cached_property
    def _polar(self) -> tuple[Reals, Phasors]:
        return np.abs(self.voltage_pu), np.exp(1j * np.angle(self.voltage_pu))

    def covariance_times(self, columns: Reals) -> Reals:
        """The product with the covariance of all voltages, which is never formed."""
        factor = self.load_factor
        return self.model.response(factor @ (factor.T @ self.model.transposed_response(columns)))

    def unit_columns(self, buses: Sequence[int]) -> Reals:
        """Columns that pick these buses' magnitudes, then their angles, from a stacked vector."""
        rows = self.model.rows_of(buses)
        columns = np.zeros((2 * len(self.voltage_pu), len(rows)))
        columns[rows, np.arange(len(rows))] = 1.0
        return columns

    def seen_from(self, buses: Sequence[int]) -> ReducedPrior:
        """For PMUs at these bus indices, which may repeat and may be slack buses."""
        seen = self.load_factor.T @ self.model.transposed_response(self.unit_columns(buses))
        # Any orthonormal basis of what is seen will do, so nothing is divided by a small singular value.
        load_change = self.load_factor @ np.linalg.qr(seen).Q
        basis = self.model.response(load_change)
        unseen = np.maximum(self.variance - np.einsum("ij,ij->i", basis, basis), 0.0)
        return ReducedPrior(basis[self.model.rows_of(buses)], basis, unseen, _as_complex(load_change))


def _as_complex(stacked: Reals) -> Phasors:
    p, q = np.split(stacked, 2)
    return p + 1j * q
