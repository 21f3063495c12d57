"""Any sources as packets in time order, for the formats that hold bytes, and for replay."""

import heapq
from collections.abc import Iterator, Sequence
from dataclasses import replace
from operator import itemgetter

import numpy as np

from hil.procedures.recording.packets.encoding import TableEncoder
from hil.procedures.recording.packets.rewriting import Change, WireRewriter
from hil.sources.opening import Sources
from hil.sources.reading.capture_source import CaptureSource
from hil.sources.reading.framing import Framer, Packet, in_time_order, packets_of
from hil.sources.reading.part import DeviceBytes, Part, SourceBlock
from hil.sources.streams.channels import StationNames
from pmu_emulator.c37118 import Configuration, Decoder, UnknownData, encode

_DEVICES_A_PART = 1_000_000
_FIRST_BYTES = 2**17


class PacketFeed:
    """With `whole_frames` each packet is one sound frame; otherwise packets stay as they were captured.

    `change` alters the phasors and STAT words of files on their way into `packets`.
    """

    def __init__(
        self,
        sources: Sources,
        stored: Sequence[Configuration],
        whole_frames: bool,
        change: Change | None = None,
    ) -> None:
        self._change = change
        self._sources, self._stored, self._whole_frames = sources, stored, whole_frames
        self._framers = [Framer(stored) for _ in sources.parts]
        self._introduced: set[int] = set()
        tables = [part for part in sources.parts if not (sources.live or isinstance(part, CaptureSource))]
        taken = [entry.idcode for part in sources.parts if part not in tables for entry in part.health()]
        stations = [station for part in tables for station in part.stations]
        self._tables = tables
        self._encoder = TableEncoder(stations, [idcode for idcode in taken if idcode is not None])

    @property
    def notes(self) -> list[str]:
        damaged = sum(framer.damaged_frames for framer in self._framers)
        return self._encoder.notes + ([f"Left out, as damaged frames: {damaged:,}."] if damaged else [])

    def live_steps(self) -> Iterator[list[Packet]]:
        """A list for each step of a live source, as soon as it is over."""
        for step in self._sources.parts[0].steps():
            yield list(in_time_order(self._step(0, step)))
        yield self._framers[0].finish()

    def packets(self) -> Iterator[Packet]:
        parts = [in_time_order(self._part(index, part)) for index, part in enumerate(self._sources.parts)]
        return heapq.merge(*parts, key=itemgetter(0))

    def _part(self, index: int, part: Part) -> Iterator[Packet]:
        steps = part.steps()
        if self._change and part not in self._tables:
            names = StationNames(part.keepers if isinstance(part, CaptureSource) else None)
            wires = WireRewriter(self._change, self._stored, names).rewritten(step.wire for step in steps)
            steps = (SourceBlock(wire=wire) for wire in wires)
        for step in steps:
            if part in self._tables:
                blocks = map(self._change, step.samples) if self._change else step.samples
                packets = [packet for samples in blocks for packet in self._encoder.packets(samples)]
                yield from in_time_order(packets)
            else:
                yield from self._step(index, step)
        yield from self._framers[index].finish()

    def _step(self, index: int, step: SourceBlock) -> Iterator[Packet]:
        for wire in step.wire:
            wire = self._introduce(replace(wire, device=wire.device + index * _DEVICES_A_PART))
            if self._whole_frames or wire.chunk.time_ns is None:
                yield from self._framers[index].frames(wire)
            else:
                yield from packets_of(wire)

    def _introduce(self, wire: DeviceBytes) -> DeviceBytes:
        """A stored configuration goes before the device's first bytes, so that the recording has it."""
        if wire.is_command or wire.device in self._introduced or not self._stored:
            return wire
        self._introduced.add(wire.device)
        chunk = wire.chunk
        events = Decoder().feed(chunk.data[:_FIRST_BYTES])
        idcodes = {event.idcode for event in events if isinstance(event, UnknownData)}
        if not idcodes and not any(isinstance(event, Configuration) for event in events):
            idcodes = {entry.idcode for entry in self._sources.health() if entry.idcode is not None}
        frames = b"".join(encode(stored) for stored in self._stored if stored.idcode in idcodes)
        if not frames:
            return wire
        ends = np.append(len(frames), chunk.ends + len(frames))
        times = None if chunk.time_ns is None else np.append(chunk.time_ns[0], chunk.time_ns)
        return replace(wire, chunk=replace(chunk, data=frames + chunk.data, ends=ends, time_ns=times))
