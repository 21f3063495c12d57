"""Runs the clock tests on each window, and alone decides whose vote counts."""

import math

import numpy as np

from estimator.field.clocks.drifts import DriftSearch
from estimator.field.clocks.episodes import Episode
from estimator.field.clocks.events import EventLog
from estimator.field.clocks.frames import MID_SECOND, EvenFrames, FrameMaker, SensorHealth
from estimator.field.clocks.invariants import Invariants
from estimator.field.clocks.levels import Levels
from estimator.field.clocks.readout import SkewReadout
from estimator.field.clocks.signatures import PULSE_US
from estimator.field.clocks.skew import SkewEstimator
from estimator.field.clocks.slopes import LockedSlopes
from estimator.field.clocks.steps import Departure, StepSearch
from estimator.field.clocks.votes import Ballot, ClockGroups
from estimator.field.measurement import Measurement
from estimator.field.outcome import ClockReport, Event
from estimator.field.settings import FieldSettings
from estimator.field.statistics import Indices, Mask, Reals, mean, ratio, zeroed
from estimator.field.thresholds import budget_us, us_per_rad
from estimator.interface import Window

SMALLEST_RESET_PPM = 1.0  # a locked clock may be off by 1 µs anyway
_LEAST_SHARE = 0.4  # of a PMU's usual frames, for a second's mean
_FROZEN_SHARE = 0.3  # of a second's frames
_MOST_WEIGHT = 4.0  # times the median PMU's, so that a quiet PMU cannot become the mean
_LEAST_EXCURSION_SIGMA_US = 1.0
# A large fleet's skews are a quarter of all the work, and a few more resets hardly move them.
_LARGE_FLEET, _SETTLED_RESETS, _SKEWS_EVERY_S = 128, 16, 4
_WIDESPREAD = 0.25  # of the clocks: a step that the grid made in so many, it has made in the rest too


