"""Which of the stations' channels the estimator gets, and where each one is in the grid."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np

from estimator.field import Measurement
from estimator.interface import Window
from hil.diagnosis.line_to_line import Pair, line_voltages, of_positive_sequence, to_positive_sequence
from hil.errors import InputError
from hil.sources.streams.align import TO_PHASE_A, voltage_choice
from hil.sources.streams.samples import Channel, Station

if TYPE_CHECKING:
    from hil.grids import Grid

Terminals = Mapping[str | None, Mapping[int, float]]  # by phase, as `Grid.feeding_terminals` gives them
_MOST_UNPLACED = 12  # of one station's channels that only show when the grid moves


@dataclass
class ChannelPlan:
    """The columns of `Window.phasors`: channels as they are sent, then sums of them."""

    sent: list[tuple[str, str, float]] = field(default_factory=list)  # station, channel, and its 1 pu
    notes: list[str] = field(default_factory=list)
    angles_alone: list[int] = field(default_factory=list)  # PMUs that give no magnitude
    _measurements: list[Measurement] = field(default_factory=list)
    _sums: list[tuple[Measurement, list[int], list[complex]]] = field(default_factory=list)

    @property
    def measurements(self) -> list[Measurement]:
        return [*self._measurements, *(measurement for measurement, _, _ in self._sums)]

    @property
    def names(self) -> list[str]:
        return [
            *(name for _, name, _ in self.sent),
            *(", ".join(self.sent[column][1] for column in columns) for _, columns, _ in self._sums),
        ]

    def add(self, station: str, name: str, base: float, measurement: Measurement) -> int:
        self.sent.append((station, name, base))
        self._measurements.append(measurement)
        return len(self.sent) - 1

    def add_sum(self, columns: list[int], weights: list[complex], measurement: Measurement) -> None:
        self._sums.append((measurement, columns, weights))

    def completed(self, window: Window) -> Window:
        if not self._sums or window.phasors is None:
            return window
        sums = [window.phasors[:, columns] @ weights for _, columns, weights in self._sums]
        return replace(window, phasors=np.column_stack([window.phasors, *sums]))


def plan_without_grid(stations: Sequence[Station], channel: str | None) -> ChannelPlan:
    plan = ChannelPlan()
    for pmu, station in enumerate(stations):
        voltage_choice(station, channel)  # refuses a station that lacks it
        _add_the_rest(plan, pmu, station, set())
        if not any(each.has_magnitude for each in station.channels):
            plan.angles_alone.append(pmu)
    return plan


def plan_on_grid(
    stations: Sequence[Station],
    buses: Sequence[int | str],
    grid: Grid,
    currents: Mapping[tuple[str, str], Terminals],
    channel: str | None = None,
) -> ChannelPlan:
    """`currents` gives the terminals that each station's current channels measure."""
    plan = ChannelPlan()
    for pmu, (station, bus) in enumerate(zip(stations, buses, strict=True)):
        rows, start = grid.rows_of(bus), len(plan.sent)
        if between := line_voltages(station, channel):
            _place_line_voltages(plan, pmu, station, between, grid, rows)
        else:
            place_voltages = _place_phases if grid.three_phase else _place_one_phase
            place_voltages(plan, pmu, station, channel, grid, rows)
        wired = [
            (each, currents[station.name, each.name])
            for each in station.channels
            if (station.name, each.name) in currents
        ]
        for terminals in {repr(terminals): terminals for _, terminals in wired}.values():
            _place_currents(
                plan, pmu, station, [each for each, its in wired if its == terminals], terminals, grid, rows
            )
        _add_the_rest(plan, pmu, station, {name for _, name, _ in plan.sent[start:]})
    return plan


def _add_the_rest(plan: ChannelPlan, pmu: int, station: Station, placed: set[str]) -> None:
    """The currents that no model places, from which Ohm's law to the neighbours is learned."""
    rest = [each for each in station.channels if each.kind == "current" and each.phase not in ("-", "0")]
    # The positive sequence says more than a phase.
    rest = sorted(
        (each for each in rest if each.name not in placed), key=lambda each: each.phase in TO_PHASE_A
    )
    for each in rest[:_MOST_UNPLACED]:
        plan.add(station.name, each.name, 1.0, Measurement(pmu, each.kind))


