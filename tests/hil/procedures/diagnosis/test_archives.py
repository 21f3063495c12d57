"""The same data gets the same verdicts, however it is cut, ordered or shared out."""

import itertools
import subprocess
import sys
import time

import numpy as np
import pytest
from matplotlib.figure import Figure

import hil
from hil.procedures.diagnosis import sharing
from hil.sources import opening
from hil.sources.captures import Flow, PcapWriter
from pmu_emulator.c37118 import encode
from tests.hil.procedures.diagnosis import archives
from tests.hil.procedures.diagnosis.archives import RATE, START_NS, fleet, long_table, wide_table, write_table
from tests.hil.procedures.diagnosis.captures import answer, by_station

PMUS, SECONDS = 6, 30
PCAP_HEADER_BYTES = 24


def clock(sources, **options):
    return hil.clock(sources, skew_limit_ppm=5, **options)


def verdicts(result):
    pmus = {
        pmu["station"]: (pmu["status"], pmu["frames_received"], pmu["frames_lost"])
        for pmu in result.data["pmus"]
    }
    return result.verdict, {check.name: check.verdict for check in result.checks}, pmus


def faulty_fleet(rng):
    """SUB101's clock steps by 60 µs."""
    at_s = rng.uniform(12, 20)
    data = fleet(PMUS, 0, SECONDS, seed=rng.integers(1000)).with_clock_error(1, lambda t: 60 * (t > at_s))
    return data, round(at_s * RATE)


def packets(data, rng, first_frames=None):
    """A stream for each PMU, with loss, repeats and stragglers: (arrival, flow, bytes), as they arrive."""
    found = []
    for pmu, name in enumerate(data.names):
        own = data.pmus([pmu]).frames(slice((first_frames or {}).get(name, 0), None))
        flow, frames = Flow.synthetic(pmu), archives.stream_frames(own, pmu + 1)
        found.append((int(own.time_ns[0]), flow, encode(archives.configuration([name], pmu + 1))))
        delay_s = 0.02 + rng.exponential(0.002, len(frames)) + 2.5 * (rng.random(len(frames)) < 0.0005)
        sent = np.repeat(np.arange(len(frames)), rng.choice(3, len(frames), p=[0.005, 0.99, 0.005]))
        found += [(int(own.time_ns[k] + int(delay_s[k] * 1e9)), flow, frames[k]) for k in sent]
    return sorted(found, key=lambda packet: packet[0])


def write_rotated(folder, packets, cuts=(), names=None):
    """One capture, cut as tcpdump does: the later files have no configuration, and TCP goes on."""
    folder.mkdir()
    with (folder / "whole").open("wb") as file:
        writer, ends = PcapWriter(file), []
        for arrival_ns, flow, data in packets:
            writer.write(flow, data, arrival_ns)
            ends.append(file.tell())
    whole = (folder / "whole").read_bytes()
    (folder / "whole").unlink()
    edges = [PCAP_HEADER_BYTES, *(ends[cut] for cut in cuts), len(whole)]
    for name, (start, end) in zip(names or itertools.count(), itertools.pairwise(edges), strict=False):
        (folder / f"{name}.pcap").write_bytes(whole[:PCAP_HEADER_BYTES] + whole[start:end])
    return folder


@pytest.mark.parametrize(
    ("seed", "layout", "suffix"),
    [(1, wide_table, ".csv"), (2, long_table, ".csv"), (3, wide_table, ".parquet")],
)
def test_cutting_a_table_or_reordering_its_files_and_pmus_changes_no_verdict(tmp_path, seed, layout, suffix):
    rng = np.random.default_rng(seed)
    data, fault = faulty_fleet(rng)
    whole = clock(write_table(tmp_path / f"whole{suffix}", [layout(data)]))
    assert [name for name, (status, *_) in verdicts(whole)[2].items() if status != "healthy"] == ["SUB101"]
    edges = np.unique([0, fault, *rng.integers(1, SECONDS * RATE, 4), SECONDS * RATE])
    paths = [
        write_table(
            tmp_path / f"{name}{suffix}", [layout(data.frames(slice(*ends)).pmus(rng.permutation(PMUS)))]
        )
        for name, ends in zip(rng.permutation(len(edges) - 1), itertools.pairwise(edges), strict=True)
    ]
    assert verdicts(clock(sorted(paths))) == verdicts(whole)


@pytest.mark.parametrize("seed", [4, 5])
def test_cutting_a_capture_anywhere_changes_nothing(tmp_path, seed):
    rng = np.random.default_rng(seed)
    sent = packets(faulty_fleet(rng)[0], rng)
    whole = clock(write_rotated(tmp_path / "whole", sent))
    assert whole.verdict == "fail"
    cuts = np.unique(rng.integers(0, len(sent) - 1, 12))
    cut = clock(write_rotated(tmp_path / "cut", sent, cuts, rng.permutation(len(cuts) + 1).tolist()))
    assert verdicts(cut) == verdicts(whole)
    # A phasor's last bit depends on its place in a block, and the skews are summed in single precision.
    assert by_station(cut.data, "skew_ppm") == pytest.approx(by_station(whole.data, "skew_ppm"), abs=1e-5)


def test_the_number_of_jobs_changes_nothing(tmp_path, monkeypatch):
    """With all that screening remembers or sets aside, and a late station, for which judging begins again."""
    monkeypatch.setattr(sharing, "WORTH_A_PROCESS_BYTES", 0)
    data = faulty_fleet(np.random.default_rng(7))[0].with_clock_error(2, lambda t: 20 * (t % 1))
    data.phasors[200:300, 3] = data.phasors[199, 3]
    data.phasors[[400, 500], 4] *= 1.05
    data.phasors[600:660] = np.nan
    for second in range(0, SECONDS, 5):
        part = data.frames(slice(second * RATE, (second + 5) * RATE)).pmus(range(PMUS - (second < 10)))
        write_table(tmp_path / f"{second}.csv", [wide_table(part)])
    assert clock(tmp_path, jobs=3).to_json() == clock(tmp_path, jobs=1).to_json()


