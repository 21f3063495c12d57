"""A block of rows that pyarrow has read, from a CSV or a Parquet file.

Arrays are viewed through their buffers, since pyarrow's own converters import pandas, which is slow.
"""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from hil.errors import InputError
from hil.parsing.numbers import parse_numbers
from hil.parsing.table import CellError, Column
from hil.parsing.timestamps import LATEST_NS, TIME_UNITS_NS, TimeParser


class ArrowTable(Protocol):
    mark: str

    def place(self, line: int, /) -> str: ...

    def time_parser_of(self, columns: Sequence[Column]) -> TimeParser: ...


class ArrowRows:
    """`array_of` gives a column's array, and `texts_of` the same as it was written, if that differs."""

    def __init__(
        self,
        table: ArrowTable,
        lines: range,
        array_of: Callable[[Column], Any],
        texts_of: Callable[[Column], Any] | None = None,
    ) -> None:
        self._table, self._lines = table, lines
        self._array_of, self._texts_of = array_of, texts_of or array_of
        self._labels: dict[int, tuple[NDArray[np.intp], list[str]]] = {}

    def __len__(self) -> int:
        return len(self._lines)

    def numbers(self, column: Column, only: NDArray[np.bool_] | None = None) -> NDArray[np.float64]:
        array = self._array_of(column)
        if not isinstance(array, pa.FloatingPointArray | pa.IntegerArray):
            codes, texts = self.labels(column)
            if only is not None:
                codes = np.where(only, codes, len(texts))
            return self._parsed(codes, [*texts, ""], column, lambda t: parse_numbers(t, self._table.mark))
        if not isinstance(array, pa.DoubleArray):
            array = array.cast(pa.float64(), safe=False)
        values = _view(array, np.float64)
        if array.null_count:
            values = np.where(_is_null(array), np.nan, values)
        return values if only is None else np.where(only, values, np.nan)

    def labels(self, column: Column) -> tuple[NDArray[np.intp], list[str]]:
        if column.index not in self._labels:
            self._labels[column.index] = self._encoded(column, self._texts_of(column))
        return self._labels[column.index]

    def _encoded(self, column: Column, array: Any) -> tuple[NDArray[np.intp], list[str]]:
        try:
            is_coded = isinstance(array, pa.DictionaryArray)
            plain = array.indices if is_coded else array
            is_constant = plain[1:].equals(plain[:-1])  # as most labels and status words are
            encoded = (plain[:1] if is_constant else plain).dictionary_encode(null_encoding="encode")
            found = array.dictionary.take(encoded.dictionary) if is_coded else encoded.dictionary
            values = (found.cast(pa.string()) if pa.types.is_timestamp(found.type) else found).to_pylist()
        except (ValueError, pa.ArrowException):
            raise self.error(0, column, f"values of type {array.type} cannot be used") from None
        texts = ["" if value is None or value != value else str(value) for value in values]
        return np.broadcast_to(_view(encoded.indices, np.int32), len(array)).astype(np.intp), texts

    def times_ns(self, columns: Sequence[Column]) -> NDArray[np.int64]:
        last = self._array_of(columns[-1])
        if pa.types.is_timestamp(last.type) and last.type.tz is not None:
            unit_ns, counts = TIME_UNITS_NS[last.type.unit], _view(last, np.int64)
            if (wrong := _is_null(last) | (counts < 0) | (counts >= LATEST_NS // unit_ns)).any():
                raise self.error(int(wrong.argmax()), columns[-1], "no time between 1970 and 2106")
            return counts * unit_ns
        codes, texts = self.labels(columns[-1])
        if len(columns) > 1 and not pa.types.is_timestamp(last.type):
            date_codes, dates = self.labels(columns[0])
            pairs, codes = np.unique(date_codes * len(texts) + codes, return_inverse=True)
            texts = [f"{dates[pair // len(texts)]} {texts[pair % len(texts)]}" for pair in pairs.tolist()]
        return self._parsed(codes, texts, None, self._table.time_parser_of(columns).parse)

    def _parsed(
        self,
        codes: NDArray[np.intp],
        texts: Sequence[str],
        column: Column | None,
        parse: Callable[[list[str]], NDArray[Any]],
    ) -> NDArray[Any]:
        """Rows repeat the cell above, as a long table's times do, and only the others are parsed."""
        firsts = np.flatnonzero(np.diff(codes, prepend=-1))
        try:
            values = parse([texts[code] for code in codes[firsts].tolist()])
        except CellError as error:
            raise self.error(int(firsts[error.position]), column, str(error)) from None
        return np.repeat(values, np.diff(firsts, append=len(codes)))

    def error(self, position: int, column: Column | None, cause: str) -> InputError:
        place = f", column {column.heading!r}" if column else ""
        return InputError(f"{self._table.place(self._lines[position])}{place}: {cause}")


def _view(array: Any, dtype: Any) -> NDArray[Any]:
    """Of a primitive array of that type; its nulls hold anything."""
    return np.frombuffer(array.buffers()[1], dtype, array.offset + len(array))[array.offset :]


def _is_null(array: Any) -> NDArray[np.bool_]:
    if not array.null_count:
        return np.zeros(len(array), bool)
    bits = np.unpackbits(np.frombuffer(array.buffers()[0], np.uint8), bitorder="little")
    return np.asarray(bits[array.offset : array.offset + len(array)] == 0)
