"""Signals and whole tests through the unmodified drivers and the virtual instruments."""

import json

import numpy as np
import pytest

from hil.bench.interface import Mode
from hil.bench.reports import decode
from hil.bench.rig import describe_rig, open_rig
from hil.bench.signal import INPUTS, Modulation, Ramp, Step, Tone
from hil.procedures.compliance.qualify import qualify
from tests.hil.bench.rig.rigs import saved, shipped, signal, variant


def with_driver(folder, driver, **source_keys):
    data = shipped()
    for source in data["source"]:
        source |= {"driver": driver, **source_keys}
    return saved(folder, data)


def worst_tve_percent(bench, played):
    capture = bench.measure(played)
    reports = decode(capture.pmu)
    time_s = (reports.time_ns - capture.origin_ns) / 1e9
    judged = (time_s >= 1) & (time_s <= played.duration_s - 1)
    true = played.truth(time_s[judged]).phasors
    errors = [reports.phasors[name][judged] / true[:, INPUTS.index(name)] - 1 for name in bench.setup.wired]
    return 100 * np.abs(errors).max()


@pytest.mark.parametrize(
    ("driver", "change"),
    [
        ("keysight-33500b", Ramp(0.2, 1, 3)),
        ("rigol-dg1000z", Modulation(0.3, angle_rad=0.1)),
        ("rigol-dg4000", Tone(180, 0.1, 0)),
        ("siglent-sdg1000x", Modulation(1.0, depth=0.1)),
        ("siglent-sdg2000x", Ramp(-0.2, 1, 3)),
        ("tektronix-afg3000", Modulation(0.3, depth=0.1)),
    ],
)
def test_every_dialect_plays_in_phase_with_utc(tmp_path, driver, change):
    # Left uncorrected, the wires' gains and delays alone would give over 1 %.
    with open_rig(with_driver(tmp_path, driver)) as bench:
        assert worst_tve_percent(bench, signal(hertz=60.1)) < 0.06
        assert worst_tve_percent(bench, signal(change=change)) < 0.06


def test_ratios_and_terminated_inputs(tmp_path):
    data = shipped()
    data["pmu"][0] |= {"voltage_ratio": 2000.0, "current_ratio": 400.0}
    data["wire"][3] |= {"load_ohms": 50.0}
    data["wire"][4] |= {"load_ohms": 600.0, "delay_us": -900.0}
    with open_rig(saved(tmp_path, data)) as bench:
        assert worst_tve_percent(bench, signal(140_000, 400)) < 0.06
        assert worst_tve_percent(bench, signal(140_000, 400, change=Tone(120, 0.01, 2))) < 0.06


def test_a_template_starts_on_the_pulse(tmp_path):
    data = shipped()
    for source in data["source"]:
        source |= {"driver": "template", "template": shipped("example-template")["source"][0]["template"]}
    data["virtual"]["dialect"] = {source["name"]: "keysight-33500b" for source in data["source"]}
    with open_rig(saved(tmp_path, data)) as bench:
        assert worst_tve_percent(bench, signal(hertz=59.9)) < 0.06


def test_a_waiting_generator_holds_no_direct_voltage(instruments):
    with open_rig("virtual") as bench:
        for played in (signal(), signal(change=Step(2, 0.1))):
            origin_ns = bench.source.play(played)
            waiting = [
                each.volts(n, None, origin_ns, np.array([-0.3]))
                for each in instruments.values()
                for n in (1, 2)
            ]
            bench.source.stop()
            assert np.abs(waiting).max() < 0.02


@pytest.mark.parametrize(
    ("driver", "keys", "played", "reason"),
    [
        ("keysight-33500b", {}, signal(101), "VA would reach 101 V, above the safe limit of 100 V"),
        ("keysight-33500b", {}, signal(95, change=Step(2, 0.1)), "VA would reach 104.5 V"),
        ("keysight-33500b", {}, signal(amperes=2.6), "IA would reach 2.6 A, above the safe limit of 2.5 A"),
        ("keysight-33500b", {}, signal(0.01), "too little to set"),
        ("keysight-33500b", {"arbitrary_points": 0}, signal(change=Step(2, 0.1)), "plays only steady sines"),
        ("keysight-33500b", {"sample_rate_hz": 12000}, signal(change=Tone(3000, 0.1)), "at least 30000"),
        (
            "siglent-sdg1000x",
            {},
            signal(duration_s=10, change=Ramp(1, 1, 9)),
            "needs 60,000 points, and gen1",
        ),
        ("tektronix-afg3000", {}, signal(duration_s=23, change=Ramp(1, 1, 9)), "a waveform of 25 s needs"),
    ],
)
def test_what_is_beyond_the_bench_has_its_reason(tmp_path, driver, keys, played, reason):
    assert reason in describe_rig(with_driver(tmp_path, driver, **keys))[1](played)


