"""The part of a run that a rig plays: its PMUs are real, and the scenario's faults are imposed on them."""

import cmath
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from hil.diagnosis.findings import FAULTS
from hil.procedures.closed_loop.overlay import as_in_the_scenario
from hil.procedures.closed_loop.own_error import OwnError
from hil.procedures.closed_loop.playable import refuse_moved_stamps, refuse_what_no_rig_plays
from hil.procedures.closed_loop.score import RESOLVING_SIGMAS, RealClock
from hil.results.check import Check, Verdict
from hil.results.result import Result
from hil.results.sections import Listing, Table, fixed
from hil.scenario.emulation import Emulation
from hil.scenario.files import DEFAULT
from hil.scenario.model import Scenario, ScenarioPmu
from hil.sources.streams.samples import Samples
from pmu_emulator.phasor_level.chance import Floats
from pmu_emulator.phasor_level.clock import Clock
from pmu_emulator.phasor_level.signal import Complexes

Rig = str | Path | Mapping[str, Any]

_OWN_COLUMNS = {
    "own_tve_percent": "TVE %",
    "own_offset_us": "Offset µs",
    "own_skew_ppm": "Skew ppm",
    "own_drift_us_s": "Drift µs/s",
    "own_wander_us": "Wander µs",
}
_STATUSES_OF_WANDER = {"free_running", "drifting", "stepped", "holdover"}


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


def fitted_to_rig(scenario: Scenario, rig: Rig) -> Scenario:
    """The default scenario lends its first buses to any rig's PMUs. Others must name them."""
    from hil.bench.rig import load_rig

    file = load_rig(rig)
    if scenario.origin == DEFAULT:
        # A clock that does the same in every second fits the smallest waveform memory.
        keys = dict.fromkeys(("pps_jitter_us", "skew_wander_ppm", "ageing_ppm_day"), 0.0)
        if not all(source.capabilities.arbitrary_points for source in file.source):
            keys["skew_ppm"] = 0.0
        named = [
            pmu.model_copy(update={"station": name, **keys})
            for pmu, name in zip(scenario.pmu, file.stations, strict=False)
        ]
        scenario = scenario.model_copy(update={"pmu": (*named, *scenario.pmu[len(named) :])})
    if not set(file.stations) & {pmu.station for pmu in scenario.pmus()}:
        cause = (
            f"none is on the rig {file.name}; give one the station {' or '.join(map(repr, file.stations))}"
        )
        raise scenario.error_at(("pmu",), cause)
    refuse_what_no_rig_plays(scenario, file.stations)
    return scenario


def play_on_rig(world: Emulation, rig: Rig) -> RealPmus:
    """Plays the whole run, and moves the emulation's start to the second at which the rig began."""
    from hil.bench.rig import load_rig
    from hil.bench.rig.playback import open_playback

    scenario = world.scenario
    on_rig = load_rig(rig).stations
    columns = {name: column for column, name in enumerate(world.stations) if name in on_rig}
    # The devices cannot be made before the start is known; these clocks are the same as theirs.
    clocks = {name: Clock(world.schedules[at], world.seeds[at]) for name, at in columns.items()}
    time_s = np.arange(0, scenario.duration_s, 1 / scenario.rate)
    for name, column in columns.items():
        refuse_moved_stamps(scenario, column, clocks[name].error_s(time_s))
    with open_playback(rig, round(world.grid.nominal_hz), math.ceil(scenario.rate)) as playback:
        played = playback.play(
            {name: partial(_voltage_pu, world, column) for name, column in columns.items()},
            scenario.duration_s,
            {name: clock.error_s for name, clock in clocks.items()},
        )
    world.start_ns = next(iter(played.values())).start_ns
    own = {name: OwnError(played[name], scenario.duration_s, scenario.limits.tve_percent) for name in columns}
    blocks = {
        name: as_in_the_scenario(world, column, played[name].samples, own[name].rate)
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
        [Listing("Exchanges with the instruments", playback.exchanges())],
        playback.facts,
    )


def with_own_errors(result: Result, scenario: Scenario, real: RealPmus) -> Result:
    """A run's result, with the checks, the JSON keys and the table of each real PMU's own error."""
    if not real.own:
        return result
    checks, outcomes = list(result.checks or ()), []
    for pmu, outcome in zip(scenario.pmus(), result.data["pmus"], strict=True):
        values = [math.nan] * len(_OWN_COLUMNS)
        if (own := real.own.get(pmu.station)) is not None:
            checks += _own_checks(pmu, own, outcome)
            clock = own.clock
            values = [own.tve_percent, clock.offset_us, clock.skew_ppm, clock.drift_us_s, clock.wander_us]
        outcomes.append({**outcome, **dict(zip(_OWN_COLUMNS, values, strict=True))})
    table = Table(
        "Own errors of the PMUs on the rig",
        ["Station", *_OWN_COLUMNS.values()],
        [
            [each["station"], *(fixed(each[key], 3) for key in _OWN_COLUMNS)]
            for each in outcomes
            if each["on_rig"]
        ],
        "Their frames against what was played: all that was imposed is taken out.",
    )
    return replace(
        result, checks=checks, data={**result.data, "pmus": outcomes}, sections=[table, *result.sections]
    )


def _own_checks(pmu: ScenarioPmu, own: OwnError, outcome: Mapping[str, Any]) -> list[Check]:
    imposed = _has_a_fault_imposed(pmu)
    # An `expect` that the scenario does nothing to bring about is a fault known to be the PMU's own.
    known = set() if imposed else set(pmu.expect)
    checks = [own.tve_check()]
    if "holdover" not in known:
        checks.append(own.lock_check())
    if not known & _STATUSES_OF_WANDER:
        checks += [own.wander_check(), own.stamps_check()]
    unexplained = outcome["status"] in FAULTS and not imposed and not pmu.expect
    if unexplained and all(check.verdict == Verdict.PASS for check in checks):
        detail = f"no fault was imposed, and its own error is within the limits, yet: {outcome['diagnosis']}"
        checks.append(
            Check(f"{pmu.station} diagnosis", None, None, "", Verdict.INCONCLUSIVE, detail, "diagnosis")
        )
    return checks


def _has_a_fault_imposed(pmu: ScenarioPmu) -> bool:
    fixed_errors = (pmu.offset_us, pmu.ratio_error_percent, pmu.phase_error_deg)
    return bool(pmu.time_faults or pmu.dropouts_of("gps") or pmu.changes or any(fixed_errors))


def _real_clock(own: OwnError, has_offset: bool, has_skew: bool) -> RealClock:
    skew_ppm, sigma_ppm = own.clock.skew_ppm, own.clock.skew_sigma_ppm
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
