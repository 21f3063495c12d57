import json
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hil.sources.captures import read_capture
from hil.sources.streams.fleet_block import split_all
from hil.sources.streams.reader import StreamReader
from hil.sources.streams.samples import concatenate
from pmu_emulator.c37118 import (
    Command,
    CommandCode,
    DataFormat,
    Header,
    PhasorChannel,
    PmuConfig,
    at_level,
    encode,
)
from tests.pmu_emulator.serving.devices import (
    configuration,
    data_frames,
    numbers_in,
    stamps_ns,
    with_channels,
)

CONFIG = configuration()


def data(numbers, config=CONFIG):
    return b"".join(data_frames(config, numbers))


def corrupt(frame):
    return frame[:20] + bytes([frame[20] ^ 1]) + frame[21:]


@given(st.lists(st.integers(1, 120), min_size=1, max_size=8))
def test_any_cutting_gives_the_same_samples_and_counts(sizes):
    stream = encode(CONFIG) + data([0, 1, 3, 2]) + corrupt(data([4])) + encode(Header(7, "hello"))
    stream += data([5, 5]) + encode(CONFIG) + data([6, 9])
    reader, blocks, start = StreamReader(), [], 0
    while start < len(stream):
        size = sizes[start % len(sizes)]
        blocks += split_all(reader.feed(stream[start : start + size]))
        start += size
    (health,) = reader.health()
    assert numbers_in(blocks) == [0, 1, 3, 2, 5, 5, 6, 9]
    assert (health.data_frames, health.frames_received, health.lost_frames, health.bad_frames) == (8, 7, 3, 1)
    assert (health.duplicate_frames, health.reordered_frames, health.header) == (1, 1, "hello")
    assert (health.configuration_frames, health.configuration_changes) == (2, 0)


def test_a_frame_arrives_with_its_last_byte():
    size, stream = CONFIG.frame_bytes, data(range(4))
    chunks = [stream[: size - 1], stream[size - 1 : 3 * size], stream[3 * size :]]
    (samples,) = split_all(StreamReader(configurations=[CONFIG]).feed_chunks(chunks, [10, 20, 30]))
    assert samples.arrival_ns.tolist() == [20, 20, 20, 30]


def test_data_before_its_configuration_is_kept_with_its_arrival_times():
    reader = StreamReader()
    assert reader.feed_chunks(data_frames(CONFIG, range(3)), [1, 2, 3]) == []
    (health,) = reader.health()
    assert (health.idcode, health.undecoded_frames, health.bad_frames) == (7, 3, 0)
    assert "--config" in health.notes[0]
    (samples,) = split_all(reader.feed(encode(CONFIG) + data([3]), 4))
    assert (numbers_in([samples]), samples.arrival_ns.tolist()) == ([0, 1, 2, 3], [1, 2, 3, 4])
    assert (reader.health()[0].undecoded_frames, reader.health()[0].notes) == (0, ())


def test_data_that_never_gets_a_configuration_costs_bounded_memory():
    wide = configuration(channels=["V"] * 1000)
    reader, piece = StreamReader(), data(range(100), wide)
    tracemalloc.start()
    for _ in range(10):
        reader.feed(piece)
    held_bytes = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert held_bytes < 4 << 20
    assert reader.health()[0].undecoded_frames == 1000


def test_several_pmus_with_their_own_formats_and_unusable_names():
    channels = (PhasorChannel("VA"),)
    integers = DataFormat(polar=False, float_phasors=False, float_frequency=False)
    pmus = (
        PmuConfig("X", 1, channels),
        PmuConfig("X", 2, channels, format=integers),
        PmuConfig("", 3, channels),
    )
    config, reader = replace(CONFIG, pmus=pmus), StreamReader()
    blocks = split_all(reader.feed(encode(config) + data(range(5), config)))
    assert {b.station.name: numbers_in([b]) for b in blocks} == {
        name: [0, 1, 2, 3, 4] for name in ("X", "X#2", "ID3")
    }
    assert len(reader.health()[0].notes) == 2


def test_interleaved_idcodes_are_counted_apart_or_left_out():
    other = configuration(8, "BETA")
    stream = encode(CONFIG) + encode(other) + data([0]) + data([0], other) + data([1]) + data([5], other)
    both, one = StreamReader(), StreamReader(idcode=8)
    both.feed(stream)
    assert [(each.idcode, each.lost_frames) for each in both.health()] == [(7, 0), (8, 4)]
    assert [block.station.name for block in split_all(one.feed(stream))] == ["BETA"]


