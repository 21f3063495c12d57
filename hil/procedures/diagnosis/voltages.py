"""Estimated voltages as rows, as a CSV file that grows with the run, and as a plot."""

from __future__ import annotations

import csv
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from estimator.interface import Estimate
from hil.diagnosis.wording import instant
from hil.errors import BenchError, InputError
from hil.grids import Grid
from hil.results.sections import Plot, Section, Table
from hil.results.style import SERIES

if TYPE_CHECKING:
    from matplotlib.figure import Figure

COLUMNS = ("time", "bus", "magnitude_pu", "magnitude_sigma_pu", "angle_deg", "angle_sigma_deg", "volts")
_MOST_ON_CONSOLE = 20
_MOST_IN_REPORT = 500


def _columns(grid: Grid) -> tuple[str, ...]:
    return (*COLUMNS[:2], "phase", *COLUMNS[2:]) if grid.three_phase else COLUMNS


def bus_rows(grid: Grid, state: Estimate) -> list[dict[str, Any]]:
    return [dict(zip(_columns(grid), row, strict=True)) for row in _rows(grid, state)]


def _rows(grid: Grid, state: Estimate) -> Iterator[tuple[Any, ...]]:
    time = instant(state.second + state.time_s).isoformat(timespec="microseconds")
    magnitude = np.abs(state.voltage_pu)
    angles = np.degrees([np.angle(state.voltage_pu), state.angle_sigma_rad])
    figures = np.round([magnitude, state.magnitude_sigma_pu, *angles, magnitude * grid.base_volts], 6)
    places = zip(grid.labels, grid.phases, strict=True) if grid.three_phase else zip(grid.labels, strict=True)
    return ((time, *place, *row) for place, row in zip(places, figures.T.tolist(), strict=True))


@contextmanager
def voltage_file(path: str | Path | None, grid: Grid) -> Iterator[Callable[[Estimate], None]]:
    """Gives a function that appends a state. Refused input leaves no file of wrong voltages behind."""
    if path is None:
        yield lambda _: None
        return
    path = Path(path)
    if path.suffix.lower() != ".csv":
        raise InputError(f"{path}: voltages are written as CSV, so the name must end in .csv")
    try:
        file = path.open("x", newline="", encoding="utf-8")
    except FileExistsError:
        raise InputError(f"{path} exists already; choose another name or remove it") from None
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
    writer = csv.writer(file)

    def append(state: Estimate) -> None:
        try:
            writer.writerows(_rows(grid, state))
            file.flush()
        except OSError as error:
            raise BenchError(f"cannot write {path}: {error.strerror}") from None

    try:
        with file:
            writer.writerow(_columns(grid))
            yield append
    except InputError:
        path.unlink()
        raise


def voltage_sections(rows: list[dict[str, Any]], pmu_buses: Sequence[int | str]) -> list[Section]:
    if not rows:
        return []
    caption = f"At {rows[0]['time']}, ± one sigma; volts are line to neutral."
    headings = ["Bus", "Magnitude (pu)", "±", "Angle (°)", "±", "Volts"]
    keys, shown = list(rows[0])[1:], rows
    if "phase" in keys:
        headings.insert(1, "Phase")
    if len(rows) > _MOST_IN_REPORT:
        shown = sorted(rows, key=lambda row: -abs(row["magnitude_pu"] - 1))[:_MOST_IN_REPORT]
        caption += f" The {len(shown)} of {len(rows)} rows that are farthest from 1 pu; the JSON has all."
    cells = [[row[key] for key in keys] for row in shown]
    sections: list[Section] = [
        Plot(
            "Estimated voltages",
            partial(_draw, rows, set(pmu_buses)),
            "At the end, with two sigma.",
            (9.0, 4.6),
        ),
        Table("Voltages", headings, cells, caption, on_console=len(rows) <= _MOST_ON_CONSOLE),
    ]
    if len(rows) > _MOST_ON_CONSOLE:
        by_size = sorted(rows, key=lambda row: row["magnitude_pu"])
        extremes = [[row[key] for key in keys] for row in (by_size[0], by_size[-1])]
        more = f"--voltages, --json and --out give all {len(rows)} voltages."
        sections.insert(0, Table("Lowest and highest voltage", headings, extremes, more, in_report=False))
    return sections


def _draw(rows: list[dict[str, Any]], pmu_buses: set[int | str], figure: Figure) -> None:
    upper, lower = figure.subplots(2, 1, sharex=True)
    place_of = {bus: place for place, bus in enumerate(dict.fromkeys(row["bus"] for row in rows))}
    phases = sorted({row.get("phase", "") for row in rows})
    for phase, colour in zip(phases, SERIES, strict=False):
        own = [row for row in rows if row.get("phase", "") == phase]
        magnitude, magnitude_sigma, angle, angle_sigma = (
            np.array([row[key] for row in own]) for key in COLUMNS[2:6]
        )
        angle = (angle - angle[0] + 180) % 360 - 180
        place = np.array([place_of[row["bus"]] for row in own])
        measured = np.array([row["bus"] in pmu_buses for row in own])
        for axes, value, sigma in ((upper, magnitude, magnitude_sigma), (lower, angle, angle_sigma)):
            label = f"phase {phase}" if phase else None
            axes.errorbar(
                place, value, 2 * sigma, fmt=".", color=colour, elinewidth=0.6, rasterized=True, label=label
            )
            label = "has a PMU" if phase == phases[-1] else None
            axes.plot(place[measured], value[measured], "o", color="black", fillstyle="none", label=label)
    ticks = list(place_of)[:: max(len(place_of) // 16, 1)]
    lower.set_xticks([place_of[bus] for bus in ticks], [str(bus) for bus in ticks])
    lower.set(xlabel="Bus", ylabel=f"Angle from bus {ticks[0]} (°)")
    upper.set_ylabel("Magnitude (pu)")
    figure.legend(*upper.get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False)
