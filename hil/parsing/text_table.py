"""What CSV files and sheets share: titles, a header, rows of units, and cells that are read as text."""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from hil.errors import InputError
from hil.parsing.headings import folded
from hil.parsing.numbers import decimal_mark, is_number, parse_numbers
from hil.parsing.table import CellError, Column, Rows, blanked, check_width, distinct
from hil.parsing.timestamps import TimeParser

MAX_TITLE_ROWS = 100
TOP_ROWS = MAX_TITLE_ROWS + 5  # with four of header, and one of data
_BLOCK_CELLS = 200_000
_SUMMARY = re.compile(r"(grand )?(totals?|sum|summe|average|mean|min|max|count):?")
_LOOKS_LIKE_A_TIME = re.compile(r"\d\d?:\d\d|\d{1,4}[-/.]\d\d?[-/.]\d")

Row = list[str]
NumberedRow = tuple[int, Row]
HeaderTest = Callable[[Row, Row], bool]  # sees a row and the one below it


@dataclass(frozen=True)
class HeaderSearch:
    """What a column map changes in the search for the header."""

    skip_lines: int = 0
    is_data: Callable[[Row], bool] = lambda _: False  # if the row found is, the table has no header
    may_split_at_spaces: bool = False


USUAL_SEARCH = HeaderSearch()


def is_number_or_time(cell: str) -> bool:
    return is_number(cell) or _LOOKS_LIKE_A_TIME.match(cell.strip()) is not None


def header_index(path: Path, top: Sequence[NumberedRow], is_header: HeaderTest) -> int | None:
    rows = [row for _, row in top]
    check_width(path, max(map(len, rows), default=0))
    pairs = enumerate(zip(rows, [*rows[1:], []], strict=False))
    return next((index for index, (row, below) in pairs if len(row) > 1 and is_header(row, below)), None)


def likeliest_header_index(top: Sequence[NumberedRow]) -> int:
    """For a table in which no row fits, so that the caller can say what it lacks."""
    filled = [sum(bool(cell.strip()) for cell in row) for _, row in top]
    return next(index for index, count in enumerate(filled) if count >= max(filled) - 1)


