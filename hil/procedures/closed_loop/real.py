"""The part of a run that a rig plays: its PMUs are real, and the scenario's faults are imposed on them."""

import cmath
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from hil.bench.interface import Bench, Mode
from hil.procedures.closed_loop.overlay import as_in_the_scenario
from hil.procedures.closed_loop.own_error import OwnError
from hil.procedures.closed_loop.playable import refuse_moved_stamps, refuse_what_no_rig_plays
from hil.procedures.closed_loop.played import play_buses
from hil.procedures.closed_loop.score import RESOLVING_SIGMAS, RealClock
from hil.results.sections import Listing
from hil.scenario.emulation import Emulation
from hil.scenario.files import DEFAULT
from hil.scenario.model import Scenario
from hil.sources.streams.samples import Samples
from pmu_emulator.phasor_level.chance import Floats
from pmu_emulator.phasor_level.clock import Clock
from pmu_emulator.phasor_level.signal import Complexes

Rig = str | Path | Mapping[str, Any] | Bench


@dataclass(frozen=True)
class RealPmus:
    """By station. Empty when every PMU is emulated."""

    rates: Mapping[str, float] = field(default_factory=dict)
    received: Mapping[str, int] = field(default_factory=dict)
    clocks: Mapping[str, RealClock] = field(default_factory=dict)
    own: Mapping[str, OwnError] = field(default_factory=dict)
    samples: Sequence[Samples] = ()
    notes: Sequence[str] = ()
    sections: Sequence[Listing] = ()
    facts: Mapping[str, str] = field(default_factory=dict)
    wander_limits_us: Mapping[str, float] = field(default_factory=dict)


def fitted_to_rig(scenario: Scenario, rig: Rig) -> Scenario:
    """The default scenario lends its first buses to any rig's PMUs. Others must name them."""
    name, stations, plays_waveforms = _outline(rig)
    if scenario.origin == DEFAULT:
        # A clock that does the same in every second fits the smallest waveform memory.
        keys = dict.fromkeys(("pps_jitter_us", "skew_wander_ppm", "ageing_ppm_day"), 0.0)
        if not plays_waveforms:
            keys["skew_ppm"] = 0.0
        named = [
            pmu.model_copy(update={"station": station, **keys})
            for pmu, station in zip(scenario.pmu, stations, strict=False)
        ]
        scenario = scenario.model_copy(update={"pmu": (*named, *scenario.pmu[len(named) :])})
    if not set(stations) & {pmu.station for pmu in scenario.pmus()}:
        cause = f"none is on the rig {name}; give one the station {' or '.join(map(repr, stations))}"
        raise scenario.error_at(("pmu",), cause)
    refuse_what_no_rig_plays(scenario, stations)
    return scenario


def _outline(rig: Rig) -> tuple[str, Sequence[str], bool]:
    """Its name, its stations, and whether it plays more than sines."""
    from hil.bench.rig import load_rig

    if isinstance(rig, Bench):
        return rig.setup.name, list(rig.setups), True
    file = load_rig(rig)
    return file.name, file.stations, all(source.capabilities.arbitrary_points for source in file.source)


def _opened(rig: Rig, mode: Mode, stations: Sequence[str]) -> AbstractContextManager[Bench]:
    from hil.bench.rig import open_stations

    return nullcontext(rig) if isinstance(rig, Bench) else open_stations(rig, mode, stations)


def _wander_limit_us(rig: Rig, station: str) -> float:
    from hil.bench.rig import load_rig
    from hil.bench.rig.model import TIME_WANDER_US

    return TIME_WANDER_US if isinstance(rig, Bench) else load_rig(rig).pmu_named(station).time_wander_us


def play_on_rig(world: Emulation, rig: Rig) -> RealPmus:
    """Plays the whole run, and moves the emulation's start to the second at which the rig began."""
    scenario = world.scenario
    _, on_rig, _ = _outline(rig)
    columns = {name: column for column, name in enumerate(world.stations) if name in on_rig}
    # The devices cannot be made before the start is known; these clocks are the same as theirs.
    clocks = {name: Clock(world.schedules[at], world.seeds[at]) for name, at in columns.items()}
    time_s = np.arange(0, scenario.duration_s, 1 / scenario.rate)
    for name, column in columns.items():
        refuse_moved_stamps(scenario, column, clocks[name].error_s(time_s))
    buses = {name: (partial(_voltage_pu, world, at), clocks[name].error_s) for name, at in columns.items()}
    mode = Mode("P", round(world.grid.nominal_hz), math.ceil(scenario.rate))
    with _opened(rig, mode, list(columns)) as bench:
        played = play_buses(bench, buses, mode.nominal_hz, scenario.duration_s)
    world.start_ns = next(iter(played.values())).start_ns
    own = {name: OwnError(played[name], scenario.duration_s, scenario.limits.tve_percent) for name in columns}
    blocks = {
        name: as_in_the_scenario(world, column, played[name].voltages, own[name].rate)
        for name, column in columns.items()
    }
    return RealPmus(
        {name: own[name].rate for name in columns},
        {name: sum(len(np.unique(block.time_ns)) for block in blocks[name]) for name in columns},
        {
            name: _real_clock(
                own[name], bool(clock.error_s(time_s).any()), bool(clock.ramp_ppm(time_s).any())
            )
            for name, clock in clocks.items()
        },
        own,
        sorted(
            (block for each in blocks.values() for block in each), key=lambda block: int(block.time_ns[0])
        ),
        list(_notes(world, own, on_rig)),
        [Listing("Exchanges with the instruments", bench.exchanges())],
        {"Rig": bench.setup.name, **bench.setup.facts},
        {name: _wander_limit_us(rig, name) for name in columns},
    )


def _real_clock(own: OwnError, has_offset: bool, has_skew: bool) -> RealClock:
    skew_ppm, sigma_ppm = own.clock.skew_ppm if own.clock else math.nan, own.skew_sigma_ppm
    if not has_skew:
        return RealClock(has_offset, skew_ppm, sigma_ppm)
    # The estimator sees the PMU's own skew as well, so all of that goes into the guard band.
    return RealClock(has_offset, None, math.hypot(skew_ppm / RESOLVING_SIGMAS, sigma_ppm))


def _voltage_pu(world: Emulation, column: int, time_s: Floats) -> Complexes:
    pmu, truth = world.pmus[column], world.truth
    gain = cmath.rect(1 + pmu.ratio_error_percent / 100, math.radians(pmu.phase_error_deg))
    rising_s, places = np.unique(time_s, return_inverse=True)
    return np.asarray(gain * truth.voltages_pu(rising_s, [truth.buses[column]])[places, 0])


def _notes(world: Emulation, own: Mapping[str, OwnError], on_rig: Sequence[str]) -> Iterator[str]:
    yield (
        f"On the rig: {', '.join(own)}. The scenario's clock error was played as a shift in time of the "
        "waveforms. That clock's flags and the link's faults were laid over the stream."
    )
    for pmu in world.pmus:
        if pmu.station in own and own[pmu.station].rate != pmu.rate:
            rate = own[pmu.station].rate
            yield f"{pmu.station} is set to {rate:g} frames a second, and not the scenario's {pmu.rate:g}."
    if world.scenario.start:
        yield "A rig plays now. The scenario's `start` sets no stamps, only the time in a forecast."
    yield from (
        f"{name} is on the rig but not in the scenario, and was not tested."
        for name in on_rig
        if name not in own
    )
