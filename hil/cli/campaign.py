"""`pmu-hil campaign`."""

from pathlib import Path
from typing import Annotated

import typer

from hil.cli.output import Json, Out, finish
from hil.cli.qualify import Limits
from hil.cli.source_options import ReadOptions, reads_sources
from hil.errors import InputError

app = typer.Typer(
    add_completion=False, no_args_is_help=True, help="Judge, compare or combine stored campaigns."
)

IdealPlayer = Annotated[
    bool,
    typer.Option("--ideal-player", help="Take the player as faultless, in place of player.toml's figures."),
]


@app.command()
@reads_sources
def judge(
    folder: Annotated[Path, typer.Argument(metavar="CAMPAIGN", help="From `qualify --out` or `--export`.")],
    options: ReadOptions,
    recording: Annotated[
        list[str] | None,
        typer.Option(metavar="SOURCE", help="What the PMU reported while exported files played; repeatable."),
    ] = None,
    ideal_player: IdealPlayer = False,
    limits: Limits = None,
    as_json: Json = False,
    out: Out = None,
) -> None:
    """Judge a campaign from its raw frames, or an exported one from recordings of its playing."""
    from hil.procedures.compliance.stored import judge_campaign

    _spare_other_campaigns(out, but=folder)
    result = judge_campaign(
        folder, limits, recordings=recording or (), ideal_player=ideal_player, options=options
    )
    finish(result, as_json, out)


@app.command()
@reads_sources
def check_player(
    folder: Annotated[Path, typer.Argument(metavar="CAMPAIGN", help="From `qualify --export`.")],
    options: ReadOptions,
    recording: Annotated[
        list[str], typer.Option(metavar="SOURCE", help="What a PMU reported while the check file played.")
    ],
    reference_us: Annotated[
        float | None, typer.Option(metavar="US", help="It is a reference PMU, whose angle is good to this.")
    ] = None,
    station: Annotated[str | None, typer.Option(metavar="NAME", help="If the recording has several.")] = None,
    as_json: Json = False,
    out: Out = None,
) -> None:
    """Measure a player's start error, drift and resampling, before the campaign is played."""
    from hil.procedures.compliance.player_check import check_player

    _spare_other_campaigns(out)
    result = check_player(folder, recording, reference_us=reference_us, station=station, options=options)
    finish(result, as_json, out)


@app.command()
def compare(
    first: Annotated[Path, typer.Argument(metavar="A", help="The earlier campaign.")],
    second: Annotated[Path, typer.Argument(metavar="B", help="The later one.")],
    ideal_player: IdealPlayer = False,
    limits: Limits = None,
    as_json: Json = False,
    out: Out = None,
) -> None:
    """Set two campaigns side by side. It fails where B fails a check that A did not."""
    from hil.procedures.compliance.comparison import compare_campaigns

    _spare_other_campaigns(out)
    finish(compare_campaigns(first, second, limits, ideal_player=ideal_player), as_json, out)


@app.command()
def report(
    folders: Annotated[list[Path], typer.Argument(metavar="CAMPAIGN...", help="One for each configuration.")],
    ideal_player: IdealPlayer = False,
    limits: Limits = None,
    as_json: Json = False,
    out: Out = None,
) -> None:
    """Put one device's campaigns in several configurations into one document."""
    from hil.procedures.compliance.combined import report_campaigns

    _spare_other_campaigns(out)
    finish(report_campaigns(folders, limits, ideal_player=ideal_player), as_json, out)


def _spare_other_campaigns(out: Path | None, but: Path | None = None) -> None:
    from hil.procedures.compliance.store import Store

    if out is not None and Store(out).exists and (but is None or out.resolve() != but.resolve()):
        raise InputError(f"{out}: holds a campaign, whose report would be replaced; choose another folder")
