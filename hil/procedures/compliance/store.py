"""A campaign on disk: its plan, and for each finished point the raw frames and when they came."""

import hashlib
import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import accumulate, pairwise
from pathlib import Path
from typing import TypeVar

from filelock import FileLock, Timeout
from pydantic import TypeAdapter, ValidationError

from hil.bench.interface import Capture, Received
from hil.errors import InputError
from hil.parsing.text import read_text
from hil.procedures.compliance.campaign import Campaign
from hil.procedures.compliance.editions import EDITIONS
from hil.procedures.compliance.suite import TESTS
from hil.results.directory import prepare, write_whole

FORMAT_VERSION = 2  # version 1 lacks only fields that have defaults
Record = TypeVar("Record")


@dataclass(frozen=True)
class _StreamRecord:
    sha256: str
    sizes: list[int]
    arrival_ns: list[int]
    corrupt: int = 0


@dataclass(frozen=True)
class _PointRecord:
    campaign: str
    index: int
    origin_ns: int
    pmu: _StreamRecord
    reference: _StreamRecord | None = None


@dataclass(frozen=True)
class _UnconfirmedRecord:
    place: str
    cause: str
    pmu: _StreamRecord


_UNCONFIRMED = TypeAdapter(_UnconfirmedRecord)
_CAMPAIGN = TypeAdapter(Campaign)
_POINT = TypeAdapter(_PointRecord)


