"""`run --rig`: the scenario's faults are imposed on a PMU, and its own error is judged apart."""

import re

import numpy as np
import pytest

import hil
from hil.bench.emulated import emulated_pmu
from hil.bench.ideal import IdealSource
from hil.bench.interface import Mode
from hil.bench.listening import DeviceTap
from hil.errors import InputError
from hil.procedures.closed_loop.playable import refuse_what_no_rig_plays
from hil.procedures.closed_loop.real import fitted_to_rig
from hil.procedures.closed_loop.run import run
from hil.scenario import load_scenario
from hil.scenario.model import ScenarioPmu
from pmu_emulator.timing import VirtualTime
from pmu_emulator.waveform_level.settings import WaveformLevelSettings
from tests.hil.bench.rig.rigs import play, shipped
from tests.hil.procedures.compliance import faulty_algorithms as faulty

GENERATOR_RIGS = ["virtual", "virtual-rigol", "virtual-siglent", "virtual-tektronix"]
STEP = {"time_faults": [{"start_s": 10, "step_us": 30}]}
NO_ANTENNA = {"skew_ppm": 0.5, "dropouts": [{"kind": "gps", "start_s": 3, "duration_s": 100}]}
LYING = NO_ANTENNA | {"honest_flags": False}


def scenario(imposed=(), duration_s=8, **keys):
    pmus = [{"station": "DUT", "bus": 57, **dict(imposed)}, {"bus": 35, "skew_ppm": 8.0}, {"bus": 77}]
    return {"grid": "ieee123", "duration_s": duration_s, "pmu": pmus, **keys}


def rig(name="virtual", sources=2, **device):
    """Its voltages alone, from the slowest instruments that were measured."""
    keys = shipped(name)
    keys["source"], keys["wire"] = keys["source"][:sources], keys["wire"][: sources + 1]
    quirks = {source["name"]: ["slowest"] for source in keys["source"]}
    return keys | {"virtual": {"pmu": {"DUT": device}, "quirks": quirks}}


def outcome(keys, on):
    result = run(keys, rig=on)
    wrong = {check.name: check for check in result.checks if check.verdict != "pass"}
    return result.verdict, result.data["pmus"][0], wrong


@pytest.mark.parametrize("name", GENERATOR_RIGS)
def test_an_imposed_skew_is_recovered_and_an_imposed_step_is_named(name):
    _, pmu, wrong = outcome(scenario({"skew_ppm": 20, **STEP}, 20), rig(name))
    assert not wrong
    assert (pmu["true_skew_ppm"], pmu["true_offset_us"], pmu["status"]) == pytest.approx((20, 30, "stepped"))
    assert pmu["skew_ppm"] == pytest.approx(20, abs=1)
    assert pmu["own_tve_percent"] < 0.1 and pmu["own_wander_us"] < 0.2 and abs(pmu["own_skew_ppm"]) < 0.1


@pytest.mark.parametrize("name", GENERATOR_RIGS)
def test_a_pmu_that_runs_free_without_a_flag_fails(name):
    verdict, pmu, wrong = outcome(scenario({"skew_ppm": 20}), rig(name, **LYING))
    assert (verdict, pmu["own_drift_us_s"]) == ("fail", pytest.approx(0.5, abs=0.02))
    assert "drifts by +0.5 µs a second, without a flag" in wrong["DUT own time wander"].detail


def test_what_is_played_is_what_a_pmu_with_that_clock_reports():
    """The twin's own clock moves its sampling instants, and shares no code with the playing of a shift."""
    clock = {"offset_us": 7.0, "skew_ppm": -30.0}

    def reported(device, error_s):
        played = play(rig(**device), {"DUT": lambda time_s: np.exp(2j * time_s)}, 2, 50, 50, error_s)["DUT"]
        return played.voltages.phasors[(played.time_s >= 0) & (played.time_s < 2)]

    imposed = reported({"skew_ppm": 0.0}, lambda time_s: 7e-6 - 30e-6 * (time_s % 1))
    own = reported(clock, np.zeros_like)
    assert np.abs(imposed[:, -1] / own[:, -1] - 1).max() < 3e-4  # of an error of 7e-3


