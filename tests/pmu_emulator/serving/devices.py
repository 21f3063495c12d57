"""A device whose every frame tells its own number, and a bare client to try servers with."""

import socket
import time
from dataclasses import replace

import numpy as np

from pmu_emulator.c37118 import (
    Command,
    Configuration,
    DataBlock,
    Decoder,
    PhasorChannel,
    PmuConfig,
    PmuData,
    encode,
    encode_frames,
)
from pmu_emulator.device import Frames, LinkDown
from pmu_emulator.timing import NS_PER_S

START_NS = 1_700_000_000 * NS_PER_S
PATIENCE_S = 60  # only a failing test waits this long


def configuration(idcode=7, station="ALPHA", rate=50, channels=("VA",), **fields):
    pmu = PmuConfig(station, idcode, tuple(PhasorChannel(name) for name in channels))
    return Configuration(idcode, (pmu,), rate, **fields)


def stamps_ns(numbers, rate=50, start_ns=START_NS):
    return start_ns + np.rint(np.asarray(numbers, float) * NS_PER_S / rate).astype(np.int64)


def data_frames(config, numbers, *, start_ns=START_NS, time_ns=None, quality=0, stat=0):
    """Frame k is stamped k / rate after the start, and its phasors are k volts."""
    numbers = np.asarray(numbers)
    count = len(numbers)
    pmus = tuple(
        PmuData(
            np.full(count, stat, np.uint16),
            np.repeat(numbers[:, None], len(pmu.phasors), axis=1).astype(complex),
            np.full(count, 60.0),
            np.zeros(count),
        )
        for pmu in config.pmus
    )
    time_ns = stamps_ns(numbers, config.rate, start_ns) if time_ns is None else time_ns
    return encode_frames(DataBlock(config, time_ns, np.full(count, quality, np.uint8), pmus))


def numbers_in(blocks):
    return [round(value) for block in blocks for value in block.phasors[:, 0].real.tolist()]


class CountingDevice:
    """Sends frame k at its stamp plus `delay_ns`. `events` are LinkDown and Reconfigured, in time order."""

    header = "a counting device"

    def __init__(self, config=None, *, start_ns=None, events=(), delay_ns=0, count=None):
        self.configuration = self._current = config or configuration()
        self.start_ns = time.time_ns() // NS_PER_S * NS_PER_S if start_ns is None else start_ns
        self.asked_until_ns = 0
        self.events, self._delay_ns, self._count, self._next = list(events), delay_ns, count, 0

    def advance(self, until_ns):
        self.asked_until_ns = until_ns
        outputs = []
        while self.events and (at_ns := _time_of(self.events[0])) < until_ns:
            outputs += [self._frames_until(at_ns), event := self.events.pop(0)]
            self._current = getattr(event, "configuration", self._current)
        return [*outputs, self._frames_until(until_ns)]

    def _frames_until(self, until_ns):
        rate = self.configuration.data_rate
        stop = -(-(until_ns - self._delay_ns - self.start_ns) * rate // NS_PER_S)
        numbers = np.arange(self._next, stop if self._count is None else min(stop, self._count))
        if not len(numbers):
            return Frames([], [])
        self._next += len(numbers)
        send_ns = self.start_ns + self._delay_ns + numbers * NS_PER_S // rate
        return Frames(send_ns.tolist(), data_frames(self._current, numbers, start_ns=self.start_ns))


def _time_of(event):
    return event.start_ns if isinstance(event, LinkDown) else event.at_ns


def with_channels(config, *names):
    pmu = replace(config.pmus[0], phasors=tuple(map(PhasorChannel, names)), change_count=1)
    return replace(config, pmus=(pmu,))


def wait_for(condition):
    deadline = time.monotonic() + PATIENCE_S
    while not condition():
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.005)


def free_port(kind=socket.SOCK_DGRAM):
    with socket.socket(type=kind) as sock:
        sock.bind(("127.0.0.1", 0))
        return sock.getsockname()[1]


class BareClient:
    def __init__(self, port, kind=socket.SOCK_STREAM, idcode=7, buffer_bytes=None):
        self.socket, self._idcode, self._decoder, self._events = (
            socket.socket(type=kind),
            idcode,
            Decoder(),
            [],
        )
        if buffer_bytes:
            self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, buffer_bytes)
        self.socket.settimeout(PATIENCE_S)
        self.socket.connect(("127.0.0.1", port))

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.socket.close()

    def say(self, *codes, idcode=None):
        self.socket.send(b"".join(encode(Command(idcode or self._idcode, code)) for code in codes))

    def next(self):
        """The next event, or None once the server has hung up."""
        while not self._events:
            if not (data := self.socket.recv(65536)):
                return None
            self._events += self._decoder.feed(data)
        return self._events.pop(0)

    def next_of(self, kind):
        while not isinstance(event := self.next(), kind):
            assert event is not None, "the server hung up"
        return event
