"""How far each pair's clocks have parted between two times, with an honest sigma.

A relation that is no true line errs in proportion to what it is asked to predict, so

    σ² = noise² + scatter² · (1 + activity²) + (the magnitude that it missed)² + (the frequency's change)²

`scatter` is what the relation usually leaves of the angle. `activity` is how many times further than usual
something has moved that no clock can move: a magnitude or a current of either PMU, or most of the fleet.
"""

from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import Any

import numpy as np

from estimator.field.clocks.jumps import Jumps
from estimator.field.clocks.means import Means
from estimator.field.clocks.relations import BEND_MEDIAN, LEAST_SCATTER, Relations, Scatter
from estimator.field.statistics import Indices, Mask, Phasors, Reals, excess, median, ratio, zeroed
from estimator.field.thresholds import (
    CHANCE_ACTIVITY,
    FILTER_US_PER_HZ,
    HEAVY_TAILS,
    MAGNITUDE_LEVERAGE,
    SHORT_SAMPLE_S,
    UNSEEN_FLEET_SHARE,
    UNSEEN_RAMP_US_S,
    UNSEEN_WALK_US,
)

# What turns a jump's median size into the same measure of white noise as a second difference's is.
_JUMP_SCALE = BEND_MEDIAN / 2**0.5 / NormalDist().inv_cdf(0.75)


@dataclass(frozen=True)
class Changes:
    """How far the second clock of each pair has gained on the first: (comparisons, pairs). NaN is unknown."""

    pairs: Indices  # (2, pairs) of nodes
    gain_us: Reals
    sigma_us: Reals
    blame_sigma_us: Reals  # wider, by what the power flow might have done with nothing to show it

    def __getitem__(self, rows: Any) -> "Changes":
        return Changes(self.pairs, self.gain_us[rows], self.sigma_us[rows], self.blame_sigma_us[rows])

    def among(self, nodes: Mask) -> "Changes":
        """Only where both nodes are among these, which are (nodes,) or (comparisons, nodes)."""
        if nodes.all():
            return self
        both = nodes.take(self.pairs[0], axis=-1) & nodes.take(self.pairs[1], axis=-1)
        return replace(self, gain_us=np.where(both, self.gain_us, np.nan))

    def second_best_sigma_us(self, witnesses: Indices) -> Reals:
        """(comparisons, nodes): for blame, against the second-best witness or the only one; else NaN."""
        sigma_us = np.hstack(
            [self.blame_sigma_us + 0 * self.gain_us, np.full((len(self.gain_us), 1), np.nan)]
        )
        ordered = np.sort(sigma_us[:, witnesses.T])
        return np.asarray(np.fmax(ordered[..., 0], ordered[..., 1]))


def of_means(relations: Relations, before: Means, after: Means, span: Indices) -> Changes:
    """Row by row. `span` gives the length of each row's means, as an index into `SPANS`."""
    moved_us, flowed = after.voltage_us - before.voltage_us, after.admittance - before.admittance
    moved_us.imag = _within_a_cycle(
        moved_us.imag - _low_median(moved_us.imag[:, : relations.pmus]), relations
    )
    moved_us, flowed = moved_us.astype(np.complex64), flowed.astype(np.complex64)
    left_us, scatter = relations.left_us(moved_us, flowed, before.admittance), relations.scatter[span]
    noise = _of_both(relations, before.variance + after.variance)
    widening = 1 + ratio(SHORT_SAMPLE_S, relations.seconds[relations.pairs].min(axis=0)).astype(np.float32)
    of_activity, usual = (
        _of_activity(relations, moved_us, flowed, left_us, scatter),
        scatter.residual_us.imag**2,
    )
    of_habit = np.maximum(usual - 2 * widening * noise, 0) * widening**2
    of_grid = (
        of_habit
        + of_activity
        + _column(FILTER_US_PER_HZ * (after.frequency_hz - before.frequency_hz)) ** 2
    )
    # The grid also moves beneath the noise, which shows only in that the scatter is a little larger.
    noise = np.clip(usual * (2 / BEND_MEDIAN**2), noise, 2 * widening * noise)
    lag_s = _column(np.abs(after.time_s - before.time_s))
    # With no current to show a flow, its usual scatter may add up as a random walk does.
    without_current = np.square(UNSEEN_RAMP_US_S * lag_s) + HEAVY_TAILS**2 * of_habit * np.maximum(lag_s - 1, 0)
    unseen = without_current * relations.has_no_current + (
        UNSEEN_WALK_US**2 * lag_s
        + np.square(HEAVY_TAILS * relations.usual_rate_us_s * lag_s)
        + np.square(UNSEEN_FLEET_SHARE * zeroed(_low_median(np.abs(moved_us.imag[:, : relations.pmus]))))
    )
    if (span == 0).any():  # a swing may pass through calm values, so the rest of its second counts too
        unseen = unseen + HEAVY_TAILS**2 * zeroed(median(of_activity[span == 0]))
    return _changes(
        relations, left_us, noise + _of_both(relations, after.rounding_us[:1] ** 2), of_grid, unseen
    )


