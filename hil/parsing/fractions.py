"""Reads the fractions of a second in a column of times all at once, whatever form the rest has."""

import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from pmu_emulator.timing import NS_PER_S

_DIGITS = 9
_DIGITS_BY_UNIT_NS: dict[int | None, int] = {10**6: 3, 10**3: 6, 100: 7, 1: 9}
_AFTER_A_CLOCK = re.compile(r"[^.,]*:\d\d:\d\d[.,](?=\d)")
_AFTER_SECONDS = re.compile(r"\d+[.,](?=\d+$)")
_LONGEST_TIME = 64


def split_fractions(texts: Sequence[str], unit_ns: int | None) -> tuple[NDArray[np.bool_], NDArray[np.int64]]:
    """Which texts must be parsed, and each one's fraction in nanoseconds. `unit_ns` is that of numbers.

    The others have the form of the first, and differ from the text before them in the fraction alone.
    """
    is_new, first = np.ones(len(texts), np.bool_), texts[0]
    match = _AFTER_A_CLOCK.match(first) or (_AFTER_SECONDS.match(first) if unit_ns == NS_PER_S else None)
    start = match.end() if match else len(first) - _DIGITS_BY_UNIT_NS.get(unit_ns, 0) * first.isdigit()
    if not 0 < start < len(first) or max(map(len, texts)) > _LONGEST_TIME or not "".join(texts).isascii():
        return is_new, np.zeros(len(texts), np.int64)
    characters = np.array(texts, "S").view(np.uint8).reshape(len(texts), -1)
    digits = characters - np.uint8(ord("0"))
    form = np.where(digits < 10, np.uint8(ord("0")), characters)
    places = np.s_[:, start : start + _DIGITS]
    in_fraction = np.logical_and.accumulate(digits[places] < 10, axis=1)
    fraction_ns = (digits[places] * in_fraction) @ 10 ** np.arange(_DIGITS)[::-1][: in_fraction.shape[1]]
    characters[places][in_fraction] = 0
    if match:  # after a mark, the number of digits may vary
        form[places][in_fraction] = 0
    is_alike = (form == form[0]).all(axis=1) & in_fraction[:, 0]
    is_new[1:] = ~(is_alike[1:] & is_alike[:-1] & (characters[1:] == characters[:-1]).all(axis=1))
    return is_new, fraction_ns
