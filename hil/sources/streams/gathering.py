"""Blocks of any shape as one flat table of frames, so that later work is by the frame, not by the station."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hil.sources.streams.fleet_block import FleetBlock
from hil.sources.streams.samples import Samples, Station
from pmu_emulator.timing import NS_PER_S

MISSING = complex(np.nan, np.nan)
ABSENT = -1  # in place of a column or a channel
Indices = NDArray[np.int64]
Block = FleetBlock | Samples
_PHASES = 3  # the most phasors that make up a station's voltage


@dataclass(frozen=True)
class FrameTable:
    """Each array has an entry for each frame of each station. A station's frames are in order of arrival."""

    column: Indices  # the station's
    turn: NDArray[np.int32]  # the number of the delivery that it came in
    time_ns: Indices  # continuous across leap seconds
    leap_s: NDArray[np.int8]
    latency_s: NDArray[np.float64]  # the arrival less `time_ns`, or NaN
    rate: NDArray[np.float64]  # as stated, or NaN
    stat: NDArray[np.uint16]
    time_quality: NDArray[np.uint8]
    voltage: NDArray[np.complex128]
    phasors: NDArray[np.complex128]  # (frames, the most channels wanted of a station)

    def __len__(self) -> int:
        return len(self.column)

    def __getitem__(self, frames: slice | NDArray[Any]) -> "FrameTable":
        if isinstance(frames, slice):
            return FrameTable(*(array[frames] for array in vars(self).values()))
        if frames.dtype == bool:
            if frames.all():
                return self
            frames = np.flatnonzero(frames)
        return FrameTable(*(array.take(frames, axis=0) for array in vars(self).values()))

    def by_station(self) -> "FrameTable":
        return self[stable_order(self.column)]


def joined(*tables: FrameTable | None) -> FrameTable:
    """At least one must be a table."""
    given = [table for table in tables if table is not None]
    filled = [table for table in given if len(table)] or given[:1]
    if len(filled) == 1:
        return filled[0]
    return FrameTable(*map(np.concatenate, zip(*(vars(table).values() for table in filled), strict=True)))


def stable_order(keys: Indices) -> Indices:
    """numpy sorts keys of 16 bits in linear time."""
    if len(keys) and np.ptp(keys) < 2**16:
        return np.argsort((keys - keys.min()).astype(np.uint16), kind="stable")
    return np.argsort(keys, kind="stable")


def extents(column: Indices) -> tuple[Indices, Indices]:
    """For frames ordered by station: where each one's station begins, and where it has ended."""
    counts = np.bincount(column)
    ends = np.cumsum(counts)
    return np.repeat(ends - counts, counts), np.repeat(ends, counts)


def group_starts(*keys: NDArray[Any]) -> Indices:
    """Where any of the keys differs from the one before. There is at least one."""
    changes = np.logical_or.reduce([key[1:] != key[:-1] for key in keys])
    return np.concatenate(([0], np.flatnonzero(changes) + 1))


class Wiring(NamedTuple):
    """Which of a station's channels are wanted, in one configuration."""

    voltage_sources: Sequence[int]
    voltage_weights: Sequence[complex]
    sources: Sequence[int] = ()  # ABSENT where the station lacks a channel


class _BlockPlan(NamedTuple):
    """The wirings of a block's stations, a row for each. Sources count from the block's first channel."""

    column: Indices
    rate: NDArray[np.float64]
    voltage_sources: Indices
    voltage_weights: NDArray[np.complex128]
    sources: Indices


