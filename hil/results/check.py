"""A measured value beside its limit, and the verdict on it."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from enum import StrEnum
from typing import Literal

CheckKind = Literal[
    "tve", "raw_tve", "magnitude_error", "phase_error", "fe", "rfe",
    "response_time", "delay", "overshoot", "latency",
    "offset", "skew", "drift", "time_flags", "time_tags", "fault",
    "skew_error", "skew_consistency", "skew_convergence", "offset_consistency",
    "completeness", "regression", "diagnosis", "forwarding", "loss", "other",
]  # fmt: skip


class Verdict(StrEnum):
    """The outcome of a check or of a whole result. Each member equals its lower-case name.

    Attributes:
        PASS: The value is shown to be within its limit.
        FAIL: The value is shown to be beyond its limit.
        INCONCLUSIVE: The evidence shows neither.
    """

    PASS = "pass"
    FAIL = "fail"
    INCONCLUSIVE = "inconclusive"

    @staticmethod
    def worst(verdicts: Iterable[Verdict]) -> Verdict:
        """Combine several verdicts into one.

        Args:
            verdicts: Any number of verdicts.

        Returns:
            FAIL if any fails; PASS if all pass and there is at least one; otherwise INCONCLUSIVE.
        """
        seen = set(verdicts)
        if Verdict.FAIL in seen:
            return Verdict.FAIL
        return Verdict.PASS if seen == {Verdict.PASS} else Verdict.INCONCLUSIVE


def guard_band_verdict(least: float, most: float, limit: float) -> Verdict:
    """Judge an uncertain value against an upper limit. This is the only guard-band rule.

    Args:
        least: The value less its uncertainty.
        most: The value plus its uncertainty, which need not be the same on both sides.
        limit: The largest value allowed.

    Returns:
        FAIL if even `least` is beyond the limit, PASS if even `most` is within it, otherwise
        INCONCLUSIVE. A bound that is NaN proves nothing.
    """
    if least > limit:
        return Verdict.FAIL
    return Verdict.PASS if most <= limit else Verdict.INCONCLUSIVE


@dataclass(frozen=True)
class Check:
    """A measured value beside its limit, and the verdict on it.

    Args:
        name: What was checked, for people to read.
        value: What was measured; None if it is unknown or is no number.
        limit: The largest value allowed; None if the check has no number.
        unit: The unit of `value` and `limit`.
        verdict: Pass, fail or inconclusive.
        detail: The reason for the verdict, in plain words.
        kind: What was checked, for programs to select by: "tve", "skew_error", "completeness" and so
            on. docs/api.md lists them.
    """

    name: str
    value: float | None
    limit: float | None
    unit: str
    verdict: Verdict
    detail: str = ""
    kind: CheckKind = "other"

    @staticmethod
    def at_most(
        name: str,
        value: float | None,
        limit: float,
        unit: str,
        *,
        guard: float = 0.0,
        detail: str = "",
        kind: CheckKind = "other",
    ) -> Check:
        """Check a value against an upper limit, with a guard band.

        Args:
            name: What is checked, for people to read.
            value: What was measured; None or NaN if it is unknown.
            limit: The largest value allowed.
            unit: The unit of `value`, `limit` and `guard`.
            guard: The uncertainty of `value`.
            detail: The reason for the verdict, in plain words.
            kind: What is checked, for programs to select by.

        Returns:
            The check. It is inconclusive with no value, or with one within `guard` of the limit.
        """
        if value is None or math.isnan(value):
            return Check(name, None, limit, unit, Verdict.INCONCLUSIVE, detail, kind)
        verdict = guard_band_verdict(value - guard, value + guard, limit)
        return Check(name, float(value), limit, unit, verdict, detail, kind)
