"""Checks the cells of a table's rows, and turns each row into a record of numbers."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from hil.parsing.numbers import NO_VALUE
from hil.parsing.options import ReadOptions
from hil.parsing.table import Rows, label_sets
from hil.sources.tables.angles import AngleUnits
from hil.sources.tables.columns.layout import ChannelColumns, ColumnLayout
from hil.sources.tables.columns.roles import Role
from hil.sources.tables.ordering import ROW_FIELDS, Records
from hil.sources.tables.series import SeriesIndex
from hil.sources.tables.status import WordReader

_NO_VALUE = (-999, *NO_VALUE)
_LARGEST_MAGNITUDE = 1e30  # some write the largest float for no value
_PER_FRAME = {"frequency": "f8", "rocof": "f8", "stat": "u2", "time_quality": "u1"}


class Scan:
    """A record has the number of its row's set of labels, which `series` turns into channels.

    It has a `magnitude` (RMS volts or amperes) and an `angle` (radians) for each channel of the layout, and
    whichever of `_PER_FRAME` the table gives for each of `leaders`: the first channels of its stations.
    """

    def __init__(self, layout: ColumnLayout, options: ReadOptions, angles: AngleUnits) -> None:
        self._layout, self._angles, self._words = layout, angles, WordReader()
        self.series = SeriesIndex(layout, options)
        channels = layout.channels
        leaders: dict[tuple[str, tuple[Role, ...]], int] = {}
        leader_of = [leaders.setdefault((c.station, (*c.per_frame,)), n) for n, c in enumerate(channels)]
        self.leaders, self._group_of = np.unique(leader_of, return_inverse=True)
        self._roles = [(group, role) for group, (_, roles) in enumerate(leaders) for role in roles]
        parts = {"stat" if role.part in ("locked", "valid") else role.part for _, role in self._roles}
        fields = [(name, "f8", (len(channels),)) for name in ("magnitude", "angle")]
        fields += [(name, kind, (len(leaders),)) for name, kind in _PER_FRAME.items() if name in parts]
        self.dtype = np.dtype([*ROW_FIELDS, *fields], align=True)
        self._rectangular = np.flatnonzero([channel.first.part == "real" for channel in channels])
        self._missing = self._marked = 0

    @property
    def notes(self) -> list[str]:
        notes = [*self.series.notes, *self._angles.notes]
        if self._missing and not self._layout.is_ours:
            notes.append(f"phasors without a magnitude or an angle, read as missing: {self._missing:,}")
        if not all(channel.has_magnitude for channel in self._layout.channels):
            notes.append("angles without a magnitude were given one of 1; what needs it is not judged")
        if self._marked:
            notes.append(f"rows that are marked as missing, read as lost frames: {self._marked:,}")
        return [*notes, *self._words.notes, *self._layout.notes]

    def records(self, rows: Rows, time_ns: NDArray[np.int64]) -> Records:
        records = np.zeros(len(rows), self.dtype)
        records["time_ns"], records["labels"] = time_ns, self._labels(rows)
        is_filler = np.zeros((len(rows), len(self.leaders)), np.bool_)
        for group, role in self._roles:
            if role.part == "missing":
                is_filler[:, group] |= self._words.words(rows, role) != 0
        self._marked += int(np.count_nonzero(is_filler))
        self._fill_channels(records, rows, is_filler[:, self._group_of])
        self._fill_per_frame(records, rows, is_filler)
        return records

    def _labels(self, rows: Rows) -> NDArray[np.intp]:
        codes, sets = label_sets(rows, self._layout.labels)
        numbers = np.zeros(len(sets), np.intp)
        for code, (first, _, labels) in sorted(enumerate(sets), key=lambda item: item[1][0]):
            numbers[code] = self.series.number_of(labels, rows, first)
        return numbers[codes]

    def _fill_per_frame(self, records: Records, rows: Rows, is_filler: NDArray[np.bool_]) -> None:
        for part in {"frequency", "rocof"}.intersection(self.dtype.names or ()):
            records[part] = np.nan
        for group, role in self._roles:
            if not role.is_a_word:
                records[role.part][:, group] = np.where(is_filler[:, group], np.nan, self._hertz(rows, role))
            elif role.part == "time_quality":
                records[role.part][:, group] = self._words.words(rows, role)
            elif role.part != "missing":
                records["stat"][:, group] |= self._words.words(rows, role)

    def _hertz(self, rows: Rows, role: Role) -> NDArray[np.float64]:
        """A frequency or its rate of change. Historians write 0 Hz for a frame that is missing."""
        values = rows.numbers(role.column)
        if self._layout.is_ours:
            return values
        marks: tuple[float, ...] = _NO_VALUE
        if role.part == "frequency":
            marks += self._layout.no_value if role.offset else (0, *self._layout.no_value)
        return np.where(_among(values, marks), np.nan, values * role.scale + role.offset)

    def _values(self, rows: Rows, channel: ChannelColumns) -> tuple[NDArray[Any], NDArray[Any]]:
        first, second = channel.first, channel.second
        if second is None:
            values = self._words.words(rows, first) if first.is_a_word else rows.numbers(first.column)
            return values, np.zeros(len(rows))
        magnitude = rows.numbers(first.column) if channel.has_magnitude else np.ones(len(rows))
        return magnitude, rows.numbers(second.column)

    def _fill_channels(self, records: Records, rows: Rows, is_filler: NDArray[np.bool_]) -> None:
        """Analogs and digital words have a magnitude alone. All arrays are (rows, channels)."""
        channels, table = self._layout.channels, self.series.table
        own = np.zeros(1, np.intp) if len(table.series) == 1 else records["labels"]
        pairs = zip(*(self._values(rows, channel) for channel in channels), strict=True)
        values, angle = (np.array(columns, np.float64).T for columns in pairs)
        is_phasor = table.is_phasor[own]
        known = np.isfinite(values) & np.isfinite(angle) & is_phasor & ~is_filler
        if not self._layout.is_ours:
            known &= (np.abs(values) < _LARGEST_MAGNITUDE) & ~_among(angle, _NO_VALUE)
            known &= ~_among(values, self._layout.no_value)
        self._missing += int(np.count_nonzero(is_phasor & ~known & ~is_filler))
        real, imaginary = values[:, self._rectangular], angle[:, self._rectangular]
        values[:, self._rectangular] = np.hypot(real, imaginary)
        angle[:, self._rectangular] = np.arctan2(imaginary, real)
        faults = {"{:g} is negative; empty the cell if it marks a missing value": known & (values < 0)}
        if table.is_nameless.any():
            faults["the channel is empty"] = known & table.is_nameless[own]
        if table.is_digital.any():
            is_a_word = np.isnan(values) | (values == np.rint(values).clip(0, 0xFFFF))
            faults["{:g} is not a digital word from 0 to 65535"] = table.is_digital[own] & ~is_a_word
        for cause, wrong in faults.items():
            if wrong.any():
                row, channel = np.argwhere(wrong)[0].tolist()
                raise rows.error(row, channels[channel].first.column, cause.format(values[row, channel]))
        values[is_phasor & ~known] = angle[~known] = np.nan
        if not self._layout.is_ours:
            self._angles.watch(angle, records["labels"])
        records["magnitude"], records["angle"] = (
            values * table.scale[own],
            angle * self._angles.radians_a_unit,
        )


def _among(values: NDArray[np.float64], few: tuple[float, ...]) -> NDArray[np.bool_]:
    """As `np.isin`, at next to no cost when all values lie above those sought, as in most tables."""
    is_low = values <= max(few, default=-np.inf)
    return np.isin(values, few) if is_low.any() else is_low
