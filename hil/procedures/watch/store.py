"""`--state DIR`: one SQLite file with the monitor's memory and its events.

Both are written in one transaction, so after a kill or a full disk they are whole, and agree with each other.
"""

import json
import sqlite3
import zlib
from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import astuple
from pathlib import Path
from typing import Self, get_args

import numpy as np
from filelock import FileLock, Timeout

from estimator.field.clocks.memory import FRAMES, Array, Memory
from hil.errors import InputError
from hil.procedures.watch.events import Announcement, Severity

FILE_NAME, FORMAT_VERSION = "watch.sqlite", 1
MOST_EVENTS = 30_000  # of each severity, so that a flapping link does not push the faults out
_APPLICATION_ID = int.from_bytes(b"PMUw")
_MOST_LOG_BYTES = 4 * 2**20  # that SQLite's write-ahead log keeps between checkpoints
_TABLES = f"""
BEGIN;
CREATE TABLE facts (id INTEGER PRIMARY KEY CHECK (id = 1), json TEXT NOT NULL);
CREATE TABLE arrays (name TEXT PRIMARY KEY, dtype TEXT NOT NULL, shape TEXT NOT NULL, zlib BLOB NOT NULL);
CREATE TABLE events (
    id INTEGER PRIMARY KEY, time_s REAL NOT NULL, station TEXT NOT NULL, kind TEXT NOT NULL,
    severity TEXT NOT NULL, text TEXT NOT NULL, start_s REAL, end_s REAL, size REAL, unit TEXT
);
CREATE INDEX events_by_severity ON events (severity, id);
PRAGMA application_id = {_APPLICATION_ID};
PRAGMA user_version = {FORMAT_VERSION};
COMMIT;
"""
_EVENT = "time_s, station, kind, severity, text, start_s, end_s, size, unit"


class StateStore:
    """Attributes:
        memory: As it was when the store was opened; None in a new one.
        problem: Why the last `save` failed, if it did.

    Raises:
        InputError: The folder cannot be used, another watch has it, or it holds something else.
    """

    def __init__(self, folder: Path) -> None:
        self._path, self._lock = folder / FILE_NAME, FileLock(folder / "watch.lock")
        self._checksums: dict[str, object] = {}
        self._unsaved = deque[Announcement](maxlen=MOST_EVENTS)
        self.problem: str | None = None
        try:
            folder.mkdir(parents=True, exist_ok=True)
            self._lock.acquire(timeout=0)
            self._db = sqlite3.connect(self._path, timeout=0.1)
        except Timeout:
            raise InputError(f"--state {folder} is in use by another watch") from None
        except (OSError, sqlite3.Error) as error:
            self._lock.release()
            raise InputError(f"--state {folder} cannot be used: {error}") from None
        try:
            self._prepare()
            self.memory = self._load()
        except (sqlite3.Error, zlib.error, ValueError, TypeError) as error:
            self.close()
            raise InputError(f"{self._path} cannot be used, and is left as it is: {error}") from None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        with suppress(sqlite3.Error):
            self._db.close()
        self._lock.release()

    def latest_events(self, count: int) -> list[Announcement]:
        """So many of each severity, the oldest first."""
        query = f"SELECT id, {_EVENT} FROM events WHERE severity = ? ORDER BY id DESC LIMIT ?"
        rows = [row for each in get_args(Severity) for row in self._db.execute(query, (each, count))]
        return [Announcement(*row[1:]) for row in sorted(rows)]

    def note(self, news: Sequence[Announcement]) -> None:
        """They go in with the next `save` that succeeds."""
        self._unsaved += news

    def save(self, memory: Memory, is_last: bool = False) -> None:
        """Writes the arrays that have changed. Single frames are of use only after a clean stop."""
        arrays = {name: each for name, each in memory.arrays.items() if is_last or f"/{FRAMES}" not in name}
        checksums = {name: _checksum(each) for name, each in arrays.items()}
        changed = [
            (name, each.dtype.str, json.dumps(each.shape), zlib.compress(each.tobytes(), 1))
            for name, each in arrays.items()
            if checksums[name] != self._checksums.get(name)
        ]
        facts = json.dumps(memory.facts, default=lambda scalar: scalar.item())
        try:
            with self._db:
                gone = [(name,) for name in self._checksums.keys() - checksums]
                self._db.executemany("DELETE FROM arrays WHERE name = ?", gone)
                self._db.executemany("REPLACE INTO arrays VALUES (?, ?, ?, ?)", changed)
                self._db.execute("REPLACE INTO facts VALUES (1, ?)", (facts,))
                self._add_events()
        except sqlite3.Error as error:
            with suppress(sqlite3.Error):
                self._db.rollback()
            self.problem = f"{self._path} cannot be written, so a restart would lose what is new: {error}."
        else:
            self._checksums, self.problem = checksums, None
            self._unsaved.clear()

    def _add_events(self) -> None:
        rows = [astuple(each) for each in self._unsaved]
        self._db.executemany(f"INSERT INTO events ({_EVENT}) VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)", rows)
        oldest = "SELECT id FROM events WHERE severity = ?1 ORDER BY id DESC LIMIT 1 OFFSET ?2"
        for severity in {each.severity for each in self._unsaved}:
            self._db.execute(
                f"DELETE FROM events WHERE severity = ?1 AND id <= ({oldest})", (severity, MOST_EVENTS)
            )

    def _prepare(self) -> None:
        application, version, tables = (
            self._db.execute(each).fetchone()[0]
            for each in ("PRAGMA application_id", "PRAGMA user_version", "SELECT count(*) FROM sqlite_master")
        )
        if tables and application != _APPLICATION_ID:
            raise ValueError("it is another program's database")
        if version > FORMAT_VERSION:
            raise ValueError(f"its format is version {version}, which needs a later pmu-hil")
        self._db.execute("PRAGMA journal_mode = WAL")
        self._db.execute(
            "PRAGMA synchronous = NORMAL"
        )  # a power cut may cost the last saves, but not the file
        self._db.execute(f"PRAGMA journal_size_limit = {_MOST_LOG_BYTES}")
        if not tables:
            self._db.executescript(_TABLES)

    def _load(self) -> Memory | None:
        if (facts := self._db.execute("SELECT json FROM facts").fetchone()) is None:
            return None
        arrays = {}
        for name, dtype, shape, packed in self._db.execute("SELECT * FROM arrays"):
            arrays[name] = np.frombuffer(zlib.decompress(packed), dtype).reshape(json.loads(shape)).copy()
            self._checksums[name] = _checksum(arrays[name])
        return Memory(json.loads(facts[0]), arrays)


def _checksum(array: Array) -> object:
    return array.shape, array.dtype, zlib.crc32(array.tobytes())
