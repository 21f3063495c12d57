"""What a clock's error did, by likelihood: a step, a ramp that has ended or goes on, or nothing but wander.

The means of the seconds are taken to be

    error = baseline + size · shape + white noise + a random walk

The walk is the power flow's, and its strength is unknown. The cost of a shape is -2 log likelihood at the
walk that suits it best, and the search tries a grid of starts and ends. Loads can look like any shape for a
few seconds, but leave a rough course around it, which the walk alone explains nearly as well.
"""

from dataclasses import dataclass

import numpy as np

from estimator.field.clocks.frames import MID_SECOND
from estimator.field.statistics import Reals, ratio
from estimator.field.thresholds import (
    BLOCKS,
    MEMORY_S,
    RETURNED_SHARE,
    SHAPE_SIGMAS,
    STEADY_S,
    WILDEST_WALK_US,
)

_WALKS = np.square(WILDEST_WALK_US / 2 ** np.arange(0, 10, 0.5))  # the variances in a second that are tried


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
class FittedPulse:
    """A step is one that has not ended. An edge is None unless it was sudden, and seen."""

    start_s: float | None
    end_s: float | None
    size_us: float
    sigma_us: float


@dataclass(frozen=True)
class Fits:
    """The best ramp of all, and the best of two simpler kinds where they fit about as well."""

    best: FittedRamp
    step: FittedRamp | None
    going_on: FittedRamp | None
    sigmas: float  # by which the best fits better than wander alone


def fit_ramps(seconds: Course) -> Fits:
    """`seconds` has two means over a second, or more."""
    step_s, steps = _steps(seconds)
    start_s, end_s, ramps = _ramps(seconds.time_s)
    start_s, end_s, shapes = np.r_[step_s, start_s], np.r_[step_s, end_s], np.vstack([steps, ramps])
    of_wander, cost, size_us, precision = _costs(seconds, shapes)

    def best_of(kind: np.ndarray) -> FittedRamp | None:
        if not (close := np.flatnonzero(kind & (cost < cost.min() + SHAPE_SIGMAS**2))).size:
            return None
        at = close[cost[close].argmin()]
        before = max(int(np.searchsorted(seconds.time_s, start_s[at] - MID_SECOND, "right")), 1)
        return FittedRamp(
            start_s=float(start_s[at]),
            end_s=float(end_s[at]),
            size_us=float(size_us[at]),
            sigma_us=float(np.sqrt(ratio(1, precision[at], np.inf))),
            baseline_us=float((seconds.error_us - size_us[at] * shapes[at])[:before][-STEADY_S:].mean()),
        )

    best = best_of(cost == cost.min())
    assert best is not None
    sigmas = float(np.sqrt(max(of_wander - cost.min(), 0)))
    return Fits(best, best_of(start_s == end_s), best_of(end_s > seconds.time_s[-1]), sigmas)


def _costs(seconds: Course, shapes: Reals) -> tuple[float, Reals, Reals, Reals]:
    """The cost of wander alone; and each shape's, with its size and the precision of that.

    Differences remove the baseline, and make the walk white. In the eigenvectors of what they make of the
    noise, all is independent, with variances of eigenvalue + walk.
    """
    differences = np.diff(np.eye(len(seconds.time_s)), axis=0) / np.sqrt(np.diff(seconds.time_s))[:, None]
    noise, vectors = np.linalg.eigh(differences * seconds.sigma_us**2 @ differences.T)
    modes, weight = differences.T @ vectors, 1 / (np.abs(noise)[:, None] + _WALKS)
    error_us, shapes = seconds.error_us @ modes, shapes @ modes
    of_wander = error_us**2 @ weight - np.log(weight).sum(axis=0)
    precision = shapes**2 @ weight
    size_us = ratio(shapes * error_us @ weight, precision)
    cost = of_wander - size_us**2 * precision
    best = np.arange(len(cost)), cost.argmin(axis=1)
    return float(of_wander.min()), cost[best], size_us[best], precision[best]


