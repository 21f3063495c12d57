"""A device's server and its client, taking turns on a clock of their own.

The clock stands still until every byte sent has been read, so what the client gets depends on
nothing but the device: not on the machine's load, nor on how the caller cuts time.
"""

import heapq
import time
from bisect import bisect_left
from collections import deque
from collections.abc import Callable, Sequence
from itertools import groupby

import numpy as np

from hil.errors import BenchError
from hil.sources.client.address import parse_url
from hil.sources.client.connection import Connection
from hil.sources.client.dialogue import NEVER_NS
from hil.sources.client.traffic import Route, Traffic
from hil.sources.streams.channels import StationNames
from hil.sources.streams.fleet_block import split_all
from hil.sources.streams.samples import Samples, concatenate
from pmu_emulator.device import Device, Frames, LinkDown, Output
from pmu_emulator.serving.outlet import Outlet
from pmu_emulator.serving.peers import StreamPeer
from pmu_emulator.serving.reactor import Reactor
from pmu_emulator.timing import VirtualTime

_STUCK_AFTER_S = 60.0


class _TimedConnection(Connection):
    """A run of frames crosses the socket in one piece, and each gets its own modelled time back."""

    _expected_sizes: Sequence[int] = ()
    _expected_ns: Sequence[int] = ()
    _missing_bytes = 0

    def expect(self, sizes: list[int], send_ns: Sequence[int]) -> None:
        self._expected_sizes, self._expected_ns, self._missing_bytes = sizes, send_ns, sum(sizes)
        self._pieces: list[bytes] = []

    def received(self, data: bytes, route: Route) -> None:
        if self._missing_bytes <= 0:
            super().received(data, route)
            return
        self._pieces.append(data)
        self._missing_bytes -= len(data)
        if self._missing_bytes > 0:
            return
        self._gathered += (run := b"".join(self._pieces))
        self._reads.frombytes(np.array([self._expected_sizes, self._expected_ns], np.int64).T.tobytes())
        if self._on_traffic:
            start = 0
            for size, send_ns in zip(self._expected_sizes, self._expected_ns, strict=True):
                self._on_traffic(
                    Traffic(self.address.url, int(send_ns), run[start : start + size], True, *route)
                )
                start += size


class Lockstep:
    def __init__(
        self,
        device: Device,
        outlet: Outlet,
        reactor: Reactor,
        clock: VirtualTime,
        names: StationNames,
        on_traffic: Callable[[Traffic], None] | None,
    ) -> None:
        self.connection = _TimedConnection(
            parse_url(outlet.url), reactor, clock, names=names, on_traffic=on_traffic
        )
        self._device, self._outlet, self._reactor, self._clock = device, outlet, reactor, clock
        self._outputs: deque[Output] = deque()
        self._frames_sent = 0  # of the first output
        self._outage_ends_ns: list[int] = []

    @property
    def next_ns(self) -> int:
        """When the next thing happens, of those that `plan` has fetched."""
        return min(self._next_output_ns(), self._next_outage_end_ns())

    def connect(self) -> None:
        self.connection.open()
        self._settle()
        while self.connection.link and not self.connection.dialogue.streaming:
            self.connection.expire()  # all is delivered, so the answer will never come
            self._settle()
        if not self.connection.link:
            raise BenchError(f"the emulated PMU at {self._outlet.url}: {self.connection.complaint}")

    def plan(self, until_ns: int) -> None:
        outputs = self._device.advance(until_ns)
        self._outputs.extend(each for each in outputs if not isinstance(each, Frames) or len(each.frames))

    def play(self, until_ns: int) -> None:
        while (at_ns := self.next_ns) < until_ns:
            self._clock.sleep_until(at_ns)
            if at_ns == self._next_outage_end_ns():
                heapq.heappop(self._outage_ends_ns)
                self._outlet.set_link(True)
                if self._outlet.link_is_up:
                    self.connect()
            elif isinstance(output := self._outputs[0], Frames):
                self._send(output, min(until_ns, self._next_outage_end_ns()))
            elif isinstance(output, LinkDown):
                heapq.heappush(self._outage_ends_ns, output.end_ns)
                self._outlet.set_link(False)
                self._outputs.popleft()
            else:
                self._outlet.reconfigure(output.configuration)
                self._outputs.popleft()
            self._settle()

    def decode(self) -> list[Samples]:
        blocks = split_all(self.connection.decode())
        self._settle()
        blocks.sort(key=lambda block: block.station.name)
        return [concatenate(list(run)) for _, run in groupby(blocks, key=lambda block: block.station)]

    def _next_outage_end_ns(self) -> int:
        return self._outage_ends_ns[0] if self._outage_ends_ns else NEVER_NS

    def _next_output_ns(self) -> int:
        if not self._outputs:
            return NEVER_NS
        output = self._outputs[0]
        if isinstance(output, Frames):
            return int(output.send_ns[self._frames_sent])
        return output.start_ns if isinstance(output, LinkDown) else output.at_ns

    def _send(self, output: Frames, until_ns: int) -> None:
        due = slice(self._frames_sent, bisect_left(output.send_ns, until_ns, self._frames_sent + 1))
        frames, send_ns = output.frames[due], output.send_ns[due]
        if self._outlet.link_is_up:
            self.connection.expect(list(map(len, frames)), send_ns)
            self._outlet.send(b"".join(frames))
        self._clock.sleep_until(int(send_ns[-1]))
        self._frames_sent = due.stop
        if due.stop == len(output.frames):
            self._outputs.popleft()
            self._frames_sent = 0

    def _settle(self) -> None:
        idle_since = time.monotonic()
        while not self._is_settled():
            if self._reactor.poll(1.0):
                idle_since = time.monotonic()
            elif time.monotonic() - idle_since > _STUCK_AFTER_S:
                raise BenchError(
                    f"nothing crosses {self._outlet.url}; check that no firewall blocks loopback"
                )

    def _is_settled(self) -> bool:
        link = self.connection.link
        if link is None or not link.is_open:
            return link is None
        peer = self._outlet.peers.get(link.route.client)
        if not isinstance(peer, StreamPeer):
            return False
        return peer.bytes_read == link.bytes_sent and peer.bytes_queued == link.bytes_read
