"""`pmu-hil inspect`."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from time import monotonic
from typing import Annotated

import typer

from hil.cli.output import Jobs, Json, Out, Scheduler, finish, progress, say
from hil.cli.source_options import Duration, ReadOptions, Sources, reads_sources
from hil.results.result import Result
from hil.results.sections import Table

app = typer.Typer(add_completion=False)

_REFRESH_S = 0.5


@app.command()
@reads_sources
def inspect(
    sources: Sources,
    options: ReadOptions,
    duration: Duration = None,
    every: Annotated[
        float | None,
        typer.Option("--every", metavar="SECONDS", help="Give each station's quality for each such period."),
    ] = None,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    as_json: Json = False,
    out: Out = None,
) -> None:
    """Show what a stream holds, and its health. A live source runs for --duration or until Ctrl-C."""
    from hil.procedures.inspection.inspect import inspect as inspect_sources
    from hil.sources.client.address import is_url

    is_live = all(map(is_url, sources))
    if is_live and duration is None:
        say("Reading until Ctrl-C.")
    with (
        _live_tables(is_live and sys.stderr.isatty()) as watch,
        nullcontext() if is_live else progress("Reading", 1.0) as advance,
    ):
        result = inspect_sources(
            sources,
            duration_s=duration,
            options=options,
            every_s=every,
            jobs=jobs,
            scheduler=scheduler,
            watch=watch,
            progress=advance,
        )
    finish(result, as_json, out)


@contextmanager
def _live_tables(wanted: bool) -> Iterator[Callable[[Result], None] | None]:
    if not wanted:
        yield None
        return
    from rich.console import Console, Group
    from rich.live import Live
    from rich.padding import Padding
    from rich.text import Text

    from hil.results.console_table import ConsoleTable
    from hil.results.plain import printable

    due_s = 0.0

    def show(result: Result) -> None:
        nonlocal due_s
        if monotonic() < due_s:
            return
        # Phasors are the longest table, so they go last, where a short terminal cuts them off.
        tables = sorted((each for each in result.sections if isinstance(each, Table)), key=_lists_channels)
        notes = [Text(printable(note)) for note in result.notes]
        live.update(
            Group(*notes, *(Padding(ConsoleTable(each), (0, 0, 1, 0)) for each in tables)), refresh=True
        )
        due_s = monotonic() + _REFRESH_S

    with Live(
        console=Console(stderr=True), auto_refresh=False, transient=True, redirect_stdout=False
    ) as live:
        yield show


def _lists_channels(table: Table) -> bool:
    return "Channel" in table.columns
