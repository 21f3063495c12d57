"""What each field means, against frames that are built by hand."""

import math
import struct
from cmath import rect
from dataclasses import replace

import numpy as np
import pytest

from pmu_emulator.c37118 import (
    AnalogChannel,
    CodecError,
    Command,
    DataFormat,
    Header,
    PhasorChannel,
    PmuConfig,
    Stamp,
    decode,
    encode,
)
from tests.pmu_emulator.c37118.examples import START_S, block, configuration, events_of, frame, pmu

INTEGER_POLAR = DataFormat(polar=True, float_phasors=False, float_analogs=False, float_frequency=False)
INTEGER_RECTANGULAR = replace(INTEGER_POLAR, polar=False)


@pytest.fixture(params=[1, 3, 5000], ids=["one", "few", "many"])
def read(request):
    """Decodes a body by each of the three routes, checks that it encodes back, and gives its last frame."""

    def read(body, described, fracsec=0, *, same_back=True):
        raw = frame(0x02, body, fracsec=fracsec) * request.param
        (decoded,) = decode(raw, described)
        assert len(decoded) == request.param
        assert encode(decoded) == raw or not same_back
        return decoded

    return read


def one_phasor(data_format, nominal_hz=60, **channel):
    return PmuConfig("SUB", 1, (PhasorChannel("V", **{"scale": 2.5} | channel),), nominal_hz, data_format)


def cfg2_body(name=b"SUB", time_base=1_000_000, fnom=0, rate=30):
    return struct.pack(
        ">IH16s5H16sIHHh", time_base, 1, name, 1, 15, 1, 0, 0, b"V".ljust(16), 1, fnom, 0, rate
    )


def test_framing_is_big_endian_and_counts_the_whole_frame():
    assert encode(Command(0x1234, 2, stamp=Stamp(5, 6, 7))) == frame(0x42, b"\0\2", 0x1234, 5, 0x07000006)
    assert encode(Header(7, "Grüße", 1, Stamp(START_S))) == frame(0x11, "Grüße".encode())


@pytest.mark.parametrize(
    ("time_base", "fraction", "ns"),
    [(1_000_000, 33_333, 33_333_000), (16_777_215, 335_544, 19_999_982), (16_777_215, 1, 60)],
)
def test_time_is_rounded_and_its_quality_byte_is_not_time(read, time_base, fraction, ns):
    described = configuration(one_phasor(INTEGER_POLAR), time_base=time_base)
    decoded = read(bytes(10), described, 0x7F << 24 | fraction)
    assert (decoded.time_ns[-1], decoded.time_quality[-1]) == (START_S * 10**9 + ns, 0x7F)


@pytest.mark.parametrize(("ns", "stamp"), [(66_666_667, (START_S, 66_667)), (999_999_600, (START_S + 1, 0))])
def test_encoding_rounds_time_and_carries_into_the_second(ns, stamp):
    one = replace(block(configuration(), 1), time_ns=np.array([START_S * 10**9 + ns]))
    assert struct.unpack_from(">II", encode(one), 6) == stamp
    assert Stamp.at(START_S * 10**9 + ns) == Stamp(*stamp)


def test_the_top_byte_of_time_base_is_not_part_of_it():
    assert decode(frame(0x32, cfg2_body(time_base=0xFF000000 | 1000)))[0].time_base == 1000


def test_every_stat_and_time_quality_pattern_survives():
    sent = block(configuration(one_phasor(INTEGER_POLAR)), 1 << 16)
    sent.pmus[0].stat[:] = np.arange(1 << 16)
    sent.time_quality[:] = np.arange(1 << 16) % 256
    (got,) = decode(encode(sent), sent.configuration)
    assert (got.pmus[0].stat == sent.pmus[0].stat).all()
    assert (got.time_quality == sent.time_quality).all()


@pytest.mark.parametrize(("fnom", "nominal_hz"), [(0, 60), (1, 50), (0xFFFE, 60)])
def test_fnom_bit_0_means_50_hz(fnom, nominal_hz):
    assert decode(frame(0x32, cfg2_body(fnom=fnom)))[0].pmus[0].nominal_hz == nominal_hz


def test_integer_frequency_is_millihertz_from_nominal(read):
    (data,) = read(
        struct.pack(">HHhhh", 0, 1, 0, -250, -125), configuration(one_phasor(INTEGER_POLAR, 50))
    ).pmus
    assert (data.frequency_hz[-1], data.rocof_hz_s[-1]) == (49.75, -1.25)


@pytest.mark.parametrize(("polar", "phasor"), [(True, rect(120, 0.5)), (False, 120 + 0.5j)])
@pytest.mark.parametrize("level", [2, 3])
def test_floats_are_absolute_and_never_scaled(read, polar, phasor, level):
    described = configuration(one_phasor(DataFormat(polar), angle_offset_rad=0.25), level=level)
    (data,) = read(struct.pack(">Hffff", 0, 120, 0.5, 60.25, -1.5), described).pmus
    assert data.phasors[-1, 0] == pytest.approx(phasor, rel=1e-14)
    assert (data.frequency_hz[-1], data.rocof_hz_s[-1]) == (60.25, -1.5)


@pytest.mark.parametrize(
    ("data_format", "counts", "phasor"),
    [
        (INTEGER_POLAR, struct.pack(">Hh", 0x8000, -20_944), rect(0x8000 * 2.5, -2.0944)),
        (INTEGER_RECTANGULAR, struct.pack(">hh", -300, 400), -750 + 1000j),
    ],
)
def test_integer_phasors_are_scaled_but_their_angles_are_not(read, data_format, counts, phasor):
    (data,) = read(bytes(2) + counts + bytes(4), configuration(one_phasor(data_format))).pmus
    assert data.phasors[-1, 0] == pytest.approx(phasor, rel=1e-14)


