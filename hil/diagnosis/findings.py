"""A diagnosis for each PMU. "Healthy" needs evidence: what could not be seen is "unverified"."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np

from estimator.field import Event, FieldEstimate, Misfit
from estimator.field.clocks.frames import RANDOM_NOISE
from estimator.field.clocks.tracker import SMALLEST_RESET_PPM
from estimator.field.network.misfits import OFFSET_SIGMAS
from estimator.field.thresholds import TVE_LIMIT
from hil.diagnosis.doubts import doubts_about, long_enough
from hil.diagnosis.history import History
from hil.diagnosis.misfits import OF_A_CHANNEL, channel_of, channel_phrase, misfits_of
from hil.diagnosis.sensitivity import Sensitivity, sensitivity_of
from hil.diagnosis.wording import figure, phrase, sentence, when

# The gravest first: a PMU's status is the first that applies.
Status = Literal[
    "no_data", "bad_sensor", "free_running", "drifting", "stepped", "offset", "holdover", "suspect",
    "resets", "reference", "unverified", "healthy",
]  # fmt: skip
FAULTS = frozenset({"bad_sensor", "free_running", "drifting", "stepped", "offset", "holdover"})
Finding = tuple[Status, str]

_HEALTHY_WITHIN_PPM = 2 * SMALLEST_RESET_PPM
_LARGEST_JITTER_US = 1.5  # three times a locked receiver's
_OUTLIER_SHARE, _FEWEST_OUTLIERS = 0.005, 5
_NOISY_SECONDS = 3
_EVENTS_TOLD = 4
_STATUS_OF: dict[str, Status] = {
    "suspect": "suspect", "step": "stepped", "offset": "offset", "drift": "drifting",
    "free_running": "free_running", "holdover": "holdover", "wandering": "unverified",
    "reset_changed": "suspect", "gain_step": "bad_sensor", "stuck": "bad_sensor",
}  # fmt: skip
_RANK = {status: rank for rank, status in enumerate(get_args(Status))}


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
    seen, events = sensitivity_of(history, last), last.events
    misfits, parted = defaultdict[int, list[Misfit]](list), dict[int, tuple[int, Event]]()
    for misfit in misfits_of(history):
        if misfit.kind in OF_A_CHANNEL:
            misfits[channel_of(history, misfit)[0]].append(misfit)
    for pmu, own in enumerate(events):
        parted |= {
            int(last.clocks.first_on_clock[each.twin]): (pmu, each) for each in own if each.twin is not None
        }
    return [
        _PmuEvidence(history, last, seen, pmu, events[pmu], misfits[pmu]).diagnosis(
            parted.get(int(last.clocks.first_on_clock[pmu]))
        )
        if history.frames[pmu]
        else _silent(history, station)
        for pmu, station in enumerate(history.stations)
    ]


def _stamp_findings(history: History, station: str) -> tuple[list[Finding], tuple[Event, ...]]:
    found = history.stamps.findings(station) if history.stamps else []
    kinds = {"stepped": "step", "offset": "offset", "suspect": "suspect"}
    events = tuple(Event(kinds[each.status], each.start_s, size=1e6 * each.size_s) for each in found)  # type: ignore[arg-type]
    return [(each.status, each.text) for each in found], events


def _silent(history: History, station: str) -> Diagnosis:
    """A station whose stamps are far from the others' is in no window."""
    findings, events = _stamp_findings(history, station)
    if findings and not (history.aligner and history.aligner.unusable_frames[station]):
        return Diagnosis(station, findings[0][0], sentence([text for _, text in findings]), events=events)
    text = "No usable voltage: its frames are missing, zero, or marked invalid or sorted by arrival."
    return Diagnosis(station, "no_data", text)


def _is_jitter(event: Event, jitter_us: float) -> bool:
    pulses = 1 if 0.1 < event.start_s % 1 < 0.9 else 2  # a step at the whole second holds the jitter of two
    return event.kind == "step" and not abs(event.size) > OFFSET_SIGMAS * jitter_us * math.sqrt(pulses)


