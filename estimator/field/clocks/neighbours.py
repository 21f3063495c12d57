"""Chooses the pairs of PMUs to relate, from the data alone, and groups the PMUs into sites.

Terminals at one site move as one, and may share a clock. They can show that one of them is at fault, but
are no witnesses for each other.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components, minimum_spanning_tree

from estimator.field.statistics import Indices, Phasors, Reals, zeroed
from estimator.field.thresholds import ANGLE_OVER_MAGNITUDE, NEIGHBOURS, SITE_SHARE

_ROWS_AT_ONCE = 256  # of the square of all pairs, to bound the memory
Costs = NDArray[np.float32]


def choose_pairs(voltage_us: Phasors, admittances: Phasors, island: Indices) -> tuple[Indices, Indices]:
    """Gives (2, pairs) of PMUs, and each PMU's site.

    `voltage_us` is (samples, PMUs), and `admittances` is (currents, samples, PMUs).
    """
    apart, cost = _all_pairs(voltage_us, admittances)
    elsewhere = island[:, None] != island
    np.fill_diagonal(elsewhere, True)
    apart[elsewhere] = cost[elsewhere] = np.inf
    close = np.nonzero(apart < SITE_SHARE**2 * _usual_distance(apart, voltage_us.real))
    within_sites = minimum_spanning_tree(csr_array((1.0 + apart[close].astype(float), close), apart.shape))
    site = connected_components(within_sites, directed=False)[1]
    pairs, pmus = [np.array(within_sites.nonzero())], np.arange(len(site))

    cost = np.minimum(cost, cost.T)
    # Over half of the fleet is nearer than this one, so every minority is related to somebody outside it.
    middle = np.isfinite(cost).sum(axis=1).max() // 2
    distant = np.argpartition(cost, middle, axis=1)[:, middle]
    pairs.append(np.array([pmus, distant])[:, np.isfinite(cost[pmus, distant])])
    nearest = pmus
    for _ in range(NEIGHBOURS):
        cost[site == site[nearest][:, None]] = np.inf
        nearest = cost.argmin(axis=1)
        pairs.append(np.array([pmus, nearest])[:, np.isfinite(cost[pmus, nearest])])
    return np.unique(np.sort(np.hstack(pairs), axis=0), axis=1).astype(np.intp), site


def _usual_distance(apart: Costs, magnitude_us: Reals) -> float:
    """The median pair's mean square, unless that is more than the magnitudes allow, and so a wild clock's."""
    if not (known := np.isfinite(apart)).any():
        return 0.0
    of_magnitudes = _all_pairs(magnitude_us.astype(complex), np.empty((0, 0, 0), complex))[0]
    usual, most = (float(np.quantile(each[known], 0.5, method="lower")) for each in (apart, of_magnitudes))
    return min(usual, ANGLE_OVER_MAGNITUDE**2 * most) if most else usual


def _all_pairs(voltage_us: Phasors, admittances: Phasors) -> tuple[Costs, Costs]:
    """The mean square of x_j - x_i, and what the least-squares fit of one current y of PMU i leaves of it:

    left = (Σ |x_j - x_i|² - |Σ y* (x_j - x_i)|² / Σ |y|²) / n,   over the n samples that both PMUs have.
    """
    has, x = np.isfinite(voltage_us).astype(np.float32), zeroed(voltage_us).astype(np.complex64)
    squares, parts = np.abs(x) ** 2, np.vstack([x.real, x.imag])
    apart, left = np.empty((2, x.shape[1], x.shape[1]), np.float32)
    for start in range(0, x.shape[1], _ROWS_AT_ONCE):
        own = slice(start, start + _ROWS_AT_ONCE)
        count = has[:, own].T @ has
        total = squares[:, own].T @ has + has[:, own].T @ squares - 2 * parts[:, own].T @ parts
        explained = np.zeros_like(total)
        for each in admittances:
            y = zeroed(each[:, own]).astype(np.complex64).conj() * has[:, own]
            along = y.T @ x - (y * x[:, own]).T @ has
            explained = np.fmax(explained, np.abs(along) ** 2 / ((np.abs(y) ** 2).T @ has))
        # A few samples may agree by chance.
        unknown = np.where(
            count > np.minimum(has[:, own].sum(axis=0)[:, None], has.sum(axis=0)) / 2, 0, np.inf
        )
        apart[own] = np.abs(total) / np.maximum(count, 1) + unknown
        left[own] = np.abs(total - explained) / np.maximum(count, 1) + unknown
    return apart, left
