"""Connections that have been sent all their data, and that their clients may still be reading.

A command that reaches a closed socket is answered with a reset, which destroys what is not yet delivered.
So such a connection is only shut for sending, and is closed after its client has closed it.
"""

import contextlib
import socket
import time

_POLL_S = 0.02


class PartedConnections:
    def __init__(self) -> None:
        self._sockets: list[socket.socket] = []

    def add(self, connection: socket.socket) -> None:
        """The caller still closes its own handle."""
        self._close_the_abandoned()
        with contextlib.suppress(OSError):  # the client has gone already
            connection.shutdown(socket.SHUT_WR)
            self._sockets.append(connection.dup())

    def close(self, patience_s: float = 0.0) -> None:
        deadline_s = time.monotonic() + patience_s
        try:
            while self._close_the_abandoned() and time.monotonic() < deadline_s:
                time.sleep(_POLL_S)
        finally:
            while self._sockets:
                self._sockets.pop().close()

    def _close_the_abandoned(self) -> int:
        """Returns how many are left."""
        self._sockets = [each for each in self._sockets if _is_held(each)]
        return len(self._sockets)


def _is_held(connection: socket.socket) -> bool:
    try:
        if connection.recv(2**16):  # commands that come too late
            return True
    except BlockingIOError:
        return True
    except OSError:
        pass
    connection.close()
    return False
