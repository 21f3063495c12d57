"""A table with a row for each value, as one with a column for each signal.

The values are sorted by time in a spool of their own, so the rows may come in any order, in flat memory.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from hil.errors import InputError
from hil.parsing.headings import folded, tidied
from hil.parsing.numbers import parse_numbers
from hil.parsing.table import CellError, Column, InputTable, Rows, label_sets, quoted
from hil.parsing.timestamps import iso_text
from hil.sources.tables.assembly import frame_of_each_row
from hil.sources.tables.columns.layout import unused_notes
from hil.sources.tables.columns.signals import ValueColumns
from hil.sources.tables.ordering import ROW_FIELDS, Records, Spool
from hil.sources.tables.series import MAX_SERIES
from hil.sources.tables.status import NO_FLAG

TIME, STATION = Column(-2, "time"), Column(-1, "station")
_GOOD_QUALITY = (*NO_FLAG, "0", "192")  # no flag, and OPC's "good"
_BLOCK_CELLS = 200_000
_MOST_TEXTS = 200_000

Storage = Literal["number", "text", "none"]  # a status word stays text, since 2000 may be hexadecimal


class SignalTable:
    """Once it is filled, `columns` has TIME, perhaps STATION, and `signals`."""

    def __init__(
        self, source: InputTable, layout: ValueColumns, storage_of: Callable[[Column], Storage]
    ) -> None:
        self.path, self._layout, self._storage_of, self._spool = source.path, layout, storage_of, Spool()
        self._unused = [each for each in source.columns if each.heading and each not in layout.all]
        self.signals: list[Column] = []
        self.storage: list[Storage] = []
        self.texts: dict[str, int] = {}
        self._signal_by_key: dict[tuple[str, str], int] = {}
        self._stations: dict[str, tuple[int, str]] = {}
        self._series: dict[tuple[int, int], int] = {}  # by station and signal
        self._bad_values = 0

    def close(self) -> None:
        self._spool.close()

    def fill(self, pieces: Iterable[Records]) -> None:
        """With what `records` made of every row."""
        for piece in pieces:
            self._spool.add(piece.copy())

    @property
    def columns(self) -> list[Column]:
        return [TIME, *([STATION] if self._layout.station else []), *self.signals]

    @property
    def notes(self) -> list[str]:
        notes = unused_notes(self._unused)
        if self._bad_values:
            notes.append(f"values whose quality is not good, read as missing: {self._bad_values:,}")
        return notes

    def batches(self) -> Iterator[Iterator[tuple[Rows, NDArray[np.int64]]]]:
        """Each has the rows of all stations for some seconds, with their times."""
        latest: dict[int, NDArray[np.float64]] = {}
        for batch in self._spool.batches():
            yield self._rows(batch[np.argsort(batch["time_ns"], kind="stable")], latest)

    def _rows(
        self, batch: Records, latest: dict[int, NDArray[np.float64]]
    ) -> Iterator[tuple[Rows, NDArray[np.int64]]]:
        station_of, signal_of = np.array(list(self._series)).T
        for station, name in self._stations.values():
            own = batch[station_of[batch["labels"]] == station]
            for time_ns, values in self._frames(own, signal_of[own["labels"]]):
                before = latest.get(station, np.full(len(self.signals), np.nan))
                held = _held(np.vstack((before, values)))[1:]
                latest[station] = held[-1].copy()
                yield SignalRows(self, name, time_ns, values, held), time_ns

    def _frames(
        self, rows: Records, signal: NDArray[np.intp]
    ) -> Iterator[tuple[NDArray[np.int64], NDArray[np.float64]]]:
        if not len(rows):
            return
        frame, firsts = frame_of_each_row(rows["time_ns"], signal)
        step = max(1, _BLOCK_CELLS // len(self.signals))
        for start in range(0, len(firsts), step):
            time_ns, inside = rows["time_ns"][firsts[start : start + step]], frame // step == start // step
            values = np.full((len(time_ns), len(self.signals)), np.nan)
            values[frame[inside] - start, signal[inside]] = rows["value"][inside]
            yield time_ns, values

    def records(self, rows: Rows, time_ns: NDArray[np.int64]) -> Records:
        layout = self._layout
        named = {"station": layout.station, "unit": layout.unit}
        named |= {f"signal {number}": column for number, column in enumerate(layout.signal)}
        codes, sets = label_sets(rows, {name: column for name, column in named.items() if column})
        pairs = np.zeros((len(sets), 2), np.intp)
        for code, (first, _, labels) in sorted(enumerate(sets), key=lambda item: item[1][0]):
            try:
                pairs[code] = self._identify(labels)
            except ValueError as error:
                raise rows.error(first, None, str(error)) from None
        storage = np.array([self.storage[signal] for signal in pairs[:, 1]])
        records = np.zeros(len(rows), [*ROW_FIELDS, ("value", "f8")])
        records["time_ns"], records["labels"] = time_ns, pairs[codes, 0]
        records["value"] = self._values(rows, (storage == "number")[codes], (storage == "text")[codes])
        return records

    def _identify(self, labels: dict[str, str]) -> tuple[int, int]:
        """The series and the signal of these labels."""
        unit, station = tidied(labels.pop("unit", "")), tidied(labels.pop("station", ""))
        name = " ".join(filter(None, map(tidied, labels.values())))
        if not name or (self._layout.station and not station):
            raise ValueError(f"the {'station' if name else 'signal'} is empty")
        signal = self._signal_by_key.setdefault((folded(name), folded(unit)), len(self.signals))
        if signal == len(self.signals):
            self.signals.append(Column(signal, name, (unit,) if unit else ()))
            self.storage.append(self._storage_of(self.signals[-1]))
        number, _ = self._stations.setdefault(folded(station), (len(self._stations), station))
        if len(self._series) >= MAX_SERIES:
            raise ValueError(f"more than {MAX_SERIES:,} signals; is the signal column right?")
        return self._series.setdefault((number, signal), len(self._series)), signal

    def _values(
        self, rows: Rows, is_number: NDArray[np.bool_], is_text: NDArray[np.bool_]
    ) -> NDArray[np.float64]:
        column = self._layout.value
        if self._layout.quality is not None:
            codes, qualities = rows.labels(self._layout.quality)
            is_good = np.array([folded(quality) in _GOOD_QUALITY for quality in qualities])[codes]
            self._bad_values += int(np.count_nonzero(is_number & ~is_good))
            is_number = is_number & is_good
        values = rows.numbers(column, only=is_number)
        if is_text.any():
            codes, cells = rows.labels(column)
            texts = (cells[code] for code in codes[is_text].tolist())
            values[is_text] = [self.texts.setdefault(text, len(self.texts)) for text in texts]
            if len(self.texts) > _MOST_TEXTS:
                raise rows.error(int(is_text.argmax()), column, "its status has too many different values")
        return values


def _held(values: NDArray[np.float64]) -> NDArray[np.float64]:
    """Each column's latest value. Historians store a status only when it changes."""
    latest = np.maximum.accumulate(np.where(np.isnan(values), 0, np.arange(len(values))[:, None]), axis=0)
    return np.take_along_axis(values, latest, axis=0)


