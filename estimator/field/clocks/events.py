"""Each PMU's events: those that are over, the frozen streams, and the faults that are still followed."""

import math
from dataclasses import replace

import numpy as np

from estimator.field.clocks.segments import Segment
from estimator.field.outcome import Event
from estimator.field.statistics import Mask, Reals
from estimator.field.thresholds import RETURNED_SHARE
from estimator.interface import Window


class EventLog:
    def __init__(self, pmus: int, budget_us: float) -> None:
        self._budget_us = budget_us
        self.past: list[tuple[Event, ...]] = [()] * pmus
        self.segments: dict[int, Segment] = {}
        self.left_us = np.zeros(pmus)  # by the faults that are over
        self._frozen: dict[int, Event] = {}

    def current(self, pmu: int) -> tuple[Event, ...]:
        lasting = (self._frozen.get(pmu), self.segments[pmu].event if pmu in self.segments else None)
        return tuple(each for each in lasting if each is not None)

    @property
    def pmus_with_current(self) -> set[int]:
        return {*self._frozen, *self.segments}

    def add(self, pmu: int, event: Event) -> None:
        self.past[pmu] += (event,)

    def open(self, pmu: int, event: Event, sound_until: int, found_in: int) -> None:
        self.segments[pmu] = Segment(event, sound_until, found_in, self._budget_us)

    def close(self, pmu: int, event: Event) -> None:
        """`event` is the segment's, as it is to be kept. A step that undoes the last one is its end."""
        added_us = self.segments.pop(pmu).error_us
        last = self.past[pmu][-1] if self.past[pmu] else None
        undoes = abs(self.left_us[pmu] + added_us) < RETURNED_SHARE * abs(added_us)
        self.left_us[pmu] = left_us = 0.0 if undoes else float(self.left_us[pmu] + added_us)
        if undoes and last and last.kind == event.kind == "step" and last.end_s is None:
            self.past[pmu] = (*self.past[pmu][:-1], replace(last, end_s=event.start_s, left_us=left_us))
        else:
            self.add(pmu, replace(event, left_us=left_us))

    def withdraw_slip(self, pmu: int, since_s: float) -> None:
        """What looked like this PMU's clock, or its rival's, was its island's frequency."""
        for other, segment in list(self.segments.items()):
            if segment.event.kind != "holdover" and pmu in (other, segment.event.rival):
                del self.segments[other]
        while self.past[pmu] and not (last := self.past[pmu][-1]).sudden and last.start_s > since_s:
            if last.kind not in ("free_running", "suspect"):
                break
            self.past[pmu] = self.past[pmu][:-1]
            self.left_us[pmu] = next(
                (each.left_us or 0.0 for each in self.past[pmu][::-1] if each.left_us is not None), 0.0
            )

    def read_flags(self, window: Window) -> None:
        """A holdover lasts from the first frame that flags it to the first locked one after the last."""
        for pmu in np.flatnonzero(window.unlocked.any(axis=0)).tolist():
            start_s = window.second + float(window.time_s[window.unlocked[:, pmu]][0])
            if pmu not in self.segments:
                self.open(pmu, Event("holdover", start_s, sudden=True), window.second - 1, window.second)
            segment = self.segments[pmu]
            size = segment.event.size * (segment.event.kind == "holdover")
            segment.event = replace(segment.event, kind="holdover", end_s=None, size=size, rival=None)
        for pmu, segment in self.segments.items():
            if segment.event.kind == "holdover" and segment.event.end_s is None:
                locked = np.isfinite(window.voltage_pu[:, pmu])
                locked &= ~np.logical_or.accumulate(window.unlocked[::-1, pmu])[::-1]
                if locked.any():
                    end_s = window.second + float(window.time_s[locked][0])
                    segment.event = replace(segment.event, end_s=end_s)

    def note_frozen(self, window: Window, frozen_since_s: Reals, kept: Mask) -> None:
        for pmu in [pmu for pmu in self._frozen if kept[:, pmu].any()]:
            end_s = window.second + float(window.time_s[kept[:, pmu]][0])
            self.add(pmu, replace(self._frozen.pop(pmu), end_s=end_s))
        for pmu in np.flatnonzero(np.isfinite(frozen_since_s)).tolist():
            self._frozen.setdefault(pmu, Event("stuck", float(frozen_since_s[pmu])))


def in_holdover(segment: Segment) -> tuple[float, float] | None:
    """From when until when, if the PMU has flagged it."""
    event = segment.event
    return (event.start_s, event.end_s or math.inf) if event.kind == "holdover" else None
