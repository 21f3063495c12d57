"""The ways in which a device can be reached. Port 0 takes any free port."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from pmu_emulator.serving.errors import ServeError

LOOPBACK = "127.0.0.1"
TCP_PORT, UDP_PORT = 4712, 4713
DEFAULT_BAUD = 115_200


@dataclass(frozen=True)
class Tcp:
    host: str = LOOPBACK
    port: int = 0


@dataclass(frozen=True)
class Udp:
    """Commanded UDP: data goes to whoever turned it on."""

    host: str = LOOPBACK
    port: int = 0


@dataclass(frozen=True)
class TcpUdp:
    """Commands and their answers over TCP; data over UDP, to `data_port` on the client's host."""

    host: str = LOOPBACK
    port: int = 0
    data_port: int = UDP_PORT


@dataclass(frozen=True)
class SpontaneousUdp:
    """Data and a periodic CFG-2 go to `host` and `port` unasked."""

    host: str = LOOPBACK
    port: int = UDP_PORT
    configuration_every_s: float = 2.0


@dataclass(frozen=True)
class Serial:
    device: str
    baud: int = DEFAULT_BAUD


Transport = Tcp | Udp | TcpUdp | SpontaneousUdp | Serial
TransportKind = Literal["tcp", "udp", "tcp-udp", "udp-spontaneous", "serial"]


def transports_for(
    kind: TransportKind,
    count: int,
    *,
    host: str = LOOPBACK,
    port: int = TCP_PORT,
    data_port: int = UDP_PORT,
    serial_devices: Sequence[str] = (),
    baud: int = DEFAULT_BAUD,
) -> list[Transport]:
    """One transport for each of `count` devices, on consecutive ports."""
    if kind == "serial":
        if len(serial_devices) != count:
            raise ServeError(f"{count} streams need a serial port each, but {len(serial_devices)} are given")
        return [Serial(device, baud) for device in serial_devices]
    ports = _consecutive(port, count)
    if kind == "tcp-udp":
        pairs = zip(ports, _consecutive(data_port, count), strict=True)
        return [TcpUdp(host, command_port, udp_port) for command_port, udp_port in pairs]
    if kind == "udp-spontaneous":
        return [SpontaneousUdp(host, each) for each in ports]
    return [Udp(host, each) if kind == "udp" else Tcp(host, each) for each in ports]


def _consecutive(first: int, count: int) -> list[int]:
    if first < 0 or first + count - 1 > 65535:
        raise ServeError(f"{count} ports from {first} on do not fit in 1 to 65535: choose another first port")
    return list(range(first, first + count)) if first else [0] * count
