"""Sources that are digital, or that stop short of the highest harmonic."""

import numpy as np
import pytest

import hil
from hil.bench.rig import load_rig
from hil.bench.rig.programs import program_for
from hil.bench.rig.terminal_signal import demands_of
from hil.bench.signal import Tone
from tests.hil.bench.rig.rigs import shipped, signal
from tests.hil.procedures.compliance.benches import qualify_on


class Publisher:
    channels, max_volts_rms, starts_on_pps, arbitrary_points = 1, 200.0, True, 10**6
    connect = load = set_outputs = outputs_on = print


def digital(rate_hz=4000, pmu=(), **source):
    return {
        "name": "Sampled values",
        "source": [{"name": "sv", "driver": Publisher, "address": "1", "sample_rate_hz": rate_hz, **source}],
        "pmu": [{"station": "DUT", "nominal_volts": 70, "address": "tcp://127.0.0.1:1", **dict(pmu)}],
        "wire": [{"source": "sv", "channel": 1, "input": "VA"}],
        "timing": {"pps": True},
        "limits": {"volts": 100},
        "uncertainty": dict.fromkeys(
            ("magnitude_percent", "phase_deg", "time_us", "frequency_hz", "rocof_hz_s"), 0
        ),
    }


def planned(rig):
    result = hil.qualify(rig, tests="harmonics", dry_run=True)
    return result.data["tests"][0]["points"], result.data["tests"][0]["not_run"]


def test_an_ideal_source_plays_what_its_samples_can_hold():
    assert planned(digital(ideal=True)) == (32, "17 of 49 points were not run: the source stops at 2000 Hz")
    with pytest.raises(hil.InputError, match="no real bench is exact"):
        planned(digital())


def test_what_cannot_exist_at_the_pmus_input_is_not_missed():
    assert planned(digital(4800, {"input_rate_hz": 4800}, ideal=True)) == (38, None)


def test_an_ideal_source_gets_the_formulas_samples_at_its_own_rate():
    rig = load_rig(digital(ideal=True))
    ((wire, demand),) = demands_of(signal(change=Tone(1980, 0.1)), rig, rig.pmu[0]).items()
    program = program_for(rig, wire, demand)
    time_s = program.delay_s + np.arange(3 * len(program.volts)) / 4000
    expected = 70 * np.sqrt(2) * (np.cos(120 * np.pi * time_s) + 0.1 * np.cos(3960 * np.pi * time_s))
    assert program.rate_hz == 4000 and np.tile(program.volts, 3) == pytest.approx(expected, abs=1e-4)


def test_a_tone_beyond_an_amplifier_never_passes():
    rig = shipped()
    rig["source"][2]["highest_hz"] = 150
    result = hil.qualify(rig, rate=10, tests="harmonics", quick=True)
    assert result.verdict == "inconclusive"
    assert result.data["tests"][0]["not_run"] == "7 of 8 points were not run: gen3 stops at 150 Hz"


@pytest.mark.parametrize(("highest_hz", "verdict"), [(None, "inconclusive"), (3000, "pass")])
def test_harmonics_pass_only_on_a_bench_that_states_its_bandwidth(highest_hz, verdict):
    assert qualify_on("harmonics", modelled_time=False, highest_hz=highest_hz).verdict == verdict


def test_a_dry_run_asks_for_the_bandwidth():
    rig = digital()
    rig["uncertainty"] |= {"magnitude_percent": 0.1, "time_us": 1}
    assert any("highest_hz" in note for note in hil.qualify(rig, tests="harmonics", dry_run=True).notes)


@pytest.mark.parametrize(("pmu", "verdict"), [({}, "pass"), ({"offset_us": 40}, "fail")])
def test_ideal_sources_from_end_to_end(pmu, verdict):
    """Half a sample is 104 µs here, or 4 % TVE."""
    rig = shipped()
    rig["source"] = [each | {"ideal": True, "sample_rate_hz": 4800} for each in rig["source"]]
    rig["virtual"]["pmu"] = {"DUT": pmu}
    assert hil.qualify(rig, rate=10, tests="amplitude_modulation,voltage", quick=True).verdict == verdict
