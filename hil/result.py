"""The one kind of result that every procedure returns and every output is made from."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from enum import StrEnum
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pathlib import Path

    import pandas as pd
    from matplotlib.figure import Figure


class Verdict(StrEnum):
    PASS = "pass"
    FAIL = "fail"
    INCONCLUSIVE = "inconclusive"

    @staticmethod
    def worst(verdicts: Iterable[Verdict]) -> Verdict:
        """A failure outranks a doubt, and nothing checked is never a pass."""
        seen = set(verdicts)
        if Verdict.FAIL in seen:
            return Verdict.FAIL
        return Verdict.PASS if seen == {Verdict.PASS} else Verdict.INCONCLUSIVE


@dataclass(frozen=True)
class Check:
    """A measured value beside its limit. `detail` says why, in plain words."""

    name: str
    value: float | None
    limit: float | None
    unit: str
    verdict: Verdict
    detail: str = ""

    @staticmethod
    def at_most(
        name: str, value: float | None, limit: float, unit: str, *, guard: float = 0.0, detail: str = ""
    ) -> Check:
        """No value, or one within `guard` (the bench's uncertainty) of the limit, is inconclusive."""
        if value is None or math.isnan(value):
            return Check(name, None, limit, unit, Verdict.INCONCLUSIVE, detail)
        if value + guard <= limit:
            verdict = Verdict.PASS
        else:
            verdict = Verdict.FAIL if value - guard > limit else Verdict.INCONCLUSIVE
        return Check(name, float(value), limit, unit, verdict, detail)


Cell = str | int | float | Decimal | None


def fixed(cell: Cell, decimals: int) -> Cell:
    """A table gives a float four digits, which would hide millihertz; a Decimal is shown as it is."""
    return Decimal(f"{cell:z.{decimals}f}") if isinstance(cell, float) and math.isfinite(cell) else cell


@dataclass(frozen=True)
class Table:
    """Rows for people. `Verdict` cells are coloured; with `csv_name` the rows are also saved as CSV."""

    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[Cell]]
    caption: str = ""
    on_console: bool = True
    csv_name: str | None = None


@dataclass(frozen=True)
class Plot:
    """Drawn only when a report is written. `draw` gets an empty figure of `size_inches`."""

    title: str
    draw: Callable[[Figure], None]
    caption: str = ""
    size_inches: tuple[float, float] = (9.0, 3.6)


@dataclass(frozen=True)
class Listing:
    """Text shown as it is, such as the scenario that repeats a run. Reports only."""

    title: str
    text: str


Section = Table | Plot | Listing


@dataclass(frozen=True)
class Result:
    """What a procedure found. `checks` is None when it only measures, and so gives no verdict."""

    title: str
    checks: Sequence[Check] | None = None
    data: Mapping[str, Any] = field(default_factory=dict)  # further JSON keys, such as "pmus"
    notes: Sequence[str] = ()  # sentences shown under the verdict
    sections: Sequence[Section] = ()
    facts: Mapping[str, str] = field(default_factory=dict)  # what it takes to repeat the run

    @property
    def verdict(self) -> Verdict | None:
        return None if self.checks is None else Verdict.worst(check.verdict for check in self.checks)

    def to_json(self) -> dict[str, Any]:
        """The object that `--json` prints. What cannot be known is None."""
        from hil.report.json_object import json_object

        return json_object(self)

    def table(self, key: str) -> pd.DataFrame:
        """One of the JSON object's lists, such as "checks" or "pmus", as a pandas table."""
        import pandas as pd

        return pd.DataFrame(self.to_json()[key])

    def save(self, directory: str | Path) -> Path:
        """Write report.html, result.json, junit.xml and any CSV tables; return the report's path."""
        from hil.report.directory import save

        return save(self, directory)
