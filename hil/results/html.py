"""A result as one HTML file that needs nothing else to open or print, and as a notebook's view."""

from __future__ import annotations

import platform
from datetime import UTC, datetime
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

import jinja2

from hil.build import software
from hil.results import style
from hil.results.check import Verdict
from hil.results.figures import data_url
from hil.results.plain import cell_text, printable
from hil.results.sections import Listing, Plot, Table
from hil.results.summary import (
    MOST_CHECKS_IN_BRIEF,
    checks_table,
    leads_with_verdict,
    not_passed,
    numeric_columns,
    verdict_line,
)

if TYPE_CHECKING:
    from hil.results.result import Result

_LIBRARIES = ("numpy", "scipy", "pandapower")
_MOST_OPEN_ROWS = 50  # a longer table is folded, if it is also saved as CSV


def html_report(result: Result) -> str:
    checks = result.checks or ()
    versions = ", ".join(f"{name} {version(name)}" for name in _LIBRARIES)
    passed = [check for check in checks if check.verdict == Verdict.PASS]
    title = f"{result.side_verdict}: checks that passed" if result.side_verdict else "Checks that passed"
    shown = [each for each in result.sections if not isinstance(each, Table) or each.in_report]
    closing = [each for each in shown if isinstance(each, Table) and each.closes]
    return _render(
        "report.html.j2",
        result,
        doubtful=checks_table(not_passed(checks), "Checks that did not pass"),
        sections=[each for each in shown if each not in closing],
        closing=closing,
        passed=checks_table(passed, title),
        facts={**result.facts, "Versions": f"{software()}, {versions}, Python {platform.python_version()}"},
        written=datetime.now(UTC).strftime("%Y-%m-%d %H:%M UTC"),
    )


def notebook_view(result: Result) -> str:
    """What the console shows, and the leading plot."""
    doubtful = not_passed(result.checks or ())
    title = "Checks that did not pass"
    if len(doubtful) > MOST_CHECKS_IN_BRIEF:
        title += f": the first {MOST_CHECKS_IN_BRIEF} of {len(doubtful)}"
    return _render(
        "notebook.html.j2",
        result,
        doubtful=checks_table(doubtful[:MOST_CHECKS_IN_BRIEF], title),
        sections=[each for each in result.sections if isinstance(each, Table) and each.on_console],
    )


def _render(template: str, result: Result, **values: Any) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("hil.results", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(cell=cell_text, printable=printable, image=data_url, numeric=numeric_columns)
    environment.tests.update(
        table=lambda value: isinstance(value, Table),
        listing=lambda value: isinstance(value, Listing),
        verdict=lambda value: isinstance(value, Verdict),
    )
    return environment.get_template(template).render(
        result=result,
        banner=leads_with_verdict(result),
        tally=verdict_line(result.checks or (), result.not_judged),
        lead=next((each for each in result.sections if isinstance(each, Plot) and each.leads), None),
        style=style,
        most_open_rows=_MOST_OPEN_ROWS,
        **values,
    )
