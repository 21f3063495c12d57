import tracemalloc
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hil.sources.streams.tally import FrameTally
from pmu_emulator.timing import NS_PER_S
from tests.pmu_emulator.serving.devices import START_NS, stamps_ns

DAY_NS = 86_400 * NS_PER_S


def faults(stamps, arrivals=None, rate=50, block=None):
    """The counts that are not zero."""
    tally, block = FrameTally(rate), block or len(stamps)
    for start in range(0, len(stamps), block):
        part = slice(start, start + block)
        tally.add(stamps[part], None if arrivals is None else arrivals[part])
    return nonzero(tally)


def nonzero(tally):
    left_out = ("data_frames", "first_ns", "last_ns", "duration_s", "gaps", "gap_count")
    return {key.removesuffix("_frames"): n for key, n in tally.counts().items() if n and key not in left_out}


@pytest.mark.parametrize("block", [1, 3, None])
@pytest.mark.parametrize(
    ("numbers", "expected"),
    [
        (range(20), {}),
        ([0, 1, 4, 5, 9], {"lost": 5}),
        ([0, 1, 1, 2, 0, 3], {"duplicate": 2}),
        ([0, 2, 1, 3], {"reordered": 1}),
        ([1, 0, 2], {"reordered": 1}),
        ([0, 5, 2, 2, 6], {"lost": 3, "reordered": 1, "duplicate": 1}),
        ([0, 1, 50 * 3600], {"lost": 50 * 3600 - 2}),
    ],
)
def test_each_fault_is_counted_apart(numbers, expected, block):
    assert faults(stamps_ns(numbers), block=block) == expected


@given(
    st.lists(st.integers(0, 200), min_size=1, max_size=80), st.integers(1, 80), st.sampled_from([30, 50, 120])
)
def test_counts_follow_their_definitions_however_the_blocks_are_cut(numbers, block, rate):
    distinct = list(dict.fromkeys(numbers))
    expected = {
        "lost": max(numbers) - min(numbers) + 1 - len(distinct),
        "duplicate": len(numbers) - len(distinct),
        "reordered": sum(k < max(distinct[: i + 1]) for i, k in enumerate(distinct)),
    }
    assert faults(stamps_ns(numbers, rate), rate=rate, block=block) == {
        k: n for k, n in expected.items() if n
    }


def test_jittered_stamps_are_uneven_and_not_lost():
    jitter = np.random.default_rng(1).uniform(0.01, 0.35, 1000) * np.resize([1, -1], 1000)
    stamps = stamps_ns(np.arange(1000) + jitter)
    assert faults(stamps) == {"uneven": 1000}
    assert faults(np.delete(stamps, [10, 500, 501])) == {"uneven": 997, "lost": 3}


def test_a_sender_that_makes_58_of_its_60_frames_is_uneven_and_not_lossy():
    assert faults(stamps_ns(range(580), 58), rate=60) == {"uneven": 560}  # the grids meet every half second


@pytest.mark.parametrize("block", [1, 7, None])
def test_frames_crowded_into_the_start_of_each_second_are_not_lost(block):
    seconds, within = np.divmod(np.arange(500), 50)
    stamps = START_NS + seconds * NS_PER_S + within * 4_800_000
    assert "lost" not in faults(stamps, block=block)
    assert faults(np.delete(stamps, [60, 61, *range(200, 250)]), block=block)["lost"] == 52


@given(st.lists(st.integers(0, 200), min_size=1, max_size=80), st.integers(1, 80))
def test_gaps_are_the_runs_of_missing_frames(numbers, block):
    tally = FrameTally(50)
    for start in range(0, len(numbers), block):
        tally.add(stamps_ns(numbers[start : start + block]))
    rising = sorted(set(numbers))
    runs = [(a + 1, b - a - 1) for a, b in pairwise(rising) if b > a + 1]
    assert tally.counts()["gaps"] == tuple((START_NS + k * 20_000_000, n / 50, n) for k, n in runs)


def test_of_very_many_gaps_the_longest_are_listed_and_all_are_counted():
    tally = FrameTally(50)
    for piece in np.array_split(np.delete(np.arange(50_001), [*range(5, 50_000, 10), 6, 49_996]), 20):
        tally.add(stamps_ns(piece))
    counts = tally.counts()
    assert (counts["lost_frames"], counts["gap_count"], len(counts["gaps"])) == (5002, 5000, 1000)
    assert counts["gaps"][0].frames == counts["gaps"][-1].frames == 2


