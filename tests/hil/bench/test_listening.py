from contextlib import nullcontext

import numpy as np
import pytest

from hil.bench.emulated import emulated_pmu
from hil.bench.ideal import IdealSource
from hil.bench.interface import Mode, Received
from hil.bench.listening import DeviceTap, listen_to_devices, listen_to_sources
from hil.bench.reports import decode
from hil.bench.signal import Signal
from hil.errors import InputError
from pmu_emulator.c37118 import Configuration, DataBlock, PhasorChannel, PmuConfig, PmuData, encode
from pmu_emulator.phasor_level.pmu import PhasorLevelPmu
from pmu_emulator.phasor_level.settings import PhasorLevelSettings
from pmu_emulator.phasor_level.signal import SteadySignal
from pmu_emulator.serving.background import serve_in_background
from pmu_emulator.timing import NS_PER_S, VirtualTime, WallTime
from pmu_emulator.waveform_level.settings import WaveformLevelSettings


def test_each_collection_from_live_pmus_can_be_read_on_its_own():
    timeline = WallTime()
    start_ns = timeline.now_ns() // NS_PER_S * NS_PER_S
    devices = [
        PhasorLevelPmu(PhasorLevelSettings(station=name, rate=60), SteadySignal(), start_ns) for name in "AB"
    ]
    with (
        serve_in_background(devices, timeline=timeline) as running,
        listen_to_sources(running.urls[::-1], timeline) as listener,
    ):
        collections = []
        while len(collections) < 2:
            streams = listener.collect(timeline.now_ns() + NS_PER_S // 4)
            collections += [streams] if all(len(stream.chunks) > 4 for stream in streams) else []
    for streams in collections:
        reports = [decode(stream) for stream in streams]
        assert [each.station.name for each in reports] == ["B", "A"]
        assert all((each.arrival_ns >= each.time_ns).all() for each in reports)
    assert decode(collections[1][0]).time_ns[0] > decode(collections[0][0]).time_ns[-1]


def test_a_live_bench_counts_the_corrupt_frames_that_it_leaves_out():
    timeline = VirtualTime(0)
    device = PhasorLevelPmu(PhasorLevelSettings(rate=30, corrupt_percent=20), SteadySignal(), 0)
    with listen_to_devices([device], timeline) as listener:
        reports = decode(*listener.collect(5 * NS_PER_S))
    assert reports.corrupt == pytest.approx(30, abs=12)
    assert reports.corrupt + len(reports.time_ns) == pytest.approx(150, abs=4)


def stream_of(stations):
    """One frame, in which each phasor's value is its position, counted from 1."""
    pmus = [PmuConfig(name, 1, tuple(map(PhasorChannel, channels))) for name, channels in stations.items()]
    configuration = Configuration(1, tuple(pmus), 30)
    data = [
        PmuData(
            np.zeros(1, np.uint16), 1 + np.arange(len(pmu.phasors))[None] + 0j, np.full(1, 60.0), np.zeros(1)
        )
        for pmu in pmus
    ]
    block = DataBlock(configuration, np.array([10**18]), np.zeros(1, np.uint8), tuple(data))
    return Received([encode(configuration), encode(block)], [0, 0])


def positions(reports):
    return {name: round(abs(phasors[0])) for name, phasors in reports.phasors.items()}


def test_two_sets_of_inputs_need_a_mapping():
    stream = stream_of({"RELAY": ["BUS1 VA", "BUS1 VB", "BUS2 VA", "BUS2 VB"]})
    with pytest.raises(InputError, match="two phasors that could be VA"):
        decode(stream)
    assert positions(decode(stream, channels={"VA": "BUS2 VA"})) == {"VA": 3}


def test_a_stream_of_several_pmus_needs_a_station():
    stream = stream_of({"ONE": ["VA"], "TWO": ["VB", "VA"]})
    with pytest.raises(InputError, match="holds ONE, TWO"):
        decode(stream)
    assert positions(decode(stream, "TWO")) == {"VA": 2, "VB": 1}


def test_the_tap_takes_the_same_frames_at_the_same_times_as_a_tcp_client():
    mode, signal = Mode("P", 60, 30), Signal(60, 61, 70, 5, 2)

    def heard(listening):
        timeline = VirtualTime(1_800_000_000 * 10**9)
        source = IdealSource(timeline)
        pmu = emulated_pmu(
            WaveformLevelSettings(),
            mode,
            source.waveform,
            timeline.now_ns(),
            rated_voltage_v=70,
            rated_current_a=5,
        )
        with listening(pmu, timeline) as listener:
            return decode(listener.collect(source.play(signal) + 2 * 10**9)[0])

    tapped = heard(lambda pmu, timeline: nullcontext(DeviceTap(pmu, timeline)))
    served = heard(lambda pmu, timeline: listen_to_devices([pmu], timeline))
    assert tapped.identity == served.identity and len(tapped.time_ns) == 60
    for ours, theirs in (
        (tapped.arrival_ns, served.arrival_ns),
        (tapped.phasors["V1"], served.phasors["V1"]),
    ):
        assert ours.tolist() == theirs.tolist()
