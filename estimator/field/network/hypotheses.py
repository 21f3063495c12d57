"""The table of what may be wrong with a model or a PMU, and the odds that the readings give each entry.

An entry frees one or two causes, with a Gaussian prior as large as that fault usually is. Its Bayes factor
then follows from the causes' scores and information, without solving anything again.
"""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from estimator.field.network.causes import indices, input_scales
from estimator.field.network.circuit import GridEquations, Tangent
from estimator.field.network.posterior import Posterior
from estimator.field.statistics import Indices, Reals

FaultKind = Literal["clock", "channel", "tap", "branch", "injection"]
PMU_FAULTS: tuple[FaultKind, ...] = ("clock", "channel")
GRID_FAULTS: tuple[FaultKind, ...] = ("tap", "branch", "injection")

# How large each may be: a usual size, and a gross one.
_CLOCK_RAD = (0.02, 1.0)  # 50 µs; a wrong phase
_CHANNEL = (0.03, 1.0)  # of its reading
_TAP = (0.01, 0.05)  # a step is 0.625 %
_BRANCH = (0.7, 4.0)  # to the tangent, a line that opens beside weak ones is several times its admittance
_INJECTION = (0.3, 1.5)  # of the node's power
_SHORTLIST = 512  # of a large grid's elements of one kind: the likeliest by a rough test get the exact one


@dataclass(frozen=True)
class Hypotheses:
    """All entries of one kind. An entry with one cause has it twice, with no variance for the second."""

    kind: FaultKind
    subjects: Indices  # the PMU, channel, branch or node of each
    causes: tuple[Indices, Indices]
    scales: Reals  # (2, entries)
    sizes: tuple[float, float]

    def only(self, entries: Indices) -> "Hypotheses":
        causes = self.causes[0][entries], self.causes[1][entries]
        return Hypotheses(self.kind, self.subjects[entries], causes, self.scales[:, entries], self.sizes)

    @property
    def variances(self) -> Reals:
        """(2 causes, sizes, entries)"""
        return np.asarray(np.square(self.scales[:, None] * np.array(self.sizes)[:, None]))

    def evidence(self, scores: Reals, information: Reals) -> tuple[Reals, Reals]:
        """(sizes, entries): the log Bayes factor, and the chi-squared that it takes away."""
        (p, q), (first, second, between) = self.variances, information
        a, b = (scores[each] for each in self.causes)
        volume = np.maximum((1 + p * first) * (1 + q * second) - p * q * between**2, 1.0)
        taken = (
            p * a**2 * (1 + q * second) + q * b**2 * (1 + p * first) - 2 * p * q * between * a * b
        ) / volume
        return (taken - np.log(volume)) / 2, taken


@dataclass(frozen=True)
class Hypothesis:
    kind: FaultKind
    subject: int
    causes: tuple[int, int]
    variance: tuple[float, float]
    log_prior: float
    log_odds: float
    chi_squared: float  # that it takes away

    @property
    def key(self) -> tuple[FaultKind, int]:
        return self.kind, self.subject


def table_of(circuit: GridEquations, tangent: Tangent) -> dict[FaultKind, Hypotheses]:
    causes, kinds = circuit.causes, np.array(circuit.branches.kinds, str)

    def single(kind: FaultKind, part: slice, subjects: Indices, sizes: tuple[float, float]) -> Hypotheses:
        own = indices(part)[subjects]
        return Hypotheses(kind, subjects, (own, own), np.outer([1.0, 0.0], np.ones(len(own))), sizes)

    def paired(kind: FaultKind, both: Indices, scales: Reals, sizes: tuple[float, float]) -> Hypotheses:
        first, second = both.reshape(2, -1)
        return Hypotheses(kind, np.arange(len(first)), (first, second), scales.reshape(2, -1), sizes)

    reading = np.where(circuit.is_voltage, 1.0, np.abs(tangent.gain) + np.abs(tangent.point.expected))
    entries = (
        single("clock", causes.clocks, indices(causes.clocks) - causes.clocks.start, _CLOCK_RAD),
        paired("channel", indices(causes.readings), np.tile(reading, 2), _CHANNEL),
        single("tap", causes.taps, np.flatnonzero(kinds == "transformer"), _TAP),
        paired("branch", indices(causes.switchings), np.tile(kinds != "switch", 2) * 1.0, _BRANCH),
        paired("injection", indices(causes.inputs), input_scales(circuit.prior), _INJECTION),
    )
    return {each.kind: each for each in entries}


class Odds:
    """Judges entries of the table under one posterior, whose information it works out once."""

    def __init__(self, table: dict[FaultKind, Hypotheses], posterior: Posterior) -> None:
        self._table, self._posterior = table, posterior
        self._information: dict[FaultKind, Reals] = {}

    def information(self, kind: FaultKind) -> Reals:
        if kind not in self._information:
            self._information[kind] = self._posterior.information(*self._table[kind].causes)
        return self._information[kind]

    def opened(self, branch: int, log_prior: float) -> Hypothesis:
        """A branch's entry, to be tried whatever odds the tangent gives it."""
        entries = self._table["branch"]
        causes = int(entries.causes[0][branch]), int(entries.causes[1][branch])
        first, second = entries.variances[:, 0, branch].tolist()
        log_prior -= math.log(len(entries.subjects))
        return Hypothesis("branch", branch, causes, (first, second), log_prior, log_prior, 0.0)

    def ranked(self, kind: FaultKind, scores: Reals, log_prior: float, most: int = 2) -> list[Hypothesis]:
        """The likeliest entries of one kind. `log_prior` is for any one of them being true."""
        entries = self._table[kind]
        if not len(entries.subjects):
            return []
        log_prior -= math.log(len(entries.subjects))
        if kind in GRID_FAULTS and len(entries.subjects) > 2 * _SHORTLIST:
            rough = entries.evidence(scores, self._posterior.rough_information(*entries.causes))[0]
            entries = entries.only(np.argsort(-rough.max(axis=0))[:_SHORTLIST])
            information = self._posterior.information(*entries.causes)
        else:
            information = self.information(kind)
        (p, q), (factor, taken) = entries.variances, entries.evidence(scores, information)
        odds = factor + log_prior - math.log(len(entries.sizes))
        size, found = odds.argmax(axis=0), []
        for at in np.argsort(-odds.max(axis=0))[:most].tolist():
            causes = int(entries.causes[0][at]), int(entries.causes[1][at])
            freed = float(p[size[at], at]), float(q[size[at], at])
            if kind in PMU_FAULTS:  # what is left of a PMU's fault must not pull the voltages
                freed = float(p[-1, at]), float(q[-1, at])
            figures = float(odds[size[at], at]), float(taken[size[at], at])
            found.append(Hypothesis(kind, int(entries.subjects[at]), causes, freed, log_prior, *figures))
        return found