@pytest.mark.parametrize("data_format", [INTEGER_POLAR, INTEGER_RECTANGULAR])
def test_cfg3_scales_apply_and_its_angle_offset_is_subtracted(read, data_format):
    described = replace(
        one_phasor(data_format, scale=2**-20, angle_offset_rad=0.5),
        analogs=(AnalogChannel("A", scale=0.5, offset=10),),
    )
    (data,) = read(struct.pack(">6h", 0, 1024, 0, 0, 0, -4), configuration(described, level=3)).pmus
    assert data.phasors[-1, 0] == pytest.approx(rect(2**-10, -0.5), rel=1e-14)
    assert data.analogs[-1, 0] == 8


@pytest.mark.parametrize(
    ("data_format", "body", "same_back"),
    [
        (INTEGER_POLAR, struct.pack(">5H", 0, 0, 0x8000, 0x8000, 0x8000), True),
        (INTEGER_RECTANGULAR, struct.pack(">5H", 0, *[0x8000] * 4), True),
        (INTEGER_RECTANGULAR, struct.pack(">5H", 0, 5, *[0x8000] * 3), False),
        (DataFormat(polar=True), struct.pack(">H4f", 0, *[math.nan] * 4), False),
        (DataFormat(polar=True), struct.pack(">H4f", 0, 1, math.inf, math.nan, math.nan), False),
        (DataFormat(polar=False), struct.pack(">H4f", 0, *[math.nan] * 4), False),
    ],
)
@pytest.mark.filterwarnings("error")
def test_missing_data_is_nan(read, data_format, body, same_back):
    described = configuration(one_phasor(data_format))
    decoded = read(body, described, same_back=same_back)
    for (data,) in (decoded.pmus, decode(encode(decoded), described)[0].pmus):
        assert np.isnan(
            [data.phasors.real[:, 0], data.phasors.imag[:, 0], data.frequency_hz, data.rocof_hz_s]
        ).all()


def test_a_negative_data_rate_is_seconds_a_frame():
    (decoded,) = decode(frame(0x32, cfg2_body(rate=-5)))
    assert (decoded.data_rate, decoded.rate) == (-5, 0.2)


@pytest.mark.parametrize(
    ("raw", "name"),
    [
        (b"SUB 1".ljust(16), "SUB 1"),
        (b"SUB 1".ljust(16, b"\0"), "SUB 1"),
        (b"SUB \0\xcd\xcd rubbish!", "SUB"),
        ("Zürich".encode().ljust(16), "Zürich"),
        ("Zürich Oerlikon1".encode("latin-1"), "Zürich Oerlikon1"),
    ],
)
def test_names_lose_their_padding_and_can_be_sent_again(raw, name):
    (decoded,) = decode(frame(0x32, cfg2_body(name=raw)))
    assert decoded.pmus[0].station == name
    assert decode(encode(decoded)) == [decoded]


def test_a_digital_word_has_16_names_and_analog_kinds_may_be_user_defined():
    raw = encode(configuration(pmu(extras=True)))
    assert b"".join(f"BIT{bit}".encode().ljust(16) for bit in range(16)) in raw
    assert bytes([70, 0xFF, 0xFF, 0xFD, 0x00, 0xF0, 0x0F, 0xFF]) in raw
    assert decode(raw)[0].pmus[0].analogs[1] == AnalogChannel("TEMP", 70, -3)


def test_cfg3_has_counted_names_and_infinite_coordinates_for_unknown():
    body = (
        struct.pack(">HIH", 0, 1_000_000, 1)
        + b"\x14A rather long name 1"
        + struct.pack(">H16s4H", 9, b"0123456789abcdef", 1, 1, 0, 0)
        + b"\x02IB"
        + struct.pack(">HBBff", 0x0080, 0b1101, 3, 0.125, 0.5)
        + struct.pack(">fffciiHHh", 46.5, math.inf, math.inf, b"P", 40_000, 20_000, 1, 4, 50)
    )
    (decoded,) = decode(frame(0x52, body))
    (described,) = decoded.pmus
    assert (described.station, described.global_id) == ("A rather long name 1", b"0123456789abcdef")
    assert described.phasors == (PhasorChannel("IB", "current", 0.125, "B", 0.5, 0x0080, 3),)
    assert (described.latitude_deg, described.longitude_deg, described.elevation_m) == (46.5, None, None)
    assert (described.service_class, described.window_us, described.group_delay_us) == ("P", 40_000, 20_000)
    assert encode(decoded) == frame(0x52, body)


@pytest.mark.parametrize("second_byte", [0x03, 0x33, 0x53, 0x83, 0xA3, 0xF3])
def test_the_2024_edition_is_recognised_and_never_misread(second_byte):
    raw = frame(second_byte, bytes(configuration().frame_bytes - 16))
    (event,) = events_of([raw], configuration())
    assert event.reason == "unsupported"
    with pytest.raises(CodecError, match=r"2024 \(version 3\)"):
        decode(raw)


@pytest.mark.parametrize(
    ("second_byte", "body", "cause"),
    [
        (0x32, cfg2_body(time_base=0), "TIME_BASE is 0"),
        (0x32, cfg2_body()[:-3], "ends before"),
        (0x32, cfg2_body() + b"xx", "2 bytes more"),
        (0x32, struct.pack(">IH", 1, 0xFFFF), "ends before"),
        (0x52, b"\0\0", "ends before"),
        (0x42, b"", "no command"),
    ],
)
def test_a_good_checksum_does_not_excuse_a_malformed_frame(second_byte, body, cause):
    (event,) = events_of([frame(second_byte, body)])
    assert event.reason == "malformed"
    assert cause in event.detail
