"""A clock's fault, from the moment that it is found until its error is steady again."""

import math
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from estimator.field.clocks.frames import MID_SECOND
from estimator.field.clocks.shapes import Course, FittedRamp, edge_s, fit_ramps, legs
from estimator.field.outcome import Event
from estimator.field.statistics import Reals, line_slopes
from estimator.field.thresholds import (
    ANGLE_OVER_MAGNITUDE,
    BLOCKS,
    FAULT_SIGMAS,
    HEAVY_TAILS,
    LEAST_FAULT_US,
    MEMORY_S,
    RATE_SPAN_S,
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
    whole_course: Literal["fault", "grid"] | None = None  # of a drift, against its neighbours; None if open
    _seconds: Course = field(default_factory=_no_course)
    _blocks: Course = field(default_factory=_no_course)
    _baseline_us: float = 0.0
    _is_growing: bool = False
    _jump: Event | None = None  # as it was first seen, if that was between two frames

    def __post_init__(self) -> None:
        self._jump = self.event if self.event.kind == "suspect" and self.event.sudden else None
        self._largest_us = abs(self.event.size)

    @property
    def is_slight(self) -> bool:
        """It never came near the budget."""
        return self._largest_us < self.budget_us / 2

    @property
    def is_at_its_peak(self) -> bool:
        return bool(
            np.abs(self._seconds.error_us - self._baseline_us).argmax() == len(self._seconds.time_s) - 1
        )

    @property
    def error_us(self) -> float:
        """At the middle of the latest second; once it is over, what it has left."""
        if not len(self._seconds.time_s):
            return 0.0
        if self._jump and self._is_too_rough():
            return self._jump.size
        if not self.is_over:
            return float(self._seconds.error_us[-1]) - self._baseline_us
        left_us = float(self._seconds.error_us[-STEADY_S:].mean()) - self._baseline_us
        return 0.0 if self._has_returned() else left_us

    @property
    def latest_us(self) -> float:
        """At the end of the latest second."""
        if self._is_too_rough() or not len(self._blocks.time_s):
            return self.error_us
        return float(self._blocks.error_us[-2:].mean()) - self._baseline_us

    @property
    def sigma_us(self) -> float:
        return float(np.median(self._seconds.sigma_us[-STEADY_S:])) if len(self._seconds.time_s) else math.inf

    @property
    def rate(self) -> tuple[float, float]:
        """At which the error now grows, in µs a second, and its variance. Both are 0 if it does not."""
        recent = self._seconds[self._seconds.time_s >= self.event.start_s + MID_SECOND][-RATE_SPAN_S:]
        in_holdover = self.event.kind == "holdover" and self.event.end_s is None
        if len(recent.time_s) < 2 or not (self._is_growing or in_holdover):
            return 0.0, 0.0
        slope, spread = line_slopes(recent.time_s, recent.error_us[:, None])
        return float(slope[0]), self.sigma_us**2 / float(spread[0])

    def extend(self, second: int, gain: Course) -> None:
        """Takes the gain since the anchor: of each block of this second, and last of the whole second."""
        known = np.isfinite(gain.error_us)
        if self.anchor is None:
            self._seconds = Course(gain.time_s[-1:], np.zeros(1), np.full(1, np.inf))
        elif known[-1]:
            course = replace(gain, error_us=self._bridged_us(gain) + self._seconds.error_us[-1])
            self._blocks = self._blocks.then(course[known][:-1])[-MEMORY_S * BLOCKS :]
            self._seconds = self._seconds.then(course[-1:])
            self._seconds.sigma_us[0] = self._seconds.sigma_us[1]
            if (count := len(self._seconds.time_s)) > 2 * MEMORY_S:  # the older half is thinned out
                self._seconds = self._seconds[np.r_[0:MEMORY_S:2, MEMORY_S:count]]
        else:
            return
        self.anchor = second

    def _bridged_us(self, gain: Course) -> Reals:
        """Where the grid hides the gain, a clock not in holdover goes on as it was, but for its jump."""
        is_hidden = WITNESS_SIGMAS * gain.sigma_us > self.budget_us / 2
        is_hidden &= np.abs(gain.error_us) < HEAVY_TAILS * FAULT_SIGMAS * gain.sigma_us
        expected_us = self.rate[0] * (gain.time_s - self._seconds.time_s[-1])
        if jump := self._jump:
            spans_s = np.r_[np.full(len(gain.time_s) - 1, 1 / BLOCKS), 1]
            now, then = (
                np.clip((at - jump.start_s) / span + 0.5, 0, 1)
                for at, span in ((gain.time_s, spans_s), (self._seconds.time_s[-1], 1))
            )
            expected_us = expected_us + jump.size * (now - then)
        return np.where(is_hidden & (self.event.kind != "holdover"), expected_us, gain.error_us)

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
        is_undone = self.anchor is not None and second > self.found_in and self._has_returned()
        self.event = replace(
            self.event, course=tuple(course), course_sigma_us=self.sigma_us, is_undone=is_undone
        )

    def _measure_holdover(self) -> None:
        before_us = self._seconds.error_us[self._seconds.time_s <= self.event.start_s - MID_SECOND]
        self._baseline_us = float(before_us.mean()) if len(before_us) else self._baseline_us
        gained_us = max([self.event.size, *(self._seconds.error_us[-1:] - self._baseline_us)], key=abs)
        self.event = replace(self.event, size=float(gained_us), sigma=self.sigma_us)

    def _is_too_rough(self) -> bool:
        """The grid moves so much that the course cannot confirm or deny what a jump has shown."""
        return self._jump is not None and abs(self._jump.size) < SHAPE_SIGMAS * self.sigma_us

    def _has_returned(self) -> bool:
        if self._is_too_rough():
            return False
        peak_us = max(np.abs(self._seconds.error_us - self._baseline_us).max(), abs(self._peak_us()))
        near_us = max(RETURNED_SHARE * peak_us, LEAST_FAULT_US / 2)
        return bool(abs(self._seconds.error_us[-1] - self._baseline_us) < near_us)

    def _peak_us(self) -> float:
        """A brief fault is larger in its blocks than in any second's mean, unless they are too rough."""
        near = self._blocks[np.abs(self._blocks.time_s - self.found_in - MID_SECOND) < SECONDS_TO_NAME]
        clear_us = (near.error_us - self._baseline_us)[
            np.abs(near.error_us - self._baseline_us) > SHAPE_SIGMAS * near.sigma_us
        ]
        return float(max(clear_us, key=abs, default=self._jump.size if self._jump else 0.0))

    def _describe(self, second: int, is_steady: bool) -> None:
        seconds, is_new = self._seconds, self.event.kind == "suspect"
        if self._jump and self._is_too_rough():
            self.event = replace(self._jump, kind="step" if second > self.found_in else "suspect")
            return
        size_us = np.abs(
            seconds.error_us
            - np.median(seconds.error_us[seconds.time_s <= max(self.sound_until + 1, seconds.time_s[0])])
        )
        high = size_us >= (1 - RETURNED_SHARE) * size_us.max() - WITNESS_SIGMAS * seconds.sigma_us
        fits = fit_ramps(seconds[: max(np.flatnonzero(high)[-1] + 1, 2)])  # a fall says nothing of the rise
        ramp = fits.step or fits.going_on or fits.best
        self._baseline_us = ramp.baseline_us
        has_returned = second > self.found_in and self._has_returned()
        self._is_growing = fits.going_on is not None and high[-1] and not has_returned
        if fits.step or (has_returned and abs(self._peak_us()) > 2 * abs(ramp.size_us)):
            event = self._step(ramp, has_returned or not high[-1], has_returned)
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
        peak_us = max(abs(ramp.size_us), abs(self._peak_us()))
        self._largest_us = max(self._largest_us, peak_us)
        # A small change may have been a load's, unless it lasts and is very clear.
        least_us = 0.0 if self._jump else min(2 * FAULT_SIGMAS * ramp.sigma_us, self.budget_us / 2)
        is_faint = peak_us < max(LEAST_FAULT_US / 2, least_us) or (has_returned and self.is_slight)
        if (is_new and (is_open or is_faint)) or self._may_be_a_load(event) or self._swings(peak_us):
            event = replace(
                event,
                kind="suspect",
                size=event.size
                if has_returned and fits.step
                else max(self.error_us, self._peak_us(), key=abs),
            )
        self.event = event

    def _may_be_a_load(self, event: Event) -> bool:
        """It moved gradually to a new level, and by so little that noise would hide a load's magnitude."""
        unseen_us = min(ANGLE_OVER_MAGNITUDE * FAULT_SIGMAS * self.sigma_us, self.budget_us)
        if self._jump or self._largest_us > unseen_us or self._has_returned():
            return False
        if event.kind != "step":
            return event.end_s is not None
        since_s = self._blocks.time_s - event.start_s
        near = np.abs(since_s) < 1
        share = (self._blocks.error_us[near] - self._baseline_us) / (event.size or 1.0)
        shapes = (since_s[near] > 0, np.clip(since_s[near] + MID_SECOND, 0, 1))
        as_a_step, as_a_ramp = (np.square(share - each).sum() for each in shapes)
        return bool(as_a_ramp < as_a_step)

    def _swings(self, peak_us: float) -> bool:
        """A generator's angle goes to and fro, by amounts that nothing else need show through the noise."""
        if self._jump or peak_us > 2 * self.budget_us:
            return False
        return (
            legs(
                self._blocks.error_us,
                max(peak_us / 2, 2 * SHAPE_SIGMAS * float(np.median(self._blocks.sigma_us))),
            )
            > 2
        )

    def _step(self, ramp: FittedRamp, has_fallen: bool, has_returned: bool) -> Event:
        size_us, sigma_us = ramp.size_us, ramp.sigma_us
        if has_fallen and abs(peak_us := self._peak_us()) > abs(
            size_us
        ) + WITNESS_SIGMAS * self.sigma_us * math.sqrt(BLOCKS):
            size_us, sigma_us = peak_us, self.sigma_us * math.sqrt(BLOCKS)
        time_s, share = self._blocks.time_s, (self._blocks.error_us - self._baseline_us) / (size_us or 1.0)
        # The run of blocks that are most like the step, together.
        total = np.r_[0, np.cumsum(share - 0.5)]
        last = int((total - np.minimum.accumulate(total)).argmax())
        start_s, end_s = edge_s(time_s[:last], share[:last]), None
        if has_returned:
            first = int(total[: last + 1].argmin())
            end_s = edge_s(time_s[first:], 1 - share[first:]) or self.anchor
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
