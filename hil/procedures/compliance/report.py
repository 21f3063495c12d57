"""A judged campaign as a result that a lab can file."""

from collections.abc import Iterator, Sequence
from dataclasses import astuple
from typing import Any

from hil.procedures.compliance import tables, tracing
from hil.procedures.compliance.campaign import Campaign
from hil.procedures.compliance.evidence import Evidence
from hil.procedures.compliance.findings import JudgedTest
from hil.procedures.compliance.judging import judge_tests
from hil.procedures.compliance.plots import channels_plot, plot_of
from hil.procedures.compliance.quantities import ERRORS, Limits
from hil.procedures.compliance.statistics import points_table
from hil.procedures.compliance.stream import frames_table, stream_checks, stream_notes
from hil.procedures.compliance.suite import known_test, tests_for
from hil.procedures.compliance.unjudged import unjudged_findings
from hil.results.check import Check, Verdict
from hil.results.result import Result
from hil.results.sections import Listing, Section, Table

SIGN_OFF = Table(
    "Sign-off",
    ("", "Name", "Date", "Signature"),
    [(role, "", "", "") for role in ("Tested by", "Approved by")],
    on_console=False,
    closes=True,
)
_TEMPERATURE = "temperature (the frequency test at 0 and 50 °C)"
_SMALLEST_UNCERTAINTY_RATIO = 4
_MOST_REPLAYS_SHOWN = 20  # on the console, where a note names the files anyway


def campaign_result(evidence: Evidence, limits: Limits) -> Result:
    campaign = evidence.campaign
    outcomes = judge_tests(campaign, evidence.observations, limits, evidence.played_files)
    checks = [check for outcome in outcomes for check in outcome.checks]
    checks += (of_stream := list(stream_checks(evidence.audits)))
    if (unwired := _unwired(outcomes)) and not campaign.left_out:
        detail = f"the PMU also reports {', '.join(unwired)}, which the bench could not judge"
        checks.append(
            Check("every channel is tested", None, None, "", Verdict.INCONCLUSIVE, detail, "completeness")
        )
    standard = [outcome for outcome in outcomes if _in_standard(outcome)]
    partial = campaign.quick or campaign.left_out or unwired or any(outcome.not_run for outcome in standard)
    partial = partial or any(not each.sha256 for each in evidence.recordings)
    station, profile = (
        evidence.device.get("Station", "nothing measured"),
        "quick" if campaign.quick else "full",
    )
    playback = {
        "ideal_player": evidence.ideal_player,
        "replay": evidence.replays,
        "recordings": evidence.recordings,
    }
    identifier = tracing.report_id(evidence, checks)
    return Result(
        f"PMU qualification{' (partial)' if partial else ''}: {station}, {campaign.mode}",
        checks,
        {
            "standard": campaign.edition.name,
            "class": campaign.mode.pmu_class,
            "nominal_hz": campaign.mode.nominal_hz,
            "rate": campaign.mode.rate,
            "harmonic_phase": campaign.harmonic_phase,
            "complete": not partial,
            "not_tested": _not_tested(campaign, outcomes),
            "ambient": campaign.ambient,
            "device": evidence.device,
            **{
                key: [_test_entry(each) for each in outcomes if known_test(each.test).listed_in == key]
                for key in ("tests", "clock_tests", "own_tests")
            },
            "not_applicable": campaign.not_applicable,
            "frames": evidence.frames,
            "report_id": identifier,
            **tracing.provenance_keys(evidence),
            **(playback if campaign.playlist else {}),
        },
        [
            *_notes(campaign, outcomes, limits),
            *unjudged_findings(evidence, outcomes, limits),
            *stream_notes(evidence.audits),
            *tracing.notes(evidence),
            *evidence.notes,
        ],
        [
            each
            for each in _sections(evidence, outcomes, of_stream, limits)
            if not isinstance(each, Table) or each.rows
        ],
        {
            "Campaign": campaign.id,
            "Report": identifier,
            "Exported" if campaign.playlist else "Started": campaign.started,
            "Exported with" if campaign.playlist else "Measured with": campaign.software,
            "Limits": limits.name,
            "Profile": f"{profile}, {len(campaign.points)} points, {campaign.signal_s} s of signal",
            "Harmonic phase": campaign.harmonic_phase,
        },
        summary=tracing.summary(evidence),
        report_id=identifier,
    )


def _not_tested(campaign: Campaign, outcomes: Sequence[JudgedTest]) -> list[str]:
    measured = {
        outcome.test for outcome in outcomes if any(value is not None for value in outcome.values.values())
    }
    if "latency" in campaign.not_run:
        measured.discard("latency")
    return [*(test.name for test in tests_for(campaign.mode) if test.name not in measured), _TEMPERATURE]


