"""The baseline of the paper's field test: the Kalman filter of Pignati, Zanni et al.

Its state is the real and imaginary part of every voltage, measured by voltages and injected currents.
"""

from collections import deque
from collections.abc import Sequence

import numpy as np
from scipy.linalg import solve_triangular

from estimator.linear_model import Phasors, Reals

_INITIAL_SIGMA_PU = 10.0
_FRAMES_FOR_Q = 50


class RectangularKalman:
    """Kept as a square root: short cables spread the covariance over more digits than a float has."""

    def __init__(self, admittance_pu: Phasors, buses: Sequence[int], zero_injection: Sequence[int]) -> None:
        self._admittance = admittance_pu
        nodes, self._virtual = len(admittance_pu), len(zero_injection)
        rows = np.vstack([np.eye(nodes)[list(buses)], admittance_pu[[*buses, *zero_injection]]])
        self._h = np.block([[rows.real, -rows.imag], [rows.imag, rows.real]])
        self.voltage_pu: Phasors = np.zeros(nodes, dtype=complex)
        self._factor = _INITIAL_SIGMA_PU * np.eye(2 * nodes)
        self._recent: deque[Reals] = deque(maxlen=_FRAMES_FOR_Q)

    def update(
        self, measured_pu: Phasors, magnitude_sigma: Reals, angle_sigma: Reals, turn_rad: float
    ) -> None:
        """One frame: the PMUs' voltages and then their injected currents, NaN where missing.

        The sigmas are a fraction and radians. The state first turns by `turn_rad`, as the grid has.
        """
        self._predict(turn_rad)
        along, across = np.abs(measured_pu) * magnitude_sigma, np.abs(measured_pu) * angle_sigma
        cos, sin = np.cos(np.angle(measured_pu)), np.sin(np.angle(measured_pu))
        sigma = np.stack([np.hypot(along * cos, across * sin), np.hypot(along * sin, across * cos)])
        of_currents = sigma[:, len(measured_pu) // 2 :]
        smallest = of_currents[of_currents > 0].min(initial=np.inf)
        sigma = np.hstack([sigma, np.full((2, self._virtual), smallest)]).ravel()
        y = _stacked(np.r_[measured_pu, np.zeros(self._virtual)])
        used = np.isfinite(y) & (sigma > 0)
        self._correct(self._h[used] / sigma[used, None], y[used] / sigma[used])

    @property
    def power_pu(self) -> Phasors:
        """Injected at each bus."""
        return np.asarray(self.voltage_pu * np.conj(self._admittance @ self.voltage_pu))

    @property
    def voltage_spread_pu(self) -> Phasors:
        """Columns whose sum, weighted by standard normals, has the distribution of the voltages' error."""
        return _complex(self._factor)

    @property
    def power_spread_pu(self) -> Phasors:
        """The same for the power, to first order."""
        u, du, y = self.voltage_pu[:, None], self.voltage_spread_pu, self._admittance
        return np.asarray(du * np.conj(y @ u) + u * np.conj(y @ du))

    def _predict(self, turn_rad: float) -> None:
        self.voltage_pu = self.voltage_pu * np.exp(1j * turn_rad)
        self._factor = _stacked(self.voltage_spread_pu * np.exp(1j * turn_rad))
        if len(self._recent) == _FRAMES_FOR_Q:
            q_root = np.diag(np.std(self._recent, axis=0, ddof=1))
            self._factor = np.linalg.qr(np.vstack([self._factor.T, q_root])).R.T

    def _correct(self, h: Reals, y: Reals) -> None:
        """For rows scaled to unit noise."""
        x, size = _stacked(self.voltage_pu), len(self._factor)
        q, r = np.linalg.qr(np.vstack([h @ self._factor, np.eye(size)]))
        self._factor = solve_triangular(r, self._factor.T, trans="T").T
        x = x + self._factor @ (q[: len(y)].T @ (y - h @ x))
        self.voltage_pu = _complex(x)
        self._recent.append(x)


def _stacked(phasors: Phasors) -> Reals:
    return np.concatenate([phasors.real, phasors.imag])


def _complex(stacked: Reals) -> Phasors:
    real, imaginary = np.split(stacked, 2)
    return real + 1j * imaginary
