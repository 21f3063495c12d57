"""A file of angles and a file of magnitudes, with the same times row by row, as one table."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from hil.errors import InputError
from hil.parsing.table import Column, InputTable, Rows
from hil.parsing.timestamps import iso_text


class PairedTable:
    """The columns of `magnitudes` are numbered on after those of `angles`. Each has its time columns."""

    def __init__(self, angles: InputTable, magnitudes: InputTable, times: Sequence[Sequence[Column]]) -> None:
        self.path, self.angles, self.magnitudes = angles.path, angles, magnitudes
        self._angle_time, self._magnitude_time = times
        self.width = len(angles.columns)
        self.magnitude_columns = [replace(c, index=c.index + self.width) for c in magnitudes.columns]
        others = (c for c in self.magnitude_columns if self._own(c) not in self._magnitude_time)
        self.columns: Sequence[Column] = [*angles.columns, *others]

    @property
    def notes(self) -> list[str]:
        return list(dict.fromkeys([*self.angles.notes, *self.magnitudes.notes]))

    @property
    def repeated_s(self) -> dict[int, int]:
        return self.angles.repeated_s

    @property
    def is_cut_short(self) -> bool:
        return self.angles.is_cut_short or self.magnitudes.is_cut_short

    def probes(self, columns: Sequence[Column], shares: Sequence[float]) -> Iterator[Rows]:
        return self.angles.probes(columns, shares)

    def blocks(self, key: Column, numeric: Sequence[Column]) -> Iterator["PairedRows"]:
        wanted = [self._own(column) for column in numeric if column.index >= self.width]
        blocks = self.magnitudes.blocks(self._magnitude_time[0], wanted)
        times_ns, values = np.zeros(0, np.int64), np.zeros((len(wanted), 0))
        for rows in self.angles.blocks(key, [column for column in numeric if column.index < self.width]):
            while len(times_ns) < len(rows) and (more := next(blocks, None)):
                times_ns = np.append(times_ns, more.times_ns(self._magnitude_time))
                values = np.hstack((values, [more.numbers(column) for column in wanted]))
            self._check_times(rows, times_ns[: len(rows)])
            own = zip(wanted, values[:, : len(rows)], strict=True)
            yield PairedRows(rows, {column.index + self.width: numbers for column, numbers in own})
            times_ns, values = times_ns[len(rows) :], values[:, len(rows) :]
        if len(times_ns) or next(blocks, None):
            raise InputError(f"{self.magnitudes.path} has more rows than {self.path.name}")

    def _own(self, column: Column) -> Column:
        return self.magnitudes.columns[column.index - self.width]

    def _check_times(self, rows: Rows, other_ns: NDArray[np.int64]) -> None:
        name = self.magnitudes.path.name
        if (differs := rows.times_ns(self._angle_time)[: len(other_ns)] != other_ns).any():
            cause = f"{name} has {iso_text(other_ns[differs][0])} here; both files must have the same times"
            raise rows.error(int(differs.argmax()), None, cause)
        if len(other_ns) < len(rows):
            raise rows.error(len(other_ns), None, f"{name} has no more rows")


class PairedRows:
    def __init__(self, rows: Rows, magnitudes: dict[int, NDArray[np.float64]]) -> None:
        self._rows, self._magnitudes = rows, magnitudes

    def __len__(self) -> int:
        return len(self._rows)

    def numbers(self, column: Column, only: NDArray[np.bool_] | None = None) -> NDArray[np.float64]:
        found = self._magnitudes.get(column.index)
        return self._rows.numbers(column, only) if found is None else found

    def labels(self, column: Column) -> tuple[NDArray[np.intp], list[str]]:
        return self._rows.labels(column)

    def times_ns(self, columns: Sequence[Column]) -> NDArray[np.int64]:
        return self._rows.times_ns(columns)

    def error(self, position: int, column: Column | None, cause: str) -> InputError:
        whose = " (in the file of magnitudes)" if column and column.index in self._magnitudes else ""
        return self._rows.error(position, column, cause + whose)
