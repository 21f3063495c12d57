"""From a window's frames to lines: the only step whose cost grows with the reporting rate."""

from dataclasses import dataclass

import numpy as np

from estimator.field.arrays import ANGLE, MAGNITUDE, SLOPE, Mask, Phasors, Reals, along, ratio
from estimator.field.line_fit import LineFit, fit_lines, unwrapped_angles
from estimator.field.noise import NoiseModel
from estimator.field.screening import FrozenValues, ResetSmear
from estimator.interface import Window
from estimator.parameters import Noise

_DISTURBANCE = 0.02  # of the common magnitude, within a second
_DEAD = 1e-30


@dataclass(frozen=True)
class Admitted:
    """The frames that are measurements at all."""

    present: Mask  # (n, m)
    flagged: Mask  # (m,) the PMU ends the window without its time source
    frozen: Mask  # (n, m)


@dataclass(frozen=True)
class Reduced:
    fit: LineFit  # of what differs from the predicted lines
    angle_rad: Reals  # (n, m) likewise
    used: Mask  # (n, m)
    variance: Reals  # (2, m) of one frame
    outliers: Reals  # (m,)
    disturbed: bool
    smear_s: float


class Reducer:
    def __init__(self, pmus: int, fixed_noise: Noise | None) -> None:
        self._frozen, self._smear, self._noise = FrozenValues(pmus), ResetSmear(pmus), NoiseModel(pmus)
        self._fixed_variance = None
        if fixed_noise is not None:
            sigmas = (fixed_noise.magnitude, fixed_noise.angle_rad)
            self._fixed_variance = np.stack([np.broadcast_to(sigma, pmus) for sigma in sigmas]) ** 2

    def forget_noise(self) -> None:
        self._noise = NoiseModel(self._noise.variance.shape[1])

    def admit(self, window: Window) -> Admitted:
        present = np.isfinite(window.voltage_pu) & (np.abs(window.voltage_pu) > _DEAD)
        if self._fixed_variance is not None or not len(present):
            return Admitted(present, np.zeros(present.shape[1], bool), np.zeros_like(present))
        frozen = self._frozen.find(window.voltage_pu, present)
        present &= ~frozen
        last = len(present) - 1 - np.argmax(present[::-1], axis=0)
        flagged = window.unlocked[last, np.arange(len(last))] & present.any(axis=0)
        # The frames before a relock belong to another clock error than those after it.
        return Admitted(present & (flagged | ~window.unlocked), flagged, frozen)

    def reduce(
        self, time_s: Reals, relative: Phasors, present: Mask, predicted: Reals, free: Mask
    ) -> Reduced:
        """`relative` is each phasor over its bus's forecast voltage."""
        expected = along(predicted, time_s)
        relative = np.where(present, relative, 1.0)
        angle_rad = unwrapped_angles(time_s, relative * np.exp(-1j * expected[ANGLE]), present)
        values = np.stack([(np.abs(relative) - 1 - expected[MAGNITUDE]) * present, angle_rad])
        if self._fixed_variance is not None:
            fit = fit_lines(time_s, values, present, self._fixed_variance, free)
            return Reduced(
                fit, angle_rad, present, self._fixed_variance, np.zeros(present.shape[1]), False, 0.0
            )

        smear_s, kept = self._smear.guard_s, self._smear.keep(time_s, present)
        robust = self._noise.fit(time_s, values, kept, free)
        fit, dropped = robust.fit, kept & ~robust.used
        heard = fit.common_weight[MAGNITUDE] > 0
        swing = np.ptp(fit.common[MAGNITUDE, heard]) if heard.any() else 0.0
        disturbed = bool(swing > max(_DISTURBANCE, 8 / np.sqrt(fit.common_weight[MAGNITUDE].max() + 1)))
        if not disturbed:
            self._noise.learn(robust)
            self._learn_smear(
                time_s, angle_rad, present & ~dropped, robust.variance[ANGLE], fit, predicted, free
            )
        outliers = dropped.sum(axis=0) * float(not disturbed)
        return Reduced(fit, angle_rad, robust.used, robust.variance, outliers, disturbed, smear_s)

    def _learn_smear(
        self,
        time_s: Reals,
        angle_rad: Reals,
        usable: Mask,
        variance: Reals,
        fit: LineFit,
        predicted: Reals,
        free: Mask,
    ) -> None:
        weight = usable / variance
        residual = angle_rad - along(fit.lines[ANGLE], time_s)
        skew_rad_s = predicted[ANGLE, SLOPE]
        if not skew_rad_s.any():
            return
        if free[ANGLE]:
            residual -= ratio((weight * residual).sum(axis=1), weight.sum(axis=1))[:, None]
            skew_rad_s = skew_rad_s - np.average(skew_rad_s, weights=weight.sum(axis=0) + 1e-9)
        self._smear.learn(time_s, residual, weight, skew_rad_s, np.sqrt(variance))
