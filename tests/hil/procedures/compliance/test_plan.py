import numpy as np
import pytest

from hil.bench.ideal import IdealBench
from hil.bench.interface import Mode
from hil.procedures.compliance.editions import EDITIONS, IN_FORCE
from hil.procedures.compliance.suite import TESTS, make_plan


def plan(mode, tests=TESTS, quick=False, harmonic_phase="cosine", edition=IN_FORCE):
    return make_plan(mode, IdealBench(mode).setup(), tests, quick, edition, harmonic_phase)


@pytest.mark.parametrize("mode", IN_FORCE.modes, ids=str)
def test_the_sweeps_span_the_required_ranges(mode):
    points, is_p, hz, rate = plan(mode), mode.pmu_class == "P", mode.nominal_hz, mode.rate

    def swept(test):
        return sorted({point.swept for point in points if point.test == test})

    range_hz = 2 if is_p or rate <= 10 else rate / 5 if rate < 25 else 5
    near = [each for each in swept("frequency") if 0 < abs(each - hz) < 0.05]
    assert min(near) < hz - 0.03 and max(near) > hz + 0.03 and min(abs(np.array(near) - hz)) < 0.011
    assert [each for each in swept("frequency") if each not in near] == pytest.approx(
        np.linspace(hz - range_hz, hz + range_hz, round(20 * range_hz) + 1)
    )
    assert swept("voltage") == list(range(80 if is_p else 10, 121, 10))
    assert swept("current") == list(range(10, 201, 10))
    assert swept("harmonics") == list(range(2, 51))
    assert swept("phase_modulation")[-1] == pytest.approx(min(rate / 10, 2) if is_p else min(rate / 5, 5))
    if not is_p:
        interferers = swept("out_of_band")
        assert {10, hz - rate / 2, hz + rate / 2, 2 * hz} <= set(interferers) or interferers == [rate]
        assert min(abs(np.array(interferers) - hz)) == rate / 2
    latency = next(point for point in points if point.test == "latency")
    assert latency.last - latency.first + 1 >= 1000
    assert all(point.last / rate <= point.signal.duration_s - 1 for point in points)


def test_the_worst_cases_come_first_and_are_the_quick_profile():
    mode = Mode("M", 50, 25)
    full, quick = plan(mode), plan(mode, quick=True)
    assert full[: len(quick) - 2] == quick[:-2]
    assert [point.test for point in full[-2:]] == ["leap_second", "holdover"]
    assert {point.test for point in quick} == set(TESTS)


@pytest.mark.parametrize(
    ("year", "rate", "reach_hz"),
    [(2014, 12, 7 / 3 - 7 / 12), (2018, 12, 7 / 3 - 8 / 12), (2018, 120, 5 - 7 / 60 - 1 / 120)],
)
def test_a_ramp_leaves_out_only_its_exclusion_intervals(year, rate, reach_hz):
    ramp = plan(Mode("M", 60, rate), ["ramp"], edition=EDITIONS[year])[0]
    first_hz, last_hz = ramp.signal.truth(np.array([ramp.first, ramp.last]) / rate).frequency_hz
    assert (first_hz, last_hz) == pytest.approx((60 - reach_hz, 60 + reach_hz))


def test_the_ten_steps_are_a_tenth_of_a_report_apart():
    times_s = [point.signal.change.at_s for point in plan(Mode("P", 50, 25), ["phase_step"], quick=True)]
    assert np.diff(times_s) == pytest.approx([1 / 250] * 9)


@pytest.mark.parametrize("order", [2, 3, 4, 5])
def test_the_sine_form_lines_up_the_rising_zero_crossings(order):
    points = plan(Mode("M", 50, 50), ["harmonics"], harmonic_phase="sine")
    signal = next(point.signal for point in points if point.swept == order)
    time_s = np.linspace(0, 0.02, 50)
    turn_rad = 2 * np.pi * 50 * time_s + np.pi / 2
    expected = 70 * np.sqrt(2) * (np.sin(turn_rad) + 0.1 * np.sin(order * turn_rad))
    assert signal.waveform(time_s)[:, 0] == pytest.approx(expected, abs=1e-9)
