"""What a player adds to a point beyond its certificate: its drift through a file, and its resampling."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from hil.bench.player.marks import Mark
from hil.bench.signal import Floats, Signal, Tone
from pmu_emulator.timing import NS_PER_S

Interpolation = Literal["hold", "linear", "band-limited"]

_SINC_POWER = {"hold": 1, "linear": 2}
_MARKS_SMOOTHED = 5  # a median of so many slopes ignores a step and its return
_IMAGES = np.array([*range(-20, 0), *range(1, 21)])  # of the file's rate; the rest add under a tenth


@dataclass(frozen=True)
class PlayerError:
    """Of one playing of one point."""

    drift_ppm: float = 0.0  # its size
    time_us: float = 0.0  # that the drift has gathered by the point's end
    loss_percent: float = 0.0  # of the fundamental
    tone_share: float = 1.0  # what arrives of an added tone
    # By quantity: the error that spurs could cause. They may explain a failure, but hide none.
    spurs: Mapping[str, float] = field(default_factory=dict)

    def guard(self, quantity: str, frequency_hz: float) -> float:
        if quantity == "tve_percent":
            return self.loss_percent + 2e-4 * math.pi * frequency_hz * self.time_us
        return 1e-6 * self.drift_ppm * frequency_hz if quantity == "fe_hz" else 0.0

    @property
    def causes(self) -> list[str]:
        drift = [f"an error that grows through each file, to {self.time_us:.3g} µs here"]
        return drift * (self.time_us >= 1) + ["the player's resampling"] * bool(self.spurs)


@dataclass(frozen=True)
class Drift:
    """How the played signal moves against the PMU's clock in one playing of a file. Positive is early.

    Every mark is the same signal, so the PMU's own errors are the same in each, and cancel.
    """

    ppm: float
    at_ns: int
    angle_rad: float  # of the marks at `at_ns`
    course: tuple[tuple[int, float], ...]  # the time of each later mark, and the ppm up to it

    @staticmethod
    def of(marks: Sequence[Mark], nominal_hz: int) -> "Drift | None":
        """The median is taken, so that a step of the PMU's clock is not laid to the player."""
        known = [mark for mark in marks if mark.angle_rad is not None]
        if len(known) < 2:
            return None
        elapsed_s = np.diff([mark.start_ns for mark in known]) / NS_PER_S
        angles_rad = np.unwrap(np.array([mark.angle_rad for mark in known], float))
        if not (elapsed_s > 0).all():
            return None
        slopes_ppm = 1e6 * np.diff(angles_rad) / elapsed_s / (2 * math.pi * nominal_hz)
        ppm, width = float(np.median(slopes_ppm)), min(_MARKS_SMOOTHED, len(slopes_ppm))
        local_ppm = np.median(sliding_window_view(slopes_ppm, width), axis=1)
        local_ppm = np.pad(local_ppm, ((width - 1) // 2, width // 2), "edge")
        # A crystal's rate changes as it warms, but an error that turns back has not grown through the file.
        if (local_ppm * ppm <= 0).any():
            local_ppm[:] = ppm
        course = tuple(zip([mark.start_ns for mark in known[1:]], local_ppm.tolist(), strict=True))
        return Drift(ppm, known[0].start_ns, float(angles_rad[0]), course)

    def gathered_us(self, from_ns: int, until_ns: int) -> float:
        """Its size, from the file's start."""
        ends_ns, ppm = zip(*self.course, strict=True)
        edges_s = (
            np.clip([0, *(each - from_ns for each in ends_ns[:-1]), math.inf], 0, until_ns - from_ns)
            / NS_PER_S
        )
        return abs(float(np.diff(edges_s) @ ppm))

    def angle_at_rad(self, time_ns: int, nominal_hz: int) -> float:
        return self.angle_rad + 2e-6 * math.pi * nominal_hz * self.ppm * (time_ns - self.at_ns) / NS_PER_S


def carries_on(earlier: Drift, later: Drift, starts_ns: tuple[int, int], nominal_hz: int) -> bool:
    """Whether the later file began where the earlier one's drift had got to, as on a PMU that runs free.

    A player's drift starts afresh, from the angle at which the earlier file began.
    """
    began_rad = later.angle_at_rad(starts_ns[1], nominal_hz)
    afresh, onward = (
        abs(math.remainder(began_rad - earlier.angle_at_rad(at_ns, nominal_hz), math.tau))
        for at_ns in starts_ns
    )
    return onward < afresh / 2


def allowed_drift_us(nominal_hz: int) -> float:
    """A quarter of the time that makes 1 % TVE: the standard's test uncertainty ratio of 4."""
    return 1e4 / (2 * math.pi * nominal_hz) / 4


def against_drift(drift_ppm: float, nominal_hz: int) -> str:
    """What the lab can do about it."""
    longest_s = math.floor(allowed_drift_us(nominal_hz) / abs(drift_ppm))
    return f"Lock that clock to GPS: without that, a file (--file-length) may last {longest_s} s at most."


@dataclass(frozen=True)
class Resampling:
    """A player that interpolates a file to a rate of its own."""

    file_hz: int
    player_hz: int
    interpolation: Interpolation

    def error(self, signal: Signal) -> PlayerError:
        """Interpolation weights a sine and its images about the file's rate by a power of sinc(f / rate).

        The player's own sampling then folds the images down, some of them close to the fundamental.
        """
        if self.player_hz == self.file_hz or self.interpolation not in _SINC_POWER:
            return PlayerError()
        tones = [(signal.frequency_hz, 1.0)]
        if isinstance(tone := signal.change, Tone):
            tones.append((tone.frequency_hz, tone.ratio))
        images_hz = np.concatenate([hz + _IMAGES * self.file_hz for hz, _ in tones])
        sizes = np.repeat([ratio for _, ratio in tones], len(_IMAGES)) * self._gain(images_hz)
        folded_hz = abs((images_hz + self.player_hz / 2) % self.player_hz - self.player_hz / 2)
        apart_hz = abs(folded_hz - signal.frequency_hz)
        # No PMU rejects less than a plain DFT of one cycle does.
        sizes *= signal.nominal_hz / np.maximum(np.pi * apart_hz, signal.nominal_hz)
        return PlayerError(
            loss_percent=100 * (1 - float(self._gain(signal.frequency_hz))),
            tone_share=float(self._gain(tones[1][0])) if tones[1:] else 1.0,
            spurs={
                "tve_percent": 100 * float(sizes.sum()),
                "fe_hz": float(sizes @ apart_hz),
                "rfe_hz_s": 2 * math.pi * float(sizes @ apart_hz**2),
            },
        )

    def _gain(self, frequency_hz: float | Floats) -> Floats:
        return np.asarray(abs(np.sinc(frequency_hz / self.file_hz)) ** _SINC_POWER[self.interpolation])
