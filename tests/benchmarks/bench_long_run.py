"""A day-long run, and a run on a large grid. Each has a process of its own."""

import multiprocessing
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import psutil

from hil.grids import load_grid
from hil.loop.run import run
from hil.scenario import load_scenario
from tests.benchmarks.figures import Figure

DAY_S = 86_400


def _measured(scenario):
    process, held_mb = psutil.Process(), []
    started = time.process_time()
    result = run(scenario, progress=lambda _: held_mb.append(process.memory_info().rss >> 20))
    seconds = time.process_time() - started
    with tempfile.TemporaryDirectory() as folder:
        report_mb = result.save(folder).stat().st_size / 2**20
    return str(result.verdict), seconds, held_mb, report_mb


def _large_run(kind):
    grid = load_grid("case9241pegase")
    buses = np.random.default_rng(1).choice(grid.labels, 200, replace=False).tolist()
    return _measured(
        {
            "grid": "case9241pegase",
            "rate": 50,
            "estimator": {"kind": kind},
            "loads": {"sigma_percent": 2},  # at the paper's 50 %, these few PMUs leave 18 % of TVE
            "every_pmu": {"oscillator": "crystal", "loss_percent": 1},
            "pmu": [{"bus": bus} for bus in buses],
        }
    )


def _alone(work, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(work, *arguments).result()


def measure():
    default = load_scenario().model_dump(exclude_unset=True)
    verdict, seconds, held_mb, report_mb = _alone(_measured, default | {"duration_s": DAY_S})
    tenth_mb, day_mb = max(held_mb[: len(held_mb) // 10]), max(held_mb)
    beside = f"{day_mb} MB against {tenth_mb} MB; {seconds:.0f} s of CPU; verdict {verdict}"
    flat = day_mb <= 1.05 * tenth_mb
    yield Figure(
        "Memory of 24 emulated hours, against the first 2.4", day_mb / tenth_mb, "x", "flat", flat, beside
    )
    yield Figure("Its report", report_mb, "MB", "under 2 MB", report_mb < 2)
    for kind in ("field", "sase"):
        verdict, seconds, held_mb, _ = _alone(_large_run, kind)
        work = f"`run` for 60 s on case9241pegase, 200 PMUs, 50 frames/s, {kind}"
        yield Figure(work, seconds, "s of CPU", "", None, f"{max(held_mb)} MB; verdict {verdict}")