class Gatherer:
    """Keeps blocks as they come, at next to no cost, and flattens all of them at once.

    Args:
        stations: Their names, in the order of the columns. The frames of any other are dropped.
        wire: Gives a station's wiring.
        width: The most sources in a wiring.

    Attributes:
        station_blocks: The blocks that wait, each counted once for every station in it.
        frames: The frames that wait.
    """

    def __init__(self, stations: Sequence[str], wire: Callable[[Station], Wiring], width: int = 0) -> None:
        self._columns = {name: column for column, name in enumerate(stations)}
        self._wire, self._width = wire, width
        self._plans: dict[str, tuple[tuple[Station, ...], _BlockPlan | None]] = {}  # by the first station
        self._waiting: list[tuple[Block, _BlockPlan, int]] = []
        self._turn = self.station_blocks = self.frames = 0

    def add(self, blocks: Sequence[Block]) -> None:
        """Take one delivery."""
        self._turn = (self._turn + 1) % 2**31
        for block in blocks:
            if block.phasors.size and (plan := self._plan(block)) is not None:
                self._waiting.append((block, plan, self._turn))
                self.station_blocks += len(plan.column)
                self.frames += block.stat.size

    def take(self) -> FrameTable | None:
        """The frames since the last call, in the order of their blocks and rows; None if there are none."""
        if not self._waiting:
            return None
        blocks, plans, turns = zip(*self._waiting, strict=True)
        self._waiting, self.station_blocks, self.frames = [], 0, 0
        plan = _BlockPlan(*map(np.concatenate, zip(*plans, strict=True)))
        rows, channels = np.array([block.phasors.shape for block in blocks]).T
        stations = np.array([len(each.column) for each in plans])
        in_row = np.repeat(stations, rows)
        # For each frame: its station's row in the plan, and where its block's row begins among the values.
        member = np.arange(in_row.sum()) + np.repeat(
            np.repeat(_starts(stations), rows) - _starts(in_row), in_row
        )
        first_value = np.repeat(_starts(np.repeat(channels, rows)), in_row)[:, None]
        values = _flat([block.phasors for block in blocks])

        time_ns = _flat([block.continuous_ns for block in blocks])
        leap_s = (time_ns - _flat([block.time_ns for block in blocks])) // NS_PER_S
        arrival_ns = _flat([each.time_ns if each.arrival_ns is None else each.arrival_ns for each in blocks])
        is_timed = np.repeat([block.arrival_ns is not None for block in blocks], rows)
        latency_s = np.where(is_timed, (arrival_ns - time_ns) / NS_PER_S, np.nan)

        phases = _PHASES if plan.voltage_weights[:, 1:].any() else 1
        terms = values.take(first_value + plan.voltage_sources[:, :phases].take(member, axis=0))
        phasors = values.take(first_value + plan.sources.take(member, axis=0))
        if (lacking := plan.sources == ABSENT).any():
            phasors[lacking.take(member, axis=0)] = MISSING
        table = FrameTable(
            column=plan.column.take(member),
            turn=np.repeat(np.array(turns, np.int32), rows * stations),
            time_ns=np.repeat(time_ns, in_row),
            leap_s=np.repeat(leap_s.astype(np.int8), in_row),
            latency_s=np.repeat(latency_s, in_row),
            rate=plan.rate.take(member),
            stat=_flat([block.stat for block in blocks]),
            time_quality=_flat([block.time_quality for block in blocks]),
            voltage=np.einsum("ij,ij->i", terms, plan.voltage_weights[:, :phases].take(member, axis=0)),
            phasors=phasors,
        )
        wanted = table.column != ABSENT
        for block, start in zip(blocks, _starts(rows * stations).tolist(), strict=True):
            if isinstance(block, FleetBlock) and block.present is not None:
                wanted[start : start + block.present.size] &= block.present.ravel()
        return table[wanted]

    def _plan(self, block: Block) -> _BlockPlan | None:
        stations = block.stations if isinstance(block, FleetBlock) else (block.station,)
        known, plan = self._plans.get(stations[0].name, ((), None))
        if known != stations:
            plan = self._new_plan(stations)
        self._plans[stations[0].name] = stations, plan  # the same objects compare at once next time
        return plan

    def _new_plan(self, stations: tuple[Station, ...]) -> _BlockPlan | None:
        plan = _BlockPlan(
            column=np.array(
                [self._columns.get(each.name, ABSENT) if each.channels else ABSENT for each in stations]
            ),
            rate=np.array([each.rate or np.nan for each in stations], float),
            voltage_sources=np.zeros((len(stations), _PHASES), np.int64),
            voltage_weights=np.zeros((len(stations), _PHASES), complex),
            sources=np.full((len(stations), self._width), ABSENT),
        )
        first_channel = _starts(np.array([len(each.channels) for each in stations])).tolist()
        wanted = np.flatnonzero(plan.column != ABSENT).tolist()
        for member in wanted:
            wiring, first = self._wire(stations[member]), first_channel[member]
            plan.voltage_sources[member] = first + np.resize(wiring.voltage_sources, _PHASES)
            plan.voltage_weights[member, : len(wiring.voltage_weights)] = wiring.voltage_weights
            sources = [ABSENT if source == ABSENT else first + source for source in wiring.sources]
            plan.sources[member, : len(sources)] = sources
        return plan if wanted else None


def _flat(arrays: list[NDArray[Any]]) -> NDArray[Any]:
    return arrays[0].ravel() if len(arrays) == 1 else np.concatenate([array.ravel() for array in arrays])


def _starts(lengths: Indices) -> Indices:
    return np.cumsum(lengths) - lengths
