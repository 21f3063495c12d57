"""`clock` on sound PMUs at random buses of other simulators' grids, through events, clouds and load walks."""

import tempfile
from itertools import product
from pathlib import Path

import numpy as np

from hil.procedures.parallel import parallel_map
from tests.benchmarks.bench_field_outside import EVENT_S, EVENTS, SECONDS
from tests.benchmarks.figures import Figure
from tests.outside.feeders import cloud, fault_and_reclosing, write_feeder
from tests.outside.from_opendss import opendss_truth
from tests.outside.from_pandapower import pandapower_truth
from tests.outside.judging import judge
from tests.outside.pmus import measure as measured_by_pmus

SEEDS = (91, 92, 93)  # of the PMUs' places and noise; tuning used lower ones, and other walks
PMUS = list(product((1e-3, 1e-4), (True, False)))  # their noise, and whether they have currents
WALKS = [
    (name, 45, walk, 30 + at)
    for at, (name, walk) in enumerate(product(("case39", "case57", "case118"), (0.003, 0.01, 0.02)))
]
SCENES = [
    *product(["event"], range(len(EVENTS))),
    *product(["cloud", "reclosing"], range(4)),
    *product(["walk"], range(len(WALKS))),
]


def _truth(kind, number, folder):
    if kind == "walk":
        name, seconds, walk, seed = WALKS[number]
        return pandapower_truth(name, folder, seconds=seconds, walk=walk, seed=seed)
    if kind == "event":
        simulate, name, own = list(EVENTS.values())[number]
        keys = {"seed": 100 + number, "seconds": SECONDS, "event_s": None if "swing" in own else EVENT_S}
        return simulate(name, *([] if simulate is opendss_truth else [folder]), **keys, **own)
    feeder = write_feeder(folder, number)
    if kind == "cloud":
        return opendss_truth(feeder, seed=number, seconds=40, course=cloud(12, ramp_s=4 + 2 * number))
    return opendss_truth(feeder, seed=number, seconds=30, timeline=fault_and_reclosing(14.3, 3 + number))


def failures(scene):
    """For each of `PMUS`, the runs in which a PMU failed."""
    with tempfile.TemporaryDirectory() as folder:
        truth = _truth(*scene, Path(folder))
    buses = list(dict.fromkeys(bus for bus, _ in truth.volts))
    is_feeder, counts = any(phase for _, phase in truth.volts), np.zeros(len(PMUS), int)
    whole = [bus for bus in buses if not is_feeder or all((bus, phase) in truth.volts for phase in "ABC")]
    count = min(max(len(buses) // 3, 4), 8 if is_feeder else 20, len(whole))
    for first, (draw, (noise, currents)) in product(SEEDS, enumerate(PMUS)):
        seed = 100 * first + draw
        chosen = [whole[at] for at in np.random.default_rng(seed).choice(len(whole), count, replace=False)]
        measured = measured_by_pmus(
            truth, chosen, seed=seed, currents="one" if is_feeder else "all", noise=noise
        )
        counts[draw] += bool(judge(measured, currents=currents).failed)
    return counts


def measure():
    for (noise, currents), count in zip(PMUS, sum(parallel_map(failures, SCENES)).tolist(), strict=True):
        work = f"Noise of {noise:.2%}, {'with' if currents else 'without'} currents: runs with a failure"
        yield Figure(work, count, "", "0", not count, f"of {len(SCENES) * len(SEEDS)}")
