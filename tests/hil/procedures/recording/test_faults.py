"""Known faults over recordings and live streams, and replay at the client's pace."""

import time
from contextlib import suppress

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import hil
from pmu_emulator.c37118 import decode, stat
from tests.hil.listener import Listener, frames_in, heard
from tests.hil.procedures.recording.synthetic import (
    PERIOD_NS,
    START_NS,
    Read,
    block,
    configuration,
    write_raw,
)
from tests.hil.sources.captures.wireshark import dissected

NORTH = configuration()
SLOTS = np.arange(10, 210)  # at 50 frames a second, from 0.2 s into a second
FAULTS = {
    "station": "NORTH",
    "skew_ppm": 20,
    "time_faults": [{"start_s": 2, "step_us": 100}],
    "stamp_faults": [{"start_s": 3, "seconds": 1}],
    "dropouts": [{"kind": "frames", "start_s": 1, "duration_s": 0.5}],
    "changes": [{"at_s": 2.5, "ratio_error_percent": 1}],
}


@pytest.fixture
def recording(tmp_path):
    return write_raw(tmp_path / "north.bin", NORTH, block(NORTH, SLOTS))


def assert_has_the_faults(sound, time_ns, first):
    kept = (SLOTS < 50) | (SLOTS >= 75)
    time_s = SLOTS[kept] / 50
    error_s = 20e-6 * (time_s % 1) + 100e-6 * (time_s >= 2)
    gain = (1 + 0.01 * (time_s >= 2.5)) * np.exp(-2j * np.pi * sound.frequency_hz[kept] * error_s)
    assert_array_equal(time_ns, START_NS + SLOTS[kept] * PERIOD_NS + 10**9 * (time_s >= 3))
    assert_allclose(first, sound.phasors[kept, 0] * gain, rtol=1e-6)


@pytest.mark.parametrize("name", ["out.pcap", "out.bin", "out.csv"])
def test_record_lays_faults_from_the_first_whole_second(recording, name):
    result = hil.record(recording, recording.with_name(name), faults={"pmu": [FAULTS]})
    got = Read(recording.with_name(name))["NORTH"]
    assert_has_the_faults(Read(recording)["NORTH"], got.time_ns, got.phasors[:, 0])
    assert any("laid over NORTH" in note for note in result.notes)


def test_replay_lays_the_same_faults_and_ends(recording):
    with hil.replay(recording, speed="max", faults={"pmu": [FAULTS]}) as playing:
        assert not playing.wait(0)
        got = heard(*playing.urls)
        assert playing.wait(60)
    assert_has_the_faults(Read(recording)["NORTH"], got.time_ns, got.first)


@pytest.mark.parametrize("speed", [50, "max"])
def test_a_fast_replay_sends_the_recordings_bytes(recording, speed):
    with hil.replay(recording, speed=speed) as playing:
        got = heard(*playing.urls)
    assert b"".join(each.raw for each in got.blocks) == recording.read_bytes()[-200 * NORTH.frame_bytes :]


@pytest.mark.parametrize("name", ["out.pcap", "out.csv"])
def test_one_fault_of_several_that_the_data_never_reaches_is_noted(recording, name):
    steps = [{"start_s": start_s, "step_us": 9} for start_s in (4, 20)]
    result = hil.record(recording, recording.with_name(name), faults={"every_pmu": {"time_faults": steps}})
    assert "Some faults of NORTH begin after the data ends, and were not laid." in result.notes


def test_holdover_is_flagged_and_a_missing_frequency_spoils_no_phasor(tmp_path):
    data = block(NORTH, SLOTS)
    data.pmus[0].frequency_hz[:] = np.nan
    source = write_raw(tmp_path / "a.bin", NORTH, data)
    lost = {"skew_ppm": 20, "dropouts": [{"kind": "gps", "start_s": 1, "duration_s": 2}]}
    hil.record(source, tmp_path / "b.bin", faults={"every_pmu": lost})
    got, unlocked = frames_in(decode((tmp_path / "b.bin").read_bytes())), (SLOTS >= 50) & (SLOTS < 150)
    assert_array_equal(got.stat & stat.SYNC_LOST != 0, unlocked)
    assert_array_equal(got.quality != 0, unlocked)
    error_s = 20e-6 * np.where(unlocked, SLOTS / 50 - 1, SLOTS / 50 % 1)
    nominal_hz = NORTH.pmus[0].nominal_hz
    assert_allclose(
        got.first, data.pmus[0].phasors[:, 0] * np.exp(-2j * np.pi * nominal_hz * error_s), rtol=1e-6
    )
    assert np.isnan(got.frequency_hz).all()


def test_delayed_frames_stay_before_a_new_configuration(tmp_path):
    fewer = configuration(channels=("VA",))
    source = write_raw(
        tmp_path / "a.bin", NORTH, block(NORTH, range(50)), fewer, block(fewer, range(50, 100))
    )
    faults = {"every_pmu": {"delay_ms": 300, "reorder_percent": 20}}
    hil.record(source, tmp_path / "b.bin", faults=faults)
    with hil.replay(source, speed="max", faults=faults) as playing:
        for got in (heard(*playing.urls), frames_in(decode((tmp_path / "b.bin").read_bytes()))):
            assert [len(row) for each in got.blocks for row in each.pmus[0].phasors] == [6] * 50 + [1] * 50


