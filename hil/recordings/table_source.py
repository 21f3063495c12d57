"""A CSV or Parquet recording as a source. It is checked to its end before it gives a frame."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from hil.errors import InputError
from hil.files.csv_table import CsvTable
from hil.files.table import Table
from hil.files.timestamps import TimeParser, iso_text, parse_start
from hil.recordings.assembly import Assembler
from hil.recordings.layout import is_header, layout_of, start_in_name
from hil.recordings.options import ReadOptions
from hil.recordings.part import Step
from hil.recordings.scan import Scan
from hil.recordings.spool import Spool
from hil.recordings.stamps import StampSurvey, Timing, repair_note
from hil.streams.health import StreamHealth
from hil.streams.leap import LeapCounter
from hil.streams.samples import Samples, Station
from hil.streams.tally import FrameTally
from pmu_emulator.timing import NS_PER_S


class TableSource:
    def __init__(self, path: Path, is_parquet: bool, options: ReadOptions, duration_s: float | None) -> None:
        self.name, self._options, self._duration_s = str(path), options, duration_s
        self._spool = Spool()
        self._counters: dict[str, _Counters] = {}
        try:
            self._read(path, is_parquet)
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self._spool.close()

    def _read(self, path: Path, is_parquet: bool) -> None:
        options = self._options
        start = options.start or start_in_name(path)
        times = partial(TimeParser, date_order=options.date_order, time_zone=options.time_zone, start=start)
        table: Table
        if is_parquet:
            from hil.recordings.parquet_table import ParquetTable

            table = ParquetTable(path, times)
        else:
            table = CsvTable(path, is_header, times, encoding=options.encoding, decimal=options.decimal)
        layout = layout_of(path, table.columns)
        self._is_ours = layout.is_ours
        scan = Scan(table, layout, options)
        scan.into(self._spool)
        if table.repeated_s:
            raise InputError(
                f"{path}: it holds local times that occur twice when summer time ends, as at "
                f"{iso_text(min(table.repeated_s) * NS_PER_S)}; give that part's offset as --time-zone"
            )
        series = scan.series.all
        radians = [scan.angles.radians_a_unit(one.columns) for one in series]
        self._assembler = Assembler(series, radians, layout.is_ours)
        self._notes = scan.notes
        self._settle_stations()

    def _settle_stations(self) -> None:
        stations = self._assembler.stations
        self._timings = [Timing(station.rate or self._options.rate) for station in stations]
        frequencies_hz = self._survey() if not self._is_ours else {}
        self._odd_frequency = {owner for owner, hz in frequencies_hz.items() if not 40 < hz < 70}
        for owner in sorted(self._odd_frequency)[:1]:
            name, odd = stations[owner].name, frequencies_hz[owner]
            self._notes.append(
                f"the frequency of {name} is about {odd:g}, not a grid's in Hz, and was not used"
            )
        for owner, station in enumerate(stations):
            hz = None if owner in self._odd_frequency else frequencies_hz.get(owner)
            seen_hz = None if hz is None else 50.0 if hz < 55 else 60.0
            nominal_hz = station.nominal_hz or self._options.nominal_hz or seen_hz
            if self._options.nominal_hz and (station.nominal_hz or seen_hz) not in (
                None,
                self._options.nominal_hz,
            ):
                raise InputError(f"{self.name}: {station.name} is not at the frequency that --nominal gives")
            stations[owner] = replace(station, rate=self._timings[owner].rate, nominal_hz=nominal_hz)
        self._notes += dict.fromkeys(note for timing in self._timings if (note := repair_note(timing)))

    def _survey(self) -> dict[int, float]:
        """Settles each station's timing, and gives its typical frequency."""
        options, stations = self._options, self._assembler.stations
        surveys = [StampSurvey() for _ in stations]
        frequencies_hz: dict[int, float] = {}
        has_values = False
        for owner, samples in self._frames():
            present = _has_values(samples)
            surveys[owner].add(samples, present)
            has_values |= bool(np.isfinite(samples.phasors).any())
            known_hz = samples.frequency_hz[np.abs(samples.frequency_hz) > 0]
            if len(known_hz) and not 40 < frequencies_hz.get(owner, 0) < 70:
                frequencies_hz[owner] = float(np.median(known_hz))
        if not has_values:
            raise InputError(f"{self.name}: no row has both a magnitude and an angle")
        start_ns = (
            parse_start(options.start, options.date_order, options.time_zone) if options.start else None
        )
        for owner, survey in enumerate(surveys):
            try:
                self._timings[owner] = survey.timing(self._timings[owner].rate, start_ns)
            except ValueError as error:
                raise InputError(f"{self.name}, station {stations[owner].name}: {error}") from None
        if any(timing.first_slot is not None for timing in self._timings):
            self._check_counted_stamps()
        return frequencies_hz

    def _check_counted_stamps(self) -> None:
        """Rounding of any kind moves stamps within one step; a lost frame moves the later ones beyond it."""
        counts: Counter[int] = Counter()
        moved_ns: dict[int, tuple[int, int]] = {}
        for owner, samples in self._frames():
            timing = self._timings[owner]
            moved = timing.mended(samples.time_ns, counts[owner]) - samples.time_ns
            counts[owner] += len(samples)
            least, most = moved_ns.get(owner, (int(moved[0]), int(moved[0])))
            least, most = moved_ns[owner] = min(least, int(moved.min())), max(most, int(moved.max()))
            if timing.first_slot is not None and max(most - least, most, -least) >= timing.resolution_ns:
                raise InputError(
                    f"{self.name}, station {samples.station.name}: the rounded times cannot be restored, "
                    "because frames are missing or --rate or --start is wrong; export them with all digits"
                )

    def _frames(self) -> Iterator[tuple[int, Samples]]:
        return (frames for rows in self._spool.batches() for frames in self._assembler.frames(rows))

    @property
    def stations(self) -> tuple[Station, ...]:
        first = {station.name: station for station in reversed(self._assembler.stations)}
        return tuple(first[name] for name in dict.fromkeys(s.name for s in self._assembler.stations))

    @property
    def notes(self) -> list[str]:
        return [f"{Path(self.name).name}: {note}." for note in self._notes]

    def steps(self) -> Iterator[Step]:
        counts: Counter[int] = Counter()
        duration_s, end_ns = self._duration_s, None
        for rows in self._spool.batches():
            batch = []
            for owner, samples in self._assembler.frames(rows):
                batch.append(self._mended(owner, samples, counts[owner]))
                counts[owner] += len(samples)
            batch = [samples for samples in batch if len(samples)]
            if duration_s is not None and batch:
                end_ns = end_ns or min(int(s.time_ns.min()) for s in batch) + round(duration_s * NS_PER_S)
                batch = [samples[samples.time_ns < end_ns] for samples in batch]
                if not any(batch):
                    return
            yield Step([self._counted(samples) for samples in batch if len(samples)])

    def _mended(self, owner: int, samples: Samples, frames_before: int) -> Samples:
        samples = replace(samples, time_ns=self._timings[owner].mended(samples.time_ns, frames_before))
        if owner in self._odd_frequency:
            samples = replace(samples, frequency_hz=np.full(len(samples), np.nan))
        return samples if self._is_ours else samples[_has_values(samples)]

    def _counted(self, samples: Samples) -> Samples:
        if samples.station.name not in self._counters:
            self._counters[samples.station.name] = _Counters(samples.station)
        return self._counters[samples.station.name].count(samples)

    def health(self) -> list[StreamHealth]:
        return [(self._counters.get(s.name) or _Counters(s)).health(self.name) for s in self.stations]


def _has_values(samples: Samples) -> NDArray[np.bool_]:
    """Wide tables leave a station's cells empty where its frame is missing."""
    return np.asarray(np.isfinite(samples.phasors).any(axis=1) | np.isfinite(samples.frequency_hz))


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
