from dataclasses import replace

import numpy as np
import pytest

from estimator.field import FieldEstimator, FieldSettings
from estimator.interface import Window
from estimator.sase import Sase
from tests.benchmarks.filterpy_peer import paper_case
from tests.estimator.field.synthetic import RAD_PER_US


@pytest.mark.parametrize("lost", [0.0, 0.3])
def test_under_the_papers_assumptions_it_is_the_papers_filter(lost):
    grid, buses, _ = paper_case()
    field = FieldEstimator(grid.prior(), buses, 60, FieldSettings.of_the_paper(60))
    sase = Sase(grid.prior(), buses, 60)
    for second in range(3):
        window = replace(paper_case(second)[2], second=second)
        window.voltage_pu[np.random.default_rng(second).random((30, 8)) < lost] = np.nan
        ours, papers = field.update(window), sase.update(window)
        np.testing.assert_allclose(ours.voltage_pu, papers.voltage_pu, atol=1e-7)
        for name in ("skew_ppm", "skew_sigma_ppm", "offset_us", "offset_sigma_us"):
            np.testing.assert_allclose(getattr(ours, name), getattr(papers, name), atol=1e-4, err_msg=name)
        for name in ("magnitude_sigma_pu", "angle_sigma_rad"):
            np.testing.assert_allclose(getattr(ours, name), getattr(papers, name), atol=1e-8, err_msg=name)


def test_it_then_has_the_covariance_of_an_independent_batch_solution():
    grid, buses, window = paper_case()
    field = FieldEstimator(grid.prior(), buses, 60, FieldSettings.of_the_paper(60))
    estimate = field.update(Window.of(np.linspace(0, 1, 30), window.voltage_pu))
    assert RAD_PER_US * np.sqrt(np.mean(estimate.skew_sigma_ppm**2)) == pytest.approx(4.5267e-4, rel=1e-3)
    assert RAD_PER_US * np.sqrt(np.mean(estimate.offset_sigma_us**2)) == pytest.approx(1.7964e-4, rel=1e-3)
