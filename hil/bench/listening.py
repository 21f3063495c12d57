"""Collects each PMU's frames during a test point."""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import accumulate

import numpy as np

from hil.bench.interface import FrameListener, Received
from hil.errors import BenchError
from hil.sources.client.background import BackgroundClient
from hil.sources.client.loopback import Loopback
from hil.sources.client.traffic import Traffic
from pmu_emulator.c37118 import Configuration, DataBlock, Decoder, Discarded, Header, encode
from pmu_emulator.device import Device, Frames
from pmu_emulator.timing import Timeline

_DATA_SYNCS = (b"\xaa\x01", b"\xaa\x02")


@contextmanager
def listen_to_devices(devices: Sequence[Device], timeline: Timeline) -> Iterator[FrameListener]:
    """Emulated PMUs, each through the ordinary TCP client: the one under test, then the reference."""
    buffer = _TrafficBuffer()
    with Loopback(devices, timeline, on_traffic=buffer.add) as loopback:
        yield _Listener(buffer, loopback.read)


class DeviceTap:
    """Takes one emulated PMU's frames as it makes them. That is a quarter quicker than a socket."""

    def __init__(self, device: Device, timeline: Timeline) -> None:
        self._device, self._timeline, self._opened_ns = device, timeline, timeline.now_ns()
        header = Header(device.configuration.idcode, device.header)
        self._preamble = [encode(device.configuration), encode(header)]

    def collect(self, until_ns: int) -> Sequence[Received]:
        self._timeline.sleep_until(until_ns)
        frames, arrival_ns = list(self._preamble), [self._opened_ns] * len(self._preamble)
        for output in self._device.advance(until_ns):
            assert isinstance(output, Frames)
            frames += output.frames
            arrival_ns += output.send_ns
        return [Received(frames, arrival_ns)]


@contextmanager
def listen_to_sources(specs: Sequence[str], timeline: Timeline) -> Iterator[FrameListener]:
    """Live PMUs. One source may be named twice, if its stream holds both PMUs."""
    urls, buffer = list(dict.fromkeys(specs)), _TrafficBuffer(specs)
    with BackgroundClient(urls, on_traffic=buffer.add, timeline=timeline) as client:

        def wait(until_ns: int) -> None:
            timeline.sleep_until(until_ns)
            client.take()

        yield _Listener(buffer, wait)


class _Listener:
    def __init__(self, buffer: "_TrafficBuffer", wait: Callable[[int], object]) -> None:
        self._buffer, self._wait = buffer, wait

    def collect(self, until_ns: int) -> Sequence[Received]:
        self._wait(until_ns)
        return self._buffer.take()


class _TrafficBuffer:
    """Keeps the sources' traffic, in the order given or else in the order in which they first sent."""

    def __init__(self, sources: Sequence[str] = ()) -> None:
        self._order = list(sources)
        self._traffic: dict[str, list[Traffic]] = {source: [] for source in sources}
        self._streams: dict[str, _FrameSplitter] = {}
        self._senders: dict[tuple[str, bytes], set[int]] = {}  # by source and IDCODE
        self._lock = threading.Lock()

    def add(self, traffic: Traffic) -> None:
        if traffic.from_device:
            with self._lock:
                self._traffic.setdefault(traffic.source, []).append(traffic)
                if traffic.data[:2] in _DATA_SYNCS:
                    self._senders.setdefault((traffic.source, traffic.data[4:6]), set()).add(traffic.sender)

    def take(self) -> list[Received]:
        with self._lock:
            for (source, idcode), senders in self._senders.items():
                if len(senders) > 1:
                    raise BenchError(
                        f"{source}: {len(senders)} devices send as IDCODE {int.from_bytes(idcode)}; "
                        "give each its own IDCODE or port"
                    )
            pending, self._traffic = self._traffic, {source: [] for source in self._traffic}
        cut = {
            source: self._streams.setdefault(source, _FrameSplitter()).cut(pending[source])
            for source in pending
        }
        return [cut[source] for source in self._order or cut]


class _FrameSplitter:
    """Cuts bytes into whole frames, so that each point's frames can be read on their own."""

    def __init__(self) -> None:
        self._decoder = Decoder()
        self._preamble: dict[type, tuple[bytes, int]] = {}  # the last configuration and header, and when

    def cut(self, traffic: Sequence[Traffic]) -> Received:
        frames = [frame for frame, _ in self._preamble.values()]
        arrival_ns = [time_ns for _, time_ns in self._preamble.values()]
        ends = list(accumulate((len(piece.data) for piece in traffic), initial=self._decoder.position))[1:]
        came_ns = np.array([piece.time_ns for piece in traffic], np.int64)
        corrupt = 0
        for event in self._decoder.feed(b"".join(piece.data for piece in traffic)):
            if isinstance(event, DataBlock):
                size = len(event.raw) // len(event)
                frames += [event.raw[start : start + size] for start in range(0, len(event.raw), size)]
                arrival_ns += came_ns[np.searchsorted(ends, event.frame_ends)].tolist()
            elif isinstance(event, Header) or (isinstance(event, Configuration) and event.level > 1):
                frames.append(encode(event))
                arrival_ns.append(arrival_ns[-1] if arrival_ns else int(came_ns[0]))
                self._preamble[type(event)] = frames[-1], arrival_ns[-1]
            elif isinstance(event, Discarded):
                corrupt += event.frames
        return Received(frames, arrival_ns, corrupt)
