"""Follows the leap-second flags of FRACSEC, so that a leap second is neither loss nor duplication."""

import numpy as np
from numpy.typing import NDArray

from hil.sources.streams.gaps import Gap
from pmu_emulator.c37118.time_quality import LEAP_DELETE, LEAP_OCCURRED, LEAP_PENDING
from pmu_emulator.timing import NS_PER_S

_STRAGGLERS_NS = 60 * NS_PER_S
_STRAGGLER_FRAMES = 5  # in a repeated second with no change of flags, one further behind follows a loss


class LeapCounter:
    """Devices differ in which second they repeat and in when they raise "occurred".

    So the flags say that a leap is near, and the stamps say at which frame it falls.
    """

    def __init__(self, rate: float) -> None:
        self.period_ns = NS_PER_S / rate
        self.leap_seconds = 0  # how many were seen, of either sign
        self._leaps_ns: list[tuple[int, int]] = []  # in continuous time, each with its sign
        self._before = self._after = 0  # the count on either side of the leap in progress
        self._occurred_ns: int | None = None
        self._highest_ns: int | None = None  # in continuous time

    def count(self, time_ns: NDArray[np.int64], time_quality: NDArray[np.uint8]) -> NDArray[np.int8] | None:
        """For each frame, the leap seconds since the stream began; None while there were none."""
        if not len(time_ns):
            return None
        flags = time_quality & (LEAP_PENDING | LEAP_OCCURRED)
        if not flags.any():
            leap = self._unflagged(time_ns)
            return np.full(len(time_ns), leap, np.int8) if leap else None
        leap_s = np.empty(len(time_ns), np.int8)
        starts = [0, *(np.flatnonzero(flags[1:] != flags[:-1]) + 1).tolist()]
        for start, stop in zip(starts, [*starts[1:], len(flags)], strict=True):
            run, sign = time_ns[start:stop], -1 if time_quality[start] & LEAP_DELETE else 1
            if flags[start] & LEAP_OCCURRED:
                leap_s[start:stop] = self._occurred(run, sign)
            elif flags[start]:
                leap_s[start:stop] = [self._pending(stamp_ns, sign) for stamp_ns in run.tolist()]
            else:
                leap_s[start:stop] = self._unflagged(run)
        return leap_s if leap_s.any() else None

    def in_utc(self, gaps: tuple[Gap, ...]) -> tuple[Gap, ...]:
        """Gaps that were found in continuous time."""
        for at_ns, sign in reversed(self._leaps_ns):
            gaps = tuple(
                gap._replace(start_ns=gap.start_ns - sign * NS_PER_S * (gap.start_ns > at_ns)) for gap in gaps
            )
        return gaps

    def _unflagged(self, time_ns: NDArray[np.int64]) -> int:
        stamp_ns = int(time_ns[-1])
        if self._occurred_ns is not None and self._highest_ns is not None:
            since_ns = stamp_ns - self._occurred_ns
            if abs(since_ns) > _STRAGGLERS_NS:
                self._before, self._occurred_ns = self._after, None
            elif since_ns < NS_PER_S and abs(self._behind_ns(stamp_ns, self._highest_ns)) < 0.5 * NS_PER_S:
                return self._before  # overtaken by the first frame after the leap
        self._highest_ns = stamp_ns + self._after * NS_PER_S
        return self._after

    def _pending(self, stamp_ns: int, sign: int) -> int:
        leap = self._before
        begun, over = self._after != self._before, self._occurred_ns is not None
        if sign > 0 and self._highest_ns is not None and (begun or not over):
            least_ns = 0.5 * NS_PER_S
            if begun and not over:
                least_ns = min(least_ns, _STRAGGLER_FRAMES * self.period_ns)
            if least_ns < self._behind_ns(stamp_ns, self._highest_ns) < 1.5 * NS_PER_S:
                leap = self._leap(sign)  # the second is being repeated
        self._highest_ns = max(self._highest_ns or 0, stamp_ns + leap * NS_PER_S)
        return leap

    def _occurred(self, time_ns: NDArray[np.int64], sign: int) -> int:
        if self._occurred_ns is None:
            self._occurred_ns = int(time_ns[0])
            if self._highest_ns is not None and self._stamps_allow(self._occurred_ns, self._highest_ns, sign):
                self._leap(sign)
        self._highest_ns = int(time_ns[-1]) + self._after * NS_PER_S
        return self._after

    def _stamps_allow(self, stamp_ns: int, highest_ns: int, sign: int) -> bool:
        """A device may raise the flag and yet stamp straight on; then nothing needs mending."""
        ahead_ns = -self._behind_ns(stamp_ns, highest_ns)
        if sign < 0:
            return ahead_ns > 0.5 * NS_PER_S
        return abs(ahead_ns) > min(self.period_ns, NS_PER_S) / 2

    def _behind_ns(self, stamp_ns: int, highest_ns: int) -> float:
        """How far a stamp falls short of the next one expected, if it is from before the leap."""
        return highest_ns + self.period_ns - (stamp_ns + self._before * NS_PER_S)

    def _leap(self, sign: int) -> int:
        if self._after == self._before and abs(self._before + sign) < 127:
            self._after += sign
            self.leap_seconds += 1
            self._leaps_ns.append((self._highest_ns or 0, sign))
        return self._after
