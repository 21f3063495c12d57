"""The points of an exported campaign that were found in recordings, as they are kept on disk.

Each recording has a folder under recorded/. It holds a file for each playing of a point, one under files/ for
each playing of an exported file, and the recording's account. No playing replaces another, so playing again
cannot wipe out a failure. The account is written last: without it the recording was not read to its end.
"""

import hashlib
import io
import json
import re
import zipfile
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, fields, replace
from itertools import groupby
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from pydantic import TypeAdapter

from hil.bench.audit import FrameLog
from hil.bench.player.marks import Mark
from hil.bench.player.recordings import Provenance
from hil.bench.player.search import CUT_SHORT, Playing
from hil.bench.player.tracking import FilePlaying
from hil.errors import InputError
from hil.parsing.text import read_text
from hil.procedures.compliance.campaign import Campaign
from hil.results.directory import write_whole
from hil.sources.streams.samples import Samples, Station
from pmu_emulator.c37118.time_quality import CODE
from pmu_emulator.timing import NS_PER_S

_COLUMNS = ("time_ns", "phasors", "frequency_hz", "rocof_hz_s", "stat", "time_quality", "arrival_ns")


@dataclass(frozen=True)
class _Record:
    key: str  # the playlist's
    point: int
    origin_ns: int
    station: Station
    provenance: Provenance


@dataclass(frozen=True)
class _FileRecord:
    key: str
    marks: tuple[Mark, ...]
    provenance: Provenance


@dataclass(frozen=True)
class RecordingAccount:
    name: str
    sha256: str  # empty if an earlier release read it, and kept only its points
    frames: int
    audited: int
    points: int = 0


Stored = TypeVar("Stored", _Record, _FileRecord)
_RECORD = TypeAdapter(_Record)
_FILE_RECORD = TypeAdapter(_FileRecord)
_ACCOUNT = TypeAdapter(RecordingAccount)
_TROUBLES = TypeAdapter(dict[int, str])


