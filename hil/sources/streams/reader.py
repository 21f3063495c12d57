"""The one path from a device's bytes to `FleetBlock`s, for live sources and captures alike. No I/O."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from hil.sources.streams import causes
from hil.sources.streams.changes import Arrivals, decode_run
from hil.sources.streams.channels import StationNames
from hil.sources.streams.fleet_block import FleetBlock
from hil.sources.streams.health import StreamHealth
from hil.sources.streams.samples import Station
from hil.sources.streams.stream import Stream
from hil.sources.streams.tally import LATE_AFTER_S
from pmu_emulator.c37118 import (
    Command,
    CommandCode,
    Configuration,
    DataBlock,
    Decoder,
    Discarded,
    Event,
    Header,
    UnknownData,
)
from pmu_emulator.timing import NS_PER_S

MAX_STREAMS = 4096  # IDCODEs in one source
MAX_HELD_BYTES = 2 << 20  # of data frames that wait for their configuration
_MAX_NOTES = 8
_MAX_LOOSE_HEADERS = 256
_FLOWING_WITHIN_S = 1.0  # or three frames' time. "Data off" to a device that is silent anyway begins no pause


class StreamReader:
    """Keep one reader for a device over all its connections. With `idcode`, other streams are left out."""

    def __init__(
        self,
        source: str = "",
        *,
        configurations: Iterable[Configuration] = (),
        names: StationNames | None = None,
        late_after_s: float = LATE_AFTER_S,
        idcode: int | None = None,
        on_event: Callable[[Event], None] | None = None,
    ) -> None:
        self.source = source
        self.sender: str | None = None  # the device's address, where `source` does not tell
        self._names, self._late_after_s = names or StationNames(), late_after_s
        self._identity = object()
        self._idcode, self._on_event = idcode, on_event
        self._decoder, self._command_decoder, self._answer_decoder = Decoder(), Decoder(), Decoder()
        self._stored = tuple(configurations)
        for configuration in self._stored:
            self._decoder.configure(configuration)
        self._streams: dict[int, Stream] = {}
        self._latest: Stream | None = None  # damage has no IDCODE, so it is laid to this one
        self._early_damage: Counter[str] = Counter()
        self._has_wrong_checksums = False
        self._configured_by_device: set[int] = set()
        # Some devices send theirs under IDCODE 0, so a header alone makes no stream.
        self._loose_headers: dict[int, tuple[str, int]] = {}  # by IDCODE: the last text, and the count
        self._notes: list[str] = []
        self._commands: Counter[int] = Counter()
        self._stopped_ns: dict[int, int | None] = {}
        self._held: dict[int, list[tuple[bytes, int | None]]] = {}
        self._held_bytes = 0
        self._last_arrival_ns: int | None = None
        self._waiting: dict[int, Stream] = {}  # streams with blocks queued
        self._ready: list[FleetBlock] = []

    @property
    def stations(self) -> tuple[Station, ...]:
        return tuple(station for stream in self._streams.values() for station in stream.stations)

    @property
    def awaits_configuration(self) -> bool:
        """STAT has told of a change, and the configuration has not come since."""
        return any(stream.awaits_configuration for stream in self._streams.values())

    @property
    def capabilities(self) -> list[Configuration]:
        """The last CFG-1 of each stream that has sent one."""
        return [stream.cfg1 for stream in self._streams.values() if stream.cfg1]

    @property
    def warnings(self) -> list[str]:
        """The notes that bear on the values, and so belong in every result."""
        return [text for stream in self._streams.values() for text in self._warnings_of(stream)]

    def feed(self, data: bytes, arrival_ns: int | None = None) -> list[FleetBlock]:
        return self.feed_packets(data, [len(data)], None if arrival_ns is None else [arrival_ns])

    def feed_chunks(self, chunks: Sequence[bytes], arrival_ns: Sequence[int]) -> list[FleetBlock]:
        ends = np.fromiter(map(len, chunks), np.int64, len(chunks)).cumsum()
        return self.feed_packets(b"".join(chunks), ends, arrival_ns)

    def feed_packets(self, data: bytes, ends: ArrayLike, arrival_ns: ArrayLike | None) -> list[FleetBlock]:
        """Packet i ends at `data[ends[i]]`. A frame arrives with its last byte."""
        if not data:
            return []
        start = self._decoder.position
        times = None if arrival_ns is None else np.asarray(arrival_ns, np.int64)
        self._last_arrival_ns = None if times is None else int(times[-1])
        packet_ends, searched = np.asarray(ends, np.int64), 0
        for event in self._decoder.feed(data):
            arrivals = None
            if times is not None and isinstance(event, DataBlock):
                arrivals = times[packet_ends.searchsorted(event.frame_ends - start)]
            elif times is not None and isinstance(event, UnknownData):
                found = data.find(event.raw, searched)  # not there if it began in an earlier packet
                searched = searched if found < 0 else found + len(event.raw)
                arrivals = times[packet_ends.searchsorted([searched])]
            self._handle(event, arrivals)
        return self._collect()

    def feed_commands(self, data: bytes, arrival_ns: int | None = None) -> None:
        """Bytes sent to the device, in order with `feed`: they tell a pause from loss."""
        for event in self._command_decoder.feed(data):
            if isinstance(event, Command):
                self._command(event, arrival_ns)

    def feed_answers(self, data: bytes) -> list[FleetBlock]:
        """Bytes from the device's TCP connection, where its data comes apart over UDP."""
        for event in self._answer_decoder.feed(data):
            if not isinstance(event, DataBlock | UnknownData):
                self._handle(event, None)
        return self._collect()

    def restart(self) -> list[FleetBlock]:
        """The connection broke, or the input ended: give up the unfinished frame."""
        self._command_decoder.flush()
        self._answer_decoder.flush()
        for event in self._decoder.flush():
            frames = len(event) if isinstance(event, DataBlock) else 1
            last_ns = self._last_arrival_ns
            self._handle(event, None if last_ns is None else np.full(frames, last_ns))
        self._ready += [block for stream in self._streams.values() for block in stream.stop_holding()]
        return self._collect()

    def forget_configurations(self) -> None:
        """The device may have changed between connections, so its data waits. Call `restart` first."""
        self._decoder, self._held, self._held_bytes, self._stopped_ns = Decoder(), {}, 0, {}

    def assume_stored_configurations(self) -> list[FleetBlock]:
        """After `forget_configurations`, for the streams whose own configuration has never come."""
        for configuration in self._stored:
            if configuration.idcode in self._configured_by_device:
                continue
            if stream := self._streams.get(configuration.idcode):
                self._configure(stream, configuration)
            else:
                self._decoder.configure(configuration)
        return self._collect()

    def health(self) -> list[StreamHealth]:
        """One entry for each IDCODE; a source that held nothing but damage gets one with none."""
        entries = [self._health_of(stream) for stream in self._streams.values()]
        headers = [
            StreamHealth(self.source, idcode, None, (), header=text, header_frames=count)
            for idcode, (text, count) in self._loose_headers.items()
        ]
        if entries and headers and entries[0].header is None:
            entries[0] = replace(entries[0], header=headers[0].header, header_frames=headers[0].header_frames)
        entries = entries or headers
        if not entries and (early := self._early_damage):
            bad, skipped = early["bad_frames"], early["skipped_bytes"]
            entries = [StreamHealth(self.source, None, None, (), bad_frames=bad, skipped_bytes=skipped)]
        notes = list(self._notes)
        if self._has_wrong_checksums and not any(
            each.data_frames or each.undecoded_frames for each in entries
        ):
            notes.append(f"{causes.WRONG_CHECKSUMS}.")
        if entries and notes:
            entries[0] = replace(entries[0], notes=(*notes, *entries[0].notes))
        return entries

    def _health_of(self, stream: Stream) -> StreamHealth:
        health = stream.health(self.source)
        notes = (*self._warnings_of(stream), *health.notes)
        return replace(health, command_frames=self._commands[stream.idcode], sender=self.sender, notes=notes)

    def _warnings_of(self, stream: Stream) -> list[str]:
        if stream.configuration or len(self._streams) != 2:
            return stream.warnings(None)
        (other,) = (each for each in self._streams.values() if each is not stream)
        return stream.warnings(None if other.has_data else other.configuration)

    def _handle(self, event: Event, arrival_ns: Arrivals) -> None:
        if self._on_event:
            self._on_event(event)
        if isinstance(event, Discarded):
            self._damage(event)
        elif isinstance(event, Command):
            self._command(event, None)
        elif isinstance(event, DataBlock):
            if stream := self._stream(event.configuration.idcode):
                self._release(stream.idcode)  # the configuration stands, so those never fitted
                self._queue(stream, event, arrival_ns)
        elif isinstance(event, Header):
            self._header(event)
        elif stream := self._stream(event.idcode):
            if isinstance(event, UnknownData):
                self._hold(stream, event.raw, None if arrival_ns is None else int(arrival_ns[0]))
                return
            stream.counts["configuration_frames"] += 1
            if event.level == 1:  # it lists what the device could send, not what it does
                stream.cfg1 = event
            else:
                self._configured_by_device.add(stream.idcode)
                self._configure(stream, event)

    def _header(self, header: Header) -> None:
        if stream := self._streams.get(header.idcode):
            stream.header = header.text
            stream.counts["header_frames"] += 1
        elif (self._idcode is None or header.idcode in (self._idcode, 0)) and len(
            self._loose_headers
        ) < _MAX_LOOSE_HEADERS:
            _, count = self._loose_headers.get(header.idcode, ("", 0))
            self._loose_headers[header.idcode] = header.text, count + 1

    def _stream(self, idcode: int) -> Stream | None:
        if self._idcode not in (None, idcode):
            return None
        if idcode not in self._streams:
            if len(self._streams) >= MAX_STREAMS:
                self._note(f"Only the first {MAX_STREAMS:,} IDCODEs of a source are read.")
                return None
            self._streams[idcode] = stream = Stream(idcode, self._names, self._identity, self._late_after_s)
            stream.header, stream.counts["header_frames"] = self._loose_headers.pop(idcode, (None, 0))
            stream.counts.update(self._early_damage)
            self._early_damage.clear()
        self._latest = self._streams[idcode]
        return self._latest

    def _queue(self, stream: Stream, block: DataBlock, arrival_ns: Arrivals) -> None:
        stream.queue(block, arrival_ns)
        self._waiting[stream.idcode] = stream

    def _configure(self, stream: Stream, configuration: Configuration) -> None:
        self._ready += stream.configure(configuration)
        current = stream.configuration or configuration
        self._decoder.configure(current)
        held = [entry for entry in self._release(stream.idcode) if len(entry[0]) == current.frame_bytes]
        if held and (block := decode_run(b"".join(raw for raw, _ in held), current)):
            times = [arrival_ns for _, arrival_ns in held]
            stream.queue_earlier(block, None if None in times else np.array(times, np.int64))
            self._waiting[stream.idcode] = stream

    def _hold(self, stream: Stream, raw: bytes, arrival_ns: int | None) -> None:
        stream.count_undecoded(raw)
        if self._held_bytes + len(raw) > MAX_HELD_BYTES:
            self._held, self._held_bytes = {}, 0  # keeping the latest leaves no gap before the configuration
        self._held.setdefault(stream.idcode, []).append((raw, arrival_ns))
        self._held_bytes += len(raw)

    def _release(self, idcode: int) -> list[tuple[bytes, int | None]]:
        held = self._held.pop(idcode, [])
        self._held_bytes -= sum(len(raw) for raw, _ in held)
        return held

    def _command(self, command: Command, at_ns: int | None) -> None:
        self._commands[command.idcode] += 1
        if command.code == CommandCode.STOP and self._is_flowing(command.idcode, at_ns):
            self._stopped_ns.setdefault(command.idcode, at_ns)
        elif command.code == CommandCode.START and command.idcode in self._stopped_ns:
            stopped_ns = self._stopped_ns.pop(command.idcode)
            if stream := self._streams.get(command.idcode):
                self._ready += stream.drain()
                stream.resume(None if at_ns is None or stopped_ns is None else at_ns - stopped_ns)

    def _is_flowing(self, idcode: int, at_ns: int | None) -> bool:
        if at_ns is None or self._last_arrival_ns is None:
            return True
        stream = self._streams.get(idcode)
        rate = stream.configuration.rate if stream and stream.configuration else 0
        return at_ns - self._last_arrival_ns <= max(_FLOWING_WITHIN_S, 3 / rate if rate else 0) * NS_PER_S

    def _damage(self, damage: Discarded) -> None:
        counts = self._latest.counts if self._latest else self._early_damage
        counts["bad_frames"] += damage.frames
        counts["skipped_bytes"] += damage.size
        self._has_wrong_checksums |= damage.wrong_checksums
        if damage.reason in ("malformed", "unsupported"):
            self._note(f"{damage.detail[0].upper()}{damage.detail[1:]}.")

    def _note(self, text: str) -> None:
        if text not in self._notes and len(self._notes) < _MAX_NOTES:
            self._notes.append(text)

    def _collect(self) -> list[FleetBlock]:
        ready = self._ready + [block for stream in self._waiting.values() for block in stream.drain()]
        self._ready, self._waiting = [], {}
        return ready
