"""A fleet made from formulas, and the files that people keep of one.

The PMUs stand on a ring of 230 kV lines. Each sends its voltage, and the currents to its four neighbours.
"""

from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

from hil.sources.captures import Flow, PcapWriter
from pmu_emulator.c37118 import (
    Configuration,
    DataBlock,
    PhasorChannel,
    PmuConfig,
    PmuData,
    encode,
    encode_frames,
)

START_NS = 1_709_251_200 * 10**9  # 2024-03-01T00:00:00Z
RATE, NOMINAL_HZ = 30, 60
CHANNELS = ("V1", "I_EAST", "I_WEST", "I_NORTH", "I_SOUTH")
_NEIGHBOURS, _LINE_OHMS, _NOISE = (1, -1, 2, -2), 3 + 30j, 1e-4


@dataclass(frozen=True)
class Fleet:
    names: list[str]
    time_ns: np.ndarray  # (frames,)
    phasors: np.ndarray  # (frames, PMUs, channels)
    frequency_hz: np.ndarray  # (frames, PMUs)

    def frames(self, which):
        return Fleet(self.names, self.time_ns[which], self.phasors[which], self.frequency_hz[which])

    def pmus(self, order):
        names = [self.names[pmu] for pmu in order]
        return Fleet(names, self.time_ns, self.phasors[:, order], self.frequency_hz[:, order])

    def with_clock_error(self, pmu, error_us):
        """`error_us` is a function of the seconds since the start."""
        turn = np.exp(-2e-6j * np.pi * NOMINAL_HZ * error_us((self.time_ns - START_NS) / 1e9))
        phasors = self.phasors.copy()
        phasors[:, pmu] *= turn[:, None]
        return replace(self, phasors=phasors)


def fleet(pmus, first_s, last_s, seed=0):
    """Stretches of one seed join up. Every swing repeats after a minute."""
    frame = np.arange(first_s * RATE, last_s * RATE)
    grid, noise = np.random.default_rng(seed), np.random.default_rng([seed, first_s])
    turns = 2 * np.pi * np.array([1, 2, 5, 13, 31]) / 60
    swings = np.exp(1j * np.outer(frame / RATE, turns))
    local = swings @ (grid.normal(size=(len(turns), 2 * pmus)).view(complex) * 3e-5)
    wander = swings @ (0.02 / turns / np.arange(1, 6) ** 2)
    angle = 0.3 * np.cos(2 * np.pi * np.arange(pmus) / pmus + 0.4) + grid.normal(0, 0.01, pmus)
    voltage = 132_790 * np.exp(0.3 * local.imag + 1j * (angle + local.real + wander.real[:, None]))
    currents = [(voltage - np.roll(voltage, -step, axis=1)) / _LINE_OHMS for step in _NEIGHBOURS]
    phasors = np.stack([voltage, *currents], axis=2)
    phasors *= 1 + _NOISE * noise.normal(size=(*voltage.shape, 2 * len(CHANNELS))).view(complex)
    deviation_hz = -(swings @ (0.02 / np.arange(1, 6) ** 2)).imag / (2 * np.pi)
    frequency_hz = NOMINAL_HZ + deviation_hz[:, None] + noise.normal(0, 5e-4, voltage.shape)
    time_ns = START_NS + np.rint(frame * 1e6 / RATE).astype(np.int64) * 1000
    return Fleet([f"SUB{number + 100}" for number in range(pmus)], time_ns, phasors, frequency_hz)


def _polar(phasors):
    """With about the digits of a 32-bit float."""
    return np.abs(phasors).round(2), np.angle(phasors, deg=True).round(4)


def wide_table(data):
    columns = {"time_ns": data.time_ns}
    for pmu, name in enumerate(data.names):
        for channel, phasors in zip(CHANNELS, data.phasors[:, pmu].T, strict=True):
            columns[f"{name}:{channel}_mag"], columns[f"{name}:{channel}_angle_deg"] = _polar(phasors)
        columns[f"{name}:frequency_hz"] = data.frequency_hz[:, pmu].round(4)
        columns[f"{name}:stat"] = np.zeros(len(data.time_ns), np.int32)
    return pa.table(columns)


def long_table(data):
    frame, pmu, channel = np.indices(data.phasors.shape).reshape(3, -1)
    magnitude, angle_deg = _polar(data.phasors.ravel())
    return pa.table(
        {
            "time_ns": data.time_ns[frame],
            "station": pa.array(data.names).take(pmu),
            "channel": pa.array(CHANNELS).take(channel),
            "magnitude": magnitude,
            "angle_deg": angle_deg,
            "frequency_hz": data.frequency_hz.round(4)[frame, pmu],
        }
    )


def write_table(path, tables):
    """CSV or Parquet, by the name."""
    tables = iter(tables)
    first = next(tables)
    if path.suffix == ".csv":
        options = pyarrow.csv.WriteOptions(quoting_style="none")
        writer = pyarrow.csv.CSVWriter(path, first.schema, write_options=options)
    else:
        writer = pyarrow.parquet.ParquetWriter(path, first.schema, use_dictionary=False, compression="zstd")
    with writer:
        writer.write_table(first)
        for table in tables:
            writer.write_table(table)
    return path


def configuration(names, idcode=1):
    phasors = tuple(PhasorChannel(name, "current" if name[0] == "I" else "voltage") for name in CHANNELS)
    pmus = tuple(PmuConfig(name, int(name[3:]), phasors, NOMINAL_HZ) for name in names)
    return Configuration(idcode, pmus, RATE)


def stream_frames(data, idcode=1):
    """All its PMUs in one stream, as a concentrator sends them."""
    zero = np.zeros(len(data.time_ns))
    pmus = tuple(
        PmuData(zero.astype(np.uint16), data.phasors[:, pmu], data.frequency_hz[:, pmu], zero)
        for pmu in range(len(data.names))
    )
    return encode_frames(
        DataBlock(configuration(data.names, idcode), data.time_ns, zero.astype(np.uint8), pmus)
    )


def write_concentrator(path, stretches):
    with path.open("wb") as file:
        writer, flow = PcapWriter(file), Flow.synthetic()
        for number, data in enumerate(stretches):
            if not number:
                writer.write(flow, encode(configuration(data.names)), int(data.time_ns[0]))
            delay_ns = 20e6 + np.random.default_rng(number).exponential(1e6, len(data.time_ns))
            writer.write_frames(flow, stream_frames(data), (data.time_ns + delay_ns.astype(int)).tolist())
    return path
