"""Records live sources, and converts recordings."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from itertools import chain, islice
from pathlib import Path
from typing import BinaryIO, TypeVar

from hil.errors import BenchError, InputError
from hil.parsing.options import ReadOptions
from hil.procedures.recording.faults import FaultyPackets, FaultySamples
from hil.procedures.recording.packets.rewriting import Change
from hil.procedures.recording.writing.replacing import kept_until_replaced, whole_or_not_at_all
from hil.procedures.recording.writing.sink import BATCH_ROWS, RowMaker, TableSink
from hil.procedures.recording.writing.summary import summary
from hil.results.result import Result
from hil.scenario.faults import Faults, FaultsLike
from hil.sources.opening import Sources, open_sources
from hil.sources.reading.capture_source import stored_configurations
from hil.sources.streams.samples import Samples

FORMATS = {".pcap": "pcap", ".csv": "csv", ".parquet": "parquet", ".bin": "raw", ".raw": "raw", ".c37": "raw"}
_BATCH_PACKETS = 10_000

Batch = TypeVar("Batch")
Progress = Callable[[Sources], None]


def record(
    sources: str | Path | Sequence[str | Path],
    to: str | Path,
    *,
    duration_s: float | None = None,
    options: ReadOptions | None = None,
    overwrite: bool = False,
    faults: FaultsLike | None = None,
    progress: Progress | None = None,
) -> Result:
    """Record live sources, or convert recordings.

    Args:
        sources: A URL, a file or a folder; or several, all live or all not.
        to: The file to write. Its ending gives the format.
        duration_s: Stop after this long. None reads files to their end, and live sources until Ctrl-C.
        options: How to read what a file does not say about itself.
        overwrite: Replace the file if it exists.
        faults: A faults file, or a mapping of its keys, to lay over the data.
        progress: Called with the open sources, at the start and after each write.

    Returns:
        A result that says what was written and what was lost.

    Raises:
        InputError: A source or the faults cannot be read, a source is empty, or the file exists or cannot
            be made.
        BenchError: A live source cannot be reached, or writing failed. A conversion then leaves no file.
    """
    path, options = Path(to), options or ReadOptions()
    kind = _format_of(path)
    _check_target(path, overwrite)
    is_table = kind in ("csv", "parquet")
    laid = None if faults is None else Faults(faults)
    with open_sources(sources, duration_s=duration_s, options=options, keep_bytes=not is_table) as opened:
        inputs = [*opened.paths, options.configuration]
        if path.exists() and any(name and path.samefile(name) for name in inputs):
            raise InputError(f"{path} is a source too; record to another file")
        if laid and opened.live:
            _check_live(opened, laid, is_table)
        notes = write_sources(opened, path, options, overwrite=overwrite, progress=progress, faults=laid)
        result = summary(opened, path, kind)
    return replace(result, notes=[*result.notes, *notes])


def write_sources(
    opened: Sources,
    path: Path,
    options: ReadOptions,
    *,
    overwrite: bool = False,
    progress: Progress | None = None,
    change: Change | None = None,
    faults: Faults | None = None,
) -> list[str]:
    """Write open sources as `record` does, with its errors, and give the notes on the writing.

    `change` alters the phasors and STAT words of files. It gives the same block if nothing is to change.
    """
    require_magnitudes(opened)
    kind = _format_of(path)
    is_table = kind in ("csv", "parquet")
    target = _Target(path, kind, overwrite, progress or (lambda _: None), faults)
    try:
        with target.files:
            notes = (
                target.write_table(opened, change) if is_table else target.write_wire(opened, options, change)
            )
            _check_not_empty(opened, is_table)
            if faults:
                if not opened.live:  # a capture may bring a station at any time
                    faults.check_stations()
                notes += faults.check_reached()
                notes += [faults.note, "The counts above are those of the source, before the faults."]
    except OSError as error:
        cause = f"cannot write {path}: {error.strerror or error}"
        if not target.has_begun:
            raise InputError(cause) from None
        is_kept = opened.live and target.has_frames
        outcome = "the old file is unchanged" if path.exists() else "no file was made"
        raise BenchError(f"{cause}; {'what was written can be read' if is_kept else outcome}") from None
    return notes


def require_magnitudes(sources: Sources) -> None:
    for station in sources.stations:
        if not all(channel.has_magnitude for channel in station.channels):
            raise InputError(f"{station.name!r} has angles with no magnitudes, which a frame cannot hold")


def _check_live(sources: Sources, faults: Faults, is_table: bool) -> None:
    """Now, and not when the recording is over."""
    if is_table:
        faults.check_stations(station.name for station in sources.stations)
        return
    for entry in sources.health():
        if entry.configuration:
            faults.check_stream(entry.configuration)
    faults.check_stations()


def _format_of(path: Path) -> str:
    if path.suffix.lower() not in FORMATS:
        raise InputError(f"--to {path}: the file's ending must be one of {', '.join(FORMATS)}")
    return FORMATS[path.suffix.lower()]


def _check_target(path: Path, overwrite: bool) -> None:
    if not path.parent.is_dir():
        raise InputError(f"--to {path}: there is no folder {path.parent}")
    if path.is_dir():
        raise InputError(f"--to {path} is a folder")
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists; choose another name, or give --overwrite")


def _check_not_empty(sources: Sources, is_table: bool) -> None:
    if is_table and not any(entry.data_frames for entry in sources.health()):
        cause = f"{sources.parts[0].name}: no data frame can be decoded."
        raise InputError(" ".join([cause, *sources.all_notes]))


class _Target:
    def __init__(
        self, path: Path, kind: str, overwrite: bool, progress: Progress, faults: Faults | None
    ) -> None:
        self._faults = faults
        self._path, self._kind, self._overwrite, self._progress = path, kind, overwrite, progress
        self.files = ExitStack()  # settles, as it ends, which file has the name
        self.has_begun = self.has_frames = False
        self._discard_old: Callable[[], None] = lambda: None

    def write_table(self, sources: Sources, change: Change | None) -> list[str]:
        maker, faulty = RowMaker(), FaultySamples(self._faults) if self._faults else None
        batches = self._begun(sources, sources.batches() if sources.live else _batched(sources))
        with closing(self._table_sink(sources.live)) as sink:
            for batch in batches:
                if batch := faulty.laid(batch) if faulty else batch:
                    sink.write(maker.rows(map(change, batch) if change else batch))
                self._wrote(sources, bool(batch))
        renamed = ", ".join(maker.renamed[:8])
        return [f"Names that were empty or repeated became {renamed}."] if renamed else []

    def _table_sink(self, live: bool) -> TableSink:
        if self._kind == "csv":
            from hil.procedures.recording.writing.csv_writer import CsvWriter

            return CsvWriter(self._create(live))
        from hil.procedures.recording.writing.parquet_writer import JournalledParquetWriter, ParquetWriter
        from hil.sources.tables.journal import journal_of

        if live:
            return JournalledParquetWriter(self._path, self._create(live, journal_of(self._path)))
        return ParquetWriter(self._create(live))

    def write_wire(self, sources: Sources, options: ReadOptions, change: Change | None) -> list[str]:
        from hil.procedures.recording.packets.wire import PacketFeed
        from hil.procedures.recording.writing.packet_writers import (
            PcapPacketWriter,
            RawWriter,
            shared_idcode_error,
        )

        is_raw = self._kind == "raw"
        for idcode, count in Counter(entry.idcode for entry in sources.health()).items():
            if is_raw and sources.live and idcode is not None and count > 1:
                raise shared_idcode_error(idcode)
        faulty = FaultyPackets(self._faults) if self._faults else None
        wire = PacketFeed(
            sources, stored_configurations(options.configuration), is_raw or bool(faulty), change
        )
        packets = wire.packets()
        batches = (
            wire.live_steps() if sources.live else iter(lambda: list(islice(packets, _BATCH_PACKETS)), [])
        )
        batches = self._begun(sources, batches)
        file = self._create(sources.live)
        with closing(RawWriter(file) if is_raw else PcapPacketWriter(file)) as sink:
            for batch in batches:
                sink.write(laid := faulty.laid(batch) if faulty else batch)
                self._wrote(sources, bool(laid))
            if faulty:
                sink.write(faulty.finish())
        return wire.notes + (faulty.notes if faulty else [])

    def _begun(self, sources: Sources, batches: Iterator[Batch]) -> Iterator[Batch]:
        """No file is touched before the first batch is in hand."""
        self._progress(sources)
        return chain(list(islice(batches, 1)), batches)

    def _create(self, live: bool, journal: Path | None = None) -> BinaryIO:
        """Half a conversion would pass for a whole one. A live recording cannot be repeated, so it stays."""
        if live:
            _check_target(self._path, self._overwrite)
            paths = [self._path, journal] if journal else [self._path]
            if journal and journal.exists() and not self._overwrite:
                raise InputError(f"{journal} exists; choose another name, or give --overwrite")
            self._discard_old = self.files.enter_context(kept_until_replaced(paths))
            path = paths[-1]
        else:
            path = self.files.enter_context(whole_or_not_at_all(self._path, self._overwrite))
        file = self.files.enter_context(path.open("xb"))
        self.has_begun = True
        return file

    def _wrote(self, sources: Sources, has_frames: bool) -> None:
        if has_frames:
            self.has_frames = True
            self._discard_old()
        self._progress(sources)


def _batched(blocks: Iterable[Samples]) -> Iterator[list[Samples]]:
    batch, rows = [], 0
    for samples in blocks:
        batch.append(samples)
        rows += max(samples.phasors.size, len(samples))
        if rows >= BATCH_ROWS:
            yield batch
            batch, rows = [], 0
    yield batch
