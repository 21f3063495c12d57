import csv
import itertools
import json
import shutil
import signal
import subprocess
import sys
import time
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hil.errors import InputError
from hil.parsing.options import ReadOptions
from hil.procedures.recording.record import record
from hil.sources.tables.format import restore_text, safe_text
from pmu_emulator.c37118 import AnalogChannel, Header, PhasorChannel, encode
from tests.hil.procedures.recording.served import served
from tests.hil.procedures.recording.synthetic import (
    PERIOD_NS,
    START_NS,
    Read,
    assert_holds,
    block,
    configuration,
    write_long_pcap,
    write_raw,
)
from tests.requirements import unavailable

KINDS = ("pcap", "bin", "csv", "parquet")
NORTH, SOUTH = configuration(), configuration("SOUTH", 8, ("VA", "VB", "VC"))
# Frames 20 to 24 are lost, 40 comes twice, and 49 comes after 50.
SLOTS = [*range(20), *range(25, 41), 40, *range(41, 49), 50, 49, *range(51, 120)]


@pytest.fixture
def raw(tmp_path):
    return write_raw(tmp_path / "in.bin", NORTH, SOUTH, block(NORTH, SLOTS), block(SOUTH, range(120)))


@pytest.mark.parametrize(("first", "second"), list(itertools.product(KINDS, KINDS)))
def test_every_conversion_keeps_values_stations_and_health(tmp_path, raw, first, second):
    record(raw, tmp_path / f"a.{first}")
    record(tmp_path / f"a.{first}", tmp_path / f"b.{second}")
    got = Read(tmp_path / f"b.{second}")
    assert got.stations == Read(raw).stations
    assert_holds(got["NORTH"], SLOTS)
    assert_holds(got["SOUTH"], range(120))
    counts = [(entry.lost_frames, entry.duplicate_frames, entry.reordered_frames) for entry in got.health]
    assert counts == [(5, 1, 1), (0, 0, 0)]
    assert sorted(path.name for path in tmp_path.iterdir()) == [f"a.{first}", f"b.{second}", "in.bin"]


def test_the_command_counts_loss_and_writes_the_documented_columns(tmp_path, raw, cli):
    done = cli("record", raw, "--to", tmp_path / "a.CSV", "--json")
    assert [(s["data_frames"], s["lost_frames"]) for s in json.loads(done.stdout)["streams"]] == [
        (116, 5),
        (120, 0),
    ]
    rows = list(csv.DictReader((tmp_path / "a.CSV").read_text().splitlines()))
    assert len(rows) == 116 * 6 + 120 * 3
    assert ",".join(rows[0]).startswith(
        "time,station,channel,magnitude,angle_deg,frequency_hz,rocof_hz_s,stat,"
    )
    row = rows[10]
    assert (row["time"], row["station"], row["channel"]) == ("2024-03-01T12:00:00.020000000Z", "NORTH", "VB")
    assert (float(row["magnitude"]), float(row["angle_deg"])) == pytest.approx(
        (6201, np.degrees(0.001) - 120)
    )
    cli("record", raw, "--to", tmp_path / "a.parquet")
    table = pq.read_table(tmp_path / "a.parquet")
    assert table.column_names == list(row)
    assert table["magnitude"].to_pylist() == pytest.approx([float(row["magnitude"]) for row in rows])


@pytest.mark.parametrize("kind", KINDS)
def test_a_change_of_configuration(tmp_path, kind):
    slower = configuration(channels=("VA", "IX"), rate=25)
    frames = (
        NORTH,
        block(NORTH, range(60)),
        slower,
        block(slower, range(30, 40)),
        NORTH,
        block(NORTH, range(80, 90)),
    )
    source = write_raw(tmp_path / "in.bin", *frames)
    record(source, tmp_path / f"a.{kind}")
    got, before = Read(tmp_path / f"a.{kind}"), Read(source)
    assert [(b.station, b.time_ns.tolist()) for b in got.blocks] == [
        (b.station, b.time_ns.tolist()) for b in before.blocks
    ]
    assert (got.health[0].configuration_changes, got.health[0].lost_frames) == (2, 0)


