"""The top byte of FRACSEC: leap-second flags and how far the clock may be from UTC."""

import math
from typing import Final

import numpy as np
from numpy.typing import ArrayLike, NDArray

LEAP_DELETE: Final = 0x40  # clear when the leap second is added
LEAP_OCCURRED: Final = 0x20
LEAP_PENDING: Final = 0x10
CODE: Final = 0x0F
LOCKED: Final = 0x0
FAILED: Final = 0xF

_BOUNDS_S = (1e-9, 1e-8, 1e-7, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 1e-1, 1.0, 10.0)
_BOUNDS = ("1 ns", "10 ns", "100 ns", "1 µs", "10 µs", "100 µs", "1 ms", "10 ms", "100 ms", "1 s", "10 s")


def code_for(error_s: ArrayLike) -> NDArray[np.uint8]:
    """The code of an unlocked clock that is within `error_s` of UTC; FAILED beyond 10 s or for NaN."""
    code = 1 + np.searchsorted(_BOUNDS_S, np.abs(error_s))
    return np.where(code > len(_BOUNDS_S), FAILED, code).astype(np.uint8)


def bound_s(byte: int) -> float:
    """The error that the byte admits to: 0 when locked, infinite when failed or reserved."""
    code = int(byte) & CODE
    if code == LOCKED:
        return 0.0
    return _BOUNDS_S[code - 1] if code <= len(_BOUNDS_S) else math.inf


def describe(byte: int) -> list[str]:
    """What the byte reports, in words; nothing for a locked clock with no leap second."""
    code = int(byte) & CODE
    said = []
    if code == FAILED:
        said.append("clock failed")
    elif code > len(_BOUNDS):
        said.append(f"reserved time quality {code}")
    elif code != LOCKED:
        said.append(f"clock unlocked, within {_BOUNDS[code - 1]}")
    leap = "deleted leap second" if byte & LEAP_DELETE else "added leap second"
    if byte & LEAP_PENDING:
        said.append(f"{leap} pending")
    if byte & LEAP_OCCURRED:
        said.append(f"{leap} occurred")
    return said
