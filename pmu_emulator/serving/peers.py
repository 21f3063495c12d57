"""One client of a server: what it has asked for, and the way to reach it."""

import contextlib
import socket
from collections.abc import Callable
from typing import Any

from pmu_emulator.c37118 import Command, Decoder
from pmu_emulator.c37118.envelope import FrameType
from pmu_emulator.c37118.receive_buffer import ReceiveBuffer
from pmu_emulator.serving.reactor import Reactor

_COMMAND_BYTES_A_TURN = 512  # a flood of commands then delays no other client


class Peer:
    def __init__(self, address: Any) -> None:
        self.address = address
        self.streaming = False
        self.level: int | None = None  # of the last CFG-2 or CFG-3 that it asked for
        self.send_data: Callable[[bytes], None] = self.send
        self._buffer, self._decoder = ReceiveBuffer(), Decoder()

    def commands_in(self, data: bytes) -> list[Command]:
        """Only commands are decoded: configurations would be remembered, at a cost of megabytes."""
        self._buffer.add(data)
        events = []
        while (frame := self._buffer.take()) is not None:
            if isinstance(frame, bytes) and frame[1] >> 4 == FrameType.COMMAND:
                events += self._decoder.feed(frame)
        return [event for event in events if isinstance(event, Command)]

    def send(self, data: bytes) -> None:
        raise NotImplementedError

    def close(self) -> None:
        """Only a connection has anything to release."""


class DatagramPeer(Peer):
    def __init__(self, sock: socket.socket, address: Any) -> None:
        super().__init__(address)
        self._socket = sock

    def send(self, data: bytes) -> None:
        with contextlib.suppress(OSError):  # UDP promises nothing
            self._socket.sendto(data, self.address)


class StreamPeer(Peer):
    """Never blocks: what the socket does not take waits in `backlog`, which the owner keeps bounded."""

    def __init__(
        self,
        sock: socket.socket,
        address: Any,
        reactor: Reactor,
        *,
        on_bytes: Callable[[Peer, bytes], None],
        on_gone: Callable[[Peer], None],
        has_room: Callable[["StreamPeer"], bool],
        on_backlog: Callable[[], None] = lambda: None,  # one has begun or ended
    ) -> None:
        super().__init__(address)
        self.backlog = bytearray()
        self.bytes_read = self.bytes_queued = 0  # the latter through `send`
        self.socket, self._reactor = sock, reactor
        self._on_bytes, self._on_gone, self._has_room = on_bytes, on_gone, has_room
        self._on_backlog = on_backlog
        self._reading = self._open = True
        self._watch()

    def send(self, data: bytes) -> None:
        if self.backlog:
            if self._has_room(self):
                self.bytes_queued += len(data)
                self.backlog += data
            return
        self.bytes_queued += len(data)
        try:
            sent = self.socket.send(data)
        except BlockingIOError:
            sent = 0
        except OSError:
            self._on_gone(self)
            return
        if sent < len(data):
            self.backlog += data[sent:]
            self._watch()
            self._on_backlog()

    def close(self) -> None:
        self._open = False
        self.backlog.clear()
        self._reactor.discard(self.socket)

    def _watch(self) -> None:
        if self._open:
            reader, writer = self._read if self._reading else None, self._write if self.backlog else None
            self._reactor.watch(self.socket, reader, writer)

    def _read(self) -> None:
        try:
            data = self.socket.recv(_COMMAND_BYTES_A_TURN)
        except BlockingIOError:
            return
        except OSError:
            self._on_gone(self)
            return
        self.bytes_read += len(data)
        if data:
            self._on_bytes(self, data)
        elif self.streaming and self.send_data == self.send:
            # It may have closed only its own half; if not, sending the data will soon fail.
            self._reading = False
            self._watch()
        else:
            self._on_gone(self)

    def _write(self) -> None:
        try:
            del self.backlog[: self.socket.send(self.backlog)]
        except BlockingIOError:
            return
        except OSError:
            self._on_gone(self)
            return
        if not self.backlog:
            self._watch()
            self._on_backlog()
