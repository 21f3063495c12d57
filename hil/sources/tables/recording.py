"""The consecutive files of a recording as one table. Only one of them is open at a time."""

from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing
from itertools import starmap
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from hil.errors import InputError
from hil.parsing.options import ReadOptions
from hil.parsing.table import PROBE_SHARES, Column, InputTable, Rows
from hil.parsing.text_table import USUAL_SEARCH, HeaderSearch, is_number_or_time
from hil.parsing.time_columns import is_time_heading
from hil.parsing.timestamps import LATEST_NS, iso_text
from hil.sources.mapping import Mapper
from hil.sources.tables.columns.signals import ValueColumns
from hil.sources.tables.columns.starter_map import starter_map
from hil.sources.tables.opener import TableOpener
from hil.sources.tables.ordering import Ordering, Records, is_in_order, joined
from hil.sources.tables.row_times import RowTimes
from hil.sources.tables.seams import OverlapError, Seams
from hil.sources.tables.signal_table import SignalTable
from pmu_emulator.timing import NS_PER_S

OnError = Callable[[Path, InputError], None]
Convert = Callable[[Rows, NDArray[np.int64]], Records]
TimedRows = Iterator[tuple[Rows, NDArray[np.int64]]]


def starter_map_of(path: Path, options: ReadOptions) -> str:
    """A column map, as TOML, of what is understood of the file. Raises InputError if it is no table."""
    search = HeaderSearch(is_data=_is_data, may_split_at_spaces=True)
    with closing(RecordingTable([path], options, search=search)) as recording:
        if recording.layout.is_ours:
            raise InputError(f"{path} is a recording of pmu-hil's own, and needs no map")
        return starter_map(path, recording.layout, recording.columns, recording.values)


def _thinned(time_ns: NDArray[np.int64]) -> NDArray[np.int64]:
    """Its ends say all if it is in order. Otherwise its extremes, the latest first, say that it is not."""
    return time_ns[[0, -1] if is_in_order([time_ns]) else [time_ns.argmax(), time_ns.argmin()]]


def _is_data(row: list[str]) -> bool:
    return sum(map(is_number_or_time, row)) >= 2 and not any(map(is_time_heading, row))


class RecordingTable:
    """The faults of its `layout` are left to the caller. `values` is set if it has a row for each value."""

    def __init__(
        self,
        paths: Sequence[Path],
        options: ReadOptions,
        mapper: Mapper = map,
        on_error: OnError | None = None,
        search: HeaderSearch = USUAL_SEARCH,
        seams: Seams | None = None,
    ) -> None:
        self._paths, self._on_error, self._seams = paths, on_error, seams or Seams({})
        self._opener = opener = TableOpener(options, mapper, search)
        self._table: InputTable | None = opener.open(paths[0])
        self._notes: list[str] = []
        self._signals: SignalTable | None = None
        self.progress, self.columns, self.ordering = 0.0, self._table.columns, Ordering()
        described = opener.described(self._table)
        self._times = RowTimes(described.time, options)
        self.values = described if isinstance(described, ValueColumns) else None
        if isinstance(described, ValueColumns):
            self._signals = signals = SignalTable(self._table, described, opener.storage_of)
            try:
                signals.fill(self._file_records(signals.records, [described.value]))
                described = opener.layout_of_signals(signals)
            except BaseException:
                signals.close()
                raise
        self.layout = described

    def close(self) -> None:
        if self._signals:
            self._signals.close()

    def is_relative(self) -> bool:
        return self._opener.time_parser is not None and self._opener.time_parser.is_relative

    @property
    def notes(self) -> list[str]:
        notes = [*self._times.notes, *(self._signals.notes if self._signals else ())]
        return [*self._notes, *self._current_notes(), *(f"{self._paths[0].name}: {note}." for note in notes)]

    def _current_notes(self) -> list[str]:
        return [f"{self._table.path.name}: {note}." for note in self._table.notes] if self._table else []

    def records(self, convert: Convert) -> Generator[Records]:
        """What `convert` makes of the rows, in order of time to within `SLACK_S`."""
        if self._signals is None:
            yield from self._file_records(convert, self.layout.numeric)
        else:
            yield from (joined(list(starmap(convert, batch))) for batch in self._signals.batches())

    def _file_records(self, convert: Convert, numeric: Sequence[Column]) -> Iterator[Records]:
        for done, path in enumerate(self._paths):
            try:
                self._table = table = self._table or self._opener.open(path)
                if table.columns != self.columns:
                    raise InputError(f"{path}: its columns changed while the recording was being read")
                probed_ns = [_thinned(time_ns) for _, time_ns in self._times.probed(table, PROBE_SHARES)]
                pieces = self._seams.once(path, starmap(convert, self._rows(table, numeric)))
                span_ns = (probed_ns[0][0], probed_ns[-1][-1] + 1) if probed_ns else (0, LATEST_NS)
                for piece in self.ordering.sorted_if_need_be(pieces, is_in_order(probed_ns)):
                    share = float(np.interp(piece["time_ns"][-1], sorted(span_ns), (0, 1)))
                    self.progress = max(self.progress, (done + share) / len(self._paths))
                    yield piece
                if table.is_cut_short:
                    self._seams.note_cut_short(path)
            except InputError as error:
                if self._on_error is None or isinstance(error, OverlapError):
                    raise
                self._on_error(path, error)
            self._notes += self._current_notes()
            self._table = None

    def _rows(self, table: InputTable, numeric: Sequence[Column]) -> TimedRows:
        for rows in table.blocks([*self._times.columns, *numeric][0], numeric):
            time_ns = self._times.of(rows)
            if table.repeated_s:
                raise InputError(
                    f"{table.path}: it holds local times that occur twice when summer time ends, as at "
                    f"{iso_text(min(table.repeated_s) * NS_PER_S)}; give that part's offset as --time-zone"
                )
            yield rows, time_ns
