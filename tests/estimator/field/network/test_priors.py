"""Stated sigmas that are too cautious, and that are right, against pandapower's truth."""

import numpy as np
import pytest

from hil.grids import load_grid
from tests.outside.from_pandapower import pandapower_truth
from tests.outside.judging import judge, voltage_errors
from tests.outside.pmus import measure

TRUTHS = {"as the model": {}, "as stated": {"impedances": 0.02, "reactive": 0.1}}


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    """For each truth: the judged run, and each voltage's last error and sigma."""
    grid, found = load_grid("case39"), {}
    for name, keys in TRUTHS.items():
        folder = tmp_path_factory.mktemp("case39")
        truth = pandapower_truth("case39", folder, seconds=3, dispatch=0.1, seed=110, **keys)
        run = judge(measured := measure(truth, truth.covering(), seed=1), grid)
        found[name] = run, *(each[-1] for each in voltage_errors(run, truth, measured, grid))
    return found


@pytest.mark.parametrize("name", TRUTHS)
def test_the_voltages_are_within_their_intervals(runs, name):
    _, errors, sigmas = runs[name]
    assert np.mean(np.abs([errors.real / sigmas.real, errors.imag / sigmas.imag]) < 1.96) > 0.9


def test_a_model_that_is_better_than_stated_narrows_the_voltages_intervals_and_not_the_offsets(runs):
    (exact, _, narrow), (doubtful, _, wide) = runs.values()
    assert np.median(narrow.imag) < 0.75 * np.median(wide.imag)
    np.testing.assert_allclose(exact.last.offset_sigma_us, doubtful.last.offset_sigma_us, rtol=0.1)


def test_impedances_and_power_factors_that_are_a_little_off_blame_nothing(runs):
    run = runs["as stated"][0]
    assert (run.last.grid.misfits, run.failed, run.last.grid.doubted.any()) == ((), [], False)
