"""What is remembered of a fleet's timestamps."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hil.diagnosis import stamp_limits as limits
from hil.diagnosis.latency import LatencyRecord
from hil.diagnosis.stamp_jumps import JumpFinder
from hil.errors import InputError
from hil.sources.streams.align import voltage_choice
from hil.sources.streams.gathering import Block, FrameTable, Gatherer, Wiring, group_starts, joined
from hil.sources.streams.samples import Station
from hil.sources.streams.strays import StrayFilter
from pmu_emulator.c37118.time_quality import LEAP_PENDING
from pmu_emulator.timing import NS_PER_S

DAY_S = 86_400
_FRAMES_AT_ONCE = 50_000  # for speed alone: smaller blocks wait for more, or for a question


class StampHistory:
    """Arrays have an entry for each station, and times are Unix seconds by its own stamps.

    Attributes:
        leap_at_s: When it last made a leap second that it flagged.
        midnight_s: The last midnight of UTC that its stamps ran straight through.
        announced_leap: Whether it flagged a leap second as pending just before that midnight.
        was_set_back: Whether its arrival times ran back.
    """

    def __init__(self, stations: Sequence[str]) -> None:
        count = len(stations)
        self._gatherer = Gatherer(stations, _wiring)
        self.strays, self.jumps, self.latency = StrayFilter(count), JumpFinder(count), LatencyRecord(count)
        self.frames = np.zeros(count, np.int64)
        self.first_s, self.last_s, self.leap_at_s, self.midnight_s = np.full((4, count), np.nan)
        self.announced_leap, self.was_set_back = np.zeros((2, count), bool)
        self._measured_rate = np.full(count, np.nan)
        self._unrated: FrameTable | None = None

    def add(self, blocks: Sequence[Block]) -> None:
        self._gatherer.add(blocks)
        if self._gatherer.frames >= _FRAMES_AT_ONCE:
            self.catch_up()

    def catch_up(self) -> None:
        """Bring the attributes up to date."""
        if (frames := self.strays.add(self._gatherer.take())) and (frames := self._rated(frames)):
            self._note_steps(self.jumps.add(frames))
            self.latency.add(frames)
            self.frames += np.bincount(frames.column, minlength=len(self.frames))

    def _rated(self, frames: FrameTable) -> FrameTable:
        """A station that states no rate has that of its first few stamps, which wait until they suffice."""
        if self._unrated:
            frames = joined(self._unrated, frames).by_station()
        if not (unstated := np.isnan(frames.rate)).any():
            return frames
        for station in np.unique(frames.column[unstated & np.isnan(self._measured_rate[frames.column])]):
            steps_ns = np.diff(frames.time_ns[slice(*frames.column.searchsorted([station, station + 1]))])
            if len(steps_ns := steps_ns[steps_ns > 0]) >= (enough := limits.FEW_FRAMES**2):
                self._measured_rate[station] = NS_PER_S / np.median(steps_ns[:enough])
        frames = replace(frames, rate=np.where(unstated, self._measured_rate[frames.column], frames.rate))
        self._unrated = frames[np.isnan(frames.rate)]
        return frames[~np.isnan(frames.rate)]

    def _note_steps(self, frames: FrameTable) -> None:
        """What happens from one frame to the next. Seeing a pair again does no harm."""
        column, time_ns = frames.column, frames.time_ns - frames.leap_s * np.int64(NS_PER_S)
        time_s, day, is_own = time_ns / NS_PER_S, time_ns // (DAY_S * NS_PER_S), np.diff(column) == 0
        at = np.flatnonzero(is_own & (np.diff(day) > 0))
        at = at[np.rint((time_s[at + 1] - time_s[at]) * frames.rate[at]) <= 1]
        self.midnight_s[column[at]] = day[at + 1] * DAY_S
        self.announced_leap[column[at]] = frames.time_quality[at] & LEAP_PENDING
        at = np.flatnonzero(is_own & (np.diff(frames.leap_s) != 0))
        self.leap_at_s[column[at]] = time_s[at + 1]
        arrival_step_s = np.diff(frames.time_ns) / NS_PER_S + np.diff(frames.latency_s)
        self.was_set_back[column[1:][is_own & (arrival_step_s < -limits.STEADY_S)]] = True
        firsts = group_starts(column)
        self.first_s[column[firsts]] = np.where(
            self.frames[column[firsts]], self.first_s[column[firsts]], time_s[firsts]
        )
        self.last_s[column[firsts - 1]] = time_s[firsts - 1]


def _wiring(station: Station) -> Wiring:
    """A frame is known again by its voltage, or else by its first phasor."""
    try:
        choice = voltage_choice(station, None)
    except InputError:
        return Wiring((0,), (1,))
    return Wiring(choice.columns, choice.weights)
