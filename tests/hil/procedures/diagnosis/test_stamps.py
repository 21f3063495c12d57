"""The streams are built by hand: a true time, a clock that stamps it, a path, and a receiver's clock."""

from dataclasses import replace

import numpy as np
import pytest

from hil.diagnosis import stamp_history
from hil.diagnosis.stamps import StampCheck
from hil.sources.streams.fleet_block import FleetBlock
from hil.sources.streams.leap import LeapCounter
from hil.sources.streams.samples import Channel, Samples, Station

START = 1_750_000_000
LEAP = 1_751_328_000  # 1 July 2025
RATE, FRAME = 30, 1 / 30
T = np.arange(20 * RATE) / RATE
LATER = T >= 10


def stream(name="A", error=0.0, delay=0.02, host=0.0, keep=True, start=START, quality=0, jitter=0.002, t=T):
    rng = np.random.default_rng(ord(name))
    time_ns = start * 10**9 + np.round((t + error) * 1e9).astype(np.int64)
    arrival = t + (0 if delay is None else delay) + rng.exponential(jitter, len(t))
    arrival_ns = None if delay is None else start * 10**9 + np.round((arrival + host) * 1e9).astype(np.int64)
    station, zero = Station(name, (Channel("V", "voltage", "+"),), 60, round(1 / t[1])), np.zeros(len(t))
    flags = zero.astype(np.uint16), (zero + quality).astype(np.uint8)
    samples = Samples(station, time_ns, np.exp(0.1j * t)[:, None], zero, zero, *flags, arrival_ns)
    order = np.argsort(arrival, kind="stable") if delay is not None else np.arange(len(t))
    samples = samples[order[np.broadcast_to(keep, t.shape)[order]]]
    return replace(samples, leap_s=LeapCounter(RATE).count(samples.time_ns, samples.time_quality))


def seconds(duration_s, rate=RATE):
    return np.arange(duration_s * rate) / rate


def checked(*streams, block=RATE, **options):
    check = StampCheck([each.station.name for each in streams], **options)
    for first in range(0, max(map(len, streams)), block):
        for each in streams:
            check.add(each[first : first + block])
    return check


def statuses(*streams, **options):
    check = checked(*streams, **options)
    found = [check.findings(each.station.name) for each in streams]
    return [each[0].status if each else None for each in found]


def between(first, last):
    return (first <= T) & (last > T)


@pytest.mark.parametrize("block", [7, 600])
@pytest.mark.parametrize("size", [FRAME, -FRAME, 1, -1, 18, -18, 3600, -3600])
def test_a_jump_against_arrival_fails_with_its_time_and_size(size, block):
    check = checked(stream(error=size * LATER, delay=0.05, host=9e4), block=block, ignore_host_clock=True)
    (finding,) = check.findings("A")
    assert finding.status == "stepped"
    assert (finding.start_s - START, finding.size_s) == pytest.approx((10, size), abs=1e-3)
    assert "at 15:06:50 (10 s)" in finding.text


@pytest.mark.parametrize(
    ("error", "expected"),
    [
        (18 * between(10, 10.3), "stepped"),
        (-1 * between(10, 10.3), "stepped"),
        (-3600 * between(10, 10.3), "suspect"),
        (18 * (T > 19.5), "stepped"),
        (-18 * (T > 19.9), "suspect"),
        (18 * (T > 0.1), "suspect"),
        (5e6 * (T == 10), None),
        (5e6 * (T % 4 == 1), "suspect"),
        (np.where(LATER, 10 - T, 0), "suspect"),
    ],
)
def test_brief_jumps_those_at_the_ends_strays_and_frozen_stamps(error, expected):
    assert statuses(stream(error=error), ignore_host_clock=True) == [expected]


@pytest.mark.parametrize(
    "path",
    [
        {"delay": 0.6},
        {"jitter": 0.05},
        {"delay": 0.02 + 0.3 * LATER},
        {"delay": 0.32 - 0.3 * LATER},
        {"delay": 0.2 - 0.15 * LATER, "keep": ~between(9, 10)},
        {"delay": np.where(between(8, 13), 13.02 - T + T * 1e-3, 0.02), "jitter": 0},
        {"delay": np.where(T < 6, 6.02 - T + T * 1e-3, 0.02), "jitter": 0},
        {"delay": 0.02 + 2 * between(5, 10), "keep": ~between(8, 10)},
        {"delay": 0.02 + 0.2 - T % 0.2},
        {"keep": ~between(8, 13)},
        {"keep": np.random.default_rng(0).random(len(T)) > 0.3},
    ],
)
def test_what_a_network_does_raises_no_doubt(path):
    assert statuses(stream(**path)) == [None]
    assert statuses(stream(**path), stream("B"), stream("C")) == [None] * 3


