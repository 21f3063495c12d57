"""From a diagnosis, which is made anew each second, to events that are each announced once."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from estimator.field import Event
from hil.diagnosis.findings import Diagnosis
from hil.diagnosis.history import History
from hil.diagnosis.kinds import FAULTS, KINDS
from hil.diagnosis.stamps import StampFinding
from hil.diagnosis.wording import phrase
from hil.procedures.watch.events import Announcement, Severity

_SAME_START_S = 2.0  # an event's start is fitted again with each window
_MOST_STAMP_FINDINGS = 32  # remembered; a diagnosis holds a handful


class ClockAnnouncer:
    """Of one station. It outlives the estimators, so a new one does not repeat what the last one found."""

    def __init__(self, station: str) -> None:
        self._station = station
        self._told: list[Event] = []
        self._told_stamps: list[StampFinding] = []
        self._told_sensor = False
        self._first_second: int | None = None  # from which its events are timed

    def news(self, utc_s: float, history: History, pmu: int, diagnosis: Diagnosis) -> list[Announcement]:
        """What is new in this diagnosis: an event that has begun, has been given a name, or has ended."""
        if self._first_second is None and history.last:
            self._first_second = history.first_second
        estimated = history.last.events[pmu] if history.last else ()
        events = [each for each in estimated if each in diagnosis.events]
        news = list(self._of_events(utc_s, history, events))
        if history.stamps and len(events) < len(diagnosis.events):
            news += self._of_stamps(utc_s, history.stamps.findings(self._station))
        if diagnosis.status == "bad_sensor" and not self._told_sensor:
            self._told_sensor = True
            if not any(each.kind in ("stuck", "gain_step") for each in events):
                news.append(Announcement(utc_s, self._station, "bad_sensor", "fault", diagnosis.text))
        return news

    def _of_events(self, utc_s: float, history: History, events: Sequence[Event]) -> Iterator[Announcement]:
        unmatched, self._told = self._told, []
        for event in events:
            if (told := _earlier_form(event, unmatched)) is not None:
                unmatched.remove(told)
                if told.kind == event.kind and told.start_s < history.first_second:
                    event = replace(event, start_s=told.start_s)  # it began before this estimator did
            self._told.append(event)
            ended = told is not None and told.end_s is None and event.end_s is not None
            if told is None or told.kind != event.kind or ended:
                yield self._announcement(
                    utc_s, history, event, ended and told is not None and told.kind == event.kind
                )
        for told in unmatched:
            if told.kind == "suspect" and told.start_s >= history.first_second:
                text = "the movement that was suspected has not been confirmed"
                yield Announcement(utc_s, self._station, "cleared", "info", text, told.start_s)

    def _announcement(self, utc_s: float, history: History, event: Event, is_its_end: bool) -> Announcement:
        text = phrase(event, self._first_second or 0, history.nominal_hz)
        severity: Severity = "fault" if KINDS[event.kind].status in FAULTS else "warning"
        if event.rival is not None:
            text, severity = f"{text}; or {history.stations[event.rival]} did the opposite", "warning"
        unit = KINDS[event.kind].unit
        size = round(float(event.size), 3) if unit and abs(event.size) < float("inf") else None
        severity = "info" if is_its_end else severity
        return Announcement(
            utc_s, self._station, event.kind, severity, text, event.start_s, event.end_s, size, unit
        )

    def _of_stamps(self, utc_s: float, findings: Sequence[StampFinding]) -> Iterator[Announcement]:
        for finding in findings:
            if any(_same_finding(finding, told) for told in self._told_stamps):
                continue
            self._told_stamps = [*self._told_stamps[-_MOST_STAMP_FINDINGS:], finding]
            severity: Severity = "warning" if finding.status == "suspect" else "fault"
            start_s, size_s = finding.start_s, finding.size_s
            yield Announcement(
                utc_s, self._station, "timestamps", severity, finding.text, start_s, None, size_s, "s"
            )


def _earlier_form(event: Event, told: Sequence[Event]) -> Event | None:
    """The event as it was last told: one that began with it, or else one that was still going on."""
    kin = [
        each
        for each in told
        if each.kind == event.kind or (KINDS[each.kind].moves_angle and KINDS[event.kind].moves_angle)
    ]
    nearest = min(kin, key=lambda each: abs(each.start_s - event.start_s), default=None)
    if nearest is None or abs(nearest.start_s - event.start_s) <= _SAME_START_S:
        return nearest
    return next((each for each in kin if KINDS[each.kind].lasts and each.end_s is None), None)


def _same_finding(finding: StampFinding, told: StampFinding) -> bool:
    """The figures in a finding change as frames come. A jump is known by its start, a state by its words."""
    if finding.status != told.status:
        return False
    if abs(finding.start_s - told.start_s) <= _SAME_START_S:
        return True
    return finding.status != "stepped" and _words(finding.text) == _words(told.text)


def _words(text: str) -> list[str]:
    return [word for word in text.split() if word.isalpha() and word not in ("s", "ms")]
