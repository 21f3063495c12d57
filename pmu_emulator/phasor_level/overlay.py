"""Known faults, laid over real data. Bytes that no fault touches stay as they were."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby, pairwise

import numpy as np
from numpy.typing import NDArray

from pmu_emulator.c37118 import Configuration, DataBlock, Decoder, PmuData, encode, stat, time_quality
from pmu_emulator.c37118.checksum import checksums
from pmu_emulator.c37118.envelope import HEAD
from pmu_emulator.device import Frames, Output
from pmu_emulator.phasor_level.chance import Floats, Seed
from pmu_emulator.phasor_level.faults import FrameTiming, MeasurementFaults, Nanoseconds, wrapped
from pmu_emulator.phasor_level.link import LinkFaults, NetworkLink
from pmu_emulator.phasor_level.schedule import SettingsSchedule
from pmu_emulator.phasor_level.settings import FaultSettings, LinkSettings
from pmu_emulator.phasor_level.signal import Phasors
from pmu_emulator.phasor_level.wire import absent_data
from pmu_emulator.timing import NS_PER_S

_LEAST_JUMP_NS = 60 * NS_PER_S  # of a stamp against its arrival, for the stamp to be taken as wrong
_TIME_BYTES = slice(6, HEAD.size)  # SOC and FRACSEC


@dataclass
class Origin:
    """Time 0 of the faults: the whole second of the first stamp of any stream."""

    stamp_ns: int | None = None
    arrival_ns: int = 0

    def begin(self, stamp_ns: int, arrival_ns: int) -> None:
        if self.stamp_ns is None:
            self.stamp_ns, self.arrival_ns = stamp_ns - stamp_ns % NS_PER_S, arrival_ns - stamp_ns % NS_PER_S


class Elapsed:
    """One stream's stamps as seconds since the origin, without the jumps that real stamps may make."""

    def __init__(self, origin: Origin) -> None:
        self._origin = origin
        self._lead_ns: int | None = None  # the last stamp less its arrival
        self._jumped_ns = 0

    def seconds(self, stamp_ns: Nanoseconds, arrival_ns: Nanoseconds) -> Floats:
        origin = self._origin
        origin.begin(int(stamp_ns[0]), int(arrival_ns[0]))
        assert origin.stamp_ns is not None
        lead_ns = stamp_ns - arrival_ns
        before_ns = origin.stamp_ns - origin.arrival_ns if self._lead_ns is None else self._lead_ns
        steps_ns = np.diff(lead_ns, prepend=before_ns)
        jumps_s = np.where(np.abs(steps_ns) > _LEAST_JUMP_NS, (steps_ns + NS_PER_S // 2) // NS_PER_S, 0)
        jumped_ns = self._jumped_ns + np.cumsum(jumps_s) * NS_PER_S
        self._lead_ns, self._jumped_ns = int(lead_ns[-1]), int(jumped_ns[-1])
        return np.asarray((stamp_ns - jumped_ns - origin.stamp_ns) / NS_PER_S)


@dataclass(frozen=True)
class Overlaid:
    timing: FrameTiming
    data: PmuData
    time_quality: NDArray[np.uint8]


class StationOverlay:
    """One station's faults. It takes consecutive blocks, cut by `between_changes`."""

    def __init__(self, schedule: SettingsSchedule[FaultSettings], seed: Seed) -> None:
        self.schedule, self.seed = schedule, seed
        self.link = LinkFaults(schedule, 0, seed)
        self.reached_s = 0.0
        self._faults = MeasurementFaults(schedule, seed)

    def lay(
        self,
        data: PmuData,
        quality: NDArray[np.uint8],
        time_s: Floats,
        kinds: Sequence[str],
        rate: float,
        nominal_hz: float,
        *,
        keep_stamps: bool = False,
    ) -> Overlaid:
        self.reached_s = float(time_s.max(initial=self.reached_s))
        is_current = np.array([kind == "current" for kind in kinds], np.bool_)
        # A frequency that is missing or absurd stays so, and must not spoil the phasors.
        has_frequency = np.abs(data.frequency_hz - nominal_hz) < nominal_hz / 2
        has_rocof, ones = np.isfinite(data.rocof_hz_s), np.ones(len(time_s), np.complex128)
        true = Phasors(
            ones,
            ones,
            np.where(has_frequency, data.frequency_hz, nominal_hz),
            np.where(has_rocof, data.rocof_hz_s, 0.0),
            data.phasors[:, ~is_current],
            data.phasors[:, is_current],
        )
        with np.errstate(invalid="ignore"):
            measured = self._faults.measure(true, time_s, rate, nominal_hz, keep_stamps=keep_stamps)
        rows, read = measured.timing.rows, measured.phasors
        data = replace(data, **{name: each[rows] for name, each in vars(data).items() if each is not None})
        data.phasors[:, ~is_current], data.phasors[:, is_current] = read.phase_volts, read.phase_amperes
        np.copyto(data.frequency_hz, read.frequency_hz, where=has_frequency[rows])
        np.copyto(data.rocof_hz_s, read.rocof_hz_s, where=has_rocof[rows])
        unlocked, quality = measured.stat & stat.SYNC_LOST != 0, quality[rows]
        # A device that leaves the time-error bits at 0 does not use them.
        flags = np.where(
            data.stat & stat.TIME_ERROR, measured.stat, measured.stat & (0xFFFF ^ stat.TIME_ERROR)
        )
        np.copyto(data.stat, data.stat & (0xFFFF ^ stat.TIME_ERROR ^ stat.UNLOCKED) | flags, where=unlocked)
        np.copyto(quality, quality & (0xFF ^ time_quality.CODE) | measured.time_quality, where=unlocked)
        return Overlaid(measured.timing, data, quality)


def between_changes(overlays: Iterable[StationOverlay], time_s: Floats) -> Iterator[slice]:
    changes_s = sorted({change.at_s for each in overlays for change in each.schedule.changes})
    cuts = np.flatnonzero(np.diff(np.searchsorted(changes_s, time_s, side="right"))) + 1
    return (slice(*edges) for edges in pairwise([0, *cuts.tolist(), len(time_s)]))


class StreamOverlay:
    """Data frames go in by `put` as they arrive, and come out by `take`, with their stations' faults.

    Where PMUs share a frame, its stamp and departure stay, and a PMU whose link loses it is flagged absent.
    `overlays_of` gives each PMU's faults, or None.
    """

    def __init__(
        self, origin: Origin, overlays_of: Callable[[Configuration], Sequence[StationOverlay | None]]
    ) -> None:
        self._elapsed, self._overlays_of = Elapsed(origin), overlays_of
        self._overlays: Sequence[StationOverlay | None] = ()
        self._configuration: Configuration | None = None
        self._link: NetworkLink | None = None
        self._unreadable: list[Output] = []
        self.unreadable_frames = 0  # that did not fit the configuration, and passed as they were

    @property
    def next_ns(self) -> int | None:
        return self._link.outbox.next_ns if self._link else None

    @property
    def has_frames(self) -> bool:
        return self._link is not None and self._link.outbox.has_frames

    @property
    def last_ns(self) -> int:
        return self._link.outbox.last_ns if self._link else 0

    def put(self, configuration: Configuration, arrival_ns: Sequence[int], frames: Sequence[bytes]) -> None:
        for size, same in groupby(zip(arrival_ns, frames, strict=True), lambda each: len(each[1])):
            times_ns, alike = zip(*same, strict=True)
            fits = size == configuration.frame_bytes
            events = Decoder(configuration).feed(b"".join(alike)) if fits else []
            blocks = [event for event in events if isinstance(event, DataBlock)]
            if sum(map(len, blocks)) != len(alike):
                self._unreadable.append(Frames(times_ns, alike))
                self.unreadable_frames += len(alike)
                continue
            ends = np.cumsum([len(block) for block in blocks])
            for block, block_ns in zip(blocks, np.split(np.array(times_ns, np.int64), ends), strict=False):
                self._put_block(block, block_ns)

    def take(self, until_ns: int) -> list[Output]:
        unreadable, self._unreadable = self._unreadable, []
        return unreadable + (self._link.take(until_ns) if self._link else [])

    def _put_block(self, block: DataBlock, arrival_ns: Nanoseconds) -> None:
        configuration, time_s = block.configuration, self._elapsed.seconds(block.time_ns, arrival_ns)
        if configuration != self._configuration:
            self._configuration, self._overlays = configuration, self._overlays_of(configuration)
            if self._link:
                self._link.announce(time_s[0], int(arrival_ns[0]), configuration)
        if self._link is None:
            start_ns = int(arrival_ns[0]) - round(time_s[0] * NS_PER_S)
            own = self._overlays[0] if len(self._overlays) == 1 else None
            settings, seed = (own.schedule, own.seed) if own else (LinkSettings(), 0)
            self._link = NetworkLink(settings, start_ns, seed)
        raw = np.frombuffer(block.raw, np.uint8).reshape(len(block), -1)
        for part in between_changes(filter(None, self._overlays), time_s):
            rows, early_ns, frames = self._laid(_rows_of(block, part), raw[part], time_s[part])
            ready_ns = arrival_ns[part][rows] - early_ns
            self._link.put(time_s[part][rows], ready_ns, frames, configuration.rate or 1)

    def _laid(
        self, block: DataBlock, raw: NDArray[np.uint8], time_s: Floats
    ) -> tuple[NDArray[np.intp], Nanoseconds | int, list[bytes]]:
        configuration, shared = block.configuration, len(self._overlays) > 1
        rows, rate = np.arange(len(block)), configuration.rate or 1
        early_ns: Nanoseconds | int = 0
        faulty, pmus = block, list(block.pmus)
        for index, (overlay, pmu) in enumerate(zip(self._overlays, configuration.pmus, strict=True)):
            if overlay is None:
                continue
            kinds = [channel.kind for channel in pmu.phasors]
            laid = overlay.lay(
                pmus[index], block.time_quality, time_s, kinds, rate, pmu.nominal_hz, keep_stamps=shared
            )
            pmus[index] = laid.data
            if shared:
                lost = overlay.link.received(time_s, block.time_ns, rate)[1] == 0
                for name, absent in vars(absent_data(pmu, int(lost.sum()))).items():
                    if absent is not None:
                        getattr(laid.data, name)[lost] = absent
            else:
                rows, early_ns = laid.timing.rows, laid.timing.early_ns
                stamp_ns = wrapped(block.time_ns[rows] + laid.timing.misdated_ns)
                faulty = replace(block, time_ns=stamp_ns, time_quality=laid.time_quality)
        if not len(rows):
            return rows, early_ns, []
        spliced = _spliced(raw[rows], _rows_of(block, rows), replace(faulty, pmus=tuple(pmus)))
        return rows, early_ns, [row.tobytes() for row in spliced]


def _rows_of(block: DataBlock, rows: slice | NDArray[np.intp]) -> DataBlock:
    pmus = tuple(
        PmuData(**{name: each[rows] for name, each in vars(data).items() if each is not None})
        for data in block.pmus
    )
    return replace(block, time_ns=block.time_ns[rows], time_quality=block.time_quality[rows], pmus=pmus)


def _spliced(raw: NDArray[np.uint8], sound: DataBlock, faulty: DataBlock) -> NDArray[np.uint8]:
    """Encoding again may move a last bit, so only the PMUs and stamps that differ are taken."""
    before, after = (
        np.frombuffer(encode(block, saturate=True), np.uint8).reshape(raw.shape) for block in (sound, faulty)
    )
    edges = np.cumsum([HEAD.size, *(pmu.data_bytes for pmu in sound.configuration.pmus)]).tolist()
    differs = before != after
    for columns in (_TIME_BYTES, *(slice(*each) for each in pairwise(edges))):
        np.copyto(raw[:, columns], after[:, columns], where=differs[:, columns].any(axis=1, keepdims=True))
    raw[:, -2:].view(">u2")[:, 0] = checksums(raw[:, :-2])
    return raw
