"""filterpy's Kalman filter on the paper's full model: the peer of both estimators."""

import numpy as np
from filterpy.kalman import KalmanFilter
from scipy.linalg import block_diag

from estimator.interface import Window
from estimator.parameters import TABLE_1
from hil.grids import load_grid
from tests.benchmarks.figures import best_seconds

PMU_BUSES = (57, 35, 77, 109, 93, 29, 65, 47)


def paper_case(seed=1):
    """ieee123, its eight PMUs' bus indices, and one second of their frames at 30 a second."""
    grid, rng = load_grid("ieee123"), np.random.default_rng(seed)
    buses = [grid.index_of(bus) for bus in PMU_BUSES]
    true = grid.power_flow(grid.prior().draw_loads(rng)).voltage_pu[buses]
    time_s = np.arange(30) / 30
    clock = rng.normal(0, TABLE_1.offset_rad, 8) + rng.normal(0, TABLE_1.skew_rad_s, 8) * time_s[:, None]
    magnitude, angle = rng.normal(0, TABLE_1.magnitude, (30, 8)), rng.normal(0, TABLE_1.angle_rad, (30, 8))
    measured = true * (1 + magnitude) * np.exp(1j * (angle + clock))
    return grid, buses, Window(0, time_s, measured, np.zeros((30, 8), dtype=bool))


class FilterpySase:
    """The state is [p, q, alpha, beta] over the buses other than the slack, as in the paper."""

    def __init__(self, grid, buses):
        prior, m = grid.prior(), len(buses)
        free = np.flatnonzero(np.tile(~grid.is_slack, 2))
        self.prior, self.expected = prior, grid.voltage_pu[buses]
        self.to_voltages = grid.model.response(np.eye(2 * len(grid.labels))[:, free])
        factor = prior.load_factor.toarray()[free]
        clocks = np.repeat([TABLE_1.skew_rad_s, TABLE_1.offset_rad], m) ** 2
        self.sigma_0 = block_diag(factor @ factor.T, np.diag(clocks))
        self.filter = KalmanFilter(dim_x=len(self.sigma_0), dim_z=2 * m)
        self.filter.Q *= 0
        self.filter.R = np.diag(np.r_[TABLE_1.magnitude * abs(self.expected), [TABLE_1.angle_rad] * m] ** 2)
        clock_columns = np.kron([[0, 0], [0, 1]], np.eye(m))
        self.filter.H = np.hstack([self.to_voltages[grid.model.rows_of(buses)], clock_columns])

    def track(self, window, predict=True):
        """Every bus's voltage after each frame. With F = I and Q = 0, `predict` changes only the cost."""
        kalman, m = self.filter, len(self.expected)
        kalman.x, kalman.P = np.zeros(len(self.sigma_0)), self.sigma_0.copy()
        voltages = []
        for t, measured in zip(window.time_s, window.voltage_pu, strict=True):
            kalman.H[m:, -2 * m : -m] = t * np.eye(m)
            if predict:
                kalman.predict()
            kalman.update(np.r_[abs(measured) - abs(self.expected), np.angle(measured / self.expected)])
            voltages.append(self.prior.moved_by(self.to_voltages @ kalman.x[: -2 * m]))
        return np.array(voltages)


def filterpy_seconds_per_frame(predict=True):
    grid, buses, window = paper_case()
    peer = FilterpySase(grid, buses)
    return best_seconds(lambda: peer.track(window, predict)) / len(window.time_s)
