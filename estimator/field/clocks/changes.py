"""How far each pair's clocks have parted between two times, with an honest sigma.

A relation that is no true line errs in proportion to what it is asked to predict, so

    σ² = noise² + scatter² · (1 + activity²) + (the magnitude that it missed)² + (the frequency's change)²

`scatter` is what the relation usually leaves of the angle. `activity` is how many times further than usual
something has moved that no clock can move: a magnitude or a current of either PMU, or most of the fleet.

That sigma decides what can be ruled out. Before a clock is blamed, the grid's part of it is widened, and the
wander that nothing would show is added. Between the two sigmas a clock is neither sound nor faulty.
"""

from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import Any

import numpy as np

from estimator.field.clocks.jumps import Jumps
from estimator.field.clocks.means import Means
from estimator.field.clocks.relations import BEND_MEDIAN, Relations, Scatter, with_no_current
from estimator.field.statistics import Indices, Mask, Phasors, Reals, excess, median, ratio, zeroed
from estimator.field.thresholds import (
    ANGLE_OVER_MAGNITUDE,
    CHANCE_ACTIVITY,
    FAULT_SIGMAS,
    FILTER_US_PER_HZ,
    HEAVY_TAILS,
    SHORT_SAMPLE_S,
    UNSEEN_RAMP_US_S,
    UNSEEN_WALK_US,
)

# What turns a jump's median size into the same measure of white noise as a second difference's is.
_JUMP_SCALE = BEND_MEDIAN / 2**0.5 / NormalDist().inv_cdf(0.75)
_ANGLE_SIGMA = ANGLE_OVER_MAGNITUDE / FAULT_SIGMAS  # of what a flow does to an angle, for a unit of magnitude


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
    fleet_us = _low_quantile(moved_us.imag[:, : relations.pmus])
    moved_us.imag = _within_a_cycle(moved_us.imag - fleet_us, relations)
    moved_us, flowed = moved_us.astype(np.complex64), flowed.astype(np.complex64)
    left_us, scatter = relations.left_us(moved_us, flowed, before.admittance), relations.scatter[span]

    # The scatter is the noise's as far as chance allows, and the rest is the grid's.
    white, usual = _of_both(relations, before.variance + after.variance), scatter.residual_us.imag**2
    widening = 1 + ratio(SHORT_SAMPLE_S, relations.seconds[relations.pairs].min(axis=0)).astype(np.float32)
    noise = np.clip(usual * (2 / BEND_MEDIAN**2), white, 2 * widening * white)
    beyond_noise = np.maximum(usual - 2 * widening * white, 0)
    of_habit: Reals = beyond_noise * widening**2
    of_activity, magnitudes = _of_activity(relations, moved_us, flowed, left_us, scatter, beyond_noise)
    of_filters = _column(FILTER_US_PER_HZ * (after.frequency_hz - before.frequency_hz)) ** 2

    lag_s = _column(np.abs(after.time_s - before.time_s))
    unseen = _unseen_wander(relations, lag_s, of_habit, magnitudes)
    noise += of_habit + _of_both(relations, after.rounding_us[:1] ** 2)
    return _changes(relations, left_us, noise, of_activity + of_filters, unseen)


def of_jumps(
    relations: Relations, jumps: Jumps, rows: Indices, usual_us: Reals, rounding_us: Reals
) -> Changes:
    """At these frames, against the scatter of their own second. `usual_us` is (rows, nodes)."""
    moved_us, flowed = jumps.voltage_us[rows], jumps.admittance[rows]
    scatter = relations.scatter_of([_JUMP_SCALE * jumps.voltage_us], [_JUMP_SCALE * jumps.admittance])
    left_us, usual = relations.left_us(moved_us, flowed), scatter.residual_us.imag**2
    noise = usual + _of_both(relations, (_JUMP_SCALE * usual_us) ** 2 + (2 * rounding_us) ** 2)
    of_activity = _of_activity(relations, moved_us, flowed, left_us, scatter, usual)[0]
    # A few frames show a magnitude less well than a mean does, so here it counts even within its noise.
    unseen = np.square(HEAVY_TAILS * left_us.real)
    # A trip turns many angles in one frame, each by its own amount, and a clock does not choose that frame.
    angle_us = moved_us.imag[:, : relations.pmus]
    own_us = np.abs(angle_us - _low_quantile(angle_us))
    of_others = excess(_low_quantile(own_us, 0.75), CHANCE_ACTIVITY * median(scatter.voltage_us.imag.T))
    unseen += HEAVY_TAILS**2 * of_others * relations.has_no_current
    return _changes(relations, left_us, noise, of_activity, unseen)


