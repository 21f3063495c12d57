"""How a PMU's angle passes through the whole second, frame by frame, as the median of many seconds."""

import numpy as np

from estimator.field.clocks.smears import unit_sawtooth
from estimator.field.statistics import Reals, pushed, robust_sigma
from estimator.field.thresholds import us_per_rad
from estimator.interface import Window

_REACH_S = 0.11  # on each side; further out, the grid's own movement would enter
_CLEAR_SIGMAS = 5.0
_FEWEST_SECONDS, _MOST_SECONDS = 4, 32


class ResetShape:
    """The grid turns every frame alike, so the turns that stand out beside the second are the clock's."""

    def __init__(self, nominal_hz: float) -> None:
        self._us_per_rad = us_per_rad(nominal_hz)
        self._earlier: Window | None = None
        self._time_s = np.empty(0)  # from the whole second
        self._courses_us = np.empty((0, 0, 0))  # by second, instant and PMU

    def add(self, window: Window) -> None:
        earlier, self._earlier = self._earlier, window
        if earlier is None or earlier.second + 1 != window.second:
            return
        before, after = earlier.time_s > 1 - _REACH_S, window.time_s < _REACH_S
        time_s = np.r_[earlier.time_s[before] - 1, window.time_s[after]]
        if not before.any() or not after.any():
            return
        if len(time_s) > len(self._time_s):
            self._time_s, self._courses_us = time_s, np.empty((0, len(time_s), window.voltage_pu.shape[1]))
        if len(time_s) == len(self._time_s) and np.allclose(time_s, self._time_s, atol=1e-4):
            phasors = np.vstack([earlier.voltage_pu[before], window.voltage_pu[after]])
            angle_us = np.angle(phasors * phasors[0].conj()) * self._us_per_rad
            self._courses_us = pushed(self._courses_us, _without_chord(time_s, angle_us), _MOST_SECONDS)

    def beyond(self, pmu: int, reset_ppm: float, smear: int, time_s: Reals) -> Reals:
        """The error in µs at these times that the smeared sawtooth lacks, if the frames show it."""
        courses_us = [each[:, pmu] for each in self._courses_us if np.isfinite(each[:, pmu]).all()]
        if len(courses_us) < _FEWEST_SECONDS:
            return np.zeros(len(time_s))
        seen_us = np.median(courses_us, axis=0)
        sigma_us = robust_sigma(np.array(courses_us) - seen_us) / np.sqrt(len(courses_us))
        sawtooth_us = reset_ppm * unit_sawtooth(self._time_s % 1, smear)
        left_us = seen_us - _without_chord(self._time_s, sawtooth_us[:, None])[:, 0]
        if not (np.abs(left_us) > _CLEAR_SIGMAS * sigma_us.max()).any():
            return np.zeros(len(time_s))
        return np.asarray(np.interp((time_s + 0.5) % 1 - 0.5, self._time_s, left_us, left=0, right=0))


def _without_chord(time_s: Reals, values: Reals) -> Reals:
    share = (time_s - time_s[0]) / (time_s[-1] - time_s[0])
    return np.asarray(values - values[0] - np.outer(share, values[-1] - values[0]))
