"""Each row's time: from its columns, or by counting the rows of a table that has none."""

from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

from hil.errors import InputError
from hil.parsing.options import ReadOptions
from hil.parsing.table import Column, InputTable, Rows
from hil.parsing.timestamps import iso_text, parse_start
from hil.sources.tables.columns.layout import TimeColumns
from hil.sources.tables.stamps import grid_ns, nearest_slots
from pmu_emulator.timing import NS_PER_S


class RowTimes:
    def __init__(self, time: TimeColumns, options: ReadOptions) -> None:
        self._time, self._options = time, options
        self.columns = time.columns
        self._next_slot: int | None = None
        self.notes: list[str] = []

    def probed(
        self, table: InputTable, shares: Sequence[float], *more: Column
    ) -> Iterator[tuple[Rows, NDArray[np.int64]]]:
        """Some rows of the table, which also have `more` columns. It ends at a fault, which reading names."""
        with suppress(InputError):
            for rows in table.probes([*self._time.all, *more], shares) if self.columns else ():
                yield rows, self.of(rows)

    def of(self, rows: Rows) -> NDArray[np.int64]:
        if not self._time.columns:
            return self._counted(rows)
        time_ns, column = rows.times_ns(self._time.columns), self._time.fraction
        if column is None:
            return time_ns
        # A time that has its own fraction needs no other.
        part_ns = np.where(time_ns % NS_PER_S, 0, rows.numbers(column) * self._time.fraction_unit_ns)
        if (wrong := ~((part_ns >= 0) & (part_ns < NS_PER_S))).any():
            cause = (
                "it is not a fraction of a second; if it counts milliseconds, name it ms (or us, ns), "
                "or give its fraction_per_second in --columns"
            )
            raise rows.error(int(wrong.argmax()), column, cause)
        return time_ns + np.rint(part_ns).astype(np.int64)

    def _counted(self, rows: Rows) -> NDArray[np.int64]:
        options = self._options
        if options.start is None or options.rate is None:
            raise rows.error(0, None, "--columns names no time; name it, or give --start TIME and --rate N")
        if self._next_slot is None:
            start_ns = parse_start(options.start, options.date_order, options.time_zone)
            self._next_slot = int(nearest_slots(np.array([start_ns]), options.rate)[0])
            self.notes.append(
                f"the rows have no time, and were counted from {iso_text(start_ns)}; "
                "a lost frame would not show"
            )
        slots = self._next_slot + np.arange(len(rows))
        self._next_slot += len(rows)
        return grid_ns(slots, options.rate)
