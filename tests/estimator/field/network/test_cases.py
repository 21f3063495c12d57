"""Cases that the network gets right, and gets wrong when one of its constants is changed."""

from functools import cache

import pytest

from tests.estimator.field.network.cases import wrong_in
from tests.estimator.field.network.numbers import changed

NEEDED = [
    ("suspects.FIXED_TESTS_PER_SECOND", 0.4, "doubtful_offsets", 2),
    ("suspects.OFFSET_SIGMAS", 2.5, "offsets", 3),
    ("suspects._VARIANCE_SLACK", 0.4, "sound", 2),
    ("misfit_log.WINDOWS_TO_ACCUSE", 2.5, "offsets", 3),
    ("offsets._DOUBTFUL_SIGMAS", 0.4, "sound", 2),
    ("offsets._MOST_OFFSETS", 2.5, "doubtful_offsets", 0),
    ("hypotheses.CLEAR_ODDS", 2.5, "reference", 0),
    ("hypotheses._TRUSTED", 2.5, "reference", 0),
    ("misfits._REVERSAL_MIN_CHI2_SHARE", 2.5, "channel", 6),
    ("instruments._WORST_FACTOR", 0.4, "instruments", 7),
    ("changes._MOST_ELEMENTS", 0.4, "switching", 6),
]
wrong_as_it_is = cache(wrong_in)


@pytest.mark.parametrize(("constant", "factor", "family", "seed"), NEEDED)
def test_a_case_needs_the_constant(constant, factor, family, seed):
    assert wrong_as_it_is(family, seed) == []
    with changed(constant, factor):
        assert wrong_in(family, seed)


@pytest.mark.parametrize(("family", "seed"), [("trip", 5), ("moving", 0), ("wrong_model", 0)])
def test_the_other_families(family, seed):
    assert wrong_in(family, seed) == []
