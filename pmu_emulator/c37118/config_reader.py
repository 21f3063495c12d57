"""The body of a CFG-1, CFG-2 or whole CFG-3 frame, to a `Configuration`."""

import math
import struct
from dataclasses import replace
from typing import Any

from pmu_emulator.c37118.envelope import MAX_FRAME_BYTES, MIN_FRAME_BYTES
from pmu_emulator.c37118.frames import (
    AnalogChannel,
    CodecError,
    Configuration,
    DataFormat,
    DigitalWord,
    Phase,
    PhasorChannel,
    PmuConfig,
    Stamp,
)
from pmu_emulator.c37118.scales import PHUNITS_PER_UNIT
from pmu_emulator.c37118.text import FIXED_NAME_BYTES, read_name

# By the low three bits of CFG-3's phasor type; 3 and 7 are reserved.
PHASES: tuple[Phase | None, ...] = ("0", "+", "-", None, "A", "B", "C", None)


class _Cursor:
    def __init__(self, body: bytes, level: int) -> None:
        self.level = level
        self._body = body
        self._at = 0

    @property
    def bytes_left(self) -> int:
        return len(self._body) - self._at

    def take(self, size: int) -> bytes:
        if size > self.bytes_left:
            raise CodecError("it ends before the channels that it announces")
        self._at += size
        return self._body[self._at - size : self._at]

    def unpack(self, fields: str) -> tuple[Any, ...]:
        return struct.unpack(fields, self.take(struct.calcsize(fields)))

    def name(self) -> str:
        return read_name(self.take(self.take(1)[0] if self.level == 3 else FIXED_NAME_BYTES))


def read_configuration(body: bytes, level: int, version: int, idcode: int, stamp: Stamp) -> Configuration:
    """`body` starts at TIME_BASE and ends before CHK."""
    cursor = _Cursor(body, level)
    time_base, pmu_count = cursor.unpack(">IH")
    time_base &= 0xFFFFFF
    if time_base == 0:
        raise CodecError("its TIME_BASE is 0")
    pmus = []
    frame_bytes = MIN_FRAME_BYTES
    for _ in range(pmu_count):
        pmus.append(_pmu(cursor))
        frame_bytes += pmus[-1].data_bytes
        if frame_bytes > MAX_FRAME_BYTES:
            raise CodecError(f"its data frames would be over the protocol's {MAX_FRAME_BYTES} bytes")
    (data_rate,) = cursor.unpack(">h")
    if cursor.bytes_left:
        raise CodecError(f"it has {cursor.bytes_left} bytes more than the channels that it announces")
    return Configuration(idcode, tuple(pmus), data_rate, time_base, version, level, stamp)


def _pmu(cursor: _Cursor) -> PmuConfig:
    station = cursor.name()
    (idcode,) = cursor.unpack(">H")
    global_id = cursor.take(16) if cursor.level == 3 else bytes(16)
    format_word, phasor_count, analog_count, digital_count = cursor.unpack(">4H")
    data_format = DataFormat(*(bool(format_word >> bit & 1) for bit in range(4)))
    phasor_names = [cursor.name() for _ in range(phasor_count)]
    analog_names = [cursor.name() for _ in range(analog_count)]
    digital_names = [tuple(cursor.name() for _ in range(16)) for _ in range(digital_count)]
    phasors = tuple(_phasor(cursor, name, data_format) for name in phasor_names)
    analogs = tuple(_analog(cursor, name, data_format) for name in analog_names)
    digitals = tuple(DigitalWord(names, *cursor.unpack(">HH")) for names in digital_names)
    details = _details(cursor) if cursor.level == 3 else {}
    fnom, change_count = cursor.unpack(">HH")
    nominal_hz = 50 if fnom & 1 else 60
    pmu = PmuConfig(station, idcode, phasors, nominal_hz, data_format, change_count, analogs, digitals)
    return replace(pmu, global_id=global_id, **details)


def _phasor(cursor: _Cursor, name: str, data_format: DataFormat) -> PhasorChannel:
    if cursor.level < 3:
        (unit,) = cursor.unpack(">I")
        return PhasorChannel(
            name, "current" if unit >> 24 else "voltage", (unit & 0xFFFFFF) / PHUNITS_PER_UNIT
        )
    modifications, kind, user_flags, scale, offset_rad = cursor.unpack(">HBBff")
    scale, offset_rad = _scaling(name, scale, offset_rad, applied=not data_format.float_phasors)
    return PhasorChannel(
        name,
        "current" if kind & 8 else "voltage",
        scale,
        PHASES[kind & 7],
        offset_rad,
        modifications,
        user_flags,
    )


def _analog(cursor: _Cursor, name: str, data_format: DataFormat) -> AnalogChannel:
    if cursor.level < 3:
        return AnalogChannel(name, cursor.take(1)[0], int.from_bytes(cursor.take(3), signed=True))
    scale, offset = cursor.unpack(">ff")
    scale, offset = _scaling(name, scale, offset, applied=not data_format.float_analogs)
    return AnalogChannel(name, scale=scale, offset=offset)


def _scaling(name: str, scale: float, offset: float, *, applied: bool) -> tuple[float, float]:
    if math.isfinite(scale) and math.isfinite(offset):
        return scale, offset
    if applied:
        raise CodecError(f"the scale or offset of {name!r} is not a number")
    return 1.0, 0.0


def _details(cursor: _Cursor) -> dict[str, Any]:
    *place, service_class, window_us, group_delay_us = cursor.unpack(">fffcii")
    latitude, longitude, elevation = (value if math.isfinite(value) else None for value in place)
    return {
        "latitude_deg": latitude,
        "longitude_deg": longitude,
        "elevation_m": elevation,
        "service_class": service_class.decode("latin-1"),
        "window_us": window_us,
        "group_delay_us": group_delay_us,
    }
