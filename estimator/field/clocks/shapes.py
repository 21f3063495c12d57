"""What a clock's error did, by likelihood: a step, or a ramp that has ended or goes on.

Each is a ramp from 0 to `size` between two instants, beside a free baseline. The cost of one is the weighted
sum of squares that it leaves, and the search tries a grid of starts and ends.
"""

from dataclasses import dataclass, replace

import numpy as np

from estimator.field.clocks.frames import MID_SECOND
from estimator.field.statistics import Reals, ratio
from estimator.field.thresholds import BLOCKS, LONGEST_STEP_S, MEMORY_S, SHAPE_SIGMAS

_INSTANT_S = 1e-3  # the length of a ramp that stands for a step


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
    time_s, now_s = seconds.time_s, float(seconds.time_s[-1]) + MID_SECOND
    instants_s = np.unique(np.r_[time_s - MID_SECOND, time_s, time_s + MID_SECOND])
    instants_s = instants_s[np.unique(np.linspace(0, len(instants_s) - 1, MEMORY_S).astype(np.intp))]
    start_s, end_s = instants_s[np.array(np.triu_indices(len(instants_s)))]
    end_s = end_s + _INSTANT_S
    shapes = _area(time_s + MID_SECOND, start_s, end_s) - _area(time_s - MID_SECOND, start_s, end_s)
    weight = 1 / seconds.sigma_us**2
    centre = shapes @ weight / weight.sum()
    shapes -= centre[:, None]
    precision = np.square(shapes) @ weight
    size_us = ratio(shapes @ (weight * seconds.error_us), precision)
    gain = size_us**2 * precision  # what it takes off the sum of squares

    def best_of(candidates: np.ndarray) -> FittedRamp | None:
        at = int(np.where(candidates, gain, -1).argmax())
        if gain[at] < gain.max() - SHAPE_SIGMAS**2:
            return None
        return FittedRamp(
            start_s=float(start_s[at]),
            end_s=float(end_s[at]),
            size_us=float(size_us[at]),
            sigma_us=float(np.sqrt(ratio(1, precision[at], np.inf))),
            baseline_us=float(seconds.error_us @ weight / weight.sum() - size_us[at] * centre[at]),
        )

    best = best_of(gain >= 0)
    assert best is not None
    is_step = end_s - start_s < LONGEST_STEP_S
    step = best_of(is_step)
    return Fits(best, step and _between_levels(seconds, step), best_of(~is_step & (end_s >= now_s)))


def _between_levels(seconds: Course, step: FittedRamp) -> FittedRamp:
    """The grid of instants is too coarse for the second that holds the step, so that is left out."""
    before = max(int((seconds.time_s < step.start_s - MID_SECOND).sum()), 1)
    after = max(int((seconds.time_s > step.end_s + MID_SECOND).sum()), 1)
    sides = seconds[:before], seconds[-after:]
    before_us, after_us = (float(np.average(side.error_us, weights=side.sigma_us**-2)) for side in sides)
    sigma_us = sum(1 / (side.sigma_us**-2).sum() for side in sides) ** 0.5
    return replace(step, size_us=after_us - before_us, sigma_us=float(sigma_us), baseline_us=before_us)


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
