"""A `Configuration`, to the body of a CFG-1, CFG-2 or whole CFG-3 frame."""

import math
import struct

from pmu_emulator.c37118.config_reader import PHASES
from pmu_emulator.c37118.envelope import MAX_FRAME_BYTES, checked
from pmu_emulator.c37118.frames import (
    AnalogChannel,
    CodecError,
    Configuration,
    DigitalWord,
    PhasorChannel,
    PmuConfig,
)
from pmu_emulator.c37118.scales import analog_scaling, phasor_scaling, phunit, single
from pmu_emulator.c37118.text import counted_name, fixed_name


def write_configuration(configuration: Configuration) -> bytes:
    """From TIME_BASE to DATA_RATE."""
    level = checked("the configuration's level", configuration.level, 1, 3)
    if configuration.frame_bytes > MAX_FRAME_BYTES:
        raise CodecError(
            f"data frames of {configuration.frame_bytes} bytes are over the protocol's {MAX_FRAME_BYTES}"
        )
    time_base = checked("TIME_BASE", configuration.time_base, 1, 0xFFFFFF)
    parts = [struct.pack(">IH", time_base, len(configuration.pmus))]
    for pmu in configuration.pmus:
        try:
            parts.append(_pmu(pmu, level))
        except CodecError as error:
            raise CodecError(f"station {pmu.station!r}: {error}") from None
    parts.append(struct.pack(">h", checked("DATA_RATE", configuration.data_rate, -0x8000, 0x7FFF)))
    return b"".join(parts)


def _pmu(pmu: PmuConfig, level: int) -> bytes:
    if pmu.nominal_hz not in (50, 60):
        raise CodecError(f"the nominal frequency must be 50 or 60 Hz, not {pmu.nominal_hz}")
    if len(pmu.global_id) != 16:
        raise CodecError(f"the global ID must have 16 bytes, not {len(pmu.global_id)}")
    name = counted_name if level == 3 else fixed_name
    form = pmu.format
    format_word = form.polar | form.float_phasors << 1 | form.float_analogs << 2 | form.float_frequency << 3
    return b"".join(
        [
            name(pmu.station),
            struct.pack(">H", checked("IDCODE", pmu.idcode)),
            pmu.global_id if level == 3 else b"",
            struct.pack(">4H", format_word, len(pmu.phasors), len(pmu.analogs), len(pmu.digitals)),
            *(name(channel.name) for channel in pmu.phasors),
            *(name(channel.name) for channel in pmu.analogs),
            *(name(bit) for word in pmu.digitals for bit in word.names),
            *(_phasor_unit(channel, level) for channel in pmu.phasors),
            *(_analog_unit(channel, level) for channel in pmu.analogs),
            *map(_digital_unit, pmu.digitals),
            _details(pmu) if level == 3 else b"",
            struct.pack(">HH", int(pmu.nominal_hz == 50), checked("CFGCNT", pmu.change_count)),
        ]
    )


def _phasor_unit(channel: PhasorChannel, level: int) -> bytes:
    if channel.kind not in ("voltage", "current") or channel.phase not in PHASES:
        raise CodecError(f"{channel.name!r} must be a voltage or current of phase A, B, C, +, -, 0 or None")
    is_current = channel.kind == "current"
    if level < 3:
        return struct.pack(">I", is_current << 24 | phunit(channel))
    return struct.pack(
        ">HBBff",
        checked("a phasor's modification flags", channel.modifications),
        is_current << 3 | PHASES.index(channel.phase),
        checked("a phasor's user flags", channel.user_flags, high=0xFF),
        *phasor_scaling(channel, level),
    )


def _analog_unit(channel: AnalogChannel, level: int) -> bytes:
    if level == 3:
        return struct.pack(">ff", *analog_scaling(channel, level))
    kind = checked(f"the kind of {channel.name!r}", channel.kind, high=0xFF)
    factor = checked(f"the factor of {channel.name!r}", channel.factor, -0x800000, 0x7FFFFF)
    return bytes([kind]) + factor.to_bytes(3, signed=True)


def _digital_unit(word: DigitalWord) -> bytes:
    if len(word.names) != 16:
        raise CodecError(f"a digital word must have 16 names, not {len(word.names)}")
    return struct.pack(">HH", checked("a digital mask", word.normal), checked("a digital mask", word.valid))


def _details(pmu: PmuConfig) -> bytes:
    if len(pmu.service_class) != 1 or ord(pmu.service_class) > 0xFF:
        raise CodecError(f"the service class must be one letter, M or P, not {pmu.service_class!r}")
    place = (pmu.latitude_deg, pmu.longitude_deg, pmu.elevation_m)
    return struct.pack(
        ">fffBii",
        *(math.inf if value is None else single("a coordinate", value) for value in place),
        ord(pmu.service_class),
        checked("the window", pmu.window_us, -(2**31), 2**31 - 1),
        checked("the group delay", pmu.group_delay_us, -(2**31), 2**31 - 1),
    )
