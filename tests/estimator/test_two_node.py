import numpy as np
import pytest
from numpy.testing import assert_allclose

from estimator import two_node
from estimator.accuracy import paper_times
from estimator.interface import Window
from estimator.parameters import Noise
from estimator.sase import Sase
from hil.grids import load_grid


@pytest.mark.parametrize(("frames", "sigma"), [(20, 7.343e-4), (30, 6.103e-4), (60, 4.393e-4)])
def test_the_skew_matches_the_reference(frames, sigma):
    assert np.sqrt(two_node.covariance(frames)[2, 2]) == pytest.approx(sigma, rel=1e-4)


@pytest.mark.parametrize(("frames", "period_s"), [(1, 1.0), (2, 1.0), (25, 0.2), (50, 7.0)])
def test_the_closed_form_is_the_inverse_of_the_information(frames, period_s):
    c = np.column_stack([np.ones(frames), np.ones(frames), paper_times(frames, period_s)])
    expected = np.linalg.inv(np.diag(1 / np.array([3e-3, 2e-4, 1e-2]) ** 2) + c.T @ c / 1e-6)
    assert_allclose(two_node.covariance(frames, period_s, 3e-3), expected, rtol=1e-8, atol=1e-20)


def test_the_filter_on_the_two_node_grid_gives_the_closed_form():
    grid, rad_per_us = load_grid("two_node"), 2e-6 * np.pi * 60
    estimate = Sase(grid.prior(), [1], 60).update(Window.of(paper_times(30), np.ones((30, 1))))
    stated = (
        estimate.angle_sigma_rad[1],
        *(rad_per_us * np.r_[estimate.offset_sigma_us, estimate.skew_sigma_ppm]),
    )
    # The closed form is taken at the flat profile, and the filter at an angle of 0.02 rad.
    assert_allclose(stated, np.sqrt(np.diag(two_node.covariance(30))), rtol=1e-3)


def test_endless_frames_reach_the_limit_but_a_long_window_alone_does_not():
    residual = 1 / (1 / 1e-2**2 + 1 / 2e-4**2)
    assert_allclose(two_node.limit(), residual * np.array([[1, -1, 0], [-1, 1, 0], [0, 0, 0]]))
    assert_allclose(two_node.covariance(10**9), two_node.limit(), atol=2e-14)
    long = two_node.covariance(30, period_s=1e6)
    assert long[2, 2] < 1e-18
    assert long[0, 0] > 3 * residual


def test_without_an_offset_the_angle_becomes_known():
    assert abs(two_node.covariance(10**9, noise=Noise(offset_rad=0.0))).max() < 2e-14


def fitted_sigma(frames, rate, resets):
    """Least squares for one slope, with an intercept for each stretch between resets."""
    index = np.arange(frames)
    stretch = index // rate if resets else 0 * index
    design = np.column_stack([(index % rate if resets else index) / rate, np.eye(stretch[-1] + 1)[stretch]])
    return 1e-3 * np.sqrt(np.linalg.inv(design.T @ design)[0, 0])


@pytest.mark.parametrize("resets", [True, False])
@pytest.mark.parametrize("sigma", [3e-3, 2e-4])
def test_the_frames_needed_are_those_of_a_least_squares_fit(sigma, resets):
    frames = (two_node.frames_while_locked if resets else two_node.frames_running_free)(sigma, 30)
    assert fitted_sigma(frames, 30, resets) <= 1.002 * sigma < 1.002 * fitted_sigma(frames - 1, 30, resets)


def test_one_window_needs_twelve_times_the_ratio_of_variances():
    assert two_node.frames_in_one_window(1e-5) == pytest.approx(12 * (1e-3 / 1e-5) ** 2, rel=1e-4)
    assert two_node.frames_in_one_window(1.0) == 2
