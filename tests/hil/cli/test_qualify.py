import json
import re
from xml.etree import ElementTree

import pytest

import hil

ALGORITHM = """
from pmu_emulator.waveform_level.algorithm import AnnexC

reference = AnnexC("P", 60, 10)
print("loaded")


def estimate(window):
    phasors, frequency_hz, rocof_hz_s = reference(window)
    return {returned}
"""
SMALL = ("--rate", 10, "--tests", "voltage", "--quick")


def algorithm_file(tmp_path, returned="phasors, frequency_hz, rocof_hz_s"):
    (tmp_path / "firmware.py").write_text(ALGORITHM.format(returned=returned))
    return f"{tmp_path / 'firmware.py'}:estimate"


def test_it_prints_json_and_writes_a_report_that_stands_alone(cli, tmp_path):
    (pmu := tmp_path / "pmu.toml").write_text('station = "<b>&"\n')
    tests = "frequency,out_of_band,phase_step,latency,clock,holdover"
    options = ("--class", "M", "--nominal", 50, "--rate", 25, "--tests", tests, "--quick", "--pmu", pmu)
    outcome = cli("qualify", *options, "--json", "--out", tmp_path / "out")
    printed = json.loads(outcome.stdout)
    assert (outcome.exit_code, printed["verdict"]) == (0, "pass")
    frequency = printed["tests"][0]
    assert (frequency["name"], frequency["verdict"]) == ("frequency", "pass")
    assert frequency["fe_hz"] < 0.005 and frequency["rfe_hz_s"] < 0.1 and 0 < frequency["tve_percent"] < 1
    html = (tmp_path / "out" / "report.html").read_text("utf-8")
    for words in ("Pre-compliance", "Device under test", "Ideal virtual source", "Margins", "holdover: pass"):
        assert words in html
    assert "<b>&" not in html and 'src="http' not in html
    assert len(list(ElementTree.parse(tmp_path / "out" / "junit.xml").iter("testcase"))) == len(
        printed["checks"]
    )


def test_a_dry_run_measures_nothing_and_gives_the_time(cli, tmp_path):
    outcome = cli("qualify", "--tests", "frequency,ramp", "--dry-run", "--json", "--out", tmp_path)
    printed = json.loads(outcome.stdout)
    assert outcome.exit_code == 0 and "verdict" not in printed
    assert [test["points"] for test in printed["tests"]] == [47, 2]
    assert (printed["signal_s"], printed["bench_s"]) == (47 * 7 + 2 * 6, 47 * 9 + 2 * 8)
    assert not (tmp_path / "campaign.json").exists()


def test_a_users_algorithm_is_judged_and_compared(cli, tmp_path):
    a, b = tmp_path / "a", tmp_path / "b"
    good = cli("qualify", *SMALL, "--algorithm", algorithm_file(tmp_path), "--json", "--out", a)
    assert (good.exit_code, json.loads(good.stdout)["verdict"]) == (0, "pass")
    changed = algorithm_file(tmp_path, "1.02 * phasors, frequency_hz, rocof_hz_s")
    assert "another device" in cli("qualify", *SMALL, "--algorithm", changed, "--out", a).stderr
    (tmp_path / "pmu.toml").write_text('algorithm = "firmware.py:estimate"\n')
    bad = cli("qualify", *SMALL, "--pmu", tmp_path / "pmu.toml", "--out", b)
    assert bad.exit_code == 1 and "magnitude +2.00" in bad.stdout

    assert [cli("campaign", "judge", folder).exit_code for folder in (a, b)] == [0, 1]
    compared = cli("campaign", "compare", a, b, "--out", tmp_path / "compared")
    assert compared.exit_code == 1 and "firmware.py" in compared.stdout
    assert (tmp_path / "compared" / "changes.csv").exists()
    assert cli("campaign", "compare", a, b, "--out", a).exit_code == 2


@pytest.mark.parametrize(
    ("returned", "words"),
    [
        ("1 / 0", "failed at firmware.py, line 10: ZeroDivisionError"),
        ("phasors[:3], 60, 0", "must return (six phasors"),
        ("__import__('sys').exit(0)", "SystemExit"),
        ("(", "SyntaxError"),
    ],
)
def test_a_broken_algorithm_is_an_error(tmp_path, returned, words):
    with pytest.raises(hil.InputError, match=re.escape(words)):
        hil.qualify(rate=10, tests="voltage", algorithm=algorithm_file(tmp_path, returned))


def test_an_algorithm_without_values_never_passes(tmp_path):
    algorithm = algorithm_file(tmp_path, "phasors * float('nan'), frequency_hz, rocof_hz_s")
    result = hil.qualify(rate=10, tests="voltage", quick=True, algorithm=algorithm)
    assert result.verdict == "inconclusive" and "without a value" in result.checks[-1].detail


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("--class", "X"), "P or M"),
        (("--nominal", 55), "50 or 60"),
        (("--nominal", 50, "--rate", 30), "the rates are 10, 25, 50"),
        (("--tests", "frequncy"), "did you mean 'frequency'"),
        (("--tests", ","), "at least one test"),
        (("--tests", "out_of_band"), "M class only"),
        (("--standard", 2011), "2018 or 2014"),
        (("--volts", 100), "are for --export"),
        (("--humidity", 120), "0 to 100 %"),
        (("--harmonic-phase", "x"), "cosine or sine"),
        (("--algorithm", "firmware.py"), "FILE.py:FUNCTION"),
        (("--algorithm", "absent.py:f"), "no file"),
        (("--algorithm", "math:absent"), "no function absent"),
        (("--limits", "absent.toml"), "absent.toml"),
        (("--device", "A"), "name the rig"),
    ],
)
def test_bad_usage_gets_one_line(cli, arguments, words):
    outcome = cli("qualify", *arguments)
    assert (outcome.exit_code, outcome.stdout, outcome.stderr.count("\n")) == (2, "", 1)
    assert words in outcome.stderr


def test_an_empty_settings_file_does_not_stand_for_the_reference_pmu(cli, tmp_path):
    (tmp_path / "pmu.toml").touch()
    outcome = cli("qualify", "--pmu", tmp_path / "pmu.toml")
    assert outcome.exit_code == 2 and "holds no settings" in outcome.stderr


def test_a_folder_without_a_campaign_is_named(cli, tmp_path):
    outcome = cli("campaign", "judge", tmp_path)
    assert outcome.exit_code == 2 and "holds no campaign" in outcome.stderr
