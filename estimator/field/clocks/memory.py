"""All that the clock tests remember, as plain data by name, from which they go on with any set of PMUs.

Only what was measured or decided is kept. Relations are learned again from the means. This is the one place
that knows the other modules' private state; the names on the left of its tables are a stored format.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from operator import attrgetter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from estimator.field.clocks.frames import EvenFrames
from estimator.field.clocks.jumps import Jumps
from estimator.field.clocks.means import Means
from estimator.field.clocks.segments import Segment
from estimator.field.clocks.shapes import Course
from estimator.field.clocks.tracker import ClockTracker
from estimator.field.outcome import Event

Array = NDArray[Any]
FRAMES = "frames/"  # arrays under this hold single frames, which are of no use after a gap

_NUMBERS = {
    "first_second": "_first_second",
    "skews_due_s": "_skews_due_s",
    "slots": "_maker._slots",
    "common_rad": "_maker._common_rad",
    "rate_rad_s": "_maker._rate_rad_s",
    "made_second": "_maker._second",
    "skew_slots": "_skews._slots",
    "common_variance": "_readout._common_variance",
    "skew_scale": "_readout._scale",
    "islands_second": "_graph._islands._second",
    "learned_s": "_graph._learned_s",
}
_BY_PMU = {
    "reset_since_s": "_reset_since_s",
    "usual_frames": "_maker.usual_frames",
    "frames_a_second": "_maker.frames_a_second",
    "is_rounded": "_maker._is_rounded",
    "level_rad": "_maker._level_rad",
    "last_voltage": "_maker.admission._last_voltage",
    "changed_s": "_maker.admission._changed_s",
    "returned_s": "_maker.admission._returned_s",
    "is_lively": "_maker.admission._is_lively",
    "usual_magnitude": "_maker.admission.usual_magnitude",
    "noise_variance": "_maker._noise._variance",  # of the magnitudes, and then of the angles
    "noise_windows": "_maker._noise._windows",
    "left_us": "_log.left_us",
    "reset_ppm": "_readout.reset_ppm",
    "reset_sigma_ppm": "_readout.reset_sigma_ppm",
    "smear": "_readout.smear",
    "skew_ppm": "_readout._skew_ppm",
    "skew_variance": "_readout._variance",
    "relative_ppm": "_readout._relative_ppm",
    "relative_variance": "_readout._relative_variance",
    "heard_s": "_graph._heard_s",
    "heard_when_learned_s": "_graph._heard_when_learned_s",
    "island": "_graph._islands.number",
    "island_angle_us": "_graph._islands._angle_us",
    "origin": "_graph._coverage.origin",
    "judged_until": "_graph._coverage.judged_until",
    "latest": "_graph._coverage._latest",
    "stretch_start": "_graph._coverage._stretch_start",
    "was_witnessed": "_graph._coverage._was_witnessed",
}
_BY_NODE = {"counts_from": "_graph._counts_from", "settled_s": "_graph._settled_s"}
# With a row for each of the last seconds, and what a PMU has in the rows from before it came.
_SERIES = {
    "slopes_ppm": ("_slopes._slopes_ppm", np.nan),
    "island_rates_ppm": ("_graph._islands._rates_ppm", np.nan),
    "island_slips_ppm": ("_graph._islands._slips_ppm", 0.0),
}


@dataclass(frozen=True)
class Memory:
    """`facts` is fit for JSON. The arrays may be the tests' own, and change with the next window."""

    facts: dict[str, Any] = field(default_factory=dict)
    arrays: dict[str, Array] = field(default_factory=dict)


class Columns:
    """Puts values that were in the order of `then` into the order of `now`."""

    def __init__(self, then: Sequence[str], now: Sequence[str]) -> None:
        place = {name: at for at, name in enumerate(then)}
        self._then, self._source = len(then), np.array([place.get(name, -1) for name in now], np.intp)

    def __call__(self, values: Array, fill: Any = np.nan) -> Array:
        """Along the last axis. A newcomer gets `fill`."""
        moved, known = np.empty((*values.shape[:-1], len(self._source)), values.dtype), self._source >= 0
        moved[...] = complex(fill, fill) if values.dtype.kind == "c" and np.isscalar(fill) else fill  # type: ignore[arg-type]
        moved[..., known] = values[..., self._source[known]]
        return moved

    def into(self, fresh: Array, values: Array) -> Array:
        """For one or more runs of a value each, end to end. A newcomer keeps what `fresh` has."""
        return self(values.reshape(-1, self._then), fresh.reshape(-1, len(self._source))).ravel()


