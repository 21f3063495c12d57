"""`estimate` on grids that differ from their files in ways that real ones do."""

import numpy as np
import pytest

import hil
from estimator.field.network import filter as network_filter
from estimator.field.network import hypotheses, posterior
from hil.diagnosis.misfits import misfit_notes
from tests.outside.from_opendss import IEEE123, opendss_truth
from tests.outside.from_pandapower import pandapower_truth
from tests.outside.judging import judge, voltage_errors
from tests.outside.pmus import measure

BUSES = ("57", "35", "77", "108", "93", "29", "65", "47")


@pytest.fixture(scope="module")
def feeder(shared_data):
    return hil.load_grid(shared_data / IEEE123)


def on_the_feeder(feeder, command, currents, seed):
    """The judged run, and each voltage's last error in its sigmas."""
    truth = opendss_truth(feeder.name, seconds=4, solves_per_s=1, seed=seed, commands=[command])
    run = judge(measured := measure(truth, BUSES, seed=seed, currents=currents), feeder)
    return run, worst_sigmas(run, truth, measured, feeder)


def worst_sigmas(run, truth, measured, grid):
    errors, sigmas = (each[-1] for each in voltage_errors(run, truth, measured, grid))
    return np.abs([errors.real / sigmas.real, errors.imag / sigmas.imag]).max()


def plant(bus, kw):
    return f"new generator.plant bus1={bus} phases=3 kv=4.16 kw={kw} pf=1"


def test_a_plant_that_the_file_lacks_is_found_by_the_currents(feeder):
    run, worst = on_the_feeder(feeder, plant(300, 1000), "one", seed=1)
    (misfit,), (note,) = run.last.grid.misfits, misfit_notes(run.history, feeder)
    assert (run.failed, misfit.kind, "phase" in note) == ([], "injection", False)
    assert misfit.size == pytest.approx(1.0, abs=0.15)
    assert worst < 4


def test_by_voltages_alone_it_may_be_an_offset_and_so_fails_nobody(feeder):
    run, _ = on_the_feeder(feeder, plant(95, 500), "none", seed=9022)
    assert abs(run.last.offset_us[4]) > 5 * run.last.offset_sigma_us[4]
    assert (run.failed, "P93" in run.passed) == ([], False)


def test_a_regulator_that_no_pmu_sees_may_have_moved(feeder):
    run, worst = on_the_feeder(feeder, "edit transformer.reg2a wdg=2 tap=1.02", "one", seed=1)
    assert (len(run.passed), worst < 4) == (8, True)


def test_where_either_of_two_lines_may_have_tripped_the_intervals_allow_for_both(tmp_path):
    truth = pandapower_truth("case39", tmp_path, seconds=4, dispatch=0.05, event_s=2.4, trip_line=(13, 14))
    grid, measured = hil.load_grid("case39"), measure(truth, truth.covering(13))
    run = judge(measured, grid)
    assert (run.failed, worst_sigmas(run, truth, measured, grid) < 4) == ([], True)


def test_the_short_cuts_for_a_large_grid_find_the_same_line_and_sigmas(tmp_path, monkeypatch):
    truth = pandapower_truth("case14", tmp_path, seconds=4, dispatch=0.05, event_s=2.4, trip_line=(1, 4))
    grid, measured = hil.load_grid("case14"), measure(truth, truth.covering())
    exact = judge(measured, grid).last
    monkeypatch.setattr(hypotheses, "SHORTLIST", 4)
    monkeypatch.setattr(posterior, "MOST_EXACT_STATES", 0)
    rough = judge(measured, grid).last
    assert [each.name for each in rough.grid.misfits] == ["line 1-4"]
    np.testing.assert_allclose(rough.angle_sigma_rad, exact.angle_sigma_rad, rtol=0.2)


def test_a_channel_on_the_verge_of_blame_is_not_searched_for_again_and_again(tmp_path, monkeypatch):
    truth, searches = pandapower_truth("case14", tmp_path, seconds=12, solves_per_s=0.1), []
    measured, explained = measure(truth, truth.covering()), network_filter.explained
    measured.phasors[:, 5] *= 1.016
    monkeypatch.setattr(network_filter, "explained", lambda *each: searches.append(1) or explained(*each))
    assert (judge(measured, hil.load_grid("case14")).last.grid.misfits, len(searches)) == ((), 1)
