"""Tables that follow each other as one recording. Only one is open at a time."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from hil.errors import InputError
from hil.parsing.options import ReadOptions
from hil.sources.mapping import Mapper
from hil.sources.reading.abreast import overlap_error
from hil.sources.reading.counting import TableCounts
from hil.sources.reading.files import FileList
from hil.sources.reading.part import SourceBlock, Unread
from hil.sources.reading.succession import LONGEST_OVERLAP_NS, check_side_by_side, recording_name
from hil.sources.streams.health import StreamHealth
from hil.sources.streams.samples import Station
from hil.sources.tables.ordering import LateRows
from hil.sources.tables.runs import TableRun, table_runs
from hil.sources.tables.seams import OverlapError, Seams
from hil.sources.tables.table_source import TableSource
from pmu_emulator.timing import NS_PER_S


@dataclass(frozen=True)
class TableEntry:
    """A table before it is read."""

    paths: list[Path]
    first_ns: int
    stations: tuple[Station, ...]
    open: Callable[[float | None], TableSource]  # for so many seconds


def table_recordings(
    paths: Sequence[Path], files: FileList, options: ReadOptions, duration_s: float | None, mapper: Mapper
) -> list["TableFiles"]:
    """A table follows the latest one that holds any of its stations."""
    reported: set[Path] = set()

    def give_up(path: Path, error: InputError) -> None:
        if path not in reported:
            files.give_up(path, error)
            reported.add(path)

    def open_table(run: TableRun, duration_s: float | None) -> TableSource:
        late = files.late[run.paths[0]] = LateRows(files.known_late.get(run.paths[0]))
        return TableSource(run.paths, run.options, duration_s, mapper, give_up, Seams(run.starts_ns), late)

    runs = (
        table_runs(paths, options, give_up)
        if len(files.paths) > 1
        else [TableRun(dict.fromkeys(paths, 0), options, 0, 0)]
    )
    chains: list[list[TableEntry]] = []
    latest: dict[str, list[TableEntry]] = {}  # by station
    opened: list[TableSource] = []  # the first of each chain
    with ExitStack() as on_error:
        for run in sorted(runs, key=lambda run: (run.first_ns, run.paths)):
            open_run = partial(open_table, run)
            try:
                table = on_error.enter_context(closing(open_run(duration_s)))
            except OverlapError:
                raise
            except InputError as error:
                for path in run.paths:
                    give_up(path, error)
                continue
            entry = TableEntry(run.paths, run.first_ns, table.stations, open_run)
            chain = next((latest[each.name] for each in entry.stations if each.name in latest), None)
            if chain is None:
                chains.append(chain := [])
                opened.append(table)
                check_side_by_side(len(chains))
            else:
                table.close()
            for station in chain[-1].stations if chain else ():
                latest.pop(station.name, None)
            latest |= {station.name: chain for station in entry.stations}
            chain.append(entry)
        on_error.pop_all()
    return [TableFiles(chain, files, duration_s, table) for chain, table in zip(chains, opened, strict=True)]


class TableFiles:
    """`duration_s` counts from the first table's first frame."""

    def __init__(
        self,
        entries: list[TableEntry],
        files: FileList,
        duration_s: float | None,
        opened: TableSource | None = None,
    ) -> None:
        self.paths = [path for entry in entries for path in entry.paths]
        self.name = recording_name(self.paths)
        self._entries, self._files, self._duration_s, self._table = entries, files, duration_s, opened
        self._stations: dict[str, Station] = {}
        for entry in entries:
            self._meet(entry.stations)
        self._counts, self._done = TableCounts(), 0
        self._notes: list[str] = []
        self._cut_short: dict[Path, int] = {}

    @property
    def stations(self) -> tuple[Station, ...]:
        self._meet(self._table.stations if self._table else ())
        return tuple(self._stations.values())

    @property
    def notes(self) -> list[str]:
        return self._notes + (self._table.notes if self._table else [])

    @property
    def unread(self) -> list[Unread]:
        """The time that a file lacks before the next. Whole files are the list's to report."""
        names = tuple(station.name for station in self.stations)
        last_ns = max((self._counts.last_ns(name) or 0 for name in names), default=0)
        return [
            Unread(str(path), "it is cut short", at_ns, stations=names)
            for path, at_ns in self._cut_short.items()
            if path != self.paths[-1] and (self._duration_s is None or at_ns < last_ns)
        ]

    @property
    def progress(self) -> float:
        current = len(self._entries[self._done].paths) if self._table else 0
        before = sum(len(entry.paths) for entry in self._entries[: self._done])
        return (before + current * (self._table.progress if self._table else 0)) / len(self.paths)

    def health(self) -> list[StreamHealth]:
        return [self._counts.health(self.name, station) for station in self.stations]

    def close(self) -> None:
        if table := self._table:
            self._meet(table.stations)
            self._notes, self._table = self._notes + table.notes, None
            self._cut_short |= table.seams.cut_short
            table.close()

    def steps(self) -> Iterator[SourceBlock]:
        while self._done < len(self._entries):
            entry, left_s = self._entries[self._done], self._duration_s
            if left_s is not None:
                left_s -= (entry.first_ns - self._entries[0].first_ns) / NS_PER_S
            if left_s is None or left_s > 0:
                self._check_overlap(entry)
                yield from self._steps_of(entry, left_s)
            self._done += 1

    def _steps_of(self, entry: TableEntry, duration_s: float | None) -> Iterator[SourceBlock]:
        try:
            self._table = self._table or entry.open(duration_s)
            for blocks in self._table.steps():
                yield SourceBlock([each for block in blocks for each in self._counts.counted(block)])
        except OverlapError:
            raise
        except InputError as error:
            for path in entry.paths:
                self._files.give_up(path, error, entry.first_ns or None)
        self.close()

    def _check_overlap(self, entry: TableEntry) -> None:
        for station in entry.stations:
            if (last_ns := self._counts.last_ns(station.name)) is None:
                continue
            former = self._entries[self._done - 1]
            if entry.first_ns == former.first_ns or last_ns - entry.first_ns > LONGEST_OVERLAP_NS:
                raise overlap_error(str(former.paths[-1]), str(entry.paths[0]), station.name)

    def _meet(self, stations: Sequence[Station]) -> None:
        for station in stations:
            self._stations.setdefault(station.name, station)
