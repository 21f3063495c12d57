import numpy as np
import psutil
import pytest

from hil.sources.client.loopback import Loopback
from hil.sources.streams.fleet_block import split_all
from hil.sources.streams.reader import StreamReader
from hil.sources.streams.samples import concatenate
from pmu_emulator.device import LinkDown, Reconfigured
from pmu_emulator.timing import NS_PER_S, VirtualTime, WallTime
from tests.pmu_emulator.serving.devices import (
    START_NS,
    CountingDevice,
    configuration,
    numbers_in,
    stamps_ns,
    with_channels,
)
from tests.requirements import not_on_wine


def at(seconds):
    return START_NS + round(seconds * NS_PER_S)


def device(*events, config=None, **options):
    return CountingDevice(config, start_ns=START_NS, events=events, **options)


def test_every_frame_arrives_at_its_modelled_time():
    timeline = VirtualTime(START_NS)
    with Loopback([device(delay_ns=7_000_000)], timeline) as loop:
        assert [station.name for station in loop.stations] == ["ALPHA"]
        samples = concatenate(loop.read(at(25)))
        (health,) = loop.health()
    assert numbers_in([samples]) == list(range(1250))
    assert np.array_equal(samples.arrival_ns, stamps_ns(range(1250)) + 7_000_000)
    assert (health.data_frames, health.lost_frames, health.header) == (1250, 0, "a counting device")
    assert timeline.now_ns() == at(25)


def test_a_device_is_never_asked_beyond_the_time_given():
    source, timeline = device(), VirtualTime(START_NS)
    with Loopback([source], timeline) as loop:
        first = loop.read(at(0.5))
        assert source.asked_until_ns == at(0.5)
        timeline.sleep_until(at(0.8))
        assert numbers_in(first + loop.read(at(1))) == list(range(50))


@pytest.mark.parametrize(
    ("outages_s", "missing"),
    [
        ([(1, 2)], range(50, 100)),
        ([(0, 1)], range(50)),
        ([(1, 2), (1.5, 2.5)], range(50, 125)),
        ([(1, 2.5), (1.5, 2)], range(50, 125)),
        ([(1, 2), (2, 2.5)], range(50, 125)),
        ([(2, 9)], range(100, 150)),
    ],
)
def test_a_cut_link_loses_exactly_the_frames_due_meanwhile(outages_s, missing):
    cut = device(*(LinkDown(at(start), at(end)) for start, end in outages_s))
    with Loopback([cut], VirtualTime(START_NS)) as loop:
        assert numbers_in(loop.read(at(3))) == [k for k in range(150) if k not in missing]


def test_real_time_gives_the_same_samples_as_fast_mode():
    def run(timeline):
        devices = [
            device(LinkDown(at(0.11), at(0.23)), delay_ns=3_000_000),
            device(LinkDown(at(0.2), at(0.3)), config=configuration(8, "BETA", 120)),
        ]
        with Loopback(devices, timeline, start_ns=START_NS) as loop:
            blocks = loop.read(at(0.5))
            assert timeline.now_ns() >= at(0.5)
            assert [entry.lost_frames for entry in loop.health()] == [6, 12]
        return [concatenate([b for b in blocks if b.station.name == name]) for name in ("ALPHA", "BETA")]

    for fast, real in zip(run(VirtualTime(START_NS)), run(WallTime(START_NS)), strict=True):
        for field in ("time_ns", "arrival_ns", "phasors", "stat"):
            assert np.array_equal(getattr(fast, field), getattr(real, field))


@pytest.mark.parametrize("outage", [(), (LinkDown(at(0.9), at(1.1)),)])
def test_a_configuration_change_reaches_the_client(outage):
    changing = device(*outage, Reconfigured(at(1), with_channels(configuration(), "VA", "VB")))
    with Loopback([changing], VirtualTime(START_NS)) as loop:
        before, after = loop.read(at(2))
        (health,) = loop.health()
    assert (before.phasors.shape[1], after.phasors.shape[1]) == (1, 2)
    assert len(before) == len(after) == (45 if outage else 50)
    assert (health.configuration_changes, health.undecoded_frames) == (1, 0)


def test_blocks_larger_than_any_socket_buffer_lose_nothing():
    wide = configuration(channels=[f"V{k}X" for k in range(500)])
    with Loopback([device(config=wide)], VirtualTime(START_NS)) as loop:
        assert numbers_in(loop.read(at(20))) == list(range(1000))


def test_a_stream_that_only_cfg3_can_describe_is_read():
    wide = configuration(channels=[f"V{k}X" for k in range(4000)])  # 80 kB as a CFG-2
    with Loopback([device(config=wide)], VirtualTime(START_NS)) as loop:
        assert numbers_in(loop.read(at(0.1))) == list(range(5))


def test_the_tapped_bytes_give_the_same_samples_again():
    traffic = []
    with Loopback([device(delay_ns=5)], VirtualTime(START_NS), on_traffic=traffic.append) as loop:
        live = concatenate(loop.read(at(1)))
    heard = [each for each in traffic if each.from_device]
    (again,) = split_all(
        StreamReader().feed_chunks([each.data for each in heard], [each.time_ns for each in heard])
    )
    assert np.array_equal(again.arrival_ns, live.arrival_ns)
    assert np.array_equal(again.phasors, live.phasors)


@not_on_wine("psutil finds only some of the sockets")
def test_it_uses_real_sockets_and_leaves_none_open():
    process = psutil.Process()
    before = len(process.net_connections("tcp"))
    with Loopback([device(), device()], VirtualTime(START_NS)) as loop:
        assert len(process.net_connections("tcp")) == before + 6
        assert [station.name for station in loop.stations] == ["ALPHA", "ALPHA#7"]
    assert len(process.net_connections("tcp")) == before
