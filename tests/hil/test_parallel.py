import math
import sys

import pytest
from distributed import LocalCluster

from hil.errors import InputError
from hil.parallel import parallel_map

FACTORIALS = [1, 1, 2, 6, 24, 120]


@pytest.mark.parametrize("jobs", [1, 2])
def test_results_come_in_order(jobs):
    assert list(parallel_map(math.factorial, range(6), jobs)) == FACTORIALS


def test_a_workers_error_reaches_the_caller():
    with pytest.raises(ValueError, match="negative"):
        list(parallel_map(math.factorial, [1, -1], 2))


def test_a_dask_cluster_gives_the_same():
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(host="127.0.0.1", scheduler_port=0, **options) as cluster:
        assert list(parallel_map(math.factorial, range(6), scheduler=cluster.scheduler_address)) == FACTORIALS


def test_a_scheduler_without_dask_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(InputError, match='extra "dask"'):
        list(parallel_map(math.factorial, [1], scheduler="tcp://127.0.0.1:1"))