def _changes(relations: Relations, left_us: Phasors, usual: Reals, of_grid: Reals, unseen: Reals) -> Changes:
    """The three are variances: what was measured, what is extrapolated from that, and what nothing shows."""
    sigma_us = np.sqrt(usual + of_grid)
    gain_us = _within_a_cycle(left_us.imag, relations) + 0 * sigma_us
    return Changes(relations.pairs, gain_us, sigma_us, np.sqrt(usual + HEAVY_TAILS**2 * of_grid + unseen))


def _of_activity(
    relations: Relations,
    moved_us: Phasors,
    flowed: Phasors,
    left_us: Phasors,
    usual: Scatter,
    beyond_noise: Reals,
) -> tuple[Reals, Reals]:
    """The variance for what no clock moves and has moved unusually far; and each magnitude's excess."""
    pmus, of_angle = relations.pmus, usual.residual_us.imag**2
    fleet = excess(
        _low_quantile(np.abs(moved_us.imag[:, :pmus]) / usual.voltage_us.imag[:, :pmus]), CHANCE_ACTIVITY
    )
    magnitudes = excess(moved_us.real / usual.voltage_us.real, CHANCE_ACTIVITY)
    missed = excess(left_us.real / usual.residual_us.real, CHANCE_ACTIVITY)
    variance = of_angle * np.maximum(_greater(relations, np.maximum(magnitudes, fleet)), missed)
    if flowed.shape[1]:
        flows = np.abs(flowed)
        of_flows, most = (
            _greater(relations, np.max(with_no_current(each)[:, relations.currents_of], axis=1))
            for each in (
                excess(ratio(flows, usual.admittance), CHANCE_ACTIVITY),
                zeroed(flows * relations.us_per_flow) ** 2,
            )
        )
        # Where noise hides the grid, the scatter overstates what a flow can do to an angle.
        variance = np.maximum(variance, np.minimum(of_angle * of_flows, most + beyond_noise * of_flows))
    of_missed = (_ANGLE_SIGMA * usual.residual_us.real) ** 2 * missed
    return variance + of_missed, magnitudes * usual.voltage_us.real**2


def _unseen_wander(relations: Relations, lag_s: Reals, of_habit: Reals, magnitudes: Reals) -> Reals:
    """The variance of what the power flow may have done in that time, with nothing to show it."""
    ramp = (UNSEEN_RAMP_US_S**2 + (HEAVY_TAILS * relations.usual_rate_us_s) ** 2) * relations.unexplained
    variance = ramp * lag_s**2 + UNSEEN_WALK_US**2 * lag_s
    if relations.has_no_current.any():  # its scatter may add up, and a magnitude is a flow's only trace
        walk = HEAVY_TAILS**2 * of_habit * np.maximum(lag_s - 1, 0)  # the scatter holds the first second's
        variance += (walk + _ANGLE_SIGMA**2 * _greater(relations, magnitudes)) * relations.has_no_current
    return np.asarray(variance)


def _greater(relations: Relations, of_nodes: Reals) -> Reals:
    return np.asarray(np.maximum(*(of_nodes.take(each, axis=1) for each in relations.pairs)))


def _of_both(relations: Relations, variance: Reals) -> Reals:
    single = variance.astype(np.float32)
    return np.asarray(single.take(relations.pairs[0], axis=1) + single.take(relations.pairs[1], axis=1))


def _column(values: Reals) -> Reals:
    return np.asarray(values[:, None], np.float32)


def _within_a_cycle(error_us: Reals, relations: Relations) -> Reals:
    cycle_us = 2 * np.pi * relations.us_per_rad
    return np.asarray(error_us - cycle_us * np.rint(error_us / cycle_us))


def _low_quantile(values: Reals, share: float = 0.5) -> Reals:
    """(rows, 1). It is one of the row's values, so that of two PMUs one stands still."""
    place = (np.maximum(np.isfinite(values).sum(axis=1) - 1, 0) * share).astype(np.intp)
    return np.asarray(np.sort(values, axis=1)[np.arange(len(values)), place, None])