def test_a_periodic_cfg2_does_not_undo_what_cfg3_told():
    pmu = PmuConfig("A NAME OF MORE THAN SIXTEEN BYTES", 7, (PhasorChannel("BUS", phase="+"),))
    full, reader = replace(CONFIG, pmus=(pmu,), level=3), StreamReader()
    short = encode(at_level(full, 2))
    blocks = split_all(
        reader.feed(short + encode(full) + data([0]) + short + data([1])) + reader.feed(data([2]))
    )
    assert {(b.station.name, b.station.channels[0].phase) for b in blocks} == {(pmu.station, "+")}
    assert (numbers_in(blocks), reader.health()[0].configuration_changes) == ([0, 1, 2], 0)


def test_a_changed_cfg2_does_replace_cfg3():
    wider, reader = with_channels(CONFIG, "VA", "VB"), StreamReader()
    blocks = split_all(
        reader.feed(encode(at_level(CONFIG, 3)) + data([0]) + encode(wider) + data([1], wider))
    )
    assert [block.phasors.shape for block in blocks] == [(1, 1), (1, 2)]
    assert (reader.health()[0].configuration_changes, reader.health()[0].lost_frames) == (1, 0)
    with pytest.raises(ValueError, match="channels"):
        concatenate(blocks)


@pytest.mark.parametrize(("idcode", "expected"), [(7, (0, 48)), (8, (48, 0))])
def test_a_pause_is_told_from_loss_by_the_commands_for_that_stream(idcode, expected):
    reader = StreamReader(configurations=[CONFIG])
    reader.feed(data([0]))
    reader.feed_commands(encode(Command(idcode, CommandCode.STOP)))
    reader.feed(data([1]))  # it was already on its way
    reader.feed_commands(encode(Command(idcode, CommandCode.START)))
    reader.feed(data([50, 51]))
    assert (reader.health()[0].lost_frames, reader.health()[0].paused_frames) == expected


def test_a_frame_cut_off_by_a_reconnection_is_bad_and_spoils_no_other():
    reader = StreamReader(configurations=[CONFIG])
    blocks = split_all(reader.feed(data([0, 1])[:-5]) + reader.restart() + reader.feed(data([2])))
    assert (numbers_in(blocks), reader.health()[0].bad_frames) == ([0, 2], 1)


def test_nothing_but_garbage_is_reported_as_such():
    reader = StreamReader("noise")
    reader.feed(b"no frames here" * 10)
    reader.restart()
    entry = json.loads(json.dumps(reader.health()[0].to_json()))
    assert (entry["idcode"], entry["data_frames"], entry["skipped_bytes"]) == (None, 0, 140)


def test_a_stream_that_states_no_rate_is_read_but_not_judged():
    config, reader = replace(CONFIG, data_rate=0), StreamReader()
    frames = data_frames(config, [0, 500], time_ns=stamps_ns([0, 500]))
    assert numbers_in(reader.feed(encode(config) + b"".join(frames))) == [0, 500]
    assert (reader.health()[0].lost_frames, "no frame rate" in reader.health()[0].notes[0]) == (0, True)


@given(
    st.lists(st.tuples(st.integers(0, 2**32 - 2), st.integers(0, 255)), min_size=1, max_size=20),
    st.booleans(),
)
def test_any_stamps_and_flags_are_read(frames, timed):
    reader = StreamReader(configurations=[CONFIG])
    stream = [data_frames(CONFIG, [0], time_ns=np.array([s * 10**9]), quality=q)[0] for s, q in frames]
    (samples,) = split_all(reader.feed(b"".join(stream), 1_700_000_000 * 10**9 if timed else None))
    assert samples.time_quality.tolist() == [quality for _, quality in frames]
    assert reader.health()[0].data_frames == len(frames)


@pytest.mark.parametrize(
    ("name", "frames", "phases", "paused"),
    [("1PMU_TCP", 252, "+ABC", 0), ("1PMU_UDP", 356, "ABC", 0), ("4in1PMU_TCP", 1342, "ABC", 177)],
)
def test_real_devices_lose_nothing(shared_data, name, frames, phases, paused):
    reader = StreamReader()
    for chunk in read_capture(shared_data / "captures" / f"C37.118_{name}.pcap"):
        if chunk.data[1] >> 4 == 4:
            reader.feed_commands(chunk.data, int(chunk.time_ns[-1]))
        else:
            reader.feed_packets(chunk.data, chunk.ends, chunk.time_ns)
    (health,) = reader.health()
    assert (health.data_frames, health.lost_frames, health.bad_frames) == (frames, 0, 0)
    assert health.paused_frames == paused  # a gap of 3.56 s at 50 frames/s
    assert "".join(channel.phase for channel in health.stations[0].channels) == phases
