"""Which PMUs are on one synchronous grid.

An island's angle slips against the fleet's without end, and so does a free-running clock's. But a crystal
keeps its rate, and is never far off. A grid's frequency wanders.
"""

import numpy as np
from scipy.sparse.csgraph import connected_components

from estimator.field.statistics import Indices, Reals, median, pushed, zeroed
from estimator.field.thresholds import (
    CRYSTAL_WANDER_PPM,
    FASTEST_CRYSTAL_PPM,
    ISLAND_SLIP_US,
    MEMORY_S,
    STEADY_S,
)


class Islands:
    def __init__(self, pmus: int) -> None:
        self._angle_us = np.full(pmus, np.nan)
        self._rates_ppm = np.empty((0, pmus))
        self._slips_ppm = np.empty((0, pmus))  # the rates' running median, which no step or swing reaches
        self._second = 0
        self.number: Indices = np.zeros(pmus, np.intp)  # 0 is the fleet's own grid

    def add(self, second: int, angle_us: Reals) -> None:
        """Takes each second's mean angles, against the fleet's median."""
        rate_ppm = angle_us - self._angle_us if second == self._second + 1 else angle_us * np.nan
        self._angle_us, self._second = angle_us, second
        self._rates_ppm = pushed(self._rates_ppm, rate_ppm, STEADY_S + 1)
        enough = np.isfinite(self._rates_ppm).sum(axis=0) > 2
        slip_ppm = np.where(enough, median(self._rates_ppm), 0.0)
        # The first value stands for the seconds that it took to get it.
        for _ in range(len(self._rates_ppm) if enough.any() and not self._slips_ppm.any() else 1):
            self._slips_ppm = pushed(self._slips_ppm, slip_ppm, MEMORY_S)
        slipping = np.flatnonzero(np.abs(self._slips_ppm).sum(axis=0) > ISLAND_SLIP_US)
        self.number = np.zeros_like(self.number)
        if len(slipping):
            self._divide(slipping)

    def _divide(self, slipping: Indices) -> None:
        slips_ppm = self._slips_ppm[:, slipping]
        peak_ppm = np.abs(slips_ppm).max(axis=0)
        under_way = np.where(np.abs(slips_ppm) > peak_ppm / 2, slips_ppm, np.nan)
        wander_ppm = zeroed(median(np.abs(under_way - median(under_way))))
        is_apart = (wander_ppm > CRYSTAL_WANDER_PPM) | (peak_ppm > FASTEST_CRYSTAL_PPM)
        apart = slips_ppm[:, is_apart].T
        if len(apart):
            together = [np.abs(apart - own).sum(axis=1) < ISLAND_SLIP_US for own in apart]
            self.number[slipping[is_apart]] = 1 + connected_components(np.array(together), directed=False)[1]
