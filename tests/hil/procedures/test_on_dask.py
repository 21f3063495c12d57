"""A Dask cluster gives what one process gives. The tests are together, since a cluster is slow to start."""

import math

import pytest

import hil
from estimator import placement
from hil.procedures.compliance.qualify import qualify
from hil.procedures.parallel import parallel_map
from hil.procedures.studies.accuracy import study_accuracy
from hil.procedures.studies.place import study_place
from tests.hil.procedures.compliance.test_campaigns import PLAN, frames_in
from tests.hil.procedures.diagnosis.archives import fleet, wide_table, write_table
from tests.requirements import not_on_wine

pytestmark = not_on_wine("Dask waits for ever for the system clock to tick as coarsely as on Windows")


@pytest.fixture(scope="module")
def dask_scheduler(tmp_path_factory):
    """The address of a cluster on loopback. One worker process shows that the work travels."""
    from distributed import LocalCluster

    http = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}  # it would otherwise take port 8787
    with LocalCluster(
        host="127.0.0.1",
        n_workers=1,
        threads_per_worker=1,
        dashboard_address=None,
        scheduler_kwargs=http,
        local_directory=tmp_path_factory.mktemp("dask"),
    ) as cluster:
        yield cluster.scheduler_address


def test_results_come_in_order(dask_scheduler):
    assert list(parallel_map(math.factorial, range(6), scheduler=dask_scheduler)) == [1, 1, 2, 6, 24, 120]


def test_a_campaign_is_the_same(dask_scheduler, tmp_path):
    here, there = tmp_path / "here", tmp_path / "there"
    assert qualify(**PLAN, out=there, scheduler=dask_scheduler).checks == qualify(**PLAN, out=here).checks
    assert frames_in(there) == frames_in(here)


def test_studies_are_the_same(dask_scheduler, monkeypatch):
    monkeypatch.setattr(placement, "_BUSES_A_TASK", 2)

    def both(**where):
        return study_accuracy("epfl", [3], runs=60, **where).data, study_place("epfl", 3, **where).data

    assert both(scheduler=dask_scheduler) == both(jobs=1)


def test_an_archive_is_judged_the_same(dask_scheduler, tmp_path):
    for second in range(0, 20, 5):
        write_table(tmp_path / f"{second}.csv", [wide_table(fleet(4, second, second + 5))])
    there = hil.clock(tmp_path, skew_limit_ppm=5, scheduler=dask_scheduler)
    assert there.to_json() == hil.clock(tmp_path, skew_limit_ppm=5).to_json()
    assert hil.inspect(tmp_path, scheduler=dask_scheduler).to_json() == hil.inspect(tmp_path).to_json()
