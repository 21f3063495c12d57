"""Faults of a rig's PMU that its angles at the nominal frequency do not show."""

from dataclasses import replace

import numpy as np
import pytest

import hil
from hil.procedures.closed_loop.own_error import OwnError
from hil.procedures.closed_loop.own_stamps import audit_of, frames_check, stamps_check
from hil.scenario import load_scenario
from tests.hil.bench.rig.rigs import play, shipped
from tests.hil.procedures.closed_loop.test_run_on_rig import outcome, rig, scenario

SECONDS = 8


@pytest.fixture(scope="module")
def played():
    return play(shipped(), {"DUT": lambda time_s: np.ones(len(time_s), complex)}, SECONDS)["DUT"]


def changed(played, **columns):
    return replace(played, reports=replace(played.reports, **columns))


def own(played, **columns):
    return OwnError(changed(played, **columns), SECONDS, 1.0)


def stamps(played, **columns):
    played = changed(played, **columns)
    return stamps_check(played, audit_of(played, 30), 30)


@pytest.mark.parametrize(("frames", "verdict"), [(0, "pass"), (30, "fail"), (-30, "fail"), (1, "fail")])
def test_stamps_that_jump_fail(played, frames, verdict):
    moved_ns = played.reports.time_ns + round(frames * 1e9 / 30) * (played.time_s >= 4)
    assert stamps(played, time_ns=moved_ns).verdict == verdict


@pytest.mark.parametrize(
    ("late_ms", "verdict"),
    [
        (lambda time_s: -1000 / 60 * (time_s >= 4), "inconclusive"),  # a slip of one cycle
        (lambda time_s: 1000 / 60 * (time_s >= 4), "inconclusive"),
        (lambda time_s: np.full(len(time_s), -50), "inconclusive"),  # three cycles ahead throughout
        (lambda time_s: np.random.default_rng(1).exponential(20, len(time_s)), "pass"),
        (lambda time_s: 1000 * (5 - time_s) * ((time_s > 3) & (time_s < 5)), "pass"),  # held up for 2 s
    ],
)
def test_what_a_network_may_explain_fails_nothing(played, late_ms, verdict):
    arrival_ns = played.reports.arrival_ns + np.rint(1e6 * late_ms(played.time_s)).astype(np.int64)
    assert stamps(played, arrival_ns=arrival_ns).verdict == verdict


def test_lost_frames_are_no_jump(played):
    kept, reports = (played.time_s < 3) | (played.time_s >= 4), played.reports
    columns = {name: each[kept] for name, each in vars(reports).items() if isinstance(each, np.ndarray)}
    phasors = {name: each[kept] for name, each in reports.phasors.items()}
    assert stamps(played, **columns, phasors=phasors).verdict == "pass"


def test_stamps_off_the_grid_fail_and_corrupt_frames_bar_a_pass(played):
    assert stamps(played, time_ns=played.reports.time_ns + 50_000 * (played.time_s == 4)).verdict == "fail"
    assert frames_check("DUT", audit_of(played, 30)) is None
    assert "2 corrupt" in frames_check("DUT", audit_of(changed(played, corrupt=2), 30)).detail


@pytest.mark.parametrize("kind", "VI")
def test_a_frame_that_lacks_one_phase_answers_for_the_others(played, kind):
    phasors = {name: each.copy() for name, each in played.reports.phasors.items()}
    phasors[kind + "B"][-60] = np.nan
    assert own(played, phasors=phasors).tve_check(kind).verdict == "pass"
    phasors[kind + "A"][-60] *= 1.05
    assert own(played, phasors=phasors).tve_check(kind).verdict == "fail"


@pytest.mark.parametrize(
    ("fe_hz", "rfe_hz_s", "verdicts"),
    [(0.004, 0.3, ["pass", "pass"]), (0.006, 0, ["fail", "pass"]), (0, 0.5, ["pass", "fail"])],
)
def test_one_wrong_frequency_or_rocof_fails(played, fe_hz, rfe_hz_s, verdicts):
    one, reports = played.time_s == 4.5, played.reports
    wrong = own(
        played,
        frequency_hz=reports.frequency_hz + fe_hz * one,
        rocof_hz_s=reports.rocof_hz_s + rfe_hz_s * one,
    )
    assert [each.check.verdict for each in wrong.rate_errors()] == verdicts


def test_a_pmu_whose_clock_steps_by_a_second_gets_no_pass():
    stepping = rig(time_faults=[{"start_s": 9, "step_us": 1e6}])
    verdict, _, wrong = outcome(scenario({"skew_ppm": 20}, 6, rate=10), stepping)
    assert verdict != "pass" and list(wrong) == ["DUT own timestamps"]


def test_the_built_in_stamp_faults_are_each_named():
    assert all(pmu.expect for pmu in load_scenario("bad-stamps").pmus())
    hil.assert_passes(hil.run("bad-stamps"))