class TextTable(ABC):
    """Without a header, each column's heading is its number, from 1."""

    def __init__(self, path: Path, make_time_parser: Callable[..., TimeParser], decimal: str | None) -> None:
        self.path, self._make_time_parser = path, make_time_parser
        self.time_parser: TimeParser | None = None
        self.mark = {"point": ".", "comma": ",", None: ""}[decimal]
        self._notes: dict[str, str] = {}

    @abstractmethod
    def place(self, line: int) -> str:
        """The file and the line, for a message."""

    @abstractmethod
    def _data_rows(self) -> Iterator[NumberedRow]:
        """Each is as wide as the header."""

    @abstractmethod
    def _find_mark(self, numeric: Sequence[Column]) -> str: ...

    def _take_header(self, top: Sequence[NumberedRow], index: int, search: HeaderSearch) -> None:
        line, row = top[index]
        below: list[NumberedRow] = []
        if search.is_data(row):
            self._header, self._data_after_line, first = [str(n + 1) for n in range(len(row))], line - 1, row
        else:
            below = _header_rows_below(top[index + 1 :])
            self._header, self._data_after_line = row, (below or [top[index]])[-1][0]
            first = next((row for _, row in top[index + 1 + len(below) :]), [])
        self.columns: Sequence[Column] = [
            Column(index, heading.strip(), tuple(_cell(row, index) for _, row in below), _cell(first, index))
            for index, heading in enumerate(self._header)
        ]

    @property
    def notes(self) -> list[str]:
        return [*self._notes.values(), *(self.time_parser.notes.values() if self.time_parser else ())]

    @property
    def repeated_s(self) -> dict[int, int]:
        return self.time_parser.repeated_s if self.time_parser else {}

    @property
    def is_cut_short(self) -> bool:
        return "cut" in self._notes

    def blocks(self, key: Column, numeric: Sequence[Column]) -> Iterator[Rows]:
        self._key, self._ends_in_a_number = key, self.columns[-1] in numeric
        self.mark = self.mark or self._find_mark(numeric)
        empty = True
        for rows in self._blocks(numeric):
            empty = False
            yield rows
        if empty:
            raise InputError(f"{self.path}: there is a header but no data")

    def probes(self, columns: Sequence[Column], shares: Sequence[float]) -> Iterator[Rows]:
        return iter(())

    def time_parser_of(self, columns: Sequence[Column]) -> TimeParser:
        if self.time_parser is None:
            last = columns[-1]
            unit = "".join(last.below[1:2] if len(last.below) == 3 else last.below[:1])
            heading = f"{last.heading} [{unit}]" if unit.strip("-[]() ") else last.heading
            self.time_parser = self._make_time_parser(heading, all_cells=lambda: self._time_cells(columns[0]))
        return self.time_parser

    def _time_cells(self, column: Column) -> Iterable[str]:
        """Enough of them to show the order of day and month."""
        return self.cells([column])

    def _blocks(self, numeric: Sequence[Column]) -> Iterator[Rows]:
        return self._in_blocks(self._data_rows())

    def _in_blocks(self, rows: Iterator[NumberedRow]) -> Iterator[Rows]:
        while block := list(islice(rows, max(1, _BLOCK_CELLS // len(self.columns)))):
            yield TextRows(self, block)

    def cells(self, columns: Sequence[Column]) -> Iterator[str]:
        return (row[column.index] for _, row in self._data_rows() for column in columns)

    def _is_filler(self, line: int, row: Row) -> bool:
        """A blank row, a repeated header, a comment or a total."""
        filled = [cell.strip() for cell in row if cell.strip()]
        if not filled or row == self._header or (row[0].startswith(("#", "```")) and len(filled) == 1):
            return True
        key = folded(_cell(row, self._key.index))
        if _SUMMARY.fullmatch(folded(filled[0])) and key in ("", folded(filled[0])):
            self._notes["summary"] = f"line {line} ({filled[0]}) is a summary and was skipped"
            return True
        return False

    def _unclear_mark_error(self, cell: str) -> InputError:
        return InputError(
            f"{self.path}: in {cell!r} the mark may be decimal or may group thousands; "
            "give --decimal point or --decimal comma"
        )


def _cell(row: Row, index: int) -> str:
    return row[index].strip() if index < len(row) else ""


def _header_rows_below(rows: Sequence[NumberedRow]) -> list[NumberedRow]:
    """Up to three rows of types, units or descriptions: those with neither numbers nor times."""
    below = []
    for line, row in rows[:3]:
        if any(map(is_number_or_time, row)):
            break
        below.append((line, row))
    return below


class TextRows:
    def __init__(self, table: TextTable, block: list[NumberedRow]) -> None:
        self._table = table
        self._lines, rows = zip(*block, strict=True)
        self._cells = list(zip(*rows, strict=True))

    def __len__(self) -> int:
        return len(self._lines)

    def numbers(self, column: Column, only: NDArray[np.bool_] | None = None) -> NDArray[np.float64]:
        cells = blanked(self._cells[column.index], only)
        try:  # a probe comes before the table's mark is known
            return parse_numbers(cells, self._table.mark or decimal_mark(cells)[0] or ".")
        except CellError as error:
            raise self.error(error.position, column, str(error)) from None

    def labels(self, column: Column) -> tuple[NDArray[np.intp], list[str]]:
        return distinct(self._cells[column.index])

    def times_ns(self, columns: Sequence[Column]) -> NDArray[np.int64]:
        parts = [self._cells[column.index] for column in columns]
        cells = parts[0] if len(parts) == 1 else [" ".join(pair) for pair in zip(*parts, strict=True)]
        try:
            return self._table.time_parser_of(columns).parse(cells)
        except CellError as error:
            raise self.error(error.position, None, str(error)) from None

    def error(self, position: int, column: Column | None, cause: str) -> InputError:
        place = f", column {column.heading!r}" if column else ""
        return InputError(f"{self._table.place(self._lines[position])}{place}: {cause}")