def test_frames_sent_twice_are_no_jump():
    sound = stream(delay=None)
    assert statuses(sound[np.r_[:300, 150:600]]) == statuses(sound[np.repeat(np.arange(600), 2)]) == [None]


@pytest.mark.parametrize("host", [3600 * LATER, -18 * LATER, -1 * LATER, -0.9 * T, 400e-6 * T])
def test_the_receivers_clock_and_a_fast_replay_fail_nobody(host):
    streams = stream(host=host), stream("B", host=host, keep=~between(9, 12)), stream("C", host=host)
    assert set(statuses(*streams)) <= {None, "suspect"}
    assert statuses(*streams, ignore_host_clock=True)[::2] == [None, None]


def test_a_receiver_set_back_after_the_others_ended_fails_nobody():
    streams = [stream(host=-6 * LATER), *(stream(name, keep=T < 9) for name in "BC")]
    assert statuses(*streams, ignore_host_clock=True) == [None] * 3


def test_a_receiver_set_back_by_as_much_as_one_stream_loses_fails_nobody():
    streams = stream(host=-1 * LATER, keep=~between(9, 10)), stream("B", host=-1 * LATER)
    assert statuses(*streams, ignore_host_clock=True) == ["suspect", None]


def test_a_jump_after_a_change_to_a_longer_route_fails():
    assert statuses(stream(error=1 * LATER, delay=0.02 + 0.4 * (T > 4)), ignore_host_clock=True) == [
        "stepped"
    ]


def test_a_jump_during_an_outage_fails_only_if_others_vouch_for_the_receiver():
    rebooted = stream(error=18 * LATER, keep=~between(6, 10))
    assert statuses(rebooted, ignore_host_clock=True) == ["suspect"]
    assert statuses(rebooted, stream("B")) == ["stepped", None]
    assert statuses(stream(error=-1 * LATER, keep=~between(6, 10)), stream("B")) == ["suspect", None]


@pytest.mark.parametrize("host", [0, 416_087])
@pytest.mark.parametrize(
    ("error", "expected"),
    [(1, "offset"), (18, "offset"), (6e8, "offset"), (-1, "suspect"), (-6e8, "suspect")],
)
def test_one_of_three_with_another_time(error, expected, host):
    streams = stream(error=error, host=host), stream("B", host=host), stream("C", delay=0.06, host=host)
    assert statuses(*streams, ignore_host_clock=True) == [expected, None, None]
    assert checked(*streams).findings("A")[0].size_s == pytest.approx(error, abs=0.05)


def test_a_lead_that_delay_can_explain_does_not_fail():
    for wait, host in ((1, 0), (2, 0), (1.5, 500)):
        streams = [stream(host=host), *(stream(name, delay=wait, host=host) for name in "BC")]
        assert statuses(*streams)[0] == "suspect"
    assert statuses(stream(error=FRAME), stream("B")) == ["suspect", None]
    assert statuses(stream(), stream("B", error=-6e8), stream("C", error=-6e8)) == [
        None,
        "suspect",
        "suspect",
    ]
    captures = stream(host=-2), stream("B"), stream("C")
    assert statuses(*captures, one_receiver=False, ignore_host_clock=True) == [None] * 3


@pytest.mark.parametrize("error", [1, -1, -6e8])
def test_stamps_far_from_the_receivers_clock_are_in_doubt_unless_it_is_ignored(error):
    assert statuses(stream(error=error)) == ["suspect"]
    assert statuses(stream(error=error), ignore_host_clock=True) == [None]


@pytest.mark.parametrize("gain", [0.003, -0.003])
def test_a_clock_that_runs_away(gain):
    (finding,) = checked(stream(host=-gain * T), ignore_host_clock=True).findings("A")
    assert (finding.status, finding.size_s) == ("suspect", pytest.approx(18 * gain, rel=0.15))


