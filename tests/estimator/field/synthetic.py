"""Windows from a formula, for cases that need no grid."""

import numpy as np

from estimator.field import FieldEstimator, FieldSettings
from estimator.interface import Window

RAD_PER_US = 2e-6 * np.pi * 60


def windows_of(skews_ppm, seconds=20, *, rate=30, noise=1e-3, angle_rad=None, seed=1):
    """`angle_rad(time_s)` gets a column of times, and adds to all PMUs' angles or to each one's."""
    rng, within_s = np.random.default_rng(seed), np.arange(rate) / rate
    windows = []
    for second in range(seconds):
        angle = -RAD_PER_US * np.outer(within_s, skews_ppm)
        if angle_rad:
            angle = angle + angle_rad(second + within_s[:, None])
        magnitude_noise, angle_noise = rng.normal(size=(2, *angle.shape)) * noise
        windows.append(
            Window.of(within_s, (1 + magnitude_noise) * np.exp(1j * (angle + angle_noise)), second)
        )
    return windows


def estimates_of(windows, **settings):
    estimator = FieldEstimator.without_grid(windows[0].voltage_pu.shape[1], 60, FieldSettings(**settings))
    return [estimator.update(window) for window in windows]


def assert_skews(estimate, true_ppm, sigma_under_ppm):
    assert (estimate.skew_sigma_ppm < sigma_under_ppm).all()
    assert (np.abs(estimate.skew_ppm - true_ppm) <= 3.5 * estimate.skew_sigma_ppm).all()


def off_nominal(time_s):
    return 3.0 + 2 * np.pi * 0.04 * time_s + 0.3 * np.sin(0.4 * time_s)
