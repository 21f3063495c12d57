"""Deliveries in; events and a snapshot out. It does no I/O, and its only time is the deliveries'."""

import math
from collections import Counter, deque
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import groupby
from operator import attrgetter
from typing import Any

from estimator.field.clocks.memory import Array, Memory
from hil.diagnosis.kinds import FAULTS
from hil.errors import InputError
from hil.procedures.watch.clocks import ClockWatch
from hil.procedures.watch.events import ITSELF, Announcement, dated
from hil.procedures.watch.feed import Delivery
from hil.procedures.watch.identities import Identities
from hil.procedures.watch.settings import WatchSettings, find_station
from hil.procedures.watch.snapshot import PmuRow, Snapshot
from hil.procedures.watch.station import StationWatch
from hil.procedures.watch.timeline import FleetTimeline
from hil.sources.streams.samples import Samples, Station, concatenate

KEPT_EVENTS = 200  # of each severity, so that a fleet that reconnects does not push a fault off the page
MOST_SILENT_STATIONS = 1000
_BEHIND_S, _BEHIND_RETOLD_S = 3.0, 60.0


class Monitor:
    """`stored` is an earlier one's `memory`, and `events` its latest. Stations to `forget` begin afresh.

    Attributes:
        frames: Those of the last delivery, under their stations' own names.

    Raises:
        InputError: A station to forget is not remembered.
    """

    def __init__(
        self,
        settings: WatchSettings,
        one_receiver: bool = True,
        stored: Memory | None = None,
        events: Sequence[Announcement] = (),
        forget: Sequence[str] = (),
    ) -> None:
        self._settings, stored = settings, stored or Memory()
        known: dict[str, Any] = dict(stored.facts.get("stations", {}))
        for name in forget:
            if (found := find_station(name, list(stored.facts.get("stations", ())))) is None:
                raise InputError(f"--forget names {name!r}, which is not among the stations that are stored")
            known.pop(found, None)
        self._identities = Identities(stored.facts.get("identities"))
        self._stations = {name: StationWatch(Station(name, ()), settings, it) for name, it in known.items()}
        first_seconds, last_second = stored.facts.get("timeline", ({}, 0))
        self._timeline = FleetTimeline(first_seconds, last_second, _under(stored, "timeline/"))
        of_clocks = stored.facts.get("clocks") and Memory(stored.facts["clocks"], _under(stored, "clocks/"))
        self._clocks = ClockWatch(settings, one_receiver, self._timeline, of_clocks or None, known)
        self._events: dict[str, deque[Announcement]] = {}
        self._event_counts = Counter[tuple[str, str, str]]()
        self._remember(events)
        self._event_counts = Counter({(it[0], it[1], it[2]): it[3] for it in stored.facts.get("counts", ())})
        self._off_since_s: float | None = stored.facts.get("utc_s")
        self._delivery, self._told_behind_s = Delivery(self._off_since_s or 0.0, 0.0, ()), -math.inf
        self.frames: Sequence[Samples] = ()

    def add(self, delivery: Delivery) -> list[Announcement]:
        """Take the next delivery, and give the events that it brings."""
        news = [*self._of_itself(delivery), *self._of_sources(delivery)]
        self._delivery, joined = delivery, _joined(delivery.blocks)
        self._identities.meet([*delivery.expected, *(each.station for each in joined)], delivery)
        for station in map(self._identities.named, delivery.expected):
            self._watched(station).expect(station)
        self.frames = [self._named(each) for each in joined]
        for samples in self.frames:
            news += self._watched(samples.station).add(samples, delivery, self._clocks.nominal_hz)
        for each in self._stations.values():
            news += each.check_time(delivery)
        news += self._clocks.add(delivery, self.frames, self._stations)
        self._remember(news)
        self._forget_the_longest_silent()
        return news

    def finish(self) -> list[Announcement]:
        """The events of the last windows, at the end of the data."""
        news = self._clocks.finish(self._delivery.utc_s, self._stations)
        self._remember(news)
        return news

    def memory(self) -> Memory:
        """All that the next one needs to go on. It is good until the next delivery."""
        clocks, timeline = self._clocks.memory(), self._timeline
        facts = {
            "utc_s": self._delivery.utc_s or None,
            "identities": self._identities.facts(),
            "stations": {
                name: each.facts() | self._clocks.states[name].facts()
                for name, each in self._stations.items()
            },
            "counts": [[*key, count] for key, count in self._event_counts.items()],
            "timeline": [timeline.first_seconds, timeline.last_second],
            "clocks": clocks and clocks.facts,
        }
        arrays = {f"clocks/{name}": each for name, each in clocks.arrays.items()} if clocks else {}
        return Memory(facts, arrays | {f"timeline/{name}": each for name, each in timeline.arrays().items()})

    def snapshot(self) -> Snapshot:
        """The state after the last delivery."""
        received, lost = Counter[str | None](), Counter[str | None]()
        for health in self._delivery.health:
            for name in (self._identities.name(station.name) for station in health.stations):
                received[name] += health.frames_received
                lost[name] += health.lost_frames
        judged = self._timeline.judged_percent()
        names = sorted(self._stations, key=str.casefold)
        rows = [self._row(name, received[name], lost[name], judged.get(name, 0.0)) for name in names]
        return Snapshot(
            utc_s=self._delivery.utc_s,
            pmus=rows,
            plot_blocks={name: tuple(each.plot_blocks) for name, each in self._stations.items()},
            courses={name: tuple(state.course) for name, state in self._clocks.states.items()},
            angle_reference=self._angle_reference(rows),
            events=sorted((it for kept in self._events.values() for it in kept), key=attrgetter("time_s")),
            event_counts=dict(self._event_counts),
            complaints=self._delivery.complaints,
            notes=[
                *filter(None, [self._clocks.basis, self._clocks.passed_over]),
                *self._clocks.notes,
                *self._delivery.notes,
            ],
            recent={name: tuple(each.recent) for name, each in self._stations.items() if each.sending},
            timeline=self._timeline.view(),
        )

    def unheard_names(self) -> Iterator[str]:
        """A sentence for each station that an option names, and that has had time to come but has not."""
        named = {name: "--same-clock" for group in self._settings.same_clock for name in group}
        named |= {self._settings.reference: "--reference"} if self._settings.reference else {}
        for name, flag in named.items():
            if self._clocks.basis and find_station(name, list(self._stations)) is None:
                yield f"{flag} names {name!r}, which has not been heard. It is used once it is."

    def _watched(self, station: Station) -> StationWatch:
        if station.name not in self._stations:
            self._stations[station.name] = StationWatch(station, self._settings)
        return self._stations[station.name]

    def _named(self, samples: Samples) -> Samples:
        station = self._identities.named(samples.station)
        return samples if station is samples.station else replace(samples, station=station)

    def _row(self, name: str, received: int, lost: int, judged_percent: float) -> PmuRow:
        watched, clock = self._stations[name], self._clocks.states[name]
        latest = watched.plot_blocks[-1] if watched.sending and watched.plot_blocks else None
        return PmuRow(
            station=name,
            sending=watched.sending,
            locked=watched.locked,
            valid=watched.valid,
            flags=watched.flags if latest else (),
            frequency_hz=float(latest.frequency_hz[-1]) if latest else math.nan,
            volts=float(abs(latest.volts[-1])) if latest else math.nan,
            latency_ms=1e3 * watched.latency_s if latest else math.nan,
            frames_received=received,
            frames_lost=lost,
            frames_not_judged=self._clocks.frames_not_judged(name),
            # A PMU that is silent now may have been healthy, but nothing vouches for it any more.
            status=clock.status if watched.sending or clock.status in (*FAULTS, "suspect") else "no_data",
            diagnosis=clock.diagnosis(watched.sending),
            clock_error_us=clock.error_us if latest else math.nan,
            clock_band_us=clock.band_us if latest else math.nan,
            skew_ppm=clock.skew_ppm if latest else math.nan,
            skew_sigma_ppm=clock.skew_sigma_ppm if latest else math.nan,
            fault_now=clock.record.fault_now,
            alarms=list(watched.alarms.raised),
            judged_percent=judged_percent,
            judged_s=clock.judged_s,
            neighbours=clock.record.neighbours,
        )

    def _angle_reference(self, rows: Sequence[PmuRow]) -> str | None:
        """Not a PMU that is in trouble, or every other angle would seem to be."""
        usable = [row for row in rows if row.sending and row.valid and row.volts > 0]
        sound = [
            row.station
            for row in usable
            if row.locked and not (row.fault_now or row.status == "suspect" or "voltage" in row.alarms)
        ]
        names = sound or [row.station for row in usable]
        return find_station(self._settings.reference or "", names) or next(iter(names), None)

    def _of_itself(self, delivery: Delivery) -> Iterator[Announcement]:
        if (off_s := self._off_since_s) is not None:
            self._off_since_s, text = None, f"has started again; it last watched at {dated(off_s)}"
            yield Announcement(delivery.utc_s, ITSELF, "restarted", "info", text, off_s, delivery.utc_s)
        if delivery.waited_s > _BEHIND_S and delivery.elapsed_s - self._told_behind_s > _BEHIND_RETOLD_S:
            self._told_behind_s = delivery.elapsed_s
            text = f"is {delivery.waited_s:.0f} s behind, so events are late: the CPU or the disk is busy"
            yield Announcement(delivery.utc_s, ITSELF, "behind", "warning", text)

    def _of_sources(self, delivery: Delivery) -> Iterator[Announcement]:
        for url, complaint in delivery.complaints.items():
            was_out = self._delivery.complaints.get(url) is not None
            if complaint and not was_out:
                yield Announcement(delivery.utc_s, url, "source_down", "warning", complaint)
            elif was_out and not complaint:
                yield Announcement(delivery.utc_s, url, "source_up", "info", "is giving data")

    def _remember(self, news: Sequence[Announcement]) -> None:
        for each in news:
            self._events.setdefault(each.severity, deque(maxlen=KEPT_EVENTS)).append(each)
            self._event_counts[each.station, each.kind, each.severity] += 1

    def _forget_the_longest_silent(self) -> None:
        heard_s = {name: each.heard_utc_s for name, each in self._stations.items() if not each.sending}
        silent = sorted((last_s, name) for name, last_s in heard_s.items() if last_s is not None)
        for _, name in silent[:-MOST_SILENT_STATIONS]:
            del self._stations[name], self._clocks.states[name]
            self._identities.forget(name)
            self._timeline.forget(name)
            for key in [key for key in self._event_counts if key[0] == name]:
                del self._event_counts[key]


def _under(memory: Memory, prefix: str) -> dict[str, Array]:
    return {
        name.removeprefix(prefix): each for name, each in memory.arrays.items() if name.startswith(prefix)
    }


def _joined(blocks: Sequence[Samples]) -> list[Samples]:
    """A block for each station, or more where its configuration changed."""
    by_name: dict[str, list[Samples]] = {}
    for block in filter(len, blocks):
        by_name.setdefault(block.station.name, []).append(block)
    runs = (run for own in by_name.values() for _, run in groupby(own, attrgetter("station")))
    return [concatenate(list(run)) for run in runs]
