"""A table, or consecutive files of one, as a source. Rows in order of time are read once, as they come.

    rows -> scan -> ordering -> assembly -> survey and retiming -> blocks of frames

Only `rows` knows where a file ends. So nothing that is learned depends on how the recording was cut.
"""

from collections.abc import Iterator, Sequence
from itertools import chain, islice
from pathlib import Path

from hil.parsing.options import ReadOptions
from hil.sources.mapping import Mapper
from hil.sources.streams.fleet_block import FleetBlock, split_all
from hil.sources.streams.samples import Station
from hil.sources.tables.angles import AngleUnits
from hil.sources.tables.assembly import Assembler, OwnedBlock
from hil.sources.tables.columns.starter_map import refusal
from hil.sources.tables.opener import is_parquet
from hil.sources.tables.ordering import BATCH_BYTES, LateRows
from hil.sources.tables.recording import OnError, RecordingTable
from hil.sources.tables.retiming import Retiming
from hil.sources.tables.scan import Scan
from hil.sources.tables.seams import Seams
from hil.sources.tables.split_device import phases_read_as_stations
from hil.sources.tables.survey import ENOUGH_FRAMES, Survey
from pmu_emulator.timing import NS_PER_S


class TableSource:
    """`paths` are those of a `TableRun`. A damaged one is reported to `on_error`, which may raise."""

    def __init__(
        self,
        paths: Sequence[Path],
        options: ReadOptions,
        duration_s: float | None,
        mapper: Mapper = map,
        on_error: OnError | None = None,
        seams: Seams | None = None,
        late: LateRows | None = None,
    ) -> None:
        self._path, self._duration_s, self._late = paths[0], duration_s, late or LateRows()
        self.seams = seams = seams or Seams({})
        self._recording = recording = RecordingTable(paths, options, mapper, on_error, seams=seams)
        self._ordering = recording.ordering
        self._pieces = recording.records(lambda rows, time_ns: self._scan.records(rows, time_ns))
        try:
            self._layout = layout = recording.layout
            if layout.faults:
                raise refusal(self._path, layout, layout.faults[0])
            name, angles = str(self._path), AngleUnits(self._path, layout.channels, options.angle_unit)
            self._scan = Scan(layout, options, angles)
            retiming = Retiming(name, options, self._ordering, recording.is_relative, layout.is_ours)
            self._survey = Survey(name, options, angles, retiming, layout)
            is_exact = layout.is_ours and is_parquet(self._path)
            self._steps = (self._survey.trusted if is_exact else self._survey.mended)(self._batches())
            self._first = list(islice(self._steps, 1))  # it shows the stations, and most refusals
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self._first, self._steps = [], iter(())
        self._pieces.close()
        self._recording.close()

    @property
    def stations(self) -> tuple[Station, ...]:
        return self._survey.stations

    @property
    def progress(self) -> float:
        return self._recording.progress

    @property
    def notes(self) -> list[str]:
        notes = [*self._scan.notes, *self._survey.notes]
        if late := self._late.count:
            notes.append(f"rows far behind their place in time, read as frames that came late: {late:,}")
        return [*self._recording.notes, *(f"{self._path.name}: {note}." for note in notes)]

    def steps(self) -> Iterator[list[FleetBlock]]:
        end_ns = None
        for blocks in filter(None, chain(_emptied(self._first), self._steps)):
            if self._duration_s is not None:
                first_ns = min(int(block.time_ns.min()) for block in blocks)
                end_ns = end_ns or first_ns + round(self._duration_s * NS_PER_S)
                if first_ns >= end_ns:
                    return
                blocks = list(filter(len, (block[block.time_ns < end_ns] for block in blocks)))
            yield blocks

    def _batches(self) -> Iterator[list[OwnedBlock]]:
        layout, rows = self._layout, max(1, BATCH_BYTES // self._scan.dtype.itemsize)
        assembler = Assembler(self._scan, layout.is_ours, "station" in layout.labels)
        rows = rows if layout.labels else min(rows, ENOUGH_FRAMES)
        for number, batch in enumerate(self._ordering.batches(self._pieces, rows, self._late)):
            blocks = list(assembler.blocks(batch))
            if not number:
                self._check_stations([owned.block for owned in blocks])
            yield blocks

    def _check_stations(self, blocks: list[FleetBlock]) -> None:
        if names := phases_read_as_stations(split_all(blocks), self._layout.unconfirmed_stations):
            fault = f"{', '.join(names)} lie 120° apart, and may be one device's phases, not stations"
            raise refusal(self._path, self._layout, fault)


def _emptied(held: list[list[FleetBlock]]) -> Iterator[list[FleetBlock]]:
    while held:
        yield held.pop(0)
