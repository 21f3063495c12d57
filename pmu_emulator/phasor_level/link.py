"""The network between a PMU and its client: which frames leave, in what state, and when."""

import heapq
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pmu_emulator.c37118 import Configuration
from pmu_emulator.device import LinkDown, Output
from pmu_emulator.phasor_level.chance import Floats, Interval, Seed, generator, joined, random_intervals
from pmu_emulator.phasor_level.outbox import Outbox
from pmu_emulator.phasor_level.schedule import SettingsSchedule, SettingsSpan, as_schedule
from pmu_emulator.phasor_level.settings import LinkSettings, PhasorLevelSettings
from pmu_emulator.phasor_level.undo import Draws, UndoLog
from pmu_emulator.timing import NS_PER_S

_NEVER = (math.inf, math.inf)
_REORDERED_BY_FRAMES = 1.5

Links = LinkSettings | SettingsSchedule[LinkSettings]


def _random_spells(
    spans: list[SettingsSpan[LinkSettings]],
    seed: Seed,
    purpose: str,
    means_s: Callable[[LinkSettings], Interval],
) -> Iterator[Interval]:
    """`means_s` gives the mean gap and the mean length. A change of either ends a spell in progress."""
    for index, (first_s, last_s, settings) in enumerate(spans):
        gap_s, length_s = means_s(settings)
        if gap_s < math.inf:
            for start_s, end_s in random_intervals(generator(seed, purpose, index), gap_s, length_s):
                if first_s + start_s >= last_s:
                    break
                yield first_s + start_s, min(first_s + end_s, last_s)


def silences(settings: Links, seed: Seed) -> Iterator[Interval]:
    """When nothing is sent, in order: the planned `frames` dropouts and the bursts of loss."""

    def means_s(link: LinkSettings) -> Interval:
        share = link.burst_loss_percent / 100
        return link.burst_s * (1 - share) / share if share else math.inf, link.burst_s

    schedule = as_schedule(settings)
    bursts = _random_spells(schedule.spans_of("burst_loss_percent", "burst_s"), seed, "bursts", means_s)
    return joined(heapq.merge(schedule.periods.dropouts_of("frames"), bursts))


def disconnections(settings: Links, seed: Seed) -> Iterator[Interval]:
    """When the connection is cut, in order: the planned `link` dropouts and the random ones."""

    def means_s(link: LinkSettings) -> Interval:
        return 3600 / link.disconnects_per_hour if link.disconnects_per_hour else math.inf, link.disconnect_s

    schedule = as_schedule(settings)
    spans = schedule.spans_of("disconnects_per_hour", "disconnect_s")
    cuts = _random_spells(spans, seed, "disconnections", means_s)
    return joined(heapq.merge(schedule.periods.dropouts_of("link"), cuts))


class _Spells:
    """Intervals in order, asked about at times that move on."""

    def __init__(self, intervals: Iterator[Interval]) -> None:
        self._coming = intervals
        self._next = next(intervals, _NEVER)

    def cover(self, time_s: Floats) -> NDArray[np.bool_]:
        covered, last_s = np.zeros(len(time_s), np.bool_), time_s.max()
        while self._next[0] <= last_s:
            covered |= (self._next[0] <= time_s) & (time_s < self._next[1])
            if self._next[1] > last_s:
                break
            self._next = next(self._coming, _NEVER)
        return covered


@dataclass(frozen=True)
class Fates:
    """What the link does to each of n frames."""

    send_ns: NDArray[np.int64]
    copies: NDArray[np.int64]  # 0 is lost
    flipped_at: Floats  # how far into the frame a bit is flipped, from 0 to 1; NaN if none is


