"""The step tests' rules: delay, overshoot and response time, on reports made from the formulas."""

import math

import numpy as np
import pytest

from hil.procedures.compliance.aberrations import Aberrations
from hil.procedures.compliance.limits import load_limits
from hil.procedures.compliance.steps import response_s
from tests.hil.procedures.compliance.formula_reports import (
    MODE,
    adding_noise,
    at,
    between,
    both,
    judged,
    not_passed,
    setting,
)


def shifted(late_s):
    return setting("share", lambda r: np.clip(0.5 + (r.since_s - late_s) / 0.02, 0, 1))


@pytest.mark.parametrize("test", ["magnitude_step", "phase_step"])
@pytest.mark.parametrize("late_ms", [-8.5, 8.5])
def test_a_step_that_is_early_fails_like_one_that_is_late(test, late_ms):
    check = judged(test, shifted(late_ms / 1000))["delay"]
    assert (check.verdict, check.value) == ("fail", pytest.approx(8.5, abs=0.01))


def test_the_delay_is_guarded_by_the_benchs_timing():
    assert not_passed("phase_step", shifted(0.008), time_us=150, step_us=150) == {}
    assert not_passed("phase_step", shifted(0.008), time_us=200, step_us=200) == {"delay": "inconclusive"}


@pytest.mark.parametrize("test", ["magnitude_step", "phase_step"])
@pytest.mark.parametrize(
    ("since_s", "share", "words"),
    [
        (-0.1, 0.052, "overshoot before"),
        (-0.1, -0.052, "undershoot before"),
        (0.1, 1.052, "overshoot after"),
        (0.1, 0.948, "undershoot after"),
    ],
)
def test_each_of_the_four_aberrations_fails(test, since_s, share, words):
    check = judged(test, setting("share", share, between(since_s, since_s + 0.003)))["overshoot"]
    assert (check.verdict, check.value) == ("fail", pytest.approx(5.2)) and words in check.detail


def test_an_aberration_is_guarded_and_a_labs_limit_does_not_hide_one(tmp_path):
    over = setting("share", 1.04, between(0.1, 0.2))
    assert not_passed("magnitude_step", over, tve_percent=0.09) == {}
    assert not_passed("magnitude_step", over, tve_percent=0.11) == {"overshoot": "inconclusive"}
    (lab := tmp_path / "lab.toml").write_text('[[limit]]\nquantity = "overshoot_percent"\nvalue = 3\n')
    falling = both(setting("share", 0.96, between(0.01, 0.02)), setting("share", 0.92, between(0.02, 0.04)))
    assert judged("magnitude_step", falling, limits=load_limits(MODE, lab))[
        "overshoot"
    ].value == pytest.approx(8)


def test_a_slow_and_noisy_rise_through_the_band_is_no_undershoot():
    share = np.r_[np.zeros(300), 1 - np.exp(-np.arange(600) / 40)] + np.random.default_rng(1).normal(
        0, 1e-3, 900
    )
    assert Aberrations.of(share, 0.05).worst < 1


@pytest.mark.parametrize(
    ("excess", "slope", "verdict"),
    [(0, 0.013, None), (0, -0.016, "inconclusive"), (0.06, 0, None), (0.06, -0.001, "inconclusive")],
)
def test_a_level_that_still_moves_is_not_taken_for_the_final_one(excess, slope, verdict):
    def creeping(r):
        r.share += (r.since_s > 0.01) * (excess + slope * r.since_s)

    for test in ("magnitude_step", "phase_step"):
        assert not_passed(test, creeping).get("overshoot") == verdict


def test_a_channel_that_does_not_follow_the_step_bars_a_pass():
    def stuck(r):
        r.gain[:, 4] = (1 - 0.04 * r.share) / (1 - 0.1 * r.share)

    checks = not_passed("magnitude_step", stuck)
    assert checks["delay"] == checks["overshoot"] == "inconclusive"


@pytest.mark.parametrize(
    ("column", "size", "name", "limit_s", "guard"),
    [
        ("gain", 0.01, "TVE", 2 / 60, "tve_percent"),
        ("fe", 0.005, "FE", 4.5 / 60, "fe_hz"),
        ("rfe", 0.4, "RFE", 6 / 60, "rfe_hz_s"),
    ],
)
def test_a_response_lasts_from_the_first_departure_to_the_last_return(column, size, name, limit_s, guard):
    def verdict(times, apart_s, **uncertainty):
        value = (column == "gain") - times * size
        blips = [
            setting(column, value, between(since_s, since_s + 0.003)) for since_s in (-0.02, apart_s - 0.0201)
        ]
        return not_passed("magnitude_step", both(*blips), **uncertainty).get(f"{name} response time")

    tenth = {guard: 0.1 * size * (100 if column == "gain" else 1)}
    assert (verdict(1.02, limit_s + 0.004), verdict(0.98, limit_s + 0.004)) == ("fail", None)
    assert (
        verdict(1.05, limit_s + 0.004, **tenth) == verdict(0.95, limit_s + 0.004, **tenth) == "inconclusive"
    )
    assert verdict(50, limit_s - 0.004) == "inconclusive"  # by the samples' spacing alone


@pytest.mark.parametrize("time_s", [1, 3.8])
def test_a_response_whose_end_is_not_seen_bars_a_pass(time_s):
    def wrong(r):
        r.fe[at(time_s)(r) & (r.point.swept == (9 if time_s == 1 else 0))] = 0.1

    assert not_passed("phase_step", wrong) == {"FE response time": "inconclusive"}


def test_times_are_interpolated_between_the_samples():
    """A straight fall of 20 ms is 1 % from the old level after 2 ms, and from the new 1.8 ms early."""
    checks = judged("magnitude_step")
    assert checks["TVE response time"].value == pytest.approx(20 - 2 - 1.8, abs=0.01)
    curved = setting("share", lambda r: np.clip(r.since_s * 300, 0, 1) ** 9)
    assert judged("magnitude_step", curved)["delay"].value == pytest.approx(1000 / 600)
    assert response_s(np.arange(4.0), np.array([0, 2, 2, 0.0]), 1) == 2
    assert math.isnan(response_s(np.arange(2.0), np.full(2, np.nan), 1))


def test_across_a_gap_only_a_delay_beyond_a_whole_report_fails():
    for late_s, verdict in ((0.02, "inconclusive"), (0.045, "fail")):
        assert (
            not_passed("phase_step", both(shifted(late_s), setting("sent", False, at(1.5))))["delay"]
            == verdict
        )


def test_noise_is_no_creep_and_hides_none():
    def creeping(r):
        r.share += (r.since_s > 0.01) * -0.02 * r.since_s

    assert "overshoot" not in not_passed("magnitude_step", adding_noise("share", 0.002))
    assert (
        not_passed("magnitude_step", both(creeping, adding_noise("share", 0.002)))["overshoot"]
        == "inconclusive"
    )
