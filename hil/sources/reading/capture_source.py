"""Consecutive pcap, pcapng or raw frame files as one source."""

from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import chain, starmap
from pathlib import Path

import numpy as np

from hil.errors import InputError
from hil.sources.captures import Chunk, Flow
from hil.sources.captures.reader import CaptureReader
from hil.sources.reading.framing import Framer
from hil.sources.reading.part import DeviceBytes, SourceBlock, Unread, undecoded
from hil.sources.reading.routing import carries_data, routed
from hil.sources.reading.succession import recording_name
from hil.sources.streams.channels import StationNames
from hil.sources.streams.fleet_block import FleetBlock
from hil.sources.streams.health import StreamHealth
from hil.sources.streams.reader import StreamReader
from hil.sources.streams.samples import Station
from pmu_emulator.c37118 import Configuration, at_level
from pmu_emulator.serving.sockets import url_place
from pmu_emulator.timing import NS_PER_S

MAX_DEVICES = 10_000
_STEP_BYTES = 2**20
_LARGEST_STEP_BYTES = 32 * 2**20  # more than the capture is read at once
_STEPS_TO_FIND_STATIONS = 4


class CaptureSource:
    """`give_up` hears of a file that cannot be read; unless it raises, the next one is read."""

    def __init__(
        self,
        paths: list[Path],
        configurations: Sequence[Configuration],
        duration_s: float | None,
        give_up: Callable[[Path, InputError], None] | None = None,
        repeated: Mapping[Path, int] | None = None,
    ) -> None:
        self._repeated = repeated or {}  # the first packets of each file, which the one before it had too
        self.paths, self.name = paths, recording_name(paths)
        self._configurations, self._give_up = configurations, give_up
        self._begin(duration_s, StationNames())
        self.keepers = self._names.keepers
        if self.keepers:  # which side of a concentrator comes first is chance
            self.close()
            self._begin(duration_s, StationNames(self.keepers))

    def _begin(self, duration_s: float | None, names: StationNames) -> None:
        self.progress = 0.0
        self._capture = CaptureReader(self.name)
        self._warnings: list[str] = []
        self._former_stations: dict[str, Station] = {}  # all that have had frames
        self._names = names
        self.stations_with_holes: set[str] = set()  # the capture missed bytes of their TCP connection
        self._readers: dict[int, StreamReader] = {}
        self._flows: dict[int, Flow] = {}  # the one that each device sent data on last
        self._rest = self._read(self._wires(duration_s))
        self._early: list[SourceBlock] = []
        for step in self._rest:
            self._early.append(step)
            if step.blocks or len(self._early) >= _STEPS_TO_FIND_STATIONS:
                break

    @property
    def stations(self) -> tuple[Station, ...]:
        now = {station.name: station for reader in self._readers.values() for station in reader.stations}
        return (*now.values(), *(each for name, each in self._former_stations.items() if name not in now))

    @property
    def notes(self) -> list[str]:
        of_streams = [text for reader in self._readers.values() for text in reader.warnings]
        return [*self._warnings, *self._capture.notes, *of_streams]

    @property
    def unread(self) -> list[Unread]:
        return [*starmap(Unread, self._capture.abandoned), *undecoded(self.health())]

    @property
    def capabilities(self) -> list[Configuration]:
        return [each for reader in self._readers.values() for each in reader.capabilities]

    def health(self) -> list[StreamHealth]:
        return [entry for reader in self._readers.values() for entry in reader.health()]

    def close(self) -> None:
        self._rest.close()

    def steps(self) -> Iterator[SourceBlock]:
        early, self._early = iter(self._early), []
        return chain(early, self._rest)

    def _chunks(self) -> Iterator[Chunk]:
        for done, path in enumerate(self.paths):
            try:
                for chunk in self._capture.chunks(path, self._repeated.get(path, 0)):
                    self.progress = (done + self._capture.share_of_file) / len(self.paths)
                    yield chunk
            except InputError as error:
                if self._give_up is None or len(self.paths) == 1:
                    raise
                self._give_up(path, error)
        yield from self._capture.finish()

    def _wires(self, duration_s: float | None) -> Iterator[DeviceBytes]:
        wires = routed(self._chunks())
        return wires if duration_s is None else _first(wires, duration_s, self._configurations)

    def _read(self, wires: Iterator[DeviceBytes]) -> Generator[SourceBlock]:
        step, size = SourceBlock(), 0
        for wire in wires:
            # A step ends where the capture's time moves on, so that its stations cover the same stretch.
            if size >= _STEP_BYTES and (size >= _LARGEST_STEP_BYTES or _comes_after(wire, step.wire[-1])):
                yield self._in_station_order(step)
                step, size = SourceBlock(), 0
            step.blocks.extend(self._feed(wire))
            step.wire.append(wire)
            size += len(wire.chunk.data) + 200
        step.blocks.extend(block for reader in self._readers.values() for block in reader.restart())
        yield self._in_station_order(step)

    def _in_station_order(self, step: SourceBlock) -> SourceBlock:
        """Which flow comes first in a stretch of the file is chance, and should not order a table."""
        place = {station.name: index for index, station in enumerate(self.stations)}
        self._former_stations |= {each.name: each for block in step.blocks for each in block.stations}
        step.blocks.sort(key=lambda block: place.get(block.stations[0].name, len(place)))
        return step

    def _feed(self, wire: DeviceBytes) -> list[FleetBlock]:
        chunk, reader = wire.chunk, self._reader(wire.device)
        if wire.is_command:
            reader.feed_commands(chunk.data, None if chunk.time_ns is None else int(chunk.time_ns[0]))
            return []
        current = self._flows.setdefault(wire.device, chunk.flow)
        if chunk.flow.transport == "tcp" and current.transport == "udp" and not carries_data(chunk):
            return reader.feed_answers(chunk.data)
        self._flows[wire.device] = chunk.flow
        reader.sender = None if chunk.flow.transport == "raw" else url_place(*chunk.flow.source)
        if chunk.after_gap and chunk.flow == current:
            self.stations_with_holes.update(station.name for station in reader.stations)
        samples = reader.restart() if chunk.after_gap or chunk.flow != current else []
        return samples + reader.feed_packets(chunk.data, chunk.ends, chunk.time_ns)

    def _reader(self, device: int) -> StreamReader:
        if device not in self._readers:
            if len(self._readers) >= MAX_DEVICES:
                raise InputError(f"{self.name} holds more than {MAX_DEVICES:,} devices; filter it first")
            self._readers[device] = StreamReader(
                self.name, configurations=self._configurations, names=self._names
            )
        return self._readers[device]


