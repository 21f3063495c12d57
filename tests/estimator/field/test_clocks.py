import numpy as np
import pytest

from estimator.field import FieldEstimator, FieldSettings
from estimator.interface import Window
from tests.estimator.field.synthetic import RAD_PER_US, assert_skews, estimates_of, off_nominal, windows_of

SKEWS = np.array([20.0, -15.0, 0.0, 5.0])


def test_skew_is_carried_from_second_to_second_as_well_as_least_squares_allows():
    estimates = estimates_of(windows_of(SKEWS, 60), frequency_hz=60)
    best_ppm = 1e-3 / np.sqrt(60 * 30 / 12) / RAD_PER_US
    assert_skews(estimates[-1], SKEWS, 1.3 * best_ppm)
    assert estimates[-1].skew_sigma_ppm.min() > 0.9 * best_ppm
    assert (estimates[0].skew_sigma_ppm > 5 * best_ppm).all()
    assert (estimates[-1].relative_to, estimates[-1].events) == ("frequency", ((),) * 4)


def test_a_wandering_common_phase_is_not_taken_for_skew():
    last = estimates_of(windows_of(SKEWS, angle_rad=off_nominal))[-1]
    assert_skews(last, SKEWS, 0.8)
    assert (last.relative_to, last.events) == ("reset", ((),) * 4)


def test_figures_are_relative_to_the_reference():
    last = estimates_of(windows_of(SKEWS, angle_rad=off_nominal), reference=1)[-1]
    assert_skews(last, SKEWS - SKEWS[1], 0.7)
    assert (last.relative_to, last.skew_ppm[1], last.skew_sigma_ppm[1]) == ("reference", 0, 0)


@pytest.mark.parametrize("offset_hz", [-4.6, 0.37, 2.0])
@pytest.mark.parametrize("stated", [False, True])
def test_angles_that_wrap_and_lie_far_apart(offset_hz, stated):
    windows = windows_of(SKEWS, 12, angle_rad=lambda t: 2 * np.pi * offset_hz * t + [3.14, -3.14, 2.1, 0])
    last = estimates_of(windows, frequency_hz=60 + offset_hz if stated else None)[-1]
    assert_skews(last, SKEWS * 60 / (60 + offset_hz), 1.1)
    assert not any(last.events)


def test_a_lone_pmus_skew_comes_from_its_reset_and_is_unknown_before_the_first():
    estimates = estimates_of(windows_of([-15.0], 8, noise=5e-5, angle_rad=off_nominal))
    assert np.isnan(estimates[0].skew_ppm).all()
    assert_skews(estimates[-1], -15.0, 0.4)


def test_before_the_first_reset_only_differences_are_known():
    first = estimates_of(windows_of(SKEWS, 1, angle_rad=off_nominal))[0]
    assert (first.skew_sigma_ppm > 20).all()
    difference = np.array([1, -1, 0, 0])
    assert (first.skew_sigma_ppm**2 - first.clocks.common_skew_sigma_ppm**2 < 2.5**2).all()
    assert difference @ first.skew_ppm == pytest.approx(35, abs=10)


def test_what_cannot_be_observed_is_nan():
    windows = windows_of(SKEWS, 5)
    for window in windows:
        window.voltage_pu[:, 2] = np.nan
    last = estimates_of(windows, frequency_hz=60)[-1]
    assert (
        np.isnan(last.skew_ppm).tolist() == np.isnan(last.voltage_pu).tolist() == [False, False, True, False]
    )
    assert np.isnan(last.offset_us).all()
    assert np.isnan(estimates_of(windows, reference=2)[-1].skew_ppm).all()
    assert np.isnan(estimates_of(windows_of(SKEWS, 5, rate=1), frequency_hz=60)[-1].skew_ppm).all()


def test_each_pmus_noise_is_learned_and_weighs_its_skew():
    noise = np.array([1e-4, 3e-4, 3e-4, 3e-3])
    last = estimates_of(windows_of(SKEWS, noise=noise), frequency_hz=60)[-1]
    np.testing.assert_allclose(last.clocks.noise[1], noise, rtol=0.12)
    assert_skews(last, SKEWS, np.hypot(1.4 * noise / np.sqrt(20 * 30 / 12) / RAD_PER_US, 0.2))


@pytest.mark.parametrize(("smeared", "width_s"), [([1], 0.08), ([0, 1, 2, 3], 0.08), ([0, 1, 2, 3], 0.25)])
def test_a_smeared_reset_does_not_bias_the_skew(smeared, width_s):
    def smear(time_s):
        from_edge_s = (time_s + 0.5) % 1 - 0.5
        pull = np.maximum(0.5 - abs(from_edge_s) / width_s, 0) * np.where(from_edge_s >= 0, 1, -1)
        return -RAD_PER_US * pull * SKEWS * np.isin(range(4), smeared)

    windows = windows_of(SKEWS, 40, noise=3e-4, angle_rad=smear)
    plain_ppm = (
        np.mean([np.polyfit(w.time_s, np.angle(w.voltage_pu[:, 1]), 1)[0] for w in windows]) / -RAD_PER_US
    )
    assert abs(plain_ppm - SKEWS[1]) > 1
    assert_skews(estimates_of(windows, frequency_hz=60)[-1], SKEWS, 0.35 if width_s < 0.1 else 1.5)


