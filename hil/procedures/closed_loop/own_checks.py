"""A run's result, with what its real PMUs did wrong by themselves."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from hil.diagnosis.kinds import FAULTS
from hil.procedures.closed_loop.own_error import OwnError
from hil.procedures.closed_loop.own_frequency import RateError
from hil.procedures.closed_loop.own_stamps import audit_of, frames_check, stamps_check
from hil.procedures.closed_loop.real import RealPmus
from hil.results.check import Check, Verdict
from hil.results.result import Result
from hil.results.sections import Table, fixed
from hil.scenario.model import Scenario, ScenarioPmu

_OWN_COLUMNS = {
    "own_tve_percent": "TVE of the voltages, %",
    "own_current_tve_percent": "TVE of the currents, %",
    "own_fe_hz": "FE, Hz",
    "own_rfe_hz_s": "RFE, Hz/s",
    "own_offset_us": "Offset, µs",
    "own_skew_ppm": "Skew, ppm",
    "own_drift_us_s": "Drift, µs/s",
    "own_wander_us": "Wander, µs",
}
_STATUSES_OF_WANDER = {"free_running", "drifting", "stepped", "holdover"}


def with_own_errors(result: Result, scenario: Scenario, real: RealPmus) -> Result:
    """A run's result, with the checks, the JSON keys and the table of each real PMU's own error."""
    if not real.own:
        return result
    checks, outcomes, notes = list(result.checks or ()), [], list(result.notes)
    for pmu, outcome in zip(scenario.pmus(), result.data["pmus"], strict=True):
        values = dict.fromkeys(_OWN_COLUMNS, math.nan)
        if (own := real.own.get(pmu.station)) is not None:
            fe, rfe = own.rate_errors()
            checks += _own_checks(pmu, own, outcome, real.wander_limits_us[pmu.station], (fe, rfe))
            values |= _own_values(own) | {"own_fe_hz": fe.worst, "own_rfe_hz_s": rfe.worst}
            notes += _not_judged(own)
        outcomes.append({**outcome, **values})
    table = Table(
        "Own errors of the PMUs on the rig",
        ["Quantity", *(each["station"] for each in outcomes if each["on_rig"])],
        [
            [label, *(fixed(each[key], 4) for each in outcomes if each["on_rig"])]
            for key, label in _OWN_COLUMNS.items()
        ],
        "Their frames against what was played: all that was imposed is taken out.",
    )
    data = {**result.data, "pmus": outcomes}
    return replace(result, checks=checks, data=data, notes=notes, sections=[table, *result.sections])


def _own_values(own: OwnError) -> dict[str, float]:
    values = {"own_tve_percent": own.tve_percent("V"), "own_current_tve_percent": own.tve_percent("I")}
    if (clock := own.clock) is None:
        return values
    return values | {
        "own_offset_us": float(clock.offsets_us[-1]),
        "own_skew_ppm": clock.skew_ppm,
        "own_drift_us_s": clock.drift_us_s,
        "own_wander_us": clock.wander_us,
    }


def _open_voltages(own: OwnError) -> list[str]:
    """A three-phase PMU takes its frequency from all three."""
    unwired = [name for name in ("VA", "VB", "VC") if name not in own.played.setup.wired]
    return unwired if {"V1", *unwired} & set(own.played.reports.offered) else []


def _rate_checks(own: OwnError, rates: Sequence[RateError]) -> Iterator[Check]:
    unwired = _open_voltages(own)
    for check in (each.check for each in rates):
        if unwired and check.verdict == Verdict.FAIL:
            detail = f"beyond the limit, but nothing is wired to {', '.join(unwired)}, which may upset it"
            yield replace(check, verdict=Verdict.INCONCLUSIVE, detail=detail)
        else:
            yield check


def _not_judged(own: OwnError) -> Iterator[str]:
    played = own.played
    if not played.channels("I") and any(name[0] == "I" for name in played.reports.offered):
        why = played.without_currents or "none is wired"
        yield f"Not judged: the currents of {played.station}, since {why}."


def _own_checks(
    pmu: ScenarioPmu,
    own: OwnError,
    outcome: Mapping[str, Any],
    wander_limit_us: float,
    rates: Sequence[RateError],
) -> list[Check]:
    imposed, audit = _has_a_fault_imposed(pmu), audit_of(own.played, own.rate)
    # An `expect` that the scenario does nothing to bring about is a fault known to be the PMU's own.
    known = set() if imposed else set(pmu.expect)
    checks = [own.tve_check("V"), *([own.tve_check("I")] if own.played.channels("I") else [])]
    if "holdover" not in known:
        checks.append(own.lock_check())
    if not known & _STATUSES_OF_WANDER:
        checks += [own.wander_check(wander_limit_us), stamps_check(own.played, audit, own.rate)]
        checks += _rate_checks(own, rates)
    if not known and (frames := frames_check(pmu.station, audit)):
        checks.append(frames)
    unexplained = outcome["status"] in FAULTS and not imposed and not pmu.expect
    if unexplained and all(check.verdict == Verdict.PASS for check in checks):
        detail = f"no fault was imposed, and its own error is within the limits, yet: {outcome['diagnosis']}"
        checks.append(
            Check(f"{pmu.station} diagnosis", None, None, "", Verdict.INCONCLUSIVE, detail, "diagnosis")
        )
    return checks


def _has_a_fault_imposed(pmu: ScenarioPmu) -> bool:
    fixed_errors = (pmu.offset_us, pmu.ratio_error_percent, pmu.phase_error_deg)
    return bool(pmu.time_faults or pmu.dropouts_of("gps") or pmu.changes or any(fixed_errors))