@pytest.mark.parametrize("kind", KINDS)
def test_a_leap_second(tmp_path, kind):
    flagged = [
        block(NORTH, range(100), 0x10),
        block(NORTH, range(50, 100), 0x10),
        block(NORTH, range(100, 150), 0x20),
    ]
    record(write_raw(tmp_path / "in.bin", NORTH, *flagged), tmp_path / f"a.{kind}")
    got = Read(tmp_path / f"a.{kind}")
    np.testing.assert_array_equal(got["NORTH"].continuous_ns, START_NS + np.arange(200) * PERIOD_NS)
    assert (got.health[0].leap_seconds, got.health[0].duplicate_frames) == (1, 0)


@pytest.mark.parametrize("kind", ["csv", "parquet"])
def test_missing_values_odd_names_and_a_station_without_phasors(tmp_path, kind):
    odd, bare = configuration(channels=("VA", "va", "")), configuration("BARE", 9, ())
    data = block(odd, range(5))
    data.pmus[0].phasors[2], data.pmus[0].frequency_hz[2] = np.nan, np.nan
    result = record(
        write_raw(tmp_path / "in.bin", odd, data, bare, block(bare, range(5))), tmp_path / f"a.{kind}"
    )
    got = Read(tmp_path / f"a.{kind}")
    assert [name for name, _, _ in got.channels("NORTH")] == ["VA", "va#2", "PHASOR3"]
    assert "va#2, PHASOR3" in " ".join(result.notes)
    np.testing.assert_allclose(got["NORTH"].phasors, data.pmus[0].phasors, rtol=5e-7)
    assert_holds(got["BARE"], range(5))


def test_names_and_phases_that_need_cfg3_come_back(tmp_path):
    pmu = replace(
        NORTH.pmus[0], station="A name of over sixteen bytes", phasors=(PhasorChannel("X", phase="+"),)
    )
    full = replace(NORTH, pmus=(pmu,), level=3)
    source = write_raw(tmp_path / "in.bin", full, block(full, range(5)))
    record(source, tmp_path / "a.csv")
    record(tmp_path / "a.csv", tmp_path / "b.pcap")
    assert Read(tmp_path / "b.pcap").stations == Read(source).stations


def test_wire_text_stays_text_and_comes_back(tmp_path):
    names = ("+1", "@SUM(A1)", "\x1b[2J", 'a,"b"\nc', "x;=1+1", "'=1", "a\\x41")
    hostile = configuration("=cmd|'/c x'!A1", channels=names)
    source = write_raw(tmp_path / "in.bin", hostile, block(hostile, range(3)))
    record(source, tmp_path / "a.csv")
    lines = (tmp_path / "a.csv").read_text().splitlines()
    assert len(lines) == 1 + 3 * len(names)
    assert all(line.isprintable() and ";=" not in line for line in lines)
    assert not any(row[name][0] in "=+-@" for row in csv.DictReader(lines) for name in ("station", "channel"))
    assert Read(tmp_path / "a.csv").stations == Read(source).stations


@given(st.text() | st.text("\\x41;='+ \t\n\u202e"))
def test_any_name_round_trips(name):
    cell = safe_text(name)
    assert cell.isprintable()
    assert restore_text(cell.strip()) == name


def test_what_a_format_cannot_hold_is_said(tmp_path):
    rich = replace(NORTH, pmus=(replace(NORTH.pmus[0], analogs=(AnalogChannel("MW"),)),))
    data = block(rich, range(5))
    data = replace(data, pmus=(replace(data.pmus[0], analogs=np.ones((5, 1))),))
    sound = encode(rich) + encode(Header(7, "A PMU")) + encode(data)
    (tmp_path / "in.bin").write_bytes(sound[:-1] + bytes([sound[-1] ^ 1]))
    notes = {kind: " ".join(record(tmp_path / "in.bin", tmp_path / f"a.{kind}").notes) for kind in KINDS}
    assert "of the table: header frames (1), damaged frames (1)" in notes["csv"]
    assert "damaged frames: 1" in notes["bin"]
    assert (tmp_path / "a.bin").read_bytes() == sound[: -rich.frame_bytes]


