"""Each PMU's time, divided into sound, faulty and unjudged stretches."""

import heapq
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Literal

from estimator.field import Event
from estimator.field.outcome import Seen
from hil.diagnosis.findings import Diagnosis
from hil.diagnosis.history import History
from hil.diagnosis.kinds import FAULTS, KINDS
from hil.diagnosis.observation import Sensed

State = Literal["sound", "faulty", "unjudged"]

NO_FRAMES = "no usable frames"
_SEEN: dict[int, tuple[State, str]] = {
    Seen.HELD: ("sound", "it kept with its neighbours"),
    Seen.SOUND: ("sound", "it was steady, but could not be tied to its start"),
    Seen.FIRST: ("unjudged", "too little data"),
    Seen.ALONE: ("unjudged", "no other clock to compare it with"),
    Seen.HIDDEN: ("unjudged", "the grid's movement could hide a fault"),
    Seen.FAULTY: ("unjudged", "a change of its angle was being followed"),
}
_SENSED: dict[int, str] = {
    Sensed.DEAD: "a dead line",
    Sensed.FILLER: "its frames only repeat an earlier one",
    Sensed.NOISY: "noise",
}


@dataclass(frozen=True)
class Stretch:
    """Within a sound one, the clock's error changed by less than 1 % TVE."""

    start_s: float
    end_s: float
    state: State
    reason: str


def stretches_of(history: History, pmu: int, diagnosis: Diagnosis) -> list[Stretch]:
    """They cover the data's seconds. `pmu` is past the end for a station that was never read."""
    whole = Stretch(history.first_second, history.last_second + 1, "unjudged", NO_FRAMES)
    if pmu >= len(history.stations) or history.last is None:
        return [whole] if history.windows else []
    layers = [whole, *_observed(history, pmu, diagnosis), *_of_findings(history, pmu, whole.end_s)]
    return _uppermost(layers, whole)


def judged_percent(stretches: Sequence[Stretch]) -> float:
    judged_s = sum(each.end_s - each.start_s for each in stretches if each.state != "unjudged")
    return 100 * judged_s / (stretches[-1].end_s - stretches[0].start_s) if judged_s else 0.0


def _observed(history: History, pmu: int, diagnosis: Diagnosis) -> Iterator[Stretch]:
    observed, runs = history.observed, history.observed.seen.of(pmu)
    if not runs and observed.heard_s[pmu]:
        end = observed.last_heard_second[pmu] + 1.0
        yield Stretch(end - observed.heard_s[pmu], end, *_SEEN[Seen.FIRST])
    for (start, end, seen), following in pairwise([*runs, None]):  # type: ignore[misc]
        state, reason = _SEEN[
            following[2] if seen == Seen.FIRST and following and following[0] == end else seen
        ]
        if state == "sound" and diagnosis.is_never_sound:
            state, reason = "unjudged", diagnosis.is_never_sound
        yield Stretch(start, end, state, reason)
    for start, end, sensed in observed.sensed.of(pmu):
        is_faulty = sensed == Sensed.NOISY and diagnosis.status == "bad_sensor"
        yield Stretch(start, end, "faulty" if is_faulty else "unjudged", _SENSED[sensed])


def _of_findings(history: History, pmu: int, end_s: float) -> Iterator[Stretch]:
    assert history.last is not None
    found = history.stamps.findings(history.stations[pmu]) if history.stamps else []
    for each in (each for each in found if each.status not in FAULTS):
        yield Stretch(each.start_s, each.end_s, "unjudged", "its timestamps are in doubt")
    events, island = history.last.events[pmu], history.last.clocks.neighbourhood.island
    for other, own in ((other, own) for other, own in enumerate(history.last.events) if own):
        for at, event in enumerate(own):
            if (event.rival is not None and island[other] == island[pmu]) or (
                other == pmu and event.kind == "suspect"
            ):
                until_s = min(fault_end_s(own[at:]), end_s)
                yield Stretch(
                    event.start_s, until_s, "unjudged", "a change that could not be laid to one clock"
                )
    for at, event in enumerate(events):
        kind = KINDS[event.kind]
        if kind.status in FAULTS and event.rival is None:
            yield Stretch(event.start_s, min(fault_end_s(events[at:]), end_s), "faulty", kind.noun)
    for each in (each for each in found if each.status in FAULTS):
        yield Stretch(each.start_s, each.end_s, "faulty", "wrong timestamps")


def fault_end_s(events: Sequence[Event]) -> float:
    """When the first of these was over, and the error that it left was gone; infinite if it lasts."""
    first = events[0]
    if not KINDS[first.kind].moves_angle:
        return first.end_s or float("inf")
    mended = next((each for each in events if KINDS[each.kind].moves_angle and not each.left_us), None)
    if mended is None or mended.left_us is None:
        return (mended and mended.is_undone and mended.end_s) or float("inf")
    return max(mended.end_s or mended.start_s, first.end_s or first.start_s)


def _uppermost(layers: Sequence[Stretch], whole: Stretch) -> list[Stretch]:
    """Later layers cover earlier ones."""
    times = sorted(
        {min(max(at, whole.start_s), whole.end_s) for each in layers for at in (each.start_s, each.end_s)}
    )
    waiting = sorted(range(len(layers)), key=lambda at: -layers[at].start_s)
    begun: list[int] = []
    found: list[Stretch] = []
    for start_s, end_s in pairwise(times):
        while waiting and layers[waiting[-1]].start_s <= start_s:
            heapq.heappush(begun, -waiting.pop())
        while layers[-begun[0]].end_s <= start_s:
            heapq.heappop(begun)
        top = layers[-begun[0]]
        if found and (found[-1].state, found[-1].reason) == (top.state, top.reason):
            start_s = found.pop().start_s
        found.append(replace(top, start_s=start_s, end_s=end_s))
    return found
