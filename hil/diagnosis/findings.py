"""A diagnosis for each PMU. "Healthy" needs evidence: what could not be seen is "unverified"."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from estimator.field import Event, EventKind, FieldEstimate, Misfit
from estimator.field.outcome import Seen
from estimator.field.thresholds import RANDOM_NOISE, SMALLEST_RESET_PPM, TVE_LIMIT, budget_us
from hil.diagnosis import limits
from hil.diagnosis.doubts import doubts_about, long_enough
from hil.diagnosis.history import History
from hil.diagnosis.kinds import FAULTS, KINDS, RANK, Status
from hil.diagnosis.misfits import OF_A_CHANNEL, channel_of, channel_phrase, misfits_of
from hil.diagnosis.wording import figure, phrase, sentence, when

Finding = tuple[Status, str]

_EVENTS_TOLD = 4  # in a diagnosis; its events and stretches have them all
_KIND_OF_STAMPS: dict[str, EventKind] = {"stepped": "step", "offset": "offset", "suspect": "suspect"}


@dataclass(frozen=True)
class Diagnosis:
    station: str
    status: Status
    text: str
    watched: bool = False  # a fault of its clock would have shown
    skew_known: bool = True  # False where the estimator's figure would mislead
    skew_is_its_own: bool = False  # it rests on enough resets, and holds no drift that may be another's
    smallest_step_us: float = math.nan
    smallest_drift_us_s: float = math.nan
    events: tuple[Event, ...] = ()
    is_never_sound: str = ""  # why its agreement with its neighbours shows nothing, if so

    @property
    def accused(self) -> bool:
        return self.status in FAULTS or self.status == "resets"

    @property
    def in_doubt(self) -> bool:
        return not self.watched or self.status in ("suspect", "no_data")


def diagnose(history: History) -> list[Diagnosis]:
    last = history.last
    if last is None:
        return [_silent(history, station) for station in history.stations]
    pattern_us, events = history.pattern.beyond_the_sawtooth(last.clocks), last.events
    island = last.clocks.neighbourhood.island
    misfits, parted = defaultdict[int, list[Misfit]](list), dict[int, tuple[int, Event]]()
    for misfit in misfits_of(history):
        if misfit.kind in OF_A_CHANNEL:
            misfits[channel_of(history, misfit)[0]].append(misfit)
    for pmu, own in enumerate(events):
        # With no majority, every other PMU of its island is on the rival's side.
        parted |= {int(island[pmu]): (pmu, each) for each in own if each.rival is not None}
    return [
        _PmuEvidence(history, last, pmu, events[pmu], misfits[pmu]).diagnosis(
            float(pattern_us[pmu]), parted.get(int(island[pmu]))
        )
        if history.frames[pmu]
        else _silent(history, station)
        for pmu, station in enumerate(history.stations)
    ]


def _stamp_findings(history: History, station: str) -> tuple[list[Finding], tuple[Event, ...]]:
    found = history.stamps.findings(station) if history.stamps else []
    events = tuple(
        Event(_KIND_OF_STAMPS[each.status], each.start_s, size=1e6 * each.size_s) for each in found
    )
    return [(each.status, each.text) for each in found], events


def _silent(history: History, station: str) -> Diagnosis:
    """A station whose stamps are far from the others' is in no window."""
    findings, events = _stamp_findings(history, station)
    if findings and not (history.aligner and history.aligner.unusable_frames[station]):
        return Diagnosis(station, findings[0][0], sentence([text for _, text in findings]), events=events)
    text = "No usable voltage: its frames are missing, zero, or marked invalid or sorted by arrival."
    return Diagnosis(station, "no_data", text)


