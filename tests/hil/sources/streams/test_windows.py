import tracemalloc
from dataclasses import replace

import numpy as np
import pytest

from hil.errors import InputError
from hil.sources.reading.merge import merged
from hil.sources.streams.align import voltage_of
from hil.sources.streams.fleet_block import FleetBlock
from hil.sources.streams.samples import Channel, Samples, Station
from hil.sources.streams.windows import Aligner, windows

START = 1_700_000_000
BASES = {"A": 100.0, "B": 200.0}


def block(name, seconds, phasors=100.0, channels=(("V", "+"),), stat=0, delay_s=0.0, rate=None):
    time_ns = START * 10**9 + np.round(np.atleast_1d(seconds) * 1e9).astype(np.int64)
    n = len(time_ns)
    station = Station(name, tuple(Channel(label, "voltage", phase) for label, phase in channels), rate=rate)
    values = np.full((n, len(channels)), phasors, complex)
    flags = np.full(n, stat, np.uint16), np.zeros(n, np.uint8)
    arrival_ns = None if delay_s is None else time_ns + np.int64(np.multiply(delay_s, 1e9))
    return Samples(station, time_ns, values, np.zeros(n), np.zeros(n), *flags, arrival_ns)


def in_blocks(size, names="AB", frames=60):
    times = np.arange(frames) / 10
    return [block(name, times[k : k + size]) for k in range(0, frames, size) for name in names]


@pytest.mark.parametrize("size", [1, 7, 10, 60])
def test_the_size_of_blocks_changes_nothing(size):
    found = list(windows(in_blocks(size), BASES))
    assert [window.second - START for window in found] == list(range(6))
    for window in found:
        np.testing.assert_allclose(window.time_s, np.arange(10) / 10)
        np.testing.assert_array_equal(window.voltage_pu, [[1.0, 0.5]] * 10)


def test_a_silent_pmu_delays_nobody_and_its_stragglers_are_counted():
    aligner = Aligner(BASES, wait_s=0.5)
    closed = [window for samples in in_blocks(1, "A", 40) for window in aligner.add(samples)]
    assert [window.second - START for window in closed] == [0, 1, 2]
    assert np.isnan(closed[0].voltage_pu[:, 1]).all()
    aligner.add(block("B", [2.9, 3.0]))
    assert next(iter(aligner.finish())).voltage_pu[0, 1] == 0.5
    assert (aligner.late_frames, aligner.used_frames) == ({"A": 0, "B": 1}, {"A": 40, "B": 1})


def test_arrival_times_decide_lateness_where_they_can_be_trusted():
    aligner = Aligner(BASES, wait_s=0.5, same_clock=True)
    aligner.add(block("A", np.arange(10) / 10, delay_s=0.75))
    assert aligner.late_frames["A"] == 2  # 0.8 and 0.9 arrive after 1.5


def test_rates_and_roundings_differ_and_a_duplicate_counts_once():
    samples = [block("A", [-3e-8, 1 / 3, 2 / 3]), block("B", [0, 0.333333]), block("B", 0, phasors=7)]
    (window,) = windows(samples, BASES)
    np.testing.assert_allclose(window.time_s, [0, 1 / 3, 2 / 3], atol=1e-6)
    np.testing.assert_array_equal(window.voltage_pu[:, 1].real, [0.5, 0.5, np.nan])


def test_stat_marks_frames_missing_or_unlocked():
    (window,) = windows([block("A", 0, stat=0x8000), block("B", 0, stat=0x2000)], BASES)
    assert np.isnan(window.voltage_pu[0]).tolist() == [True, False]
    assert window.unlocked[0].tolist() == [False, True]


def test_three_phases_give_their_positive_sequence():
    turn = np.exp(-2j * np.pi / 3 * np.arange(3))
    samples = block("A", 0, 100j * turn + 5 / turn + 3, [("VA", "A"), ("VB", "B"), ("VC", "C")])
    np.testing.assert_allclose(voltage_of(samples), 100j)
    np.testing.assert_allclose(voltage_of(samples, "va"), 8 + 100j)
    with pytest.raises(InputError, match="no channel 'V9'; it has VA, VB, VC"):
        voltage_of(samples, "V9")


def aligned(blocks, names, **options):
    aligner = Aligner(dict.fromkeys(names, 100.0), **options)
    found = [window for samples in blocks for window in aligner.add(samples)]
    return aligner, [*found, *aligner.finish()]


def seconds_of(found):
    return [window.second - START for window in found]


def stream(name, first, last, ahead_s=0, delay_s=0.02):
    """In blocks of a second, from and to these true times."""
    delay_s = None if delay_s is None else delay_s - ahead_s
    return [block(name, k + ahead_s + np.arange(5) / 5, delay_s=delay_s) for k in range(first, last)]