def test_pmus_at_different_rates():
    windows = windows_of(SKEWS, rate=60, angle_rad=off_nominal)
    for window in windows:
        window.voltage_pu[np.arange(60)[:, None] % [1, 2, 3, 6] > 0] = np.nan
    last = estimates_of(windows)[-1]
    assert_skews(last, SKEWS, 1.2)
    assert last.skew_sigma_ppm[3] > last.skew_sigma_ppm[0]


def test_outliers_are_set_aside_and_counted():
    windows = windows_of(SKEWS, angle_rad=off_nominal)
    for window in windows:
        window.voltage_pu[25, 0] *= np.exp(0.2j)
    estimates = estimates_of(windows)
    assert_skews(estimates[-1], SKEWS, 0.8)
    assert sum(each.clocks.sensors.outliers for each in estimates).tolist() == [20, 0, 0, 0]


def test_missing_seconds_and_empty_windows():
    windows = windows_of(SKEWS, 40, angle_rad=off_nominal)
    last = estimates_of([*windows[:8], Window.of([], np.empty((0, 4)), 10), *windows[30:]])[-1]
    assert_skews(last, SKEWS, 0.9)
    assert not any(last.events)


def test_a_source_that_is_not_at_the_stated_frequency_is_no_longer_believed():
    last = estimates_of(windows_of(SKEWS, angle_rad=lambda t: 2 * np.pi * 0.002 * t), frequency_hz=60)[-1]
    assert (last.relative_to, last.events) == ("reset", ((),) * 4)
    assert last.clocks.frequency_left_s <= 2
    assert_skews(last, SKEWS, 0.8)


def test_bad_arguments_are_refused():
    for settings in ({"frequency_hz": -1}, {"slack_known": True}, {"ratio_sigma": np.nan}):
        with pytest.raises(ValueError, match=r"frequency|standard deviations"):
            FieldSettings(**settings)
    with pytest.raises(ValueError, match="reference"):
        FieldEstimator.without_grid(2, 60, FieldSettings(reference=2))
    with pytest.raises(ValueError, match="in order"):
        estimates_of(windows_of(SKEWS, 2)[::-1])


def test_against_a_locked_source_a_quiet_pmus_skew_is_as_precise_as_its_slope():
    windows = windows_of([0.05], 20, noise=1e-5)
    best_ppm = 1e-5 / np.sqrt(20 * 30 / 12) / RAD_PER_US
    assert_skews(estimates_of(windows, frequency_hz=60)[-1], 0.05, 2.5 * best_ppm)
    assert estimates_of(windows)[-1].skew_sigma_ppm[0] > 10 * best_ppm


@pytest.mark.parametrize("seed", range(6))
def test_a_small_step_is_named_in_its_own_second(seed):
    def step(time_s):
        return -10 * RAD_PER_US * (time_s > 9.45) * (np.arange(8) == 3)

    events = estimates_of(windows_of(np.zeros(8), 10, angle_rad=step, seed=seed))[-1].events
    assert [bool(each) for each in events] == [pmu == 3 for pmu in range(8)]


def test_noise_that_triples_at_once_is_no_step():
    for seed in range(8):
        extra_rad = 8.5e-4 * np.random.default_rng(seed).normal(size=(30 * 14, 1))

        def louder(time_s, extra_rad=extra_rad):
            return extra_rad[np.rint(30 * time_s[:, 0]).astype(int)] * (time_s > 11.1) * (np.arange(5) == 1)

        assert not any(
            estimates_of(windows_of(np.zeros(5), 14, noise=3e-4, angle_rad=louder, seed=seed))[-1].events
        )


@pytest.mark.parametrize(("size_us", "kinds"), [(8, ["suspect"]), (20, ["suspect", "step"])])
def test_a_step_that_does_not_last_is_withdrawn_unless_it_is_half_of_the_budget(size_us, kinds):
    def pulse(time_s):
        return -size_us * RAD_PER_US * (time_s > 7.3) * (time_s < 7.7) * (np.arange(4) == 1)

    estimates = estimates_of(windows_of(np.zeros(4), 14, noise=3e-4, angle_rad=pulse))
    assert list(dict.fromkeys(event.kind for each in estimates for event in each.events[1])) == kinds
    assert [each.end_s for each in estimates[-1].events[1]] == [pytest.approx(7.7, abs=0.05)] * (size_us > 13)


def test_two_equal_groups_that_part_a_little_have_no_suspect():
    def parting(time_s):
        return RAD_PER_US * 0.6 * np.maximum(time_s - 15, 0) * (np.arange(8) < 4)

    assert not any(estimates_of(windows_of(np.zeros(8), 20, angle_rad=parting))[-1].events)


def test_a_large_fleets_skews_keep_improving_though_not_every_second():
    skews = np.linspace(-20, 20, 40)
    estimates = estimates_of(windows_of(skews, 26, rate=10))
    assert len({each.skew_sigma_ppm[0] for each in estimates[-8:]}) == 2
    assert estimates[-1].skew_sigma_ppm.mean() < estimates[-8].skew_sigma_ppm.mean()
    assert np.std((estimates[-1].skew_ppm - skews) / estimates[-1].skew_sigma_ppm) < 1.2
