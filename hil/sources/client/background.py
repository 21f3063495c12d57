"""A client in a thread of its own, so that arrival times stay true while the caller is busy."""

import threading
from collections.abc import Sequence
from typing import Any, Self

from hil.errors import BenchError
from hil.sources.client.client import Client
from hil.sources.streams.fleet_block import FleetBlock, split_all
from hil.sources.streams.health import StreamHealth
from hil.sources.streams.samples import Samples, Station

MAX_UNTAKEN_FRAMES = 10_000_000
_SLICE_S = 0.05


class BackgroundClient:
    """The options are `Client`'s; `on_traffic` is called in the reading thread."""

    def __init__(self, urls: Sequence[str], **options: Any) -> None:
        self._client = Client(urls, **options)
        self._thread = threading.Thread(target=self._run, name="pmu client", daemon=True)
        self._lock = threading.Lock()
        self._blocks: list[FleetBlock] = []
        self._untaken_frames = 0
        self._health: list[StreamHealth] = []
        self._error: Exception | None = None
        self._closing = False

    def __enter__(self) -> Self:
        try:
            self._client.connect()
            self._read(0)
        except BaseException:
            self._client.close()
            raise
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._closing = True
        self._client.stop()
        self._thread.join()
        self._client.close()

    @property
    def stations(self) -> tuple[Station, ...]:
        return tuple(station for entry in self._health for station in entry.stations)

    @property
    def notes(self) -> list[str]:
        return self._client.notes

    @property
    def complaints(self) -> dict[str, str | None]:
        return self._client.complaints

    def health(self) -> list[StreamHealth]:
        return self._health

    def take(self) -> list[Samples]:
        return split_all(self.take_blocks())

    def take_blocks(self) -> list[FleetBlock]:
        """All that has come since the last call."""
        if self._error:
            raise self._error
        with self._lock:
            blocks, self._blocks, self._untaken_frames = self._blocks, [], 0
        return blocks

    def _run(self) -> None:
        try:
            while not self._closing:
                self._read(max(_SLICE_S, len(self._client.connections) / 500))
        except Exception as error:
            self._error = error

    def _read(self, duration_s: float) -> None:
        blocks = self._client.read_blocks(duration_s)
        self._health = self._client.health()
        with self._lock:
            self._blocks += blocks
            self._untaken_frames += sum(block.stat.size for block in blocks)
        if self._untaken_frames > MAX_UNTAKEN_FRAMES:
            raise BenchError(f"over {MAX_UNTAKEN_FRAMES:,} frames were left unread; call take() more often")
