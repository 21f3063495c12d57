"""A sheet of an Excel workbook as a table. Its numbers and dates are read as stored, not as shown."""

from collections.abc import Callable, Iterator, Sequence
from datetime import date, time, timedelta
from itertools import islice
from pathlib import Path

from python_calamine import CalamineSheet

from hil.errors import InputError
from hil.parsing.headings import folded
from hil.parsing.numbers import decimal_mark
from hil.parsing.table import Column, quoted
from hil.parsing.text_table import (
    TOP_ROWS,
    HeaderSearch,
    HeaderTest,
    NumberedRow,
    TextTable,
    header_index,
    likeliest_header_index,
)
from hil.parsing.timestamps import TimeParser
from hil.parsing.workbook import Workbook


class SheetTable(TextTable):
    """Reads the sheet `name`, or else the only visible one with a row that `is_header` accepts."""

    def __init__(
        self,
        path: Path,
        is_header: HeaderTest,
        make_time_parser: Callable[..., TimeParser],
        *,
        name: str | None,
        decimal: str | None,
        search: HeaderSearch,
    ) -> None:
        super().__init__(path, make_time_parser, decimal)
        self._search = search
        book = Workbook(path)
        self._sheet = self._chosen(
            book, book.visible if name is None else [self._named(book, name)], is_header
        )
        if name is None and len(book.names) > 1:
            self._notes["sheet"] = f"of its sheets, {quoted(self._sheet.name)} was read (see --sheet)"
        top = self._top_rows(self._sheet)
        index = header_index(path, top, is_header)
        self._take_header(top, likeliest_header_index(top) if index is None else index, search)

    def place(self, line: int) -> str:
        return f"{self.path}, sheet {quoted(self._sheet.name)}, row {line}"

    def _named(self, book: Workbook, name: str) -> str:
        for each in book.names:
            if folded(each) == folded(name):
                return each
        raise InputError(f"{self.path} has no sheet {quoted(name)}, only {_listed(book.names)}")

    def _chosen(self, book: Workbook, names: Sequence[str], is_header: HeaderTest) -> CalamineSheet:
        best, fitting = None, []
        for sheet in map(book.sheet, names):
            top = self._top_rows(sheet)
            if header_index(self.path, top, is_header) is not None:
                best = sheet
                fitting.append(sheet.name)
            elif top and not fitting and (best is None or sheet.height > best.height):
                best = sheet
        if len(fitting) > 1:
            raise InputError(f"{self.path}: sheets {_listed(fitting)} each hold a table; give --sheet NAME")
        if best is None:
            raise InputError(f"{self.path}: the workbook is empty")
        return best

    def _top_rows(self, sheet: CalamineSheet) -> list[NumberedRow]:
        rows = self._texts(sheet, self._search.skip_lines)
        return list(islice((item for item in rows if "".join(item[1]).strip()), TOP_ROWS))

    def _texts(self, sheet: CalamineSheet, after_line: int) -> Iterator[NumberedRow]:
        mark = self.mark or "."
        for line, cells in _stored_rows(sheet, after_line):
            yield line, [cell if isinstance(cell, str) else _text(cell, mark) for cell in cells]

    def _data_rows(self) -> Iterator[NumberedRow]:
        for line, row in self._texts(self._sheet, self._data_after_line):
            is_plain = row[self._key.index][:1].isdigit() and row != self._header
            if is_plain or not self._is_filler(line, row):
                yield line, row

    def _find_mark(self, numeric: Sequence[Column]) -> str:
        """Only numbers that were stored as text have one."""
        rows = _stored_rows(self._sheet, self._data_after_line)
        cells = (row[column.index] for _, row in rows for column in numeric)
        mark, doubtful = decimal_mark(cell for cell in cells if isinstance(cell, str))
        if mark is None and doubtful is not None:
            raise self._unclear_mark_error(doubtful)
        return mark or "."


def _stored_rows(sheet: CalamineSheet, after_line: int) -> Iterator[tuple[int, Sequence[object]]]:
    """calamine starts at the first row, but at the first column that holds anything."""
    margin = [""] * (sheet.start[1] if sheet.start else 0)
    for line, cells in islice(enumerate(sheet.iter_rows(), 1), after_line, None):
        yield line, [*margin, *cells] if margin else cells


def _text(cell: object, mark: str) -> str:
    if isinstance(cell, float):
        return repr(cell).removesuffix(".0").replace(".", mark)
    if isinstance(cell, date | time):
        return cell.isoformat()
    return repr(cell.total_seconds()) if isinstance(cell, timedelta) else str(cell)


def _listed(names: Sequence[str]) -> str:
    return ", ".join(map(quoted, names[:8]))
