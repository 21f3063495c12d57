"""PMUs and a concentrator of the tests' own, in plain Python, with none of the product's code."""

import cmath
import math
import random
import select
import socket
import struct
import threading
import time
from binascii import crc_hqx
from contextlib import suppress
from dataclasses import dataclass, replace
from urllib.parse import urlsplit

START_S = 1_800_000_000
NAN = complex(math.nan, math.nan)


@dataclass(frozen=True)
class Cell:
    """One PMU's part of a frame."""

    phasors: tuple
    hz: float
    analog: float = 0.0
    digital: int = 0
    stat: int = 0


ABSENT = Cell((NAN,) * 3, 0.0, math.nan, 0xFFFF, 0x8000)


@dataclass(frozen=True)
class Frame:
    time_s: float  # since START_S, as is the next
    seen_s: float
    cells: tuple
    quality: int = 0


@dataclass(frozen=True)
class Wire:
    """A stream's configuration. With `scales`, for volts and amperes, numbers are truncated to integers."""

    idcode: int
    stations: dict
    rate: int = 30
    channels: tuple = ("VA", "VB", "IA")
    time_base: int = 1_000_000
    version: int = 2
    polar: bool = True
    scales: tuple = ()

    def frame(self, kind, time_s, quality, body):
        second, fraction = divmod(round(time_s * self.time_base), self.time_base)
        head = (0xAA, kind << 4 | self.version, len(body) + 16, self.idcode, START_S + second)
        data = struct.pack(">BBHHII", *head, quality << 24 | fraction) + body
        return data + struct.pack(">H", crc_hqx(data, 0xFFFF))

    def configuration(self):
        body = struct.pack(">IH", self.time_base, len(self.stations))
        for station, idcode in self.stations.items():
            form = self.polar | (0 if self.scales else 0b1110)
            body += station.encode().ljust(16) + struct.pack(">5H", idcode, form, len(self.channels), 1, 1)
            body += b"".join(name.encode().ljust(16) for name in (*self.channels, "MW", "BRK", *[""] * 15))
            for place in range(len(self.channels)):
                body += struct.pack(">I", (place == 2) << 24 | round(1e5 * self.scale(place)))
            body += struct.pack(">IIHH", 1, 0xFFFF, 0, 0)
        return self.frame(3, 0, 0, body + struct.pack(">h", self.rate))

    def scale(self, place):
        return self.scales[place == 2] if self.scales else 1

    def data(self, frame):
        body = b""
        for cell in frame.cells:
            body += struct.pack(">H", cell.stat)
            for place, value in enumerate(cell.phasors):
                if not self.scales:
                    body += struct.pack(
                        ">ff", *(cmath.polar(value) if self.polar else (value.real, value.imag))
                    )
                    continue
                value = 0j if cmath.isnan(value) else value / self.scale(place)
                parts = (abs(value), 1e4 * cmath.phase(value)) if self.polar else (value.real, value.imag)
                body += struct.pack(">HH", *(int(part) & 0xFFFF for part in parts))
            if self.scales:
                analog = 0 if math.isnan(cell.analog) else int(cell.analog)
                body += struct.pack(">HhhH", int(1000 * (cell.hz - 60)) & 0xFFFF, 0, analog, cell.digital)
            else:
                body += struct.pack(">fffH", cell.hz, 0, cell.analog, cell.digital)
        return self.frame(0, frame.time_s, frame.quality, body)


