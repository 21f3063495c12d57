"""What every source gives, live or recorded: blocks of one station's measurements."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, TypeVar

import numpy as np
from numpy.typing import NDArray

from pmu_emulator.c37118 import PmuConfig

Scalar = TypeVar("Scalar", bound=np.generic)


@dataclass(frozen=True)
class Channel:
    name: str
    kind: Literal["voltage", "current"]
    phase: Literal["A", "B", "C", "+", "-", "0"] | None = None  # None when the source does not tell
    has_magnitude: bool = True  # False in a table of angles alone, whose phasors have a magnitude of 1


@dataclass(frozen=True)
class Carriage:
    """How a C37.118 stream carries a station."""

    stream: int  # the stream's IDCODE
    pmu: PmuConfig  # with the name as sent, and the number formats
    time_base: int
    version: int


@dataclass(frozen=True)
class Station:
    name: str
    channels: tuple[Channel, ...]
    nominal_hz: float | None = None
    rate: float | None = None  # frames a second
    idcode: int | None = None
    analogs: tuple[str, ...] = ()  # their names
    digitals: tuple[tuple[str, ...], ...] = ()  # for each word the names of its 16 bits, the lowest first
    carriage: Carriage | None = field(default=None, compare=False, repr=False)  # None in a table
    is_recorded: bool = field(default=False, compare=False, repr=False)  # in one of our own tables


@dataclass(frozen=True)
class Samples:
    """n frames of one station, in order of arrival. A missing value is NaN.

    `len(samples)` is n, and a slice, a mask or an array of indices selects frames as new `Samples`.

    Args:
        station: The PMU's name, channels, nominal frequency and rate.
        time_ns: (n,) Each timestamp as sent, in nanoseconds of UTC since 1970.
        phasors: (n, channels) Complex RMS volts line to neutral, or amperes.
        frequency_hz: (n,) The frequency itself, not its deviation from nominal.
        rocof_hz_s: (n,) The rate of change of frequency.
        stat: (n,) The STAT words. Flagged frames are kept, with the values that they carried.
        time_quality: (n,) The top byte of FRACSEC: leap-second flags and the time-quality code.
        arrival_ns: (n,) When each frame arrived, on the receiver's clock; None if that is unknown.
        leap_s: (n,) Leap seconds since the stream began; None if there were none.
        analogs: (n, analogs) The values of `station.analogs`; None if it has none.
        digitals: (n, words) The words of `station.digitals`; None if it has none.
    """

    station: Station
    time_ns: NDArray[np.int64]
    phasors: NDArray[np.complex128]
    frequency_hz: NDArray[np.float64]
    rocof_hz_s: NDArray[np.float64]
    stat: NDArray[np.uint16]
    time_quality: NDArray[np.uint8]
    arrival_ns: NDArray[np.int64] | None = None
    leap_s: NDArray[np.int8] | None = None
    analogs: NDArray[np.float64] | None = None
    digitals: NDArray[np.uint16] | None = None

    def __len__(self) -> int:
        return len(self.time_ns)

    def __getitem__(self, frames: slice | NDArray[Any]) -> "Samples":
        """The frames that a slice, a mask or an array of indices selects."""
        return Samples(
            self.station,
            self.time_ns[frames],
            self.phasors[frames],
            self.frequency_hz[frames],
            self.rocof_hz_s[frames],
            self.stat[frames],
            self.time_quality[frames],
            None if self.arrival_ns is None else self.arrival_ns[frames],
            None if self.leap_s is None else self.leap_s[frames],
            None if self.analogs is None else self.analogs[frames],
            None if self.digitals is None else self.digitals[frames],
        )

    @property
    def continuous_ns(self) -> NDArray[np.int64]:
        """Time that neither repeats nor skips at a leap second."""
        if self.leap_s is None:
            return self.time_ns
        return self.time_ns + self.leap_s.astype(np.int64) * 1_000_000_000


def concatenate(blocks: Sequence[Samples]) -> Samples:
    """One or more blocks of one station as a single block."""
    first = blocks[0]
    if len(blocks) == 1:
        return first
    if any(_columns(block.station) != _columns(first.station) for block in blocks):
        raise ValueError(f"the channels of {first.station.name!r} change between these blocks")
    leap_s = None
    if any(block.leap_s is not None for block in blocks):
        leap_s = np.concatenate([np.zeros(len(b), np.int8) if b.leap_s is None else b.leap_s for b in blocks])
    return Samples(
        first.station,
        np.concatenate([block.time_ns for block in blocks]),
        np.concatenate([block.phasors for block in blocks]),
        np.concatenate([block.frequency_hz for block in blocks]),
        np.concatenate([block.rocof_hz_s for block in blocks]),
        np.concatenate([block.stat for block in blocks]),
        np.concatenate([block.time_quality for block in blocks]),
        joined_if_whole([block.arrival_ns for block in blocks]),
        leap_s,
        joined_if_whole([block.analogs for block in blocks]),
        joined_if_whole([block.digitals for block in blocks]),
    )


def joined_if_whole(parts: Sequence[NDArray[Scalar] | None]) -> NDArray[Scalar] | None:
    """The blocks of an optional field as one, or None if any block lacks it."""
    present = [part for part in parts if part is not None]
    if len(present) < len(parts):
        return None
    return present[0] if len(present) == 1 else np.concatenate(present)


def _columns(station: Station) -> object:
    return station.channels, station.analogs, station.digitals
