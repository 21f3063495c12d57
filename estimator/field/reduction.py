"""From a window's frames to lines: the only step whose cost grows with the reporting rate."""

from dataclasses import dataclass

import numpy as np

from estimator.field.arrays import ANGLE, LEVEL, MAGNITUDE, SLOPE, Mask, Phasors, Reals, along, ratio
from estimator.field.line_fit import LineFit, fit_lines, unwrapped_angles
from estimator.field.noise import NoiseModel
from estimator.field.screening import GROSS, FrozenValues, ResetSmear, in_range, strayed_rad
from estimator.interface import Window
from estimator.parameters import Noise

_DISTURBANCE = 0.02  # of the common magnitude, within a second
_LOAD_CHANGE = 1e-3  # likewise, from one second to the next


@dataclass(frozen=True)
class Admitted:
    """The frames that are measurements at all."""

    present: Mask  # (n, m)
    flagged: Mask  # (m,) the PMU ends the window without its time source
    frozen: Mask  # (n, m)
    out_of_range: Reals  # (m,) frames


@dataclass(frozen=True)
class Reduced:
    fit: LineFit  # of what differs from the predicted lines
    angle_rad: Reals  # (n, m) likewise
    used: Mask  # (n, m)
    variance: Reals  # (2, m) of one frame
    usual_variance: Reals  # which a step within the window does not inflate
    outliers: Reals  # (m,)
    strayed_rad: Reals  # (m,) the most that a run of frames left the angle's line by
    disturbed: bool = False
    magnitude_change: float = 0.0  # of all PMUs together since the last window; 0 unless it stands out
    smear_s: float = 0.0


class Reducer:
    def __init__(self, pmus: int, fixed_noise: Noise | None) -> None:
        self._frozen, self._smear, self._noise = FrozenValues(pmus), ResetSmear(pmus), NoiseModel(pmus)
        self._magnitudes: tuple[Reals, Reals] = (
            np.zeros(pmus),
            np.zeros(pmus),
        )  # the last, and their weights
        self._fixed_variance = None
        if fixed_noise is not None:
            sigmas = (fixed_noise.magnitude, fixed_noise.angle_rad)
            self._fixed_variance = np.stack([np.broadcast_to(sigma, pmus) for sigma in sigmas]) ** 2

    def forget_noise(self) -> None:
        self._noise = NoiseModel(self._noise.variance.shape[1])

    def admit(self, window: Window, usual_magnitude: Reals) -> Admitted:
        present = in_range(np.abs(window.voltage_pu), usual_magnitude)
        beyond = (np.isfinite(window.voltage_pu) & ~present).sum(axis=0)
        if self._fixed_variance is not None or not len(present):
            return Admitted(present, np.zeros(present.shape[1], bool), np.zeros_like(present), beyond)
        frozen = self._frozen.find(window.voltage_pu, present)
        present &= ~frozen
        last = len(present) - 1 - np.argmax(present[::-1], axis=0)
        flagged = window.unlocked[last, np.arange(len(last))] & present.any(axis=0)
        # The frames before a relock belong to another clock error than those after it.
        return Admitted(present & (flagged | ~window.unlocked), flagged, frozen, beyond)

    def reduce(
        self, time_s: Reals, relative: Phasors, present: Mask, predicted: Reals, free: Mask
    ) -> Reduced:
        """`relative` is each phasor over its bus's forecast voltage."""
        expected = along(predicted, time_s)
        relative = np.where(present, relative, 1.0)
        angle_rad = unwrapped_angles(time_s, relative * np.exp(-1j * expected[ANGLE]), present)
        values = np.stack([(np.abs(relative) - 1 - expected[MAGNITUDE]) * present, angle_rad])
        if self._fixed_variance is not None:
            variance = self._fixed_variance
            fit = fit_lines(time_s, values, present, variance, free)
            return Reduced(fit, angle_rad, present, variance, variance, *np.zeros((2, present.shape[1])))

        smear_s, kept = self._smear.guard_s, self._smear.keep(time_s, present)
        robust = self._noise.fit(time_s, values, kept, free)
        fit, dropped = robust.fit, kept & ~robust.used
        disturbed = _is_disturbed(fit)
        change = self._magnitude_change(fit, predicted, robust.used.sum(axis=0) / robust.variance[MAGNITUDE])
        if not disturbed:
            self._noise.learn(robust)
            if predicted[ANGLE, SLOPE].any():
                residual, variance = angle_rad - along(fit.lines[ANGLE], time_s), robust.variance[ANGLE]
                weight = (present & ~dropped) / variance
                self._smear.learn(
                    time_s, residual, weight, predicted[ANGLE, SLOPE], variance**0.5, free[ANGLE]
                )
        alone = dropped & (np.abs(fit.residual) > GROSS).any(axis=0)
        # A run of dropped frames is a step, which the filter will judge, or else a stray.
        alone[1:] &= ~dropped[:-1]
        alone[:-1] &= ~dropped[1:]
        outliers = alone.sum(axis=0) * float(not disturbed)
        usual = np.minimum(robust.variance, self._noise.variance)
        ramp_rad = np.abs((predicted + fit.lines)[ANGLE, SLOPE]).max()
        strayed = strayed_rad(time_s, fit.residual * kept, usual[ANGLE], ramp_rad) * (not disturbed)
        return Reduced(
            fit, angle_rad, robust.used, robust.variance, usual, outliers, strayed, disturbed, change, smear_s
        )

    def _magnitude_change(self, fit: LineFit, predicted: Reals, weight: Reals) -> float:
        """The mean of the PMUs' changes since the last window, if it stands out."""
        common_weight = fit.common_weight[MAGNITUDE]
        common = ratio(common_weight @ fit.common[MAGNITUDE], common_weight.sum())
        levels = (predicted + fit.lines)[MAGNITUDE, LEVEL] + common
        (earlier, earlier_weight), self._magnitudes = self._magnitudes, (levels, weight)
        weight = ratio(weight * earlier_weight, weight + earlier_weight)
        if not (total := float(weight.sum())):
            return 0.0
        change = abs(float(weight @ (levels - earlier))) / total
        return change if change > max(_LOAD_CHANGE, 5 / total**0.5) else 0.0


def _is_disturbed(fit: LineFit) -> bool:
    weight = fit.common_weight[MAGNITUDE]
    telling = weight > 0.05 * weight.max()  # not a frame that only a very noisy PMU has
    return bool(
        telling.any() and np.ptp(fit.common[MAGNITUDE, telling]) > max(_DISTURBANCE, 8 / weight.max() ** 0.5)
    )
