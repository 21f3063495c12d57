"""`pmu-hil qualify`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from hil.cli.output import Jobs, Json, Out, Scheduler, finish, progress, say
from hil.errors import InputError

app = typer.Typer(add_completion=False)

Limits = Annotated[Path | None, typer.Option("--limits", metavar="FILE", help="A lab's tighter limits.")]


def _for_export(flag: str, metavar: str, text: str) -> Any:
    return typer.Option(flag, metavar=metavar, help=text, rich_help_panel="For a test set that plays files")


@app.command()
def qualify(
    rig: Annotated[
        str | None, typer.Argument(metavar="[RIG]", help="Default: the ideal virtual bench.")
    ] = None,
    pmu_class: Annotated[str, typer.Option("--class", metavar="P|M", help="Performance class.")] = "P",
    nominal: Annotated[int, typer.Option(metavar="50|60", help="Nominal frequency in Hz.")] = 60,
    rate: Annotated[
        int | None, typer.Option(metavar="N", help="Frames a second; default one a cycle.")
    ] = None,
    tests: Annotated[
        str | None, typer.Option(metavar="A,B", help="Only these; --dry-run lists them.")
    ] = None,
    quick: Annotated[bool, typer.Option("--quick", help="Only the worst-case points: partial.")] = False,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Print the plan and its time.")] = False,
    limits: Limits = None,
    algorithm: Annotated[
        str | None, typer.Option(metavar="FILE.py:FUNCTION", help="Yours, in the emulated PMU.")
    ] = None,
    pmu: Annotated[Path | None, typer.Option(metavar="FILE", help="Settings of the emulated PMU.")] = None,
    device: Annotated[str | None, typer.Option(metavar="STATION", help="Which of the rig's PMUs.")] = None,
    standard: Annotated[
        int | None, typer.Option(metavar="2018|2014", help="The edition; default 2018.")
    ] = None,
    harmonic_phase: Annotated[
        str | None,
        typer.Option(metavar="cosine|sine", help="Line up peaks, or zero crossings; default the edition's."),
    ] = None,
    temperature: Annotated[float | None, typer.Option(metavar="°C", help="Ambient, for the report.")] = None,
    humidity: Annotated[float | None, typer.Option(metavar="%", help="Relative, for the report.")] = None,
    export: Annotated[
        Path | None, _for_export("--export", "DIR", "Write COMTRADE files there, and measure nothing.")
    ] = None,
    volts: Annotated[float | None, _for_export("--volts", "V", "Rated, line to neutral; default 70.")] = None,
    amperes: Annotated[float | None, _for_export("--amperes", "A", "Rated; default 5.")] = None,
    sample_rate: Annotated[
        int | None, _for_export("--sample-rate", "HZ", "Default: the player's own, or 9600.")
    ] = None,
    player: Annotated[Path | None, _for_export("--player", "FILE", "A filled-in player.toml.")] = None,
    file_length: Annotated[
        float | None, _for_export("--file-length", "S", "The longest file; default 300.")
    ] = None,
    settle: Annotated[
        int | None, _for_export("--settle", "S", "More time before each point is judged.")
    ] = None,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    as_json: Json = False,
    out: Out = None,
) -> None:
    """Test a PMU against IEC/IEEE 60255-118-1, or IEEE C37.118.1.

    With --out, each point is saved as it finishes, and the same command resumes an interrupted campaign.
    """
    from hil.instruments.log import exchanges_saved_on_fault
    from hil.procedures.compliance.export import export_campaign
    from hil.procedures.compliance.isolation import native_output_to_stderr
    from hil.procedures.compliance.qualify import qualify

    plan: dict[str, Any] = {
        "pmu_class": pmu_class, "nominal_hz": nominal, "rate": rate, "tests": tests, "quick": quick,
        "standard": standard, "harmonic_phase": harmonic_phase, "dry_run": dry_run, "progress": progress,
    }  # fmt: skip
    of_files = _given(
        volts=volts,
        amperes=amperes,
        sample_rate_hz=sample_rate,
        file_length_s=file_length,
        settle_s=settle,
        player=player,
    )
    of_a_run = _given(
        rig=rig, limits=limits, algorithm=algorithm, pmu=pmu, device=device, scheduler=scheduler,
        temperature_c=temperature, humidity_percent=humidity,
    )  # fmt: skip
    if export is not None:
        if of_a_run:
            raise InputError(
                "--export measures nothing, so it takes no rig, PMU, algorithm, limits or ambient "
                "conditions; those belong to `campaign judge` and the player.toml that it writes"
            )
        finish(export_campaign(export, **plan, **of_files), as_json, out)
    if of_files:
        raise InputError(
            "--volts, --amperes, --sample-rate, --player, --file-length and --settle are for --export"
        )
    if out is None and rig is not None and not dry_run:
        out = _folder_for_hardware(rig)
    try:
        with exchanges_saved_on_fault(out), native_output_to_stderr():
            result = qualify(**plan, **of_a_run, out=out, jobs=jobs, isolated=True)
    except KeyboardInterrupt:
        if out is not None and not dry_run:
            say(f"Interrupted. The finished points are saved; to resume, run it again with --out {out}")
        raise
    finish(result, as_json, out)


def _given(**options: Any) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}


def _folder_for_hardware(rig: str) -> Path | None:
    """Hours on a real bench are never left unsaved."""
    from datetime import UTC, datetime

    from hil.bench.rig import load_rig

    if load_rig(rig).virtual is not None:
        return None
    folder = Path(f"campaign-{datetime.now(UTC):%Y%m%d-%H%M%S}")
    say(f"Saving the campaign in {folder}; to resume it, add --out {folder}")
    return folder
