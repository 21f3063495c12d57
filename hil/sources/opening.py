"""One way in for every SOURCE: live PMUs, captures, raw frames and tables."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing
from pathlib import Path
from typing import TYPE_CHECKING, Self

from hil.errors import InputError
from hil.parsing.options import ReadOptions
from hil.parsing.table_files import WORKBOOK_MARKS, refuse_other_formats
from hil.parsing.text import read_bytes
from hil.sources.captures import capture_kind
from hil.sources.client.address import is_url
from hil.sources.reading.abreast import abreast
from hil.sources.reading.capture_source import CaptureSource, stored_configurations
from hil.sources.reading.merge import merged
from hil.sources.reading.part import Part
from hil.sources.streams.fleet_block import FleetBlock
from hil.sources.streams.health import StreamHealth
from hil.sources.streams.samples import Samples, Station
from hil.sources.tables.comtrade.files import is_comtrade

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["ReadOptions", "Sources", "open_sources"]

# Their frames would be found, but as damaged raw frames among the packets' headers.
_OTHER_CAPTURES = (b"snoop\0", b"GMBU", b"XCP\0", b"\x34\xcd\xb2\xa1", b"\xa1\xb2\xcd\x34")


class Sources:
    """Open sources. Iterating gives blocks of samples, once, in bounded memory.

    Files are merged in time order, a second at a time; live frames come as they arrive.
    """

    def __init__(self, parts: Sequence[Part], live: bool, notes: Sequence[str] = ()) -> None:
        self.parts, self.live, self._notes = parts, live, notes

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
        """Instead of iterating: large blocks, one file after the other. Live, a list every 0.2 s or so."""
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
        return list(dict.fromkeys([*self._notes, *(note for part in self.parts for note in part.notes)]))

    @property
    def all_notes(self) -> list[str]:
        """With those of every stream's health, each once."""
        return list(dict.fromkeys([*self.notes, *(note for entry in self.health() for note in entry.notes)]))


def fleet_batches(sources: Sources) -> Iterator[list[FleetBlock]]:
    """Instead of iterating: lists of blocks, each list the next stretch of time of all the sources."""
    return abreast([(step.blocks for step in part.steps()) for part in sources.parts])


def open_sources(
    specs: str | Path | Sequence[str | Path],
    *,
    duration_s: float | None = None,
    options: ReadOptions | None = None,
    keep_bytes: bool = False,
) -> Sources:
    """Connect to live sources, or open files.

    Args:
        specs: A URL or a file, or several of one kind.
        duration_s: Bounds live sources, and each file from its first frame.
        options: How to read what a file does not say about itself.
        keep_bytes: Keep the bytes of live sources too, for a recorder.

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
    configurations = stored_configurations(options.configuration)
    if urls:
        from hil.sources.reading.live_source import LiveSource

        return Sources([LiveSource(urls, configurations, duration_s, keep_bytes)], True, _unused(options))
    with ExitStack() as opened:
        parts: list[Part] = []
        for path in _existing(names):
            if path.suffix.lower() == ".toml":
                from hil.sources.reading.scenario_source import ScenarioSource

                parts.append(ScenarioSource(path, (), duration_s))
            elif _is_capture(path):
                parts.append(CaptureSource(path, configurations, duration_s))
            else:
                parts.append(_open_table(path, options, duration_s))
            opened.enter_context(closing(parts[-1]))
        opened.pop_all()
    has_table = not all(isinstance(part, CaptureSource) for part in parts)
    return Sources(parts, False, [] if has_table else _unused(options))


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


def _existing(names: list[str]) -> list[Path]:
    paths: dict[Path, Path] = {}
    if not all(name.strip() for name in names):
        raise InputError("a SOURCE is empty; give a file or an address")
    for path in map(Path, names):
        if path.is_dir():
            raise InputError(f"{path} is a folder; name its files, as in {path / '*.csv'}")
        # Windows shells leave wildcards to the program.
        matches = [path] if path.exists() or not path.name else sorted(path.parent.glob(path.name))
        if not matches:
            hint = "; a live source is written tcp://HOST:PORT?id=N" * (":" in path.name)
            raise InputError(f"{path}: no such file{hint}")
        for match in matches:
            if not match.is_file():
                raise InputError(f"{match} is not an ordinary file; save it first")
            if paths.setdefault(match.resolve(), match) is not match:
                raise InputError(f"{match} is given twice")
    # A wildcard finds both parts of a COMTRADE record.
    records = {path.with_suffix("") for path in paths if path.suffix.lower() == ".cfg" and is_comtrade(path)}
    return [
        given
        for path, given in paths.items()
        if path.suffix.lower() != ".dat" or path.with_suffix("") not in records
    ]


def _is_capture(path: Path) -> bool:
    head = read_bytes(path, 8)
    if head.startswith(_OTHER_CAPTURES):
        raise InputError(f"{path} is a capture in another format; save it as pcapng in Wireshark")
    return not head.startswith(WORKBOOK_MARKS) and not is_comtrade(path) and capture_kind(path) is not None


def _open_table(path: Path, options: ReadOptions, duration_s: float | None) -> Part:
    from hil.sources.tables.table_source import TableSource

    refuse_other_formats(path)
    head = read_bytes(path, 1024)
    is_binary = sum(0 < byte < 9 for byte in head) > 10
    if (
        is_binary
        and not head.startswith((b"PAR1", b"\xff\xfe", b"\xfe\xff", *WORKBOOK_MARKS))
        and not is_comtrade(path)
    ):
        raise InputError(f"{path} is not pcap, pcapng, raw C37.118 frames, CSV, Parquet, Excel or COMTRADE")
    return TableSource(path, options, duration_s)
