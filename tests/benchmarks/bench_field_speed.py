"""The field estimator's speed and memory, beside power-grid-model and real time. Times are CPU time."""

import gc
import itertools
import multiprocessing
import resource
import tempfile
import time
import tracemalloc
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from unittest import mock

import numpy as np

from hil.diagnosis.history import MOST_SPANS
from hil.grids import load_grid
from hil.procedures.diagnosis.clock import clock
from hil.sources.opening import Sources
from hil.sources.reading.part import SourceBlock
from hil.sources.streams.fleet_block import FleetBlock
from hil.sources.streams.samples import Channel, Samples, Station
from pmu_emulator.timing import NS_PER_S
from tests.benchmarks.figures import Figure
from tests.outside.from_pandapower import pandapower_truth
from tests.outside.pmus import measure as measured_by_pmus
from tests.outside.power_grid_model_peer import PowerGridModelPeer
from tests.outside.windows import OnGrid

RATE = 30
SETTLING_S = 10  # in which the noise is learned, and the posterior is rebuilt
FULL_HISTORY_S = 66  # the clock tests hold 64 s, and cost most from then on


def _timed(work, items):
    """Each item's result, and its CPU seconds."""
    results, marks = [], [time.process_time()]
    for item in items:
        results.append(work(item))
        marks.append(time.process_time())
    return results, np.diff(marks)


def _rms(values):
    return float(np.sqrt(np.mean(np.abs(values) ** 2)))


def _peak_mb():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss >> 10


