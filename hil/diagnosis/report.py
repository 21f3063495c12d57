"""A finished history as a `Result`."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from estimator.field import Event
from hil.diagnosis.basis import basis_sentence, not_judged, shared_clocks
from hil.diagnosis.findings import FAULTS, Diagnosis, diagnose
from hil.diagnosis.history import History
from hil.diagnosis.overview import findings_sentence, gravity, overview_plots
from hil.diagnosis.plots import clock_plots
from hil.diagnosis.reading import Reading
from hil.diagnosis.series import clock_series
from hil.diagnosis.wording import instant
from hil.grids.grid import listed
from hil.results.check import Check, Verdict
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
    "smallest_step_us": "Detectable step (µs)",
    "smallest_drift_us_s": "Detectable drift (µs/s)",
    "frames_received": "Frames",
    "frames_lost": "Lost",
}
_MOST_ON_CONSOLE = 12
_DETECTABLE = " A step or drift of the detectable size, or more, would not have passed."
_UNITS = {"drift": "us/s", "free_running": "ppm", "reset_changed": "ppm", "gain_step": "%"}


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
    pmus = []
    for pmu, diagnosis in enumerate(diagnoses):
        name, estimated = diagnosis.station, pmu < len(history.stations)
        received, lost = counts.get(name, (0, 0))
        noise = history.last.clocks.noise[:, pmu] if estimated and history.last else (math.nan, math.nan)
        pmus.append(
            {"station": name}
            | ({} if buses is None else {"bus": buses[name]})
            | (_figures(history, pmu, diagnosis) if estimated else dict.fromkeys(_FIGURES, math.nan))
            | {
                "frames_received": received,
                "frames_lost": lost,
                "status": diagnosis.status,
                "diagnosis": diagnosis.text,
                "smallest_step_us": diagnosis.smallest_step_us,
                "smallest_drift_us_s": diagnosis.smallest_drift_us_s,
                "latency_ms": reading.stamps.latency_ms(name) if estimated else None,
                "channel": reading.voltages.get(name),
                "magnitude_noise_percent": 100 * noise[0],
                "angle_noise_deg": math.degrees(noise[1]),
                "events": [_event(each) for each in diagnosis.events],
            }
        )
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
    checks = None if skew_limit_ppm is None else list(_checks(diagnoses, pmus, history, skew_limit_ppm))
    too_skewed = {check.name for check in checks or () if check.verdict == Verdict.FAIL}
    failed = {each.station for each in diagnoses if f"skew of {each.station}" in too_skewed}
    judged = "Nothing is judged without --skew-limit."
    if skew_limit_ppm is not None:
        judged = f"Judged: that each PMU has no fault, and a skew within {skew_limit_ppm:g} ppm."
    last = history.last
    return Result(
        title,
        checks,
        {"relative_to": last and last.relative_to, "pmus": pmus},
        [basis_sentence(history), *_notes(history), *reading.notes()],
        [
            *overview_plots(history, diagnoses, skew_limit_ppm, failed, leads=True),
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


def _figures(history: History, pmu: int, diagnosis: Diagnosis) -> dict[str, Any]:
    last = history.last
    if last is None or not diagnosis.skew_known:
        return dict.fromkeys(_FIGURES, math.nan)
    values = (last.skew_ppm, last.skew_sigma_ppm, last.offset_us, last.offset_sigma_us)
    return {key: float(value[pmu]) for key, value in zip(_FIGURES, values, strict=True)}


def _event(event: Event) -> dict[str, Any]:
    sized = event.kind != "stuck"
    return {
        "kind": event.kind,
        "start": instant(event.start_s).isoformat(),
        "end": None if event.end_s is None else instant(event.end_s).isoformat(),
        "size": event.size if sized else None,
        "unit": _UNITS.get(event.kind, "us") if sized else None,
    }


def _rounded(cell: Any) -> Any:
    if isinstance(cell, float):
        return None if math.isnan(cell) else fixed(cell, 4 if 0 < abs(cell) < 0.01 else 2)
    return cell


def _checks(
    diagnoses: list[Diagnosis], pmus: list[dict[str, Any]], history: History, limit_ppm: float
) -> Iterator[Check]:
    reference = history.last.reference if history.last else None
    for index, (diagnosis, pmu) in enumerate(zip(diagnoses, pmus, strict=True)):
        doubtful = diagnosis.in_doubt
        if index != reference:
            sigma = pmu["skew_sigma_ppm"]
            name = f"skew of {diagnosis.station}"
            detail = "not observed" if math.isnan(sigma) else f"known to ± {2 * sigma:.2g} ppm (two sigma)"
            check = Check.at_most(
                name, abs(pmu["skew_ppm"]), limit_ppm, "ppm", guard=2 * sigma, detail=detail, kind="skew"
            )
            if check.verdict == Verdict.PASS and doubtful and diagnosis.status not in FAULTS:
                check = replace(check, verdict=Verdict.INCONCLUSIVE, detail="a drift is not ruled out")
            elif (
                check.verdict == Verdict.FAIL
                and not diagnosis.skew_is_its_own
                and diagnosis.status not in FAULTS
            ):
                check = replace(
                    check, verdict=Verdict.INCONCLUSIVE, detail="it may be the grid's, or another PMU's"
                )
            yield check
        faulty = diagnosis.status in FAULTS
        verdict = Verdict.FAIL if faulty else Verdict.INCONCLUSIVE if doubtful else Verdict.PASS
        found = None if verdict == Verdict.INCONCLUSIVE else float(faulty)
        detail = "" if verdict == Verdict.PASS else diagnosis.text
        yield Check(f"fault of {diagnosis.station}", found, 0.0, "", verdict, detail, "fault")


def _notes(history: History) -> Iterator[str]:
    if groups := shared_clocks(history):
        shown = listed(" = ".join(group) for group in groups)
        yield f"These share a clock, as declared or as their equal angles show, and vote once: {shown}."


def _facts(history: History) -> dict[str, str]:
    if history.last is None:
        return {}
    return {
        "First second": instant(history.first_second).isoformat(),
        "Seconds with data": str(history.windows),
        "Nominal frequency": f"{history.nominal_hz:g} Hz",
    }
