"""The field estimator on data that our emulator did not make: a utility's recording, and other simulators.

The recording, and OpenDSS's IEEE 123 feeder, are looked for in ../shared/data.
"""

import tempfile
from itertools import product
from pathlib import Path

import numpy as np

from hil.diagnosis.kinds import FAULTS
from hil.grids import load_grid
from hil.procedures.parallel import parallel_map
from tests.benchmarks.field_cases import Errors
from tests.benchmarks.figures import Figure
from tests.outside import iso_new_england as iso
from tests.outside.from_andes import andes_truth
from tests.outside.from_opendss import opendss_truth
from tests.outside.from_pandapower import pandapower_truth
from tests.outside.judging import judge, voltage_errors
from tests.outside.pmus import Clock
from tests.outside.pmus import measure as measured_by_pmus

DATA = Path(__file__).parents[3] / "shared" / "data"
IEEE123 = DATA / "opendss/123Bus/IEEE123Master.dss"
FEEDER_PMUS = ("57", "35", "77", "108", "93", "29", "65", "47")
FIRST_SEED = 9500  # the estimator was tuned on lower ones
SECONDS, EVENT_S, DRAWS = 30, 15.41, 7

# Each case is simulated once, and measured with DRAWS sets of instruments, noise and clocks.
EVENTS = {
    "three regulators step": (opendss_truth, IEEE123, {"taps": ("reg4a", "reg4b", "reg4c")}),
    "one regulator steps": (opendss_truth, IEEE123, {"taps": ("reg3a",)}),
    "a capacitor opens": (opendss_truth, IEEE123, {"opens": ("capacitor.c83",)}),
    "a lateral opens": (opendss_truth, IEEE123, {"opens": ("line.l18",)}),
    "case39, a line trips": (pandapower_truth, "case39", {"trip_line": (25, 26), "dispatch": 0.1}),
    "case39, a generator trips": (pandapower_truth, "case39", {"trip_generator": 34}),
    "ieee39, a line trips": (andes_truth, "ieee39", {"trip_line": (16, 17)}),
    "ieee39, a generator trips": (andes_truth, "ieee39", {"trip_generator": 35}),
    "ieee14, a line trips": (andes_truth, "ieee14", {"trip_line": (2, 5)}),
    "kundur, a line trips": (andes_truth, "kundur", {"trip_line": (7, 8)}),
    "kundur swings at 0.2 Hz": (andes_truth, "kundur", {"swing": 0.02, "swing_hz": 0.2}),
    "kundur swings at 0.64 Hz": (andes_truth, "kundur", {"swing": 0.02}),
    "ieee14 swings at 1 Hz": (andes_truth, "ieee14", {"swing": 0.02, "swing_hz": 1}),
    "ieee39 swings at 2 Hz": (andes_truth, "ieee39", {"swing": 0.02, "swing_hz": 2}),
    "kundur swings at 3 Hz": (andes_truth, "kundur", {"swing": 0.02, "swing_hz": 3}),
}
STEADY = {
    "IEEE 123": (opendss_truth, IEEE123, {}),
    "case39": (pandapower_truth, "case39", {"dispatch": 0.1}),
    "case118": (pandapower_truth, "case118", {"dispatch": 0.1}),
}
STEADY_SEEDS, STEADY_DRAWS = 20, {"IEEE 123": 3, "case39": 4, "case118": 2}
MODELS = {"an exact model": {}, "a rough model": {"impedances": 0.02, "reactive": 0.1}}
OFFSETS_SIGMAS = (5, 5.5, 6.5)


