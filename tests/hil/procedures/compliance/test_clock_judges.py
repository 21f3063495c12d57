"""The rules of the clock, holdover and leap-second tests, on reports made from the formulas."""

from dataclasses import replace

import numpy as np
import pytest

from hil.procedures.compliance.judging import judge_tests
from hil.procedures.compliance.limits import load_limits
from tests.hil.procedures.compliance.formula_reports import (
    LIMITS,
    MODE,
    OCCURRED,
    PENDING,
    SETUP,
    SYNC_LOST,
    adding_noise,
    at,
    between,
    both,
    judged,
    not_passed,
    observed,
    planned,
    setting,
)


def sawtooth(ppm):
    return setting("ahead_us", lambda r: ppm * ((r.time_s + 1e-9) % 1 - 0.5 + 1 / 60))


@pytest.mark.parametrize(
    ("change", "options", "name", "verdict"),
    [
        (setting("ahead_us", -26.4), {}, "offset", None),
        (setting("ahead_us", -26.6), {}, "offset", "fail"),
        (setting("ahead_us", 1e6 / 60), {}, "offset", "fail"),
        (setting("ahead_us", 25), {"time_us": 1.6}, "offset", "inconclusive"),
        (setting("ahead_us", 25), {"tve_percent": 0.06}, "offset", "inconclusive"),
        (setting("ahead_us", 25), {"reference_percent": 0.06}, "offset", "inconclusive"),
        (both(sawtooth(20), lambda r: np.add(r.ahead_us, -17.5, out=r.ahead_us)), {}, "offset", "fail"),
        (sawtooth(26.3), {}, "sawtooth", None),
        (sawtooth(26.55), {}, "sawtooth", "inconclusive"),
        (sawtooth(-26.8), {}, "sawtooth", "fail"),
        (both(sawtooth(2.1), setting("stat", 2 << 6)), {}, "error beyond what the flags claim", "fail"),
        (both(sawtooth(1.9), setting("stat", 2 << 6)), {}, "error beyond what the flags claim", None),
        (both(sawtooth(2.1), setting("quality", 4)), {}, "error beyond what the flags claim", "fail"),
        (setting("ahead_us", 53.5), {}, "error beyond what the flags claim", "fail"),
        (setting("ahead_us", 53.5), {"time_us": 1}, "error beyond what the flags claim", None),
        (setting("gain", 0.98, at(3)), {}, "TVE", "fail"),
    ],
)
def test_the_clocks_limits(change, options, name, verdict):
    assert not_passed("clock", change, **options).get(name) == verdict


def test_the_clocks_reports_answer_for_their_frequency_beside_the_frequency_test():
    wrong = setting("fe", 0.006, at(3, "clock"))
    campaign = planned("frequency,clock")
    outcomes = judge_tests(campaign, [observed(point, wrong, SETUP) for point in campaign.points], LIMITS)
    assert [each.verdict for each in outcomes] == ["pass", "fail"] and not_passed("clock", wrong) == {}


def drifting(ppm):
    return setting("ahead_us", lambda r: ppm * np.maximum(r.since_s, 0))


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        (drifting(50), {}),
        (setting("stat", 0, between(0, 59.9)), {}),
        (setting("stat", 0, between(60.1, 60.2)), {"time to flag lost sync": "fail"}),
        (both(drifting(0.9), setting("stat", 0, between(0, 59))), {}),
        (
            both(drifting(-0.92), setting("stat", 0, between(0, 59))),
            {"error beyond what the flags claim": "fail"},
        ),
        (
            both(drifting(0.17), setting("stat", lambda r: r.stat | np.where(r.since_s < 0, 2, 3) << 6)),
            {"error beyond what the flags claim": "fail"},
        ),
        (setting("gain", 1.02, between(30, 31)), {"TVE": "fail"}),
        (setting("ahead_us", 28, at(2)), {"TVE": "fail"}),
    ],
)
def test_holdover(change, expected):
    assert not_passed("holdover", change) == expected


