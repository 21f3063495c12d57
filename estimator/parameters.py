"""The standard deviations that the paper's filters assume."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Noise:
    """Standard deviations. The defaults are the paper's Table 1.

    Attributes:
        magnitude: Of one frame, as a fraction. It may hold a value for each PMU.
        angle_rad: Of one frame. It may hold a value for each PMU.
        skew_rad_s: The prior of the skew, the paper's alpha.
        offset_rad: The prior of the offset, the paper's beta.

    Raises:
        ValueError: A value is negative or not finite, or a frame's noise is zero.
    """

    magnitude: float | NDArray[np.float64] = 1e-3
    angle_rad: float | NDArray[np.float64] = 1e-3
    skew_rad_s: float = 1e-2
    offset_rad: float = 2e-4

    def __post_init__(self) -> None:
        of_frames = np.r_[self.magnitude, self.angle_rad]
        if not np.all((of_frames > 0) & np.isfinite(of_frames)):
            raise ValueError("the noise of magnitude and angle must be finite and above zero")
        if not (0 <= self.skew_rad_s < np.inf and 0 <= self.offset_rad < np.inf):
            raise ValueError("the priors of skew and offset must be finite and not negative")


@dataclass(frozen=True)
class ProcessNoise:
    """The paper's W: how far the state walks in each frame interval, whether or not the frame arrives.

    Attributes:
        frame_s: The frame interval.
        load: A load's step, as a fraction of its prior standard deviation.
        skew_rad_s: The standard deviation of a skew's step.
        offset_rad: The standard deviation of an offset's step.

    Raises:
        ValueError: The interval is not above zero, or a step is negative or not finite.
    """

    frame_s: float
    load: float = 0.0
    skew_rad_s: float = 0.0
    offset_rad: float = 0.0

    def __post_init__(self) -> None:
        if not self.frame_s > 0:
            raise ValueError("the frame interval must be above zero")
        if not all(0 <= sigma < np.inf for sigma in (self.load, self.skew_rad_s, self.offset_rad)):
            raise ValueError("process noise must be finite and not negative")


TABLE_1 = Noise()
