"""The frames of IEEE C37.118.2, as immutable values in engineering units."""

from dataclasses import dataclass, field
from enum import IntEnum
from typing import Literal, Self

import numpy as np
from numpy.typing import NDArray

NS_PER_S = 1_000_000_000

Phase = Literal["A", "B", "C", "+", "-", "0"]


class CodecError(ValueError):
    """A value that the protocol cannot carry, or bytes that are not a frame."""


@dataclass(frozen=True)
class Stamp:
    """SOC and FRACSEC as sent. Commands and headers do not say what TIME_BASE their fraction counts in."""

    soc: int = 0
    fraction: int = 0
    time_quality: int = 0

    @classmethod
    def at(cls, time_ns: int, time_base: int = 1_000_000, time_quality: int = 0) -> Self:
        counts = (int(time_ns) * time_base + NS_PER_S // 2) // NS_PER_S
        return cls(counts // time_base, counts % time_base, time_quality)


@dataclass(frozen=True)
class PhasorChannel:
    name: str
    kind: Literal["voltage", "current"] = "voltage"
    scale: float = 1.0  # volts or amperes a count, for integer phasors
    phase: Phase | None = None  # only CFG-3 carries this and what follows
    angle_offset_rad: float = 0.0  # subtracted from the angle of an integer phasor
    modifications: int = 0
    user_flags: int = 0


@dataclass(frozen=True)
class AnalogChannel:
    name: str
    kind: int = 0  # CFG-1 and 2: 0 point on wave, 1 RMS, 2 peak, 65 to 255 user defined
    factor: int = 1  # CFG-1 and 2: its meaning is user defined, so it is never applied
    scale: float = 1.0  # CFG-3: an integer analog is scale x count + offset
    offset: float = 0.0


@dataclass(frozen=True)
class DigitalWord:
    names: tuple[str, ...] = ("",) * 16  # from bit 0
    normal: int = 0
    valid: int = 0xFFFF


@dataclass(frozen=True)
class DataFormat:
    polar: bool = True
    float_phasors: bool = True
    float_analogs: bool = True
    float_frequency: bool = True


@dataclass(frozen=True)
class PmuConfig:
    station: str
    idcode: int
    phasors: tuple[PhasorChannel, ...]
    nominal_hz: int = 60
    format: DataFormat = DataFormat()
    change_count: int = 0
    analogs: tuple[AnalogChannel, ...] = ()
    digitals: tuple[DigitalWord, ...] = ()
    global_id: bytes = bytes(16)  # only CFG-3 carries this and what follows
    latitude_deg: float | None = None
    longitude_deg: float | None = None
    elevation_m: float | None = None
    service_class: str = "M"
    window_us: int = 0
    group_delay_us: int = 0

    @property
    def data_bytes(self) -> int:
        """This PMU's share of a data frame."""
        return (
            2
            + len(self.phasors) * (8 if self.format.float_phasors else 4)
            + (8 if self.format.float_frequency else 4)
            + len(self.analogs) * (4 if self.format.float_analogs else 2)
            + len(self.digitals) * 2
        )


@dataclass(frozen=True)
class Configuration:
    idcode: int
    pmus: tuple[PmuConfig, ...]
    data_rate: int  # frames a second; -5 is one frame in 5 s
    time_base: int = 1_000_000
    version: int = 2  # 1 is the 2005 edition, 2 the 2011
    level: int = 2  # CFG-1, CFG-2 or CFG-3
    stamp: Stamp = field(default=Stamp(), compare=False)  # sent again, it is the same configuration

    @property
    def rate(self) -> float:
        """Frames a second; 0 when the device does not say."""
        return float(self.data_rate) if self.data_rate >= 0 else -1 / self.data_rate

    @property
    def frame_bytes(self) -> int:
        """FRAMESIZE of the data frames."""
        return 16 + sum(pmu.data_bytes for pmu in self.pmus)


@dataclass(frozen=True)
class PmuData:
    """One PMU's part of n data frames. A missing value is NaN."""

    stat: NDArray[np.uint16]
    phasors: NDArray[np.complex128]  # (n, channels)
    frequency_hz: NDArray[np.float64]
    rocof_hz_s: NDArray[np.float64]
    analogs: NDArray[np.float64] | None = None
    digitals: NDArray[np.uint16] | None = None


@dataclass(frozen=True)
class DataBlock:
    """n data frames under one configuration; a live frame is a block of one."""

    configuration: Configuration
    time_ns: NDArray[np.int64]
    time_quality: NDArray[np.uint8]  # the top byte of FRACSEC
    pmus: tuple[PmuData, ...]
    version: int | None = None  # where it differs from the configuration's, as it may beside a CFG-3
    offset: int = 0  # of `raw` among all the bytes that the decoder was fed
    raw: bytes = field(default=b"", repr=False)  # as received; encoding ignores it

    def __len__(self) -> int:
        return len(self.time_ns)

    @property
    def frame_ends(self) -> NDArray[np.int64]:
        """Where each decoded frame ended in the decoder's input, which tells when it arrived."""
        size = len(self.raw) // len(self)
        return np.arange(self.offset + size, self.offset + len(self.raw) + 1, size, dtype=np.int64)


@dataclass(frozen=True)
class Header:
    idcode: int
    text: str
    version: int = 2
    stamp: Stamp = field(default=Stamp(), compare=False)


class CommandCode(IntEnum):
    STOP = 1
    START = 2
    SEND_HEADER = 3
    SEND_CFG1 = 4
    SEND_CFG2 = 5
    SEND_CFG3 = 6
    EXTENDED = 8


@dataclass(frozen=True)
class Command:
    idcode: int
    code: int  # a CommandCode, or a reserved or user-defined one
    extended: bytes = b""
    version: int = 2
    stamp: Stamp = field(default=Stamp(), compare=False)


@dataclass(frozen=True)
class UnknownData:
    """An intact data frame that no known configuration describes. Feed it again once one does."""

    idcode: int
    raw: bytes


@dataclass(frozen=True)
class Discarded:
    """Bytes that gave no frame. `frames` is how many they were, as far as can be told."""

    reason: Literal["corrupt", "truncated", "malformed", "unsupported"]
    size: int
    frames: int
    detail: str


Frame = DataBlock | Configuration | Header | Command
Event = Frame | UnknownData | Discarded
