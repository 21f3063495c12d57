import numpy as np
import pytest

from hil.sources.streams.fleet_block import split_all
from hil.sources.streams.reader import StreamReader
from hil.sources.streams.samples import concatenate
from pmu_emulator.c37118 import encode
from pmu_emulator.timing import NS_PER_S
from tests.pmu_emulator.serving.devices import configuration, data_frames, stamps_ns

PENDING, OCCURRED, DELETE = 0x10, 0x20, 0x40

# For each true second: the second as stamped, and the flags.
CONVENTIONS = {
    "repeats 23:59:59": [(0, 0), (1, PENDING), (2, PENDING), (2, PENDING), (3, OCCURRED), (4, OCCURRED)],
    "repeats 00:00:00": [(0, 0), (1, PENDING), (2, PENDING), (3, PENDING), (3, OCCURRED), (4, OCCURRED)],
    "flags the repeat": [(0, 0), (1, PENDING), (2, PENDING), (2, OCCURRED), (3, OCCURRED), (4, OCCURRED)],
    "gives no warning": [(0, 0), (1, 0), (2, 0), (2, OCCURRED), (3, OCCURRED), (4, OCCURRED)],
    "deletes": [(0, 0), (1, PENDING | DELETE), (3, OCCURRED | DELETE), (4, OCCURRED | DELETE)],
}


def frames_of(seconds, rate):
    config = configuration(rate=rate)
    stamps = [(stamps_ns(range(rate), rate) + second * NS_PER_S, flags) for second, flags in seconds]
    return [f for ns, flags in stamps for f in data_frames(config, range(rate), time_ns=ns, quality=flags)]


def read(frames, rate, block=1000):
    reader = StreamReader()
    reader.feed(encode(configuration(rate=rate)))
    pieces = [b"".join(frames[start : start + block]) for start in range(0, len(frames), block)]
    return concatenate([each for piece in pieces for each in split_all(reader.feed(piece))]), reader.health()[
        0
    ]


@pytest.mark.parametrize(("rate", "block"), [(50, 1), (50, 1000), (1, 1000)])
@pytest.mark.parametrize("convention", CONVENTIONS)
def test_a_leap_second_is_neither_loss_nor_duplication(convention, rate, block):
    frames = frames_of(CONVENTIONS[convention], rate)
    samples, health = read(frames, rate, block)
    assert np.array_equal(samples.continuous_ns, stamps_ns(range(len(frames)), rate))
    assert (health.lost_frames, health.duplicate_frames, health.leap_seconds) == (0, 0, 1)


@pytest.mark.parametrize("convention", CONVENTIONS)
@pytest.mark.parametrize("missing", [range(145, 155), range(160, 195), range(95, 105)])
def test_loss_around_a_leap_second_is_still_counted(convention, missing):
    frames = frames_of(CONVENTIONS[convention], 50)
    kept = [k for k in range(len(frames)) if k not in missing]
    samples, health = read([frames[k] for k in kept], 50)
    assert np.array_equal(samples.continuous_ns, stamps_ns(kept))
    assert (health.lost_frames, health.duplicate_frames) == (len(missing), 0)


@pytest.mark.parametrize("convention", CONVENTIONS)
@pytest.mark.parametrize("edge", [100, 150, 200])
def test_frames_swapped_across_the_leap_keep_their_places(convention, edge):
    frames = frames_of(CONVENTIONS[convention], 50)
    order = list(range(len(frames)))
    edge = min(edge, len(frames) - 1)
    order[edge - 1], order[edge] = edge, edge - 1
    samples, health = read([frames[k] for k in order], 50)
    assert np.array_equal(samples.continuous_ns, stamps_ns(order))
    assert (health.lost_frames, health.reordered_frames) == (0, 1)


@pytest.mark.parametrize("flags", [(OCCURRED, OCCURRED, 0), (0, PENDING, OCCURRED), (0, PENDING, 0)])
def test_flags_without_a_step_in_the_stamps_change_nothing(flags):
    samples, health = read(frames_of(list(enumerate(flags)), 50), 50)
    assert samples.leap_s is None
    assert (health.lost_frames, health.leap_seconds) == (0, 0)


def test_a_repeated_second_without_flags_is_duplication():
    assert read(frames_of([(0, 0), (1, 0), (1, 0), (2, 0)], 50), 50)[1].duplicate_frames == 50
