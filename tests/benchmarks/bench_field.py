"""The field estimator's accuracy: `ieee123`, 8 PMUs, 30 frames/s, the paper's noise, 40 seeds."""

from dataclasses import replace

import numpy as np

from estimator.interface import Window
from estimator.parameters import TABLE_1
from estimator.sase import Sase
from hil.diagnosis.kinds import FAULTS
from hil.procedures.closed_loop.feed import decoded_windows
from hil.procedures.parallel import parallel_map
from tests.benchmarks.field_cases import (
    IDEAL_SENSORS,
    WANDERING,
    Errors,
    faulty_pmu,
    pipeline_for,
    score,
    world_of,
)
from tests.benchmarks.figures import Figure

SEEDS = range(4000, 4040)  # the estimator was tuned on lower ones
QUIET_SEEDS = range(4000, 4004)  # an hour each; likewise
TRIALS = {
    "": {},
    ", 30 % of frames lost": {"every_pmu": {"loss_percent": 30}},
    ", a 20 % load step": {"loads": {"steps": [{"at_s": 30.4, "percent": 20}]}},
}
FAULTS_TO_NAME = {"10 µs step": ({"step_us": 10}, 2), "1 µs/s drift": ({"drift_us_s": 1}, 10)}
HOLDOVER_S = slice(10, 70)


def _scores(seed):
    scores = {}
    for trial, keys in TRIALS.items():
        scores["Locked source" + trial] = score(world_of(seed, **keys), frequency_hz=60)
        world = world_of(seed, **WANDERING, **keys)
        windows = list(decoded_windows(world))
        scores["Reference" + trial] = score(world, windows=windows, reference=0)
        scores["No reference" + trial] = score(world, windows=windows)

    # Ideal sensors, whose errors would otherwise hide what the holdover costs.
    lost = {"dropouts": [{"kind": "gps", "start_s": HOLDOVER_S.start, "duration_s": 60}]}
    for name, keys in (("Healthy", {}), ("Holdover", lost)):
        world = world_of(seed, faulty={"skew_ppm": 20} | keys, every_pmu=IDEAL_SENSORS, duration_s=70)
        scores[name] = score(world, frequency_hz=60, ratio_sigma=0.0, phase_sigma_rad=0.0)

    for name, (fault, _) in FAULTS_TO_NAME.items():
        faulty = {"time_faults": [{"start_s": _fault_time_s(seed), **fault}]}
        world = world_of(seed, faulty=faulty, duration_s=40, **WANDERING)
        windows = list(decoded_windows(world))
        scores[name] = score(world, windows=windows)
        scores[name + ", no grid"] = score(world, windows=windows, grid=False)
    return scores


def _fault_time_s(seed):
    return float(np.random.default_rng([seed, 6]).uniform(15, 25))


def _false_alarms(seed):
    """In an hour of healthy clocks, with a grid and without. A passing suspicion counts."""
    every_pmu = {"oscillator": "crystal", "loss_percent": 1}
    world = world_of(seed, every_pmu=every_pmu, duration_s=3600, loads={"wander_percent": 10}, **WANDERING)
    runs = [(pipeline_for(world, grid=grid), set()) for grid in (True, False)]
    for window in decoded_windows(world):
        for pipeline, alarms in runs:
            events = pipeline.update(window).events
            alarms |= {(pmu, at) for pmu, own in enumerate(events) for at in range(len(own))}
    return [max(len(alarms), sum(each.status in FAULTS for each in run.diagnoses())) for run, alarms in runs]


def least_skew_error_ppm(seconds=60):
    """The posterior of the paper's model with ideal sensors and nothing changing: no estimator beats it.

    Every second then repeats the same experiment, so they act as one second with less noise.
    """
    world, root = world_of(0), seconds**0.5
    noise = replace(TABLE_1, magnitude=TABLE_1.magnitude / root, angle_rad=TABLE_1.angle_rad / root)
    prior, buses = world.truth.prior_at(0), world.truth.buses
    window = Window.of(np.arange(30) / 30, np.tile(prior.voltage_pu[buses], (30, 1)))
    return float(np.sqrt(np.mean(Sase(prior, buses, 60, noise).update(window).skew_sigma_ppm ** 2)))


def _pooled(runs, case, quantity):
    return Errors.pooled(getattr(run[case], quantity) for run in runs)


def _skew_figures(runs):
    rms = _pooled(runs, "Locked source", "skews").rms
    floor = f"no estimator can be under {least_skew_error_ppm():.3f}"
    yield Figure("Locked source: RMS skew error", rms, "ppm", "0.2", rms <= 0.2, floor)
    rms = _pooled(runs, "Reference", "skews").rms
    yield Figure("±50 mHz, reference: RMS skew error", rms, "ppm", "0.4", rms <= 0.4)
    rms = _pooled(runs, "No reference", "differences").rms
    yield Figure("±50 mHz, no reference: RMS error between PMUs", rms, "ppm", "0.4", rms <= 0.4)
    common = _pooled(runs, "No reference", "common")
    beside = f"its interval holds {common.covered_percent:.0f} %"
    yield Figure("The same: the common part, from the reset", common.rms, "ppm", "", None, beside)


def _coverage_figures(runs):
    for case in runs[0]:
        if case != "Healthy" and not case.endswith("no grid"):
            held = {
                quantity: _pooled(runs, case, quantity).covered_percent
                for quantity in ("skews", "offsets", "magnitudes", "angles")
            }
            met = all(92 <= percent <= 98 for percent in held.values())
            skews, beside = held.pop("skews"), ", ".join(f"{key} {each:.1f}" for key, each in held.items())
            yield Figure(f"{case}: skews within the 95 % interval", skews, "%", "92 to 98", met, beside)


def _holdover_figure(runs):
    healthy, holdover = (
        np.sqrt(np.mean([run[case].squared_voltage_errors[HOLDOVER_S] for run in runs]))
        for case in ("Healthy", "Holdover")
    )
    work, ratio = "Voltage ARMSE with one PMU in holdover, against healthy", holdover / healthy
    return Figure(work, ratio, "x", "1.5", ratio <= 1.5, f"{holdover:.2e} and {healthy:.2e} pu")


def _naming_figures(runs, seeds):
    for name, (_, limit_s) in FAULTS_TO_NAME.items():
        for case in (name, name + ", no grid"):
            delays_s, wrong = [], 0
            for seed, run in zip(seeds, runs, strict=True):
                alarms = dict(run[case].alarms)
                delays_s.append(alarms.pop(faulty_pmu(seed), np.inf) - _fault_time_s(seed))
                wrong += len(alarms) + (delays_s[-1] < 0)
            beside = f"median {np.median(delays_s):.1f} s; {wrong} wrongly named"
            met = max(delays_s) <= limit_s and not wrong
            yield Figure(
                f"{case}: longest time to name the PMU", max(delays_s), "s", f"{limit_s}", met, beside
            )


def measure(seeds=SEEDS, quiet_seeds=QUIET_SEEDS):
    hours, runs = len(quiet_seeds), list(parallel_map(_scores, seeds))
    yield from _skew_figures(runs)
    yield from _coverage_figures(runs)
    yield _holdover_figure(runs)
    yield from _naming_figures(runs, seeds)
    counts = np.sum(list(parallel_map(_false_alarms, quiet_seeds)), axis=0)
    for work, count in zip(("False alarms", "False alarms, no grid"), counts.tolist(), strict=True):
        beside = f"{count} in {hours} h with 8 PMUs and moving loads"
        yield Figure(work, count / hours, "an hour", "under 1", count < hours, beside)
