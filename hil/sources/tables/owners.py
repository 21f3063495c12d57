"""The stations of a table, each with the channels that its rows have shown so far."""

import math
from collections import Counter
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from hil.sources.streams.channels import infer_phases
from hil.sources.streams.samples import Channel, Station
from hil.sources.tables.series import ChannelSeries, SeriesIndex

_PHASOR, _ANALOG, _DIGITAL, _NAMELESS = range(4)
_PLACES = {"analog": _ANALOG, "digital": _DIGITAL}


class Owners:
    """An owner is one configuration of one station. They are numbered in order of appearance.

    `owner_of` and `divisor_of` are by series, and hold for those that `meet` has seen.
    """

    def __init__(self, index: SeriesIndex, is_ours: bool) -> None:
        self._index, self._is_ours = index, is_ours
        self._numbers: dict[tuple[str, str], int] = {}
        self._own: dict[int, list[ChannelSeries]] = {}
        self._stations: dict[int, Station] = {}
        self._names: dict[tuple[str, str] | int, str] = {}  # of each owner and each series
        self._met: set[int] = set()
        self.owner_of, self._place_of, self._column_of = np.zeros((3, 0), np.intp)
        self.divisor_of = np.ones(0)
        self.stations_of = lru_cache(maxsize=16)(self._stations_of)

    def _stations_of(self, owners: tuple[int, ...]) -> tuple[Station, ...]:
        return tuple(self._stations[owner] for owner in owners)

    def meet(self, sets: NDArray[np.integer], rows: NDArray[np.intp]) -> None:
        """Takes the sets of labels of a batch, and the number of rows that each has there."""
        if self._met.issuperset(sets.tolist()):
            return
        self._met.update(sets.tolist())
        spellings: dict[tuple[str, str] | int, Counter[str]] = {}  # counted, so that a stray one is no name
        new: dict[int, ChannelSeries] = {}
        for number, count in zip(sets.tolist(), rows.tolist(), strict=True):
            for series, _, station, channel in self._index.sets[number]:
                spellings.setdefault(series.owner, Counter())[station] += count
                spellings.setdefault(series.index, Counter())[channel] += count
                if series.index not in self._names:
                    new[series.index] = series
        self._names = {key: counts.most_common(1)[0][0] for key, counts in spellings.items()} | self._names
        more = (0, self._index.count - len(self.owner_of))
        self.owner_of, self._place_of, self._column_of = (
            np.pad(each, more) for each in (self.owner_of, self._place_of, self._column_of)
        )
        self.divisor_of = np.pad(self.divisor_of, more)
        for index, series in new.items():
            self.owner_of[index] = owner = self._numbers.setdefault(series.owner, len(self._numbers))
            self._own.setdefault(owner, []).append(series)
        for owner in dict.fromkeys(self.owner_of[list(new)].tolist()):
            self._stations[owner] = self._station(self._own[owner])
        self.stations_of.cache_clear()

    def namesakes_among(self, owners: NDArray[np.intp]) -> list[int]:
        """Those that are configurations of the same station, and so cannot lie side by side."""
        names = {owner: self._stations[owner].name for owner in owners.tolist()}
        counts = Counter(names.values())
        return [owner for owner, name in names.items() if counts[name] > 1]

    def columns(
        self, series: NDArray[np.intp], station_of: NDArray[np.intp], stations: Sequence[Station]
    ) -> tuple[NDArray[np.intp], list[int]]:
        """Each series' column among all phasors, analogs and digital words; and how many of each there are.

        A row without a channel stands for a frame without phasors. It gets a spare column at the end.
        """
        counts = np.array([(len(one.channels), len(one.analogs), len(one.digitals), 0) for one in stations]).T
        starts = (np.cumsum(counts) - counts.ravel()).reshape(counts.shape)
        columns = starts[self._place_of[series], station_of] + self._column_of[series]
        return columns, counts.sum(axis=1)[:_NAMELESS].tolist()

    def _station(self, own: list[ChannelSeries]) -> Station:
        self._index.settle_line_to_line(own)
        placed: list[list[ChannelSeries]] = [[], [], [], []]
        for one in own:
            place = _PLACES.get(one.kind, _PHASOR if one.name else _NAMELESS)
            self._place_of[one.index] = place
            self._column_of[one.index] = 0 if place == _NAMELESS else len(placed[place])
            self.divisor_of[one.index] = math.sqrt(3) if one.to_neutral else 1
            placed[place].append(one)
        channels = tuple(
            Channel(self._names[one.index], one.kind, one.phase, one.columns.has_magnitude)
            for one in placed[_PHASOR]
            if one.kind == "voltage" or one.kind == "current"
        )
        return Station(
            self._names[own[0].owner],
            channels if self._is_ours else _with_phases(channels),
            own[0].nominal_hz,
            own[0].rate,
            own[0].idcode,
            tuple(self._names[one.index] for one in placed[_ANALOG]),
            tuple(one.bit_names for one in placed[_DIGITAL]),
            is_recorded=self._is_ours,
        )


def _with_phases(channels: tuple[Channel, ...]) -> tuple[Channel, ...]:
    """Each kind is also looked at alone, since micro-PMUs put C1, C2 and C3 beside L1, L2 and L3."""
    channels = infer_phases(channels)
    currents = iter(infer_phases([channel for channel in channels if channel.kind == "current"]))
    return tuple(next(currents) if channel.kind == "current" else channel for channel in channels)
