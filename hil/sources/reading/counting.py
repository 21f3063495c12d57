"""Counts the frames and leap seconds of tables, station by station, across their files."""

from collections import Counter
from copy import deepcopy
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from hil.sources.streams.fleet_block import FleetBlock
from hil.sources.streams.health import StreamHealth
from hil.sources.streams.leap import LeapCounter
from hil.sources.streams.samples import Station
from hil.sources.streams.tally import FrameTally
from pmu_emulator.c37118.time_quality import CODE
from pmu_emulator.timing import NS_PER_S


class _SharedCounts:
    """Those of the stations that have had the same rows so far, as a wide table's mostly have."""

    def __init__(self, rate: float | None) -> None:
        self.stations = 0
        self.tally, self.leaps = FrameTally(rate or 1), LeapCounter(rate or 1)

    def count(
        self, rate: float | None, time_ns: NDArray[np.int64], time_quality: NDArray[np.uint8]
    ) -> NDArray[np.int8] | None:
        self.tally.change_rate(rate or 1, 1000)
        self.leaps.period_ns = NS_PER_S / (rate or 1)
        leap_s = self.leaps.count(time_ns, time_quality)
        self.tally.add(time_ns if leap_s is None else time_ns + leap_s.astype(np.int64) * NS_PER_S)
        return leap_s


class TableCounts:
    def __init__(self) -> None:
        self._counts: dict[str, _SharedCounts] = {}
        self._stations: dict[str, Station] = {}
        self._changes: Counter[str] = Counter()

    def counted(self, block: FleetBlock) -> list[FleetBlock]:
        """The block with its leap seconds: cut by station, if theirs differ."""
        leaps: dict[str, NDArray[np.int8] | None] = {}
        groups = self._alike(block)
        for columns in groups:
            stations = [block.stations[column] for column in columns]
            rows = slice(None) if block.present is None else block.present[:, columns[0]]
            leap_s = self._own_counts(stations).count(
                stations[0].rate, block.time_ns[rows], block.time_quality[rows, columns[0]]
            )
            leaps |= dict.fromkeys((station.name for station in stations), leap_s)
        if all(leap_s is None for leap_s in leaps.values()):
            return [block]
        if len(groups) == 1 and block.present is None:
            return [replace(block, leap_s=leap_s)]
        return [FleetBlock.of(replace(each, leap_s=leaps[each.station.name])) for each in block.split()]

    def last_ns(self, name: str) -> int | None:
        return self._counts[name].tally.counts()["last_ns"] if name in self._counts else None

    def health(self, source: str, station: Station) -> StreamHealth:
        station = self._stations.get(station.name, station)
        shared = self._counts.get(station.name) or _SharedCounts(station.rate)
        counts = shared.tally.counts()
        counts["gaps"] = shared.leaps.in_utc(counts["gaps"])
        return StreamHealth(
            source,
            station.idcode,
            station.rate,
            (station,),
            leap_seconds=shared.leaps.leap_seconds,
            configuration_changes=self._changes[station.name],
            **(counts if station.rate else counts | {"uneven_frames": 0}),
        )

    def _alike(self, block: FleetBlock) -> list[list[int]]:
        """The columns of the stations that have frames, grouped by all that their counts depend on."""
        flags = block.time_quality & ~np.uint8(CODE)
        has_flags, groups = flags.any(), dict[object, list[int]]()
        for column, station in enumerate(block.stations):
            rows = None if block.present is None else block.present[:, column]
            if rows is not None and not rows.any():
                continue
            known = self._stations.get(station.name, station)
            self._changes[station.name] += known is not station and known != station
            self._stations[station.name] = station
            key = (
                self._counts.get(station.name),
                station.rate,
                None if rows is None else rows.tobytes(),
                flags[:, column].tobytes() if has_flags else None,
            )
            groups.setdefault(key, []).append(column)
        return list(groups.values())

    def _own_counts(self, stations: list[Station]) -> _SharedCounts:
        """Counts that these stations share with no other."""
        former = self._counts.get(stations[0].name)
        if former and former.stations == len(stations):
            return former
        counts = deepcopy(former) if former else _SharedCounts(stations[0].rate)
        if former:
            former.stations -= len(stations)
        counts.stations = len(stations)
        self._counts |= dict.fromkeys((station.name for station in stations), counts)
        return counts
