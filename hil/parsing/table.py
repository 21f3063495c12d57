"""A table read in blocks of rows, whatever file holds it."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from hil.errors import InputError

MAX_COLUMNS = 100_000
# From the first row to the last. The golden ratio spreads the others so that no period of a file hides.
PROBE_SHARES = (*sorted(index * 0.618034 % 1 for index in range(23)), 1.0)

LabelSets = tuple[NDArray[np.intp], list[tuple[int, int, dict[str, str]]]]


@dataclass(frozen=True)
class Column:
    index: int
    heading: str
    below: tuple[str, ...] = ()  # its cells in further header rows, such as a row of units
    first: str = field(default="", compare=False)  # its cell in the first row of data, in a text file


class CellError(ValueError):
    """A cell cannot be read. The table adds the file, the line and the column."""

    def __init__(self, position: int, cause: str) -> None:
        super().__init__(cause)
        self.position = position


class Rows(Protocol):
    def __len__(self) -> int: ...

    def numbers(self, column: Column, only: NDArray[np.bool_] | None = None) -> NDArray[np.float64]:
        """NaN where a value is missing. Rows outside `only` are not looked at, and give NaN too."""

    def labels(self, column: Column) -> tuple[NDArray[np.intp], list[str]]:
        """The distinct texts in order of appearance, after each row's index among them."""

    def times_ns(self, columns: Sequence[Column]) -> NDArray[np.int64]:
        """UTC, from one column or from a date and a time of day."""

    def error(self, position: int, column: Column | None, cause: str) -> InputError: ...


class InputTable(Protocol):
    path: Path
    columns: Sequence[Column]

    @property
    def notes(self) -> list[str]:
        """What was assumed or skipped so far."""

    @property
    def repeated_s(self) -> dict[int, int]:
        """Unix seconds of the local times so far that occur twice, and the later instant of each."""

    @property
    def is_cut_short(self) -> bool:
        """Once it has been read: whether it shows that it lacks its end."""

    def blocks(self, key: Column, numeric: Sequence[Column]) -> Iterator[Rows]:
        """Every data row has a `key`; the `numeric` columns share one decimal mark."""

    def probes(self, columns: Sequence[Column], shares: Sequence[float]) -> Iterator[Rows]:
        """Some rows at these rising shares of the file, with these columns; none if it has no quick way."""


def check_width(path: Path, columns: int) -> None:
    if columns > MAX_COLUMNS:
        raise InputError(f"{path} has {columns:,} columns, beyond the {MAX_COLUMNS:,} allowed; split it")


def distinct(cells: Sequence[str]) -> tuple[NDArray[np.intp], list[str]]:
    """Each cell's index among the distinct cells, and those in order of appearance."""
    if cells and cells[0] == cells[-1] and cells.count(cells[0]) == len(cells):  # as most labels are
        return np.zeros(len(cells), np.intp), [cells[0]]
    index = {cell: position for position, cell in enumerate(dict.fromkeys(cells))}
    return np.fromiter(map(index.__getitem__, cells), np.intp, len(cells)), list(index)


def blanked(cells: Sequence[str], only: NDArray[np.bool_] | None) -> Sequence[str]:
    if only is None or only.all():
        return cells
    return [cell if is_kept else "" for cell, is_kept in zip(cells, only.tolist(), strict=True)]


def label_sets(rows: Rows, labels: Mapping[str, Column]) -> LabelSets:
    """Each row's index among the distinct sets of labels; and each set's first row, count and labels."""
    columns = {name: rows.labels(column) for name, column in labels.items()}
    combined, count = np.zeros(len(rows), np.intp), 1
    for codes, texts in columns.values():
        if len(texts) > 1:
            found, combined = renumbered(combined * len(texts) + codes)
            count = len(found)
    firsts = np.empty(count, np.intp)
    firsts[combined[::-1]] = np.arange(len(rows))[::-1]
    cells = [[texts[code] for code in codes[firsts].tolist()] for codes, texts in columns.values()]
    sets = zip(firsts.tolist(), np.bincount(combined).tolist(), *cells, strict=True)
    return combined, [(first, size, dict(zip(columns, own, strict=True))) for first, size, *own in sets]


def renumbered(codes: NDArray[np.integer]) -> tuple[NDArray[np.integer], NDArray[np.intp]]:
    """The distinct codes in rising order, and each code's index among them. Small codes need no sorting."""
    if codes.max() > 4 * len(codes):
        return np.unique(codes, return_inverse=True)
    is_used = np.bincount(codes) > 0
    return np.flatnonzero(is_used), (np.cumsum(is_used) - 1)[codes]


def quoted(cell: str) -> str:
    """A cell for a message: short, and on one line."""
    return repr(cell if len(cell) <= 48 else cell[:45] + "...")
