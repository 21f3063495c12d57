"""How many seconds each PMU was sound, and how many faulty, over the last hour, day and month."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

SPANS = {"hour": (30, 120), "day": (900, 96), "month": (21_600, 124)}  # the seconds in a cell, and the cells
_SOUND, _FAULTY = 0, 1
Seconds = NDArray[np.uint16]  # (2, stations): the sound ones and the faulty ones


@dataclass(frozen=True)
class TimelineView:
    """`cells` are by span, and then by their start over their length. Early ones lack the later stations."""

    columns: Mapping[str, int]
    cells: Mapping[str, Mapping[int, Seconds]]
    last_second: int

    def seconds(self, span: str) -> tuple[int, Seconds]:
        """The first cell's start, and (cells, 2, stations)."""
        cell_s, count = SPANS[span]
        first = self.last_second // cell_s - count + 1
        table = np.zeros((count, 2, len(self.columns)), np.uint16)
        for at, cell in self.cells[span].items():
            if 0 <= at - first < count:
                table[at - first, :, : cell.shape[1]] = cell
        return first * cell_s, table


class FleetTimeline:
    """Its size depends on the stations alone. A cell is replaced and never changed, so views can share it."""

    def __init__(
        self,
        first_seconds: Mapping[str, int] | None = None,
        last_second: int = 0,
        arrays: Mapping[str, Seconds] | None = None,
    ) -> None:
        self.first_seconds = dict(first_seconds or {})  # by station, in the order of the columns
        self.last_second = last_second
        self._columns = {name: at for at, name in enumerate(self.first_seconds)}
        self._cells: dict[str, dict[int, Seconds]] = {span: {} for span in SPANS}
        for key, cell in (arrays or {}).items():
            span, at = key.split("/")
            self._cells[span][int(at)] = cell

    def arrays(self) -> dict[str, Seconds]:
        return {f"{span}/{at}": cell for span, own in self._cells.items() for at, cell in own.items()}

    def view(self) -> TimelineView:
        cells = {span: dict(own) for span, own in self._cells.items()}
        return TimelineView(dict(self._columns), cells, self.last_second)

    def judged_percent(self) -> dict[str, float]:
        """Of each station's seconds in the month, since it first came."""
        start_s, table = TimelineView(self._columns, self._cells, self.last_second).seconds("month")
        judged_s = table.sum(axis=(0, 1), dtype=np.int64).tolist()
        return {
            name: min(100 * own_s / max(self.last_second + 1 - max(first_s, start_s), 1), 100.0)
            for (name, first_s), own_s in zip(self.first_seconds.items(), judged_s, strict=True)
        }

    def add(self, second: int, sound: Sequence[str] = (), faulty: Sequence[str] = ()) -> None:
        """Count one second of these stations."""
        columns = [[self._column(name, second) for name in names] for names in (sound, faulty)]
        for span, (cell_s, _) in SPANS.items():
            cell = self._copy(span, second // cell_s)
            for row, own in enumerate(columns):
                cell[row, own] = np.minimum(cell[row, own] + 1, cell_s)

    def reach(self, second: int, heard: Sequence[str]) -> None:
        """Time has come to this second, in which these stations had frames."""
        earlier_s, self.last_second = self.last_second, second
        for name in heard:
            self._column(name, second)
        for span, (cell_s, count) in SPANS.items():
            if earlier_s // cell_s != (last := second // cell_s):
                self._cells[span] = {at: it for at, it in self._cells[span].items() if 0 <= last - at < count}

    def mark_faulty(self, station: str, start_s: float, end_s: float) -> None:
        """A fault is found some time after it began, and those seconds may have been counted as sound."""
        column = self._column(station, self.last_second)
        for span, (cell_s, _) in SPANS.items():
            for at in list(self._cells[span]):
                start, end = max(start_s, at * cell_s), min(end_s, (at + 1) * cell_s)
                if end > start:
                    cell, faulty_s = self._copy(span, at), max(round(end - start), 1)
                    known_s = min(self.last_second + 1 - at * cell_s, cell_s)
                    cell[_FAULTY, column] = faulty_s = min(int(cell[_FAULTY, column]) + faulty_s, known_s)
                    cell[_SOUND, column] = min(int(cell[_SOUND, column]), known_s - faulty_s)

    def forget(self, station: str) -> None:
        if (column := self._columns.get(station)) is not None:
            del self.first_seconds[station]
            self._columns = {name: at for at, name in enumerate(self.first_seconds)}
            for own in self._cells.values():
                own |= {at: np.delete(it, column, 1) for at, it in own.items() if it.shape[1] > column}

    def _column(self, station: str, second: int) -> int:
        self.first_seconds.setdefault(station, second)
        return self._columns.setdefault(station, len(self._columns))

    def _copy(self, span: str, at: int) -> Seconds:
        cell = np.zeros((2, len(self._columns)), np.uint16)
        if (earlier := self._cells[span].get(at)) is not None:
            cell[:, : earlier.shape[1]] = earlier
        self._cells[span][at] = cell
        return cell
