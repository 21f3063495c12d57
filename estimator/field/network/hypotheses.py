"""The table of what may be wrong with a model or a PMU, and the odds that the readings give each entry.

An entry frees one or two causes, with a Gaussian prior as large as that fault usually is. Its Bayes factor
then follows from the causes' scores and information, without solving anything again.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from estimator.field.network.causes import indices, input_scales
from estimator.field.network.circuit import GridEquations
from estimator.field.network.posterior import Fit, Posterior
from estimator.field.network.thresholds import (
    CLEAR_ODDS,
    ELEMENT_CHANGE,
    FREE_RAD,
    GROSS_FACTOR,
    SHORTLIST,
    SMALL_FAULT,
)
from estimator.field.statistics import Indices, Reals

FaultKind = Literal["clock", "channel", "tap", "branch", "injection"]
PMU_FAULTS: tuple[FaultKind, ...] = ("clock", "channel")
GRID_FAULTS: tuple[FaultKind, ...] = ("tap", "branch", "injection")

# The log odds, before any reading, that one entry of each kind is true.
LOG_PRIOR: dict[FaultKind, float] = {
    "clock": 0,
    "channel": 0,
    "tap": 0,
    "branch": -CLEAR_ODDS,
    "injection": -CLEAR_ODDS,
}
_TRUSTED = -2 * CLEAR_ODDS  # that the reference's clock is wrong, against another's
# How large each may be: a usual size, and a gross one.
_OF_A_PMU = SMALL_FAULT, FREE_RAD
_OF_A_TAP = SMALL_FAULT, GROSS_FACTOR * SMALL_FAULT
_OF_AN_ELEMENT = ELEMENT_CHANGE, GROSS_FACTOR * ELEMENT_CHANGE


@dataclass(frozen=True)
class Hypotheses:
    """All entries of one kind. An entry with one cause has it twice, with no variance for the second."""

    kind: FaultKind
    subjects: Indices  # the PMU, channel, branch or node of each
    causes: Indices  # (2, entries)
    scales: Reals  # (2, entries)
    sizes: tuple[float, float]

    @cached_property
    def variances(self) -> Reals:
        """(2 causes, sizes, entries)"""
        return np.asarray(np.square(self.scales[:, None] * np.array(self.sizes)[:, None]))


def _evidence(variances: Reals, scores: Reals, information: Reals) -> tuple[Reals, Reals]:
    """(sizes, entries): the log Bayes factor ½ (Δχ² − log det(1 + V J)), and Δχ² = gᵀ (J + V⁻¹)⁻¹ g."""
    (v1, v2), (g1, g2), (j11, j22, j12) = variances, scores, information
    volume = np.maximum((1 + v1 * j11) * (1 + v2 * j22) - v1 * v2 * j12**2, 1.0)
    drop = (v1 * g1**2 * (1 + v2 * j22) + v2 * g2**2 * (1 + v1 * j11) - 2 * v1 * v2 * j12 * g1 * g2) / volume
    return (drop - np.log(volume)) / 2, drop


@dataclass(frozen=True)
class Hypothesis:
    kind: FaultKind
    subject: int
    causes: tuple[int, int]
    variance: tuple[float, float]
    log_prior: float
    log_odds: float
    chi_squared: float  # that it takes away
    is_open: bool = False  # a branch, whose causes are then known

    @property
    def key(self) -> tuple[FaultKind, int]:
        return self.kind, self.subject

    def opened(self) -> "Hypothesis":
        return replace(self, variance=(0.0, 0.0), is_open=True)


def _table(circuit: GridEquations, posterior: Posterior) -> dict[FaultKind, Hypotheses]:
    causes, kinds, tangent = circuit.causes, np.array(circuit.branches.kinds, str), posterior.tangent

    def single(kind: FaultKind, part: slice, subjects: Indices, sizes: tuple[float, float]) -> Hypotheses:
        own = indices(part)[subjects]
        return Hypotheses(
            kind, subjects, np.stack([own, own]), np.outer([1.0, 0.0], np.ones(len(own))), sizes
        )

    def paired(kind: FaultKind, both: Indices, scales: Reals, sizes: tuple[float, float]) -> Hypotheses:
        return Hypotheses(kind, np.arange(len(both) // 2), both.reshape(2, -1), scales.reshape(2, -1), sizes)

    reading = np.where(circuit.is_voltage, 1.0, np.abs(tangent.gain) + np.abs(tangent.point.expected))
    entries = (
        single("clock", causes.clocks, indices(causes.clocks) - causes.clocks.start, _OF_A_PMU),
        paired("channel", indices(causes.readings), np.tile(reading, 2), _OF_A_PMU),
        single("tap", causes.taps, np.flatnonzero(kinds == "transformer"), _OF_A_TAP),
        paired("branch", indices(causes.switchings), np.tile(kinds != "switch", 2) * 1.0, _OF_AN_ELEMENT),
        paired("injection", indices(causes.inputs), input_scales(circuit.prior), _OF_AN_ELEMENT),
    )
    return {each.kind: each for each in entries}


class Odds:
    """Judges entries of the table under one posterior, and keeps each one's information."""

    def __init__(self, circuit: GridEquations, posterior: Posterior, reference: int | None) -> None:
        self._circuit, self._posterior, self._reference = circuit, posterior, reference
        self._information: dict[FaultKind, Reals] = {}

    @cached_property
    def _table(self) -> dict[FaultKind, Hypotheses]:
        return _table(self._circuit, self._posterior)

    def information(self, kind: FaultKind, entries: Indices) -> Reals:
        """(3, entries): the precision that the readings give each of its causes, and the two together."""
        causes = self._table[kind].causes
        known = self._information.setdefault(kind, np.full((3, causes.shape[1]), np.nan))
        if len(new := entries[np.isnan(known[0, entries])]):
            columns, at = np.unique(causes[:, new], return_inverse=True)
            first, second = at.reshape(2, -1)
            between = self._posterior.information(self._posterior.tangent.of_causes[:, columns])
            known[:, new] = between[first, first], between[second, second], between[first, second]
        return known[:, entries]

    def opened(self, branch: int, log_prior: float) -> Hypothesis:
        """A branch's entry, to be tried whatever odds the tangent gives it."""
        table = self._table["branch"]
        log_prior -= math.log(len(table.subjects))
        causes = tuple(table.causes[:, branch].tolist())
        return Hypothesis("branch", branch, causes, (0.0, 0.0), log_prior, log_prior, 0.0, is_open=True)

    def ranked(self, kind: FaultKind, fit: Fit, log_prior: float, most: int) -> list[Hypothesis]:
        """The likeliest entries of one kind. `log_prior` is for any one of them being true."""
        table = self._table[kind]
        if not len(entries := np.arange(len(table.subjects))):
            return []
        priors = np.full(len(entries), log_prior - math.log(len(entries)))
        if kind == "clock" and self._reference is not None:
            priors[self._reference] += _TRUSTED
        if kind == "channel":  # a bad voltage fails its PMU, with no test of rivals such as an offset has
            priors -= CLEAR_ODDS * self._circuit.is_voltage
        if len(entries) > SHORTLIST:
            one, other = self._posterior.rough_scores(fit, table.causes)
            information = np.array([np.vecdot(one, one), np.vecdot(other, other), np.vecdot(one, other)])
            factor = _evidence(table.variances, fit.scores[table.causes], information)[0]
            entries = np.argsort(-factor.max(axis=0))[:SHORTLIST]
        variances, causes = table.variances[:, :, entries], table.causes[:, entries]
        factor, drop = _evidence(variances, fit.scores[causes], self.information(kind, entries))
        odds = factor + priors[entries] - math.log(len(table.sizes))
        return [
            Hypothesis(
                kind=kind,
                subject=int(table.subjects[entries[at]]),
                causes=tuple(causes[:, at].tolist()),
                # What is left of a PMU's fault must not pull the voltages.
                variance=tuple(variances[:, -1 if kind in PMU_FAULTS else size, at].tolist()),
                log_prior=float(priors[entries[at]]),
                log_odds=float(odds[size, at]),
                chi_squared=float(drop[size, at]),
            )
            for at in np.argsort(-odds.max(axis=0))[:most].tolist()
            for size in [int(odds[:, at].argmax())]
        ]
