"""Puts a table's rows in order of time, in bounded memory.

Most files are in order to within a second or two, and pass straight through. One whose probes or first
rows show otherwise is sorted in a temporary file. Rows are structured arrays that begin with `ROW_FIELDS`.
"""

import tempfile
from collections.abc import Iterable, Iterator
from contextlib import closing
from itertools import chain

import numpy as np
from numpy.typing import NDArray

from hil.errors import InputError
from pmu_emulator.timing import NS_PER_S

ROW_FIELDS = [("time_ns", "i8"), ("place", "i8"), ("labels", "i4")]
Records = NDArray[np.void]

# Our own recordings give a second of one station after a second of another, and a leap second repeats one.
SLACK_S = 2
BATCH_BYTES = 4 * 2**20
_IN_MEMORY_BYTES = 8 * 2**20
_MOST_HELD_BATCHES = 32
_LATE = -1  # as a row's `place`
_MOST_LATE_BYTES = 64 * 2**20  # three minutes of 100 PMUs
_LATEST_ROWS = 64  # the earliest of them tells how far the file has come, so one wild stamp does not


def is_in_order(times: Iterable[NDArray[np.int64]]) -> bool:
    """False also if there are none."""
    latest_ns = None
    for time_ns in times:
        so_far_ns = np.maximum(np.maximum.accumulate(time_ns), latest_ns or 0)
        if (so_far_ns - time_ns).max() > SLACK_S * NS_PER_S:
            return False
        latest_ns = int(so_far_ns[-1])
    return latest_ns is not None


class Ordering:
    """Of one recording, whose files are given to `sorted_if_need_be` in turn."""

    def __init__(self) -> None:
        self.has_newest_first = False

    def sorted_if_need_be(self, pieces: Iterator[Records], seems_in_order: bool) -> Iterator[Records]:
        if (first := next(pieces, None)) is None:
            return
        pieces, time_ns = chain(iter([first]), pieces), first["time_ns"].copy()
        del first  # it would be held until the file's end
        if seems_in_order and is_in_order([time_ns]):
            self.has_newest_first |= bool(time_ns[-1] < time_ns[0])
            yield from pieces
            return
        with closing(Spool()) as spool:
            for rows in pieces:
                spool.add(rows)
            self.has_newest_first |= spool.is_newest_first
            yield from spool.batches()

    def batches(self, pieces: Iterable[Records], fewest_rows: int, late: "LateRows") -> Iterator[Records]:
        """Each is the fewest whole seconds that hold `fewest_rows`, with their rows in the file's order.

        So the batches, and all that is learned from them, do not depend on how the rows came in pieces.
        """
        held: list[Records] = []
        given_s = -1
        for piece in chain(pieces, [None]):
            whole_s = np.inf
            if piece is not None:
                held.append(piece)
                piece["place"][piece["time_ns"] < (given_s + 1) * NS_PER_S] = _LATE
                whole_s = piece["time_ns"][-_LATEST_ROWS:].min() // NS_PER_S - SLACK_S
            if sum(map(len, held)) < fewest_rows:
                continue
            rows = joined(held)
            seconds = rows["time_ns"] // NS_PER_S
            while len(rows) >= fewest_rows:
                last_s = int(np.partition(seconds, fewest_rows - 1)[fewest_rows - 1])
                if last_s >= whole_s and len(rows) < _MOST_HELD_BATCHES * fewest_rows:
                    break
                is_due = seconds <= last_s
                count = int(np.count_nonzero(is_due))
                due, rest = np.s_[:count, count:] if is_due[:count].all() else (is_due, ~is_due)
                given_s = max(given_s, last_s)
                if len(batch := late.settled(rows[due], given_s)):
                    yield batch
                rows, seconds = rows[rest], seconds[rest]
            held = [rows]
        if held and len(rows := late.settled(joined(held), np.inf)):
            yield rows