def as_a_file(*streams):
    return merged([("file", [[samples for each in streams for samples in each]])])


def as_they_arrive(*streams):
    return sorted((samples for each in streams for samples in each), key=lambda each: each.arrival_ns[-1])


def test_channels_are_found_by_name_through_a_change_of_configuration():
    before = block("A", [0, 0.2], [100, 0, 6j], [("V", "+"), ("I1", None), ("I2", None)])
    after = block("A", [0.4, 0.6], [8j, 100], [("I2", None), ("V", "+")], stat=[0, 0xA000])
    wanted = [("A", "I2", 2.0), ("B", "V", 50.0), ("A", "I1", 1.0)]
    aligner, (window,) = aligned([before, block("B", [0, 0.2]), after], "AB", channels=wanted)
    gap = np.nan
    np.testing.assert_array_equal(window.phasors, [[3j, 2, 0], [3j, 2, 0], [4j, gap, gap], [gap] * 3])
    assert window.unlocked[:, 0].tolist() == [False, False, False, True]
    assert (aligner.used_frames, aligner.unusable_frames) == ({"A": 3, "B": 2}, {"A": 1, "B": 0})


@pytest.mark.parametrize(("accept", "used", "modified"), [(False, 1, 0), (True, 2, 1)])
def test_modified_frames_are_measured_only_on_request(accept, used, modified):
    samples = block("A", np.arange(4) / 10, stat=[0, 0x0200, 0x1200, 0x8200])
    aligner, _ = aligned([samples], "A", accept_modified=accept)
    assert (aligner.used_frames["A"], aligner.modified_frames["A"]) == (used, modified)


@pytest.mark.parametrize("names", ["A", "ABC"])
@pytest.mark.parametrize("place", [0, 1, 35, 78, 79])
@pytest.mark.parametrize("error_s", [-5e6, -3, 1, 5e6])
def test_a_stray_stamp_is_counted_and_costs_no_other_frame(names, place, error_s):
    times = np.arange(80) / 10
    wrong = block("A", times + error_s * (np.arange(80) == place), delay_s=None, rate=10)
    whole = [wrong, *(block(name, times, delay_s=None, rate=10) for name in names[1:])]
    one_by_one = [samples[k : k + 1] for k in range(80) for samples in whole]
    for blocks in (as_a_file(whole), one_by_one)[: 2 if names == "A" else 1]:
        aligner, found = aligned(blocks, names)
        assert seconds_of(found) == list(range(8))
        assert aligner.stray_frames == dict.fromkeys(names, 0) | {"A": 1}
        assert aligner.used_frames == dict.fromkeys(names, 80) | {"A": 79}


@pytest.mark.parametrize("order", [as_a_file, as_they_arrive])
@pytest.mark.parametrize("names", ["WA", "WAB"])
@pytest.mark.parametrize("ahead_s", [3, 18, 3600, 6e8, -3, -18, -3600, -6e8])
def test_arrivals_show_a_station_that_keeps_another_time(order, names, ahead_s):
    sound = [stream(name, 0, 24) for name in names[1:]]
    aligner, found = aligned(order(stream("W", -4, 24, ahead_s), *sound), names)
    assert seconds_of(found) == list(range(24))
    assert aligner.used_frames == dict.fromkeys(names, 120) | {"W": 0}
    assert (aligner.early_frames if ahead_s > 0 else aligner.late_frames)["W"] == 140


@pytest.mark.parametrize("ahead_s", [3600, -6e8])
@pytest.mark.parametrize("since", [0, 10])
def test_a_table_shows_a_station_that_runs_when_the_others_do_not(ahead_s, since):
    wrong = stream("W", 0, since, 0, None) + stream("W", since, 20, ahead_s, None)
    rows = sorted(wrong, key=lambda samples: samples.time_ns[0])
    aligner, found = aligned(as_a_file(rows, *(stream(name, 0, 20, 0, None) for name in "AB")), "WAB")
    assert seconds_of(found) == list(range(20))
    assert aligner.used_frames == {"W": 5 * since, "A": 100, "B": 100}
    assert aligner.early_frames["W"] + aligner.late_frames["W"] == 5 * (20 - since)


@pytest.mark.parametrize("delay_s", [None, 0.02])
def test_recordings_may_start_and_end_apart_and_share_a_gap(delay_s):
    spans = {"A": [(0, 90), (900, 990)], "B": [(80, 90), (900, 910)], "C": [(85, 90), (900, 905)]}
    streams = [stream(name, *span, 0, delay_s) for name in spans for span in spans[name]]
    aligner, found = aligned(as_a_file(*streams), "ABC")
    assert seconds_of(found) == [*range(90), *range(900, 990)]
    assert aligner.used_frames == {"A": 900, "B": 100, "C": 50}


