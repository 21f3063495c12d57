"""The `synchrophasor` package, within what it gets right: an integer frequency, and no integer angles."""

from cmath import polar, rect

import pytest

from pmu_emulator.c37118 import Command, CommandCode, DataFormat, Header, decode, encode
from tests.pmu_emulator.c37118.examples import START_S, block, configuration, pmu
from tests.pmu_emulator.c37118.peer import synchrophasor_frames


@pytest.mark.parametrize(
    "data_format", [DataFormat(True, True, True, False), DataFormat(False, False, False, False)]
)
def test_it_reads_our_frames(data_format):
    read = synchrophasor_frames().CommonFrame.convert2frame
    sent = block(configuration(pmu(data_format=data_format), version=1), 1, first=3)
    got = read(encode(sent), read(encode(sent.configuration))).get_measurements()
    (theirs,), (ours,) = got["measurements"], sent.pmus
    assert got["time"] == pytest.approx(START_S + 0.1, abs=1e-6)
    assert [rect(*each) for each in theirs["phasors"]] == pytest.approx(ours.phasors[0].tolist(), rel=1e-4)
    assert theirs["frequency"] == pytest.approx(ours.frequency_hz[0], abs=5e-4)
    assert read(encode(Command(7, CommandCode.START, version=1))).get_command() == "start"


def test_we_read_its_frames():
    peer = synchrophasor_frames()
    names = ["VA", "MW", *(f"BIT{bit}" for bit in range(16))]
    units = [(0, "v")], [(1, "rms")], [(0, 0xFFFF)]
    theirs = peer.ConfigFrame2(
        7, 1_000_000, 1, "PEER", 8, (True, True, True, False), 1, 1, 1, names, *units, 50, 1, 25
    )
    data = peer.DataFrame(7, 0, [(230.0, 0.5)], -20, 150, [12.5], [0x00F0], theirs, START_S, 40_000)
    raw = b"".join(each.convert2bytes() for each in (theirs, peer.HeaderFrame(7, "hello"), data))
    described, header, got = decode(raw)
    (values,) = got.pmus
    assert (described.pmus[0].station, described.rate, header) == ("PEER", 25, Header(7, "hello", version=1))
    assert got.time_ns.tolist() == [START_S * 10**9 + 40_000_000]
    assert polar(values.phasors.item()) == pytest.approx((230, 0.5))
    assert (values.frequency_hz.item(), values.rocof_hz_s.item()) == pytest.approx((49.98, 1.5))
    assert (values.analogs.item(), values.digitals.item()) == (12.5, 0x00F0)
