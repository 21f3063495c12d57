"""What cannot be sent is refused, never sent as something else."""

from dataclasses import replace

import numpy as np
import pytest

from pmu_emulator.c37118 import (
    CodecError,
    Command,
    DataFormat,
    Header,
    PhasorChannel,
    at_level,
    decode,
    encode,
    encode_frames,
    integer_scale,
    stat,
)
from tests.pmu_emulator.c37118.examples import FORMATS, block, configuration, pmu

POLAR, RECTANGULAR = DataFormat(True, False, False, False), DataFormat(False, False, False, False)
OVERFLOWS = [
    (POLAR, "phasors", 0.25 * 65_536, 0.25 * 65_535, "'VA'"),
    (POLAR, "phasors", np.inf, 0.25 * 65_535, "'VA'"),
    (RECTANGULAR, "phasors", 0.25 * 32_768, 0.25 * 32_767, "'VA'"),
    (RECTANGULAR, "phasors", -0.25j * 32_768, -0.25j * 32_767, "'VA'"),  # would read as missing
    (POLAR, "frequency_hz", 0, 60 - 32.767, "the frequency"),
    (POLAR, "rocof_hz_s", 400, 327.67, "ROCOF"),
    (POLAR, "analogs", 40_000, 32_767, "'MW'"),
    (DataFormat(), "phasors", 1e39, 3.4028235e38, "'VA'"),
]


@pytest.mark.parametrize(("data_format", "field", "value", "clipped", "name"), OVERFLOWS)
def test_overflow_raises_or_is_clipped_and_flagged(data_format, field, value, clipped, name):
    sent = block(configuration(pmu(data_format=data_format, extras=True)), 3)
    getattr(sent.pmus[0], field)[1] = value
    with pytest.raises(CodecError, match=f"station 'SUB': {name} does not fit"):
        encode(sent)
    (got,) = decode(encode(sent, saturate=True), sent.configuration)[0].pmus
    assert getattr(got, field)[1].flat[0] == pytest.approx(clipped)
    assert got.stat.tolist() == [0, stat.PMU_ERROR, 0]
    assert not sent.pmus[0].stat.any()


@pytest.mark.parametrize(
    ("frame", "cause"),
    [
        (configuration(pmu("A name of 17 byte")), "longer than the 16 bytes"),
        (configuration(pmu("x" * 256), level=3), "longer than the 255 bytes"),
        (configuration(pmu("A\0B")), "NUL"),
        (configuration(replace(pmu(), nominal_hz=400)), "50 or 60"),
        (configuration(replace(pmu(), phasors=(PhasorChannel("V", scale=200),))), "scale of 'V'"),
        (configuration(replace(pmu(), phasors=(PhasorChannel("V", scale=1e-7),))), "scale of 'V'"),
        (configuration(idcode=65_536), "IDCODE"),
        (configuration(rate=29.97), "DATA_RATE"),
        (configuration(time_base=1 << 24), "TIME_BASE"),
        (configuration(version=3), "version 3"),
        (configuration(*[pmu()] * 500), "CFG2 frame of"),
        (configuration(*[pmu()] * 1200, level=3), "data frames of"),
        (Header(1, "x" * 65_520), "HEADER frame of"),
        (Command(1, -1), "the command"),
        (replace(block(configuration(), 1), time_ns=np.array([-(10**9)])), "1970 to 2106"),
        (replace(block(configuration(), 1), time_ns=np.array([2**32 * 10**9])), "1970 to 2106"),
        (replace(block(configuration(), 1), time_ns=np.array([1.7e18])), "whole numbers"),
        (replace(block(configuration(), 1), time_quality=np.array([256])), "whole numbers"),
        (replace(block(configuration(), 2), pmus=block(configuration(), 1).pmus), "shape"),
        (replace(block(configuration(), 1), configuration=configuration(pmu(extras=True))), "analogs"),
        (b"bytes", "not a frame"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_the_protocol_cannot_carry_is_refused(frame, cause):
    with pytest.raises(CodecError, match=cause):
        encode(frame)


def test_frames_apart_are_the_same_bytes_as_a_block_and_none_are_none():
    sent = block(configuration(), 20_000)
    frames = encode_frames(sent)
    assert b"".join(frames) == encode(sent)
    assert [len(decode(frame, sent.configuration)[0]) for frame in frames[::5000]] == [1] * 4
    assert encode_frames(block(configuration(), 0)) == []


def test_data_is_encoded_with_the_scale_that_readers_get():
    channel = PhasorChannel("V", scale=0.000_123_456)  # CFG-2 can only say 0.00012
    sent = block(configuration(replace(pmu(data_format=POLAR), phasors=(channel,))), 5)
    for level in (2, 3):
        _, got = decode(encode(at_level(sent.configuration, level)) + encode(sent))
        assert abs(got.pmus[0].phasors) == pytest.approx(abs(sent.pmus[0].phasors), abs=0.000_07)


@pytest.mark.parametrize("data_format", [FORMATS[0], FORMATS[-1]])
def test_a_cfg3_can_be_told_as_a_cfg2_with_its_names_cut(data_format):
    sent = block(configuration(pmu("Unterwerk Süd-Ö 2", data_format=data_format, extras=True), level=3), 2)
    described, got = decode(encode(at_level(sent.configuration, 2)) + encode(sent))
    assert (described.level, described.pmus[0].station) == (2, "Unterwerk Süd-")
    assert got.pmus[0].phasors == pytest.approx(sent.pmus[0].phasors, rel=1e-4)


@pytest.mark.parametrize("channel", [{"angle_offset_rad": 0.1}, {"scale": 0.000_123_456}])
def test_no_cfg2_is_made_that_would_misdescribe_the_data(channel):
    described = replace(pmu(data_format=POLAR), phasors=(PhasorChannel("V", **channel),))
    with pytest.raises(CodecError, match="only CFG-3"):
        at_level(configuration(described, level=3), 2)


def test_integer_scale_is_the_finest_that_reaches():
    assert integer_scale(300_000, polar=False) == 9.15556  # 300,000 / 32,767 = 9.155553
    assert integer_scale(65_535, polar=True) == 1
    with pytest.raises(CodecError, match="floating point"):
        integer_scale(1e8, polar=True)
