"""Reporting latency: the longest time from a report's tag to its arrival."""

import math

import numpy as np

from hil.procedures.compliance.findings import Curve, JudgedTest
from hil.procedures.compliance.stream import Audited
from hil.procedures.compliance.sweeps import judge_in_passing


def judge_latency(outcome: JudgedTest) -> None:
    (own,) = outcome.observations
    _judge_arrivals(outcome)
    judge_in_passing(outcome, [own])


def _judge_arrivals(outcome: JudgedTest) -> None:
    (own,), mode = outcome.observations, outcome.mode
    if np.isnan(own.latency_s).any():
        outcome.judge("latency_ms", math.nan, "", doubt="the recording has no arrival times; make a capture")
        return
    # Every report of the campaign counts, but for those made while the PMU's time was being upset.
    of_points = [
        Audited.of_point(seen)
        for seen in (own, *outcome.other_tests)
        if seen.point.antenna_off_s is None and seen.point.leap_at_s is None
    ]
    timed = [each for each in (*of_points, *outcome.played_files) if each.audit.timed]
    if not timed:
        outcome.judge("latency_ms", math.nan, "")
        return
    slowest, guard = (
        max(timed, key=lambda each: each.audit.most_latency_s),
        outcome.setup.uncertainty.latency_ms,
    )
    longest, shortest = (
        1000 * slowest.audit.most_latency_s,
        1000 * min(each.audit.least_latency_s for each in timed),
    )
    count = max(sum(each.audit.timed for each in audits) for audits in (of_points, outcome.played_files))
    detail = f"the longest of {count} reports"
    if slowest is not of_points[0]:
        detail += f", in {slowest.place}"
    if outcome.setup.modelled_time:
        detail += "; modelled, not measured, since time was accelerated"
    doubt = ""
    if guard is None:
        doubt, guard = "the clock that timed the arrivals is not known to follow UTC", math.inf
    elif shortest < -guard:
        doubt = "reports came before their time tags, so this computer's clock or the PMU's is wrong"
        guard = guard if longest > 0 else math.inf
    elif shortest == longest == 0:
        doubt = "the arrival times are copies of the time tags, as in a capture made from a table"
    limit = outcome.limits.get(outcome.test, "latency_ms")
    if limit and not limit.confirmed and longest - guard <= limit.value * mode.rate * mode.interval_s:
        outcome.bench_causes.setdefault(
            "latency_ms", "no source says whether the limit counts reports or cycles at this rate"
        )
    outcome.judge("latency_ms", longest, detail, bounds=(longest - guard, longest + guard), doubt=doubt)
    outcome.curves.append(Curve("latency_ms", "", own.time_s, 1000 * own.latency_s))
