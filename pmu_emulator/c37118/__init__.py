"""IEEE C37.118.2 (2005 and 2011) with no I/O: bytes in, immutable events out, and the reverse."""

from pmu_emulator.c37118 import stat, time_quality
from pmu_emulator.c37118.decoder import Decoder, decode
from pmu_emulator.c37118.encoder import encode, encode_frames
from pmu_emulator.c37118.fragments import encode_fragments
from pmu_emulator.c37118.frames import (
    AnalogChannel,
    CodecError,
    Command,
    CommandCode,
    Configuration,
    DataBlock,
    DataFormat,
    DigitalWord,
    Discarded,
    Event,
    Frame,
    Header,
    PhasorChannel,
    PmuConfig,
    PmuData,
    Stamp,
    UnknownData,
)
from pmu_emulator.c37118.scales import at_level, integer_scale

__all__ = [
    "AnalogChannel",
    "CodecError",
    "Command",
    "CommandCode",
    "Configuration",
    "DataBlock",
    "DataFormat",
    "Decoder",
    "DigitalWord",
    "Discarded",
    "Event",
    "Frame",
    "Header",
    "PhasorChannel",
    "PmuConfig",
    "PmuData",
    "Stamp",
    "UnknownData",
    "at_level",
    "decode",
    "encode",
    "encode_fragments",
    "encode_frames",
    "integer_scale",
    "stat",
    "time_quality",
]
