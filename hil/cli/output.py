"""The options and the ending that the commands share."""

from __future__ import annotations

import errno
import os
import shutil
import sys
import textwrap
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NoReturn, TextIO

import typer

from hil.errors import InputError
from hil.results.check import Verdict
from hil.results.plain import printable

if TYPE_CHECKING:
    from hil.results.result import Result

EXIT_STATUS = {None: 0, Verdict.PASS: 0, Verdict.FAIL: 1, Verdict.INCONCLUSIVE: 3}


def claim_folder(directory: Path, command: str | None) -> None:
    """From here on, no earlier verdict in the folder can be taken for this command's."""
    from hil.results.directory import VERDICT_FILES, withdraw

    # A stored campaign's report is still true of that campaign, unless `qualify` is to add to it.
    of_a_campaign = (directory / "campaign.json").is_file() and command != "qualify"
    withdraw(directory, ["junit.xml"] if of_a_campaign else VERDICT_FILES)


def _writable(context: typer.Context, directory: Path | None) -> Path | None:
    from hil.results.directory import prepare

    if directory is not None:
        claim_folder(prepare(directory), context.info_name)
    return directory


Json = Annotated[bool, typer.Option("--json", help="Print one JSON object and nothing else.")]
Out = Annotated[
    Path | None, typer.Option("--out", metavar="DIR", callback=_writable, help="Write the reports there.")
]
Jobs = Annotated[
    int | None, typer.Option("--jobs", min=1, metavar="N", help="Processes; default every core.")
]
Scheduler = Annotated[
    str | None, typer.Option("--scheduler", metavar="ADDRESS", help="Run on this Dask scheduler's workers.")
]


def say(text: str) -> None:
    with _reader_may_leave(sys.stderr):
        print_line(printable(text), sys.stderr)


def print_line(text: str, stream: TextIO) -> None:
    """A terminal gets it broken between words. A log or a pipe gets one line."""
    if stream.isatty():
        width = shutil.get_terminal_size().columns
        text = textwrap.fill(
            text, width, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False
        )
    print(text, file=stream, flush=True)


@contextmanager
def _reader_may_leave(stream: TextIO) -> Iterator[None]:
    """A pipe into `head` closes early, which must not change the exit status."""
    try:
        yield
    except OSError as error:
        # Python flushes the stream again as it exits.
        with open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())
        closed = isinstance(error, BrokenPipeError) or error.errno == errno.EINVAL  # the latter on Windows
        if not closed and stream is sys.stdout:
            raise InputError(f"the output cannot be written: {error.strerror}") from None


def report_error(message: str) -> None:
    say("error: " + " ".join(message.splitlines()))


def finish(result: Result, as_json: bool, out: Path | None) -> NoReturn:
    """Save, print, and exit with the verdict's status. A result that cannot be saved is still printed."""
    try:
        report = None if out is None else result.save(out)
    finally:
        with _reader_may_leave(sys.stdout):
            _print(result, as_json)
    if report is not None:
        say(f"Report: {report}")
    raise typer.Exit(EXIT_STATUS[result.verdict])


def _print(result: Result, as_json: bool) -> None:
    if as_json:
        from hil.results.json_object import json_text

        print(json_text(result), flush=True)
    else:
        from hil.results.console import print_result

        print_result(result)


@contextmanager
def progress(description: str, total: float | None) -> Iterator[Callable[..., None]]:
    """Gives `advance(amount=1)`. A terminal gets a bar; a log gets a line now and then."""
    if not sys.stderr.isatty():
        yield _logged_progress(description, total)
        return
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(escape(printable(description)), total=total)
        yield lambda amount=1: bar.advance(task, amount)


@contextmanager
def reading_progress(
    sources: Sequence[str], duration_s: float | None
) -> Iterator[tuple[Callable[..., None] | None, Callable[[float], None] | None]]:
    """Gives one of two functions: to be told of each second, or, for whole files, of the share read."""
    from hil.sources.client.address import is_url

    if duration_s is not None or any(map(is_url, sources)):
        with progress("Seconds read", duration_s) as advance:
            yield advance, None
        return
    with progress("Read", 1.0) as advance:
        before = 0.0

        def reach(share: float) -> None:
            nonlocal before
            advance(share - before)
            before = share

        yield None, reach


def _logged_progress(description: str, total: float | None) -> Callable[..., None]:
    from time import monotonic

    done = 0.0
    said_at = began_at = monotonic()

    def advance(amount: float = 1) -> None:
        nonlocal done, said_at
        done += amount
        if monotonic() - said_at >= 15:
            said_at = monotonic()
            if total and done > 0:
                left_s = (said_at - began_at) * max(total - done, 0) / done
                left = f"{left_s:.0f} s" if left_s < 90 else f"{left_s / 60:.0f} min"
                say(f"{description}: {done / total:.0%}, about {left} left")
            else:
                say(f"{description}: {done:.0f}")

    return advance
