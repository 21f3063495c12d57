import numpy as np
import pytest
from numpy.testing import assert_allclose

from estimator.accuracy import Deployment, paper_times
from hil.grids import load_grid
from tests.estimator.algorithm_1 import Algorithm1

GREEDY_ORDER = (57, 35, 77, 109, 93, 29, 65, 47, 83, 450, 110, 11, 33, 91, 50, 76, 104, 85, 37, 66)

# From an independent batch solution: PMUs, frames, SASE, GT, BLSE, skew in rad/s, offset in rad.
REFERENCE = [
    (1, 30, 1.2741e-03, 1.2103e-03, 5.6447e-03, 6.0633e-04, 1.9940e-04),
    (2, 30, 6.6711e-04, 5.5216e-04, 5.7669e-03, 5.3028e-04, 1.8916e-04),
    (4, 30, 3.3481e-04, 2.7395e-04, 3.3095e-03, 4.8287e-04, 1.8322e-04),
    (8, 30, 2.2693e-04, 1.7624e-04, 2.4408e-03, 4.5267e-04, 1.7964e-04),
    (20, 30, 1.5328e-04, 1.2123e-04, 1.7227e-03, 4.3029e-04, 1.7708e-04),
    (8, 60, 1.8747e-04, 1.4430e-04, 2.6341e-03, 3.4996e-04, 1.6697e-04),
]


def armse(labels, frames, eta=1.0):
    grid = load_grid("ieee123")
    table = Deployment(grid.prior(0.5, eta), [grid.index_of(bus) for bus in labels]).armse(
        paper_times(frames)
    )
    return [*table[:, 0], *table[0, 1:]]


@pytest.mark.parametrize("row", REFERENCE)
def test_theory_matches_the_reference(row):
    assert_allclose(armse(GREEDY_ORDER[: row[0]], row[1]), row[2:], rtol=1e-4)


def test_the_prior_and_uncorrelated_loads_match_the_reference():
    assert load_grid("ieee123").prior().armse_pu == pytest.approx(6.4797e-3, rel=1e-4)
    found = armse((160, 40, 80, 110, 65, 29, 94, 49), 30, eta=0.0)
    assert_allclose(found[:4], [2.7875e-04, 1.9946e-04, 3.0888e-03, 5.1517e-04], rtol=1e-4)


def test_blse_s_true_error_equals_the_modified_riccati_recursion():
    grid, times = load_grid("ieee123"), paper_times(7)
    buses = [grid.index_of(bus) for bus in GREEDY_ORDER[:3]]
    blind = Algorithm1(grid, buses, sigma_alpha=0, sigma_beta=0)
    true = Algorithm1(grid, buses).sigma_0  # BLSE's gains act on errors that include the clocks
    for t in times:
        gain = blind.step(t, grid.voltage_pu[buses])
        kept = np.eye(len(true)) - gain @ blind.h(t)
        true = kept @ true @ kept.T + gain @ blind.r @ gain.T
    magnitude, angle = np.split(blind.voltage_variance(true), 2)
    expected = np.sqrt((magnitude + abs(grid.voltage_pu) ** 2 * angle).sum() / 122)
    assert Deployment(grid.prior(), buses).armse(times)[2, 0] == pytest.approx(expected, rel=1e-8)
