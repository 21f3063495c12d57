"""The standard deviations that the paper's filters assume."""

from dataclasses import dataclass

import numpy as np

from estimator.linear_model import Reals


@dataclass(frozen=True)
class Noise:
    """The defaults are the paper's Table 1. The first two may hold a value for each PMU."""

    magnitude: float | Reals = 1e-3  # of one frame, as a fraction
    angle_rad: float | Reals = 1e-3  # of one frame
    skew_rad_s: float = 1e-2  # the prior of alpha
    offset_rad: float = 2e-4  # the prior of beta

    def __post_init__(self) -> None:
        of_frames = np.r_[self.magnitude, self.angle_rad]
        if not np.all((of_frames > 0) & np.isfinite(of_frames)):
            raise ValueError("the noise of magnitude and angle must be finite and above zero")
        if not (0 <= self.skew_rad_s < np.inf and 0 <= self.offset_rad < np.inf):
            raise ValueError("the priors of skew and offset must be finite and not negative")


@dataclass(frozen=True)
class ProcessNoise:
    """The paper's W: how far the state walks in each frame interval, whether or not the frame arrives."""

    frame_s: float
    load: float = 0.0  # as a fraction of each load's prior standard deviation
    skew_rad_s: float = 0.0
    offset_rad: float = 0.0

    def __post_init__(self) -> None:
        if not self.frame_s > 0:
            raise ValueError("the frame interval must be above zero")
        if not all(0 <= sigma < np.inf for sigma in (self.load, self.skew_rad_s, self.offset_rad)):
            raise ValueError("process noise must be finite and not negative")


TABLE_1 = Noise()
