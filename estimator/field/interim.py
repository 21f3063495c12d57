"""A quiet window as a small, smooth change from the last one that the filter took in.

Its voltages then cost a few small products. Anything else, from a wild frame to a swing, is for the filter.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from estimator.field.network.readings import Readings
from estimator.field.statistics import Mask, Phasors, Reals, filled, wrapped

_DEGREE = 3  # follows swings up to about 0.7 Hz, and leaves a seventh of the noise's variance at 30 frames/s
_FEWEST_FRAMES = 3 * (_DEGREE + 1)
_MOST_SCATTER = 5.0  # times the learned variance: one frame at 10 sigma gets there, or a step of 8
_MOST_CHANGE = 0.01  # of a voltage; the tangent's error is about its square
_SAME_INSTANT_S = 1e-4  # in which a skew of 100 ppm adds 0.01 µs
_LEAST_SHARE = 0.8  # of the frames, in each channel


@dataclass(frozen=True)
class SmoothChange:
    """Each channel's phasors are its last reading, times `turn * (1 + shapes @ sizes)`."""

    turn: Phasors  # (n,) that all channels share
    shapes: Reals  # (n, degree + 1); the first is 1 and the others have no mean
    sizes: Phasors  # (degree + 1, channels)


@lru_cache(maxsize=8)
def _polynomials(times_s: tuple[float, ...]) -> Reals:
    """Orthogonal over these frames, with a mean square of 1."""
    shapes = np.linalg.qr(np.vander(times_s, _DEGREE + 1, increasing=True)).Q
    return np.asarray(shapes / shapes[0, 0])


class LastUpdate:
    """`clock_turn` is (n, channels), and takes the clocks' known errors out of frames at these times."""

    def __init__(self, time_s: Reals, clock_turn: Phasors, readings: Readings, is_voltage: Mask) -> None:
        self._time_s = time_s.copy()
        self._unheard = np.flatnonzero(~(np.abs(readings.at_end) > 0))
        self._scale = clock_turn / readings.at_end
        self._voltages = (is_voltage & np.isfinite(readings.at_end)).astype(complex)
        noise = len(time_s) * readings.average_variance / np.abs(readings.at_end) ** 2
        self._most_squares = _MOST_SCATTER * (len(time_s) - _DEGREE - 1) * noise.T.ravel()

    def change(self, time_s: Reals, phasors: Phasors) -> SmoothChange | None:
        """None unless the window is quiet."""
        frames = len(time_s)
        if frames < _FEWEST_FRAMES or frames != len(self._time_s):
            return None
        if np.abs(time_s - self._time_s).max() > _SAME_INSTANT_S:
            return None
        relative = phasors * self._scale
        relative[:, self._unheard] = 1
        present = np.isfinite(relative)
        complete = bool(present.all())
        if not complete and present.sum(axis=0).min() < _LEAST_SHARE * frames:
            return None
        shapes = _polynomials(tuple(time_s.tolist()))
        common_rad = np.angle((relative if complete else np.where(present, relative, 0)) @ self._voltages)
        common_rad[1:] = common_rad[0] + np.cumsum(wrapped(common_rad[1:] - common_rad[:-1]))
        turn = np.exp(1j * (shapes @ (common_rad @ shapes / frames)))
        relative *= turn.conj()[:, None]
        relative[:, self._unheard] = 1
        parts = (relative if complete else filled(relative, hold=True)).view(np.float64)
        fitted = shapes.T @ parts / frames
        parts -= shapes @ fitted
        sizes = fitted.view(np.complex128)
        sizes[0] -= 1
        scatters = (np.einsum("ij,ij->j", parts, parts) > self._most_squares).any()
        if scatters or not np.abs(sizes * self._voltages).max() < _MOST_CHANGE:
            return None
        return SmoothChange(turn, shapes, sizes)
