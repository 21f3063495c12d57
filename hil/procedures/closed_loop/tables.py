"""The tables of a run. Those for the console fit 80 columns."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from hil.procedures.closed_loop.checks import PmuOutcome
from hil.procedures.closed_loop.score import Score
from hil.results.check import Check, Verdict
from hil.results.sections import Cell, Table, fixed
from hil.scenario.emulation import Emulation

# By JSON key: the heading, and the decimals shown.
Columns = dict[str, tuple[str, int]]
_CLOCK_COLUMNS: Columns = {
    "station": ("Station", 0),
    "true_skew_ppm": ("True skew (ppm)", 2),
    "skew_ppm": ("Skew (ppm)", 2),
    "skew_sigma_ppm": ("±", 2),
    "converged_s": ("Converged (s)", 0),
    "true_offset_us": ("True offset (µs)", 2),
    "offset_us": ("Offset (µs)", 2),
    "offset_sigma_us": ("±", 2),
}
_VOLTAGE_COLUMNS: Columns = {
    "station": ("Station", 0),
    "bus": ("Bus", 0),
    "frames_received": ("Received", 0),
    "frames_lost": ("Lost", 0),
    "raw_tve_percent": ("Raw TVE %", 3),
    "tve_percent": ("Estimate's TVE %", 3),
}
_BUS_COLUMNS: Columns = {
    "bus": ("Bus", 0),
    "magnitude_pu": ("Magnitude pu", 5),
    "magnitude_sigma_pu": ("± pu", 5),
    "angle_deg": ("Angle °", 3),
    "angle_sigma_deg": ("± °", 3),
    "tve_percent": ("Worst TVE %", 3),
}
_WORST_BUSES = 10
_MOST_ON_CONSOLE = 12
_QUESTIONS = {
    "tve": "TVE of the estimated voltages",
    "raw_tve": "TVE of the PMUs' own frames",
    "skew_error": "Error of the estimated skews",
    "skew_consistency": "Skew errors against the stated ±",
    "skew_convergence": "Convergence of the skews",
    "offset_consistency": "Offset errors against the stated ±",
    "diagnosis": "Diagnoses as expected",
    "time_flags": "Frames flagged as unlocked",
    "drift": "Wander of the PMUs' own clocks",
    "completeness": "Missing frames",
}


def _table(title: str, columns: Columns, entries: Sequence[Mapping[str, Cell]], caption: str) -> Table:
    rows = [[fixed(entry[key], decimals) for key, (_, decimals) in columns.items()] for entry in entries]
    return Table(title, [heading for heading, _ in columns.values()], rows, caption)


def judged_table(checks: Sequence[Check]) -> Table:
    """A row for each kind of check, with the one that came off worst."""
    kinds: dict[tuple[str, str], list[Check]] = {}
    for check in checks:
        question = (
            "Seconds without data" if check.unit == "windows" else _QUESTIONS.get(check.kind, check.name)
        )
        kinds.setdefault((question, check.unit), []).append(check)
    rows: list[list[Cell]] = []
    for (question, unit), alike in kinds.items():
        verdict = Verdict.worst(check.verdict for check in alike)
        worst = max((check for check in alike if check.verdict == verdict), key=_share_of_limit)
        rows.append([question, len(alike), worst.value, worst.limit, unit, verdict])
    return Table("What was judged", ["Check", "Count", "Worst", "Limit", "Unit", "Verdict"], rows)


def _share_of_limit(check: Check) -> float:
    return (check.value or 0.0) / (check.limit or 1.0)


def pmu_tables(pmus: list[PmuOutcome]) -> list[Table]:
    entries = [asdict(pmu) for pmu in pmus]
    clocks = "At the end of the run, ± one sigma. An estimated offset includes the sensor's phase error."
    voltages = "The worst frame that each PMU sent, beside the worst estimate of its bus."
    return [
        replace(_table("Clocks", _CLOCK_COLUMNS, entries, clocks), on_console=len(pmus) <= _MOST_ON_CONSOLE),
        replace(_table("Frames and TVE", _VOLTAGE_COLUMNS, entries, voltages), on_console=False),
    ]


def bus_outcomes(world: Emulation, score: Score) -> list[dict[str, Any]]:
    """The JSON object's `buses`: the last window's estimate, and the worst TVE of any."""
    if (last := score.last) is None:
        return []
    columns = (
        np.abs(last.voltage_pu),
        last.magnitude_sigma_pu,
        np.angle(last.voltage_pu, deg=True),
        np.degrees(last.angle_sigma_rad),
        score.bus_tve_percent,
    )
    rows = zip(world.grid.labels, *(column.tolist() for column in columns), strict=True)
    buses = [dict(zip(_BUS_COLUMNS, row, strict=True)) for row in rows]
    if not world.grid.three_phase:
        return buses
    return [
        {"bus": bus["bus"], "phase": phase} | bus for bus, phase in zip(buses, world.grid.phases, strict=True)
    ]


def bus_table(buses: list[dict[str, Any]]) -> Table:
    worst = sorted(buses, key=lambda bus: -bus["tve_percent"])[:_WORST_BUSES]
    caption = "Voltages as estimated in the last window. result.json has every bus."
    columns = _BUS_COLUMNS
    if buses and "phase" in buses[0]:
        columns = {"bus": columns["bus"], "phase": ("Phase", 0)} | columns
    return replace(_table("Buses with the largest TVE", columns, worst, caption), on_console=False)
