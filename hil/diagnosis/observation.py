"""How well each PMU was observed: what each second showed of its clock and of its sensor."""

from enum import IntEnum

import numpy as np

from estimator.field.outcome import ClockReport, Judged, Seen
from estimator.field.statistics import ratio
from estimator.interface import Window
from hil.diagnosis.limits import NOISY
from hil.diagnosis.runs import Runs

_STILL_RAD = 1e-6  # what float32 and a table's digits leave of a constant angle


class Sensed(IntEnum):
    """Why a second with frames could not be used, or should not be."""

    DEAD = 1
    FILLER = 2
    NOISY = 3


class ObservationLog:
    """Counts by PMU, of frames or of seconds."""

    def __init__(self, pmus: int) -> None:
        self.seen, self.sensed = Runs(pmus), Runs(pmus)
        self.frames, self.kept, self.filler, self.dead, self.outliers = np.zeros((5, pmus), int)
        self.heard_s, self.last_heard_second = np.zeros((2, pmus), int)
        self.noisy_s, self.longest_noisy_s, self._noisy_run_s = np.zeros((3, pmus), int)
        self.worst_noise = np.zeros(pmus)  # the mean of the noisy seconds'
        self.seconds = np.zeros((len(Seen), pmus), int)  # of each kind
        self.latest = np.full(pmus, Seen.FIRST)
        self.hidden_s, self.longest_hidden_s = np.zeros(
            (2, pmus), int
        )  # in a row, of those that were not held
        self.has_restarted = np.zeros(pmus, bool)  # its later seconds are not tied to its first
        self.angle_changed, self._an_angle = np.zeros(pmus, bool), np.full(pmus, np.nan)

    def add(self, window: Window, clocks: ClockReport) -> None:
        sensors, present = clocks.sensors, np.isfinite(window.voltage_pu).sum(axis=0)
        self.frames += present
        self.kept += sensors.kept
        self.filler += sensors.filler
        self.dead += sensors.dead
        self.outliers += sensors.outliers
        heard, noisy = sensors.kept > 0, sensors.white_noise > NOISY
        self.heard_s += heard
        self.last_heard_second[heard] = window.second
        self.noisy_s += noisy
        self._noisy_run_s = (self._noisy_run_s + 1) * noisy
        self.longest_noisy_s = np.maximum(self.longest_noisy_s, self._noisy_run_s)
        self.worst_noise += ratio(noisy * (sensors.white_noise - self.worst_noise), self.noisy_s)
        sensed = np.where(noisy, Sensed.NOISY, np.where(sensors.dead > 0, Sensed.DEAD, Sensed.FILLER))
        self.sensed.add(window.second, noisy | (~heard & (present > 0)), sensed)
        if not self.angle_changed.all():
            self._note_angles(window)
        for judged in clocks.judged:
            self._add_judged(judged)

    def _note_angles(self, window: Window) -> None:
        still = ~self.angle_changed
        angles = np.vstack([self._an_angle[still], np.angle(window.voltage_pu[:, still])])
        self._an_angle[still] = np.fmax.reduce(angles)
        self.angle_changed[still] = np.fmax.reduce(angles) - np.fmin.reduce(angles) > _STILL_RAD

    def _add_judged(self, judged: Judged) -> None:
        pmus, seen = judged.pmus, judged.seen
        self.seen.add(judged.second, pmus, seen)
        self.seconds[seen[pmus], np.flatnonzero(pmus)] += 1
        self.latest[pmus] = seen[pmus]
        self.hidden_s = np.where(pmus, (self.hidden_s + 1) * (seen != Seen.HELD), self.hidden_s)
        self.longest_hidden_s = np.maximum(self.longest_hidden_s, self.hidden_s)
        self.has_restarted |= pmus & (seen == Seen.FIRST) & (self.seconds[Seen.FIRST] > 1)
