"""Campaigns that the second release (a1d220f) exported, judged or left unfinished.

Each is the quick frequency test. `exported` has its files, and `judged` a recording of them through
`players.through_hann_pmu`. `measured` and `on_a_rig` lack their last point.
"""

import zipfile
from pathlib import Path

import numpy as np
import pytest

import hil
from tests.hil.procedures.compliance import players

HZ = 1920


@pytest.fixture
def old(tmp_path):
    with zipfile.ZipFile(Path(__file__).with_name("campaigns_of_second_release.zip")) as archive:
        archive.extractall(tmp_path)
    return tmp_path


def played(old):
    samples = players.samples_of(*players.listed(old / "exported"))
    return players.through_hann_pmu(players.joined([samples], HZ), HZ)


def test_its_files_still_play_and_are_judged(old):
    result = hil.judge_campaign(old / "exported", recordings=played(old).save(old / "run.csv"))
    assert result.verdict == "pass" and any("no point within 50 mHz" in note for note in result.notes)


def test_what_it_judged_has_the_same_values_and_is_audited_when_given_again(old):
    result = hil.judge_campaign(old / "judged")
    printed_then = [0.04978950541378532, 1.7999999997186933e-05, 0.0013526066]
    assert result.verdict == "pass" and [check.value for check in result.checks] == pytest.approx(
        printed_then
    )
    assert any("kept no frame between the points" in note for note in result.notes)
    again = hil.judge_campaign(old / "judged", recordings=played(old).save(old / "run.csv"))
    assert again.verdict == "pass" and not any("kept no frame" in note for note in again.notes)
    assert [each.points for each in again.data["recordings"]] == [3]


@pytest.mark.parametrize(("blank", "flag"), [(np.nan, 0), (0, 0xC000)])
def test_a_p_class_pmu_that_blanks_in_its_deep_marks_is_judged(old, blank, flag):
    wire = players.Wire(played(old))
    low = abs(wire.table.phasors[:, 0]) < 0.7 * 70
    wire.table.phasors[low], wire.stat[low] = blank, flag
    result = hil.judge_campaign(old / "exported", recordings=wire.save(old / "run.bin"))
    assert result.verdict == "pass" and any("below the range of the class" in note for note in result.notes)


@pytest.mark.parametrize(("name", "rig"), [("measured", None), ("on_a_rig", "virtual")])
def test_an_unfinished_one_resumes_with_its_own_plan(old, name, rig):
    result = hil.qualify(rig, rate=10, tests="frequency", quick=True, out=old / name)
    assert result.verdict == "pass" and result.data["tests"][0]["points"] == 3
    assert any("2 of 3 points were measured before" in note for note in result.notes)
