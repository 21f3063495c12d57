"""The two checks of each PMU."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

from hil.diagnosis.findings import Diagnosis
from hil.diagnosis.history import History
from hil.diagnosis.kinds import FAULTS
from hil.diagnosis.limits import CERTAIN_SIGMAS
from hil.results.check import Check, Verdict


def checks_of(history: History, diagnoses: Sequence[Diagnosis], limit_ppm: float) -> Iterator[Check]:
    reference = history.last.reference if history.last else None
    for pmu, diagnosis in enumerate(diagnoses):
        if pmu != reference:
            yield _skew_check(history, pmu, diagnosis, limit_ppm)
        faulty = diagnosis.status in FAULTS
        verdict = Verdict.FAIL if faulty else Verdict.INCONCLUSIVE if diagnosis.in_doubt else Verdict.PASS
        found = None if verdict == Verdict.INCONCLUSIVE else float(faulty)
        detail = "" if verdict == Verdict.PASS else diagnosis.text
        yield Check(f"fault of {diagnosis.station}", found, 0.0, "", verdict, detail, "fault")


def _skew_check(history: History, pmu: int, diagnosis: Diagnosis, limit_ppm: float) -> Check:
    def within(skew_ppm: float, guard_ppm: float, detail: str) -> Check:
        name = f"skew of {diagnosis.station}"
        return Check.at_most(
            name, abs(float(skew_ppm)), limit_ppm, "ppm", guard=float(guard_ppm), detail=detail, kind="skew"
        )

    last = history.last
    if last is None or not diagnosis.skew_known or math.isnan(sigma_ppm := last.skew_sigma_ppm[pmu]):
        return within(math.nan, math.nan, "not observed")
    check = within(last.skew_ppm[pmu], 2 * sigma_ppm, f"known to ± {2 * sigma_ppm:.2g} ppm (two sigma)")
    past_ppm, sigma_ppm = history.past_skew_ppm[:, pmu]
    if check.verdict != Verdict.FAIL and abs(past_ppm) - 2 * sigma_ppm > limit_ppm:
        check = within(past_ppm, CERTAIN_SIGMAS * sigma_ppm, "in an earlier minute")  # one of many
    if check.verdict == Verdict.PASS and diagnosis.in_doubt:
        return replace(check, verdict=Verdict.INCONCLUSIVE, detail="a drift is not ruled out")
    if check.verdict == Verdict.FAIL and not diagnosis.skew_is_its_own and diagnosis.status not in FAULTS:
        return replace(check, verdict=Verdict.INCONCLUSIVE, detail="it may be the grid's, or another PMU's")
    return check
