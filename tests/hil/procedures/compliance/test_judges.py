"""The rules that every test's verdict shares, on reports made from the formulas."""

from dataclasses import replace

import numpy as np
import pytest

from hil.bench.interface import Mode
from hil.bench.reports import CHANNELS
from hil.procedures.compliance.judging import judge_tests
from tests.hil.procedures.compliance.formula_reports import (
    LIMITS,
    SETUP,
    SYNC_LOST,
    at,
    both,
    judged,
    not_passed,
    observed,
    planned,
    setting,
)


@pytest.mark.parametrize(
    "test",
    ["frequency", "ramp", "phase_step", "magnitude_step", "latency", "clock", "holdover", "leap_second"],
)
def test_a_faultless_pmu_passes_and_one_missing_frame_bars_every_pass(test):
    assert not_passed(test) == {}
    assert {check.verdict for check in judged(test, setting("sent", False, at(2.8))).values()} == {
        "inconclusive"
    }


@pytest.mark.parametrize(
    ("test", "time_s"),
    [("frequency", 1), ("frequency", 6.8), ("ramp", 1.1), ("ramp", 4.9), ("ramp", 5.6), ("latency", 35.8)],
)
@pytest.mark.parametrize(
    ("column", "value", "name"), [("gain", 0.9895, "TVE"), ("fe", -0.0105, "FE"), ("rfe", -0.41, "RFE")]
)
def test_one_wrong_report_at_either_end_fails(test, time_s, column, value, name):
    assert not_passed(test, setting(column, value, at(time_s))) == {name: "fail"}


@pytest.mark.parametrize(
    ("test", "time_s"), [("frequency", 0.9), ("frequency", 6.9), ("ramp", 1 + 2 / 30), ("ramp", 5.5)]
)
def test_reports_that_may_be_settling_fail_nothing(test, time_s):
    assert not_passed(test, setting("gain", 2, at(time_s))) == {}


@pytest.mark.parametrize("test", ["frequency", "latency"])
def test_the_guard_band_takes_in_the_reference_pmus_residual(test):
    wrong = setting("gain", 1.012)
    assert not_passed(test, wrong, reference_percent=0.1, tve_percent=0.09) == {"TVE": "fail"}
    assert not_passed(test, wrong, reference_percent=0.1, tve_percent=0.11) == {"TVE": "inconclusive"}


def test_a_pass_needs_room_for_every_uncertainty():
    near = both(setting("gain", 1.008), setting("fe", 0.004), setting("rfe", 0.3))
    assert (
        not_passed("frequency", near, reference_percent=0.1, tve_percent=0.09, fe_hz=9e-4, rfe_hz_s=0.09)
        == {}
    )
    doubtful = not_passed(
        "frequency", near, reference_percent=0.1, tve_percent=0.11, fe_hz=11e-4, rfe_hz_s=0.11
    )
    assert doubtful == dict.fromkeys(("TVE", "FE", "RFE"), "inconclusive")


@pytest.mark.parametrize(
    "change",
    [
        setting("stat", 0x1000, at(3)),  # sorted by arrival
        setting("stat", SYNC_LOST, at(6.5)),
        setting("quality", 9, at(3)),  # within 100 ms
        setting("quality", 6, at(3)),
        setting("fe", np.nan, at(3)),
        setting("rfe", np.inf, at(3)),
        setting("sent", False, at(1)),
        setting("sent", False, at(6 - 1 / 30)),
        setting("tag_s", 6.4, at(6.5)),
    ],
)
def test_one_frame_that_is_not_vouched_for_bars_a_pass(change):
    assert not_passed("voltage", change) == {"TVE": "inconclusive", "completeness": "inconclusive"}


@pytest.mark.parametrize(("off_s", "verdict"), [(1.5e-6, None), (-2.5e-6, "fail"), (2.5e-6, "fail")])
def test_a_time_tag_may_be_off_only_by_its_rounding(off_s, verdict):
    assert not_passed("voltage", setting("tag_s", 3 + off_s, at(3))).get("time tags off the grid") == verdict


def test_without_utc_each_part_of_the_error_can_still_fail():
    def parts(gains, **uncertainty):
        checks = not_passed(
            "voltage", setting("gain", gains), setup=replace(SETUP, timing="none"), **uncertainty
        )
        assert checks.pop("TVE") == "inconclusive"
        return checks

    def turned(degrees):
        return np.exp(1j * np.radians([0, 0, 0, 0, 0, degrees]))

    assert parts(0.9905) == parts(turned(1.14)) == {}
    assert (parts(0.9895), parts(turned(-1.15))) == (
        {"magnitude error": "fail"},
        {"relative phase error": "fail"},
    )
    assert list(parts(0.992 * turned(0.92), tve_percent=0.21).values()) == ["inconclusive"] * 2


@pytest.mark.parametrize(
    ("change", "options", "verdict"),
    [
        (setting("late_s", 0.066, at(9)), {}, None),
        (setting("late_s", 0.067, at(9)), {}, "fail"),
        (setting("late_s", 0.067, at(3, "voltage")), {}, "fail"),
        (setting("late_s", 0.066, at(9)), {"latency_ms": 1}, "inconclusive"),
        (setting("late_s", 0.067, at(9)), {"latency_ms": 1}, "inconclusive"),
        (setting("late_s", -0.0005, at(9)), {}, "inconclusive"),
        (setting("late_s", -0.0005, at(9)), {"latency_ms": 1}, None),
        (setting("late_s", 0), {}, "inconclusive"),
        (id, {"latency_ms": None}, "inconclusive"),
    ],
)
def test_latency_is_that_of_the_one_latest_report(change, options, verdict):
    assert not_passed("voltage,latency", change, **options).get("latency") == verdict