class ClockTracker:
    """A stated frequency is one more series, after the PMUs': a clock without noise that has one vote."""

    def __init__(
        self, pmus: int, channels: tuple[Measurement, ...], nominal_hz: float, settings: FieldSettings
    ) -> None:
        self._pmus, self._nominal_hz, self._settings = pmus, nominal_hz, settings
        self._us_per_rad = us_per_rad(nominal_hz)
        self._series = series = pmus + (settings.frequency_hz is not None)
        invariants = Invariants(pmus, channels)
        self._maker = FrameMaker(pmus, invariants, nominal_hz)
        self._groups = ClockGroups(pmus, settings.same_clock)
        self._skews, self._slopes = SkewEstimator(pmus), LockedSlopes(pmus)
        self._steps = StepSearch(series, invariants, self._us_per_rad)
        self._levels = Levels(series, invariants.count, invariants.active_currents)
        self._drifts = DriftSearch(series, invariants, self._us_per_rad)
        self._suspicion: Departure | None = None  # lasts only while the drift test repeats it
        self._episodes: dict[int, Episode] = {}
        self._logs = [EventLog() for _ in range(pmus)]
        self._stuck = np.zeros(pmus, bool)
        self._left_us = np.zeros(pmus)  # by the faults that have ended
        self._absorbed_us = np.zeros(pmus)  # the part of that which the latest level no longer holds
        self._sound_since_s = np.full(series, -np.inf)
        self._frames_a_second, self._reset_since_s = np.zeros(pmus), np.full(pmus, -np.inf)
        self._readout = SkewReadout(pmus, nominal_hz, settings)
        self._skews_due_s = -math.inf
        self._first_second: int | None = None
        self._frequency_left_s: int | None = None
        self._frames: EvenFrames | None = None
        self._health: SensorHealth | None = None

    def add(self, window: Window) -> Mask:
        """Takes a window in without judging it, and gives the frames that are fit to use."""
        self._frames = self._health = None
        if not np.isfinite(window.voltage_pu).any():
            return np.zeros(window.voltage_pu.shape, bool)
        if self._first_second is None:
            self._first_second = window.second
        self._groups.observe(window.voltage_pu)
        self._read_flags(window)
        frames, health = self._frames, self._health = self._maker.make(window, self._readout.slope_ppm)
        self._note_frozen(window, health)
        count = np.isfinite(frames.angle_us).sum(axis=0)
        self._frames_a_second += (
            np.where(self._frames_a_second > 0, 0.2, 1) * (count - self._frames_a_second) * (count > 0)
        )
        self._skews.add(frames, self._maker.usual_frames)
        angle_us = np.hstack([frames.angle_us, self._source_us(frames)])
        self._steps.add(frames, angle_us)
        if self._watches_source:
            self._slopes.add(frames.time_s, frames.angle_us - angle_us[:, -1:])
        level_us = mean(
            angle_us - np.outer(frames.time_s - MID_SECOND, self._of_series(self._readout.slope_ppm))
        )
        level_us[: self._pmus][count < _LEAST_SHARE * self._maker.usual_frames] = np.nan
        self._drifts.add(
            frames, angle_us, self._of_series(zeroed(self._maker.noise[1] * abs(self._us_per_rad)))
        )
        self._absorbed_us = self._left_us.copy()
        self._levels.add(window.second, level_us, mean(frames.invariants), self._sound())
        return health.kept

    def judge(self) -> None:
        """Runs every test on what has been added."""
        if self._frames is None:
            return
        levels, slots = self._levels, len(self._frames.common_us)
        level_variance, present_variance = (
            ratio(zeroed(noise_rad * self._us_per_rad) ** 2, self._frames_a_second)
            for noise_rad in (self._maker.noise[1], self._maker.present_noise_rad)
        )
        self._estimate_skews(self._frames, level_variance * slots)
        level_variance, slope_ppm = self._of_series(level_variance), self._of_series(self._readout.slope_ppm)
        # Two rounded angles may part by a whole step of each.
        least_us = np.maximum(self._of_series(self._maker.rounding_us) / 2, PULSE_US)
        frame_variance = self._of_series(present_variance) * slots
        for departure in self._steps.search(
            self._ballot(), slope_ppm, frame_variance, least_us, self._sound_since_s
        ):
            self._open(departure)
            if departure.grid_moved and self._grid_moved_widely(departure.start_s, self._ballot()):
                self._drifts.note_disturbance(slice(self._pmus), departure.start_s)
        levels.compare(self._first_of())
        drifts = self._drifts.search(
            levels, self._ballot(), level_variance, least_us, not self._watches_source
        )
        self._suspicion = next((each for each in drifts if not each.certain and each.pmu < self._pmus), None)
        for departure in drifts:
            if departure.certain:
                self._open(departure)
        if (
            self._watches_source
            and levels.range_us[-1] > budget_us(self._nominal_hz)
            and self._pmu_votes() > 1
        ):
            self._leave_frequency(self._frames.second)
        if self._episodes:
            levels.compare(self._first_of())
            for pmu in list(self._episodes):
                self._follow(pmu)

    def report(self) -> ClockReport:
        pmus, levels, health = self._pmus, self._levels, self._health
        skew, sigma, common_sigma = self._readout.absolute(self._episodes)
        current = self._frames is not None and len(levels.moved_us) > 0
        moved_us = levels.moved_us[-1, :pmus] if current else np.full(pmus, np.nan)
        excursion_us, range_us = self._left_us.copy(), levels.range_us[:pmus]
        doubt_us = max(_LEAST_EXCURSION_SIGMA_US, float(np.nan_to_num(mean(range_us))))
        excursion_sigma_us = np.where(self._left_us != 0, doubt_us, 0.0)
        events = [log.events for log in self._logs]
        for pmu, episode in self._episodes.items():
            excursion_us[pmu] += episode.error_us - MID_SECOND * self._readout.drift(episode)[0]
            excursion_sigma_us[pmu] = doubt_us if np.isfinite(moved_us[pmu]) else np.inf
            events[pmu] = (*events[pmu], self._event(pmu))
        if suspicion := self._suspicion:
            events[suspicion.pmu] += (Event("suspect", suspicion.start_s, None, suspicion.size_us),)
        nothing = np.zeros(pmus, np.intp)
        angle_us = self._frames.angle_us if self._frames else np.empty((0, pmus))
        if self._frames and self._watches_source:
            angle_us = angle_us - self._source_us(self._frames)
        return ClockReport(
            tuple(events),
            skew,
            sigma,
            common_sigma,
            self._readout.reset_ppm,
            self._readout.reset_sigma_ppm,
            self._reset_since_s.copy(),
            self._readout.smear,
            excursion_us,
            excursion_sigma_us,
            moved_us + self._absorbed_us,
            range_us,
            np.where(self._steps.smallest_us > 0, self._steps.smallest_us, np.inf)[:pmus],
            self._drifts.jitter_us[:pmus],
            np.isfinite(moved_us),
            self._groups.first_of,
            self._frequency_left_s,
            self._maker.noise,
            health.white_noise if health else np.zeros(pmus),
            health.outliers if health else nothing,
            health.out_of_range if health else nothing,
            angle_us - mean(angle_us),
        )

    def has_faults(self, window: Window) -> bool:
        """Whether a clock is at fault now, or this window says that one is."""
        return bool(self._episodes) or bool(window.unlocked.any())

    def relative_skew(self) -> tuple[Reals, Reals]:
        """Against the reference if there is one, with its sigma."""
        return self._readout.relative(self._episodes)

    @property
    def _watches_source(self) -> bool:
        return self._series > self._pmus and self._frequency_left_s is None

    def _of_series(self, values: Reals) -> Reals:
        return np.concatenate([values, np.zeros(self._series - self._pmus)])

    def _source_us(self, frames: EvenFrames) -> Reals:
        if self._settings.frequency_hz is None:
            return np.empty((len(frames.common_us), 0))
        elapsed_s = frames.second - (self._first_second or 0) + frames.time_s
        source_rad = 2 * np.pi * (self._settings.frequency_hz - self._nominal_hz) * elapsed_s
        return np.asarray(source_rad * self._us_per_rad - frames.common_us)[:, None]

    def _sound(self) -> Mask:
        sound = np.ones(self._series, bool)
        sound[list(self._episodes)] = False
        sound[self._pmus :] = self._watches_source
        return sound

    def _first_of(self) -> Indices:
        return np.concatenate([self._groups.first_of, np.arange(self._pmus, self._series)])

    def _ballot(self) -> Ballot:
        return Ballot(
            self._first_of(), self._sound() & np.r_[self._frames_a_second > 0, [True]][: self._series]
        )

    def _pmu_votes(self) -> int:
        return int((self._ballot().voters < self._pmus).sum())

    def _read_flags(self, window: Window) -> None:
        for pmu in np.flatnonzero(window.unlocked.any(axis=0)).tolist():
            flagged_s = window.second + window.time_s[window.unlocked[:, pmu]]
            if pmu not in self._episodes:
                self._episodes[pmu] = Episode(float(flagged_s[0]), sudden=True)
                self._levels.distrust(pmu, float(flagged_s[0]))
            episode = self._episodes[pmu]
            episode.flagged, episode.flagged_until_s = True, math.inf
        for pmu, episode in self._episodes.items():
            locked = np.isfinite(window.voltage_pu[:, pmu]) & ~window.unlocked[:, pmu]
            locked &= ~np.logical_or.accumulate(window.unlocked[::-1, pmu])[::-1]
            if episode.flagged_until_s == math.inf and locked.any():
                episode.flagged_until_s = window.second + float(window.time_s[locked][0])

    def _note_frozen(self, window: Window, health: SensorHealth) -> None:
        frozen, kept = health.frozen.sum(axis=0), health.kept.sum(axis=0)
        stuck = frozen > np.maximum(_FROZEN_SHARE * (frozen + kept), 3)
        for pmu in np.flatnonzero(stuck & ~self._stuck).tolist():
            self._logs[pmu].add(
                Event("stuck", window.second + float(window.time_s[health.frozen[:, pmu]][0]))
            )
        thawed = self._stuck & ~stuck & (kept > 0)
        for pmu in np.flatnonzero(thawed).tolist():
            self._logs[pmu].end("stuck", window.second)
        self._stuck = (self._stuck | stuck) & ~thawed

    def _estimate_skews(self, frames: EvenFrames, frame_variance: Reals) -> None:
        for pmu, episode in self._episodes.items():
            if episode.flagged:
                self._skews.forget(pmu, episode.start_s, episode.flagged_until_s)
        if (
            self._pmus > _LARGE_FLEET
            and self._skews.resets >= _SETTLED_RESETS
            and frames.second < self._skews_due_s
        ):
            return
        self._skews_due_s = frames.second + _SKEWS_EVERY_S
        for change in self._skews.change(frame_variance, SMALLEST_RESET_PPM):
            self._reset_since_s[change.pmu] = change.second
            self._slopes.forget(change.pmu)
            if change.pmu not in self._episodes:
                self._logs[change.pmu].add(
                    Event("reset_changed", change.second, None, change.before_ppm, abs(change.after_ppm))
                )
        precision = ratio(self._sound()[: self._pmus] + 1e-6, frame_variance + 1e-6) * (
            self._frames_a_second > 0
        )
        weight = (
            np.minimum(precision, _MOST_WEIGHT * np.median(precision[precision > 0]))
            if precision.any()
            else precision
        )
        self._readout.update(self._skews, frames, frame_variance, weight, self._watches_source)
        if self._watches_source:
            self._slopes.forget(list(self._episodes))
            self._readout.refine(*self._slopes.estimate())

    def _open(self, departure: Departure) -> None:
        pmu, ballot, twin = departure.pmu, self._ballot(), None
        size_us, trusted = departure.size_us, (self._settings.reference, self._pmus)
        if departure.grid_moved or self._drifts.is_settling(pmu, departure.start_s):
            if departure.grid_moved:
                self._drifts.note_disturbance(pmu, departure.start_s)
            if pmu < self._pmus and all(
                abs(departure.start_s - e.start_s) > 2 for e in self._logs[pmu].events
            ):
                self._logs[pmu].add(Event("wandering", departure.start_s, departure.start_s, size_us))
            return
        if ballot.witnesses[pmu] == 1:  # of two clocks, either may have moved
            first_of = self._first_of()
            twin = int(next(each for each in ballot.voters if first_of[each] != first_of[pmu]))
            if pmu == self._pmus or (pmu in trusted and twin != self._pmus):
                pmu, twin, size_us = twin, pmu, -size_us
        if pmu == self._pmus:
            self._leave_frequency(math.floor(departure.start_s))
        elif pmu not in self._episodes:
            self._episodes[pmu] = Episode(
                departure.start_s,
                departure.sudden,
                size_us,
                departure.sigma_us,
                None if twin in trusted else twin,
            )
            self._levels.distrust(pmu, departure.start_s)
            if departure.sudden:
                self._skews.forget(pmu, departure.start_s, departure.start_s)

    def _grid_moved_widely(self, time_s: float, ballot: Ballot) -> bool:
        moved = self._drifts.disturbed_near(time_s)[ballot.voters]
        return bool(moved.sum() >= max(_WIDESPREAD * len(ballot.voters), 2))

    def _leave_frequency(self, second: int) -> None:
        self._frequency_left_s = second
        self._levels.distrust(self._pmus, -math.inf)
        self._levels.compare(self._first_of())

    def _follow(self, pmu: int) -> None:
        episode, levels = self._episodes[pmu], self._levels
        since = levels.time_s > self._sound_since_s[pmu]
        episode.follow(
            levels.time_s[since], levels.unexplained_us[since, pmu], float(self._drifts.sigma_us[pmu])
        )
        if episode.has_just_returned():
            slope_ppm = self._of_series(self._readout.slope_ppm)
            episode.note_peak(self._steps.peak_us(pmu, self._ballot(), slope_ppm, episode.start_s))
        if episode.over:
            self._logs[pmu].add(self._event(pmu))
            self._left_us[pmu] += episode.error_us
            self._sound_since_s[pmu] = levels.last_second + 1
            levels.absorb(pmu, episode.error_us)
            del self._episodes[pmu]

    def _event(self, pmu: int) -> Event:
        reset_ppm, sigma_ppm = self._readout.reset_ppm[pmu], self._readout.reset_sigma_ppm[pmu]
        return self._episodes[pmu].event(not abs(reset_ppm) > max(SMALLEST_RESET_PPM / 2, 3 * sigma_ppm))
