"""The reference PMU at every point of all 18 configurations, and beside an independent implementation."""

from hil.compliance.qualify import qualify
from hil.compliance.suite import REQUIRED_MODES
from hil.result import Verdict
from tests.benchmarks.figures import Figure
from tests.hil.compliance.independent_values import ERRORS, MODES, compare_errors, compare_times


def measure():
    results = {
        mode: qualify(pmu_class=mode.pmu_class, nominal_hz=mode.nominal_hz, rate=mode.rate, jobs=None)
        for mode in REQUIRED_MODES
    }
    passed = sum(result.verdict == Verdict.PASS and result.data["complete"] for result in results.values())
    share, closest = max(
        (check.value / check.limit, f"{check.name} at {mode}")
        for mode, result in results.items()
        for check in result.checks
        if check.limit and check.value is not None
    )
    beside = f"closest: {closest}, {share:.0%} of its limit"
    yield Figure(
        "Full campaigns that the reference PMU passes", passed, "campaigns", "18", passed == 18, beside
    )

    figures = [each for mode in MODES for row in ERRORS for each in compare_errors(mode, row)]
    figures += [each for mode in MODES for each in compare_times(mode)]
    agreeing = sum(each.agrees for each in figures)
    work = "Figures that match an independent implementation of Annex C"
    yield Figure(work, agreeing, "figures", str(len(figures)), agreeing == len(figures))
