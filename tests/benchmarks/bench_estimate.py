"""`estimate` with a utility's instruments and events, on truth from OpenDSS, pandapower and ANDES."""

import tempfile
from collections import Counter
from itertools import product
from pathlib import Path

import numpy as np

from hil.diagnosis.basis import not_judged
from hil.grids import load_grid
from hil.procedures.parallel import parallel_map
from tests.benchmarks.figures import Figure
from tests.outside.feeders import cloud, fault_and_reclosing, write_feeder
from tests.outside.from_andes import andes_truth
from tests.outside.from_opendss import opendss_truth
from tests.outside.from_pandapower import heavy_line, pandapower_truth
from tests.outside.judging import judge, voltage_errors
from tests.outside.pmus import Clock
from tests.outside.pmus import measure as measured_by_pmus

FIRST_SEED = 10000  # the estimator was tuned on lower ones
STATED = {"voltage_class": 0.5, "current_class": 0.5}
NETWORKS = ("four-wire", "three-wire", "four-wire", "case57", "four-wire", "case30")
FAULTS = {"step_us": 40}, {"drift_us_s": -2.5}, {"drift_us_s": 8}
EVENTS = (
    *product(("four-wire", "three-wire"), ("cloud", "load walk", "fault and reclosing", "capacitor")),
    *product(("case57", "case118"), ("load walk", "trip", "reclosing")),
    ("ieee14", "trip"),
    ("kundur", "trip"),
    ("case1354pegase", "trip"),
    ("case2869pegase", "trip"),
)


