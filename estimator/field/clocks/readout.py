"""The skews as users get them: the sawtooth, plus any drift that is going on, against UTC or a reference."""

import math
from collections.abc import Mapping

import numpy as np

from estimator.field.clocks.frames import EvenFrames
from estimator.field.clocks.segments import Segment
from estimator.field.clocks.skew import SkewEstimator
from estimator.field.settings import FieldSettings
from estimator.field.statistics import Reals, line_slopes, ratio, zeroed
from estimator.field.thresholds import RESIDUE_PPM, SHAPE_SIGMAS


class SkewReadout:
    def __init__(self, pmus: int, nominal_hz: float, settings: FieldSettings) -> None:
        self._nominal_hz, self._settings = nominal_hz, settings
        self.reset_ppm, self.reset_sigma_ppm = np.full((2, pmus), np.nan)
        self.smear = np.zeros(pmus, np.intp)
        self._skew_ppm, self._variance, self._relative_ppm, self._relative_variance = np.full(
            (4, pmus), np.nan
        )
        self._common_variance, self._scale = 0.0, 1.0

    @property
    def slope_ppm(self) -> Reals:
        """As an angle's slope, at the nominal frequency; 0 where it is not known."""
        return np.asarray(zeroed(self._skew_ppm))

    def update(
        self, skews: SkewEstimator, frames: EvenFrames, variance: Reals, weight: Reals, locked: bool
    ) -> None:
        """`variance` is of one slot's angle, and `locked` says that the source keeps its stated frequency."""
        self._scale = self._nominal_hz / frames.frequency_hz  # time turns into angle at the true frequency
        own, common = skews.estimate(variance, weight)
        skew_ppm, total = own.size_ppm + common.size_ppm, own.sigma_ppm**2 + common.sigma_ppm**2
        total += RESIDUE_PPM**2
        seen = np.isfinite(skew_ppm)
        self.reset_ppm = np.where(seen, skew_ppm * self._scale, self.reset_ppm)
        self.reset_sigma_ppm = np.where(seen, np.sqrt(total), self.reset_sigma_ppm)
        self.smear = np.where(np.abs(own.size_ppm) > np.abs(common.size_ppm), own.smear, common.smear)
        if seen.any():
            self._common_variance = float(common.sigma_ppm[0] ** 2)
        if np.isnan(self.reset_ppm).any():
            self._before_the_first_reset(frames, variance, locked)
        self._skew_ppm = np.where(seen, skew_ppm, self._skew_ppm)
        self._variance = np.where(seen, total, self._variance)
        if (reference := self._settings.reference) is not None:
            against, _ = skews.estimate(variance, np.arange(len(weight)) == reference)
            apart = np.maximum(self._variance - self._common_variance, 0)
            direct = np.isfinite(against.size_ppm)
            self._relative_ppm = np.where(
                direct, against.size_ppm, self._skew_ppm - self._skew_ppm[reference]
            )
            self._relative_variance = np.where(
                direct, against.sigma_ppm**2 + RESIDUE_PPM**2, apart + apart[reference]
            )

    def refine(self, slope_ppm: Reals, variance: Reals) -> None:
        """Takes the slopes against a locked source, where they are twice as precise and the resets agree."""
        agrees = np.square(slope_ppm - self._skew_ppm) < SHAPE_SIGMAS**2 * (variance + self._variance)
        better = agrees & (variance < self._variance / 2)
        self._skew_ppm = np.where(better, slope_ppm, self._skew_ppm)
        self._variance = np.where(better, variance, self._variance)

    def _before_the_first_reset(self, frames: EvenFrames, variance: Reals, locked: bool) -> None:
        """One second's slope has to do. What all slopes share may be the grid's frequency."""
        unseen, frequency_hz = np.isnan(self.reset_ppm), self._settings.frequency_hz
        angle_us, count = frames.angle_us, np.isfinite(frames.angle_us).sum(axis=0)
        if unseen.all() and locked and frequency_hz:
            source_us = -1e6 * (frequency_hz / self._nominal_hz - 1) * frames.time_s
            angle_us = angle_us + (frames.common_us - source_us)[:, None]
        slope_ppm, spread = line_slopes(frames.time_s, angle_us)
        fitted = unseen & (count > 2) & (variance > 0)
        own_variance = ratio(variance * count / len(angle_us), spread)
        if unseen.all() and not locked:
            if fitted.sum() < 2:
                return
            slope_ppm = slope_ppm - slope_ppm[fitted].mean()
            self._common_variance = self._settings.skew_sigma_ppm**2 / fitted.sum()
        self._skew_ppm = np.where(fitted, slope_ppm, self._skew_ppm)
        self._variance = np.where(fitted, own_variance + self._common_variance, self._variance)

    def absolute(self, segments: Mapping[int, Segment]) -> tuple[Reals, Reals, float]:
        """Skews, their sigmas, and the part of those that all share."""
        skew_ppm, variance = self._with_drifts(segments)
        return skew_ppm * self._scale, np.sqrt(variance), math.sqrt(self._common_variance)

    def relative(self, segments: Mapping[int, Segment]) -> tuple[Reals, Reals]:
        skew_ppm, variance = self._with_drifts(segments)
        if (reference := self._settings.reference) is not None:
            changed = np.isin(np.arange(len(skew_ppm)), list(segments)) | (reference in segments)
            skew_ppm = np.where(changed, skew_ppm - skew_ppm[reference], self._relative_ppm)
            variance = np.where(changed, variance + variance[reference], self._relative_variance)
            if np.isfinite(self._skew_ppm[reference]):
                skew_ppm[reference] = variance[reference] = 0.0
        return skew_ppm * self._scale, np.sqrt(variance)

    def _with_drifts(self, segments: Mapping[int, Segment]) -> tuple[Reals, Reals]:
        skew_ppm, variance = self._skew_ppm.copy(), self._variance.copy()
        for pmu, segment in segments.items():
            rate_us_s, rate_variance = segment.rate
            if segment.event.kind == "holdover" and rate_variance:  # in holdover there is no reset
                skew_ppm[pmu], variance[pmu] = rate_us_s, rate_variance
            else:
                skew_ppm[pmu] += rate_us_s
                variance[pmu] += rate_variance
        return skew_ppm, variance
