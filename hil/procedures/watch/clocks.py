"""The clocks of PMUs that come and go.

A pipeline takes a fixed set of PMUs. It is made again from its own memory when a PMU comes or changes, after
a restart, and every ten minutes. The frames of the windows that were still open are then given to it again.
"""

import math
from collections import Counter, deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from estimator.field import FieldEstimate
from estimator.field.clocks.memory import Memory, without_the_past
from estimator.field.outcome import Seen
from estimator.field.thresholds import MEMORY_S
from estimator.interface import Window
from hil.diagnosis.basis import basis_sentence
from hil.diagnosis.findings import Diagnosis
from hil.diagnosis.limits import NOISY
from hil.diagnosis.reading import check_frequency
from hil.procedures.diagnosis.clock import assumed_nominal_hz
from hil.procedures.watch.clock_events import by_the_clock
from hil.procedures.watch.clock_state import PERIOD_S, SETTLING_S, ClockState
from hil.procedures.watch.events import Announcement, dated
from hil.procedures.watch.feed import Delivery
from hil.procedures.watch.fleet import FleetDiagnosis, errors_us
from hil.procedures.watch.settings import WatchSettings
from hil.procedures.watch.station import StationWatch
from hil.procedures.watch.timeline import FleetTimeline
from hil.sources.streams.samples import Samples, Station

_STALLED_S, _STALLED_PERIODS = 10.0, 5  # of frames that close no window: most stamps have run back
_STALE_S = 5.0  # after which a clock's last figures are no longer shown as current
_OPEN_DELIVERIES, _OPEN_S = 3, 3.0  # besides the wait, hold all the frames of the open windows


