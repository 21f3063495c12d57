"""What every source gives, live or recorded: blocks of one station's measurements."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Channel:
    name: str
    kind: Literal["voltage", "current"]
    phase: Literal["A", "B", "C", "+", "-", "0"] | None = None  # None when the source does not tell


@dataclass(frozen=True)
class Station:
    name: str
    channels: tuple[Channel, ...]
    nominal_hz: float | None = None
    rate: float | None = None  # frames a second
    idcode: int | None = None


@dataclass(frozen=True)
class Samples:
    """n frames of one station, in order of arrival. A missing value is NaN."""

    station: Station
    time_ns: NDArray[np.int64]  # (n,) UTC as stamped
    phasors: NDArray[np.complex128]  # (n, channels) RMS volts line to neutral, or amperes
    frequency_hz: NDArray[np.float64]
    rocof_hz_s: NDArray[np.float64]
    stat: NDArray[np.uint16]
    time_quality: NDArray[np.uint8]  # the top byte of FRACSEC
    arrival_ns: NDArray[np.int64] | None = None  # on the receiver's clock, where known
    leap_s: NDArray[np.int8] | None = None  # leap seconds since the stream began; None means none

    def __len__(self) -> int:
        return len(self.time_ns)

    @property
    def continuous_ns(self) -> NDArray[np.int64]:
        """Time that neither repeats nor skips at a leap second."""
        if self.leap_s is None:
            return self.time_ns
        return self.time_ns + self.leap_s.astype(np.int64) * 1_000_000_000
