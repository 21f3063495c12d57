"""What a PMU reported, under the bench's own names for its channels."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from hil.bench.interface import Received
from hil.bench.signal import Floats, Phasors, inputs_of
from hil.errors import BenchError, InputError
from hil.sources.streams.fleet_block import split_all
from hil.sources.streams.health import StreamHealth
from hil.sources.streams.reader import StreamReader
from hil.sources.streams.samples import Channel, Samples, Station, concatenate

CHANNELS = ("VA", "VB", "VC", "V1", "IA", "IB", "IC", "I1")
Column = Literal["arrival_ns", "frequency_hz", "rocof_hz_s"]
_SUFFIXES = {"A": "A", "B": "B", "C": "C", "+": "1"}


@dataclass(frozen=True)
class Reports:
    station: Station
    identity: Mapping[str, str]  # what the stream says of the device
    time_base: int
    time_ns: NDArray[np.int64]
    arrival_ns: NDArray[np.int64]
    phasors: Mapping[str, Phasors]  # by the names in CHANNELS; only those that the PMU has
    frequency_hz: Floats
    rocof_hz_s: Floats
    stat: NDArray[np.uint16]
    time_quality: NDArray[np.uint8]
    offered: tuple[str, ...] = ()  # of CHANNELS, also those that cannot be told from a second set of inputs
    others: tuple[str, ...] = ()  # the PMU's names for the phasors that are not in `phasors`
    absent: tuple[Column, ...] = ()  # what the recording does not keep: no fault of the PMU's
    corrupt: int = 0  # damaged frames that came among these

    def wired_channels(self, wired: Collection[str]) -> list[str]:
        """Those of its channels whose inputs are all wired."""
        return [name for name in self.phasors if set(inputs_of(name)) <= set(wired)]


def decode(
    received: Received, station: str | None = None, channels: Mapping[str, str] | None = None
) -> Reports:
    """`channels` gives the PMU's names for ours; without it they are recognised from the stream."""
    reader = StreamReader()
    blocks = split_all(reader.feed_chunks(received.chunks, received.arrival_ns) + reader.restart())
    names = list(dict.fromkeys(block.station.name for block in blocks))
    if not names:
        raise BenchError("the PMU sent no data frames")
    if station not in names and (station is not None or len(names) > 1):
        raise InputError(
            f"the stream holds {', '.join(names)}; name one of them as the station in the rig file"
        )
    blocks = [block for block in blocks if block.station.name == (station or names[0])]
    if len({block.station for block in blocks}) > 1:
        raise BenchError("the PMU changed its configuration while a signal was being played")
    samples = concatenate(blocks)
    health = next(health for health in reader.health() if samples.station in health.stations)
    assert health.configuration is not None
    identity = stream_identity(samples.station, health)
    reports = reports_of(samples, identity, health.configuration.time_base, channels or {})
    return replace(reports, corrupt=received.corrupt + health.bad_frames)


def stream_identity(station: Station, health: StreamHealth) -> dict[str, str]:
    """What a stream says of one of its stations. A table, which has no configuration frame, says less."""
    if health.configuration is None:
        idcode = {} if station.idcode is None else {"ID code": str(station.idcode)}
        return {"Station": station.name, **idcode, "Phasors": ", ".join(c.name for c in station.channels)}
    pmu = health.configuration.pmus[[each.name for each in health.stations].index(station.name)]
    return {
        "Station": station.name,
        "ID code": str(pmu.idcode),
        "Phasors": ", ".join(channel.name for channel in pmu.phasors),
        "Configuration count": str(pmu.change_count),
    } | ({"Header": health.header} if health.header else {})


def reports_of(
    samples: Samples,
    identity: Mapping[str, str],
    time_base: int,
    channels: Mapping[str, str],
    absent: tuple[Column, ...] = (),
    named_in: str = "the rig file",
) -> Reports:
    """`channels` gives the PMU's names for ours, and errors say that they are `named_in` that file."""
    columns = _columns(samples.station, channels, named_in)
    offered = {*columns, *map(_role, samples.station.channels)}
    return Reports(
        samples.station,
        identity,
        time_base,
        samples.time_ns,
        samples.time_ns if samples.arrival_ns is None else samples.arrival_ns,
        {name: samples.phasors[:, columns[name]] for name in CHANNELS if name in columns},
        samples.frequency_hz,
        samples.rocof_hz_s,
        samples.stat,
        samples.time_quality,
        tuple(name for name in CHANNELS if name in offered),
        tuple(each.name for at, each in enumerate(samples.station.channels) if at not in columns.values()),
        (*absent, "arrival_ns") if samples.arrival_ns is None else absent,
    )


def _role(channel: Channel) -> str | None:
    if channel.phase not in _SUFFIXES:
        return None
    return ("V" if channel.kind == "voltage" else "I") + _SUFFIXES[channel.phase]


def _columns(station: Station, given: Mapping[str, str], named_in: str) -> dict[str, int]:
    theirs = [channel.name for channel in station.channels]
    for name in given.values():
        if theirs.count(name) != 1:
            count = "several phasors" if name in theirs else "no phasor"
            raise InputError(f"{station.name} has {count} called {name!r}; it has {', '.join(theirs)}")
    columns = {ours: theirs.index(name) for ours, name in given.items()}
    for column, channel in enumerate(station.channels):
        if (ours := _role(channel)) is None or channel.name in given.values():
            continue
        if given and _is_repeated(station, column):
            continue  # with several sets of inputs, only the rig file knows which is wired
        if columns.setdefault(ours, column) != column and ours not in given:
            raise InputError(
                f"{station.name} has two phasors that could be {ours}, {theirs[columns[ours]]!r} and "
                f"{channel.name!r}; say in {named_in} which channels are wired"
            )
    return columns


def _is_repeated(station: Station, column: int) -> bool:
    roles = [(channel.kind, channel.phase) for channel in station.channels]
    return roles.count(roles[column]) > 1
