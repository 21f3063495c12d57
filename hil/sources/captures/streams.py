"""Sorts a capture's segments into flows, and keeps those that carry C37.118."""

from collections import OrderedDict
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from hil.sources.captures.flows import STANDARD_PORTS, Chunk
from hil.sources.captures.network import ACK, SYN, Segments, flow_of, reversed_key
from hil.sources.captures.packets import Indexes
from hil.sources.captures.reassembly import Payloads, TcpPayloads
from hil.sources.captures.recognition import Probe, is_framed, opens_like_a_frame
from pmu_emulator.c37118.envelope import SYNC, FrameType

MAX_FLOWS = 20_000  # beyond either, the flows that have been quiet for longest are closed
MAX_HELD_BYTES = 64 << 20
_CHUNK_BOOKKEEPING_BYTES = 500
_FRAMES_TO_TELL = 3  # without a checksum: random bytes open with as many once in 10^9 flows


class _FlowState:
    def __init__(self, key: bytes) -> None:
        flow = flow_of(key)
        self.payloads = TcpPayloads(flow) if flow.transport == "tcp" else Payloads(flow)
        self.wanted: bool | None = None
        self._probe = Probe()
        self._unjudged: list[Chunk] = []
        self._unjudged_bytes = 0

    @property
    def held_bytes(self) -> int:
        return self.payloads.held_bytes + self._unjudged_bytes

    def take(self) -> list[Chunk]:
        chunks = self.payloads.take()
        if self.wanted is None:
            for chunk in chunks:
                self._judge(chunk)
            if self.wanted is None:
                return []
            chunks, self._unjudged, self._unjudged_bytes, self._probe = self._unjudged, [], 0, Probe()
        return chunks if self.wanted else []

    def _judge(self, chunk: Chunk) -> None:
        self._unjudged.append(chunk)
        self._unjudged_bytes += 2 * len(chunk.data) + 2 * chunk.ends.nbytes + _CHUNK_BOOKKEEPING_BYTES
        if self.wanted is None:
            # Even a device whose checksums are all wrong is worth reporting.
            flow = chunk.flow
            on_its_port = STANDARD_PORTS[flow.transport] in (flow.source[1], flow.destination[1])
            looks_right = (
                opens_like_a_frame(chunk.data) if on_its_port else is_framed(chunk.data, _FRAMES_TO_TELL)
            )
            self.wanted = looks_right or self._probe.verdict(chunk.data)


class Streams:
    def __init__(self) -> None:
        self._streams: OrderedDict[bytes, _FlowState] = OrderedDict()
        self._with_holes: dict[bytes, _FlowState] = {}  # by the key of the flow that acknowledges them

    @property
    def wanted_flows(self) -> int:
        return sum(bool(stream.wanted) for stream in self._streams.values())

    def begin_file(self) -> None:
        for stream in self._streams.values():
            stream.payloads.is_in_a_new_file = True

    def add(self, segments: Segments) -> Iterator[Chunk]:
        for start, end in pairwise(_turns(segments)):
            for key, rows in _by_flow(segments, start, end):
                yield from self._add_flow(key, segments, rows)
            if self._with_holes:
                yield from self._review_holes(segments, start, end)
        held_bytes = sum(stream.held_bytes for stream in self._streams.values())
        for key in list(self._streams):
            if held_bytes > MAX_HELD_BYTES and self._streams[key].held_bytes:
                held_bytes -= self._streams[key].held_bytes
                yield from self._close(key)

    def finish(self) -> Iterator[Chunk]:
        for key in list(self._streams):
            yield from self._close(key)

    def _add_flow(self, key: bytes, segments: Segments, rows: Indexes) -> Iterator[Chunk]:
        if key not in self._streams:
            if len(self._streams) >= MAX_FLOWS:
                yield from self._close(next(iter(self._streams)))
            self._streams[key] = _FlowState(key)
        self._streams.move_to_end(key)
        stream = self._streams[key]
        if stream.wanted is not False:
            stream.payloads.add(segments, rows)
            if stream.payloads.held_bytes:
                self._with_holes[reversed_key(key)] = stream
            yield from stream.take()

    def _review_holes(self, segments: Segments, start: int, end: int) -> Iterator[Chunk]:
        acknowledging = np.flatnonzero(segments.flags[start:end] & ACK) + start
        last_row = {segments.keys[row]: row for row in acknowledging.tolist()}
        for key, stream in list(self._with_holes.items()):
            acknowledged = int(segments.acknowledged[last_row[key]]) if key in last_row else None
            stream.payloads.give_up(int(segments.time_ns[end - 1]), acknowledged)
            yield from stream.take()
            if not stream.payloads.held_bytes:
                del self._with_holes[key]

    def _close(self, key: bytes) -> list[Chunk]:
        stream = self._streams.pop(key)
        self._with_holes.pop(reversed_key(key), None)
        stream.payloads.give_up()
        return stream.take()


def _turns(segments: Segments) -> list[int]:
    """Cuts the batch at each command and configuration, whose order among other flows' data matters."""
    rows = np.flatnonzero(segments.ends - segments.starts >= 2)
    buffer, starts = np.frombuffer(segments.buffer, np.uint8), segments.starts[rows]
    kind = buffer[starts + 1] >> 4
    cuts = rows[(buffer[starts] == SYNC) & (kind >= FrameType.CFG2) & (kind <= FrameType.CFG3)]
    return sorted({0, *cuts.tolist(), len(segments.keys)})


def _by_flow(segments: Segments, start: int, end: int) -> Iterator[tuple[bytes, Indexes]]:
    """The rows that bring bytes or open a connection, flow by flow in order of first appearance."""
    part = slice(start, end)
    rows = start + np.flatnonzero(
        (segments.ends[part] > segments.starts[part]) | (segments.flags[part] & SYN != 0)
    )
    keys = list(map(segments.keys.__getitem__, rows.tolist()))
    seen = {key: number for number, key in enumerate(dict.fromkeys(keys))}
    # The narrowest type, since numpy sorts 16 bits in linear time.
    numbers = np.fromiter(map(seen.__getitem__, keys), np.min_scalar_type(len(seen)), len(keys))
    groups = np.split(rows[np.argsort(numbers, kind="stable")], np.cumsum(np.bincount(numbers))[:-1])
    return zip(seen, groups, strict=False)