class Store:
    def __init__(self, folder: str | Path) -> None:
        self.folder = Path(folder)
        self._plan = self.folder / "campaign.json"

    @property
    def exists(self) -> bool:
        return self._plan.is_file()

    @contextmanager
    def locked(self) -> Iterator[None]:
        lock = FileLock(prepare(self.folder) / ".lock")
        try:
            lock.acquire(timeout=0)
        except Timeout:
            raise InputError(f"{self.folder}: another campaign is running in this folder") from None
        try:
            yield
        finally:
            lock.release()

    @property
    def has_points(self) -> bool:
        return any((self.folder / "points").glob("*.json"))

    def save_plan(self, campaign: Campaign) -> None:
        record = {"format_version": FORMAT_VERSION, **_CAMPAIGN.dump_python(campaign, mode="json")}
        write_whole(self._plan, json.dumps(record, indent=1).encode())

    def campaign(self) -> Campaign:
        if not self.exists:
            raise InputError(f"{self.folder}: holds no campaign; name a folder that `qualify --out` wrote")
        try:
            record = json.loads(read_text(self._plan))
        except json.JSONDecodeError as error:
            raise InputError(f"{self._plan}: is damaged: {error}") from None
        version = record.get("format_version") if isinstance(record, dict) else None
        if version not in (1, FORMAT_VERSION):
            hint = "upgrade pmu-hil" if isinstance(version, int) else "it is not a campaign of pmu-hil"
            raise InputError(
                f"{self._plan}: this release reads format versions 1 and 2, not {version}; {hint}"
            )
        campaign = _parsed(_CAMPAIGN, json.dumps(record), self._plan)
        edition = EDITIONS.get(campaign.standard)
        if edition is None or campaign.mode not in edition.modes or not set(campaign.tests) <= set(TESTS):
            raise InputError(
                f"{self._plan}: this release does not know its standard, configuration or one of its tests"
            )
        return campaign

    def finished(self, campaign: Campaign) -> list[int]:
        return [index for index in range(len(campaign.points)) if self._is_stored(campaign, index)]

    def _is_stored(self, campaign: Campaign, index: int) -> bool:
        """A power cut can leave a file's name without its data. Such a point was never finished."""
        path, test = self._record_path(index), campaign.points[index].test
        if not path.is_file() or _is_blank(path):
            return False
        for key, name in (("pmu", test), ("reference", f"{test}-reference")):
            if (frames := self._frames_path(index, name)).is_file() and _is_blank(frames):
                # A silent PMU's file is rightly empty, and its record then agrees with it.
                stream = getattr(_parsed(_POINT, read_text(path), path), key)
                if stream and stream.sha256 != hashlib.sha256(frames.read_bytes()).hexdigest():
                    return False
        return True

    def save(self, campaign: Campaign, index: int, capture: Capture) -> None:
        """The point's record is written last, so a point either counts whole or not at all."""
        test = campaign.points[index].test
        pmu = self._save_frames(self._frames_path(index, test), capture.pmu)
        reference = None
        if capture.reference is not None:
            reference = self._save_frames(self._frames_path(index, f"{test}-reference"), capture.reference)
        record = _PointRecord(campaign.id, index, capture.origin_ns, pmu, reference)
        write_whole(self._record_path(index), _POINT.dump_json(record))

    def load(self, campaign: Campaign, index: int) -> Capture:
        path, test = self._record_path(index), campaign.points[index].test
        try:
            record = _parsed(_POINT, read_text(path), path)
        except InputError as error:
            raise InputError(f"{error}; delete it to measure that point again") from None
        if (record.campaign, record.index) != (campaign.id, index):
            raise InputError(f"{path}: is of another campaign or point; delete it to measure this one again")
        pmu = _load_frames(self._frames_path(index, test), record.pmu, path)
        if record.reference is None:
            return Capture(record.origin_ns, pmu)
        reference = _load_frames(self._frames_path(index, f"{test}-reference"), record.reference, path)
        return Capture(record.origin_ns, pmu, reference)

    def save_unconfirmed(self, place: str, cause: str, received: Received) -> None:
        """The frames of a playing that ended in a bench fault. They outlast a change of plan."""
        name = hashlib.sha256(b"".join(received.chunks)).hexdigest()[:12]
        path = self.folder / "unconfirmed" / f"{name}.json"
        record = _UnconfirmedRecord(place, cause, self._save_frames(path.with_suffix(".bin"), received))
        write_whole(path, _UNCONFIRMED.dump_json(record))

    def unconfirmed(self) -> Iterator[tuple[str, str, Received]]:
        for path in sorted((self.folder / "unconfirmed").glob("*.json")):
            record = _parsed(_UNCONFIRMED, read_text(path), path)
            yield record.place, record.cause, _load_frames(path.with_suffix(".bin"), record.pmu, path)

    def log(self, exchanges: str) -> None:
        if exchanges:
            with (self.folder / "exchanges.log").open("a", encoding="utf-8", errors="replace") as file:
                file.write(exchanges.rstrip("\n") + "\n")

    def exchanges(self) -> str:
        path = self.folder / "exchanges.log"
        return path.read_text("utf-8", errors="replace") if path.is_file() else ""

    def _record_path(self, index: int) -> Path:
        return self.folder / "points" / f"{index + 1:04}.json"

    def _frames_path(self, index: int, name: str) -> Path:
        return self.folder / "frames" / f"{index + 1:04}-{name}.bin"

    @staticmethod
    def _save_frames(path: Path, received: Received) -> _StreamRecord:
        write_whole(path, data := b"".join(received.chunks))
        sizes = [len(chunk) for chunk in received.chunks]
        return _StreamRecord(
            hashlib.sha256(data).hexdigest(), sizes, list(received.arrival_ns), received.corrupt
        )


def _is_blank(path: Path) -> bool:
    """Empty, or all zeros, as NTFS and XFS leave a file whose data never reached the disk."""
    with path.open("rb") as file:
        return not any(block.strip(b"\0") for block in iter(lambda: file.read(4096), b""))


def _load_frames(path: Path, record: _StreamRecord, record_path: Path) -> Received:
    data = path.read_bytes() if path.is_file() else b""
    if hashlib.sha256(data).hexdigest() != record.sha256 or len(record.sizes) != len(record.arrival_ns):
        raise InputError(
            f"{path}: is missing or has changed; delete {record_path} to measure that point again"
        )
    ends = accumulate(record.sizes, initial=0)
    return Received([data[start:end] for start, end in pairwise(ends)], record.arrival_ns, record.corrupt)


def _parsed(adapter: TypeAdapter[Record], text: str, path: Path) -> Record:
    try:
        return adapter.validate_json(text)
    except ValidationError as failure:
        error = failure.errors()[0]
        place = ".".join(map(str, error["loc"]))
        raise InputError(f"{path}: is damaged: {place + ': ' if place else ''}{error['msg']}") from None
