"""The pcapng file format."""

import struct
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from hil.sources.captures.packets import (
    MAX_RECORD_BYTES,
    NO_TIME,
    CutShortError,
    DamagedFileError,
    Fields,
    Packets,
)

MAGIC = b"\x0a\x0d\x0d\x0a"
_SECTION, _INTERFACE, _OLD_PACKET, _SIMPLE_PACKET, PACKET = 0x0A0D0D0A, 1, 2, 3, 6
BYTE_ORDERS = {b"\x4d\x3c\x2b\x1a": "<", b"\x1a\x2b\x3c\x4d": ">"}
_END_OF_OPTIONS, _TIME_RESOLUTION, _TIME_OFFSET = 0, 9, 14
_MIN_BLOCK_BYTES = 12
PACKET_HEAD = 28  # bytes of a packet block before the packet
_MAX_INTERFACES = 65_536
_UNKNOWN_LINK = -1


@dataclass(frozen=True)
class _Interface:
    link_type: int
    ticks_per_s: int = 10**6
    offset_s: int = 0


def read_pcapng(slabs: Iterable[bytes]) -> Iterator[Packets]:
    section = _Section("<")
    buffer, passed = b"", 0
    for slab in slabs:
        buffer, at = buffer + slab, 0
        while True:
            if buffer.startswith(MAGIC, at) and at + _MIN_BLOCK_BYTES <= len(buffer):
                if buffer[at + 8 : at + 12] not in BYTE_ORDERS:
                    raise DamagedFileError(f"is damaged at byte {passed + at}; was it copied as text?")
                section = _Section(BYTE_ORDERS[buffer[at + 8 : at + 12]])
            places, end = section.walk(buffer, at)
            if places:
                yield section.packets(buffer, places)
            if section.damaged:
                raise DamagedFileError(f"is damaged at byte {passed + end}, where a block has a wrong length")
            if end == at:
                break
            at = end
        buffer, passed = buffer[at:], passed + at
    if buffer:
        raise CutShortError("is cut short in the middle of a packet")


class _Section:
    def __init__(self, order: str) -> None:
        self._order = order
        self._interfaces: list[_Interface] = []
        self.damaged = False

    def walk(self, buffer: bytes, start: int) -> tuple[list[int], int]:
        """Where the packet blocks start, up to the next section or the last whole block; and that place."""
        places = []
        at, size, head_at = start, len(buffer), struct.Struct(f"{self._order}II").unpack_from
        while at + _MIN_BLOCK_BYTES <= size:
            kind, length = head_at(buffer, at)
            if kind == _SECTION and at > start:
                break
            end = at + length
            if not _MIN_BLOCK_BYTES <= length <= MAX_RECORD_BYTES or (
                end <= size and buffer[end - 4 : end] != buffer[at + 4 : at + 8]
            ):
                self.damaged = True
            if self.damaged or end > size:
                break
            if kind in (PACKET, _SIMPLE_PACKET, _OLD_PACKET):
                places.append(at)
            elif kind == _INTERFACE and len(self._interfaces) < _MAX_INTERFACES:
                self._interfaces.append(self._interface(buffer[at + 8 : end - 4]))
            at = end
        return places, at

    def packets(self, buffer: bytes, places: list[int]) -> Packets:
        fields, blocks = Fields(buffer), np.array(places, np.int64)
        words = fields.rows(blocks, 24).view(f"{self._order}u4").astype(np.int64)
        kind, length, third, high, low, captured = words.T
        simple = kind == _SIMPLE_PACKET
        numbers = np.where(kind == PACKET, third, fields.read(blocks + 8, np.dtype(f"{self._order}u2")))
        numbers[simple] = 0
        ticks = (high << 32 | low).astype(np.uint64)
        time_ns, link_types = np.empty_like(blocks), np.empty_like(blocks)
        for number in np.unique(numbers).tolist():
            known = number < len(self._interfaces)
            interface, mine = (
                self._interfaces[number] if known else _Interface(_UNKNOWN_LINK),
                numbers == number,
            )
            seconds, fraction = np.divmod(ticks[mine], interface.ticks_per_s)
            fraction_ns = np.rint(fraction * (1e9 / interface.ticks_per_s)).astype(np.int64)
            time_ns[mine] = (seconds.astype(np.int64) + interface.offset_s) * 10**9 + fraction_ns
            link_types[mine] = interface.link_type
        time_ns[simple] = NO_TIME
        starts = blocks + np.where(simple, 12, PACKET_HEAD)
        ends = np.minimum(starts + np.where(simple, third, captured), blocks + length - 4)
        return Packets(buffer, starts, ends, time_ns, link_types)

    def _interface(self, body: bytes) -> _Interface:
        if len(body) < 8:
            return _Interface(_UNKNOWN_LINK)
        options, at = {}, 8
        while at + 4 <= len(body):
            code, length = struct.unpack_from(f"{self._order}HH", body, at)
            if code == _END_OF_OPTIONS:
                break
            options[code] = body[at + 4 : at + 4 + length]
            at += 4 + length + -length % 4
        resolution = (options.get(_TIME_RESOLUTION) or b"\x06")[0]
        ticks_per_s = 2 ** (resolution & 0x7F) if resolution & 0x80 else 10**resolution
        (offset_s,) = struct.unpack(f"{self._order}q", options.get(_TIME_OFFSET, b"").ljust(8, b"\0")[:8])
        (link_type,) = struct.unpack_from(f"{self._order}H", body)
        return _Interface(link_type, min(ticks_per_s, 2**63), offset_s)
