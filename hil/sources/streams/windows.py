"""Streams aligned by timestamp into one-second windows, with a bounded wait for late frames."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from estimator.interface import Window
from hil.sources.quality import is_locked, is_modified, is_usable
from hil.sources.streams.align import voltage_choice
from hil.sources.streams.frame_counts import FrameCounts
from hil.sources.streams.gathering import (
    ABSENT,
    MISSING,
    Block,
    FrameTable,
    Gatherer,
    Indices,
    Wiring,
    joined,
    stable_order,
)
from hil.sources.streams.instants import SAME_INSTANT_NS, instants
from hil.sources.streams.majority import BREAK_NS, SILENT_AFTER_ROUNDS, Majority
from hil.sources.streams.samples import Station
from hil.sources.streams.strays import StrayFilter
from pmu_emulator.timing import NS_PER_S

_BEYOND_WAIT_S = 0.5  # a latency this much further from the median station's is out of step
_REVIEWS_A_ROUND = 4  # each costs by the station, so their number must not grow with the stations
# Frames kept for stations that are unheard, silent or ahead. Arrival times tell at once who is wrong.
_MOST_HELD_OF_TABLES, _MOST_HELD_WITH_ARRIVALS = 500_000, 10_000
_END_OF_TIME_S = 2**62 // NS_PER_S


class _Held(NamedTuple):
    """Frames that wait for their windows to close, in the order of those windows."""

    frames: FrameTable
    second: Indices
    run: Indices

    def part(self, which: slice | NDArray[Any]) -> "_Held":
        return _Held(self.frames[which], self.second[which], self.run[which])


class Aligner:
    """Blocks may have any size, but come roughly in the order of their first frames.

    A window closes `wait_s` after its end, by the stamps of most stations, so one that is silent, ahead or
    behind delays nobody. Take all the windows of one call before the next: they are built as they are taken.

    Args:
        base_volts: The stations, in the order of the columns, each with its voltage of 1 per unit.
        channel: The voltage phasor to use, by name. None chooses one for each station.
        channels: The station, channel name and base of each column of `Window.phasors`.
        wait_s: How long after its end a window still takes frames.
        hold_s: How much longer it stays open to stations that are in step, if nobody waits for it.
        same_clock: Arrival times are on the stamps' scale, and decide what is late whatever the blocks' size.
        one_receiver: All arrival times are from one clock. They are not if captures of one time are read.
        accept_modified: Measure frames whose only flaw is that they are marked as modified.

    Attributes:
        used_frames: By station, the frames that gave a window a voltage. After `finish`, these and the next
            five add up to all that came in.
        unusable_frames: Frames that had a place in a window, but were flagged or had no voltage.
        late_frames: Frames left out because they came too late, or were stamped behind most stations'.
        early_frames: Frames left out because they were stamped ahead of most stations'.
        stray_frames: Single frames left out because their stamp is far from those around them.
        duplicate_frames: Frames left out because an earlier one had their instant.
        modified_frames: Those of the windows' frames that only `accept_modified` let in.
    """

    def __init__(
        self,
        base_volts: Mapping[str, float],
        *,
        channel: str | None = None,
        channels: Sequence[tuple[str, str, float]] = (),
        wait_s: float = 1.0,
        hold_s: float = 0.0,
        same_clock: bool = False,
        one_receiver: bool = True,
        accept_modified: bool = False,
    ) -> None:
        columns = {name: column for column, name in enumerate(base_volts)}
        self._base_volts = np.array(list(base_volts.values()), float)
        self._bases = np.array([base for _, _, base in channels], float)
        self._wanted: dict[str, list[str]] = {name: [] for name in base_volts}
        places = []
        for station, name, _ in channels:
            places.append((columns[station], len(self._wanted[station])))
            self._wanted[station].append(name)
        self._owners, self._slots = np.array(places, np.int64).reshape(-1, 2).T
        self._channel, self._accept_modified, self._same_clock = channel, accept_modified, same_clock
        self._wait_ns, self._is_held = round((wait_s + hold_s) * NS_PER_S), hold_s > 0
        self._gatherer = Gatherer(list(columns), self._wiring, int(self._slots.max(initial=-1)) + 1)
        self._strays = StrayFilter(len(columns))
        self._majority = Majority(len(columns), wait_s + _BEYOND_WAIT_S, one_receiver)
        self._held: list[_Held] = []
        self._held_frames = 0
        self._first_open_second = -_END_OF_TIME_S
        self._has_begun = same_clock
        self.used_frames = FrameCounts(columns)
        self.unusable_frames = FrameCounts(columns)
        self.late_frames = FrameCounts(columns)
        self.early_frames = FrameCounts(columns)
        self.stray_frames = FrameCounts(columns, self._strays.count)
        self.duplicate_frames = FrameCounts(columns)
        self.modified_frames = FrameCounts(columns)

    def add(self, *blocks: Block) -> Iterable[Window]:
        """Take a block, or those of one stretch of time, and give the windows that this closes.

        Raises:
            InputError: A station has no voltage phasor, or none named `channel`.
        """
        self._gatherer.add(blocks)
        held = self._held_frames  # apart from the newest
        if not self._is_worth_a_review(blocks) or not self._hold(self._strays.add(self._gatherer.take())):
            return ()
        majority = self._majority
        most_held = _MOST_HELD_WITH_ARRIVALS if majority.has_arrivals else _MOST_HELD_OF_TABLES
        self._has_begun = self._has_begun or majority.has_quorum() or held > most_held
        if not self._has_begun:
            return ()
        voters = majority.voters(is_pressed=held > _MOST_HELD_OF_TABLES)
        now_ns = majority.now_ns(voters)
        closed = () if now_ns is None else self._close_before((now_ns - self._wait_ns) // NS_PER_S)
        if now_ns != 0 and held > most_held:  # 0 while most stations have sent but one block
            self._forget_the_future(voters, most_held)
        return closed

    def finish(self) -> Iterable[Window]:
        """Give the windows that are still open."""
        self._hold(self._strays.add(self._gatherer.take(), is_last=True))
        return self._close_before(_END_OF_TIME_S)

    def _wiring(self, station: Station) -> Wiring:
        """A name that is wanted twice means two channels."""
        choice = voltage_choice(station, self._channel)
        places: dict[str, list[int]] = {}
        for place, channel in enumerate(station.channels):
            places.setdefault(channel.name, []).append(place)
        sources = [places[name].pop(0) if places.get(name) else ABSENT for name in self._wanted[station.name]]
        return Wiring(choice.columns, choice.weights, sources)

    def _is_worth_a_review(self, blocks: Sequence[Block]) -> bool:
        """A small block that begins within the first open window's wait can close none."""
        rounds = self._gatherer.station_blocks / len(self._wanted)
        if rounds * _REVIEWS_A_ROUND < 1 or not blocks or not len(blocks[0]):
            return False
        since_ns = int(blocks[0].time_ns[0]) - self._first_open_second * NS_PER_S
        return rounds > SILENT_AFTER_ROUNDS or not 0 <= since_ns < NS_PER_S + self._wait_ns

    def _hold(self, frames: FrameTable | None) -> bool:
        if frames is None:
            return False
        late = (
            self._majority.are_resent(frames, self._wait_ns) if self._is_held else np.zeros(len(frames), bool)
        )
        runs = self._majority.note(frames, self._first_open_second * NS_PER_S - SAME_INSTANT_NS)
        second = (frames.time_ns + SAME_INSTANT_NS) // NS_PER_S
        late |= second < self._first_open_second
        if self._same_clock:
            late |= frames.latency_s > ((second + 1) * NS_PER_S + self._wait_ns - frames.time_ns) / NS_PER_S
        self.late_frames.add(frames.column[late], second[late])
        order = stable_order(second)
        if len(order := order[~late[order]]):
            self._held.append(_Held(frames, second, runs).part(order))
            self._held_frames += len(order)
        return True

    def _forget_the_future(self, voters: NDArray[np.bool_], most_held: int) -> None:
        """A station that is years ahead must not fill the memory."""
        reached_ns = np.where(voters, self._majority.newest_ns, self._first_open_second * NS_PER_S)
        future = [each.frames.time_ns > reached_ns[each.frames.column] + BREAK_NS for each in self._held]
        if (count := int(sum(map(np.count_nonzero, future)))) > most_held:
            self._held_frames -= count
            for each, dropped in zip(self._held, future, strict=True):
                self.early_frames.add(each.frames.column[dropped], each.second[dropped])
            self._held = [each.part(~it) for each, it in zip(self._held, future, strict=True) if not it.all()]

    def _close_before(self, second: int) -> Iterable[Window]:
        if second <= self._first_open_second:
            return ()
        self._first_open_second = second
        due: dict[int, list[_Held]] = {}
        held, self._held = self._held, []
        for each in held:
            start, end = 0, len(each.second)
            while start < end and (first := int(each.second[start])) < second:
                stop = int(each.second.searchsorted(first, "right"))
                due.setdefault(first, []).append(each.part(slice(start, stop)))
                start = stop
            self._held_frames -= start
            if start < end:  # a copy, if the rest is small, so that it does not keep the whole alive
                rest = slice(start, end) if start < end // 2 else np.arange(start, end)
                self._held.append(each.part(rest) if start else each)
        return self._windows(due)

    def _windows(self, due: dict[int, list[_Held]]) -> Iterator[Window]:
        for second in sorted(due):
            parts = due.pop(second)
            frames = joined(*(each.frames for each in parts))
            if self._majority.has_arrivals:
                least_s = np.full(len(self._wanted), np.inf)
                np.minimum.at(least_s, frames.column, frames.latency_s)
                sides = self._majority.sides_in_second(least_s)[frames.column]
            else:
                sides = self._majority.sides_of_runs(np.concatenate([each.run for each in parts]))
            if sides.any():
                self.early_frames.add(frames.column[sides > 0], second)
                self.late_frames.add(frames.column[sides < 0], second)
                frames = frames[sides == 0]
            if len(frames):
                yield self._window(second, frames)

    def _window(self, second: int, frames: FrameTable) -> Window:
        busiest = int(np.bincount(frames.column).max())
        time_s, rows = instants(frames.time_ns - second * NS_PER_S, frames.rate, busiest)
        # Each cell's frame, or one past the last. Of a duplicate, the first counts.
        cell, index = rows * len(self._wanted) + frames.column, np.arange(len(frames))
        table = np.full((len(time_s), len(self._wanted)), len(frames))
        np.minimum.at(table.reshape(-1), cell, index)
        is_first = table.take(cell) == index
        usable = is_usable(frames.stat, accept_modified=self._accept_modified)
        measured = usable & np.isfinite(frames.voltage) & (frames.voltage != 0)
        self.duplicate_frames.add(frames.column[~is_first])
        self.used_frames.add(frames.column[is_first & measured])
        self.unusable_frames.add(frames.column[is_first & ~measured])
        self.modified_frames.add(frames.column[is_first & usable & is_modified(frames.stat)])

        voltage = _per_unit(frames.voltage.take(table, mode="clip"), self._base_volts)
        voltage[~np.append(measured, False).take(table)] = MISSING
        unlocked = np.append(~is_locked(frames.stat, frames.time_quality), False).take(table)
        phasors = None
        if len(self._bases):
            sources = (table * frames.phasors.shape[1]).take(self._owners, axis=1) + self._slots
            phasors = _per_unit(frames.phasors.take(sources, mode="clip"), self._bases)
            is_given = np.append(usable, False).take(table).take(self._owners, axis=1)
            phasors[~(is_given & np.isfinite(phasors))] = MISSING
        return Window(second, time_s, voltage, unlocked, phasors)


def _per_unit(values: NDArray[np.complex128], bases: NDArray[np.float64]) -> NDArray[np.complex128]:
    """In place, and by parts: a complex division takes several times as long."""
    if (bases != 1).any():
        parts = values.view(float)
        parts /= np.repeat(bases, 2)
    return values


def windows(blocks: Iterable[Block], base_volts: Mapping[str, float], **options: Any) -> Iterator[Window]:
    """Columns are in the order of `base_volts`; the options are `Aligner`'s."""
    aligner = Aligner(base_volts, **options)
    for block in blocks:
        yield from aligner.add(block)
    yield from aligner.finish()
