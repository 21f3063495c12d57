"""Each defective PMU fails the test that should catch it, and the report says why."""

import math
import re

import numpy as np
import pytest

from hil.procedures.compliance.qualify import qualify
from hil.results.check import Verdict
from tests.hil.procedures.compliance import faulty_algorithms as faulty
from tests.hil.procedures.compliance.benches import check_of

TVE_PER_US = 100 * 2 * math.pi * 60e-6
END_TAG = {"algorithm": faulty.tagged_at_the_end, "window_cycles": 4}
END_TAG_S = 15 / 960
RINGING = {"algorithm": faulty.ringing, "window_cycles": 4}
SLUGGISH = {"algorithm": faulty.sluggish_frequency, "window_cycles": 10}
FALLING_BACK = {"algorithm": faulty.Echoing([0, 0, 0, -0.08, -0.08])}
LAST_SECOND = {"algorithm": faulty.Counting(faulty.wrong_in_the_last_second)}
LIAR = {"skew_ppm": 10, "honest_flags": False}

# The PMU, the check that it fails, the value that theory gives (or None), and words of the explanation.
DEFECTS = {
    "40 µs offset": ({"offset_us": 40}, "phase: TVE", 40 * TVE_PER_US, "a clock 40 µs ahead"),
    "40 µs offset, off nominal": ({"offset_us": 40}, "frequency: TVE", 1.56, "a clock 40"),
    "40 µs offset, clock": ({"offset_us": -40}, "clock: offset", 40, "40 µs behind UTC"),
    "a cycle of offset": ({"offset_us": 1e6 / 60}, "clock: offset", 1e6 / 60, "ahead of UTC"),
    "35 ppm sawtooth": ({"skew_ppm": 35}, "phase: TVE", 35 * 29 / 30 * TVE_PER_US, "a clock's sawtooth"),
    "35 ppm sawtooth, clock": ({"skew_ppm": 35}, "clock: sawtooth", 35, "ppm fast between pulses"),
    "1.2 % gain": ({"gain_error_percent": 1.2}, "voltage: TVE", 1.2, "magnitude +1.20"),
    "P filter sold as M": (
        {"filter_class": "P", "class": "M"},
        "out_of_band: TVE",
        None,
        "over the limit at",
    ),
    "M filter sold as P": ({"filter_class": "M"}, "phase_step: TVE response time", None, "+10°"),
    "no off-nominal correction": ({"algorithm": faulty.one_cycle_dft}, "frequency: TVE", None, "at 58 Hz"),
    "tag at the end": (END_TAG, "frequency: TVE", 100 * 2 * math.pi * 2 * END_TAG_S, "tag 15.6 ms after"),
    "tag at the end, step": (END_TAG, "magnitude_step: delay", None, "after the step"),
    "tag at the end, ramp": (END_TAG, "ramp: FE", END_TAG_S, "Hz/s"),
    "no ROCOF, modulation": ({"algorithm": faulty.no_rocof}, "phase_modulation: RFE", 0.8 * math.pi, "2 Hz"),
    "dead band": ({"algorithm": faulty.dead_band}, "frequency: FE", 0.02, "at 60.02 Hz"),
    "swapped phases": ({"phase_order": "ACB"}, "voltage: TVE", None, "phases are swapped"),
    "late reports": ({"processing_ms": 60}, "latency: latency", 60 + 1000 * (16 + 6) / 960, "modelled"),
    "ringing": (RINGING, "magnitude_step: overshoot", None, "-10 %"),
    "sluggish frequency": (SLUGGISH, "phase_step: FE response time", None, "+10°"),
    "sluggish ROCOF": (SLUGGISH, "phase_step: RFE response time", None, "+10°"),
    "held magnitude": ({"algorithm": faulty.rated_voltage}, "amplitude_modulation: TVE", 100 / 9, "on V"),
    "no ROCOF": ({"algorithm": faulty.no_rocof}, "ramp: RFE", 1, "Hz/s"),
    "saturating currents": ({"algorithm": faulty.compressing}, "current: TVE", 2.5, "at 200 %, on I"),
    "no anti-alias filter": ({"anti_alias": False, "class": "M"}, "harmonics: TVE", 10, "harmonic 1"),
    "noisy ADC": ({"noise_percent": 0.05}, "frequency: RFE", None, "worst at"),
    "falling back": (FALLING_BACK, "magnitude_step: overshoot", 8, "undershoot after the transition"),
    "lost after 25 s": (
        {"algorithm": faulty.Counting(faulty.lost_after_25_s)},
        "latency: FE",
        5,
        "first 25 s",
    ),
    "lost in holdover": ({"algorithm": faulty.Counting(faulty.lost_after_25_s)}, "holdover: TVE", 50, "25 s"),
    "one in 7 s": ({"algorithm": faulty.Counting(faulty.one_wrong_in_7_s)}, "latency: TVE", 2.5, "5 of 1045"),
    "one in 7 s, clock": ({"algorithm": faulty.Counting(faulty.one_wrong_in_7_s)}, "clock: TVE", 2.5, "1 of"),
    "at the end": (LAST_SECOND, "voltage: TVE", 2.5, "magnitude +2.5"),
    "after the ramp": (LAST_SECOND, "ramp: FE", 1, "worst at"),
    "currents without angles": (
        {"algorithm": faulty.currents_at_the_voltages_angles},
        "unbalance: TVE",
        200 * math.sin(math.radians(75)),
        "reversed power",
    ),
    "made-up phases": ({"algorithm": faulty.phases_made_from_a}, "unbalance: TVE", None, "unequal phases"),
    "made-up sequence": ({"algorithm": faulty.positive_sequence_from_a}, "unbalance: TVE", None, "on I1"),
    "late leap": ({"leap_late_s": 3}, "leap_second: wrong time tags", 60, "from +1 s to +2.97 s"),
    "ignored leap": ({"leap_late_s": 99}, "leap_second: wrong leap-second flags", None, "from -1 s"),
    "lying about lock": (LIAR, "holdover: time to flag lost sync", 70, "still claimed sync"),
    "lying in holdover": (LIAR, "holdover: error beyond what the flags claim", 690, "under 0.1 µs"),
    "lying while locked": (LIAR, "clock: error beyond what the flags claim", 4.9, "under 0.1 µs"),
}


