"""Two stored campaigns side by side."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from hil.errors import InputError
from hil.procedures.compliance.findings import Curve, JudgedTest
from hil.procedures.compliance.judging import judge_tests
from hil.procedures.compliance.limits import load_limits
from hil.procedures.compliance.plots import plot_of
from hil.procedures.compliance.quantities import QUANTITIES
from hil.procedures.compliance.stored import load_evidence
from hil.procedures.compliance.stream import stream_checks
from hil.procedures.compliance.suite import TESTS
from hil.results.check import Check, Verdict
from hil.results.result import Result
from hil.results.sections import Section, Table


def compare_campaigns(
    first: str | Path, second: str | Path, limits: str | Path | None = None, *, ideal_player: bool = False
) -> Result:
    """Compare two stored campaigns, such as those before and after a change of firmware.

    Args:
        first: The folder of campaign A, the baseline.
        second: The folder of campaign B.
        limits: A lab's limits file, applied to both. By default, the standard's limits.
        ideal_player: As for `judge_campaign`, if either was exported.

    Returns:
        A result with one check for each test, which fails where B fails a check that A did not. Its
        data holds both verdicts of each test (`tests`) and the change in each worst value (`changes`).

    Raises:
        InputError: A folder holds no readable campaign, the two differ in class, nominal frequency or
            rate, or the limits file is wrong.
    """
    of_a, of_b = (load_evidence(folder, ideal_player) for folder in (first, second))
    a, b = of_a.campaign, of_b.campaign
    if a.mode != b.mode:
        raise InputError(
            f"the campaigns cannot be compared: {first} is of {a.mode}, and {second} of {b.mode}"
        )
    judged_by = load_limits(a.mode, limits, b.edition)
    before = {
        outcome.test: outcome for outcome in judge_tests(a, of_a.observations, judged_by, of_a.played_files)
    }
    after = {
        outcome.test: outcome for outcome in judge_tests(b, of_b.observations, judged_by, of_b.played_files)
    }
    pairs = [(test, before.get(test), after.get(test)) for test in TESTS if test in before or test in after]
    both = [(old, new) for _, old, new in pairs if old and new]
    changes = [change for old, new in both for change in _changes(old, new)]
    device_a, device_b = of_a.device, of_b.device
    devices = [(key, device_a.get(key), device_b.get(key)) for key in device_a | device_b]
    verdicts = [
        (test, old.verdict if old else None, new.verdict if new else None) for test, old, new in pairs
    ]
    columns = ("Test", "Quantity", "A", "B", "Change", "Limit", "Unit")
    sections: list[Section] = [
        Table("Devices", ("Item", "A", "B"), [("Campaign", str(first), str(second)), *devices]),
        Table("Verdicts", ("Test", "A", "B"), verdicts),
        Table("Worst values", columns, changes, csv_name="changes.csv"),
        *(plot_of(new, _overlaid(old, new), new.test) for old, new in both if old.curves and new.curves),
    ]
    notes = ["A failure here is a check that B fails and A did not. Each campaign has its own report."]
    if differing := [aspect for aspect in a.differences(b) if aspect != "device"]:
        notes.append(
            f"The campaigns differ in their {' and '.join(differing)}, which may account for a change."
        )
    if of_a.ideal_player or of_b.ideal_player:
        notes.append("The player was taken as ideal (--ideal-player).")
    if b.quick or b.left_out:
        notes.append("Partial: B has only some of the suite's points, so a pass is no qualification.")
    checks = [_no_regression(test, old, new) for test, old, new in pairs]
    failed = {check.name for check in stream_checks(of_a.audits) if check.verdict == Verdict.FAIL}
    checks += [
        replace(check, verdict=Verdict.INCONCLUSIVE, detail=f"in A too; in B, {check.detail}")
        if check.name in failed
        else replace(check, detail=f"in B, {check.detail}")
        for check in stream_checks(of_b.audits)
    ]
    keys = ("test", "quantity", "a", "b", "change", "limit", "unit")
    return Result(
        f"Two campaigns compared: {a.mode}",
        [replace(check, kind="regression") for check in checks],
        {
            "tests": [dict(zip(("name", "a", "b"), row, strict=True)) for row in verdicts],
            "changes": [dict(zip(keys, row, strict=True)) for row in changes],
        },
        notes,
        sections,
        {"Limits": judged_by.name, "A started": a.started, "B started": b.started},
    )


def _no_regression(test: str, old: JudgedTest | None, new: JudgedTest | None) -> Check:
    name = f"{test}: no regression"
    if new is None:
        return Check(name, None, None, "", Verdict.INCONCLUSIVE, "B does not have this test")
    failed_before = {check.name for check in (old.checks if old else ()) if check.verdict == Verdict.FAIL}
    worse = [
        check for check in new.checks if check.verdict != Verdict.PASS and check.name not in failed_before
    ]
    if worse:
        worst = max(worse, key=lambda check: check.verdict == Verdict.FAIL)
        return replace(worst, name=name, detail=f"in B, {worst.name.partition(': ')[2]}: {worst.detail}")
    if new.verdict != Verdict.PASS:
        return Check(name, None, None, "", Verdict.INCONCLUSIVE, "neither A nor B passes")
    if old is None:
        return Check(name, None, None, "", Verdict.PASS, "B passes, and A does not have this test")
    if _coverage(old) - _coverage(new):
        return Check(name, None, None, "", Verdict.INCONCLUSIVE, "B lacks points or channels that A has")
    return Check(
        name, None, None, "", Verdict.PASS, "" if old.verdict == Verdict.PASS else "B passes, and A did not"
    )


def _coverage(outcome: JudgedTest) -> set[tuple[str, str]]:
    return {(seen.point.label, channel) for seen in outcome.observations for channel in seen.ratios}


def _changes(
    old: JudgedTest, new: JudgedTest
) -> list[tuple[str, str, float | None, float | None, float | None, float | None, str]]:
    rows = []
    for quantity in old.values | new.values:
        a, b, limit = old.values.get(quantity), new.values.get(quantity), new.limits.get(new.test, quantity)
        change = None if a is None or b is None else b - a
        rows.append(
            (new.test, quantity, a, b, change, limit.value if limit else None, QUANTITIES[quantity].unit)
        )
    return rows


def _overlaid(old: JudgedTest, new: JudgedTest) -> list[Curve]:
    quantities = dict.fromkeys(curve.quantity for curve in new.curves)
    return [
        _envelope(curves, name)
        for quantity in quantities
        for name, outcome in (("A", old), ("B", new))
        if (curves := [curve for curve in outcome.curves if curve.quantity == quantity])
    ]


def _envelope(curves: Sequence[Curve], name: str) -> Curve:
    """One line for all of a campaign's series: the highest at each x."""
    if len(curves) == 1:
        return replace(curves[0], series=name)
    x, place = np.unique(np.concatenate([curve.x for curve in curves]).round(6), return_inverse=True)
    y = np.full(len(x), np.nan)
    np.fmax.at(y, place, np.concatenate([curve.y for curve in curves]))
    return Curve(curves[0].quantity, name, x, y)