class SignalRows:
    def __init__(
        self,
        table: SignalTable,
        station: str,
        time_ns: NDArray[np.int64],
        values: NDArray[np.float64],
        held: NDArray[np.float64],
    ) -> None:
        self._table, self._station = table, station
        self._time_ns, self._values, self._held = time_ns, values, held

    def __len__(self) -> int:
        return len(self._time_ns)

    def numbers(self, column: Column, only: NDArray[np.bool_] | None = None) -> NDArray[np.float64]:
        values = self._values[:, column.index]
        if self._table.storage[column.index] == "text":
            codes, texts = self._labels_of(column, values)
            try:
                values = parse_numbers(texts, ".")[codes]
            except CellError as error:
                raise self.error(int(np.argmax(codes == error.position)), column, str(error)) from None
        return values if only is None else np.where(only, values, np.nan)

    def labels(self, column: Column) -> tuple[NDArray[np.intp], list[str]]:
        if column is STATION:
            return np.zeros(len(self), np.intp), [self._station]
        return self._labels_of(column, self._held[:, column.index])

    def _labels_of(self, column: Column, values: NDArray[np.float64]) -> tuple[NDArray[np.intp], list[str]]:
        found, codes = np.unique(values, return_inverse=True)
        if self._table.storage[column.index] != "text":
            return codes, list(map(repr, found.tolist()))
        texts = list(self._table.texts)
        return codes, ["" if np.isnan(code) else texts[int(code)] for code in found]

    def times_ns(self, columns: Sequence[Column]) -> NDArray[np.int64]:
        return self._time_ns

    def error(self, position: int, column: Column | None, cause: str) -> InputError:
        signal = f", signal {quoted(column.heading)}" if column else ""
        return InputError(f"{self._table.path}{signal} at {iso_text(int(self._time_ns[position]))}: {cause}")
