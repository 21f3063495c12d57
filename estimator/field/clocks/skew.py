"""Skew, from the harmonics of the sawtooth that a disciplined clock makes.

The grid's angle is continuous across the whole second, and the clock's error is not. Around each whole
second the angle is weighted with a triangle two seconds wide, which is blind to any level and slope, and
every harmonic of 1 Hz then gives an estimate of its own. Their scatter from second to second weighs them,
so a harmonic near a swing of the grid counts for little, and white noise gives plain least squares.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from estimator.field.clocks.frames import EvenFrames
from estimator.field.clocks.harmonics import HARMONICS, OVERLAP, Sawtooth, pooled
from estimator.field.clocks.smears import SMEARS, unit_sawtooth
from estimator.field.statistics import (
    Interpolation,
    Reals,
    filled,
    in_blocks,
    mean,
    median,
    pushed,
    ratio,
    robust_sigma,
    zeroed,
)
from estimator.field.thresholds import (
    LEAST_RESET_SHARE,
    LONGEST_RESET_GAP_S,
    MEMORY_S,
    RESETS_TO_COMPARE,
    threshold_sigmas,
)

_LEAST_NOISE_US = 0.003  # float32 rounding of an angle


@dataclass(frozen=True)
class ResetChange:
    pmu: int
    second: int
    before_ppm: float
    after_ppm: float


@lru_cache(maxsize=8)
def _taps(slots: int) -> Reals:
    """(harmonics, 2 slots), each scaled to give 1 for a sharp sawtooth; 0 from the Nyquist rate up."""
    from_reset_s = (np.arange(2 * slots) + 0.5) / slots - 1
    taps = (1 - np.abs(from_reset_s)) * np.sin(2 * np.pi * np.outer(HARMONICS, from_reset_s))
    taps -= np.outer(taps @ from_reset_s, from_reset_s) / (from_reset_s @ from_reset_s)
    return -taps * ratio(slots > 2 * HARMONICS, -(taps @ np.tile(np.arange(slots) / slots, 2)))[:, None]


@lru_cache(maxsize=8)
def _smear_losses(slots: int) -> Reals:
    """(smears, harmonics): the share of each harmonic that a smeared reset lacks."""
    time_s = np.tile(np.arange(slots) / slots, 2)
    return 1 - np.array([_taps(slots) @ unit_sawtooth(time_s, smear) for smear in range(SMEARS)])


def _continued(common_us: Reals) -> Reals:
    """Without its slope, which the taps are blind to anyway, so that gaps at the ends can be bridged."""
    heard = np.flatnonzero(np.isfinite(common_us))
    if len(heard) < 2:
        return common_us
    slope = (common_us[heard[-1]] - common_us[heard[0]]) / (heard[-1] - heard[0])
    return np.asarray(filled(common_us - slope * np.arange(len(common_us))[:, None], hold=True))


def _of_each_reset(estimates: Reals, responses: Reals, white: Reals) -> tuple[Reals, Reals]:
    """(resets, PMUs): the weighted mean of the harmonics, and its precision."""
    steps = robust_sigma(estimates[2:] - estimates[:-2]) ** 2 / 2
    weight = np.square(responses) / np.fmax(np.fmax(steps, white), _LEAST_NOISE_US**2, dtype=responses.dtype)
    precision = weight.sum(axis=1)
    return ratio((weight * zeroed(estimates)).sum(axis=1), precision, np.nan), precision


class SkewEstimator:
    def __init__(self, pmus: int) -> None:
        self._seconds = np.empty(0, np.int64)  # of each reset
        # Single precision halves the work on the largest arrays that there are without a grid.
        self._estimates: Reals = np.empty((0, len(HARMONICS), pmus), np.float32)  # in ppm
        self._responses = self._estimates.copy()  # 0 where there is no estimate
        self._earlier: EvenFrames | None = None
        self._slots = 0

    @property
    def resets(self) -> int:
        return len(self._seconds)

    def add(self, frames: EvenFrames, usual_frames: Reals) -> None:
        earlier, self._earlier, slots = self._earlier, frames, len(frames.common_us)
        if earlier is None or (earlier.second + 1, len(earlier.common_us)) != (frames.second, slots):
            return
        self._slots, taps = slots, _taps(slots)
        angle_us = np.vstack([earlier.angle_us, frames.angle_us])
        common_us = np.concatenate([earlier.common_us, frames.common_us])[:, None]
        present = np.isfinite(angle_us)
        bridge = Interpolation(present, LONGEST_RESET_GAP_S * slots, hold=True)
        # A sawtooth with the same gaps, bridged alike, says how much of it each harmonic still holds.
        sawtooth = np.concatenate([frames.time_s] * 2)[:, None]
        response = taps @ (sawtooth if present.all() else bridge(sawtooth * np.ones(present.shape)))
        found = taps @ (bridge(angle_us) + _continued(common_us))
        whole = present.reshape(2, slots, -1).sum(axis=1).min(axis=0) >= LEAST_RESET_SHARE * usual_frames
        ends = max(round(LONGEST_RESET_GAP_S * slots), 1)
        whole &= present[:ends].any(axis=0) & present[-ends:].any(axis=0)
        usable = whole & np.isfinite(found) & (response > LEAST_RESET_SHARE)
        usable &= 2 * HARMONICS[:, None] < usual_frames
        self._seconds = pushed(self._seconds, frames.second, MEMORY_S)
        self._estimates = pushed(self._estimates, ratio(found, usable * response, np.nan), MEMORY_S)
        self._responses = pushed(self._responses, np.where(usable, response, 0.0), MEMORY_S)

    def forget(self, pmu: int, start_s: float, end_s: float) -> None:
        """Drop the resets whose two seconds reach into this time."""
        touched = (start_s - 1 < self._seconds) & (self._seconds < end_s + 1)
        self._estimates[touched, :, pmu], self._responses[touched, :, pmu] = np.nan, 0.0

    def estimate(self, frame_variance: Reals, weight: Reals) -> tuple[Sawtooth, Sawtooth]:
        """Each skew against the PMUs' weighted mean, and that mean: their sum is the skew against UTC.

        The grid's common movement then reaches only the mean. `frame_variance` is in µs² for one slot.
        """
        if not len(self._seconds):
            unknown = np.full(len(weight), np.nan)
            own = Sawtooth(unknown, unknown, np.zeros(len(weight), np.intp))
            return own, Sawtooth(unknown[:1], unknown[:1], np.zeros(1, np.intp))
        estimates = self._estimates
        (usual,), present = in_blocks(lambda block: (median(block),), estimates), self._responses > 0
        weight = weight * present.any(axis=(0, 1))
        share, single = ratio(weight, weight.sum()), estimates.dtype
        heard = present @ share.astype(single)
        # A PMU that misses a reset must not move the mean, so each counts by its distance from its usual.
        shared = ratio(zeroed(estimates - usual.astype(single)) @ share.astype(single), heard, np.nan)
        centre = np.where(np.isfinite(usual), usual, np.nan_to_num(median(usual))) @ share
        common = (shared + centre).astype(single)
        variance = np.maximum(frame_variance, _LEAST_NOISE_US**2)
        of_mean = share**2 @ variance
        against_mean = np.maximum(variance * (1 - 2 * share) + of_mean, _LEAST_NOISE_US**2)
        white = np.square(_taps(self._slots)).sum(axis=1)[:, None]
        apart = estimates - common[:, :, None]
        # A smear leaves some of the second harmonic; a swing at 1 Hz has none.
        rough = np.nan_to_num(np.minimum(np.abs(usual[0]), 3 * np.abs(usual[1])))
        rough_mean = math.sqrt(share**2 @ rough**2)
        found = pooled(
            np.concatenate([apart, common[:, :, None]], axis=2),
            np.concatenate([self._responses * np.isfinite(apart), (heard > 0)[:, :, None]], axis=2),
            white * np.r_[against_mean, of_mean],
            _smear_losses(self._slots),
            np.r_[np.hypot(rough * (share < 1), rough_mean * (share < 1)), rough_mean],
        )
        return found[:-1], found[-1:]

    def change(self, frame_variance: Reals, least_ppm: float) -> list[ResetChange]:
        """Finds sawtooths whose size has changed, and forgets what they were before."""
        if len(self._seconds) < 2 * RESETS_TO_COMPARE:
            return []
        white = np.square(_taps(self._slots)).sum(axis=1)[:, None] * frame_variance
        each, precision = in_blocks(_of_each_reset, self._estimates, self._responses, white)
        present = np.isfinite(each)
        variance = np.fmax(ratio(1, mean(precision)), robust_sigma(each[3:] - each[:-3]) ** 2 / 2)
        count, total = np.cumsum(present, axis=0), np.cumsum(zeroed(each), axis=0)
        before, after = ratio(total, count), ratio(total[-1] - total, count[-1] - count)
        enough = np.minimum(count, count[-1] - count) >= RESETS_TO_COMPARE
        # Welch's test: a disturbance scatters the side that it falls in, and a true change does not.
        squares = np.cumsum(zeroed(each) ** 2, axis=0)
        sides = ((squares, before, count), (squares[-1] - squares, after, count[-1] - count))
        spread = sum(ratio(np.fmax(variance, ratio(q - n * m**2, n - 2)), n) for q, m, n in sides) * OVERLAP
        sigmas = ratio(np.abs(after - before) * enough, np.sqrt(spread + (least_ppm / 3) ** 2))
        changes = []
        for pmu in np.flatnonzero(sigmas.max(axis=0) > threshold_sigmas(MEMORY_S)).tolist():
            at = int(sigmas[:, pmu].argmax())
            changes.append(ResetChange(pmu, int(self._seconds[at]), before[at, pmu], after[at, pmu]))
            self.forget(pmu, -np.inf, self._seconds[at] + 0.5)
        return changes
