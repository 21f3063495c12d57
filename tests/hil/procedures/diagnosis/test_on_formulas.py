"""Clocks without a grid, on frames that our emulator did not make."""

from dataclasses import replace

import numpy as np
import pytest

import hil
from tests.hil.procedures.diagnosis.captures import answer, by_station, refusal
from tests.hil.procedures.diagnosis.formulas import RAD_PER_US, fleet, only
from tests.outside.from_andes import andes_truth
from tests.outside.judging import judge
from tests.outside.pmus import measure

ALL = [f"P{pmu}" for pmu in range(5)]


def test_two_quiet_pmus_that_step_together_are_named():
    pair = only(0, 1, of=10)
    run = judge(fleet(10, 14, noise=np.where(pair, 1e-5, 5e-4), clock_us=lambda t: 100 * pair * (t > 6.5)))
    assert (run.failed, len(run.passed)) == (["P0", "P1"], 8)


@pytest.mark.parametrize("hz", [0.3, 1, 1.13, 2, 3])
def test_a_swing_is_no_fault_and_no_skew(hz):
    shape = np.array([1, -0.6, 0.3, 0.1, -0.2])
    swing = fleet(grid=lambda t: (0.002 + 0.015j) * shape * np.sin(2 * np.pi * hz * t + 0.4))
    run = judge(swing, currents=False)
    assert not any(each.accused for each in run.diagnoses)
    assert (np.abs(run.last.skew_ppm) < np.minimum(3.5 * run.last.skew_sigma_ppm, 0.3)).all()


@pytest.mark.parametrize(("size_us", "failed"), [(7, []), (20, []), (32, ["P2"])])
def test_a_brief_rise_must_be_large_to_be_the_clocks(size_us, failed):
    rise = fleet(
        seconds=20, noise=1e-3, clock_us=lambda t: size_us * only(2) * np.maximum(1 - abs(t - 12.5) / 1.5, 0)
    )
    assert judge(rise, currents=False).failed == failed


def test_two_areas_that_swing_against_each_other_through_a_trip_fail_nobody(tmp_path):
    truth = andes_truth("kundur", tmp_path, seed=6009, seconds=30, event_s=15.41, trip_line=(7, 8))
    for seed in (600905, 600909, 600916, 600919):  # their noise makes steps of the swing
        assert judge(measure(truth, truth.covering(4), seed=seed)).failed == []


def test_a_step_and_a_sawtooth_are_found_on_a_swinging_grid():
    shape = np.array([1, -0.6, 0.3, 0.1, -0.2])
    run = judge(
        fleet(
            noise=5e-5,
            grid=lambda t: 0.015j * shape * np.sin(2 * np.pi * 1.13 * t),
            clock_us=lambda t: 10 * only(0) * (t > 9.4) + 5 * only(1) * (t % 1),
        )
    )
    assert [each.status for each in run.diagnoses[:2]] == ["stepped", "resets"]
    (step,) = run.of("P0").events
    assert (step.start_s, step.size) == pytest.approx((9.43, 10), abs=0.5)
    assert run.last.skew_ppm[1] == pytest.approx(5, abs=0.2)


@pytest.mark.parametrize(
    ("sign", "currents"),
    [
        ({"flow": lambda t: 0.1 * only(2) * (t > 9.5)}, True),
        ({"grid": lambda t: 0.002 * only(2) * (t > 9.5)}, False),
        ({"grid": lambda t: 0.01j * np.array([0.6, -0.5, 0, 0.3, -0.2]) * (t > 9.5)}, False),
    ],
    ids=["its current", "its magnitude", "the other angles"],
)
def test_a_step_that_the_grid_shares_neither_fails_nor_passes(sign, currents):
    stepped = {"clock_us": lambda t: 30 * only(2) * (t > 9.5)}
    assert judge(fleet(seconds=14, **stepped), currents=currents).failed == ["P2"]
    run = judge(fleet(seconds=14, **stepped, **sign), currents=currents)
    assert (run.failed, "P2" in run.passed) == ([], False)


@pytest.mark.parametrize(
    ("sign", "currents"),
    [({"flow": lambda t: 0.01 * only(2) * t}, True), ({"grid": lambda t: 1e-4 * only(2) * t}, False)],
    ids=["its current", "its magnitude"],
)
def test_a_ramp_that_the_grid_shares_neither_fails_nor_passes(sign, currents):
    ramp = {"clock_us": lambda t: 2 * only(2) * t}
    assert judge(fleet(**ramp), currents=currents).failed == ["P2"]
    run = judge(fleet(**ramp, **sign), currents=currents)
    assert (run.failed, "P2" in run.passed) == ([], False)


