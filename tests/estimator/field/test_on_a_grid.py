"""The emulator on pandapower's power flow is the truth. tests/benchmarks/bench_field.py has the long form."""

from dataclasses import replace

import numpy as np
import pytest

from estimator.field import FieldEstimator, FieldSettings
from hil.procedures.closed_loop.feed import decoded_windows
from tests.benchmarks.bench_field import least_skew_error_ppm
from tests.benchmarks.field_cases import (
    IDEAL_SENSORS,
    WANDERING,
    Errors,
    faulty_pmu,
    pipeline_for,
    play,
    score,
    world_of,
)

IDEAL = {"ratio_sigma": 0.0, "phase_sigma_rad": 0.0}


def armse(scored, seconds=slice(2, None)):
    return np.sqrt(scored.squared_voltage_errors[seconds].mean())


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"every_pmu": {"loss_percent": 30}},
        {"loads": {"steps": [{"at_s": 8.4, "percent": 20}]}},
        {"loads": {"wander_percent": 20, "wander_s": 40}},
    ],
    ids=["steady", "lost frames", "load step", "moving loads"],
)
def test_intervals_hold_the_truth_in_spite_of_instrument_errors_and_nobody_is_named(keys):
    scores = [score(world_of(seed, duration_s=20, **WANDERING, **keys)) for seed in range(4)]
    for quantity in ("skews", "offsets", "magnitudes", "angles"):
        errors = Errors.pooled(getattr(each, quantity) for each in scores)
        assert 0.6 < np.sqrt(np.mean((errors.error / errors.sigma) ** 2)) < 1.45, quantity
    assert max(map(armse, scores)) < 2.5e-3  # the forecast alone gives 6.5e-3
    assert not any(each.accused for each in scores)


def test_a_slack_of_unknown_magnitude_and_angle():
    world, slack = (
        world_of(1, every_pmu=IDEAL_SENSORS, duration_s=8, loads={"sigma_percent": 0.1}),
        1.06 * np.exp(3.1j),
    )
    true = world.grid.voltage_pu * slack  # as with constant-impedance loads
    estimator = FieldEstimator(world.grid.prior(), world.truth.buses, 60, FieldSettings(**IDEAL))
    for window in decoded_windows(world):
        last = estimator.update(replace(window, voltage_pu=window.voltage_pu * slack))
    assert np.abs(last.voltage_pu / true - 1).max() < 2.5e-3
    assert not any(last.events)


def test_an_instruments_ratio_error_is_found_and_kept_out_of_the_voltages():
    world = world_of(1, faulty={"ratio_error_percent": 3}, duration_s=10, **WANDERING)
    *_, (time_s, _, last) = play(world)
    (misfit,) = last.grid.misfits
    assert (misfit.kind, misfit.index) == ("voltage", faulty_pmu(1))
    assert misfit.size.real == pytest.approx(0.03, abs=0.005)
    assert np.abs(last.voltage_pu / world.truth.voltage_pu(time_s) - 1).max() < 0.005


@pytest.mark.parametrize("relock", ["step", "slew"])
def test_holdover_is_followed_and_costs_the_voltages_little(relock):
    lost = {"dropouts": [{"kind": "gps", "start_s": 5, "duration_s": 15}], "relock": relock, "slew_us_s": 50}
    healthy, holdover = (
        world_of(2, faulty={"skew_ppm": 20} | keys, every_pmu=IDEAL_SENSORS, duration_s=32)
        for keys in ({}, lost)
    )
    scores = [score(world, frequency_hz=60, **IDEAL) for world in (healthy, holdover)]
    assert armse(scores[1]) < 1.5 * armse(scores[0])

    estimates = [
        estimate for *_, estimate in play(world_of(2, faulty={"skew_ppm": 20} | lost, duration_s=32))
    ]
    pmu = faulty_pmu(2)
    assert estimates[19].offset_us[pmu] - estimates[4].offset_us[pmu] == pytest.approx(14 * 20, abs=3)
    assert estimates[-1].offset_us[pmu] == pytest.approx(estimates[4].offset_us[pmu], abs=2)
    assert [[event.kind for event in events] for events in estimates[-1].events if events] == [["holdover"]]


@pytest.mark.parametrize("grid", [True, False])
@pytest.mark.parametrize(("fault", "within_s"), [({"step_us": 10}, 2), ({"drift_us_s": 1}, 10)])
def test_an_unflagged_fault_is_pinned_on_the_right_pmu_in_time(grid, fault, within_s):
    world = world_of(3, faulty={"time_faults": [{"start_s": 10.7, **fault}]}, duration_s=30, **WANDERING)
    scored = score(world, grid=grid)
    ((pmu, time_s),) = scored.alarms
    assert pmu == faulty_pmu(3)
    assert 0 < time_s - 10.7 <= within_s
    assert (abs(scored.skews.error) < 3.5 * scored.skews.sigma).all()


def test_a_drift_on_top_of_a_small_reset_keeps_an_honest_skew():
    faulty = {"skew_ppm": 0.45, "time_faults": [{"start_s": 10, "drift_us_s": 1}]}
    skews = score(world_of(4, faulty=faulty, duration_s=45), frequency_hz=60).skews
    assert (abs(skews.error) < 3.5 * skews.sigma).all()


def test_a_new_forecast_keeps_the_clocks_and_names_nobody():
    world = world_of(1, duration_s=16, **WANDERING)
    estimator, estimates = pipeline_for(world), []
    for index, window in enumerate(decoded_windows(world)):
        if index == 10:
            estimator.relinearise(world.grid.at_forecast(1.1 * world.grid.load_mva).prior())
        estimates.append(estimator.update(window))
    assert (estimates[11].skew_sigma_ppm < 1.1 * estimates[9].skew_sigma_ppm).all()
    assert not any(estimates[-1].events)
    assert np.abs(estimates[-1].voltage_pu / world.truth.voltage_pu(15 + 29 / 30) - 1).max() < 0.005


def test_still_loads_on_a_transmission_grid_do_not_keep_the_skews_uncertain():
    keys = {"grid": "case118", "buses": (10, 25, 40, 55, 70, 85), "loads": {"sigma_percent": 5}}
    skews = score(world_of(1, duration_s=30, **keys), frequency_hz=60).skews
    assert (skews.sigma < 0.45).all()  # frame noise alone leaves 0.31
    assert (abs(skews.error) < 3.5 * skews.sigma).all()


@pytest.mark.parametrize(
    ("frequency", "stated_hz"), [({"offset_hz": 0.3, "wander_hz": 0.05}, None), ({"offset_hz": 0.3}, 60.3)]
)
def test_track_gives_every_frames_voltages(frequency, stated_hz):
    world = world_of(1, duration_s=6, frequency=frequency)
    settings = FieldSettings(frequency_hz=stated_hz)
    estimator = FieldEstimator(world.truth.prior_at(0), world.truth.buses, 60, settings)
    for window in decoded_windows(world):
        voltages = estimator.track(window)
    assert np.abs(voltages / world.truth.voltages_pu(5 + window.time_s, slice(None)) - 1).max() < 0.005


def test_the_bound_on_a_minutes_skew_error_lies_just_under_that_of_the_slopes_alone():
    slopes_ppm = 1e-3 / np.sqrt(60 * 30 / 12) / (2e-6 * np.pi * 60)
    assert 0.2 < least_skew_error_ppm() < slopes_ppm
