"""Looks for a drift of one clock that has lasted until the latest second, or a step across a gap."""

import numpy as np

from estimator.field.clocks.frames import MID_SECOND, RESOLUTION, EvenFrames
from estimator.field.clocks.invariants import Invariants
from estimator.field.clocks.levels import SECONDS, Levels
from estimator.field.clocks.signatures import (
    GRID_WALK_US,
    PULSE_US,
    RAMP_SIGMAS,
    WALK_US,
    Ramps,
    coloured_variance,
    ramps_in,
    unusual_variance,
    usual_angle_rad,
)
from estimator.field.clocks.steps import LEAST_SECONDS, Departure
from estimator.field.clocks.votes import Ballot
from estimator.field.statistics import (
    Mask,
    Reals,
    excess,
    filled,
    line_slopes,
    mean,
    median,
    pushed,
    robust_sigma,
    winsorised_sigma,
)
from estimator.field.thresholds import TVE_LIMIT

_WALK_LAG_S = 3
_LAGS_AGREE = 4.0  # to within this factor on a walk's variance
_WALK_MEMORY = 10  # minutes; the loads' habits change more slowly
_SETTLING_S = 8  # the frames that the search for steps learns from
_TREND_LAG_S = 4
_SAME_DISTURBANCE_S = 1.0  # a swing's first half-cycle
# A ramp both shorter and smaller may be one of the loads' larger moves.
_BRIEF_S, _BRIEF_RAD = 4, TVE_LIMIT / 3
_FIRST_SECONDS = 10
_FIRST_SECONDS_FADE_S = 3.0
_BEND_GAIN = np.sqrt(1 + 4 + 1)  # of a second difference, on white noise


def _bends(values: Reals, lag: int) -> Reals:
    """Second differences, which a drift reaches only at its start."""
    return np.asarray(values[2 * lag :] - 2 * values[lag:-lag] + values[: -2 * lag])


def _against_the_others(ballot: Ballot, sizes_us: Reals) -> Reals:
    """The levels were taken against the others' already, but a faulty clock may have had a vote in that.

    Doing it again would double the distance between two equal groups, so it may only make a size smaller.
    """
    again_us = sizes_us - ballot.centre(sizes_us)
    return np.where(np.abs(again_us) > np.abs(sizes_us), sizes_us, again_us)


def _dispersion(ballot: Ballot, ramps: Ramps, sizes_us: Reals, sigma_us: Reals) -> Reals:
    """(ramps, 1). Angles that have parted over some span could have over any, at no greater a rate."""
    shares = np.minimum(ramps.lengths_s[:, None] / ramps.lengths_s, 1)
    return np.asarray(np.max(shares**2 * ballot.dispersion(sizes_us, sigma_us), axis=1, keepdims=True))


def _sigmas(sizes_us: Reals, variance: Reals, usable: Mask) -> Reals:
    """(ramps, series): the weaker of the two tests."""
    return np.asarray(np.nan_to_num(sizes_us / np.sqrt(variance)).min(axis=0) * usable)


