"""What a test found: each quantity's worst value, its check and its curves."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike

from hil.bench.interface import Mode, Setup
from hil.bench.signal import Floats, Modulation
from hil.procedures.compliance.observation import Observation
from hil.procedures.compliance.quantities import QUANTITIES, Limit, Limits
from hil.procedures.compliance.stream import Audited
from hil.results.check import Check, Verdict, guard_band_verdict

_BENCH = "the bench's uncertainty"


@dataclass(frozen=True)
class Curve:
    """A quantity against what the test sweeps."""

    quantity: str
    series: str
    x: Floats
    y: Floats


@dataclass(frozen=True)
class Finding:
    quantity: str
    check: Check
    limit: Limit
    uncertainty: float  # how far above the value the truth may be


@dataclass
class JudgedTest:
    """One test's findings, gathered while it is judged."""

    test: str
    mode: Mode
    setup: Setup
    limits: Limits
    observations: Sequence[Observation]
    doubts: list[str] = field(default_factory=list)  # while there is one, nothing passes
    not_run: str | None = None
    bench_causes: dict[str, str] = field(default_factory=dict)  # by quantity: why the bench may be at fault
    findings: list[Finding] = field(default_factory=list)
    other_checks: list[Check] = field(default_factory=list)
    values: dict[str, float | None] = field(default_factory=dict)  # the worst of each quantity
    tve_by_channel: dict[str, float | None] = field(default_factory=dict)
    curves: list[Curve] = field(default_factory=list)
    steps: list[dict[str, str | float]] = field(default_factory=list)  # a step test's values, by direction
    other_tests: Sequence[Observation] = ()  # the rest of the campaign
    played_files: Sequence[Audited] = ()

    @property
    def checks(self) -> list[Check]:
        return [*(finding.check for finding in self.findings), *self.other_checks]

    @property
    def verdict(self) -> Verdict:
        return Verdict.worst(check.verdict for check in self.checks)

    @property
    def unconfirmed(self) -> bool:
        return any(not finding.limit.confirmed for finding in self.findings)

    def judge_points(
        self,
        quantity: str,
        errors: Sequence[tuple[Observation, float]],
        detail: str,
        *,
        doubt: str = "",
        limit: Limit | None = None,
    ) -> None:
        """Judge the worst of each point's TVE, FE or RFE. The points may differ in their uncertainty."""
        least, most = np.array(
            [seen.bounds(quantity, error, self.setup.uncertainty) for seen, error in errors]
        ).T
        if quantity == "tve_percent":
            least = np.fmax(least, [self._least_magnitude_error(seen) for seen, _ in errors])
        widest, _ = errors[int(np.argmax(np.nan_to_num(most, nan=-1)))]
        self.judge(
            quantity,
            largest([error for _, error in errors]),
            detail,
            bounds=(float(np.fmax.reduce(least)), float(np.fmax.reduce(most))),
            doubt=doubt,
            limit=limit,
            spread_by=" and ".join([_BENCH, *widest.player.causes]),
        )

    def _least_magnitude_error(self, seen: Observation) -> float:
        """A player's drift turns a steady phasor, but cannot change its size."""
        if not seen.player.time_us or isinstance(seen.point.signal.change, Modulation):
            return math.nan
        error = 100 * largest([abs(ratio) - 1 for ratio in seen.ratios.values()])
        unturned = replace(seen, player=replace(seen.player, time_us=0.0))
        return unturned.bounds("tve_percent", error, self.setup.uncertainty)[0]

    def judge(
        self,
        quantity: str,
        value: float,
        detail: str,
        *,
        guard: float = 0.0,
        bounds: tuple[float, float] | None = None,
        doubt: str = "",
        limit: Limit | None = None,
        spread_by: str = _BENCH,
    ) -> None:
        """Record the value, and check it if it has a limit. The truth is in `bounds`, or within `guard`."""
        known = self.values[quantity] = None if math.isnan(value) else float(value)
        if (limit := limit or self.limits.get(self.test, quantity)) is None:
            return
        least, most = bounds or (abs(value) - guard, abs(value) + guard)
        verdict = guard_band_verdict(least, most, limit.value)
        if known is None:
            verdict, detail = Verdict.INCONCLUSIVE, doubt or "no usable frame gave a value"
        elif verdict == Verdict.FAIL and quantity in self.bench_causes:
            verdict, detail = Verdict.INCONCLUSIVE, f"beyond the limit, but {self.bench_causes[quantity]}"
        elif verdict == Verdict.INCONCLUSIVE:
            cause = f"with {spread_by}"
            if self.doubts:
                cause += " and what is missing"
            span = f"{cause} it lies between {max(least, 0):.3g} and {most:.3g}"
            detail += f"; {doubt if math.isinf(most) else span}"
        elif verdict == Verdict.PASS and (doubt or self.doubts):
            verdict, detail = Verdict.INCONCLUSIVE, f"within the limit, but {doubt or self.doubts[0]}"
        detail += "" if limit.confirmed else " (unconfirmed limit)"
        about = QUANTITIES[quantity]
        size = None if known is None else abs(known)
        check = Check(
            f"{self.test}: {about.label}", size, limit.value, about.unit, verdict, detail, about.kind
        )
        self.findings.append(Finding(quantity, check, limit, 0.0 if size is None else most - size))


def largest(values: ArrayLike) -> float:
    """The largest size, leaving out NaN; NaN if there is nothing else."""
    return float(np.fmax.reduce(np.abs(values), axis=None, initial=np.nan))


def tve_percent(observation: Observation) -> Floats:
    """(channels, frames)."""
    ratios = np.array(list(observation.ratios.values()), complex)
    return np.asarray(100 * abs(ratios.reshape(len(ratios), len(observation.time_s)) - 1))
