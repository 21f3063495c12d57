"""The tables of a campaign's report."""

import math
from collections.abc import Sequence

from hil.bench.reports import CHANNELS
from hil.procedures.compliance.campaign import Campaign
from hil.procedures.compliance.findings import Finding, JudgedTest
from hil.procedures.compliance.quantities import ERRORS, QUANTITIES
from hil.procedures.compliance.stream import NAME as STREAM
from hil.procedures.compliance.suite import known_test
from hil.results.check import Check, Verdict
from hil.results.sections import Cell, Listing, Table

_TIMING = {
    "pps": "signals start on 1PPS; true values are the formulas'",
    "reference": "the formulas are fitted to a reference PMU's stream",
    "none": "none: TVE cannot be judged",
}
_LOG_LINES_SHOWN = 100
_STEP_COLUMNS = {
    "step": "Step",
    "tve_response_ms": "TVE response (ms)",
    "fe_response_ms": "FE response (ms)",
    "rfe_response_ms": "RFE response (ms)",
    "delay_ms": "Delay (ms)",
    "overshoot_before_percent": "Overshoot before (%)",
    "undershoot_before_percent": "Undershoot before (%)",
    "overshoot_after_percent": "Overshoot after (%)",
    "undershoot_after_percent": "Undershoot after (%)",
}


def bench_table(campaign: Campaign) -> Table:
    setup, uncertainty = campaign.setup, campaign.setup.uncertainty
    latency = "unknown" if uncertainty.latency_ms is None else f"{uncertainty.latency_ms:g} ms"
    rows = {
        "Bench": setup.name,
        **setup.facts,
        "Timing": _TIMING[setup.timing],
        "Time": "accelerated" if setup.modelled_time else "real",
        "Rated signal": f"{setup.rated_voltage_v:g} V, {setup.rated_current_a:g} A",
        "Wired inputs": ", ".join(setup.wired),
        "Uncertainty": f"TVE {uncertainty.tve_percent:.3g} %, FE {uncertainty.fe_hz:g} Hz, "
        f"RFE {uncertainty.rfe_hz_s:g} Hz/s, time {uncertainty.time_us:g} µs, latency {latency}",
    }
    if setup.highest_hz:
        rows["Bandwidth"] = f"{setup.highest_hz:g} Hz"
    if setup.input_rate_hz:
        rows["PMU's input"] = f"{setup.input_rate_hz} sampled values a second"
    if setup.unproven:
        rows["Uncertainty"] = "unknown"
    return Table("Bench", ("Item", "Value"), list(rows.items()), on_console=False)


def margin_percent(finding: Finding) -> float | None:
    """The share of the limit that is left once the bench's uncertainty is added."""
    if finding.check.value is None or not finding.limit.value or math.isinf(finding.uncertainty):
        return None
    return round(100 * (1 - (finding.check.value + finding.uncertainty) / finding.limit.value), 1)


def verdicts_table(outcomes: Sequence[JudgedTest], of_stream: Sequence[Check]) -> Table:
    rows: list[Sequence[Cell]] = []
    for outcome in outcomes:
        margins = [
            (margin, finding)
            for finding in outcome.findings
            if (margin := margin_percent(finding)) is not None
        ]
        margin, tightest = min(margins, key=lambda pair: pair[0], default=(None, None))
        remark = QUANTITIES[tightest.quantity].label if tightest else ""
        if outcome.not_run:
            remark = "(run in part)" if outcome.observations else "(not run)"
        elif "latency_ms" in outcome.values and outcome.setup.modelled_time:
            remark = "latency (modelled)"
        name = outcome.test + (" †" if outcome.unconfirmed else "")
        if not known_test(outcome.test).in_standard:
            name = f"{outcome.test} ‡"
        errors = map(outcome.values.get, ERRORS)
        rows.append((name, outcome.verdict, len(outcome.observations), *errors, margin, remark))
    if of_stream:
        verdict = Verdict.worst(check.verdict for check in of_stream)
        rows.append((STREAM, verdict, *[None] * 5, "(every frame)"))
    columns = (
        "Test",
        "Verdict",
        "Points",
        "TVE (%)",
        "FE (Hz)",
        "RFE (Hz/s)",
        "Least margin (%)",
        "Closest to its limit",
    )
    marks = {
        "†": "A limit is unconfirmed.",
        "‡": "This project's own test and limits, no part of the standard.",
    }
    legend = [
        f"{mark} {meaning}" for mark, meaning in marks.items() if any(mark in str(row[0]) for row in rows)
    ]
    caption = " ".join(["The worst report on any phase or the positive sequence decides.", *legend])
    return Table("Verdicts", columns, rows, caption)


def clock_table(outcomes: Sequence[JudgedTest]) -> Table:
    rows = [
        (outcome.test, QUANTITIES[name].label, value, QUANTITIES[name].unit)
        for outcome in outcomes
        if known_test(outcome.test).listed_in == "clock_tests"
        for name, value in outcome.values.items()
        if name not in ERRORS
    ]
    caption = "Positive is ahead of UTC, and fast. The time until 1 % TVE may be extrapolated."
    return Table("Clock (beyond the standard)", ("Test", "Quantity", "Value", "Unit"), rows, caption)


def channels_table(outcomes: Sequence[JudgedTest]) -> Table:
    rows = [(each.test, *map(each.tve_by_channel.get, CHANNELS)) for each in outcomes if each.tve_by_channel]
    return Table("Worst TVE (%) on each channel", ("Test", *CHANNELS), rows, on_console=False)


def steps_table(outcomes: Sequence[JudgedTest]) -> Table:
    rows = [tuple(map(step.get, _STEP_COLUMNS)) for outcome in outcomes for step in outcome.steps]
    caption = (
        "The worst channel of each. Overshoot is in the step's direction and undershoot against it, "
        "before and after the transition."
    )
    return Table("Steps by direction", tuple(_STEP_COLUMNS.values()), rows, caption, on_console=False)


def uncertainty_ratio(finding: Finding) -> float | None:
    """The limit over the bench's uncertainty; None where that is nil or unknown."""
    uncertainty = _known_uncertainty(finding)
    return finding.limit.value / uncertainty if uncertainty and finding.limit.value else None


def _known_uncertainty(finding: Finding) -> float | None:
    return None if finding.check.value is None or math.isinf(finding.uncertainty) else finding.uncertainty


def margins_table(outcomes: Sequence[JudgedTest]) -> Table:
    rows = [
        (
            finding.check.name + ("" if finding.limit.confirmed else " †"),
            finding.check.value, _known_uncertainty(finding), finding.limit.value, finding.check.unit,
            margin_percent(finding), finding.check.verdict, finding.limit.source, uncertainty_ratio(finding),
        )
        for outcome in outcomes
        for finding in outcome.findings
    ]  # fmt: skip
    caption = (
        "† The limit is unconfirmed. The margin is the share of it left after the bench's uncertainty. "
        "TUR, the test uncertainty ratio, is the limit over that uncertainty."
    )
    columns = ("Check", "Worst", "Uncertainty", "Limit", "Unit", "Margin (%)", "Verdict", "Source", "TUR")
    return Table("Margins", columns, rows, caption, on_console=False, csv_name="margins.csv")


def exchange_listing(exchanges: str) -> Listing:
    lines = exchanges.splitlines()
    if (hidden := len(lines) - _LOG_LINES_SHOWN) > 0:
        half = _LOG_LINES_SHOWN // 2
        lines = [
            *lines[:half],
            f"... {hidden} more lines are in the campaign's exchanges.log ...",
            *lines[-half:],
        ]
    return Listing("Exchanges with the instruments", "\n".join(lines))
