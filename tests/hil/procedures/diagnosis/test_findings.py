import numpy as np
import pytest

from estimator.field import FieldSettings
from hil.diagnosis.basis import basis_sentence
from hil.diagnosis.findings import diagnose
from hil.diagnosis.history import MOST_SPANS
from hil.diagnosis.pipeline import Pipeline
from hil.procedures.closed_loop.feed import decoded_windows
from tests.benchmarks.field_cases import WANDERING, faulty_pmu, pipeline_for, play, world_of
from tests.estimator.field.synthetic import RAD_PER_US, estimates_of, off_nominal, windows_of

FAULTY = faulty_pmu(1, 5)


def history_of(faulty, *, duration_s=26, **settings):
    keys = {"buses": (57, 35, 77, 109, 93), "every_pmu": {"skew_ppm": 0, "angle_noise_deg": 0.03}}
    world = world_of(1, faulty=faulty, duration_s=duration_s, **keys, **WANDERING)
    return played(world, **settings)


def synthetic_history(windows, **settings):
    pipeline = Pipeline("ABCDEF"[: windows[0].voltage_pu.shape[1]], 60, FieldSettings(**settings))
    for window in windows:
        pipeline.update(window)
    return pipeline.history


def played(world, **settings):
    pipeline = pipeline_for(world, **settings)
    for window in decoded_windows(world):
        pipeline.update(window)
    return pipeline.history


def statuses(history):
    return [each.status for each in diagnose(history)]


def time_fault(start_s=10, **keys):
    return {"time_faults": [{"start_s": start_s, **keys}]}


def dropout(kind, start_s, duration_s):
    return {"dropouts": [{"kind": kind, "start_s": start_s, "duration_s": duration_s}]}


def stepped_us(size_us, start_s):
    return lambda time_s: off_nominal(time_s) - RAD_PER_US * np.array(size_us) * (time_s >= start_s)


CASES = {
    "healthy": ({}, "healthy", "Healthy: skew"),
    "resets": ({"skew_ppm": -15.5}, "resets", "Resets each second with -15."),
    "holdover": (
        {"skew_ppm": 20, **dropout("gps", 10, 60)},
        "holdover",
        "Free-running since 00:00:10 (10 s)",
    ),
    "free": (time_fault(drift_us_s=20.5), "free_running", "Free-running since 00:00:10 (10 s) at +20."),
    "drift": ({"skew_ppm": 10, **time_fault(drift_us_s=-2.5)}, "drifting", "by -2."),
    "step": (time_fault(step_us=30.5), "stepped", "Stepped by +30."),
    "half a cycle": (time_fault(step_us=8000), "stepped", "at 00:00:10 (10 s) without a flag"),
    "late step": (time_fault(25, step_us=30), "suspect", "too recently to tell"),
    "glitch": (time_fault(step_us=-300, duration_s=0.5), "stepped", "undone at 00:00:10.5"),
    "brief glitch": (time_fault(10.3, step_us=60.3, duration_s=0.2), "stepped", "at 00:00:10."),
    "glitch at the second": (time_fault(9.85, step_us=-60, duration_s=0.3), "stepped", "undone at"),
    "jitter": ({"pps_jitter_us": 5}, "suspect", "from second to second"),
    "frozen": ({"stuck": [{"start_s": 10, "duration_s": 5}]}, "bad_sensor", "frozen from 00:00:10"),
    "outliers": ({"outlier_percent": 3}, "bad_sensor", "frames are outliers"),
    "noisy": ({"angle_noise_deg": 1}, "bad_sensor", "Bad sensor: noise of 1."),
    "ended": (dropout("frames", 19, 60), "unverified", "silent since 00:00:19"),
    "silent": (dropout("frames", 0, 60), "no_data", "No usable voltage"),
}
SEEN_BY_A_GRID = {
    "ratio": ({"ratio_error_percent": 5.5}, "bad_sensor", "by +5."),
    "offset": ({"offset_us": 45}, "offset", "Off by +4"),
    "wrong phase": ({"phase_error_deg": 120}, "offset", "wrong phase or bus"),
}


@pytest.mark.parametrize(
    ("case", "grid"),
    [*((case, grid) for case in CASES for grid in (True, False)), *((c, True) for c in SEEN_BY_A_GRID)],
)
def test_the_faulty_pmu_gets_its_diagnosis_and_the_others_stay_healthy(case, grid):
    faulty, status, words = (CASES | SEEN_BY_A_GRID)[case]
    diagnoses = diagnose(history_of(faulty, grid=grid))
    diagnosis = diagnoses.pop(FAULTY)
    assert (diagnosis.status, words in diagnosis.text) == (status, True), diagnosis.text
    assert [each.status for each in diagnoses] == ["healthy"] * 4


