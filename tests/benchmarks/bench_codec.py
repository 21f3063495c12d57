"""The codec beside the `synchrophasor` package, and `inspect` beside a bare loop."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from pmu_emulator.c37118 import DataFormat, Decoder, encode, encode_frames
from tests.benchmarks.figures import Figure, best_seconds
from tests.pmu_emulator.c37118 import examples
from tests.pmu_emulator.c37118.peer import synchrophasor_frames

BLOCK_FRAMES, SINGLE_FRAMES, FILE_FRAMES = 20_000, 200, 3_000_000
# The peer refuses a float frequency. Polar floats are our slowest case: they need a sine and a cosine.
FORMAT = DataFormat(polar=True, float_phasors=True, float_frequency=False)
CONFIGURATION = examples.configuration(examples.pmu(data_format=FORMAT), version=1)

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
    block = examples.block(CONFIGURATION, BLOCK_FRAMES)
    raw, frames = encode(block), encode_frames(block)[:SINGLE_FRAMES]
    peer = synchrophasor_frames()
    theirs = peer.CommonFrame.convert2frame(encode(CONFIGURATION))
    phasors = [[(abs(each), np.angle(each).item()) for each in row] for row in block.pmus[0].phasors.tolist()]
    decoder = Decoder(CONFIGURATION)
    assert len(decoder.feed(raw)[0]) == BLOCK_FRAMES

    def peer_decodes():
        for frame in frames:
            # Until its measurements are asked for, the peer holds them as the wire's integers.
            peer.CommonFrame.convert2frame(frame, theirs).get_measurements()

    def peer_encodes():
        for row in phasors[:SINGLE_FRAMES]:
            peer.DataFrame(7, 0, row, 10, 1, [], [], theirs, examples.START_S, 1000).convert2bytes()

    def decode_singly():
        for frame in frames:
            decoder.feed(frame)

    for work, ours, count, peers, target in (
        ("Decode a block of six-phasor frames", lambda: decoder.feed(raw), BLOCK_FRAMES, peer_decodes, 300),
        ("Encode a block", lambda: encode(block), BLOCK_FRAMES, peer_encodes, 100),
        ("Decode one frame at a time", decode_singly, SINGLE_FRAMES, peer_decodes, 10),
    ):
        rate, peer_rate = count / best_seconds(ours, 40), SINGLE_FRAMES / best_seconds(peers, 40)
        beside = f"{rate:,.0f} frames/s; synchrophasor {peer_rate:,.0f}"
        yield Figure(work, rate / peer_rate, "x", f"{target} x", rate >= target * peer_rate, beside)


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

        ours_s, bare_s = best_seconds(inspect, 3), best_seconds(bare_loop, 3)
    beside = f"{ours_s:.2f} s; a bare struct and checksum loop {bare_s:.2f} s"
    return Figure(
        "`inspect` on 3 million raw frames", bare_s / ours_s, "x", "over 1 x", ours_s < bare_s, beside
    )


def _python(program, *arguments):
    return subprocess.run([sys.executable, "-c", program, *arguments], check=True, capture_output=True).stdout
