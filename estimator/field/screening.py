"""Frames that must be left out before a fit: dead or frozen values, and the smear beside each second."""

import numpy as np

from estimator.field.arrays import ANGLE, MAGNITUDE, Mask, Phasors, Reals, ratio
from estimator.interface import Window

FIRST_GUARD_S = 0.05
GROSS = 3e-3  # a smaller outlier may be the last digit of a rounded value
_GUARDS_S = np.array([0.0, FIRST_GUARD_S, 0.1, 0.15, 0.2])
_LEAST_KEPT = 4
_STRAY_SIGMAS = 5.0
_RANGE = 5.0  # times the usual magnitude, up or down
_HARMLESS_PULL = 0.01  # of the skew
_USUAL_PULL = 0.15  # a filter two cycles long pulls the first zone by about this much


def in_range(magnitude: Reals, usual: Reals) -> Mask:
    """A dead line or a blown fuse leaves a voltage whose angle says nothing of a clock."""
    return np.asarray((magnitude > usual / _RANGE) & (magnitude < usual * _RANGE))


def usual_magnitude(window: Window, so_far: Reals) -> Reals:
    """For want of a rating: each PMU's first (`so_far` is 0 until then), unless its line was still dead."""
    magnitude = np.nan_to_num(np.abs(window.voltage_pu), posinf=0.0)
    usual = np.where(so_far > 0, so_far, 1.0)
    higher = (magnitude > _RANGE * so_far).sum(axis=0)
    for pmu in np.flatnonzero((higher > 0) & (higher == (magnitude > 0).sum(axis=0))):
        usual[pmu] = np.median(magnitude[magnitude[:, pmu] > 0, pmu])
    return usual


def strayed_rad(time_s: Reals, residual: Reals, angle_variance: Reals, ramp_rad: float) -> Reals:
    """How far each PMU's angle alone left its line, in successive frames; 0 unless grossly.

    A clock that jumps and returns within a second hardly moves the line, so the filter never sees it.
    Beside the whole second a smeared reset can explain as much as the steepest ramp.
    """
    size = np.abs(residual[ANGLE])
    smear = ramp_rad * (np.minimum(time_s, 1 - time_s) <= _GUARDS_S[-1])[:, None]
    far = size > np.maximum(GROSS, _STRAY_SIGMAS * np.sqrt(angle_variance)) + smear
    far &= size > 2 * np.abs(residual[MAGNITUDE])
    return np.asarray((size[1:] * (far[1:] & far[:-1])).max(axis=0, initial=0.0))


class FrozenValues:
    """Repeated values are a fault only in a PMU that should show noise: coarse integers repeat too."""

    def __init__(self, pmus: int) -> None:
        self._last = np.full(pmus, np.nan, complex)
        self._frames = np.zeros(pmus)
        self._repeats = np.zeros(pmus)

    def find(self, voltage: Phasors, present: Mask) -> Mask:
        series = np.vstack([self._last, voltage])
        rows = np.arange(len(series))[:, None] * np.isfinite(series)
        held = np.take_along_axis(series, np.maximum.accumulate(rows, axis=0), axis=0)
        self._last = held[-1]
        repeated = present & (voltage == held[:-1])
        frames, repeats = present.sum(axis=0), repeated.sum(axis=0)
        frozen = repeats >= 3
        if frozen.any():
            lively = (self._frames >= 10) & (self._repeats < 0.1 * self._frames)
            wobbling = (np.abs(np.diff(np.abs(held), axis=0)) > 1e-6 * np.abs(held[1:])).sum(axis=0)
            others_lively = (wobbling > 0.5 * frames).any()
            frozen &= lively | ((self._frames < 10) & (repeats >= frames - 1) & others_lively)
        self._frames += frames * ~frozen
        self._repeats += repeats * ~frozen
        return np.asarray(repeated & frozen)


class ResetSmear:
    """A PMU's filter spreads the clock's reset over the frames beside the second.

    Those frames say most about a slope, so they are left out only until the PMUs together
    show them clean; and again for any one PMU whose own frames cast doubt on that.
    """

    def __init__(self, pmus: int) -> None:
        self.guard_s = FIRST_GUARD_S
        self._clean = np.zeros(pmus, bool)  # these PMUs need no guard
        self._sums = np.zeros((len(_GUARDS_S) - 1, pmus))
        self._weights = np.zeros_like(self._sums)

    def keep(self, time_s: Reals, present: Mask) -> Mask:
        inner = present & (np.minimum(time_s, 1 - time_s) >= self.guard_s - 1e-6)[:, None]
        return np.where((inner.sum(axis=0) >= _LEAST_KEPT) & ~self._clean, inner, present)

    def learn(
        self, time_s: Reals, residual: Reals, weight: Reals, skew_rad_s: Reals, noise_rad: Reals, free: bool
    ) -> None:
        """Smear pulls early frames the way of the skew, and late ones the other way."""
        small = np.abs(skew_rad_s) < 0.6 * noise_rad
        limit = np.abs(skew_rad_s).max() + 4 * noise_rad  # anything beyond is not smear
        if free:  # the smear that all PMUs share went with the common angle
            residual = residual - ratio((weight * residual).sum(axis=1), weight.sum(axis=1))[:, None]
            skew_rad_s = skew_rad_s - np.average(skew_rad_s, weights=weight.sum(axis=0) + 1e-9)
        zone = np.searchsorted(_GUARDS_S, np.minimum(time_s, 1 - time_s) + 1e-6) - 1
        in_zone = zone == np.arange(len(self._sums))[:, None]
        pull = np.clip(residual, -limit, limit) * np.sign(0.5 - time_s)[:, None]
        self._sums = 0.995 * self._sums + in_zone @ (weight * pull)
        self._weights = 0.995 * self._weights + in_zone @ weight

        self._judge(skew_rad_s, small, noise_rad)

    def _judge(self, skew_rad_s: Reals, small: Mask, noise_rad: Reals) -> None:
        """By each zone's pull as a share of the skew, and its standard error."""
        error = 1 / np.sqrt(self._weights * skew_rad_s**2 + 1e-12)
        share = self._sums * skew_rad_s * error**2
        smeared = (share > np.maximum(5 * error, _HARMLESS_PULL)) & (np.abs(skew_rad_s) > noise_rad)
        # All PMUs together show a smear sooner.
        joint_error = 1 / np.sqrt((error**-2).sum(axis=1))
        joint_share = (share / error**2).sum(axis=1) * joint_error**2
        jointly = joint_share > np.maximum(4 * joint_error, _HARMLESS_PULL)
        zones = np.flatnonzero(smeared.any(axis=1) | jointly)
        self.guard_s = float(_GUARDS_S[zones[-1] + 1]) if len(zones) else FIRST_GUARD_S
        pull, doubt = np.abs(share[0]), error[0]
        clean = small | (abs(joint_share[0]) + 2.5 * joint_error[0] < _USUAL_PULL)
        clean &= pull < np.maximum(2.5 * doubt, _HARMLESS_PULL)
        self._clean = clean & (self.guard_s == FIRST_GUARD_S)
