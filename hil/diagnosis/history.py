"""What a diagnosis and its plots need of a run, in memory that does not grow with its length."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from estimator.field import FieldEstimate
from estimator.field.statistics import Mask, Reals, ratio
from estimator.interface import Window
from hil.diagnosis.channels import ChannelPlan
from hil.diagnosis.reset_shape import ResetShape
from hil.diagnosis.stamps import StampCheck
from hil.sources.streams.windows import Aligner

MOST_SPANS = 400
MOST_FRAME_WINDOWS = 20  # a longer run is plotted by spans, not by frames
NOISY = 5e-3  # of one frame: half of the 1 % TVE that the standard allows for every error together
LARGEST_MAGNITUDE_CHANGE = 0.1
_SETTLED_WINDOWS = 2
_STILL_RAD = 1e-6
_FOLD_BINS = 120


@dataclass(frozen=True)
class ErrorSpan:
    """The range of each PMU's fitted clock error over one or more seconds; NaN where it was silent."""

    start_s: int
    end_s: int
    low_us: Reals
    high_us: Reals
    at_end: Reals  # (5, PMUs): the skew and its sigma, the offset and its sigma, and the change of error

    def joined(self, later: "ErrorSpan") -> "ErrorSpan":
        low, high = np.fmin(self.low_us, later.low_us), np.fmax(self.high_us, later.high_us)
        return ErrorSpan(self.start_s, later.end_s, low, high, later.at_end)


