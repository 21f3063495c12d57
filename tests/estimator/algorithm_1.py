"""Algorithm 1 as the paper prints it: dense, on the whole state [p, q, alpha, beta]. Slow, and plain."""

import numpy as np
from scipy.linalg import block_diag


def bracket(a):
    return np.block([[a.real, -a.imag], [a.imag, a.real]])


def inverse_of_a_u(grid):
    """Proposition 1 with the slack's rows dropped: consumed [MW; Mvar] to [v; theta], for a PQ-only grid."""
    y, u, n = grid.model.network.admittance_pu.toarray(), grid.voltage_pu, len(grid.labels)
    cos, sin, v = np.diag(np.cos(np.angle(u))), np.diag(np.sin(np.angle(u))), np.diag(abs(u))
    r = np.block([[cos, -v @ sin], [sin, v @ cos]])
    flip = np.diag(np.repeat([1, -1], n))
    a_u = (bracket(np.diag(np.conj(y @ u))) + bracket(np.diag(u)) @ flip @ bracket(y)) @ r
    free = np.ix_(*[np.tile(~grid.is_slack, 2)] * 2)
    inverse = np.zeros_like(a_u)
    inverse[free] = -np.linalg.inv(a_u[free]) / grid.model.network.base_mva
    return inverse


class Algorithm1:
    def __init__(self, grid, buses, eta=1.0, sigma_alpha=1e-2, sigma_beta=2e-4, w=(0.0, 0.0, 0.0)):
        self.n, self.m = n, m = len(grid.labels), len(buses)
        self.u, self.buses, self.inverse = grid.voltage_pu, np.array(buses), inverse_of_a_u(grid)
        p, q = np.diag(0.5 * abs(grid.load_mva.real)), np.diag(0.5 * abs(grid.load_mva.imag))
        loads = np.block([[p * p, eta * p * q], [eta * p * q, q * q]])
        self.sigma_0 = block_diag(loads, sigma_alpha**2 * np.eye(m), sigma_beta**2 * np.eye(m))
        self.w = block_diag(w[0] ** 2 * loads, w[1] ** 2 * np.eye(m), w[2] ** 2 * np.eye(m))
        self.r = np.diag(np.r_[(1e-3 * abs(self.u[buses])) ** 2, np.full(m, 1e-6)])
        self.to_pmus = self.inverse[np.r_[self.buses, n + self.buses]]
        self.initialise()

    def initialise(self):
        self.x, self.sigma = np.zeros(len(self.sigma_0)), self.sigma_0

    def next_window(self):
        """The transition F of the paper's field test, with T = 1."""
        f = np.eye(len(self.x))
        f[-self.m :, -2 * self.m : -self.m] = np.eye(self.m)
        self.x, self.sigma = f @ self.x, f @ self.sigma @ f.T

    def h(self, t):
        return np.hstack([self.to_pmus, np.kron([[0, 0], [t, 1]], np.eye(self.m))])

    def step(self, t, measured):
        """One frame; gives the gain that it used."""
        at = self.u[self.buses]
        y = np.r_[abs(measured) - abs(at), np.angle(measured) - np.angle(at)]
        rows = np.isfinite(y)
        h, r, ahead = self.h(t)[rows], self.r[np.ix_(rows, rows)], self.sigma + self.w
        gain = ahead @ h.T @ np.linalg.inv(h @ ahead @ h.T + r)
        self.sigma = (np.eye(len(ahead)) - gain @ h) @ ahead
        self.x = self.x + gain @ (y[rows] - h @ self.x)
        return gain

    @property
    def voltage(self):
        dv, dtheta = np.split(self.inverse @ self.x[: 2 * self.n], 2)
        return (abs(self.u) + dv) * np.exp(1j * (np.angle(self.u) + dtheta))

    def voltage_variance(self, sigma):
        return np.diag(self.inverse @ sigma[: 2 * self.n, : 2 * self.n] @ self.inverse.T)