def test_captures_from_two_computers_are_aligned_by_their_stamps():
    streams = stream("A", 0, 9), stream("B", 0, 9), stream("C", 0, 9, delay_s=1800)
    aligner, _ = aligned(as_a_file(*streams), "ABC", one_receiver=False)
    assert aligner.used_frames == dict.fromkeys("ABC", 45)


def test_a_station_years_ahead_neither_fills_the_memory_nor_outlasts_an_outage():
    aligner, wrong = (
        Aligner(dict.fromkeys("WAB", 100.0)),
        block("W", 6e8 + np.arange(200) / 200, delay_s=-6e8),
    )
    tracemalloc.start()
    for second in range(500):
        moved = {key: getattr(wrong, key) + second * 10**9 for key in ("time_ns", "arrival_ns")}
        sound = [] if 5 <= second < 495 else [stream(name, second, second + 1)[0] for name in "AB"]
        for samples in (replace(wrong, **moved), *sound):
            list(aligner.add(samples))
    held_bytes = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    list(aligner.finish())
    assert held_bytes < 100 * 2**14  # all its frames would take five times that
    assert (aligner.used_frames, aligner.early_frames["W"]) == ({"W": 0, "A": 50, "B": 50}, 100_000)


@pytest.mark.parametrize("jitter_s", [0.0009, 0.004])
def test_ragged_stamps_of_mixed_rates_keep_a_window_small(jitter_s):
    rng, rates = np.random.default_rng(1), {f"S{k}": (30, 50, 60)[k % 3] for k in range(300)}
    blocks = [
        block(name, np.arange(n) / n + rng.uniform(0, jitter_s, n), rate=n) for name, n in rates.items()
    ]
    aligner, (window,) = aligned(blocks, rates)
    assert len(window.time_s) == 60 + 50 - 10
    assert aligner.used_frames == rates


def test_a_tables_rows_that_come_after_their_window_has_closed_are_counted():
    times = np.r_[:10, 15:400, 10:15, 400:450] / 10
    whole = block("A", times, delay_s=None, rate=10)
    aligner, _ = aligned([whole[k : k + 50] for k in range(0, 450, 50)], "A", hold_s=10)
    assert (aligner.late_frames["A"], aligner.used_frames["A"]) == (5, 445)


def side_by_side(blocks, present):
    """Blocks with the same stamps, as one."""
    parts = [FleetBlock.of(each) for each in blocks]
    names = ("phasors", "frequency_hz", "rocof_hz_s", "stat", "time_quality")
    arrays = {name: np.hstack([getattr(each, name) for each in parts]) for name in names}
    return replace(parts[0], stations=tuple(each.station for each in blocks), present=present, **arrays)


@pytest.mark.parametrize("rows", [1, 13, 400])
def test_a_fleets_block_gives_its_stations_windows_and_every_frame_is_counted_once(rows):
    rng, times = np.random.default_rng(rows), np.arange(200) / 10
    times = np.insert(times, [50, 90, 190], [4.9, 9e4, 0.35])  # a duplicate, a stray and a straggler
    values, present = rng.uniform(1, 2, (len(times), 3)), rng.random((len(times), 3)) > 0.1
    stat = np.where(np.arange(len(times)) == 20, 0x8000, 0)
    present[[20, 49, 50, 91, 192]] = True
    stations = [block(name, times, values[:, [k]], stat=stat, delay_s=None) for k, name in enumerate("AXB")]
    whole, aligner = side_by_side(stations, present), Aligner({"B": 1, "A": 1}, channels=[("A", "V", 2.0)])
    found = [window for k in range(0, len(times), rows) for window in aligner.add(whole[k : k + rows])]
    found += aligner.finish()
    expected = np.delete(np.where(present & (stat == 0)[:, None], values, np.nan), [50, 91, 192], axis=0)
    is_heard = present[:, [0, 2]].any(axis=1)
    expected = expected[np.delete(is_heard, [50, 91, 192])]
    np.testing.assert_array_equal(np.vstack([each.voltage_pu for each in found]).real, expected[:, [2, 0]])
    np.testing.assert_array_equal(np.vstack([each.phasors for each in found]).real, expected[:, :1] / 2)
    for name, came in zip("AB", present.sum(axis=0)[::2], strict=True):
        left_out = aligner.stray_frames[name], aligner.duplicate_frames[name], aligner.unusable_frames[name]
        assert (*left_out, aligner.used_frames[name]) == (2, 1, 1, came - 4)
