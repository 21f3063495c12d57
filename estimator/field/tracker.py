"""The Kalman filter that carries the grid and the clocks from one second to the next."""

import math
from dataclasses import dataclass

import numpy as np

from estimator.field.arrays import ANGLE, LEVEL, MAGNITUDE, SLOPE, Mask, Reals, ratio
from estimator.field.evidence import SURPRISING, Anomaly, Evidence, Story, explain
from estimator.field.grid_view import GridView
from estimator.field.learning import LoadWander, Restlessness
from estimator.field.reduction import Admitted, Reduced
from estimator.field.settings import FieldSettings
from estimator.field.state import State
from estimator.field.watch import ClockWatch, EventLog, SensorWatch

_UNKNOWN = 0.1**2  # a level that is then set from the first frames
_LEAST_VARIANCE = 3e-6**2  # of any line, and of a second's walk without a grid
_FIRST_JITTER_US = 0.3
_SKEW_WANDER_PPM = 0.004  # in a second; more is learned
_INSTRUMENT_WANDER = 1e-6  # in a second
_LASTING_MEMORY = 0.8


@dataclass(frozen=True)
class Correction:
    lines: Reals  # (2, 2, m) as measured
    steady: Mask  # (2, m) the lines that were used
    witnessed: Mask  # (m,)
    jumped: bool  # the grid did
    all_left: bool  # every angle left the stated frequency


