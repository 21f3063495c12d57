"""Which files are parts of one table: those with the same columns that follow each other in time."""

import re
from collections.abc import Hashable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from itertools import chain, pairwise
from pathlib import Path
from statistics import median_low

from hil.errors import InputError
from hil.parsing.headings import folded
from hil.parsing.options import ReadOptions
from hil.parsing.table import PROBE_SHARES, Column, InputTable
from hil.sources.tables.columns.guessed import station_in_name
from hil.sources.tables.columns.layout import ColumnLayout, TimeColumns
from hil.sources.tables.columns.starter_map import refusal
from hil.sources.tables.comtrade.files import is_comtrade
from hil.sources.tables.opener import TableOpener
from hil.sources.tables.recording import OnError, RecordingTable
from hil.sources.tables.row_times import RowTimes
from pmu_emulator.timing import NS_PER_S

_NUMBERED_ENDING = re.compile(r"(?:^|[-_ .])\d[-_ .:\dTZ]*$")
_DATE = re.compile(r"(?:19|20)\d\d[-_.]?[01]\d[-_.]?[0-3]\d")
_LONGEST_SEAM_NS = 2 * NS_PER_S  # between the rows of a slow stream; two devices are not swapped as quickly
_FEW_SHARES = (0, 0.25, 0.5, 0.75, 1)
_LARGEST_OVERLAP_SHARE = 0.25  # of a file; two that name no station and share more are of two PMUs


@dataclass
class TableRun:
    """Consecutive files, and the options to read them with. Its times are those of probes, and so rough."""

    starts_ns: dict[Path, int]  # of each file, in their order
    options: ReadOptions
    first_ns: int
    last_ns: int
    stations: frozenset[str] = frozenset()  # some of those in a column of stations
    origin_ns: int = 0  # what --start added to relative times
    unnamed: Hashable = None  # if its one station is named after the file: what files like it share
    middle_ns: int = 0  # of its first file, which no stray stamp moves

    @property
    def paths(self) -> list[Path]:
        return list(self.starts_ns)

    def may_go_on_in(self, later: "TableRun") -> bool:
        """`Seams` tells what an overlap holds. A long table may be cut between the rows of two stations."""
        overlap_ns = (self.last_ns - self.origin_ns) - (later.first_ns - later.origin_ns)
        is_alike = not self.stations or not self.stations.isdisjoint(later.stations)
        if is_alike and later.middle_ns - later.origin_ns > self.middle_ns - self.origin_ns:
            return overlap_ns <= 0 or later.first_ns != self.first_ns
        if not self.stations:
            return overlap_ns <= 0
        is_another_pmu = len(self.stations) == len(later.stations) == 1 and self.stations != later.stations
        is_short = min(run.last_ns - run.first_ns for run in (self, later)) < NS_PER_S
        return overlap_ns < NS_PER_S and (is_short or not is_another_pmu)


def table_runs(paths: Sequence[Path], options: ReadOptions, on_error: OnError) -> list[TableRun]:
    """Looks at a few rows of each file. One that cannot be read is reported to `on_error`."""
    alike: dict[Hashable, list[TableRun]] = {}
    for key, file in _Surveyor(options).files(paths, on_error):
        alike.setdefault(key, []).append(file)
    runs: list[TableRun] = []
    unnamed: dict[Hashable, list[TableRun]] = {}
    for run in (run for files in alike.values() for run in _chained(files)):
        stem = _NUMBERED_ENDING.sub("", station_in_name(run.paths[0]))
        (unnamed.setdefault((run.unnamed, stem), []) if run.unnamed else runs).append(run)
    return runs + [run for files in unnamed.values() for run in _of_one_pmu(files)]


