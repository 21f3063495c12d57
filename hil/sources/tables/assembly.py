"""Records of rows become blocks of frames, with the stations side by side."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hil.parsing.table import renumbered
from hil.sources.streams.fleet_block import FleetBlock
from hil.sources.tables.ordering import Records
from hil.sources.tables.owners import Owners
from hil.sources.tables.scan import Scan
from pmu_emulator.c37118.time_quality import LEAP_OCCURRED, LEAP_PENDING

Indices = NDArray[np.intp]

_MOST_CELLS_A_VALUE = 8  # sparser than this, stations do not share their stamps, and each gets its own rows
_MOST_STEPS_BACK = 0.4  # of the frames: a few are frames that arrived late, and many are a user's sorting


@dataclass(frozen=True)
class OwnedBlock:
    owners: tuple[int, ...]  # of its stations, as `Owners` numbers them
    block: FleetBlock


class Assembler:
    def __init__(self, scan: Scan, is_ours: bool, has_station_column: bool) -> None:
        self._series, self._leaders = scan.series, scan.leaders
        self._is_ours, self._has_station_column = is_ours, has_station_column
        self._owners = Owners(scan.series, is_ours)

    def blocks(self, rows: Records) -> Iterator[OwnedBlock]:
        """One for all stations, but for those that have repeated or late frames, or stamps of their own."""
        sets, set_of = renumbered(rows["labels"])
        self._owners.meet(sets, np.bincount(set_of))
        if not self._has_station_column:
            yield self._block(rows, *self._frames(rows))
            return
        owners = self._owners.owner_of[self._series.table.series[sets, 0]]
        time_ns, frame = _distinct_times(rows["time_ns"])
        is_odd = np.ones(len(sets), np.bool_)
        if len(time_ns) * len(sets) <= _MOST_CELLS_A_VALUE * len(rows):
            is_odd = self._is_odd(rows, frame, set_of, (len(time_ns), len(sets)))
            is_odd = np.isin(owners, [*owners[is_odd], *self._owners.namesakes_among(owners)])
        if not is_odd.any():
            yield self._block(rows, time_ns, frame)
            return
        # The stations keep their order: each odd one is a group, and so are the others between them.
        odd = np.unique(owners[is_odd])
        group_of = (2 * np.searchsorted(odd, owners) + is_odd)[set_of]
        order = np.argsort(group_of, kind="stable")
        for own in np.split(order, np.flatnonzero(np.diff(group_of[order])) + 1):
            group = rows.take(own)
            frames = self._frames(group) if is_odd[set_of[own[0]]] else _distinct_times(group["time_ns"])
            yield self._block(group, *frames)

    def _is_odd(
        self, rows: Records, frame: Indices, set_of: Indices, shape: tuple[int, int]
    ) -> NDArray[np.bool_]:
        """Whether each set of labels has a time twice, or frames out of order that must stay so."""
        place = np.full(shape, -1)
        place[frame, set_of] = np.arange(len(rows))
        is_odd = np.count_nonzero(place >= 0, axis=0) < np.bincount(set_of)
        if self._keeps_order(rows):
            is_odd |= ((place >= 0) & (place < np.maximum.accumulate(place))).any(axis=0)
        return np.asarray(is_odd)

    def _keeps_order(self, rows: Records) -> bool:
        """Our own tables are in order of arrival. A flagged leap second steps back in any table."""
        has_quality = "time_quality" in (rows.dtype.names or ())
        return self._is_ours or (
            has_quality and bool((rows["time_quality"] & (LEAP_PENDING | LEAP_OCCURRED)).any())
        )

    def _frames(self, rows: Records) -> tuple[NDArray[np.int64], Indices]:
        """The time of each frame, and the frame of each row."""
        if (np.diff(rows["time_ns"]) > 0).all():
            return rows["time_ns"].copy(), np.arange(len(rows))
        frame, firsts = frame_of_each_row(rows["time_ns"], self._series.table.series[rows["labels"], 0])
        time_ns = rows["time_ns"][firsts]
        steps_back = np.count_nonzero(np.diff(time_ns) < 0)
        if steps_back <= _MOST_STEPS_BACK * (len(firsts) - 1) * self._keeps_order(rows):
            return time_ns, frame
        order = np.argsort(time_ns, kind="stable")
        return time_ns[order], np.argsort(order)[frame]

    def _block(self, rows: Records, time_ns: NDArray[np.int64], frame: Indices) -> OwnedBlock:
        sets, set_of = renumbered(rows["labels"])
        series = self._series.table.series[sets]  # (sets, the layout's channels)
        owners, station_of = np.unique(self._owners.owner_of[series], return_inverse=True)
        stations = self._owners.stations_of(tuple(owners.tolist()))
        column_of, widths = self._owners.columns(series, station_of.reshape(series.shape), stations)
        cells = frame[:, None] * (sum(widths) + 1) + column_of[set_of]
        magnitude, angle = np.full((2, len(time_ns), sum(widths) + 1), np.nan)
        magnitude.put(cells, rows["magnitude"] / self._owners.divisor_of[series][set_of])
        angle.put(cells, rows["angle"])
        volts, analogs, digitals, _ = np.split(magnitude, np.cumsum(widths), axis=1)
        phasors = np.empty(volts.shape, np.complex128)
        np.multiply(volts, np.cos(angle[:, : widths[0]]), out=phasors.real)
        np.multiply(volts, np.sin(angle[:, : widths[0]]), out=phasors.imag)
        cells = frame[:, None] * len(stations) + station_of.reshape(series.shape)[:, self._leaders][set_of]
        present = np.zeros((len(time_ns), len(stations)), np.bool_)
        present.put(cells, True)
        block = FleetBlock(
            stations=stations,
            time_ns=time_ns,
            phasors=phasors,
            frequency_hz=_per_frame(rows, "frequency", cells, np.full(present.shape, np.nan)),
            rocof_hz_s=_per_frame(rows, "rocof", cells, np.full(present.shape, np.nan)),
            stat=_per_frame(rows, "stat", cells, np.zeros(present.shape, np.uint16)),
            time_quality=_per_frame(rows, "time_quality", cells, np.zeros(present.shape, np.uint8)),
            present=None if present.all() else present,
            analogs=analogs.copy() if widths[1] else None,
            digitals=np.nan_to_num(digitals).astype(np.uint16) if widths[2] else None,
        )
        return OwnedBlock(tuple(owners.tolist()), block)


def _per_frame(rows: Records, part: str, cells: Indices, blank: NDArray[Any]) -> NDArray[Any]:
    """Fills `blank`. Of a frame's rows, any may raise a flag in STAT; otherwise the first value counts."""
    if part in (rows.dtype.names or ()):
        values = rows[part]
        known = np.isfinite(values) if values.dtype.kind == "f" else values != 0
        if part == "stat":
            np.bitwise_or.at(blank.reshape(-1), cells[known], values[known])
        else:
            blank.put(cells[known][::-1], values[known][::-1])
    return blank


def _distinct_times(time_ns: NDArray[np.int64]) -> tuple[NDArray[np.int64], Indices]:
    """As `np.unique`, but a run of equal times is sorted as one."""
    firsts = np.flatnonzero(np.diff(time_ns, prepend=-1))
    distinct_ns, frame = np.unique(time_ns[firsts], return_inverse=True)
    return distinct_ns, np.repeat(frame, np.diff(firsts, append=len(time_ns)))


def frame_of_each_row(
    time_ns: NDArray[np.int64], column: NDArray[np.intp]
) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Also each frame's first row. A channel's second row with the same time belongs to a second frame."""
    places = np.arange(len(time_ns))
    order = np.lexsort((column, time_ns))
    new_time = np.append(True, np.diff(time_ns[order]) != 0)
    new_pair = new_time | np.append(True, np.diff(column[order]) != 0)
    repeat = places - np.maximum.accumulate(np.where(new_pair, places, 0))
    key = np.empty(len(time_ns), np.int64)
    key[order] = np.cumsum(new_time) * (repeat.max() + 1) + repeat
    _, firsts, frame = np.unique(key, return_index=True, return_inverse=True)
    by_appearance = np.argsort(firsts)
    return np.argsort(by_appearance)[frame], firsts[by_appearance]
