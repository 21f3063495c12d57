"""From a diagnosis, which is made anew each second, to events that are each announced once."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from estimator.field import Event, EventKind
from estimator.field.thresholds import RETURNED_SHARE
from hil.diagnosis.history import History
from hil.diagnosis.kinds import FAULTS, KINDS
from hil.diagnosis.stamps import StampFinding
from hil.diagnosis.wording import phrase
from hil.procedures.watch.events import Announcement, Severity, dated

_SAME_START_S = 2.0  # an event's start is fitted again with each window
_MOST_STAMP_FINDINGS = 16  # remembered; a diagnosis holds a handful


class ToldEvent(NamedTuple):
    kind: EventKind
    start_s: float
    has_ended: bool
    is_followed: bool  # so its kind and its start may still change


class ToldStamps(NamedTuple):
    status: str
    start_s: float
    words: str


def by_the_clock(text: str) -> str:
    """Without the seconds since the start, which mean nothing in a watch."""
    return re.sub(r"(?<=\d) \(-?[\d.]+ s\)", "", text)


@dataclass
class ClockAnnouncer:
    """Of one station. It outlives the pipelines, so a new one does not repeat what the last one found."""

    station: str
    told: list[ToldEvent] = field(default_factory=list)
    told_stamps: list[ToldStamps] = field(default_factory=list)

    def of_events(
        self, utc_s: float, history: History, events: Sequence[Event], gap: Sequence[float]
    ) -> list[Announcement]:
        """Each event that has begun, has been given a name, or has ended. `gap` is the last in its frames."""
        unmatched, self.told, news = self.told, [], []
        for at, event in enumerate(events):
            if (told := _earlier_form(event, unmatched)) is not None:
                unmatched.remove(told)
            undoes = _undoes(event, events[:at])
            is_followed = KINDS[event.kind].moves_angle and event.left_us is None
            if undoes and is_followed:  # it will become the end of the step before it
                self.told += filter(None, [told])
                continue
            self.told.append(ToldEvent(event.kind, event.start_s, event.end_s is not None, is_followed))
            is_known = told is not None and told.kind == event.kind
            if not is_known or (told and not told.has_ended and event.end_s is not None):
                news.append(self._announcement(utc_s, history, event, is_known or undoes, gap))
        for told in unmatched:
            if told.is_followed and not told.has_ended and not any(each.end_s for each in news):
                text = "the movement that was suspected has not been confirmed"
                news.append(Announcement(utc_s, self.station, "cleared", "info", text, told.start_s))
        return news

    def _announcement(
        self, utc_s: float, history: History, event: Event, is_an_end: bool, gap: Sequence[float]
    ) -> Announcement:
        text = by_the_clock(phrase(event, 0, history.nominal_hz))
        severity: Severity = "fault" if KINDS[event.kind].status in FAULTS else "warning"
        if gap and gap[0] - 1 <= event.start_s <= gap[1] and event.kind in ("step", "suspect"):
            text += f"; it may have been at any time in the gap from {dated(gap[0])} to {dated(gap[1])}"
        if event.rival is not None:
            text, severity = f"{text}; or {history.stations[event.rival]} did the opposite", "warning"
        unit = KINDS[event.kind].unit
        size = round(float(event.size), 3) if unit and math.isfinite(event.size) else None
        severity = "info" if is_an_end else severity
        return Announcement(
            utc_s, self.station, event.kind, severity, text, event.start_s, event.end_s, size, unit
        )

    def of_stamps(self, utc_s: float, findings: Sequence[StampFinding]) -> Iterator[Announcement]:
        for finding in findings:
            words = " ".join(it for it in finding.text.split() if it.isalpha() and it not in ("s", "ms"))
            found = ToldStamps(finding.status, finding.start_s, words)
            if any(_same_finding(found, told) for told in self.told_stamps):
                continue
            self.told_stamps = [*self.told_stamps[-_MOST_STAMP_FINDINGS:], found]
            severity: Severity = "warning" if finding.status == "suspect" else "fault"
            text = by_the_clock(finding.text)
            yield Announcement(
                utc_s, self.station, "timestamps", severity, text, finding.start_s, None, finding.size_s, "s"
            )


def _undoes(event: Event, earlier: Sequence[Event]) -> bool:
    """Whether it is a step that may take away the error that the earlier events have left."""
    left_us = next((each.left_us for each in earlier[::-1] if each.left_us is not None), 0.0)
    if event.kind == "suspect":  # its size is still rough
        return left_us * event.size < 0
    return event.kind == "step" and abs(left_us + event.size) < RETURNED_SHARE * abs(event.size)


def _earlier_form(event: Event, told: Sequence[ToldEvent]) -> ToldEvent | None:
    """The event as it was last told: one that began with it, or else the one that was being followed."""
    moves = KINDS[event.kind].moves_angle
    kin = [each for each in told if each.kind == event.kind or (moves and KINDS[each.kind].moves_angle)]
    nearest = min(kin, key=lambda each: abs(each.start_s - event.start_s), default=None)
    if nearest is None or abs(nearest.start_s - event.start_s) <= _SAME_START_S:
        return nearest
    return next((each for each in kin if each.is_followed), None)


def _same_finding(found: ToldStamps, told: ToldStamps) -> bool:
    """The figures in a finding change as frames come. A jump is known by its start, a state by its words."""
    if found.status != told.status:
        return False
    is_same_state = found.status != "stepped" and found.words == told.words
    return is_same_state or abs(found.start_s - told.start_s) <= _SAME_START_S
