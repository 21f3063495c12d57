"""Accuracy classes, STAT bits, time bases, uneven stamps and channel names."""

import numpy as np
import pytest
from pydantic import ValidationError

from pmu_emulator.phasor_level.settings import PhasorLevelSettings
from tests.pmu_emulator.phasor_level.playing import QUIET, START_NS, make, play

TURNS = np.exp(-2j * np.pi / 3 * np.arange(3))


@pytest.mark.parametrize(
    ("accuracy", "minutes"), [(0.1, (5, 5)), (0.2, (10, 10)), (0.5, (20, 30)), (1, (40, 60))]
)
def test_transformers_fill_the_limits_of_their_class(accuracy, minutes):
    keys = QUIET | {"voltage_class": accuracy, "current_class": accuracy, "rate": 2}
    frames = np.array([play(make(1, seed=seed, **keys)).phasors for seed in range(25)])
    assert (frames[:, 0] == frames[:, 1]).all()
    for first, size, limit_minutes in zip((0, 4), (2401.8, 100), minutes, strict=True):
        gains = frames[:, 0, first + 1 : first + 4] / (size * TURNS)
        assert np.allclose(frames[:, 0, first] / size, gains.mean(axis=1), atol=1e-6)
        for shares in (100 * (abs(gains) - 1) / accuracy, 60 * np.angle(gains, deg=True) / limit_minutes):
            assert -1.001 < shares.min() < -0.85 < 0.85 < shares.max() < 1.001
            assert np.ptp(shares, axis=1).mean() > 0.7  # 1 for three independent phases


def test_a_class_leaves_the_other_kind_alone_and_an_unknown_one_is_refused():
    assert np.allclose(play(make(1, current_class=1)).phasors[:, :4], play(make(1)).phasors[:, :4], rtol=1e-6)
    with pytest.raises(ValidationError, match=r"0\.1, 0\.2, 0\.5 or 1"):
        PhasorLevelSettings(voltage_class=0.3)


@pytest.mark.parametrize("bit", range(16))
def test_any_stat_bit_can_be_set(bit):
    assert set(play(make(1, stat=1 << bit, edition=2005)).stat) == {1 << bit}


def test_a_time_base_and_channel_names_reach_the_wire():
    pmu = make(1, time_base=1000, channels=("V1", "I1"), channel_names={"I1": "Line 7"})
    assert [int.from_bytes(frame[11:14]) for frame in play(pmu).frames[:4]] == [0, 33, 67, 100]
    channels = pmu.configuration.pmus[0].phasors
    assert [(each.name, each.kind) for each in channels] == [("V1", "voltage"), ("Line 7", "current")]


def test_uneven_stamps_have_their_sigma_and_the_truth_has_the_same():
    pmu = make(30, stamp_jitter_us=200, time_base=2**24 - 1)
    played = play(pmu)
    assert np.std(played.time_s - np.arange(900) / 30) == pytest.approx(200e-6, rel=0.1)
    assert (played.phasors == play(make(30)).phasors).all()
    (true,) = pmu.meter.truth(0, 30)
    assert ((true.stamp_ns - START_NS) / 1e9 == played.time_s).all()
