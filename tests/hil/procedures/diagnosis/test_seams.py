"""Archives with flaws: files that overlap or are cut short, and frames far from their place."""

from dataclasses import replace
from datetime import datetime
from itertools import pairwise

import numpy as np
import pytest

from hil.errors import InputError
from hil.sources.captures import Flow
from hil.sources.tables import ordering, table_source
from pmu_emulator.c37118 import encode
from tests.hil.procedures.diagnosis import archives
from tests.hil.procedures.diagnosis.archives import RATE, START_NS, fleet, long_table, wide_table, write_table
from tests.hil.procedures.diagnosis.test_archives import clock, verdicts, write_rotated
from tests.hil.sources.test_archives import records_of

PMUS = 3


def write_tables(folder, data, spans, layout=wide_table):
    for number, span in enumerate(spans):
        write_table(folder / f"{number}.csv", [layout(data.frames(slice(*span)))])
    return folder


def concentrated(data):
    """Packets as they arrive: none before a frame that was sent ahead of it."""
    arrival_ns = np.maximum.accumulate(data.time_ns) + 20_000_000 + np.arange(len(data.time_ns))
    frames = [encode(archives.configuration(data.names)), *archives.stream_frames(data)]
    return [(int(ns), Flow.synthetic(), it) for ns, it in zip([START_NS, *arrival_ns], frames, strict=True)]


def unjudged(result):
    """Of the first PMU, in seconds since the start."""
    return [
        (
            *(datetime.fromisoformat(row[key]).timestamp() - START_NS / 1e9 for key in ("start", "end")),
            row["reason"],
        )
        for row in result.data["stretches"]
        if row["station"] == "SUB100" and row["state"] == "unjudged"
    ]


def write_files(folder, data, spans, form):
    if form != "pcap":
        return write_tables(folder, data, spans, form)
    whole = (write_rotated(folder / ".whole", concentrated(data)) / "0.pcap").read_bytes()
    records = records_of(whole)
    opening = len(records) - len(data.time_ns)  # TCP's handshake, and the configuration
    for number, (start, end) in enumerate(spans):
        (folder / f"{number}.pcap").write_bytes(
            whole[:24] + b"".join(records[start and start + opening : end + opening])
        )
    return folder


@pytest.mark.parametrize("form", [wide_table, long_table, "pcap"])
def test_what_overlapping_files_both_hold_is_read_once(tmp_path, form):
    result = clock(write_files(tmp_path, fleet(PMUS, 0, 20), [(0, 300), (150, 451), (450, 600)], form))
    assert (result.verdict, verdicts(result)[2]["SUB100"]) == ("pass", ("healthy", 20 * RATE, 0))
    assert not any("left out" in note for note in result.notes)


@pytest.mark.parametrize("form", [wide_table, "pcap"])
def test_an_overlap_with_other_values_is_refused(tmp_path, form):
    write_files(tmp_path, fleet(PMUS, 0, 20), [(0, 300), (150, 600)], form)
    (other := tmp_path / ".other").mkdir()
    next(write_files(other, fleet(PMUS, 0, 20, seed=1), [(0, 300)], form).glob("0.*")).replace(
        next(tmp_path.glob("0.*"))
    )
    if form == "pcap":  # so that the second can be decoded by itself
        data = fleet(PMUS, 0, 20).frames(slice(150, 600))
        sent = concentrated(data)
        sent[0] = (sent[1][0] - 1, *sent[0][1:])
        (write_rotated(other / "later", sent) / "0.pcap").replace(tmp_path / "1.pcap")
    with pytest.raises(InputError, match=r"0\.\w+ and .*1\.\w+ both hold"):
        clock(tmp_path)


def test_overlapping_files_that_name_no_station_are_one_pmu(tmp_path):
    table = wide_table(fleet(1, 0, 20))
    table = table.rename_columns([name.split(":")[-1] for name in table.column_names])
    for number, rows in enumerate((table[:330], table[270:])):
        write_table(tmp_path / f"WEST_{number}.csv", [rows])
    assert [pmu["frames_received"] for pmu in clock(tmp_path).data["pmus"]] == [20 * RATE]


