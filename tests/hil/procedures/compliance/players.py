"""A test set that plays exported files, and PMUs to play them into."""

import csv
import struct
from binascii import crc_hqx
from dataclasses import dataclass, replace
from functools import cache

import comtrade
import dpkt
import numpy as np

from hil.bench.emulated import emulated_pmu
from pmu_emulator.c37118 import encode
from pmu_emulator.timing import NS_PER_S
from pmu_emulator.waveform_level.settings import WaveformLevelSettings

START_S = 1_800_000_000
TURNS = np.exp(2j * np.pi / 3 * np.arange(3))


def samples_of(cfg):
    """Much quicker than `read_back`, to which the tests hold the same files."""
    scales = [float(line.split(",")[5]) for line in cfg.read_text().splitlines()[2:8]]
    return np.fromfile(cfg.with_suffix(".dat"), "<i2").reshape(-1, 10)[:, 4:] * scales


def listed(folder):
    with (folder / "playlist.csv").open(newline="") as file:
        return [folder / row["file"] for row in csv.DictReader(file)]


def read_back(path):
    """With somebody else's reader."""
    record = comtrade.load(str(path), use_numpy_arrays=True, use_double_precision=True)
    assert record.analog_channel_ids == ["VA", "VB", "VC", "IA", "IB", "IC"]
    return np.array(record.analog).T


def joined(files, sample_rate_hz, pauses_s=(3, 1, 6)):
    """The files one after the other, with silence before each and at the end."""
    silences = [
        np.zeros((round(pauses_s[at % len(pauses_s)] * sample_rate_hz), 6)) for at in range(len(files))
    ]
    return np.concatenate(
        [part for pair in zip(silences, files, strict=True) for part in pair] + silences[:1]
    )


