"""What all PMUs see together: smooth, though how smooth is not known.

The grid's phase is continuous across a whole second, and a disciplined clock's error is not. That
jump is the only trace of a skew that all PMUs share.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from estimator.field.arrays import ANGLE, MID_SECOND, Mask, Reals, along, wrapped

_ROUGHNESS = 10.0 ** np.arange(-1.0, 9.0, 0.75)  # of the curve over a second, against the noise variance
_LEAST_GUARD_S = 0.05
_MOST_POINTS = 60


@dataclass(frozen=True)
class CommonSeries:
    """One window: any PMU's value is `common` plus its own line."""

    second: int
    time_s: Reals  # (n,)
    common: Reals  # (2, n)
    weight: Reals  # (2, n)
    lines: Reals  # (2, 2, m)
    steady: Mask  # (m,) the PMUs whose angles kept to their lines

    def mean_of(self, quantity: int, share: Reals) -> Reals:
        return np.asarray(self.common[quantity] + along(self.lines[quantity], self.time_s) @ share)

    def rate_rad_s(self) -> float:
        centred_s = self.time_s - self.time_s.mean()
        return float(centred_s @ self.common[ANGLE] / (centred_s @ centred_s + 1e-12))

    def value_at(self, time_s: float, quantity: int, share: Reals) -> tuple[float, float]:
        """The value of the PMUs' weighted mean, and its variance."""
        values, weight = self.mean_of(quantity, share), self.weight[quantity]
        before_s = self.time_s - time_s
        if len(values) < 5:
            return float(values[-1]), float(1 / weight[-1] + (0.3 * before_s[-1]) ** 2)
        return _first_coefficient(before_s, values, weight, [np.ones_like(before_s), before_s])


def jump_between(
    earlier: CommonSeries, later: CommonSeries, share: Reals, smear_s: float
) -> tuple[float, float] | None:
    """The jump of the PMUs' weighted mean angle at the whole second, and its variance.

    Only half of each window is used, so that successive jumps share no noise.
    """
    if later.second != earlier.second + 1 or min(len(earlier.time_s), len(later.time_s)) < 4:
        return None
    guard_s = max(smear_s, _LEAST_GUARD_S, 1.25 * float(np.diff(later.time_s).min())) - 1e-6
    left = (earlier.time_s >= MID_SECOND) & (earlier.time_s <= 1 - guard_s)
    right = (later.time_s >= guard_s) & (later.time_s < MID_SECOND)
    if min(left.sum(), right.sum()) < 3:
        return None
    time_s = np.concatenate([earlier.time_s[left] - 1, later.time_s[right]])
    before, after = earlier.mean_of(ANGLE, share)[left], later.mean_of(ANGLE, share)[right]
    gap = after[0] - before[-1] - later.rate_rad_s() * (time_s[len(before)] - time_s[len(before) - 1])
    values = np.concatenate([before, after - gap + wrapped(gap)])
    weight = np.concatenate([earlier.weight[ANGLE, left], later.weight[ANGLE, right]])
    return _first_coefficient(time_s, values, weight, [np.heaviside(time_s, 0), np.ones_like(time_s), time_s])


def _first_coefficient(
    time_s: Reals, values: Reals, weight: Reals, terms: list[Reals]
) -> tuple[float, float]:
    """Regression in noise plus an integrated random walk from time 0 (a cubic smoothing spline).

    The noise and the roughness are unknown, so the answer is averaged over them by their likelihood.
    """
    near = np.argsort(np.abs(time_s))[: 2 * _MOST_POINTS]  # bounds the cost at very high rates
    time_s, root = time_s[near], np.sqrt(weight[near] / weight.mean())
    table = np.stack([*terms, values - values[0]], axis=1)[near] * root[:, None]
    modes, spread, log_determinant = _walk_modes(time_s.tobytes(), root.astype(np.float32).tobytes())
    table = modes.T @ table
    design, data = table[:, :-1], table[:, -1]
    weighted = design.T / spread[:, None, :]
    normal = weighted @ design
    inverse = np.linalg.inv(normal)
    fitted = (inverse @ (weighted @ data)[:, :, None])[:, :, 0]
    misfit = ((data - fitted @ design.T) ** 2 / spread).sum(axis=1) + 1e-16
    freedom = len(data) - len(terms)
    cost = log_determinant + np.linalg.slogdet(normal)[1] + freedom * np.log(misfit)
    belief = np.exp((cost.min() - cost) / 2)
    belief /= belief.sum()
    mean = belief @ fitted[:, 0]
    variance = belief @ (inverse[:, 0, 0] * misfit / max(freedom - 2, 1) + (fitted[:, 0] - mean) ** 2)
    return float(mean + values[0] * terms[0].all()), float(variance)


@lru_cache(maxsize=32)
def _walk_modes(times: bytes, root_weights: bytes) -> tuple[Reals, Reals, Reals]:
    """The walk's independent modes; for each roughness, their variances and the sum of their logarithms.

    A steady stream has the same times and weights each second. Single precision hides the weights' rounding.
    """
    time_s, root = np.frombuffer(times), np.frombuffer(root_weights, np.float32).astype(float)
    low, high = np.minimum.outer(abs(time_s), abs(time_s)), np.maximum.outer(abs(time_s), abs(time_s))
    kernel = low**2 * (3 * high - low) / 6 * (np.outer(time_s, time_s) > 0) * np.outer(root, root)
    spectrum, modes = np.linalg.eigh(kernel)
    spread = 1 + _ROUGHNESS[:, None] * np.maximum(spectrum, 0.0)
    return modes, spread, np.log(spread).sum(axis=1)
