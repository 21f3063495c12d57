"""Live PMUs as a source."""

import math
import signal
import threading
from collections.abc import Iterator, Sequence
from itertools import groupby
from operator import attrgetter
from pathlib import Path
from typing import Literal

import numpy as np

from hil.sources.captures import Chunk, Flow
from hil.sources.captures.flows import STANDARD_PORTS
from hil.sources.client.client import Client
from hil.sources.client.traffic import Traffic
from hil.sources.reading.part import DeviceBytes, SourceBlock, Unread, undecoded
from hil.sources.streams.health import StreamHealth
from hil.sources.streams.samples import Station
from pmu_emulator.c37118 import Configuration
from pmu_emulator.timing import NS_PER_S

_SHORTEST_STEP_S = 0.2
_STEP_S_A_SOURCE = 0.001  # each step decodes every source, which costs by the call

_route = attrgetter("source", "sender", "from_device", "protocol", "device", "client")


class LiveSource:
    """Connects at once. Ctrl-C ends the steps as `duration_s` does."""

    def __init__(
        self,
        urls: Sequence[str],
        configurations: Sequence[Configuration],
        duration_s: float | None,
        tap: bool,
    ) -> None:
        self.name = ", ".join(urls)
        self.paths: list[Path] = []
        self.progress = 0.0
        self._duration_s = math.inf if duration_s is None else duration_s
        self._step_s = max(_SHORTEST_STEP_S, _STEP_S_A_SOURCE * len(urls))
        self._traffic: list[Traffic] = []
        self._devices: dict[tuple[str, int], int] = {}
        self._flows: dict[tuple[object, ...], Flow] = {}
        self._taken: set[Flow] = set()
        self._interrupted = False
        on_traffic = self._traffic.append if tap else None
        self._client = Client(urls, configurations=configurations, on_traffic=on_traffic)
        try:
            self._client.connect()
        except BaseException:
            self.close()
            raise
        if signal.getsignal(signal.SIGINT) is signal.default_int_handler and _in_main_thread():
            signal.signal(signal.SIGINT, self._interrupt)

    @property
    def stations(self) -> tuple[Station, ...]:
        return self._client.stations

    @property
    def notes(self) -> list[str]:
        return self._client.notes

    @property
    def unread(self) -> list[Unread]:
        return undecoded(self.health())

    def health(self) -> list[StreamHealth]:
        return self._client.health()

    def close(self) -> None:
        if signal.getsignal(signal.SIGINT) == self._interrupt and _in_main_thread():
            signal.signal(signal.SIGINT, signal.default_int_handler)
        self._client.close()

    def steps(self) -> Iterator[SourceBlock]:
        timeline = self._client.timeline
        start_ns, left_s = timeline.now_ns(), self._duration_s
        while True:
            yield SourceBlock(self._client.read_blocks(min(self._step_s, left_s)), self._wire())
            left_s = self._duration_s - (timeline.now_ns() - start_ns) / NS_PER_S
            self.progress = min(1.0, 1 - left_s / self._duration_s) if left_s < math.inf else 0.0
            if self._interrupted or left_s < 1 / NS_PER_S:
                return

    def _interrupt(self, *_: object) -> None:
        self._interrupted = True
        signal.signal(signal.SIGINT, signal.default_int_handler)  # a second Ctrl-C stops the program

    def _wire(self) -> list[DeviceBytes]:
        wire = []
        for _, same in groupby(sorted(self._traffic, key=attrgetter("source", "sender")), _route):
            reads = list(same)
            first, data = reads[0], [read.data for read in reads]
            flow = self._flow(first) if first.from_device else self._flow(first).reversed()
            times = np.array([read.time_ns for read in reads], np.int64)
            chunk = Chunk(flow, b"".join(data), np.cumsum([len(part) for part in data]), times)
            device = self._devices.setdefault((first.source, first.sender), len(self._devices))
            wire.append(DeviceBytes(device, chunk, is_command=not first.from_device))
        self._traffic.clear()
        return wire

    def _flow(self, traffic: Traffic) -> Flow:
        """The device gets the standard port, the only one that Wireshark dissects unasked."""
        key = (traffic.source, traffic.protocol, traffic.device, traffic.client)
        if key not in self._flows:
            transport: Literal["tcp", "udp"] = "udp" if traffic.protocol == "udp" else "tcp"
            device, (host, port) = (traffic.device[0], STANDARD_PORTS[transport]), traffic.client
            while (flow := Flow(transport, device, (host, port))) in self._taken or port == device[1]:
                port = port % 65535 + 1
            self._flows[key] = flow
            self._taken.add(flow)
        return self._flows[key]


def _in_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()
