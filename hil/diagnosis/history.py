"""What a diagnosis and its plots need of a run. Its memory grows with the events, and not with the time."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from estimator.field import FieldEstimate
from estimator.field.statistics import Reals, zeroed
from estimator.field.thresholds import MEMORY_S
from estimator.interface import Window
from hil.diagnosis.channels import ChannelPlan
from hil.diagnosis.observation import ObservationLog
from hil.diagnosis.pattern import Pattern
from hil.diagnosis.reset_shape import ResetShape
from hil.diagnosis.stamps import StampCheck
from hil.sources.streams.windows import Aligner

MOST_SPANS = 400
MOST_FRAME_WINDOWS = 20  # a longer run is plotted by spans, not by frames


@dataclass(frozen=True)
class ErrorSpan:
    """The range of each PMU's fitted clock error over one or more seconds; NaN where it was silent."""

    start_s: int
    end_s: int
    low_us: Reals
    high_us: Reals
    at_end: Reals  # (6, PMUs): the skew, the offset and the change of error, each with its sigma

    def joined(self, later: "ErrorSpan") -> "ErrorSpan":
        low, high = np.fmin(self.low_us, later.low_us), np.fmax(self.high_us, later.high_us)
        return ErrorSpan(self.start_s, later.end_s, low, high, later.at_end)


class History:
    """`stamps` and `aligner` have seen the same frames, and `plan` names the windows' channels."""

    def __init__(
        self,
        stations: Sequence[str],
        nominal_hz: float,
        stamps: StampCheck | None,
        aligner: Aligner | None,
        plan: ChannelPlan,
    ) -> None:
        self.stations, self.nominal_hz = tuple(stations), nominal_hz
        self.stamps, self.aligner, self.plan = stamps, aligner, plan
        pmus = len(self.stations)
        self.last: FieldEstimate | None = None
        self.first_second = self.last_second = self.windows = 0  # of those with frames
        self.observed, self.pattern, self.reset_shape = (
            ObservationLog(pmus),
            Pattern(pmus),
            ResetShape(nominal_hz),
        )
        self.past_skew_ppm = np.zeros((2, pmus))  # the largest of each past minute's, and its sigma
        self.spans: list[ErrorSpan] = []
        self.frame_errors: list[tuple[Reals, Reals]] = []  # times and errors, while the run is short
        self._span_s = 1

    @property
    def frames(self) -> np.ndarray:
        return self.observed.frames

    @property
    def compares_clocks(self) -> bool:
        """Whether a clock has anything to move against: another clock, or a stated frequency."""
        if self.last is None:
            return False
        clocks = set(self.last.clocks.neighbourhood.first_on_clock[self.frames > 0].tolist())
        return len(clocks) > 1 or self.last.relative_to == "frequency"

    def add(self, window: Window, estimate: FieldEstimate) -> None:
        earlier, self.last = self.last, estimate
        if earlier is None:
            self.first_second = window.second
        if not len(estimate.clocks.error_us):
            return
        self.windows, self.last_second = self.windows + 1, window.second
        self.observed.add(window, estimate.clocks)
        self.reset_shape.add(window)
        # The sawtooth that all PMUs share is in the errors only once the second before has given it.
        if earlier is not None:
            self.pattern.add(estimate.clocks.error_us + 0 * earlier.clocks.reset_ppm)
        if not self.windows % MEMORY_S:
            skew = np.array([estimate.skew_ppm, estimate.skew_sigma_ppm])
            is_larger = (
                np.abs(skew[0]) - 2 * skew[1] > np.abs(self.past_skew_ppm[0]) - 2 * self.past_skew_ppm[1]
            )
            self.past_skew_ppm = np.where(is_larger, skew, self.past_skew_ppm)
        self._add_errors(window.second, estimate)

    def _add_errors(self, second: int, estimate: FieldEstimate) -> None:
        clocks = estimate.clocks
        level_us = np.where(clocks.sensors.kept > 0, clocks.moved_us, np.nan)
        if not self.observed.seconds.any() or not self.compares_clocks:  # nothing is compared, or not yet
            level_us = np.where(clocks.sensors.kept > 0, 0.0, np.nan)
        half_us = np.abs(zeroed(clocks.skew_ppm)) / 2
        figures = (estimate.skew_ppm, estimate.skew_sigma_ppm, estimate.offset_us, estimate.offset_sigma_us)
        at_end = np.array([*figures, level_us, clocks.moved_sigma_us])
        span = ErrorSpan(second, second + 1, level_us - half_us, level_us + half_us, at_end)
        if self.spans and second < self.spans[-1].start_s + self._span_s:
            span = self.spans.pop().joined(span)
        self.spans.append(span)
        if len(self.spans) > MOST_SPANS:
            pairs = zip(self.spans[:-1:2], self.spans[1::2], strict=True)
            self.spans, self._span_s = [*(a.joined(b) for a, b in pairs), self.spans[-1]], 2 * self._span_s
        if self.windows <= MOST_FRAME_WINDOWS:
            time_s = second - self.first_second + np.arange(len(clocks.error_us)) / len(clocks.error_us)
            self.frame_errors.append((time_s, clocks.error_us + level_us + 0 * clocks.skew_ppm))
        else:
            self.frame_errors.clear()
