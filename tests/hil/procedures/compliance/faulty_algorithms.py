"""Mistakes that firmware makes, as users' algorithms."""

from dataclasses import replace

import numpy as np

from pmu_emulator.waveform_level.algorithm import AnnexC

P_CLASS = AnnexC("P", 60, 30)


def _earlier(window, samples):
    """The window as it was so many samples before, on the same carrier."""
    middle, half = len(window.time_s) // 2 - samples, P_CLASS.half_width
    part = replace(
        window, samples=window.samples[middle - half : middle + half + 1], time_s=np.zeros(2 * half + 1)
    )
    phasors, frequency_hz, rocof_hz_s = P_CLASS(part)
    return phasors * np.exp(2j * np.pi * samples / 16), frequency_hz, rocof_hz_s


def one_cycle_dft(window):
    """Exact at the nominal frequency, with no correction for any other."""
    middle = len(window.time_s) // 2
    weights = np.r_[0.5, np.ones(15), 0.5] * np.exp(-2j * np.pi * 60 * window.time_s[middle - 8 : middle + 9])
    return np.sqrt(2) / 16 * weights @ window.samples[middle - 8 : middle + 9], *P_CLASS(window)[1:]


def tagged_at_the_end(window):
    """Needs a window of four cycles."""
    return _earlier(window, 15)


def ringing(window):
    """Sharpened, so that it overshoots. Needs a window of four cycles."""
    before, now, after = (_earlier(window, samples) for samples in (16, 0, -16))
    return 1.5 * now[0] - 0.25 * (before[0] + after[0]), *now[1:]


def sluggish_frequency(window):
    """Frequency averaged over eight cycles. Needs a window of ten."""
    estimates = [_earlier(window, samples) for samples in range(-64, 65, 16)]
    return estimates[4][0], *np.mean([estimate[1:] for estimate in estimates], axis=0)


def no_rocof(window):
    return *P_CLASS(window)[:2], 0.0


def dead_band(window):
    """It reports exactly the nominal frequency within 50 mHz of it."""
    phasors, frequency_hz, rocof_hz_s = P_CLASS(window)
    return phasors, 60.0 if abs(frequency_hz - 60) < 0.05 else frequency_hz, rocof_hz_s


def compressing(window):
    """Its current inputs saturate softly."""
    phasors, frequency_hz, rocof_hz_s = P_CLASS(window)
    phasors[3:] *= 1 - 0.001 * np.maximum(abs(phasors[3:]) - 5, 0) ** 2
    return phasors, frequency_hz, rocof_hz_s


def rated_voltage(window):
    """It reports the rated voltage whatever is there."""
    phasors, frequency_hz, rocof_hz_s = P_CLASS(window)
    phasors[:3] *= 70 / abs(phasors[:3])
    return phasors, frequency_hz, rocof_hz_s


class Counting:
    """The reference algorithm, changed by `spoil`, which is also told the seconds since switching on."""

    def __init__(self, spoil):
        self.spoil, self.reports = spoil, -1

    def __call__(self, window):
        self.reports += 1
        return self.spoil(self.reports / window.rate, *P_CLASS(window))


def lost_after_25_s(time_s, phasors, frequency_hz, rocof_hz_s):
    return (phasors, frequency_hz, rocof_hz_s) if time_s < 25 else (phasors / 2, 55, rocof_hz_s)


def one_wrong_in_7_s(time_s, phasors, frequency_hz, rocof_hz_s):
    return phasors * (1.025 if round(30 * time_s) % 210 == 5 else 1), frequency_hz, rocof_hz_s


def wrong_in_the_last_second(time_s, phasors, frequency_hz, rocof_hz_s):
    """Of a steady point, which lasts 7 s, and of a ramp, which lasts 6 s."""
    return phasors * (1.025 if round(30 * time_s) == 195 else 1), frequency_hz + (time_s == 5.7), rocof_hz_s


def currents_at_the_voltages_angles(window):
    phasors, frequency_hz, rocof_hz_s = P_CLASS(window)
    phasors[3:] = abs(phasors[3:]) * phasors[:3] / abs(phasors[:3])
    return phasors, frequency_hz, rocof_hz_s


def phases_made_from_a(window):
    phasors, frequency_hz, rocof_hz_s = P_CLASS(window)
    return np.outer(phasors[[0, 3]], np.exp(-2j * np.pi / 3 * np.arange(3))).ravel(), frequency_hz, rocof_hz_s


def positive_sequence_from_a(window):
    phasors, frequency_hz, rocof_hz_s = P_CLASS(window)
    return np.r_[phasors, phasors[[0, 3]]], frequency_hz, rocof_hz_s


class Echoing:
    """Adds to each report shares of the changes between the earlier ones: `shares[0]` of the latest."""

    def __init__(self, shares):
        self.shares, self.history = np.array(shares), []

    def __call__(self, window):
        phasors, frequency_hz, rocof_hz_s = P_CLASS(window)
        self.history.append(phasors)
        changes = np.diff(self.history, axis=0)[::-1][: len(self.shares)]
        return phasors + self.shares[: len(changes)] @ changes, frequency_hz, rocof_hz_s
