"""Runs the clock tests on each window, and reports what they have found."""

import math
from dataclasses import replace

import numpy as np

from estimator.field.clocks.events import EventLog, in_holdover
from estimator.field.clocks.frames import MID_SECOND, EvenFrames, FrameMaker, SensorHealth
from estimator.field.clocks.graph import ClockGraph
from estimator.field.clocks.model_witness import refuted, vouched
from estimator.field.clocks.readout import SkewReadout
from estimator.field.clocks.skew import SkewEstimator
from estimator.field.clocks.slopes import LockedSlopes
from estimator.field.measurement import Measurement
from estimator.field.network.history import ModelHistory
from estimator.field.outcome import ClockReport, Event, Judged, Seen, SensorReport
from estimator.field.settings import FieldSettings
from estimator.field.statistics import Mask, Reals, mean, ratio, zeroed
from estimator.field.thresholds import (
    MOST_WEIGHT,
    SMALLEST_RESET_PPM,
    STEADY_S,
    WITNESS_SIGMAS,
    budget_us,
    us_per_rad,
)
from estimator.interface import Window

# The skews are most of a fleet's work, and once they have settled a few more resets hardly move them.
_LARGE_FLEET, _SETTLED_RESETS, _SKEWS_EVERY_S = 32, 16, 8


