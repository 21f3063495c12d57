import math

import numpy as np
import pytest

from hil.procedures.watch import clocks, monitor
from hil.procedures.watch.feed import Delivery
from hil.procedures.watch.page_state import page_state
from hil.procedures.watch.settings import WatchSettings
from hil.sources.streams.samples import Channel
from tests.hil.procedures.watch.fleets import (
    GRID_HZ,
    LIVE,
    START_S,
    VOLTS,
    Pmu,
    row,
    sound,
    step,
    told,
    watched,
)

SYNC_LOST, DO_NOT_USE = 0x2000, 0xC000


@pytest.mark.parametrize("at_s", [8.0, 8.9])
def test_a_step_is_announced_within_3_s_and_named_once(at_s):
    snapshot, events = watched([Pmu("A", error_us=step(at_s, 30)), *sound(3)], 15, a_second=LIVE)
    assert events[0].station == "A" and 0 < events[0].time_s - START_S - at_s < 3
    assert told(events) == [("A", "step")]
    assert events[-1].size == pytest.approx(30, abs=1)
    assert events[-1].start_s - START_S == pytest.approx(at_s, abs=1)  # in its window
    for pmu in snapshot.pmus:
        assert abs(pmu.clock_error_us - 30 * (pmu.station == "A")) <= pmu.clock_band_us < 5


def test_a_drift_is_announced_once_although_its_start_is_fitted_again():
    _, events = watched([Pmu("A", error_us=lambda t: 2 * np.maximum(t - 8, 0)), *sound(3)], 26)
    assert told(events) in ([("A", "drift")], [("A", "free_running")])


def test_of_two_pmus_neither_is_accused_and_both_bands_hold_the_truth():
    snapshot, events = watched([Pmu("A", error_us=step(8, 30)), *sound(1)], 14)
    assert {each.severity for each in events} == {"warning"}
    for pmu in snapshot.pmus:
        assert abs(pmu.clock_error_us - 30 * (pmu.station == "A")) <= pmu.clock_band_us


def test_a_reference_settles_which_of_two_stepped():
    _, events = watched([Pmu("A", error_us=step(8, 30)), *sound(1)], 14, reference="sound_0")
    assert (events[-1].station, events[-1].kind, events[-1].severity) == ("A", "step", "fault")


def test_a_lone_pmu_has_no_clock_error():
    (pmu,) = watched(sound(1), 7)[0].pmus
    assert math.isnan(pmu.clock_error_us) and pmu.status == "unverified"


def test_a_newcomer_blinds_nobody_erases_no_fault_and_is_judged_too():
    pmus = [
        Pmu("EARLIER", error_us=step(6, 40)),
        Pmu("MEANWHILE", error_us=step(13, -30)),
        Pmu("NEW", absent=step(0, 1, 12), error_us=step(25, 30)),
    ]
    snapshot, events = watched([*pmus, *sound(4)], 31)
    assert told(events) == [("EARLIER", "step"), ("MEANWHILE", "step"), ("NEW", "step")]
    for name, true_us in (("EARLIER", 40), ("MEANWHILE", -30), ("NEW", 30)):
        assert row(snapshot, name).status == "stepped"
        assert row(snapshot, name).clock_error_us == pytest.approx(true_us, abs=2)


def test_a_holdover_is_told_once_across_a_newcomer_and_again_when_it_ends():
    held = Pmu("A", stat=step(5, SYNC_LOST, 20), error_us=lambda t: step(5, 3, 20)(t) * (t - 5))
    _, events = watched([held, Pmu("NEW", absent=step(0, 1, 7)), *sound(3)], 24)
    assert sorted(each.kind for each in events) == ["holdover", "holdover", "locked", "recovered", "unlocked"]
    ended = next(each for each in events if each.end_s)
    assert (ended.start_s - START_S, ended.end_s - START_S) == pytest.approx((5, 20), abs=0.05)


def test_a_pmu_that_returns_with_a_step_is_caught():
    _, events = watched([Pmu("A", absent=step(8, 1, 13), error_us=step(10, 50)), *sound(3)], 22)
    assert told(events)[:2] == [("A", "silent"), ("A", "returned")]
    assert [each.station for each in events if each.severity == "fault"] == ["A"]