class LateRows:
    """The rows of a table that lie too far behind their place for one reading to put them there.

    A first reading passes them on where it finds them, as frames that came late, and keeps them. A second,
    which is told them as `known`, gives them in their place, as if all the files had been sorted as one.
    """

    def __init__(self, known: Records | None = None) -> None:
        self.count, self._due = 0, known
        self._kept: list[Records] = []
        self._last_labels = -1

    @property
    def kept(self) -> Records | None:
        """None also if there were too many."""
        return joined(self._kept) if self._kept else None

    def settled(self, batch: Records, last_s: float) -> Records:
        """`batch` has all other rows up to that second."""
        is_late = batch["place"] == _LATE
        if self._due is None:
            if is_late.any():
                self.count += int(np.count_nonzero(is_late))
                is_few = self.count * batch.itemsize <= _MOST_LATE_BYTES
                self._kept = [*self._kept, batch[is_late]] if is_few else []
            return batch
        self._last_labels = max(self._last_labels, int(batch["labels"].max(initial=-1)))
        # Labels that have not been met yet have no meaning.
        is_due = (self._due["time_ns"] // NS_PER_S <= last_s) & (self._due["labels"] <= self._last_labels)
        if not (is_due.any() or is_late.any()):
            return batch
        rows, self._due = joined([batch[~is_late], self._due[is_due]]), self._due[~is_due]
        return rows.take(np.argsort(rows["time_ns"] // NS_PER_S, kind="stable"))


def joined(pieces: list[Records]) -> Records:
    """As bytes, since numpy would copy structured arrays field by field."""
    if len(pieces) == 1:
        return pieces[0]
    return np.concatenate([piece.view(np.uint8) for piece in pieces]).view(pieces[0].dtype)


class Spool:
    """Rows in any order go in; whole seconds come out in time order."""

    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(_IN_MEMORY_BYTES)  # noqa: SIM115
        self._runs: list[NDArray[np.int64]] = []  # second, first row and number of rows
        self._count = self._first_ns = 0
        self.is_newest_first = False

    def close(self) -> None:
        self._file.close()

    def add(self, rows: Records) -> None:
        if not self._count:
            self._first_ns, self._dtype = int(rows["time_ns"][0]), rows.dtype
        self.is_newest_first = int(rows["time_ns"][-1]) < self._first_ns
        rows["place"] = np.arange(self._count, self._count + len(rows))
        rows = rows.take(np.argsort(rows["time_ns"] // NS_PER_S, kind="stable"))
        seconds = rows["time_ns"] // NS_PER_S
        firsts = np.flatnonzero(np.diff(seconds, prepend=-1))
        counts = np.diff(firsts, append=len(rows))
        self._runs.append(np.column_stack((seconds[firsts], firsts + self._count, counts)))
        self._count += len(rows)
        try:
            self._file.write(rows.view(np.uint8).data)
        except OSError as error:
            folder = tempfile.gettempdir()
            raise InputError(f"no room to sort the table in {folder}: {error.strerror}; set TMPDIR") from None

    def batches(self) -> Iterator[Records]:
        """Each batch has all the rows of some seconds, in the order in which they were added."""
        runs = np.concatenate(self._runs)
        runs = runs[np.argsort(runs[:, 0], kind="stable")]
        new_second = np.flatnonzero(np.diff(runs[:, 0])) + 1
        batch = np.cumsum(runs[:, 2])[new_second - 1] * self._dtype.itemsize // BATCH_BYTES
        for part in np.split(runs, new_second[np.diff(batch, prepend=0) > 0]):
            rows = self._read(part[np.argsort(part[:, 1])])
            yield rows.take(np.argsort(rows["place"], kind="stable"))

    def _read(self, runs: NDArray[np.int64]) -> Records:
        apart = np.flatnonzero(runs[1:, 1] != runs[:-1, 1] + runs[:-1, 2]) + 1
        pieces = []
        for adjoining in np.split(runs, apart):
            self._file.seek(int(adjoining[0, 1]) * self._dtype.itemsize)
            pieces.append(self._file.read(int(adjoining[:, 2].sum()) * self._dtype.itemsize))
        return np.frombuffer(b"".join(pieces), self._dtype)
