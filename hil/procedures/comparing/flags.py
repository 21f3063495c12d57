"""Which of a sent frame's warnings the received frame no longer gives."""

import numpy as np
from numpy.typing import NDArray

from hil.procedures.comparing.track import Mask
from hil.sources.quality import is_locked
from pmu_emulator.c37118 import stat, time_quality

Words = NDArray[np.uint16]
Bytes = NDArray[np.uint8]

_PLAIN_BITS = 0xFFFF ^ stat.DATA_ERROR ^ stat.TIME_ERROR ^ stat.UNLOCKED
_LEAST_WARNING_TIME_ERROR = 4 << 6  # beyond 10 µs. The better codes are no warning, so none is lost
_LEAP = time_quality.LEAP_PENDING | time_quality.LEAP_OCCURRED


def lost_stat(sent: Words, got: Words) -> Mask:
    """The bits of both editions. A graver error or a longer time unlocked will do."""
    errors = (got & stat.DATA_ERROR) < np.minimum(sent & stat.DATA_ERROR, stat.TEST_MODE)
    unlocked = (got & stat.UNLOCKED) < (sent & stat.UNLOCKED)
    return np.asarray(errors | unlocked | (sent & ~got & (_PLAIN_BITS ^ stat.MODIFIED) != 0))


def lost_stat_of_2011(sent: Words, got: Words) -> Mask:
    """The bits that the 2005 edition lacks."""
    bound = sent & stat.TIME_ERROR
    time_error = (bound >= _LEAST_WARNING_TIME_ERROR) & ((got & stat.TIME_ERROR) < bound)
    return np.asarray(time_error | (sent & ~got & stat.MODIFIED != 0))


def lost_lock(sent: Words, sent_quality: Bytes, got: Words, got_quality: Bytes) -> Mask:
    """A concentrator's frame has its own clock's quality code, so it may tell of a PMU's in STAT instead."""
    in_stat = (got & stat.TIME_ERROR) >= _LEAST_WARNING_TIME_ERROR
    return ~is_locked(sent, sent_quality) & is_locked(got, got_quality) & ~in_stat


def lost_leap(sent_quality: Bytes, got_quality: Bytes) -> Mask:
    """A frame has one set of leap bits, so they cannot follow a PMU that leaps at the wrong time."""
    return np.asarray((sent_quality & _LEAP != 0) & (got_quality & _LEAP == 0))
