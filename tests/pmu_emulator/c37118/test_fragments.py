import struct
from binascii import crc_hqx

import pytest

from pmu_emulator.c37118 import (
    CodecError,
    Configuration,
    Discarded,
    decode,
    encode,
    encode_fragments,
    encode_frames,
)
from tests.pmu_emulator.c37118.examples import (
    block,
    configuration,
    events_of,
    flipped,
    frame,
    frame_by_frame,
    pmu,
)

(CFG3,) = decode(encode(configuration(pmu(extras=True), pmu("SECOND"), level=3)))
BODY = encode(CFG3)[16:-2]
PARTS = list(zip((b"\0\1", b"\0\2", b"\xff\xff"), (BODY[:182], BODY[182:364], BODY[364:]), strict=True))


def with_a_checksum_each():
    return [frame(0x52, index + payload, soc=0) for index, payload in PARTS]


def with_one_checksum():
    """As GSF cuts them: one sealed image, with a header put before each further piece."""

    def head(index, size):
        return struct.pack(">HHHII", 0xAA52, 16 + size, 7, 0, 0) + index

    image = head(b"\0\1", 182) + BODY
    image += struct.pack(">H", crc_hqx(image, 0xFFFF))
    return [
        image[:198],
        head(b"\0\2", 182) + image[198:380],
        head(b"\xff\xff", len(image) - 380) + image[380:],
    ]


both_forms = pytest.mark.parametrize("fragments", [with_a_checksum_each(), with_one_checksum()])


def test_both_forms_are_written():
    assert encode_fragments(CFG3, 200) == with_a_checksum_each()
    assert encode_fragments(CFG3, 200, one_checksum=True) == with_one_checksum()


@both_forms
def test_both_forms_are_read_even_with_data_between(fragments):
    data = encode(block(CFG3, 1))
    raw = data.join(fragments) + data
    for pieces in ([raw], [bytes([byte]) for byte in raw]):
        assert frame_by_frame(events_of(pieces, CFG3)) == [data, data, CFG3, data]


@both_forms
@pytest.mark.parametrize("hit", range(3))
@pytest.mark.parametrize("damage", [lambda raw: b"", lambda raw: flipped(raw, 30)], ids=["lost", "corrupt"])
def test_a_damaged_set_gives_no_configuration_and_the_next_is_read(fragments, hit, damage):
    damaged = [damage(each) if n == hit else each for n, each in enumerate(fragments)]
    *bad, good = events_of(damaged + fragments)
    assert {type(event) for event in bad} == {Discarded}
    assert good == CFG3
    with pytest.raises(CodecError):
        decode(b"".join(damaged))


def test_a_configuration_too_large_for_a_frame_is_cut_unasked():
    large = configuration(*(pmu(f"PMU {n}", n) for n in range(900)), level=3)
    fragments = encode_frames(large)
    assert [fragment[14:16] for fragment in fragments] == [b"\0\1", b"\0\2", b"\xff\xff"]
    assert [each.station for each in decode(b"".join(fragments))[0].pmus] == [f"PMU {n}" for n in range(900)]


def test_endless_fragments_are_refused_at_the_limit():
    events = events_of(frame(0x52, index.to_bytes(2) + bytes(65_000)) for index in range(1, 70))
    assert "limit of 4 MiB" in events[0].detail
    assert not any(isinstance(event, Configuration) for event in events)
