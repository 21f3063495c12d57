"""A clock's fault, from the moment that it is found until its error is steady again."""

import math
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from estimator.field.clocks.frames import MID_SECOND
from estimator.field.clocks.shapes import Course, FittedPulse, FittedRamp, fit_pulse, fit_ramps
from estimator.field.outcome import Event
from estimator.field.statistics import Mask, Reals, line_slopes
from estimator.field.thresholds import (
    ANGLE_OVER_MAGNITUDE,
    BASELINE_S,
    BLOCKS,
    FAULT_SIGMAS,
    HEAVY_TAILS,
    LEAST_FAULT_US,
    MEMORY_S,
    RETURNED_SHARE,
    SECONDS_TO_NAME,
    SHAPE_SIGMAS,
    STEADY_S,
    WITNESS_SIGMAS,
)


def _no_course() -> Course:
    return Course(*np.empty((3, 0)))


@dataclass
class Segment:
    """`event` is what is known so far. It begins as a suspect, or as a holdover that the PMU flags."""

    event: Event
    sound_until: int  # a second in which the clock was still taken to be sound
    found_in: int  # the second in which the fault showed
    budget_us: float
    anchor: int | None = None  # the last second of the course, from which it is carried on
    is_over: bool = False
    model_says: Literal["fault", "grid"] | None = None  # "grid" if the grid's movement may explain it
    neighbours_say: Literal["fault", "grid"] | None = None  # of its whole course; None while that is open
    peak_s: float | None = None  # the end of that course; None if a jump has shown the fault
    _seconds: Course = field(default_factory=_no_course)
    _blocks: Course = field(default_factory=_no_course)
    _baseline_us: float = 0.0
    _is_growing: bool = False
    _has_returned: bool = False
    _jump: Event | None = None  # as it was first seen, if that was between two frames

    def __post_init__(self) -> None:
        self._jump = self.event if self.event.kind == "suspect" and self.event.sudden else None
        self.peak_us = self.event.size  # the furthest that it has been seen to go

    @property
    def is_the_grids(self) -> bool:
        """The grid's movement may explain it. A model knows better than the neighbours."""
        return (self.model_says or self.neighbours_say) == "grid" and self.event.kind in ("step", "drift")

    @property
    def is_slight(self) -> bool:
        """It never came near the budget."""
        return abs(self.peak_us) < self.budget_us / 2

    @property
    def error_us(self) -> float:
        """At the middle of the latest second; once it is over, what it has left."""
        if not len(self._seconds.time_s):
            return 0.0
        if not self.is_over:
            return float(self._seconds.error_us[-1]) - self._baseline_us
        left_us = float(self._seconds.error_us[-STEADY_S:].mean()) - self._baseline_us
        return 0.0 if self._has_returned else left_us

    @property
    def latest_us(self) -> float:
        """At the end of the latest second."""
        if not len(self._blocks.time_s):
            return self.error_us
        return float(self._blocks.error_us[-2:].mean()) - self._baseline_us

    @property
    def sigma_us(self) -> float:
        return float(np.median(self._seconds.sigma_us[-STEADY_S:])) if len(self._seconds.time_s) else math.inf

    @property
    def rate(self) -> tuple[float, float]:
        """At which the error now grows, in µs a second, and its variance. Both are 0 if it does not."""
        recent = self._seconds[self._seconds.time_s >= self.event.start_s + MID_SECOND][-BASELINE_S:]
        in_holdover = self.event.kind == "holdover" and self.event.end_s is None
        if len(recent.time_s) < 2 or not (self._is_growing or in_holdover):
            return 0.0, 0.0
        slope, spread = line_slopes(recent.time_s, recent.error_us[:, None])
        return float(slope[0]), self.sigma_us**2 / float(spread[0])

    def extend(self, second: int, gain: Course) -> None:
        """Takes the gain since the anchor: of each block of this second, and last of the whole second."""
        known = np.isfinite(gain.error_us)
        if not known[-1]:
            return
        then_s = (second if self.anchor is None else self.anchor) + MID_SECOND
        course = replace(gain, error_us=self._bridged_us(gain, then_s) + self._seconds.error_us[-1:].sum())
        self._blocks = self._blocks.then(course[known][:-1])[-MEMORY_S * BLOCKS :]
        self._seconds = self._seconds.then(course[-1:])
        if (count := len(self._seconds.time_s)) > 2 * MEMORY_S:  # the older half is thinned out
            self._seconds = self._seconds[np.r_[0:MEMORY_S:2, MEMORY_S:count]]
        self.anchor = second

    def _bridged_us(self, gain: Course, then_s: float) -> Reals:
        """Where the grid hides the gain, a clock not in holdover goes on as it was, but for its jump."""
        sought_us = min(abs(self._jump.size), self.budget_us) if self._jump else self.budget_us
        whole_us, sigma_us = gain.error_us[-1], gain.sigma_us[-1]
        is_hidden = (
            SHAPE_SIGMAS * sigma_us > sought_us and abs(whole_us) < HEAVY_TAILS * FAULT_SIGMAS * sigma_us
        )
        if not is_hidden or self.event.kind == "holdover":
            return gain.error_us
        expected_us = self.rate[0] * (gain.time_s - then_s)
        if jump := self._jump:
            spans_s = np.r_[np.full(len(gain.time_s) - 1, 1 / BLOCKS), 1]
            now, then = (
                np.clip((at - jump.start_s) / span + 0.5, 0, 1)
                for at, span in ((gain.time_s, spans_s), (then_s, 1))
            )
            expected_us = expected_us + jump.size * (now - then)
        return np.asarray(expected_us)

    def review(self, second: int) -> None:
        """Describes the course up to this second."""
        event, seconds = self.event, self._seconds
        recent_us = seconds.error_us[seconds.time_s > max(second + 1 - STEADY_S, event.start_s + MID_SECOND)]
        is_steady = len(recent_us) == STEADY_S and np.ptp(recent_us) < SHAPE_SIGMAS * self.sigma_us + 1
        if event.kind == "holdover":
            self._measure_holdover()
            self.is_over = event.end_s is not None and second > event.end_s + STEADY_S
        elif self.anchor == second and len(seconds.time_s) > 1:
            self._describe(second, bool(is_steady))
            self.is_over = bool(is_steady) and second >= self.found_in + STEADY_S and not self._is_growing
        after = seconds[seconds.time_s >= self.event.start_s + MID_SECOND]
        course = zip(after.time_s.tolist(), (after.error_us - self._baseline_us).tolist(), strict=True)
        self.event = replace(
            self.event, course=tuple(course), course_sigma_us=self.sigma_us, is_undone=self._has_returned
        )

    def _measure_holdover(self) -> None:
        before_us = self._seconds.error_us[self._seconds.time_s <= self.event.start_s - MID_SECOND]
        self._baseline_us = float(before_us[-STEADY_S:].mean()) if len(before_us) else self._baseline_us
        gained_us = max([self.event.size, *(self._seconds.error_us[-1:] - self._baseline_us)], key=abs)
        self.event = replace(self.event, size=float(gained_us), sigma=self.sigma_us)
        self._has_returned = bool(self._is_near(self._seconds.error_us[-1:], abs(gained_us)).any())

    def _is_near(self, error_us: Reals, peak_us: float) -> Mask:
        """To where it was before."""
        return np.abs(error_us - self._baseline_us) < max(RETURNED_SHARE * peak_us, LEAST_FAULT_US / 2)

    def _describe(self, second: int, is_steady: bool) -> None:
        seconds, is_new = self._seconds, self.event.kind == "suspect"
        was_sound = seconds.time_s <= max(self.sound_until + 1, seconds.time_s[0])
        size_us = np.abs(seconds.error_us - np.median(seconds.error_us[was_sound][-STEADY_S:])) * ~was_sound
        high = size_us >= (1 - RETURNED_SHARE) * size_us.max() - WITNESS_SIGMAS * seconds.sigma_us
        fits = fit_ramps(seconds[: max(np.flatnonzero(high)[-1] + 1, 2)])  # a fall says nothing of the rise
        ramp = fits.step or fits.going_on or fits.best
        self._baseline_us = ramp.baseline_us
        pulse = fit_pulse(self._blocks[self._blocks.time_s > self.sound_until], ramp.baseline_us)
        peak_us = max(ramp.size_us, pulse.size_us, key=abs)
        self.peak_us = max(self.peak_us, peak_us, key=abs)
        self._has_returned = second > self.found_in and bool(
            self._is_near(seconds.error_us[-1], abs(peak_us))
        )
        self._is_growing = fits.going_on is not None and bool(high[-1])
        if fits.step:
            event = self._step(ramp, pulse)
            self._is_growing &= is_new and self._jump is None
            # Until one of the two fits better, a drift may have begun.
            is_open = self._is_growing or second + MID_SECOND < event.start_s + SECONDS_TO_NAME
        else:
            length_s, is_open = ramp.end_s - ramp.start_s, False
            event = replace(
                self.event,
                kind="drift",
                start_s=ramp.start_s,
                end_s=None if self._is_growing or not is_steady else ramp.end_s,
                size=ramp.size_us / length_s,
                sigma=ramp.sigma_us / length_s,
                sudden=False,
            )
        self.peak_s = None if self._jump else float(seconds.time_s[size_us.argmax()])
        if (is_new and is_open) or self._may_be_a_load(event, fits.sigmas):
            event = replace(event, kind="suspect", size=event.size if fits.step and not is_open else peak_us)
        self.event = event

    def _may_be_a_load(self, event: Event, sigmas: float) -> bool:
        """`sigmas` is how much better its shape fits than wander does."""
        if self._has_returned and self.is_slight:
            return True
        if event.kind == "step" and abs(event.size) < max(LEAST_FAULT_US, SHAPE_SIGMAS * event.sigma):
            return True
        if self._jump or (event.sudden and abs(event.size) > self.budget_us):
            return False
        if event.sudden:  # which loads seldom are, and the means of seconds do not show
            return sigmas < SHAPE_SIGMAS
        # Noise hides the change of magnitude that would give a small one away.
        unseen_us = min(ANGLE_OVER_MAGNITUDE * FAULT_SIGMAS * self.sigma_us, self.budget_us)
        return sigmas < FAULT_SIGMAS or (not self._is_growing and abs(self.peak_us) < unseen_us)

    def _step(self, ramp: FittedRamp, pulse: FittedPulse) -> Event:
        start_s, end_s, size_us, sigma_us = pulse.start_s, None, ramp.size_us, ramp.sigma_us
        if self._has_returned:
            away = self._seconds.time_s[~self._is_near(self._seconds.error_us, abs(pulse.size_us))]
            end_s = pulse.end_s or float(away.max(initial=self.found_in)) + MID_SECOND
            if abs(pulse.size_us) > abs(size_us):  # no second's mean holds all of a brief one
                size_us, sigma_us = pulse.size_us, pulse.sigma_us
        if (jump := self._jump) and abs(jump.size) > abs(size_us) / 2:  # of a smeared step it has less
            start_s, doubt_us = jump.start_s, WITNESS_SIGMAS * math.hypot(sigma_us, jump.sigma)
            if jump.sigma < sigma_us and abs(jump.size) > abs(size_us) - doubt_us:
                size_us, sigma_us = jump.size, jump.sigma
        return replace(
            self.event,
            kind="step",
            start_s=ramp.start_s if start_s is None else start_s,
            end_s=end_s,
            size=size_us,
            sigma=sigma_us,
            sudden=start_s is not None,
        )
