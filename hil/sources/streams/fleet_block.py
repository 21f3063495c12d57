"""Frames of several stations as arrays: the form in which data goes from a source to the estimator."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from itertools import accumulate
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hil.sources.streams.samples import Samples, Station
from pmu_emulator.timing import NS_PER_S


@dataclass(frozen=True)
class FleetBlock:
    """n rows of stations that share their stamps: a concentrator's frames, or a table's rows.

    Rows are in order of arrival, and a missing value is NaN. The fields mean what those of `Samples` do.
    The arrays may be views, so never write to them. A source passes the same `stations` object for as
    long as they stay the same, so `is` tells cheaply that nothing has changed.
    """

    stations: tuple[Station, ...]
    time_ns: NDArray[np.int64]  # (n,)
    phasors: NDArray[np.complex128]  # (n, channels): those of all stations side by side
    frequency_hz: NDArray[np.float64]  # (n, stations)
    rocof_hz_s: NDArray[np.float64]  # (n, stations)
    stat: NDArray[np.uint16]  # (n, stations)
    time_quality: NDArray[np.uint8]  # (n, stations)
    present: NDArray[np.bool_] | None = None  # (n, stations): who has a frame in the row; None if all have
    arrival_ns: NDArray[np.int64] | None = None  # (n,)
    leap_s: NDArray[np.int8] | None = None  # (n,)
    analogs: NDArray[np.float64] | None = None  # (n, analogs), side by side
    digitals: NDArray[np.uint16] | None = None  # (n, words), side by side

    @classmethod
    def of(cls, samples: Samples) -> "FleetBlock":
        return cls(
            stations=(samples.station,),
            time_ns=samples.time_ns,
            phasors=samples.phasors,
            frequency_hz=samples.frequency_hz[:, None],
            rocof_hz_s=samples.rocof_hz_s[:, None],
            stat=samples.stat[:, None],
            time_quality=samples.time_quality[:, None],
            arrival_ns=samples.arrival_ns,
            leap_s=samples.leap_s,
            analogs=samples.analogs,
            digitals=samples.digitals,
        )

    def __len__(self) -> int:
        return len(self.time_ns)

    def __getitem__(self, rows: slice | NDArray[Any]) -> "FleetBlock":
        arrays = {name: array[rows] for name in _ARRAYS if (array := getattr(self, name)) is not None}
        return replace(self, **arrays)

    @property
    def continuous_ns(self) -> NDArray[np.int64]:
        """Time that neither repeats nor skips at a leap second."""
        return self.time_ns if self.leap_s is None else self.time_ns + self.leap_s.astype(np.int64) * NS_PER_S

    @property
    def channel_starts(self) -> list[int]:
        """Station i has the columns of `phasors` from `channel_starts[i]` up to `channel_starts[i + 1]`."""
        return [0, *accumulate(len(station.channels) for station in self.stations)]

    def split(self) -> list[Samples]:
        """The frames of each station that has any."""
        found = []
        channel = analog = word = 0
        for index, station in enumerate(self.stations):
            channels = slice(channel, channel := channel + len(station.channels))
            analogs = slice(analog, analog := analog + len(station.analogs))
            words = slice(word, word := word + len(station.digitals))
            samples = Samples(
                station=station,
                time_ns=self.time_ns,
                phasors=self.phasors[:, channels],
                frequency_hz=self.frequency_hz[:, index],
                rocof_hz_s=self.rocof_hz_s[:, index],
                stat=self.stat[:, index],
                time_quality=self.time_quality[:, index],
                arrival_ns=self.arrival_ns,
                leap_s=self.leap_s,
                analogs=self.analogs[:, analogs] if station.analogs and self.analogs is not None else None,
                digitals=self.digitals[:, words] if station.digitals and self.digitals is not None else None,
            )
            if self.present is not None and not self.present[:, index].all():
                samples = samples[self.present[:, index]]
            if len(samples):
                found.append(samples)
        return found


_ARRAYS = tuple(item.name for item in fields(FleetBlock) if item.name != "stations")


def split_all(blocks: Sequence[FleetBlock]) -> list[Samples]:
    return [samples for block in blocks for samples in block.split()]
