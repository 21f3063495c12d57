"""Every finding of `rig check`, on a bench that deserves it."""

import json
import re

import numpy as np
import pytest

from hil.errors import InputError
from hil.instruments.program import Arbitrary
from hil.procedures.rig_tools.check import check_rig
from tests.hil.bench.rig.rigs import saved, shipped, variant


def findings(result):
    return {check.name: check.detail for check in result.checks if check.verdict != "pass"}


def test_a_sound_bench_passes_and_everything_is_identified(cli):
    outcome = cli("rig", "check", "virtual", "--json")
    result = json.loads(outcome.stdout)
    assert (outcome.exit_code, result["verdict"]) == (0, "pass")
    assert [device["name"] for device in result["devices"]] == ["gen1", "gen2", "gen3", "DUT"]
    kinds = {check["name"].split(": ")[1] for check in result["checks"]}
    assert kinds >= {"time lock", "10 MHz lock", "wiring", "phase order", "scale", "arbitrary waveform"}


@pytest.mark.parametrize("rig", ["virtual-rigol", "virtual-siglent", "virtual-tektronix"])
def test_so_do_the_other_dialects(rig):
    assert check_rig(rig).verdict == "pass"


@pytest.mark.parametrize("rig", ["virtual-serial", "virtual-template"])
def test_only_a_low_level_is_played(rig):
    result = check_rig(rig)
    assert result.verdict == "pass"
    assert set(re.findall(r"VOLT:AC (\S+)\n", result.sections[-1].text)) == {"0", "12"}
    with pytest.raises(InputError, match="1 to 100 %"):
        check_rig("virtual", level_percent=120)


def miswired(*wires):
    return {"miswire": [{"source": source, "channel": channel, **keys} for source, channel, keys in wires]}


def faulty(kind):
    return {"fault": [{"source": "gen3", "kind": kind}]}


@pytest.mark.parametrize(
    ("rig", "virtual", "expected"),
    [
        (
            "virtual",
            {"dialect": {"gen2": "rigol-dg4000"}},
            {"gen2: identity": "DG4162.*check address and driver"},
        ),
        ("virtual", faulty("no-10mhz"), {"gen3: set to 10 MHz": "check the 10 MHz cable"}),
        ("virtual-siglent", faulty("no-10mhz"), {"gen3, seen by DUT: 10 MHz lock": r"drifts by \+3\.\d+ µs"}),
        ("virtual", faulty("no-pps"), {"DUT IB: wiring": "1PPS cable of gen3", "DUT IC: wiring": "1PPS"}),
        ("virtual", {"pmu": {"DUT": {"station": "ANOTHER"}}}, {"DUT: identity": "holds ANOTHER"}),
        (
            "virtual",
            {"pmu": {"DUT": {"dropouts": [{"kind": "gps", "start_s": 0, "duration_s": 999}]}}},
            {"DUT: time lock": "check its antenna"},
        ),
        ("virtual", {"pmu": {"DUT": {"offset_us": 1e6}}}, {"DUT: agrees with this computer's clock": "NTP"}),
        (
            "virtual",
            miswired(
                ("gen1", 2, {"input": "VC"}), ("gen2", 1, {"input": "VB"}), ("gen3", 1, {"input": "nothing"})
            ),
            {
                "DUT VB: wiring": "gen1 channel 2 arrives at VC; move it to VB",
                "DUT VC: wiring": "gen2 channel 1 arrives at VB",
                "DUT IB: wiring": "nothing comes from gen3 channel 1",
            },
        ),
        (
            "virtual",
            miswired(
                ("gen1", 2, {"load_ohms": 50.0}),
                ("gen2", 1, {"gain": 1.1}),
                ("gen2", 2, {"gain": -1.0}),
                ("gen3", 2, {"delay_us": 139.2}),
            ),
            {
                "DUT VB: scale": r"reads 0\.(5|4999).*`load_ohms = 50`",
                "DUT VC: scale": "reads 1.1.*`ratio`",
                "DUT IA: phase order": "leads of gen2 channel 2 are reversed",
                "DUT IA: angle to UTC": "reversed",
                "DUT IC: angle to UTC": "100 µs late; calibrate the `delay_us` of gen3 channel 2",
            },
        ),
    ],
)
def test_what_is_wrong_is_named_with_its_remedy(tmp_path, rig, virtual, expected):
    result = check_rig(variant(tmp_path, rig, **virtual))
    found = findings(result)
    assert result.verdict == "fail"
    assert found.keys() == expected.keys()
    for name, pattern in expected.items():
        assert re.search(pattern, found[name]), found[name]


def test_phases_that_turn_the_wrong_way(tmp_path):
    third_us = 1e6 / 60 / 3
    data = shipped("virtual-template")
    data["wire"][1]["delay_us"] = -third_us / 2
    data["virtual"] |= miswired(("mains", 2, {"delay_us": third_us / 2}))
    assert "turn the wrong way" in findings(check_rig(saved(tmp_path, data)))["DUT VB: phase order"]


def test_a_waveform_that_comes_late(tmp_path):
    data = shipped()
    data["source"][2]["sample_delay"] = -0.5  # one sample at 48 kHz is 20.8 µs
    found = findings(check_rig(saved(tmp_path, data)))
    assert found.keys() == {"DUT IB: arbitrary waveform", "DUT IC: arbitrary waveform"}
    assert re.search(r"\+2[01]\.\d µs later.*`sample_delay`", found["DUT IB: arbitrary waveform"])


def test_a_driver_that_takes_the_amplitude_for_the_dacs_range_is_found_out(tmp_path, monkeypatch):
    def about_zero(self, lowest, highest, dtype):
        return np.rint(self.volts * 2 * highest / self.span_volts).astype(dtype).tobytes()

    monkeypatch.setattr(Arbitrary, "span_volts", property(lambda self: 2.0 * float(np.abs(self.volts).max())))
    monkeypatch.setattr(Arbitrary, "centre_volts", 0.0)
    monkeypatch.setattr(Arbitrary, "codes", about_zero)
    data = shipped()
    data["source"], data["wire"] = data["source"][:1], data["wire"][:1]
    found = findings(check_rig(saved(tmp_path, data)))
    assert re.search(r"1\.0(5|49\d?) times as large.*scales", found["DUT VA: arbitrary waveform"])


def test_a_pmu_that_is_not_known_to_report_a_wired_input(tmp_path):
    data = shipped()
    data["pmu"][0]["channels"] = {"V1": "VA"}
    assert "known to be VA" in findings(check_rig(saved(tmp_path, data)))["DUT: channels"]


def test_a_pmu_that_stamps_most_of_a_second_early(tmp_path):
    found = findings(check_rig(variant(tmp_path, pmu={"DUT": {"offset_us": -500_000.0}})))
    assert "not confirmed" in found["gen1, seen by DUT: second that fired"]


def test_a_wrong_frequency(tmp_path):
    rig = variant(tmp_path, "virtual-template", pmu={"DUT": {"skew_ppm": 1000.0}})
    assert "reads 59.9" in findings(check_rig(rig))["DUT: frequency"]


def test_a_silent_instrument_is_inconclusive_and_the_others_are_still_asked(cli, tmp_path):
    outcome = cli(
        "rig", "check", variant(tmp_path, "virtual", 0.05, fault=[{"source": "gen1", "kind": "cut-cable"}])
    )
    assert outcome.exit_code == 3
    assert "check its power, cable and address" in outcome.stdout
    assert "33622A" in outcome.stdout