def _in_standard(outcome: JudgedTest) -> bool:
    return known_test(outcome.test).in_standard


def _unwired(outcomes: Sequence[JudgedTest]) -> list[str]:
    seen = next((outcome.observations[0] for outcome in outcomes if outcome.observations), None)
    return [] if seen is None else [name for name in seen.reported if name not in seen.ratios]


def _test_entry(outcome: JudgedTest) -> dict[str, Any]:
    return {
        "name": outcome.test,
        "verdict": outcome.verdict,
        **dict.fromkeys(ERRORS),
        **outcome.values,
        "tve_percent_by_channel": outcome.tve_by_channel,
        **({"steps": outcome.steps} if outcome.steps else {}),
        "points": len(outcome.observations),
        "unconfirmed_limit": outcome.unconfirmed,
        "not_run": outcome.not_run,
    }


def _notes(campaign: Campaign, outcomes: Sequence[JudgedTest], limits: Limits) -> Iterator[str]:
    yield "Pre-compliance, not certification: the limits are from secondary sources, not the standard."
    yield f"Standard: {campaign.edition.name}."
    yield f"Not tested: {', '.join(_not_tested(campaign, outcomes))}."
    if limits.lab_text:
        yield f"Limits: {limits.name}."
    if campaign.quick:
        yield "Partial: the quick profile takes only the worst-case points, so a pass is no qualification."
    if campaign.left_out:
        yield f"Partial: these tests were not asked for: {', '.join(campaign.left_out)}."
    if cut := [outcome.test for outcome in outcomes if outcome.not_run and _in_standard(outcome)]:
        yield f"Partial: these tests were not run in full: {', '.join(cut)}."
    yield from (f"Not applicable: {why}." for why in campaign.not_applicable.values())
    if campaign.lacks_points_near_nominal:
        yield "This plan has no point within 50 mHz of the nominal frequency, where grids run. A new one has."
    if unwired := _unwired(outcomes):
        yield f"Partial: {', '.join(unwired)} could not be judged on this bench."
    if others := dict.fromkeys(
        name for each in outcomes for seen in each.observations for name in seen.others
    ):
        yield f"Not judged, since no channel of the bench is known to match: {', '.join(others)}."
    if unconfirmed := [outcome.test for outcome in outcomes if outcome.unconfirmed and _in_standard(outcome)]:
        yield f"These verdicts rest on an unconfirmed limit (marked †): {', '.join(unconfirmed)}."
    if campaign.setup.modelled_time and "latency" in campaign.tests:
        yield "Latency is modelled, not measured: time was accelerated."
    coarse = [
        finding.check.name
        for outcome in outcomes
        for finding in outcome.findings
        if finding.quantity in (*ERRORS, "magnitude_error_percent")
        and finding.uncertainty * _SMALLEST_UNCERTAINTY_RATIO > finding.limit.value
    ]
    if coarse:
        yield f"The bench's uncertainty is more than a quarter of the limit for {', '.join(coarse)}."
    for again in campaign.resumed:
        kept = f"{again.points_kept} of {len(campaign.points)} points"
        yield f"Resumed {again.at} with {again.software}; {kept} were measured before."


def _sections(
    evidence: Evidence, outcomes: Sequence[JudgedTest], of_stream: Sequence[Check], limits: Limits
) -> Iterator[Section]:
    campaign = evidence.campaign
    yield tables.verdicts_table(outcomes, of_stream)
    replays = [astuple(each) for each in evidence.replays]
    yield Table(
        "Points to play again",
        ("File", "Test", "Point", "Why"),
        replays,
        on_console=len(replays) <= _MOST_REPLAYS_SHOWN,
        csv_name="replay.csv",
    )
    yield tracing.device_table(evidence)
    yield tables.bench_table(campaign)
    yield tracing.recordings_table(evidence)
    yield frames_table(evidence.frames, campaign.playlist is not None)
    yield tables.clock_table(outcomes)
    yield tables.margins_table(outcomes)
    yield tables.channels_table(outcomes)
    yield tables.steps_table(outcomes)
    for outcome in outcomes:
        if outcome.curves:
            caption = known_test(outcome.test).conditions([seen.point for seen in outcome.observations])
            yield plot_of(outcome, outcome.curves, f"{outcome.test}: {outcome.verdict}", caption)
        if outcome.tve_by_channel:
            yield channels_plot(outcome)
    yield points_table(outcomes)
    used = {finding.limit.source for outcome in outcomes for finding in outcome.findings}
    sources = [(name, text) for name, text in limits.sources.items() if name in used]
    yield Table("Sources of the limits", ("Source", "What it is"), sources, on_console=False)
    yield SIGN_OFF
    if limits.lab_text:
        yield Listing("The lab's limits", limits.lab_text)
    if evidence.exchanges:
        yield tables.exchange_listing(evidence.exchanges)
