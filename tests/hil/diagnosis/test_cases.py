import pytest

from tests.hil.diagnosis.answers import wrong_answers
from tests.hil.diagnosis.cases import CASES, STILL_WRONG


@pytest.mark.parametrize("name", [name for name in CASES if name not in STILL_WRONG])
def test_a_stored_case_gets_its_right_answer(name):
    assert list(wrong_answers(*CASES[name])) == []


@pytest.mark.parametrize("name", STILL_WRONG)
def test_the_manuals_limit_is_still_one(name):
    (wrong,) = wrong_answers(*CASES[name])
    assert "Free-running" in wrong
