import pytest

from hil.procedures.closed_loop.serve import serve
from hil.procedures.diagnosis.clock import clock
from hil.procedures.recording.record import record
from tests.hil.procedures.diagnosis.captures import (
    FAULTY,
    answer,
    by_station,
    refusal,
    world_with,
    write_capture,
)


@pytest.fixture(scope="module")
def resetting(tmp_path_factory):
    return write_capture(tmp_path_factory.mktemp("clock") / "resets.pcap", world_with({"skew_ppm": 12}))


def verdicts(result):
    return {check["name"]: check["verdict"] for check in result["checks"] if check["verdict"] != "pass"}


def test_it_measures_without_a_verdict(cli, resetting):
    result = answer(cli, "clock", resetting)
    pmu = result["pmus"][2]
    assert (result["relative_to"], result.get("verdict")) == ("reset", None)
    assert pmu["skew_ppm"] == pytest.approx(12, abs=4 * pmu["skew_sigma_ppm"])
    keys = ("station", "status", "offset_us", "offset_sigma_us", "frames_received", "frames_lost")
    assert [pmu[key] for key in keys] == [FAULTY, "resets", None, None, 600, 0]


def test_a_skew_passes_fails_or_is_too_near_the_limit(cli, resetting):
    assert answer(cli, "clock", resetting, "--skew-limit", 15)["verdict"] == "pass"
    failed = answer(cli, "clock", resetting, "--skew-limit", 5, status=1)
    assert verdicts(failed) == {f"skew of {FAULTY}": "fail"}
    near = answer(cli, "clock", resetting, "--skew-limit", by_station(failed, "skew_ppm")[FAULTY], status=3)
    assert verdicts(near) == {f"skew of {FAULTY}": "inconclusive"}


def test_a_step_fails_and_is_listed(cli, tmp_path):
    world = world_with({"time_faults": [{"start_s": 8, "step_us": 20}]})
    result = answer(cli, "clock", write_capture(tmp_path / "step.pcap", world), "--skew-limit", 5, status=1)
    assert verdicts(result) == {f"fault of {FAULTY}": "fail", f"skew of {FAULTY}": "inconclusive"}
    (event,) = by_station(result, "events")[FAULTY]
    assert (event["kind"], event["start"], event["unit"]) == ("step", "2026-01-01T00:00:08+00:00", "us")
    assert event["size"] == pytest.approx(20, abs=1)


def test_a_pmu_that_sends_only_its_configuration_is_not_a_pass(cli, tmp_path):
    world = world_with({"dropouts": [{"kind": "frames", "start_s": 0, "duration_s": 60}]}, 10)
    result = answer(cli, "clock", write_capture(tmp_path / "mute.pcap", world), "--skew-limit", 5, status=3)
    assert (by_station(result, "status")[FAULTY], by_station(result, "skew_ppm")[FAULTY]) == ("no_data", None)


def test_too_little_data_is_not_a_pass(cli, resetting):
    result = answer(cli, "clock", resetting, "--duration", 2, "--skew-limit", 500, status=3)
    assert {check["verdict"] for check in result["checks"]} == {"inconclusive"}


def test_the_reference_is_named_in_any_case(cli, resetting):
    result = answer(cli, "clock", resetting, "--reference", FAULTY.lower())
    assert result["relative_to"] == "reference"
    assert list(by_station(result, "skew_ppm").values()) == pytest.approx([-12, -12, 0, -12], abs=0.8)
    assert "resets each second with +1" in by_station(result, "diagnosis")[FAULTY].lower()


@pytest.mark.parametrize("ending", ["csv", "parquet"])
def test_a_table_gives_the_same_as_the_capture(resetting, tmp_path, ending):
    record(resetting, table := tmp_path / f"copy.{ending}")
    skews = [
        clock(source).table("pmus").set_index("station").skew_ppm.to_dict() for source in (resetting, table)
    ]
    assert skews[1] == pytest.approx(skews[0], abs=0.01)


def test_live_pmus(cli):
    pmus = [{"bus": 57, "skew_ppm": 40}, {"bus": 35, "rate": 60}]
    with serve({"grid": "ieee123", "every_pmu": {"angle_noise_deg": 0.001}, "pmu": pmus}) as served:
        result = answer(cli, "clock", *served.urls, "--frequency", 60, "--duration", 2)
    assert list(by_station(result, "skew_ppm").values()) == pytest.approx([40, 0], abs=1)


def test_the_report_has_the_diagnosis_and_a_plot(cli, resetting, tmp_path):
    assert "Resets each second with +1" in cli("clock", resetting, "--out", tmp_path).stdout
    report = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "Resets each second with +1" in report
    assert "Left: the angle" in report


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--reference", "NOBODY"], "not among the stations: BUS_57"),
        (["--frequency", 50], "more than 5 Hz from the PMUs' nominal 60 Hz"),
        (["--frequency", "nan"], "--frequency must be a number above zero"),
        (["--skew-limit", 0], "--skew-limit must be a number above zero"),
        (["--channel", "VX"], "has no channel 'VX'"),
    ],
)
def test_bad_options_get_one_line(cli, resetting, options, words):
    assert words in refusal(cli, "clock", resetting, *options)
