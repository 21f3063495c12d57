"""A fleet's frames into arrays: beside their checksum alone, and beside pyarrow on the same data as CSV."""

import tempfile
from binascii import crc_hqx
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv

from hil.sources.captures import Flow, PcapWriter
from hil.sources.opening import fleet_batches, open_sources
from pmu_emulator.c37118 import DataBlock, Decoder, encode, encode_frames
from pmu_emulator.c37118.side_by_side import side_by_side
from tests.benchmarks.figures import Figure, best_in_turn
from tests.pmu_emulator.c37118 import examples

RATE, MINUTES = 30, 10
_TCP_PAYLOAD_BYTES = 1460


def measure():
    yield from _beside_the_checksum()
    yield from _beside_pyarrow()


def concentrator(count):
    """Five polar float phasors a PMU, which is the slowest format."""
    pmus = (examples.pmu(f"PMU{number}", number + 1) for number in range(count))
    return examples.configuration(*(replace(pmu, phasors=pmu.phasors[:5]) for pmu in pmus), rate=RATE)


def _beside_the_checksum():
    described = concentrator(200)
    block = examples.block(described, 600)
    raw, frames, decoder = encode(block), encode_frames(block), Decoder(described)

    def in_a_block():
        return side_by_side(decoder.feed(raw)[0])

    def singly():
        for frame in frames:
            side_by_side(decoder.feed(frame)[0])

    def checksums():
        for frame in frames:
            crc_hqx(frame, 0xFFFF)

    np.testing.assert_allclose(in_a_block().phasors[:, -5:], block.pmus[-1].phasors, rtol=1e-6)
    *ours_us, floor_us = 1e6 * np.array(best_in_turn(in_a_block, singly, checksums, repeats=30)) / len(frames)
    for how, our_us in zip(("in blocks", "one at a time"), ours_us, strict=True):
        work, ratio = f"A frame of 200 PMUs into arrays, {how}, against its checksum", our_us / floor_us
        yield Figure(work, ratio, "x", "2 x", ratio <= 2, f"{our_us:.1f} µs; {floor_us:.1f} µs")


def write_fleet(folder):
    """The same frames as a concentrator's capture, as a capture of 100 streams, and as a wide CSV."""
    whole = concentrator(100)
    own = [examples.configuration(pmu, idcode=pmu.idcode, rate=RATE) for pmu in whole.pmus]
    flows, start_ns = [Flow.synthetic(number) for number in range(100)], examples.START_S * 10**9
    paths, tables = [folder / name for name in ("concentrator.pcap", "streams.pcap", "wide.csv")], []
    with paths[0].open("wb") as first, paths[1].open("wb") as second:
        one, many = PcapWriter(first), PcapWriter(second)
        one.write(flows[0], encode(whole), start_ns)
        for flow, described in zip(flows, own, strict=True):
            many.write(flow, encode(described), start_ns)
        for minute in range(MINUTES):
            block = examples.block(whole, 60 * RATE, 60 * RATE * minute, seed=minute)
            apart = [
                encode_frames(DataBlock(described, block.time_ns, block.time_quality, (data,)))
                for described, data in zip(own, block.pmus, strict=True)
            ]
            for row, frame in enumerate(encode_frames(block)):
                arrival_ns = int(block.time_ns[row]) + 20_000_000
                for at in range(0, len(frame), _TCP_PAYLOAD_BYTES):
                    one.write(flows[0], frame[at : at + _TCP_PAYLOAD_BYTES], arrival_ns)
                for number, frames in enumerate(apart):
                    many.write(flows[number], frames[row], arrival_ns + 1000 * number)
            tables.append(_wide(block))
    pyarrow.csv.write_csv(pa.concat_tables(tables), paths[2])
    return paths


def _wide(block):
    columns = {"time": block.time_ns}
    for pmu, data in zip(block.configuration.pmus, block.pmus, strict=True):
        numbers = {"freq": data.frequency_hz, "rocof": data.rocof_hz_s}
        for channel, phasors in zip(pmu.phasors, data.phasors.T, strict=True):
            numbers |= {f"{channel.name}_mag": abs(phasors), f"{channel.name}_ang": np.angle(phasors, True)}
        columns |= {f"{pmu.station}_{name}": values.astype(np.float32) for name, values in numbers.items()}
        columns[f"{pmu.station}_stat"] = data.stat
    return pa.table(columns)


def read_all(path):
    with open_sources(path) as sources:
        frames = sum(block.stat.size for batch in fleet_batches(sources) for block in batch)
    assert frames == 100 * RATE * 60 * MINUTES


def read_with_pyarrow(path):
    """Blocks of 4 MB are quicker here than those of 16 MB."""
    return pyarrow.csv.read_csv(path, pyarrow.csv.ReadOptions(use_threads=False, block_size=4 << 20))


def _beside_pyarrow():
    with tempfile.TemporaryDirectory() as folder:
        one, many, wide = write_fleet(Path(folder))
        *ours_s, peer_s = best_in_turn(
            lambda: read_all(one), lambda: read_all(many), lambda: read_with_pyarrow(wide), repeats=3
        )
    for what, our_s in zip(("one concentrator", "100 streams"), ours_s, strict=True):
        work, ratio = f"Ten minutes of 100 PMUs from a pcap of {what}, against pyarrow's CSV", our_s / peer_s
        yield Figure(work, ratio, "x", "3 x", ratio <= 3, f"{our_s:.2f} s; {peer_s:.2f} s")