class DriftSearch:
    def __init__(self, series: int, invariants: Invariants, us_per_rad: float) -> None:
        self._invariants, self._us_per_rad = invariants, us_per_rad
        self._swing_variance = np.empty((0, series))  # in the first seconds
        self._disturbed_s = np.full(series, -np.inf)
        self._past_bends_us, self._bends_due_s = np.empty((0, series)), -np.inf  # a row for each minute
        self.sigma_us = np.full(series, PULSE_US)  # of one second's level
        self.jitter_us = np.zeros(series)  # the part of that beyond the frames' noise

    def add(self, frames: EvenFrames, angle_us: Reals, noise_us: Reals) -> None:
        """A few levels may agree by chance. Until there are more, the swing within each second stands in."""
        if len(self._swing_variance) < _FIRST_SECONDS:
            left_us = angle_us - np.outer(frames.time_s, line_slopes(frames.time_s, angle_us)[0])
            swing_us = np.sqrt(mean(np.square(left_us - mean(left_us))))
            self._swing_variance = np.vstack([self._swing_variance, coloured_variance(swing_us, noise_us)])

    def note_disturbance(self, series: int | slice, time_s: float) -> None:
        """The grid has stepped this angle, so no ramp that spans that time says anything of its clock."""
        self._disturbed_s[series] = np.maximum(self._disturbed_s[series], time_s)

    def disturbed_near(self, time_s: float) -> Mask:
        return np.asarray(np.abs(self._disturbed_s - time_s) <= _SAME_DISTURBANCE_S)

    def is_settling(self, series: int, time_s: float) -> bool:
        """Whether the grid moved this angle so lately that its new swings have not been learned."""
        return bool(time_s < self._disturbed_s[series] + _SETTLING_S)

    def search(
        self, levels: Levels, ballot: Ballot, level_variance: Reals, least_us: Reals, on_a_grid: bool
    ) -> list[Departure]:
        """Among the eligible series. The likeliest drift is taken first, and then loses its vote.

        No size is known better than `least_us`. A locked source is not `on_a_grid`, and has no wander.
        """
        watched = ballot.eligible & np.isfinite(levels.moved_us[-1])
        watched &= np.isfinite(levels.moved_us).sum(axis=0) > LEAST_SECONDS
        if len(levels.moved_us) <= LEAST_SECONDS:
            return []
        ramps, white_us = ramps_in(len(levels.moved_us)), np.sqrt(ballot.with_noise_of_centre(level_variance))
        moved_us, unexplained_us = (
            filled(np.where(levels.sound, each, np.nan), hold=True)
            for each in (levels.moved_us, levels.unexplained_us)
        )
        self._remember_bends(levels, unexplained_us)
        scatter_us = robust_sigma(_bends(levels.unexplained_us, 1)) / _BEND_GAIN
        own_sigma_us = np.sqrt(white_us**2 + coloured_variance(scatter_us, white_us) + least_us**2 / 4)
        self.sigma_us = np.where(np.isfinite(scatter_us), own_sigma_us, self.sigma_us)
        self.jitter_us = np.sqrt(excess(scatter_us, white_us))
        quiet_us = np.maximum(
            np.sqrt(ramps.noise_gain * white_us**2 + ramps.walk_gain * WALK_US**2), least_us
        )
        # An angle that has not come to rest since the grid moved it, as in an island, is still the grid's.
        restless = np.abs(moved_us[-1] - moved_us[-2]) > RAMP_SIGMAS * quiet_us[0]
        self._disturbed_s[restless & (self._disturbed_s >= levels.last_second - 2)] = levels.last_second
        usable = watched & (levels.last_second - ramps.spans_s[:, None] > self._disturbed_s)
        raw, beyond, found = ramps.taps @ moved_us, ramps.taps @ unexplained_us, []
        size_us = _against_the_others(ballot, raw)
        large = np.abs(size_us) > _BRIEF_RAD * abs(self._us_per_rad)
        usable &= large | (ramps.lengths_s >= _BRIEF_S)[:, None]
        while (np.abs(size_us) * usable > RAMP_SIGMAS * quiet_us).any():
            # Both the angle and what the powers leave of it must show the drift: they can only excuse one.
            left_us = _against_the_others(ballot, beyond)
            sigma_us = np.sqrt(quiet_us**2 + self._wander(levels, ramps, unexplained_us, white_us))
            tests = [(np.abs(size_us), quiet_us, raw), (left_us * np.sign(size_us), sigma_us, beyond)]
            variances = [sigma**2 + _dispersion(ballot, ramps, course, sigma) for _, sigma, course in tests]
            sizes, variance = np.stack([size for size, _, _ in tests]), np.stack(variances)
            for pmu in np.flatnonzero(_sigmas(sizes, variance, usable).max(axis=0) > RAMP_SIGMAS).tolist():
                alone = _sigmas(sizes, variance, usable)[:2, pmu].max() > RAMP_SIGMAS
                variance[:, :, pmu] += self._of_the_grid(levels, ramps, pmu, sigma_us[:, pmu])
                if alone and _sigmas(sizes, variance, usable)[:, pmu].max() <= RAMP_SIGMAS:
                    self._disturbed_s[pmu] = levels.last_second
            sigmas = _sigmas(
                sizes, variance + ramps.walk_gain * (GRID_WALK_US**2 - WALK_US**2) * on_a_grid, usable
            )
            if not (certain := bool(sigmas.max() > RAMP_SIGMAS)):
                sigmas = _sigmas(sizes, variance, usable)
            ramp, pmu = (int(each) for each in np.unravel_index(sigmas.argmax(), sigmas.shape))
            if sigmas[ramp, pmu] > RAMP_SIGMAS:
                start_s = levels.last_second + MID_SECOND - float(ramps.lengths_s[ramp])
                found.append(
                    Departure(pmu, start_s, float(size_us[ramp, pmu]), np.inf, False, False, certain)
                )
            if not certain:
                break
            usable[:, pmu], ballot = False, ballot.without(np.arange(usable.shape[1]) == pmu)
            size_us = _against_the_others(ballot, raw)
        return found

    def _remember_bends(self, levels: Levels, levels_us: Reals) -> None:
        """One minute may be calm by chance, and its largest move would then pass for a drift."""
        if len(levels_us) == SECONDS and levels.last_second >= self._bends_due_s:
            sigma_us = winsorised_sigma(_bends(levels_us, _WALK_LAG_S))
            self._past_bends_us = pushed(self._past_bends_us, sigma_us, _WALK_MEMORY)
            self._bends_due_s = levels.last_second + SECONDS

    def _wander(self, levels: Levels, ramps: Ramps, levels_us: Reals, white_us: Reals) -> Reals:
        """(ramps, series): the variance that each angle's own roughness and random walk add.

        Both are learned from second differences of what each ramp leaves, as in an F test.
        """
        count = len(levels_us)
        left_us = levels_us[:, None] - ramps.shapes.T[:, :, None] * (ramps.taps @ levels_us)
        rough = coloured_variance(winsorised_sigma(_bends(left_us, 1)) / _BEND_GAIN, white_us, count)
        rough += np.nan_to_num(median(self._swing_variance)) * np.exp(
            (LEAST_SECONDS - count) / _FIRST_SECONDS_FADE_S
        )
        # A walk shows alike at every lag. Noise may by chance swing in time with one of them.
        walks = [
            coloured_variance(winsorised_sigma(_bends(left_us, lag)), _BEND_GAIN * white_us, count - 2 * lag)
            / (2 * lag)
            for lag in (min(each, (count - 2) // 2) for each in (_WALK_LAG_S, 2 * _WALK_LAG_S))
        ]
        walk = np.minimum(walks[0], _LAGS_AGREE * walks[1] + WALK_US**2)
        if minutes := len(self._past_bends_us):
            past = coloured_variance(median(self._past_bends_us), _BEND_GAIN * white_us, minutes * SECONDS)
            walk = np.maximum(walk, past / (2 * _WALK_LAG_S))
        return np.asarray(ramps.noise_gain * rough + ramps.walk_gain * walk)

    def _of_the_grid(self, levels: Levels, ramps: Ramps, pmu: int, sigma_us: Reals) -> Reals:
        """The variance that the PMU's own magnitude and powers add, where they have ramped too."""
        if (own := self._invariants.of_pmu(pmu, [levels.invariants])) is None:
            return np.zeros(len(sigma_us))
        values = filled(own.values, hold=True)
        lag, sizes = min(_TREND_LAG_S, len(values) // 3), ramps.taps @ values
        noise = np.fmax(robust_sigma(_bends(values, 1)) / _BEND_GAIN, RESOLUTION / 20)
        walk = robust_sigma(values[lag:] - values[:-lag]) ** 2 / lag
        usual = np.sqrt(ramps.noise_gain * noise**2 + ramps.walk_gain * walk)
        # A ramp that has always gone on is not unusual, so it is weighed by what it does to an angle.
        bends = robust_sigma(_bends(values, lag))
        chance = np.sqrt(
            ramps.noise_gain * noise**2 + ramps.walk_gain * excess(bends, _BEND_GAIN * noise) / (2 * lag)
        )
        steady = excess(sizes, 3 * chance) * (usual_angle_rad(own) * self._us_per_rad) ** 2
        flowing = own.is_active & (np.abs(values[-1]) > 0)
        steady = steady[:, flowing].max(axis=1) if flowing.any() else steady[:, 0]
        return np.asarray(steady + unusual_variance(own, sizes, usual, sigma_us, self._us_per_rad))
