"""The estimator that a scenario asks for. It is told the forecast and the data sheets, never the truth."""

import math
from collections.abc import Collection, Sequence
from typing import Any, Literal

import numpy as np

from estimator.field import FieldSettings
from estimator.interface import GridEstimator, Window
from estimator.parameters import Noise, ProcessNoise
from estimator.sase import Blse, GroundTruth, Sase
from hil.diagnosis.channels import ChannelPlan, Terminals, plan_on_grid
from hil.diagnosis.pipeline import Intake, Pipeline
from hil.procedures.closed_loop.plugin import EstimatorLike, PluginEstimator
from hil.scenario.emulation import Emulation
from hil.sources.streams.samples import Channel, Station
from pmu_emulator.phasor_level.chance import Floats
from pmu_emulator.phasor_level.sensor import seen_error

# A PMU set to no noise still rounds: integer angles come in steps of 1e-4 rad.
_LEAST_NOISE = 3e-5
_KIND_OF: dict[str, Literal["voltage", "current"]] = {"V": "voltage", "I": "current"}
_PHASE_OF: dict[str, Literal["+", "A", "B", "C"]] = {"1": "+", "A": "A", "B": "B", "C": "C"}


def channel_plan(world: Emulation, on_rig: Collection[str] = ()) -> ChannelPlan:
    """Every emulated PMU's channels, for the field estimator. A rig plays only the voltage."""
    if world.scenario.estimator.kind != "field":
        return ChannelPlan()
    stations, currents = [], dict[tuple[str, str], Terminals]()
    buses = [world.grid.labels[row] for row in world.truth.buses]
    for pmu, bus in zip(world.pmus, buses, strict=True):
        names = ("V1",) if pmu.station in on_rig else pmu.channels
        if any("channels" in change.model_fields_set for change in pmu.changes):
            names = ("V1",)  # whichever voltage it sends at the time
        stations.append(station_of(pmu.station, names))
        if all((terminals := world.grid.feeding_terminals(bus)).values()):
            currents |= {(pmu.station, name): terminals for name in names if name.startswith("I")}
    return plan_on_grid(stations, buses, world.grid, currents)


def station_of(name: str, channels: Sequence[str]) -> Station:
    """As its configuration frame will describe an emulated PMU."""
    return Station(name, tuple(Channel(each, _KIND_OF[each[0]], _PHASE_OF[each[1]]) for each in channels))


def field_pipeline(world: Emulation, plan: ChannelPlan, intake: Intake) -> Pipeline:
    prior, rows = world.truth.prior_at(0), world.truth.buses
    return Pipeline(
        world.stations, world.grid.nominal_hz, _field_settings(world), plan, intake, prior=prior, rows=rows
    )


def make_estimator(world: Emulation, given: EstimatorLike = None) -> GridEstimator:
    """Any but the field estimator. `given` is the user's object that the scenario's `kind` stands for."""
    options, nominal_hz = world.scenario.estimator, world.grid.nominal_hz
    prior, buses = world.truth.prior_at(0), world.truth.buses
    match options.kind:
        case "sase":
            walk = _process_noise(world)
            return Sase(prior, buses, nominal_hz, _noise(world), process_noise=walk, carry=options.carry)
        case "blse":
            return Blse(prior, buses, _noise(world))
        case "gt":
            return GroundTruth(
                prior, buses, nominal_hz, lambda each: _clock_errors(world, each), _noise(world)
            )
        case _:
            return PluginEstimator(world, given)


def _stated(**values: float | None) -> dict[str, Any]:
    return {name: value for name, value in values.items() if value is not None}


def _scaled(value: float | None, factor: float) -> float | None:
    return None if value is None else value * factor


def _rad_per_us(world: Emulation) -> float:
    return 2e-6 * math.pi * world.grid.nominal_hz


def knows_the_source(world: Emulation) -> bool:
    options = world.scenario.estimator
    if options.known_source is not None:
        return options.known_source
    return not world.scenario.frequency.moves and options.reference is None


def _field_settings(world: Emulation) -> FieldSettings:
    options, frequency = world.scenario.estimator, world.scenario.frequency
    known = knows_the_source(world)
    sensor_sigma = _scaled(options.sensor_sigma_percent, 0.01)
    return FieldSettings(
        frequency_hz=world.grid.nominal_hz + frequency.offset_hz if known else None,
        slack_known=known and not frequency.offset_hz,  # off nominal, the slack's angle turns
        reference=world.reference,
        power_factor_share=0.0,  # `loads.correlation` says all there is of them
        regulator_sigma=0.0,  # the truth holds its taps
        voltage_class=tuple(pmu.voltage_class for pmu in world.pmus) if sensor_sigma is None else None,
        current_class=tuple(pmu.current_class for pmu in world.pmus) if sensor_sigma is None else None,
        **_stated(
            ratio_sigma=sensor_sigma,
            phase_sigma_rad=sensor_sigma,
            skew_sigma_ppm=options.skew_sigma_ppm,
            offset_sigma_us=options.offset_sigma_us,
        ),
    )


def _noise(world: Emulation) -> Noise:
    options = world.scenario.estimator
    return Noise(
        np.maximum([pmu.magnitude_noise_percent / 100 for pmu in world.pmus], _LEAST_NOISE),
        np.maximum([math.radians(pmu.angle_noise_deg) for pmu in world.pmus], _LEAST_NOISE),
        **_stated(
            skew_rad_s=_scaled(options.skew_sigma_ppm, _rad_per_us(world)),
            offset_rad=_scaled(options.offset_sigma_us, _rad_per_us(world)),
        ),
    )


def _process_noise(world: Emulation) -> ProcessNoise | None:
    if (walk := world.scenario.estimator.process_noise) is None:
        return None
    frame_s = 1 / max(pmu.rate for pmu in world.pmus)
    each_frame = math.sqrt(frame_s)
    clock = each_frame * _rad_per_us(world)
    return ProcessNoise(
        frame_s, each_frame * walk.load_percent / 100, clock * walk.skew_ppm, clock * walk.offset_us
    )


def _clock_errors(world: Emulation, window: Window) -> Floats:
    """The one exception: the ground truth is by definition told every clock's error."""
    time_s = world.elapsed_s(window.second) + window.time_s
    errors = [seen_error(each.clock, time_s, each.settings.reset_smear_s)[0] for each in world.devices]
    return np.column_stack(errors)