@pytest.mark.parametrize("kind", KINDS)
def test_a_stored_configuration_is_recorded(tmp_path, kind):
    bare = write_raw(tmp_path / "data.bin", block(NORTH, range(20)))
    options = ReadOptions(configuration=write_raw(tmp_path / "cfg.bin", NORTH, SOUTH))
    record(bare, tmp_path / f"a.{kind}", options=options)
    got = Read(tmp_path / f"a.{kind}")
    assert got.names == ["NORTH"]
    assert_holds(got["NORTH"], range(20))


def test_nothing_is_overwritten_or_left_half_done(tmp_path, raw, cli):
    kept = tmp_path / "kept.csv"
    kept.write_text("mine")
    bare = write_raw(tmp_path / "bare.bin", block(NORTH, range(20)))
    twin = configuration("TWIN")
    twin = write_raw(tmp_path / "twin.bin", twin, block(twin, range(120)))
    for words, cause in [
        ([raw, "--to", kept], "--overwrite"),
        ([tmp_path / "none.pcap", "--to", kept, "--overwrite"], "no such file"),
        ([bare, "--to", kept, "--overwrite"], "--config"),
        ([raw, "--to", raw, "--overwrite"], "is a source too"),
        ([raw, "--to", tmp_path / "a.xlsx"], ".parquet"),
        ([raw, "--to", tmp_path / "no" / "a.csv"], "no folder"),
        ([bare, "--to", tmp_path / "a.parquet"], "--config"),
        ([raw, twin, "--to", tmp_path / "a.bin"], "two devices with IDCODE 7"),
    ]:
        done = cli("record", *words)
        assert (done.exit_code, done.stderr.count("\n")) == (2, 1)
        assert cause in done.stderr
    assert kept.read_text() == "mine"
    assert not list(tmp_path.glob("a.*"))
    assert cli("record", raw, "--to", kept, "--overwrite").exit_code == 0
    assert Read(kept).names == ["NORTH", "SOUTH"]


def test_a_newer_format_and_a_spreadsheets_rounding_are_refused(tmp_path, raw):
    record(raw, tmp_path / "a.csv")
    lines = (tmp_path / "a.csv").read_text().splitlines(keepends=True)
    (tmp_path / "newer.csv").write_text("".join(lines).replace(",1\n", ",3\n"))
    with pytest.raises(InputError, match="format_version 3 is newer"):
        Read(tmp_path / "newer.csv")
    (tmp_path / "rounded.csv").write_text(lines[0] + "".join(line[:19] + line[29:] for line in lines[1:]))
    with pytest.raises(InputError, match=r"rounded to 1 s.*--rate"):
        Read(tmp_path / "rounded.csv")


@pytest.mark.parametrize("kind", ["csv", "bin", "pcap"])
def test_a_file_cut_at_any_byte_gives_only_true_values(tmp_path, kind):
    accented = configuration("Süd", channels=("VA", "VB"))
    record(write_raw(tmp_path / "in.bin", accented, block(accented, range(10))), tmp_path / f"a.{kind}")
    whole = (tmp_path / f"a.{kind}").read_bytes()
    for cut in range(1, 125, 1 if kind == "csv" else 9):
        (tmp_path / "cut").write_bytes(whole[:-cut])
        (samples,) = Read(tmp_path / "cut").blocks
        known = samples[np.isfinite(samples.phasors).all(axis=1)]
        assert_holds(known, range(max(len(known), 7)))


