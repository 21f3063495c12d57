"""What every state estimator takes and gives."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    from estimator.prior import GridPrior


@dataclass(frozen=True)
class Window:
    """The n frames of m PMUs from one whole second up to the next."""

    second: int
    time_s: NDArray[np.float64]  # (n,) since the whole second, rising; n may be 0
    voltage_pu: NDArray[np.complex128]  # (n, m); NaN where a frame is missing or marked invalid
    unlocked: NDArray[np.bool_]  # (n, m); the PMU says that it has lost its time source


@dataclass(frozen=True)
class Estimate:
    """The state at a window's last frame. What cannot be known is NaN."""

    second: int
    time_s: float  # since the whole second
    voltage_pu: NDArray[np.complex128]  # (buses,)
    magnitude_sigma_pu: NDArray[np.float64]
    angle_sigma_rad: NDArray[np.float64]
    skew_ppm: NDArray[np.float64]  # (m,); positive is a clock that runs fast
    skew_sigma_ppm: NDArray[np.float64]
    offset_us: NDArray[np.float64]  # (m,) at the whole second; positive is a clock ahead of UTC
    offset_sigma_us: NDArray[np.float64]


class Estimator(Protocol):
    def update(self, window: Window) -> Estimate:
        """Take the next window. Windows come in order; seconds may be skipped."""


class GridEstimator(Estimator, Protocol):
    def relinearise(self, prior: "GridPrior") -> None:
        """Go on at another operating point of the same grid, keeping what is known of the clocks."""
