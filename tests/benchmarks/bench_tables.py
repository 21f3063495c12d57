"""From a table's file to complex arrays, beside pyarrow reading the wide CSV on one thread."""

import tempfile
from functools import partial
from pathlib import Path

import pyarrow.csv

from hil.sources.opening import fleet_batches, open_sources
from tests.benchmarks.figures import Figure, best_in_turn
from tests.hil.procedures.diagnosis.archives import fleet, long_table, wide_table, write_table

PMUS, MINUTES = 100, 10


def _read(path, phasors):
    with open_sources(path) as sources:
        assert sum(block.phasors.size for batch in fleet_batches(sources) for block in batch) == phasors


def measure():
    minutes = [fleet(PMUS, 60 * k, 60 * k + 60) for k in range(MINUTES)]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "minutes").mkdir()
        for number, minute in enumerate(minutes):
            write_table(folder / "minutes" / f"{number}.csv", [wide_table(minute)])
        wide = write_table(folder / "wide.csv", map(wide_table, minutes))
        cases = {
            "a wide CSV": (wide, 3),
            "a wide CSV for each minute": (folder / "minutes", 3),
            "a wide Parquet file": (write_table(folder / "wide.parquet", map(wide_table, minutes)), 3),
            "a long Parquet file": (write_table(folder / "long.parquet", map(long_table, minutes)), 3),
            "a long CSV": (write_table(folder / "long.csv", map(long_table, minutes)), 6),
        }
        # Large blocks and known types are its fastest way through 1,200 columns.
        reading = pyarrow.csv.ReadOptions(use_threads=False, block_size=2**24)
        types = pyarrow.csv.ConvertOptions(column_types=wide_table(minutes[0]).schema)
        phasors = sum(minute.phasors.size for minute in minutes)
        peer_s, *ours_s = best_in_turn(
            lambda: pyarrow.csv.read_csv(wide, reading, convert_options=types),
            *(partial(_read, path, phasors) for path, _ in cases.values()),
            repeats=3,
        )
    for (what, (_, most)), cpu_s in zip(cases.items(), ours_s, strict=True):
        work = f"{MINUTES} minutes of {PMUS} PMUs from {what} into arrays, against pyarrow"
        beside = f"{cpu_s:.2f} s of CPU; pyarrow {peer_s:.2f} s"
        yield Figure(work, cpu_s / peer_s, "x", f"{most} x", cpu_s <= most * peer_s, beside)