def test_an_imposed_holdover_is_flagged_and_link_faults_are_laid_over_the_stream():
    dropouts = [
        {"kind": "gps", "start_s": 4, "duration_s": 9},
        {"kind": "frames", "start_s": 1, "duration_s": 0.5},
    ]
    late = [{"at_s": 2, "delay_ms": 2500}, {"at_s": 3, "delay_ms": 0}]
    keys = {"skew_ppm": 5, "dropouts": dropouts, "duplicate_percent": 10, "changes": late}
    _, pmu, wrong = outcome(scenario(keys, 12), rig())
    assert (pmu["status"], pmu["frames_received"], pmu["frames_lost"]) == ("holdover", 345, 15)
    # The third second comes late, and holds the fourth back until 5.47 s.
    assert pmu["frames_used"] == 345 - 60
    assert not [name for name in wrong if "own" in name or "raw" in name]


def test_sensor_errors_are_played_and_noise_is_laid_over():
    _, pmu, _ = outcome(scenario({"ratio_error_percent": 3, "phase_error_deg": np.degrees(0.04)}, 2), rig())
    assert pmu["raw_tve_percent"] == pytest.approx(100 * abs(1.03 * np.exp(0.04j) - 1), abs=0.01)
    assert pmu["own_tve_percent"] < 0.01
    _, pmu, _ = outcome(scenario({"magnitude_noise_percent": 1}, 2), rig())
    assert pmu["own_tve_percent"] < 0.01 and 1.5 < pmu["raw_tve_percent"] < 4.5


def test_a_long_filter_that_spreads_an_imposed_jump_is_not_blamed():
    keys = {"skew_ppm": 20, "time_faults": [{"start_s": 4.4, "step_us": 500}]}
    _, _, wrong = outcome(scenario(keys, rate=10), rig(filter_class="M"))
    own = {name: check.verdict for name, check in wrong.items() if "own" in name or "raw" in name}
    # No frame is clear of a jump, and what was not judged cannot pass.
    assert own == {"DUT own FE": "inconclusive", "DUT own RFE": "inconclusive"}


@pytest.mark.parametrize(
    ("imposed", "device", "name", "verdict", "said"),
    [
        # The estimator makes up for it.
        ({}, {"skew_ppm": 45.0}, "raw TVE", "fail", "against what was played"),
        # The two cancel, so the frames look perfect.
        ({"offset_us": 40}, {"offset_us": -40.0}, "raw TVE", "fail", "against what was played"),
        ({"skew_ppm": 20}, {"skew_ppm": -20.0}, "skew error", "inconclusive", "within 20 for the PMU's own"),
        (
            {"skew_ppm": 20},
            {"time_faults": [{"start_s": 11, "step_us": 4}]},
            "own time wander",
            "fail",
            "moves by 4",
        ),
        ({}, NO_ANTENNA | {"skew_ppm": 0.01}, "own time lock", "fail", "not imposed"),
    ],
)
def test_the_pmus_own_fault_gives_no_pass(imposed, device, name, verdict, said):
    _, _, wrong = outcome(scenario(imposed), rig(**device))
    assert wrong[f"DUT {name}"].verdict == verdict
    assert said in wrong[f"DUT {name}"].detail


def test_a_lone_source_that_cannot_report_its_lock_leaves_a_drift_open():
    verdict, _, wrong = outcome(scenario(), rig("virtual-siglent", sources=1, **LYING))
    assert verdict == "inconclusive"
    assert "lost the 10 MHz" in wrong["DUT own time wander"].detail


def test_the_diagnosis_of_a_fault_is_no_pass_unless_it_is_expected():
    lenient = rig(**LYING)
    lenient["pmu"][0]["time_wander_us"] = 50
    verdict, pmu, wrong = outcome(scenario(duration_s=15), lenient)
    assert (verdict, list(wrong)) == ("inconclusive", ["DUT diagnosis"])
    assert outcome(scenario({"expect": pmu["status"]}, 15), rig(**LYING))[0] == "pass"