def test_any_playing_can_fail_a_point_and_a_whole_one_can_pass_it():
    campaign = planned("voltage")

    def verdict(*changes):
        observations = [observed(point, change, SETUP) for change in changes for point in campaign.points]
        return judge_tests(campaign, observations, LIMITS)[0].verdict

    gap, wrong = setting("sent", False, at(3)), setting("gain", 1.02, at(4))
    assert (verdict(gap, id), verdict(gap, gap)) == ("pass", "inconclusive")
    assert verdict(id, id, wrong) == verdict(wrong, id) == verdict(id, both(gap, wrong)) == "fail"
    assert (
        judge_tests(campaign, [observed(campaign.points[0], id, SETUP)], LIMITS)[0].verdict == "inconclusive"
    )


def test_an_unproven_bench_neither_passes_nor_fails():
    for change in (id, setting("gain", 1.1)):
        assert (
            not_passed("voltage", change, setup=replace(SETUP, unproven="unknown"))["TVE"] == "inconclusive"
        )


def reporting(*channels):
    return lambda r: setattr(r, "channels", channels)


def test_a_failure_in_one_test_does_not_end_the_search_of_other_playings():
    campaign = planned("voltage,ramp")
    first = [observed(point, setting("gain", 1.02, at(3, "voltage")), SETUP) for point in campaign.points]
    again = observed(campaign.points[-1], setting("gain", 1.02, at(3)), SETUP)
    assert [each.verdict for each in judge_tests(campaign, [*first, again], LIMITS)] == ["fail", "fail"]


def test_each_wired_input_needs_a_phasor_of_its_own_or_a_positive_sequence():
    assert not_passed("voltage", reporting("V1", "I1")) == {}
    assert "measure IC" in judged("voltage", reporting("V1", "IA", "IB"))["completeness"].detail
    assert not_passed(
        "voltage", setting("gain", [1, 1, 1, 1, 1, 1.02]), setup=replace(SETUP, wired=("VA", "IC"))
    ) == {"TVE": "fail"}


@pytest.mark.parametrize(
    ("wired", "channels", "expected"),
    [
        (("VA", "IA"), CHANNELS, ["fail", "inconclusive"]),
        (("VA", "IA"), ("VA", "IA"), ["fail", "fail"]),
        (("IA",), CHANNELS, ["inconclusive", "inconclusive"]),
    ],
)
def test_open_voltage_inputs_excuse_only_what_they_can_upset(wired, channels, expected):
    wrong = both(setting("gain", 1.02), setting("fe", 0.1), reporting(*channels))
    assert list(not_passed("frequency", wrong, setup=replace(SETUP, wired=wired)).values()) == expected


@pytest.mark.parametrize(
    ("late_ms", "verdict"), [(15.5, None), (17.8, "inconclusive"), (34.2, "inconclusive"), (34.5, "fail")]
)
def test_at_two_frames_a_cycle_latency_fails_only_beyond_two_cycles(late_ms, verdict):
    late = setting("late_s", late_ms / 1000)
    assert not_passed("latency", late, mode=Mode("P", 60, 120), latency_ms=1).get("latency") == verdict


def test_an_m_class_pmu_is_judged_until_its_window_may_reach_the_end():
    slow = Mode("M", 60, 10)  # its points last 8 s
    assert not_passed("voltage", setting("gain", 2, at(7.3)), mode=slow) == {"TVE": "fail"}
    assert not_passed("voltage", setting("gain", 2, at(7.4)), mode=slow) == {}


def test_a_wrong_angle_after_a_ramp_fails():
    assert not_passed("ramp", setting("ahead_us", 30, at(5.7))) == {"TVE": "fail"}


def test_a_reference_pmus_residual_excuses_no_frequency_error():
    assert not_passed("latency", setting("fe", 0.006), reference_percent=0.1) == {"FE": "fail"}


def test_a_calibration_is_taken_out_in_the_right_sense():
    setup = replace(SETUP, gains={"VB": 1.03}, delays_us=dict.fromkeys(("VA", "VB", "VC", "IA", "IB"), 60.0))

    def as_played(r):
        r.gain[:] = [1, 1.03, 1, 1, 1, np.exp(2e-6j * np.pi * r.point.signal.frequency_hz * 60)]
        r.ahead_us[:] = 60

    assert judged("frequency", as_played, setup=setup)["TVE"].value < 1e-6
    assert not_passed("frequency", setup=replace(SETUP, gains={"VB": 1.03})) == {"TVE": "fail"}


def test_without_utc_two_channels_are_enough_and_lost_sync_hides_nothing():
    untimed = replace(SETUP, timing="none", wired=("VA", "IA"))
    wrong = both(setting("gain", np.exp(1j * np.radians([90, 0, 0, 91.4, 0, 0]))), setting("stat", SYNC_LOST))
    assert not_passed("voltage", wrong, setup=untimed, tve_percent=0.2)["relative phase error"] == "fail"
    assert not_passed("latency", setting("gain", 1j), setup=untimed) == {}


def test_a_steady_latency_is_not_taken_for_a_wrong_second():
    assert not_passed("leap_second", setting("late_s", 0.7)) == {}


@pytest.mark.parametrize(("delay_us", "time_s"), [(60, 1 + 1 / 30), (60, 6 - 1 / 30), (40_000, 6)])
def test_a_players_delay_moves_the_frames_that_must_come(delay_us, time_s):
    setup = replace(SETUP, delays_us=dict.fromkeys(SETUP.wired, delay_us))
    change = both(setting("ahead_us", delay_us), setting("sent", False, at(time_s)))
    assert "2 were missing" in judged("voltage", change, setup=setup)["completeness"].detail
