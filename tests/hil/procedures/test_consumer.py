import itertools
import multiprocessing
import os

import pytest

from hil.errors import BenchError, InputError
from hil.procedures.consumer import consumed_apart

MEGABYTE = bytes(2**20)


def refuse(items):
    raise InputError(f"{len(next(items))} bytes")


def die(items):
    os._exit(0)


def test_all_items_arrive_in_order_also_where_no_fork_is_safe(monkeypatch):
    monkeypatch.setattr("threading.active_count", lambda: 2)
    items = [each for number in range(40) for each in (number, MEGABYTE)]
    assert consumed_apart(list, items) == items


@pytest.mark.parametrize(("consume", "error"), [(refuse, InputError), (die, BenchError)])
def test_a_consumer_that_fails_stops_the_series_a_bounded_way_on(consume, error):
    numbers = itertools.count()
    with pytest.raises(error):
        consumed_apart(consume, (MEGABYTE for _ in numbers))
    assert next(numbers) < 50


def test_a_series_that_fails_leaves_no_process():
    def broken():
        yield from [MEGABYTE] * 3
        raise InputError("line 7")

    before = set(multiprocessing.active_children())
    with pytest.raises(InputError, match="line 7"):
        consumed_apart(list, broken())
    assert set(multiprocessing.active_children()) <= before
