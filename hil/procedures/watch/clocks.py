"""The clocks of PMUs that come and go.

An estimator takes a fixed set of PMUs, and is blind for its first seconds. So when a new PMU comes, a second
estimator starts beside the first, and takes over once it can judge. What the first had found is carried on.
"""

import math
from collections import Counter, deque
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from hil.diagnosis.basis import basis_sentence
from hil.diagnosis.findings import Diagnosis, diagnose
from hil.diagnosis.kinds import FAULTS
from hil.diagnosis.reading import check_frequency
from hil.procedures.diagnosis.clock import assumed_nominal_hz
from hil.procedures.watch.clock_events import ClockAnnouncer
from hil.procedures.watch.events import Announcement
from hil.procedures.watch.feed import Delivery
from hil.procedures.watch.fleet import FleetDiagnosis, WatchSettings
from hil.procedures.watch.station import StationWatch
from hil.sources.streams.samples import Samples

PLOTTED_WINDOWS = 600
_OVERLAP_WINDOWS = 10  # the step test needs 4, and a step in those needs as long again to be named
_STALLED_S, _STALLED_PERIODS = 10.0, 5  # of frames that close no window: most stamps have run back
_STALE_S = 5.0  # after which a clock's last figures are no longer shown as current


@dataclass
class ClockState:
    """What is known of one station's clock, over all the estimators that have had it."""

    announcer: ClockAnnouncer
    status: str = "unverified"
    text: str = "Its clock is not judged yet."
    error_us: float = math.nan
    band_us: float = math.nan
    skew_ppm: float = math.nan
    skew_sigma_ppm: float = math.nan
    course: deque[tuple[float, float, float]] = field(default_factory=lambda: deque(maxlen=PLOTTED_WINDOWS))
    last_known_us: tuple[float, float] = (0.0, 0.0)  # error and band
    carried_us: tuple[float, float] = (0.0, 0.0)  # to add to the present estimator's
    earlier_fault: tuple[str, str] | None = None  # status and text


