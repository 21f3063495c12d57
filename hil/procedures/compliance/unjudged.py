"""What the frames show that no limit of the tests covers, and that a buyer would still want to know."""

from collections.abc import Iterator, Sequence

from hil.procedures.compliance.evidence import Evidence
from hil.procedures.compliance.findings import JudgedTest, largest
from hil.procedures.compliance.quantities import Limits

_WITHOUT_FE_LIMIT = ("voltage", "current", "phase", "unbalance")


def unjudged_findings(evidence: Evidence, outcomes: Sequence[JudgedTest], limits: Limits) -> Iterator[str]:
    setup, tests = evidence.campaign.setup, evidence.campaign.tests
    steady, latency = limits.get("frequency", "fe_hz"), limits.get("latency", "latency_ms")
    assert steady is not None and latency is not None
    for outcome in outcomes:
        if (
            outcome.test not in _WITHOUT_FE_LIMIT
            or "fe_hz" in outcome.bench_causes
            or limits.get(outcome.test, "fe_hz")
        ):
            continue
        errors = [(largest(seen.fe_hz), seen) for seen in outcome.observations]
        if wrong := [
            each for each in errors if each[1].bounds("fe_hz", each[0], setup.uncertainty)[0] > steady.value
        ]:
            error_hz, seen = max(wrong, key=lambda each: each[0])
            yield (
                f"{outcome.test}: its frequency is off by {error_hz:.3g} Hz at {seen.point.label}. "
                f"This test has no limit on that; the frequency test's is {steady.value:g} Hz."
            )
    longest_ms = 1000 * max((each.audit.most_latency_s for each in evidence.audits), default=0.0)
    guard_ms = setup.uncertainty.latency_ms
    if "latency" not in tests and guard_ms is not None and longest_ms - guard_ms > latency.value:
        yield (
            f"Latency was not asked for, but a report came {longest_ms:.4g} ms after its time tag. "
            f"The limit is {latency.value:.3g} ms."
        )
