"""A result on the terminal."""

from __future__ import annotations

from typing import TYPE_CHECKING

from rich.console import Console
from rich.text import Text

from hil.results.check import Check, Verdict
from hil.results.console_table import VERDICT_STYLES, ConsoleTable
from hil.results.plain import printable
from hil.results.sections import Table
from hil.results.summary import (
    MOST_CHECKS_IN_BRIEF,
    checks_table,
    leads_with_verdict,
    not_passed,
    verdict_line,
)

if TYPE_CHECKING:
    from hil.results.result import Result

_MOST_CHECKS = 40
_LOG_WIDTH = 160


class _Console(Console):
    def on_broken_pipe(self) -> None:
        raise BrokenPipeError  # rich would exit with 1, which here means a failed check


def print_result(result: Result) -> None:
    """The verdict comes last, where the eye is when the command ends."""
    console = _Console(highlight=False)
    if not console.is_terminal:
        console.width = max(console.width, _LOG_WIDTH)
    console.print(Text(printable(result.title), style="bold"))
    for section in result.sections:
        if isinstance(section, Table) and section.on_console:
            console.print()
            console.print(ConsoleTable(section))
            if section.caption:
                console.print(Text(printable(section.caption), style="dim"))
    console.print()
    if result.checks:
        _print_checks(console, result)
    for note in result.notes:
        console.print(Text(printable(note)))
    if result.summary:
        console.print(Text(printable(result.summary), style="bold"))
    if result.verdict is not None:
        line = verdict_line(result.checks or (), result.not_judged)
        if leads_with_verdict(result):
            verdict = (result.verdict.upper(), f"reverse {VERDICT_STYLES[result.verdict]}")
            console.print(Text.assemble(verdict, f"  {line}"))
        else:
            console.print(Text(f"{result.side_verdict}: {line}"))


def _print_checks(console: Console, result: Result) -> None:
    checks = result.checks or ()
    # A summary says what was judged. Without one, the checks themselves must.
    most = MOST_CHECKS_IN_BRIEF if result.summary else _MOST_CHECKS
    doubtful = not_passed(checks)[:most]
    shown = checks if len(checks) <= most and not result.summary else doubtful
    if not shown:
        return
    console.print(ConsoleTable(checks_table(shown, details=False)))
    if len(shown) < len(checks):
        more = len(checks) - len(shown)
        console.print(Text(f"Checks not listed: {more}. --out and --json give them all.", style="dim"))
    tables = [each for each in result.sections if isinstance(each, Table) and each.on_console]
    printed = {cell for table in tables for row in table.rows for cell in row}
    alike: dict[tuple[Verdict, str], list[Check]] = {}
    for check in doubtful:
        if check.detail and check.detail not in printed:
            alike.setdefault((check.verdict, check.detail), []).append(check)
    for (verdict, detail), group in alike.items():
        names = printable(", ".join(check.name for check in group))
        console.print(Text.assemble((names, VERDICT_STYLES[verdict]), ": ", printable(detail)))
    console.print()
