"""How many of each station's frames met some fate, and in which seconds."""

from collections.abc import Iterator, Mapping

import numpy as np

from hil.sources.streams.gathering import Indices

_MOST_SPANS = 1000  # of one station, to bound memory; the last then grows


class FrameCounts(Mapping[str, int]):
    """A count for each station, by its name. `array` has them by column.

    Attributes:
        spans: By column, the start and end of each run of the seconds that `add` was told.
    """

    def __init__(self, columns: Mapping[str, int], array: Indices | None = None) -> None:
        self._columns = columns
        self.array = np.zeros(len(columns), np.int64) if array is None else array
        self.spans: dict[int, list[tuple[int, int]]] = {}

    def add(self, columns: Indices, seconds: Indices | int | None = None) -> None:
        self.array += np.bincount(columns, minlength=len(self.array))
        if seconds is None or not len(columns):
            return
        for column, second in np.unique(np.broadcast_arrays(columns, seconds), axis=1).T.tolist():
            spans, start, end = self.spans.setdefault(column, []), second, second + 1
            if spans and (spans[-1][0] <= second <= spans[-1][1] or len(spans) >= _MOST_SPANS):
                start, end = min(start, spans[-1][0]), max(end, spans.pop()[1])
            spans.append((start, end))

    def __getitem__(self, station: str) -> int:
        return int(self.array[self._columns[station]])

    def __iter__(self) -> Iterator[str]:
        return iter(self._columns)

    def __len__(self) -> int:
        return len(self._columns)
