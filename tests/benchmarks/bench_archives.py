"""`clock` on archives of 100 PMUs, as a whole process, beside pyarrow reading the same data as a wide CSV.

The day takes a quarter of an hour and 1.5 GB of disk. PMU_HIL_BENCH_HOURS=2 measures that much of it instead.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass, replace
from pathlib import Path

import pyarrow as pa
import pyarrow.csv

from tests.benchmarks.figures import Figure, best_seconds, cpu_seconds
from tests.hil.procedures.diagnosis.archives import (
    RATE,
    fleet,
    long_table,
    wide_table,
    write_concentrator,
    write_table,
)

PMUS, MINUTES, REPEATS = 100, 10, 3
_PATTERN_S = 5  # the day repeats this much, so that its files are small and quickly made
# The child reports its own peak, and the bytes that it wrote to any file or pipe.
_CLOCK = """
import atexit, sys
from hil.cli.main import main
def figure(file, key):
    return next(row for row in open(f"/proc/self/{file}") if row.startswith(key)).split()[1]
atexit.register(lambda: print(figure("status", "VmHWM"), figure("io", "wchar"), file=sys.stderr))
main()
"""


@dataclass(frozen=True)
class Cost:
    cpu_s: float
    wall_s: float
    peak_mb: float
    written_mb: float


def measure():
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        # An installed package has its byte code, which a checkout may not.
        os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
        os.environ["PYTHONPYCACHEPREFIX"] = str(folder / "bytecode")
        yield from _ten_minutes(folder)
        yield _report(folder)
        yield from _a_day(folder)


def _clock(source, seconds, *options, pmus=PMUS):
    command = [sys.executable, "-c", _CLOCK, "clock", source, "--skew-limit", "5", "--json", *options]
    cpu_s, wall_s = cpu_seconds(), time.perf_counter()
    done = subprocess.run(command, check=False, capture_output=True)
    cpu_s, wall_s = cpu_seconds() - cpu_s, time.perf_counter() - wall_s
    assert done.stdout, done.stderr.decode()
    received = [pmu["frames_received"] for pmu in json.loads(done.stdout)["pmus"]]
    assert received == [seconds * RATE] * pmus
    peak_kb, written = map(int, done.stderr.split()[-2:])
    return Cost(cpu_s, wall_s, peak_kb / 1024, max(written - len(done.stdout) - len(done.stderr), 0) / 2**20)


def _best(*arguments, **options):
    costs = [vars(_clock(*arguments, **options)).values() for _ in range(REPEATS)]
    return Cost(*map(min, zip(*costs, strict=True)))


def _ten_minutes(folder):
    minutes, seconds = [fleet(PMUS, 60 * k, 60 * k + 60) for k in range(MINUTES)], 60 * MINUTES
    wide = write_table(folder / "wide.csv", map(wide_table, minutes))
    # Large blocks and known types are its fastest way through 1,200 columns.
    reading = pyarrow.csv.ReadOptions(use_threads=False, block_size=2**24)
    types = pyarrow.csv.ConvertOptions(column_types=wide_table(minutes[0]).schema)

    def against_pyarrow(what, cost, most):
        """The peer runs right after each, since the machine's pace changes."""
        peer_s = best_seconds(lambda: pyarrow.csv.read_csv(wide, reading, convert_options=types), REPEATS)
        work, ratio = (
            f"`clock`, {MINUTES} minutes of {PMUS} PMUs in {what}, against pyarrow",
            cost.cpu_s / peer_s,
        )
        beside = f"{cost.cpu_s:.1f} s of CPU and {cost.peak_mb:.0f} MB; pyarrow {peer_s:.2f} s"
        return Figure(work, ratio, "x", f"{most:.3g} x", ratio <= most, beside)

    yield against_pyarrow("a wide CSV", one := _best(wide, seconds, "--jobs", "1"), 10)
    two = _best(wide, seconds, "--jobs", "2")
    gain, beside = (
        one.wall_s / two.wall_s,
        f"{two.wall_s:.1f} s, with {two.cpu_s:.1f} s of CPU; {one.wall_s:.1f} s",
    )
    yield Figure("The same with two jobs, by the wall clock", gain, "x as fast", "1.7 x", gain >= 1.7, beside)
    yield Figure("The same: temporary disk", one.written_mb, "MB", "none", one.written_mb < 0.1)
    for what, write, most in (
        ("Parquet", lambda: write_table(folder / "wide.parquet", map(wide_table, minutes)), 10),
        ("a concentrator's pcap", lambda: write_concentrator(folder / "fleet.pcap", minutes), 10),
        ("a long CSV", lambda: write_table(folder / "long.csv", map(long_table, minutes)), 20),
    ):
        yield against_pyarrow(what, _best(path := write(), seconds, "--jobs", "1"), most)
        path.unlink()


def _report(folder):
    path = write_concentrator(folder / "large.pcap", [fleet(200, 0, 60)])
    plain, saved = (_best(path, 60, "--jobs", "1", *out, pmus=200) for out in ((), ("--out", folder / "out")))
    more_s = saved.cpu_s - plain.cpu_s
    return Figure(
        "`--out` for 200 PMUs", more_s, "s more", "2 s", more_s <= 2, f"{plain.cpu_s:.1f} s without"
    )


def _a_day(folder):
    """Parquet, since a day of CSV is 23 GB. The noise repeats, so the verdicts mean nothing."""
    files = round(60 * float(os.environ.get("PMU_HIL_BENCH_HOURS", "24")))
    minute = fleet(PMUS, 0, 60)
    repeated = minute.frames([frame % (_PATTERN_S * RATE) for frame in range(60 * RATE)])
    table = wide_table(replace(repeated, time_ns=minute.time_ns))
    (day := folder / "day").mkdir()
    costs = []
    for number in range(files):
        time_ns = pa.array(minute.time_ns + number * 60 * 10**9)
        write_table(day / f"{number:04}.parquet", [table.set_column(0, "time_ns", time_ns)])
        if number + 1 in (60, files):
            costs.append(_clock(day, 60 * (number + 1), "--jobs", "1"))
    hour, whole = costs[0], costs[-1]
    work = f"`clock`, {files:,} files of a minute of {PMUS} PMUs"
    is_flat = whole.peak_mb <= min(500, 1.25 * hour.peak_mb)
    yield Figure(
        f"{work}: memory", whole.peak_mb, "MB", "an hour's; 500 MB", is_flat, f"an hour {hour.peak_mb:.0f} MB"
    )
    yield Figure(f"{work}: temporary disk", whole.written_mb, "MB", "none", whole.written_mb < 0.1)
    yield Figure(f"{work}: CPU", whole.cpu_s / 60, "min", "", None)
