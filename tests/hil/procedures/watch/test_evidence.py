import numpy as np
import pytest

import hil
from hil.procedures.watch.events import Announcement
from hil.procedures.watch.evidence import EvidenceRecorder
from tests.hil.procedures.watch.fleets import START_S, VOLTS, Pmu, deliveries


def record(folder, faults_s, seconds, limit_mb=100, during=lambda second: None):
    """Each fault is announced 4 s after its start."""
    with EvidenceRecorder(folder, limit_mb, is_live=False) as recorder:
        for second, delivery in enumerate(deliveries([Pmu("../A"), Pmu("B")], 0, seconds)):
            severity = "fault" if second - 3 in faults_s else "warning"
            news = [Announcement(delivery.utc_s, "../A", "step", severity, "", START_S + second - 3)]
            recorder.add(delivery, delivery.blocks, news)
            during(second)
    return recorder.problem, sorted(folder.glob("2*"))


def span_s(path):
    with hil.open_sources(path) as recording:
        blocks = [block for batch in recording.batches() for block in batch]
    time_s = np.concatenate([block.time_ns for block in blocks]) / 1e9 - START_S
    assert len(time_s) == 2 * round(25 * np.ptp(time_s) + 1)  # every frame of both, once
    assert abs(blocks[0].phasors[0, 0]) == pytest.approx(VOLTS, rel=1e-2)
    return time_s.min(), time_s.max()


def test_a_minute_on_either_side_is_saved_and_faults_close_together_share_a_file(tmp_path):
    problem, (first, second) = record(tmp_path, [100, 130, 220], 240)
    assert problem is None and first.name == "20260528T202824Z__A_step.parquet"
    (start_s, end_s), last = span_s(first), span_s(second)
    assert 38 <= start_s <= 40 and 190 <= end_s <= 196
    assert 158 <= last[0] <= 160 and last[1] == pytest.approx(240, abs=0.1)  # cut short by the end


def test_the_oldest_files_make_room_and_no_other_file_is_touched(tmp_path):
    (one,) = record(tmp_path / "one", [70], 140)[1]
    limit_bytes = 1.5 * one.stat().st_size
    (notes := tmp_path / "notes.parquet").write_text("mine")
    problem, (kept,) = record(tmp_path, [70, 210], 280, limit_bytes / 1e6)
    assert problem is None and span_s(kept)[1] > 270 and notes.exists()


def test_a_file_that_alone_is_too_large_is_cut_short(tmp_path):
    problem, (kept,) = record(tmp_path, [70], 140, 0.1)
    assert "cut short" in problem and kept.stat().st_size <= 100_000 and span_s(kept)[1] < 130


def test_a_folder_that_can_no_longer_be_written_is_a_problem_and_no_crash(tmp_path):
    problem, _ = record(
        tmp_path / "gone", [2], 12, during=lambda second: second or (tmp_path / "gone").rmdir()
    )
    assert "not saved" in problem
