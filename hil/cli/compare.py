"""`pmu-hil compare`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from hil.cli.output import Json, Out, finish, say
from hil.cli.serve import Port
from hil.cli.source_options import Duration, ReadOptions, reads_sources

app = typer.Typer(add_completion=False)


def _limit(flag: str, text: str) -> Any:
    return typer.Option(flag, metavar="X", help=text, rich_help_panel="Limits")


@app.command()
@reads_sources
def compare(
    sent: Annotated[
        list[str],
        typer.Argument(
            metavar="SENT...",
            help="Sources of what went in. With a live --received, a scenario is served; try `concentrator`.",
            show_default=False,
        ),
    ],
    options: ReadOptions,
    received: Annotated[
        list[str] | None, typer.Option("--received", metavar="SOURCE", help="What came out; repeatable.")
    ] = None,
    output_id: Annotated[
        int | None,
        typer.Option("--output-id", metavar="N", help="The output's IDCODE, in a capture of both."),
    ] = None,
    names: Annotated[
        Path | None, typer.Option("--map", metavar="FILE", help="Which station or channel is which.")
    ] = None,
    loss_percent: Annotated[float | None, _limit("--loss-percent", "Of each station's frames.")] = None,
    tve_percent: Annotated[float | None, _limit("--tve-percent", "Of any phasor, rounding included.")] = None,
    delay_ms: Annotated[float | None, _limit("--delay-ms", "Of any frame, from input to output.")] = None,
    duration: Duration = None,
    port: Port = 4712,
    host: Annotated[str, typer.Option("--host", help="Where a served scenario listens.")] = "127.0.0.1",
    as_json: Json = False,
    out: Out = None,
) -> None:
    """Test a concentrator, gateway or historian by what goes in and what comes out."""
    from hil.procedures.comparing.compare import compare as compare_sides

    result = compare_sides(
        sent,
        received or (),
        output_id=output_id,
        names=names,
        loss_percent=loss_percent,
        tve_percent=tve_percent,
        delay_ms=delay_ms,
        duration_s=duration,
        options=options,
        host=host,
        port=port,
        progress=say,
    )
    finish(result, as_json, out)
