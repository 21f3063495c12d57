"""A Parquet file as a table. Its columns may be named as those of any CSV recording."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from hil.errors import InputError
from hil.parsing.arrow_rows import ArrowRows
from hil.parsing.table import Column, check_width
from hil.parsing.timestamps import TimeParser
from hil.sources.tables.journal import UNFINISHED_KEY, gathered, journal_batches, journal_mark, journal_of

_BLOCK_CELLS, _FEWEST_BLOCK_ROWS, _FEWEST_COLUMNS = 1_000_000, 50, 16
_BUFFER_BYTES = 2**16  # for each column; without it a row group is held whole
_PANDAS_INDEX = "__index_level_0__"


class ParquetTable:
    def __init__(self, path: Path, make_time_parser: Callable[..., TimeParser]) -> None:
        self.path, self._make_time_parser, self.mark = path, make_time_parser, "."
        self.time_parser: TimeParser | None = None
        self._notes: list[str] = []
        try:
            schema = pq.read_schema(path)
        except (OSError, ValueError, pa.ArrowException) as error:
            raise self._damaged(error) from None
        check_width(path, len(schema))
        self._names = schema.names
        self._texts = [each.name for each in schema if each.type in (pa.string(), pa.large_string())]
        mark = (schema.metadata or {}).get(UNFINISHED_KEY)
        self._from_journal = mark is not None and journal_mark(journal_of(path)) == mark
        self.is_cut_short = mark is not None
        if self._from_journal:
            self._notes.append(f"the recording is unfinished, so it was read from {journal_of(path).name}")
        elif mark is not None:
            self._notes.append(
                f"the recording is unfinished, and lacks its end without {journal_of(path).name}"
            )
        self.columns: Sequence[Column] = [
            Column(index, "time" if name == _PANDAS_INDEX and pa.types.is_timestamp(kind) else name)
            for index, (name, kind) in enumerate(zip(schema.names, schema.types, strict=True))
        ]

    @property
    def notes(self) -> list[str]:
        return [*self._notes, *(self.time_parser.notes.values() if self.time_parser else ())]

    @property
    def repeated_s(self) -> dict[int, int]:
        return self.time_parser.repeated_s if self.time_parser else {}

    def place(self, row: int) -> str:
        return f"{self.path}, row {row}"

    def time_parser_of(self, columns: Sequence[Column]) -> TimeParser:
        self.time_parser = self.time_parser or self._make_time_parser(columns[-1].heading)
        return self.time_parser

    def blocks(self, key: Column, numeric: Sequence[Column]) -> Iterator[ArrowRows]:
        before = 0
        for batch in self._batches(self.columns, None):
            yield self._rows(batch, before)
            before += batch.num_rows
        if not before:
            raise InputError("; ".join([f"{self.path}: it has no rows", *self._notes]))

    def probes(self, columns: Sequence[Column], shares: Sequence[float]) -> Iterator[ArrowRows]:
        """Whole row groups, since no less can be read."""
        if not self._from_journal and len(set(self._names)) == len(self._names):
            yield from (self._rows(batch, 0) for batch in self._batches(columns, shares))

    def _rows(self, batch: Any, before: int) -> ArrowRows:
        """`batch` has all columns, or those of a probe, which go by their names."""
        lines, is_whole = (
            range(before + 1, before + batch.num_rows + 1),
            batch.num_columns == len(self._names),
        )
        return ArrowRows(self, lines, lambda c: batch.column(c.index if is_whole else self._names[c.index]))

    def _batches(self, columns: Sequence[Column], shares: Sequence[float] | None) -> Iterator[Any]:
        rows = max(_FEWEST_BLOCK_ROWS, _BLOCK_CELLS // max(len(columns), _FEWEST_COLUMNS))
        try:
            if self._from_journal:
                tables = gathered(journal_batches(journal_of(self.path)), rows)
                yield from (batch for table in tables for batch in table.to_batches())
                return
            names = None if shares is None else [self._names[column.index] for column in columns]
            with pq.ParquetFile(
                self.path, pre_buffer=False, buffer_size=_BUFFER_BYTES, read_dictionary=self._texts
            ) as file:
                count = file.num_row_groups
                chosen = {min(int(share * count), count - 1) for share in shares or ()}
                for group in (group for group in range(count) if shares is None or group in chosen):
                    yield from file.iter_batches(rows, [group], names, use_threads=False)
        except (OSError, ValueError, pa.ArrowException) as error:
            raise self._damaged(error) from None

    def _damaged(self, error: Exception) -> InputError:
        return InputError(f"{self.path} is a damaged or unfinished Parquet file: {str(error).strip()[:200]}")
