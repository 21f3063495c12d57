"""What a clock's error did, by likelihood: a step, or a ramp that has ended or goes on.

Each is a ramp from 0 to `size` between two instants, beside a free baseline. The cost of one is the weighted
sum of squares that it leaves, and the search tries a grid of starts and ends.
"""

from dataclasses import dataclass

import numpy as np

from estimator.field.clocks.frames import MID_SECOND
from estimator.field.statistics import Reals, ratio
from estimator.field.thresholds import BLOCKS, MEMORY_S, RETURNED_SHARE, SHAPE_SIGMAS


@dataclass(frozen=True)
class Course:
    """A clock's error against its sound neighbours, as means over spans of time."""

    time_s: Reals  # each span's middle
    error_us: Reals
    sigma_us: Reals

    def __getitem__(self, rows: slice | np.ndarray) -> "Course":
        return Course(self.time_s[rows], self.error_us[rows], self.sigma_us[rows])

    def then(self, later: "Course") -> "Course":
        return Course(
            np.r_[self.time_s, later.time_s],
            np.r_[self.error_us, later.error_us],
            np.r_[self.sigma_us, later.sigma_us],
        )


@dataclass(frozen=True)
class FittedRamp:
    start_s: float
    end_s: float
    size_us: float
    sigma_us: float
    baseline_us: float


@dataclass(frozen=True)
class Fits:
    """The best ramp of all, and the best of two simpler kinds where they fit about as well."""

    best: FittedRamp
    step: FittedRamp | None
    going_on: FittedRamp | None


def fit_ramps(seconds: Course) -> Fits:
    """`seconds` has two means over a second, or more."""
    step, step_gain = _best_step(seconds)
    time_s, weight = seconds.time_s, seconds.sigma_us**-2
    instants_s = np.unique(np.r_[time_s - MID_SECOND, time_s, time_s + MID_SECOND])
    instants_s = instants_s[np.unique(np.linspace(0, len(instants_s) - 1, MEMORY_S).astype(np.intp))]
    start_s, end_s = instants_s[np.array(np.triu_indices(len(instants_s)))]
    # With fewer than two means on the way up, as in a gap, it is a step.
    is_ramp = np.searchsorted(time_s, end_s) - np.searchsorted(time_s, start_s, "right") > 1
    if not is_ramp.any():
        return Fits(step, step, None)
    start_s, end_s = start_s[is_ramp], end_s[is_ramp]
    shapes = _area(time_s + MID_SECOND, start_s, end_s) - _area(time_s - MID_SECOND, start_s, end_s)
    centre = shapes @ weight / weight.sum()
    shapes -= centre[:, None]
    precision = np.square(shapes) @ weight
    size_us = ratio(shapes @ (weight * seconds.error_us), precision)
    gain = size_us**2 * precision  # what it takes off the sum of squares

    def ramp(at: int) -> FittedRamp:
        return FittedRamp(
            start_s=float(start_s[at]),
            end_s=float(end_s[at]),
            size_us=float(size_us[at]),
            sigma_us=float(np.sqrt(ratio(1, precision[at], np.inf))),
            baseline_us=float(np.average(seconds.error_us, weights=weight) - size_us[at] * centre[at]),
        )

    least = max(gain.max(), step_gain) - SHAPE_SIGMAS**2
    going_on = int((gain * (end_s > time_s[-1])).argmax())
    return Fits(
        best=ramp(int(gain.argmax())),
        step=step if step_gain >= least else None,
        going_on=ramp(going_on) if gain[going_on] >= least and end_s[going_on] > time_s[-1] else None,
    )


def _best_step(seconds: Course) -> tuple[FittedRamp, float]:
    """Two levels, and a mean that holds the step and so lies anywhere between them; and what that gains."""
    count, weight, error_us = len(seconds.time_s), seconds.sigma_us**-2, seconds.error_us
    at = np.arange(1, count)
    before, after = np.arange(count) < at[:, None], np.arange(count) > np.minimum(at, count - 2)[:, None]
    precisions = [side @ weight for side in (before, after)]
    low_us, high_us = (
        side @ (weight * error_us) / each for side, each in zip((before, after), precisions, strict=True)
    )
    within_us = np.clip(error_us[at], np.minimum(low_us, high_us), np.maximum(low_us, high_us))
    fitted_us = np.where(before, low_us[:, None], np.where(after, high_us[:, None], within_us[:, None]))
    left = np.square(error_us - fitted_us) @ weight
    best = int(left.argmin())
    size_us = float(high_us[best] - low_us[best])
    share = float((within_us[best] - low_us[best]) / size_us) if size_us else 1.0
    # What is complete in its first mean may have come at any time since the one before.
    was_complete = share > 1 - RETURNED_SHARE
    start_s = float(
        seconds.time_s[best] + MID_SECOND if was_complete else seconds.time_s[best + 1] + MID_SECOND - share
    )
    sigma_us = float(np.sqrt(1 / precisions[0][best] + 1 / precisions[1][best]))
    total = np.square(error_us - np.average(error_us, weights=weight)) @ weight
    return FittedRamp(start_s, start_s, size_us, sigma_us, float(low_us[best])), float(total - left[best])


def _area(time_s: Reals, start_s: Reals, end_s: Reals) -> Reals:
    """(ramps, times): the integral of each ramp from 0 to 1, so that its mean in a second is exact."""
    since_s, length_s = np.maximum(time_s - start_s[:, None], 0), (end_s - start_s)[:, None]
    return np.where(since_s < length_s, since_s**2 / (2 * length_s), since_s - length_s / 2)


def edge_s(time_s: Reals, share: Reals) -> float | None:
    """When blocks rose from 0 to 1, if that took at most two adjacent ones. They begin low and end high."""
    if len(share) < 2:
        return None
    at = int(np.cumsum(share[::-1] - 0.5)[::-1].argmax())  # the likeliest first block after a step
    if not at or time_s[at] - time_s[at - 1] > 1.5 / BLOCKS:
        return None
    return float(time_s[at] + (0.5 - np.clip(share[at - 1 : at + 1], 0, 1).sum()) / BLOCKS)


def legs(error_us: Reals, least_us: float) -> int:
    """How often it goes up or down by at least this much, in turn. A step has one leg, and a pulse two."""
    count, rising, low_us, high_us = 0, None, np.inf, -np.inf
    for each_us in error_us.tolist():
        low_us, high_us = min(low_us, each_us), max(high_us, each_us)
        has_risen, has_fallen = each_us - low_us > least_us, high_us - each_us > least_us
        if (has_risen and rising is not True) or (has_fallen and rising is not False):
            count, rising, low_us, high_us = count + 1, rising is not True and has_risen, each_us, each_us
    return count