def pmu(seed, seconds=10, rate=30, off_hz=0.123, noise=1e-3, delay_s=lambda _: 0.02):
    chance, frames = random.Random(seed), []
    for slot in range(seconds * rate):
        time_s = slot / rate
        turn = cmath.exp(1j * (math.tau * off_hz * time_s - seed))
        sizes = (7200, 7200 * cmath.exp(-1j * math.tau / 3), 100 * cmath.exp(-0.3j))
        phasors = tuple(
            size * turn * complex(chance.gauss(1, noise), chance.gauss(0, noise)) for size in sizes
        )
        cell = Cell(phasors, 60 + off_hz + chance.gauss(0, noise), 12.5 + seed, slot // 100 % 2 * bool(noise))
        frames.append(Frame(time_s, time_s + delay_s(time_s), (cell,)))
    return frames


def concentrated(inputs, rate=30, wait_s=0.2, relative=False, processing_s=0.003):
    """A sound concentrator: a frame leaves when it is complete or its wait is over, and in order."""
    slots = {}
    for place, frames in enumerate(inputs):
        for frame in frames:
            if (
                abs(frame.time_s * rate - round(frame.time_s * rate)) < 0.2
                and frame.time_s < frame.seen_s + 1
            ):
                slots.setdefault(round(frame.time_s * rate), {}).setdefault(place, frame)
    output, left_s = [], 0
    for slot, own in sorted(slots.items()):
        deadline_s = (min(each.seen_s for each in own.values()) if relative else slot / rate) + wait_s
        kept = {place: each for place, each in own.items() if each.seen_s <= deadline_s}
        ready_s = max(each.seen_s for each in kept.values()) if len(kept) == len(inputs) else deadline_s
        left_s = max(left_s, ready_s + processing_s)
        cells = tuple(kept[place].cells[0] if place in kept else ABSENT for place in range(len(inputs)))
        output.append(Frame(slot / rate, left_s, cells, max(each.quality & 0x70 for each in own.values())))
    return output


def edited(frames, slots, change, place=0):
    """`change` gives a new cell from the old one and its slot, or is the fields to replace."""
    frames = list(frames)
    for slot in slots:
        cells = list(frames[slot].cells)
        cells[place] = change(cells[place], slot) if callable(change) else replace(cells[place], **change)
        frames[slot] = replace(frames[slot], cells=tuple(cells))
    return frames


def write_capture(path, *streams):
    """Each stream is a wire and its frames, as UDP packets."""
    packets = []
    for number, (wire, frames) in enumerate(streams):
        packets.append((frames[0].seen_s - 1e-3, number, wire.configuration()))
        packets += [(frame.seen_s, number, wire.data(frame)) for frame in frames]
    with open(path, "wb") as file:
        file.write(struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, 101))
        for seen_s, number, data in sorted(packets, key=lambda packet: packet[0]):
            hosts = bytes([127, 0, 1, streams[number][0].idcode, 127, 0, 0, 1])
            packet = struct.pack(">BBHIBBH", 0x45, 0, len(data) + 28, 0, 64, 17, 0) + hosts
            packet += struct.pack(">4H", 4713, 4713, len(data) + 8, 0) + data
            second, microsecond = divmod(round(seen_s * 1e6), 10**6)
            file.write(struct.pack("<4I", START_S + second, microsecond, len(packet), len(packet)) + packet)
    return path


class LiveConcentrator:
    """Joins the bytes of PMUs that keep their configuration. `spoil` sees each cell."""

    def __init__(self, wait_s=0.2, spoil=lambda cell: cell):
        self._wait_s, self._spoil, self._stop = wait_s, spoil, threading.Event()
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.url = f"tcp://127.0.0.1:{self._listener.getsockname()[1]}?id=99"

    def read(self, urls):
        self._thread = threading.Thread(target=self._run, args=(urls,), daemon=True)
        self._thread.start()

    def close(self):
        self._stop.set()
        self._thread.join()
        self._listener.close()

    def _run(self, urls):
        inputs = [socket.create_connection((each.hostname, each.port)) for each in map(urlsplit, urls)]
        for source, url in zip(inputs, urls, strict=True):
            asking = Wire(int(url.rpartition("=")[2]), {})
            source.sendall(b"".join(asking.frame(4, 0, 0, struct.pack(">H", code)) for code in (5, 2)))
        configurations, wire = [_frame_from(source) for source in inputs], Wire(99, {})
        body = struct.pack(">IH", 10**6, len(inputs)) + b"".join(each[20:-4] for each in configurations)
        configuration = wire.frame(3, 0, 0, body + configurations[0][-4:-2])
        clients, listening, slots, sizes, done = [], [], {}, {}, 0
        while not self._stop.is_set():
            for ready in select.select([self._listener, *clients, *inputs], [], [], 0.002)[0]:
                if ready is self._listener:
                    clients.append(ready.accept()[0])
                elif not (frame := _frame_from(ready)):
                    self._stop.set()
                elif ready in clients and frame[15] == 5:
                    ready.sendall(configuration)
                elif ready in clients and frame[15] == 2:
                    listening.append(ready)
                elif frame[1] >> 4 == 0:
                    stamp = int.from_bytes(frame[6:10]) * 10**6 + int.from_bytes(frame[11:14])
                    sizes[ready] = len(frame) - 16
                    (slots.setdefault(stamp, {}) if stamp > done else {})[ready] = self._spoil(frame[14:-2])
            for done, body in self._due(slots, sizes, inputs):
                for client in listening:
                    with suppress(OSError):
                        client.sendall(wire.frame(0, (done - START_S * 10**6) / 1e6, 0, body))
        for each in (*inputs, *clients):
            each.close()

    def _due(self, slots, sizes, inputs):
        for stamp in sorted(slots):
            if len(slots[stamp]) < len(inputs) and time.time() < stamp / 1e6 + self._wait_s:
                return
            cells = slots.pop(stamp)
            if len(sizes) == len(inputs):
                yield stamp, b"".join(cells.get(each, b"\x80".ljust(sizes[each], b"\0")) for each in inputs)


def _frame_from(source):
    with suppress(OSError):
        if head := source.recv(4, socket.MSG_WAITALL):
            return head + source.recv(int.from_bytes(head[2:]) - 4, socket.MSG_WAITALL)
    return b""
