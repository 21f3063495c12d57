"""Recordings that show too little, and stations that share a name."""

import struct
from dataclasses import replace

import pytest

import hil
from hil.procedures.comparing.comparison import Comparison
from hil.sources.streams.channels import StationNames
from tests.hil.procedures.comparing.concentrator import ABSENT, Wire, concentrated, edited, pmu, write_capture
from tests.hil.procedures.comparing.fleet import INPUTS, OUTPUT, SOUND, found, not_passed

DOUBT = {"Everything was compared": "inconclusive"}
HOLE = range(100, 130)


def test_a_pause_in_the_recording_of_all_inputs_is_no_invention(compared):
    paused = [[*frames[:100], *frames[130:]] for frames in INPUTS]
    result = compared(SOUND, paused, apart=True)
    assert (not_passed(result), found(result)) == (DOUBT, {})
    assert "60 frames of NORTH, SOUTH came out where" in result.checks[-1].detail
    held = edited(SOUND, HOLE, lambda *_: SOUND[99].cells[0])
    assert found(compared(held, paused)) == {"NORTH invented": 30}
    assert found(compared(SOUND, [paused[0], INPUTS[1]])) == {"NORTH invented": 30}


def test_a_doubled_rate_is_no_pause(compared):
    fast = [pmu(seed, 5, 60) for seed in (1, 2)]
    result = compared(concentrated(fast, 60), [each[::2] for each in fast], replace(OUTPUT, rate=60))
    assert found(result).keys() == {"NORTH invented", "SOUTH invented"}


@pytest.mark.parametrize(("was_sent", "verdict"), [(True, "inconclusive"), (False, "fail")])
def test_tcp_tells_what_a_capture_missed_from_what_was_never_sent(tmp_path, was_sent, verdict):
    wire, sequence = Wire(1, {"NORTH": 1}), 1
    records = [struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, 101)]
    for slot, data in enumerate([wire.configuration(), *map(wire.data, INPUTS[0])], start=-1):
        packet = struct.pack(">BBHIBBHII", 0x45, 0, 40 + len(data), 0, 64, 6, 0, 0x7F000002, 0x7F000001)
        packet += struct.pack(">HHIIBBHI", 4712, 50000, sequence, 1, 0x50, 0x18, 65535, 0) + data
        if slot not in HOLE:
            seen = divmod(1_800_000_000_040_000 + slot * 33_333, 10**6)
            records.append(struct.pack("<IIII", *seen, len(packet), len(packet)) + packet)
        sequence += len(data) * (was_sent or slot not in HOLE)
    (tmp_path / "in.pcap").write_bytes(b"".join(records))
    output = write_capture(tmp_path / "out.pcap", (Wire(99, {"NORTH": 1}), INPUTS[0]))
    assert hil.compare(tmp_path / "in.pcap", output).verdict == verdict


def test_a_few_frames_vouch_for_nothing(compared):
    scant = edited(SOUND, range(20, 300), lambda *_: ABSENT)
    result = compared(scant)
    assert not_passed(result) == DOUBT
    assert [each["cause"] for each in result.data["findings"]] == ["the output marks it absent or invalid"]
    assert compared(scant, loss_percent=95).verdict == "pass"
    doubled = edited(SOUND, range(20, 300), lambda cell, _: replace(cell, hz=2 * cell.hz, stat=0x0200))
    assert not_passed(compared(doubled, loss_percent=0)) == DOUBT
    assert not_passed(compared(SOUND, [frames[100:103] for frames in INPUTS], apart=True)) == DOUBT


def test_a_misdated_station_that_is_heard_last_does_not_end_the_comparison(compared):
    late = pmu(2, delay_s=lambda _: 3)
    late[100:] = [replace(each, time_s=each.time_s - 3600) for each in late[100:]]
    result = compared(edited(SOUND, range(300), lambda *_: ABSENT, place=1), [INPUTS[0], late], apart=True)
    assert result.data["stations"][0]["frames_passed"] == 300


def test_live_inputs_with_one_name_are_named_in_the_order_given(monkeypatch):
    unique, comparisons = StationNames.unique, []

    def as_if_the_second_connected_first(names, owner, name, idcode, *forwarder):
        return (
            unique(names, owner, name, idcode) if not forwarder else {1: "PMU#1", 2: "PMU"}.get(idcode, name)
        )

    monkeypatch.setattr(StationNames, "unique", as_if_the_second_connected_first)
    monkeypatch.setattr(Comparison, "settle", lambda self: comparisons.append(self))
    with (
        hil.serve({"pmu": [{"station": "PMU", "idcode": 1}]}) as one,
        hil.serve({"pmu": [{"station": "PMU", "idcode": 2}]}) as other,
        hil.serve({"pmu": [{"station": "OUT", "idcode": 3}]}) as output,
    ):
        monkeypatch.setattr("hil.procedures.comparing.compare.comparison_result", lambda *_: None)
        hil.compare([*one.urls, *other.urls], output.urls, duration_s=0.2)
    assert {each.station.idcode: each.name for each in comparisons[0].tracks(True)} == {1: "PMU", 2: "PMU#2"}