def test_stamps_rounded_to_microseconds_are_even():
    assert faults(stamps_ns(range(600), 60) // 1000 * 1000, rate=60) == {}


def test_one_frame_in_five_seconds():
    assert faults(stamps_ns([0, 1, 3, 4], 0.2), rate=0.2) == {"lost": 1}


@pytest.mark.parametrize("block", [1, 7, None])
def test_late_frames_are_found_though_the_clocks_are_days_apart(block):
    stamps = stamps_ns(range(100))
    arrivals = stamps + 9 * DAY_NS
    arrivals[50:60] = arrivals[60] - 10_000_000  # held for 190, 170, 150, 130, 110, 90 ... 10 ms
    assert faults(stamps, arrivals, block=block) == {"late": 5}


def test_a_drifting_receiver_clock_makes_no_frame_late():
    stamps = stamps_ns(range(50 * 7200))
    assert faults(stamps, stamps + (stamps - START_NS) // 10_000, block=50_000) == {}


@pytest.mark.parametrize("step_ns", [-DAY_NS // 24, 400 * DAY_NS])
def test_a_clock_that_is_set_loses_no_frames(step_ns):
    stamps = stamps_ns(range(100))
    stamps[40:] += step_ns
    assert faults(stamps) == {"time_jumps": 1}


def test_one_wild_stamp_loses_no_frames():
    stamps = stamps_ns(range(100))
    stamps[40] -= DAY_NS // 24
    assert faults(stamps) == {"time_jumps": 2, "stray": 1}


@pytest.mark.parametrize("block", [1, 7, None])
@pytest.mark.parametrize("place", [0, 1, 40, 99])
@pytest.mark.parametrize("off_s", [-60 * 86_400, -20, 20, 3600, 400 * 86_400])
def test_a_stray_stamp_anywhere_is_set_aside(off_s, place, block):
    stamps, tally = np.delete(stamps_ns(range(103)), [60, 61, 62]), FrameTally(50)
    stamps[place] += off_s * NS_PER_S
    for start in range(0, 100, block or 100):
        tally.add(stamps[start : start + (block or 100)])
    counts = tally.counts()
    assert [counts[f"{kind}_frames"] for kind in ("data", "stray", "lost", "reordered")] == [100, 1, 3, 0]
    assert counts["duration_s"] == pytest.approx(2.02 if place in (0, 99) else 2.04)


def test_the_duration_leaves_out_a_jump():
    tally = FrameTally(50)
    tally.add(np.concatenate([stamps_ns(range(40)), stamps_ns(range(40, 101)) - DAY_NS]))
    assert tally.counts()["duration_s"] == 2


def test_a_last_frame_after_an_outage_is_no_stray():
    stamps = stamps_ns([*range(10), 5000])
    assert faults(stamps, stamps) == {"lost": 4990}


def test_arrival_times_tell_an_outage_from_a_step_of_the_clock():
    stamps = stamps_ns([0, 1, 30_002, 30_003])
    assert faults(stamps, stamps) == {"lost": 30_000}
    assert faults(stamps, stamps_ns(range(4))) == {"time_jumps": 1}


@pytest.mark.parametrize(
    ("pause_s", "expected"),
    [(None, {"paused": 500}), (10, {"paused": 500}), (2, {"paused": 126, "lost": 374})],
)
def test_a_commanded_pause_excuses_only_its_own_length(pause_s, expected):
    tally = FrameTally(50)
    tally.add(stamps_ns(range(10)))
    tally.resume(pause_s and pause_s * NS_PER_S)
    tally.add(stamps_ns(range(510, 520)))
    assert nonzero(tally) == expected


def test_a_pause_that_ends_before_it_began_invents_no_loss():
    tally = FrameTally(50)
    tally.add(stamps_ns(range(100)))
    tally.resume(-30 * NS_PER_S)
    tally.add(stamps_ns(range(100)))
    assert nonzero(tally) == {"duplicate": 100}


def test_a_change_of_rate_is_no_loss():
    tally = FrameTally(10)
    tally.add(stamps_ns(range(10), 10))
    tally.change_rate(60, 1000)
    tally.add(stamps_ns([60, 61, 63], 60))
    assert nonzero(tally) == {"lost": 1}


def test_memory_does_not_grow_and_stragglers_are_still_placed():
    tally = FrameTally(50)
    tracemalloc.start()
    for start in range(0, 2_000_000, 2000):
        tally.add(stamps_ns(np.delete(np.arange(start, start + 2000), 1000)))
    held_bytes = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    tally.add(stamps_ns([1_999_000]))
    assert held_bytes < 200_000
    assert nonzero(tally) == {"lost": 999, "reordered": 1}
