"""Ohm's law between pairs of PMUs, learned without a model. What it leaves is the difference of two clocks.

If PMU i measures the current of a line to PMU j, then whatever the grid does,

    V_j / V_i = a · (1 + b · (Y - Y0)) · exp(-j 2π f (e_j - e_i)),      Y = I_i / V_i

No clock moves Y, so b can be fitted to the grid's own movement. It is fitted to second differences, which a
drift does not reach. The constant a is never known, so only changes between two times are measured.
Most pairs are merely near each other, and then the law holds roughly; `changes` says how roughly.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from estimator.field.clocks.means import Means
from estimator.field.clocks.neighbours import choose_pairs
from estimator.field.outcome import Neighbourhood
from estimator.field.statistics import Indices, Mask, Phasors, Reals, excess, median, ratio, zeroed
from estimator.field.thresholds import (
    BLOCKS,
    LEAST_SECONDS,
    LINE_ANGLE_RAD,
    LONG_LAG_S,
    MEMORY_S,
    NEIGHBOURS,
)

SPANS = (1, BLOCKS // 2, BLOCKS)  # in blocks: the lengths of the means that are compared
WHOLE = len(SPANS) - 1  # the span of a second
BEND_MEDIAN = 1.65  # the median size of a second difference of unit white noise
LEAST_SCATTER = 1e-6  # of a phasor: float32 holds no more, and a simulation may have no noise at all
_REWEIGHTINGS = 3


@dataclass(frozen=True)
class Scatter:
    """The median size of some differences, in rows. A complex one is of the magnitude, and of the angle."""

    residual_us: Phasors  # (rows, pairs) of what each relation leaves
    voltage_us: Phasors  # (rows, nodes)
    admittance: Reals  # (rows, currents)

    def __getitem__(self, rows: Indices) -> "Scatter":
        return Scatter(self.residual_us[rows], self.voltage_us[rows], self.admittance[rows])

    def with_noise_of_blocks(self) -> "Scatter":
        """For rows of `SPANS`. A few long means may agree by chance, but hold the many blocks' noise."""

        def floored(values: Any) -> Any:
            parts = np.ascontiguousarray(values).view(np.float32)
            return np.maximum(parts, parts[0] / np.sqrt(SPANS, dtype=np.float32)[:, None]).view(values.dtype)

        return Scatter(floored(self.residual_us), floored(self.voltage_us), floored(self.admittance))


