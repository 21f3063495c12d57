"""`pmu-hil estimate`."""

from pathlib import Path
from typing import Annotated

import typer

from hil.cli.clock import Channel, Corrected, Frequency, IgnoreHostClock, Reference, SameClock, SkewLimit
from hil.cli.output import Json, Out, finish, progress
from hil.cli.source_options import Duration, ReadOptions, Sources, reads_forecast, reads_sources
from hil.errors import InputError

app = typer.Typer(add_completion=False)

Grid = Annotated[
    str,
    typer.Option("--grid", metavar="GRID", help="A built-in or pandapower name, or a grid file."),
]
Pmus = Annotated[
    list[str], typer.Option("--pmu", metavar="STATION=BUS", help="Once for each PMU to be used.")
]
Forecast = Annotated[
    Path | None,
    typer.Option("--forecast", metavar="FILE", help="Forecast or past loads; default the grid's own."),
]
LoadSigma = Annotated[
    float, typer.Option("--load-sigma-percent", metavar="P", help="How far a load may be off its forecast.")
]
Currents = Annotated[
    Path | None,
    typer.Option(
        "--currents", metavar="FILE.csv", help="Columns station, channel, to_bus and, if needed, circuit."
    ),
]
LineSigma = Annotated[
    float,
    typer.Option("--line-sigma-percent", metavar="P", help="How far an impedance may be off the model's."),
]
GenerationSigma = Annotated[
    float,
    typer.Option("--generation-sigma-percent", metavar="P", help="How far a generator may be off its plan."),
]
VoltageClass = Annotated[
    list[str] | None,
    typer.Option("--voltage-class", metavar="[STATION=]C", help="The voltage transformers' class, as 0.5."),
]
CurrentClass = Annotated[
    list[str] | None,
    typer.Option("--current-class", metavar="[STATION=]C", help="The current transformers' class."),
]
Voltages = Annotated[
    Path | None,
    typer.Option("--voltages", metavar="FILE.csv", help="Write every bus's voltage, each second."),
]


@app.command()
@reads_forecast
@reads_sources
def estimate(
    sources: Sources,
    options: ReadOptions,
    grid: Grid,
    pmu: Pmus,
    frequency: Frequency = None,
    reference: Reference = None,
    forecast: Forecast = None,
    load_sigma: LoadSigma = 50.0,
    currents: Currents = None,
    line_sigma: LineSigma = 2.0,
    generation_sigma: GenerationSigma = 10.0,
    voltage_class: VoltageClass = None,
    current_class: CurrentClass = None,
    voltages: Voltages = None,
    skew_limit: SkewLimit = None,
    channel: Channel = None,
    same_clock: SameClock = None,
    ignore_host_clock: IgnoreHostClock = False,
    corrected: Corrected = None,
    duration: Duration = None,
    as_json: Json = False,
    out: Out = None,
) -> None:
    """Estimate a grid's voltages, and diagnose its PMUs' clocks."""
    pmus = _buses_by_station(pmu)
    from hil.procedures.diagnosis.estimate import estimate

    with progress("Seconds read", duration) as advance:
        result = estimate(
            sources,
            grid,
            pmus,
            frequency_hz=frequency,
            reference=reference,
            forecast=forecast,
            load_sigma_percent=load_sigma,
            currents=currents,
            line_sigma_percent=line_sigma,
            generation_sigma_percent=generation_sigma,
            voltage_class=_classes_by_station(voltage_class, pmus, "--voltage-class"),
            current_class=_classes_by_station(current_class, pmus, "--current-class"),
            voltages=voltages,
            skew_limit_ppm=skew_limit,
            channel=channel,
            same_clock=[group.split(",") for group in same_clock or ()],
            ignore_host_clock=ignore_host_clock,
            corrected=corrected,
            duration_s=duration,
            options=options,
            progress=advance,
        )
    finish(result, as_json, out)


def _classes_by_station(words: list[str] | None, pmus: dict[str, str], flag: str) -> dict[str, float] | None:
    """A class alone is for every station that has none of its own. Class 0.2S has the limits of 0.2."""
    classes: dict[str, float] = {}
    for word in words or ():
        station, _, text = (part.strip() for part in word.rpartition("="))
        if station in classes:
            raise InputError(f"{flag} is given twice for {station or 'all stations'}")
        try:
            classes[station] = float(text.upper().removesuffix("S").replace(",", "."))
        except ValueError:
            raise InputError(f"{flag} takes a class such as 0.5, or STATION=0.5; not {word!r}") from None
    return ((dict.fromkeys(pmus, classes.pop("")) if "" in classes else {}) | classes) or None


def _buses_by_station(pairs: list[str]) -> dict[str, str]:
    buses = {}
    for pair in pairs:
        station, _, bus = (part.strip() for part in pair.rpartition("="))
        if not station or not bus:
            raise InputError(f"--pmu takes STATION=BUS, not {pair!r}")
        if station in buses:
            raise InputError(f"--pmu names {station} twice")
        buses[station] = bus
    return buses
