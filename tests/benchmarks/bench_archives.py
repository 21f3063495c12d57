"""`clock` on archives of 100 PMUs, as a whole process, beside pyarrow reading the same data as a wide CSV.

The day takes twenty minutes and 10 GB of disk. PMU_HIL_BENCH_HOURS=2 measures that much of it instead.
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
    START_NS,
    fleet,
    long_table,
    wide_table,
    write_concentrator,
    write_table,
)

PMUS, MINUTES, REPEATS = 100, 10, 3
_PATTERN_MINUTES = 7  # a long archive's noise repeats after these, so that its files are quickly made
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
    unhealthy: tuple[str, ...]


def measure():
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        # An installed package has its byte code, which a checkout may not.
        os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
        os.environ["PYTHONPYCACHEPREFIX"] = str(folder / "bytecode")
        yield from _ten_minutes(folder)
        yield _report(folder)
        yield _an_hour(folder)
        yield from _a_day(folder)


def _clock(source, seconds, *options, pmus=PMUS):
    command = [sys.executable, "-c", _CLOCK, "clock", source, "--skew-limit", "5", "--json", *options]
    cpu_s, wall_s = cpu_seconds(), time.perf_counter()
    done = subprocess.run(command, check=False, capture_output=True)
    cpu_s, wall_s = cpu_seconds() - cpu_s, time.perf_counter() - wall_s
    assert done.stdout, done.stderr.decode()
    found = json.loads(done.stdout)["pmus"]
    assert [pmu["frames_received"] for pmu in found] == [seconds * RATE] * pmus
    peak_kb, written = map(int, done.stderr.split()[-2:])
    written -= len(done.stdout) + len(done.stderr)
    if "--out" in options:
        written -= sum(path.stat().st_size for path in options[-1].iterdir())
    unhealthy = tuple(pmu["station"] for pmu in found if pmu["status"] != "healthy")
    return Cost(cpu_s, wall_s, peak_kb / 1024, max(written, 0) / 2**20, unhealthy)


def _best(*arguments, **options):
    costs = [vars(_clock(*arguments, **options)).values() for _ in range(REPEATS)]
    return Cost(*map(min, zip(*costs, strict=True)))


def _gain(work, one, two):
    gain = one.wall_s / two.wall_s
    beside = f"{two.wall_s:.1f} s, with {two.cpu_s:.1f} s of CPU; {one.wall_s:.1f} s"
    return Figure(f"{work} with two jobs, by the wall clock", gain, "x as fast", "1.7 x", gain >= 1.7, beside)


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
    yield _gain("The same", one, _best(wide, seconds, "--jobs", "2"))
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


def _minutes(count, errors_us):
    """A wide table of each. `errors_us` has a function of time for some PMUs."""
    patterns = [fleet(PMUS, 60 * k, 60 * k + 60) for k in range(_PATTERN_MINUTES)]
    tables = list(map(wide_table, patterns))
    for number in range(count):
        time_ns = patterns[0].time_ns + number * 60 * 10**9
        data = sound = replace(patterns[number % _PATTERN_MINUTES], time_ns=time_ns)
        for pmu, error_us in errors_us.items():
            if error_us((time_ns - START_NS) / 1e9).any():
                data = data.with_clock_error(pmu, error_us)
        table = tables[number % _PATTERN_MINUTES] if data is sound else wide_table(data)
        yield table.set_column(0, "time_ns", pa.array(time_ns))


def _an_hour(folder):
    path = write_table(folder / "hour.csv", _minutes(60, {}))
    one, two = (_clock(path, 3600, "--jobs", jobs) for jobs in "12")
    path.unlink()
    return _gain(f"`clock`, an hour of {PMUS} PMUs in a wide CSV,", one, two)


def _a_day(folder):
    """Parquet, since a day of CSV is 23 GB. One fault begins with a file, and one lasts through four."""
    files = round(60 * float(os.environ.get("PMU_HIL_BENCH_HOURS", "24")))
    step_s, drift_s = 60 * (files - 10), 60 * (files // 2) + 30
    errors_us = {
        10: lambda t: 60.0 * (t >= step_s),
        50: lambda t: 2 * (t - drift_s) * ((t > drift_s) & (t < drift_s + 180)),
    }
    (day := folder / "day").mkdir()
    costs = []
    for number, table in enumerate(_minutes(files, errors_us), 1):
        write_table(day / f"{number:04}.parquet", [table])
        if number in (60, files):
            costs.append(_clock(day, 60 * number, "--jobs", "1", "--out", folder / f"{number} files"))
    hour, whole = costs[0], costs[-1]
    work = f"`clock --out`, {files:,} files of a minute of {PMUS} PMUs"
    is_flat = whole.peak_mb <= min(500, 1.25 * hour.peak_mb)
    yield Figure(
        f"{work}: memory", whole.peak_mb, "MB", "an hour's; 500 MB", is_flat, f"an hour {hour.peak_mb:.0f} MB"
    )
    yield Figure(f"{work}: temporary disk", whole.written_mb, "MB", "none", whole.written_mb < 0.1)
    yield Figure(f"{work}: CPU", whole.cpu_s / 60, "min", "", None)
    wrong = {"SUB110", "SUB150"}.symmetric_difference(whole.unhealthy)
    yield Figure(f"{work}: faults missed, and sound PMUs doubted", len(wrong), "", "none", not wrong)
