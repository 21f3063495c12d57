"""A capture of what goes into a concentrator and what comes out."""

from itertools import permutations

import numpy as np
import pytest

import hil
from pmu_emulator.c37118 import Configuration, DataBlock, PhasorChannel, PmuConfig, PmuData, encode

NORTH, SOUTH = (PmuConfig(name, idcode, (PhasorChannel("VA"),)) for name, idcode in (("N", 7), ("S", 8)))
STREAMS = [
    Configuration(7, (NORTH,), 30),
    Configuration(8, (SOUTH,), 30),
    Configuration(2, (NORTH, SOUTH), 30),
]


def one_frame(stream):
    data = PmuData(np.zeros(1, np.uint16), np.full((1, 1), stream.idcode + 0j), np.full(1, 60.0), np.zeros(1))
    block = DataBlock(stream, np.array([10**18]), np.zeros(1, np.uint8), (data,) * len(stream.pmus))
    return encode(stream) + encode(block)


@pytest.mark.parametrize("streams", list(permutations(STREAMS)))
def test_the_concentrators_copy_gets_the_mark_whichever_comes_first(tmp_path, streams):
    (tmp_path / "both.bin").write_bytes(b"".join(map(one_frame, streams)))
    with hil.open_sources(tmp_path / "both.bin") as sources:
        table = sources.table().set_index("station")
    assert (
        table["stream"].to_dict() == table["VA_magnitude"].to_dict() == {"N": 7, "S": 8, "N#7": 2, "S#8": 2}
    )
