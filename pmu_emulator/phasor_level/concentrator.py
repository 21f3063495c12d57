"""Many PMUs in one stream, as a phasor data concentrator sends them.

Reports are sorted by their stamps. A frame leaves when every PMU's report has come, or when the wait is
over. A report that is lost, damaged or late leaves its place flagged as absent.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from pmu_emulator.c37118 import Configuration, DataBlock, PmuConfig, PmuData, encode_frames
from pmu_emulator.device import Output
from pmu_emulator.phasor_level.chance import Seed
from pmu_emulator.phasor_level.faults import Nanoseconds
from pmu_emulator.phasor_level.link import LinkFaults, NetworkLink
from pmu_emulator.phasor_level.meter import Meter, MeterReports
from pmu_emulator.phasor_level.settings import ConcentratorSettings, LeapSecond
from pmu_emulator.phasor_level.undo import UndoLog
from pmu_emulator.phasor_level.wire import absent_data, data_rate, leap_effects, reporting_instants
from pmu_emulator.timing import NS_PER_S

_NEVER_NS = np.iinfo(np.int64).max
_LONGEST_HOLD_NS = 60 * NS_PER_S  # a report stamped further ahead of its arrival is discarded
# A block costs nearly the same whatever its size. In real time it must fit between two frames, so the
# stream's blocks are short, and the PMUs make their longer ones in turn.
_LIVE_BLOCK_S, _LIVE_INPUT_BLOCK_S = 2, 16
_FAST_BLOCK_FRAMES, _FAST_BLOCK_BYTES, _LONGEST_BLOCK_S = 3600, 8 * 2**20, 60


@dataclass(frozen=True)
class _WaitingReports:
    reports: MeterReports
    arrival_ns: Nanoseconds  # _NEVER_NS for those that do not count
    until_ns: int  # the last instant that one of them is stamped for


class _Input:
    """One PMU, its link to the concentrator, and the reports that wait there."""

    def __init__(self, meter: Meter, start_ns: int, rate: float) -> None:
        self.meter, self._start_ns, self._rate = meter, start_ns, rate
        self._link = LinkFaults(meter.schedule, start_ns, meter.seed, meter.undo)
        self._waiting: list[_WaitingReports] = []
        self._made_s = 0.0

    def receive(self, until_s: float, ahead_s: float, settled_ns: int) -> None:
        """If it has to work, it goes on to `ahead_s`."""
        self._waiting = [each for each in self._waiting if each.until_ns >= settled_ns]
        self.meter.undo.forget((settled_ns - self._start_ns) / NS_PER_S)
        if self._made_s >= until_s:
            return
        for reports in self.meter.reports(self._made_s, ahead_s):
            if len(reports.time_s):
                arrival_ns, copies = self._link.received(reports.time_s, reports.ready_ns, self._rate)
                counts = (copies > 0) & (reports.claimed_ns - arrival_ns < _LONGEST_HOLD_NS)
                until_ns = int(reports.claimed_ns[counts].max(initial=0))
                self._waiting.append(
                    _WaitingReports(reports, np.where(counts, arrival_ns, _NEVER_NS), until_ns)
                )
        self._made_s = ahead_s

    def rewind(self, from_s: float) -> None:
        for each in self._waiting:
            each.arrival_ns[each.reports.time_s >= from_s] = _NEVER_NS
        self._made_s = min(self._made_s, from_s)
        self._link.revise()
        self.meter.revise(from_s)

    def aligned(self, pmu: PmuConfig, time_ns: Nanoseconds, wait_ns: int) -> tuple[PmuData, Nanoseconds]:
        """The data for these instants, and when each instant's wait for this PMU ended."""
        data, ended_ns = absent_data(pmu, len(time_ns)), time_ns + wait_ns
        for each in reversed(self._waiting):  # so that the first report of a repeated stamp stands
            reports = each.reports
            if each.until_ns < time_ns[0] - NS_PER_S / self._rate or reports.configuration.pmus[0] != pmu:
                continue
            places = np.rint((reports.claimed_ns - time_ns[0]) / NS_PER_S * self._rate).astype(np.intp)
            rows = np.flatnonzero((places >= 0) & (places < len(time_ns)))
            rows = rows[each.arrival_ns[rows] <= time_ns[places[rows]] + wait_ns]
            if len(rows):
                source, target = _as_slice(rows), _as_slice(places[rows])
                if not isinstance(target, slice):
                    source, target = rows[::-1], target[::-1]
                ended_ns[target] = each.arrival_ns[source]
                for name, values in vars(data).items():
                    if values is not None:
                        values[target] = getattr(reports.data, name)[source]
        return data, ended_ns