def test_a_source_cannot_be_asked_for_more_volts_or_finer_steps_than_it_has(tmp_path):
    data = shipped()
    data["wire"][0] |= {"load_ohms": 50.0, "gain": 1.0}
    assert "5.657 V peak, and gives at most 5 V" in describe_rig(saved(tmp_path, data))[1](signal(80))
    data = shipped("virtual-serial")
    assert describe_rig(saved(tmp_path, data))[1](signal(6.93)) is None  # the reference sees what was played
    del data["timing"]["reference"], data["pmu"][1], data["virtual"]["pmu"]
    cannot_play = describe_rig(saved(tmp_path, data))[1]
    assert "only to 0.1 V" in cannot_play(signal(6.93))
    assert "only to 0.01 Hz" in cannot_play(signal(hertz=60.005))
    assert "plays only 45 to" in cannot_play(signal(hertz=44))


def test_the_emulated_pmu_takes_the_mode_of_the_test():
    with open_rig("virtual", Mode("M", 50, 10)) as bench:
        station = decode(bench.measure(signal(hertz=50)).pmu).station
    assert (station.name, station.nominal_hz, station.rate) == ("DUT", 50, 10)


def qualified(cli, rig, tests, *more):
    outcome = cli("qualify", rig, "--tests", tests, "--quick", "--jobs", 1, "--json", *more)
    return outcome.exit_code, json.loads(outcome.stdout)


def verdicts(result):
    return {check["name"]: check["verdict"] for check in result["checks"]}


def test_a_pmu_qualifies_through_a_scpi_bench_and_the_report_has_the_exchanges(cli, tmp_path):
    tests = "frequency,current,harmonics,phase_modulation,ramp,phase_step"
    status, result = qualified(cli, "virtual", tests, "--out", tmp_path)
    assert (status, result["verdict"]) == (0, "pass")
    assert "gen3 > SOUR2:DATA:ARB:DAC PMUHIL,<" in (tmp_path / "exchanges.log").read_text()
    assert "33622A,VIRTUAL" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_a_pmu_qualifies_through_a_serial_bench_against_its_reference(cli):
    status, result = qualified(cli, "virtual-serial", "frequency,voltage")
    assert (status, result["verdict"]) == (0, "pass")


def test_the_shipped_reference_does_not_hide_the_droop_of_an_m_class_filter():
    options = {"pmu_class": "M", "nominal_hz": 50, "rate": 10, "tests": "frequency", "quick": True}
    ideal, serial = (qualify(rig, **options).data["tests"][0] for rig in (None, "virtual-serial"))
    assert ideal["tve_percent"] > 0.4
    assert serial["tve_percent"] == pytest.approx(ideal["tve_percent"], abs=0.02)


@pytest.mark.parametrize("rig", ["virtual", "virtual-siglent", "virtual-serial"])
@pytest.mark.parametrize(
    ("defect", "tve_percent"),
    [({"offset_us": 40.0}, 100 * 2 * np.pi * 60 * 40e-6), ({"gain_error_percent": 1.2}, 1.2)],
)
def test_a_defective_pmu_fails(cli, tmp_path, rig, defect, tve_percent):
    status, result = qualified(cli, variant(tmp_path, rig, pmu={"DUT": defect}), "voltage")
    assert (status, result["verdict"]) == (1, "fail")
    assert result["tests"][0]["tve_percent"] == pytest.approx(tve_percent, abs=0.05)


def test_an_error_within_the_benchs_uncertainty_of_the_limit_is_inconclusive(cli, tmp_path):
    status, result = qualified(cli, variant(tmp_path, pmu={"DUT": {"gain_error_percent": 0.95}}), "voltage")
    assert (status, result["verdict"]) == (3, "inconclusive")


def test_without_timing_tve_is_inconclusive_but_magnitude_can_fail(cli, tmp_path):
    status, result = qualified(cli, "virtual-template", "frequency,ramp")
    found = verdicts(result)
    assert (status, found["frequency: TVE"], found["frequency: FE"]) == (3, "inconclusive", "pass")
    assert "plays only steady sines" in json.dumps(result["checks"])
    rig = variant(tmp_path, "virtual-template", pmu={"DUT": {"gain_error_percent": 1.2}})
    assert qualified(cli, rig, "voltage")[0] == 1
