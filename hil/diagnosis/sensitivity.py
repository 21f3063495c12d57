"""A pass is a claim: the smallest step and drift of each clock that would not have passed.

A clock passes only while its angle keeps within half the 1 % budget of the other clocks', or of the grid's
model. A fault of that size, plus the range that the angle has anyway, is then certain to break the bound.
"""

from dataclasses import dataclass

import numpy as np

from estimator.field import FieldEstimate
from estimator.field.clocks.frames import BESIDE_THE_RESET_S, MID_SECOND
from estimator.field.clocks.steps import LEAST_SECONDS
from estimator.field.statistics import Mask, Reals, mean, ratio
from estimator.field.thresholds import budget_us, us_per_rad
from hil.diagnosis.history import History

WITNESSED_SHARE = 0.8  # of the seconds
_PARTS = 10  # of a second
_LEAST_PATTERN_US = 2.0  # a locked clock may be 1 µs off either way
_NOISE_RANGE = 6.0  # sigmas: ten Gaussian values span more once in a thousand times
_SMEAR_SHARE = 0.15  # of a sawtooth, that the ringing of a PMU's filter may leave


@dataclass(frozen=True)
class Sensitivity:
    """For each PMU. A smallest size is NaN where no fault would show."""

    bound_us: float  # on the range
    range_us: Reals
    by_the_grid: Mask  # the range is that of its offset, which no power flow moves
    witnessed: Mask  # for long enough
    smallest_step_us: Reals
    smallest_drift_us_s: Reals  # over the last half of the data
    within_budget: Mask
    pattern_us: Reals  # from top to bottom, of what repeats in every second and is not its sawtooth
    pattern_bound_us: Reals


def sensitivity_of(history: History, last: FieldEstimate) -> Sensitivity:
    budget, clocks = budget_us(history.nominal_hz), last.clocks
    bound_us, range_us, by_the_grid = budget / 2, clocks.range_us, np.zeros(len(history.stations), bool)
    if last.grid is not None:
        # An offset whose sigma is large moves with the loads, and says less than the other clocks do.
        by_the_grid = np.isfinite(last.grid.range_us) & (last.offset_sigma_us < bound_us / 2)
        by_the_grid &= np.bincount(clocks.first_on_clock)[clocks.first_on_clock] == 1
        by_the_grid &= (range_us > bound_us) | np.array(
            [any(e.kind == "wandering" for e in own) for own in clocks.events]
        )
        range_us = np.where(by_the_grid, last.grid.range_us, range_us)
    seconds = history.last_s - history.first_s
    witnessed = history.witnessed_windows >= max(WITNESSED_SHARE * history.windows, LEAST_SECONDS)
    certain_us = np.where(witnessed, bound_us + range_us, np.nan)
    step_us = np.where(by_the_grid, certain_us, np.minimum(certain_us, clocks.smallest_step_us))
    shown_s = np.minimum(history.last_witnessed_second + MID_SECOND, history.last_s) - (
        history.first_s + seconds / 2
    )
    drift_us_s = ratio(certain_us, shown_s, np.nan)
    within_budget = (step_us <= budget) & (drift_us_s * seconds / 2 <= budget)
    return Sensitivity(
        bound_us,
        range_us,
        by_the_grid,
        witnessed,
        step_us,
        drift_us_s,
        within_budget,
        *_pattern(history, last),
    )


def _pattern(history: History, last: FieldEstimate) -> tuple[Reals, Reals]:
    """Its size, and the size that noise and a misjudged smear could give it."""
    clocks, (time_s, error_us, count) = last.clocks, history.fold
    reset_ppm = np.nan_to_num(clocks.reset_ppm)
    clear = (np.abs(time_s - MID_SECOND) < MID_SECOND - BESIDE_THE_RESET_S) | (
        np.abs(reset_ppm) < _LEAST_PATTERN_US
    )
    left_us = np.where(clear, error_us - reset_ppm * time_s, np.nan)
    parts = np.array([mean(part) for part in np.array_split(left_us, _PARTS)])
    frames = np.where(clear, count, 0).sum(axis=0) / _PARTS
    noise_us = (
        np.nan_to_num(clocks.noise[1]) * abs(us_per_rad(history.nominal_hz)) / np.sqrt(np.maximum(frames, 1))
    )
    bound_us = _LEAST_PATTERN_US + _NOISE_RANGE * noise_us + _SMEAR_SHARE * np.abs(reset_ppm)
    return np.nan_to_num(np.fmax.reduce(parts) - np.fmin.reduce(parts)), bound_us