def test_without_a_grid_healthy_says_that_an_offset_would_not_show():
    assert "a fixed offset would not show" in diagnose(history_of({"offset_us": 45}, grid=False))[FAULTY].text


def test_a_gain_that_steps_is_a_bad_sensor_when_a_grid_rules_out_the_loads():
    world = world_of(1, every_pmu={"skew_ppm": 0}, duration_s=16, **WANDERING)
    pipeline = pipeline_for(world)
    for index, window in enumerate(decoded_windows(world)):
        window.voltage_pu[:, 2] *= 1.025 if index >= 8 else 1
        pipeline.update(window)
    diagnoses = pipeline.diagnoses()
    assert [each.accused for each in diagnoses] == [pmu == 2 for pmu in range(8)]
    assert diagnoses[2].text.startswith(
        "Bad sensor or wrong bus: its voltage is off the grid's since 00:00:08"
    )


def test_an_offset_too_small_to_accuse_is_still_not_healthy():
    diagnosis = diagnose(history_of({"offset_us": 17, "phase_error_deg": 0}))[FAULTY]
    assert (diagnosis.status, diagnosis.watched) == ("unverified", False), diagnosis.text


def test_no_bound_is_claimed_on_an_offset_that_the_loads_could_hide():
    keys = {"grid": "case14", "buses": (2, 5, 9, 13), "every_pmu": {"skew_ppm": 0, "angle_noise_deg": 0.01}}
    world = world_of(1, faulty={"offset_us": 60}, duration_s=10, **keys, **WANDERING)
    *_, (_, _, last) = play(world)
    pmu = faulty_pmu(1, 4)
    assert not abs(last.offset_us[pmu] - 60) > 3 * last.offset_sigma_us[pmu]


def test_a_drift_of_every_clock_that_the_loads_could_absorb_is_not_healthy():
    every_pmu = {"skew_ppm": 0, **time_fault(0, drift_us_s=0.5)}
    world = world_of(1, every_pmu=every_pmu, duration_s=60)
    history = played(world, frequency_hz=60)
    assert not any(each.watched for each in diagnose(history))


def test_of_two_pmus_neither_is_accused_until_one_is_trusted():
    windows = windows_of([0, 0], 20, noise=3e-4, angle_rad=stepped_us([0, 30], 1))
    assert statuses(synthetic_history(windows)) == ["suspect", "suspect"]
    assert statuses(synthetic_history(windows, reference=0)) == ["reference", "stepped"]


def test_a_faulty_reference_is_named_when_the_others_agree():
    windows = windows_of([0] * 4, 20, noise=3e-4, angle_rad=stepped_us([30, 0, 0, 0], 8))
    assert statuses(synthetic_history(windows, reference=0)) == ["stepped", "healthy", "healthy", "healthy"]


def test_a_lone_pmu_is_healthy_only_against_a_known_frequency():
    windows = windows_of([0], 10, noise=1e-4)
    (alone,) = diagnose(synthetic_history(windows))
    assert (alone.status, alone.watched) == ("unverified", False)
    assert statuses(synthetic_history(windows, frequency_hz=60)) == ["healthy"]


