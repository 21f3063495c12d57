"""The shapes that the field estimator's parts share.

A window of m PMUs is reduced to lines of shape (2, 2, m): by quantity (relative magnitude, angle),
then by term (the level at mid-second, the slope a second). Flattened, they are the filter's 4m rows.
"""

import numpy as np
from numpy.typing import NDArray

Reals = NDArray[np.float64]
Phasors = NDArray[np.complex128]
Mask = NDArray[np.bool_]
Indices = NDArray[np.intp]

MAGNITUDE, ANGLE = 0, 1
LEVEL, SLOPE = 0, 1
MID_SECOND = 0.5


def along(lines: Reals, time_s: Reals) -> Reals:
    """Lines (..., 2, m) at n times: (..., n, m)."""
    return lines[..., LEVEL, None, :] + lines[..., SLOPE, None, :] * (time_s - MID_SECOND)[:, None]


def wrapped(angle_rad: Reals) -> Reals:
    return (angle_rad + np.pi) % (2 * np.pi) - np.pi


def ratio(above: Reals, below: Reals) -> Reals:
    """Zero where there is nothing to divide by."""
    return above / np.where(below > 0, below, np.inf)


def finite_median(values: Reals) -> Reals:
    """Along the first axis. Unlike numpy's it is quick on small arrays, and silent where all is NaN."""
    ordered, count = np.sort(values, axis=0), np.isfinite(values).sum(axis=0)
    return np.asarray(
        np.take_along_axis(ordered, np.array([(count - 1) // 2, count // 2]), axis=0).mean(axis=0)
    )
