"""Serves devices as fast as their clients read, and loses nothing.

Each stream has a time of its own, which stands still while nobody has its data on. Of the others, the one
that is furthest behind goes next, and only once its clients have taken all that it sent. So the streams
that are read stay together, and one that is read later is still read from its beginning.
"""

import time
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

from pmu_emulator.device import LONGEST_DELAY_NS, Device, Frames, LinkDown, Output, Rewindable
from pmu_emulator.serving.base import BaseServer
from pmu_emulator.serving.errors import ServeError
from pmu_emulator.serving.outlet import Outlet
from pmu_emulator.serving.parting import PartedConnections
from pmu_emulator.serving.peers import StreamPeer
from pmu_emulator.serving.transports import Tcp, Transport
from pmu_emulator.timing import NS_PER_S, VirtualTime

_STEP_NS = NS_PER_S
_BACKLOG_BYTES = 64 * 2**20  # four times the largest step, so only a flood of commands can reach it
_GATHERING_NS = NS_PER_S // 4  # after the first "data on", for the other clients to join
_PATIENCE_NS = 2 * NS_PER_S  # at the end, for a client of the streams that nobody has read
_IDLE_NS = NS_PER_S // 20
_LAST_READS_S = 60  # before the process ends, for clients that have neither read all nor hung up


@dataclass
class _UnpacedStream:
    device: Device
    outlet: Outlet
    reached_ns: int
    waiting: deque[Output] = field(default_factory=deque)
    cut_until_ns: int = 0
    has_begun: bool = False


class UnpacedServer(BaseServer):
    """With `until_ns`, the devices must have ended by then; a stream that has ended closes its port."""

    def __init__(self, start_ns: int, *, on_notice: Callable[[str], None] | None = None) -> None:
        super().__init__(VirtualTime(start_ns), on_notice, _BACKLOG_BYTES)
        self._start_ns = start_ns
        self._streams: dict[Outlet, _UnpacedStream] = {}
        self._first_heard_ns: int | None = None  # this and the next are on the wall clock
        self._last_worked_ns = 0
        self._parted, self._has_ended, self._is_stopped = PartedConnections(), False, False

    def __exit__(self, *_: object) -> None:
        self.close()
        self._parted.close(_LAST_READS_S if self._has_ended and not self._is_stopped else 0)

    def run(self, until_ns: int | None = None) -> bool:
        self._has_ended = super().run(until_ns)
        return self._has_ended

    def stop(self) -> None:
        self._is_stopped = True
        super().stop()

    def reached_ns(self, outlets: Sequence[Outlet]) -> int:
        return max(self._streams[outlet].reached_ns for outlet in outlets)

    def rewind(self, devices: Mapping[Outlet, Rewindable], at_ns: int) -> None:
        for device in devices.values():
            device.rewind(at_ns)

    def _open(self, device: Device, transport: Transport) -> Outlet:
        if not isinstance(transport, Tcp):
            raise ServeError("speed max needs TCP, which alone tells how fast a client reads; give a number")
        outlet = super()._open(device, transport)
        self._streams[outlet] = _UnpacedStream(device, outlet, self._start_ns)
        return outlet

    def _turn(self) -> int | None:
        now_ns = time.monotonic_ns()
        going = [each for each in self._streams.values() if not self._closes(each)]
        heard = [each for each in going if each.outlet.listeners]
        if not heard:
            unread = not any(each.has_begun for each in going) and len(going) < len(self._streams)
            return (
                None if not going or (unread and now_ns > self._last_worked_ns + _PATIENCE_NS) else _IDLE_NS
            )
        self._first_heard_ns, self._last_worked_ns = self._first_heard_ns or now_ns, now_ns
        if (gathering_ns := self._first_heard_ns + _GATHERING_NS - now_ns) > 0:
            return gathering_ns
        last_ns = min(each.reached_ns - _STEP_NS * bool(each.waiting) for each in heard)
        behind = [each for each in heard if each.waiting or each.reached_ns == last_ns]
        ready = [each for each in behind if not each.outlet.unsent_bytes]
        for each in ready:
            self._play(each)
        return 0 if ready else _IDLE_NS

    def _wait(self, next_ns: int) -> None:
        self._reactor.poll(next_ns / NS_PER_S)

    def _closes(self, stream: _UnpacedStream) -> bool:
        outlet = stream.outlet
        if stream.reached_ns >= self.until_ns and not (
            stream.waiting or outlet.unsent_bytes or outlet.closed
        ):
            self._part_from_clients(outlet)
            outlet.close()
        return outlet.closed

    def _part_from_clients(self, outlet: Outlet) -> None:
        for peer in outlet.peers.values():
            if isinstance(peer, StreamPeer) and peer.streaming:
                self._parted.add(peer.socket)

    def _play(self, stream: _UnpacedStream) -> None:
        stream.has_begun = True
        if not stream.waiting:
            self._advance(stream)
        if not stream.waiting:
            return
        output, outlet = stream.waiting.popleft(), stream.outlet
        if isinstance(output, Frames):
            outlet.send(b"".join(output.frames))
            outlet.frames += len(output.frames) - 1
        elif isinstance(output, LinkDown):
            if output.start_ns >= stream.cut_until_ns:  # a rewound device tells again of a cut in progress
                self._part_from_clients(outlet)
                outlet.set_link(False)  # the outage takes no time, and the stream waits for its client
                outlet.set_link(True)
            stream.cut_until_ns = output.end_ns
        else:
            outlet.reconfigure(output.configuration)

    def _advance(self, stream: _UnpacedStream) -> None:
        stream.reached_ns = min(stream.reached_ns + _STEP_NS, self.until_ns)
        self.timeline.sleep_until(stream.reached_ns)
        is_last = stream.reached_ns == self.until_ns
        stream.waiting += stream.device.advance(stream.reached_ns + (LONGEST_DELAY_NS if is_last else 0))
        while is_last and stream.waiting and not isinstance(stream.waiting[-1], Frames):
            stream.waiting.pop()
