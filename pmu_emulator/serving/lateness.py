"""How long after their deadlines frames left, in constant memory."""

import math
from itertools import accumulate

_BIN_NS = 50_000
_BINS = 4000  # the last holds all that is later than 200 ms


class Lateness:
    """Every figure errs on the late side."""

    def __init__(self) -> None:
        self._counts = [0] * _BINS
        self.worst_ms = 0.0

    @property
    def frames(self) -> int:
        return sum(self._counts)

    def add(self, late_ns: int, frames: int) -> None:
        self._counts[min(max(late_ns, 0) // _BIN_NS, _BINS - 1)] += frames
        self.worst_ms = max(self.worst_ms, late_ns / 1e6)

    def share_within(self, late_ms: float) -> float:
        """From 0 to 1; NaN before any frame has been sent."""
        bins = min(round(late_ms * 1e6) // _BIN_NS, _BINS - 1)
        return sum(self._counts[:bins]) / self.frames if self.frames else math.nan

    def percentile_ms(self, percent: float) -> float:
        if not self.frames:
            return math.nan
        wanted = self.frames * percent / 100
        index = next(index for index, count in enumerate(accumulate(self._counts)) if count >= wanted)
        return self.worst_ms if index == _BINS - 1 else (index + 1) * _BIN_NS / 1e6
