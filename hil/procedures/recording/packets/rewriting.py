"""Changes the phasors and STAT words in a capture's bytes, and leaves every other byte and packet alone."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from hil.sources.captures import Flow
from hil.sources.reading.part import DeviceBytes
from hil.sources.streams.changes import decode_run
from hil.sources.streams.channels import StationNames
from hil.sources.streams.fleet_block import split_all
from hil.sources.streams.reader import MAX_HELD_BYTES
from hil.sources.streams.samples import Samples
from hil.sources.streams.stream import Stream
from hil.sources.streams.tally import LATE_AFTER_S
from pmu_emulator.c37118 import Configuration, DataBlock, Decoder, Event, UnknownData
from pmu_emulator.c37118.block_writer import write_block
from pmu_emulator.c37118.checksum import checksums
from pmu_emulator.c37118.layout import FrameLayout

# Gives the same object if nothing is to change.
Change = Callable[[Samples], Samples]

_HELD_STEPS = 3  # of a megabyte or more: a frame's end, or its configuration, may come that much later


@dataclass(eq=False)
class _RewrittenFlow:
    decoder: Decoder
    held: list[tuple[int, bytearray]] = field(default_factory=list)  # each with its place among all its bytes

    def overwrite(self, offset: int, data: bytes) -> None:
        for start, buffer in reversed(self.held):
            first, last = max(offset, start), min(offset + len(data), start + len(buffer))
            if first < last:
                buffer[first - start : last - start] = data[first - offset : last - offset]
            if start <= offset:
                break

    def places(self, frames: Iterable[bytes]) -> Iterator[tuple[int, bytes]]:
        """Those of these consecutive frames that are still held, each with its offset."""
        data, searched = b"".join(buffer for _, buffer in self.held), 0
        for frame in frames:
            if (found := data.find(frame, searched)) >= 0:
                searched = found + len(frame)
                yield self.held[0][0] + found, frame


class WireRewriter:
    """Rewrites the bytes of one capture. `change` sees the stations by the names that a reader gives them."""

    def __init__(self, change: Change, stored: Sequence[Configuration], names: StationNames) -> None:
        self._change, self._stored, self._names = change, stored, names
        self._streams: dict[tuple[int, int], Stream] = {}  # by device and IDCODE
        self._connections: dict[tuple[int, Flow], _RewrittenFlow] = {}
        self._unknown: dict[tuple[int, int], dict[_RewrittenFlow, deque[bytes]]] = {}

    def rewritten(self, steps: Iterable[list[DeviceBytes]]) -> Iterator[list[DeviceBytes]]:
        """The same steps, each with the same packets at the same times."""
        held: list[list[tuple[DeviceBytes, bytearray | None]]] = []
        for step in steps:
            held.append([(wire, None if wire.is_command else self._feed(wire)) for wire in step])
            if len(held) > _HELD_STEPS:
                yield self._released(held.pop(0))
        for (device, _), connection in self._connections.items():
            self._handle(device, connection, connection.decoder.flush())
        yield from map(self._released, held)

    def _feed(self, wire: DeviceBytes) -> bytearray:
        chunk, key = wire.chunk, (wire.device, wire.chunk.flow)
        if key not in self._connections:
            self._connections[key] = _RewrittenFlow(Decoder())
            known = [each.configuration for (device, _), each in self._streams.items() if device == key[0]]
            for configuration in (*self._stored, *filter(None, known)):
                self._connections[key].decoder.configure(configuration)
        connection, buffer = self._connections[key], bytearray(chunk.data)
        if chunk.after_gap:
            self._handle(wire.device, connection, connection.decoder.flush())
        connection.held.append((connection.decoder.position, buffer))
        self._handle(wire.device, connection, connection.decoder.feed(chunk.data))
        return buffer

    def _handle(self, device: int, connection: _RewrittenFlow, events: list[Event]) -> None:
        for event in events:
            if isinstance(event, DataBlock):
                self._rewrite(self._stream(device, event.configuration.idcode), connection, event)
            elif isinstance(event, UnknownData):
                waiting = self._unknown.setdefault((device, event.idcode), {})
                waiting.setdefault(connection, deque(maxlen=MAX_HELD_BYTES // len(event.raw))).append(
                    event.raw
                )
            elif isinstance(event, Configuration) and event.level > 1:
                self._configure(device, event)

    def _stream(self, device: int, idcode: int) -> Stream:
        if (device, idcode) not in self._streams:
            self._streams[device, idcode] = Stream(idcode, self._names, device, LATE_AFTER_S)
        return self._streams[device, idcode]

    def _configure(self, device: int, configuration: Configuration) -> None:
        """Data may come over UDP and its configuration over TCP; and the data may come first."""
        stream = self._stream(device, configuration.idcode)
        stream.configure(configuration)
        current = stream.configuration or configuration
        for (owner, _), connection in self._connections.items():
            if owner == device:
                connection.decoder.configure(current)
        for connection, frames in self._unknown.pop((device, configuration.idcode), {}).items():
            for offset, frame in connection.places(frames):
                if block := decode_run(frame, current):
                    self._rewrite(stream, connection, replace(block, offset=offset))

    def _rewrite(self, stream: Stream, connection: _RewrittenFlow, block: DataBlock) -> None:
        if not connection.held or block.offset < connection.held[0][0]:
            return  # the beginning has been given out
        stream.queue(block, None)
        before = split_all(stream.drain())
        after = [self._change(samples) for samples in before]
        if any(new is not old for new, old in zip(after, before, strict=True)):
            connection.overwrite(block.offset, _patched(block, stream.configuration, before, after))

    def _released(self, step: list[tuple[DeviceBytes, bytearray | None]]) -> list[DeviceBytes]:
        wires = []
        for wire, buffer in step:
            if buffer is not None:
                self._connections[wire.device, wire.chunk.flow].held.pop(0)
            wires.append(
                wire if buffer is None else replace(wire, chunk=replace(wire.chunk, data=bytes(buffer)))
            )
        return wires


def _patched(
    block: DataBlock, configuration: Configuration | None, before: list[Samples], after: list[Samples]
) -> bytes:
    """Only what changed is encoded anew, since decoding and encoding again may round."""
    if configuration and configuration.level != block.configuration.level:
        block = decode_run(block.raw, configuration) or block  # as `Stream` read it
    pmus = tuple(
        replace(pmu, phasors=new.phasors, stat=new.stat) for pmu, new in zip(block.pmus, after, strict=True)
    )
    rows = _rows(block.raw, len(block)).copy()
    encoded = _rows(write_block(replace(block, pmus=pmus), saturate=True), len(block))
    for layout, old, new in zip(FrameLayout(block.configuration).pmus, before, after, strict=True):
        kept, fresh = (each[:, layout.columns].view(layout.fields)[:, 0] for each in (rows, encoded))
        moved = np.isfinite(new.phasors) & (new.phasors != old.phasors)
        kept["phasors"][moved] = fresh["phasors"][moved]
        touched = moved.any(axis=1) | (new.stat != old.stat)
        kept["stat"][touched] = fresh["stat"][touched]
    rows[:, -2:].view(">u2")[:, 0] = checksums(rows[:, :-2])
    return rows.tobytes()


def _rows(raw: bytes, frames: int) -> NDArray[np.uint8]:
    return np.frombuffer(raw, np.uint8).reshape(frames, -1)
