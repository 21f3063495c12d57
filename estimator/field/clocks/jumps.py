"""Steps from one frame to the next, which show even while the grid swings too much for any mean.

With d the difference between two frames, the jump is d[k] less what its four neighbours predict of it,

    d[k] - (4 (d[k-1] + d[k+1]) - (d[k-2] + d[k+2])) / 6

That is the size of a step, and is blind to any polynomial of the fourth degree.
"""

from dataclasses import dataclass

import numpy as np

from estimator.field.clocks.frames import EvenFrames
from estimator.field.statistics import Indices, Phasors, Reals, median, zeroed
from estimator.field.thresholds import FAULT_SIGMAS, LEAST_FAULT_US, LEAST_SECONDS

_REACH = 5  # the frames of the second before that are needed


@dataclass(frozen=True)
class Jumps:
    """Of one second: (frames, nodes) and (frames, currents)."""

    time_s: Reals  # of the first frame after each
    voltage_us: Phasors
    admittance: Phasors


class JumpSearch:
    def __init__(self) -> None:
        self._last: tuple[int, int, Phasors] | None = None  # a second, its slots, and its last frames
        self._seconds: dict[int, Jumps] = {}

    def add(self, frames: EvenFrames, source_us: Reals) -> None:
        second, slots, nodes = (
            frames.second,
            len(frames.common_us),
            frames.angle_us.shape[1] + source_us.shape[1],
        )
        values = np.hstack([frames.magnitude_us + 1j * frames.angle_us, 1j * source_us, frames.admittance])
        follows = self._last is not None and self._last[:2] == (second - 1, slots)
        earlier = self._last[2] if self._last and follows else values[:_REACH] * np.nan
        jumps = np.asarray(np.diff(np.vstack([earlier, values]), _REACH, axis=0) / 6, complex)
        self._last = second, slots, values[-_REACH:]
        kept = {
            at: each
            for at, each in self._seconds.items()
            if at > second - 2 * LEAST_SECONDS and len(each.time_s) == slots
        }
        self._seconds = kept | {
            second: Jumps(second + frames.time_s - 2 / slots, jumps[:, :nodes], jumps[:, nodes:])
        }

    def unusual(self, second: int) -> tuple[Jumps, Indices, Reals] | None:
        """That second's jumps, the frames at which one stands out, and what each node usually does at those.

        What comes at the same frame of every second, as a reset or a jittery time pulse does, is usual.
        """
        if (jumps := self._seconds.get(second)) is None:
            return None
        size_us = zeroed(np.abs(jumps.voltage_us.imag))
        # Against the median of two PMUs, each shows half of a step.
        if not len(rows := np.flatnonzero(size_us.max(axis=1) > LEAST_FAULT_US / 2)):
            return None
        usual_us = median(np.abs([each.voltage_us[rows].imag for each in self._seconds.values()]))
        stands_out = size_us[rows] > np.maximum(
            FAULT_SIGMAS * np.fmax(usual_us, median(size_us)), LEAST_FAULT_US / 2
        )
        # A step's neighbours each show two thirds of it, with the other sign.
        padded_us = np.pad(size_us, ((1, 1), (0, 0)))
        stands_out &= size_us[rows] > np.maximum(padded_us[rows], padded_us[rows + 2])
        kept = stands_out.any(axis=1)
        return (jumps, rows[kept], usual_us[kept]) if kept.any() else None
