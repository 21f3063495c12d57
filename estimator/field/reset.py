"""The skew that all PMUs share, from the jump of their mean angle at each whole second."""

import numpy as np

from estimator.field.arrays import ANGLE, LEVEL, Reals, ratio
from estimator.field.common_mode import CommonSeries, jump_between
from estimator.field.learning import ResetScatter
from estimator.field.outcome import Event
from estimator.field.tracker import Tracker

_FIRST_JITTER_US = 0.3
_NEGLIGIBLE_US = 0.3
_LASTING_SIGMAS = 3.5
_LASTING_WINDOWS = 3


class SharedReset:
    def __init__(self, tracker: Tracker) -> None:
        self._tracker = tracker
        self._scatter = ResetScatter(
            2 * (_FIRST_JITTER_US / tracker.us_per_rad) ** 2 / len(tracker.monitor.clocks)
        )
        self._earlier: CommonSeries | None = None
        self._strays = 0  # successive jumps on one side of the expected, with its sign

    def observe(self, series: CommonSeries | None, weight: Reals, smear_s: float) -> None:
        """`series` is None for a window in which the grid itself jumped."""
        earlier, self._earlier = self._earlier, series
        if series is None or earlier is None:
            return
        modelled = ~self._tracker.monitor.in_mode("settling")
        jitter = self._tracker.restless.jitter[ANGLE, LEVEL]  # against a line's end, of variance 4 / weight
        share = weight / (4 + weight * jitter) * (series.steady & earlier.steady & modelled)
        share = ratio(share, share.sum())
        jump = jump_between(earlier, series, share, smear_s) if share.any() else None
        if jump is None:
            return
        state = self._tracker.state
        row = np.zeros(len(state.mean))
        row[state.drift], row[state.skew] = share, -share
        value, noise = jump
        innovation = value - float(row @ state.mean)
        expected = float(row @ state.covariance @ row) + noise + self._scatter.variance
        sigmas = innovation / (expected + (_NEGLIGIBLE_US / self._tracker.us_per_rad) ** 2) ** 0.5
        self._count_stray(sigmas)
        if abs(self._strays) >= _LASTING_WINDOWS:
            self._start_again(series.second - _LASTING_WINDOWS, share, innovation)
            return
        self._scatter.learn(innovation if abs(self._strays) < 2 else expected**0.5, expected, noise)
        if not self._strays:
            state.observe(row, value, noise + self._scatter.variance)

    def _count_stray(self, sigmas: float) -> None:
        side = int(np.sign(sigmas))
        if self._strays * side > 0 and abs(sigmas) > _LASTING_SIGMAS / 1.5:
            self._strays += side
        else:
            self._strays = side if abs(sigmas) > _LASTING_SIGMAS else 0

    def _start_again(self, second: int, share: Reals, innovation: float) -> None:
        tracker = self._tracker
        resetting = [pmu for pmu in np.flatnonzero(share) if tracker.monitor.clocks[pmu].mode == "locked"]
        for pmu in resetting:
            skew = int(tracker.state.skew[pmu])
            before_ppm = float(tracker.state.mean[skew]) * tracker.us_per_rad
            if abs(before_ppm) > 1 and tracker.windows_seen[pmu] > 2 * _LASTING_WINDOWS:
                tracker.monitor.logs[pmu].put(None, Event("reset_changed", second, second, before_ppm))
        tracker.state.widen_together(tracker.state.skew, (10 * innovation) ** 2)
        self._strays = 0