class ClockTracker:
    def __init__(
        self, pmus: int, channels: tuple[Measurement, ...], nominal_hz: float, settings: FieldSettings
    ) -> None:
        self._pmus, self._nominal_hz, self._settings = pmus, nominal_hz, settings
        self._us_per_rad = us_per_rad(nominal_hz)
        self._maker = FrameMaker(pmus, channels, nominal_hz)
        self._log = EventLog(pmus, budget_us(nominal_hz))
        self._graph = ClockGraph(self._log, self._maker.pmu_of_current, nominal_hz, settings)
        self._skews, self._slopes = SkewEstimator(pmus), LockedSlopes(pmus)
        self._readout = SkewReadout(pmus, nominal_hz, settings)
        self._reset_since_s = np.full(pmus, -np.inf)
        self._withdrawn_s = np.full(pmus, -np.inf)
        self._skews_due_s = -math.inf
        self._first_second: int | None = None
        self._frames: EvenFrames | None = None
        self._health: SensorHealth | None = None
        self._judged: list[Judged] = []

    def add(self, window: Window) -> Mask:
        """Takes a window in without judging it, and gives the frames that are fit to use."""
        self._frames = self._health = None
        if not np.isfinite(window.voltage_pu).any():
            return np.zeros(window.voltage_pu.shape, bool)
        if self._first_second is None:
            self._first_second = window.second
        self._log.read_flags(window)
        frames, health = self._frames, self._health = self._maker.make(window, self._readout.slope_ppm)
        self._log.note_frozen(window, health.admitted.frozen_since_s, health.kept)
        self._skews.add(frames, self._maker.usual_frames)
        source_us = self._source_us(frames)
        if self._watches_source:
            self._slopes.add(frames.time_s, frames.angle_us - source_us)
        self._graph.add(frames, source_us, self._node_skew_ppm)
        return health.kept

    def judge(self) -> None:
        """Runs every test on what has been added."""
        self._judged = []
        if self._frames is None:
            return
        for pmu, segment in list(self._log.segments.items()):
            if segment.is_over:
                self._graph.close_segment(pmu, self._named(pmu, segment.event))
        self._judged = self._graph.judge(self._node_skew_ppm)
        for pmu, segment in self._log.segments.items():
            if segment.event.sudden:  # a step spoils the resets beside it
                self._skews.forget(pmu, segment.event.start_s, segment.event.start_s)
        self._estimate_skews(self._frames)

    def ask_model(self, model: ModelHistory, second: int) -> bool:
        """After `judge`, and the model's update. Says whether the report may have changed."""
        if not self._log.segments and all((each.seen[each.pmus] == Seen.HELD).all() for each in self._judged):
            return False
        for pmu, segment in self._log.segments.items():
            # Its course reaches back to the grid's change, as when a line closes again.
            if segment.found_in == second and segment.sound_until <= self._withdrawn_s[pmu] + STEADY_S:
                segment.model_says = "grid"
        for pmu in refuted(model, self._log.segments, second):
            self._withdrawn_s[pmu] = second
            self._graph.withdraw_segment(pmu)
        reference, limit_us = self._settings.reference, budget_us(self._nominal_hz)
        self._judged = [vouched(model, each, reference, limit_us) for each in self._judged]
        return True

    def report(self) -> ClockReport:
        pmus, graph, log = self._pmus, self._graph, self._log
        skew, sigma, common_sigma = self._readout.absolute(log.segments)
        error_us = graph.error_us if self._frames else np.full(pmus, np.nan)
        excursion_us, events = log.left_us.copy(), list(log.past)
        excursion_sigma_us = np.where(log.left_us != 0, np.fmax(graph.sigma_us, 1.0), 0.0)
        for pmu, segment in log.segments.items():
            excursion_us[pmu] += segment.error_us - MID_SECOND * segment.rate[0]
            excursion_sigma_us[pmu] = max(segment.sigma_us, 1.0) if np.isfinite(error_us[pmu]) else np.inf
        for pmu in log.pmus_with_current:
            events[pmu] += tuple(self._named(pmu, each) for each in log.current(pmu))
        angle_us = self._frames.angle_us if self._frames else np.empty((0, pmus))
        if self._frames and self._watches_source:
            angle_us = angle_us - self._source_us(self._frames)
        return ClockReport(
            events=tuple(events),
            skew_ppm=skew,
            skew_sigma_ppm=sigma,
            common_skew_sigma_ppm=common_sigma,
            reset_ppm=self._readout.reset_ppm,
            reset_sigma_ppm=self._readout.reset_sigma_ppm,
            reset_since_s=self._reset_since_s.copy(),
            smear=self._readout.smear,
            excursion_us=excursion_us,
            excursion_sigma_us=excursion_sigma_us,
            moved_us=error_us,
            moved_sigma_us=graph.sigma_us + 0 * error_us,
            judged=tuple(self._judged),
            unseen_step_us=graph.unseen_step_us,
            unseen_drift_us=graph.unseen_drift_us,
            neighbourhood=graph.neighbourhood,
            frequency_left_s=graph.frequency_left_s,
            noise=self._maker.noise,
            sensors=self._sensors(),
            error_us=angle_us - mean(angle_us),
        )

    @property
    def unconfirmed(self) -> list[int]:
        """PMUs with a fault that they have not flagged, and that no model has confirmed."""
        segments = self._log.segments.items()
        return [pmu for pmu, each in segments if each.event.kind != "holdover" and each.model_says != "fault"]

    def has_faults(self, window: Window) -> bool:
        """Whether a clock is at fault now, or this window says that one is."""
        return bool(self._log.segments) or bool(window.unlocked.any())

    def relative_skew(self) -> tuple[Reals, Reals]:
        """Against the reference if there is one, with its sigma."""
        return self._readout.relative(self._log.segments)

    @property
    def _watches_source(self) -> bool:
        return self._graph.nodes > self._pmus and self._graph.frequency_left_s is None

    @property
    def _node_skew_ppm(self) -> Reals:
        return np.concatenate([self._readout.slope_ppm, np.zeros(self._graph.nodes - self._pmus)])

    def _source_us(self, frames: EvenFrames) -> Reals:
        if self._settings.frequency_hz is None:
            return np.empty((len(frames.common_us), 0))
        elapsed_s = frames.second - (self._first_second or 0) + frames.time_s
        source_rad = 2 * np.pi * (self._settings.frequency_hz - self._nominal_hz) * elapsed_s
        return np.asarray(source_rad * self._us_per_rad - frames.common_us)[:, None]

    def _sensors(self) -> SensorReport:
        health, none = self._health, np.zeros(self._pmus, np.intp)
        return SensorReport(
            kept=health.kept.sum(axis=0) if health else none,
            filler=health.admitted.filler if health else none,
            dead=health.admitted.dead if health else none,
            outliers=health.outliers if health else none,
            rate=self._maker.usual_frames,
            white_noise=health.white_noise if health else np.zeros(self._pmus),
        )

    def _named(self, pmu: int, event: Event) -> Event:
        """A drift with no reset is a free run, and a sudden start lies at a frame."""
        segment = self._log.segments.get(pmu)
        if segment and segment.is_the_grids and event is segment.event:
            return replace(event, kind="suspect", size=segment.peak_us)
        reset_ppm, sigma_ppm = self._readout.reset_ppm[pmu], self._readout.reset_sigma_ppm[pmu]
        if event.kind == "drift" and not abs(reset_ppm) > max(
            SMALLEST_RESET_PPM / 2, WITNESS_SIGMAS * sigma_ppm
        ):
            return replace(event, kind="free_running")
        if event.kind in ("step", "suspect") and (rate := self._maker.usual_frames[pmu]):
            end_s = event.end_s and round(event.end_s * rate) / rate
            return replace(event, start_s=round(event.start_s * rate) / rate, end_s=end_s)
        return event

    def _estimate_skews(self, frames: EvenFrames) -> None:
        segments = self._log.segments
        for pmu, segment in segments.items():
            if flagged_s := in_holdover(segment):
                self._skews.forget(pmu, *flagged_s)
        is_settled = self._pmus > _LARGE_FLEET and self._skews.resets >= _SETTLED_RESETS
        if is_settled and frames.second < self._skews_due_s:
            return
        self._skews_due_s = frames.second + _SKEWS_EVERY_S
        frames_a_second = self._maker.frames_a_second
        variance = ratio(zeroed(self._maker.noise[1] * self._us_per_rad) ** 2, frames_a_second) * len(
            frames.time_s
        )
        for change in self._skews.change(variance, SMALLEST_RESET_PPM):
            self._reset_since_s[change.pmu] = change.second
            self._slopes.forget(change.pmu)
            if change.pmu not in segments:
                event = Event("reset_changed", change.second, None, change.before_ppm, abs(change.after_ppm))
                self._log.add(change.pmu, event)
        is_sound = ~np.isin(np.arange(self._pmus), list(segments))
        weight = ratio(is_sound + 1e-6, variance + 1e-6) * (frames_a_second > 0)
        if weight.any():
            weight = np.minimum(weight, MOST_WEIGHT * np.median(weight[weight > 0]))
        self._readout.update(self._skews, frames, variance, weight, self._watches_source)
        if self._watches_source:
            self._slopes.forget(list(segments))
            self._readout.refine(*self._slopes.estimate())
