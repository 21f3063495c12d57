"""A serial port behind a socket, since Windows cannot wait for the two kinds together."""

import contextlib
import errno
import socket
import threading

from pmu_emulator.serving.errors import ServeError

_BUFFER_BYTES = 4096  # small, so that a slow line does not hoard stale frames


class SerialLine:
    """What is sent to `socket` leaves by the port, and the reverse. A failed port reads as a hang-up."""

    def __init__(self, device: str, baud: int) -> None:
        import serial

        try:
            self._port = serial.Serial(device, baud, timeout=0.5, exclusive=True)
        except (OSError, ValueError, OverflowError) as error:
            raise ServeError(f"the serial port {device} cannot be opened: {_advice(error)}") from None
        self.socket, self._inner = socket.socketpair()
        self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _BUFFER_BYTES)
        self.socket.setblocking(False)
        self._closing = False
        self._writer = threading.Thread(target=self._write, name=f"write {device}", daemon=True)
        self._reader = threading.Thread(target=self._read, name=f"read {device}", daemon=True)
        self._writer.start()
        self._reader.start()

    def close(self) -> None:
        if self._closing:
            return
        self._closing = True
        self.socket.close()
        self._writer.join(0.5)  # a last command may still be on its way out
        with contextlib.suppress(OSError):
            self._port.cancel_write()
            self._port.cancel_read()
        self._writer.join(2)
        self._reader.join(2)
        self._inner.close()
        self._port.close()

    def _read(self) -> None:
        with contextlib.suppress(OSError):
            while not self._closing:
                if data := self._port.read(self._port.in_waiting or 1):
                    self._inner.sendall(data)
        with contextlib.suppress(OSError):
            self._inner.shutdown(socket.SHUT_WR)

    def _write(self) -> None:
        with contextlib.suppress(OSError):
            while data := self._inner.recv(_BUFFER_BYTES):
                if self._port.write(data) != len(data):  # cancelled
                    break
        with contextlib.suppress(OSError):
            self._inner.shutdown(socket.SHUT_RDWR)


def _advice(error: Exception) -> str:
    code = getattr(error, "errno", None)
    if code == errno.ENOENT:
        return "there is no such device; check its name and its cable"
    if code == errno.EACCES:
        return "permission denied; on Linux, join the group `dialout`"
    if code in (errno.EBUSY, errno.EAGAIN):
        return "it is busy; close the program that holds it"
    return f"{error}; check that it is a serial port and takes this baud rate"