def test_stations_that_appear_late_are_judged_and_only_then_is_anything_read_twice(tmp_path, monkeypatch):
    read, opener = [], opening.open_recordings
    monkeypatch.setattr(opening, "open_recordings", lambda *given: read.append(given) or opener(*given))
    rng = np.random.default_rng(8)
    data = fleet(PMUS, 0, 45).with_clock_error(5, lambda t: 60 * (t > 33.4))
    clock(write_rotated(tmp_path / "prompt", packets(data, rng)))
    assert len(read) == 1
    sent = packets(data, rng, {"SUB104": 5 * RATE, "SUB105": 15 * RATE})
    folder = write_rotated(tmp_path / "late", sent, range(300, len(sent) - 1, 600))
    expected = dict.fromkeys(data.names, "healthy") | {"SUB105": "stepped"}
    assert by_station(clock(folder).data, "status") == expected
    assert by_station(clock(folder, reference="sub104").data, "status") == expected | {"SUB104": "reference"}


def test_an_unreadable_file_or_an_undecoded_stream_leaves_no_pass(tmp_path):
    data = fleet(PMUS, 0, 20)
    sent = packets(data, np.random.default_rng(9))
    folder = write_rotated(tmp_path / "sound", sent)
    assert clock(folder).verdict == "pass"
    (folder / "next.csv").write_text("time,value\n1,\0\n")
    unconfigured = [each for each in sent if each[2] != encode(archives.configuration(["SUB102"], 3))]
    for source, cause in ((folder, "next.csv"), (write_rotated(tmp_path / "bare", unconfigured), "IDCODE 3")):
        result = clock(source)
        assert result.verdict == "inconclusive"
        assert any(cause in check.detail for check in result.checks if check.kind == "completeness")


def test_rotated_captures_from_another_writer(cli, shared_data):
    folder = shared_data / "faults" / "archive"
    result = answer(cli, "clock", *sorted(folder.glob("rot?.pcap")), "--skew-limit", 20, status=1)
    assert sum(check["verdict"] == "fail" for check in result["checks"] if check["kind"] == "fault") == 2
    options = ("--skew-limit", 20, "--ignore-host-clock")
    result = answer(cli, "clock", *sorted(folder.glob("lead?.pcap")), *options, status=1)
    (leader,) = (pmu for pmu in result["pmus"] if pmu["status"] == "offset")
    assert "lead the other PMUs' by 1 s" in leader["diagnosis"]


def test_a_long_reading_tells_the_time_left(cli, tmp_path, monkeypatch):
    folder = write_rotated(
        tmp_path / "cut", packets(fleet(3, 0, 60), np.random.default_rng(0)), range(500, 5000, 500)
    )
    monkeypatch.setattr(time, "monotonic", itertools.count(START_NS // 10**9, 20).__next__)
    lines = cli("clock", folder).stderr.splitlines()
    assert lines[0].startswith("Read: ")
    assert lines[0].endswith(" left")
    assert lines[-1] == "Read: 100%, about 0 s left"


def test_the_reader_starts_without_the_heavy_libraries():
    script = "import sys, hil.procedures.diagnosis.clock; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert not {"scipy", "pandas", "pydantic", "matplotlib"} & set(loaded)


@pytest.mark.parametrize(
    ("starts_s", "expected"),
    [
        ({"WEST_001": 0, "WEST_002": 2, "WEST_003": 4}, {"WEST_001": 6}),
        ({"2024-03-01T00": 0, "2024-03-01T01": 3600}, {"2024-03-01T00": 4}),
        ({"PMU_1_0": 0, "PMU_1_1": 2, "PMU_2_0": 0, "PMU_2_1": 2}, {"PMU_1_0": 4, "PMU_2_0": 4}),
        ({"PMU_1": 0, "PMU_2": 0}, {"PMU_1": 2, "PMU_2": 2}),
        ({"PMU_1": 0, "PMU_2": 600}, {"PMU_1": 2, "PMU_2": 2}),
        ({"PMU_1_20240301": 0, "PMU_2_20240301": 600}, {"PMU_1_20240301": 2, "PMU_2_20240301": 2}),
        ({"EAST": 0, "WEST": 2}, {"EAST": 2, "WEST": 2}),
    ],
)
def test_numbered_files_that_name_no_station_are_one_pmu_if_they_follow_on(tmp_path, starts_s, expected):
    for name, start_s in starts_s.items():
        table = wide_table(fleet(PMUS, start_s, start_s + 2).pmus([0]))
        write_table(
            tmp_path / f"{name}.csv", [table.rename_columns([c.split(":")[-1] for c in table.column_names])]
        )
    with opening.open_sources(tmp_path) as opened:
        assert (opened.table().groupby("station").size() / RATE).to_dict() == expected


def test_the_overview_shows_a_fault_that_came_and_went_within_one_of_its_points(tmp_path, monkeypatch):
    monkeypatch.setattr("hil.diagnosis.history.MOST_SPANS", 2)
    data = fleet(3, 0, 30).with_clock_error(1, lambda t: -80 * ((t > 10) & (t < 13)))
    result, figure = clock(write_table(tmp_path / "a.csv", [wide_table(data)])), Figure()
    next(each for each in result.sections if each.title == "All clocks at a glance").draw(figure)
    assert figure.axes[0].lines[0].get_ydata().min() == pytest.approx(-80, abs=3)
