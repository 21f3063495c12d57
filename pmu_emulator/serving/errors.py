"""Why a socket or a port could not be opened, in one line that says what to try."""

import errno
import socket


class ServeError(Exception):
    """A port, an address or a serial line cannot be used."""


def bind_error(error: OSError | UnicodeError, protocol: str, host: str, port: int) -> ServeError:
    if isinstance(error, socket.gaierror | UnicodeError):
        return ServeError(f"the host name {host!r} is unknown: check its spelling, or give an IP address")
    place = f"{protocol} port {port} on {host}"
    if error.errno == errno.EADDRINUSE:
        return ServeError(
            f"{place} is busy (already in use): stop the program that holds it, or choose another port"
        )
    if error.errno == errno.EADDRNOTAVAIL:
        return ServeError(f"{host} is not an address of this machine: try 127.0.0.1, or 0.0.0.0 for all")
    if error.errno == errno.EACCES:
        return ServeError(f"{place} is reserved by the system: choose another port, above 1023")
    if error.errno in (errno.EMFILE, errno.ENFILE):
        return ServeError(f"{place} cannot be opened: too many open files; raise the limit (ulimit -n)")
    return ServeError(f"{place} cannot be opened: {error.strerror or error}")