def _place_line_voltages(
    plan: ChannelPlan,
    pmu: int,
    station: Station,
    channels: Mapping[Pair, Channel],
    grid: Grid,
    rows: Mapping[str | None, int],
) -> None:
    """They come divided by √3. On a balanced grid, two or three give the positive sequence."""
    row, columns = min(rows.values()), []
    for pair, each in channels.items():
        measurement = Measurement(pmu, "voltage")
        if grid.three_phase:
            if not rows.keys() >= set(pair):
                has = " and ".join(map(str, rows))
                raise InputError(
                    f"{each.name} of {station.name} is between two phases, and its bus has phase {has}"
                )
            measurement = Measurement(pmu, "voltage", {rows[pair[0]]: 3**-0.5, rows[pair[1]]: -(3**-0.5)})
        elif len(channels) == 1:
            measurement = Measurement(pmu, "voltage", {row: of_positive_sequence(pair)}, one_phase=True)
        columns.append(plan.add(station.name, each.name, float(grid.base_volts[row]), measurement))
    if not grid.three_phase and len(channels) > 1:
        plan.add_sum(columns, to_positive_sequence(list(channels)), Measurement(pmu, "voltage", {row: 1}))


def _place_one_phase(
    plan: ChannelPlan,
    pmu: int,
    station: Station,
    channel: str | None,
    grid: Grid,
    rows: Mapping[str | None, int],
) -> None:
    """On a balanced grid the station's own voltage serves, unless that is one phase of three."""
    choice, row = voltage_choice(station, channel), rows[None]
    if len(choice.columns) == 1 and (own := station.channels[choice.columns[0]]).phase in TO_PHASE_A:
        measurement = Measurement(pmu, "voltage", {row: 1 / choice.weights[0]}, one_phase=True)
        plan.add(station.name, own.name, float(grid.base_volts[row]), measurement)


def _place_phases(
    plan: ChannelPlan,
    pmu: int,
    station: Station,
    channel: str | None,
    grid: Grid,
    rows: Mapping[str | None, int],
) -> None:
    chosen = [station.channels[column] for column in voltage_choice(station, channel).columns]
    voltages = chosen if channel else [each for each in station.channels if each.kind == "voltage"]
    by_phase = {each.phase: each for each in reversed(voltages) if each.phase in TO_PHASE_A}
    for each in sorted(by_phase.values(), key=lambda each: str(each.phase)) or chosen:
        weights = _phase_weights(station, each, {phase: {row: 1.0} for phase, row in rows.items()}, "bus")
        base = float(grid.base_volts[next(iter(weights))])
        plan.add(station.name, each.name, base, Measurement(pmu, "voltage", weights))


def _place_currents(
    plan: ChannelPlan,
    pmu: int,
    station: Station,
    channels: Sequence[Channel],
    terminals: Terminals,
    grid: Grid,
    rows: Mapping[str | None, int],
) -> None:
    """All the channels of one branch. Its phases and their sequence are one measurement."""
    base = float(grid.base_amperes[min(rows.values())])
    phases = [each for each in channels if each.phase in TO_PHASE_A]
    others = [each for each in channels if each.phase not in TO_PHASE_A]
    if grid.three_phase:
        for each in phases or others:
            plan.add(
                station.name,
                each.name,
                base,
                Measurement(pmu, "current", _phase_weights(station, each, terminals, "branch")),
            )
    elif others:
        for each in others:
            plan.add(station.name, each.name, base, Measurement(pmu, "current", terminals[None]))
    elif sorted(str(each.phase) for each in phases) == list(TO_PHASE_A):
        columns = {
            str(each.phase): plan.add(station.name, each.name, base, Measurement(pmu, "current"))
            for each in phases
        }
        weights = [TO_PHASE_A[phase] / 3 for phase in columns]
        plan.add_sum(list(columns.values()), weights, Measurement(pmu, "current", terminals[None]))
    else:
        names = ", ".join(each.name for each in phases)
        plan.notes.append(
            f"{names} of {station.name} is not placed: a balanced grid needs a branch's three phases."
        )


def _phase_weights(station: Station, channel: Channel, parts: Terminals, what: str) -> dict[int, complex]:
    phase: str | None = channel.phase
    has = " and ".join(map(str, parts))
    if phase is None and len(parts) == 1:
        phase = next(iter(parts))
    if phase in parts:
        return dict(parts[phase])
    if phase == "+" and parts.keys() == TO_PHASE_A.keys():
        return {
            at: weight * TO_PHASE_A[str(each)] / 3 for each in parts for at, weight in parts[each].items()
        }
    is_what = {None: "of no stated phase", "+": "a positive sequence"}.get(phase, f"phase {phase}")
    raise InputError(f"{channel.name} of {station.name} is {is_what}, and its {what} has phase {has}")