@pytest.mark.parametrize("others_are_out", [False, True])
def test_a_step_in_an_outage_is_told_once_and_as_anywhere_in_it(others_are_out):
    pmus = [Pmu("A", absent=step(10, 1, 30), error_us=step(20, 200)), *sound(4)]
    for pmu in pmus[1:]:
        pmu.absent = step(10, others_are_out, 30)
    pmus[1].channels = lambda t: (Channel("V1" if t < 15 else "V+", "voltage", "+"),)
    snapshot, events = watched(pmus, 40)
    (fault,) = [each for each in events if each.severity == "fault"]
    assert (fault.station, fault.kind, fault.size) == ("A", "step", pytest.approx(200, abs=3))
    assert 10 <= fault.start_s - START_S <= 30 and "at any time in the gap" in fault.text
    assert [pmu.fault_now for pmu in snapshot.pmus] == [True, False, False, False, False]


@pytest.mark.parametrize(("gained_us", "lasts"), [(0, False), (50, True)])
def test_a_brief_loss_of_sync_is_over_unless_it_left_an_error(gained_us, lasts):
    snapshot, _ = watched([Pmu("A", stat=step(6, SYNC_LOST, 9), error_us=step(7, gained_us)), *sound(3)], 18)
    assert (row(snapshot, "A").status, row(snapshot, "A").fault_now) == ("holdover", lasts)


def test_a_noisy_sensor_is_a_fault_until_it_has_been_calm_for_a_while():
    def gain(time_s):
        return 1 + np.random.default_rng(int(time_s[0])).normal(0, 0.02, len(time_s)) * step(5, 1, 10)(time_s)

    snapshot, events = watched([Pmu("A", gain=gain)], 43)
    assert told(events) == [("A", "bad_sensor"), ("A", "recovered")] and events[-1].time_s - START_S > 39
    assert (row(snapshot, "A").status, row(snapshot, "A").fault_now) == ("bad_sensor", False)


def test_frames_that_cannot_be_used_leave_nobody_healthy():
    pmus = [Pmu(name, stat=step(10, DO_NOT_USE)) for name in "ABC"]
    statuses = []
    watched(pmus, 26, each=lambda it: statuses.append(it.snapshot().pmus[0].status))
    assert (statuses[10], statuses[-1]) == ("healthy", "unverified")


def test_a_drift_too_slow_to_blame_is_not_healthy_once_it_has_left_the_budget(monkeypatch):
    monkeypatch.setattr(clocks, "PERIOD_S", 30)
    snapshot, _ = watched([Pmu("A", error_us=lambda t: 0.45 * t, rate=10), *sound(3)], 100)
    assert row(snapshot, "A").status != "healthy" and row(snapshot, "SOUND_0").status == "healthy"
    assert abs(row(snapshot, "A").clock_error_us - 44) < row(snapshot, "A").clock_band_us


def test_on_a_grid_that_has_moved_far_from_its_start_sound_pmus_stay_healthy(monkeypatch):
    """Each voltage creeps away, and takes its angle along, as under a load that grows."""
    monkeypatch.setattr(clocks, "PERIOD_S", 30)
    pmus = [
        Pmu(f"P{at}", gain=lambda t, rate=rate: np.exp((1 + 0.5j) * rate * t))
        for at, rate in enumerate((-2e-4, -1e-4, 1e-4, 2e-4))
    ]
    snapshot, events = watched(pmus, 75)
    assert events == [] and {pmu.status for pmu in snapshot.pmus} == {"healthy"}
    assert min(pmu.judged_percent for pmu in snapshot.pmus) > 90
    assert "could hide a slow drift" in row(snapshot, "P0").diagnosis


def test_silence_is_noticed_with_nobody_left_and_old_figures_are_withdrawn():
    snapshot, events = watched([Pmu(name, absent=step(7, 1)) for name in "AB"], 12)
    assert told(events) == [("A", "silent"), ("B", "silent")]
    pmu = row(snapshot, "A")
    assert pmu.status == "no_data" and np.isnan([pmu.frequency_hz, pmu.clock_error_us, pmu.latency_ms]).all()


