"""A pipeline that goes on where another stopped: for other PMUs, other currents, or after a restart.

The clock tests go on with all that they knew. `History` begins again, so a status speaks of the time since,
and nothing grows for longer than one pipeline lasts. Events that are over stay behind.
"""

import json
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from estimator.field import Event, FieldEstimate, FieldSettings, Measurement
from estimator.field.clocks.memory import FRAMES, Array, Columns, Memory
from estimator.field.estimator import ClockEstimator
from estimator.field.outcome import Seen
from estimator.field.thresholds import WITNESS_SIGMAS, budget_us
from estimator.interface import Window
from hil.diagnosis import stamp_limits
from hil.diagnosis.channels import ChannelPlan
from hil.diagnosis.kinds import FAULTS, KINDS
from hil.diagnosis.pipeline import Intake, Pipeline
from hil.diagnosis.stamp_jumps import StampJump
from hil.diagnosis.stretches import fault_end_s
from hil.sources.streams.gathering import MISSING, FrameTable

_MOST_LASTING = 8  # events or jumps of one PMU whose errors have added up; the store has them all
_STAMPS = f"{FRAMES}stamps/"


class ResumablePipeline(Pipeline):
    """`stations` end with those that only the memory knows. They have no columns in `plan` or the windows.

    Attributes:
        in_doubt: By PMU. It must be compared with its first second again before it counts as sound.
    """

    _estimator: ClockEstimator

    def __init__(
        self,
        stations: Sequence[str],
        heard: int,
        nominal_hz: float,
        settings: FieldSettings,
        plan: ChannelPlan,
        intake: Intake,
        memory: Memory | None,
    ) -> None:
        whole = ChannelPlan(angles_alone=plan.angles_alone)
        for sent, measurement in zip(plan.sent, plan.measurements, strict=True):
            whole.add(*sent, measurement)
        absent = {name: pmu for pmu, name in enumerate(stations) if pmu >= heard}
        for station, name, _ in map(json.loads, memory.facts["currents"] if memory else ()):
            if station in absent:
                whole.add(station, name, 1.0, Measurement(absent[station], "current"))
        super().__init__(stations, nominal_hz, settings, whole, intake)
        self._stamps, self._currents = intake.stamps, _names_of_currents(whole)
        self.in_doubt = np.zeros(len(stations), bool)
        self.last_second: int | None = None
        if memory:
            self.last_second = memory.facts.get("last_second")
            self._estimator.recall(memory, stations, self._currents)
            self._recall_stamps(memory)

    def update(self, window: Window) -> FieldEstimate:
        """On a grid that moves, no clock can be held against its first second for days. It is enough that
        it keeps with its neighbours, unless it is measured to have left them by 1 % TVE."""
        window, self.last_second = self._widened(window), window.second
        estimate = self._estimator.update(window)
        clocks = estimate.clocks
        left_us = np.abs(clocks.moved_us - clocks.excursion_us) - WITNESS_SIGMAS * clocks.moved_sigma_us
        will_do = ~(left_us > budget_us(self.history.nominal_hz)) & ~self.in_doubt
        judged = tuple(
            replace(each, seen=np.where(will_do & (each.seen == Seen.SOUND), Seen.HELD, each.seen))
            for each in clocks.judged
        )
        self.history.add(window, replace(estimate, clocks=replace(clocks, judged=judged)))
        return estimate

    def stamps_are_wrong(self, pmu: int) -> bool:
        """Now. A jump that brings them to the receiver's clock has mended them, and is no lasting fault."""
        fleet, found = self._stamps._fleet, self._stamps.findings(self.history.stations[pmu])
        if not any(each.status in FAULTS and each.end_s >= fleet.history.last_s[pmu] for each in found):
            return False
        jumped_s = abs(sum(each.size_s for each in fleet.jumps.get(pmu, ())))
        is_on_time = abs(fleet.recent_s[pmu]) < stamp_limits.PATH_S and not fleet.is_made_up[pmu]
        return not (jumped_s > stamp_limits.NEARLY_A_SECOND_S and is_on_time)

    def memory(self, wrong_stamps: Collection[str]) -> Memory:
        """`wrong_stamps` are the stations whose stamps' jumps still count."""
        stations, finder = self.history.stations, self._stamps._fleet.history.jumps
        memory = self._estimator.memory(stations, self._currents)
        lasting = {name: kept for name, own in memory.facts["events"].items() if (kept := _lasting(own))}
        jumps = {stations[pmu]: own for pmu, own in finder._jumps.items() if stations[pmu] in wrong_stamps}
        facts = {
            "events": lasting,
            "last_second": self.last_second,
            "stamp_jumps": {name: [asdict(each) for each in _few(own)] for name, own in jumps.items()},
        }
        arrays: dict[str, Array] = {}
        if finder._tail is not None:
            tail = vars(finder._tail) | {"is_open": finder._is_open}
            arrays = {_STAMPS + name: each for name, each in tail.items()}
        return Memory(memory.facts | facts, memory.arrays | arrays)

    def _recall_stamps(self, memory: Memory) -> None:
        """The last frames show a jump across the change. A lead or a lag is simply found again."""
        stations, finder = self.history.stations, self._stamps._history.jumps
        for name, own in memory.facts["stamp_jumps"].items():
            if name in stations:
                finder._jumps[stations.index(name)] = [StampJump(**each) for each in own]
        tail = {k.removeprefix(_STAMPS): each for k, each in memory.arrays.items() if k.startswith(_STAMPS)}
        if tail.keys() == {"is_open", *FrameTable.__dataclass_fields__}:
            column = Columns(stations, memory.facts["pmus"])(np.arange(len(stations)), -1)[tail["column"]]
            kept = np.flatnonzero(column >= 0)
            kept = kept[np.argsort(column[kept], kind="stable")]
            finder._is_open = tail.pop("is_open")[kept]
            finder._tail = FrameTable(**tail | {"column": column})[kept]

    def _widened(self, window: Window) -> Window:
        def padded(values: Array, columns: int, fill: Any) -> Array:
            return np.hstack([values, np.full((len(values), columns - values.shape[1]), fill)])

        pmus, channels = len(self.history.stations), len(self.history.plan.sent)
        if window.voltage_pu.shape[1] == pmus:
            return window
        phasors = window.voltage_pu[:, :0] if window.phasors is None else window.phasors
        return replace(
            window,
            voltage_pu=padded(window.voltage_pu, pmus, MISSING),
            unlocked=padded(window.unlocked, pmus, False),
            phasors=padded(phasors, channels, MISSING),
        )