class ClockWatch:
    def __init__(self, settings: WatchSettings, one_receiver: bool) -> None:
        self._settings, self._one_receiver = settings, one_receiver
        self._current: FleetDiagnosis | None = None
        self._next: FleetDiagnosis | None = None
        self._judged_windows = 0
        self._judged_s = self._window_s = 0.0  # when a diagnosis was last made, and a window last closed
        self._unjudged_s = 0.0  # for how long frames have come since that window
        self._elapsed_s = 0.0
        self.states: dict[str, ClockState] = {}
        self.notes: list[str] = []

    @property
    def basis(self) -> str:
        """What the figures are relative to."""
        return basis_sentence(self._current.history) if self._current and self._current.windows else ""

    def late_frames(self, name: str) -> int:
        """Frames that the present estimator left out, as late or out of step."""
        if self._current is None:
            return 0
        aligner = self._current.aligner
        return aligner.late_frames.get(name, 0) + aligner.early_frames.get(name, 0)

    def add(
        self, delivery: Delivery, joined: Sequence[Samples], stations: Sequence[StationWatch]
    ) -> list[Announcement]:
        """`joined` is the delivery's frames, with a block or so for each station."""
        if any(each.sending for each in stations):
            self._unjudged_s += min(delivery.elapsed_s - self._elapsed_s, 1.0)
        self._elapsed_s = delivery.elapsed_s
        self._follow_membership([each for each in stations if each.sending or each.heard_s is None])
        for fleet in filter(None, (self._current, self._next)):
            fleet.add(delivery.blocks, joined)
        if self._current is None:
            return []
        news = []
        # Faults of the stamps show without a window.
        if self._current.windows > self._judged_windows or delivery.elapsed_s - self._judged_s > 2:
            news = self._judge(self._current, delivery.utc_s)
        if self._next and self._next.windows >= _OVERLAP_WINDOWS:
            self._hand_over(self._next)
        return news

    def finish(self, utc_s: float) -> list[Announcement]:
        """Judge the windows that are still open."""
        if self._current is None:
            return []
        self._current.finish()
        return self._judge(self._current, utc_s)

    def _follow_membership(self, present: Sequence[StationWatch]) -> None:
        for each in present:
            if (name := each.station.name) not in self.states:
                self.states[name] = ClockState(ClockAnnouncer(name))
            if each.why_no_voltage:
                self.states[name].status, self.states[name].text = "no_data", each.why_no_voltage
        if not (present := [each for each in present if not each.why_no_voltage]):
            return
        current, settings = self._current, self._settings
        stated = Counter(hz for each in present if (hz := each.station.nominal_hz))
        if stated:
            nominal_hz = stated.most_common(1)[0][0]
        else:
            nominal_hz, self.notes = assumed_nominal_hz(
                [each.station for each in present], settings.frequency_hz
            )
        stations = []
        for each in present:
            if each.station.nominal_hz in (None, nominal_hz):
                stations.append(each.station)
            else:
                state = self.states[each.station.name]
                state.status, state.text = "unverified", f"It is not on the others' {nominal_hz:g} Hz grid."
        slowest = min(station.rate or 1 for station in stations)
        stalled = self._unjudged_s > _STALLED_S + settings.wait_s + _STALLED_PERIODS / slowest
        if current and not stalled and (self._next or all(map(current.has, stations))):
            return
        check_frequency(settings.frequency_hz, nominal_hz)
        fleet = FleetDiagnosis(stations, nominal_hz, settings, self._one_receiver)
        if current and current.windows and not stalled:
            self._next = fleet
        else:
            self._hand_over(fleet)

    def _hand_over(self, fleet: FleetDiagnosis) -> None:
        errors_us = fleet.errors_us()
        for name, state in self.states.items():
            error_us, band_us = state.last_known_us
            already_us = float(np.nan_to_num(errors_us.get(name, (0.0, 0.0))[0]))
            state.carried_us = (error_us - already_us, band_us)
            if state.status in FAULTS and state.earlier_fault is None:
                state.earlier_fault = (state.status, state.text)
            state.error_us = state.band_us = state.skew_ppm = state.skew_sigma_ppm = math.nan
        self._current, self._next, self._judged_windows, self._unjudged_s = fleet, None, 0, 0.0
        self._judged_s = self._elapsed_s

    def _judge(self, fleet: FleetDiagnosis, utc_s: float) -> list[Announcement]:
        is_new = fleet.windows > self._judged_windows
        self._judged_windows, self._judged_s = fleet.windows, self._elapsed_s
        if is_new:
            self._window_s, self._unjudged_s = self._elapsed_s, 0.0
        news, errors_us, last = [], fleet.errors_us(), fleet.history.last
        for pmu, diagnosis in enumerate(diagnose(fleet.history)):
            if (state := self.states.get(diagnosis.station)) is None:
                continue
            news += state.announcer.news(utc_s, fleet.history, pmu, diagnosis)
            if last is None:
                continue
            _note_status(state, diagnosis)
            if is_new:
                _note_error(state, last.second, *errors_us[diagnosis.station])
                skew = (last.skew_ppm[pmu], last.skew_sigma_ppm[pmu])
                state.skew_ppm, state.skew_sigma_ppm = skew if diagnosis.skew_known else (math.nan, math.nan)
            elif self._elapsed_s - self._window_s > _STALE_S:
                state.error_us = state.band_us = math.nan
        return news


def _note_status(state: ClockState, diagnosis: Diagnosis) -> None:
    state.status, state.text = diagnosis.status, diagnosis.text
    if state.earlier_fault and diagnosis.status not in FAULTS:
        state.status, text = state.earlier_fault
        state.text = f"{text} Since the PMUs last changed: {diagnosis.text}"


def _note_error(state: ClockState, second: int, error_us: float, band_us: float) -> None:
    state.error_us = error_us + state.carried_us[0]
    state.band_us = math.hypot(band_us, state.carried_us[1])
    if math.isfinite(state.error_us):
        state.last_known_us = (state.error_us, state.band_us)
    if state.course and second <= state.course[-1][0]:
        state.course.pop()  # the next estimator's view of the same second
    state.course.append((second, state.error_us, state.band_us))
