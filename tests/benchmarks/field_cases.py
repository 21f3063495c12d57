"""The field estimator's cases, played by the emulator on pandapower's power flow."""

from dataclasses import dataclass

import numpy as np

from estimator.field import FieldSettings
from hil.diagnosis.pipeline import Pipeline
from hil.procedures.closed_loop.feed import decoded_windows
from hil.scenario import make_scenario
from hil.scenario.emulation import Emulation

BUSES = (57, 35, 77, 109, 93, 29, 65, 47)
RAD_PER_US = 2e-6 * np.pi * 60
PRIOR = FieldSettings()
WANDERING = {"frequency": {"wander_hz": 0.05}}
IDEAL_SENSORS = {"ratio_error_percent": 0, "phase_error_deg": 0}


def world_of(seed, *, buses=BUSES, faulty=None, every_pmu=None, **keys):
    """Clocks as in the paper's Table 1 and sensors as the estimator expects, drawn by the seed.

    `faulty` holds further keys for one PMU, which the seed picks; never the first, which is the reference.
    """
    rng = np.random.default_rng([seed, 5])
    pmus = [
        {
            "bus": bus,
            "skew_ppm": rng.normal(0, 1e-2 / RAD_PER_US),
            "offset_us": rng.normal(0, 2e-4 / RAD_PER_US),
            "ratio_error_percent": rng.normal(0, 100 * PRIOR.ratio_sigma),
            "phase_error_deg": rng.normal(0, np.degrees(PRIOR.phase_sigma_rad)),
        }
        | (every_pmu or {})
        for bus in buses
    ]
    pmus[faulty_pmu(seed, len(buses))] |= faulty or {}
    scenario = {"grid": "ieee123", "every_pmu": {"channels": ["V1"]}, "pmu": pmus, **keys}
    return Emulation(make_scenario(scenario), seed)


def faulty_pmu(seed, count=8):
    return 1 + seed % (count - 1) if count > 1 else 0


def pipeline_for(world, *, grid=True, **settings):
    prior, settings = world.truth.prior_at(0) if grid else None, FieldSettings(**settings)
    return Pipeline(world.stations, world.grid.nominal_hz, settings, prior=prior, rows=world.truth.buses)


def play(world, *, grid=True, windows=None, **settings):
    """Each window's time since the start, the window, and its estimate."""
    estimator = pipeline_for(world, grid=grid, **settings)
    for window in windows or decoded_windows(world):
        estimate = estimator.update(window)
        yield world.elapsed_s(window.second) + estimate.time_s, window, estimate


def true_skews(world, time_s):
    return np.array([float(device.clock.ramp_ppm(time_s)) for device in world.devices])


def true_errors_us(world, time_s):
    return np.array([1e6 * float(device.clock.error_s(time_s)) for device in world.devices])


@dataclass(frozen=True)
class Errors:
    """Errors beside the standard deviations that were stated for them."""

    error: np.ndarray
    sigma: np.ndarray

    @staticmethod
    def pooled(parts):
        parts = list(parts)
        return Errors(
            *(np.concatenate([np.ravel(getattr(p, key)) for p in parts]) for key in ("error", "sigma"))
        )

    @property
    def rms(self):
        return float(np.sqrt(np.mean(self.error**2)))

    @property
    def covered_percent(self):
        return 100 * float(np.mean(np.abs(self.error) <= 1.96 * self.sigma))


@dataclass(frozen=True)
class Score:
    skews: Errors  # at the end
    differences: Errors  # between each pair of skews
    common: Errors  # the mean of the skews
    offsets: Errors
    magnitudes: Errors  # of every bus, at the end of every tenth second
    angles: Errors
    squared_voltage_errors: np.ndarray  # the mean over the buses, each second
    alarms: list  # (PMU, time) when each was first named, if only as a suspect
    accused: list  # the PMUs that have an event at the end


def score(world, *, grid=True, **settings):
    reference, alarms, squared, magnitudes, angles = settings.get("reference"), {}, [], [], []
    for time_s, _, estimate in play(world, grid=grid, **settings):
        for pmu, events in enumerate(estimate.events):
            if any(each.kind != "wandering" for each in events):  # that one names the grid
                alarms.setdefault(pmu, time_s)
        true = world.truth.voltage_pu(time_s)[slice(None) if grid else world.truth.buses]
        if reference is not None:
            true = true * np.exp(-1j * RAD_PER_US * true_errors_us(world, time_s)[reference])
        squared.append(np.mean(np.abs(estimate.voltage_pu - true) ** 2))
        if int(time_s) % 10 == 9:
            magnitudes.append(Errors(abs(estimate.voltage_pu) - abs(true), estimate.magnitude_sigma_pu))
            angles.append(Errors(np.angle(estimate.voltage_pu / true), estimate.angle_sigma_rad))
    skews, offsets = true_skews(world, time_s), true_errors_us(world, np.floor(time_s))
    judged = np.arange(len(skews)) != reference
    if reference is not None:
        skews, offsets = skews - skews[reference], offsets - offsets[reference]
    error, common_sigma = estimate.skew_ppm - skews, estimate.clocks.common_skew_sigma_ppm
    own = np.maximum(estimate.skew_sigma_ppm**2 - common_sigma**2, 0)
    a, b = np.triu_indices(len(skews), 1)
    return Score(
        Errors(error[judged], estimate.skew_sigma_ppm[judged]),
        Errors(error[a] - error[b], np.sqrt(own[a] + own[b])),
        Errors(error.mean(), common_sigma),
        Errors((estimate.offset_us - offsets)[judged], estimate.offset_sigma_us[judged]),
        Errors.pooled(magnitudes),
        Errors.pooled(angles),
        np.array(squared),
        sorted(alarms.items()),
        [
            pmu
            for pmu, events in enumerate(estimate.events)
            if any(each.kind != "wandering" for each in events)
        ],
    )
