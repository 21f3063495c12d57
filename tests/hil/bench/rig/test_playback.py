"""`run --rig`: a scenario's bus voltages through the generators."""

import json

import numpy as np
import pytest

from hil.errors import BenchError, InputError
from hil.sources.streams.align import voltage_of
from tests.hil.bench.rig.rigs import play, saved, shipped, variant


def wandering(time_s):
    return (0.97 + 0.02 * np.sin(time_s)) * np.exp(1j * (0.3 * np.cos(0.7 * time_s) + 0.2 * time_s))


def turning(time_s):
    return 1.02 * np.exp(1j * (2 * np.pi * 0.05 * time_s - 0.1))


def two_pmus(folder):
    data = shipped()
    data["pmu"] = [
        {"station": "A", "nominal_volts": 70.0},
        {"station": "B", "nominal_volts": 5.0, "voltage_ratio": 24.0},
    ]
    for wire in data["wire"]:
        first = wire["input"][0] == "V"
        wire |= {
            "input": "V" + wire["input"][1],
            "pmus": ["A" if first else "B"],
            "ratio": 20.0 if first else 1.0,
        }
    return saved(folder, data)


def test_each_pmu_reports_its_own_bus(tmp_path):
    voltages = {"A": wandering, "B": turning}
    played = play(two_pmus(tmp_path), voltages, 5, 50, 25)
    for station, voltage_pu in voltages.items():
        samples, time_s = played[station].voltages, played[station].time_s
        within = (time_s >= 0) & (time_s < 5)
        assert within.sum() == 125
        true = voltage_pu(time_s[within])
        assert np.abs(voltage_of(samples)[within] / true - 1).max() < 5e-4


def test_what_cannot_be_played_is_refused(tmp_path):
    with pytest.raises(InputError, match="1,209,000 points, and gen1 holds 1,000,000"):
        play("virtual", {"DUT": wandering}, 400)
    with pytest.raises(InputError, match="above the safe limit"):
        play("virtual", {"DUT": lambda time_s: 2 * turning(time_s)}, 5)
    with pytest.raises(InputError, match="needs a rig with 1PPS"):
        play("virtual-serial", {"DUT": turning}, 5)
    data = shipped()
    data["pmu"].append(data["pmu"][0] | {"station": "TWIN"})
    with pytest.raises(InputError, match="two buses"):
        play(saved(tmp_path, data), {"DUT": turning, "TWIN": wandering}, 5)


@pytest.mark.parametrize(("rig", "kind"), [("virtual", "cut-signal"), ("virtual-tektronix", "no-10mhz")])
def test_a_fault_during_the_run_is_the_benchs(tmp_path, rig, kind):
    fault = {"source": "gen2", "kind": kind, "after_s": 3.0}
    with pytest.raises(BenchError):
        play(variant(tmp_path, rig, fault=[fault]), {"DUT": turning}, 8)


@pytest.mark.parametrize(("skew_ppm", "offset_us", "status"), [(12.0, 0.0, 0), (0.0, 60.0, 1)])
def test_run_finds_the_clock_of_the_pmu_on_the_rig(cli, tmp_path, skew_ppm, offset_us, status):
    scenario = tmp_path / "scenario.toml"
    scenario.write_text(
        'grid = "ieee123"\nduration_s = 20\n[[pmu]]\nstation = "DUT"\nbus = 57\n'
        "[[pmu]]\nbus = 13\nskew_ppm = -8.0\n"
    )
    rig = variant(tmp_path, pmu={"DUT": {"skew_ppm": skew_ppm, "offset_us": offset_us}})
    outcome = cli("run", scenario, "--rig", rig, "--json")
    real, emulated = json.loads(outcome.stdout)["pmus"]
    assert outcome.exit_code == status
    assert (real["frames_received"], real["skew_ppm"]) == (600, pytest.approx(skew_ppm, abs=1))
    assert emulated["skew_ppm"] == pytest.approx(-8, abs=2)