class Tracker:
    def __init__(self, view: GridView, has_grid: bool, nominal_hz: float, settings: FieldSettings) -> None:
        self.view, self.has_grid, self._settings = view, has_grid, settings
        self.us_per_rad = -1e6 / (2 * math.pi * nominal_hz)
        pmus = len(view.buses)
        self.state = state = State(view.basis.shape[2], pmus)
        self.offset_variance = (settings.offset_sigma_us / self.us_per_rad) ** 2
        self.skew_variance = (settings.skew_sigma_ppm / self.us_per_rad) ** 2
        state.widen(state.grid, 1.0 if has_grid else _UNKNOWN)
        state.widen(state.ratio, settings.ratio_sigma**2 * has_grid)
        state.widen(state.fixed, (settings.phase_sigma_rad**2 + self.offset_variance) * has_grid)
        state.widen(state.skew, self.skew_variance)
        state.widen(state.source, 0.0 if settings.slack_known else _UNKNOWN)

        self.logs = [EventLog() for _ in range(pmus)]
        gains = state.ratio if has_grid else state.grid
        self.clocks = [
            ClockWatch(state, i, log, self.us_per_rad, has_grid) for i, log in enumerate(self.logs)
        ]
        self.sensors = [SensorWatch(state, int(gains[i]), log) for i, log in enumerate(self.logs)]
        self.windows_seen = np.zeros(pmus, int)
        self._adaptive = settings.fixed_noise is None
        first_jitter = np.zeros((2, 2, pmus))
        first_jitter[ANGLE, LEVEL] = (_FIRST_JITTER_US / self.us_per_rad) ** 2 * self._adaptive
        self.restless, self._loads = Restlessness(first_jitter), LoadWander()
        self._lasting: Evidence | None = None

    def predict(self, second: int, seconds_passed: int, admitted: Admitted) -> None:
        """Move to the start of a window. The grid's walk within it is left to `correct`."""
        if not self._adaptive:
            return
        state, present = self.state, admitted.present.any(axis=0).tolist()
        skew_wander = (_SKEW_WANDER_PPM / self.us_per_rad) ** 2 + self.restless.walk[ANGLE, SLOPE]
        state.widen(state.skew, seconds_passed * skew_wander)
        for clock, there, flagged in zip(self.clocks, present, admitted.flagged.tolist(), strict=True):
            clock.before(second, seconds_passed, there, flagged)
        state.accumulate_drift(seconds_passed)
        skipped = max(seconds_passed - 1, 0)
        if self.has_grid:
            # Loads drift back to the forecast, so what no PMU sees keeps the prior's variance.
            kept = 1 - self._loads.variance
            state.transform_grid(kept ** (seconds_passed / 2))
            state.widen(state.grid, kept * (1 - kept**skipped))
            state.widen(np.r_[state.ratio, state.fixed], seconds_passed * _INSTRUMENT_WANDER**2)
        else:
            state.widen(state.grid, np.minimum(skipped * self._walk(), 1.0))

    def correct(
        self, second: int, reduced: Reduced, lines: Reals, free: Mask, frequency_ratio: float
    ) -> Correction:
        state, pmus = self.state, len(self.clocks)
        frames = reduced.used.sum(axis=0)
        measured = np.broadcast_to(
            np.stack([frames > 0, frames > (1 if self._adaptive else 0)]), lines.shape
        ).copy()
        measured[ANGLE] &= np.array([not clock.lost for clock in self.clocks])
        design = state.design(self.view.at_pmus, frequency_ratio).reshape(4 * pmus, -1)
        self._meet(lines - (design @ state.mean).reshape(lines.shape), frames > 0, free)
        innovation = lines - (design @ state.mean).reshape(lines.shape)

        cross = state.covariance @ design.T
        covariance = design @ cross
        for quantity in (MAGNITUDE, ANGLE):
            block = slice(2 * pmus * quantity, 2 * pmus * (quantity + 1))
            covariance[block, block] += reduced.fit.covariance[quantity]
        walk = self._walk() * self._adaptive
        walk_in_lines, walk_cross = self.view.walk_covariances(walk)
        covariance += walk_in_lines + np.diag(self.restless.jitter.ravel() + _LEAST_VARIANCE * self._adaptive)
        evidence = Evidence.of(innovation.ravel(), covariance, measured.ravel(), free)
        story, gradual = self._interpret(evidence, reduced) if self._adaptive else (Story(evidence), [])

        if story.load_jump:
            walk = walk + story.load_jump
            walk_cross = self.view.walk_covariances(walk)[1]
        cross[: len(walk)] += walk_cross
        state.widen(state.grid, walk)
        state.correct(cross, story.rest.score, story.rest.precision)

        steady = measured[:, LEVEL].copy()
        for anomaly in story.anomalies:
            steady[anomaly.quantity, anomaly.pmu] = False
        all_left = self._all_left(story.anomalies, measured[ANGLE, LEVEL], free)
        jumped = story.load_jump > 0
        if story.anomalies and not all_left:
            left = self._left_over(lines - (design @ state.mean).reshape(lines.shape), steady, free)
            jumped |= self._react(second, story.anomalies, gradual, evidence, left, reduced)
        self._note_calm(second, steady, frames > 0)
        witnessed = steady[ANGLE] & (
            story.rest.own_precision()[ANGLE, LEVEL] * (10 / self.us_per_rad) ** 2 > 1
        )
        return Correction(lines, steady, witnessed, jumped, all_left)

    def distrust_frequency(self) -> None:
        """All that the stated frequency said of the common skew is void."""
        self.state.widen_together(self.state.skew, 100 * self.skew_variance)
        self.restless = Restlessness(np.zeros_like(self.restless.jitter))
        self._lasting = None

    def _walk(self) -> Reals:
        if self.has_grid:
            return np.full(len(self.state.grid), self._loads.variance)
        return self.restless.walk[:, LEVEL].ravel() + _LEAST_VARIANCE

    def _meet(self, innovation: Reals, present: Mask, free: Mask) -> None:
        """Levels that could be anything start where they are first seen."""
        new, known = present & (self.windows_seen == 0), present & (self.windows_seen > 0)
        if not new.any():
            return
        level = innovation[:, LEVEL]
        if not self.has_grid:
            shared = free * np.median(level[:, known], axis=1) if known.any() else np.zeros(2)
            self.state.mean[self.state.grid] += ((level - shared[:, None]) * new).ravel()
        elif not self.windows_seen.any() and not self._settings.slack_known:
            self.state.mean[self.state.source] = np.median(level[ANGLE, new])

    def _interpret(self, evidence: Evidence, reduced: Reduced) -> tuple[Story, list[Anomaly]]:
        """First what this window shows by itself, then what has been building up."""
        loads = self.view.load_factor if self.has_grid else None
        suspicion = np.array([1.0 if clock.mode == "locked" else 1.02 for clock in self.clocks])
        if self._settings.reference is not None:
            suspicion[self._settings.reference] = 0.95
        story = explain(evidence, loads, suspicion)
        earlier = None if story.load_jump else self._lasting
        for anomaly in story.anomalies if earlier else []:
            earlier = earlier and earlier.without(anomaly.quantity, anomaly.pmu)[0]
        lasting = story.rest.after(earlier, _LASTING_MEMORY) if earlier else story.rest
        slow = explain(lasting, loads, suspicion) if earlier else Story(lasting)
        rest = (
            story.rest.with_noise(loads, slow.load_jump)
            if loads is not None and slow.load_jump
            else story.rest
        )
        for anomaly in slow.anomalies:
            rest = rest.without(anomaly.quantity, anomaly.pmu)[0]
        self._lasting = None if slow.load_jump else slow.rest
        story = Story(rest, story.anomalies + slow.anomalies, story.load_jump + slow.load_jump)
        if not reduced.disturbed:
            self._learn(evidence, story, lasting, reduced)
        return story, slow.anomalies

    def _learn(self, evidence: Evidence, story: Story, lasting: Evidence, reduced: Reduced) -> None:
        shape = self.restless.jitter.shape
        score, precision = story.rest.score.reshape(shape).copy(), story.rest.own_precision()
        for anomaly in story.anomalies if not self.has_grid else []:
            # One surprise barely moves what is learned; a run of them shows a restless grid.
            place = (anomaly.quantity, LEVEL, anomaly.pmu)
            if self.clocks[anomaly.pmu].mode != "holdover":
                score[place], precision[place] = (
                    evidence.score.reshape(shape)[place],
                    evidence.own_precision()[place],
                )
        noise = reduced.fit.covariance.diagonal(axis1=1, axis2=2).reshape(shape) + _LEAST_VARIANCE
        self.restless.learn(score, precision, noise)
        if self.has_grid:
            self._loads.learn(lasting, self.view.load_factor)

    def _all_left(self, anomalies: list[Anomaly], measured: Mask, free: Mask) -> bool:
        locked = measured & np.array([clock.mode != "holdover" for clock in self.clocks])
        left = {each.pmu for each in anomalies if each.quantity == ANGLE and locked[each.pmu]}
        return not free[ANGLE] and len(left) >= max(2, 0.75 * locked.sum())

    @staticmethod
    def _left_over(residual: Reals, steady: Mask, free: Mask) -> Reals:
        share = ratio(steady * free[:, None] * 1.0, steady.sum(axis=1, keepdims=True))
        return np.asarray(residual - (residual * share[:, None, :]).sum(axis=2, keepdims=True))

    def _react(
        self,
        second: int,
        anomalies: list[Anomaly],
        gradual: list[Anomaly],
        evidence: Evidence,
        left: Reals,
        reduced: Reduced,
    ) -> bool:
        """Set free whatever would explain each anomaly; says whether that was the grid."""
        sizes = np.abs(left).sum(axis=1) + 2 * np.sqrt(reduced.variance / 10) + 1e-4
        # Without a grid, only the magnitudes tell a change of power flow from a clock, which moves none.
        flow_changed = evidence.surprise(0.0)[MAGNITUDE] > SURPRISING / 2
        flow_changed |= reduced.disturbed or any(each.quantity == MAGNITUDE for each in anomalies)
        grid_moved = False
        for anomaly in anomalies:
            quantity, pmu = anomaly.quantity, anomaly.pmu
            level, size = float(left[quantity, LEVEL, pmu]), float(sizes[quantity, pmu])
            if reduced.disturbed and self.has_grid:
                grid_moved = True
            elif quantity == MAGNITUDE:
                self.sensors[pmu].surprised(second, anomaly, level, size)
            elif not self.has_grid and flow_changed[pmu]:
                self.state.mean[len(self.clocks) + pmu] += level
                self.state.widen(len(self.clocks) + pmu, min(3 * size, 1.0) ** 2)
                grid_moved = True
            else:
                self.clocks[pmu].surprised(second, anomaly, level, size, anomaly in gradual)
        return grid_moved

    def _note_calm(self, second: int, steady: Mask, present: Mask) -> None:
        self.windows_seen += present
        if self._adaptive:
            for pmu in np.flatnonzero(steady[MAGNITUDE]).tolist():
                self.sensors[pmu].calm()
            for pmu in np.flatnonzero(steady[ANGLE]).tolist():
                self.clocks[pmu].calm(second)
