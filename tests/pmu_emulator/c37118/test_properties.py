from dataclasses import fields, replace
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pmu_emulator.c37118 import (
    AnalogChannel,
    CodecError,
    Command,
    Configuration,
    DataBlock,
    Decoder,
    DigitalWord,
    Discarded,
    Header,
    PhasorChannel,
    PmuConfig,
    PmuData,
    Stamp,
    decode,
    encode,
    encode_fragments,
    encode_frames,
)
from tests.pmu_emulator.c37118 import examples

pytestmark = pytest.mark.filterwarnings("error")

words, octets = st.integers(0, 0xFFFF), st.integers(0, 0xFF)
kinds = st.sampled_from(["voltage", "current"])
singles = st.floats(-1024, 1024, width=32)
scales = st.floats(2**-20, 1024, width=32)
stamps = st.builds(Stamp, st.integers(0, 2**32 - 1), st.integers(0, 2**24 - 1), octets)


def tuples(elements, most):
    return st.lists(elements, max_size=most).map(tuple)


def pmus(level):
    letters = st.characters(codec="utf-8", exclude_characters="\0")
    names = st.text(letters, max_size=40 if level == 3 else 4).map(lambda name: name.rstrip(" "))
    phasors = st.builds(PhasorChannel, names, kinds, st.integers(1, 2**24 - 1).map(lambda units: units / 1e5))
    analogs = st.builds(AnalogChannel, names, octets, st.integers(-(2**23), 2**23 - 1))
    details = {}
    if level == 3:
        phases = st.sampled_from([*"ABC+-0", None])
        phasors = st.builds(PhasorChannel, names, kinds, scales, phases, singles, words, octets)
        analogs = st.builds(AnalogChannel, names, scale=scales, offset=singles)
        details = dict.fromkeys(["latitude_deg", "longitude_deg", "elevation_m"], st.none() | singles)
        details |= {"global_id": st.binary(min_size=16, max_size=16), "service_class": st.sampled_from("MP")}
        details |= dict.fromkeys(["window_us", "group_delay_us"], st.integers(-(2**31), 2**31 - 1))
    digitals = st.builds(DigitalWord, st.tuples(names, names).map(lambda pair: pair * 8), words, words)
    return st.builds(
        PmuConfig,
        names,
        words,
        tuples(phasors, 4),
        st.sampled_from([50, 60]),
        st.sampled_from(examples.FORMATS),
        words,
        tuples(analogs, 2),
        tuples(digitals, 2),
        **details,
    )


configurations = st.one_of(
    st.builds(
        Configuration, words, tuples(pmus(level), 3), st.integers(-0x8000, 0x7FFF), st.integers(1, 2**24 - 1),
        st.sampled_from([1, 2]), st.just(level), stamps,
    )
    for level in (1, 2, 3)
)  # fmt: skip


@settings(max_examples=80)
@given(configurations, st.integers(20, 400), st.booleans())
def test_any_configuration_round_trips(configuration, fragment_bytes, one_checksum):
    (decoded,) = decode(encode(configuration))
    assert (decoded, decoded.stamp) == (configuration, configuration.stamp)
    if configuration.level == 3:
        fragments = encode_fragments(configuration, fragment_bytes, one_checksum=one_checksum)
        assert decode(b"".join(fragments)) == [configuration]


@settings(max_examples=80)
@given(configurations, words)
def test_any_data_decodes_alike_singly_and_in_a_block_and_survives_encoding(configuration, seed):
    rng = np.random.default_rng(seed)
    frames = [
        examples.frame(
            configuration.version,
            rng.bytes(configuration.frame_bytes - 16),
            configuration.idcode,
            soc=rng.integers(2**32),
            fracsec=rng.integers(256) << 24 | rng.integers(configuration.time_base),
        )
        for _ in range(4)
    ]
    (whole,) = decode(b"".join(frames), configuration)
    singly = examples.events_of(frames, configuration)
    assert whole.time_ns.tolist() == [one.time_ns[0] for one in singly]
    again = encode_frames(whole, saturate=True)
    assert [each[:14] for each in again] == [each[:14] for each in frames]
    for index, data in enumerate(whole.pmus):
        for field in fields(PmuData):
            if (values := getattr(data, field.name)) is not None:
                joined = np.concatenate([getattr(one.pmus[index], field.name) for one in singly])
                assert joined.dtype == values.dtype
                np.testing.assert_allclose(joined, values, rtol=1e-15)


