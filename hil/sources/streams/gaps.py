"""Where frames are missing from a stream's stamps."""

from heapq import nlargest
from operator import attrgetter
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pmu_emulator.timing import NS_PER_S

MOST_LISTED = 1000  # of one stream; the longest are kept


class Gap(NamedTuple):
    start_ns: int  # when the first missing frame was due
    duration_s: float
    frames: int


class GapLog:
    """A late frame may still fill a gap, so a gap is open until `close` says that none can come."""

    def __init__(self) -> None:
        self._open: dict[int, Gap] = {}  # by the stamp before it, in order
        self._paused: dict[int, int] = {}  # likewise: the frames of an open gap that a pause excuses
        self._closed: list[Gap] = []
        self._closed_count = self._closed_frames = 0
        self._summary: tuple[tuple[Gap, ...], int, int] | None = None

    def summary(self) -> tuple[tuple[Gap, ...], int, int]:
        """The longest gaps in order of time, the number of all, and their frames."""
        if self._summary is None:
            still_open = self._unexcused(self._open)
            listed = tuple(sorted(_longest(self._closed + still_open)))
            frames = self._closed_frames + sum(gap.frames for gap in still_open)
            self._summary = listed, self._closed_count + len(still_open), frames
        return self._summary

    def revise(self, rising_ns: NDArray[np.int64], first: int, period_ns: float, origin_ns: int) -> None:
        """All is known of the time from `rising_ns[first]` on. The stamps before it are context."""
        while self._open and next(reversed(self._open)) >= rising_ns[first]:
            self._open.popitem()
        for index, frames in gaps_in(rising_ns, period_ns, origin_ns):
            if index >= first:
                self.add(int(rising_ns[index]), frames, period_ns)
        self._summary = None

    def add(self, before_ns: int, frames: int, period_ns: float) -> None:
        self._open[before_ns] = Gap(before_ns + round(period_ns), frames * period_ns / NS_PER_S, frames)
        self._summary = None

    def excuse(self, before_ns: int, frames: int) -> None:
        self._paused[before_ns], self._summary = frames, None

    def close(self, until_ns: float = np.inf) -> None:
        ended = {at_ns: self._open.pop(at_ns) for at_ns in list(self._open) if at_ns < until_ns}
        gaps = self._unexcused(ended)
        self._paused = {at_ns: frames for at_ns, frames in self._paused.items() if at_ns >= until_ns}
        self._closed += gaps
        self._closed_count += len(gaps)
        self._closed_frames += sum(gap.frames for gap in gaps)
        if len(self._closed) > 2 * MOST_LISTED:
            self._closed = _longest(self._closed)

    def _unexcused(self, gaps: dict[int, Gap]) -> list[Gap]:
        found = []
        for before_ns, gap in gaps.items():
            paused, period_s = self._paused.get(before_ns, 0), gap.duration_s / gap.frames
            if (frames := gap.frames - paused) > 0:
                start_ns = gap.start_ns + round(paused * period_s * NS_PER_S)
                found.append(Gap(start_ns, round(frames * period_s, 9), frames))
        return found


def _longest(gaps: list[Gap]) -> list[Gap]:
    return nlargest(MOST_LISTED, gaps, key=attrgetter("duration_s"))


def gaps_in(rising_ns: NDArray[np.int64], period_ns: float, origin_ns: int) -> list[tuple[int, int]]:
    """For each gap, the index of the stamp before it and the frames that are missing.

    The reporting grid says how many frames fit in a gap, and the gap's length keeps it honest: the grid
    alone would read a slow sender as loss, and the length alone would read jitter so.
    """
    places = (rising_ns - origin_ns) / period_ns
    lengths = np.diff(places)
    gaps = np.flatnonzero(lengths >= 1.25)
    if not len(gaps):
        return []
    slots = np.diff(np.rint(places))
    missing = np.clip(slots[gaps], np.floor(lengths[gaps] + 0.25), np.ceil(lengths[gaps] - 0.25)) - 1
    is_crowded = (slots == 0) & (lengths < 0.5)
    if is_crowded.any():
        # A device that counts FRACSEC too slowly crowds each second's frames into its first part.
        crowded = np.concatenate(([0], np.cumsum(is_crowded)))
        second_ns = (rising_ns[gaps] // NS_PER_S) * NS_PER_S
        since = np.maximum(np.searchsorted(rising_ns, second_ns), np.concatenate(([0], gaps[:-1])))
        ends_its_second = rising_ns[gaps + 1] >= second_ns + NS_PER_S
        missing -= ends_its_second * (crowded[gaps] - crowded[since])
    return list(zip(gaps[missing > 0].tolist(), missing[missing > 0].astype(int).tolist(), strict=True))
