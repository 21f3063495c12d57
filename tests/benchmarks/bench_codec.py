"""The codec beside the `synchrophasor` package, and `inspect` beside a bare loop."""

import json
import struct
import subprocess
import sys
import tempfile
from binascii import crc_hqx
from cmath import polar, rect
from pathlib import Path

import numpy as np

from pmu_emulator.c37118 import DataFormat, Decoder, encode, encode_frames
from tests.benchmarks.figures import Figure, best_in_turn, best_seconds
from tests.pmu_emulator.c37118 import examples
from tests.pmu_emulator.c37118.peer import synchrophasor_frames

BLOCK_FRAMES, SINGLE_FRAMES, FILE_FRAMES = 20_000, 1000, 3_000_000
# The peer refuses a float frequency. Polar floats are our slowest case: they need a sine and a cosine.
FORMAT = DataFormat(polar=True, float_phasors=True, float_frequency=False)
CONFIGURATION = examples.configuration(examples.pmu(data_format=FORMAT), version=1)
FIELDS = struct.Struct(">HHHIIH12fhhH")

BARE_LOOP = """
import struct, sys
from binascii import crc_hqx
data = open(sys.argv[1], "rb").read()
fields = struct.Struct(">HHHIIH12fhhH")
size, good = fields.size, 0
for at in range(int.from_bytes(data[2:4]), len(data), size):
    good += fields.unpack_from(data, at)[-1] == crc_hqx(data[at : at + size - 2], 0xFFFF)
print(good)
"""


def measure():
    yield from _beside_synchrophasor()
    yield _resynchronising()
    yield _inspect()


def _beside_synchrophasor():
    """Each side goes all the way between bytes and times, STAT, complex phasors, frequency and ROCOF."""
    block = examples.block(CONFIGURATION, BLOCK_FRAMES)
    raw, frames = encode(block), encode_frames(block)[:SINGLE_FRAMES]
    peer, decoder = synchrophasor_frames(), Decoder(CONFIGURATION)
    theirs = peer.CommonFrame.convert2frame(encode(CONFIGURATION))
    nominal_hz, time_base = theirs.get_fnom(), theirs.get_time_base()
    phasors = block.pmus[0].phasors[:SINGLE_FRAMES].tolist()

    def peer_decodes(frame):
        # `CommonFrame` would check the CRC twice, and `get_measurements` would fetch more than we give.
        data = peer.DataFrame.convert2frame(frame, theirs)
        return (
            data.get_soc() + data.get_frasec()[0] / time_base,
            data._stat,  # its getter spells the bits out, which we do not
            [rect(*pair) for pair in data.get_phasors()],
            nominal_hz + data.get_freq() / 1000,
            data.get_dfreq() / 100,
        )

    def peer_encodes(row):
        pairs = list(map(polar, row))
        return peer.DataFrame(7, 0, pairs, 10, 1, [], [], theirs, examples.START_S, 1000).convert2bytes()

    def each(work, items):
        def run():
            for item in items:
                work(item)

        return run

    (ours,), (time_s, _, values, frequency_hz, _) = decoder.feed(raw), peer_decodes(frames[0])
    assert len(ours) == BLOCK_FRAMES
    expected = [ours.time_ns[0] / 1e9, *ours.pmus[0].phasors[0], ours.pmus[0].frequency_hz[0]]
    np.testing.assert_allclose([time_s, *values, frequency_hz], expected, rtol=1e-12)
    peer_decoding, peer_encoding = each(peer_decodes, frames), each(peer_encodes, phasors)
    wire = np.frombuffer(raw, np.uint8).reshape(BLOCK_FRAMES, -1)[:, 16:64].view(">f4")  # the phasors
    numbers = wire.astype(float)
    floors = lambda: wire.astype(float), lambda: numbers.astype(">f4"), each(_unpacked, frames)
    rows = (
        ("Decode a block", lambda: decoder.feed(raw), BLOCK_FRAMES, peer_decoding, 300),
        ("Encode a block", lambda: encode(block), BLOCK_FRAMES, peer_encoding, 100),
        ("Decode one frame at a time", each(decoder.feed, frames), SINGLE_FRAMES, peer_decoding, 10),
    )
    for (work, ours, count, peers, target), floor in zip(rows, floors, strict=True):
        seconds = best_in_turn(ours, peers, floor, repeats=40)
        our_us, peer_us, floor_us = 1e6 * np.divide(seconds, [count, SINGLE_FRAMES, count])
        beside = f"µs a frame: ours {our_us:.3g}, synchrophasor {peer_us:.3g}, floor {floor_us:.2g}"
        yield Figure(work, peer_us / our_us, "x", f"{target} x", peer_us >= target * our_us, beside)


def _unpacked(frame):
    return crc_hqx(frame, 0xFFFF), FIELDS.unpack(frame)


def _resynchronising():
    """The worst garbage: a claim of a 43 kB frame at every other byte."""
    small, large = (
        best_seconds(lambda size=size: Decoder().feed(b"\xaa\x31" * (size // 2)), 3)
        for size in (200_000, 2_000_000)
    )
    beside = f"{2 / large:.2f} MB/s"
    return Figure(
        "Time for ten times the worst garbage", large / small, "x", "under 20 x", large < 20 * small, beside
    )


def _inspect():
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "frames.bin"
        with path.open("wb") as file:
            file.write(encode(CONFIGURATION))
            for first in range(0, FILE_FRAMES, 100_000):
                file.write(encode(examples.block(CONFIGURATION, 100_000, first)))

        def inspect():
            program = "from hil.cli.main import main; main()"
            (stream,) = json.loads(_python(program, "inspect", path, "--json"))["streams"]
            assert (stream["data_frames"], stream["lost_frames"]) == (FILE_FRAMES, 0)

        def bare_loop():
            assert int(_python(BARE_LOOP, path)) == FILE_FRAMES

        ours_s, bare_s = best_in_turn(inspect, bare_loop, repeats=3)
    beside = f"{ours_s:.2f} s; a bare struct and checksum loop {bare_s:.2f} s"
    return Figure(
        "`inspect` on 3 million raw frames", bare_s / ours_s, "x", "over 1 x", ours_s < bare_s, beside
    )


def _python(program, *arguments):
    return subprocess.run([sys.executable, "-c", program, *arguments], check=True, capture_output=True).stdout
