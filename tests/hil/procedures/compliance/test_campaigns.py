"""Campaigns on disk: saved point by point, resumed, judged again and compared."""

import json
import shutil
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import pytest

from hil.bench.ideal import IdealSource
from hil.bench.interface import Mode
from hil.errors import BenchError, InputError
from hil.procedures.compliance.comparison import compare_campaigns
from hil.procedures.compliance.qualify import qualify
from hil.procedures.compliance.store import Store
from hil.procedures.compliance.stored import judge_campaign
from hil.results.check import Verdict
from tests.hil.procedures.compliance.benches import check_of, open_bench, qualify_on, verdicts
from tests.hil.procedures.compliance.faulty_algorithms import P_CLASS

PLAN = {"rate": 10, "tests": "frequency,voltage,ramp", "quick": True}  # seven points


def stopping_after(count, measured=None):
    measured = [] if measured is None else measured

    @contextmanager
    def progress(_description, _total):
        def advance(amount):
            measured.append(amount)
            if len(measured) == count:
                raise KeyboardInterrupt

        yield advance

    return progress


def breaking_at(count):
    class Breaking(IdealSource):
        played = 0

        def play(self, signal):
            self.played += 1
            if self.played == count:
                raise BenchError("the cable is cut")
            return super().play(signal)

    return Breaking


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("campaign")
    return folder, qualify(**PLAN, out=folder)


@pytest.fixture
def copy(finished, tmp_path):
    return shutil.copytree(finished[0], tmp_path / "copy")


def test_an_interrupted_campaign_resumes_to_the_same_result(finished, tmp_path):
    with pytest.raises(KeyboardInterrupt):
        qualify(**PLAN, out=tmp_path, progress=stopping_after(5))
    unfinished = judge_campaign(tmp_path)
    assert [test["verdict"] for test in unfinished.data["tests"]] == ["pass", "inconclusive", "inconclusive"]
    assert "unfinished: 1 of 2" in unfinished.data["tests"][1]["not_run"]

    resumed = qualify(**PLAN, out=tmp_path, progress=stopping_after(None, measured := []))
    assert len(measured) == 3
    assert resumed.checks == finished[1].checks
    assert resumed.notes[-1].startswith("Resumed") and "5 of 8 points" in resumed.notes[-1]
    assert judge_campaign(tmp_path).notes == resumed.notes


def test_points_that_a_power_cut_left_blank_are_measured_again(finished, copy):
    (copy / "points" / "0001.json").write_bytes(b"")
    (copy / "points" / "0002.json").write_bytes(bytes(5000))
    next((copy / "frames").glob("0004-*.bin")).write_bytes(b"")
    assert judge_campaign(copy).verdict == Verdict.INCONCLUSIVE
    resumed = qualify(**PLAN, out=copy, progress=stopping_after(None, measured := []))
    assert (len(measured), resumed.checks) == (3, finished[1].checks)


def test_a_finished_campaign_says_that_it_measured_nothing(copy):
    assert "Nothing was measured now" in qualify(**PLAN, out=copy).notes[-1]


def scaled(gain):
    def estimate(window):
        phasors, frequency_hz, rocof_hz_s = P_CLASS(window)
        return gain * phasors, frequency_hz, rocof_hz_s

    return estimate


def test_an_algorithm_that_changed_outside_its_file_does_not_resume(tmp_path):
    with pytest.raises(KeyboardInterrupt):
        qualify(**PLAN, out=tmp_path, algorithm=scaled(1), progress=stopping_after(6))
    with pytest.raises(InputError, match="no longer gives the frames stored"):
        qualify(**PLAN, out=tmp_path, algorithm=scaled(1.001))
    assert qualify(**PLAN, out=tmp_path, algorithm=scaled(1)).verdict == Verdict.PASS


def test_points_copied_from_another_campaign_are_refused(finished, tmp_path):
    qualify(**PLAN, out=tmp_path, pmu={"gain_error_percent": 2})
    for part in ("points", "frames"):
        shutil.copytree(finished[0] / part, tmp_path / part, dirs_exist_ok=True)
    with pytest.raises(InputError, match="is of another campaign"):
        judge_campaign(tmp_path)


def test_a_campaign_of_format_1_is_still_judged():
    """The sample is never written again. Its PMU has 1.2 % of gain error, and most points are missing."""
    result = judge_campaign(Path(__file__).with_name("campaign_format_1"))
    tests = {test["name"]: test for test in result.data["tests"]}
    assert {name: test["verdict"] for name, test in tests.items()} == {
        "harmonics": "fail",
        "phase_modulation": "pass",
        "ramp": "fail",
        "phase_step": "fail",
        "latency": "inconclusive",
    }
    assert tests["harmonics"]["tve_percent"] == pytest.approx(1.2, abs=0.01)
    assert "1 of 10 points" in tests["phase_step"]["not_run"]
    assert result.data["device"]["Station"] == "SAMPLE" and "Resumed" in result.notes[-1]


def test_a_campaign_of_format_1_keeps_its_edition_and_resumes(tmp_path):
    folder = shutil.copytree(Path(__file__).with_name("campaign_format_1"), tmp_path / "old")
    plan = {"nominal_hz": 50, "rate": 10, "tests": "harmonics,phase_modulation,ramp,phase_step,latency"}
    pmu = {"station": "SAMPLE", "gain_error_percent": 1.2}
    data = qualify(**plan, quick=True, pmu=pmu, out=folder).data
    assert "C37.118.1a-2014" in data["standard"] and data["harmonic_phase"] == "cosine"
    assert [test["not_run"] for test in data["tests"]] == [None] * 5


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"pmu": {"offset_us": 1}}, "another device"),
        ({"pmu_class": "M"}, "another configuration"),
        ({"quick": False}, "another plan"),
        ({"tests": "ramp"}, "another plan"),
    ],
)
def test_a_campaign_resumes_only_with_the_same_device_and_plan(copy, change, words):
    before = (copy / "campaign.json").read_bytes()
    with pytest.raises(InputError, match=words):
        qualify(**PLAN | change, out=copy)
    assert (copy / "campaign.json").read_bytes() == before


