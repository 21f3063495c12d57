"""What every frame has: SYNC, FRAMESIZE, IDCODE, SOC and FRACSEC before its body, and CHK after."""

import struct
from enum import IntEnum
from numbers import Integral

from pmu_emulator.c37118.checksum import checksum
from pmu_emulator.c37118.frames import CodecError, Stamp

SYNC = 0xAA
HEAD = struct.Struct(">BBHHII")
PREFIX_BYTES = 6  # SYNC, FRAMESIZE and IDCODE: the same in all the data frames of a stream
MIN_FRAME_BYTES = HEAD.size + 2
MAX_FRAME_BYTES = 0xFFFF
VERSIONS = (1, 2)
VERSION_2024 = 3


class FrameType(IntEnum):
    DATA = 0
    HEADER = 1
    CFG1 = 2
    CFG2 = 3
    COMMAND = 4
    CFG3 = 5


def checked(what: str, value: int, low: int = 0, high: int = 0xFFFF) -> int:
    """`value`, if it fits its field."""
    if not (isinstance(value, Integral) and low <= value <= high):
        raise CodecError(f"{what} must be a whole number from {low} to {high}, not {value}")
    return int(value)


def prefix(kind: FrameType, version: int, size: int, idcode: int) -> bytes:
    if version not in VERSIONS:
        raise CodecError(f"version {version} is not supported: use 1 (2005) or 2 (2011)")
    if size > MAX_FRAME_BYTES:
        raise CodecError(f"a {kind.name} frame of {size} bytes is over the protocol's {MAX_FRAME_BYTES}")
    return struct.pack(">BBHH", SYNC, kind << 4 | version, size, checked("IDCODE", idcode))


def head(kind: FrameType, version: int, size: int, idcode: int, stamp: Stamp) -> bytes:
    quality = checked("the time quality", stamp.time_quality, high=0xFF)
    fracsec = quality << 24 | checked("FRACSEC", stamp.fraction, high=0xFFFFFF)
    soc = checked("SOC", stamp.soc, high=0xFFFFFFFF)
    return prefix(kind, version, size, idcode) + struct.pack(">II", soc, fracsec)


def seal(unsealed: bytes) -> bytes:
    return unsealed + checksum(unsealed).to_bytes(2)


def wrap(kind: FrameType, version: int, idcode: int, stamp: Stamp, body: bytes) -> bytes:
    return seal(head(kind, version, MIN_FRAME_BYTES + len(body), idcode, stamp) + body)


def read_head(frame: bytes) -> tuple[int, int, int, Stamp]:
    """The frame's type, version, IDCODE and stamp."""
    _, kind_and_version, _, idcode, soc, fracsec = HEAD.unpack_from(frame)
    stamp = Stamp(soc, fracsec & 0xFFFFFF, fracsec >> 24)
    return kind_and_version >> 4, kind_and_version & 0xF, idcode, stamp
