"""A window that the filter has absorbed, and what its frames show beside the filter's belief."""

from dataclasses import dataclass

import numpy as np

from estimator.field.arrays import ANGLE, MAGNITUDE, Reals, along, ratio
from estimator.field.common_mode import CommonSeries
from estimator.field.reduction import Reduced
from estimator.field.state import State
from estimator.field.tracker import Correction


@dataclass(frozen=True)
class Seen:
    reduced: Reduced
    predicted: Reals
    correction: Correction
    series: CommonSeries
    share: Reals  # (2, m): the weights of the PMUs that speak for the grid
    design: Reals

    def common_course(self, state: State, time_s: Reals) -> Reals:
        """The magnitude and angle (2, n) that all PMUs share beyond the state."""
        series, lines = self.series, along(self.design @ state.mean, self.series.time_s)
        courses = (
            series.mean_of(quantity, self.share[quantity]) - lines[quantity] @ self.share[quantity]
            for quantity in (MAGNITUDE, ANGLE)
        )
        rate_rad_s = np.array([[0.0], [series.rate_rad_s()]])  # carries the angle on to frames left out
        bent = [
            np.interp(time_s, series.time_s, course - rate * series.time_s)
            for course, rate in zip(courses, rate_rad_s, strict=True)
        ]
        return np.asarray(bent + rate_rad_s * time_s)

    def clock_error_rad(self, state: State, time_s: Reals, free: bool) -> Reals:
        """Each PMU's fitted ramp (n, m) plus what each frame leaves unexplained."""
        reduced = self.reduced
        rest = reduced.angle_rad + along(self.predicted[ANGLE] - self.design[ANGLE] @ state.mean, time_s)
        present = reduced.angle_rad != 0
        if free and reduced.used.any(axis=0).sum() > 1:
            weight = present * self.share[ANGLE]
            rest -= ratio((weight * rest).sum(axis=1), weight.sum(axis=1))[:, None]
        elif free:
            used, powers = reduced.used.any(axis=1), np.vander(time_s, 3)
            rest -= powers @ np.linalg.lstsq(powers[used], rest[used])[0]
        return np.where(present, rest + state.mean[state.skew] * time_s[:, None], np.nan)
