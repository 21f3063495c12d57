"""A concentrator's frames, read in one gather, against what was sent."""

import pickle
from dataclasses import replace

import numpy as np
import pytest

from pmu_emulator.c37118 import Decoder, encode, encode_frames
from pmu_emulator.c37118.side_by_side import side_by_side
from tests.pmu_emulator.c37118 import examples

_PMUS = [examples.pmu(f"P{n}", n + 1, examples.FORMATS[7 * n % 16], extras=n % 3 == 0) for n in range(160)]
MIXED = examples.configuration(*(replace(pmu, phasors=pmu.phasors[: n % 7]) for n, pmu in enumerate(_PMUS)))
SENT = examples.block(MIXED, 60)


@pytest.mark.parametrize("field", ["phasors", "frequency_hz", "rocof_hz_s", "analogs", "digitals", "stat"])
def test_every_format_lands_in_its_own_columns(field):
    (block,) = pickle.loads(pickle.dumps(Decoder(MIXED).feed(encode(SENT))))
    sent = [getattr(pmu, field) for pmu in SENT.pmus]
    expected = np.column_stack([each for each in sent if each is not None])
    np.testing.assert_allclose(getattr(side_by_side(block), field), expected, rtol=1e-4, atol=0.006)
    np.testing.assert_allclose(getattr(block.pmus[159], field), sent[159], rtol=1e-4, atol=0.006)


def test_long_frames_are_the_same_singly_and_a_damaged_one_is_noticed():
    frames, decoder = encode_frames(SENT), Decoder(MIXED)
    singly = [side_by_side(decoder.feed(frame)[0]).phasors for frame in frames]
    np.testing.assert_array_equal(np.vstack(singly), side_by_side(decoder.feed(b"".join(frames))[0]).phasors)
    for place in (20, len(frames[0]) // 2, -1):
        damaged = examples.flipped(frames[30], place)
        for pieces in ([damaged], [b"".join([*frames[:30], damaged])]):
            assert examples.events_of(pieces, MIXED)[-1].reason == "corrupt"
