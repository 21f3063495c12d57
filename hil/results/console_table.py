"""A table fitted to the terminal, so that no word or number is split.

Left to itself, rich narrows the widest columns until they fit, whatever is in them.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from rich import box
from rich.cells import cell_len
from rich.console import Console, ConsoleOptions, RenderResult
from rich.table import Table as RichTable
from rich.text import Text

from hil.results.check import Verdict
from hil.results.plain import cell_text, printable
from hil.results.sections import Cell, Table
from hil.results.summary import numeric_columns

VERDICT_STYLES = {Verdict.PASS: "green", Verdict.FAIL: "bold red", Verdict.INCONCLUSIVE: "bold yellow"}
_GAP = 2  # a cell's padding, and the divider that all but the last have
_NARROWEST_PROSE = 16  # below this, a sentence has one word a line


@dataclass(frozen=True)
class _MeasuredColumn:
    heading: str
    cells: list[Text]
    is_numeric: bool
    least_width: int
    widest_cell: int


class ConsoleTable:
    """Columns that do not fit go into a further table, which repeats the first."""

    def __init__(self, table: Table) -> None:
        self._title = table.title
        self._columns = [
            _column(heading, [row[at] for row in table.rows], is_numeric)
            for at, (heading, is_numeric) in enumerate(
                zip(table.columns, numeric_columns(table), strict=True)
            )
        ]

    def __rich_console__(self, console: Console, options: ConsoleOptions) -> RenderResult:
        if self._title:
            yield Text(printable(self._title), style="bold")
        parts = list(_parts(self._columns, options.max_width))
        if any(_least_width(part) > options.max_width for part in parts):
            yield from _row_by_row(self._columns)
            return
        for number, part in enumerate(parts):
            if number:
                yield Text()
            yield _drawn(part, options.max_width)


def _column(heading: str, cells: Sequence[Cell], is_numeric: bool) -> _MeasuredColumn:
    heading = printable(heading)
    texts = [
        Text(cell_text(each), VERDICT_STYLES[each] if isinstance(each, Verdict) else "") for each in cells
    ]
    widest_cell = max((text.cell_len for text in texts), default=0)
    words = " ".join([heading, *(text.plain for text in texts)]).split()
    least_width = max(1, min(widest_cell, _NARROWEST_PROSE), *map(cell_len, words))
    return _MeasuredColumn(heading, texts, is_numeric, least_width, widest_cell)


def _least_width(columns: Sequence[_MeasuredColumn]) -> int:
    return sum(column.least_width + _GAP for column in columns) - 1


def _parts(columns: Sequence[_MeasuredColumn], width: int) -> Iterator[list[_MeasuredColumn]]:
    part = list(columns[:2])
    for column in columns[2:]:
        if _least_width([*part, column]) > width:
            yield part
            part = [columns[0]]
        part.append(column)
    yield part


def _widths(columns: Sequence[_MeasuredColumn], width: int) -> list[int]:
    """Spare room goes to the cells before the headings, and to the narrowest column first."""
    widths, spare = [column.least_width for column in columns], width - _least_width(columns)
    for wanted in ([each.widest_cell for each in columns], [cell_len(each.heading) for each in columns]):
        while spare and (short := [at for at, most in enumerate(wanted) if widths[at] < most]):
            widths[min(short, key=widths.__getitem__)] += 1
            spare -= 1
    return widths


def _drawn(columns: Sequence[_MeasuredColumn], width: int) -> RichTable:
    drawn = RichTable(box=box.SIMPLE_HEAD, show_edge=False, padding=(0, 1, 0, 0))
    for column, own in zip(columns, _widths(columns, width), strict=True):
        drawn.add_column(Text(column.heading), justify="right" if column.is_numeric else "left", width=own)
    for row in zip(*(column.cells for column in columns), strict=True):
        drawn.add_row(*row)
    return drawn


def _row_by_row(columns: Sequence[_MeasuredColumn]) -> Iterator[Text]:
    """For a path or address too long to share a line with another column."""
    first, *others = columns
    for at, name in enumerate(first.cells):
        yield Text.assemble(f"{first.heading}: ", name)
        yield from (Text.assemble(f"  {column.heading}: ", column.cells[at]) for column in others)
