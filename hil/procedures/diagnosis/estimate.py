"""`pmu-hil estimate`: every bus's voltage and every PMU's clock."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from numbers import Real
from pathlib import Path

import numpy as np

from estimator.field import FieldSettings
from estimator.field.network.settling import settling_currents
from estimator.field.settings import WORST_CLASS
from hil.diagnosis.channels import ChannelPlan, Terminals, plan_on_grid
from hil.diagnosis.late_stations import first_stations
from hil.diagnosis.line_to_line import line_voltages
from hil.diagnosis.misfits import misfit_notes, misfit_rows
from hil.diagnosis.offsets import instrument_notes, unbounded_notes, unbounded_pmus, unbounded_rows
from hil.diagnosis.overview import pmus_on_grid
from hil.diagnosis.pipeline import Pipeline
from hil.diagnosis.reading import (
    Progress,
    Reading,
    Specs,
    as_list,
    check_figures,
    check_frequency,
    clock_groups,
    named,
    stated_nominal_hz,
)
from hil.diagnosis.report import result_of
from hil.errors import InputError
from hil.grids import Grid, load_grid
from hil.grids.forecast import load_forecast
from hil.procedures.diagnosis.corrected import check_target
from hil.procedures.diagnosis.corrections import with_corrected_file
from hil.procedures.diagnosis.currents_file import CurrentWiring, read_currents
from hil.procedures.diagnosis.rating import RatingCheck
from hil.procedures.diagnosis.voltages import bus_rows, voltage_file, voltage_sections
from hil.results.result import Result
from hil.sources.opening import ReadOptions, open_sources
from hil.sources.streams.samples import Station

MOST_PMUS = 1000  # the work grows with the cube of the number of channels


def estimate(
    sources: Specs,
    grid: str | Path | Grid,
    pmus: Mapping[str, int | str],
    *,
    frequency_hz: float | None = None,
    reference: str | None = None,
    forecast: str | Path | None = None,
    load_sigma_percent: float = 50.0,
    currents: str | Path | None = None,
    line_sigma_percent: float = 2.0,
    generation_sigma_percent: float = 10.0,
    voltage_class: float | Mapping[str, float] | None = None,
    current_class: float | Mapping[str, float] | None = None,
    voltages: str | Path | None = None,
    skew_limit_ppm: float | None = None,
    channel: str | None = None,
    same_clock: Sequence[Sequence[str]] = (),
    ignore_host_clock: bool = False,
    corrected: str | Path | None = None,
    duration_s: float | None = None,
    options: ReadOptions | None = None,
    progress: Progress | None = None,
) -> Result:
    """Estimate a grid's voltages and its PMUs' clocks.

    Args:
        sources: A URL or a file, or several of one kind.
        grid: A grid, or a name or file that `load_grid` takes.
        pmus: The bus of each station to be used.
        frequency_hz: The source is locked to UTC at this frequency. None is a grid whose frequency wanders.
        reference: The station whose clock is trusted.
        forecast: A demand file, in place of the grid's own loads.
        load_sigma_percent: The standard deviation of each load about its forecast.
        currents: A CSV file with the columns station, channel, to_bus and, if needed, circuit. It places
            current channels in the grid; each is positive from the PMU's bus into the branch.
        line_sigma_percent: The standard deviation of each branch's resistance and reactance.
        generation_sigma_percent: That of each generator's power. Its voltage has a tenth of it.
        voltage_class: The voltage transformers' accuracy class, such as 0.5, for all stations or by station.
            Where none is given, about class 0.2 is assumed.
        current_class: The current transformers', likewise.
        voltages: A new CSV file that gets every second's bus voltages.
        skew_limit_ppm: The largest skew that passes. Without it there is no verdict.
        channel: The voltage phasor to use, by name. None chooses one for each station.
        same_clock: Groups of stations that share a clock, and so cannot vouch for each other.
        ignore_host_clock: This computer's clock, or the capture's, may be off UTC.
        corrected: A new file that gets the recording with the estimated clock errors taken out.
        duration_s: Stop after this long. None reads files to their end, and live sources until Ctrl-C.
        options: How to read what a file does not say about itself.
        progress: Told of each second of data that is done.

    Returns:
        A result whose table "buses" is the state at the end, and "pmus" is as from `clock`.
        "misfits" lists where the model or a channel contradicts the measurements, and
        "unbounded_offsets" the PMUs whose offset is not shown to be under 1 % TVE.

    Raises:
        InputError: An argument or a file cannot be used, or a station does not fit its bus.
        BenchError: A live source cannot be reached.
    """
    check_figures(frequency_hz, skew_limit_ppm)
    if not pmus:
        raise InputError("say where each PMU is, with --pmu STATION=BUS")
    if not 0 < load_sigma_percent <= 1000:
        raise InputError(f"--load-sigma-percent must be above 0 and at most 1000, not {load_sigma_percent:g}")
    for flag, percent in (
        ("--line-sigma-percent", line_sigma_percent),
        ("--generation-sigma-percent", generation_sigma_percent),
    ):
        if not 0 <= percent <= 100:
            raise InputError(f"{flag} must be from 0 to 100, not {percent:g}")
    if len(pmus) > MOST_PMUS:
        raise InputError(f"{len(pmus)} PMUs are more than the {MOST_PMUS} that can be placed in one grid")
    specs, load_sigma = as_list(sources), load_sigma_percent / 100
    if corrected is not None:
        check_target(corrected, specs)
    wiring = [] if currents is None else read_currents(currents, options.encoding if options else None)
    if not isinstance(grid, Grid):
        grid = load_grid(grid, nominal_hz=options.nominal_hz if options else None)
    rows = [min(grid.rows_of(bus).values()) for bus in pmus.values()]
    labels, base_volts = [grid.labels[row] for row in rows], grid.base_volts[rows].tolist()
    schedule = (
        None if forecast is None else load_forecast(forecast, grid, load_sigma=load_sigma, options=options)
    )
    check_frequency(frequency_hz, grid.nominal_hz)
    prior = grid.prior(load_sigma)
    settings = FieldSettings(
        frequency_hz=frequency_hz,
        reference=None
        if reference is None
        else list(pmus).index(named(reference, list(pmus), "--reference")),
        same_clock=clock_groups(same_clock, list(pmus)),
        line_sigma=line_sigma_percent / 100,
        generation_sigma=generation_sigma_percent / 100,
        voltage_class=_classes(voltage_class, list(pmus), "--voltage-class"),
        current_class=_classes(current_class, list(pmus), "--current-class"),
    )

    with ExitStack() as stack:
        write = stack.enter_context(voltage_file(voltages, grid))
        reopen = partial(open_sources, specs, duration_s=duration_s, options=options)
        opened = stack.enter_context(reopen())
        available = first_stations(opened, reopen, pmus)
        names = [named(name, list(available), "--pmu") for name in pmus]
        stations, buses = [available[name] for name in names], dict(zip(names, labels, strict=True))
        _check_stations(stations, grid)
        plan = plan_on_grid(stations, labels, grid, _terminals(wiring, available, buses, grid), channel)
        reading = Reading(
            specs, opened, dict(zip(names, base_volts, strict=True)), channel, plan, ignore_host_clock
        )
        rating = RatingCheck(names, labels, base_volts, _line_to_line_columns(stations, channel, plan))
        pipeline = Pipeline(names, grid.nominal_hz, settings, plan, reading, prior=prior, rows=rows)
        history, last_heard = pipeline.history, None
        for window in rating.checked(reading.windows(progress)):
            if schedule and (moved := schedule.prior_at(window.second)) is not prior:
                pipeline.relinearise(prior := moved)
            state = pipeline.update(window)
            if np.isfinite(window.voltage_pu).any() and np.isfinite(state.voltage_pu).any():
                write(last_heard := state)
        reading.require_frames()
        result = result_of(
            f"State of {grid.name} from {reading.title}", history, reading, skew_limit_ppm, buses=buses
        )

    state_rows = bus_rows(grid, last_heard) if last_heard else []
    unused = [station.name for station in opened.stations if station.name not in names]
    settling = settling_currents(
        prior, rows, plan.measurements, settings, grid.nominal_hz, unbounded_pmus(history)
    )
    unbounded = unbounded_rows(history, settling)
    notes = (
        [] if last_heard else ["No voltage was estimated: every frame was frozen, dead or far out of range."]
    )
    notes += [*misfit_notes(history, grid), *instrument_notes(history.last, settings)]
    notes += [
        *unbounded_notes(history, unbounded),
        *result.notes,
        *grid.notes,
        *(schedule.notes if schedule else ()),
    ]
    notes += [f"Not used, for want of a --pmu: {', '.join(unused)}."] if unused else []
    diagram = pmus_on_grid(grid, buses, {pmu["station"]: pmu["status"] for pmu in result.data["pmus"]})
    result = replace(
        result,
        data={
            **result.data,
            "buses": state_rows,
            "misfits": misfit_rows(history, grid),
            "unbounded_offsets": unbounded,
        },
        notes=notes,
        sections=[diagram, *result.sections, *voltage_sections(state_rows, labels)],
        facts={**result.facts, "Grid": grid.name, "Forecast": str(forecast or "the grid's own loads")},
    )
    return with_corrected_file(result, history, specs, corrected, duration_s, options)


def _classes(
    stated: float | Mapping[str, float] | None, stations: list[str], flag: str
) -> tuple[float | None, ...] | None:
    if stated is None:
        return None
    pairs = stated.items() if isinstance(stated, Mapping) else ((name, stated) for name in stations)
    by_station = {named(name, stations, flag): value for name, value in pairs}
    for value in by_station.values():
        if not isinstance(value, Real) or not 0 < float(value) <= WORST_CLASS:
            raise InputError(
                f"{flag} is a class such as 0.2 or 0.5, above 0 and at most {WORST_CLASS}; not {value}"
            )
    return tuple(map(by_station.get, stations))


def _line_to_line_columns(
    stations: list[Station], channel: str | None, plan: ChannelPlan
) -> dict[int, list[int]]:
    columns = {pmu: list[int]() for pmu, station in enumerate(stations) if line_voltages(station, channel)}
    for column, each in enumerate(plan.measurements):
        if each.kind == "voltage" and each.pmu in columns:
            columns[each.pmu].append(column)
    return columns


def _terminals(
    wiring: Sequence[CurrentWiring],
    stations: Mapping[str, Station],
    buses: Mapping[str, int | str],
    grid: Grid,
) -> dict[tuple[str, str], Terminals]:
    """Rows of stations that have no --pmu are passed over, so that one file serves any choice of PMUs."""
    found: dict[tuple[str, str], Terminals] = {}
    for row in wiring:
        station = stations[named(row.station, list(stations), row.place)]
        if station.name not in buses:
            continue
        currents = {each.name: each for each in station.channels if each.kind == "current"}
        name = next((each for each in currents if each.strip().casefold() == row.channel.casefold()), None)
        if name is None:
            has = ", ".join(currents) or "none"
            raise InputError(f"{row.place}: {station.name} has no current {row.channel!r}; it has {has}")
        if not currents[name].has_magnitude:
            raise InputError(f"{row.place}: {name} of {station.name} has only an angle, and no magnitude")
        if (station.name, name) in found or currents[name].phase in ("-", "0"):
            cause = "given twice" if (station.name, name) in found else "a negative or zero sequence"
            raise InputError(f"{row.place}: {name} of {station.name} is {cause}")
        try:
            ends = grid.terminals(buses[station.name], row.to_bus, row.circuit)
        except InputError as error:
            raise InputError(f"{row.place}: {error}") from None
        found[station.name, name] = {phase: {terminal: 1.0} for phase, terminal in ends.items()}
    return found


def _check_stations(stations: list[Station], grid: Grid) -> None:
    if len(set(stations)) < len(stations):
        raise InputError("--pmu names one station twice")
    for station in stations:
        if bare := [
            each.name for each in station.channels if each.kind == "voltage" and not each.has_magnitude
        ]:
            raise InputError(
                f"{bare[0]} of {station.name} has only an angle; use `clock`, which needs no magnitude"
            )
    if (nominal_hz := stated_nominal_hz(stations)) not in (None, grid.nominal_hz):
        raise InputError(
            f"the PMUs are on a {nominal_hz:g} Hz grid, but {grid.name} is at {grid.nominal_hz:g} Hz; "
            "if its file states no frequency, give --nominal"
        )
