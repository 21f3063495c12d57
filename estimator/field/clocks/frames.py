"""A window as the clock tests need it: evenly spaced, unwrapped, and in microseconds against the rest."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from estimator.field.clocks.invariants import Invariants
from estimator.field.screening import NoiseLevel, screen
from estimator.field.statistics import (
    Indices,
    Mask,
    Phasors,
    Reals,
    filled,
    mean,
    median,
    pushed,
    ratio,
    wrapped,
    zeroed,
)
from estimator.field.thresholds import TVE_LIMIT, us_per_rad
from estimator.interface import Window

MID_SECOND = 0.5
RESOLUTION = 1e-4  # integer angles come in steps of 0.1 mrad
RANDOM_NOISE = 0.2  # of a frame: its angle then says nothing
_SLOTS = (10, 120)  # in a second: the fewest and the most
_USUAL_RANGE = (0.2, 5.0)  # of a PMU's usual magnitude; outside it the angle means nothing
BESIDE_THE_RESET_S = 0.1  # a PMU's filter smears the reset over these frames, which are no outliers
_WHITE_ENOUGH = 0.6  # noise over movement: 1 for white noise, and far less for a swing
_CHANCE_GROWTH = 2.7  # over root n: a second's n frames exceed their noise so once in a hundred
_LATEST_S = 3
_ROUNDINGS_DEG = np.array([0.05, 0.1])  # as tables hold angles; 0.1 degrees are 4.6 µs
_FROZEN_S = 3  # of nothing but repeats, where rounding could explain fewer
_CHANCE_REPEATS = 0.05  # a PMU that repeats fewer of its values than this does not do so by rounding


@dataclass(frozen=True)
class EvenFrames:
    """One second, in slots of equal length. A missing value is NaN."""

    second: int
    angle_us: Reals  # (slots, PMUs) against `common_us`
    common_us: Reals  # (slots,) against a phasor at the nominal frequency
    invariants: Reals  # (slots, series) as `Invariants` lays them out
    frequency_hz: float

    @property
    def time_s(self) -> Reals:
        return np.arange(len(self.common_us)) / len(self.common_us)


@dataclass(frozen=True)
class SensorHealth:
    """What one window showed of each PMU's sensor."""

    kept: Mask  # (n, PMUs) the window's frames that were neither frozen nor out of range
    frozen: Mask  # (n, PMUs)
    out_of_range: Indices
    outliers: Indices  # single frames beyond 1 % TVE
    white_noise: Reals  # of a frame, in this window; 0 where the grid's movement hides it