class LinkFaults:
    """Takes consecutive blocks of frames, none of which spans a change of the settings."""

    def __init__(self, settings: Links, start_ns: int, seed: Seed, undo: UndoLog | None = None) -> None:
        self._schedule, self._seed, self._undo = as_schedule(settings), seed, undo
        self._draws = Draws(generator(seed, "link"), (6,), undo)
        self.queue_ns = start_ns  # no frame that follows leaves earlier
        self.revise()

    def revise(self) -> None:
        """The schedule has changed."""
        self._silences = _Spells(silences(self._schedule, self._seed))
        self._cuts = _Spells(disconnections(self._schedule, self._seed))

    def enqueue(self, time_s: Floats, send_ns: NDArray[np.int64]) -> None:
        """What belongs to these instants leaves at these rising times."""
        queue_ns = np.append(self.queue_ns, send_ns)
        self.queue_ns = int(queue_ns[-1])

        def restore(count: int) -> None:
            self.queue_ns = int(queue_ns[count])

        if self._undo:
            self._undo.note(time_s, restore)

    def fates(self, time_s: Floats, ready_ns: NDArray[np.int64], rate: float) -> Fates:
        """Cuts are left to whoever holds the connection."""
        settings = self._schedule.at(time_s[0])
        loss, jitter, reorder, duplicate, corrupt, bit = 100 * self._draws.take(time_s).T
        send_ns = ready_ns + ((settings.delay_ms + settings.jitter_ms * jitter / 100) * 1e6).astype(np.int64)
        # Jitter is that of a queue: a late frame holds back those behind it.
        send_ns = np.maximum.accumulate(np.maximum(send_ns, self.queue_ns))
        self.enqueue(time_s, send_ns)
        send_ns[reorder < settings.reorder_percent] += round(_REORDERED_BY_FRAMES * NS_PER_S / rate)
        kept = (loss >= settings.loss_percent) & ~self._silences.cover(time_s)
        copies = kept * (1 + (duplicate < settings.duplicate_percent))
        return Fates(send_ns, copies, np.where(corrupt < settings.corrupt_percent, bit / 100, np.nan))

    def received(
        self, time_s: Floats, ready_ns: NDArray[np.int64], rate: float
    ) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        """When each frame reaches a receiver that drops damaged ones, and how many copies of it do."""
        fates = self.fates(time_s, ready_ns, rate)
        return fates.send_ns, fates.copies * (np.isnan(fates.flipped_at) & ~self._cuts.cover(time_s))


class NetworkLink:
    """Frames go in by `put`, in order of their stamps, and come out by `take` when they are due."""

    def __init__(self, settings: Links, start_ns: int, seed: Seed, undo: UndoLog | None = None) -> None:
        self._schedule, self._start_ns, self._seed = as_schedule(settings), start_ns, seed
        self._faults = LinkFaults(self._schedule, start_ns, seed, undo)
        self.outbox = Outbox(self._cuts())

    def put(
        self, time_s: Floats, time_ns: NDArray[np.int64], frames: Sequence[bytes], rate: float | None = None
    ) -> None:
        """`time_ns` is when each frame is ready to leave. `rate` is by default that of a PMU's settings."""
        if not frames:
            return
        if rate is None:
            settings = self._schedule.at(time_s[0])
            assert isinstance(settings, PhasorLevelSettings)
            rate = settings.rate
        fates, frames = self._faults.fates(time_s, time_ns, rate), list(frames)
        for index in np.flatnonzero(fates.flipped_at >= 0).tolist():
            frames[index] = _with_a_bit_flipped(frames[index], fates.flipped_at[index])
        if (fates.copies == 1).all():
            self.outbox.add(fates.send_ns, time_s, frames)
            return
        sent = np.repeat(np.arange(len(frames)), fates.copies)
        self.outbox.add(fates.send_ns[sent], time_s[sent], [frames[index] for index in sent.tolist()])

    def announce(self, time_s: float, ready_ns: int, configuration: Configuration) -> None:
        """The frames that are put from now on have this configuration. None overtakes its announcement."""
        at_ns = self.outbox.announce(max(ready_ns, self._faults.queue_ns), time_s, configuration)
        self._faults.enqueue(np.array([time_s]), np.array([at_ns]))

    def remind(self, time_s: float, configuration: Configuration) -> None:
        """Send the configuration that holds once more, between the frames before `time_s` and the rest."""
        self.announce(time_s, self._start_ns + round(time_s * NS_PER_S), configuration)

    @property
    def settled_s(self) -> float:
        """No rewind goes back further."""
        return (self.outbox.settled_ns - self._start_ns) / NS_PER_S

    def take(self, until_ns: int) -> list[Output]:
        return self.outbox.take(until_ns)

    def rewind(self, at_ns: int) -> float:
        """Forget the frames of `at_ns` and later, for a changed schedule; say from when to put them again."""
        from_s = self.outbox.rewind(at_ns, (at_ns - self._start_ns) / NS_PER_S, self._cuts())
        self._faults.revise()
        return from_s

    def _cuts(self) -> Iterator[LinkDown]:
        for cut in disconnections(self._schedule, self._seed):
            yield LinkDown(*(self._start_ns + round(edge_s * NS_PER_S) for edge_s in cut))


def _with_a_bit_flipped(frame: bytes, where: float) -> bytes:
    damaged = bytearray(frame)
    byte, bit = divmod(int(where * 8 * len(frame)), 8)
    damaged[byte] ^= 1 << bit
    return bytes(damaged)
