"""From true phasors to reported ones: the clock's error, then the instruments' faults."""

import cmath
import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from pmu_emulator.phasor_level.chance import Floats, Seed, generator, joined
from pmu_emulator.phasor_level.clock import Clock
from pmu_emulator.phasor_level.settings import FaultSettings, Period
from pmu_emulator.phasor_level.signal import Phasors
from pmu_emulator.phasor_level.undo import Draws, UndoLog

_JUST_BEFORE_S = 1e-7


def seen_error(clock: Clock, time_s: Floats, smear_s: float) -> tuple[Floats, Floats, Floats | float]:
    """The clock error that shows in the phasors, with its first and second derivatives.

    A real PMU's filter spreads the reset at each second over `smear_s`, centred on the second.
    """
    error_s, ramp = clock.error_s(time_s), clock.ramp_ppm(time_s) * 1e-6
    if not smear_s:
        return error_s, ramp, 0.0
    second = np.round(time_s)
    before_s, after_s = clock.error_s(np.stack([second - _JUST_BEFORE_S, second]))
    half_jump_s = np.where(np.abs(time_s - second) < smear_s / 2, (after_s - before_s) / 2, 0.0)
    pace = np.pi / smear_s
    sine, cosine = np.sin(pace * (time_s - second)), np.cos(pace * (time_s - second))
    return (
        error_s + half_jump_s * (sine - np.where(time_s < second, -1, 1)),
        ramp + half_jump_s * pace * cosine,
        -half_jump_s * pace**2 * sine,
    )


def mistimed(true: Phasors, error_s: Floats, ramp: Floats, bend: Floats | float) -> Phasors:
    """A clock ahead by d samples early, so its angle is too small by 2 pi f d. The rest is its slope."""
    turn = np.exp(-2j * np.pi * true.frequency_hz * error_s)
    return replace(
        true.times(turn, turn),
        frequency_hz=true.frequency_hz * (1 - ramp) - true.rocof_hz_s * error_s,
        rocof_hz_s=true.rocof_hz_s * (1 - 2 * ramp) - true.frequency_hz * bend,
    )


class Sensor:
    """Takes consecutive blocks of frames. Voltage and current have their own noise and outliers."""

    def __init__(self, stuck: Iterable[Period], seed: Seed, undo: UndoLog | None = None) -> None:
        self._noise = Draws(generator(seed, "noise"), (2, 2), undo, normal=True)
        self._frequency_noise = Draws(generator(seed, "frequency noise"), (2,), undo, normal=True)
        self._outliers = Draws(generator(seed, "outliers"), (2, 2), undo)
        # By a period's start: the time and the values of its first frame.
        self._held: dict[float, tuple[float, Phasors]] = {}
        self.revise(stuck, 0.0)

    def revise(self, stuck: Iterable[Period], from_s: float) -> None:
        """The frames from `from_s` on will be read again, with these stuck periods."""
        self._stuck = list(joined(sorted((each.start_s, each.end_s) for each in stuck)))
        self._held = {start_s: held for start_s, held in self._held.items() if held[0] < from_s}

    def read(self, seen: Phasors, time_s: Floats, settings: FaultSettings) -> Phasors:
        gain = cmath.rect(1 + settings.ratio_error_percent / 100, math.radians(settings.phase_error_deg))
        noise = self._noise.take(time_s)
        gains = gain * (1 + settings.magnitude_noise_percent / 100 * noise[..., 0])
        gains *= np.exp(1j * math.radians(settings.angle_noise_deg) * noise[..., 1])
        if settings.outlier_percent:
            chance, direction = self._outliers.take(time_s).T
            size = settings.outlier_tve_percent / 100 * (100 * chance < settings.outlier_percent)
            gains *= (1 + size * np.exp(2j * np.pi * direction)).T
        frequency_hz, rocof_hz_s = seen.frequency_hz, seen.rocof_hz_s
        if settings.frequency_noise_hz or settings.rocof_noise_hz_s:
            draws = self._frequency_noise.take(time_s)
            frequency_hz = frequency_hz + settings.frequency_noise_hz * draws[:, 0]
            rocof_hz_s = rocof_hz_s + settings.rocof_noise_hz_s * draws[:, 1]
        read = replace(seen.times(gains[:, 0], gains[:, 1]), frequency_hz=frequency_hz, rocof_hz_s=rocof_hz_s)
        return self._with_stuck_values(read, time_s) if self._stuck else read

    def _with_stuck_values(self, read: Phasors, time_s: Floats) -> Phasors:
        values = {name: each.copy() for name, each in vars(read).items() if each is not None}
        for start_s, end_s in self._stuck:
            if (inside := (start_s <= time_s) & (time_s < end_s)).any():
                first = np.flatnonzero(inside)[:1]
                held = vars(self._held.setdefault(start_s, (time_s[first[0]], read[first]))[1])
                for name, each in values.items():
                    # The channels may have changed meanwhile.
                    fits = held[name] is not None and held[name].shape[1:] == each.shape[1:]
                    each[inside] = held[name] if fits else each[first]
        return Phasors(**values)
