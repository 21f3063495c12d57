"""Clock verdicts on a national fleet's recording, as it is and with faults put into each substation."""

from functools import cache
from pathlib import Path

import numpy as np

from hil.diagnosis.kinds import FAULTS
from hil.diagnosis.stretches import judged_percent, stretches_of
from hil.procedures.parallel import parallel_map
from tests.benchmarks.figures import Figure, cpu_seconds
from tests.outside import ons

DATA = Path(__file__).parents[3] / "shared" / "data"
SEED = 2  # of the faults' times and signs; the method was tuned on 0 and 1


@cache
def recording():
    return ons.recording(DATA)


@cache
def as_recorded(end_s):
    return recording().played(0, end_s)


def _verdicts(pipeline):
    """For each terminal, whether it fails, and whether it passes."""
    diagnoses = pipeline.diagnoses()
    failed = np.array([each.status in FAULTS for each in diagnoses])
    return failed, ~failed & ~np.array([each.in_doubt for each in diagnoses])


def trial(task):
    """Whether the substation is named, whether another is, and whether any of its terminals passes."""
    substation, kind, seed = task
    rng = np.random.default_rng([seed, *substation.encode(), *kind.encode()])
    sign, quiet_s, disturbed_s = rng.choice([-1, 1]), rng.uniform(10, 40), rng.uniform(59.5, 68)
    start_s, end_s, error_us = {
        "step": (quiet_s, ons.QUIET_S, lambda t: 10.0 * (t > 0)),
        "drift": (quiet_s, ons.QUIET_S, lambda t: 2 * np.clip(t, 0, 15)),
        "disturbed step": (disturbed_s, ons.SECONDS, lambda t: 30.0 * (t > 0)),
        "disturbed ramp": (disturbed_s, ons.SECONDS, lambda t: 30 * np.clip(t / 3, 0, 1)),
    }[kind]
    before_s = int(start_s) // 10 * 10
    run = recording().played(
        before_s, end_s, [substation], lambda t: sign * error_us(t - start_s), as_recorded(before_s)
    )
    (failed, passed), own = _verdicts(run), recording().substations == substation
    return failed[own].any(), failed[~own].any(), passed[own].any()


def substations():
    """Those with a current that pass in the quiet minute: the others are dead, silent or on an island."""
    has_current = np.isfinite(recording().amperes).any(axis=0)
    return sorted(set(recording().substations[_verdicts(as_recorded(ons.QUIET_S))[1] & has_current].tolist()))


def recorded_figures():
    recording()
    started_s = cpu_seconds()
    quiet = as_recorded(ons.QUIET_S)
    quiet_s, whole = cpu_seconds() - started_s, recording().played(ons.QUIET_S, ons.SECONDS, after=quiet)
    cost = (cpu_seconds() - started_s - quiet_s) / quiet_s
    for name, run, least in (("The quiet 59 s", quiet, 170), ("All 120 s", whole, 140)):
        failed, passed = (int(each.sum()) for each in _verdicts(run))
        yield Figure(
            f"{name}: terminals that pass",
            passed,
            "",
            f"{least}",
            passed >= least and not failed,
            f"{failed} fail",
        )
    live = [(pmu, each) for pmu, each in enumerate(whole.diagnoses()) if each.status != "no_data"]
    judged = np.mean([judged_percent(stretches_of(whole.history, *each)) for each in live])
    yield Figure("All 120 s: time judged", judged, "%", "90", judged >= 90, f"of {len(live)} live terminals")
    yield Figure("The disturbed minute's cost, against the quiet one's", cost, "×", "3", cost <= 3)


def measure():
    yield from recorded_figures()
    places = substations()
    for kind, work in (
        ("step", "A 10 µs step is named"),
        ("drift", "2 µs/s for 15 s is named"),
        ("disturbed step", "In the disturbance, a 30 µs step passes"),
        ("disturbed ramp", "In the disturbance, 30 µs in 3 s passes"),
    ):
        named, others, passed = np.sum(
            list(parallel_map(trial, [(each, kind, SEED) for each in places])), axis=0
        )
        beside = f"of {len(places)} substations; named in {named}, and another in {others}"
        if "disturbed" in kind:
            yield Figure(work, passed, "", "0", not passed and not others, beside)
        else:
            yield Figure(work, named, "", "95 %", named >= 0.95 * len(places) and not others, beside)
