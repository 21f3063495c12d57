"""The same data gives the same events as `clock`, however often the pipeline is made again."""

import json
import shutil
from datetime import datetime
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest

import hil
from estimator.field import FieldSettings, Measurement
from estimator.field.clocks.memory import Memory
from estimator.field.estimator import ClockEstimator
from estimator.interface import Window
from hil.procedures.recording.writing.parquet_writer import ParquetWriter
from hil.procedures.recording.writing.sink import RowMaker
from hil.procedures.watch import clocks
from hil.procedures.watch.feed import Delivery
from hil.procedures.watch.monitor import Monitor
from hil.procedures.watch.settings import WatchSettings
from hil.procedures.watch.store import FILE_NAME, StateStore
from hil.results.json_object import json_text
from hil.sources.streams.samples import Channel, Samples, Station
from tests.hil.procedures.diagnosis import archives
from tests.hil.procedures.watch.fleets import (
    GRID_HZ,
    START_S,
    Pmu,
    restarted,
    row,
    sound,
    step,
    told,
    watched,
)

RATE, SECONDS = archives.RATE, 70
CHANNELS = (Channel("V1", "voltage", "+"), *(Channel(it, "current", "+") for it in archives.CHANNELS[1:]))


def ring_with_faults(seed):
    """Seconds of frames, the faults as (station, start, size), and the seconds at which the watch restarts.

    One PMU comes late, one gains a current as it steps, one loses a current, and one steps while silent.
    """
    draw = np.random.default_rng(seed)
    data = archives.fleet(12, 0, SECONDS, seed)
    late, gains, loses, silent, returns, drifts = draw.permutation(12)[:6]
    at = dict(zip((late, gains, silent, returns, drifts), draw.integers(25, 45, 5) + 0.0, strict=True))
    size = {pmu: draw.choice([-1, 1]) * draw.uniform(40, 200) for pmu in at}
    at[late] += round(draw.uniform(), 1)
    for pmu in (late, gains, silent):
        data = data.with_clock_error(pmu, step(at[pmu], size[pmu]))
    data = data.with_clock_error(returns, step(at[returns], size[returns], at[returns] + 12))
    data = data.with_clock_error(drifts, lambda t: size[drifts] / 40 * np.maximum(t - at[drifts], 0))
    seconds = []
    for second in range(SECONDS):
        frames, blocks = slice(second * RATE, (second + 1) * RATE), []
        for pmu, name in enumerate(data.names):
            if (pmu == late and second < 9) or (pmu == silent and abs(second - at[pmu]) < 5):
                continue
            count = 5 - (pmu == gains and second < at[pmu]) - (pmu == loses and second >= 20)
            values = data.phasors[frames, pmu, :count], data.frequency_hz[frames, pmu], np.zeros(RATE)
            flags = np.zeros(RATE, np.uint16), np.zeros(RATE, np.uint8)
            blocks.append(
                Samples(Station(name, CHANNELS[:count], 60, RATE), data.time_ns[frames], *values, *flags)
            )
        seconds.append(blocks)
    return seconds, {data.names[pmu] for pmu in at}, {*draw.integers(5, 65, 3), int(at[late]) + 2}


def events_of_clock(seconds, path):
    writer = ParquetWriter(path.open("wb"))
    writer.write(RowMaker().rows(block for blocks in seconds for block in blocks))
    writer.close()
    return {
        (pmu["station"], event["kind"], bool(event["end"])): (
            datetime.fromisoformat(event["start"]).timestamp(),
            event["size"],
        )
        for pmu in json.loads(json_text(hil.clock(path)))["pmus"]
        for event in pmu["events"]
    }


def events_of_watch(seconds, restarts, folder):
    news, edges = [], [0, *sorted(restarts), len(seconds)]
    for first, end in pairwise(edges):
        with StateStore(folder) as store:
            monitor = Monitor(WatchSettings(), stored=store.memory)
            for elapsed_s, blocks in enumerate(seconds[first:end]):
                news += monitor.add(Delivery(blocks[0].time_ns[0] / 1e9 + 1, elapsed_s, blocks))
            news += monitor.finish()
            store.save(monitor.memory(), is_last=True)
    return [each for each in news if each.kind in ("step", "drift", "free_running", "unknown", "timestamps")]


def last_words(news):
    latest = {each.station: each for each in news}.values()
    return {(each.station, each.kind, each.end_s is not None): each for each in latest}