def test_a_lone_pmu_whose_reset_stops_is_free_running():
    windows = windows_of(
        [15], 30, noise=1e-4, angle_rad=lambda t: -RAD_PER_US * 15 * np.maximum(t // 1 - 15, 0)
    )
    (diagnosis,) = diagnose(synthetic_history(windows))
    assert (diagnosis.status, diagnosis.skew_known) == ("free_running", False)


def test_an_erratic_angle_is_not_watched():
    jumps = np.random.default_rng(1).normal(0, 20 * RAD_PER_US, 30)
    windows = windows_of([0], 30, angle_rad=lambda t: jumps[t.astype(int)])
    assert not diagnose(synthetic_history(windows, frequency_hz=60))[0].watched


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_a_swinging_power_flow_is_not_blamed_on_a_clock(seed):
    rng = np.random.default_rng(seed)
    swing, phase = rng.normal(0, 0.01, 6), rng.uniform(0, 6, 6)
    windows = windows_of(
        np.zeros(6), 30, noise=5e-5, angle_rad=lambda t: off_nominal(t) + swing * np.sin(t / 6 + phase)
    )
    pipeline = Pipeline("ABCDEF", 60)
    for window in windows:
        pipeline.update(window)
        if window.second >= 7:  # until then a lone, straight ramp is just what a free-running clock gives
            assert [each.text for each in pipeline.diagnoses() if each.accused] == []


def test_a_resetting_clock_that_starts_to_run_free_is_named():
    def no_reset(time_s):
        return off_nominal(time_s) - RAD_PER_US * np.array([15, 0, 0, 0]) * np.maximum(time_s // 1 - 12, 0)

    history = synthetic_history(windows_of([15, 0, 0, 0], 24, noise=3e-4, angle_rad=no_reset))
    assert statuses(history) == ["free_running", "healthy", "healthy", "healthy"]


@pytest.mark.parametrize(
    ("left", "words"), [(1e-3, "lost or wild in 150 of 600 frames"), (2 / 3, "could hide a fault")]
)
def test_a_voltage_that_is_lost_is_not_healthy(left, words):
    windows = windows_of([0] * 4, 20, noise=3e-4, angle_rad=off_nominal)
    for window in windows[15:]:
        window.voltage_pu[:, 3] *= left
    diagnoses = diagnose(synthetic_history(windows))
    assert [each.watched for each in diagnoses] == [True, True, True, False]
    assert words in diagnoses[3].text


def test_a_line_that_starts_dead_is_judged_once_it_is_live():
    windows = windows_of([0, 0, 0, 20], 20, noise=3e-4, angle_rad=off_nominal)
    windows[0].voltage_pu[:, 3] *= 1e-20
    assert statuses(synthetic_history(windows)) == ["healthy", "healthy", "healthy", "resets"]


def test_random_angles_are_a_bad_sensor_and_spare_the_others():
    windows = windows_of([0] * 4, 20, noise=np.array([3e-4, 3e-4, 3e-4, 0.3]), angle_rad=off_nominal)
    diagnoses = diagnose(synthetic_history(windows))
    assert [each.status for each in diagnoses] == ["healthy", "healthy", "healthy", "bad_sensor"]
    assert not diagnoses[3].skew_known


def test_angles_given_against_one_pmu_cannot_clear_it():
    windows = windows_of([15] * 3, 10, noise=3e-4, angle_rad=off_nominal)
    for window in windows:
        window.voltage_pu[:] *= np.exp(-1j * np.angle(window.voltage_pu[:, :1]))
    assert "its angle never changes" in diagnose(synthetic_history(windows))[0].text.lower()


def test_rounded_angles_are_no_bad_sensor():
    windows = windows_of([0] * 4, 20, noise=2e-4, angle_rad=off_nominal)
    for window in windows:
        rounded_rad = np.radians(np.angle(window.voltage_pu, deg=True).round(1))
        window.voltage_pu[:] = abs(window.voltage_pu) * np.exp(1j * rounded_rad)
    assert not any(each.accused for each in diagnose(synthetic_history(windows)))


def test_timestamps_a_second_off_are_not_healthy():
    windows = windows_of([0] * 4, 20, noise=3e-4, angle_rad=lambda t: off_nominal(t - [0, 0, 0, 1]))
    assert [each.watched for each in diagnose(synthetic_history(windows))] == [True, True, True, False]


def test_three_seconds_are_too_few_to_judge():
    history = synthetic_history(windows_of([0, 0, 20], 3, noise=1e-4), frequency_hz=60)
    assert statuses(history) == ["unverified"] * 3


def test_a_voltage_sag_with_phase_jumps_accuses_nobody():
    windows = windows_of([0] * 4, 16, noise=1e-4, angle_rad=off_nominal)
    windows[8].voltage_pu[10:16] *= [0.7 * np.exp(0.1j), 0.8 * np.exp(0.03j), 0.9, 0.75 * np.exp(-0.05j)]
    history = synthetic_history(windows)
    assert not any(each.accused for each in diagnose(history))


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({}, "the reset at each second"),
        ({"reference": 1}, "relative to B"),
        ({"frequency_hz": 60}, "at 60 Hz"),
    ],
)
def test_it_says_what_the_figures_are_relative_to(settings, words):
    assert words in basis_sentence(synthetic_history(windows_of([0, 0], 2), **settings))


def test_a_long_history_stays_small_and_spans_the_run():
    (window,) = windows_of([20, 0], 1)
    (estimate,) = estimates_of([window], frequency_hz=60)
    history = Pipeline("AB", 60).history
    for second in range(3 * MOST_SPANS):
        history.add(type(window)(second, window.time_s, window.voltage_pu, window.unlocked), estimate)
    assert len(history.spans) <= MOST_SPANS
    assert (history.spans[0].start_s, history.spans[-1].end_s, history.frame_errors) == (
        0,
        3 * MOST_SPANS,
        [],
    )
