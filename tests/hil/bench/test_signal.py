import numpy as np
import pytest

from hil.bench.signal import Modulation, Ramp, Signal, Step, Tone

TIME_S = np.linspace(0.0001, 4, 4001)
CARRIER = 2 * np.pi * 50 * TIME_S
SWING = 2 * np.pi * 1.5 * TIME_S

# Each change, and the standard's own formula for the phase that lags by -p.
FORMULAS = [
    (None, lambda p: np.cos(CARRIER + p)),
    (Tone(250, 0.1, 5), lambda p: np.cos(CARRIER + p) + 0.1 * np.cos(5 * (CARRIER + p))),
    (Tone(20, 0.1), lambda p: np.cos(CARRIER + p) + 0.1 * np.cos(2 * np.pi * 20 * TIME_S + p)),
    (Modulation(1.5, depth=0.1), lambda p: (1 + 0.1 * np.cos(SWING)) * np.cos(CARRIER + p)),
    (Modulation(1.5, angle_rad=0.1), lambda p: np.cos(CARRIER + p + 0.1 * np.cos(SWING - np.pi))),
    (Ramp(-1, 0, 4), lambda p: np.cos(CARRIER + p - np.pi * TIME_S**2)),
    (Step(2, ratio=0.1), lambda p: (1 + 0.1 * (TIME_S >= 2)) * np.cos(CARRIER + p)),
    (Step(2, angle_rad=0.2), lambda p: np.cos(CARRIER + p + 0.2 * (TIME_S >= 2))),
]


@pytest.mark.parametrize(("change", "formula"), FORMULAS)
def test_the_waveform_is_the_standards(change, formula):
    signal = Signal(50, 50, 70, 5, 4, change=change)
    expected = [np.sqrt(2) * rms * formula(p) for rms in (70, 5) for p in (0, -2 * np.pi / 3, 2 * np.pi / 3)]
    np.testing.assert_allclose(signal.waveform(TIME_S), np.transpose(expected), atol=1e-9)
    assert abs(signal.waveform(TIME_S)).max() <= signal.peak_ratio * 70 * np.sqrt(2) * (1 + 1e-12)


@pytest.mark.parametrize("change", [None, Modulation(1.5, 0.1, 0.1), Ramp(1, 1, 3), Step(2, 0.1, 0.2)])
def test_the_true_values_follow_from_the_waveform(change):
    signal, step_s = Signal(50, 48.7, 70, 5, 4, 0.3, change), 1e-5
    before, truth, after = (signal.truth(TIME_S + shift_s) for shift_s in (-step_s, 0, step_s))
    rebuilt = np.sqrt(2) * (truth.phasors * np.exp(1j * CARRIER)[:, None]).real
    np.testing.assert_allclose(rebuilt, signal.waveform(TIME_S), atol=1e-9)
    turned_rad = np.angle(after.phasors[:, 0] / before.phasors[:, 0])
    np.testing.assert_allclose(truth.frequency_hz, 50 + turned_rad / (4 * np.pi * step_s), atol=1e-6)
    np.testing.assert_allclose(
        truth.rocof_hz_s, (after.frequency_hz - before.frequency_hz) / (2 * step_s), atol=1e-6
    )