def _simulated(case, seed, **keys):
    """The truth, its grid, the PMUs' buses, and which currents they measure."""
    simulate, name, own = case
    if simulate is opendss_truth:
        return simulate(name, seed=seed, **own, **keys), load_grid(name), FEEDER_PMUS, "one"
    with tempfile.TemporaryDirectory() as folder:
        truth = simulate(name, Path(folder), seed=seed, **own, **keys)
        grid = load_grid(truth.grid_file)
    return truth, grid, truth.covering(max(len(grid.labels) // 3, 4)), "all"


def _rms_percent(errors):
    return 100 * float(np.sqrt(np.mean(np.abs(errors) ** 2)))


def _through_an_event(name):
    """Runs in which a sound PMU failed, without a grid and with one; and the TVE after the event."""
    seed, case = FIRST_SEED + list(EVENTS).index(name), EVENTS[name]
    truth, grid, buses, currents = _simulated(
        case, seed, seconds=SECONDS, event_s=None if "swing" in case[2] else EVENT_S
    )
    failures, errors = np.zeros(2, int), []
    for draw in range(DRAWS):
        measured = measured_by_pmus(truth, buses, seed=100 * seed + draw, currents=currents)
        with_currents = draw % 3 < 2
        runs = [judge(measured, each, currents=with_currents) for each in (None, grid)]
        failures += [
            bool(run.failed) or any(each.status == "resets" for each in run.diagnoses) for run in runs
        ]
        if with_currents and "lateral" not in name:  # a dead bus has no TVE
            errors.append(voltage_errors(runs[1], truth, measured, grid)[0][int(EVENT_S) :])
    return failures, _rms_percent(errors) if errors else np.nan


def event_figures():
    results = dict(zip(EVENTS, parallel_map(_through_an_event, list(EVENTS)), strict=True))
    for index, work in enumerate(("`clock`", "`estimate`")):
        failed = {name: int(counts[index]) for name, (counts, _) in results.items() if counts[index]}
        beside = f"of {DRAWS * len(EVENTS)} runs" + (f": {failed}" if failed else "")
        yield Figure(
            f"Sound clocks through events, {work}: runs with a failure",
            sum(failed.values()),
            "",
            "0",
            not failed,
            beside,
        )
    for name, (_, tve) in results.items():
        if np.isfinite(tve):
            yield Figure(f"TVE with currents after: {name}", tve, "%", "", None)


def _steady(task):
    name, seed, keys, draws = task
    truth, grid, buses, currents = _simulated(STEADY[name], seed, seconds=8, **keys)
    rows = []
    for draw in range(draws):
        measured = measured_by_pmus(
            truth, buses, seed=100 * seed + draw, currents=currents, skew_sigma_ppm=10
        )
        run = judge(measured, grid)
        errors, sigmas = voltage_errors(run, truth, measured, grid)
        offsets, skews = np.transpose([(each.offset_us, each.skew_ppm) for each in measured.clocks.values()])
        row = {
            "with": errors,
            "sigma": run.last.offset_sigma_us,
            "blamed": bool(run.failed or run.last.grid.misfits),
        }
        if not draw:
            row["without"] = voltage_errors(judge(measured, grid, currents=False), truth, measured, grid)[0]
        row["held"] = {
            "voltages": Errors(
                np.r_[errors[2:].real, errors[2:].imag], np.r_[sigmas[2:].real, sigmas[2:].imag]
            ),
            "offsets": Errors(run.last.offset_us - offsets, run.last.offset_sigma_us),
            "skews": Errors(run.last.skew_ppm - skews, run.last.skew_sigma_ppm),
        }
        rows.append(row)
    return rows


def steady_figures():
    """All voltages share much of their error, so their intervals take many runs to judge."""
    for (name, draws), (model, keys) in product(STEADY_DRAWS.items(), MODELS.items()):
        tasks = [(name, FIRST_SEED + seed, keys, draws) for seed in range(STEADY_SEEDS)]
        rows = [row for part in parallel_map(_steady, tasks) for row in part]
        on_feeder, case = name == "IEEE 123", f"{name}, {model}"
        for key, limit in (("with", 0.15 if on_feeder else 0.25), ("without", 0.25 if on_feeder else None)):
            tve = _rms_percent([row[key] for row in rows if key in row])
            yield Figure(
                f"{case}: RMS TVE {key} currents", tve, "%", str(limit or ""), limit and tve <= limit
            )
        sigma_us, limit = float(np.median([row["sigma"] for row in rows])), 3.5 if on_feeder else 5
        beside = f"a PMU or the model was blamed in {sum(row['blamed'] for row in rows)} of {len(rows)} runs"
        yield Figure(
            f"{case}: the median offset sigma", sigma_us, "µs", str(limit), sigma_us <= limit, beside
        )
        held = {
            key: Errors.pooled(row["held"][key] for row in rows).covered_percent for key in rows[0]["held"]
        }
        beside = f"offsets {held['offsets']:.1f}, skews {held['skews']:.1f}"
        met = all(92 <= each <= 98 for each in held.values())
        yield Figure(
            f"{case}: voltages in their 95 % interval", held["voltages"], "%", "92 to 98", met, beside
        )


def _in_each_pmu(name):
    """For a drift and for offsets: trials, and those in which the PMU failed, passed, or another failed.

    The last row is of the offsets that were reported as over five sigma.
    """
    truth, grid, buses, currents = _simulated(STEADY[name], FIRST_SEED, seconds=SECONDS)
    sigmas_us = judge(measured_by_pmus(truth, buses, currents=currents), grid).last.offset_sigma_us
    counts = np.zeros((len(OFFSETS_SIGMAS) + 2, 4), int)
    for seed, (bus, sigma_us) in enumerate(zip(buses, sigmas_us, strict=True)):
        sign = (-1) ** seed
        clocks = [
            Clock(drift_us_s=sign, from_s=10),
            *(Clock(sign * each * sigma_us) for each in OFFSETS_SIGMAS),
        ]
        for row, clock in enumerate(clocks):
            keys = {"seed": FIRST_SEED + 100 * row + seed, "currents": currents, "clocks": {bus: clock}}
            run = judge(measured_by_pmus(truth, buses, **keys), grid)
            outcome = [
                1,
                f"P{bus}" in run.failed,
                f"P{bus}" in run.passed,
                bool(set(run.failed) - {f"P{bus}"}),
            ]
            counts[row] += outcome
            if row and abs(run.last.offset_us[seed]) > 5 * run.last.offset_sigma_us[seed]:
                counts[-1] += outcome
    return counts


def fault_figures():
    counts = sum(parallel_map(_in_each_pmu, ["IEEE 123", "case39"]))
    works = ["A drift of 1 µs/s", *(f"An offset of {each} sigma" for each in OFFSETS_SIGMAS)]
    for work, (trials, failed, passed, others) in zip(
        [*works, "An offset reported as over five sigma"], counts.tolist(), strict=True
    ):
        beside = f"of {trials}; it passed in {passed}, and another failed in {others}"
        yield Figure(
            f"{work} in each PMU in turn: it failed in",
            failed,
            "",
            "no pass",
            not passed and not others,
            beside,
        )


def _in_a_substation(substation):
    """For each fault: trials, and those in which all its terminals failed, another did, or any of its own."""
    whole, counts = iso.recording(DATA), np.zeros((5, 4), int)
    rng, own = np.random.default_rng([FIRST_SEED, substation]), iso.terminals_of(whole, substation)
    for _ in range(10):
        part = iso.piece(whole, int(rng.integers(0, 56)), 45)
        time_s, sign = part.time_s, rng.choice([-1, 1])
        faults = (
            5 * (time_s % 1),
            10 * (time_s >= rng.uniform(2, 43)),
            2 * np.clip(time_s - rng.uniform(2, 29), 0, 15),
        )
        for row, error_us in zip(counts, faults, strict=False):
            run = judge(iso.with_error(part, substation, sign * error_us))
            over_limit = np.abs(run.last.skew_ppm) - 2 * run.last.skew_sigma_ppm > 2.5
            failed = {
                each.station
                for each, over in zip(run.diagnoses, over_limit, strict=True)
                if over or each.status in FAULTS
            }
            row += [1, set(own) <= failed, bool(failed - set(own)), bool(failed & set(own))]
    quiet = iso.piece(whole, 0, 60)
    stated = judge(quiet).of(own[0])
    for sign in (-1, 1):
        sizes = (
            stated.smallest_step_us * (quiet.time_s >= rng.uniform(1, 59)),
            stated.smallest_drift_us_s * np.maximum(quiet.time_s - 30, 0),
        )
        for row, error_us in zip(counts[3:], sizes, strict=True):
            passed = judge(iso.with_error(quiet, substation, sign * error_us)).passed
            row += [1, own[0] not in passed, 0, own[0] not in passed]
    return counts


def recording_figures():
    whole = iso.recording(DATA)
    run = judge(whole)
    beside = run.of(run.failed[0]).text if run.failed else ""
    yield Figure(
        "ISO-NE: terminals that fail",
        len(run.failed),
        "",
        "substation 12",
        run.failed == iso.terminals_of(whole, 12),
        beside,
    )
    passed = len(judge(iso.piece(whole, 0, 60)).passed)
    yield Figure("ISO-NE, the quiet minute: terminals that pass", passed, "", "28 of 35", passed >= 28)
    pieces = [judge(iso.piece(whole, start_s, 10)).last for start_s in range(0, 110, 10)]
    skews = Errors.pooled(Errors(each.skew_ppm, each.skew_sigma_ppm) for each in pieces)
    within = 100 * np.mean(np.abs(skews.error) <= 2 * skews.sigma)
    yield Figure(
        "ISO-NE in 10 s pieces: RMS skew",
        skews.rms,
        "ppm",
        "0.25",
        skews.rms <= 0.25 and within >= 90,
        f"{within:.1f} % within two sigma",
    )
    works = ("a 5 ppm sawtooth fails", "a 10 µs step fails", "2 µs/s for 15 s fails")
    works += ("the stated smallest step does not pass", "the stated smallest drift does not pass")
    for work, (trials, hits, others, some) in zip(
        works, sum(parallel_map(_in_a_substation, range(1, 13))).tolist(), strict=True
    ):
        met = hits >= 0.95 * trials and not others
        yield Figure(
            f"ISO-NE, each substation: {work} in",
            hits,
            "",
            "95 %",
            met,
            f"of {trials}, and on at least one terminal in {some}; another failed in {others}",
        )


def measure():
    yield from recording_figures()
    yield from steady_figures()
    yield from fault_figures()
    yield from event_figures()