def through_reference_pmu(samples, sample_rate_hz, mode, start_s=START_S, algorithm=None, **settings):
    """The emulated PMU's configuration frame, and then its data frames, each with when it was sent."""

    def waveform(origin_ns, time_s):
        position = (time_s + (origin_ns // NS_PER_S - start_s)) * sample_rate_hz
        at = np.floor(position).astype(int)
        x = (position - at)[:, np.newaxis]
        cubic = (
            -x * (x - 1) * (x - 2) / 6,
            (x * x - 1) * (x - 2) / 2,
            -x * (x + 1) * (x - 2) / 2,
            x * (x * x - 1) / 6,
        )
        return sum(weight * samples.take(at + n - 1, 0, mode="clip") for n, weight in enumerate(cubic))

    pmu = emulated_pmu(
        WaveformLevelSettings(**settings), mode, waveform, start_s * NS_PER_S,
        rated_voltage_v=70, rated_current_a=5, algorithm=algorithm,
    )  # fmt: skip
    outputs = pmu.advance((start_s + len(samples) // sample_rate_hz) * NS_PER_S)
    frames = [pair for output in outputs for pair in zip(output.frames, output.send_ns, strict=True)]
    return [(encode(pmu.configuration), start_s * NS_PER_S), *frames]


@dataclass(frozen=True)
class Table:
    """A batch program's output."""

    time_s: np.ndarray
    phasors: np.ndarray
    frequency_hz: np.ndarray
    rocof_hz_s: np.ndarray

    def rows(self, chosen):
        return Table(*(column[chosen] for column in vars(self).values()))

    def times(self, factor):
        return replace(self, phasors=self.phasors * factor)

    def save(self, path, station="VENDOR", start_s=START_S, decimals=6, frequency=True):
        names = [
            f"{station}_{name}_{part}"
            for name in ("VA", "VB", "VC", "IA", "IB", "IC")
            for part in ("Magnitude", "Angle")
        ]
        polar = np.stack([abs(self.phasors), np.angle(self.phasors, deg=True)], axis=2).reshape(-1, 12)
        columns = [start_s + self.time_s, polar, *([self.frequency_hz, self.rocof_hz_s] if frequency else [])]
        header = ["Timestamp", *names, *([f"{station}_Frequency", f"{station}_ROCOF"] if frequency else [])]
        formats = [f"%.{decimals}f"] + ["%.8g"] * (len(header) - 1)
        np.savetxt(path, np.column_stack(columns), formats, ",", header=",".join(header), comments="")
        return path


def through_hann_pmu(samples, sample_rate_hz, rate=30):
    """P class at 60 Hz, with no code of the product's: a DFT under a Hann window of three cycles."""
    half, shift = 3 * sample_rate_hz // 120, sample_rate_hz // 480
    offsets = np.arange(-half, half + 1)
    weights = np.hanning(len(offsets)) / np.hanning(len(offsets)).sum()
    tags = np.arange(rate, (len(samples) // sample_rate_hz - 1) * rate) * (sample_rate_hz // rate)

    def phasors_at(centres):
        index = centres[:, np.newaxis] + offsets
        kernel = np.sqrt(2) * weights * np.exp(-2j * np.pi * (60 * index % sample_rate_hz) / sample_rate_hz)
        return np.einsum("rn,rnc->rc", kernel, samples[index])

    before, now, after = (phasors_at(tags + each) for each in (-shift, 0, shift))
    early, late = (
        np.angle((b[:, :3] @ TURNS) * (a[:, :3] @ TURNS).conj()) for a, b in ((before, now), (now, after))
    )
    step_s = shift / sample_rate_hz
    off_hz = (early + late) / (4 * np.pi * step_s)
    droop = np.cos(2 * np.pi * np.outer(np.clip(off_hz, -5, 5), offsets) / sample_rate_hz) @ weights
    return Table(
        tags / sample_rate_hz,
        now / droop[:, np.newaxis],
        60 + off_hz,
        (late - early) / (2 * np.pi * step_s**2),
    )


def resampled(samples, file_hz, player_hz, fast_ppm=0.0):
    """As a test set does: linearly, and on a sample clock of its own."""
    at = np.arange(len(samples) * player_hz // file_hz) * (file_hz / player_hz * (1 + fast_ppm / 1e6))
    return np.column_stack([np.interp(at, np.arange(len(samples)), column) for column in samples.T])


@dataclass
class Wire:
    """A table's reports as C37.118 frames, packed here by hand. The columns may be edited first."""

    table: Table
    start_s: int = START_S

    def __post_init__(self):
        self.table = Table(*(column.copy() for column in vars(self.table).values()))
        self.time_s = self.table.time_s
        self.tag_s, self.late_s = self.time_s.copy(), np.full(len(self.time_s), 0.03)
        self.stat, self.damage = np.zeros((2, len(self.time_s)), int)
        self.sent = np.ones(len(self.time_s), bool)

    def frames(self):
        def frame(sync, time_s, body, damage=0):
            second, micro = divmod(round(1e6 * time_s), 10**6)
            head = struct.pack(">HHHII", sync, 16 + len(body), 7, self.start_s + second, micro)
            return head + body + (crc_hqx(head + body, 0xFFFF) ^ damage).to_bytes(2)

        names = b"".join(name.ljust(16) for name in (b"VA", b"VB", b"VC", b"IA", b"IB", b"IC"))
        pmu = struct.pack(">IH16sHHHHH", 10**6, 1, b"VENDOR".ljust(16), 7, 0xE, 6, 0, 0) + names
        yield (
            frame(0xAA31, 0, pmu + struct.pack(">6I3H", *[1] * 3, *[1 << 24] * 3, 0, 1, 30)),
            self.start_s * 10**9,
        )
        table, arrival_s = self.table, self.time_s + self.late_s
        values = np.column_stack([table.phasors.view(float), table.frequency_hz, table.rocof_hz_s]).astype(
            ">f4"
        )
        for at in np.argsort(arrival_s, kind="stable"):
            if self.sent[at]:
                body = int(self.stat[at]).to_bytes(2) + values[at].tobytes()
                came_ns = self.start_s * 10**9 + round(1e9 * arrival_s[at])
                yield frame(0xAA01, self.tag_s[at], body, int(self.damage[at])), came_ns

    def save(self, path):
        if path.suffix == ".pcap":
            return capture(path, self.frames())
        path.write_bytes(b"".join(frame for frame, _ in self.frames()))
        return path


@cache
def _headers(size):
    udp = dpkt.udp.UDP(sport=4713, dport=4713, ulen=8 + size, data=bytes(size))
    ip = dpkt.ip.IP(src=bytes([127, 0, 0, 2]), dst=bytes([127, 0, 0, 1]), p=17, data=udp)
    return bytes(dpkt.ethernet.Ethernet(data=ip))[: -size - 2] + bytes(2)  # UDP's checksum is optional


def capture(path, frames):
    """The frames as a pcap of UDP, by somebody else's writer."""
    with path.open("wb") as file:
        writer = dpkt.pcap.Writer(file)
        for frame, at_ns in frames:
            writer.writepkt(_headers(len(frame)) + frame, at_ns / 1e9)
    return path