class Recorded:
    def __init__(self, campaign_folder: Path, campaign: Campaign) -> None:
        assert campaign.playlist is not None
        self._folder, self._key = campaign_folder / "recorded", campaign.playlist.key
        self._troubles = self._folder / "troubles.json"

    def save(self, playing: Playing, provenance: Provenance) -> None:
        """The same frames are kept once, however often their recording is given."""
        columns = {
            name: values for name in _COLUMNS if (values := getattr(playing.samples, name)) is not None
        }
        digest = hashlib.sha256(b"".join(values.tobytes() for values in columns.values())).hexdigest()[:12]
        name = f"{playing.point + 1:04}-{digest}-{provenance.sha256[:8]}.npz"
        record = _Record(self._key, playing.point, playing.origin_ns, playing.samples.station, provenance)
        _write(self._folder_of(provenance.recording) / name, _RECORD.dump_json(record), columns)

    def save_file(self, playing: FilePlaying, provenance: Provenance) -> None:
        first, log = playing.marks[0], playing.log
        name = f"{first.number:04}-{log.time_ns[0]}-{len(log)}-{provenance.sha256[:8]}.npz"
        record = _FILE_RECORD.dump_json(_FileRecord(self._key, playing.marks, provenance))
        columns = {each.name: getattr(log, each.name) for each in fields(log)}
        _write(self._folder_of(provenance.recording) / "files" / name, record, columns)

    def add_accounts(self, accounts: Iterable[RecordingAccount]) -> None:
        for account in accounts:
            write_whole(
                self._folder_of(account.name) / f"{account.sha256[:12]}.json", _ACCOUNT.dump_json(account)
            )

    def accounts(self) -> list[RecordingAccount]:
        """One for each recording, under however many names it was given."""
        accounts: dict[str, RecordingAccount] = {}
        for path in sorted(self._folder.glob("*/*.json")):
            try:
                account = _ACCOUNT.validate_json(read_text(path))
            except ValueError:
                raise _damaged(path) from None
            accounts.setdefault(account.sha256, account)
        return list(accounts.values())

    def playings(self) -> Iterator[tuple[Playing, Provenance]]:
        """In the order of the points. Raises InputError for a file that is damaged or of another export."""
        known: set[tuple[str, ...]] = set()
        for path, record, columns in self._read("*/*.npz", _RECORD, Samples):
            if (frames := tuple(path.stem.split("-")[:2])) not in known:
                known.add(frames)
                yield (
                    Playing(record.point, record.origin_ns, Samples(record.station, **columns)),
                    record.provenance,
                )

    def file_playings(self) -> Iterator[tuple[FilePlaying, Provenance]]:
        """Raises InputError as `playings` does."""
        known: set[str] = set()
        for path, record, columns in self._read("*/files/*.npz", _FILE_RECORD, FrameLog):
            if path.name not in known:
                known.add(path.name)
                yield FilePlaying(record.marks, FrameLog(**columns), 0), record.provenance

    def _read(
        self, pattern: str, adapter: TypeAdapter[Stored], of: type[Samples | FrameLog]
    ) -> Iterator[tuple[Path, Stored, dict[str, Any]]]:
        finished = {"", *(account.sha256 for account in self.accounts())}
        # Where an earlier release kept the same frames, those with a checksum come first.
        for path in sorted(self._folder.glob(pattern), key=lambda each: (each.name, each)):
            try:
                with path.open("rb") as file, np.load(file) as stored:
                    record = adapter.validate_json(stored["record"].tobytes())
                    columns = {each.name: stored[each.name] for each in fields(of) if each.name in stored}
            except (OSError, EOFError, ValueError, KeyError, TypeError, zipfile.BadZipFile):
                raise _damaged(path) from None
            if record.key != self._key:
                raise InputError(f"{path}: is of another campaign; delete it")
            if record.provenance.sha256 in finished:
                yield path, record, columns

    def _folder_of(self, recording: str) -> Path:
        return self._folder / re.sub(r"[^\w.-]", "_", recording)

    def troubles(self) -> dict[int, str]:
        """By point: what was wrong with a playing that could not be used."""
        try:
            return _TROUBLES.validate_json(read_text(self._troubles)) if self._troubles.is_file() else {}
        except ValueError:
            raise InputError(f"{self._troubles}: is damaged; delete it") from None

    def add_troubles(self, troubles: dict[int, str]) -> None:
        """An ambiguous playing is never forgotten, since the PMU's clock may have been its cause."""
        kept = {point: trouble for point, trouble in self.troubles().items() if trouble != CUT_SHORT}
        write_whole(self._troubles, json.dumps(self.troubles() | troubles | kept, indent=1).encode())


def _write(path: Path, record: bytes, columns: dict[str, Any]) -> None:
    content = io.BytesIO()
    np.savez(content, record=np.frombuffer(record, np.uint8), **columns)
    write_whole(path, content.getvalue())


def _damaged(path: Path) -> InputError:
    return InputError(f"{path}: is damaged; delete it, and give its recording again")


def with_shared_flags(playings: Iterable[tuple[Playing, Provenance]]) -> Iterator[tuple[Playing, Provenance]]:
    """Takes playings in the order of the points. Each frame gets the flags that any recording of it shows.

    Otherwise a table that was saved without STAT would make up for the flagged capture that it came from.
    """
    for _, group in groupby(playings, key=lambda each: each[0].point):
        of_point = list(group)
        for playing, provenance in of_point:
            samples = playing.samples
            for other, _ in of_point:
                if other is not playing and other.origin_ns == playing.origin_ns:
                    samples = _with_flags_of(other.samples, samples)
            yield replace(playing, samples=samples), provenance


def _with_flags_of(other: Samples, samples: Samples) -> Samples:
    """Frames are matched by their place on the reporting grid, since a table's times may be rounded."""
    rate, base_ns = samples.station.rate or 1, samples.time_ns[0]
    mine, theirs = (np.rint((each.time_ns - base_ns) / NS_PER_S * rate) for each in (samples, other))
    _, here, there = np.intersect1d(mine, theirs, return_indices=True)
    stat, quality = samples.stat.copy(), samples.time_quality.copy()
    # A frame without values may be a concentrator's filler, which is a flaw of that one recording.
    has_values = np.isfinite(other.phasors[there]).any(axis=1)
    here, there = here[has_values], there[has_values]
    stat[here] |= other.stat[there]
    quality[here] = np.maximum(quality[here] & CODE, other.time_quality[there] & CODE)
    return replace(samples, stat=stat, time_quality=quality)
