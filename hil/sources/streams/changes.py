"""Keeps values from being read with a configuration that may no longer hold.

STAT bit 10 tells of a change of configuration. By the 2005 edition it rises at the change; by the 2011
edition it rises a minute ahead, and falls at the change. Devices do either, so the frames from each edge on
are held until the device has sent its configuration again:

- If that is the same, they are good.
- If it differs, those after the flag fell are read with the new one. Those still flagged could be of either.
- If none comes, integers could have any scale. Floats need none, and go on with a warning.

A frame in doubt keeps its place, with no values, and marked as a concentrator marks absent data.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hil.sources.streams.samples import joined_if_whole
from pmu_emulator.c37118 import Configuration, DataBlock, Decoder, PmuConfig, PmuData, stat
from pmu_emulator.c37118.side_by_side import side_by_side

LONGEST_HOLD_S = 2.0  # the client has its answer within a second, even from a relay that must be turned off

Arrivals = NDArray[np.int64] | None
Flags = NDArray[np.bool_]


class TimedBlock(NamedTuple):
    block: DataBlock
    arrival_ns: Arrivals

    def part(self, start: int, stop: int, configuration: Configuration | None = None) -> list["TimedBlock"]:
        """Frames `start` to `stop`, read again; nothing if there are none, or they do not fit."""
        configuration, size = configuration or self.block.configuration, self.block.configuration.frame_bytes
        block = decode_run(self.block.raw[start * size : stop * size], configuration)
        arrival_ns = None if self.arrival_ns is None else self.arrival_ns[start:stop]
        return [] if block is None else [TimedBlock(block, arrival_ns)]


def decode_run(raw: bytes, configuration: Configuration) -> DataBlock | None:
    """Intact data frames as one block, if the configuration describes them all."""
    events = Decoder(configuration).feed(raw)
    return events[0] if len(events) == 1 and isinstance(events[0], DataBlock) else None


class ChangeGuard:
    """One stream's blocks pass through it in order. Arrays of flags have an item for each PMU."""

    def __init__(self) -> None:
        self.awaits_configuration = False
        self.stale_frames = 0
        self.unconfirmed_frames = 0  # passed on after a change, since their floats need no scale
        self._flagged: Flags | None = None  # in the last frame; None until one comes under this configuration
        self._any_flagged = False
        self._change_seen: Flags | bool | None = None  # since the flag rose, so that its fall is no news
        self._suspects: Flags | bool = False
        self._held: list[TimedBlock] = []
        self._frames_since_edge = 0

    def admit(self, timed: TimedBlock) -> list[TimedBlock]:
        """What can be passed on now."""
        block = timed.block
        is_quiet = self._flagged is not None and not (self._any_flagged or self.awaits_configuration)
        if is_quiet and not _flags(block).any():
            return [timed]
        edges = self._follow(block)
        passed = []
        if not self.awaits_configuration:
            if not edges.any():
                return [timed]
            first = int(edges.any(axis=1).argmax())
            passed, (timed,) = timed.part(0, first), timed.part(first, len(block))
            self.awaits_configuration = True
        self._held.append(timed)
        self._frames_since_edge += len(timed.block)
        is_overdue = self._frames_since_edge > max(2, LONGEST_HOLD_S * block.configuration.rate)
        return passed + self.give_up() if is_overdue else passed

    def admit_earlier(self, timed: TimedBlock) -> list[TimedBlock]:
        """Frames that came before their configuration, which cannot vouch for those before a change."""
        flags, pmus = _flags(timed.block), timed.block.configuration.pmus
        in_doubt = (flags != flags[-1]).any(axis=0) & [_needs_scales(pmu) for pmu in pmus]
        self._flagged, self._any_flagged = flags[-1], bool(flags[-1].any())
        if not in_doubt.any():
            return [timed]
        settled = _after_last_flag(flags[:, in_doubt])
        return [self._emptied(each, in_doubt) for each in timed.part(0, settled)] + timed.part(
            settled, len(flags)
        )

    def confirm(self) -> list[TimedBlock]:
        """The device has sent the same configuration again."""
        held, self._held = self._held, []
        self.awaits_configuration, self._suspects, self._frames_since_edge = False, False, 0
        return held

    def change(self, new: Configuration) -> tuple[list[TimedBlock], list[TimedBlock]]:
        """The device has sent another. Returns the held frames of the old one, and those of the new."""
        held = self.confirm()
        self._flagged, self._change_seen = None, True
        if not held:
            return [], []
        old = held[0].block.configuration
        block = decode_run(b"".join(each.block.raw for each in held), old)
        assert block is not None
        timed = TimedBlock(block, joined_if_whole([each.arrival_ns for each in held]))
        settled = _after_last_flag(_flags(block))
        after = timed.part(settled, len(block), new)
        changed = np.array([not _is_kept(index, old, new) for index in range(len(old.pmus))])
        return [
            self._emptied(each, changed) for each in timed.part(0, settled if after else len(block))
        ], after

    def give_up(self) -> list[TimedBlock]:
        """Stop holding frames for a configuration that has not come."""
        held, self._held = self._held, []
        passed = []
        for timed in held:
            scaled = np.array([_needs_scales(pmu) for pmu in timed.block.configuration.pmus])
            if (self._suspects & ~scaled).any():
                self.unconfirmed_frames += len(timed.block)
            passed.append(self._emptied(timed, self._suspects & scaled))
        return passed

    def _follow(self, block: DataBlock) -> Flags:
        """Note which PMUs may have changed. Returns (frames, PMUs), true at each edge of a flag."""
        flags = _flags(block)
        edges = flags != np.vstack([flags[0] if self._flagged is None else self._flagged, flags[:-1]])
        rose = (edges & flags).any(axis=0)
        # Of a flag that was up from the start, only the edition tells whether the change is past.
        seen = block.configuration.version == 1 if self._change_seen is None else self._change_seen
        self._change_seen = seen & ~rose
        self._suspects = self._suspects | (edges.any(axis=0) & ~self._change_seen)
        self._flagged, self._any_flagged = flags[-1], bool(flags[-1].any())
        return np.asarray(edges)

    def _emptied(self, timed: TimedBlock, which: Flags) -> TimedBlock:
        if not which.any():
            return timed
        self.stale_frames += len(timed.block)
        pmus = (_absent(pmu) if stale else pmu for pmu, stale in zip(timed.block.pmus, which, strict=True))
        return timed._replace(block=replace(timed.block, pmus=tuple(pmus)))


def _flags(block: DataBlock) -> Flags:
    return np.asarray(side_by_side(block).stat & stat.CONFIG_CHANGE != 0)


def _after_last_flag(flags: Flags) -> int:
    return int(np.flatnonzero(flags.any(axis=1)).max(initial=-1)) + 1


def _needs_scales(pmu: PmuConfig) -> bool:
    return not pmu.format.float_phasors


def _is_kept(index: int, old: Configuration, new: Configuration) -> bool:
    """Whether the PMU's part of a frame means the same under both."""
    if old.time_base != new.time_base or len(old.pmus) != len(new.pmus):
        return False
    return replace(old.pmus[index], change_count=0) == replace(new.pmus[index], change_count=0)


def _absent(pmu: PmuData) -> PmuData:
    return replace(
        pmu,
        stat=pmu.stat | np.uint16(stat.TEST_MODE),
        phasors=np.full_like(pmu.phasors, complex(np.nan, np.nan)),
        frequency_hz=np.full_like(pmu.frequency_hz, np.nan),
        rocof_hz_s=np.full_like(pmu.rocof_hz_s, np.nan),
        analogs=None if pmu.analogs is None else np.full_like(pmu.analogs, np.nan),
    )