class Relations:
    """Learned from `minute`, whose first nodes are PMUs. Any further one is a source, related to them all.

    Attributes:
        pairs: (2, pairs) of nodes. The first of each has the current.
        scatter: Of the minute's second differences, with a row for each of `SPANS`.
        seconds: (nodes,) of data that each had.
        us_per_flow: (currents,) the most that a unit change of each admittance is taken to turn an angle.
        unexplained: (pairs,) the share of its movement that its current leaves; 0 for a line or a source.
        clock, site: (nodes,) the first node that shares each one's.
        witnesses: (most, nodes) the pairs that relate each node best to other sites, one for each; then -1.
    """

    def __init__(
        self,
        minute: Means,
        pmu_of_current: Indices,
        island: Indices,
        same_clock: Sequence[Sequence[int]],
        us_per_rad: float,
    ) -> None:
        self.pmus, self.nodes, self.us_per_rad = len(island), minute.voltage_us.shape[1], us_per_rad
        self.island = np.r_[island, np.zeros(self.nodes - self.pmus, np.intp)]
        self.currents_of = _currents_of(pmu_of_current, self.nodes)
        self.seconds = np.isfinite(minute.voltage_us).reshape(-1, BLOCKS, self.nodes).any(axis=1).sum(axis=0)
        self.is_learned: Mask = self.seconds >= LEAST_SECONDS
        voltages, admittances = zip(*_bends(minute, self.is_learned), strict=True)

        # A clock may have moved at the same time as the grid, so only usual movement is learned from.
        size = np.abs(np.hstack([voltages[1][:, : self.pmus], admittances[1]]))
        moved = zeroed(ratio(size, median(size))).max(axis=1)
        weight = ratio(np.median(moved), np.maximum(moved, np.median(moved)), 1.0)[:, None] ** 2
        x, y = (np.asarray(each * weight, complex) for each in (voltages[1], with_no_current(admittances[1])))
        pairs, site = choose_pairs(
            x[:, : self.pmus], y[:, self.currents_of[:, : self.pmus]].swapaxes(0, 1), island
        )
        sources = [
            (pmu, node) for node in range(self.pmus, self.nodes) for pmu in np.flatnonzero(island == 0)
        ]
        self.pairs = np.hstack([pairs, np.array(sources, np.intp).reshape(-1, 2).T])
        self._fit(x, y)
        some = with_no_current(minute.admittance[::BLOCKS])
        self._usual_admittance = zeroed(median(some.real) + 1j * median(some.imag))
        self.scatter = self.scatter_of(voltages, admittances).with_noise_of_blocks()
        flows = np.abs(self._usual_admittance) > 0
        largest = np.abs(self._usual_admittance)[self.currents_of].max(axis=0)[pmu_of_current]
        self.us_per_flow = ratio(LINE_ANGLE_RAD * abs(us_per_rad), largest, np.inf).astype(np.float32)
        self.has_no_current = ~flows[self.currents_of[:, self.pairs]].any(axis=(0, 1)) & (
            self.pairs < self.pmus
        ).all(axis=0)

        self.usual_rate_us_s = self._usual_rate_us_s(minute.over(BLOCKS))

        # Angles that are equal in every frame are one measurement under two names.
        angle_us = minute.voltage_us.imag[::BLOCKS]
        copies = pairs[:, median(np.abs(angle_us[:, pairs[0]] - angle_us[:, pairs[1]])) < LEAST_SCATTER]
        declared = [(group[0], other) for group in same_clock for other in group[1:]]
        shared = np.hstack([copies, np.array(declared, np.intp).reshape(-1, 2).T])
        self.clock = _first_in_group(shared, self.nodes)
        of_sites = np.array([np.arange(self.pmus), np.unique(site, return_index=True)[1][site]])
        self.site = _first_in_group(np.hstack([shared, of_sites]), self.nodes)
        self.witnesses = self._best_witnesses()

    @property
    def neighbourhood(self) -> Neighbourhood:
        pmus, scatter_us = self.pmus, self.scatter.residual_us[-1]
        # A flow that moves an angle moves a magnitude too, and a jittery time pulse does not.
        jitter_us = np.r_[np.sqrt(excess(scatter_us.imag, 2 * scatter_us.real)) / BEND_MEDIAN, np.nan]
        others = np.r_[self.pairs.sum(axis=0), -1][self.witnesses] - np.arange(self.nodes)
        return Neighbourhood(
            island=self.island[:pmus],
            first_on_clock=self.clock[:pmus],
            neighbours=np.where((self.witnesses >= 0) & (others < pmus), others, -1).T[:pmus, :NEIGHBOURS],
            jitter_us=zeroed(np.fmin.reduce(jitter_us[self.witnesses], axis=0))[:pmus],
        )

    def left_us(self, moved_us: Phasors, flowed: Phasors, admittance: Phasors | None = None) -> Phasors:
        """(rows, pairs): what each relation leaves of these changes of the voltages and of the admittances.

        With the `admittance` from which they start, the change of log(1 + b (Y - Y0)) is exact; without it,
        it is taken to be small. A current that is missing predicts nothing.
        """
        apart_us = moved_us.take(self.pairs[1], axis=1) - moved_us.take(self.pairs[0], axis=1)
        if not flowed.shape[1]:
            return np.asarray(apart_us)
        slope = (self._slope_us / self.us_per_rad).astype(flowed.dtype)
        change = slope * with_no_current(zeroed(flowed)).take(self._current, axis=1)
        if admittance is not None:
            unusual = zeroed(with_no_current(admittance) - self._usual_admittance).astype(flowed.dtype)
            change = change / (1 + slope * unusual.take(self._current, axis=1))
            change.real, change.imag = (
                np.log1p(change.real * (2 + change.real) + change.imag**2) / 2,
                np.arctan2(change.imag, 1 + change.real),
            )
        return np.asarray(apart_us - change * self.us_per_rad)

    def scatter_of(self, voltages: Sequence[Phasors], admittances: Sequence[Phasors]) -> Scatter:
        """A row for each sample of differences."""

        def typical(values: Phasors) -> Phasors:
            least_us = LEAST_SCATTER * abs(self.us_per_rad)
            return np.asarray(
                median(np.abs(values.real)) + least_us + 1j * (median(np.abs(values.imag)) + least_us)
            )

        least = LEAST_SCATTER * np.abs(self._usual_admittance[:-1])
        return Scatter(
            np.array(
                [typical(self.left_us(x, y)) for x, y in zip(voltages, admittances, strict=True)],
                np.complex64,
            ),
            np.array([typical(x) for x in voltages], np.complex64),
            np.array([median(np.abs(y)) + least for y in admittances], np.float32),
        )

    def _fit(self, x: Phasors, y: Phasors) -> None:
        """Takes the best current of either end, and turns each pair so that it is the first PMU's."""
        apart, y = x[:, self.pairs[1]] - x[:, self.pairs[0]], zeroed(y)
        has, apart = np.isfinite(apart), zeroed(apart)
        candidates = np.vstack([self.currents_of[:, end] for end in self.pairs])
        explained = [
            np.abs(_slope(apart, cause := y[:, each] * has)) ** 2 * _power(cause) for each in candidates
        ]
        best = np.argmax(explained, axis=0)
        turned = best >= len(self.currents_of)
        self._current = candidates[best, np.arange(len(best))]
        self.pairs = np.where(turned, self.pairs[::-1], self.pairs)
        apart, cause = np.where(turned, -apart, apart), y[:, self._current] * has
        self._slope_us = _slope(apart, cause)
        for _ in range(_REWEIGHTINGS):  # with Cauchy's weights, so that a clock's step does not enter
            miss = np.where(has, np.abs(apart - self._slope_us * cause), np.nan)
            root = zeroed(1 / np.sqrt(1 + ratio(miss, 2 * median(miss)) ** 2))
            self._slope_us = _slope(apart * root, cause * root)
        # A current that explains no more than chance would adds only its noise: James and Stein's shrinkage.
        share = ratio(_power(self._slope_us * cause * root), _power(apart * root))
        self.unexplained = np.maximum(1 - share, 0) * (self.pairs < self.pmus).all(axis=0)
        chance = ratio(2, self.seconds[self.pairs].min(axis=0))
        self._slope_us *= ratio(np.maximum(share - chance, 0), share * (1 - chance))

    def _usual_rate_us_s(self, seconds: Means) -> float:
        """At which even the stillest quarter of the pairs keep parting, which is no bad clock's doing."""
        lag = min(LONG_LAG_S, len(seconds.time_s) // 2)
        moved = (each[lag:] - each[:-lag] for each in (seconds.voltage_us, seconds.admittance))
        parted = excess(median(np.abs(self.left_us(*moved).imag)), self.scatter.residual_us[-1].imag)
        parted = np.sort(parted[np.isfinite(self.scatter.residual_us[-1])])
        return float(np.sqrt(parted[len(parted) // 4])) / lag if len(parted) > 2 else 0.0

    def _best_witnesses(self) -> Indices:
        own, other = np.hstack([self.pairs, self.pairs[::-1]])
        table, sites = np.full((NEIGHBOURS + 2, self.nodes), -1), [{each} for each in self.site.tolist()]
        order = np.argsort(np.tile(self.scatter.residual_us[-1].imag, 2), kind="stable")
        for at, node, site in zip(
            order.tolist(), own[order].tolist(), self.site[other[order]].tolist(), strict=True
        ):
            if site not in sites[node] and len(sites[node]) <= len(table):
                table[len(sites[node]) - 1, node] = at % self.pairs.shape[1]
                sites[node].add(site)
        return table


def with_no_current(admittance: NDArray[Any]) -> NDArray[Any]:
    """With a last column of zeros, which is what the current numbered -1 reads."""
    return np.concatenate([admittance, np.zeros((len(admittance), 1), admittance.dtype)], axis=1)


def _bends(minute: Means, learned: Mask) -> list[tuple[Phasors, Phasors]]:
    """For each of `SPANS`, second differences of the means of the voltages and of the admittances."""
    values = np.hstack([minute.voltage_us + np.where(learned, 0, np.nan), minute.admittance])
    sums, counts = (
        np.cumsum(np.vstack([0 * each[:1], each]), axis=0) for each in (zeroed(values), np.isfinite(values))
    )
    found: list[tuple[Any, Any]] = []
    for span in SPANS:
        bends = []
        # A step spoils second differences for twice their lag, and that must be under half of the data.
        for lag in (BLOCKS, LONG_LAG_S * BLOCKS)[: 1 + (len(values) > LONG_LAG_S * 6 * BLOCKS)]:
            first = np.unique(np.linspace(0, len(values) - span - 2 * lag, MEMORY_S).astype(np.intp))
            at = first + lag * np.arange(3)[:, None]
            means = ratio(sums[at + span] - sums[at], counts[at + span] - counts[at], np.nan)
            bends.append(means[0] - 2 * means[1] + means[2])
        voltage_us, admittance = np.hsplit(np.vstack(bends).astype(np.complex64), [len(learned)])
        found.append((voltage_us, admittance))
    return found


def _currents_of(pmu_of_current: Indices, nodes: int) -> Indices:
    """(most currents, nodes): each node's currents, then -1."""
    table, count = np.full((np.bincount(pmu_of_current, minlength=1).max() or 1, nodes), -1), [0] * nodes
    for current, pmu in enumerate(pmu_of_current.tolist()):
        table[count[pmu], pmu] = current
        count[pmu] += 1
    return table


def _power(values: Phasors) -> Reals:
    return np.asarray((values.real**2 + values.imag**2).sum(axis=0))


def _slope(effect: Phasors, cause: Phasors) -> Phasors:
    return np.asarray(ratio((cause.conj() * effect).sum(axis=0), _power(cause)), cause.dtype)


def _first_in_group(links: Indices, nodes: int) -> Indices:
    graph = csr_array((np.ones(links.shape[1]), tuple(links)), (nodes, nodes))
    group = connected_components(graph, directed=False)[1]
    return np.asarray(np.unique(group, return_index=True)[1][group])