def test_with_nothing_imposed_the_pmus_own_skew_is_the_truth():
    result = run(scenario(duration_s=4), rig=rig(skew_ppm=12.0))
    real, emulated, _ = result.data["pmus"]
    assert (result.verdict, real["on_rig"], emulated["on_rig"]) == ("pass", True, False)
    assert (real["frames_received"], real["frames_lost"]) == (120, 0)
    assert (real["true_skew_ppm"], real["skew_ppm"]) == pytest.approx((12, 12), abs=0.3)
    assert emulated["skew_ppm"] == pytest.approx(8, abs=3)
    assert "OUTP" in result.sections[-1].text.upper()


@pytest.mark.parametrize("points", [16_384, 0])
def test_the_default_scenario_fits_any_rig(points):
    small = rig()
    for source in small["source"]:
        source["arbitrary_points"] = points
    fitted = fitted_to_rig(load_scenario().model_copy(update={"duration_s": 4}), small)
    assert [pmu.station for pmu in fitted.pmus()[:2]] == ["DUT", "BUS_35"]
    _, pmu, wrong = outcome(fitted, small)
    assert not wrong and (abs(pmu["true_skew_ppm"]) > 0.1) == bool(points)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        (scenario({"station": "OTHER"}), "give one the station 'DUT'"),
        (scenario(estimator={"kind": "gt"}), "true clock errors"),
        (scenario(duration_s=86_400), "at most 3600 s"),
        (scenario(leap_second={"at_s": 3}), "leap_second: a rig cannot play"),
        (
            scenario({"stamp_faults": [{"start_s": 1, "seconds": 1}]}),
            "pmu[1].stamp_faults: a rig cannot impose",
        ),
        (
            scenario({"changes": [{"at_s": 1, "ratio_error_percent": 1}]}),
            "pmu[1].changes[1].ratio_error_percent",
        ),
        (
            scenario(every_pmu={"outlier_percent": 1}),
            "every_pmu.outlier_percent: a rig cannot impose this on DUT",
        ),
        (scenario({"offset_us": 1e6}), "offset_us: the clock of DUT gets 1000 ms off"),
    ],
)
def test_what_a_rig_cannot_play_is_refused_by_name(keys, cause):
    with pytest.raises(InputError, match=re.escape(cause)):
        run(keys, rig="virtual")


def test_so_is_a_key_that_is_added_later_unless_it_has_its_default():
    class Later(ScenarioPmu):
        sparkle: int = 0

    loaded = load_scenario(scenario({"outlier_percent": 0}, every_pmu={"outlier_percent": 1}))
    refuse_what_no_rig_plays(loaded, ["DUT"])
    later = Later(station="DUT", bus=57, outlier_percent=0, sparkle=1)
    with pytest.raises(InputError, match="sparkle: a rig cannot impose"):
        refuse_what_no_rig_plays(loaded.model_copy(update={"pmu": (later,)}), ["DUT"])


def test_frequency_rocof_and_currents_are_judged_on_any_bench():
    def wrong(algorithm):
        mode, timeline = Mode("P", 60, 30), VirtualTime(1_800_000_000 * 10**9)
        source = IdealSource(timeline)
        pmu = emulated_pmu(
            WaveformLevelSettings(), mode, source.waveform, timeline.now_ns(),
            rated_voltage_v=70, rated_current_a=5, algorithm=algorithm,
        )  # fmt: skip
        bench = hil.Bench(
            hil.Setup("Mine", "pps", hil.Uncertainty(), 70, 5), source, DeviceTap(pmu, timeline)
        )
        return list(outcome(scenario({"skew_ppm": 20}, 4, frequency={"offset_hz": 0.02}), bench)[2])

    def careless(window):
        phasors, frequency_hz, rocof_hz_s = faulty.dead_band(window)
        return phasors * np.repeat([1, 1.02], 3), frequency_hz, rocof_hz_s + 0.5

    assert wrong(None) == []
    assert wrong(careless) == ["DUT raw TVE of the currents", "DUT own FE", "DUT own RFE"]


def test_currents_that_the_rig_cannot_play_are_left_off_and_said_to_be():
    weak = shipped()
    weak["limits"]["amperes"] = 0.5
    result = run(scenario(duration_s=3), rig=weak)
    assert result.verdict == "pass" and result.to_json()["pmus"][0]["own_current_tve_percent"] is None
    assert any("Not judged: the currents of DUT, since IA would reach" in note for note in result.notes)
