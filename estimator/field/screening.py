"""Sets aside single wild frames, and measures the noise of the rest, for many series at once."""

import math
from dataclasses import dataclass

import numpy as np

from estimator.field.statistics import Reals, mean, robust_sigma
from estimator.field.thresholds import SHAPE_SIGMAS, SOUND_SHARE, WILD_SIGMAS

_THIRD_DIFFERENCE_GAIN = math.sqrt(1 + 9 + 9 + 1)
_FEWEST_FRAMES = 5


@dataclass(frozen=True)
class Screened:
    values: Reals  # (n, series), with NaN for the wild frames too
    wild_by: Reals  # (n, series) how far each wild frame lay from its neighbours; else 0
    noise: Reals  # (series,) of one frame; NaN with too few frames
    movement: Reals  # (series,) the usual change from frame to frame, scaled to equal white noise


def screen(values: Reals, resolution: float) -> Screened:
    """A frame is wild if it is far from the median of its five neighbours, which follows steps and ramps.

    Third differences give the noise, since swings of the grid barely reach them. Nothing under
    `resolution` is wild: a PMU that rounds its values may seem to have no noise.
    """
    present = np.isfinite(values)
    count, rows = present.sum(axis=0), np.arange(len(values))[:, None]
    if len(values) < _FEWEST_FRAMES:
        unknown = np.full(values.shape[1], np.nan)
        return Screened(values, np.zeros(values.shape), unknown, unknown)
    if complete := present.all():
        packed, padded = values, np.concatenate([values[2:0:-1], values, values[-2:-4:-1]])
    else:  # each series' own frames move up, so that neighbours are frames and not gaps
        order, columns = np.argsort(~present, axis=0, kind="stable"), np.arange(values.shape[1])
        packed, last = values[order, columns], np.maximum(count - 1, 0)
        mirrored = last - np.abs(last - np.abs(np.arange(-2, len(values) + 2)[:, None]))
        padded = packed[np.maximum(mirrored, 0), columns]
    middle = _median_of_five(padded)
    movement = robust_sigma(packed[1:] - packed[:-1], SOUND_SHARE) / math.sqrt(2)
    off = packed - middle
    wild = (np.abs(off) > WILD_SIGMAS * movement + resolution) & (count >= _FEWEST_FRAMES)
    if not complete:
        wild &= rows < count
    any_wild = wild.any()
    third = (
        np.diff(np.where(wild, middle, packed) if any_wild else packed, 3, axis=0) / _THIRD_DIFFERENCE_GAIN
    )
    limit = SHAPE_SIGMAS * robust_sigma(third, SOUND_SHARE) + resolution
    noise = np.where(count >= _FEWEST_FRAMES, np.sqrt(mean(np.minimum(np.abs(third), limit) ** 2)), np.nan)
    if not any_wild:
        return Screened(values, np.zeros(values.shape), noise, movement)
    wild_by = np.where(wild, np.abs(off), 0.0)
    if not complete:
        wild_by[order, columns] = wild_by.copy()
    return Screened(np.where(wild_by > 0, np.nan, values), wild_by, noise, movement)


def _median_of_five(padded: Reals) -> Reals:
    a, b, c, d, e = (padded[start : len(padded) - 4 + start] for start in range(5))
    low = np.maximum(np.minimum(a, b), np.minimum(d, e))
    high = np.minimum(np.maximum(a, b), np.maximum(d, e))
    return np.asarray(np.maximum(np.minimum(low, high), np.minimum(np.maximum(low, high), c)))


class NoiseLevel:
    """Each series' noise, averaged over the last windows. One disturbed window hardly moves it."""

    _WINDOWS = 20
    _MOST_GROWTH = 9.0  # of the variance in one window

    def __init__(self, series: int) -> None:
        self._variance, self._windows = np.zeros(series), np.zeros(series)

    def add(self, noise: Reals) -> None:
        known = np.isfinite(noise)
        most = np.where(self._variance > 0, self._MOST_GROWTH * self._variance, np.inf)
        self._windows = np.minimum(self._windows + known, self._WINDOWS)
        change = np.where(known, np.minimum(noise**2, most) - self._variance, 0.0)
        self._variance = self._variance + change / np.maximum(self._windows, 1)

    @property
    def sigma(self) -> Reals:
        """NaN until it has been measured."""
        return np.where(self._windows > 0, np.sqrt(self._variance), np.nan)