def of_jumps(
    relations: Relations, jumps: Jumps, rows: Indices, usual_us: Reals, rounding_us: Reals
) -> Changes:
    """At these frames, against the scatter of their own second. `usual_us` is (rows, nodes)."""
    moved_us, flowed = jumps.voltage_us[rows], jumps.admittance[rows]
    scatter = relations.scatter_of([_JUMP_SCALE * jumps.voltage_us], [_JUMP_SCALE * jumps.admittance])
    left_us = relations.left_us(moved_us, flowed)
    noise = scatter.residual_us.imag**2 + _of_both(
        relations, (_JUMP_SCALE * usual_us) ** 2 + (2 * rounding_us) ** 2
    )
    # Four frames show a magnitude less well than a mean does, so here it counts even within its noise.
    unseen = (HEAVY_TAILS * MAGNITUDE_LEVERAGE * left_us.real) ** 2
    return _changes(
        relations, left_us, noise, _of_activity(relations, moved_us, flowed, left_us, scatter), unseen
    )


def _changes(relations: Relations, left_us: Phasors, noise: Reals, of_grid: Reals, unseen: Any) -> Changes:
    sigma_us = np.sqrt(noise + of_grid) + LEAST_SCATTER
    gain_us = _within_a_cycle(left_us.imag, relations) + 0 * sigma_us
    return Changes(
        relations.pairs, gain_us, sigma_us, np.sqrt(sigma_us**2 + (HEAVY_TAILS**2 - 1) * of_grid + unseen)
    )


def _of_activity(
    relations: Relations, moved_us: Phasors, flowed: Phasors, left_us: Phasors, usual: Scatter
) -> Reals:
    """The variance that is added where something that no clock moves has moved further than usual."""
    pmus = relations.pmus
    fleet = _low_median(np.abs(moved_us.imag[:, :pmus]) / usual.voltage_us.imag[:, :pmus])
    currents = np.hstack([ratio(np.abs(flowed), usual.admittance), fleet])
    of_nodes = np.fmax(np.abs(moved_us.real) / usual.voltage_us.real, fleet)
    for each in relations.currents_of:
        of_nodes = np.fmax(of_nodes, currents.take(each, axis=1))
    near, far = (excess(of_nodes, CHANCE_ACTIVITY).take(each, axis=1) for each in relations.pairs)
    missed = excess(left_us.real / usual.residual_us.real, CHANCE_ACTIVITY)
    of_angle = usual.residual_us.imag**2 * np.maximum(np.maximum(near, far), missed)
    return np.asarray(of_angle + (MAGNITUDE_LEVERAGE * usual.residual_us.real) ** 2 * missed)


def _of_both(relations: Relations, variance: Reals) -> Reals:
    single = variance.astype(np.float32)
    return np.asarray(single.take(relations.pairs[0], axis=1) + single.take(relations.pairs[1], axis=1))


def _column(values: Reals) -> Reals:
    return np.asarray(values[:, None], np.float32)


def _within_a_cycle(error_us: Reals, relations: Relations) -> Reals:
    cycle_us = 2 * np.pi * relations.us_per_rad
    return np.asarray(error_us - cycle_us * np.rint(error_us / cycle_us))


def _low_median(values: Reals) -> Reals:
    """(rows, 1). It is one of the row's values, so that of two PMUs one stands still."""
    place = np.maximum(np.isfinite(values).sum(axis=1) - 1, 0) // 2
    return np.asarray(np.sort(values, axis=1)[np.arange(len(values)), place, None])
