"""A finished history as a `Result`."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from estimator.field import Event
from hil.diagnosis.attention import attention_tables
from hil.diagnosis.basis import basis_sentence, not_judged, shared_clocks
from hil.diagnosis.checks import checks_of
from hil.diagnosis.findings import Diagnosis, diagnose
from hil.diagnosis.history import History
from hil.diagnosis.kinds import KINDS
from hil.diagnosis.overview import findings_sentence, gravity, overview_plots
from hil.diagnosis.plots import clock_plots
from hil.diagnosis.reading import Reading
from hil.diagnosis.series import clock_series
from hil.diagnosis.stretches import Stretch, judged_percent, stretches_of
from hil.diagnosis.timeline import timeline_plots
from hil.diagnosis.unread import UnreadInput
from hil.diagnosis.wording import instant
from hil.errors import listed
from hil.results.check import Verdict
from hil.results.result import Result
from hil.results.sections import Table, fixed

_FIGURES = ("skew_ppm", "skew_sigma_ppm", "offset_us", "offset_sigma_us")
_COLUMNS = {
    "station": "Station",
    "bus": "Bus",
    "status": "Status",
    "skew_ppm": "Skew (ppm)",
    "skew_sigma_ppm": "±",
    "offset_us": "Offset (µs)",
    "offset_sigma_us": "±",
    "judged_percent": "Judged (%)",
    "smallest_step_us": "Detectable step (µs)",
    "smallest_drift_us_s": "Detectable drift (µs/s)",
    "frames_received": "Frames",
    "frames_lost": "Lost",
}
_MOST_ON_CONSOLE = 12
_DETECTABLE = " A step or drift of the detectable size, or more, would not have passed."


def result_of(
    title: str,
    history: History,
    reading: Reading,
    skew_limit_ppm: float | None,
    *,
    unread: Sequence[Diagnosis] = (),
    buses: Mapping[str, int | str] | None = None,
) -> Result:
    """`unread` are the stations that the estimator never got."""
    diagnoses, counts = [*diagnose(history), *unread], reading.frame_counts()
    stretches = [stretches_of(history, pmu, each) for pmu, each in enumerate(diagnoses)]
    missed = UnreadInput(
        reading.not_judged(), [each.station for each in diagnoses], stretches, reading.is_live
    )
    stretches = missed.stretches
    pmus = [
        {"station": each.station}
        | ({} if buses is None else {"bus": buses[each.station]})
        | _entry(history, reading, pmu, each, counts.get(each.station, (0, 0)), stretches[pmu])
        for pmu, each in enumerate(diagnoses)
    ]
    hidden = ("bus", "offset_us", "offset_sigma_us") if buses is None else ()
    unknown = [key for key in _COLUMNS if all(_rounded(pmu.get(key)) is None for pmu in pmus)]
    keys = [key for key in _COLUMNS if key not in (*hidden, *unknown)]
    figures = Table(
        "Clocks",
        [_COLUMNS[key] for key in keys],
        [[_rounded(pmu[key]) for key in keys] for pmu in pmus],
        "At the end of the data, ± one sigma. A positive skew runs fast"
        + ("." if buses is None else "; an offset includes the sensor's phase error.")
        + (_DETECTABLE if "smallest_step_us" in keys else ""),
    )
    words = Table(
        "Diagnosis", ["Station", "From its frames"], [[each.station, each.text] for each in diagnoses]
    )
    checks = (
        None if skew_limit_ppm is None else [*checks_of(history, diagnoses, skew_limit_ppm), *missed.checks()]
    )
    too_skewed = {check.name for check in checks or () if check.verdict == Verdict.FAIL}
    failed = {each.station for each in diagnoses if f"skew of {each.station}" in too_skewed}
    judged = "Nothing is judged without --skew-limit."
    if skew_limit_ppm is not None:
        judged = f"Judged: that each PMU has no fault, and a skew within {skew_limit_ppm:g} ppm."
    last, is_a_fleet = history.last, len(diagnoses) > _MOST_ON_CONSOLE
    return Result(
        title,
        checks,
        {
            "relative_to": last and last.relative_to,
            "pmus": pmus,
            "stretches": _stretch_rows(diagnoses, stretches),
        },
        [basis_sentence(history), *_notes(history), *reading.notes()],
        [
            *timeline_plots(history, diagnoses, stretches, failed, leads=is_a_fleet),
            *attention_tables(history, diagnoses, stretches, failed, is_a_fleet),
            *overview_plots(history, diagnoses, skew_limit_ppm, failed, leads=not is_a_fleet),
            *_brief_on_console([figures, words], diagnoses, failed),
            *clock_plots(history, diagnoses, failed),
        ],
        {"Sources": ", ".join(reading.names), **_facts(history)},
        not_judged(history),
        summary=f"{judged} {findings_sentence(diagnoses)}",
        over_time=clock_series(history, diagnoses),
    )


def _brief_on_console(tables: list[Table], diagnoses: list[Diagnosis], failed: set[str]) -> Iterator[Table]:
    """The tables have a row for each diagnosis. Of many, the console gets the gravest."""
    if len(diagnoses) <= _MOST_ON_CONSOLE:
        yield from tables
        return
    ranks = [(each.station not in failed, gravity(each)) for each in diagnoses]
    gravest = sorted(range(len(ranks)), key=ranks.__getitem__)[:_MOST_ON_CONSOLE]
    for table in tables:
        title = f"{table.title}: the {len(gravest)} most notable of {len(ranks)}; --out and --json give all"
        yield replace(table, on_console=False)
        yield replace(table, title=title, rows=[table.rows[pmu] for pmu in gravest], in_report=False)


def _entry(
    history: History,
    reading: Reading,
    pmu: int,
    diagnosis: Diagnosis,
    counts: tuple[int, int],
    stretches: Sequence[Stretch],
) -> dict[str, Any]:
    last, name = history.last if pmu < len(history.stations) else None, diagnosis.station
    figures = {
        key: float(getattr(last, key)[pmu]) if last and diagnosis.skew_known else math.nan for key in _FIGURES
    }
    noise = last.clocks.noise[:, pmu] if last else (math.nan, math.nan)
    filler = int(history.observed.filler[pmu]) if last else 0
    neighbours = last.clocks.neighbourhood.neighbours[pmu].tolist() if last else []
    return figures | {
        "frames_received": counts[0] - filler,
        "frames_lost": counts[1] + filler,
        "status": diagnosis.status,
        "diagnosis": diagnosis.text,
        "judged_percent": judged_percent(stretches),
        "neighbours": [history.stations[each] for each in neighbours if each >= 0],
        "island": int(last.clocks.neighbourhood.island[pmu]) if last and history.observed.kept[pmu] else None,
        "smallest_step_us": diagnosis.smallest_step_us,
        "smallest_drift_us_s": diagnosis.smallest_drift_us_s,
        "latency_ms": reading.stamps.latency_ms(name) if pmu < len(history.stations) else None,
        "channel": reading.voltages.get(name),
        "magnitude_noise_percent": 100 * noise[0],
        "angle_noise_deg": math.degrees(noise[1]),
        "events": [_event(each) for each in diagnosis.events],
    }


def _stretch_rows(
    diagnoses: Sequence[Diagnosis], stretches: Sequence[Sequence[Stretch]]
) -> list[dict[str, Any]]:
    return [
        {
            "station": diagnosis.station,
            "start": instant(each.start_s).isoformat(),
            "end": instant(each.end_s).isoformat(),
            "state": each.state,
            "reason": each.reason,
        }
        for diagnosis, own in zip(diagnoses, stretches, strict=True)
        for each in own
    ]


def _event(event: Event) -> dict[str, Any]:
    unit = KINDS[event.kind].unit
    return {
        "kind": event.kind,
        "start": instant(event.start_s).isoformat(),
        "end": None if event.end_s is None else instant(event.end_s).isoformat(),
        "size": event.size if unit else None,
        "unit": unit,
    }


def _rounded(cell: Any) -> Any:
    if isinstance(cell, float):
        return None if math.isnan(cell) else fixed(cell, 4 if 0 < abs(cell) < 0.01 else 2)
    return cell


def _notes(history: History) -> Iterator[str]:
    if groups := shared_clocks(history):
        shown = listed(" = ".join(group) for group in groups)
        yield f"These share a clock (as declared, or by their equal angles), so they count as one: {shown}."
    island = history.last.clocks.neighbourhood.island if history.last else np.zeros(0, int)
    for number in np.unique(island[island > 0]).tolist():
        names = listed(history.stations[pmu] for pmu in np.flatnonzero(island == number))
        yield f"Island {number} has a frequency of its own, and is judged by itself: {names}."


def _facts(history: History) -> dict[str, str]:
    if history.last is None:
        return {}
    return {
        "First second": instant(history.first_second).isoformat(),
        "Seconds with data": str(history.windows),
        "Nominal frequency": f"{history.nominal_hz:g} Hz",
    }
