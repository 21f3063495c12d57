"""The classic pcap file format."""

import struct
from collections.abc import Iterable, Iterator

import numpy as np

from hil.sources.captures.packets import MAX_RECORD_BYTES, CutShortError, DamagedFileError, Fields, Packets

MICROSECOND_MAGIC, NANOSECOND_MAGIC = 0xA1B2C3D4, 0xA1B23C4D
# The byte order, and the nanoseconds in a tick.
MAGICS = {
    struct.pack(f"{order}I", magic): (order, tick_ns)
    for order in "<>"
    for magic, tick_ns in ((MICROSECOND_MAGIC, 1000), (NANOSECOND_MAGIC, 1))
}
_FILE_HEADER_BYTES, _RECORD_HEADER_BYTES = 24, 16


def read_pcap(head: bytes, slabs: Iterable[bytes]) -> Iterator[Packets]:
    """`slabs` is the whole file, and `head` its start."""
    if len(head) < _FILE_HEADER_BYTES:
        raise CutShortError("is cut short in its header")
    order, tick_ns = MAGICS[head[:4]]
    link_type = struct.unpack_from(f"{order}I", head, 20)[0] & 0xFFFF
    record = np.dtype([(name, f"{order}u4") for name in ("second", "tick", "captured")])
    length = struct.Struct(f"{order}8xI")
    buffer, at, passed = b"", _FILE_HEADER_BYTES, 0
    for slab in slabs:
        buffer += slab
        walked, at = _walk(buffer, at, length)
        places = np.fromiter(walked, np.int64, len(walked))
        headers, starts = Fields(buffer).read(places, record), places + _RECORD_HEADER_BYTES
        time_ns = headers["second"].astype(np.int64) * 10**9 + headers["tick"].astype(np.int64) * tick_ns
        yield Packets(buffer, starts, starts + headers["captured"], time_ns, np.full(len(places), link_type))
        buffer, at, passed = buffer[at:], 0, passed + at
        if len(buffer) >= length.size and length.unpack_from(buffer)[0] > MAX_RECORD_BYTES:
            raise DamagedFileError(f"is damaged at byte {passed}, where a packet has an impossible length")
    if buffer:
        raise CutShortError("is cut short in the middle of a packet")


def _walk(buffer: bytes, at: int, length: struct.Struct) -> tuple[list[int], int]:
    """Where the whole records start, and where the rest does."""
    places: list[int] = []
    note, length_at = places.append, length.unpack_from
    last = len(buffer) - _RECORD_HEADER_BYTES
    while at <= last:  # once a packet, so it is kept bare
        note(at)
        at += length_at(buffer, at)[0] + _RECORD_HEADER_BYTES
    return (places[:-1], places[-1]) if at > len(buffer) else (places, at)
