"""A table as a source. It is checked to its end before it gives a frame."""

from collections import Counter
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from pathlib import Path

from hil.errors import InputError
from hil.parsing.options import ReadOptions
from hil.parsing.timestamps import iso_text
from hil.sources.reading.part import SourceBlock
from hil.sources.streams.fleet_block import FleetBlock
from hil.sources.streams.health import StreamHealth
from hil.sources.streams.leap import LeapCounter
from hil.sources.streams.samples import Samples, Station
from hil.sources.streams.tally import FrameTally
from hil.sources.tables.assembly import Assembler
from hil.sources.tables.columns.layout import ColumnLayout
from hil.sources.tables.columns.starter_map import offer_of_a_map
from hil.sources.tables.recording import RecordingTable
from hil.sources.tables.scan import Scan
from hil.sources.tables.split_device import phases_read_as_stations
from hil.sources.tables.spool import Spool
from hil.sources.tables.survey import Survey
from pmu_emulator.timing import NS_PER_S


class TableSource:
    def __init__(self, path: Path, options: ReadOptions, duration_s: float | None) -> None:
        self.name, self._options, self._duration_s = str(path), options, duration_s
        self._spool = Spool()
        self._counters: dict[str, _Counters] = {}
        try:
            with closing(RecordingTable(path, options)) as recording:
                self._read(recording)
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self._spool.close()

    def _read(self, recording: RecordingTable) -> None:
        table, layout = recording.table, recording.layout
        if layout.faults:
            raise self._refusal(layout, layout.faults[0])
        scan = Scan(table, layout, self._options)
        scan.into(self._spool)
        if table.repeated_s:
            raise InputError(
                f"{self.name}: it holds local times that occur twice when summer time ends, as at "
                f"{iso_text(min(table.repeated_s) * NS_PER_S)}; give that part's offset as --time-zone"
            )
        scan.series.settle_line_to_line()
        series = scan.series.all
        radians = [
            scan.angles.radians_a_unit(one.columns.second) if one.columns.second else 0 for one in series
        ]
        self._assembler = Assembler(series, radians, layout.is_ours)
        self._check_stations(layout)
        stations = self._assembler.stations
        stations = [replace(each, nominal_hz=each.nominal_hz or recording.nominal_hz) for each in stations]
        self._survey = Survey(self.name, stations, self._options, layout.is_ours)
        if not (layout.is_ours and recording.is_parquet):
            is_newest_first = self._spool.is_newest_first or recording.was_newest_first
            self._survey.look_at(self._frames, is_newest_first, recording.is_relative)
        self._notes = [*scan.notes, *self._survey.notes]

    def _check_stations(self, layout: ColumnLayout) -> None:
        if len(layout.unconfirmed_stations) < 3:
            return
        blocks = (samples for _, samples in self._assembler.frames(next(self._spool.batches())))
        if names := phases_read_as_stations(blocks, layout.unconfirmed_stations):
            raise self._refusal(
                layout, f"{', '.join(names)} lie 120° apart, and may be one device's phases, not stations"
            )

    def _refusal(self, layout: ColumnLayout, fault: str) -> InputError:
        return InputError(f"{self.name}: {fault}. {offer_of_a_map(Path(self.name), layout)}")

    def _frames(self) -> Iterator[tuple[int, Samples]]:
        return (frames for rows in self._spool.batches() for frames in self._assembler.frames(rows))

    @property
    def stations(self) -> tuple[Station, ...]:
        first = {station.name: station for station in reversed(self._survey.stations)}
        return tuple(first[name] for name in dict.fromkeys(s.name for s in self._survey.stations))

    @property
    def notes(self) -> list[str]:
        return [f"{Path(self.name).name}: {note}." for note in self._notes]

    def steps(self) -> Iterator[SourceBlock]:
        counts: Counter[int] = Counter()
        duration_s, end_ns = self._duration_s, None
        for rows in self._spool.batches():
            batch = []
            for owner, samples in self._assembler.frames(rows):
                batch.append(self._survey.mended(owner, samples, counts[owner]))
                counts[owner] += len(samples)
            batch = [samples for samples in batch if len(samples)]
            if duration_s is not None and batch:
                end_ns = end_ns or min(int(s.time_ns.min()) for s in batch) + round(duration_s * NS_PER_S)
                batch = [samples[samples.time_ns < end_ns] for samples in batch]
                if not any(batch):
                    return
            yield SourceBlock([FleetBlock.of(self._counted(samples)) for samples in batch if len(samples)])

    def _counted(self, samples: Samples) -> Samples:
        if samples.station.name not in self._counters:
            self._counters[samples.station.name] = _Counters(samples.station)
        return self._counters[samples.station.name].count(samples)

    def health(self) -> list[StreamHealth]:
        return [(self._counters.get(s.name) or _Counters(s)).health(self.name) for s in self.stations]


class _Counters:
    def __init__(self, station: Station) -> None:
        self._station, self._changes = station, 0
        self._tally, self._leaps = FrameTally(station.rate or 1), LeapCounter(station.rate or 1)

    def count(self, samples: Samples) -> Samples:
        if samples.station is not self._station:
            self._station, self._changes = samples.station, self._changes + 1
            self._tally.change_rate(samples.station.rate or 1, 1000)
            self._leaps.period_ns = NS_PER_S / (samples.station.rate or 1)
        samples = replace(samples, leap_s=self._leaps.count(samples.time_ns, samples.time_quality))
        self._tally.add(samples.continuous_ns)
        return samples

    def health(self, source: str) -> StreamHealth:
        station, counts = self._station, self._tally.counts()
        return StreamHealth(
            source,
            station.idcode,
            station.rate,
            (station,),
            leap_seconds=self._leaps.leap_seconds,
            configuration_changes=self._changes,
            **(counts if station.rate else counts | {"uneven_frames": 0}),
        )
