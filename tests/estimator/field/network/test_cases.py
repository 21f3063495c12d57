"""The cases that the network's numbers and rules are needed by."""

import pytest

from tests.estimator.field.network.cases import wrong_in
from tests.estimator.field.network.needed import NUMBERS, RULES
from tests.estimator.field.network.numbers import changed, deciding_numbers

CASES = sorted({each[-2:] for each in (*NUMBERS.values(), *RULES.values())} | {("moving", 0)})


@pytest.mark.parametrize(("family", "seed"), CASES)
def test_a_case_gets_its_right_answer(family, seed):
    assert wrong_in(family, seed) == []


def test_every_number_that_decides_a_verdict_has_a_case():
    assert sorted(NUMBERS) == sorted(deciding_numbers())


def test_a_case_goes_wrong_with_its_number_changed():
    factor, *case = NUMBERS["OFFSET_SIGMAS"]
    with changed(OFFSET_SIGMAS=factor):
        assert "offsets set()" in wrong_in(*case)
