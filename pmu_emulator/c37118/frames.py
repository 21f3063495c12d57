"""The frames of IEEE C37.118.2, as immutable values in engineering units."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class PhasorChannel:
    name: str
    kind: Literal["voltage", "current"] = "voltage"
    scale: float = 1.0  # volts or amperes a count, for integer phasors
    phase: Literal["A", "B", "C", "+", "-", "0"] | None = None  # only CFG-3 carries it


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
    format: DataFormat = DataFormat()  # noqa: RUF009
    change_count: int = 0


@dataclass(frozen=True)
class Configuration:
    idcode: int
    pmus: tuple[PmuConfig, ...]
    data_rate: int  # frames a second; -5 is one frame in 5 s
    time_base: int = 1_000_000
    version: int = 2  # 1 is the 2005 edition, 2 the 2011
    level: int = 2  # CFG-1, CFG-2 or CFG-3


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
