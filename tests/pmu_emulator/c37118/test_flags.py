import math

import pytest

from pmu_emulator.c37118 import stat, time_quality


@pytest.mark.parametrize(
    ("word", "version", "said"),
    [
        (0x0000, 2, []),
        (0xC000, 1, ["data invalid", "PMU error"]),
        (0x8000, 1, ["data invalid"]),
        (0x4000, 2, ["PMU error"]),
        (0x8000, 2, ["test mode or absent data"]),
        (0xC000, 2, ["PMU error, do not use"]),
        (0x2000, 2, ["sync lost"]),
        (0x1000, 2, ["sorted by arrival"]),
        (0x0400, 2, ["configuration change"]),
        (0x0200, 2, ["data modified"]),
        (0x0080, 1, ["time error under 1 µs"]),
        (0x0040, 2, ["time error under 100 ns"]),
        (0x0180, 2, ["time error under 10 ms"]),
        (0x01C0, 2, ["time error over 10 ms or unknown"]),
        (0x0010, 2, ["unlocked for 10 to 100 s"]),
        (0x0030, 1, ["unlocked for over 1000 s"]),
        (0x0801, 2, ["trigger: magnitude low"]),
        (0x080F, 2, ["trigger: user defined 15"]),
    ],
)
def test_stat_in_words(word, version, said):
    assert stat.describe(word, version) == said


def test_stat_codes_rise_by_decades():
    errors_s = [0, 99e-9, 1e-7, -5e-6, 9e-3, 1e-2, math.nan]
    assert (stat.time_error_bits(errors_s) >> 6).tolist() == [1, 1, 2, 3, 6, 7, 7]
    assert (stat.unlocked_bits([0, 9.9, 10, 99, 100, 1000]) >> 4).tolist() == [0, 0, 1, 1, 2, 3]


@pytest.mark.parametrize(
    ("byte", "said"),
    [
        (0x00, []),
        (0x10, ["added leap second pending"]),
        (0x60, ["deleted leap second occurred"]),
        (0x01, ["clock unlocked, within 1 ns"]),
        (0x0B, ["clock unlocked, within 10 s"]),
        (0x0C, ["reserved time quality 12"]),
        (0x0F, ["clock failed"]),
    ],
)
def test_time_quality_in_words(byte, said):
    assert time_quality.describe(byte) == said


def test_time_quality_codes_and_their_bounds():
    assert time_quality.code_for([0, 1e-9, -2e-6, 10, 11, math.nan]).tolist() == [1, 1, 5, 0xB, 0xF, 0xF]
    assert [time_quality.bound_s(byte) for byte in (0x20, 0x15, 0x0B, 0x0F)] == [0, 1e-5, 10, math.inf]