@settings(max_examples=60)
@given(configurations, words)
def test_any_measurements_come_back_within_a_count(configuration, seed):
    sent = examples.block(replace(configuration, data_rate=30), 3, seed=seed)
    (got,) = decode(encode(sent, saturate=True), sent.configuration)
    assert np.abs(got.time_ns - sent.time_ns).max() <= 0.5e9 / configuration.time_base + 1
    for ours, theirs in zip(got.pmus, sent.pmus, strict=True):
        np.testing.assert_allclose(ours.phasors, theirs.phasors, rtol=6e-5)
        np.testing.assert_allclose(ours.frequency_hz, theirs.frequency_hz, atol=5e-4, rtol=0)
        np.testing.assert_allclose(ours.rocof_hz_s, theirs.rocof_hz_s, atol=5e-3, rtol=0)
        assert np.array_equal(ours.digitals, theirs.digitals)


CFG2, CFG3 = examples.configuration(), examples.configuration(examples.pmu(extras=True), level=3)
SOUND = [
    encode(CFG2),
    encode(examples.block(CFG2, 1)),
    encode(examples.block(CFG2, 3)),
    encode(examples.block(CFG3, 1)),
    encode(Header(7, "text")),
    encode(Command(7, 8, b"more")),
    b"".join(encode_fragments(CFG3, 150)),
    b"".join(encode_fragments(CFG3, 150, one_checksum=True)),
    examples.frame(0x83, b"2024"),
]
sound = st.sampled_from(SOUND)
second_bytes = st.sampled_from([0x01, 0x02, 0x12, 0x22, 0x32, 0x42, 0x52, 0x83])
unsound = st.one_of(
    st.binary(max_size=30),
    st.builds(lambda second, size: bytes([0xAA, second]) + size.to_bytes(2), second_bytes, words),
    st.builds(lambda raw, at: raw[: at % len(raw)], sound, words),
    st.builds(lambda raw, at, mask: examples.flipped(raw, at % len(raw), mask), sound, words, octets),
    st.builds(examples.frame, second_bytes, st.binary(max_size=60)),
    # Damage under a good checksum is what reaches the parsers.
    st.builds(
        lambda raw, at, mask: examples.frame(
            raw[1], examples.flipped(raw[14:-2], at % (len(raw) - 16), mask)
        ),
        st.sampled_from([encode(CFG2), encode(CFG3)]),
        words,
        octets,
    ),
)
streams = st.lists(sound | unsound, max_size=12).map(b"".join)


@settings(max_examples=200)
@given(streams, st.lists(st.floats(0, 1), max_size=10))
def test_any_cutting_gives_the_same_events(raw, shares):
    cuts = [0, *sorted(round(share * len(raw)) for share in shares), len(raw)]
    whole = examples.frame_by_frame(examples.events_of([raw], CFG2))
    for edges in (cuts, range(0, len(raw) + 3, 3)):
        pieces = [raw[start:end] for start, end in pairwise(edges)]
        assert examples.frame_by_frame(examples.events_of(pieces, CFG2)) == whole


@given(st.lists(st.binary(max_size=100), min_size=3, max_size=3))
def test_garbage_between_frames_loses_none(garbage):
    frames = encode_frames(examples.block(CFG2, 3))
    events = examples.events_of([b"".join(map(bytes.__add__, garbage, frames))], CFG2)
    assert b"".join(event.raw for event in events if isinstance(event, DataBlock)) == b"".join(frames)
    assert sum(event.size for event in events if isinstance(event, Discarded)) == sum(map(len, garbage))


@settings(max_examples=200)
@given(streams | st.binary())
def test_arbitrary_bytes_raise_only_the_codecs_error(raw):
    decoder = Decoder(CFG2)
    events = decoder.feed(raw) + decoder.flush()
    assert (decoder.position, decoder.pending_bytes) == (len(raw), 0)
    try:
        frames = decode(raw, CFG2)
    except CodecError:
        return
    assert examples.frame_by_frame(frames) == examples.frame_by_frame(events)
