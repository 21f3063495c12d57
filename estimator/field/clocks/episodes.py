"""A clock's fault from the moment it is detected until its angle is steady again, and what kind it is."""

import math
from dataclasses import dataclass, field

import numpy as np

from estimator.field.clocks.frames import MID_SECOND
from estimator.field.clocks.signatures import WALK_US
from estimator.field.outcome import Event, EventKind
from estimator.field.statistics import Mask, Reals

_SECONDS_TO_NAME = 2  # whole seconds after the start, to tell a step from a drift
_STEADY_S = 4
_UNDECIDED_S = 12  # for which a step and a drift may both fit, before the step is taken
_SIGMAS = 4.0  # between two descriptions of a fault that is certain already
_PASSING_SIGMAS = 11.0  # twice the threshold: a smaller step that does not last may be a burst of noise
_LONGEST_STEP_S = 1.5  # a ramp that is over in this time is a step
_PEAK_DOUBT = 0.05  # of a peak read from single frames, which swing with the grid
_RETURNED = 0.15  # of the peak
_FALLING = 0.7  # of the peak: the rise is over, and keeps its description
_RATE_SPANS_S = (2, 4, 8, 16, 32)
_MOST_KNOTS = 4096


@dataclass
class Episode:
    start_s: float
    sudden: bool  # `start_s` is exact
    first_size_us: float = 0.0
    first_sigma_us: float = math.inf
    twin: int | None = None
    flagged: bool = False  # the PMU has admitted it
    flagged_until_s: float = -math.inf
    kind: EventKind = "suspect"
    error_us: float = 0.0  # at the latest second's middle
    rate_us_s: float = 0.0  # at which it now grows
    rate_sigma_us_s: float = 0.0
    over: bool = False
    _baseline_us: float | None = None
    _peak_us: float = 0.0
    _peak_sought: bool = False
    _frames_peak_us: float | None = None
    _baseline_is_partial: bool = False
    _size: tuple[float, float] = (0.0, 0.0)
    _end_s: float | None = None
    _course: list[tuple[float, float]] = field(default_factory=list)
    _course_sigma_us: float = 0.0

    def follow(self, time_s: Reals, level_us: Reals, sigma_us: float) -> None:
        """Takes the series' last minute against the other clocks; `sigma_us` is of one second."""
        heard, now_s = np.isfinite(level_us), float(time_s[-1])
        if not heard[-1]:
            self.over = (
                self.flagged and now_s > self.flagged_until_s + _STEADY_S and not heard[-_STEADY_S:].any()
            )
            return
        time_s, level_us = time_s[heard], level_us[heard]
        before = level_us[time_s < self.start_s - MID_SECOND * self.sudden + 1e-6][-_STEADY_S:]
        if len(before) or self._baseline_us is None:
            self._baseline_us = float(np.median(before) if len(before) else level_us[0])
            self._baseline_is_partial = not self.sudden and self.start_s < time_s[0] + MID_SECOND
        error_us = level_us - self._baseline_us
        after = time_s >= self.start_s + MID_SECOND
        self.error_us = float(error_us[-1])
        self._peak_us = max(self._peak_us, *error_us[time_s > self.start_s - MID_SECOND], key=abs)
        self._note_course(time_s[after], error_us[after], sigma_us)
        self.rate_us_s, self.rate_sigma_us_s = _latest_rate(time_s[after], error_us[after], sigma_us)
        if after.sum() < _SECONDS_TO_NAME:
            self._size = (max(self.first_size_us, self._peak_us, key=abs), sigma_us)
            return
        rising = may_be_noise = False
        clear = max(abs(self._peak_us), abs(self.first_size_us)) > 2 * _SIGMAS * sigma_us
        if (
            self.sudden
            and self.kind != "drift"
            and abs(self._peak_us) < abs(self.first_size_us) + 2 * _SIGMAS * sigma_us
        ):
            lasting_us, lasting_sigma_us = (
                float(np.mean(error_us[after])),
                sigma_us * math.sqrt(1 / after.sum() + 1 / _STEADY_S),
            )
            agrees = abs(lasting_us - self.first_size_us) < _SIGMAS * self.first_sigma_us
            better = agrees and lasting_sigma_us < self.first_sigma_us
            self._size = (
                (lasting_us, lasting_sigma_us) if better else (self.first_size_us, self.first_sigma_us)
            )
            lasts = abs(float(error_us[after][0])) > abs(self.first_size_us) / 2
            if lasts or abs(self.first_size_us) > _PASSING_SIGMAS * self.first_sigma_us:
                self.kind = "step"
            elif self.kind == "suspect":
                self._end_s, may_be_noise = float(time_s[after][0]) - MID_SECOND, True
        elif not self.flagged and abs(self.error_us) > _FALLING * abs(self._peak_us) - 2 * sigma_us:
            rising = self._describe_rise(time_s, error_us, sigma_us)
        back = np.abs(error_us) < max(_RETURNED * abs(self._peak_us), 3 * sigma_us)
        if clear and back[-1] and not rising and not may_be_noise:
            self._note_return(time_s, back, sigma_us)
        recent = error_us[after][-_STEADY_S:]
        steady = len(recent) == _STEADY_S and float(np.ptp(recent)) < 2 * _SIGMAS * sigma_us
        steady = steady and abs(self.rate_us_s) < _SIGMAS * self.rate_sigma_us_s
        self.over = bool(steady and not rising and now_s > self.flagged_until_s + 1)
        if self.over:
            self.error_us = float(np.mean(recent))

    def has_just_returned(self) -> bool:
        return self.kind == "step" and self._end_s is not None and not self._peak_sought

    def note_peak(self, peak_us: float | None) -> None:
        """A brief fault is larger in its frames than in any second's mean."""
        self._peak_sought, self._frames_peak_us = True, peak_us

    def event(self, free_running: bool) -> Event:
        """`free_running` says that the clock has no reset."""
        kind, (size, sigma), end_s = self.kind, self._size, self._end_s
        if kind == "step" and self._frames_peak_us is not None:
            size, sigma = self._frames_peak_us, max(sigma, _PEAK_DOUBT * abs(self._frames_peak_us))
        elif kind == "step" and self._baseline_is_partial:
            sigma = abs(size) / 2
        if self.flagged:
            kind, size, sigma = "holdover", self._peak_us, self._course_sigma_us
            end_s = self.flagged_until_s if math.isfinite(self.flagged_until_s) else None
        elif kind == "drift" and free_running:
            kind = "free_running"
        return Event(
            kind,
            self.start_s,
            end_s,
            size,
            sigma,
            self.twin,
            tuple(self._course),
            self._course_sigma_us,
            self.sudden,
        )

    def _note_course(self, time_s: Reals, error_us: Reals, sigma_us: float) -> None:
        known_s = self._course[-1][0] if self._course else -math.inf
        self._course += [
            (t, e) for t, e in zip(time_s.tolist(), error_us.tolist(), strict=True) if t > known_s
        ]
        if len(self._course) > _MOST_KNOTS:
            self._course = self._course[::-2][::-1]
        self._course_sigma_us = sigma_us

    def _describe_rise(self, time_s: Reals, error_us: Reals, sigma_us: float) -> bool:
        """Fits a ramp between any two instants, of which a step is the shortest. True while it goes on."""
        now_s = float(time_s[-1]) + MID_SECOND
        if self.start_s < time_s[0] - 1:  # the start has left the arrays, so it is a long drift
            starts = time_s[:1] - MID_SECOND
        else:
            reach_s = 0.5 * self.sudden or max(3.0, (now_s - self.start_s) / 2)
            nearby = self.start_s + np.linspace(-reach_s, reach_s, 13)
            starts = np.unique(np.clip(nearby, time_s[0] - MID_SECOND, now_s - 1))
        ends = np.r_[self.start_s + 1e-3, np.arange(now_s, starts[0], -max(1.0, (now_s - starts[0]) // 24))]
        start, end = (each.ravel() for each in np.meshgrid(starts, ends))
        start, end = start[end > start], end[end > start]
        shapes = (_area(time_s + MID_SECOND, start, end) - _area(time_s - MID_SECOND, start, end))[
            :, time_s > starts[0] - 8
        ]
        shapes, values = shapes - shapes.mean(axis=1, keepdims=True), error_us[time_s > starts[0] - 8]
        energy = np.maximum(np.square(shapes).sum(axis=1), 1e-12)
        sizes = shapes @ values / energy
        loss = -(sizes**2) * energy / sigma_us**2
        plausible = loss < loss.min() + _SIGMAS**2
        steps, going_on = plausible & (end - start <= _LONGEST_STEP_S), plausible & (end >= now_s)
        if steps.any() and going_on.any() and self.kind == "suspect" and now_s - self.start_s < _UNDECIDED_S:
            self._size = (self.error_us, sigma_us)
            return True
        # The simpler description wins where it fits: a step, then a drift that has not ended.
        chosen = steps if steps.any() and self.kind != "drift" else going_on if going_on.any() else plausible
        best = int(np.where(chosen, loss, np.inf).argmin())
        size, sigma, length_s = (
            float(sizes[best]),
            sigma_us / math.sqrt(energy[best]),
            end[best] - start[best],
        )
        if not (self.sudden and length_s <= _LONGEST_STEP_S) and self.start_s >= time_s[0] - 1:
            self.start_s, self.sudden = float(start[best]), False
        if length_s <= _LONGEST_STEP_S and self.kind != "drift":
            self.kind, self._size = "step", (size, sigma)
            return now_s - self.start_s < _UNDECIDED_S and bool(going_on.any())
        self.kind = "drift"
        self._size = (size / length_s, math.hypot(sigma / length_s, WALK_US / math.sqrt(length_s)))
        self._end_s = None if end[best] >= now_s else float(end[best])
        return self._end_s is None or now_s - self._end_s < _STEADY_S

    def _note_return(self, time_s: Reals, back: Mask, sigma_us: float) -> None:
        if self.kind != "drift":
            self.kind, self._size = "step", (max(self._peak_us, self.first_size_us, key=abs), sigma_us)
        away = time_s[~back & (time_s > self.start_s - MID_SECOND)]
        self._end_s = float(away[-1]) + MID_SECOND if len(away) else math.floor(self.start_s) + 1.0


def _area(time_s: Reals, start_s: Reals, end_s: Reals) -> Reals:
    """(ramps, times): the integral of each ramp from 0 to 1, so that its mean in a second is exact."""
    since_s, length_s = np.maximum(time_s - start_s[:, None], 0), (end_s - start_s)[:, None]
    return np.where(since_s < length_s, since_s**2 / (2 * length_s), since_s - length_s / 2)


def _latest_rate(time_s: Reals, error_us: Reals, sigma_us: float) -> tuple[float, float]:
    """The slope over the longest recent span that agrees with every shorter one (Lepski's method)."""
    rates = [(0.0, math.inf)]
    for span in sorted({min(span, len(time_s)) for span in _RATE_SPANS_S} - {0, 1}):
        centred_s = time_s[-span:] - time_s[-span:].mean()
        rate, sigma = (
            centred_s @ error_us[-span:] / (centred_s @ centred_s),
            sigma_us / np.linalg.norm(centred_s),
        )
        if any(abs(rate - shorter) > 3 * its_sigma for shorter, its_sigma in rates):
            break
        rates.append((float(rate), math.hypot(sigma, WALK_US / math.sqrt(span))))
    return rates[-1]