def _steps(seconds: Course) -> tuple[Reals, Reals]:
    """The start and the shape of one in each second, whose mean may lie anywhere between its neighbours'."""
    time_s, error_us = seconds.time_s, seconds.error_us
    first_us, whole_us = np.diff(error_us), np.r_[error_us[2:], error_us[-1]] - error_us[:-1]
    share = np.clip(ratio(first_us * whole_us, whole_us**2, 1.0), 0, 1)
    later = np.arange(len(time_s)) - np.arange(1, len(time_s))[:, None]
    # What is complete in its first mean may have come at any time since the one before.
    start_s = np.where(share > 1 - RETURNED_SHARE, time_s[:-1], time_s[1:] - share) + MID_SECOND
    return start_s, np.where(later == 0, share[:, None], later > 0)


def _ramps(time_s: Reals) -> tuple[Reals, Reals, Reals]:
    """Starts, ends and shapes. With fewer than two means on the way up, as in a gap, it would be a step."""
    instants_s = np.unique(np.r_[time_s - MID_SECOND, time_s, time_s + MID_SECOND])
    instants_s = instants_s[np.unique(np.linspace(0, len(instants_s) - 1, MEMORY_S).astype(np.intp))]
    start, end = np.nonzero(
        np.searchsorted(time_s, instants_s) - np.searchsorted(time_s, instants_s, "right")[:, None] > 1
    )
    since_s = time_s - instants_s[:, None]
    # Each second's mean of max(t - instant, 0).
    hinges = np.where(since_s > MID_SECOND, since_s, np.maximum(since_s + MID_SECOND, 0) ** 2 / 2)
    start_s, end_s = instants_s[start], instants_s[end]
    return start_s, end_s, (hinges[start] - hinges[end]) / (end_s - start_s)[:, None]


def fit_pulse(blocks: Course, baseline_us: float) -> FittedPulse:
    """The run of blocks that departs most clearly from the baseline, by least squares."""
    error_us, weight = blocks.error_us - baseline_us, blocks.sigma_us**-2
    total, precision = (np.r_[0, np.cumsum(each)] for each in (weight * error_us, weight))
    gain = ratio(np.square(total - total[:, None]), precision - precision[:, None])
    first, end = np.unravel_index(gain.argmax(), gain.shape)
    inside = slice(first + 1, end - 1) if end - first > 2 else slice(first, end)  # an edge may lie in a block
    size_us = float(ratio(weight[inside] @ error_us[inside], weight[inside].sum()))
    least_us = np.abs(error_us) - SHAPE_SIGMAS * blocks.sigma_us
    if least_us.max(initial=0) > abs(size_us):  # it is not flat, as when a clock slews back
        inside = slice(top := least_us.argmax(), top + 1)
        size_us = float(error_us[top])
    share = error_us / (size_us or 1.0)
    return FittedPulse(
        start_s=_edge_s(blocks.time_s[:end], share[:end], int(first)),
        end_s=_edge_s(blocks.time_s[first:], 1 - share[first:], int(end - first)),
        size_us=size_us,
        sigma_us=float(np.sqrt(ratio(1, weight[inside].sum(), np.inf))),
    )


def _edge_s(time_s: Reals, share: Reals, at: int) -> float | None:
    """When the share rose from 0 to 1, about this block. None if that was in a gap, or took a second."""
    if not 0 < at < len(time_s) or time_s[at] - time_s[at - 1] > 1.5 / BLOCKS:
        return None
    edge_s = float(time_s[at] + (MID_SECOND - np.clip(share[at - 1 : at + 1], 0, 1).sum()) / BLOCKS)
    near = np.abs(since_s := time_s - edge_s) < MID_SECOND
    as_a_step, as_a_ramp = (
        np.square(share - np.clip(since_s / length_s + MID_SECOND, 0, 1))[near].sum()
        for length_s in (1 / BLOCKS, 1)
    )
    return edge_s if as_a_step < as_a_ramp else None
