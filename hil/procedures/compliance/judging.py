"""From a campaign's observations to each test's outcome. What was not seen bars a pass."""

from collections.abc import Sequence

import numpy as np

from hil.procedures.compliance.campaign import NO_BANDWIDTH, Campaign
from hil.procedures.compliance.findings import JudgedTest
from hil.procedures.compliance.observation import Observation
from hil.procedures.compliance.plan import Point
from hil.procedures.compliance.quantities import QUANTITIES, Limits
from hil.procedures.compliance.stream import Audited
from hil.procedures.compliance.suite import known_test
from hil.results.check import Check, Verdict


def judge_tests(
    campaign: Campaign,
    observations: Sequence[Observation],
    limits: Limits,
    played_files: Sequence[Audited] = (),
) -> list[JudgedTest]:
    """A point may have been played more than once. Its best playing can pass, but any playing can fail."""
    playings: dict[Point, list[Observation]] = {}
    for seen in observations:
        playings.setdefault(seen.point, []).append(seen)
    ranked = [sorted(each, key=_completeness, reverse=True) for each in playings.values()]
    outcomes: dict[str, JudgedTest] = {}
    for rank in range(max(map(len, ranked), default=1)):
        chosen = [each[min(rank, len(each) - 1)] for each in ranked]
        for test in campaign.tests:
            if rank and outcomes[test].verdict == Verdict.FAIL:
                continue
            outcome = _judge_test(campaign, test, chosen, limits, played_files)
            if not rank or outcome.verdict == Verdict.FAIL:
                outcomes[test] = outcome
    return list(outcomes.values())


def _completeness(seen: Observation) -> tuple[float, ...]:
    columns = (bool(np.isfinite(each).any()) for each in (seen.latency_s, seen.rfe_hz_s, seen.fe_hz))
    return seen.is_whole, *columns, -seen.player.time_us


def _judge_test(
    campaign: Campaign,
    test: str,
    everything: list[Observation],
    limits: Limits,
    played_files: Sequence[Audited],
) -> JudgedTest:
    observations = [seen for seen in everything if seen.point.test == test]
    others = [seen for seen in everything if seen.point.test != test]
    outcome = JudgedTest(
        test,
        campaign.mode,
        campaign.setup,
        limits,
        observations,
        other_tests=others,
        played_files=played_files,
    )
    planned = sum(point.test == test for point in campaign.points)
    unfinished = f"the campaign is unfinished: {len(observations)} of {planned} points are measured"
    outcome.not_run = campaign.not_run.get(test) or (
        unfinished if len(observations) < max(planned, 1) else None
    )
    outcome.doubts += [outcome.not_run] if outcome.not_run else []
    if observations:
        outcome.doubts += dict.fromkeys(seen.doubt for seen in observations if seen.doubt)
        outcome.doubts += dict.fromkeys(
            doubt for seen in observations for doubt in _unseen_inputs(campaign, seen)
        )
        if test == "harmonics" and campaign.lacks_bandwidth:
            outcome.doubts.append(NO_BANDWIDTH)
        outcome.bench_causes = _open_voltage_inputs(campaign, observations[0])
        if unproven := campaign.setup.unproven:
            outcome.doubts.append(unproven)
            outcome.bench_causes = dict.fromkeys(QUANTITIES, unproven)
        _count_frames(outcome)
        known_test(test).judge(outcome)
    if outcome.doubts:
        detail = "; ".join(outcome.doubts)
        outcome.other_checks.append(
            Check(f"{test}: completeness", None, None, "", Verdict.INCONCLUSIVE, detail, "completeness")
        )
    return outcome


def _unseen_inputs(campaign: Campaign, seen: Observation) -> list[str]:
    unseen = [name for name in campaign.setup.wired if not {name, name[0] + "1"} & set(seen.ratios)]
    if not unseen or seen.doubt:
        return []
    return [f"no phasor of the PMU is known to measure {', '.join(unseen)}, which the bench has as wired"]


def _open_voltage_inputs(campaign: Campaign, seen: Observation) -> dict[str, str]:
    """A three-phase PMU takes its frequency from all three voltages, and may correct its phasors by it."""
    unwired = [name for name in ("VA", "VB", "VC") if name not in campaign.setup.wired]
    if not unwired or not {"V1", *unwired} & set(seen.reported):
        return {}
    affected = QUANTITIES if len(unwired) == 3 else ("fe_hz", "rfe_hz_s", "fe_response_ms", "rfe_response_ms")
    return dict.fromkeys(
        affected, f"nothing is wired to {', '.join(unwired)}, so the PMU's frequency may be upset"
    )


def _count_frames(outcome: JudgedTest) -> None:
    observations = outcome.observations
    if spoiled := [seen for seen in observations if seen.missing or seen.flagged]:
        missing, flagged = sum(seen.missing for seen in spoiled), sum(seen.flagged for seen in spoiled)
        frames = sum(len(seen.time_s) + seen.missing for seen in observations)
        outcome.doubts.append(
            f"of {frames} frames, {missing} were missing and {flagged} "
            f"flagged or without a value, first at {spoiled[0].point.label}"
        )
    if repeats := [seen for seen in observations if seen.repeated]:
        outcome.doubts.append(
            f"{sum(seen.repeated for seen in repeats)} frames repeated an earlier time tag, "
            f"first at {repeats[0].point.label}"
        )
    if off_grid := sum(seen.off_grid for seen in observations):
        detail = f"time tags must be whole multiples of 1/{outcome.mode.rate} s from the top of the second"
        name = f"{outcome.test}: time tags off the grid"
        outcome.other_checks.append(Check(name, off_grid, 0, "frames", Verdict.FAIL, detail, "time_tags"))
