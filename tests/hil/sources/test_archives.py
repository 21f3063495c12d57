"""Consecutive files are one recording, and a folder is a SOURCE."""

import gzip
import io
import os
import struct
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest

import hil
from hil.errors import InputError
from hil.sources.captures import Flow, PcapWriter
from hil.sources.captures.extent import extent_of
from hil.sources.opening import fleet_batches, open_sources
from hil.sources.reading.notes import said_once
from pmu_emulator.c37118 import encode, encode_frames
from pmu_emulator.c37118.time_quality import LEAP_OCCURRED, LEAP_PENDING
from tests.hil.procedures.recording.synthetic import (
    RATE,
    START_NS,
    Read,
    assert_holds,
    block,
    configuration,
    write_long_pcap,
    write_pcap,
    write_raw,
)
from tests.hil.sources.captures.building import pcap, segments

NORTH, SOUTH = configuration(), configuration("SOUTH", 8)
SECONDS, LEAP_SLOT = 40, 25 * RATE


def troubled_stream(config, rng):
    """Frames with their arrival times: some lost, repeated or swapped, a new channel, and a leap second."""
    slots = np.delete(np.arange(SECONDS * RATE), rng.choice(np.arange(10, 1000), 12, replace=False))
    slots = np.insert(slots, 300, slots[299])
    slots[[500, 501]] = slots[[501, 500]]
    arrivals = (START_NS + np.sort(slots) * 10**9 // RATE + 5_000_000 + config.idcode * 1000).tolist()
    quality = np.where(slots < LEAP_SLOT, LEAP_PENDING, LEAP_OCCURRED).astype(np.uint8)
    stamped = slots - RATE * (slots >= LEAP_SLOT)
    wider = configuration(config.pmus[0].station, config.idcode, ("VA", "VB", "VC", "IA", "IB", "IC", "IN"))
    frames = []
    for each, rows in ((config, slice(700)), (wider, slice(700, None))):
        data = encode_frames(replace(block(each, stamped[rows]), time_quality=quality[rows]))
        frames += [encode(each) + data[0], *data[1:]]
    return list(zip(arrivals, frames, strict=True))


def records_of(capture):
    at, records = 24, []
    while at < len(capture):
        records.append(capture[at : (at := at + 16 + struct.unpack_from("<I", capture, at + 8)[0])])
    return records


def as_pcapng(records):
    def section(kind, body):
        body += bytes(-len(body) % 4)
        return struct.pack("<II", kind, len(body) + 12) + body + struct.pack("<I", len(body) + 12)

    blocks = [section(0x0A0D0D0A, struct.pack("<IHHq", 0x1A2B3C4D, 1, 0, -1))]
    blocks.append(section(1, struct.pack("<HHIHHB", 1, 0, 0, 9, 1, 9)))  # Ethernet, in nanoseconds
    for record in records:
        second, fraction, size, _ = struct.unpack_from("<IIII", record)
        ticks = divmod(second * 10**9 + fraction, 1 << 32)
        blocks.append(section(6, struct.pack("<IIIII", 0, *ticks, size, size) + record[16:]))
    return b"".join(blocks)


def whole_and_pieces(kind, rng, folder):
    """The bytes of one recording, and of the same cut at random places."""
    streams = [troubled_stream(config, rng) for config in (NORTH, SOUTH)]
    sent = sorted((at_ns, index, frame) for index, own in enumerate(streams) for at_ns, frame in own)

    def cut(items, count, apart=1):
        places = np.sort(
            rng.choice(np.arange(apart, len(items) - apart, apart), count, replace=False)
        ).tolist()
        return [items[a:b] for a, b in pairwise([0, *places, len(items)])]

    raw = b"".join(frame for _, _, frame in sent)
    if kind == "bin":
        return raw, cut(raw, 6, apart=997)  # a file with less than two whole frames cannot be recognised
    if kind == "csv":
        (folder / "all.bin").write_bytes(raw)
        hil.record(folder / "all.bin", folder / "all.csv")
        heading, *rows = (folder / "all.csv").read_bytes().splitlines(keepends=True)
        starts = [index for index, row in enumerate(rows) if b",VA," in row]
        frames = [b"".join(rows[a:b]) for a, b in pairwise([*starts, len(rows)])]
        return heading + b"".join(rows), [heading + b"".join(piece) for piece in cut(frames, 6)]
    file = io.BytesIO()
    writer = PcapWriter(file)
    for at_ns, index, frame in sent:
        middle = int(rng.integers(1, len(frame)))  # so that a frame may lie in two files
        writer.write_frames(Flow.synthetic(index), [frame[:middle], frame[middle:]], [at_ns, at_ns + 1])
    header, records = file.getvalue()[:24], records_of(file.getvalue())
    forms = (lambda piece: header + b"".join(piece), as_pcapng, lambda piece: gzip.compress(as_pcapng(piece)))
    return file.getvalue(), [forms[rng.integers(3)](piece) for piece in cut(records, 12)]


def frames_and_counts(*specs):
    got = Read(*specs)
    frames = {
        name: [
            (int(at_ns), stat, *phasors.round(6).tolist())
            for samples in got.blocks
            if samples.station.name == name
            for at_ns, stat, phasors in zip(samples.continuous_ns, samples.stat, samples.phasors, strict=True)
        ]
        for name in got.names
    }
    return frames, {entry.idcode: entry.to_json() | {"source": ""} for entry in got.health}


@pytest.mark.parametrize(("kind", "seed"), [("pcap", 0), ("pcap", 1), ("pcap", 2), ("bin", 0), ("csv", 0)])
def test_cutting_anywhere_and_any_order_give_the_same_frames_and_counts(tmp_path, kind, seed):
    rng = np.random.default_rng(seed)
    whole, pieces = whole_and_pieces(kind, rng, tmp_path)
    (tmp_path / f"whole.{kind}").write_bytes(whole)
    (tmp_path / "cut").mkdir()
    paths = [tmp_path / "cut" / f"{number}.{kind}" for number in rng.permutation(len(pieces))]
    for path, piece in zip(paths, pieces, strict=True):
        path.write_bytes(piece)
    frames, counts = frames_and_counts(tmp_path / f"whole.{kind}")
    for idcode in (7, 8):
        names = ("data_frames", "lost_frames", "duplicate_frames", "reordered_frames", "leap_seconds")
        assert [counts[idcode][name] for name in names] == [SECONDS * RATE - 12 + 1, 12, 1, 1, 1]
    assert frames_and_counts(tmp_path / "cut") == (frames, counts)
    assert frames_and_counts(*rng.permutation(paths)) == (frames, counts)


@pytest.mark.parametrize("form", ["pcap", "pcapng"])
@pytest.mark.parametrize("missing_bytes", [0, 30])
def test_the_end_of_a_long_capture_is_found_without_reading_it(tmp_path, monkeypatch, form, missing_bytes):
    data = write_long_pcap(tmp_path / "a", 5000).read_bytes()
    data = data if form == "pcap" else as_pcapng(records_of(data))
    (tmp_path / "a").write_bytes(data[: len(data) - missing_bytes])
    monkeypatch.delattr("hil.sources.captures.extent._walked")
    first_ns, last_ns, _ = extent_of(tmp_path / "a", form)
    assert (first_ns, last_ns) == (START_NS, START_NS + (4999 - bool(missing_bytes)) * 20_000_000 + 10**6)


def rotated(folder, config, flow, name, files=3):
    """A capture cut every two seconds. Only the first file has the configuration."""
    data = write_pcap(
        folder / "whole", (flow, config), (flow, block(config, range(100 * files)))
    ).read_bytes()
    (folder / "whole").unlink()
    records = records_of(data)
    places = [0, *range(len(records) - 100 * (files - 1), len(records) + 1, 100)]
    for number, (a, b) in enumerate(pairwise(places)):
        (folder / f"{name}{number}.pcap").write_bytes(data[:24] + b"".join(records[a:b]))


def test_a_rotated_capture_for_each_pmu(tmp_path):
    rotated(tmp_path, NORTH, Flow.synthetic(0), "north")
    rotated(tmp_path, SOUTH, Flow.synthetic(1), "south")
    got = Read(tmp_path)
    assert_holds(got["NORTH"], range(300))
    assert_holds(got["SOUTH"], range(300))
    assert len(Read(tmp_path, duration_s=3)["SOUTH"]) == 150


@pytest.mark.parametrize("frames", [20, 400])
@pytest.mark.parametrize("is_retransmission", [False, True])
def test_bytes_numbered_as_in_the_last_file_are_dropped_only_if_the_same(tmp_path, frames, is_retransmission):
    first, second = (encode(NORTH) + encode(block(NORTH, range(at, at + frames))) for at in (0, frames))
    later = segments(first + second)[len(first) // 100 - 3 :] if is_retransmission else segments(second)
    (tmp_path / "a").write_bytes(pcap(segments(first)))
    whole = pcap(later[:1] * 500 + later)  # so that they come after the first file's packets
    (tmp_path / "b").write_bytes(whole[:24] + b"".join(records_of(whole)[500:]))
    got = Read(tmp_path)
    assert_holds(got["NORTH"], range(2 * frames))
    assert [entry.duplicate_frames for entry in got.health] == [0]


def test_files_are_opened_one_after_the_other(tmp_path):
    if not Path("/proc/self/fd").is_dir():
        pytest.skip("open files are counted as on Linux")
    rotated(tmp_path, NORTH, Flow.synthetic(), "a", files=12)
    for number in range(12):
        raw = write_raw(tmp_path / "b.bin", SOUTH, block(SOUTH, range(100 * number, 100 * number + 100)))
        hil.record(raw, tmp_path / f"b{number}.csv")
    raw.unlink()
    before = len(os.listdir("/proc/self/fd"))
    with open_sources(tmp_path) as sources:
        assert max(len(os.listdir("/proc/self/fd")) for _ in fleet_batches(sources)) <= before + 4
        assert [entry.data_frames for entry in sources.health()] == [1200, 1200]
        assert (len(sources.parts), sources.progress, sources.unread) == (2, 1, [])


def test_an_unreadable_file_in_a_folder_is_named_and_the_others_are_read(tmp_path):
    rotated(tmp_path, NORTH, Flow.synthetic(), "a")
    (tmp_path / "a1.pcap").write_bytes(np.random.default_rng(1).bytes(5000))
    (tmp_path / "README.txt").write_text("The captures of 1 March.")
    (tmp_path / ".hidden").write_text("x")
    with open_sources(tmp_path) as sources:
        assert sum(map(len, sources)) == 200
        assert [(Path(each.source).name, each.frames) for each in sources.unread] == [("a1.pcap", None)]
        assert "a1.pcap: not read: it is not pcap" in sources.notes[0]
        assert sources.notes[1:] == ["Passed over, as no recordings: README.txt."]
        assert sources.health()[0].lost_frames == 100
    with pytest.raises(InputError, match=r"a1\.pcap is not pcap"):
        Read(tmp_path / "a?.pcap")


def test_the_rest_of_a_damaged_capture_counts_as_unread(tmp_path):
    data = write_long_pcap(tmp_path / "a.pcap", 100).read_bytes()
    for rest, count in ((b"\xff" * 100, 1), (data[24:50], 0)):  # damaged; only cut short
        (tmp_path / "a.pcap").write_bytes(data + rest)
        with open_sources(tmp_path / "a.pcap") as sources:
            assert (sum(map(len, sources)), len(sources.unread)) == (100, count)


def test_frames_without_a_configuration_count_as_unread(tmp_path):
    frames = NORTH, block(NORTH, range(300)), block(SOUTH, range(100, 250))
    with open_sources(write_raw(tmp_path / "a.bin", *frames)) as sources:
        list(sources)
        (unread,) = sources.unread
    assert (unread.frames, unread.start_ns, unread.end_ns) == (
        150,
        START_NS + 2 * 10**9,
        START_NS + 5 * 10**9,
    )


def test_folders_that_cannot_be_used(tmp_path, monkeypatch):
    with pytest.raises(InputError, match="no recordings in it"):
        Read(tmp_path)
    (tmp_path / "2024" / "03").mkdir(parents=True)
    for name in "abc":
        (tmp_path / "2024" / "03" / name).write_bytes(bytes(range(1, 9)) * 99)
    with pytest.raises(InputError, match=r"is not pcap.*None of the 3 files can be read"):
        Read(tmp_path)
    monkeypatch.setattr("hil.sources.reading.files.MAX_FILES", 2)
    with pytest.raises(InputError, match="more than 2 files"):
        Read(tmp_path)


@pytest.mark.parametrize("ending", ["pcap", "csv"])
def test_a_copy_in_the_folder_is_refused(tmp_path, ending):
    hil.record(write_long_pcap(tmp_path / "a.pcap", 500), tmp_path / f"b.{ending}")
    with pytest.raises(InputError, match="both hold station 'NORTH'"), open_sources(tmp_path) as sources:
        list(fleet_batches(sources))


def test_a_note_that_holds_for_many_files_is_said_once():
    paths = [Path(f"day/{number} a.csv") for number in range(180)]
    notes = [f"{path.name}: angles are taken as degrees." for path in paths]
    notes += [f"{path.name}: {number + 2} rows were skipped." for number, path in enumerate(paths[:3])]
    notes += ["5 a.csv: volts are taken as kV.", "IDCODE 1 has no rate.", "IDCODE 2 has no rate."]
    assert said_once(notes, paths) == [
        "0 a.csv and 179 more files: angles are taken as degrees.",
        "0 a.csv: 2 rows were skipped. The like holds for 2 more files.",
        *notes[-3:],
    ]
