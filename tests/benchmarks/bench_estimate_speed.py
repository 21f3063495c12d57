"""What a trip costs `estimate` on a large grid, and a whole process beside power-grid-model's. CPU time."""

import copy
import json
import os
import pickle
import subprocess
import sys
import tempfile
from dataclasses import replace
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np

from hil.grids import load_grid
from tests.benchmarks.bench_field_speed import _alone, _peak_mb, _timed, _truth
from tests.benchmarks.figures import Figure, best_seconds
from tests.outside.from_pandapower import heavy_line, planning_case
from tests.outside.pmus import measure as measured_by_pmus
from tests.outside.windows import OnGrid

TRIP_S, SECONDS = 30.4, 95

# Each prints the CPU time of its parts.
OURS = """
import json, sys, time
import hil
from estimator.field import FieldEstimator
from estimator.field.voltages import GridVoltages
spent = {"update": 0.0, "network": 0.0}
def timed(owner, key):
    def update(*arguments, inner=owner.update):
        started = time.process_time()
        found = inner(*arguments)
        spent[key] += time.process_time() - started
        return found
    owner.update = update
timed(FieldEstimator, "update"), timed(GridVoltages, "network")
grid, loaded = hil.load_grid("case118"), time.process_time()
hil.estimate(sys.argv[1], grid, json.loads(sys.argv[3]), currents=sys.argv[2], skew_limit_ppm=5)
rest = time.process_time() - loaded - spent["update"]
clocks = spent["update"] - spent["network"]
parts = {"start and grid": loaded, "reading and report": rest, "clocks": clocks, "network": spent["network"]}
print(json.dumps(parts))
"""
PEER = """
import dataclasses, gc, json, pickle, sys, time
gc.disable()
import numpy as np
from pyarrow import csv
from tests.outside.from_pandapower import planning_case
from tests.outside.power_grid_model_peer import PowerGridModelPeer
planning_case("case118")
truth, measured = pickle.loads(open(sys.argv[2], "rb").read())
loaded = time.process_time()
columns = csv.ConvertOptions(include_columns=["magnitude", "angle_deg"])
table = csv.read_csv(sys.argv[1], convert_options=columns)
phasors = table["magnitude"].to_numpy() * np.exp(1j * np.radians(table["angle_deg"].to_numpy()))
measured = dataclasses.replace(measured, phasors=phasors.reshape(-1, len(measured.channels)))
read = time.process_time()
PowerGridModelPeer("case118", truth, measured).voltage_pu()
parts = {"start and grid": loaded, "reading": read - loaded, "estimating": time.process_time() - read}
print(json.dumps(parts))
"""


def _trip_of(case):
    line = heavy_line(case, 4)
    truth = _truth(
        case, seconds=SECONDS, spread=0.02, walk=2e-4, solves_per_s=0.1, event_s=TRIP_S, trip_line=line
    )
    buses = np.random.default_rng(7).choice(load_grid(case).labels, 200, replace=False).tolist()
    return line, measured_by_pmus(truth, buses, seed=7)


def _timed_run(case, measured):
    on_grid = OnGrid(load_grid(case), measured)
    estimator = on_grid.estimator(0.5)
    reports, seconds = _timed(lambda window: estimator.update(window).grid, on_grid.windows)
    return seconds, [each.name or each.kind for each in reports[-1].misfits], _peak_mb()


def _through_a_trip(case):
    """CPU seconds of each second of data, what was found, and the peak memory without the truth's."""
    line, measured = _alone(partial(_trip_of, case))
    seconds, found, peak_mb = _alone(partial(_timed_run, case, measured))
    return seconds, f"line {line} trips; found {found}", peak_mb


def trip_on_2869():
    import pandapower as pp

    seconds, found, _ = _through_a_trip("case2869pegase")
    net = copy.deepcopy(planning_case("case2869pegase")[0])
    flow_s = best_seconds(lambda: pp.runpp(net, numba=False))
    added_s = (seconds - np.median(seconds))[int(TRIP_S) :].sum()
    work, beside = "A trip on `case2869pegase`, 200 PMUs", f"{added_s:.1f} s; {found}"
    return Figure(work, added_s / flow_s, "power flows", "100", added_s <= 100 * flow_s, beside)


def trip_on_9241():
    """Each second can be begun once it has arrived and the one before is done."""
    seconds, found, peak_mb = _through_a_trip("case9241pegase")
    done_s, late_until_s = 0.0, TRIP_S
    for arrived_s, cost_s in enumerate(seconds, 1):
        done_s = max(done_s, arrived_s) + cost_s
        if done_s > arrived_s + 1:
            late_until_s = max(late_until_s, done_s)
    behind_s = late_until_s - TRIP_S
    beside = (
        f"{peak_mb} MB; {np.median(seconds):.2f} s for a quiet second, {seconds.max():.1f} at most; {found}"
    )
    work = "A trip on `case9241pegase`: back in real time after"
    return Figure(work, behind_s, "s", "60, in 1.5 GB", behind_s < 60 and peak_mb < 1536, beside)


def _parts(folder, *command):
    """With compiled modules, as an installed package has them."""
    environment = os.environ | {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": f"{folder}/compiled"}
    printed = subprocess.check_output([sys.executable, "-c", *map(str, command)], env=environment)
    return json.loads(printed.splitlines()[-1])


def whole_process():
    truth = _truth("case118", seconds=600, walk=0.001, dispatch=0.1, solves_per_s=0.2)
    measured = measured_by_pmus(truth, truth.covering(39), seed=1)
    with tempfile.TemporaryDirectory() as folder:
        recording, currents = measured.write(Path(folder))
        ends = SimpleNamespace(amperes=list(truth.amperes))
        (wiring := Path(folder, "wiring.pickle")).write_bytes(
            pickle.dumps((ends, replace(measured, phasors=None)))
        )
        commands = (OURS, recording, currents, json.dumps(measured.pmus)), (PEER, recording, wiring)
        turns = [[_parts(folder, *command) for command in commands] for _ in range(4)]
    ours, peer = (min(own, key=lambda parts: sum(parts.values())) for own in zip(*turns, strict=True))
    beside = "; ".join(
        f"{who}: " + ", ".join(f"{part} {spent:.1f} s" for part, spent in parts.items())
        for who, parts in (("ours", ours), ("power-grid-model", peer))
    )
    ratio = sum(ours.values()) / sum(peer.values())
    return Figure(
        "Ten minutes of `case118` from a CSV, against power-grid-model", ratio, "x", "1", ratio <= 1, beside
    )


def measure():
    yield trip_on_2869()
    yield trip_on_9241()
    yield whole_process()
