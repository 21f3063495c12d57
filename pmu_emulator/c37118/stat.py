"""The STAT word of a data frame. Plain integers, so that masking keeps an array's type."""

from typing import Final

import numpy as np
from numpy.typing import ArrayLike, NDArray

DATA_ERROR: Final = 0xC000  # two flags in 2005 (invalid, PMU error); one of these three codes in 2011
PMU_ERROR: Final = 0x4000
TEST_MODE: Final = 0x8000  # also data that a concentrator filled in as absent
DO_NOT_USE: Final = 0xC000
SYNC_LOST: Final = 0x2000
SORTED_BY_ARRIVAL: Final = 0x1000
TRIGGER: Final = 0x0800
CONFIG_CHANGE: Final = 0x0400
MODIFIED: Final = 0x0200
TIME_ERROR: Final = 0x01C0
UNLOCKED: Final = 0x0030
TRIGGER_REASON: Final = 0x000F

_TIME_ERROR_BOUNDS_S = (1e-7, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2)
_UNLOCKED_BOUNDS_S = (10, 100, 1000)

_ERRORS_2005 = ((), ("PMU error",), ("data invalid",), ("data invalid", "PMU error"))
_ERRORS_2011 = ((), ("PMU error",), ("test mode or absent data",), ("PMU error, do not use",))
_FLAGS = {
    SYNC_LOST: "sync lost",
    SORTED_BY_ARRIVAL: "sorted by arrival",
    CONFIG_CHANGE: "configuration change",
    MODIFIED: "data modified",
}
_TIME_ERRORS = (
    "under 100 ns", "under 1 µs", "under 10 µs", "under 100 µs", "under 1 ms", "under 10 ms",
    "over 10 ms or unknown",
)  # fmt: skip
_UNLOCKED = ("10 to 100 s", "100 to 1000 s", "over 1000 s")
_REASONS = (
    "manual", "magnitude low", "magnitude high", "phase angle difference", "frequency high or low",
    "ROCOF high", "reserved", "digital",
)  # fmt: skip


def time_error_bits(error_s: ArrayLike) -> NDArray[np.uint16]:
    """Bits 8-6 (2011) for a clock known to be within `error_s`; NaN is unknown."""
    code = 1 + np.searchsorted(_TIME_ERROR_BOUNDS_S, np.abs(error_s), side="right")
    return np.asarray(code << 6, np.uint16)


def unlocked_bits(seconds: ArrayLike) -> NDArray[np.uint16]:
    """Bits 5-4 for a clock that lost its reference `seconds` ago."""
    code = np.searchsorted(_UNLOCKED_BOUNDS_S, np.asarray(seconds, float), side="right")
    return np.asarray(code << 4, np.uint16)


def describe(word: int, version: int = 2) -> list[str]:
    """What a STAT word reports, in words; nothing for 0."""
    word = int(word)
    said = list[str]((_ERRORS_2005 if version == 1 else _ERRORS_2011)[word >> 14])
    said += [text for bit, text in _FLAGS.items() if word & bit]
    # The bits that 2005 left at 0 are read in any version: many 2011 devices still mark their frames 1.
    if word & TIME_ERROR:
        said.append(f"time error {_TIME_ERRORS[((word & TIME_ERROR) >> 6) - 1]}")
    if word & UNLOCKED:
        said.append(f"unlocked for {_UNLOCKED[((word & UNLOCKED) >> 4) - 1]}")
    if word & TRIGGER:
        reason = word & TRIGGER_REASON
        said.append(f"trigger: {_REASONS[reason] if reason < 8 else f'user defined {reason}'}")
    return said
