"""A finished run as a `Result`: the verdict's checks, the tables, and what it takes to repeat it."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import asdict
from datetime import UTC, datetime

import numpy as np

from hil.diagnosis.findings import basis_sentence, diagnose
from hil.diagnosis.history import History
from hil.diagnosis.plots import clock_plots
from hil.loop.checks import PmuOutcome, all_checks
from hil.loop.plots import run_plots
from hil.loop.real import RealPmus
from hil.loop.score import Score
from hil.result import Listing, Result, Section, Table
from hil.scenario.emulation import Emulation
from hil.scenario.files import as_toml
from hil.scenario.model import Scenario
from pmu_emulator.timing import NS_PER_S

_PMU_COLUMNS = {
    "station": "Station",
    "bus": "Bus",
    "true_skew_ppm": "True skew (ppm)",
    "skew_ppm": "Estimate",
    "skew_sigma_ppm": "±",
    "converged_s": "Converged (s)",
    "offset_us": "Offset (µs)",
    "offset_sigma_us": "±",
    "frames_lost": "Lost frames",
    "raw_tve_percent": "Raw TVE (%)",
    "tve_percent": "Estimate's TVE (%)",
}


def result_of(
    world: Emulation, score: Score, history: History | None, received: Mapping[str, int], real: RealPmus
) -> Result:
    scenario = world.scenario
    diagnoses = {each.station: each.text for each in diagnose(history)} if history else {}
    pmus = [
        _outcome(world, score, column, real, received[station], diagnoses.get(station))
        for column, station in enumerate(world.stations)
    ]
    sections: list[Section] = [_pmu_table(pmus)]
    if diagnoses:
        sections.append(Table("Diagnosis", ["Station", "From its frames alone"], list(diagnoses.items())))
    sections += [*run_plots(scenario, score.series, pmus), *(clock_plots(history) if history else ())]
    sections += [_bus_table(world, score), scenario_listing(scenario, world.seed), *real.sections]
    start = datetime.fromtimestamp(world.start_ns // NS_PER_S, UTC)
    return Result(
        f"Run of {scenario.origin}: {summary(scenario)}",
        all_checks(world, score, pmus, dict.fromkeys(real.rates, real.tve_percent)),
        {"seed": world.seed, "estimator": scenario.estimator.kind, "pmus": [asdict(pmu) for pmu in pmus]},
        [*_notes(world, history), *real.notes],
        sections,
        {
            "Scenario": scenario.origin,
            "Seed": str(world.seed),
            "First frame": start.isoformat(),
            **real.facts,
        },
    )


def summary(scenario: Scenario) -> str:
    pmus = f"{len(scenario.pmu)} PMU{'s' if len(scenario.pmu) > 1 else ''}"
    return f"{pmus} on {scenario.grid}, {scenario.duration_s} s, {scenario.estimator.kind} estimator"


def scenario_listing(scenario: Scenario, seed: int) -> Listing:
    return Listing("The scenario, with its seed", as_toml(scenario, seed))


def _outcome(
    world: Emulation, score: Score, column: int, real: RealPmus, received: int, diagnosis: str | None
) -> PmuOutcome:
    pmu, bus, last, used = (
        world.pmus[column],
        world.truth.buses[column],
        score.last,
        score.used_frames[column],
    )
    clock = dict.fromkeys(("skew_ppm", "skew_sigma_ppm", "offset_us", "offset_sigma_us"), math.nan)
    if last is not None and used:
        clock = {key: float(getattr(last, key)[column]) for key in clock}
    error_ppm = clock["skew_ppm"] - float(score.true_skew_ppm[column])
    expected = math.ceil(real.rates.get(pmu.station, pmu.rate) * world.scenario.duration_s)
    return PmuOutcome(
        station=pmu.station,
        bus=world.grid.labels[bus],
        real=pmu.station in real.rates,
        **clock,
        frames_received=received,
        frames_lost=max(expected - received, 0),
        frames_used=int(used),
        true_skew_ppm=float(score.true_skew_ppm[column]),
        skew_error_ppm=error_ppm,
        converged_s=math.nan if math.isnan(error_ppm) else float(score.converged_s[column]),
        raw_tve_percent=float(score.raw_tve_percent[column]),
        tve_percent=float(score.bus_tve_percent[bus]),
        diagnosis=diagnosis,
    )


def _pmu_table(pmus: list[PmuOutcome]) -> Table:
    return Table(
        "PMUs",
        list(_PMU_COLUMNS.values()),
        [[getattr(pmu, key) for key in _PMU_COLUMNS] for pmu in pmus],
        "Clocks at the end of the run, ± one sigma. Voltages say little of an offset, which stays near its "
        "prior. TVE is the worst of the PMU's frames, and of its bus's estimates.",
    )


def _bus_table(world: Emulation, score: Score) -> Table:
    worst = np.argsort(-score.bus_tve_percent, kind="stable")[:10].tolist()
    return Table(
        "Buses with the largest TVE",
        ["Bus", "TVE (%)", "Window ends (s)", "Has a PMU"],
        [
            [world.grid.labels[bus], score.bus_tve_percent[bus], score.bus_worst_at_s[bus], has_pmu]
            for bus in worst
            for has_pmu in ["yes" if bus in world.truth.buses else "no"]
        ],
        on_console=False,
    )


def _notes(world: Emulation, history: History | None) -> Iterator[str]:
    scenario = world.scenario
    yield from world.truth.notes
    if history:
        yield basis_sentence(history)
    if scenario.estimator.reference:
        yield f"True skews are relative to {scenario.estimator.reference} too; TVE is against UTC."
    if scenario.estimator.kind == "gt":
        yield "The gt estimator is told every clock's true error, so no skew is estimated or judged."
    if scenario.limits.tve_from_s:
        yield f"TVE is judged from {scenario.limits.tve_from_s:g} s on."
    starts_s = [step.at_s for step in scenario.loads.steps]
    starts_s += [scenario.leap_second.at_s] if scenario.leap_second else []
    starts_s += [each.start_s for pmu in world.pmus for each in (*pmu.dropouts, *pmu.time_faults, *pmu.stuck)]
    if unplayed := [start_s for start_s in starts_s if start_s >= scenario.duration_s]:
        yield f"The events planned for {min(unplayed):g} s and later come after the run, and were not tested."
