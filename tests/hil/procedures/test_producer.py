import itertools
import os
from functools import partial

import pytest

from hil.errors import BenchError, InputError
from hil.procedures.producer import produced_apart


def three_and_then(end):
    yield from range(3)
    end()


def refuse():
    raise InputError("line 7")


def endless(path):
    try:
        for number in itertools.count():
            path.write_text(str(number))
            yield bytes(2**22)
    finally:
        path.with_suffix(".closed").touch()


def test_items_come_before_the_error_that_followed_them():
    with produced_apart(partial(three_and_then, refuse)) as items:
        assert list(itertools.islice(items, 3)) == [0, 1, 2]
        with pytest.raises(InputError, match="line 7"):
            next(items)


def test_a_process_that_dies_is_no_end_of_the_data():
    with produced_apart(partial(three_and_then, partial(os._exit, 0))) as items, pytest.raises(BenchError):
        list(items)


def test_it_stays_a_few_items_ahead_and_ends_with_its_consumer(tmp_path):
    with produced_apart(partial(endless, tmp_path / "count")) as items:
        assert len(list(itertools.islice(items, 20))) == 20
    assert int((tmp_path / "count").read_text() or 20) < 30
    assert (tmp_path / "count.closed").exists() or os.name == "nt"
