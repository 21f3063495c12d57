"""What a reader of a fleet's report needs first: which PMUs need attention, and in which hours."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence

from hil.diagnosis.findings import Diagnosis
from hil.diagnosis.history import History
from hil.diagnosis.kinds import FAULTS, KINDS
from hil.diagnosis.overview import gravity, status_words
from hil.diagnosis.stretches import Stretch
from hil.diagnosis.wording import instant, phrase
from hil.errors import listed
from hil.results.sections import Cell, Table, fixed

_HOUR_S = 3600


def attention_tables(
    history: History,
    diagnoses: Sequence[Diagnosis],
    stretches: Sequence[Sequence[Stretch]],
    failed: Collection[str],
    is_a_fleet: bool,
) -> Iterator[Table]:
    """`failed` are the stations whose skew is over its limit."""
    faulty: list[Sequence[Cell]] = [
        [each.station, status_words(each.status), fixed(_faulty_s(own), 1), each.text]
        for each, own in sorted(zip(diagnoses, stretches, strict=True), key=lambda pair: gravity(pair[0]))
        if each.status in FAULTS or each.station in failed
    ]
    if faulty and is_a_fleet:
        yield Table(
            "PMUs that need attention",
            ["Station", "Status", "Faulty (s)", "Diagnosis"],
            faulty,
            on_console=False,
        )
    if history.last_second - history.first_second >= _HOUR_S and (
        hours := list(_hours(diagnoses, stretches))
    ):
        caption = "Those in which a fault began, or in which a tenth of the fleet's time was not judged."
        yield Table(
            "Hours that need attention", ["Hour (UTC)", "Faults began in", "Not judged (%)"], hours, caption
        )
    events = sorted(
        ((event, each) for each in diagnoses for event in each.events), key=lambda pair: pair[0].start_s
    )
    rows = [
        [
            f"{instant(event.start_s):%Y-%m-%d %H:%M:%S}",
            each.station,
            KINDS[event.kind].noun,
            phrase(event, history.first_second, history.nominal_hz),
        ]
        for event, each in events
    ]
    if rows and (is_a_fleet or len(rows) > len(diagnoses)):
        yield Table(
            "Every event", ["Start (UTC)", "Station", "Kind", "What happened"], rows, on_console=False
        )


def _faulty_s(stretches: Sequence[Stretch]) -> float:
    return float(sum(each.end_s - each.start_s for each in stretches if each.state == "faulty"))


def _hours(
    diagnoses: Sequence[Diagnosis], stretches: Sequence[Sequence[Stretch]]
) -> Iterator[Sequence[Cell]]:
    began, total_s, unjudged_s = (
        defaultdict[int, dict[str, None]](dict),
        defaultdict[int, float](float),
        defaultdict[int, float](float),
    )
    for diagnosis, own in zip(diagnoses, stretches, strict=True):
        for each in own if diagnosis.status != "no_data" else ():
            if each.state == "faulty":
                began[int(each.start_s // _HOUR_S)][diagnosis.station] = None
            for hour in range(int(each.start_s // _HOUR_S), math.ceil(each.end_s / _HOUR_S)):
                length_s = min(each.end_s, (hour + 1) * _HOUR_S) - max(each.start_s, hour * _HOUR_S)
                total_s[hour] += length_s
                unjudged_s[hour] += length_s * (each.state == "unjudged")
    for hour in sorted(total_s):
        if (percent := 100 * unjudged_s[hour] / total_s[hour]) >= 10 or began[hour]:
            yield [
                f"{instant(hour * _HOUR_S):%Y-%m-%d %H}:00",
                listed(began[hour]) if began[hour] else None,
                fixed(percent, 1),
            ]