def memory_of(tracker: ClockTracker, pmus: Sequence[str], currents: Sequence[str]) -> Memory:
    """`pmus` and `currents` name the columns. Events lose their courses, which only `--corrected` needs."""
    graph, log, skews = tracker._graph, tracker._log, tracker._skews
    arrays = {name: attrgetter(path)(tracker) for name, path in (_BY_PMU | _BY_NODE).items()}
    arrays |= {name: attrgetter(path)(tracker) for name, (path, _) in _SERIES.items()}
    for at, second in enumerate(skews._seconds.tolist()):
        arrays[f"resets/{second}/estimates"] = skews._estimates[at]
        arrays[f"resets/{second}/responses"] = skews._responses[at]
    records: dict[str, Mapping[int, Any]] = {
        "blocks": graph._past.blocks,
        "seconds": graph._past.seconds,
        f"{FRAMES}jumps": graph._jumps._seconds,
        f"{FRAMES}even": {skews._earlier.second: skews._earlier} if skews._earlier else {},
    }
    for kind, by_second in records.items():
        for second, record in by_second.items():
            arrays |= {f"{kind}/{second}/{name}": np.asarray(each) for name, each in vars(record).items()}
    if last := graph._jumps._last:
        arrays |= {f"{FRAMES}last/{last[0]}/slots": np.array(last[1]), f"{FRAMES}last/{last[0]}/end": last[2]}
    facts = {
        "pmus": list(pmus),
        "currents": list(currents),
        "sources": _sources(tracker),
        "numbers": {name: attrgetter(path)(tracker) for name, path in _NUMBERS.items()},
        "frequency_left_s": graph.frequency_left_s,
        "events": {pmus[at]: [_plain(each, pmus) for each in own] for at, own in enumerate(log.past) if own},
        "frozen": {pmus[at]: _plain(each, pmus) for at, each in log._frozen.items()},
        "segments": {pmus[at]: _plain(each, pmus) for at, each in log.segments.items()},
    }
    return Memory(facts, arrays)


def recall(tracker: ClockTracker, memory: Memory, pmus: Sequence[str], currents: Sequence[str]) -> None:
    """Into a new tracker. What the memory lacks, of a PMU or of all, is as at a start."""
    facts, arrays, graph, sources = memory.facts, memory.arrays, tracker._graph, _sources(tracker)
    of_pmus, of_currents = Columns(facts["pmus"], pmus), Columns(facts["currents"], currents)
    of_nodes = Columns([*facts["pmus"], *facts["sources"]], [*pmus, *sources])
    for name in _NUMBERS.keys() & facts["numbers"].keys():
        _put(tracker, _NUMBERS[name], facts["numbers"][name])
    for table, columns in ((_BY_PMU, of_pmus), (_BY_NODE, of_nodes)):
        for name in table.keys() & arrays.keys():
            _put(tracker, table[name], columns.into(attrgetter(table[name])(tracker), arrays[name]))
    for name in _SERIES.keys() & arrays.keys():
        _put(tracker, _SERIES[name][0], of_pmus(arrays[name], _SERIES[name][1]))
    if facts["sources"] == sources:
        graph.frequency_left_s = facts["frequency_left_s"]
    else:
        tracker._slopes.forget(list(range(len(pmus))))
    _recall_events(tracker, facts, pmus)
    _recall_skews(tracker, arrays, of_pmus, of_currents)
    for kind, kept in (("blocks", graph._past.blocks), ("seconds", graph._past.seconds)):
        for second, own in _by_second(arrays, kind).items():
            kept[second] = Means(
                time_s=own["time_s"],
                frequency_hz=own["frequency_hz"],
                voltage_us=of_nodes(own["voltage_us"]),
                admittance=of_currents(own["admittance"]),
                variance=of_nodes(own["variance"], 0.0),
                rounding_us=of_nodes(own["rounding_us"], 0.0),
            )
    for second, own in _by_second(arrays, f"{FRAMES}jumps").items():
        voltage_us, admittance = of_nodes(own["voltage_us"]), of_currents(own["admittance"])
        graph._jumps._seconds[second] = Jumps(own["time_s"], voltage_us, admittance)
    for second, own in _by_second(arrays, f"{FRAMES}last").items():
        voltage_us, admittance = np.hsplit(own["end"], [len(facts["pmus"]) + len(facts["sources"])])
        end = np.hstack([of_nodes(voltage_us), of_currents(admittance)])
        graph._jumps._last = second, int(own["slots"]), end
    if graph._past.blocks:
        graph.learn_again(tracker._node_skew_ppm)


