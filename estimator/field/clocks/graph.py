"""Stages 2 and 3 for one second after another: relates the clocks, and follows those that depart."""

import math

import numpy as np

from estimator.field.clocks.changes import Changes, of_jumps, of_means
from estimator.field.clocks.consensus import Departure, Voters, Vouching, departures, errors_of
from estimator.field.clocks.coverage import NEVER, Comparisons, Coverage
from estimator.field.clocks.events import EventLog
from estimator.field.clocks.following import follow, try_again
from estimator.field.clocks.frames import EvenFrames
from estimator.field.clocks.islands import Islands
from estimator.field.clocks.jumps import JumpSearch
from estimator.field.clocks.means import Means, Past, blocks_of, joined
from estimator.field.clocks.relations import SPANS, WHOLE, Relations
from estimator.field.outcome import Event, Judged, Neighbourhood
from estimator.field.settings import FieldSettings
from estimator.field.statistics import Indices, Mask, Reals
from estimator.field.thresholds import (
    BLOCKS,
    FAULT_SIGMAS,
    LEAST_FAULT_US,
    LEAST_SECONDS,
    LONG_LAG_S,
    MEMORY_S,
    STEADY_S,
    WITNESS_SIGMAS,
    budget_us,
    us_per_rad,
)

_SPANS_OF_PARTS = [index for index, blocks in enumerate(SPANS[:WHOLE]) for _ in range(BLOCKS // blocks)]


class ClockGraph:
    """A stated frequency is one more node, after the PMUs: a clock without noise, which is trusted most."""

    def __init__(
        self, log: EventLog, pmu_of_current: Indices, nominal_hz: float, settings: FieldSettings
    ) -> None:
        self._log, self._pmu_of_current, self._settings = log, pmu_of_current, settings
        self._pmus = pmus = len(log.past)
        self._us_per_rad, self._budget_us = us_per_rad(nominal_hz), budget_us(nominal_hz)
        self.nodes = pmus + (settings.frequency_hz is not None)
        self._trust = 2 * (np.arange(self.nodes) == pmus) + (np.arange(self.nodes) == settings.reference)
        self._past, self._islands, self._coverage = Past(), Islands(pmus), Coverage(pmus)
        self._jumps, self._nominal_hz = JumpSearch(), nominal_hz
        self._relations: Relations | None = None
        self._learned_s, self._learned_islands = 0, self._islands.number
        self._heard_s, self._heard_when_learned_s = np.zeros((2, pmus))
        self._counts_from = np.full(self.nodes, NEVER)  # its earlier seconds hold a fault
        self._settled_s = np.full(self.nodes, NEVER)  # after the last disturbance that hid it
        self.frequency_left_s: int | None = None
        self.neighbourhood = Neighbourhood.unknown(pmus)
        self.error_us, self.sigma_us = np.full((2, pmus), np.nan)  # of the latest second, since the first
        self.unseen_step_us, self.unseen_drift_us = np.zeros((2, pmus))

    def add(self, frames: EvenFrames, source_us: Reals, skew_ppm: Reals) -> None:
        """`source_us` has a column for the source, or none; `skew_ppm` is of all nodes."""
        second, blocks = frames.second, blocks_of(frames, source_us, skew_ppm, self._nominal_hz)
        self._jumps.add(frames, source_us)
        anchors = [each.anchor for each in self._log.segments.values() if each.anchor is not None]
        self._past.add(second, blocks, skew_ppm, [*self._coverage.anchors, *anchors])
        angle_us = self._past.seconds[second].voltage_us[0, : self._pmus].imag
        self._heard_s += np.isfinite(angle_us)
        before = self._islands.number
        self._islands.add(second, angle_us)
        # Clocks that run off together look like an island, so nothing is held across a parting or a joining.
        for pmu in np.flatnonzero((before > 0) != (self._islands.number > 0)).tolist():
            self._coverage.restart(pmu, NEVER)
            if before[pmu]:
                self._counts_from[pmu] = second
            else:
                self._log.withdraw_slip(pmu, second - MEMORY_S)

    def judge(self, skew_ppm: Reals) -> list[Judged]:
        """Every second that a PMU has not been judged on: the latest, or its first few at once."""
        now = max(self._past.blocks)
        self._learn_if_due(now, skew_ppm)
        self.error_us, self.sigma_us = np.full((2, self._pmus), np.nan)
        judged = []
        if (relations := self._relations) is not None:
            learned = relations.is_learned[: self._pmus]
            first = self._coverage.judged_until[learned].min(initial=now)
            for second in [each for each in self._past.blocks if each > first]:
                due = learned & (self._coverage.judged_until < second)
                due &= np.isfinite(self._past.seconds[second].voltage_us[0, : self._pmus])
                if due.any():
                    judged.append(self._judge_second(relations, second, due, skew_ppm))
            self._coverage.judged_until[learned] = now
        for pmu, segment in list(self._log.segments.items()):
            segment.review(now)
            is_current = segment.anchor == now
            self.error_us[pmu] = segment.error_us if is_current else np.nan
            self.sigma_us[pmu] = segment.sigma_us if is_current else np.nan
        self.error_us += self._log.left_us
        if relations is not None:
            try_again(self._log.segments, self._past, relations, self._counts_from, self._voters)
        return judged

    def close_segment(self, pmu: int, event: Event) -> None:
        segment = self._log.segments[pmu]
        anchor, found_in = segment.anchor, segment.found_in
        self._past.leave_out(pmu, found_in - 1, min(found_in + LONG_LAG_S, anchor or found_in))
        self._counts_from[pmu] = max(self._past.blocks) if anchor is None else anchor
        if event.kind == "suspect" and segment.is_slight:  # it must still hold against its start
            self.unseen_step_us[pmu] = max(self.unseen_step_us[pmu], abs(segment.peak_us) + segment.sigma_us)
            del self._log.segments[pmu]
        else:
            self._log.close(pmu, event)
            self._coverage.restart(pmu, NEVER if anchor is None else anchor)

    def learn_again(self, skew_ppm: Reals) -> None:
        """From means that were recalled. The times at which it learns anyway stay as they were."""
        schedule = self._learned_s, self._heard_when_learned_s
        self._learned_islands = np.full(self._pmus, -1)
        self._learn_if_due(max(self._past.blocks), skew_ppm)
        self._learned_s, self._heard_when_learned_s = schedule

    def withdraw_segment(self, pmu: int) -> None:
        """The grid made that change, so no comparison across it may accuse the clock again."""
        del self._log.segments[pmu]
        self._settled_s[pmu] = max(self._past.blocks) + 1

    def _learn_if_due(self, now: int, skew_ppm: Reals) -> None:
        """At first whenever a PMU has half as much data again, and then once a minute."""
        heard_s, then_s = self._heard_s, self._heard_when_learned_s
        has_grown = (heard_s >= np.maximum(1.5 * then_s, LEAST_SECONDS)) & (then_s < MEMORY_S)
        # A fault that is still being named would spoil the little data that there is.
        has_grown &= (
            all(now > each.found_in + 2 * STEADY_S for each in self._log.segments.values())
            or not then_s.any()
        )
        is_stale = self._relations is not None and now >= self._learned_s + MEMORY_S
        if not (has_grown.any() or is_stale or (self._islands.number != self._learned_islands).any()):
            return
        self._past.take_out(skew_ppm)
        minute = self._past.last_minute(skew_ppm)
        if len(minute.time_s) < LEAST_SECONDS * BLOCKS:
            return
        self._learned_s, self._learned_islands = now, self._islands.number
        self._relations = Relations(
            minute, self._pmu_of_current, self._islands.number, self._settings.same_clock, self._us_per_rad
        )
        is_learned = self._relations.is_learned[: self._pmus]
        heard_s[~is_learned] = np.minimum(
            heard_s[~is_learned], self._relations.seconds[: self._pmus][~is_learned]
        )
        self._heard_when_learned_s = heard_s * is_learned
        self.neighbourhood = self._relations.neighbourhood
        self._voters = Voters(self._relations.site, self._relations.island, self._budget_us, self._trust)
        self._vouching = Vouching(self._voters)

    def _is_sound(self) -> Mask:
        sound = (
            np.arange(self.nodes) < self._pmus
            if self.frequency_left_s is not None
            else np.ones(self.nodes, bool)
        )
        sound[list(self._log.segments)] = False
        return sound

    def _judge_second(self, relations: Relations, second: int, due: Mask, skew_ppm: Reals) -> Judged:
        pmus, voters = self._pmus, self._voters
        before, after, span = self._means_to_compare(second, due)
        earlier = np.floor(before.time_s).astype(np.intp)
        counts = earlier[:, None] >= self._counts_from
        counts[:, :pmus] |= (earlier[:, None] == self._coverage.origin) & (span == WHOLE)[:, None]
        self._find_jumps(relations, second, voters)
        changes = of_means(relations, before, after, span).among(counts & self._is_sound())
        # A change across seconds that the grid hid may have been made by the grid in them.
        for found in departures(changes.among(earlier[:, None] >= self._settled_s), voters):
            event = Event("suspect", float(after.time_s[found.row]), size=found.size_us, rival=found.rival)
            self._open(found, event, int(earlier[found.row]), second)
        sound = self._is_sound()
        changes = changes.among(sound)
        follow(self._log.segments, self._past, relations, self._counts_from, sound, second, skew_ppm)

        whole, witnesses = span == WHOLE, relations.witnesses[:, :pmus]
        compared = Comparisons(
            second=second,
            earlier=earlier,
            is_whole=whole,
            has_both=(counts & np.isfinite(before.voltage_us + after.voltage_us))[:, :pmus],
            has_witness=np.any(np.append(np.isfinite(changes.gain_us).any(axis=0), False)[witnesses], axis=0),
            vouched=self._vouching(changes, int(whole.sum()) - 1)[:, :pmus],
        )
        self._measure(relations, compared, changes, due)
        recent = earlier == second - 1
        is_hidden = (compared.has_both & ~compared.vouched)[recent].any(axis=0) & compared.has_witness & due
        if is_hidden.any() and _magnitudes_moved(before[recent], after[recent]):
            self._settled_s[:pmus][is_hidden] = second + STEADY_S
        return self._coverage.add(compared, due, ~sound[:pmus])

    def _find_jumps(self, relations: Relations, second: int, voters: Voters) -> None:
        if unusual := self._jumps.unusual(second):
            jumps, rows, usual_us = unusual
            changes = of_jumps(relations, jumps, rows, usual_us, self._past.seconds[second].rounding_us)
            for row, start_s in enumerate(jumps.time_s[rows].tolist()):  # a pulse begins with its first
                for found in departures(
                    changes[[row]].among(self._is_sound() & (self._counts_from < second)), voters
                ):
                    event = Event(
                        "suspect", start_s, None, found.size_us, found.sigma_us, found.rival, sudden=True
                    )
                    self._open(found, event, math.floor(start_s) - 1, second)

    def _open(self, found: Departure, event: Event, sound_until: int, second: int) -> None:
        if found.nodes[self._pmus :].any():
            self.frequency_left_s = sound_until
            return
        for pmu in np.flatnonzero(found.nodes).tolist():
            self._log.open(pmu, event, sound_until, second)

    def _means_to_compare(self, second: int, due: Mask) -> tuple[Means, Means, Indices]:
        """Parts of a second are compared with the same parts of the last, so that a sawtooth cancels."""
        past = self._past
        kept = sorted({*past.landmarks(second), *self._coverage.awaited(due, second)})
        kept = [each for each in kept if each in past.seconds] or [second]
        before, after = [past.seconds[each] for each in kept], [past.seconds[second][[0] * len(kept)]]
        span = [WHOLE] * len(kept)
        if second - 1 in past.blocks:
            before.append(past.parts(second - 1))
            after.append(past.parts(second))
            span += _SPANS_OF_PARTS
        return joined(before), joined(after), np.array(span)

    def _measure(self, relations: Relations, compared: Comparisons, changes: Changes, due: Mask) -> None:
        """Each sound clock's error since its first second, and the faults that could have gone unnamed."""
        pmus, sound, own = self._pmus, self._is_sound(), self._coverage.origin_rows(compared)
        rows, own_row = np.unique(np.r_[own, compared.is_whole.sum() - 1], return_inverse=True)
        error_us, sigma_us = errors_of(changes[rows], relations.site, sound)
        blame_us = changes[rows].second_best_sigma_us(relations.witnesses)
        named_us = np.maximum(FAULT_SIGMAS * blame_us, LEAST_FAULT_US) + WITNESS_SIGMAS * blame_us
        at_origin = np.where(
            own >= 0, np.array([error_us, sigma_us, named_us])[:, own_row[:-1], np.arange(pmus)], np.nan
        )
        self.error_us, self.sigma_us = at_origin[:2]
        self.unseen_step_us = np.where(
            due, np.fmax(self.unseen_step_us, named_us[-1, :pmus]), self.unseen_step_us
        )
        self.unseen_drift_us = np.where(due, at_origin[2] + np.abs(self.error_us), self.unseen_drift_us)
        is_off = (np.abs(error_us[rows >= 0, pmus:]) > self._budget_us).any()
        if is_off and len(set(relations.site[:pmus][due & sound[:pmus]].tolist())) > 1:
            self.frequency_left_s = compared.second


def _magnitudes_moved(before: Means, after: Means) -> bool:
    """Without that it was no disturbance that hid a second, but a fault in the data learned from."""
    moved_us = (after.voltage_us - before.voltage_us).real
    return bool((moved_us**2 > FAULT_SIGMAS**2 * (before.variance + after.variance)).any())
