"""Between complex and polar form. Sines and arctangents are most of the cost of a block."""

import numpy as np
from numpy.typing import NDArray


def from_polar(magnitude: NDArray[np.floating], angle_rad: NDArray[np.floating]) -> NDArray[np.complex128]:
    phasors = np.empty(magnitude.shape, complex)
    np.multiply(magnitude, np.cos(angle_rad, dtype=float), out=phasors.real)
    np.multiply(magnitude, np.sin(angle_rad, dtype=float), out=phasors.imag)
    return phasors


def from_polar_by_tangent(
    magnitude: NDArray[np.float64], angle_rad: NDArray[np.float64], out: NDArray[np.complex128]
) -> NDArray[np.complex128]:
    """`from_polar` to within its last bits, with one tangent for a sine and a cosine. Spoils its input.

    With t = tan(angle / 2) and k = 2 magnitude / (1 + t²), the phasor is (k - magnitude) + j k t.
    """
    angle_rad *= 0.5
    t = np.tan(angle_rad, out=angle_rad)
    k = t * t
    k += 1.0
    np.divide(magnitude, k, out=k)
    k += k
    np.subtract(k, magnitude, out=out.real)
    np.multiply(k, t, out=out.imag)
    return out


def angle_of(phasors: NDArray[np.complex128]) -> NDArray[np.float64]:
    """`np.angle`, by way of the plain arctangent, which takes half the time."""
    real, imaginary = phasors.real, phasors.imag
    angle_rad: NDArray[np.float64] = np.arctan(imaginary / real)
    angle_rad += np.copysign(np.signbit(real) * np.pi, imaginary)
    undecided = np.isnan(angle_rad)  # 0 / 0 among them
    if undecided.any():
        angle_rad[undecided] = np.angle(phasors[undecided])
    return angle_rad