def fault_lasts(events: Sequence[Event]) -> bool:
    """Whether one of a PMU's events is a fault that goes on, or whose error is still there."""
    return any(
        KINDS[each.kind].status in FAULTS and each.rival is None and fault_end_s(events[at:]) == np.inf
        for at, each in enumerate(events)
    )


def _lasting(events: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Those that have left an error, since the last time that there was none, if a fault is among them."""
    moves = [each for each in events if KINDS[each["kind"]].moves_angle]
    moves = moves[max((at + 1 for at, each in enumerate(moves) if not each["left_us"]), default=0) :]
    if not any(KINDS[each["kind"]].status in FAULTS for each in moves):
        return []
    return moves[:1] + moves[1:][1 - _MOST_LASTING :]


def _few(jumps: list[StampJump]) -> list[StampJump]:
    if len(jumps) <= _MOST_LASTING:
        return jumps
    return [replace(jumps[0], size_s=sum(each.size_s for each in jumps), sure=True)]


def _names_of_currents(plan: ChannelPlan) -> list[str]:
    """A station may give two channels one name."""
    seen, names = Counter[tuple[str, str]](), []
    for (station, name, _), measurement in zip(plan.sent, plan.measurements, strict=True):
        if measurement.kind == "current":
            names.append(json.dumps([station, name, seen[station, name]]))
            seen[station, name] += 1
    return names