def test_newcomers_changes_and_restarts_leave_the_events_those_of_clock(tmp_path):
    seconds, faulty, restarts = ring_with_faults(5)
    expected = events_of_clock(seconds, tmp_path / "ring.parquet")
    assert {station for station, _, _ in expected} == faulty
    news = events_of_watch(seconds, restarts, tmp_path / "state")
    assert sorted(each.station for each in news if each.severity != "info") == sorted(faulty)  # once each
    found = last_words(news)
    assert found.keys() == expected.keys()
    for key, (start_s, size) in expected.items():  # a drift is announced when little of it has been seen
        within_s, share = (0.1, 0.03) if key[1] == "step" else (2, 0.4)
        assert (found[key].start_s, found[key].size) == (
            pytest.approx(start_s, abs=within_s),
            pytest.approx(size, rel=share),
        )


# Learned again from the means, or of the last window alone. All else must come back as it was.
NOT_KEPT = {
    *("_relations", "_voters", "_vouching", "neighbourhood", "_learned_islands", "_parts", "course"),
    *("_frames", "_health", "_judged", "error_us", "sigma_us", "unseen_step_us", "unseen_drift_us"),
}


def differences(one, other, path="tracker"):
    if isinstance(one, dict):
        if one.keys() != other.keys():
            yield path
        for key in one.keys() & other.keys():
            yield from differences(one[key], other[key], f"{path}.{key}")
    elif isinstance(one, list | tuple):
        yield from differences(dict(enumerate(one)), dict(enumerate(other)), path)
    elif hasattr(one, "__dict__") and type(one) is type(other):
        skipped = NOT_KEPT if type(one).__name__ != "Course" else ()
        yield from differences(
            *({k: v for k, v in vars(it).items() if k not in skipped} for it in (one, other)), path
        )
    elif not np.array_equal(one, other, equal_nan=np.asarray(one).dtype.kind in "fc"):
        yield path


def test_the_memory_holds_all_that_the_clock_tests_know():
    """If this fails, give the attribute that it names a place in `estimator/field/clocks/memory.py`."""
    data = archives.fleet(6, 0, 18).with_clock_error(0, step(6, 50)).with_clock_error(1, step(16.5, 50))
    currents = [Measurement(pmu, "current") for pmu in range(6)]
    old, new = (ClockEstimator(None, range(6), 60, FieldSettings(), channels=currents) for _ in range(2))
    for second, phasors in enumerate(np.split(data.phasors, 18)):
        time_s, unlocked = np.arange(RATE) / RATE, np.zeros((RATE, 6), bool)
        old.update(Window(second + 100, time_s, phasors[..., 0], unlocked, phasors[..., 1]))
    memory = old.memory(data.names, list("abcdef"))
    assert memory.facts["events"] and memory.facts["segments"]
    facts = json.loads(json.dumps(memory.facts, default=lambda scalar: scalar.item()))
    new.recall(Memory(facts, memory.arrays), data.names, list("abcdef"))
    with np.errstate(invalid="ignore", divide="ignore"):  # learning revises the means that have gaps
        old._clocks._graph.learn_again(old._clocks._node_skew_ppm)
    assert list(differences(old._clocks, new._clocks)) == []


def test_a_fault_is_remembered_and_one_made_while_it_was_off_is_found(tmp_path):
    pmus = [Pmu("BEFORE", error_us=step(6, 100)), Pmu("WHILE_OFF", error_us=step(30, -60)), *sound(3)]
    snapshot, events = restarted(pmus, [(0, 16), (56, 66)], tmp_path)
    assert told(events) == [("BEFORE", "step"), ("pmu-hil watch", "restarted"), ("WHILE_OFF", "step")]
    assert "at any time in the gap" in events[-1].text
    for name, true_us in (("BEFORE", 100), ("WHILE_OFF", -60), ("SOUND_0", 0)):
        pmu = row(snapshot, name)
        assert (pmu.status, pmu.fault_now) == (("stepped", True) if true_us else ("healthy", False))
        assert pmu.clock_error_us == pytest.approx(true_us, abs=2)
    assert [each.station for each in snapshot.events if each.kind == "step"] == ["BEFORE", "WHILE_OFF"]


