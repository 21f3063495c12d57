"""Which frames are measurements at all: not an exporter's filler, a frozen stream or a dead line."""

from dataclasses import dataclass

import numpy as np

from estimator.field.statistics import Indices, Mask, Reals, median
from estimator.field.thresholds import LIVE_RANGE, MEMORY_S, TVE_LIMIT
from estimator.interface import Window


@dataclass(frozen=True)
class Admitted:
    kept: Mask  # (frames, PMUs)
    filler: Indices  # (PMUs,) frames that only repeat the one before
    dead: Indices  # frames too weak or too strong to have a meaningful angle
    frozen_since_s: Reals  # where it has sent nothing but filler for a second or more; else NaN


def previous_rows(present: Mask) -> Indices:
    """For each cell, one more than the row of its column's last value before it; 0 where there is none."""
    rows = np.arange(len(present))[:, None] * np.vstack([present[:1], present[:-1]])
    return np.asarray(np.maximum.accumulate(rows, axis=0))


class Admission:
    """A measured phasor never repeats exactly, unless it is rounded: then it also returns to old values."""

    def __init__(self, pmus: int) -> None:
        self._last_voltage = np.full(pmus, np.nan, complex)
        self._changed_s, self._returned_s = np.full((2, pmus), -np.inf)
        self._is_lively = np.zeros(pmus, bool)
        self.usual_magnitude = np.zeros(pmus)

    def add(self, window: Window, fleet_rad_s: float) -> Admitted:
        """`fleet_rad_s` is how fast the fleet's angle was turning, which no live PMU can ignore."""
        voltage, columns = window.voltage_pu, np.arange(window.voltage_pu.shape[1])
        present = np.isfinite(voltage)
        with_last = np.vstack([self._last_voltage, voltage])
        before = with_last[:-1] if present.all() else with_last[previous_rows(present), columns]
        self._last_voltage = np.where(present[-1], voltage[-1], before[-1])
        repeated = voltage == before
        returned = (voltage[1:] == before[:-1]) & ~repeated[1:]
        self._returned_s[returned.any(axis=0)] = window.second
        repeats, count = repeated.sum(axis=0), present.sum(axis=0)
        self._is_lively |= count - repeats > np.maximum(repeats, 1)
        should_change = self._is_lively | ((repeats == count) & (abs(fleet_rad_s) > TVE_LIMIT))
        filler = repeated & (should_change & (window.second - self._returned_s > MEMORY_S))

        time_s = window.second + window.time_s[:, None]
        self._changed_s = np.fmax(self._changed_s, np.where(present & ~filler, time_s, -np.inf).max(axis=0))
        is_frozen = np.where(filler, time_s, -np.inf).max(axis=0) - self._changed_s >= 1

        magnitude = np.abs(voltage)
        self.usual_magnitude = np.fmax(self.usual_magnitude, median(magnitude))
        live = (magnitude * LIVE_RANGE > self.usual_magnitude) & (
            magnitude < LIVE_RANGE * self.usual_magnitude
        )
        kept = live & ~filler
        return Admitted(
            kept=kept,
            filler=(filler & live).sum(axis=0),
            dead=(present & ~live).sum(axis=0),
            frozen_since_s=np.where(is_frozen & (filler & live).any(axis=0), self._changed_s, np.nan),
        )