def _comes_after(wire: DeviceBytes, previous: DeviceBytes) -> bool:
    times, before = wire.chunk.time_ns, previous.chunk.time_ns
    return times is None or before is None or bool(times[0] >= before[-1])


def _first(
    wires: Iterator[DeviceBytes], duration_s: float, configurations: Sequence[Configuration]
) -> Iterator[DeviceBytes]:
    """The packets of `duration_s` from the first data frame on."""
    framer, end_ns, beyond_bytes = Framer(configurations), None, 0
    for wire in wires:
        chunk = wire.chunk
        times = chunk.time_ns
        if times is None or end_ns is None:
            frames = framer.frames(wire)
            data_ns = [packet.time_ns for packet in frames if packet.event is None]
            if end_ns is None and data_ns:
                end_ns = data_ns[0] + round(duration_s * NS_PER_S)
        if end_ns is None:
            yield wire
        elif times is None:
            if size := _raw_bytes_before(chunk, [p.data for p in frames if p.time_ns >= end_ns]):
                yield replace(wire, chunk=replace(chunk, data=chunk.data[:size]))
            if size < len(chunk.data):
                return
        elif count := int(np.count_nonzero(np.maximum.accumulate(times) < end_ns)):
            data, ends = chunk.data[: chunk.ends[count - 1]], chunk.ends[:count]
            yield replace(wire, chunk=replace(chunk, data=data, ends=ends, time_ns=times[:count]))
        elif (beyond_bytes := beyond_bytes + len(chunk.data)) > _LARGEST_STEP_BYTES:
            return


def _raw_bytes_before(chunk: Chunk, late_frames: list[bytes]) -> int:
    return max(0, chunk.data.find(late_frames[0])) if late_frames else len(chunk.data)


def stored_configurations(path: Path | None) -> list[Configuration]:
    """The last CFG-2 or CFG-3 of each IDCODE in a capture of any kind; where it has neither, its CFG-1."""
    if path is None:
        return []
    source = CaptureSource([Path(path)], (), None)
    for _ in source.steps():
        pass
    found = [entry.configuration for entry in source.health() if entry.configuration]
    found = found or [at_level(each, 2) for each in source.capabilities]
    if not found:
        causes = [note for entry in source.health() if not entry.undecoded_frames for note in entry.notes]
        raise InputError(". ".join([f"--config {path} holds no CFG-2 or CFG-3 frame", *causes]))
    return found