class _PmuEvidence:
    def __init__(
        self,
        history: History,
        last: FieldEstimate,
        seen: Sensitivity,
        pmu: int,
        events: Sequence[Event],
        misfits: Sequence[Misfit],
    ) -> None:
        self._history, self._last, self._seen, self._pmu, self._misfits = history, last, seen, pmu, misfits
        # Where the grid's model vouches for the clock, a step that the grid made is no news.
        self._events = [each for each in events if each.kind != "wandering" or not seen.by_the_grid[pmu]]
        # Until they have been learned, a pulse's jitter and a restless flow pass for steps.
        if (jitter_us := last.clocks.jitter_us[pmu]) > _LARGEST_JITTER_US:
            self._events = [each for each in self._events if not _is_jitter(each, jitter_us)]

    def diagnosis(self, parted: tuple[int, Event] | None) -> Diagnosis:
        """`parted` is another PMU's event that may as well be this one's."""
        history, pmu = self._history, self._pmu
        station = history.stations[pmu]
        if history.worst_noise[pmu] > RANDOM_NOISE and history.noisy_windows[pmu] >= _NOISY_SECONDS:
            text = "Bad sensor: its values are random, as from an open input or a dead line."
            return Diagnosis(station, "bad_sensor", text, skew_known=False)
        of_stamps, stamp_events = _stamp_findings(history, station)
        findings = [
            *self._sensor(),
            *(each for each in of_stamps if each[0] in FAULTS),
            *self._own_events(),
            *self._jitter(),
        ]
        if parted:
            start = when(parted[1].start_s, history.first_second)
            findings.append(
                (
                    "suspect",
                    f"it parted from {history.stations[parted[0]]} at {start}; either may be at fault",
                )
            )
        at_fault = any(each.kind not in ("stuck", "reset_changed") for each in self._events)
        doubts = list(doubts_about(history, self._seen, pmu, at_fault))
        doubts += [text for status, text in of_stamps if status not in FAULTS]
        watched, stopped = not doubts and not at_fault, self._reset_stopped()
        if not stopped:
            findings += self._skew_finding(healthy=watched and not findings)
        findings += [("unverified", doubt) for doubt in doubts]
        findings.sort(key=lambda finding: _RANK[finding[0]])
        return Diagnosis(
            station,
            findings[0][0] if findings else "unverified",
            sentence([*(text for _, text in findings), *self._remarks()]),
            watched,
            not stopped,
            long_enough(history, pmu)
            and bool(np.isfinite(self._last.clocks.reset_ppm[pmu]))
            and all(each.twin is None for each in self._events),
            float(self._seen.smallest_step_us[pmu]),
            float(self._seen.smallest_drift_us_s[pmu]),
            (*stamp_events, *self._events, *self._gain_steps()),
        )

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
        history, pmu = self._history, self._pmu
        if history.noisy_windows[pmu] >= _NOISY_SECONDS:
            noise = f"noise of {100 * history.worst_noise[pmu]:.2g} % a frame"
            yield "bad_sensor", f"bad sensor: {noise} in {history.noisy_windows[pmu]} s"
        if history.outliers[pmu] >= max(_FEWEST_OUTLIERS, _OUTLIER_SHARE * history.frames[pmu]):
            yield (
                "bad_sensor",
                f"bad sensor: {history.outliers[pmu]} of {history.frames[pmu]} frames are outliers",
            )
        for misfit in self._misfits:
            if self._is_bad_voltage(misfit):
                yield "bad_sensor", f"bad sensor or wrong bus: {channel_phrase(history, misfit)}"
            else:
                yield "suspect", channel_phrase(history, misfit)

    def _own_events(self) -> Iterator[Finding]:
        findings = sorted(map(self._event_finding, self._events), key=lambda finding: _RANK[finding[0]])
        yield from findings[:_EVENTS_TOLD]
        if len(findings) > _EVENTS_TOLD:
            yield findings[-1][0], f"it had at least {len(findings) - _EVENTS_TOLD} more events"

    def _event_finding(self, event: Event) -> Finding:
        history = self._history
        status, text = _STATUS_OF[event.kind], phrase(event, history.first_second, history.nominal_hz)
        if event.kind == "reset_changed" and self._reset_stopped():
            start = when(event.start_s, history.first_second)
            return (
                "free_running",
                f"free-running since {start}: its reset of {event.size:+.1f} µs has stopped",
            )
        if event.twin is not None and event.kind != "holdover":
            other = history.stations[event.twin]
            return (
                "suspect",
                f"{text}; or {other} did the opposite, which only a third PMU or a reference can tell",
            )
        return status, f"bad sensor: {text}" if status == "bad_sensor" else text

    def _jitter(self) -> Iterator[Finding]:
        if (jitter_us := self._last.clocks.jitter_us[self._pmu]) > _LARGEST_JITTER_US:
            cause = "a jittery time pulse, or a restless power flow"
            yield "suspect", f"its angle scatters by {jitter_us:.1f} µs from second to second: {cause}"

    def _reset_stopped(self) -> bool:
        """With nothing to compare it with, that is the only sign of a clock that has begun to run free."""
        changes, clocks = [each for each in self._events if each.kind == "reset_changed"], self._last.clocks
        if not changes or self._history.witnessed_windows[self._pmu]:
            return False
        now, sigma = abs(clocks.reset_ppm[self._pmu]), clocks.reset_sigma_ppm[self._pmu]
        return bool(now < max(3 * sigma, SMALLEST_RESET_PPM / 2) and now + 2 * sigma < abs(changes[-1].size))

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
            each.kind in ("suspect", "drift", "free_running", "holdover") and each.end_s is None
            for each in self._events
        ):
            return []
        if is_a_reset(skew, sigma) and long_enough(self._history, pmu):
            return [("resets", f"resets each second with {size}")]
        if abs(skew) + 2 * sigma > _HEALTHY_WITHIN_PPM:
            return [("unverified", f"skew {size}, too uncertain to judge")]
        if not healthy:
            return [("unverified", f"no reset to speak of: skew {size}")]
        step_us, drift_us_s = self._seen.smallest_step_us[pmu], self._seen.smallest_drift_us_s[pmu]
        unseen = f"no step of {math.ceil(step_us)} µs or drift of {drift_us_s:.2g} µs a second"
        unseen += ", apart from whole cycles"
        return [("healthy", f"healthy: skew {size}, and {unseen}; {self._offset_bound()}")]

    def _offset_bound(self) -> str:
        bound_us = abs(self._last.offset_us[self._pmu]) + 2 * self._last.offset_sigma_us[self._pmu]
        if math.isnan(bound_us):
            return "a fixed offset would not show"
        return f"any offset is under {bound_us:.0f} µs, likewise"

    def _remarks(self) -> Iterator[str]:
        moved = any(each.kind in ("step", "drift", "free_running") for each in self._events)
        if moved and self._last.relative_to == "frequency" and np.count_nonzero(self._history.frames) == 1:
            yield f"a source that is not exactly at {self._last.frequency_hz:g} Hz would look the same"


def is_a_reset(skew_ppm: float, sigma_ppm: float) -> bool:
    return bool(abs(skew_ppm) > max(OFFSET_SIGMAS * sigma_ppm, SMALLEST_RESET_PPM))