class History:
    """`stamps` and `aligner` have seen the same frames, and `plan` names the windows' channels."""

    def __init__(
        self,
        stations: Sequence[str],
        nominal_hz: float,
        stamps: StampCheck | None = None,
        aligner: Aligner | None = None,
        plan: ChannelPlan | None = None,
    ) -> None:
        self.stations, self.nominal_hz = tuple(stations), nominal_hz
        self.stamps, self.aligner, self.plan = stamps, aligner, plan or ChannelPlan()
        count = len(self.stations)
        self.last: FieldEstimate | None = None
        self.first_second = self.windows = 0
        self.first_s = self.last_s = np.nan  # the times of the first frame and the last
        self.frames, self.outliers, self.out_of_range = np.zeros((3, count), int)
        self.heard_windows, self.witnessed_windows, self.noisy_windows = np.zeros((3, count), int)
        self.last_heard_second, self.last_witnessed_second = np.zeros((2, count), int)
        self.angle_changed = np.zeros(count, bool)
        self.apart_windows = np.zeros(count, int)  # its magnitude had moved far against the others'
        self._first_magnitude = np.full(count, np.nan)
        self.worst_noise = np.zeros(count)
        self.spans: list[ErrorSpan] = []
        self.frame_errors: list[tuple[Reals, Reals]] = []  # times and errors, while the run is short
        self._span_s, self._an_angle = 1, np.full(count, np.nan)
        self._had_skew = np.zeros(count, bool)
        self._fold = np.zeros((3, _FOLD_BINS, count))  # sums of 1, time and error
        self._wildest, self._wildest_us = self._fold.copy(), np.zeros(count)  # one second's part of them
        self.reset_shape = ResetShape(nominal_hz)

    def add(self, window: Window, estimate: FieldEstimate) -> None:
        if self.last is None:
            self.first_second = window.second
        self.last, clocks = estimate, estimate.clocks
        present = np.isfinite(window.voltage_pu)
        heard = np.any(present, axis=0)
        if not heard.any():
            return
        self.windows += 1
        self.first_s, self.last_s = (
            np.fmin(self.first_s, window.second + window.time_s[0]),
            window.second + window.time_s[-1],
        )
        self.frames += present.sum(axis=0)
        self.outliers += clocks.outliers
        self.out_of_range += clocks.out_of_range
        self.heard_windows += heard
        self.last_heard_second[heard] = window.second
        self.witnessed_windows += clocks.witnessed
        self.last_witnessed_second[clocks.witnessed] = window.second
        angles = np.vstack([self._an_angle, np.angle(window.voltage_pu)])
        self._an_angle = np.fmax.reduce(angles)
        self.angle_changed |= np.fmax.reduce(angles) - np.fmin.reduce(angles) > _STILL_RAD
        noisy = clocks.white_noise > NOISY
        self.noisy_windows += noisy
        self.worst_noise += ratio(noisy * (clocks.white_noise - self.worst_noise), self.noisy_windows)
        self.reset_shape.add(window)
        self._add_magnitudes(window, present, heard)
        self._add_errors(window.second, estimate)

    @property
    def compares_clocks(self) -> bool:
        """Whether a clock has anything to move against: another clock, or a stated frequency."""
        if self.last is None:
            return False
        clocks = set(self.last.clocks.first_on_clock[self.frames > 0].tolist())
        return len(clocks) > 1 or self.last.relative_to == "frequency"

    def folded(self, pmu: int) -> tuple[Reals, Reals]:
        """The clock error less its mean in each second, averaged over all seconds: times and microseconds."""
        count, time_s, error_us = self._fold[:, self._fold[0, :, pmu] > 0, pmu]
        return time_s / count, error_us / count

    @property
    def fold(self) -> tuple[Reals, Reals, Reals]:
        """`folded` for all PMUs, as (instants, PMUs) with NaN for none; and the frames behind each value.

        Each PMU's wildest second is left out: what happened once is no pattern.
        """
        count, time_s, error_us = (self._fold - self._wildest)[:, self._fold[0].any(axis=1)]
        return ratio(time_s, count, np.nan), ratio(error_us, count, np.nan), count

    def _add_magnitudes(self, window: Window, present: Mask, heard: Mask) -> None:
        magnitude = ratio(np.abs(np.where(present, window.voltage_pu, 0)).sum(axis=0), present.sum(axis=0))
        new = heard & (self.heard_windows <= _SETTLED_WINDOWS)
        self._first_magnitude[new] = magnitude[new]
        change = ratio(magnitude, self._first_magnitude)[heard]
        self.apart_windows[heard] += np.abs(change - np.median(change)) > LARGEST_MAGNITUDE_CHANGE

    def _add_errors(self, second: int, estimate: FieldEstimate) -> None:
        clocks = estimate.clocks
        within_us = clocks.error_us + 0 * clocks.skew_ppm  # no ramp is drawn until it is known
        if not self.compares_clocks:  # a lone clock's ramp is the one known before this second
            within_us = np.where(self._had_skew, within_us, np.nan)
        self._had_skew = np.isfinite(clocks.skew_ppm)
        level_us = np.where(np.isfinite(clocks.error_us).any(axis=0), np.nan_to_num(clocks.moved_us), np.nan)
        half_us = np.abs(np.nan_to_num(clocks.skew_ppm)) / 2
        figures = (estimate.skew_ppm, estimate.skew_sigma_ppm, estimate.offset_us, estimate.offset_sigma_us)
        at_end = np.array([*figures, level_us])
        span = ErrorSpan(second, second + 1, level_us - half_us, level_us + half_us, at_end)
        if self.spans and second < self.spans[-1].start_s + self._span_s:
            span = self.spans.pop().joined(span)
        self.spans.append(span)
        if len(self.spans) > MOST_SPANS:
            pairs = zip(self.spans[:-1:2], self.spans[1::2], strict=True)
            self.spans, self._span_s = [*(a.joined(b) for a, b in pairs), self.spans[-1]], 2 * self._span_s

        time_s = np.arange(len(within_us)) / max(len(within_us), 1)
        if self.windows <= MOST_FRAME_WINDOWS:
            self.frame_errors.append((second - self.first_second + time_s, within_us + level_us))
        else:
            self.frame_errors.clear()
        # Until the first resets have been seen, the part of the ramp that all PMUs share is unknown.
        known = np.isfinite(within_us) & (self.windows > _SETTLED_WINDOWS)
        bins = (time_s * _FOLD_BINS + 0.01).astype(int)
        part = np.stack([known, known * time_s[:, None], np.where(known, within_us, 0.0)])
        self._fold[:, bins] += part
        size_us = np.square(part[2]).sum(axis=0)
        wilder = np.flatnonzero(size_us > self._wildest_us)
        self._wildest[:, :, wilder], self._wildest_us[wilder] = 0.0, size_us[wilder]
        self._wildest[:, bins[:, None], wilder] = part[:, :, wilder]
