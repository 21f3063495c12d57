"""The `pmu-hil` command. Each subcommand is the `app` of the module with its name."""

import errno
import io
import signal
import sys
from contextlib import suppress
from importlib import import_module
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

from hil.cli.output import claim_folder, report_error
from hil.errors import BenchError, HilError

COMMANDS = (
    "run", "serve", "scenario", "inspect", "record", "columns", "replay", "clock", "estimate", "watch",
    "compare", "study", "qualify", "campaign", "rig",
)  # fmt: skip


class _Commands(TyperGroup):
    """Loads only the subcommand that is used, and turns our errors into one line and a status."""

    def list_commands(self, ctx: Any) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: Any, cmd_name: str) -> Any:
        if cmd_name not in COMMANDS:
            return None
        command = typer.main.get_command(import_module(f"hil.cli.{cmd_name}").app)
        command.name = cmd_name
        return command

    def invoke(self, ctx: Any) -> Any:
        words = list(ctx.args)
        try:
            return super().invoke(ctx)
        except HilError as error:
            report_error(str(error))
            _withdraw_verdict(words)
            raise typer.Exit(error.exit_status) from None
        except typer.Exit:
            raise
        except Exception:
            _withdraw_verdict(words)
            raise


def _withdraw_verdict(words: list[str]) -> None:
    """A mistyped option ends the command before `--out` is read, and must leave no earlier pass there."""
    parts = [part for word in words for part in (word.split("=", 1) if word.startswith("--out=") else [word])]
    for flag, folder in pairwise(parts):
        if flag == "--out":
            with suppress(HilError, OSError):
                claim_folder(Path(folder), None)


app = typer.Typer(cls=_Commands, add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)


def _print_version(wanted: bool) -> None:
    if wanted:
        from hil.build import software

        typer.echo(software())
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the release.")
    ] = False,
) -> None:
    """A testbed and simulator for phasor measurement units.

    Exit status: 0 pass, 1 a check failed, 2 bad usage or input, 3 inconclusive or a bench fault.
    """


def _leave_by_exception_on_signals() -> None:
    """So that outputs are switched off and recordings are closed."""
    for number in signal.Signals:
        # Only Windows has SIGBREAK, and it has no SIGHUP, which under nohup must stay ignored.
        if number.name in ("SIGTERM", "SIGHUP", "SIGBREAK") and signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, lambda received, _: sys.exit(128 + received))


def _shortage(error: BaseException | None) -> str | None:
    """What the computer has run out of, if that is the cause."""
    while error is not None:
        number = error.errno if isinstance(error, OSError) else None
        if number in (errno.ENOSPC, errno.EDQUOT):
            return "the disk is full; make room, and run it again"
        # A library that cannot be loaded, or a thread that cannot start, says so only in words.
        in_words = any(words in str(error) for words in ("failed to map segment", "can't start new thread"))
        if isinstance(error, MemoryError) or number == errno.ENOMEM or in_words:
            return "out of memory; close other programs, or use fewer PMUs, fewer --jobs or less data"
        error = error.__cause__ or error.__context__
    return None


def main() -> None:
    _leave_by_exception_on_signals()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # a Windows pipe may have no µ
    try:
        app(prog_name="pmu-hil")
    except Exception as error:
        # Python's own status for a crash is 1, which here would accuse the PMU.
        if (shortage := _shortage(error)) is None:
            sys.excepthook(*sys.exc_info())
        report_error(shortage or "pmu-hil itself failed; please report the lines above")
        sys.exit(BenchError.exit_status)
