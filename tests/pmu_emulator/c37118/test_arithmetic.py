"""The quick forms of the checksum and of polar conversion, against the plain ones."""

from binascii import crc_hqx

import numpy as np
import pytest

from pmu_emulator.c37118.checksum import checksum_for, checksums
from pmu_emulator.c37118.polar import angle_of, from_polar_by_table, from_polar_by_tangent


@pytest.mark.parametrize("size", [*range(14, 24, 2), 32, 34, 70, 1000])
def test_checksums_of_many_frames(size):
    rows = np.random.default_rng(size).integers(0, 256, (500, size), np.uint8)
    assert checksums(rows).tolist() == [crc_hqx(row.tobytes(), 0xFFFF) for row in rows]


def test_checksums_of_long_frames():
    rng = np.random.default_rng(1)
    for size in [2999, 3000, 3001, 10_016, 65_535, *rng.integers(3000, 65_535, 30).tolist()]:
        data = rng.bytes(size)
        assert checksum_for(size)(data, 0xFFFF) == crc_hqx(data, 0xFFFF)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("widest_rad", [1e-6, 7.99, 1000])
@pytest.mark.parametrize("convert", [from_polar_by_table, from_polar_by_tangent])
def test_the_quick_ways_are_as_good_as_sine_and_cosine(convert, dtype, widest_rad):
    rng = np.random.default_rng(1)
    magnitude, angle_rad = (
        rng.uniform(1, 1e6, 20_000),
        rng.uniform(-widest_rad, widest_rad, 20_000).astype(dtype),
    )
    phasors = np.empty(20_000, complex)
    convert(magnitude, angle_rad, phasors)
    assert np.abs(phasors / (magnitude * np.exp(1j * angle_rad.astype(float))) - 1).max() < 2e-15


def test_angles_in_every_quadrant_and_on_every_axis():
    parts = [0.0, -0.0, 1e-30, -1e-30, 0.3, -0.3, 7, -7, np.inf, -np.inf, np.nan]
    phasors = np.array([complex(real, imaginary) for real in parts for imaginary in parts])
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(angle_of(phasors), np.angle(phasors), rtol=1e-15)
