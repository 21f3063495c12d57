"""The paper's two-node case in closed form (its section 5), and what it says of resolving a skew."""

import math
from bisect import bisect_left
from collections.abc import Callable

import numpy as np

from estimator.linear_model import Reals
from estimator.parameters import TABLE_1, Noise

THETA_SIGMA_RAD = 1e-2  # the prior of the load's angle
MAX_FRAMES = 10**15


def covariance(
    frames: int, period_s: float = 1.0, theta_sigma_rad: float = THETA_SIGMA_RAD, noise: Noise = TABLE_1
) -> Reals:
    """Of (theta, beta, alpha), after M frames spaced by T / (M - 1)."""
    # The data see only alpha and phi = theta + beta, which leaves a 2 x 2 matrix to invert.
    n, t, tt = _information(frames, period_s, noise)
    shares = np.array([theta_sigma_rad, noise.offset_rad]) ** 2
    g, a = shares.sum(), noise.skew_rad_s**2
    determinant = (1 + g * n) * (1 + a * tt) - g * a * t * t
    seen = np.array([[g * (1 + a * tt), -g * a * t], [-g * a * t, a * (1 + g * n)]]) / determinant
    split = np.array([[shares[0] / (g or 1), 0], [shares[1] / (g or 1), 0], [0, 1]])
    return np.asarray(split @ seen @ split.T + limit(theta_sigma_rad, noise))


def limit(theta_sigma_rad: float = THETA_SIGMA_RAD, noise: Noise = TABLE_1) -> Reals:
    """The covariance after endless frames: the skew is known, and theta and beta are never told apart."""
    theta, beta = theta_sigma_rad**2, noise.offset_rad**2
    return theta * beta / (theta + beta or 1) * np.array([[1.0, -1, 0], [-1, 1, 0], [0, 0, 0]])


def frames_in_one_window(sigma_rad_s: float, noise: Noise = TABLE_1) -> int:
    """The paper's M that brings the skew's standard deviation down to this, from the data alone."""
    return _fewest(sigma_rad_s, lambda frames: _skew_information(frames, 1.0, noise))


def frames_while_locked(sigma_rad_s: float, rate: int, noise: Noise = TABLE_1) -> int:
    """The same for a clock that resets each second, over seconds that each have an angle of their own."""

    def information(frames: int) -> float:
        seconds, rest = divmod(frames, rate)
        return seconds * _of_a_ramp(rate, rate, noise) + _of_a_ramp(rest, rate, noise)

    return _fewest(sigma_rad_s, information)


def frames_running_free(sigma_rad_s: float, rate: int, noise: Noise = TABLE_1) -> int:
    """The same for a clock that never resets, on a steady angle."""
    return _fewest(sigma_rad_s, lambda frames: _of_a_ramp(frames, rate, noise))


def _information(frames: int, period_s: float, noise: Noise) -> tuple[float, float, float]:
    """The sums of 1, t and t squared over the frames, each divided by the noise's variance."""
    n = frames / float(noise.angle_rad) ** 2
    if frames < 2:
        return n, 0.0, 0.0
    return n, n * period_s / 2, n * period_s**2 * (2 * frames - 1) / (6 * (frames - 1))


def _skew_information(frames: int, period_s: float, noise: Noise) -> float:
    """1 / sigma_33 without the skew's own prior, which would resolve a large skew from no data."""
    n, t, tt = _information(frames, period_s, noise)
    return tt - t * t / (n + 1 / (THETA_SIGMA_RAD**2 + noise.offset_rad**2))


def _of_a_ramp(frames: int, rate: int, noise: Noise) -> float:
    return _skew_information(frames, (frames - 1) / rate, noise)


def _fewest(sigma_rad_s: float, information: Callable[[int], float]) -> int:
    if not 0 < sigma_rad_s < math.inf:
        raise ValueError("the skew to resolve must be above zero")
    frames = bisect_left(range(MAX_FRAMES), 1 / sigma_rad_s, lo=2, key=lambda n: math.sqrt(information(n)))
    if frames == MAX_FRAMES:
        raise ValueError(f"no run of fewer than {MAX_FRAMES:.0e} frames resolves this skew")
    return frames