def test_in_a_real_concentrators_frames_only_the_named_pmu_changes(shared_data, tmp_path):
    capture = shared_data / "captures" / "C37.118_4in1PMU_TCP.pcap"
    faults = {
        "station": "PMU3",
        "phase_error_deg": 2,
        "dropouts": [{"kind": "link", "start_s": 1, "duration_s": 1}],
    }
    hil.record(capture, tmp_path / "b.pcap", faults={"pmu": [faults]}, duration_s=3)
    hil.record(capture, tmp_path / "a.pcap", duration_s=3)
    sound, got = Read(tmp_path / "a.pcap"), Read(tmp_path / "b.pcap")
    for station in ("PMU1", "PMU2", "PMU4"):
        assert_array_equal(got[station].phasors, sound[station].phasors)
    absent = got["PMU3"].time_ns // 10**9 == got["PMU3"].time_ns[0] // 10**9 + 1
    assert_array_equal(got["PMU3"].stat == 0x8000, absent)
    assert_allclose(
        got["PMU3"].phasors[~absent], sound["PMU3"].phasors[~absent] * np.exp(1j * np.radians(2)), rtol=1e-5
    )
    assert {frame.lines["checksum.status"][0] for frame in dissected(tmp_path / "b.pcap")} == {
        "Checksum Status: Good"
    }
    with pytest.raises(hil.InputError, match=r"pmu\[1\].delay_ms: PMU3 shares its frames"):
        hil.record(capture, tmp_path / "c.pcap", faults={"pmu": [{"station": "PMU3", "delay_ms": 1}]})


def test_a_live_stream_is_relayed_and_recorded_with_faults(tmp_path):
    scenario = {
        "pmu": [{"station": "NORTH", "volts": 100, "magnitude_noise_percent": 0, "angle_noise_deg": 0}]
    }
    faults = {"pmu": [{"station": "NORTH", "ratio_error_percent": 5, "duplicate_percent": 100}]}
    with hil.serve(scenario, speed=5) as served:
        with hil.replay(served.urls, faults=faults) as relay, Listener(*relay.urls) as client:
            got = client.read(6)
        hil.record(served.urls, tmp_path / "live.pcap", duration_s=0.2, faults=faults)
        with pytest.raises(hil.InputError, match="no station 'WEST'; there are NORTH"):
            hil.record(served.urls, tmp_path / "none.csv", faults={"pmu": [{"station": "WEST"}]})
    assert_allclose(got.first, 105)
    assert_array_equal(got.time_ns[0:6:2], got.time_ns[1:6:2])
    assert_allclose(Read(tmp_path / "live.pcap")["NORTH"].phasors[:, 0], 105)


def test_a_pushed_stream_is_cut_and_comes_back():
    faults = {"every_pmu": {"dropouts": [{"kind": "link", "start_s": 0.1, "duration_s": 0.05}]}}
    with hil.publish({"A": ["V1"]}, faults=faults) as out, Listener(*out.urls) as client:
        out.wait_for_clients(60)
        out.send({"A": [1]}, START_NS)
        assert client.read().first.tolist() == [1]
        for _ in range(6000):
            with suppress(ConnectionRefusedError), Listener(*out.urls) as again:
                out.wait_for_clients(60)
                out.send({"A": [2]}, START_NS + 10**9)
                assert again.read(1).first.tolist() == [2]
                return
            time.sleep(0.01)
    pytest.fail("the link stayed down")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (
            '[[pmu]]\nstation = "WEST"',
            "line 2: pmu[1].station: the data has no station 'WEST'; there are NORTH",
        ),
        (
            '[[pmu]]\nstation = "NORTH"\nskew = 1',
            "line 3: pmu[1].skew: unknown key; did you mean 'skew_ppm'?",
        ),
        ('[[pmu]]\nstation = "NORTH"\n' * 2, "duplicate station"),
        ("", "add at least one"),
        (
            '[[pmu]]\nstation = "NORTH"\nrelock = "slew"\ntime_faults = [{ start_s = 20, step_us = 9 }]',
            "the faults of NORTH begin at 20 s, and its data ends at 4.2 s",
        ),
        ("[every_pmu]\nchanges = [{ at_s = 5, loss_percent = 9 }]", "begin at 5 s"),
    ],
)
def test_a_wrong_faults_file_is_refused_and_leaves_no_file(cli, recording, text, cause):
    (faults := recording.with_name("faults.toml")).write_text(text)
    target = recording.with_name("out.pcap")
    for done in (
        cli("record", recording, "--to", target, "--faults", faults),
        cli("replay", recording, "--faults", faults),
    ):
        assert (done.exit_code, cause in done.stderr, target.exists()) == (2, True, False)
