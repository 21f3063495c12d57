"""When frames were missing or late, and each station's quality by period."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from hil.errors import InputError
from hil.procedures.inspection.inspect import inspect
from hil.procedures.recording.record import record
from hil.sources.captures import Flow, PcapWriter
from pmu_emulator.c37118 import encode, encode_frames, stat
from pmu_emulator.c37118.time_quality import LEAP_OCCURRED, LEAP_PENDING
from tests.hil.procedures.recording.synthetic import START_NS, block, configuration, write_raw

NORTH, SOUTH = configuration(), configuration("SOUTH", 8)
COUNTS = ["frames_due", "frames_received", "frames_usable", "frames_locked"]


def captured(path, slots, arrival_ms):
    with path.open("wb") as file:
        writer = PcapWriter(file)
        writer.write(Flow.synthetic(), encode(NORTH), START_NS)
        writer.write_frames(
            Flow.synthetic(), encode_frames(block(NORTH, slots)), START_NS + arrival_ms * 10**6
        )
    return path


def test_gaps_and_a_stall_are_told_apart_with_their_times(tmp_path, cli):
    slots = np.delete(np.arange(1000), [*range(100, 150), 700])
    arrival_ms = 20 * slots + 10
    arrival_ms[(slots >= 400) & (slots < 470)] = 20 * 470 + 10  # held up from 8 s on, for 1.4 s
    path = captured(tmp_path / "a.pcap", slots, arrival_ms)
    (stream,) = inspect(path).to_json()["streams"]
    assert stream["gaps"] == [
        {"start": "2024-03-01T12:00:02.000000Z", "duration_s": 1.0, "frames": 50},
        {"start": "2024-03-01T12:00:14.000000Z", "duration_s": 0.02, "frames": 1},
    ]
    assert stream["stalls"] == [{"start": "2024-03-01T12:00:08.000000Z", "duration_s": 1.4}]
    # 1 % of 949 frames is 9, and each of the held frames waits 20 ms less than the one before.
    assert [stream[f"latency_{which}ms"] for which in ("", "p99_", "max_")] == [10, 1410 - 9 * 20, 1410]
    assert stream["latency_max_time"] == "2024-03-01T12:00:08.000000Z"
    shown = " ".join(cli("inspect", path).stdout.split())
    assert "12:00:02.000 1.000 50 NORTH 2024-03-01 12:00:08.000 1.400 stall" in shown
    quality = inspect(path, every_s=10).series("quality")
    assert quality["latency_max_ms"].tolist() == [1410, 10]
    assert quality["latency_ms"][0] == pytest.approx(10 + 20 * sum(range(71)) / 450, abs=1e-3)


def test_a_gap_after_a_leap_second_is_dated_in_utc(tmp_path):
    slots = np.delete(np.arange(300), [10, 200])
    data = block(NORTH, slots - 50 * (slots >= 100))
    data = replace(data, time_quality=np.where(slots < 100, LEAP_PENDING, LEAP_OCCURRED).astype(np.uint8))
    (stream,) = inspect(write_raw(tmp_path / "a.bin", NORTH, data)).to_json()["streams"]
    assert [gap["start"][17:21] for gap in stream["gaps"]] == ["00.2", "03.0"]


def test_stamps_that_are_uneven_lose_no_frames(shared_data):
    (stream,) = inspect(shared_data / "faults" / "archive" / "uneven_stamps.bin").to_json()["streams"]
    assert (stream["data_frames"], stream["lost_frames"], stream["gaps"]) == (500, 0, [])


def test_invalid_frames_do_not_set_the_range_of_the_frequency(tmp_path):
    data = block(NORTH, range(16))
    data.pmus[0].frequency_hz[[3, 4]], data.pmus[0].stat[[3, 4]] = [0, 65.536], stat.TEST_MODE
    (station,) = inspect(write_raw(tmp_path / "a.bin", NORTH, data)).to_json()["stations"]
    assert (station["lowest_frequency_hz"], station["highest_frequency_hz"]) == (50, 50 + 7 / 64)


@pytest.fixture
def troubled(tmp_path):
    """From 5 s to 35 s. NORTH loses, repeats and flags frames; SOUTH dies at 15 s."""
    slots = np.array([*range(250, 600), 599, 598, *range(610, 1750)])
    north = block(NORTH, slots)
    north.pmus[0].stat[(slots >= 1000) & (slots < 1020)] = stat.PMU_ERROR
    north.pmus[0].stat[slots >= 1700] = stat.SYNC_LOST
    return write_raw(tmp_path / "a.bin", NORTH, SOUTH, north, block(SOUTH, range(255, 750)))


@pytest.mark.parametrize("ending", ["bin", "csv"])
def test_the_quality_of_each_period(tmp_path, troubled, ending):
    record(troubled, tmp_path / f"b.{ending}")
    quality = inspect(tmp_path / f"b.{ending}", every_s=10).series("quality").set_index("station")
    assert quality.loc["NORTH", "time"].iloc[0] == pd.Timestamp("2024-03-01T12:00:10Z")
    assert quality.loc["NORTH", COUNTS].to_numpy().tolist() == [
        [250, 250, 250, 250],
        [500, 490, 490, 490],
        [500, 500, 480, 500],
        [250, 250, 250, 200],
    ]
    assert quality.loc["SOUTH", COUNTS[:2]].to_numpy().tolist() == [
        [245, 245],
        [500, 250],
        [500, 0],
        [250, 0],
    ]


def test_the_report_leads_with_the_worst_stretches(tmp_path, troubled, cli):
    done = cli("inspect", troubled, "--every", 1, "--jobs", 1, "--out", tmp_path / "out")
    rows = [line.split()[2:] for line in done.stdout.splitlines() if " 2024-03-01 " in line]
    assert rows[:4] == [
        ["12:00:15", "20", "0.00", "0.00", "\N{EN DASH}"],
        ["12:00:34", "1", "100.00", "100.00", "0.00"],
        ["12:00:20", "1", "100.00", "60.00", "100.00"],
        ["12:00:12", "1", "80.00", "80.00", "100.00"],
    ]
    assert len(pd.read_csv(tmp_path / "out" / "quality_series.csv")) == 2 * 30
    axes = inspect(troubled, every_s=1).plot().axes[0]
    assert [label.get_text() for label in axes.get_yticklabels()] == ["SOUTH", "NORTH"]


def test_a_concentrators_stations_share_a_row_where_they_fare_alike(tmp_path):
    pmus = tuple(replace(NORTH.pmus[0], station=f"P{number}", idcode=number + 1) for number in range(50))
    config, slots = replace(NORTH, pmus=pmus), np.delete(np.arange(200), range(60, 70))
    data = replace(
        block(NORTH, slots), configuration=config, pmus=tuple(block(NORTH, slots).pmus[0] for _ in pmus)
    )
    data.pmus[30].stat[-25:] = stat.PMU_ERROR
    result = inspect(write_raw(tmp_path / "a.bin", config, data), every_s=1)
    assert [(row[0], row[4]) for row in result.sections[0].rows] == [("P30", 50), ("P0 and 49 more", 80)]
    assert [label.get_text() for label in result.plot().axes[0].get_yticklabels()] == [
        "P30",
        "P0 and 48 more",
    ]


@pytest.mark.parametrize("rate", [30, -5])
def test_a_sound_stream_has_all_that_is_due_though_its_stamps_are_rounded(tmp_path, rate):
    config = configuration(rate=rate)
    steps_ns = np.arange(7, 700) * 10**9 // 30 if rate > 0 else (2 + 5 * np.arange(40)) * 10**9
    data = replace(block(NORTH, range(len(steps_ns))), configuration=config, time_ns=START_NS + steps_ns)
    quality = inspect(write_raw(tmp_path / "a.bin", config, data), every_s=7).series("quality")
    assert quality["frames_due"].tolist() == quality["frames_received"].tolist()


def test_a_wild_stamp_makes_no_periods(tmp_path):
    slots = [*range(100), -50 * 86_400 * 9, *range(101, 200), *range(10**10, 10**10 + 20)]
    result = inspect(write_raw(tmp_path / "a.bin", NORTH, block(NORTH, slots)), every_s=2)
    assert result.series("quality")["frames_received"].tolist() == [100, 99]
    assert "in no period: 21." in result.notes[-1]


def test_periods_that_cannot_be_used(troubled, monkeypatch):
    for every_s in (0, 0.5, 1.5, float("nan")):
        with pytest.raises(InputError, match="whole number of seconds"):
            inspect(troubled, every_s=every_s)
    monkeypatch.setattr("hil.procedures.inspection.quality.MAX_CELLS", 50)
    with pytest.raises(InputError, match="choose longer periods"):
        inspect(troubled, every_s=1)


def test_what_was_not_read_is_listed(tmp_path, troubled, cli):
    (tmp_path / "b.bin").write_bytes(bytes(range(1, 9)) * 99)
    (unread,) = json.loads(cli("inspect", tmp_path, "--json").stdout)["unread"]
    assert unread["source"].endswith("b.bin")


def test_angles_alone_have_no_magnitude_and_cannot_be_recorded(tmp_path, cli):
    (tmp_path / "a.csv").write_text("time,N\n1709294400.00,30\n1709294400.02,31\n")
    phasor = '[[station.phasor]]\nkind = "voltage"\nangle = "N"\n'
    (tmp_path / "map.toml").write_text(f'time = "time"\n[[station]]\nname = "N"\n{phasor}')
    words = tmp_path / "a.csv", "--columns", tmp_path / "map.toml"
    (last,) = json.loads(cli("inspect", *words, "--json").stdout)["stations"][0]["phasors"]
    assert (last["magnitude"], last["angle_deg"]) == (None, pytest.approx(31))
    for command in (("record", *words, "--to", tmp_path / "b.pcap"), ("replay", *words)):
        assert "angles with no magnitudes" in cli(*command).stderr