@pytest.mark.parametrize("host", [0, -1 * LATER])
def test_leap_seconds(host):
    common, flags = {"start": LEAP - 10, "host": host}, np.where(LATER, 0x20, 0x10)
    right = stream(error=-1 * LATER, quality=flags, **common)
    assert statuses(right) == [None]
    assert statuses(right, stream("B", **common)) == [None, "stepped"]
    assert statuses(stream(quality=flags, **common)) == ["stepped"]
    assert statuses(stream(error=-1 * (T >= 14), quality=flags, **common)) == ["stepped"]
    assert statuses(stream(error=-1 * LATER, **common)) == ["suspect"]
    assert statuses(stream(start=LEAP - 10)) == [None]


@pytest.mark.parametrize(
    ("size", "expected"),
    [(-FRAME, "stepped"), (-1, "stepped"), (-8, "stepped"), (-3600, "suspect"), (18, None)],
)
def test_without_arrival_times(size, expected):
    assert statuses(stream(error=size * LATER, delay=None)) == [expected]


def test_a_table_that_is_shifted_against_the_others_is_in_doubt():
    others = stream("B", delay=None), stream("C", delay=None)
    assert statuses(stream(error=18, delay=None), *others) == ["suspect", None, None]
    assert statuses(stream(delay=None, keep=T > 5), *others) == [None] * 3


def test_made_up_arrivals_give_no_latency_and_accuse_nobody():
    table = [stream(name, delay=0, jitter=0) for name in "BC"]
    assert checked(*table).latency_ms("B") is None
    assert statuses(stream(host=-18), *table, ignore_host_clock=True) == [None] * 3


def test_the_latency_is_the_median_however_long_the_stream():
    one, check = stream(jitter=0.01), StampCheck(["A"])
    assert check.latency_ms("A") is None
    assert check.findings("A") == []
    for shift in np.arange(10) * 20 * 10**9:
        check.add(replace(one, time_ns=one.time_ns + shift, arrival_ns=one.arrival_ns + shift))
    assert check.latency_ms("A") == pytest.approx(20 + 10 * np.log(2), abs=1.5)


MINUTES, LONG = seconds(120), seconds(3400)
IGNORE = {"ignore_host_clock": True}


def with_strays(count, t=T):
    return stream(error=5e6 * np.isin(np.arange(len(t)), 50 + 30 * np.arange(count)), t=t)


def with_others(own, **common):
    return own, stream("B", **common), stream("C", **common)


def slow(duration_s, gain):
    t = seconds(duration_s, 5)
    return with_others(stream(host=-gain * t, delay=0.1, t=t), t=t)


def early_frames(count):
    """They take a shorter route, which overtakes nine frames."""
    return stream(delay=0.32 - 0.3 * between(10, 10 + (count - 0.5) * FRAME), jitter=0)


