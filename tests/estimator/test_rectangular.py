import numpy as np
from filterpy.kalman import KalmanFilter
from numpy.testing import assert_allclose

from estimator.rectangular import RectangularKalman
from tests.estimator.algorithm_1 import bracket


def test_the_square_root_form_equals_filterpy_s_filter():
    """On lines long enough for the plain form to keep its digits."""
    y = (2 - 5j) * np.array([[1, -1, 0], [-1, 2, -1], [0, -1, 1]]) + 0.01j * np.eye(3)
    rng, turn = np.random.default_rng(1), 0.01
    true = np.linalg.solve(y, [0.3 + 0.1j, -0.3 - 0.07j, 0])
    ours, peer = RectangularKalman(y, [0, 1], [2]), KalmanFilter(6, 10)
    peer.x, peer.P, peer.F = np.zeros(6), 100 * np.eye(6), bracket(np.exp(1j * turn) * np.eye(3))
    peer.H, history = bracket(np.vstack([np.eye(3)[:2], y])), []
    for frame in range(70):
        u = true * np.exp(1j * turn * frame)
        z = np.r_[u[:2], (y @ u)[:2]] * (1 + 0.01 * rng.normal(size=4))
        ours.update(z, np.full(4, 0.01), np.full(4, 0.02), turn)
        real, imaginary = (
            (0.01 * z.real) ** 2 + (0.02 * z.imag) ** 2,
            (0.01 * z.imag) ** 2 + (0.02 * z.real) ** 2,
        )
        least = min(*real[2:], *imaginary[2:])
        peer.predict(Q=np.diag(np.var(history[-50:], axis=0, ddof=1)) if frame >= 50 else np.zeros((6, 6)))
        peer.update(np.r_[z.real, 0, z.imag, 0], R=np.diag(np.r_[real, least, imaginary, least]))
        history.append(peer.x.copy())
        assert_allclose(np.r_[ours.voltage_pu.real, ours.voltage_pu.imag], peer.x, atol=1e-7)
    assert_allclose(
        (abs(ours.voltage_spread_pu) ** 2).sum(axis=1), np.diag(peer.P).reshape(2, 3).sum(0), rtol=1e-5
    )
