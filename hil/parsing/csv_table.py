"""CSV as people, spreadsheets and loggers save it, read in blocks of bounded size."""

import csv
import re
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache
from itertools import chain, islice, tee
from pathlib import Path
from typing import Any

from hil.errors import InputError
from hil.parsing.csv_lines import CsvLines
from hil.parsing.csv_slab import Slab, split_before_open_quote
from hil.parsing.numbers import decimal_mark
from hil.parsing.table import PROBE_SHARES, Column, Rows, quoted
from hil.parsing.text import WESTERN, WESTERN_NOTE
from hil.parsing.text_table import (
    TOP_ROWS,
    USUAL_SEARCH,
    HeaderSearch,
    HeaderTest,
    NumberedRow,
    Row,
    TextRows,
    TextTable,
    header_index,
    is_number_or_time,
    likeliest_header_index,
)
from hil.parsing.timestamps import TimeParser

# Each column of each slab costs pyarrow as much as 1 kB of text does, so wide tables get large slabs.
_SLAB_BYTES_A_COLUMN, _USUAL_SLAB_BYTES, _MOST_SLAB_BYTES = 6000, 2 * 2**20, 32 * 2**20
_SLABS_A_FILE = 24  # a small file gets smaller ones, since there may be one open for each PMU
_TOP_CHARACTERS, _FEWEST_TOP_ROWS = 100_000, 8  # titles are short, so the header is found by then
_FEWEST_ROWS_TO_COMPARE, _ROWS_TO_COMPARE = 10, 200
_DECIMALS = re.compile(r"[.,](\d*)(e[+-]?\d\d)?", re.IGNORECASE)
_SEPARATORS = ";\t,| "  # a comma comes late, since it may be the decimal mark

SlabMapper = Callable[[Callable[[Slab], Any], Iterable[Slab]], Iterator[Any]]


