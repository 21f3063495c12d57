"""Algorithm 1 frame by frame, for when the state moves: process noise, or the transition between windows.

It runs on the reduced state [z, alpha, beta], so its cost too does not depend on the grid's size.
"""

import numpy as np
from scipy.linalg import block_diag, cho_factor, cho_solve

from estimator.linear_model import Reals
from estimator.parameters import Noise, ProcessNoise
from estimator.window_sums import Belief


class Recursion:
    def __init__(
        self,
        at_pmus: Reals,
        magnitude_pu: Reals,
        noise: Noise,
        process_noise: ProcessNoise | None,
        carry: bool,
    ) -> None:
        self._pmus = len(magnitude_pu)
        self._noise = noise
        self._process_noise = process_noise or ProcessNoise(frame_s=1.0)
        self._carry = carry
        self._second: int | None = None
        self._x = np.zeros(2 * self._pmus)
        self._sigma = np.diag(np.repeat([noise.skew_rad_s, noise.offset_rad], self._pmus) ** 2)
        self._clock_prior = self._sigma
        self._time_s = 0.0
        self.relinearise(at_pmus, magnitude_pu)

    def relinearise(self, at_pmus: Reals, magnitude_pu: Reals) -> None:
        """The loads start again from their new prior; what is known of the clocks stays."""
        noise, walk, m = self._noise, self._process_noise, self._pmus
        self._at_pmus, self._k = at_pmus, at_pmus.shape[1]
        self._r = np.r_[noise.magnitude * magnitude_pu, noise.angle_rad * np.ones(m)] ** 2
        self._w = np.repeat([walk.load, walk.skew_rad_s, walk.offset_rad], [self._k, m, m]) ** 2
        self._reset_loads(self._x[-2 * m :], self._sigma[-2 * m :, -2 * m :])

    def run(self, second: int, time_s: Reals, magnitude: Reals, angle: Reals) -> Reals:
        """Take one window's (n, m) deviations and give z after each frame."""
        self._enter(second)
        path = np.empty((len(time_s), self._k))
        for row, (t, y) in enumerate(zip(time_s, np.hstack([magnitude, angle]), strict=True)):
            self._predict(t)
            self._correct(t, y)
            path[row] = self._x[: self._k]
        return path

    def belief(self) -> Belief:
        k = self._k
        values, vectors = np.linalg.eigh(self._sigma[:k, :k])
        clock, variance = self._x[k:].reshape(2, -1), np.diag(self._sigma)[k:].reshape(2, -1)
        factor = vectors * np.sqrt(np.maximum(values, 0.0))
        return Belief(self._x[:k], factor, clock, variance, self._unseen_scale)

    def _reset_loads(self, clock: Reals, clock_covariance: Reals) -> None:
        self._x = np.r_[np.zeros(self._k), clock]
        self._sigma = block_diag(np.eye(self._k), clock_covariance)
        self._unseen_scale = 1.0

    def _enter(self, second: int) -> None:
        if not self._carry or self._second is None:
            self._reset_loads(np.zeros(2 * self._pmus), self._clock_prior)
            self._time_s = -self._process_noise.frame_s  # Algorithm 1 adds W before the first frame too
        elif second != self._second:
            self._cross(second - self._second)
        self._second = second

    def _cross(self, elapsed_s: int) -> None:
        """The transition of section 6.2, once for each second: beta takes up what alpha has gathered."""
        walk, m = self._process_noise, self._pmus
        self._predict(max(1 - walk.frame_s, self._time_s))
        f = np.eye(len(self._x))
        f[-m:, -2 * m : -m] = elapsed_s * np.eye(m)
        self._x, self._sigma = f @ self._x, f @ self._sigma @ f.T
        # Alpha's walk in each skipped second reaches beta through every transition after it.
        once = elapsed_s * (elapsed_s - 1) / 2
        gathered = np.array([[0.0, once], [once, once * (2 * elapsed_s - 1) / 3]])
        self._sigma[-2 * m :, -2 * m :] += np.kron(gathered, np.eye(m)) * walk.skew_rad_s**2 / walk.frame_s
        self._time_s -= elapsed_s

    def _predict(self, t: float) -> None:
        frames = (t - self._time_s) / self._process_noise.frame_s
        self._sigma = self._sigma + np.diag(frames * self._w)
        self._unseen_scale += frames * self._process_noise.load**2
        self._time_s = t

    def _correct(self, t: float, y: Reals) -> None:
        m, present = self._pmus, np.isfinite(y)
        if not present.any():
            return
        h = np.hstack([self._at_pmus, np.kron([[0.0, 0.0], [t, 1.0]], np.eye(m))])
        innovation = y - h @ self._x
        innovation[m:] = (innovation[m:] + np.pi) % (2 * np.pi) - np.pi  # a carried beta grows past a turn
        h, r = h[present], self._r[present]
        seen = h @ self._sigma
        gain = cho_solve(cho_factor(seen @ h.T + np.diag(r)), seen).T
        self._x = self._x + gain @ innovation[present]
        # Joseph's form, since a carried covariance must stay positive over any number of frames.
        kept = np.eye(len(self._x)) - gain @ h
        self._sigma = kept @ self._sigma @ kept.T + (gain * r) @ gain.T
