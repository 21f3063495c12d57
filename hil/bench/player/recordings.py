"""One PMU's blocks from recordings of any format, with what each recording knows of the device."""

import hashlib
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path

import numpy as np

from hil.bench.interface import Mode
from hil.bench.player.file import FILE_NAME
from hil.bench.reports import Column, Reports, reports_of, stream_identity
from hil.bench.signal import Floats
from hil.errors import InputError
from hil.parsing.options import ReadOptions
from hil.sources.client.address import is_url
from hil.sources.opening import Sources, open_sources
from hil.sources.streams.samples import Samples
from pmu_emulator.timing import NS_PER_S

_HISTORIAN_TICKS = 65_536  # a second, in a PI archive


@dataclass(frozen=True)
class Provenance:
    """Where some frames came from. It is stored with them: rename no field."""

    recording: str
    identity: Mapping[str, str]
    time_base: int | None  # None for a table
    named_by_file: bool = False  # the station's name is only the file's
    sha256: str = ""  # of the recording; earlier releases kept none

    def contradiction(self, earlier: "Provenance") -> str:
        """Why the two cannot be of one device, or nothing."""
        # Other programs name stations and channels as they like when they write a table.
        unsure = {"Phasors"} if None in (self.time_base, earlier.time_base) else set()
        unsure |= {"Station"} if self.named_by_file or earlier.named_by_file else set()
        for key, value in self.identity.items():
            if key not in unsure and earlier.identity.get(key, value) != value:
                return f"its {key} is {value!r}, but was {earlier.identity[key]!r} in {earlier.recording}"
        return ""

    def reports(self, samples: Samples, channels: Mapping[str, str]) -> Reports:
        """`channels` gives the PMU's names for the bench's."""
        if self.time_base is not None:
            return reports_of(samples, self.identity, self.time_base, channels, named_in=FILE_NAME)
        columns: dict[Column, Floats] = {
            "frequency_hz": samples.frequency_hz,
            "rocof_hz_s": samples.rocof_hz_s,
        }
        absent = tuple(name for name, values in columns.items() if np.isnan(values).all())
        return reports_of(samples, self.identity, _time_base_of_table(samples), channels, absent, FILE_NAME)


@dataclass(frozen=True)
class RecordedBlock:
    provenance: Provenance
    samples: Samples  # with times that run on through a leap second
    corrupt: int  # damaged frames that came among them


def _time_base_of_table(samples: Samples) -> int:
    """A table's times may be rounded to a historian's tick, or a power of ten up to the millisecond."""
    unit_ns = max(math.gcd(int(np.gcd.reduce(samples.time_ns)), 10**6), 1000)
    ticks = samples.time_ns % NS_PER_S / NS_PER_S * _HISTORIAN_TICKS
    off_ns = abs(ticks - np.rint(ticks)).max() * NS_PER_S / _HISTORIAN_TICKS
    return min(NS_PER_S // unit_ns, _HISTORIAN_TICKS if off_ns <= unit_ns else NS_PER_S)


def _checksum(spec: Path) -> str:
    """SHA-256 of the file; of a wildcard, a folder or a COMTRADE record, of its files joined by name."""
    paths = (
        [spec] if spec.is_file() else [*(spec.iterdir() if spec.is_dir() else spec.parent.glob(spec.name))]
    )
    paths += [
        data
        for path in paths
        if path.suffix.lower() == ".cfg"
        for data in path.parent.iterdir()
        if (data.stem, data.suffix.lower()) == (path.stem, ".dat")
    ]
    digest = hashlib.sha256()
    for path in sorted(filter(Path.is_file, set(paths))):
        with path.open("rb") as file:
            hashlib.file_digest(file, lambda: digest)
    return digest.hexdigest()


def recorded_blocks(
    specs: Sequence[str | Path],
    options: ReadOptions | None,
    mode: Mode,
    station: str | None,
    notes: list[str],
) -> Iterator[RecordedBlock]:
    """The recordings are taken in order of their starts, so that those cut from one stream join again.

    What was assumed in reading is added to `notes`. Raises InputError for a live source, a file that
    cannot be read, or one in which the station is missing or in doubt.
    """
    if live := [spec for spec in specs if is_url(str(spec))]:
        raise InputError(f"{live[0]}: is live; store it first, with `pmu-hil record SOURCE --to FILE.pcap`")
    with ExitStack() as opened:
        streams = []
        for spec in specs:
            sources = opened.enter_context(open_sources(spec, options=options))
            blocks = _blocks_of(Path(spec), sources, mode, station)
            streams.append((next(blocks), blocks, sources))
        for first, rest, sources in sorted(streams, key=lambda stream: int(stream[0].samples.time_ns[0])):
            yield from chain([first], rest)
            notes += sources.notes


def _blocks_of(path: Path, sources: Sources, mode: Mode, wanted: str | None) -> Iterator[RecordedBlock]:
    names: dict[str, None] = {}
    sha256, corrupt = _checksum(path), 0
    # One file comes in large blocks; the files of a wildcard must be merged by time.
    for samples in chain.from_iterable(sources.batches()) if len(sources.parts) == 1 else sources:
        station = samples.station
        names |= dict.fromkeys(each.name for each in (*sources.stations, station))
        if wanted is None and len(names) > 1:
            raise InputError(f"{path}: holds {', '.join(names)}; name one as the station in {FILE_NAME}")
        if not len(samples) or wanted not in (None, station.name):
            continue
        streams = [each for each in sources.health() if station.name in (s.name for s in each.stations)]
        health, earlier, corrupt = streams[0], corrupt, sum(each.bad_frames for each in streams)
        time_base = None if health.configuration is None else health.configuration.time_base
        named_by_file = time_base is None and path.stem.startswith(station.name)
        provenance = Provenance(path.name, stream_identity(station, health), time_base, named_by_file, sha256)
        completed = replace(
            station, nominal_hz=station.nominal_hz or mode.nominal_hz, rate=station.rate or mode.rate
        )
        leap_ns = samples.continuous_ns - samples.time_ns
        arrival_ns = None if samples.arrival_ns is None else samples.arrival_ns + leap_ns
        samples = replace(
            samples, station=completed, time_ns=samples.continuous_ns, arrival_ns=arrival_ns, leap_s=None
        )
        yield RecordedBlock(provenance, samples, corrupt - earlier)
    if not names:
        raise InputError(f"{path}: holds no data frames")
    if wanted is not None and wanted not in names:
        raise InputError(f"{path}: has no station {wanted!r}; it holds {', '.join(names)}")