# For each number in stamp_limits.py, a case on either side of it: the streams, the options, A's status.
BORDERS = {
    "a host's clock may be 0.4 s off": (lambda: [stream(error=0.4)], {}, None),
    "but not 0.7 s": (lambda: [stream(error=0.7)], {}, "suspect"),
    "a frame may take 0.8 s": (lambda: [stream(delay=0.8)], {}, None),
    "a concentrator may wait 3.5 s": (
        lambda: with_others(stream(host=9), delay=3.5, host=9),
        IGNORE,
        "suspect",
    ),
    "but not 7.5 s": (lambda: with_others(stream(host=9), delay=7.5, host=9), IGNORE, "offset"),
    "a jump of 1 s as the route changes": (
        lambda: [stream(error=1 * LATER, delay=0.02 + 0.07 * LATER)],
        IGNORE,
        "stepped",
    ),
    "a receiver set back by 1 s in a gap of 1.2 s": (
        lambda: [stream(host=-1 * LATER, keep=~between(8.8, 10))],
        IGNORE,
        "suspect",
    ),
    "a slip on a route that wavers": (
        lambda: [stream(error=FRAME * LATER, delay=0.05 + 0.0007 * LATER)],
        {},
        "stepped",
    ),
    "a shorter route that loses a frame": (
        lambda: [stream(delay=0.06 - 0.035 * LATER, keep=T != 10 - FRAME)],
        {},
        "suspect",
    ),
    "a slip while frames are lost": (
        lambda: [stream(error=FRAME * LATER, delay=0.05, keep=~between(9.8, 10))],
        {},
        "suspect",
    ),
    "a route shorter by a frame, soon after a loss": (
        lambda: [stream(delay=0.06 - FRAME * (T > 10.5), keep=T != 10, jitter=1e-4)],
        {},
        "suspect",
    ),
    "the same on a link that loses many": (
        lambda: [stream(delay=0.06 - FRAME * LATER, keep=np.arange(600) % 10 != 9, jitter=1e-4)],
        {},
        "suspect",
    ),
    "a slip of 5 frames as the route changes": (
        lambda: [stream(error=5 * FRAME * LATER, delay=0.3 + 0.04 * LATER)],
        {},
        "suspect",
    ),
    "a shorter route that loses 4 frames": (
        lambda: [stream(delay=0.3 - 0.083 * LATER, keep=~between(9.85, 10))],
        {},
        None,
    ),
    "a step back, with a frame sent twice": (
        lambda: [stream(error=-18 * LATER, delay=None)[np.r_[:320, 319:600]]],
        {},
        "suspect",
    ),
    "a receiver that steps after the first frame": (
        lambda: with_others(stream(host=9 + (T > 0)), host=10),
        IGNORE,
        "suspect",
    ),
    "a shorter route that overtakes 12 frames, of which 8 are lost": (
        lambda: [stream(delay=0.42 - 0.4 * LATER, keep=~between(9.62, 9.88), jitter=0)],
        {},
        None,
    ),
    "a shorter route that overtakes a second": (
        lambda: [stream(delay=1.02 - 1 * LATER, jitter=0)],
        IGNORE,
        None,
    ),
    "a jump of 1 s that is undone after 0.3 s": (
        lambda: [stream(error=1 * between(10, 10.3))],
        IGNORE,
        "stepped",
    ),
    "a lead that the angles show": (
        lambda: with_others(stream(error=0.012, delay=0.005), delay=0.005),
        {},
        None,
    ),
    "a jump after 1.5 s": (lambda: [stream(error=18 * (T > 1.5))], IGNORE, "stepped"),
    "a jump after 0.6 s": (lambda: [stream(error=18 * (T > 0.6))], IGNORE, "suspect"),
    "a jump at 1 frame/s": (
        lambda: [stream(error=18 * (seconds(30, 1) > 7), t=seconds(30, 1))],
        IGNORE,
        "stepped",
    ),
    "and after 4 frames": (
        lambda: [stream(error=18 * (seconds(30, 1) > 3), t=seconds(30, 1))],
        IGNORE,
        "suspect",
    ),
    "two strays": (lambda: [with_strays(2)], {}, None),
    "three strays": (lambda: [with_strays(3)], {}, "suspect"),
    "6 strays in 100,000": (lambda: [with_strays(6, LONG)], {}, None),
    "15 strays in 100,000": (lambda: [with_strays(15, LONG)], {}, "suspect"),
    "50 s come again": (lambda: [stream(error=-50 * (MINUTES >= 110), delay=None, t=MINUTES)], {}, "stepped"),
    "100 s are forgotten": (
        lambda: [stream(error=-100 * (MINUTES >= 110), delay=None, t=MINUTES)],
        {},
        "suspect",
    ),
    "NTP slews by 400 ppm": (lambda: [stream(host=400e-6 * MINUTES, t=MINUTES)], {}, None),
    "but not by 900 ppm": (lambda: [stream(host=900e-6 * MINUTES, t=MINUTES)], {}, "suspect"),
    "70 ppm against the others": (lambda: slow(600, 70e-6), IGNORE, None),
    "150 ppm against the others": (lambda: slow(600, 150e-6), IGNORE, "suspect"),
    "7 % fast": (lambda: [stream(host=-0.07 * T)], IGNORE, "suspect"),
    "a replay, 20 % fast": (lambda: [stream(host=-0.2 * T)], IGNORE, None),
    "three like changes of route": (
        lambda: [stream(delay=0.02 + 0.02 * np.maximum(T // 1 - 16, 0))],
        {},
        None,
    ),
    "a ramp in the last 8 s": (lambda: [stream(delay=0.02 + 0.02 * np.maximum(T - 12, 0))], {}, "suspect"),
    "an uneven ramp": (
        lambda: [stream(delay=0.02 + 0.02 * T + 0.006 * (T // 1 % 2), t=T)[:270]],
        {},
        "suspect",
    ),
    "unlike changes of route": (
        lambda: [stream(delay=0.02 + 0.02 * (T // 1) + 0.015 * (T // 1 % 2))[:270]],
        {},
        None,
    ),
    "a converter closes a gap of 5,000 s": (
        lambda: [stream(error=5e3 * LATER, delay=0, jitter=0)],
        IGNORE,
        "suspect",
    ),
    "but none of 2,000 s": (lambda: [stream(error=2e3 * LATER, delay=0, jitter=0)], IGNORE, "stepped"),
    "one frame overtakes others": (lambda: [early_frames(1)], {}, None),
    "two PMUs against one": (lambda: [stream(error=18, host=99), stream("B", host=99)], IGNORE, "suspect"),
    "two against two": (
        lambda: [stream(n, error=18 * (n in "AD"), host=99 - 9 * (n == "E")) for n in "ABCDE"],
        IGNORE,
        "suspect",
    ),
    "a table shifted with one other of four": (
        lambda: [stream(n, error=18 * (n in "AB"), delay=None) for n in "ABCDE"],
        {},
        "suspect",
    ),
    "tables that begin and end anyhow": (
        lambda: [stream(n, error=s, delay=None) for n, s in zip("ABCDE", (18, 0, 0, 5, -5), strict=True)],
        {},
        None,
    ),
}


@pytest.mark.parametrize("case", BORDERS)
def test_either_side_of_each_limit(case):
    streams, options, expected = BORDERS[case]
    assert statuses(*streams(), block=3000, **options)[0] == expected


def test_arrivals_are_made_up_if_within_a_microsecond_of_their_stamps():
    assert checked(stream(delay=1e-6, jitter=0)).latency_ms("A") is None
    assert checked(stream(delay=3e-6, jitter=0)).latency_ms("A") == pytest.approx(0.003)


def test_a_finding_lasts_until_the_stamps_are_right_again():
    def stretches(error):
        found = checked(stream(error=error), **IGNORE).findings("A")
        return [(round(each.start_s - START), round(each.end_s - START)) for each in found]

    assert stretches(1 * between(5, 12)) == [(5, 13), (13, 13)]
    assert stretches(-3600 * LATER) == [(10, 20)]
    *told, rest = stretches(-1 * (T // 3))
    assert (len(told), rest) == (4, (11, 20))


def test_a_stream_that_states_no_rate():
    for error, expected in ((0, None), (1 * LATER, "stepped")):
        samples = stream(error=error)
        assert statuses(replace(samples, station=replace(samples.station, rate=None)), **IGNORE) == [expected]


def test_in_one_stream_only_the_station_whose_values_change_has_stepped():
    moved = stream(error=-1 * LATER, delay=None)
    resent = stream("B", delay=None)[np.r_[:300, 270:570]]
    both = FleetBlock.of(moved)
    wide = {name: np.repeat(getattr(both, name), 2, axis=1) for name in ("stat", "time_quality")}
    check = StampCheck("AB")
    phasors = np.hstack([moved.phasors, resent.phasors])
    check.add(replace(both, stations=(moved.station, resent.station), phasors=phasors, **wide))
    assert [[each.status for each in check.findings(name)] for name in "AB"] == [["stepped"], []]


@pytest.mark.parametrize("seed", range(8))
def test_the_size_of_blocks_changes_no_finding(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    streams = [
        stream(
            name,
            error=rng.choice([FRAME, -FRAME, 1, -1, -8, 18]) * (rng.uniform(0, 20) < T)
            + 99 * (rng.random(600) < 0.004),
            delay=None if seed % 3 == 0 else 0.3 - 0.2 * (rng.uniform(0, 20) < T),
            keep=rng.random(len(T)) > 0.02,
        )
        for name in "ABC"
    ]
    whole = checked(*streams, block=len(T))
    expected = [(whole.findings(name), whole.latency_ms(name)) for name in "ABC"]
    monkeypatch.setattr(stamp_history, "_FRAMES_AT_ONCE", 0)
    cut = checked(*streams, block=int(rng.integers(5, 90)))
    assert [(cut.findings(name), cut.latency_ms(name)) for name in "ABC"] == expected
