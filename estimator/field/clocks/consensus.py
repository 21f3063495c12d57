"""What the graph of relations says of each clock.

A relation that rules out a change of some size ties its two clocks together. The clocks that are tied, by
whatever path, form groups, and a group weighs as much as it has sites.

- A clock has *departed* if a relation shows a change, and with ties at that size its group is the smaller.
- It is *vouched for* if, with ties at 1 % TVE, its group is a majority or a quorum.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components, minimum_spanning_tree

from estimator.field.clocks.changes import Changes
from estimator.field.statistics import Indices, Mask, Reals
from estimator.field.thresholds import (
    DISSENT_SHARE,
    FAULT_SIGMAS,
    LEAST_FAULT_US,
    QUORUM_SITES,
    WITNESS_SIGMAS,
)


@dataclass(frozen=True)
class Voters:
    """The arrays are by node. A site is named by one of its nodes."""

    site: Indices
    island: Indices
    budget_us: float
    trust: Indices  # which settles a draw: a source of known frequency has most, and then the reference


@dataclass(frozen=True)
class Departure:
    """Clocks that have left the others, in one of the comparisons."""

    nodes: Mask
    row: int
    size_us: float
    sigma_us: float
    rival: int | None  # a node that may as well have done the opposite, where there is no majority


def departures(changes: Changes, voters: Voters) -> Iterator[Departure]:
    """The clearest first. Those who have departed are no longer witnesses."""
    sigmas = np.abs(changes.gain_us) / changes.blame_sigma_us
    sigmas = np.where((sigmas > FAULT_SIGMAS) & (np.abs(changes.gain_us) > LEAST_FAULT_US), sigmas, 0.0)
    while sigmas.any():
        row, pair = (int(each) for each in np.unravel_index(sigmas.argmax(), sigmas.shape))
        sigmas[:, pair] = 0
        if found := _departure(changes, row, pair, voters):
            changes = changes.among(~found.nodes)
            sigmas[np.isnan(changes.gain_us)] = 0
            yield found


def _departure(changes: Changes, row: int, pair: int, voters: Voters) -> Departure | None:
    pairs, gain_us = changes.pairs, changes.gain_us[row]
    sigma_us = changes.blame_sigma_us[row]
    size_us = abs(float(gain_us[pair]))
    group = _groups(pairs, (np.abs(gain_us) + sigma_us < size_us / 2)[None], len(voters.site))[0]
    # The end that gained comes first, so that a draw does not depend on the order of the PMUs.
    one, other = pairs[:, pair][:: -1 if gain_us[pair] > 0 else 1]
    if group[one] == group[other]:
        return None  # other relations outvote this one
    sides = [group == group[one], group == group[other]]
    weights = [(len(set(voters.site[side].tolist())), int(voters.trust[side].sum())) for side in sides]
    if weights[0] > weights[1]:
        sides, weights, other, size_us = sides[::-1], weights[::-1], one, -size_us
    moved, still = sides
    if weights[0][0] >= QUORUM_SITES and abs(size_us) < voters.budget_us:
        return None  # so many clocks seldom move together, and a region's angles often do

    outward = moved[pairs[1]] * 1.0 - moved[pairs[0]]
    witness = np.where(outward > 0, *pairs)
    seen_us = outward * gain_us * np.sign(size_us)
    # A neighbour that is further off than the change itself has a fault of its own.
    across = np.flatnonzero(np.abs(seen_us - abs(size_us)) < abs(size_us) * (1 - DISSENT_SHARE))
    seen_us, sigma_us, own_sigma_us = seen_us[across], sigma_us[across], changes.sigma_us[row, across]
    weight = own_sigma_us**-2 / (own_sigma_us**-2).sum()
    mean_us = float(weight @ seen_us)
    # A clock turns an angle against all others alike, and the power flow does not.
    dissent = weight @ (np.square(seen_us - mean_us) - own_sigma_us**2)
    if dissent > (DISSENT_SHARE * mean_us) ** 2 or mean_us < LEAST_FAULT_US:
        return None
    found = Departure(moved, row, float(np.sign(size_us)) * mean_us, float(weight @ own_sigma_us), None)
    if weights[1][0] > 1 and weights[1] > weights[0]:
        witnesses = set(voters.site[witness[across[seen_us > WITNESS_SIGMAS * sigma_us]]].tolist())
        return found if len(witnesses) > 1 else None
    others = (voters.island == voters.island[other]) & ~moved & ~still
    if (others[pairs].any(axis=0) & np.isfinite(gain_us)).any():
        return None  # there is a consensus, and neither side is tied to it
    return found if weights[1] > weights[0] else replace(found, rival=int(other))


class Vouching:
    """Says for which clocks a change of 1 % TVE is ruled out."""

    def __init__(self, voters: Voters) -> None:
        self._voters, self._budget_us = voters, voters.budget_us
        self._known = self._tree = self._vouched = np.empty((0, 0), bool)

    def __call__(self, changes: Changes, usual_row: int) -> Mask:
        """(comparisons, nodes). Most are settled by the spanning tree of a usual one, which saves time."""
        nodes, known = len(self._voters.site), np.isfinite(changes.gain_us)
        if not np.array_equal(known[usual_row], self._known):
            self._known, self._tree = known[usual_row], _most_precise(changes[[usual_row]], nodes)[0]
            self._vouched = self._in_groups(
                changes.pairs, self._known[None], self._tree[None], self._tree[None] & False
            )
        ties = np.abs(changes.gain_us) + WITNESS_SIGMAS * changes.sigma_us < self._budget_us
        vouched = np.repeat(self._vouched, len(ties), axis=0)
        if (rows := ~ties[:, self._tree].all(axis=1) | (known != self._known).any(axis=1)).any():
            vouched[rows] = self._by_the_best(changes[rows], ties[rows])
        return vouched

    def _by_the_best(self, changes: Changes, ties: Mask) -> Mask:
        """Of many loose relations one will agree by chance, so only the best across each divide counts.

        The divides are those that the firm ties leave, which no chance makes.
        """
        pairs, known = changes.pairs, np.isfinite(changes.gain_us)
        is_firm = np.abs(changes.gain_us) + FAULT_SIGMAS * changes.sigma_us < self._budget_us
        counts = _most_precise(replace(changes, sigma_us=changes.sigma_us * ~is_firm), len(self._voters.site))
        has_moved = np.abs(changes.gain_us) > np.maximum(WITNESS_SIGMAS * changes.sigma_us, self._budget_us)
        return self._in_groups(pairs, known, ties & counts, has_moved & counts)

    def _in_groups(self, pairs: Indices, known: Mask, ties: Mask, has_moved: Mask) -> Mask:
        site, nodes = self._voters.site, len(self._voters.site)
        group, heard = _groups(pairs, ties, nodes), np.zeros((len(ties), nodes), bool)
        rows, at = np.nonzero(known)
        heard[rows, pairs[:, at]] = True
        sites = _sites_in(group, site, heard)
        of_island = _sites_in(np.arange(len(group))[:, None] * nodes + self._voters.island, site, heard)
        # A quorum that has been seen to leave a larger group does not vouch for itself.
        rows, at = np.nonzero(has_moved)
        ends, has_left = pairs[:, at], np.zeros(group.size, bool)
        has_left[group[rows, ends][sites[rows, ends] <= sites[rows, ends[::-1]]]] = True
        return np.asarray(
            (sites > 1) & ((2 * sites > of_island) | ((sites >= QUORUM_SITES) & ~has_left[group]))
        )


def errors_of(changes: Changes, site: Indices, is_sound: Mask) -> tuple[Reals, Reals]:
    """(comparisons, nodes): each clock's gain on the sound ones at other sites, and its sigma.

    A faulty clock with no such neighbour is measured through the faulty ones that have.
    """
    own, other = np.hstack([changes.pairs, changes.pairs[::-1]])
    gain_us, sigma_us = np.hstack([-changes.gain_us, changes.gain_us]), np.hstack([changes.sigma_us] * 2)
    counts, shape = (site[own] != site[other]) | ~is_sound[own], (len(gain_us), len(site))
    cells = np.arange(shape[0])[:, None] * shape[1] + own
    found = np.full((2, *shape), np.nan)
    while True:
        known_us, known_sigma_us = np.where(is_sound, 0.0, found)
        each_us, each_sigma_us = gain_us + known_us[:, other], sigma_us + known_sigma_us[:, other]
        usable = counts & np.isfinite(each_us)
        weight = each_sigma_us[usable] ** -2
        # Neighbours share the clock's own noise, and much of the grid's, so their sigmas are averaged too.
        total, *sums = (
            np.bincount(cells[usable], weight * each, found[0].size).reshape(shape)
            for each in (1.0, each_us[usable], each_sigma_us[usable])
        )
        new = np.isnan(found[0]) & (total > 0)
        found[:, new] = np.array(sums)[:, new] / total[new]
        if not (new & ~is_sound).any() or np.isfinite(found[0][:, ~is_sound]).all():
            return found[0], found[1]


def _stacked_graph(pairs: Indices, weights: Reals | Mask, nodes: int) -> csr_array:
    """All comparisons as one graph, in which each has its own copy of the nodes."""
    rows, kept = np.nonzero(weights)
    return csr_array(
        (weights[rows, kept] * 1.0, tuple(pairs[:, kept] + rows * nodes)), (len(weights) * nodes,) * 2
    )


def _groups(pairs: Indices, ties: Mask, nodes: int) -> Indices:
    """(comparisons, nodes). No two comparisons share a group's number."""
    return np.asarray(
        connected_components(_stacked_graph(pairs, ties, nodes), directed=False)[1].reshape(-1, nodes)
    )


def _most_precise(changes: Changes, nodes: int) -> Mask:
    """(comparisons, pairs): the minimum spanning tree, by sigma."""
    order = np.argsort(changes.sigma_us, axis=None, kind="stable")
    rank = np.empty(order.size)
    rank[order] = np.arange(1, order.size + 1)
    ranks = rank.reshape(changes.sigma_us.shape) * np.isfinite(changes.gain_us)
    tree = minimum_spanning_tree(_stacked_graph(changes.pairs, ranks, nodes))
    in_tree = np.zeros(order.size, bool)
    in_tree[order[tree.data.astype(np.intp) - 1]] = True
    return in_tree.reshape(ranks.shape)


def _sites_in(group: Indices, site: Indices, heard: Mask) -> Indices:
    """For each node, the number of sites that are heard in its group."""
    distinct = np.unique((group.astype(np.int64) * len(site) + site)[heard]) // len(site)
    return np.bincount(distinct, minlength=int(group.max()) + 1)[group]
