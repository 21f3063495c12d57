"""Opens a recording's file as a table, whatever its format, and tells what its columns hold."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Protocol, runtime_checkable

from hil.parsing.headings import folded
from hil.parsing.options import ReadOptions
from hil.parsing.table import Column, InputTable
from hil.parsing.table_files import open_text_table
from hil.parsing.text import read_bytes
from hil.parsing.text_table import USUAL_SEARCH, HeaderSearch, HeaderTest
from hil.parsing.timestamps import TimeParser
from hil.sources.mapping import Mapper
from hil.sources.tables.columns import guessed
from hil.sources.tables.columns.layout import ColumnLayout, TimeColumns, may_hold_status
from hil.sources.tables.columns.signals import ValueColumns, guessed_value_columns, heads_values
from hil.sources.tables.comtrade.files import comtrade_files
from hil.sources.tables.signal_table import STATION, TIME, SignalTable, Storage

if TYPE_CHECKING:
    from hil.parsing.column_map import ColumnMap


def is_parquet(path: Path) -> bool:
    return read_bytes(path, 4) == b"PAR1"


class TableOpener:
    """`time_parser` is the latest file's. Where --start is given, it serves the later files too."""

    def __init__(
        self, options: ReadOptions, mapper: Mapper = map, search: HeaderSearch = USUAL_SEARCH
    ) -> None:
        self.options, self._mapper, self._search = options, mapper, search
        self.time_parser: TimeParser | None = None
        self._map = _column_map(options)

    def leader(self, path: Path) -> Path:
        """The file that stands for this one: of two that a map pairs, the file of angles."""
        return self._map.files.of(path)[0] if self._map and self._map.files else path

    def open(self, path: Path) -> InputTable:
        if self._map is None:
            return self._open(path, _is_header, self._search)
        from hil.sources.tables.columns.mapped import mapped_header, mapped_pair

        tables = []
        for of_magnitudes, own in enumerate(self._map.files.of(path) if self._map.files else [path]):
            header = mapped_header(self._map, bool(of_magnitudes))
            tables.append(self._open(own, header.is_header, header.search))
        return mapped_pair(self._map, *tables) if self._map.files else tables[0]

    def _open(self, path: Path, is_header: HeaderTest, search: HeaderSearch) -> InputTable:
        options = replace(self.options, sheet=(self._map and self._map.sheet) or self.options.sheet)

        def make_time_parser(heading: str, all_cells: Callable[[], Iterable[str]] = tuple) -> TimeParser:
            if options.start is None or self.time_parser is None:
                self.time_parser = TimeParser(
                    heading,
                    date_order=self.options.date_order,
                    time_zone=options.time_zone,
                    start=options.start or guessed.zero_of_time(path, table.columns),
                    start_is_zero=options.start is None,
                    all_cells=all_cells,
                    **(self._map.time_counting if self._map else {}),
                )
            return self.time_parser

        table: InputTable
        if is_parquet(path):
            from hil.sources.tables.parquet_table import ParquetTable

            table = ParquetTable(path, make_time_parser)
        elif files := comtrade_files(path):
            from hil.sources.tables.comtrade.table import ComtradeTable

            table = ComtradeTable(files, options)
        else:
            table = open_text_table(
                path,
                is_header,
                make_time_parser,
                options,
                is_a_log=True,
                search=search,
                mapper=self._mapper,
            )
        return table

    def described(self, table: InputTable) -> ColumnLayout | ValueColumns:
        """A table with a row for each value has no layout until its signals are known."""
        stated = table.layout() if isinstance(table, _SelfDescribing) else None
        if self._map is not None:
            from hil.sources.tables.columns.mapped import mapped_columns

            described = mapped_columns(self._map, table)
            if stated and isinstance(described, ColumnLayout):
                return replace(described, nominal_hz=stated.nominal_hz)
            return described
        layout = stated or guessed.guessed_layout(table.path, table.columns)
        if stated or layout.channels or not layout.time.columns:
            return layout
        has_values = heads_values([column.heading for column in table.columns])
        return guessed_value_columns(table.path, table.columns) if has_values else layout

    def storage_of(self, signal: Column) -> Storage:
        if self._map is None:
            return "text" if may_hold_status(signal) else "number"
        return self._storage.get(folded(signal.heading), "none")

    @cached_property
    def _storage(self) -> dict[str, Storage]:
        storage: dict[str, Storage] = {}
        for station in self._map.station if self._map else ():
            storage |= {folded(str(name)): "number" for name in station.references()}
            storage |= {
                folded(str(name)): "text" for name in (*station.stat, *station.locked, *station.valid)
            }
        return storage

    def layout_of_signals(self, table: SignalTable) -> ColumnLayout:
        if self._map is None:
            return guessed.guessed_layout(table.path, table.columns)
        from hil.parsing.column_map import MappedColumns
        from hil.sources.tables.columns.mapped import mapped_layout

        labels = {"station": STATION} if STATION in table.columns else {}
        outline = ColumnLayout(table.columns, TimeColumns([TIME]), labels, [])
        return mapped_layout(
            table.path, self._map, MappedColumns(table.path, table.signals, "signal"), outline
        )


@runtime_checkable
class _SelfDescribing(Protocol):
    def layout(self) -> ColumnLayout: ...


def _is_header(row: list[str], below: list[str]) -> bool:
    return guessed.heads_phasors(row, below) or heads_values(row)


def _column_map(options: ReadOptions) -> "ColumnMap | None":
    """None also for a map that describes only a forecast."""
    if options.columns is None:
        return None
    from hil.parsing.column_map import load_column_map

    mapping = load_column_map(options.columns)
    return mapping if mapping.station else None
