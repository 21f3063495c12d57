"""One PMU as its frames show it: whether it sends, its flags, its alarms, and its last minute of values."""

import math
from collections import deque
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hil.errors import InputError
from hil.procedures.watch.alarms import Alarms
from hil.procedures.watch.events import Announcement, Severity
from hil.procedures.watch.feed import Delivery
from hil.procedures.watch.settings import WatchSettings
from hil.sources.quality import is_locked, is_usable
from hil.sources.streams.align import voltage_choice
from hil.sources.streams.samples import Samples, Station
from pmu_emulator.c37118.stat import describe
from pmu_emulator.timing import NS_PER_S

PLOTTED_S = 60
_MOST_PLOT_BLOCKS = 10 * PLOTTED_S  # twice what real time brings
_SILENT_AFTER_S, _SILENT_AFTER_PERIODS = 3.0, 3  # 1,000 sources or more are read once in 2 s
_AWAITED_S = 10.0  # after a restart, for a PMU that was sending before it
_RECENT_BLOCKS = 8  # so that one of them has an instant that the angles' reference has reached
_FLAG_HELD_S = 2.0  # so that a flag that flickers makes one event
_RAISED = {"unlocked": "says that its clock is not locked", "invalid": "marks its data as not to be used"}
_LOWERED = {
    "unlocked": ("locked", "says that its clock is locked again"),
    "invalid": ("valid", "sends valid data again"),
}


class PlotBlock(NamedTuple):
    """The frames of one delivery. A value that is flagged as unusable is NaN."""

    elapsed_s: float
    time_s: NDArray[np.float64]
    volts: NDArray[np.complex128]
    frequency_hz: NDArray[np.float64]