class ClockWatch:
    """`stored` is what `memory` gave, and `states` has the part of it for each station that is to be kept."""

    def __init__(
        self,
        settings: WatchSettings,
        one_receiver: bool,
        timeline: FleetTimeline,
        stored: Memory | None,
        states: Mapping[str, Mapping[str, Any]],
    ) -> None:
        self._settings, self._one_receiver, self._timeline = settings, one_receiver, timeline
        for name in stored.facts["pmus"] if stored else ():
            stored = _without(stored, name) if stored and name not in states else stored
        self._stored = stored
        self._fleet: FleetDiagnosis | None = None
        self._recent = deque[tuple[float, list[Samples]]]()
        self._made_s = self._judged_s = self._window_s = self._elapsed_s = 0.0
        self._unjudged_s = 0.0  # for how long frames have come since the last window
        self._new_windows = 0  # since the last diagnosis
        self.states = {name: ClockState(name, facts) for name, facts in states.items()}
        self.nominal_hz: float | None = None
        self.basis = ""  # what the figures are relative to
        self.passed_over = ""
        self.notes: list[str] = []

    def memory(self) -> Memory | None:
        if self._fleet is None:
            return self._stored
        wrong = {name for name, state in self.states.items() if state.record.stamps_are_wrong}
        memory = self._fleet.pipeline.memory(wrong)
        return Memory(memory.facts | {"voltage": [self.nominal_hz, self._settings.channel]}, memory.arrays)

    def frames_not_judged(self, name: str) -> int:
        return self.states[name].record.frames_not_judged + (self._fleet.left_out(name) if self._fleet else 0)

    def add(
        self, delivery: Delivery, joined: Sequence[Samples], stations: Mapping[str, StationWatch]
    ) -> list[Announcement]:
        """`joined` is the delivery's frames, with a block for each station and configuration."""
        if any(each.sending for each in stations.values()):
            self._unjudged_s += min(delivery.elapsed_s - self._elapsed_s, 1.0)
        self._elapsed_s = delivery.elapsed_s
        present = self._judgeable([each for each in stations.values() if each.sending or each.is_expected])
        news = self._follow_membership(delivery.utc_s, present) if present else []
        names = {each.name for each in present}
        blocks = [
            it for it in joined if it.station.name in names and stations[it.station.name].has_voltage(it)
        ]
        self._keep_for_the_next(blocks)
        if (fleet := self._fleet) is None:
            return news
        fleet.stamps.add(*blocks)
        news += self._estimate(delivery.utc_s, fleet.windows(blocks))
        # Faults of the stamps show without a window.
        if self._fleet and (self._new_windows or delivery.elapsed_s - self._judged_s > 2):
            news += self._judge(fleet, delivery.utc_s, stations)
        return news

    def finish(self, utc_s: float, stations: Mapping[str, StationWatch]) -> list[Announcement]:
        """Judge the windows that are still open."""
        if self._fleet is None:
            return []
        news = self._estimate(utc_s, self._fleet.aligner.finish())
        return news + (self._judge(self._fleet, utc_s, stations) if self._fleet else [])

    def _keep_for_the_next(self, blocks: list[Samples]) -> None:
        if blocks:
            self._recent.append((self._elapsed_s, blocks))
        oldest_s = self._elapsed_s - self._settings.wait_s - _OPEN_S
        while len(self._recent) > _OPEN_DELIVERIES + 1 and self._recent[_OPEN_DELIVERIES][0] < oldest_s:
            self._recent.popleft()

    def _judgeable(self, present: Sequence[StationWatch]) -> list[Station]:
        for each in present:
            if (name := each.station.name) not in self.states:
                self.states[name] = ClockState(name)
            if each.why_no_voltage:
                self.states[name].set_aside("no_data", each.why_no_voltage)
        if not (stations := [each.station for each in present if not each.why_no_voltage]):
            return []
        stated = Counter(each.nominal_hz for each in stations if each.nominal_hz)
        if stated and stated.most_common(1)[0][1] > stated[self.nominal_hz or 0]:
            self._use_nominal(stated.most_common(1)[0][0])
        elif self.nominal_hz is None:
            nominal_hz, self.notes = assumed_nominal_hz(stations, self._settings.frequency_hz)
            self._use_nominal(nominal_hz)
        for other in (each for each in stations if each.nominal_hz not in (None, self.nominal_hz)):
            self.states[other.name].set_aside(
                "unverified", f"It is not on the others' {self.nominal_hz:g} Hz grid."
            )
        return [each for each in stations if each.nominal_hz in (None, self.nominal_hz)]

    def _use_nominal(self, nominal_hz: float) -> None:
        check_frequency(self._settings.frequency_hz, nominal_hz)
        self._stored, self._fleet, self.nominal_hz = self.memory(), None, nominal_hz
        self._recent.clear()

    def _follow_membership(self, utc_s: float, present: Sequence[Station]) -> list[Announcement]:
        slowest = min(station.rate or 1 for station in present)
        is_stalled = self._unjudged_s > _STALLED_S + self._settings.wait_s + _STALLED_PERIODS / slowest
        is_due = self._elapsed_s - self._made_s >= PERIOD_S
        if self._fleet and not is_stalled and not is_due and all(map(self._fleet.has, present)):
            return []
        if is_stalled:
            self._recent.clear()
        return self._make_again(utc_s, present)

    def _make_again(self, utc_s: float, present: Sequence[Station]) -> list[Announcement]:
        assert self.nominal_hz is not None
        memory = self.memory()
        if memory and memory.facts["voltage"] != [self.nominal_hz, self._settings.channel]:
            memory = _afresh(memory)
        for name, state in self.states.items():
            state.hand_on(self._fleet.left_out(name) if self._fleet else 0)
        # One that has just fallen silent may still have frames in the open windows.
        heard = {each.station.name: each.station for _, blocks in self._recent for each in blocks}
        heard |= {each.name: each for each in present}
        absent = [
            it for it in (memory.facts["pmus"] if memory else ()) if it in self.states and it not in heard
        ]
        fleet = self._fleet = FleetDiagnosis(
            list(heard.values()), absent, self.nominal_hz, self._settings, self._one_receiver, memory
        )
        self._stored, self._made_s, self._unjudged_s = None, self._elapsed_s, 0.0
        windows = [window for _, blocks in self._recent for window in fleet.windows(blocks)]
        for counts in (fleet.aligner.late_frames, fleet.aligner.early_frames):
            counts.array[:] = 0  # they have been counted
        return self._estimate(utc_s, windows)

    def _estimate(self, utc_s: float, windows: Iterable[Window]) -> list[Announcement]:
        """Seconds that have been judged are passed over. Much older ones are a new beginning."""
        assert self._fleet is not None
        fleet, news = self._fleet, list[Announcement]()
        for window in windows:
            self._unjudged_s, last_second = 0.0, fleet.pipeline.last_second
            if last_second is not None and window.second < last_second - MEMORY_S:
                self._stored, self._fleet = _afresh(self.memory() or Memory()), None
                break
            if last_second is not None and window.second < last_second - SETTLING_S:
                self.passed_over = (
                    f"Frames up to {dated(last_second)} were passed over: it has judged that time."
                )
            if last_second is None or window.second > last_second:
                states = [self.states.get(name) or ClockState(name) for name in fleet.names]
                fleet.pipeline.in_doubt = np.array([each.is_in_doubt for each in states])
                news += self._note_window(utc_s, states, fleet.pipeline.update(window))
                self._new_windows += 1
        return news

    def _note_window(
        self, utc_s: float, states: Sequence[ClockState], estimate: FieldEstimate
    ) -> Iterator[Announcement]:
        sensors = estimate.clocks.sensors
        is_rough = (sensors.white_noise > NOISY) | (sensors.outliers > 0)
        for state, kept, rough in zip(states, sensors.kept.tolist(), is_rough.tolist(), strict=True):
            state.note_sensor(kept > 0, rough)
        heard = [state for state, kept in zip(states, sensors.kept.tolist(), strict=True) if kept]
        self._timeline.reach(estimate.second, [each.station for each in heard])
        self._timeline.add(estimate.second, faulty=[it.station for it in states if it.record.fault_now])
        for judged in estimate.clocks.judged:
            sound = []
            for pmu in np.flatnonzero(judged.pmus).tolist():
                state, seen = states[pmu], int(judged.seen[pmu])
                yield from state.note_second(utc_s, judged.second, seen)
                if seen in (Seen.HELD, Seen.SOUND) and not state.record.fault_now:
                    sound.append(state.station)
            self._timeline.add(judged.second, sound)

    def _judge(
        self, fleet: FleetDiagnosis, utc_s: float, stations: Mapping[str, StationWatch]
    ) -> list[Announcement]:
        new_windows, self._new_windows, self._judged_s = self._new_windows, 0, self._elapsed_s
        last, news = fleet.history.last, []
        if new_windows and last:
            self._window_s, self.basis = self._elapsed_s, by_the_clock(basis_sentence(fleet.history))
        errors = errors_us(last) if new_windows and last else []
        for pmu, diagnosis in enumerate(fleet.pipeline.diagnoses()):
            watched, state = stations.get(diagnosis.station), self.states.get(diagnosis.station)
            if not (watched and state) or watched.why_no_voltage:
                continue
            if watched.station.nominal_hz not in (None, self.nominal_hz):
                continue
            news += self._judge_one(fleet, utc_s, pmu, diagnosis, watched, new_windows)
            if last and errors:
                skew = float(last.skew_ppm[pmu]), float(last.skew_sigma_ppm[pmu])
                state.note_figures(
                    last.second, errors[pmu], skew if diagnosis.skew_known else (math.nan,) * 2
                )
                near = [
                    fleet.names[at] for at in last.clocks.neighbourhood.neighbours[pmu].tolist() if at >= 0
                ]
                state.record.neighbours = near or state.record.neighbours
            elif self._elapsed_s - self._window_s > _STALE_S:
                state.error_us = state.band_us = math.nan
        return news

    def _judge_one(
        self,
        fleet: FleetDiagnosis,
        utc_s: float,
        pmu: int,
        diagnosis: Diagnosis,
        watched: StationWatch,
        new_windows: int,
    ) -> list[Announcement]:
        state, last = self.states[diagnosis.station], fleet.history.last
        record, news = state.record, list[Announcement]()
        was_faulty, events = record.fault_now, last.events[pmu] if last else ()
        if len(diagnosis.events) > (len(events) if fleet.history.frames[pmu] else 0):
            news += state.announcer.of_stamps(utc_s, fleet.stamps.findings(state.station))
        if news or record.stamps_are_wrong:
            is_settled = watched.sending and self._elapsed_s - max(self._made_s, watched.since_s) > SETTLING_S
            is_wrong = fleet.pipeline.stamps_are_wrong(pmu)
            record.stamps_are_wrong = is_wrong or (record.stamps_are_wrong and not is_settled)
        if last:
            news += state.announcer.of_events(utc_s, fleet.history, events, record.gap)
            news += state.note_diagnosis(utc_s, diagnosis, events, new_windows)
        state.note_news(news)
        for each in news:
            if each.severity == "fault" and each.start_s and each.kind != "timestamps" and not was_faulty:
                self._timeline.mark_faulty(
                    state.station, each.start_s, each.end_s or fleet.history.last_second + 1
                )
        if was_faulty and not record.fault_now:
            news.append(Announcement(utc_s, state.station, "recovered", "info", "has no fault any more"))
        return news


def _afresh(memory: Memory) -> Memory:
    """The next frames do not follow on from it: they are older, or of another voltage."""
    kept = without_the_past(memory)
    return Memory(kept.facts | {"last_second": None}, kept.arrays)


def _without(memory: Memory, station: str) -> Memory:
    """Under a name that no station has, its columns are left behind by the next pipeline."""
    facts = dict(memory.facts)
    facts["pmus"] = [f"\0{name}" if name == station else name for name in facts["pmus"]]
    for kind in ("events", "frozen", "segments", "stamp_jumps"):
        facts[kind] = {name: own for name, own in facts[kind].items() if name != station}
    return Memory(facts, memory.arrays)