def test_a_store_of_version_1_still_opens_and_goes_on(tmp_path):
    """It was saved after 14 s of these PMUs."""
    shutil.copy(Path(__file__).with_name("version_1.sqlite"), tmp_path / FILE_NAME)
    pmus = [Pmu("BEFORE", error_us=step(6, 100)), Pmu("WHILE_OFF", error_us=step(16, -60)), *sound(2)]
    snapshot, events = restarted(pmus, [(18, 26)], tmp_path)
    assert told(events) == [("pmu-hil watch", "restarted"), ("WHILE_OFF", "step")]
    assert row(snapshot, "BEFORE").fault_now and [each.kind for each in snapshot.events].count("step") == 2


def test_a_pmu_that_is_absent_after_a_restart_is_missed_and_keeps_its_fault(tmp_path):
    pmus = [Pmu("A", error_us=step(6, 100), absent=step(16, 1, 40)), *sound(3)]
    snapshot, events = restarted(pmus, [(0, 16), (20, 32)], tmp_path)
    assert told(events)[-1] == ("A", "silent")
    assert (row(snapshot, "A").fault_now, row(snapshot, "SOUND_0").status) == (True, "healthy")
    assert row(snapshot, "A").neighbours
    snapshot, _ = restarted(pmus, [(40, 48)], tmp_path)
    assert row(snapshot, "A").clock_error_us == pytest.approx(100, abs=2)
    snapshot, _ = restarted(pmus, [(50, 58)], tmp_path, forget=["a"])
    assert (row(snapshot, "A").status, row(snapshot, "A").fault_now) == ("healthy", False)


def test_what_the_grid_may_have_done_while_it_was_off_is_said_to_be_unknown(tmp_path):
    moved = Pmu("A", error_us=step(50, 100), gain=lambda t: 1 + step(50, 0.05)(t))
    snapshot, events = restarted([moved, *sound(4)], [(0, 12), (100, 116)], tmp_path)
    assert told(events)[1:] == [("A", "unknown")]
    assert (events[-1].start_s - START_S, events[-1].end_s - START_S) == pytest.approx((11, 100), abs=1)
    assert row(snapshot, "A").status == "unverified" and "is not known" in row(snapshot, "A").diagnosis
    assert row(snapshot, "SOUND_0").status == "healthy"


def test_older_data_is_judged_afresh_and_erases_no_fault(tmp_path):
    pmus = [Pmu("A", error_us=step(506, 100)), Pmu("B", error_us=step(10, 40, 500)), *sound(3)]
    snapshot, events = restarted(pmus, [(500, 514), (0, 15)], tmp_path)
    assert [each.station for each in events if each.kind == "step"] == ["A", "B"]
    assert row(snapshot, "A").fault_now


def test_a_jump_of_the_stamps_lasts_across_a_restart_until_it_is_undone(tmp_path):
    shift_s = 0.2  # too little to show as a lead over the others
    turned_us = step(
        5, -1e6 * shift_s * (GRID_HZ - 50) / 50, 28
    )  # which leaves its angle at each stamp right
    pmus = [Pmu("A", stamp_shift_s=step(5, shift_s, 28), error_us=turned_us), *sound(3)]
    snapshot, events = restarted(pmus, [(0, 10), (12, 25)], tmp_path)
    assert [each.severity for each in events if each.kind == "timestamps"] == ["fault"]
    assert row(snapshot, "A").fault_now
    snapshot, _ = restarted(pmus, [(25, 37)], tmp_path)
    assert (row(snapshot, "A").status, row(snapshot, "A").fault_now) == ("stepped", False)


def test_a_fault_that_is_over_leaves_the_pipeline_and_no_status_flickers(monkeypatch):
    monkeypatch.setattr(clocks, "PERIOD_S", 7)
    seen = []
    snapshot, events = watched(
        [Pmu("A", error_us=step(10, 60, 20)), *sound(3)],
        30,
        each=lambda it: seen.append(
            (it.snapshot().pmus[1].status, "A" in it.memory().facts["clocks"]["events"])
        ),
    )
    assert [(each.kind, each.severity) for each in events][1:] == [
        ("step", "fault"),
        ("step", "info"),
        ("recovered", "info"),
    ]
    statuses, is_kept = zip(*seen, strict=True)
    assert set(statuses[statuses.index("healthy") :]) == {"healthy"} and any(is_kept) and not is_kept[-1]
    assert (snapshot.pmus[0].status, snapshot.pmus[0].fault_now) == ("stepped", False)