def test_tshark_reads_a_table_that_became_a_pcap(tmp_path, raw):
    if not shutil.which("tshark"):
        unavailable("tshark is not installed", "PMU_HIL_REQUIRE_TSHARK")
    record(raw, tmp_path / "a.parquet")
    record(tmp_path / "a.parquet", tmp_path / "b.pcap")
    fields = ["-e", "synphasor.checksum.status", "-e", "synphasor.actual_frequency_value"]
    command = ["tshark", "-r", tmp_path / "b.pcap", "-Y", "synphasor.frtype == 0", "-T", "fields", *fields]
    rows = [line.split() for line in subprocess.check_output(command, text=True).splitlines()]
    assert {status for status, _ in rows} == {"1"}
    expected = sorted(50 + slot % 8 / 64 for slot in [*SLOTS, *range(120)])
    assert sorted(float(hz) for _, hz in rows) == pytest.approx(expected, abs=1e-4)


def test_converting_loads_neither_pandas_nor_scipy(tmp_path, raw):
    script = (
        "import sys; from hil.procedures.recording.record import record;"
        "a, b, c = sys.argv[1:]; record(a, b); record(b, c);"
        "print({'pandas', 'scipy', 'matplotlib'} & set(sys.modules))"
    )
    command = [sys.executable, "-c", script, raw, tmp_path / "a.parquet", tmp_path / "b.csv"]
    assert subprocess.check_output(command, text=True).strip() == "set()"


@pytest.mark.parametrize("kind", KINDS)
def test_live_sources_are_recorded_with_every_loss_counted(tmp_path, raw, kind):
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts without it

    def stop_when_all_is_in(sources):
        is_pressed = signal.getsignal(signal.SIGINT) is signal.default_int_handler
        if not is_pressed and sum(entry.data_frames for entry in sources.health()) == len(SLOTS) + 120:
            signal.raise_signal(signal.SIGINT)

    with served(raw, speed=20) as replay:
        result = record(replay.urls, tmp_path / f"a.{kind}", duration_s=60, progress=stop_when_all_is_in)
    got = Read(tmp_path / f"a.{kind}")
    assert_holds(got["NORTH"], SLOTS)
    assert_holds(got["SOUTH"], range(120))
    assert [stream["lost_frames"] for stream in result.data["streams"]] == [5, 0]


def frames_in(path):
    with suppress(InputError, IndexError):
        return len(Read(path)["NORTH"])
    return 0


def wait_until(condition):
    deadline_s = time.monotonic() + 120
    while not (value := condition()):
        assert time.monotonic() < deadline_s
        time.sleep(0.2)
    return value


posix = pytest.mark.skipif(sys.platform == "win32", reason="SIGTERM cannot be caught")


@pytest.mark.parametrize(
    ("kind", "ending"),
    [*((kind, "kill") for kind in KINDS), pytest.param("parquet", "terminate", marks=posix)],
)
def test_a_recorder_that_is_killed_leaves_all_that_it_had(tmp_path, kind, ending):
    path = tmp_path / f"a.{kind}"
    with served(write_long_pcap(tmp_path / "in.pcap", 10_000)) as replay:
        command = [sys.executable, "-c", "from hil.cli.main import main; main()", "record", *replay.urls]
        with subprocess.Popen([*command, "--to", path], stderr=subprocess.DEVNULL) as recorder:
            try:
                wait_until(
                    lambda: frames_in(path) > 10 and (kind != "parquet" or pq.read_table(path).num_rows)
                )
                seen = frames_in(path)
            finally:
                getattr(recorder, ending)()
    got = Read(path)
    assert_holds(got["NORTH"], range(max(seen, len(got["NORTH"]))))
    assert ("unfinished" in got.notes) == ((kind, ending) == ("parquet", "kill"))
    if "unfinished" in got.notes:
        journal = tmp_path / "a.parquet.journal"
        journal.write_bytes(journal.read_bytes()[:-30])
        assert 0 < frames_in(path) < len(got["NORTH"])
        journal.unlink()
        assert "lacks its end" in Read(path).notes
        assert frames_in(path) * 6 == pq.read_table(path).num_rows > 0
