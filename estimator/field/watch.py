"""Each PMU's story so far: which model its clock follows, and the events that changed it."""

from dataclasses import replace
from typing import Literal

from estimator.field.evidence import Anomaly
from estimator.field.outcome import Event, EventKind
from estimator.field.state import State

MOST_EVENTS = 24  # of one PMU: the first half and the latest half are kept
_SMALLEST_STEP_US = 2.5
_SMALLEST_DRIFT_PPM = 0.1
_SMALLEST_GAIN_STEP = 5e-3
_DRIFT_WANDER_PPM = 0.02  # in a second
_WIDEST_RAD = 1.0


def freed_variance(size: float) -> float:
    """Wide against the surprise, yet not so wide as to cost precision."""
    return min(3 * size, _WIDEST_RAD) ** 2


class EventLog:
    def __init__(self) -> None:
        self.events: tuple[Event, ...] = ()

    def reported(self) -> tuple[Event, ...]:
        """Without a suspicion that is already known to be too small to matter."""
        return tuple(
            each
            for each in self.events
            if each.kind != "suspect" or abs(each.size) + 2 * each.sigma > _SMALLEST_STEP_US
        )

    def lasting(self, *kinds: EventKind) -> Event | None:
        return next((each for each in self.events if each.end_s is None and each.kind in kinds), None)

    def put(self, old: Event | None, new: Event | None) -> None:
        """Add, replace or withdraw an event."""
        events = [each for each in self.events if each is not old] + ([new] if new else [])
        events.sort(key=lambda each: each.start_s)
        if len(events) > MOST_EVENTS:
            later = events[MOST_EVENTS // 2 :]
            events.remove(next((each for each in later if each.end_s is not None), later[0]))
        self.events = tuple(events)

    def end(self, second: float, *kinds: EventKind) -> None:
        while event := self.lasting(*kinds):
            self.put(event, replace(event, end_s=second))


class ClockWatch:
    """After a surprise the clock's excursion and drift are set free, until the data say what it was."""

    def __init__(self, state: State, pmu: int, log: EventLog, us_per_rad: float, has_grid: bool) -> None:
        self.mode: Literal["locked", "settling", "drifting", "free", "holdover"] = "locked"
        self._state, self._log, self._has_grid = state, log, has_grid
        self._us_per_rad = us_per_rad  # negative: a clock that is ahead reports too small an angle
        self._excursion, self._drift = int(state.excursion[pmu]), int(state.drift[pmu])
        self._skew = int(state.skew[pmu])
        self._standing = (0.0, 0.0)  # the excursion when last locked, and its variance
        self._surprises = self._calm_windows = self._windows = 0
        self._patience = 6  # windows to wait for a drift to show
        self._relocked_s = float("-inf")
        self._relocking = self._from_start = self._calm_ever = False
        self._missing_resets = self.wandering = False

    @property
    def lost(self) -> bool:
        """Flagged, and following no model: slewing back, most likely."""
        return self.mode == "holdover" and self._surprises >= 2

    @property
    def unflagged(self) -> bool:
        return not self._relocking

    @property
    def drift_us_s(self) -> float:
        return float(self._state.mean[self._drift]) * self._us_per_rad

    def before(self, second: int, seconds_passed: int, present: bool, flagged: bool) -> None:
        """Set what the clock did at the whole second, by the PMU's own flag."""
        if present and flagged and self.mode != "holdover":
            self._enter_holdover(second, seconds_passed)
        elif present and not flagged and self.mode == "holdover":
            self._relock(second)
        elif self.mode == "holdover":
            self._missing_resets = True
        if self._missing_resets:
            self._state.copy(self._skew, self._drift)
        elif self.mode in ("drifting", "free"):
            self._state.widen(self._drift, seconds_passed * (_DRIFT_WANDER_PPM / self._us_per_rad) ** 2)

    def surprised(self, second: int, anomaly: Anomaly, level: float, size: float) -> None:
        """The PMU's angle was left out of this window: `level` off, and by `size` at the most."""
        variance = freed_variance(size)
        if anomaly.slope_is_off and not self._windows:  # only a skew beyond the prior, so far
            self._state.widen(self._skew, variance)
            self._windows += 1
            return
        again = self.mode == "settling" and self._calm_windows == 0
        self._state.move(self._excursion, level, variance)
        if self.mode == "holdover":
            self._surprises += 1
            return
        if self.mode == "locked":
            self._relocking, self._from_start = second - self._relocked_s <= 3, not self._calm_ever
            if not self._relocking:
                event = Event("suspect", second - 2 * anomaly.gradual, twin=anomaly.twin)
                self._log.put(None, self._sized(event, self._excursion, self._standing[0]))
        self._surprises = self._surprises + 1 if self.mode != "locked" else 1
        self.mode, self._calm_windows, self._missing_resets = "settling", 0, False
        self._state.widen(self._drift, variance)
        if anomaly.slope_is_off and (again or anomaly.gradual):
            self._state.widen(self._skew, variance)
        elif anomaly.gradual:  # a drift too slow to show within one second
            self._state.widen_slope(self._skew, self._excursion, (level / 3) ** 2)
        self._windows += 1

    def calm(self, second: int) -> None:
        """The PMU's angle was as expected."""
        self._windows += 1
        self._calm_windows += 1
        self._calm_ever = True
        if self.mode == "locked":
            return
        if self._calm_windows > 30 and not self.lost:
            self._surprises = 0
        if self.mode == "settling":
            self._settle(second)
        if event := self._log.lasting("drift", "free_running"):
            if self.mode != "settling":
                self._log.put(event, self._sized(event, self._drift))
        elif (event := self._log.lasting("suspect", "holdover")) and not self.lost:
            self._log.put(event, self._sized(event, self._excursion, self._standing[0]))

    def _settle(self, second: int) -> None:
        drift, sigma = abs(self._state.mean[self._drift]), self._state.sigma(self._drift)
        due = self._calm_windows >= self._patience
        drifting = drift > max((3.5 if due else 5) * sigma, _SMALLEST_DRIFT_PPM / abs(self._us_per_rad))
        gained_us = abs((self._state.mean[self._excursion] - self._standing[0]) * self._us_per_rad)
        if not self._has_grid and self._surprises >= 4 and not self._relocking:
            self.give_up()
        elif drifting and self._calm_windows >= 3 and gained_us > _SMALLEST_STEP_US:
            self._start_drifting(second)
        elif due and (drift < 2 * sigma or self._calm_windows >= 3 * self._patience):
            self._lock(second)

    def _start_drifting(self, second: int) -> None:
        state = self._state
        drift, skew = state.mean[self._drift], state.mean[self._skew]
        doubt = (state.sigma(self._drift) ** 2 + state.sigma(self._skew) ** 2) ** 0.5
        self.mode = "free" if abs(drift - skew) < min(4 * doubt, 0.25 * abs(drift)) else "drifting"
        # The two are not tied even so: a small reset may go on beneath the drift.
        state.widen_slope(self._skew, self._excursion, drift**2)
        if self._relocking and drift * (state.mean[self._excursion] - self._standing[0]) < 0:
            return  # slewing back
        earlier = self._log.lasting("suspect", "drift", "free_running")
        event = earlier or Event("suspect", second - self._calm_windows)
        if event.kind == "suspect":
            since_s = second - (state.mean[self._excursion] - self._standing[0]) / drift
            earliest_s = max(event.start_s - 10, second + 1 - self._windows)
            event = replace(event, start_s=round(min(max(since_s, earliest_s), event.start_s)))
        self._log.put(earlier, replace(event, kind="free_running" if self.mode == "free" else "drift"))

    def _lock(self, second: int) -> None:
        state, log = self._state, self._log
        state.learn_zero(self._drift)
        began_s = second - self._calm_windows
        log.end(began_s, "drift", "free_running")
        suspect = log.lasting("suspect")
        step = self._sized(suspect or Event("step", began_s), self._excursion, self._standing[0])
        log.put(suspect, None)
        if abs(state.mean[self._excursion]) < 3 * state.sigma(self._excursion):
            state.learn_zero(self._excursion)
            log.end(began_s, "step", "offset")
        elif abs(step.size) > max(4 * step.sigma, _SMALLEST_STEP_US):
            log.put(None, replace(step, kind="offset" if self._from_start else "step"))
        self._standing = (float(state.mean[self._excursion]), state.sigma(self._excursion) ** 2)
        self._patience = min(2 * self._patience, 48)  # a slow drift would otherwise pass for many steps
        self.mode = "locked"

    def give_up(self) -> None:
        """No clock fault is this erratic, and without a grid the power flow may be."""
        earlier = self._log.lasting("suspect", "drift", "free_running")
        self._log.put(earlier, Event("wandering", earlier.start_s) if earlier else None)
        self.wandering, self._missing_resets = True, False
        self._state.widen_slope(self._skew, self._excursion, self._state.mean[self._drift] ** 2)
        self._state.replace(self._drift)
        self._standing = (float(self._state.mean[self._excursion]), self._state.sigma(self._excursion) ** 2)
        self.mode = "locked"

    def _enter_holdover(self, second: int, seconds_passed: int) -> None:
        earlier = self._log.lasting("suspect")
        flag_is_late = earlier is not None and abs(earlier.size) > _SMALLEST_STEP_US
        self._log.put(earlier, Event("holdover", earlier.start_s if earlier and flag_is_late else second))
        self._log.end(second, "drift", "free_running")
        self._missing_resets = self.mode != "locked"
        if seconds_passed > 1 or not self._windows:
            self._state.widen(self._excursion, 0.1**2)  # it may have begun at any time
        self.mode, self._surprises = "holdover", 0

    def _relock(self, second: int) -> None:
        self._log.end(second, "holdover")
        self._state.replace(self._drift)
        self._state.replace(self._excursion, *self._standing)
        self.mode, self._missing_resets, self._relocked_s = "locked", False, second

    def _sized(self, event: Event, index: int, origin: float = 0.0) -> Event:
        size = float(self._state.mean[index] - origin) * self._us_per_rad
        return replace(event, size=size, sigma=self._state.sigma(index) * abs(self._us_per_rad))


class SensorWatch:
    """Tells a lasting step of the magnitude from a passing one, and notes frozen values."""

    def __init__(self, state: State, gain: int, log: EventLog) -> None:
        self._state, self._gain, self._log = state, gain, log
        self._pending: Event | None = None
        self._calm_windows = self._windows = 0

    def surprised(self, second: int, anomaly: Anomaly, level: float, size: float) -> None:
        if self._pending is None and self._windows:
            self._pending = Event(
                "gain_step", second, None, float(self._state.mean[self._gain]), twin=anomaly.twin
            )
        self._calm_windows = 0
        self._state.move(self._gain, level, freed_variance(size))

    def calm(self) -> None:
        self._windows += 1
        self._calm_windows += 1
        if self._pending is not None and self._calm_windows >= 2:
            change = float(self._state.mean[self._gain]) - self._pending.size
            if abs(change) > _SMALLEST_GAIN_STEP:
                self._log.put(None, replace(self._pending, end_s=self._pending.start_s, size=100 * change))
            self._pending = None

    def frozen(self, since_s: float) -> None:
        if not self._log.lasting("stuck"):
            self._log.put(None, Event("stuck", since_s))
