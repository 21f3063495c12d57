"""What each kind of source gives to `hil.sources.opening`."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Protocol

from hil.sources.captures import Chunk
from hil.sources.streams.fleet_block import FleetBlock, split_all
from hil.sources.streams.health import StreamHealth
from hil.sources.streams.samples import Samples, Station


@dataclass(frozen=True)
class DeviceBytes:
    """Bytes from or to one device, which keeps its number over all its connections."""

    device: int
    chunk: Chunk
    is_command: bool = False


@dataclass(frozen=True)
class SourceBlock:
    """A stretch of a source: its frames, and the bytes that they came in, if there are any."""

    blocks: list[FleetBlock] = field(default_factory=list)
    wire: list[DeviceBytes] = field(default_factory=list)

    @cached_property
    def samples(self) -> list[Samples]:
        return split_all(self.blocks)


@dataclass(frozen=True)
class Unread:
    """Input that gave no values, and so was not looked at. What is None or empty is not known."""

    source: str
    reason: str  # a clause, with no full stop
    start_ns: int | None = None
    end_ns: int | None = None
    stations: tuple[str, ...] = ()
    frames: int | None = None  # None for a file

    def __str__(self) -> str:
        return f"{self.source}: {self.reason}."


def undecoded(health: Iterable[StreamHealth]) -> list[Unread]:
    """Frames that no configuration fits, and streams that are all damage. Lone damaged frames are loss."""
    found = []
    for entry in health:
        whose = "" if entry.idcode is None else f" of IDCODE {entry.idcode}"
        stations = tuple(station.name for station in entry.stations)
        if frames := entry.undecoded_frames:
            start_ns, end_ns = entry.undecoded_span_ns or (None, None)
            reason = f"no configuration fits {frames:,} frames{whose}"
            found.append(Unread(entry.source, reason, start_ns, end_ns, stations, frames))
        elif (frames := entry.bad_frames) and not entry.data_frames:
            reason = f"all {frames:,} frames{whose or ' of one device'} are damaged or of an unknown kind"
            found.append(Unread(entry.source, reason, stations=stations, frames=frames))
    return found


class Part(Protocol):
    """One recording, in one or more files; or all live sources."""

    name: str
    paths: list[Path]

    @property
    def unread(self) -> list[Unread]: ...

    @property
    def progress(self) -> float:
        """The share that has been read, from 0 to 1."""

    @property
    def stations(self) -> tuple[Station, ...]: ...

    @property
    def notes(self) -> list[str]: ...

    def steps(self) -> Iterator[SourceBlock]:
        """One pass."""

    def health(self) -> list[StreamHealth]: ...

    def close(self) -> None: ...
