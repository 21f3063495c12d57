import itertools
import math
import operator
import subprocess
import sys
import threading

import pytest

from hil.errors import InputError
from hil.procedures.parallel import Workers, parallel_map

FACTORIALS = [1, 1, 2, 6, 24, 120]


@pytest.mark.parametrize("jobs", [1, 2])
def test_results_come_in_order(jobs):
    assert list(parallel_map(math.factorial, range(6), jobs)) == FACTORIALS


def test_a_workers_error_reaches_the_caller():
    with pytest.raises(ValueError, match="negative"):
        list(parallel_map(math.factorial, [1, -1], 2))


def test_workers_end_when_their_parent_is_killed():
    script = (
        "import time; from hil.procedures.parallel import parallel_map\n"
        "for _ in parallel_map(time.sleep, [0, 100, 100], 2): print(flush=True)"
    )
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE) as parent:
        assert parent.stdout.readline()
        parent.kill()
        # The workers share that pipe, so it ends only once they all have.
        assert parent.communicate(timeout=60)[0] == b""


def test_a_scheduler_without_dask_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(InputError, match='extra "dask"'):
        list(parallel_map(math.factorial, [1], scheduler="tcp://127.0.0.1:1"))


def test_workers_keep_the_order_and_a_bounded_lead_and_errors_come_in_their_turn():
    numbers = itertools.count()

    def broken():
        yield from range(6)
        raise InputError("line 7")

    with Workers(2) as workers:
        assert list(itertools.islice(workers.map(math.factorial, numbers), 6)) == FACTORIALS
        assert next(numbers) <= 6 + 4
        for items, error in ((broken(), InputError), ([*range(6), -1, 7], ValueError)):
            results = workers.map(math.factorial, items)
            assert [next(results) for _ in range(6)] == FACTORIALS
            with pytest.raises(error):
                next(results)
        assert threading.get_ident() not in workers.map(operator.call, [threading.get_ident] * 6)


def test_a_malformed_address_is_refused_before_a_client_is_made(monkeypatch):
    monkeypatch.setattr("distributed.Client", None)
    with pytest.raises(InputError, match="not a Dask scheduler's address"), Workers(scheduler="foo"):
        pass
