"""A grid's model is asked before a clock is blamed or passed. bench_estimate.py has the long form."""

import pytest

import hil
from tests.benchmarks.bench_estimate import simulated
from tests.outside.feeders import cloud, fault_and_reclosing, write_feeder
from tests.outside.from_opendss import opendss_truth
from tests.outside.from_pandapower import pandapower_truth
from tests.outside.judging import judge
from tests.outside.pmus import Clock, measure

BUSES, EVENT_S = ("sub", "n2", "n4", "n6", "n8", "n10"), 8.41
EVENTS = {
    "cloud": {"course": cloud(6, ramp_s=3)},
    "capacitor": {"event_s": EVENT_S, "opens": ["capacitor.bank"]},
    "fault and reclosing": {"timeline": fault_and_reclosing(EVENT_S, 9, dead_s=1.0)},
}


@pytest.fixture(scope="module")
def scenes(tmp_path_factory):
    path = write_feeder(tmp_path_factory.mktemp("feeder"), 2)
    return {name: opendss_truth(path, seconds=24, **keys) for name, keys in EVENTS.items()}, hil.load_grid(
        path
    )


def through(scenes, event, clocks=None):
    return judge(measure(scenes[0][event], BUSES, currents="one", clocks=clocks), scenes[1])


@pytest.mark.parametrize("event", EVENTS)
def test_sound_clocks_pass_through_what_the_model_explains(scenes, event):
    assert len(through(scenes, event).passed) == len(BUSES)


@pytest.mark.parametrize("wrong", [["n4"], ["n6", "n8"], ["n6", "n8", "n10"]])
def test_clocks_that_step_at_the_instant_of_a_switching_never_pass(scenes, wrong):
    run = through(scenes, "capacitor", dict.fromkeys(wrong, Clock(step_us=30, from_s=EVENT_S)))
    stations = {f"P{bus}" for bus in wrong}
    assert not stations & set(run.passed)
    assert set(run.failed) <= stations


def test_a_drift_under_a_cloud_fails_alone(scenes):
    assert through(scenes, "cloud", {"n6": Clock(drift_us_s=6, from_s=3)}).failed == ["Pn6"]


def test_a_drift_that_a_cloud_hides_from_the_neighbours_is_measured_and_does_not_pass(scenes):
    run = through(scenes, "cloud", {"n6": Clock(drift_us_s=2, from_s=5)})
    assert (set(run.failed) <= {"Pn6"}, "Pn6" in run.passed) == (True, False)
    assert run.last.offset_us[3] == pytest.approx(2 * 19, abs=6)
    assert {each.kind for each in run.last.grid.misfits} <= {"injection"}


def test_a_heavy_line_that_trips_and_recloses_fails_nobody(tmp_path):
    keys = {"event_s": EVENT_S, "reclose_s": EVENT_S + 2, "trip_line": (0, 14)}
    truth = pandapower_truth("case57", tmp_path, seconds=18, solves_per_s=0.2, dispatch=0.05, **keys)
    run = judge(measure(truth, truth.covering(19), currents="one"), hil.load_grid("case57"))
    assert (run.failed, len(run.passed) >= 16) == ([], True)


@pytest.mark.parametrize(
    ("network", "seed", "seconds", "draw"),
    [("case57", 600, 26, 600), ("case118", 600, 26, 600), ("case57", 9090, 30, 909002)],
    ids=["a bad sensor", "a step", "an offset"],
)
def test_a_trip_that_only_voltages_show_is_not_taken_for(network, seed, seconds, draw):
    truth, grid, buses = simulated(network, seed, "trip", seconds)
    assert judge(measure(truth, buses, seed=draw, currents="none"), grid).failed == []


def test_the_published_cloud_and_walking_loads_fail_nobody(shared_data):
    folder = shared_data / "faults/grids"
    for name, grid, pmus in [
        ("cloud", folder / "small.dss", {name: name.lower() for name in ("SUB", "A", "B", "C")}),
        ("case118_sound", "case118", None),
    ]:
        currents = folder / f"{name}.currents.csv"
        stations = {line.partition(",")[0] for line in currents.read_text().splitlines()[1:]}
        pmus = pmus or {station: int(station[1:]) for station in sorted(stations)}
        result = hil.estimate(folder / f"{name}.parquet", grid, pmus, currents=currents, skew_limit_ppm=5)
        assert result.verdict == "pass", [each for each in result.checks if each.verdict != "pass"]
