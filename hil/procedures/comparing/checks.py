"""The verdict on a comparison."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from hil.procedures.comparing.account import Kind
from hil.procedures.comparing.comparison import Comparison
from hil.procedures.comparing.coverage import doubts
from hil.procedures.comparing.pair import WITHIN_LIMIT, StationPair
from hil.procedures.comparing.wording import counted, listed, time_of_day
from hil.results.check import Check, CheckKind, Verdict

_FAULTS: dict[str, tuple[Kind, ...]] = {
    "Changed values": ("changed",),
    "Shifted values": ("shifted",),
    "Invented frames": ("invented",),
    "Repeated or reordered frames": ("repeated", "reordered"),
    "Lost flags": ("flags_lost",),
    "Absent data without a flag": ("absent_unflagged",),
}
_TVE_BUDGET = 0.01  # IEEE C37.118.1


@dataclass(frozen=True)
class ForwardingLimits:
    loss_percent: float | None
    tve_percent: float | None
    delay_ms: float | None


def checks_of(comparison: Comparison, limits: ForwardingLimits) -> Iterator[Check]:
    pairs = comparison.pairs
    paired = [pair for pair in pairs if pair.account.counts["passed"]]
    blind_spots = {}
    if still := [pair.sent.name for pair in paired if not pair.account.is_lively]:
        blind_spots["Shifted values"] = (
            f"the values of {listed(still)} never change by more than the output's rounding, so a shift "
            "would not show; send them off the nominal frequency"
        )
    coarse = [pair.sent.name for pair in paired if _TVE_BUDGET < pair.account.finest_rounding < math.inf]
    if coarse and limits.tve_percent is None:
        blind_spots["Changed values"] = (
            f"the output rounds every phasor of {listed(coarse)} by over 1 % TVE, which could hide a change; "
            "use finer scales, or accept it with --tve-percent"
        )
    for name, kinds in _FAULTS.items():
        yield _fault_check(name, kinds, pairs, blind_spots.get(name))
    if limits.loss_percent is not None:
        losses = {pair: loss_percent(pair) for pair in pairs}
        yield _worst("Dropped frames", losses, limits.loss_percent, "%", "loss", "no frame was due")
    if limits.tve_percent is not None:
        errors = {pair: 100 * float(pair.account.worst_tve) for pair in pairs}
        yield _worst("TVE", errors, limits.tve_percent, "%", "tve", "no phasor was passed on")
    if limits.delay_ms is not None:
        delays = {pair: pair.account.delay_ns.quantile_ms(1) for pair in pairs if pair.received}
        if comparison.clocks_differ or None in delays.values():
            delays = {}
        yield _worst(
            "Delay",
            delays,
            limits.delay_ms,
            "ms",
            "latency",
            "it needs both sides' arrival times, on one clock",
        )
    reasons = list(doubts(comparison, judges_loss=limits.loss_percent is not None))
    verdict = Verdict.INCONCLUSIVE if reasons else Verdict.PASS
    yield Check("Everything was compared", None, None, "", verdict, "; ".join(reasons), "completeness")


def loss_percent(pair: StationPair) -> float | None:
    due = pair.account.counts["sent"] - pair.account.counts["left_out"]
    return 100 * pair.account.frames("dropped") / due if due else None


def _fault_check(
    name: str, kinds: Sequence[Kind], pairs: Sequence[StationPair], blind_spot: str | None
) -> Check:
    found = [
        (pair.sent.name, each)
        for pair in pairs
        for (kind, cause), each in pair.account.findings.items()
        if kind in kinds and cause != WITHIN_LIMIT
    ]
    frames = sum(each.frames for _, each in found)
    if not found:
        verdict = Verdict.INCONCLUSIVE if blind_spot else Verdict.PASS
        return Check(name, 0, 0, "frames", verdict, blind_spot or "", "forwarding")
    first_ns = min(int(each.stretches[0, 0]) for _, each in found)
    detail = (
        f"{counted(frames)} of {listed(station for station, _ in found)}, from {time_of_day(first_ns)} UTC"
    )
    return Check(name, frames, 0, "frames", Verdict.FAIL, detail, "forwarding")


def _worst(
    name: str,
    values: Mapping[StationPair, float | None],
    limit: float,
    unit: str,
    kind: CheckKind,
    if_none: str,
) -> Check:
    known = {pair: value for pair, value in values.items() if value is not None and not math.isnan(value)}
    if not known:
        return Check.at_most(name, None, limit, unit, detail=if_none, kind=kind)
    worst = max(known, key=known.__getitem__)
    return Check.at_most(name, known[worst], limit, unit, detail=f"the worst is {worst.sent.name}", kind=kind)