def without_the_past(memory: Memory) -> Memory:
    """For data that does not follow on: only the errors that faults have left, and those faults."""
    facts, left_us = memory.facts, memory.arrays["left_us"].copy()
    events = {name: list(own) for name, own in facts["events"].items()}
    for name, plain in facts["segments"].items():
        segment = _segment(plain, facts["pmus"])
        if segment and segment.event.kind != "suspect":
            left_us[at := facts["pmus"].index(name)] += segment.error_us
            events.setdefault(name, []).append(plain["event"] | {"left_us": float(left_us[at])})
    kept = {"numbers": {}, "frequency_left_s": None, "events": events, "frozen": {}, "segments": {}}
    return Memory(facts | kept, {"left_us": left_us})


def _sources(tracker: ClockTracker) -> list[str]:
    frequency_hz = tracker._settings.frequency_hz
    return [] if frequency_hz is None else [f"a source at {frequency_hz!r} Hz"]


def _put(tracker: ClockTracker, path: str, value: Any) -> None:
    owner, _, name = path.rpartition(".")
    setattr(attrgetter(owner)(tracker) if owner else tracker, name, value)


def _by_second(arrays: Mapping[str, Array], kind: str) -> dict[int, dict[str, Array]]:
    found: dict[int, dict[str, Array]] = {}
    for key in (key for key in arrays if key.startswith(f"{kind}/")):
        second, name = key.split("/")[-2:]
        found.setdefault(int(second), {})[name] = arrays[key]
    return dict(sorted(found.items()))


def _recall_skews(
    tracker: ClockTracker, arrays: Mapping[str, Array], of_pmus: Columns, of_currents: Columns
) -> None:
    skews = tracker._skews
    if resets := _by_second(arrays, "resets"):
        skews._seconds = np.array(list(resets), np.int64)
        skews._estimates = of_pmus(np.array([own["estimates"] for own in resets.values()]))
        skews._responses = of_pmus(np.array([own["responses"] for own in resets.values()]), 0.0)
    for second, own in _by_second(arrays, f"{FRAMES}even").items():
        skews._earlier = EvenFrames(
            second=second,
            angle_us=of_pmus(own["angle_us"]),
            common_us=own["common_us"],
            magnitude_us=of_pmus(own["magnitude_us"]),
            admittance=of_currents(own["admittance"]),
            noise_us=of_pmus(own["noise_us"], 0.0),
            rounding_us=of_pmus(own["rounding_us"], 0.0),
            frequency_hz=float(own["frequency_hz"]),
        )


def _recall_events(tracker: ClockTracker, facts: Mapping[str, Any], pmus: Sequence[str]) -> None:
    log = tracker._log
    for at, name in enumerate(pmus):
        log.past[at] = tuple(filter(None, (_event(each, pmus) for each in facts["events"].get(name, ()))))
        if name in facts["frozen"] and (event := _event(facts["frozen"][name], pmus)):
            log._frozen[at] = event
        if name in facts["segments"] and (segment := _segment(facts["segments"][name], pmus)):
            log.segments[at] = segment


def _plain(value: Any, pmus: Sequence[str]) -> Any:
    if isinstance(value, Event):
        value = replace(value, course=(), rival=None if value.rival is None else pmus[value.rival])  # type: ignore[arg-type]
    if isinstance(value, Event | Segment | Course):
        return {name.lstrip("_"): _plain(each, pmus) for name, each in vars(value).items()}
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def _event(plain: Mapping[str, Any] | None, pmus: Sequence[str]) -> Event | None:
    """None if the PMU that may as well have been at fault is gone, since this one must not take the blame."""
    if plain is None or plain["rival"] not in (None, *pmus):
        return None
    known = {each.name: plain[each.name] for each in fields(Event) if each.name in plain}
    rival = None if plain["rival"] is None else pmus.index(plain["rival"])
    return Event(**known | {"rival": rival, "course": ()})


def _segment(plain: Mapping[str, Any], pmus: Sequence[str]) -> Segment | None:
    if (event := _event(plain["event"], pmus)) is None:
        return None
    segment = Segment(event, plain["sound_until"], plain["found_in"], plain["budget_us"])
    for name, fresh in vars(segment).items():
        if isinstance(value := plain.get(name.lstrip("_"), fresh), dict):
            is_course = isinstance(fresh, Course)
            value = Course(**{k: np.array(v) for k, v in value.items()}) if is_course else _event(value, pmus)
        setattr(segment, name, value)
    return segment
