"""Each angle's mean in each second, against the others', and how much of that the powers predict."""

import numpy as np

from estimator.field.clocks.frames import MID_SECOND
from estimator.field.clocks.votes import Ballot
from estimator.field.statistics import Indices, Mask, Reals, filled, mean, median, pushed, ratio, zeroed

SECONDS = 64
_FEWEST_SECONDS = 6
_RIDGE = 0.3  # of the currents' mean variance; 0.1 to 0.5 do alike on the recording of ISO New England
_WORTH_REGRESSING = 0.7  # of an angle's variance, that the currents may leave


class Levels:
    """The last minute in µs, a row for each second. A series is a PMU, or a source of known frequency."""

    def __init__(self, series: int, invariants: int, regressors: Indices) -> None:
        self._regressors = regressors
        self._anchor_us = np.full(series, np.nan)
        self._levels_us = np.empty((0, series))  # less the anchor, and less what past faults have left
        self.sound = np.empty((0, series), bool)  # and so fit to vote
        self.invariants = np.empty((0, invariants))
        self._range_us = np.full((2, series), np.nan)  # of the seconds that have left the arrays
        self.last_second = 0
        self.moved_us = self.unexplained_us = self._levels_us

    @property
    def time_s(self) -> Reals:
        return np.arange(1 - len(self._levels_us), 1, dtype=np.float64) + (self.last_second + MID_SECOND)

    def add(self, second: int, level_us: Reals, invariants: Reals, sound: Mask) -> None:
        for _ in range(min(second - self.last_second - 1, SECONDS) if len(self._levels_us) else 0):
            self._push(level_us * np.nan, invariants * np.nan, sound)
        self.last_second, new = second, np.isnan(self._anchor_us)
        others_us = zeroed(median(np.where(sound, level_us - self._anchor_us, np.nan)[:, None]))
        self._anchor_us = np.where(new, level_us - others_us, self._anchor_us)
        self._push(level_us - self._anchor_us, invariants, sound)

    def _push(self, level_us: Reals, invariants: Reals, sound: Mask) -> None:
        if len(self.moved_us) and len(self._levels_us) == SECONDS:
            self._range_us = self._extremes(slice(1))
            self.moved_us = self.moved_us[1:]
        self._levels_us, self.sound = (
            pushed(self._levels_us, level_us, SECONDS),
            pushed(self.sound, sound, SECONDS),
        )
        self.invariants = pushed(self.invariants, invariants, SECONDS)

    def distrust(self, series: int, start_s: float) -> None:
        self.sound[self.time_s > start_s - MID_SECOND, series] = False

    def absorb(self, series: int, lasting_us: float) -> None:
        """A fault has ended and left this much, which from now on is no movement."""
        self._anchor_us[series] += lasting_us

    @property
    def range_us(self) -> Reals:
        """From the lowest to the highest that each has been against the others, outside its faults."""
        low, high = self._extremes(slice(len(self.moved_us)))
        return np.asarray(high - low)

    def _extremes(self, rows: slice) -> Reals:
        moved_us = np.vstack([self._range_us, np.where(self.sound[rows], self.moved_us[rows], np.nan)])
        return np.stack([np.fmin.reduce(moved_us, axis=0), np.fmax.reduce(moved_us, axis=0)])

    def compare(self, first_of: Indices) -> None:
        """Sets `moved_us`, against the other clocks, and `unexplained_us`, less what the powers predict."""
        votes = np.where(self.sound, self._levels_us, np.nan)
        self.moved_us = self._levels_us - Ballot(first_of, np.any(self.sound, axis=0)).centre(votes)
        self.unexplained_us = self.moved_us - self._explained_us()

    def _explained_us(self) -> Reals:
        """Ridge regression of each angle on all active currents, which no clock moves.

        It is fitted to the changes from second to second, less their mean, which is all that a drift adds.
        It is used only where it predicts the seconds that it was not fitted to.
        """
        count = len(self.moved_us) - 1
        if count < _FEWEST_SECONDS or not len(self._regressors):
            return np.zeros(self.moved_us.shape)
        powers = np.nan_to_num(filled(self.invariants[:, self._regressors], hold=True))
        changes = np.diff(powers, axis=0)
        changes -= changes.mean(axis=0)
        scale = ratio(1, (np.mean(changes**2, axis=0) + 1e-12 * powers[0] ** 2) * len(self._regressors))
        inverse = np.linalg.inv((changes * scale) @ changes.T + _RIDGE * np.eye(count))
        own = np.diff(np.where(self.sound, self.moved_us, np.nan), axis=0)
        own = np.nan_to_num(own - mean(own))
        weights = inverse @ own
        left_out = np.square(weights / inverse.diagonal()[:, None]).sum(axis=0)
        predicts = left_out < _WORTH_REGRESSING * np.square(own).sum(axis=0)
        return np.asarray(((powers - powers[0]) * scale) @ changes.T @ (weights * predicts))