def _as_slice(rows: Nanoseconds) -> Nanoseconds | slice:
    """Copying by a slice is several times quicker, and is the usual case."""
    return slice(rows[0], rows[-1] + 1) if (np.diff(rows) == 1).all() else rows


class Concentrator:
    """A `Device`. Every meter reports at `rate`. Without `duration_s` it never ends."""

    header = "A concentrator emulated by pmu-hil"

    def __init__(
        self,
        settings: ConcentratorSettings,
        meters: Sequence[Meter],
        rate: float,
        start_ns: int,
        seed: Seed = 0,
        *,
        duration_s: float | None = None,
        leap_second: LeapSecond | None = None,
        real_time: bool = False,
    ) -> None:
        self._settings, self._rate, self._start_ns, self._leap = settings, rate, start_ns, leap_second
        self._inputs = [_Input(meter, start_ns, rate) for meter in meters]
        self._undo = UndoLog()
        self._link = NetworkLink(settings, start_ns, seed, self._undo)
        self._end_s = math.inf if duration_s is None else duration_s
        self._made_s = 0.0
        self.configuration = self.configuration_at(-math.inf)
        self._real_time = real_time
        frames = min(_FAST_BLOCK_FRAMES, _FAST_BLOCK_BYTES // self.configuration.frame_bytes)
        self._block_s = _LIVE_BLOCK_S if real_time else min(frames / rate, _LONGEST_BLOCK_S)

    def advance(self, until_ns: int) -> Sequence[Output]:
        while self._made_s < min((until_ns - self._start_ns) / NS_PER_S, self._end_s):
            end_s = min(self._made_s + self._block_s, self._end_s)
            # A report from a little later may be stamped for this block, and come in time.
            until_s = min(end_s + self._settings.wait_ms / 1000 + 1 / self._rate, self._end_s)
            settled_ns = min(self._link.outbox.settled_ns, self._start_ns + int(self._made_s) * NS_PER_S)
            for place, each in enumerate(self._inputs):
                further_s = (place - until_s) % _LIVE_INPUT_BLOCK_S if self._real_time else 0
                each.receive(
                    until_s, min(until_s + further_s, self._end_s), settled_ns - round(NS_PER_S / self._rate)
                )
            reminders_s = {at_s for each in self._inputs for at_s in each.meter.reminders_s}
            changes_s = reminders_s.union(*(each.meter.reconfigured_s for each in self._inputs))
            edges_s = sorted({self._made_s, end_s} | {at for at in changes_s if self._made_s < at < end_s})
            for first_s, last_s in pairwise(edges_s):
                if first_s in reminders_s:
                    self._link.remind(first_s, self._link.outbox.last_announced or self.configuration)
                self._make(first_s, last_s)
            self._made_s = end_s
        self._undo.forget(self._link.settled_s)
        return self._link.take(until_ns)

    def rewind(self, at_ns: int) -> None:
        from_s = max(self._link.rewind(at_ns), 0.0)
        self._made_s = min(self._made_s, from_s)
        self._undo.rewind(from_s)
        for each in self._inputs:
            each.rewind(from_s)

    def _make(self, first_s: float, end_s: float) -> None:
        time_s, time_ns = reporting_instants(self._rate, self._start_ns, first_s, end_s)
        if not len(time_s):
            return
        configuration, wait_ns = self.configuration_at(first_s), round(self._settings.wait_ms * 1e6)
        parts = [
            each.aligned(pmu, time_ns, wait_ns)
            for each, pmu in zip(self._inputs, configuration.pmus, strict=True)
        ]
        ready_ns = np.maximum.reduce([time_ns, *(ended_ns for _, ended_ns in parts)])
        if configuration != (self._link.outbox.last_announced or self.configuration):
            self._link.announce(time_s[0], int(ready_ns[0]), configuration)
        leap_ns, leap_flags = leap_effects(self._leap, time_s)
        block = DataBlock(configuration, time_ns + leap_ns, leap_flags, tuple(data for data, _ in parts))
        self._link.put(time_s, ready_ns, encode_frames(block, saturate=True), self._rate)

    def configuration_at(self, time_s: float) -> Configuration:
        own = [each.meter.configuration_at(time_s) for each in self._inputs]
        pmus, version = tuple(each.pmus[0] for each in own), max(each.version for each in own)
        settings = self._settings
        return Configuration(settings.idcode, pmus, data_rate(self._rate), settings.time_base, version)
