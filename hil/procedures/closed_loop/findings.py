"""A finished run as a `Result`: the verdict's checks, the tables, and what it takes to repeat it."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import asdict, replace
from datetime import UTC, datetime

from hil.diagnosis.basis import basis_sentence
from hil.diagnosis.findings import Diagnosis, diagnose
from hil.diagnosis.history import History
from hil.diagnosis.kinds import FAULTS
from hil.diagnosis.misfits import misfit_notes
from hil.diagnosis.overview import findings_sentence, overview_plots, pmus_on_grid
from hil.diagnosis.plots import clock_plots
from hil.diagnosis.series import clock_series
from hil.errors import listed
from hil.procedures.closed_loop.checks import PmuOutcome, all_checks
from hil.procedures.closed_loop.plots import run_plots
from hil.procedures.closed_loop.real import RealPmus
from hil.procedures.closed_loop.score import Score
from hil.procedures.closed_loop.series import run_series
from hil.procedures.closed_loop.tables import bus_outcomes, bus_table, judged_table, pmu_tables
from hil.results.glossary import NAMES
from hil.results.result import Result
from hil.results.sections import Listing, Section, Table
from hil.scenario.emulation import Emulation
from hil.scenario.files import as_toml
from hil.scenario.model import Scenario
from pmu_emulator.timing import NS_PER_S

_MOST_FAULTS = 12  # on the console


def result_of(
    world: Emulation, score: Score, history: History | None, received: Mapping[str, int], real: RealPmus
) -> Result:
    scenario = world.scenario
    diagnoses = {each.station: each for each in diagnose(history)} if history else {}
    pmus = list(_outcomes(world, score, real, received, diagnoses))
    buses = bus_outcomes(world, score)
    sections: list[Section] = [
        *(overview_plots(history, list(diagnoses.values())) if history else ()),
        pmus_on_grid(
            world.grid, {pmu.station: pmu.bus for pmu in pmus}, {pmu.station: pmu.status for pmu in pmus}
        ),
        *pmu_tables(pmus),
        *_diagnosis_tables(list(diagnoses.values())),
        *run_plots(scenario, score.series, pmus),
        *(clock_plots(history, list(diagnoses.values())) if history else ()),
    ]
    sections += [bus_table(buses)] if buses else []
    sections += [scenario_listing(scenario, world.seed), *real.sections]
    start = datetime.fromtimestamp(world.start_ns // NS_PER_S, UTC)
    return Result(
        f"Run of {scenario.origin}: {summary(scenario)}",
        all_checks(world, score, pmus),
        {
            "seed": world.seed,
            "estimator": scenario.estimator.kind,
            "pmus": [asdict(pmu) for pmu in pmus],
            "buses": buses,
        },
        [*_fault_notes(pmus), *_plugin_notes(scenario, pmus), *_notes(world, history), *real.notes],
        sections,
        {
            "Scenario": scenario.origin,
            "Seed": str(world.seed),
            "First frame": start.isoformat(),
            **real.facts,
        },
        summary=_what_is_judged(scenario, list(diagnoses.values()), bool(real.rates)),
        over_time=(clock_series(history, list(diagnoses.values())) if history else {})
        | run_series(world, score.series),
    )


def with_judged_table(result: Result) -> Result:
    """Call once every check is in."""
    return replace(result, sections=[judged_table(result.checks or ()), *result.sections])


def _what_is_judged(scenario: Scenario, diagnoses: list[Diagnosis], on_rig: bool) -> str:
    name = NAMES.get(scenario.estimator.kind, f"the {scenario.estimator.kind} estimator")
    judged = f"Judged: how closely {name} follows the scenario's true voltages and clocks"
    judged += ", and the own error of each PMU on the rig." if on_rig else "; not whether the PMUs are sound."
    return f"{judged} {findings_sentence(diagnoses)}" if diagnoses else judged


def _diagnosis_tables(diagnoses: list[Diagnosis]) -> Iterator[Table]:
    columns = ["Station", "From the frames alone"]
    if diagnoses:
        yield Table("Diagnosis", columns, [(each.station, each.text) for each in diagnoses], on_console=False)
    if faults := [(each.station, each.text) for each in diagnoses if each.status in FAULTS]:
        more = f"The first {_MOST_FAULTS} of {len(faults)}." if len(faults) > _MOST_FAULTS else ""
        yield Table("Diagnosis of the faulty PMUs", columns, faults[:_MOST_FAULTS], more, in_report=False)


def summary(scenario: Scenario) -> str:
    pmus = f"{scenario.pmu_count} PMU{'s' if scenario.pmu_count > 1 else ''}"
    return f"{pmus} on {scenario.grid}, {scenario.duration_s} s, {scenario.estimator.kind} estimator"


def scenario_listing(scenario: Scenario, seed: int) -> Listing:
    return Listing("The scenario, with its seed", as_toml(scenario, seed))


def _outcomes(
    world: Emulation,
    score: Score,
    real: RealPmus,
    received: Mapping[str, int],
    diagnoses: Mapping[str, Diagnosis],
) -> Iterator[PmuOutcome]:
    true_offsets_us = score.true_offsets_us()
    for column, (pmu, rows) in enumerate(zip(world.pmus, world.truth.rows, strict=True)):
        clock = dict.fromkeys(("skew_ppm", "skew_sigma_ppm", "offset_us", "offset_sigma_us"), math.nan)
        if score.used_frames[column]:
            clock = {key: float(getattr(score.last, key)[column]) for key in clock}
        error_ppm = clock["skew_ppm"] - float(score.true_skew_ppm[column])
        expected = math.ceil(real.rates.get(pmu.station, pmu.rate) * world.scenario.duration_s)
        diagnosis = diagnoses.get(pmu.station)
        yield PmuOutcome(
            station=pmu.station,
            bus=world.grid.labels[min(rows.values())],
            on_rig=pmu.station in real.rates,
            **clock,
            frames_received=received[pmu.station],
            frames_lost=max(expected - received[pmu.station], 0),
            frames_used=int(score.used_frames[column]),
            true_skew_ppm=float(score.true_skew_ppm[column]),
            true_offset_us=float(true_offsets_us[column]),
            skew_error_ppm=error_ppm,
            converged_s=math.nan if math.isnan(error_ppm) else float(score.converged_s[column]),
            raw_tve_percent=float(score.raw_tve_percent[column]),
            tve_percent=float(score.bus_tve_percent[list(rows.values())].max()),
            status=diagnosis.status if diagnosis else None,
            diagnosis=diagnosis.text if diagnosis else None,
        )


def _fault_notes(pmus: list[PmuOutcome]) -> Iterator[str]:
    if faulty := [
        f"{pmu.station} ({str(pmu.status).replace('_', ' ')})" for pmu in pmus if pmu.status in FAULTS
    ]:
        yield f"Faults found: {listed(faulty)}. The checks ask whether the estimates held in spite of them."


def _plugin_notes(scenario: Scenario, pmus: list[PmuOutcome]) -> Iterator[str]:
    without_skew = [pmu.station for pmu in pmus if pmu.frames_used and math.isnan(pmu.skew_ppm)]
    if scenario.estimator.is_plugin and without_skew:
        yield f"The estimator {scenario.estimator.kind!r} gave NaN for the skew of {listed(without_skew)}."


def _beyond_the_paper(world: Emulation) -> list[str]:
    scenario = world.scenario
    present = {
        "off-nominal frequency": scenario.frequency.offset_hz or scenario.frequency.moves,
        "holdover": not scenario.estimator.carry and any(pmu.dropouts_of("gps") for pmu in world.pmus),
        "sensor faults": any(
            pmu.ratio_error_percent or pmu.phase_error_deg or pmu.outlier_percent or pmu.stuck
            for pmu in world.pmus
        ),
    }
    return [name for name, found in present.items() if found]


def _notes(world: Emulation, history: History | None) -> Iterator[str]:
    scenario = world.scenario
    yield from world.truth.notes
    if history:
        yield from misfit_notes(history, world.grid)
        yield basis_sentence(history)
    if scenario.estimator.reference:
        yield f"True skews are relative to {scenario.estimator.reference} too; TVE is against UTC."
    if scenario.estimator.kind == "gt":
        yield "The gt estimator is told every clock's true error, so no skew is estimated or judged."
    if scenario.estimator.kind == "sase" and (unmodelled := _beyond_the_paper(world)):
        yield f'The paper\'s model has no {" and no ".join(unmodelled)}; kind = "field" allows for that.'
    if scenario.limits.tve_from_s:
        yield f"TVE is judged from {scenario.limits.tve_from_s:g} s on."
    starts_s = [step.at_s for step in scenario.loads.steps] + [step.at_s for step in scenario.frequency.steps]
    starts_s += [scenario.leap_second.at_s] if scenario.leap_second else []
    for pmu in world.pmus:
        starts_s += [period.start_s for period in (*pmu.dropouts, *pmu.stuck)]
        starts_s += [fault.start_s for fault in (*pmu.time_faults, *pmu.stamp_faults)]
        starts_s += [change.at_s for change in pmu.changes]
    if unplayed := [start_s for start_s in starts_s if start_s >= scenario.duration_s]:
        yield f"The events planned for {min(unplayed):g} s and later come after the run, and were not tested."
