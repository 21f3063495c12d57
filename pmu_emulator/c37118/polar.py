"""Between complex and polar form. Sines and arctangents are most of the cost of a block."""

from functools import cache

import numpy as np
from numpy.lib.introspect import opt_func_info
from numpy.typing import NDArray

_STEPS_PER_RAD = 4096
_TABLE_RAD = 8  # covers angles from -pi to pi, and from 0 to 2 pi


def from_polar(magnitude: NDArray[np.floating], angle_rad: NDArray[np.floating]) -> NDArray[np.complex128]:
    phasors = np.empty(magnitude.shape, complex)
    np.multiply(magnitude, np.cos(angle_rad, dtype=float), out=phasors.real)
    np.multiply(magnitude, np.sin(angle_rad, dtype=float), out=phasors.imag)
    return phasors


def from_polar_quickly(
    magnitude: NDArray[np.floating], angle_rad: NDArray[np.floating], out: NDArray[np.complex128]
) -> None:
    """`from_polar` to within its last bit or two, for many phasors."""
    (from_polar_by_tangent if _has_vector_tangent() else from_polar_by_table)(magnitude, angle_rad, out)


@cache
def _has_vector_tangent() -> bool:
    """With AVX-512, the tangent takes half the table's time. Without, it takes twice."""
    loops = opt_func_info("^tan$", "float64").get("tan", {})
    return any(not loop["current"].startswith("baseline") for loop in loops.values())


def from_polar_by_tangent(
    magnitude: NDArray[np.floating], angle_rad: NDArray[np.floating], out: NDArray[np.complex128]
) -> None:
    """With t = tan(angle / 2) and k = 2 magnitude / (1 + t²), the phasor is (k - magnitude) + j k t."""
    t = angle_rad.astype(float)
    t *= 0.5
    np.tan(t, out=t)
    k = t * t
    k += 1.0
    np.divide(magnitude, k, out=k)
    k += k
    np.subtract(k, magnitude, out=out.real)
    np.multiply(k, t, out=out.imag)


def from_polar_by_table(
    magnitude: NDArray[np.floating], angle_rad: NDArray[np.floating], out: NDArray[np.complex128]
) -> None:
    """The nearest tabulated rotation is turned by the rest, whose sine and cosine need two terms each."""
    with np.errstate(over="ignore"):
        rest = angle_rad * _STEPS_PER_RAD
    if np.fmax.reduce(np.abs(rest), axis=None, initial=0) >= _TABLE_RAD * _STEPS_PER_RAD:
        out[...] = from_polar(magnitude, angle_rad)
        return
    # In place, and never on two types at once, which numpy does through a small buffer.
    steps = np.rint(rest)
    rest -= steps  # exact, even in float32
    rest *= 1 / _STEPS_PER_RAD
    shortening = (rest * rest).astype(float, copy=False)
    shortening *= magnitude
    shortening *= 1 / 2
    np.subtract(magnitude, shortening, out=out.real)
    shortening *= -1 / 3
    shortening += magnitude
    np.multiply(rest.astype(float, copy=False), shortening, out=out.imag)
    steps += _TABLE_RAD * _STEPS_PER_RAD
    out *= _rotations().take(steps.astype(np.intp), mode="clip")  # a NaN has no place, and stays NaN


@cache
def _rotations() -> NDArray[np.complex128]:
    steps = _TABLE_RAD * _STEPS_PER_RAD
    angle_rad = np.arange(-steps, steps + 1) / _STEPS_PER_RAD
    return from_polar(np.ones_like(angle_rad), angle_rad)


def angle_of(phasors: NDArray[np.complex128]) -> NDArray[np.float64]:
    """`np.angle`, by way of the plain arctangent, which takes half the time."""
    real, imaginary = phasors.real, phasors.imag
    angle_rad: NDArray[np.float64] = np.arctan(imaginary / real)
    angle_rad += np.copysign(np.signbit(real) * np.pi, imaginary)
    undecided = np.isnan(angle_rad)  # 0 / 0 among them
    if undecided.any():
        angle_rad[undecided] = np.angle(phasors[undecided])
    return angle_rad