class StationWatch:
    """`facts` are from before a restart. One that `is_expected` has not sent yet, but its file holds it."""

    def __init__(
        self, station: Station, settings: WatchSettings, facts: Mapping[str, Any] | None = None
    ) -> None:
        facts = facts or {}
        self._channel = settings.channel
        self.plot_blocks: deque[PlotBlock] = deque(maxlen=_MOST_PLOT_BLOCKS)
        self.recent: deque[Samples] = deque(maxlen=_RECENT_BLOCKS)
        self.alarms = Alarms(station.name, settings, facts.get("alarms", {}))
        self.sending = self.is_expected = False
        self.latency_s = math.nan
        self.heard_s: float | None = None  # in this run
        self.since_s = 0.0  # when it last joined or returned
        self.heard_utc_s: float | None = facts.get("heard_utc_s")
        self._is_awaited = bool(facts.get("sending"))
        self._stat = 0
        self._flagged_s = dict.fromkeys(facts.get("flags", ()), 0.0)  # when each raised flag was last seen
        self._configure(station)

    def facts(self) -> dict[str, Any]:
        return {
            "heard_utc_s": self.heard_utc_s,
            "sending": self.sending or self._is_awaited,
            "flags": list(self._flagged_s),
            "alarms": self.alarms.facts(),
        }

    def expect(self, station: Station) -> None:
        if self.heard_s is None and not self.is_expected:
            self.is_expected = True
            self._configure(station)

    def has_voltage(self, samples: Samples) -> bool:
        """They may be of its configuration before."""
        return samples.station is self.station or _why_no_voltage(samples.station, self._channel) is None

    @property
    def locked(self) -> bool:
        return "unlocked" not in self._flagged_s

    @property
    def valid(self) -> bool:
        return "invalid" not in self._flagged_s

    @property
    def flags(self) -> list[str]:
        """Of the latest frame, in words."""
        words = describe(self._stat)
        return words if self.locked or "sync lost" in words else ["not locked", *words]

    def add(self, samples: Samples, delivery: Delivery, nominal_hz: float | None) -> list[Announcement]:
        """Take frames that came in `delivery`, and tell what has changed."""
        changes = [*self._presence(samples.station, delivery.elapsed_s)]
        self.sending, self.is_expected, self._is_awaited = True, False, False
        self.heard_s, self.heard_utc_s = delivery.elapsed_s, delivery.utc_s
        self._stat = int(samples.stat[-1])
        usable = is_usable(samples.stat, accept_modified=True)
        changes += self._flag("unlocked", is_locked(samples.stat, samples.time_quality), samples, delivery)
        changes += self._flag("invalid", usable, samples, delivery)
        if samples.arrival_ns is not None:
            latency_ns = np.sort(samples.arrival_ns - samples.time_ns)
            self.latency_s = int(latency_ns[len(latency_ns) // 2]) / NS_PER_S
        volts = np.full(len(samples), complex(math.nan))
        if choice := self._voltage:
            with np.errstate(invalid="ignore", over="ignore"):
                volts = samples.phasors[:, choice.columns] @ choice.weights
            volts[~(usable & np.isfinite(volts))] = math.nan
        frequency_hz = np.where(usable, samples.frequency_hz, np.nan)
        self.plot_blocks.append(
            PlotBlock(delivery.elapsed_s, samples.time_ns / NS_PER_S, volts, frequency_hz)
        )
        self.recent.append(samples)
        news = [Announcement(delivery.utc_s, self.station.name, *change) for change in changes]
        off_hz = frequency_hz - (samples.station.nominal_hz or nominal_hz or math.nan)
        return news + self.alarms.add(delivery, samples, np.abs(volts), off_hz, self.latency_s)

    def check_time(self, delivery: Delivery) -> Iterator[Announcement]:
        """Forget old frames, and tell if it has fallen silent."""
        while self.plot_blocks and self.plot_blocks[0].elapsed_s < delivery.elapsed_s - PLOTTED_S:
            self.plot_blocks.popleft()
        if self._is_awaited and delivery.elapsed_s > _AWAITED_S:
            self._is_awaited, text = False, "has sent nothing since the restart"
            yield Announcement(delivery.utc_s, self.station.name, "silent", "warning", text, self.heard_utc_s)
        quiet_s = delivery.elapsed_s - (self.heard_s or 0.0)
        if self.sending and quiet_s > max(_SILENT_AFTER_S, _SILENT_AFTER_PERIODS / (self.station.rate or 1)):
            self.sending = False
            text = f"has sent nothing for {quiet_s:.0f} s"
            yield Announcement(
                delivery.utc_s, self.station.name, "silent", "warning", text, delivery.utc_s - quiet_s
            )

    def _configure(self, station: Station) -> None:
        self.station = station
        self.why_no_voltage = _why_no_voltage(station, self._channel)
        self._voltage = None if self.why_no_voltage else voltage_choice(station, self._channel)

    def _presence(self, station: Station, elapsed_s: float) -> Iterator[tuple[str, Severity, str]]:
        if self.heard_s is None:
            yield "joined", "info", f"is sending {station.rate:g} frames/s" if station.rate else "is sending"
        elif not self.sending:
            yield "returned", "info", f"is back after {elapsed_s - self.heard_s:.0f} s"
        if not self.sending:
            self.since_s = elapsed_s
        if station is not self.station:
            if station != self.station and self.heard_s is not None:
                yield "reconfigured", "warning", "has changed its configuration"
            self._configure(station)

    def _flag(
        self, flag: str, sound: NDArray[np.bool_], samples: Samples, delivery: Delivery
    ) -> Iterator[tuple[str, Severity, str]]:
        if not sound.all():
            if flag not in self._flagged_s:
                words = ", ".join(describe(samples.stat[sound.argmin()])) or "by its time-quality code"
                yield flag, "warning", f"{_RAISED[flag]} ({words})"
            self._flagged_s[flag] = delivery.elapsed_s
        elif delivery.elapsed_s - self._flagged_s.get(flag, math.inf) >= _FLAG_HELD_S:
            del self._flagged_s[flag]
            kind, text = _LOWERED[flag]
            yield kind, "info", text


def _why_no_voltage(station: Station, channel: str | None) -> str | None:
    try:
        voltage_choice(station, channel)
    except InputError as error:
        return f"{error}."
    return None
