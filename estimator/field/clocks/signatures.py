"""The table of signatures: what a step or a drift of one clock adds to its angle, and what the grid does.

Each fault's test is the least-squares size of its signature over that size's standard deviation, which is
the generalised likelihood ratio. The grid's signatures widen the standard deviation wherever they are seen.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from estimator.field.clocks.invariants import OwnSeries
from estimator.field.statistics import Reals, excess, ratio
from estimator.field.thresholds import TVE_LIMIT, threshold_sigmas


@dataclass(frozen=True)
class StepSignature:
    """A step between two stretches of frames, beside a polynomial that the grid may add."""

    before_s: float
    after_s: float
    gap_s: float  # left out between them, since a PMU's filter smears a step
    degree: int


STEPS = (
    StepSignature(0.2, 0.2, 0.0, 3),  # sharp, on a swinging grid
    StepSignature(0.2, 0.2, 0.07, 1),  # smeared
    StepSignature(0.2, 0.2, 0.0, 0),  # brief, or at the very end
    StepSignature(1.0, 0.27, 0.0, 0),  # small, and soon after it happened
    StepSignature(0.6, 0.6, 0.0, 0),  # small, on a still grid
)
SHARP, SMEARED, BRIEF = range(3)
RAMPS_S = (
    1,
    2,
    3,
    4,
    6,
    8,
    10,
    12,
    14,
    17,
    20,
    24,
    32,
    48,
    62,
)  # drifts that have lasted this long; 1 is a step
RAMP_SIGMAS = threshold_sigmas(len(RAMPS_S))

# What sound clocks and a quiet grid always do.
PULSE_US = 0.5  # a locked receiver's pulse is good to 1 µs, taken as two sigma
WALK_US = 0.24  # an angle's wander against the others', in a second; beyond it, a clock is suspect
GRID_WALK_US = 0.5  # and what it may be at a generator, unseen beneath the noise; beyond it, a clock fails
# A grid's disturbances have heavier tails than a Gaussian: what is learned of them counts this much more.
_HEAVY_TAILS = 1.5
_CHANCE_EXCESS = 2.0  # a scale learned from n values may exceed the truth by this over root n

# Signs that the grid itself has moved. Each sigma is of the angle that goes with a relative change.
_CHANCE_SIGMAS = 4.6  # that one of a PMU's invariants reaches by noise alone
_MAGNITUDE_LEVERAGE = 3.0  # on a transmission line an angle moves many times more than a magnitude
_LINE_ANGLE_RAD = 0.02  # across a usual line at the PMU's load; five sigma are 6 degrees
_EXTREME = 5.0  # times those: the most that any sudden change is allowed


def step_sigmas(slots: int) -> float:
    return threshold_sigmas(slots * len(STEPS))


@lru_cache(maxsize=64)
def step_taps(signature: StepSignature, slots: int) -> tuple[Reals, int]:
    """The least-squares weights of the step's size, and the index of the first frame after the step."""
    before, after = (
        max(round(s * slots), signature.degree + 2) for s in (signature.before_s, signature.after_s)
    )
    gap = round(signature.gap_s * slots)
    frames = np.r_[np.arange(before), before + gap + np.arange(after)]
    trend = np.vander((frames - before) / slots, signature.degree + 1)
    taps = np.zeros(before + gap + after)
    taps[frames] = np.linalg.pinv(np.c_[frames >= before, trend])[0]
    return taps, before + gap // 2


@dataclass(frozen=True)
class Ramps:
    """The drifts that fit in so many seconds, each rising from 0 to 1 at the last second."""

    lengths_s: Reals  # (ramps,)
    shapes: Reals  # (ramps, seconds)
    taps: Reals  # the least-squares weights of each one's size, beside as long a stretch before it
    spans_s: Reals  # of the two together
    noise_gain: Reals  # (ramps, 1): the size's variance, for unit white noise
    walk_gain: Reals  # and for a unit random walk


@lru_cache(maxsize=128)
def ramps_in(seconds: int) -> Ramps:
    lengths_s = np.array([length for length in RAMPS_S if length < seconds], float)
    ago_s, spans_s = np.arange(seconds)[::-1], np.minimum(2 * lengths_s, seconds)
    shapes, used = np.maximum(1 - ago_s / lengths_s[:, None], 0), ago_s < spans_s[:, None]
    taps = (shapes - (shapes.sum(axis=1) / spans_s)[:, None]) * used
    taps /= np.square(taps).sum(axis=1, keepdims=True)
    gains = (np.square(each).sum(axis=1, keepdims=True) for each in (taps, np.cumsum(taps, axis=1)))
    return Ramps(lengths_s, shapes, taps, spans_s, *gains)


def coloured_variance(learned_sigma: Reals, white_sigma: Reals, samples: Reals | int = 60) -> Reals:
    """What the grid adds to the white noise, as far as the PMU's own past shows it."""
    return _HEAVY_TAILS**2 * excess(learned_sigma, (1 + _CHANCE_EXCESS / np.sqrt(samples)) * white_sigma)


def usual_angle_rad(own: OwnSeries) -> Reals:
    """For each invariant, the sigma of the angle that the grid moves with a unit change of it."""
    return np.where(own.is_current, _LINE_ANGLE_RAD, _MAGNITUDE_LEVERAGE)


def unusual_variance(own: OwnSeries, sizes: Reals, usual: Reals, sigma_us: Reals, us_per_rad: float) -> Reals:
    """(signatures,) what the grid adds to an angle's variance, where invariants have left their habit.

    The angle may be as many of its own sigmas away as they are, as far as physics allows.
    """
    leverage = np.where(own.is_current, 1.0, _MAGNITUDE_LEVERAGE)
    alike = excess(ratio(sizes, usual), _CHANCE_SIGMAS) * (leverage * sigma_us[:, None]) ** 2
    most = (_EXTREME * usual_angle_rad(own) * sizes * us_per_rad) ** 2
    most[(np.abs(sizes) > TVE_LIMIT) & ~own.is_current] = np.inf  # a fault or an islanding may do anything
    return np.asarray(np.fmin(alike, most).max(axis=1))
