"""How a PMU's angle passes through the whole second, frame by frame, as the median of many seconds."""

from collections import deque

import numpy as np

from estimator.field.clocks.smears import unit_sawtooth
from estimator.field.statistics import Phasors, Reals, robust_sigma
from estimator.field.thresholds import LEAST_SECONDS, MEMORY_S, RESET_SMEAR_S, us_per_rad
from estimator.interface import Window
from hil.diagnosis.limits import CERTAIN_SIGMAS

_REACH_S = 1.1 * RESET_SMEAR_S  # on each side; further out, the grid's own movement would enter


class ResetShape:
    """The grid turns every frame alike, so the turns that stand out beside the second are the clock's."""

    def __init__(self, nominal_hz: float) -> None:
        self._us_per_rad = us_per_rad(nominal_hz)
        self._earlier: Window | None = None
        self._edges = deque[tuple[Reals, Phasors]](maxlen=MEMORY_S)  # times from the second, and frames

    def add(self, window: Window) -> None:
        earlier, self._earlier = self._earlier, window
        if earlier is not None and earlier.second + 1 == window.second:
            before, after = earlier.time_s > 1 - _REACH_S, window.time_s < _REACH_S
            time_s = np.concatenate([earlier.time_s[before] - 1, window.time_s[after]])
            self._edges.append(
                (time_s, np.concatenate([earlier.voltage_pu[before], window.voltage_pu[after]]))
            )

    def beyond(self, pmu: int, reset_ppm: float, smear: int, time_s: Reals) -> Reals:
        """The error in µs at these times that the smeared sawtooth lacks, if the frames show it."""
        edge_s = max((each for each, _ in self._edges), key=len, default=np.empty(0))
        whole = [
            each[:, pmu] for _, each in self._edges if np.isfinite(each[:, pmu]).sum() == len(edge_s) > 1
        ]
        courses_us = [_without_chord(edge_s, np.angle(each / each[0]) * self._us_per_rad) for each in whole]
        if len(courses_us) < LEAST_SECONDS:
            return np.zeros(len(time_s))
        seen_us = np.median(courses_us, axis=0)
        sigma_us = robust_sigma(np.array(courses_us) - seen_us) / np.sqrt(len(courses_us))
        sawtooth_us = reset_ppm * unit_sawtooth(edge_s % 1, smear)
        left_us = seen_us - _without_chord(edge_s, sawtooth_us)
        if not (np.abs(left_us) > CERTAIN_SIGMAS * sigma_us.max()).any():
            return np.zeros(len(time_s))
        return np.asarray(np.interp((time_s + 0.5) % 1 - 0.5, edge_s, left_us, left=0, right=0))


def _without_chord(time_s: Reals, values: Reals) -> Reals:
    share = (time_s - time_s[0]) / (time_s[-1] - time_s[0])
    return np.asarray(values - values[0] - share * (values[-1] - values[0]))
