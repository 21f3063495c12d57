"""The tables, plots and listings of a report."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.figure import Figure


Cell = str | int | float | Decimal | None


def fixed(cell: Cell, decimals: int) -> Cell:
    """A table gives a float four digits, which would hide millihertz; a Decimal is shown as it is."""
    return Decimal(f"{cell:z.{decimals}f}") if isinstance(cell, float) and math.isfinite(cell) else cell


@dataclass(frozen=True)
class Table:
    """Rows for people. `Verdict` cells are coloured; with `csv_name` the rows are also saved as CSV.

    A long table is kept off the console, where a brief one that is not `in_report` can stand for it.
    One that `closes` the report, as signatures do, comes after everything else.
    """

    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[Cell]]
    caption: str = ""
    on_console: bool = True
    csv_name: str | None = None
    in_report: bool = True
    closes: bool = False


@dataclass(frozen=True)
class Plot:
    """Drawn only when a report is written. `draw` gets an empty figure of `size_inches`.

    The plot that `leads` stands directly under the verdict.
    """

    title: str
    draw: Callable[[Figure], None]
    caption: str = ""
    size_inches: tuple[float, float] = (9.0, 3.6)
    leads: bool = False


@dataclass(frozen=True)
class Listing:
    """Text shown as it is, such as the scenario that repeats a run. Reports only."""

    title: str
    text: str


Section = Table | Plot | Listing
