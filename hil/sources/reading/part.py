"""What each kind of source gives to `hil.sources.opening`."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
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


class Part(Protocol):
    name: str

    @property
    def stations(self) -> tuple[Station, ...]: ...

    @property
    def notes(self) -> list[str]: ...

    def steps(self) -> Iterator[SourceBlock]:
        """One pass."""

    def health(self) -> list[StreamHealth]: ...

    def close(self) -> None: ...