def _of_one_pmu(files: list[TableRun], numbers: int = 0) -> list[TableRun]:
    """Join files whose names differ only in a date, or in a count if each begins where the last one ends.

    Where they overlap in time, the first `numbers` in their names must tell PMUs apart, as in PMU_1_001.
    """
    files.sort(key=lambda file: file.first_ns)
    names = [station_in_name(file.paths[0]) for file in files]
    gaps_ns = sorted(later.first_ns - file.last_ns for file, later in pairwise(files))
    if not gaps_ns:
        return files
    if gaps_ns[0] >= -_LARGEST_OVERLAP_SHARE * median_low(file.last_ns - file.first_ns for file in files):
        undated = {_DATE.split(name)[0] for name in names}
        is_one = gaps_ns[len(gaps_ns) // 2] <= _LONGEST_SEAM_NS or len(undated) == 1
        return _chained(files) if is_one else files
    groups: dict[Hashable, list[TableRun]] = {}
    for file, name in zip(files, names, strict=True):
        found = re.findall(r"\d+", name)
        groups.setdefault(tuple(found[: numbers + 1]) if len(found) > numbers else id(file), []).append(file)
    return [run for group in groups.values() for run in _of_one_pmu(group, numbers + 1)]


def _chained(files: list[TableRun]) -> list[TableRun]:
    runs: list[TableRun] = []
    files.sort(
        key=lambda it: (*(ns - it.origin_ns for ns in (it.middle_ns, it.first_ns, it.last_ns)), it.paths)
    )
    for file in files:
        fitting = [run for run in runs if run.may_go_on_in(file)]
        if not fitting:
            runs.append(file)
            continue
        run = max(fitting, key=lambda run: len(run.stations & file.stations))
        run.starts_ns |= file.starts_ns
        run.last_ns = max(run.last_ns, file.last_ns - file.origin_ns + run.origin_ns)
        run.stations |= file.stations
    for run in runs:
        orders = (file.options.date_order for file in files if file.options.date_order)
        run.options = replace(run.options, date_order=run.options.date_order or next(orders, None))
    return runs


class _Surveyor:
    """Reading the headings of a fleet takes longer than a minute of its rows, so each header is read once."""

    def __init__(self, options: ReadOptions) -> None:
        self._options, self._opener = options, TableOpener(options)
        self._known: dict[tuple[Column, ...], _Outline] = {}
        self._date_orders: dict[tuple[Column, ...], str | None] = {}

    def files(self, paths: Sequence[Path], on_error: OnError) -> Iterator[tuple[Hashable, TableRun]]:
        """A file gets a second try, since another may have shown the order of its day and month."""
        failed, seen = [], set()
        for path in paths:
            try:
                if (leader := self._opener.leader(path)) not in seen:
                    seen.add(leader)
                    yield self._file(path)
            except InputError:
                failed.append(path)
        for path in failed:
            try:
                yield self._file(path)
            except InputError as error:
                on_error(path, error)

    def _file(self, path: Path) -> tuple[Hashable, TableRun]:
        opener = self._opener
        opener.time_parser, opener.options = (
            None,
            replace(opener.options, date_order=self._options.date_order),
        )
        table = opener.open(path)
        columns = tuple(table.columns)
        if order := self._date_orders.get(columns):
            opener.options = replace(opener.options, date_order=order)
        outline = self._known.get(columns) or self._outline(table)
        if not outline.is_its_own:
            self._known[columns] = outline
        times, station = RowTimes(outline.time, opener.options), outline.station
        probes = times.probed(table, PROBE_SHARES if station else _FEW_SHARES, *filter(None, [station]))
        blocks = ((rows, times.of(rows)) for rows in table.blocks([*times.columns, *columns][0], ()))
        spans, stations, first = list[int](), set[str](), next(probes, None)
        middles: list[int] = []
        for rows, time_ns in blocks if first is None else chain([first], probes):
            spans += int(time_ns.min()), int(time_ns.max())
            middles.append(median_low(time_ns.tolist()))
            stations.update(map(folded, rows.labels(station)[1]) if station else ())
        run = TableRun({path: min(spans)}, self._options, min(spans), max(spans), frozenset(stations))
        run.middle_ns = median_low(middles)
        run.unnamed = columns if outline.is_one_unnamed_pmu and times.columns else None
        if parser := opener.time_parser:
            self._date_orders[columns] = parser.date_order
            run.options = replace(run.options, date_order=parser.date_order)
            run.origin_ns = (parser.origin_ns or 0) if parser.is_relative and self._options.start else 0
        return (columns, outline.identity) if times.columns else path, run

    def _outline(self, table: InputTable) -> "_Outline":
        described = self._opener.described(table)
        if isinstance(described, ColumnLayout):
            layout, station = described, described.labels.get("station")
        else:
            with closing(RecordingTable([table.path], self._opener.options)) as recording:
                layout, station = recording.layout, described.station
        if layout.faults:
            raise refusal(table.path, layout, layout.faults[0])
        names = () if station else tuple((channel.station, channel.channel) for channel in layout.channels)
        by_file = {name == station_in_name(table.path) for name, _ in names}
        return _Outline(
            time=described.time,
            station=station,
            identity=(names, layout.nominal_hz),
            is_its_own=any(by_file) or is_comtrade(table.path),
            is_one_unnamed_pmu=by_file == {True} and not is_comtrade(table.path),
        )


@dataclass(frozen=True)
class _Outline:
    time: TimeColumns
    station: Column | None
    identity: Hashable  # with the columns, it is the same for all files of one table
    is_its_own: bool  # another file with the same columns may hold other stations
    is_one_unnamed_pmu: bool
