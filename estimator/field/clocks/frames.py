"""A window as the clock tests need it: evenly spaced, unwrapped, and in microseconds against the rest."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from estimator.field.clocks.admission import Admission, Admitted, previous_rows
from estimator.field.measurement import Measurement
from estimator.field.screening import NoiseLevel, screen
from estimator.field.statistics import Indices, Mask, Phasors, Reals, filled, mean, median, wrapped, zeroed
from estimator.field.thresholds import (
    BLOCKS,
    DEAD_NOISE_SHARE,
    DEAD_SHARE,
    RANDOM_NOISE,
    RESET_SMEAR_S,
    RESOLUTION,
    TABLE_RESOLUTION_DEG,
    TVE_LIMIT,
    WHITE_NOISE_SHARE,
    us_per_rad,
)
from estimator.interface import Window

MID_SECOND = 0.5
_MOST_SLOTS = 120  # in a second: the highest rate of IEC/IEEE 60255-118-1


@dataclass(frozen=True)
class EvenFrames:
    """One second, in slots of equal length. A missing value is NaN."""

    second: int
    angle_us: Reals  # (slots, PMUs) against `common_us`
    common_us: Reals  # (slots,) against a phasor at the nominal frequency
    magnitude_us: Reals  # (slots, PMUs) its logarithm, on the angles' scale
    admittance: Phasors  # (slots, currents) each current over its PMU's voltage, which no clock moves
    noise_us: Reals  # (PMUs,) of one frame's angle
    rounding_us: Reals  # (PMUs,) the step of angles that are coarsely rounded; else 0
    frequency_hz: float

    @property
    def time_s(self) -> Reals:
        return np.arange(len(self.common_us)) / len(self.common_us)


@dataclass(frozen=True)
class SensorHealth:
    """What one window showed of each PMU's sensor."""

    admitted: Admitted
    kept: Mask  # (n, PMUs) the admitted frames of those whose angle is not random
    outliers: Indices  # single frames beyond 1 % TVE, at instants at which the grid was still
    white_noise: Reals  # of a frame, in this window; 0 where the grid's movement hides it


@dataclass(frozen=True, kw_only=True)
class ScreenedWindow(Window):
    """A window after `FrameMaker.screened`. It has no `phasors`: `admittance` is all that is used of them."""

    level_rad: Reals  # (PMUs,) at mid-second, against the common level
    within_rad: Reals  # (slots, PMUs) against that level and the common rate
    common_rad: Reals  # (slots,) the common level and rate
    rate_rad_s: float
    log_magnitude: Reals  # (slots, PMUs)
    admittance: Phasors
    wild_by: Reals  # (slots, 2, PMUs) in magnitude and angle
    is_dead: Mask
    noise_rad: Reals
    is_rounded: Mask
    health: SensorHealth  # as yet with no outliers
    noise: NoiseLevel  # these three are the maker's, after this window
    usual_frames: Reals
    frames_a_second: Reals