@pytest.mark.parametrize("form", [wide_table, "pcap"])
def test_a_file_that_is_cut_short_leaves_no_pass_unless_it_is_the_last(tmp_path, form):
    write_files(tmp_path, fleet(PMUS, 0, 24), pairwise([0, 240, 480, 720]), form)
    _, middle, last = sorted(tmp_path.glob("?.*"))
    last.write_bytes(last.read_bytes()[:-100])
    assert clock(tmp_path).verdict == "pass"
    middle.write_bytes((whole := middle.read_bytes())[: len(whole) * 9 // 16 + 60])  # within second 12
    result = clock(tmp_path)
    ((start_s, end_s, reason),) = unjudged(result)
    assert (result.verdict, start_s, end_s) == ("inconclusive", 13, 16)
    assert reason.startswith(f"{middle.name}: it is cut short")
    middle.write_bytes(whole[:30])
    assert clock(tmp_path).verdict == "inconclusive"


@pytest.mark.parametrize(("rest_bytes", "verdict"), [(0, "inconclusive"), (5000, "pass")])
def test_raw_frames_may_be_cut_anywhere_if_the_next_file_has_the_rest(tmp_path, rest_bytes, verdict):
    frames = [frame for _, _, frame in concentrated(fleet(PMUS, 0, 16))]
    first, second = b"".join(frames[:241]), b"".join(frames[241:])
    (tmp_path / "0.bin").write_bytes(first[:-5000])
    (tmp_path / "1.bin").write_bytes(first[-5000:][:rest_bytes] + second)
    assert clock(tmp_path).verdict == verdict


def test_an_end_that_the_next_file_repeats_is_not_missed(tmp_path):
    write_tables(tmp_path, fleet(PMUS, 0, 16), [(0, 300), (200, 480)])
    (tmp_path / "0.csv").write_bytes((tmp_path / "0.csv").read_bytes()[:-100])
    assert clock(tmp_path).verdict == "pass"


def test_the_stretches_name_an_unreadable_file_and_undecoded_frames(tmp_path):
    write_tables(tmp_path, fleet(PMUS, 0, 18), pairwise([0, 240, 300, 540]))
    (tmp_path / "1.csv").write_bytes(bytes(range(1, 9)) * 99)
    ((start_s, end_s, reason),) = unjudged(clock(tmp_path))
    assert (start_s, end_s, "perhaps 1.csv" in reason) == (8, 10, True)

    sent = concentrated(fleet(PMUS, 0, 10)) + concentrated(fleet(PMUS + 1, 10, 20))[1:]
    result = clock(write_rotated(tmp_path / ".wider", sent))
    assert unjudged(result) == [(10, 20, "0.pcap: no configuration fits 300 frames of IDCODE 1")]
    assert result.data["pmus"][0]["judged_percent"] == 50


def held_up(seconds):
    """The frames of seconds 8 to 12, in which SUB101's clock is off, come last but for a second."""
    data = fleet(PMUS, 0, seconds).with_clock_error(1, lambda t: 80 * ((t > 9) & (t < 11)))
    end = (seconds - 1) * RATE
    return data.frames(np.r_[: 8 * RATE, 12 * RATE : end, 8 * RATE : 12 * RATE, end : end + RATE])


@pytest.mark.parametrize("layout", [wide_table, long_table])
def test_rows_far_behind_their_place_are_judged_in_it(tmp_path, monkeypatch, layout):
    monkeypatch.setattr(table_source, "BATCH_BYTES", 2**15)
    result = clock(write_tables(tmp_path, held_up(25), pairwise([0, 300, 500, 750]), layout))
    assert (result.verdict, verdicts(result)[2]["SUB101"]) == ("fail", ("stepped", 25 * RATE, 0))
    assert verdicts(result)[2]["SUB100"] == ("healthy", 25 * RATE, 0)


def test_more_late_rows_than_can_be_kept_leave_no_pass(tmp_path, monkeypatch):
    monkeypatch.setattr(table_source, "BATCH_BYTES", 2**15)
    monkeypatch.setattr(ordering, "_MOST_LATE_BYTES", 1000)
    result = clock(write_tables(tmp_path, held_up(40), pairwise([0, 300, 1000, 1200])))
    assert result.verdict == "inconclusive"
    assert any("read as frames that came late: 120." in note for note in result.notes)


@pytest.mark.parametrize("cuts", [(), range(40, 750, 40)])
def test_frames_that_come_very_late_leave_no_pass_wherever_a_capture_is_cut(tmp_path, cuts):
    result = clock(write_rotated(tmp_path / "cut", concentrated(held_up(25)), cuts))
    assert result.verdict == "inconclusive"
    assert unjudged(result)[0] == (8, 12, "frames that came late, or were stamped behind the others'")
    assert "came late" in next(check.detail for check in result.checks if check.kind == "completeness")


@pytest.mark.parametrize("row", [239, 240])
@pytest.mark.parametrize("off_s", [-86_400, 86_400])
def test_a_stray_stamp_at_the_end_of_a_file_costs_only_its_row(tmp_path, row, off_s):
    data = fleet(PMUS, 0, 16)
    data = replace(data, time_ns=data.time_ns + (np.arange(16 * RATE) == row) * off_s * 10**9)
    result = clock(write_tables(tmp_path, data, pairwise([0, 120, 240, 360, 480])))
    assert (result.verdict, unjudged(result)) == ("pass", [])
