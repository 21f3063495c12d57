"""Numbered marks: the rated signal, its magnitude keyed with a code that any PMU's reports carry.

A mark stands before each point and after the last of a file. Two marks with consecutive numbers, the
right time apart, show which point lay between them, on which second, and that it was played to its end.
Only magnitudes are read, and only against each other, so a PMU that is wrong in gain, angle, frequency or
phase order is still found, and can be failed.
"""

import hashlib
import math
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.typing import NDArray

from hil.bench.signal import Floats

_SYNC = (1, 0)
_NUMBER_BITS = 11
_CHECK_BITS = 13  # of a digest of the number and the plan, so that another plan's marks are not read
_BITS = len(_SYNC) + _NUMBER_BITS + _CHECK_BITS
_SYMBOLS = _BITS + 2  # a high one at each end keeps the neighbouring signals out of the bits
MOST_MARKS = 2**_NUMBER_BITS
# Of the rated magnitude. P class need not work below 0.8, and M class's long filter wants a deeper dip.
LOW_LEVELS = {"P": 0.85, "M": 0.6}
_LEAST_DEPTH = 0.5  # of the dip that was played, which a PMU's filter must leave
_SAME_MARK_S = 0.5


@dataclass(frozen=True)
class Mark:
    """A mark as it was found. It is stored: rename no field."""

    number: int
    start_ns: int  # by the PMU's tags
    first_row: int  # of the frames, in their order of arrival
    end_row: int
    angle_rad: float | None  # that the PMU reported of it


def mark_length_s(rate: int) -> int:
    """A symbol lasts 2.5 reports, which M class must follow, and over 0.1 s, for PMUs that are too slow."""
    return max(3, math.ceil(2.5 * _SYMBOLS / rate))


def mark_levels(key: str, number: int, low: float, share: Floats) -> Floats:
    """The magnitude over the rated one, at each `share` (0 to 1) of the mark's length."""
    bits = [1, *map(int, f"{_code(key, number):0{_BITS}b}"), 1]
    return np.where(np.array(bits)[(share * _SYMBOLS).astype(int)], 1.0, low)


def find_marks(
    key: str, length_s: int, low: float, time_s: Floats, magnitudes: Floats
) -> list[tuple[int, float]]:
    """Each mark's number and start. `time_s` must rise. A magnitude may be NaN, and a mark be given twice."""
    known = np.isfinite(magnitudes)
    if not known.any():
        return []
    marks = _read(key, length_s, low, time_s[known], magnitudes[known])
    # A missing value is a lost frame, or else a PMU that blanks its phasors in the dips.
    return marks if known.all() else marks + _read(key, length_s, low, time_s, np.where(known, magnitudes, 0))


def _read(key: str, length_s: int, dip: float, time_s: Floats, magnitudes: Floats) -> list[tuple[int, float]]:
    # Each report's time is tried as a start, since a PMU's time tags may be off the signal's second.
    centres_s = (np.arange(_BITS) + 1.5) * length_s / _SYMBOLS
    levels = np.interp(time_s + centres_s[:, np.newaxis], time_s, magnitudes)
    low, high = levels.min(axis=0), levels.max(axis=0)
    keyed = np.flatnonzero(low < (1 - _LEAST_DEPTH * (1 - dip)) * high)
    words = 2 ** np.arange(_BITS)[::-1] @ (levels[:, keyed] > (low + high)[keyed] / 2)
    numbers = (words >> _CHECK_BITS) % MOST_MARKS
    sound = _codes(key)[numbers] == words
    runs: list[tuple[int, list[float]]] = []
    for number, start_s in zip(numbers[sound].tolist(), time_s[keyed][sound].tolist(), strict=True):
        if not runs or runs[-1][0] != number or start_s - runs[-1][1][-1] > _SAME_MARK_S:
            runs.append((number, []))
        runs[-1][1].append(start_s)
    return [(number, (starts_s[0] + starts_s[-1]) / 2) for number, starts_s in runs]


def _code(key: str, number: int) -> int:
    check = int.from_bytes(hashlib.sha256(f"{key} {number}".encode()).digest()[:4]) % (1 << _CHECK_BITS)
    sync = 2 * _SYNC[0] + _SYNC[1]
    return (sync << _NUMBER_BITS | number) << _CHECK_BITS | check


@cache
def _codes(key: str) -> NDArray[np.int64]:
    return np.array([_code(key, number) for number in range(MOST_MARKS)], np.int64)
