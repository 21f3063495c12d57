"""One way in for every SOURCE: live PMUs, captures, raw frames and tables."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Self

from hil.errors import InputError
from hil.parsing.options import ReadOptions
from hil.sources.client.address import is_url
from hil.sources.mapping import Mapper
from hil.sources.reading.abreast import abreast
from hil.sources.reading.capture_source import CaptureSource, stored_configurations
from hil.sources.reading.files import FileList, list_files
from hil.sources.reading.merge import merged
from hil.sources.reading.notes import said_once
from hil.sources.reading.part import Part, Unread
from hil.sources.reading.recordings import open_recordings
from hil.sources.streams.fleet_block import FleetBlock
from hil.sources.streams.health import StreamHealth
from hil.sources.streams.samples import Samples, Station
from hil.sources.tables.ordering import Records

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["ReadOptions", "Sources", "open_sources"]

_MOST_NAMED = 10  # unreadable files, in the notes


class Sources:
    """Open sources. Iterating gives blocks of samples, once, in bounded memory.

    Consecutive files are one recording. Recordings are merged in time order, a second at a time;
    live frames come as they arrive.
    """

    def __init__(
        self, parts: Sequence[Part], live: bool, notes: Sequence[str] = (), files: FileList | None = None
    ) -> None:
        self.parts, self.live, self._notes, self._files = parts, live, notes, files or FileList()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        for part in self.parts:
            part.close()

    def __iter__(self) -> Iterator[Samples]:
        if self.live:
            return (samples for batch in self.batches() for samples in batch)
        return merged([(part.name, (step.samples for step in part.steps())) for part in self.parts])

    def batches(self) -> Iterator[list[Samples]]:
        """Instead of iterating: large blocks, a recording at a time. Live, a list every 0.2 s or so."""
        return (step.samples for part in self.parts for step in part.steps())

    def table(self) -> "pd.DataFrame":
        """Instead of iterating: every frame in one pandas table, which must fit in memory.

        Returns:
            A row for each frame, station by station. docs/api.md lists the columns.

        Raises:
            InputError: A file turns out to be damaged.
            BenchError: A live source fails.
        """
        from hil.sources.streams.data_frame import data_frame

        return data_frame(samples for batch in self.batches() for samples in batch)

    @property
    def stations(self) -> tuple[Station, ...]:
        """Those seen so far: a capture or a live source may bring more."""
        found: dict[str, Station] = {}
        for part in self.parts:
            for station in part.stations:
                found.setdefault(station.name, station)
        return tuple(found.values())

    def health(self) -> list[StreamHealth]:
        return [entry for part in self.parts for entry in part.health()]

    @property
    def notes(self) -> list[str]:
        """What was assumed or skipped in reading."""
        unread = [f"{each.source}: not read: {each.reason}." for each in dict.fromkeys(self._files.unread)]
        rest = [*unread[_MOST_NAMED:], *self._notes, *(note for part in self.parts for note in part.notes)]
        return [*unread[:_MOST_NAMED], *said_once(rest, self.paths)]

    @property
    def paths(self) -> list[Path]:
        return self._files.paths

    @property
    def unread(self) -> list[Unread]:
        """What was not looked at, so far: files that could not be read, and frames that gave no values."""
        return [*dict.fromkeys(self._files.unread), *(each for part in self.parts for each in part.unread)]

    @property
    def progress(self) -> float:
        """The share that has been read, from 0 to 1."""
        weights = [max(1, len(part.paths)) for part in self.parts]
        return sum(part.progress * weight for part, weight in zip(self.parts, weights, strict=True)) / sum(
            weights
        )

    @property
    def all_notes(self) -> list[str]:
        """With those of every stream's health, each once."""
        return list(dict.fromkeys([*self.notes, *(note for entry in self.health() for note in entry.notes)]))


def fleet_batches(sources: Sources) -> Iterator[list[FleetBlock]]:
    """Instead of iterating: lists of blocks, each list the next stretch of time of all the sources."""
    recordings = [(step.blocks for step in part.steps()) for part in sources.parts]
    return abreast(recordings, [part.name for part in sources.parts])


def late_rows_of(sources: Sources) -> dict[Path, Records]:
    """For `open_sources`. They are all known only when the sources have been read to their end."""
    return {path: rows for path, late in sources._files.late.items() if (rows := late.kept) is not None}


def open_sources(
    specs: str | Path | Sequence[str | Path],
    *,
    duration_s: float | None = None,
    options: ReadOptions | None = None,
    keep_bytes: bool = False,
    mapper: Mapper = map,
    late_rows: Mapping[Path, Records] | None = None,
) -> Sources:
    """Connect to live sources, or open files.

    Args:
        specs: A URL, a file or a folder; or several, all live or all not.
        duration_s: Bounds live sources, and each recording from its first frame.
        options: How to read what a file does not say about itself.
        keep_bytes: Keep the bytes of live sources too, for a recorder.
        mapper: Like `map`; it may hand the parsing of tables to other processes.
        late_rows: Those that an earlier reading found far behind their place, and this one puts there.

    Returns:
        The open sources, for a `with` block. Their `batches()` yields lists of `Samples`.

    Raises:
        InputError: A URL or a file cannot be used, or the two kinds are mixed.
        BenchError: A live source cannot be reached.
    """
    names = [str(spec) for spec in ([specs] if isinstance(specs, str | Path) else specs)]
    options = options or ReadOptions()
    urls = [name for name in names if is_url(name)]
    if not names or 0 < len(urls) < len(names):
        raise InputError("give live sources or files, not both" if names else "give at least one source")
    check_duration(duration_s)
    if urls:
        from hil.sources.reading.live_source import LiveSource

        configurations = stored_configurations(options.configuration)
        return Sources([LiveSource(urls, configurations, duration_s, keep_bytes)], True, _unused(options))
    files = list_files(names)
    files.known_late = late_rows or {}
    parts = open_recordings(files, options, duration_s, mapper)
    has_table = not all(isinstance(part, CaptureSource) for part in parts)
    return Sources(parts, False, files.notes + ([] if has_table else _unused(options)), files)


def _unused(options: ReadOptions) -> list[str]:
    given = {
        "--angle-unit": options.angle_unit,
        "--voltage-unit": options.voltage_unit,
        "--line-to-line": options.line_to_line,
        "--rate": options.rate,
        "--columns": options.columns,
    }
    return [
        f"{flag} was not used: it is for tables, such as CSV files." for flag, value in given.items() if value
    ]


def check_duration(duration_s: float | None) -> None:
    if duration_s is not None and not 0 < duration_s < 1e9:
        raise InputError(f"--duration is in seconds and above 0, not {duration_s:g}")