def test_holdover_must_begin_locked_and_excuses_no_wild_frequency():
    assert not_passed("holdover", setting("stat", SYNC_LOST, at(4.9)))["completeness"] == "inconclusive"
    campaign = planned("frequency,holdover")
    for fe_hz, verdict in ((0.05, "pass"), (-0.07, "fail")):
        observations = [observed(point, setting("fe", fe_hz, at(30)), SETUP) for point in campaign.points]
        assert judge_tests(campaign, observations, LIMITS)[1].verdict == verdict


@pytest.mark.parametrize(
    ("change", "name"),
    [
        (setting("tag_s", lambda r: r.time_s - (r.since_s >= 1)), None),
        (setting("tag_s", lambda r: r.time_s - (r.since_s > 1.01)), "wrong time tags"),
        (setting("tag_s", lambda r: r.time_s - (r.since_s > -0.05)), "wrong time tags"),
        (setting("tag_s", lambda r: r.time_s - (r.since_s >= 0) - between(0, 1)(r)), "wrong time tags"),
        (setting("quality", 0, between(-1, -0.98)), "wrong leap-second flags"),
        (setting("quality", PENDING | 0x40, between(-0.1, 0)), "wrong leap-second flags"),
        (setting("quality", PENDING | OCCURRED, between(2, 2.02)), "wrong leap-second flags"),
        (setting("ahead_us", 1e6, between(0, 1)), "TVE"),
    ],
)
def test_a_leap_second(change, name):
    assert not_passed("leap_second", change) == ({name: "fail"} if name else {})


@pytest.mark.parametrize("ahead_us", [20, 1e6 / 60 + 20, -7.4e6 / 60, 3.6e6 / 60])
def test_the_offset_counts_whole_cycles(ahead_us):
    check = judged("clock", setting("ahead_us", ahead_us))["offset"]
    assert check.value == pytest.approx(abs(ahead_us), abs=0.01) and ("ahead" in check.detail) == (
        ahead_us > 0
    )


def test_the_offset_is_that_at_the_top_of_the_second_and_noise_guards_it():
    rising = setting("ahead_us", lambda r: 5 + 10 * ((r.time_s + 1e-9) % 1))
    assert judged("clock", rising)["offset"].value == pytest.approx(5, abs=0.2)
    noisy = not_passed("clock", both(setting("ahead_us", 25.5), adding_noise("ahead_us", 3)))
    assert noisy["offset"] == "inconclusive"
    assert not_passed("clock", both(sawtooth(30), adding_noise("ahead_us", 3)))["sawtooth"] == "fail"


@pytest.mark.parametrize(
    ("ppm", "options", "verdict"),
    [
        (0.09, {}, None),
        (-0.11, {}, "fail"),
        (0.2, {"time_us": 1}, "fail"),
        (0.09, {"time_us": 1}, "inconclusive"),
        (0.09, {"reference_percent": 0.04}, "inconclusive"),
    ],
)
def test_the_drift_in_holdover_is_guarded(tmp_path, ppm, options, verdict):
    (lab := tmp_path / "lab.toml").write_text('[[limit]]\nquantity = "drift_ppm"\nvalue = 0.1\n')
    assert (
        not_passed("holdover", drifting(ppm), limits=load_limits(MODE, lab), **options).get("drift")
        == verdict
    )


def test_holdover_counts_from_the_error_before_it():
    claiming = both(
        setting("ahead_us", lambda r: -20 + 0.92 * np.maximum(r.since_s, 0)),
        setting("stat", 0, between(0, 59)),
    )
    assert not_passed("holdover", claiming) == {"error beyond what the flags claim": "fail"}


@pytest.mark.parametrize(("claimed_s", "verdict"), [(58.9, None), (59.5, "inconclusive"), (61.5, "fail")])
def test_on_a_real_bench_the_antenna_goes_within_a_second(claimed_s, verdict):
    checks = not_passed(
        "holdover", setting("stat", 0, between(0, claimed_s)), setup=replace(SETUP, modelled_time=False)
    )
    assert checks.get("time to flag lost sync") == verdict


def test_the_benchs_doubt_is_not_held_against_the_flags_in_holdover():
    claiming = both(drifting(0.92), setting("stat", 0, between(0, 59)))
    assert not_passed("holdover", claiming, reference_percent=0.04) == {}
