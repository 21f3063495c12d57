"""`track` takes a short cut through quiet windows. The truth is pandapower's."""

from dataclasses import replace

import numpy as np
import pytest

from estimator.field.network.filter import NetworkFilter
from hil.grids import load_grid
from tests.outside.from_pandapower import pandapower_truth
from tests.outside.pmus import Clock, measure
from tests.outside.windows import OnGrid

SECONDS = 13


@pytest.fixture(scope="module")
def truth(tmp_path_factory):
    folder = tmp_path_factory.mktemp("case14")
    return pandapower_truth("case14", folder, seconds=SECONDS, dispatch=0.1, walk=0.005, seed=1)


def case_of(truth, **keys):
    """The windows, and each frame's true voltages."""
    grid, measured = load_grid("case14"), measure(truth, truth.covering(), seed=1, skew_sigma_ppm=20, **keys)
    return OnGrid(grid, measured), truth.voltage_pu(grid) * measured.turn[:, None]


def tracked_tve(case, true):
    """(seconds, frames, buses)"""
    voltages = np.array(list(map(case.estimator().track, case.windows)))
    return np.abs(voltages / true.reshape(voltages.shape) - 1)


@pytest.fixture
def updated_seconds(monkeypatch):
    seconds, update = [], NetworkFilter.update

    def noted(self, second, *rest):
        seconds.append(second)
        return update(self, second, *rest)

    monkeypatch.setattr(NetworkFilter, "update", noted)
    return seconds


def test_quiet_windows_need_no_update_and_lose_no_accuracy(truth, updated_seconds):
    case, true = case_of(truth)
    case.windows[8].voltage_pu[[3, 17], 1] = case.windows[9].phasors[0, 2] = np.nan
    tve = tracked_tve(case, true)
    assert updated_seconds == [0, 1, 2, 3, 4]
    assert np.sqrt(np.mean(tve[5:] ** 2)) < 1.5e-3  # one instrument's error


@pytest.mark.parametrize("fault", ["wild frame", "silent PMU", "clock step", "clock step between windows"])
def test_a_window_with_a_fault_gets_an_update_and_its_voltages_hold(truth, updated_seconds, fault):
    from_s = {"clock step": 8.5, "clock step between windows": 8.0}.get(fault, np.inf)
    case, true = case_of(truth, clocks={truth.covering()[1]: Clock(step_us=100, from_s=min(from_s, SECONDS))})
    if fault == "wild frame":
        case.windows[8].voltage_pu[12, 1] *= 1.05
    elif fault == "silent PMU":
        case.windows[8].voltage_pu[:, 1] = np.nan
    tve = tracked_tve(case, true)
    assert updated_seconds[5] == 8
    assert tve[8 if fault == "wild frame" else 10 :].max() < 0.005


def test_update_after_track_vouches_for_no_second_that_nobody_looked_at(truth):
    case, _ = case_of(truth)
    estimator = case.estimator()
    for window in case.windows[:11]:
        estimator.track(window)
    assert [each.second for each in estimator.update(case.windows[11]).clocks.judged] == [8, 9, 10, 11]


def test_loads_that_moved_during_a_gap_are_no_sudden_change(truth, tmp_path):
    later = pandapower_truth("case14", tmp_path, seconds=3, dispatch=0.1, spread=0.15, seed=2)
    estimator = (case := case_of(truth)[0]).estimator(0.3)
    after = [replace(each, second=each.second + 600) for each in case_of(later)[0].windows]
    reports = [estimator.update(window).grid for window in (*case.windows[:5], *after)]
    assert reports[-1].misfits == ()