class FrameMaker:
    """Most of its work is `screened`, which needs nothing from later stages, and so may run ahead of them."""

    def __init__(self, pmus: int, channels: Sequence[Measurement], nominal_hz: float) -> None:
        self._nominal_hz, self._us_per_rad = nominal_hz, us_per_rad(nominal_hz)
        self._currents = np.flatnonzero([each.kind == "current" for each in channels])
        self.pmu_of_current = np.array([each.pmu for each in channels if each.kind == "current"], np.intp)
        self.admission = Admission(pmus)
        self.usual_frames = np.zeros(pmus)  # in a second
        self.frames_a_second = np.zeros(pmus)  # lately, of those that were kept
        self._slots = BLOCKS
        self._noise = NoiseLevel(2 * pmus)
        self._is_rounded = np.ones(pmus, bool)
        self._level_rad = np.full(pmus, np.nan)  # unwrapped, against the common level
        self._common_rad, self._rate_rad_s, self._second = 0.0, 0.0, 0

    @property
    def noise(self) -> Reals:
        """(2, PMUs): of one frame's relative magnitude, and of its angle in radians."""
        return self._noise.sigma.reshape(2, -1)

    def make(self, window: Window, skew_ppm: Reals) -> tuple[EvenFrames, SensorHealth]:
        """For a window with frames. The skews, as far as they are known, are kept out of the common angle."""
        own = window if isinstance(window, ScreenedWindow) else self.screened(window)
        self._noise, self.usual_frames, self.frames_a_second = (
            own.noise,
            own.usual_frames,
            own.frames_a_second,
        )
        within_rad, time_s = own.within_rad, np.arange(len(own.common_rad)) / len(own.common_rad) - MID_SECOND
        # Gaps are bridged first, so that the median does not jump when one PMU misses a frame.
        shared_rad = median(filled(within_rad - np.outer(time_s, skew_ppm) / self._us_per_rad, hold=True).T)
        shared_rad[np.isnan(within_rad).all(axis=1)] = np.nan
        frames = EvenFrames(
            second=window.second,
            angle_us=(own.level_rad + within_rad - shared_rad[:, None]) * self._us_per_rad,
            common_us=(own.common_rad + shared_rad) * self._us_per_rad,
            magnitude_us=own.log_magnitude * self._us_per_rad,
            admittance=own.admittance,
            noise_us=own.noise_rad * abs(self._us_per_rad),
            rounding_us=own.is_rounded * np.radians(TABLE_RESOLUTION_DEG) * abs(self._us_per_rad),
            frequency_hz=self._nominal_hz + own.rate_rad_s / (2 * np.pi),
        )
        outliers = _outliers(time_s, own.wild_by, skew_ppm / self._us_per_rad) * ~own.is_dead
        return frames, replace(own.health, outliers=outliers)

    def screened(self, window: Window) -> ScreenedWindow:
        """For a window with frames. Another maker, given all of these, makes just what this one would."""
        admitted = self.admission.add(window, self._rate_rad_s)
        kept, pmus = admitted.kept, admitted.kept.shape[1]
        voltage = np.where(kept, window.voltage_pu, np.nan)
        angle_rad = np.angle(voltage)
        period_s, own_rad_s = _pace(window.time_s, angle_rad)
        own_rad_s[np.isnan(own_rad_s)] = self._rate_rad_s
        level_rad, within_rad = _detrended(window.time_s - MID_SECOND, angle_rad, own_rad_s)
        self._note_rates(period_s, kept.sum(axis=0))
        self._note_rounding(angle_rad)
        slot = np.minimum(np.round(window.time_s * self._slots).astype(np.intp), self._slots - 1)
        time_s = np.arange(self._slots) / self._slots - MID_SECOND
        found = screen(
            _in_slots(np.hstack([np.log(np.abs(voltage)), within_rad]), slot, self._slots), RESOLUTION
        )
        wild_by = found.wild_by.reshape(self._slots, 2, pmus)
        noise, movement = found.noise.reshape(2, pmus), found.movement.reshape(2, pmus)
        meaningful = ~(np.fmax(*noise) > RANDOM_NOISE)
        white_noise = np.where((noise > WHITE_NOISE_SHARE * movement) | ~meaningful, noise, 0.0)
        self._noise.add(np.where(meaningful, noise, np.nan).ravel())
        is_dead = self._is_switched_off(np.fmax(self.noise[1], noise[1]))
        meaningful &= ~is_dead

        usable = meaningful & ~wild_by.any(axis=1)
        level_rad[~meaningful] = np.nan
        rate_rad_s = float(np.nan_to_num(median(own_rad_s + 0 * level_rad), nan=self._rate_rad_s))
        within_rad = np.where(usable, found.values[:, pmus:], np.nan) + np.outer(
            time_s, own_rad_s - rate_rad_s
        )
        level_rad = self._unwrapped(window.second, level_rad, rate_rad_s, own_rad_s - rate_rad_s)
        admittance = np.empty((len(voltage), 0), complex)
        if window.phasors is not None:
            admittance = window.phasors[:, self._currents] / voltage[:, self.pmu_of_current]
        return ScreenedWindow(
            second=window.second,
            time_s=window.time_s,
            voltage_pu=window.voltage_pu,
            unlocked=window.unlocked,
            level_rad=level_rad,
            within_rad=within_rad,
            common_rad=self._common_rad + rate_rad_s * time_s,
            rate_rad_s=rate_rad_s,
            log_magnitude=np.where(usable, found.values[:, :pmus], np.nan),
            admittance=np.where(
                usable[:, self.pmu_of_current], _in_slots(admittance, slot, self._slots), np.nan
            ),
            wild_by=wild_by,
            is_dead=is_dead,
            noise_rad=zeroed(np.fmax(self.noise[1], white_noise[1])),
            is_rounded=self._is_rounded.copy(),
            health=SensorHealth(
                admitted=replace(admitted, dead=admitted.dead + is_dead * kept.sum(axis=0)),
                kept=kept & meaningful,
                outliers=np.zeros(pmus, np.intp),
                white_noise=white_noise.max(axis=0) * ~is_dead,
            ),
            noise=copy(self._noise),
            usual_frames=self.usual_frames,
            frames_a_second=self.frames_a_second,
        )

    def _is_switched_off(self, noise: Reals) -> Mask:
        """No rating is known, so a line that was never live is told by the rest of the fleet."""
        size = self.admission.usual_magnitude + 0 * noise
        return np.asarray(
            (size < DEAD_SHARE * median(size)) & (size * noise > DEAD_NOISE_SHARE * median(size * noise))
        )

    def _note_rounding(self, angle_rad: Reals) -> None:
        if self._is_rounded.any():
            steps = np.degrees(angle_rad) / TABLE_RESOLUTION_DEG
            self._is_rounded &= ~(np.abs(steps - np.round(steps)) > TVE_LIMIT).any(axis=0)

    def _note_rates(self, period_s: Reals, count: Indices) -> None:
        rate = np.fmin(np.round(1 / period_s), _MOST_SLOTS)
        self.usual_frames = np.maximum(self.usual_frames, np.where(count > 1, rate, count))
        self._slots = max(self._slots, int(self.usual_frames.max()))
        latest = np.where(self.frames_a_second > 0, (self.frames_a_second + count) / 2, count)
        self.frames_a_second = np.where(count > 0, latest, self.frames_a_second)

    def _unwrapped(self, second: int, level_rad: Reals, rate_rad_s: float, slip_rad: Reals) -> Reals:
        """Each level against the common one, within half a turn of where its own frequency takes it."""
        self._common_rad += (self._rate_rad_s + rate_rad_s) / 2 * (second - self._second)
        earlier_rad = self._level_rad + slip_rad
        change_rad = level_rad - earlier_rad - self._common_rad
        if (known := np.isfinite(change_rad)).any():
            centre_rad = np.angle(np.exp(1j * change_rad[known]).sum())
            self._common_rad += centre_rad + float(median(wrapped(change_rad[known] - centre_rad)))
        earlier_rad = zeroed(earlier_rad)
        level_rad = earlier_rad + wrapped(level_rad - self._common_rad - earlier_rad)
        self._level_rad = np.where(np.isnan(level_rad), self._level_rad, level_rad)
        self._rate_rad_s, self._second = rate_rad_s, second
        return level_rad


