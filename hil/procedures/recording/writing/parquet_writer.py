"""Writes Parquet: a conversion directly, and a live recording so that it is whole at every moment.

Live rows go to a journal at once. The Parquet file is made from the journal, now and then and at the end,
and takes the place of the last one in a single step.
"""

import os
import time
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from hil.procedures.recording.writing.sink import BATCH_ROWS, PhasorRows
from hil.sources.tables.arrow import from_numpy, from_texts
from hil.sources.tables.format import COLUMNS, safe_text
from hil.sources.tables.journal import UNFINISHED_KEY, gathered, journal_batches, journal_of

_TEXT = pa.dictionary(pa.int32(), pa.string())
_TYPES = {
    "time": pa.timestamp("ns", "UTC"),
    **dict.fromkeys(("station", "channel", "kind", "phase"), _TEXT),
    **dict.fromkeys(("stat", "idcode"), pa.uint16()),
    **dict.fromkeys(("time_quality", "format_version"), pa.uint8()),
    "configuration": pa.uint32(),
}
SCHEMA = pa.schema([(name, _TYPES.get(name, pa.float64())) for name in COLUMNS])
_MEASURED = ("time", "magnitude", "angle_deg", "frequency_hz", "rocof_hz_s")
_ROW_GROUP_ROWS = 2 * BATCH_ROWS


class ParquetWriter:
    """Its file can be read only once it is closed."""

    def __init__(self, file: BinaryIO) -> None:
        self._file, self._writer = file, _open(file, SCHEMA)

    def write(self, rows: PhasorRows) -> None:
        self._writer.write_batch(_batch(rows))

    def close(self) -> None:
        with self._file:
            self._writer.close()


def _open(where: Path | BinaryIO, schema: Any) -> Any:
    labels = [name for name in COLUMNS if name not in _MEASURED]
    return pq.ParquetWriter(where, schema, use_dictionary=labels, write_statistics=["time"])


class JournalledParquetWriter:
    """`journal` is the open file that `journal_of(path)` names."""

    def __init__(self, path: Path, journal: BinaryIO) -> None:
        self._path, self._journal = path, journal
        self._unfinished = SCHEMA.with_metadata({UNFINISHED_KEY: os.urandom(8).hex()})
        options = pa.ipc.IpcWriteOptions(compression="lz4", use_threads=False)
        self._stream = pa.ipc.new_stream(journal, self._unfinished, options=options)
        self._batches = 0
        self._started_s = self._next_copy_s = time.monotonic()
        self._closing = False
        self._copier = ThreadPoolExecutor(1)
        self._copying: Future[None] | None = None
        self._copy(self._unfinished, 0)
        self._next_copy_s += 1

    def write(self, rows: PhasorRows) -> None:
        self._stream.write_batch(_batch(rows))
        self._journal.flush()
        self._batches += 1
        if time.monotonic() >= self._next_copy_s and (self._copying is None or self._copying.done()):
            self._copying = self._copier.submit(self._copy_so_far, self._batches)

    def close(self) -> None:
        self._closing = True
        self._copier.shutdown()
        self._journal.close()
        self._copy(SCHEMA, self._batches)
        journal_of(self._path).unlink()

    def _copy_so_far(self, batches: int) -> None:
        """Copies grow rarer as they grow longer, so that all of them cost a fixed share of the recording."""
        start_s = time.monotonic()
        with suppress(OSError, _OvertakenError):  # the journal has the rows, and a later copy may succeed
            self._copy(self._unfinished, batches)
        now_s = time.monotonic()
        self._next_copy_s = now_s + max(0.8, (now_s - self._started_s) / 10, 20 * (now_s - start_s))

    def _copy(self, schema: Any, batches: int) -> None:
        draft = self._path.with_name(self._path.name + ".part")
        try:
            with _open(draft, schema) as writer:
                for table in gathered(
                    islice(journal_batches(journal_of(self._path)), batches), _ROW_GROUP_ROWS
                ):
                    if self._closing and schema is not SCHEMA:
                        raise _OvertakenError
                    writer.write_table(table)
            draft.replace(self._path)
        finally:
            draft.unlink(missing_ok=True)


class _OvertakenError(Exception):
    """The final copy is waiting."""


def _batch(rows: PhasorRows) -> Any:
    stations = [label.station for label in rows.labels]
    texts = {
        "station": [safe_text(station.name) for station in stations],
        "channel": [label.channel for label in rows.labels],
        "kind": [label.kind for label in rows.labels],
        "phase": [label.phase for label in rows.labels],
    }
    per_label: dict[str, list[Any]] = {
        "idcode": [station.idcode for station in stations],
        "nominal_hz": [station.nominal_hz for station in stations],
        "rate": [station.rate for station in stations],
        "configuration": [label.configuration for label in rows.labels],
        "format_version": [label.format_version for label in rows.labels],
    }
    columns = {name: from_texts(values, rows.label) for name, values in texts.items()}
    for name, values in per_label.items():
        kind = SCHEMA.field(name).type
        known = np.array([value is not None for value in values])[rows.label]
        numbers = np.array([value or 0 for value in values], str(kind))[rows.label]
        columns[name] = from_numpy(numbers, kind, known)
    for name in ("frequency_hz", "rocof_hz_s", "stat", "time_quality"):
        columns[name] = from_numpy(getattr(rows, name)[rows.frame], SCHEMA.field(name).type)
    columns["time"] = from_numpy(rows.time_ns[rows.frame], _TYPES["time"])
    columns["magnitude"] = from_numpy(rows.magnitude, pa.float64())
    columns["angle_deg"] = from_numpy(rows.angle_deg, pa.float64())
    return pa.RecordBatch.from_arrays([columns[name] for name in COLUMNS], schema=SCHEMA)