def _alone(work):
    """In a new process, so that the peak memory is its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
        return pool.submit(work).result()


def _truth(case, **options):
    with tempfile.TemporaryDirectory() as folder:
        return pandapower_truth(case, Path(folder), seed=1, **options)


def _beside_the_peer(repeats=3):
    """Our time includes the first seconds, in which the noise and the priors are learned."""
    truth, grid = _truth("case118", seconds=600, walk=0.005, dispatch=0.1), load_grid("case118")
    measured = measured_by_pmus(truth, truth.covering(39), seed=1)
    case, peer = OnGrid(grid, measured), PowerGridModelPeer("case118", truth, measured)
    ours_s = peer_s = np.inf
    for _ in range(repeats):
        ours, seconds = _timed(case.estimator().track, case.windows)
        (theirs,), (batch_s,) = _timed(PowerGridModelPeer.voltage_pu, [peer])
        ours_s, peer_s = np.minimum(ours_s, seconds), min(peer_s, batch_s)
    true = truth.voltage_pu(grid) * measured.turn[:, None]
    our_us, peer_us = ours_s.mean() / RATE * 1e6, peer_s / len(true) * 1e6
    beside = (
        f"power-grid-model {peer_us:.0f} µs a frame, {_rms(theirs / true - 1):.3%} TVE; "
        f"ours {our_us:.0f} µs, {_rms(np.vstack(ours) / true - 1):.3%} TVE, "
        f"of which {ours_s[:SETTLING_S].sum():.2f} s in all for the first ten seconds"
    )
    work = "`track` on `case118`, 39 PMUs and all their currents, every voltage at every frame"
    yield Figure(work, peer_us / our_us, "x", "2 x", peer_us >= 2 * our_us, beside)
    seconds = np.min([_timed(case.estimator().update, case.windows[:60])[1] for _ in range(repeats)], axis=0)
    yield Figure("`update` on the same", seconds[SETTLING_S:].mean() * 1e3, "ms a window", "", None)

    few = OnGrid(grid, measured_by_pmus(truth, truth.covering(8), seed=1, currents="none"))
    seconds = np.min([_timed(few.estimator().update, few.windows[:60])[1] for _ in range(repeats)], axis=0)
    yield Figure("`update` on `case118`, 8 PMUs", seconds[SETTLING_S:].mean() * 1e3, "ms a window", "", None)


def _large_grid():
    truth = _truth("case9241pegase", seconds=40, spread=0.02, walk=2e-4, solves_per_s=0.2)
    grid = load_grid("case9241pegase")
    buses = np.random.default_rng(2).choice(grid.labels, 200, replace=False).tolist()
    measured = measured_by_pmus(truth, buses, seed=2, skew_sigma_ppm=5)
    case, true = (
        OnGrid(grid, measured),
        (truth.voltage_pu(grid) * measured.turn[:, None])[RATE - 1 :: RATE].copy(),
    )
    del truth
    (estimator,), (built_s,) = _timed(case.estimator, [0.02])
    estimates, seconds = _timed(estimator.update, case.windows)
    voltage = np.array([each.voltage_pu for each in estimates])
    sigmas = [
        (abs(voltage) - abs(true)) / [each.magnitude_sigma_pu for each in estimates],
        np.angle(voltage / true) / [each.angle_sigma_rad for each in estimates],
    ]
    work = f"`case9241pegase` with 200 PMUs and {len(case.channels)} currents"
    set_up_s, load, peak_mb = built_s + seconds[:SETTLING_S].sum(), seconds[SETTLING_S:].mean(), _peak_mb()
    held = np.mean(np.abs(sigmas) < 1.96)
    beside = f"{peak_mb} MB; {_rms(voltage / true - 1):.2%} TVE; the 95 % intervals hold {held:.1%}"
    met = load < 1 and peak_mb < 2048
    return [
        Figure(f"{work}: setting up, and the first ten seconds", set_up_s, "s", "under 60 s", set_up_s < 60),
        Figure(f"{work}: from then on", load, "of real time", "under 1, in 2 GB", met, beside),
    ]


class Fleet:
    """A source of sound PMUs with a voltage and a current each, which lose one frame in a thousand."""

    name, notes = "fleet", ()

    def __init__(self, pmus, seconds):
        channels = Channel("V1", "voltage", "+"), Channel("I1", "current", "+")
        self.stations = [Station(f"P{pmu}", channels, 60.0, RATE) for pmu in range(pmus)]
        self._seconds = seconds
        self.paths, self.unread, self.progress = [], [], 0.0

    def steps(self):
        rng, shape = np.random.default_rng(1), (len(self.stations), RATE, 2)
        level = [7e4, 300] * np.exp(1j * rng.uniform(-0.5, 0.5, (len(self.stations), 1, 2)))
        rest = np.full(RATE, 60.02), np.zeros(RATE), np.zeros(RATE, np.uint16), np.zeros(RATE, np.uint8)
        for second in range(self._seconds):
            time_s = second + np.arange(RATE) / RATE
            time_ns = 1_740_830_400 * NS_PER_S + np.round(time_s * NS_PER_S).astype(np.int64)
            noise = 1e-3 * (rng.standard_normal(shape) + 1j * rng.standard_normal(shape))
            phasors = level * np.exp(2j * np.pi * 0.02 * time_s)[:, None] * (1 + noise)
            arrival_ns = time_ns + rng.integers(20_000_000, 22_000_000, shape[:2])
            blocks = [
                Samples(station, time_ns, own, *rest, arrived)
                for station, own, arrived in zip(self.stations, phasors, arrival_ns, strict=True)
            ]
            for pmu in np.flatnonzero(rng.random(len(blocks)) < 1e-3 * RATE):
                blocks[pmu] = blocks[pmu][np.arange(RATE) != rng.integers(RATE)]
            yield SourceBlock([FleetBlock.of(samples) for samples in blocks])

    def health(self):
        return []

    def close(self):
        pass


def _clock_on(pmus, seconds, progress):
    with mock.patch(
        "hil.diagnosis.fleet_reading.open_sources", return_value=Sources([Fleet(pmus, seconds)], live=True)
    ):
        clock("tcp://fleet", progress=progress, jobs=1)


def _pace_of_clock(pmus):
    """CPU seconds for each second of data, and for the verdict. No decoding is timed."""
    marks = []
    _clock_on(pmus, FULL_HISTORY_S + 14, lambda _: marks.append(time.process_time()))
    # The last windows close together, without new frames.
    return np.diff(marks)[FULL_HISTORY_S:-3].mean(), time.process_time() - marks[-1]


def _many_pmus():
    (tenth, _), (load, verdict_s) = _pace_of_clock(300), _pace_of_clock(3000)
    peak_mb, work = _peak_mb(), "`clock` on 3,000 PMUs with a voltage and a current"
    beside = f"{peak_mb} MB; the diagnosis takes {verdict_s:.1f} s"
    return [
        Figure(work, load, "of real time", "under 1, in 1 GB", load < 1 and peak_mb < 1024, beside),
        Figure("The same, against 300 PMUs", load / tenth, "x", "about 10", load < 13 * tenth),
    ]


def _long_run():
    """The resident size wanders by some 20 MB with the heap's holes, so what is still in use is judged."""
    held_mb, seconds = [], itertools.count(1)

    def after_window(_):
        if next(seconds) in (2 * MOST_SPANS - 10, 4 * MOST_SPANS - 10):  # when the plots' history is fullest
            gc.collect()
            held_mb.append(tracemalloc.get_traced_memory()[0] / 2**20)

    tracemalloc.start()
    _clock_on(20, 4 * MOST_SPANS, after_window)
    tracemalloc.stop()
    half_mb, whole_mb = held_mb
    work = f"Memory of `clock` on 20 PMUs for {4 * MOST_SPANS} s, against the first half"
    beside = f"allocated {whole_mb:.2f} MB against {half_mb:.2f}"
    return Figure(work, whole_mb / half_mb, "x", "flat", whole_mb <= 1.05 * half_mb, beside)


def measure():
    yield from _beside_the_peer()
    yield from _alone(_large_grid)
    yield from _alone(_many_pmus)
    yield _long_run()