class _PmuEvidence:
    def __init__(
        self,
        history: History,
        last: FieldEstimate,
        pmu: int,
        events: Sequence[Event],
        misfits: Sequence[Misfit],
    ) -> None:
        self._history, self._last, self._pmu, self._events, self._misfits = (
            history,
            last,
            pmu,
            events,
            misfits,
        )

    def diagnosis(self, pattern_us: float, parted: tuple[int, Event] | None) -> Diagnosis:
        """`parted` is another PMU's event that may as well be this one's."""
        history, pmu = self._history, self._pmu
        if unusable := self._unusable():
            return Diagnosis(history.stations[pmu], *unusable, skew_known=False, events=tuple(self._events))
        of_stamps, stamp_events = _stamp_findings(history, history.stations[pmu])
        findings = [*self._sensor(), *(each for each in of_stamps if each[0] in FAULTS), *self._own_events()]
        if parted and all(each.rival is None for each in self._events):
            other, start = history.stations[parted[0]], when(parted[1].start_s, history.first_second)
            findings.append(("suspect", f"it parted from {other} at {start}; either may be at fault"))
        at_fault = any(KINDS[each.kind].moves_angle or each.kind == "offset" for each in self._events)
        doubts = list(doubts_about(history, pmu, pattern_us, at_fault))
        doubts += [text for status, text in of_stamps if status not in FAULTS]
        watched, stopped = not doubts and not findings, self._reset_stopped()
        if not stopped:
            findings += self._skew_finding(watched)
        findings += [("unverified", doubt) for doubt in doubts]
        findings.sort(key=lambda finding: RANK[finding[0]])
        step_us, drift_us_s = self._smallest() if watched else (math.nan, math.nan)
        is_modified = history.aligner and history.aligner.modified_frames[history.stations[pmu]]
        return Diagnosis(
            station=history.stations[pmu],
            status=findings[0][0] if findings else "unverified",
            text=sentence([*(text for _, text in findings), *self._remarks()]),
            watched=watched,
            skew_known=not stopped,
            skew_is_its_own=self._has_shown_resets()
            and all(each.rival is None and each.kind != "suspect" for each in self._events),
            smallest_step_us=step_us,
            smallest_drift_us_s=drift_us_s,
            events=(*stamp_events, *self._events, *self._gain_steps()),
            is_never_sound="its angle repeats a pattern"
            if pattern_us and not at_fault
            else "modified frames"
            if is_modified
            else "",
        )

    def _has_shown_resets(self) -> bool:
        """Until then its skew is only a slope, which may be the grid's."""
        return long_enough(self._history, self._pmu) and bool(
            np.isfinite(self._last.clocks.reset_ppm[self._pmu])
        )

    def _unusable(self) -> Finding | None:
        """Where the frames are no measurement of a voltage at all."""
        observed, pmu = self._history.observed, self._pmu
        if observed.worst_noise[pmu] > RANDOM_NOISE and observed.longest_noisy_s[pmu] > 2:
            return "bad_sensor", "Bad sensor: its values are random, as from an open input or a dead line."
        kept, due = observed.kept[pmu], max(self._last.clocks.sensors.rate[pmu], 1) * self._history.windows
        if kept >= limits.LEAST_DATA_SHARE * due or self._events:
            return None
        if observed.dead[pmu] > kept:
            return "no_data", "Its line is switched off: it reads next to no voltage, and that is noise."
        return "no_data", f"Nearly all its frames are lost: {kept} came in {self._history.windows} s."

    def _smallest(self) -> tuple[float, float]:
        """The step, and the drift over the last half of the data, that would not have passed."""
        history, clocks, budget = self._history, self._last.clocks, budget_us(self._history.nominal_hz)
        half_s = (history.last_second + 1 - history.first_second) / 2
        # The last comparison is of a second's mean, half a second before its last frame.
        shown_s = half_s - 0.5 - (history.last_second - history.observed.last_heard_second[self._pmu])
        step_us, drift_us = np.fmin(
            [clocks.unseen_step_us[self._pmu], clocks.unseen_drift_us[self._pmu]], budget
        )
        return float(step_us), float(drift_us / shown_s) if shown_s > 0 else math.nan

    def _gain_steps(self) -> Iterator[Event]:
        for misfit in self._misfits:
            if self._is_bad_voltage(misfit) and not misfit.from_the_start:
                yield Event("gain_step", misfit.start_s, size=100 * misfit.size.real)

    def _is_bad_voltage(self, misfit: Misfit) -> bool:
        """The model is blamed first, and a balanced one cannot judge one phase."""
        model_fits = all(
            each.kind in OF_A_CHANNEL or (each.kind != "model" and each.from_the_start)
            for each in misfits_of(self._history)
        )
        one_phase = channel_of(self._history, misfit)[2]
        return misfit.kind == "voltage" and abs(misfit.size) > TVE_LIMIT and model_fits and not one_phase

    def _sensor(self) -> Iterator[Finding]:
        history, observed, pmu = self._history, self._history.observed, self._pmu
        if observed.longest_noisy_s[pmu] > 2:
            noise = f"noise of {100 * observed.worst_noise[pmu]:.2g} % a frame"
            yield "bad_sensor", f"bad sensor: {noise} in {observed.noisy_s[pmu]} s"
        if observed.outliers[pmu] >= max(limits.FEWEST_OUTLIERS, limits.OUTLIER_SHARE * observed.frames[pmu]):
            yield (
                "bad_sensor",
                f"bad sensor: {observed.outliers[pmu]} of {observed.frames[pmu]} frames are outliers",
            )
        if (jitter_us := self._last.clocks.neighbourhood.jitter_us[pmu]) > limits.LARGEST_JITTER_US:
            cause = "a jittery time pulse, or a restless power flow that no current shows"
            yield "suspect", f"its angle scatters by {jitter_us:.1f} µs from second to second: {cause}"
        for misfit in self._misfits:
            if self._is_bad_voltage(misfit):
                yield "bad_sensor", f"bad sensor or wrong bus: {channel_phrase(history, misfit)}"
            else:
                yield "suspect", channel_phrase(history, misfit)

    def _own_events(self) -> Iterator[Finding]:
        findings = sorted(map(self._event_finding, self._events), key=lambda finding: RANK[finding[0]])
        yield from findings[:_EVENTS_TOLD]
        if len(findings) > _EVENTS_TOLD:
            yield findings[-1][0], f"it had {len(findings) - _EVENTS_TOLD} more events"

    def _event_finding(self, event: Event) -> Finding:
        history = self._history
        status, text = KINDS[event.kind].status, phrase(event, history.first_second, history.nominal_hz)
        if event.kind == "reset_changed" and self._reset_stopped():
            start = when(event.start_s, history.first_second)
            return (
                "free_running",
                f"free-running since {start}: its reset of {event.size:+.1f} µs has stopped",
            )
        if event.rival is not None:
            other = history.stations[event.rival]
            return (
                "suspect",
                f"{text}; or {other} did the opposite, which only a third PMU or a reference can tell",
            )
        return status, f"bad sensor: {text}" if status == "bad_sensor" else text

    def _reset_stopped(self) -> bool:
        """With nothing to compare it with, that is the only sign of a clock that has begun to run free."""
        changes, clocks = [each for each in self._events if each.kind == "reset_changed"], self._last.clocks
        if not changes or self._history.observed.seconds[Seen.HELD, self._pmu]:
            return False
        now, sigma = abs(clocks.reset_ppm[self._pmu]), clocks.reset_sigma_ppm[self._pmu]
        return bool(not is_a_reset(now, sigma) and now + 2 * sigma < abs(changes[-1].size) / 2)

    def _skew_finding(self, healthy: bool) -> list[Finding]:
        last, pmu = self._last, self._pmu
        skew, sigma = float(last.skew_ppm[pmu]), float(last.skew_sigma_ppm[pmu])
        if pmu == last.reference:
            own, own_sigma = last.clocks.reset_ppm[pmu], last.clocks.reset_sigma_ppm[pmu]
            text = "the reference: taken to be right, not tested"
            if is_a_reset(own, own_sigma):
                text += f"; yet it resets each second with {figure(own, own_sigma, 'ppm')}"
            return [("reference", text)]
        if math.isnan(skew):
            return [("unverified", "its skew could not be observed")]
        size = figure(skew, sigma, "ppm")
        if last.reference is not None:
            size += f" against {self._history.stations[last.reference]}"
        if any(
            KINDS[each.kind].moves_angle and KINDS[each.kind].lasts and not each.end_s
            for each in self._events
        ):
            return []
        if is_a_reset(skew, sigma) and self._has_shown_resets():
            return [("resets", f"resets each second with {size}")]
        if abs(skew) + 2 * sigma > limits.HEALTHY_WITHIN_PPM:
            return [("unverified", f"skew {size}, too uncertain to judge")]
        if not healthy:
            return [("unverified", f"no sawtooth: skew {size}")]
        step_us, drift_us_s = self._smallest()
        unseen = f"no step of {math.ceil(step_us)} µs or drift of {drift_us_s:.2g} µs a second"
        return [
            (
                "healthy",
                f"healthy: skew {size}, and {unseen}, apart from whole cycles; {self._offset_bound()}",
            )
        ]

    def _offset_bound(self) -> str:
        bound_us = abs(self._last.offset_us[self._pmu]) + 2 * self._last.offset_sigma_us[self._pmu]
        if math.isnan(bound_us):
            return "a fixed offset would not show"
        if self._last.grid and self._last.grid.unbounded[self._pmu]:
            return f"an offset of up to {bound_us:.0f} µs is not ruled out"
        return f"the offset is under {bound_us:.0f} µs"

    def _remarks(self) -> Iterator[str]:
        moved = any(KINDS[each.kind].moves_angle and each.kind != "holdover" for each in self._events)
        if moved and self._last.relative_to == "frequency" and np.count_nonzero(self._history.frames) == 1:
            yield f"a source that is not exactly at {self._last.frequency_hz:g} Hz would look the same"
        if (filler := self._history.observed.filler[self._pmu]) and all(
            each.kind != "stuck" for each in self._events
        ):
            yield f"{filler} frames only repeat the one before, and count as lost"


def is_a_reset(skew_ppm: float, sigma_ppm: float) -> bool:
    return bool(abs(skew_ppm) > max(limits.CERTAIN_SIGMAS * sigma_ppm, SMALLEST_RESET_PPM))