def _pace(time_s: Reals, angle_rad: Reals) -> tuple[Reals, Reals]:
    """Each PMU's usual time from one frame to the next, and the rate at which its angle turns."""
    before = previous_rows(np.isfinite(angle_rad)) - 1
    elapsed_s = np.where(before >= 0, time_s[:, None] - time_s[before], np.nan) + 0 * angle_rad
    return median(elapsed_s), median(
        wrapped(angle_rad - np.take_along_axis(angle_rad, before, 0)) / elapsed_s
    )


def _detrended(time_s: Reals, angle_rad: Reals, rate_rad_s: Reals) -> tuple[Reals, Reals]:
    """Each PMU's level at time 0, and what that and its own rate leave of each frame."""
    turned_rad = angle_rad - np.outer(time_s, rate_rad_s)
    first_rad = turned_rad[np.isfinite(angle_rad).argmax(axis=0), np.arange(angle_rad.shape[1])]
    within_rad = wrapped(turned_rad - first_rad)
    mean_rad = mean(within_rad)
    return first_rad + mean_rad, within_rad - mean_rad


def _outliers(time_s: Reals, wild_by: Reals, reset_rad: Reals) -> Indices:
    """A short circuit shows in several PMUs' magnitudes at once, and a smeared reset is no outlier either."""
    if not wild_by.any():
        return np.zeros(wild_by.shape[-1], np.intp)
    is_still = np.count_nonzero(wild_by[:, 0], axis=1) < 2
    smear_rad = np.where(reset_rad == 0, np.inf, np.abs(reset_rad))  # 0 is a sawtooth that is not known yet
    allowed = TVE_LIMIT + np.where(np.abs(time_s[:, None]) < MID_SECOND - RESET_SMEAR_S, 0, smear_rad)
    return np.asarray((np.hypot(wild_by[:, 0], wild_by[:, 1]) > allowed)[is_still].sum(axis=0))


def _in_slots(values: Reals | Phasors, slot: Indices, slots: int) -> Reals:
    if len(slot) == slots and (slot == np.arange(slots)).all():
        return np.asarray(values)
    placed = np.full((slots, values.shape[1]), np.nan, values.dtype)
    rows, columns = np.nonzero(np.isfinite(values))
    placed[slot[rows], columns] = values[rows, columns]
    return np.asarray(placed)
