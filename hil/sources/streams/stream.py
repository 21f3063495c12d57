"""The frames of one IDCODE: its configuration, its stations' values and its counts."""

from collections import Counter
from collections.abc import Hashable
from dataclasses import replace
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from hil.sources.streams import causes
from hil.sources.streams.changes import Arrivals, ChangeGuard, TimedBlock, decode_run
from hil.sources.streams.channels import StationNames, infer_phases
from hil.sources.streams.fleet_block import FleetBlock
from hil.sources.streams.health import StreamHealth
from hil.sources.streams.leap import LeapCounter
from hil.sources.streams.oddities import Oddities
from hil.sources.streams.samples import Carriage, Channel, Station, joined_if_whole
from hil.sources.streams.tally import FrameTally
from pmu_emulator.c37118 import Configuration, DataBlock
from pmu_emulator.c37118.side_by_side import side_by_side
from pmu_emulator.timing import NS_PER_S

Scalar = TypeVar("Scalar", bound=np.generic)


class Stream:
    def __init__(self, idcode: int, names: StationNames, owner: Hashable, late_after_s: float) -> None:
        self.idcode = idcode
        self.configuration: Configuration | None = None
        self.stations: tuple[Station, ...] = ()
        self.header: str | None = None
        self.cfg1: Configuration | None = None
        self.undecoded_frame_bytes = 0  # the size of the last frame that no configuration fitted
        self._undecoded_span_ns: tuple[int, int] | None = None
        self.counts: Counter[str] = Counter()  # by the fields of StreamHealth
        self._names, self._owner = names, owner
        self._by_level: dict[int, Configuration] = {}
        self._tally = FrameTally(1.0, late_after_s=late_after_s)
        self._leaps = LeapCounter(1.0)
        self._guard, self._oddities = ChangeGuard(), Oddities()
        self._queued: list[TimedBlock] = []

    @property
    def has_data(self) -> bool:
        return self._tally.frames > 0

    @property
    def awaits_configuration(self) -> bool:
        """STAT has told of a change, and the configuration has not come since."""
        return self._guard.awaits_configuration

    def configure(self, configuration: Configuration) -> list[FleetBlock]:
        """Returns what was queued. CFG-3 says more than CFG-2, so it stands until either shows a change."""
        former = self._by_level.get(configuration.level)
        current = self.configuration
        if current and (former != configuration if former else not _same_stream(current, configuration)):
            self.counts["configuration_changes"] += 1
            self._by_level.clear()
            before, after = self._guard.change(configuration)
        else:
            before, after = self._guard.confirm(), []
        self._queued += before
        drained, self._queued = self.drain(), after
        self._by_level[configuration.level] = configuration
        best = self._by_level[max(self._by_level)]
        if best != current:
            self.configuration, self.stations = best, self._stations_of(best)
            self._oddities.configure(best)
            self._tally.change_rate(best.rate or 1.0, NS_PER_S / (best.time_base & 0xFFFFFF))
            self._leaps.period_ns = NS_PER_S / (best.rate or 1.0)
        return drained + self.drain()

    def resume(self, pause_ns: int | None) -> None:
        self._tally.resume(pause_ns)

    def queue(self, block: DataBlock, arrival_ns: Arrivals) -> None:
        """Damage cuts a run of frames into many blocks; `drain` joins them again."""
        if self.configuration is None:
            self.configure(block.configuration)  # a stored one
        elif block.configuration.level != self.configuration.level:
            block = decode_run(block.raw, self.configuration) or block
        self._queued += self._guard.admit(TimedBlock(block, arrival_ns))

    def count_undecoded(self, raw: bytes) -> None:
        second_ns = int.from_bytes(raw[6:10]) * NS_PER_S
        start_ns, end_ns = self._undecoded_span_ns or (second_ns, second_ns)
        self._undecoded_span_ns = min(start_ns, second_ns), max(end_ns, second_ns + NS_PER_S)
        self.counts["undecoded_frames"] += 1
        self.undecoded_frame_bytes = len(raw)

    def queue_earlier(self, block: DataBlock, arrival_ns: Arrivals) -> None:
        """Frames that came before their configuration, and were counted as undecoded."""
        self.counts["undecoded_frames"] -= len(block)
        if not self.counts["undecoded_frames"]:
            self._undecoded_span_ns = None
        self._queued += self._guard.admit_earlier(TimedBlock(block, arrival_ns))

    def stop_holding(self) -> list[FleetBlock]:
        """The input breaks off, so no configuration will follow for the frames that wait."""
        self._queued += self._guard.give_up()
        return self.drain()

    def drain(self) -> list[FleetBlock]:
        if not self._queued:
            return []
        queued, self._queued = self._queued, []
        for timed in queued:
            self._oddities.add(timed.block)
        blocks, arrivals = [block for block, _ in queued], [ns for _, ns in queued if ns is not None]
        time_ns, quality = _join([b.time_ns for b in blocks]), _join([b.time_quality for b in blocks])
        arrival_ns = _join(arrivals) if len(arrivals) == len(blocks) else None
        leap_s = self._leaps.count(time_ns, quality)
        self._tally.add(
            time_ns if leap_s is None else time_ns + leap_s.astype(np.int64) * NS_PER_S, arrival_ns
        )
        if not self.stations:
            return []
        values = [side_by_side(block) for block in blocks]
        block = FleetBlock(
            stations=self.stations,
            time_ns=time_ns,
            phasors=_join([each.phasors for each in values]),
            frequency_hz=_join([each.frequency_hz for each in values]),
            rocof_hz_s=_join([each.rocof_hz_s for each in values]),
            stat=_join([each.stat for each in values]),
            time_quality=quality[:, None].repeat(len(self.stations), axis=1),
            arrival_ns=arrival_ns,
            leap_s=leap_s,
            analogs=joined_if_whole([each.analogs for each in values]),
            digitals=joined_if_whole([each.digitals for each in values]),
        )
        return [block]

    def health(self, source: str) -> StreamHealth:
        rate = (self.configuration.rate or None) if self.configuration else None
        counts = self._tally.counts()
        health = StreamHealth(
            source,
            self.idcode,
            rate,
            self.stations,
            **{**counts, **self.counts, "gaps": self._leaps.in_utc(counts["gaps"])},
            stale_frames=self._guard.stale_frames,
            leap_seconds=self._leaps.leap_seconds,
            configuration=self.configuration,
            header=self.header,
            notes=tuple(self._notes()),
            undecoded_span_ns=self._undecoded_span_ns,
        )
        if rate and not self._oddities.spoils_stamps:
            return health
        return replace(health, lost_frames=0, paused_frames=0, uneven_frames=0, gaps=(), gap_count=0)

    def warnings(self, sibling: Configuration | None) -> list[str]:
        """What bears on the values. `sibling` is a configuration in the same source that has no data."""
        warnings = self._oddities.warnings(self.idcode)
        if undecoded := self.counts["undecoded_frames"]:
            warnings.append(
                f"{undecoded:,} data frames of IDCODE {self.idcode} {self._why_undecoded(sibling)}."
            )
        if stale := self._guard.stale_frames:
            warnings.append(
                f"{stale:,} frames of IDCODE {self.idcode} are marked invalid, and have no values: STAT told "
                "of a change of configuration, and the one that they were sent under is not known."
            )
        if unconfirmed := self._guard.unconfirmed_frames:
            warnings.append(
                f"STAT of IDCODE {self.idcode} told of a change of configuration, but none came in time. "
                f"{unconfirmed:,} floating-point frames have the channel names from before it."
            )
        return warnings

    def _why_undecoded(self, sibling: Configuration | None) -> str:
        if self.configuration and self.configuration.frame_bytes != self.undecoded_frame_bytes:
            return f"were left out: {causes.wrong_size(self.undecoded_frame_bytes, self.configuration)}"
        if self.cfg1 and not self.configuration:
            return f"were left out: {causes.ONLY_CFG1}"
        if sibling and not self.configuration:
            return f"were left out: {causes.wrong_idcode(self.idcode, sibling)}"
        return "came with no configuration that fits them; give a stored one with --config FILE"

    def _notes(self) -> list[str]:
        notes: list[str] = []
        if self.configuration is None:
            return (
                [f"IDCODE {self.idcode}: {causes.ONLY_CFG1}."]
                if self.cfg1 and not self.undecoded_frame_bytes
                else []
            )
        if not self.configuration.rate:
            notes.append(f"IDCODE {self.idcode} states no frame rate, so its loss cannot be counted.")
        for pmu, station in zip(self.configuration.pmus, self.stations, strict=True):
            if pmu.station != station.name:
                cause = f"repeats the name {pmu.station!r}" if pmu.station else "has no name"
                notes.append(f"The PMU with IDCODE {pmu.idcode} {cause}; it is called {station.name!r} here.")
        return notes

    def _stations_of(self, configuration: Configuration) -> tuple[Station, ...]:
        stations = []
        seen: Counter[tuple[str, int]] = Counter()
        for pmu in configuration.pmus:
            seen[pmu.station, pmu.idcode] += 1
            owner = (self._owner, self.idcode, seen[pmu.station, pmu.idcode])
            is_forwarded = len(configuration.pmus) > 1 or pmu.idcode != self.idcode
            name = self._names.unique(owner, pmu.station, pmu.idcode, self.idcode if is_forwarded else None)
            channels = infer_phases([Channel(each.name, each.kind, each.phase) for each in pmu.phasors])
            analogs = tuple(each.name for each in pmu.analogs)
            digitals = tuple(word.names for word in pmu.digitals)
            rate = configuration.rate or None
            carriage = Carriage(self.idcode, pmu, configuration.time_base & 0xFFFFFF, configuration.version)
            stations.append(
                Station(name, channels, pmu.nominal_hz, rate, pmu.idcode, analogs, digitals, carriage)
            )
        return tuple(stations)


def _same_stream(one: Configuration, other: Configuration) -> bool:
    """Whether a CFG-2 and a CFG-3 can be two descriptions of one stream."""

    def outline(configuration: Configuration) -> object:
        pmus = [
            (p.idcode, p.format, p.change_count, len(p.phasors), p.data_bytes) for p in configuration.pmus
        ]
        return configuration.data_rate, configuration.time_base, pmus

    return outline(one) == outline(other)


def _join(arrays: list[NDArray[Scalar]]) -> NDArray[Scalar]:
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays)
