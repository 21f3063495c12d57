"""`pmu-hil run`: scenario, true signals, emulated PMUs, TCP, alignment, estimator, checks."""

import heapq
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace

import numpy as np

from hil.diagnosis.pipeline import Pipeline
from hil.procedures.closed_loop.estimators import channel_plan, field_pipeline, make_estimator
from hil.procedures.closed_loop.expectations import with_expectations
from hil.procedures.closed_loop.feed import Feed
from hil.procedures.closed_loop.findings import result_of, with_judged_table
from hil.procedures.closed_loop.own_checks import with_own_errors
from hil.procedures.closed_loop.plugin import EstimatorLike, PluginEstimator, with_estimator
from hil.procedures.closed_loop.real import RealPmus, Rig, fitted_to_rig, play_on_rig
from hil.procedures.closed_loop.runnable import refuse_what_needs_balance, refuse_what_only_serves
from hil.procedures.closed_loop.score import Score
from hil.results.result import Result
from hil.scenario.emulation import Emulation
from hil.scenario.files import ScenarioLike, load_scenario
from hil.sources.streams.samples import Samples


def run(
    scenario: ScenarioLike = None,
    *,
    seed: int | None = None,
    realtime: bool = False,
    rig: Rig | None = None,
    estimator: EstimatorLike = None,
    progress: Callable[[float], None] | None = None,
) -> Result:
    """Emulate a scenario, estimate the grid and the clocks from its frames, and judge the estimates.

    Args:
        scenario: A file, a built-in name, or a mapping of a file's keys. None is the default scenario.
        seed: Replaces the scenario's seed.
        realtime: Send the frames at the pace of the wall clock, and not as fast as they are read.
        rig: A rig file, a built-in rig's name, a mapping of a file's keys or a `Bench`. Its PMUs take
            the place of emulated ones, and the scenario's faults are imposed on them.
        estimator: Replaces the scenario's `estimator.kind`: a built-in kind, "FILE.py:NAME", "MODULE:NAME",
            a callable that makes an `estimator.Estimator` from (prior, buses, nominal_hz), or such an
            estimator itself, which is copied.
        progress: Called with the number of further seconds that are done.

    Returns:
        The checks and their verdict, with `pmus` and `buses` in its JSON.

    Raises:
        InputError: A file or an argument is wrong, or the user's estimator is missing, raises, or
            returns a wrong estimate.
        BenchError: An instrument, a PMU on the rig or a connection failed.
    """
    loaded = with_estimator(load_scenario(scenario), estimator)
    if rig is not None:
        loaded = fitted_to_rig(loaded, rig)
    refuse_what_only_serves(loaded)
    world = Emulation(loaded, seed)
    refuse_what_needs_balance(world, on_rig=rig is not None)
    # A user's estimator that cannot be made must be refused before a rig plays anything.
    own = None if loaded.estimator.kind == "field" else make_estimator(world, estimator)
    real = RealPmus() if rig is None else play_on_rig(world, rig)
    plan, prior = channel_plan(world, real.rates), world.truth.prior_at(0)
    feed, score = Feed(world, plan), Score(world, real.clocks)
    running = own or field_pipeline(world, plan, feed)
    history = running.history if isinstance(running, Pipeline) else None
    done_s = 0
    with closing(feed.over_tcp(realtime=realtime and rig is None, without=real.rates)) as emulated:
        for window in feed.windows(heapq.merge(emulated, real.samples, key=_first_stamp_ns)):
            second = world.elapsed_s(window.second)
            if (forecast := world.truth.prior_at(second)) is not prior:
                running.relinearise(prior := forecast)
            if np.isfinite(window.voltage_pu).any():
                score.add(window, running.update(window))
            if progress:
                progress(second + 1 - done_s)
            done_s = second + 1
    received = {station: health.frames_received for station, health in feed.health.items()}
    result = result_of(world, score, history, received | dict(real.received), real)
    result = with_judged_table(with_own_errors(with_expectations(result, loaded), loaded, real))
    if isinstance(running, PluginEstimator):
        return replace(result, facts={**result.facts, "User's estimator": running.description})
    return result


def _first_stamp_ns(samples: Samples) -> int:
    return int(samples.continuous_ns[0])
