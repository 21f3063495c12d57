"""`pmu-hil scenario`."""

from pathlib import Path
from typing import Annotated

import typer

from hil.cli.output import Json, finish, say

app = typer.Typer(
    add_completion=False, no_args_is_help=True, help="List the built-in scenarios, or start your own."
)

ScenarioName = Annotated[
    str | None, typer.Argument(metavar="[SCENARIO]", help="A scenario file, or a name from `scenario list`.")
]
Seed = Annotated[
    int | None, typer.Option("--seed", min=0, metavar="N", help="In place of the scenario's seed.")
]


@app.command("list")
def list_scenarios(as_json: Json = False) -> None:
    """List the built-in scenarios."""
    from hil.scenario.catalogue import catalogue

    finish(catalogue(), as_json, None)


@app.command()
def new(
    file: Annotated[Path, typer.Argument(help="The file to write; it must not exist.")] = Path(
        "scenario.toml"
    ),
    like: Annotated[
        str, typer.Option("--from", metavar="NAME", help="Copy this built-in scenario.")
    ] = "starter",
) -> None:
    """Write a starter file that explains every key."""
    from hil.scenario.catalogue import copy_builtin

    copy_builtin(like, file)
    say(f"Wrote {file}. Edit it, then give it to `pmu-hil run` or `pmu-hil serve`.")
