"""How far each angle has moved since the start: a drift too slow to surprise the filter shows here."""

import numpy as np
from scipy.linalg import block_diag

from estimator.field.arrays import ANGLE, Mask, Reals, ratio
from estimator.field.grid_view import GridView
from estimator.field.tracker import Tracker

_SETTLED_WINDOWS = 3  # by then a PMU's level is apart from its skew
_MODEL_ERROR = 4e-4**2  # of a change of relative magnitude, or of angle
_UNEXPLAINED_SIGMAS = 4.0


class Wandering:
    """Without a grid: whatever moved an angle against the others'."""

    def __init__(self, pmus: int) -> None:
        self._angles, self._wandered = np.zeros((2, pmus))
        self._settled = np.zeros(pmus, bool)

    def moved_rad(self, tracker: Tracker, free: Mask) -> Reals:
        state = tracker.state
        angles = state.mean[state.grid[len(self._angles) :]] + state.mean[state.source]
        settled = (tracker.windows_seen >= _SETTLED_WINDOWS) & tracker.monitor.in_mode("locked")
        if (followed := settled & self._settled).any():
            change = (angles - self._angles)[followed]
            self._wandered[followed] += change - free[ANGLE] * change.mean()
            self._wandered[followed] -= free[ANGLE] * np.median(self._wandered[followed])
        self._angles, self._settled = angles, settled
        return state.mean[state.excursion] + self._wandered


class BeyondLoads:
    """With a grid: the part of a change that no two plausible sets of loads would give."""

    def __init__(self, pmus: int) -> None:
        self._first = np.zeros((2, pmus))
        self._settled = np.zeros(pmus, bool)
        self._made_for: tuple[GridView, list[bool]] | None = None
        self._precision = np.zeros((2 * pmus, 2 * pmus))

    def moved_rad(self, tracker: Tracker, free: Mask) -> Reals:
        state, pmus = tracker.state, len(self._settled)
        levels = tracker.view.at_pmus @ state.mean[state.grid]
        levels[ANGLE] += state.mean[state.fixed] + state.mean[state.source]
        settled = tracker.windows_seen >= _SETTLED_WINDOWS
        if (settled != self._settled).any() or not settled.any():
            self._first, self._settled = levels, settled
        precision = self._angle_precision(tracker.view, free)
        score, own = precision @ (levels - self._first).ravel(), precision[:, pmus:].diagonal()
        # The last suspect is a drift of all angles together.
        score, own = np.append(score, score.sum()), np.append(own, precision[:, pmus:].sum())
        sigmas = np.sqrt(ratio(score**2, own))
        moved = ratio(score, own) * (sigmas > max(_UNEXPLAINED_SIGMAS, 0.9 * sigmas.max()))
        return np.asarray(state.mean[state.excursion] + moved[:-1] + moved[-1] * (not free[ANGLE]))

    def _angle_precision(self, view: GridView, free: Mask) -> Reals:
        if self._made_for is None or self._made_for[0] is not view or self._made_for[1] != free.tolist():
            pmus = len(view.buses)
            flat = view.at_pmus.reshape(2 * pmus, -1)
            anything = block_diag(*(np.full((pmus, pmus), float(each)) for each in free))
            covariance = 2 * flat @ flat.T + anything + _MODEL_ERROR * np.eye(2 * pmus)
            self._made_for, self._precision = (view, free.tolist()), np.linalg.inv(covariance)[pmus:]
        return self._precision