class FrameMaker:
    def __init__(self, pmus: int, invariants: Invariants, nominal_hz: float) -> None:
        self._nominal_hz, self._us_per_rad = nominal_hz, us_per_rad(nominal_hz)
        self._invariants = invariants
        self._slots = _SLOTS[0]
        self._noise = NoiseLevel(2 * pmus)
        self._latest_rad = np.empty((0, pmus))  # the angles' noise in each of the latest seconds
        self.usual_frames = np.zeros(pmus)  # in a second
        self._usual_magnitude = np.zeros(pmus)
        self._rounded = np.ones((len(_ROUNDINGS_DEG), pmus), bool)
        self._last_voltage = np.full(pmus, np.nan, complex)
        self._changes, self._repeats, self._repeating_s = np.zeros((3, pmus))
        self._level_rad = np.full(pmus, np.nan)  # unwrapped, against the common level
        self._common_rad, self._rate_rad_s, self._second = 0.0, 0.0, 0

    @property
    def noise(self) -> Reals:
        """(2, PMUs): of one frame's relative magnitude, and of its angle in radians."""
        return self._noise.sigma.reshape(2, -1)

    @property
    def present_noise_rad(self) -> Reals:
        """Of each angle: the learned noise, or that of the latest seconds where it has clearly grown."""
        learned, latest = self.noise[1], np.fmax.reduce(self._latest_rad, initial=0.0)
        grown = latest > (1 + ratio(_CHANCE_GROWTH, np.sqrt(self.usual_frames))) * learned
        return np.asarray(np.where(grown, latest, learned))

    @property
    def rounding_us(self) -> Reals:
        """The step to which each PMU's angles are rounded, where that is coarse; else 0."""
        steps_deg = (_ROUNDINGS_DEG[:, None] * self._rounded).max(axis=0) * (self.noise[1] > 0)
        return np.asarray(np.radians(steps_deg) * abs(self._us_per_rad))

    def make(self, window: Window, skew_ppm: Reals) -> tuple[EvenFrames, SensorHealth]:
        """For a window with frames. The skews, as far as they are known, are kept out of the common angle."""
        kept, frozen, out_of_range = self._admitted(window)
        voltage, pmus = np.where(kept, window.voltage_pu, np.nan), kept.shape[1]
        self._choose_slots(window.time_s, kept)
        self._note_rounding(voltage, kept)
        slot = np.minimum(np.round(window.time_s * self._slots).astype(np.intp), self._slots - 1)
        time_s = np.arange(self._slots) / self._slots - MID_SECOND
        trend, level_rad, within_rad = _detrended(window.time_s - MID_SECOND, voltage)
        found = screen(
            _in_slots(np.hstack([np.log(np.abs(voltage)), within_rad]), slot, self._slots), RESOLUTION
        )
        wild_by = found.wild_by.reshape(self._slots, 2, pmus)
        noise, movement = found.noise.reshape(2, pmus), found.movement.reshape(2, pmus)
        is_white = noise > _WHITE_ENOUGH * movement
        white_noise = np.where(is_white, noise, 0.0).max(axis=0)
        meaningful = ~(np.fmax(*noise) > RANDOM_NOISE)
        white_noise[~meaningful] = np.fmax(*noise)[~meaningful]
        self._noise.add(np.where(meaningful, noise, np.nan).ravel())
        # A step raises the noise, but not the movement.
        latest_rad = np.where(meaningful & is_white[1], np.fmin(noise[1], movement[1]), np.nan)
        self._latest_rad = pushed(self._latest_rad, latest_rad, _LATEST_S)

        within_rad = np.where(meaningful & ~wild_by.any(axis=1), found.values[:, pmus:], np.nan)
        level_rad = self._unwrapped(window.second, np.where(meaningful, level_rad, np.nan), trend[1])
        # Gaps are bridged first, so that the median does not jump when one PMU misses a frame.
        shared_rad = median(filled(within_rad - np.outer(time_s, skew_ppm) / self._us_per_rad, hold=True).T)
        shared_rad[np.isnan(within_rad).all(axis=1)] = np.nan
        of_channels = _in_slots(self._invariants.of_channels(window.phasors, voltage), slot, self._slots)
        frames = EvenFrames(
            window.second,
            (level_rad + within_rad - shared_rad[:, None]) * self._us_per_rad,
            (self._common_rad + _parabola(trend, time_s) + shared_rad) * self._us_per_rad,
            np.hstack([found.values[:, :pmus], of_channels]),
            self._nominal_hz + trend[1] / (2 * np.pi),
        )
        clear = np.abs(time_s) < MID_SECOND - BESIDE_THE_RESET_S
        outliers = (np.hypot(wild_by[clear, 0], wild_by[clear, 1]) > TVE_LIMIT).sum(axis=0)
        return frames, SensorHealth(kept & meaningful, frozen, out_of_range, outliers, white_noise)

    def _admitted(self, window: Window) -> tuple[Mask, Mask, Indices]:
        voltage = window.voltage_pu
        present = np.isfinite(voltage)
        latest = np.concatenate([self._last_voltage[None], voltage])
        if not present.all():  # a gap holds the value before it
            rows = np.where(present, np.arange(1, len(latest))[:, None], 0)
            latest[1:] = latest[np.maximum.accumulate(rows, axis=0), np.arange(voltage.shape[1])]
        repeated, self._last_voltage = voltage == latest[:-1], latest[-1]
        frozen = repeated & self._would_have_changed(repeated.sum(axis=0), present.sum(axis=0))
        magnitude = np.abs(np.where(present, voltage, np.nan))
        self._usual_magnitude = np.fmax(self._usual_magnitude, median(magnitude))
        low, high = np.outer(_USUAL_RANGE, self._usual_magnitude)
        in_range = (low < magnitude) & (magnitude < high)
        return in_range & ~frozen, frozen, (present & ~in_range).sum(axis=0)

    def _would_have_changed(self, repeats: Indices, frames: Indices) -> Mask:
        """Whether a repeated value is frozen. A quiet PMU that rounds its values repeats them by chance."""
        whole = (repeats == frames) & (frames > 0)
        self._repeating_s = np.where(frames > 0, (self._repeating_s + 1) * whole, self._repeating_s)
        movement_rad = np.fmax(np.fmax(*self.noise), abs(self._rate_rad_s) / self._slots)
        lively = self._changes * _CHANCE_REPEATS > np.maximum(self._repeats, 0.5)
        certain = lively & ((movement_rad > 3 * RESOLUTION) | (self._repeating_s >= _FROZEN_S))
        learning = ~(certain & (repeats > _CHANCE_REPEATS * frames)) & ~(lively & whole)
        self._changes, self._repeats = self._changes + learning * frames, self._repeats + learning * repeats
        return np.asarray(certain)

    def _note_rounding(self, voltage: Phasors, kept: Mask) -> None:
        if self._rounded.any():
            steps = np.angle(voltage, deg=True) / _ROUNDINGS_DEG[:, None, None]
            self._rounded &= ((np.abs(steps - np.round(steps)) < 1e-3) | ~kept).all(axis=1)

    def _choose_slots(self, time_s: Reals, kept: Mask) -> None:
        count = kept.sum(axis=0)
        if count.max() > max(self.usual_frames.max(), 1):
            rate = round(
                1 / np.median(np.sort(np.diff(time_s[kept[:, count.argmax()]]))[: count.max() // 3 + 1])
            )
            self._slots = min(max(rate, self._slots), _SLOTS[1])
        self.usual_frames = np.minimum(np.maximum(self.usual_frames, count), self._slots)

    def _unwrapped(self, second: int, level_rad: Reals, rate_rad_s: float) -> Reals:
        """Each level against the common one, within half a turn of where it last was."""
        expected_rad = self._common_rad + (self._rate_rad_s + rate_rad_s) / 2 * (second - self._second)
        change_rad = level_rad - self._level_rad - expected_rad
        if (known := np.isfinite(change_rad)).any():
            centre_rad = np.angle(np.exp(1j * change_rad[known]).sum())
            self._common_rad = (
                expected_rad + centre_rad + float(median(wrapped(change_rad[known] - centre_rad)))
            )
        elif np.isfinite(self._level_rad).any():
            self._common_rad = expected_rad
        earlier_rad = zeroed(self._level_rad)
        level_rad = earlier_rad + wrapped(level_rad - self._common_rad - earlier_rad)
        self._level_rad = np.where(np.isnan(level_rad), self._level_rad, level_rad)
        self._rate_rad_s, self._second = rate_rad_s, second
        return level_rad


@lru_cache(maxsize=8)
def _parabola_fit(times_s: tuple[float, ...]) -> Reals:
    return np.linalg.pinv(np.vander(times_s, 3))


def _parabola(trend: Reals, time_s: Reals) -> Reals:
    return np.asarray((trend[0] * time_s + trend[1]) * time_s + trend[2])


def _detrended(time_s: Reals, voltage: Phasors) -> tuple[Reals, Reals, Reals]:
    """The parabola that all angles share, each one's level beside it, and what is left of each frame."""
    bridged = filled(voltage, hold=True)
    turn = mean(np.where(np.isfinite(voltage[1:]), np.angle(bridged[1:] * bridged[:-1].conj()), np.nan))
    turn = np.where(np.isfinite(voltage).sum(axis=0) > 1, turn, np.nan)
    step_s = (time_s[-1] - time_s[0]) / max(len(time_s) - 1, 1)
    rate_rad_s = zeroed(ratio(median(turn), step_s))
    turned = voltage * np.exp(-1j * rate_rad_s * time_s)[:, None]
    level_rad = np.angle(mean(turned / np.abs(turned)))
    within_rad = wrapped(np.angle(turned) - level_rad)
    shared_rad = median(within_rad.T)
    heard, trend = np.isfinite(shared_rad), np.zeros(3)
    if heard.sum() > 3:
        trend = _parabola_fit(tuple(time_s[heard].tolist())) @ shared_rad[heard]
    within_rad -= _parabola(trend, time_s)[:, None]
    trend[1] += rate_rad_s
    return trend, level_rad, within_rad


def _in_slots(values: Reals, slot: Indices, slots: int) -> Reals:
    if len(slot) == slots and (slot == np.arange(slots)).all():
        return values
    placed = np.full((slots, values.shape[1]), np.nan)
    rows, columns = np.nonzero(np.isfinite(values))
    placed[slot[rows], columns] = values[rows, columns]
    return placed