def run(tests, **pmu):
    options = {"pmu_class": pmu.pop("class", "P"), "algorithm": pmu.pop("algorithm", None)}
    return qualify(rate=30, tests=tests, quick=True, pmu=pmu, **options)


@pytest.mark.parametrize("defect", DEFECTS)
def test_a_defect_fails_the_test_that_should_catch_it(defect):
    pmu, name, value, words = DEFECTS[defect]
    result = run(name.partition(":")[0], **pmu)
    check = next(check for check in result.checks if check.name == name)
    assert (result.verdict, check.verdict) == (Verdict.FAIL, Verdict.FAIL)
    assert words in check.detail
    assert value is None or check.value == pytest.approx(value, rel=0.03)


@pytest.mark.parametrize("decay_s", [2, 30])
def test_an_overshoot_that_has_not_died_away_does_not_pass(decay_s):
    result = run("magnitude_step", algorithm=faulty.Echoing(0.08 * np.exp(-np.arange(120) / 30 / decay_s)))
    check = check_of(result, "magnitude_step: overshoot")
    assert check.value < 5 and check.verdict == Verdict.INCONCLUSIVE and "has not settled" in check.detail


def test_interpolation_alone_does_not_fail_a_response_time():
    """A window of 3.2 cycles takes 32 ms, which samples 10 ms apart cannot show."""

    def trapezium(window):
        weights = np.convolve(np.ones(24), np.ones(28))
        phasors = (
            np.sqrt(2) / weights.sum() * weights * np.exp(-120j * np.pi * window.time_s) @ window.samples
        )
        return phasors, 60, 0

    def response(rate):
        result = qualify(
            rate=rate, tests="magnitude_step", quick=True, algorithm=trapezium, pmu={"window_cycles": 3.125}
        )
        return check_of(result, "magnitude_step: TVE response time")

    fine, coarse = response(60), response(10)
    assert fine.verdict == Verdict.PASS
    assert coarse.value > coarse.limit and coarse.verdict == Verdict.INCONCLUSIVE
    assert "samples 10 ms apart" in coarse.detail


def test_a_p_filter_sold_as_m_is_worst_at_the_edge_of_the_band():
    tve, fe = run("out_of_band", filter_class="P", **{"class": "M"}).checks
    assert re.match("worst at (45|75) Hz on", tve.detail) and fe.verdict == Verdict.FAIL
    # The two-cycle triangle passes sinc²(15 / 60) of the 10 % interferer.
    assert tve.value == pytest.approx(10 * (math.sin(math.pi / 4) / (math.pi / 4)) ** 2, rel=0.2)


@pytest.mark.parametrize("pmu", [{"offset_us": 24}, {"gain_error_percent": -0.9}, {"phase_error_deg": 0.5}])
def test_the_same_defects_pass_while_they_are_within_the_limits(pmu):
    assert run("frequency,voltage,clock", **pmu).verdict == Verdict.PASS


@pytest.mark.parametrize("pmu_class", "PM")
@pytest.mark.parametrize("skew_ppm", [-20, 0.1, 3])
def test_the_clock_tests_measure_an_honest_clock(pmu_class, skew_ppm):
    result = run("clock,holdover", offset_us=4, skew_ppm=skew_ppm, **{"class": pmu_class})
    clock, holdover = result.data["clock_tests"]
    assert result.verdict == Verdict.PASS
    assert clock["offset_us"] == pytest.approx(4, abs=0.1)
    assert clock["sawtooth_ppm"] == pytest.approx(skew_ppm, rel=0.01, abs=0.01)
    assert holdover["drift_ppm"] == pytest.approx(skew_ppm, rel=0.01)
    one_percent_us = math.copysign(1e4 / (2 * math.pi * 60), skew_ppm)
    assert holdover["time_to_1_percent_s"] == pytest.approx(
        (one_percent_us - 4) / skew_ppm, rel=0.03, abs=0.04
    )


def test_a_dead_band_just_wider_than_the_limit_fails():
    def narrow(window):
        phasors, frequency_hz, rocof_hz_s = faulty.P_CLASS(window)
        return phasors, 60.0 if abs(frequency_hz - 60) < 0.007 else frequency_hz, rocof_hz_s

    assert qualify(rate=10, tests="frequency", algorithm=narrow).verdict == "fail"
