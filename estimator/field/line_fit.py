"""A window's sufficient statistics: a line for each PMU, whatever all PMUs do together."""

from dataclasses import dataclass

import numpy as np

from estimator.field.arrays import MID_SECOND, Mask, Phasors, Reals, along, ratio, wrapped

_RIDGE = 1e-9  # keeps the slope of a lone frame finite, and says next to nothing


@dataclass(frozen=True)
class LineFit:
    lines: Reals  # (2, 2, m); of a free quantity only the differences between PMUs mean anything
    covariance: Reals  # (2, 2m, 2m)
    common: Reals  # (2, n): what the PMUs share in each frame, beyond the lines
    common_weight: Reals  # (2, n)
    residual: Reals  # (2, n, m)
    freedom: Reals  # (2, m): the degrees of freedom in each PMU's residuals


def fit_lines(time_s: Reals, values: Reals, used: Mask, variance: Reals, free: Mask) -> LineFit:
    """Weighted least squares, exact for any pattern of missing frames.

    A `free` quantity has an unknown common value in every frame, which is eliminated.
    """
    frames, pmus = used.shape
    weight: Reals = used / variance[:, None, :]
    common_weight = weight.sum(axis=2)
    share = weight * ratio(free[:, None].astype(float), common_weight)[:, :, None]
    terms = np.ones((frames, 2))
    terms[:, 1] = time_s - MID_SECOND
    weighted_terms = (weight[:, :, None, :] * terms[:, :, None]).reshape(2, frames, 2 * pmus)
    shared_terms = (share[:, :, None, :] * terms[:, :, None]).reshape(2, frames, 2 * pmus)
    information = -(weighted_terms.transpose(0, 2, 1) @ shared_terms)

    blocks, own = information.reshape(2, 2, pmus, 2, pmus), np.arange(pmus)
    moments = (terms.T @ weighted_terms).reshape(2, 2, 2, pmus)
    pmu_weight = moments[:, 0, 0]
    ridge = np.eye(2)[:, :, None] * (_RIDGE / variance)[:, None, None, :]
    blocks[:, :, own, :, own] += (moments + ridge).transpose(3, 0, 1, 2)
    # The common value could take any line for itself; giving it the PMUs' mean line settles that.
    gauge = pmu_weight * np.sqrt(ratio(free.astype(float), pmu_weight.sum(axis=1)))[:, None]
    pinned = gauge[:, :, None] * gauge[:, None, :]
    blocks[:, 0, :, 0, :] += pinned
    blocks[:, 1, :, 1, :] += pinned

    covariance = np.asarray(np.linalg.inv(information), np.float64)
    centred = values - (share * values).sum(axis=2, keepdims=True)
    lines = (covariance @ (terms.T @ (weight * centred)).reshape(2, 2 * pmus, 1)).reshape(2, 2, pmus)
    off_line = values - along(lines, time_s)
    common = (share * off_line).sum(axis=2)
    count = used.sum(axis=0)
    freedom = (used - share).sum(axis=1) * ratio(np.maximum(count - 2.0, 0.0), count)
    return LineFit(lines, covariance, common, common_weight, off_line - common[:, :, None], freedom)


def unwrapped_angles(time_s: Reals, phasors: Phasors, present: Mask) -> Reals:
    """Angles (n, m) that are continuous in time and, as far as they can be, near each other."""
    unit = np.where(present, phasors / np.abs(phasors), 0)
    anchor = unit[:, np.argmax(present.sum(axis=0)), None]
    against_anchor = (unit * anchor.conj()).sum(axis=0)
    apart = np.angle(against_anchor * against_anchor.sum().conj())
    together = unit * np.exp(-1j * apart)
    rows = np.flatnonzero(present.any(axis=1))
    mean = np.angle(together[rows].sum(axis=1))
    steps, gaps_s = wrapped(mean[1:] - mean[:-1]), np.diff(time_s[rows])
    if len(steps):
        # Far off nominal frequency the angle may turn by more than half a cycle across lost frames.
        short = gaps_s < 1.5 * gaps_s.min()
        expected = gaps_s * steps[short].sum() / gaps_s[short].sum()
        mean[1:] = mean[0] + np.cumsum(expected + wrapped(steps - expected))
    common = np.zeros((len(time_s), 1))
    common[rows, 0] = mean
    return np.where(present, common + apart + np.angle(together * np.exp(-1j * common)), 0.0)
