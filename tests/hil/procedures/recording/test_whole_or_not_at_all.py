"""Whatever stops a conversion, the old file stays and no fragment appears."""

import signal
import subprocess
import sys

import numpy as np
import pytest

from hil.errors import BenchError
from hil.procedures.diagnosis.corrected import write_corrected
from hil.procedures.recording.record import record
from hil.procedures.recording.writing.csv_writer import CsvWriter
from tests.hil.procedures.recording.served import served
from tests.hil.procedures.recording.synthetic import Read, assert_holds, write_long_pcap

KINDS = ("pcap", "bin", "csv", "parquet")
posix = pytest.mark.skipif(sys.platform == "win32", reason="it needs POSIX signals and limits")

_STOPPED_MIDWAY = """
import os, signal, sys
from hil.cli.main import main
from hil.procedures.recording.writing.csv_writer import CsvWriter
write, number = CsvWriter.write, int(sys.argv.pop(1))
CsvWriter.write = lambda *arguments: (write(*arguments), os.kill(os.getpid(), number))
main()
"""


@pytest.fixture
def source(tmp_path):
    return write_long_pcap(tmp_path / "in.pcap", 2000)


def old_file(folder, kind):
    (folder / f"a.{kind}").write_text("mine")
    return folder / f"a.{kind}"


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize("kind", KINDS)
def test_ctrl_c_leaves_the_old_file_and_nothing_else(tmp_path, source, kind):
    def press_after_a_write(_):
        if len(list(tmp_path.iterdir())) > 2:
            raise KeyboardInterrupt

    path = old_file(tmp_path, kind)
    before = contents(tmp_path)
    with pytest.raises(KeyboardInterrupt):
        record(source, path, overwrite=True, progress=press_after_a_write)
    assert contents(tmp_path) == before


@posix
@pytest.mark.parametrize("name", ["SIGTERM", "SIGKILL"])
def test_a_signal_leaves_the_old_file(tmp_path, source, name):
    path, number = old_file(tmp_path, "csv"), int(getattr(signal, name))
    command = [
        sys.executable,
        "-c",
        _STOPPED_MIDWAY,
        str(number),
        "record",
        source,
        "--to",
        path,
        "--overwrite",
    ]
    assert subprocess.run(command, check=False).returncode in (128 + number, -number)
    assert path.read_text() == "mine"
    assert len(list(tmp_path.glob(".a.csv.*.part"))) == (name == "SIGKILL")


@posix
@pytest.mark.parametrize("kind", KINDS)
def test_a_full_disk_leaves_the_old_file_and_no_corrected_one(tmp_path, source, kind):
    import resource

    path, limits = old_file(tmp_path, kind), resource.getrlimit(resource.RLIMIT_FSIZE)
    before = contents(tmp_path)
    resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, limits[1]))
    try:
        with pytest.raises(BenchError, match="too large; the old file is unchanged"):
            record(source, path, overwrite=True)
        with pytest.raises(BenchError, match="too large; no file was made"):
            write_corrected(source, tmp_path / f"b.{kind}", {"NORTH": np.ones_like}, nominal_hz=50)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert contents(tmp_path) == before


def test_a_file_that_appears_meanwhile_is_not_overwritten(tmp_path, source):
    with pytest.raises(BenchError, match="made it meanwhile"):
        record(source, tmp_path / "a.csv", progress=lambda _: old_file(tmp_path, "csv"))
    assert (tmp_path / "a.csv").read_text() == "mine"


@pytest.mark.parametrize("writes", [0, 1])
def test_a_live_recording_replaces_the_old_file_only_once_it_has_frames(
    tmp_path, source, monkeypatch, writes
):
    write, left = CsvWriter.write, list(range(writes))

    def write_until_full(writer, rows):
        if not left:
            raise OSError(28, "No space left")
        left.pop()
        write(writer, rows)

    monkeypatch.setattr(CsvWriter, "write", write_until_full)
    path = old_file(tmp_path, "csv")
    outcome = "what was written can be read" if writes else "the old file is unchanged"
    with served(source) as replay, pytest.raises(BenchError, match=outcome):
        record(replay.urls, path, overwrite=True, duration_s=30)
    assert sorted(contents(tmp_path)) == ["a.csv", "in.pcap"]
    if writes:
        kept = Read(path)["NORTH"]
        assert_holds(kept, range(len(kept)))
    else:
        assert path.read_text() == "mine"
