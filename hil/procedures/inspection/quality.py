"""Each station's frames, counted by period: due, received, usable and locked, and their latency."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hil.errors import InputError
from hil.procedures.inspection.summary import missing_phasors
from hil.results.series import Series
from hil.sources.quality import is_locked, is_usable
from hil.sources.streams.fleet_block import FleetBlock
from hil.sources.streams.samples import Station
from hil.sources.streams.tally import REORDER_WINDOW_NS
from pmu_emulator.timing import NS_PER_S

MAX_CELLS = 2_000_000  # stations times periods: a week of 200 PMUs by the minute
# A clock that has lost the date is years off, and its periods would dwarf the recording's.
_LONGEST_BREAK_S = 31 * 86_400
_FRAMES_TO_WIDEN = 3  # fewer in a period are stray stamps, unless no period has more
_CONNECTING_S = 2  # streams begin and end up to this far apart without any loss

# How each figure of a cell is gathered over its frames, and what it is without any.
_FIGURES: dict[str, tuple[np.ufunc, float]] = {
    "received": (np.add, 0),
    "usable": (np.add, 0),
    "locked": (np.add, 0),
    "latency_sum_ms": (np.add, 0),
    "latency_max_ms": (np.fmax, np.nan),
    "first_s": (np.fmin, np.nan),  # within the period
    "last_s": (np.fmax, np.nan),
    "rate": (np.fmax, np.nan),
}


@dataclass(frozen=True)
class Quality:
    """The arrays are (periods, stations). Frames due are NaN where a station states no rate."""

    start_s: int  # UTC
    every_s: int
    stations: list[str]
    due: NDArray[np.float64]
    received: NDArray[np.int64]
    usable: NDArray[np.int64]
    locked: NDArray[np.int64]
    latency_ms: NDArray[np.float64]
    latency_max_ms: NDArray[np.float64]
    frames_outside: int  # stamped far from all these periods

    def percent(self, frames: NDArray[np.int64]) -> NDArray[np.float64]:
        """Of those due; or of those received, where these are more."""
        whole = np.fmax(self.due, self.received)
        return np.asarray(100 * frames / np.where(whole > 0, whole, np.nan))

    def series(self) -> Series:
        columns = {
            "frames_due": self.due if np.isnan(self.due).any() else self.due.astype(np.int64),
            "frames_received": self.received,
            "frames_usable": self.usable,
            "frames_locked": self.locked,
            "latency_ms": self.latency_ms.round(3),
            "latency_max_ms": self.latency_max_ms.round(3),
        }
        return Series(self.start_s, self.every_s * np.arange(1, len(self.due) + 1), columns, self.stations)


class QualityCounter:
    """Periods are whole multiples of `every_s` in UTC, and a frame counts where its stamp lies."""

    def __init__(self, every_s: float) -> None:
        if not (1 <= every_s < 1e9 and float(every_s).is_integer()):
            raise InputError(f"--every is a whole number of seconds, from 1; not {every_s:g}")
        self._every_s = int(every_s)
        self._rows: dict[int, int] = {}  # by period
        self._columns: dict[str, int] = {}
        self._cells = {name: np.zeros((0, 0)) for name in _FIGURES}
        self._recent: dict[str, list[NDArray[np.int64]]] = {}  # each station's stamps, rising in each array

    def add(self, block: FleetBlock) -> None:
        counted = self._first_copies(block)
        periods, within_ns = np.divmod(block.time_ns, self._every_s * NS_PER_S)
        order = np.argsort(periods, kind="stable") if (np.diff(periods) < 0).any() else slice(None)
        distinct, starts = np.unique(periods[order], return_index=True)
        cells = np.ix_(*self._places(distinct.tolist(), block.stations))
        within_s = np.where(counted, within_ns[:, None] / NS_PER_S, np.nan)
        channels = np.diff(block.channel_starts)
        has_values = missing_phasors(block) < np.maximum(channels, 1)
        figures: dict[str, NDArray[Any]] = {
            "received": counted,
            "usable": counted & is_usable(block.stat) & has_values,
            "locked": counted & is_locked(block.stat, block.time_quality),
            "first_s": within_s,
            "last_s": within_s,
        }
        if block.arrival_ns is not None:
            delay_ms = (block.arrival_ns - block.time_ns)[:, None] / 1e6
            figures["latency_sum_ms"] = np.where(counted, delay_ms, 0)
            figures["latency_max_ms"] = np.where(counted, delay_ms, np.nan)
        for name, values in figures.items():
            gather, table = _FIGURES[name][0], self._cells[name]
            table[cells] = gather(table[cells], gather.reduceat(values[order], starts, dtype=float))
        rates = [station.rate or np.nan for station in block.stations]
        self._cells["rate"][cells] = np.fmax(self._cells["rate"][cells], rates)

    def quality(self, stations: Sequence[Station]) -> Quality | None:
        """`stations` may have some that sent nothing. None if there were no frames at all."""
        if not self._rows:
            return None
        _, columns = self._places([], stations)
        periods = np.array(list(self._rows))
        frames = self._cells["received"][: len(periods)].sum(axis=1)
        first, last = self._range(periods, frames)
        _check_size(last - first + 1, len(columns), self._every_s)
        rows = np.flatnonzero((periods >= first) & (periods <= last))
        cells = {}
        for name, (_, empty) in _FIGURES.items():
            cells[name] = np.full((last - first + 1, len(columns)), empty, float)
            cells[name][periods[rows] - first] = self._cells[name][np.ix_(rows, np.array(columns))]
        timed = np.where(np.isnan(cells["latency_max_ms"]), np.nan, cells["received"])
        return Quality(
            start_s=first * self._every_s,
            every_s=self._every_s,
            stations=[station.name for station in stations],
            due=self._due(cells, [station.rate or np.nan for station in stations]),
            received=cells["received"].astype(np.int64),
            usable=cells["usable"].astype(np.int64),
            locked=cells["locked"].astype(np.int64),
            latency_ms=cells["latency_sum_ms"] / timed,
            latency_max_ms=cells["latency_max_ms"],
            frames_outside=int(frames.sum() - frames[rows].sum()),
        )

    def _range(self, periods: NDArray[np.int64], frames: NDArray[np.float64]) -> tuple[int, int]:
        """The first and last period of the stretch that has the most frames."""
        order = np.argsort(periods)
        periods, frames = periods[order], frames[order]
        has_neighbour = np.isin(periods + 1, periods) | np.isin(periods - 1, periods)
        kept = has_neighbour | (frames >= min(_FRAMES_TO_WIDEN, frames.max()))
        periods, frames = periods[kept], frames[kept]
        stretch = np.cumsum((np.diff(periods, prepend=periods[0]) - 1) * self._every_s > _LONGEST_BREAK_S)
        chosen = periods[stretch == np.bincount(stretch, frames).argmax()]
        return int(chosen[0]), int(chosen[-1])

    def _due(self, cells: dict[str, NDArray[np.float64]], last_rates: list[float]) -> NDArray[np.float64]:
        """From the fleet's first frame to its last, so that a PMU that starts late or dies is seen."""
        starts_s = self._every_s * np.arange(len(cells["rate"]))[:, None]
        first_s, last_s = (
            np.fmin.reduce(starts_s + cells["first_s"]),
            np.fmax.reduce(starts_s + cells["last_s"]),
        )
        first_s = np.where(first_s <= np.nanmin(first_s) + _CONNECTING_S, first_s, np.nanmin(first_s))
        last_s = np.where(last_s >= np.nanmax(last_s) - _CONNECTING_S, last_s, np.nanmax(last_s))
        rate = np.where(np.isnan(cells["rate"]), last_rates, cells["rate"])
        # Frames are counted from the station's first, since slow ones need not fall on the minute.
        phase = np.where(rate < 1, first_s, 0)
        slack = np.minimum(0.5, 1e-3 * rate)  # of a frame's time: stamps are rounded
        lowest = np.maximum(np.ceil((starts_s - phase) * rate - slack), np.rint((first_s - phase) * rate))
        beyond = np.ceil((starts_s + self._every_s - phase) * rate - slack)
        return np.asarray(np.maximum(0, np.minimum(beyond, np.rint((last_s - phase) * rate) + 1) - lowest))

    def _places(self, periods: list[int], stations: Sequence[Station]) -> tuple[list[int], list[int]]:
        rows = [self._rows.setdefault(period, len(self._rows)) for period in periods]
        columns = [self._columns.setdefault(station.name, len(self._columns)) for station in stations]
        _check_size(len(self._rows), len(self._columns), self._every_s)
        room = zip((len(self._rows), len(self._columns)), self._cells["rate"].shape, strict=True)
        more = [(0, 0 if needed <= size else max(needed - size, size // 2)) for needed, size in room]
        if more != [(0, 0), (0, 0)]:
            for name, (_, empty) in _FIGURES.items():
                self._cells[name] = np.pad(self._cells[name], more, constant_values=empty)
        return rows, columns

    def _first_copies(self, block: FleetBlock) -> NDArray[np.bool_]:
        """(n, stations). A frame that came twice must not make up for one that was lost."""
        counted = np.ones(block.stat.shape, bool) if block.present is None else block.present.copy()
        stamps = block.continuous_ns
        is_rising = bool((np.diff(stamps) > 0).all())
        for column, station in enumerate(block.stations):
            own = stamps if block.present is None else stamps[counted[:, column]]
            if not len(own):
                continue
            recent = self._recent.setdefault(station.name, [])
            if not is_rising or (recent and own[0] <= recent[-1][-1]):
                known = np.concatenate([own[:0], *recent])
                rising, first_seen = np.unique(np.concatenate((known, own)), return_index=True)
                is_first = np.isin(len(known) + np.arange(len(own)), first_seen)
                counted[np.flatnonzero(counted[:, column]), column] = is_first
                own = rising[np.abs(rising - own[-1]) <= REORDER_WINDOW_NS]
                recent.clear()
            recent.append(own)
            while recent[0][-1] < recent[-1][-1] - REORDER_WINDOW_NS:
                del recent[0]
        return counted


def _check_size(periods: int, stations: int, every_s: int) -> None:
    if periods * stations > MAX_CELLS:
        raise InputError(
            f"--every {every_s} makes more than {MAX_CELLS:,} rows, one for each station and period; "
            "choose longer periods"
        )