def simulated(network, seed, event=None, seconds=8):
    """The truth, its grid, and the PMUs' buses."""
    rng, keys = np.random.default_rng(seed), {"seconds": seconds, "seed": seed}
    event_s = 15 + seed * 0.618 % 1  # anywhere within its second
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        if network.endswith("wire"):
            keys |= {
                "cloud": {"course": cloud(event_s - 5, ramp_s=rng.uniform(2, 6))},
                "load walk": {"walk": 0.04},
                "fault and reclosing": {"timeline": fault_and_reclosing(event_s, int(rng.integers(8, 13)))},
                "capacitor": {"event_s": event_s, "opens": ["capacitor.bank"]},
                None: {"solves_per_s": 1},
            }[event]
            truth = opendss_truth(
                write_feeder(folder, seed, buses=14, three_wire=network == "three-wire"), **keys
            )
            others = rng.choice(
                [*(f"n{bus}" for bus in range(1, 15)), "plant"], rng.integers(3, 8), replace=False
            )
            return truth, load_grid(truth.grid_file), ["sub", *others.tolist()]
        if network.startswith("case"):
            keys |= (
                {"dispatch": 0.02, "spread": 0.02, "solves_per_s": 0.2}
                if "pegase" in network
                else {"dispatch": 0.05}
            )
            if event in ("trip", "reclosing"):
                keys |= {"event_s": event_s, "trip_line": heavy_line(network, rng.integers(1, 8))}
            keys |= {"reclosing": {"reclose_s": event_s + 2}, "load walk": {"walk": 0.01}}.get(event, {})
            truth = pandapower_truth(network, folder, **keys)
        else:
            line = {"ieee14": (2, 4), "kundur": (8, 9)}[network]
            truth = andes_truth(network, folder, event_s=event_s, trip_line=line, **keys)
        grid = load_grid(truth.grid_file)
    if len(grid.labels) > 1000:
        return truth, grid, rng.choice(grid.labels, len(grid.labels) // 14, replace=False).tolist()
    return truth, grid, truth.covering(max(len(grid.labels) // 3, 4))


def _with_classes(seed):
    """Counts, for sound clocks with the class stated and not, and for offsets."""
    truth, grid, buses = simulated(NETWORKS[seed % len(NETWORKS)], seed)
    counts, rng = Counter(), np.random.default_rng([seed, 1])
    for alike, currents in product((False, True), ("one", "all")):
        keys = {
            "seed": int(rng.integers(2**31)),
            "accuracy_class": 0.5,
            "phases_alike": alike,
            "currents": currents,
        }
        measured = measured_by_pmus(truth, buses, **keys)
        run, unstated = judge(measured, grid, **STATED), judge(measured, grid)
        errors, sigmas = (each[-1] for each in voltage_errors(run, truth, measured, grid))
        true_us = [each.offset_us for each in measured.clocks.values()]
        counts.update(
            runs=1,
            pmus=len(buses),
            failed=len(run.failed),
            passed=len(run.passed),
            failed_unstated=len(unstated.failed),
            blamed_unstated=bool(unstated.last.grid.misfits),
            said_worse=max(unstated.last.grid.instrument_factors) > 1,
            voltages_held=np.mean(np.abs([errors.real / sigmas.real, errors.imag / sigmas.imag]) < 1.96),
            offsets_held=np.mean(np.abs(run.last.offset_us - true_us) < 1.96 * run.last.offset_sigma_us),
        )
        bus, sign = buses[at := rng.integers(len(buses))], rng.choice([-1, 1])
        run = judge(measured_by_pmus(truth, buses, clocks={bus: Clock(60 * sign)}, **keys), grid, **STATED)
        counts.update(alone=run.failed == [f"P{bus}"], another=bool(set(run.failed) - {f"P{bus}"}))
        if f"P{bus}" not in run.failed:
            counts[f"{run.last.offset_us[at]:+.0f} ± {run.last.offset_sigma_us[at]:.0f} µs"] += 1
            counts.update(passes=f"P{bus}" in run.passed)
        measured = measured_by_pmus(truth, buses, clocks={bus: Clock(40 * sign)}, **keys)
        for run in (judge(measured, grid, **STATED), judge(measured, grid, currents=False)):
            is_named = f"P{bus}" in not_judged(run.history).replace(",", " ").split()
            counts.update(offsets=1, silent=f"P{bus}" in run.passed and not is_named)
    return counts


def class_figures(seeds):
    counts = sum(parallel_map(_with_classes, seeds), Counter())
    runs, of = counts["runs"], f"of {counts['pmus']} in {counts['runs']} runs"
    yield Figure(
        "Class 0.5, stated: sound PMUs that fail", counts["failed"], "", "0", not counts["failed"], of
    )
    passed = 100 * counts["passed"] / counts["pmus"]
    yield Figure("The same: that pass", passed, "%", "90", passed >= 90)
    for what in ("voltages", "offsets"):
        held = 100 * counts[f"{what}_held"] / runs
        yield Figure(f"The same: {what} in their 95 % interval", held, "%", "92 to 98", 92 <= held <= 98)
    beside = f"said to be worse in {counts['said_worse']} runs; a misfit named in {counts['blamed_unstated']}"
    failed = counts["failed_unstated"]
    yield Figure("Class 0.5, unstated: sound PMUs that fail", failed, "", "0", not failed, beside)
    alone, missed = counts["alone"], [each for each in counts if each.endswith("µs")]
    beside = f"another fails in {counts['another']}; unproved, at {missed}; it passes in {counts['passes']}"
    yield Figure(
        "An offset of 60 µs, stated: runs in which it alone fails",
        alone,
        "",
        str(runs),
        alone == runs,
        beside,
    )
    silent = counts["silent"]
    yield Figure("An offset of 40 µs: silent passes", silent, "", "0", not silent, f"of {counts['offsets']}")


def _through(task):
    """Runs, PMUs, those that fail and those that pass."""
    (network, event), seed, draws = task
    truth, grid, buses = simulated(network, seed, event, seconds=30)
    counts = np.zeros(4, int)
    for draw in range(1 if "pegase" in network else draws):
        currents = ("one", "all", "none")[draw % 3]
        run = judge(measured_by_pmus(truth, buses, seed=100 * seed + draw, currents=currents), grid)
        counts += [1, len(buses), len(run.failed), len(run.passed)]
    return counts


def event_figures(seeds, draws=6):
    tasks = [(case, seed + 10 * at, draws) for at, case in enumerate(EVENTS) for seed in seeds]
    counts = np.reshape(list(parallel_map(_through, tasks)), (len(EVENTS), -1, 4)).sum(axis=1)
    for case, (runs, pmus, failed, passed) in zip(
        (*EVENTS, ("All",)), (*counts, counts.sum(axis=0)), strict=True
    ):
        met = not failed and (case != ("All",) or passed >= 0.8 * pmus)
        beside = f"{runs} runs; {passed} of {pmus} pass"
        yield Figure(
            f"{', '.join(case)}: sound PMUs that fail", failed, "", "0; 80 % of all pass", met, beside
        )


def _with_and_without(task):
    """What `clock` and `estimate` make of one faulty clock: 2 for a fail, 1 for doubt and 0 for a pass."""
    (network, event), seed = task
    truth, grid, buses = simulated(network, seed, event, seconds=30)
    rng, rows = np.random.default_rng([seed, 2]), []
    for currents, fault in product(("one", "none"), FAULTS):
        bus = buses[rng.integers(len(buses))]
        clocks = {bus: Clock(**fault, from_s=rng.uniform(6, 20))}
        measured = measured_by_pmus(truth, buses, seed=seed, currents=currents, clocks=clocks)
        runs = judge(measured), judge(measured, grid)
        grades = [1 + (f"P{bus}" in run.failed) - (f"P{bus}" in run.passed) for run in runs]
        rows.append([*grades, *(len(set(run.failed) - {f"P{bus}"}) for run in runs)])
    return rows


def witness_figure(seed):
    cases = [
        *product(("four-wire", "three-wire"), (None, "cloud", "load walk", "capacitor")),
        ("case57", "load walk"),
    ]
    tasks = [(case, seed + at) for at, case in enumerate(cases)]
    without, with_it, others_without, others_with = np.vstack(list(parallel_map(_with_and_without, tasks))).T
    worse = int(((with_it < without) | (others_with > others_without)).sum())
    beside = (
        f"of {len(without)}; better in {(with_it > without).sum()}; passes, doubts and fails: "
        f"{np.bincount(with_it, minlength=3)} against {np.bincount(without, minlength=3)}; "
        f"{others_with.sum()} sound ones fail against {others_without.sum()}"
    )
    return Figure("A step or a drift: runs that the model makes worse", worse, "", "0", not worse, beside)


def measure():
    yield from class_figures(range(FIRST_SEED, FIRST_SEED + 24))
    yield from event_figures(range(FIRST_SEED, FIRST_SEED + 4))
    yield witness_figure(FIRST_SEED)
