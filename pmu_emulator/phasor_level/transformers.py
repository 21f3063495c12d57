"""Instrument transformers of an accuracy class: a fixed ratio and phase error on each phase."""

import numpy as np

from pmu_emulator.phasor_level.chance import Seed, generator
from pmu_emulator.phasor_level.settings import PhasorLevelSettings
from pmu_emulator.phasor_level.signal import PHASES, Complexes, Phasors

# The class is the limit of the ratio error in per cent. These are its limits of phase error at rated input,
# in minutes of arc, as commonly quoted for IEC 61869-2 and -3; they were not checked against its text.
_PHASE_LIMIT_MINUTES = {
    "V": {0.1: 5, 0.2: 10, 0.5: 20, 1: 40},
    "I": {0.1: 5, 0.2: 10, 0.5: 30, 1: 60},
}


def transformer_gains(kind: str, accuracy_class: float | None, seed: Seed) -> Complexes:
    """For phases A, B and C of the kind "V" or "I". Each error is uniform within the class's limits."""
    if accuracy_class is None:
        return np.ones(len(PHASES), np.complex128)
    ratio, phase = generator(seed, f"{kind} transformers").uniform(-1, 1, (2, len(PHASES)))
    phase_rad = phase * np.radians(_PHASE_LIMIT_MINUTES[kind][accuracy_class] / 60)
    return np.asarray((1 + ratio * accuracy_class / 100) * np.exp(1j * phase_rad))


def through_transformers(true: Phasors, settings: PhasorLevelSettings, seed: Seed) -> Phasors:
    classes = {"V": settings.voltage_class, "I": settings.current_class}
    if not any(classes.values()):
        return true
    volts, amperes = (
        true.channels([kind + phase for phase in PHASES]) * transformer_gains(kind, accuracy_class, seed)
        for kind, accuracy_class in classes.items()
    )
    return Phasors.of_phases(volts, amperes, true.frequency_hz, true.rocof_hz_s)