def test_a_real_bench_resumes_after_a_fault_but_not_with_another_pmu_or_once_finished(tmp_path):
    real = {"tests": "frequency", "out": tmp_path, "modelled_time": False}
    with pytest.raises(BenchError, match=r"cable is cut \(2 points are saved"):
        qualify_on(**real, source=breaking_at(3))
    with pytest.raises(InputError, match="its Station was 'REFERENCE', and is now 'OTHER'"):
        qualify_on(**real, pmu={"station": "OTHER"})
    assert qualify_on(**real).verdict == Verdict.PASS
    with pytest.raises(InputError, match="finished campaign"):
        qualify_on(**real)


def test_the_exchanges_are_kept_even_after_a_fault(tmp_path):
    with open_bench(Mode("P", 60, 10), source=breaking_at(2)) as bench, pytest.raises(BenchError):
        qualify(replace(bench, exchanges=lambda: "OUTP1 OFF"), **PLAN, out=tmp_path)
    assert judge_campaign(tmp_path).sections[-1].text == "OUTP1 OFF"


def test_two_runs_cannot_share_a_folder(tmp_path):
    with Store(tmp_path).locked(), pytest.raises(InputError, match="another campaign is running"):
        qualify(**PLAN, out=tmp_path)


def test_somebody_elses_file_is_not_overwritten(tmp_path):
    (tmp_path / "campaign.json").write_text('{"ours": true}')
    with pytest.raises(InputError, match="not a campaign"):
        qualify(**PLAN, out=tmp_path)


def test_judged_again_it_gives_the_same_and_obeys_tighter_limits(finished, tmp_path):
    folder, result = finished
    assert judge_campaign(folder).to_json() == result.to_json()
    (lab := tmp_path / "lab.toml").write_text('[[limit]]\nquantity = "tve_percent"\nvalue = 0.02\n')
    tighter = verdicts(judge_campaign(folder, lab))
    assert (tighter["frequency: TVE"], tighter["voltage: TVE"]) == ("fail", "pass")


def test_the_raw_frames_are_an_ordinary_source(finished, cli):
    outcome = cli("inspect", finished[0] / "frames" / "0001-frequency.bin", "--json")
    (stream,) = json.loads(outcome.stdout)["streams"]
    assert (stream["stations"], stream["data_frames"], stream["lost_frames"]) == (["REFERENCE"], 80, 0)


@pytest.mark.parametrize(
    ("name", "damage", "words"),
    [
        ("frames/0002-frequency.bin", lambda data: data[:-90], "has changed; delete"),
        ("points/0001.json", lambda data: data[:40], "is damaged"),
        ("campaign.json", lambda data: data[:400], "is damaged"),
        ("campaign.json", lambda data: data.replace(b'"rate": 10', b'"rate": "x"'), "mode.rate"),
        (
            "campaign.json",
            lambda data: data.replace(b'"format_version": 2', b'"format_version": 3'),
            "upgrade",
        ),
    ],
)
def test_a_damaged_campaign_is_refused(copy, name, damage, words):
    (copy / name).write_bytes(damage((copy / name).read_bytes()))
    with pytest.raises(InputError, match=words):
        judge_campaign(copy)


def test_a_comparison_finds_a_regression(finished, tmp_path):
    qualify(**PLAN, out=tmp_path, pmu={"gain_error_percent": 1.2})
    worse = compare_campaigns(finished[0], tmp_path)
    change = next(
        row for row in worse.data["changes"] if (row["test"], row["quantity"]) == ("voltage", "tve_percent")
    )
    assert worse.verdict == Verdict.FAIL
    assert change["change"] == pytest.approx(1.2, abs=0.01)
    assert compare_campaigns(tmp_path, finished[0]).verdict == Verdict.PASS
    assert compare_campaigns(tmp_path, tmp_path).verdict == Verdict.INCONCLUSIVE


def test_a_comparison_does_not_pass_on_what_b_left_out(finished, tmp_path):
    qualify(**PLAN | {"tests": "voltage"}, out=tmp_path / "fewer")
    assert compare_campaigns(finished[0], tmp_path / "fewer").verdict == Verdict.INCONCLUSIVE
    qualify(**PLAN | {"tests": "voltage", "rate": 12}, out=tmp_path / "faster")
    with pytest.raises(InputError, match="cannot be compared"):
        compare_campaigns(finished[0], tmp_path / "faster")


def test_a_comparison_does_not_pass_on_fewer_points_or_on_a_new_failure(finished, tmp_path):
    qualify(rate=10, tests="voltage", out=tmp_path / "full")
    fewer = compare_campaigns(tmp_path / "full", finished[0])
    assert fewer.verdict == Verdict.INCONCLUSIVE
    assert "lacks points" in check_of(fewer, "voltage: no regression").detail
    qualify(rate=10, tests="voltage,latency", pmu={"processing_ms": 300}, out=tmp_path / "late")
    assert compare_campaigns(tmp_path / "full", tmp_path / "late").verdict == Verdict.FAIL


def frames_in(folder):
    return {path.name: path.read_bytes() for path in (folder / "frames").iterdir()}


def test_the_frames_do_not_depend_on_the_number_of_jobs(finished, tmp_path):
    assert qualify(**PLAN, out=tmp_path, jobs=2).checks == finished[1].checks
    assert frames_in(tmp_path) == frames_in(finished[0])
