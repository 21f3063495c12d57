"""For each PMU, the runs of seconds in which something stayed the same."""

import numpy as np

from estimator.field.statistics import Indices, Mask

Run = tuple[int, int, int]  # start, end and value


class Runs:
    """Its memory grows with the changes, and not with the seconds."""

    def __init__(self, pmus: int) -> None:
        self._ended: list[list[Run]] = [[] for _ in range(pmus)]
        self._latest = np.zeros((3, pmus), np.int64)

    def add(self, second: int, pmus: Mask, values: Indices) -> None:
        """Each PMU's seconds come in order."""
        start, end, value = self._latest
        begins = pmus & ((end != second) | (value != values) | (end == start))
        for pmu in np.flatnonzero(begins & (end > start)).tolist():
            self._ended[pmu].append((int(start[pmu]), int(end[pmu]), int(value[pmu])))
        start[begins], value[begins], end[pmus] = second, values[begins], second + 1

    def of(self, pmu: int) -> list[Run]:
        start, end, value = self._latest[:, pmu].tolist()
        return [*self._ended[pmu], (start, end, value)] if end > start else []
