"""The one pass over a table's text: every cell is checked, and its numbers go to the spool."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hil.parsing.numbers import NO_VALUE
from hil.parsing.options import ReadOptions
from hil.parsing.table import InputTable, LabelSets, Rows, label_sets
from hil.sources.tables.angles import AngleUnits
from hil.sources.tables.columns.layout import ChannelColumns, ColumnLayout
from hil.sources.tables.columns.roles import Role
from hil.sources.tables.row_times import RowTimes
from hil.sources.tables.series import SeriesIndex
from hil.sources.tables.spool import ROW, Spool, SpooledRows
from hil.sources.tables.status import WordReader

_NO_VALUE = (-999, *NO_VALUE)
_LARGEST_MAGNITUDE = 1e30  # some write the largest float for no value


class Scan:
    def __init__(self, table: InputTable, layout: ColumnLayout, options: ReadOptions) -> None:
        self._table, self._layout = table, layout
        self.series = SeriesIndex(options, layout.is_ours)
        self.angles = AngleUnits(table.path, options.angle_unit)
        self._times, self._words = RowTimes(layout.time, options), WordReader()
        self._missing = self._marked = 0

    @property
    def notes(self) -> list[str]:
        notes = [*self._table.notes, *self._times.notes, *self.series.notes, *self.angles.notes]
        if self._missing and not self._layout.is_ours:
            notes.append(f"phasors without a magnitude or an angle, read as missing: {self._missing:,}")
        if self._marked:
            notes.append(f"rows that are marked as missing, read as lost frames: {self._marked:,}")
        return [*notes, *self._words.notes, *self._layout.notes]

    def into(self, spool: Spool) -> None:
        numeric = self._layout.numeric
        for rows in self._table.blocks([*self._layout.time.columns, *numeric][0], numeric):
            spool.add(np.stack(list(self._spooled(rows)), axis=1).ravel())

    def _spooled(self, rows: Rows) -> Iterator[SpooledRows]:
        shared = np.zeros(len(rows), ROW)
        shared["time_ns"] = self._times.of(rows)
        shared["frequency"] = shared["rocof"] = np.nan
        labels = label_sets(rows, self._layout.labels)
        parsed: dict[Role, NDArray[Any]] = {}
        for channel in self._layout.channels:
            spooled = shared.copy()
            spooled["series"], scale = self._series(rows, channel, labels)
            if channel.second is not None:
                self._fill_phasor(spooled, rows, channel.first, channel.second)
                spooled["magnitude"] *= scale
            elif channel.kind == "digital":
                spooled["magnitude"] = self._words.words(rows, channel.first)
            else:
                spooled["magnitude"] = rows.numbers(channel.first.column)
            for role in channel.per_frame:
                if role not in parsed:
                    parsed[role] = (
                        self._words.words(rows, role) if role.is_a_word else self._hertz(rows, role)
                    )
                if role.part == "missing":
                    continue
                if role.part in ("stat", "locked", "valid"):
                    spooled["stat"] |= parsed[role]
                else:
                    spooled[role.part] = parsed[role]
            for role in channel.per_frame:
                if role.part == "missing":
                    for part in ("magnitude", "angle", "frequency", "rocof"):
                        spooled[part][parsed[role] != 0] = np.nan
            yield spooled
        self._marked += sum(np.count_nonzero(parsed[role]) for role in parsed if role.part == "missing")

    def _hertz(self, rows: Rows, role: Role) -> NDArray[np.float64]:
        """A frequency or its rate of change. Historians write 0 Hz for a frame that is missing."""
        values = rows.numbers(role.column)
        if self._layout.is_ours:
            return values
        marks: tuple[float, ...] = _NO_VALUE
        if role.part == "frequency":
            marks += self._layout.no_value if role.offset else (0, *self._layout.no_value)
        return np.where(np.isin(values, marks), np.nan, values * role.scale + role.offset)

    def _series(
        self, rows: Rows, channel: ChannelColumns, labelled: LabelSets
    ) -> tuple[NDArray[np.int32], NDArray[np.float64]]:
        combined, sets = labelled
        indices, scales = np.zeros(len(sets), np.int32), np.ones(len(sets))
        for code, (first, count, labels) in sorted(enumerate(sets), key=lambda item: item[1][0]):
            try:
                series, scales[code] = self.series.find(channel, labels, count)
            except ValueError as error:
                raise rows.error(first, None if labels else channel.first.column, str(error)) from None
            indices[code] = series.index
        return indices[combined], scales[combined]

    def _fill_phasor(self, spooled: SpooledRows, rows: Rows, first: Role, second: Role) -> None:
        """In a long table some rows may be analogs and digital words, which have a magnitude alone."""
        values, angle = rows.numbers(first.column), rows.numbers(second.column)
        magnitude, series = values, spooled["series"]
        is_phasor = ~_among(series, self.series.analogs + self.series.digitals)
        known = np.isfinite(values) & np.isfinite(angle) & is_phasor
        if not self._layout.is_ours:
            known &= (np.abs(values) < _LARGEST_MAGNITUDE) & ~np.isin(angle, _NO_VALUE)
            known &= ~_among(values, self._layout.no_value)
        self._missing += int(np.count_nonzero(is_phasor & ~known))
        if first.part == "real":
            magnitude, angle = np.hypot(values, angle), np.arctan2(angle, values)
        faults = {
            "the channel is empty": known & _among(series, self.series.nameless),
            "{:g} is negative; empty the cell if it marks a missing value": known & (magnitude < 0),
        }
        if self.series.digitals:
            is_a_word = np.isnan(values) | (values == np.rint(values).clip(0, 0xFFFF))
            faults["{:g} is not a digital word from 0 to 65535"] = (
                _among(series, self.series.digitals) & ~is_a_word
            )
        for cause, wrong in faults.items():
            if wrong.any():
                raise rows.error(int(wrong.argmax()), first.column, cause.format(values[wrong.argmax()]))
        spooled["magnitude"] = np.where(known, magnitude, np.where(is_phasor, np.nan, values))
        spooled["angle"] = np.where(known, angle, np.nan)
        if not self._layout.is_ours:
            self.angles.watch(second, series, spooled["angle"])


def _among(values: NDArray[Any], few: Sequence[float]) -> NDArray[np.bool_]:
    """As `np.isin`, at no cost when there is nothing to look for, as in most tables."""
    return np.isin(values, few) if few else np.zeros(len(values), np.bool_)