def test_the_currents_predict_a_wandering_angle_and_so_bare_its_drift():
    wander = np.interp(np.arange(1200) / 30, np.arange(41), np.random.default_rng(2).normal(size=41))[:, None]
    restless = fleet(
        seconds=40,
        grid=lambda t: 6j * RAD_PER_US * only(2) * wander,
        flow=lambda t: 0.01 * only(2, 3) * wander,
        clock_us=lambda t: 2 * only(2) * np.clip(t - 24, 0, 15),
    )
    assert (judge(restless).failed, judge(restless, currents=False).failed) == (["P2"], [])


@pytest.mark.parametrize("noise", [1e-4, 1e-3])
@pytest.mark.parametrize("sign", [-1, 1])
def test_nothing_of_the_stated_smallest_size_passes(noise, sign):
    stated = judge(fleet(noise=noise)).of("P2")
    assert stated.watched
    assert max(stated.smallest_step_us, 10 * stated.smallest_drift_us_s) < 26.5
    for error_us in (
        lambda t: stated.smallest_step_us * (t > 18.9),
        lambda t: stated.smallest_drift_us_s * np.maximum(t - 10, 0),
    ):
        assert (
            "P2" not in judge(fleet(noise=noise, clock_us=lambda t, f=error_us: sign * only(2) * f(t))).passed
        )


def test_a_step_during_a_gap_is_found():
    measured = fleet(clock_us=lambda t: 20 * only(2) * (t > 9.5))
    measured.phasors[8 * 30 : 11 * 30, 4:6] = np.nan
    assert judge(measured).failed == ["P2"]


def test_a_pmu_that_ends_early_claims_only_the_drift_that_would_have_shown_by_then():
    measured = fleet(seconds=10)
    measured.phasors[8 * 30 :, 4:6] = np.nan
    run = judge(measured)
    # From the middle of the data to that of its last second, against the others'.
    assert run.of("P2").smallest_drift_us_s / run.of("P1").smallest_drift_us_s > 0.8 * 4.5 / 2.5


def test_stations_on_one_clock_cannot_outvote_the_others(cli, tmp_path):
    recording, _ = fleet(6, 12, clock_us=lambda t: 40 * only(0, 1, 2, 3, of=6) * (t > 6.5)).write(tmp_path)
    result = answer(cli, "clock", recording, "--same-clock", "P0,P1,p2,P3", "--skew-limit", 5, status=1)
    assert list(by_station(result, "status").values()) == ["stepped"] * 4 + ["healthy"] * 2
    assert "two or more stations" in refusal(cli, "clock", recording, "--same-clock", "P0")
    assert "--same-clock names 'P9'" in refusal(cli, "clock", recording, "--same-clock", "P0,P9")


def test_one_pmu_under_two_names_does_not_vouch_for_itself():
    pair = fleet(2, 8)
    run = judge(replace(pair, phasors=np.tile(pair.phasors[:, :2], 2)))
    assert run.passed == []
    assert np.isnan(run.of("P0").smallest_step_us)
    assert "own clock" in run.of("P0").text


def test_the_verdicts_line_says_what_was_not_judged(cli, tmp_path):
    recording, _ = fleet(3, 8).write(tmp_path)
    outcome = cli("clock", recording, "--skew-limit", 5)
    assert outcome.exit_code == 0
    assert "PASS" in (last_line := outcome.stdout.splitlines()[-1])
    assert "Not judged: a fixed offset, a step or drift that all share, a slip of whole cycles" in last_line
    pmu = hil.clock(recording).data["pmus"][0]
    assert 0 < pmu["smallest_step_us"] < 26.5
    assert pmu["latency_ms"] is None


@pytest.mark.parametrize("reset_s", [0.25, 0.5, 0.75])
def test_a_sawtooth_that_resets_away_from_the_second_does_not_pass(reset_s):
    run = judge(fleet(seconds=12, clock_us=lambda t: 12 * only(2) * ((t - reset_s) % 1)))
    assert run.passed == ["P0", "P1", "P3", "P4"]
    assert "repeats a pattern" in run.of("P2").text


def test_two_wild_frames_bar_a_pass():
    run = judge(fleet(seconds=8, clock_us=lambda t: 100 * only(2) * (np.abs(t - 4.55) < 0.03)))
    assert run.passed == ["P0", "P1", "P3", "P4"]


def test_an_island_is_no_free_running_clock():
    island = fleet(grid=lambda t: only(2) * (t > 8.3) * (-0.02 + 2j * np.pi * 0.2 * (t - 8.3)))
    run = judge(island, currents=False)
    assert (run.failed, "P2" in run.passed) == ([], False)


def test_a_brief_fault_has_the_size_of_its_frames():
    (event,) = (
        judge(fleet(seconds=12, clock_us=lambda t: 100 * only(2) * (np.abs(t - 6.5) < 0.08))).of("P2").events
    )
    assert event.size == pytest.approx(100, abs=3)