def test_only_so_many_silent_stations_are_remembered(monkeypatch):
    monkeypatch.setattr(monitor, "MOST_SILENT_STATIONS", 1)
    snapshot, _ = watched([Pmu("A", absent=step(1, 1)), Pmu("B", absent=step(2, 1)), *sound(1)], 7)
    assert [pmu.station for pmu in snapshot.pmus] == ["B", "SOUND_0"]
    assert "A" not in {station for station, _, _ in snapshot.event_counts}


def test_a_watch_that_falls_behind_says_so_once_a_minute():
    watching = monitor.Monitor(WatchSettings())
    times_s = [(1, 0.2), (6, 5), (11, 5), (70, 5)]
    news = [watching.add(Delivery(at_s, at_s, (), waited_s=waited_s)) for at_s, waited_s in times_s]
    assert [[event.kind for event in each] for each in news] == [[], ["behind"], [], ["behind"]]


def test_a_flickering_flag_is_one_event():
    flickers = Pmu("A", stat=lambda t: DO_NOT_USE * ((t % 1 < 0.1) & (t < 4)))
    assert told(watched([flickers], 6)[1]) == [("A", "invalid"), ("A", "valid")]


def test_stamps_that_jump_are_announced_once():
    _, events = watched([Pmu("A", stamp_shift_s=step(6, 1)), *sound(3)], 14)
    (jump,) = [each for each in events if each.kind == "timestamps"]
    assert (jump.station, jump.severity, jump.size) == ("A", "fault", pytest.approx(1, abs=0.01))


def test_a_pmu_that_is_18_s_ahead_from_the_start_is_named():
    snapshot, events = watched([Pmu("A", stamp_shift_s=step(0, 18)), *sound(2)], 5)
    assert set(told(events)) == {("A", "timestamps")} and events[-1].severity == "fault"
    assert row(snapshot, "A").status == "offset"


def test_judging_resumes_after_all_stamps_have_run_back():
    pmus = [Pmu("A", error_us=step(26, 30)), *sound(2)]
    for pmu in pmus:
        pmu.stamp_shift_s = step(5, -3600)
    assert ("A", "step") in told(watched(pmus, 31)[1])


def test_pmus_that_cannot_be_judged_are_shown_with_the_reason():
    current = (Channel("I1", "current", "+"),)
    changes = Pmu("CHANGES", channels=lambda t: (Channel("V1" if t < 4 else "VA", "voltage", "+"),))
    pmus = [Pmu("AMPS", channels=lambda t: current), Pmu("SIXTY", nominal_hz=60), changes, *sound(2)]
    snapshot, events = watched(pmus, 17)
    assert told(events) == [("SIXTY", "frequency"), ("CHANGES", "reconfigured")]
    assert "no voltage phasor" in row(snapshot, "AMPS").diagnosis
    assert "50 Hz grid" in row(snapshot, "SIXTY").diagnosis
    assert row(snapshot, "CHANGES").clock_error_us == 0


def test_the_plots_show_the_formulas_values_and_a_gap():
    pmus = [Pmu("A", 170), Pmu("B", -170, rate=50, absent=step(2, 1, 3))]
    state = page_state(watched(pmus, 5)[0], ["B", "NOBODY"])
    (series,) = state["series"]
    for name, true in (("angle", 20), ("magnitude", VOLTS / 1e3), ("frequency", GRID_HZ)):
        assert series[name]["y"].count(None) == 1
        assert [y for y in series[name]["y"] if y] == pytest.approx(
            [true] * (len(series[name]["y"]) - 1), abs=0.07
        )
    assert state["pmus"][1]["latency_ms"] == pytest.approx(40, abs=1)


def test_a_faulty_pmu_is_plotted_before_eight_sound_ones():
    state = page_state(watched([*sound(8), Pmu("Z", stat=step(0, SYNC_LOST))], 1)[0], None)
    assert [each["station"] for each in state["series"]] == [*(f"SOUND_{n}" for n in range(7)), "Z"]