class CsvTable(TextTable):
    """The header is the first row that `is_header` accepts; it also sees the row below.

    A log (`is_a_log`) can spare its last row, so it is skipped, not refused, if it seems cut short.
    `mapper` is the builtin `map`, or one that parses the slabs in other processes.
    """

    def __init__(
        self,
        path: Path,
        is_header: HeaderTest,
        make_time_parser: Callable[..., TimeParser],
        *,
        encoding: str | None = None,
        decimal: str | None = None,
        is_a_log: bool = False,
        search: HeaderSearch = USUAL_SEARCH,
        mapper: SlabMapper = map,
    ) -> None:
        super().__init__(path, make_time_parser, decimal)
        self._is_a_log, self._search, self._mapper = is_a_log, search, mapper
        self._lines, self._is_guessed = CsvLines(path, encoding), encoding is None
        self._separator, top, header = self._find_header(is_header)
        self._take_header(top, header, search)
        self._start = self._lines.offset_after(self._data_after_line)

    @property
    def notes(self) -> list[str]:
        is_western = self._is_guessed and self._lines.encoding == WESTERN
        return [f"{WESTERN_NOTE} (see --encoding)"] * is_western + super().notes

    def place(self, line: int) -> str:
        return f"{self.path}, line {line}"

    def probes(self, columns: Sequence[Column], shares: Sequence[float]) -> Iterator[Rows]:
        if rows := self._probed(columns[0], shares):
            yield TextRows(self, [(0, row) for row in rows])

    def _probed(self, key: Column, shares: Sequence[float]) -> list[Row]:
        lines = [] if self._start is None else self._lines.probes(self._start, shares)
        rows: list[Row] = []
        with suppress(_QuotingError):
            rows += (row for line in lines for _, row in self._rows(self._separator, [line]))
        width = len(self._header)
        rows = [(row + [""] * width)[:width] for row in rows]
        return [row for row in rows if _begins_a_number(row[key.index]) and row != self._header]

    def _time_cells(self, column: Column) -> Iterable[str]:
        return [row[column.index] for row in self._probed(column, PROBE_SHARES)] or self.cells([column])

    def _blocks(self, numeric: Sequence[Column]) -> Iterator[Rows]:
        if self._start is None:
            yield from super()._blocks(numeric)
            return
        slabs, tasks = tee(self._slabs(self._start, numeric))
        line, open_cell = self._data_after_line + 1, b""
        for slab, batch in zip(slabs, self._mapper(Slab.parsed, tasks), strict=True):
            if batch is not None and not open_cell and (rows := self._plain_rows(slab, batch, line)):
                yield rows
                line += len(rows)
                continue
            raw, open_cell = split_before_open_quote(open_cell + slab.read())
            yield from self._odd_blocks(raw, line)
            line += len(raw.splitlines())
        yield from self._odd_blocks(open_cell, line)

    def _slabs(self, start: int, numeric: Sequence[Column]) -> Iterator[Slab]:
        numbers = {column.index for column in numeric} - {self._key.index}
        is_numeric = tuple(index in numbers for index in range(len(self._header)))
        usual = min(max(self._lines.size // _SLABS_A_FILE, _USUAL_SLAB_BYTES // 8), _USUAL_SLAB_BYTES)
        size = min(max(_SLAB_BYTES_A_COLUMN * len(is_numeric), usual), _MOST_SLAB_BYTES)
        for span in self._lines.ranges(start, size):
            yield Slab(
                self.path.absolute(), *span, self._lines.encoding, self._separator, self.mark, is_numeric
            )

    def _plain_rows(self, slab: Slab, batch: Any, line: int) -> Rows | None:
        """None if a row may be blank, a comment or a total."""
        from hil.parsing.arrow_rows import ArrowRows

        arrays = batch.columns
        as_text = cache(lambda: replace(slab, is_numeric=(False,) * len(arrays)).parsed())
        rows = ArrowRows(
            self,
            range(line, line + batch.num_rows),
            lambda column: arrays[column.index],
            lambda column: (as_text() if slab.is_numeric[column.index] else batch).column(column.index),
        )
        keys, heading = rows.labels(self._key)[1], self._header[self._key.index]
        return rows if all(map(_begins_a_number, {key[:2] for key in keys})) and heading not in keys else None

    def _odd_blocks(self, raw: bytes, line: int) -> Iterator[Rows]:
        return self._in_blocks(self._checked(self._rows(self._separator, self._lines.texts(raw, line), line)))

    def _find_mark(self, numeric: Sequence[Column]) -> str:
        # Between commas a decimal comma would need quotes, so the first rows settle it.
        cells = self.cells(numeric)
        mark, doubtful = decimal_mark(islice(cells, _TOP_CHARACTERS))
        if mark is None and (self._separator != "," or "," in (doubtful or "")):
            mark, doubtful = decimal_mark(chain([doubtful or ""], cells))
        if mark is None and doubtful is not None and ("," in doubtful or self._separator != ","):
            raise self._unclear_mark_error(doubtful)
        return mark or "."

    def _find_header(self, is_header: HeaderTest) -> tuple[str, list[NumberedRow], int]:
        tops = {separator: self._top_rows(separator) for separator in _SEPARATORS}
        if not any(tops.values()):
            raise InputError(f"{self.path}: the file is empty")
        by_width = sorted(tops, key=lambda separator: _usual_width(tops[separator]) < 2)
        for separator in by_width:
            index = header_index(self.path, tops[separator], is_header)
            if index is not None and (separator != " " or self._fits_spaces(tops[" "][index:])):
                return separator, tops[separator], index
        if by_width[0] == " " and not self._search.may_split_at_spaces:
            del by_width[0]
        top = tops[by_width[0]] or max(tops.values(), key=len)
        return by_width[0], top, likeliest_header_index(top)

    def _fits_spaces(self, top: list[NumberedRow]) -> bool:
        """Spaces also lie within headings and dates, so they are guessed only where no other cell could."""
        header, *rows = (row for _, row in top)
        is_aligned = all(len(header) - 1 <= len(row) <= len(header) for row in rows)
        has_words = any(re.search(r"[;,|:]", cell) for cell in chain(header, *rows))
        return self._search.may_split_at_spaces or (is_aligned and not has_words)

    def _top_rows(self, separator: str) -> list[NumberedRow]:
        skipped, characters = self._search.skip_lines, 0
        top: list[NumberedRow] = []
        with suppress(_QuotingError):  # perhaps only the wrong separator; reading the data will tell
            for line, row in self._rows(separator, self._lines.texts()):
                if line > skipped and "".join(row).strip():
                    top.append((line, row))
                    characters += len(self._lines.last)
                if len(top) >= (TOP_ROWS if characters < _TOP_CHARACTERS else _FEWEST_TOP_ROWS):
                    break
        return top

    def _rows(self, separator: str, lines: Iterable[str], first_line: int = 1) -> Iterator[NumberedRow]:
        lines = map(str.strip, lines) if separator == " " else lines
        reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
        line = first_line
        try:
            for row in reader:
                yield line, row
                line = reader.line_num + first_line
        except csv.Error:
            raise _QuotingError(f"{self.path}, line {line}: a cell never ends; is a quote open?") from None

    def _data_rows(self) -> Iterator[NumberedRow]:
        if self._start is None:
            self._lines.settle_encoding()
            rows = self._rows(self._separator, self._lines.texts())
            yield from self._checked(item for item in rows if item[0] > self._data_after_line)
            return
        raws = (slab.read() for slab in self._slabs(self._start, ()))
        lines = (text for raw in raws for text in self._lines.texts(raw, self._data_after_line + 1))
        yield from self._checked(self._rows(self._separator, lines, self._data_after_line + 1))

    def _checked(self, rows: Iterator[NumberedRow]) -> Iterator[NumberedRow]:
        width, key, lines = len(self._header), self._key.index, self._lines
        last_cells: deque[str] = deque(maxlen=_ROWS_TO_COMPARE)
        for line, row in rows:
            if len(row) == width and row[key][:1].isdigit() and row[-1] and lines.last[-1] == "\n":
                last_cells.append(row[-1])
                yield line, row
            elif self._is_data(line, row) and not self._drops_last_row(line, row[-1], last_cells):
                last_cells.extend(filter(None, row[-1:]))
                yield line, (row + [""] * width)[:width]

    def _drops_last_row(self, line: int, cell: str, above: Sequence[str]) -> bool:
        """Only a line without an end can be cut, and only the numbers above it can show that it is."""
        if self._lines.last.endswith("\n") or not cell or len(above) < _FEWEST_ROWS_TO_COMPARE:
            return False
        if not self._ends_in_a_number or _digits_shown(cell) >= min(map(_digits_shown, above)):
            return False
        if not self._is_a_log:
            raise InputError(
                f"{self.path}, line {line}: it seems cut short at {quoted(cell)}; if it is whole, "
                "end it with a line break"
            )
        self._notes["cut"] = f"line {line}, the last, seems cut short and was skipped"
        return True

    def _is_data(self, line: int, row: Row) -> bool:
        if self._is_filler(line, row):
            return False
        headings = 1 + next(c.index for c in reversed(self.columns) if c.heading or c == self._key)
        if self._separator == " " and len(row) == headings - 1 and self._lacks_only_a_mark(row):
            return True
        if not self._lines.last.endswith("\n") and self._is_cut_short(row, headings):
            self._notes["cut"] = f"line {line}, the last, is cut short and was skipped"
            return False
        if len(row) < headings or ("".join(row[headings:]).strip() and len(row) > len(self._header)):
            hint = "; a decimal comma needs quotes, or semicolons between cells" * (len(row) > headings)
            raise InputError(
                f"{self.path}, line {line}: {len(row)} cells under {headings} headings"
                + hint * (self._separator == ",")
            )
        self._lines.check_last(line)
        return True

    def _lacks_only_a_mark(self, row: Row) -> bool:
        """Between spaces a blank cell leaves no trace. A mark, unlike a number, cannot have moved left."""
        is_whole = self._lines.last.endswith("\n") and is_number_or_time(row[-1])
        return is_whole and not is_number_or_time(self.columns[-1].first)

    def _is_cut_short(self, row: Row, headings: int) -> bool:
        return len(row) < headings or (self._header[-1] == "format_version" and not row[-1])


class _QuotingError(InputError):
    pass


def _begins_a_number(cell: str) -> bool:
    return cell.lstrip(" -")[:1].isdigit()


def _digits_shown(cell: str) -> tuple[bool, int]:
    """Whether it has an exponent, and its decimals up to nine: the loss of further ones is harmless."""
    match = _DECIMALS.search(cell)
    return (bool(match[2]), min(len(match[1]), 9)) if match else (False, 0)


def _usual_width(rows: list[NumberedRow]) -> int:
    return Counter(len(row) for _, row in reversed(rows)).most_common(1)[0][0] if rows else 0
