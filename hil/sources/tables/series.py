"""The channels that a table's rows belong to, with their stations, kinds and units."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hil.parsing.headings import Heading, folded, tidied, unit_of
from hil.parsing.options import MAX_RATE, ReadOptions
from hil.parsing.table import Rows, quoted
from hil.sources.streams.channels import Phase
from hil.sources.tables.columns.layout import ChannelColumns, ChannelKind, ColumnLayout, listed
from hil.sources.tables.columns.roles import LINE_TO_LINE_UNITS, MAGNITUDE_UNITS, Kind, kind_of_name
from hil.sources.tables.format import BITS_A_WORD, FORMAT_VERSION, restore_text

MAX_SERIES = 100_000
_PHASES: dict[str, Phase] = {"a": "A", "b": "B", "c": "C", "+": "+", "-": "-", "0": "0"}
_PHASES |= {"positive": "+", "negative": "-", "zero": "0", "l1": "A", "l2": "B", "l3": "C"}
_KINDS: dict[str, Kind] = {"voltage": "voltage", "current": "current", "v": "voltage", "i": "current"}
_LINE_TO_LINE = re.compile(r"[vu]?(ab|bc|ca|ll|l1l2|l2l3|l3l1)|[vu](12|23|31|ry|yb|br)")


@dataclass
class ChannelSeries:
    """One channel of one station."""

    index: int
    owner: tuple[str, str]  # the station, and which of its configurations
    name: str  # as it was first spelt
    kind: ChannelKind
    phase: Phase | None
    idcode: int | None
    nominal_hz: float | None
    rate: float | None
    columns: ChannelColumns
    bit_names: tuple[str, ...]  # of a digital word
    to_neutral: bool = False  # its magnitudes are divided by √3


class LabelledSeries(NamedTuple):
    """What a channel of the layout is in the rows that have one set of labels."""

    series: ChannelSeries
    scale: float  # volts or amperes a unit
    station: str  # as those rows spell it
    channel: str


@dataclass(frozen=True)
class SeriesTable:
    """Each array is (sets of labels, channels of the layout)."""

    series: NDArray[np.intp]
    scale: NDArray[np.float64]
    is_phasor: NDArray[np.bool_]
    is_digital: NDArray[np.bool_]
    is_nameless: NDArray[np.bool_]  # in our recordings, such a row stands for a frame without phasors


class SeriesIndex:
    def __init__(self, layout: ColumnLayout, options: ReadOptions) -> None:
        self._channels, self._options, self._is_ours = layout.channels, options, layout.is_ours
        self._by_key: dict[tuple[str, ...], ChannelSeries] = {}
        self._numbers: dict[tuple[str, ...], int] = {}
        self.sets: list[list[LabelledSeries]] = []
        self._table: SeriesTable | None = None
        self._notes: dict[str, str] = {}
        self._taken_for_voltages: dict[str, None] = {}

    @property
    def notes(self) -> list[str]:
        notes = list(self._notes.values())
        if names := list(self._taken_for_voltages):
            read = "was read as a voltage" if len(names) == 1 else "were read as voltages"
            notes.append(f"{listed(names)} {read}; a current's name starts with I (see --columns)")
        return notes

    @property
    def count(self) -> int:
        return len(self._by_key)

    @property
    def table(self) -> SeriesTable:
        if self._table is None or len(self._table.series) < len(self.sets):
            kinds = np.array([[one.series.kind for one in each] for each in self.sets])
            is_phasor = (kinds == "voltage") | (kinds == "current")
            self._table = SeriesTable(
                series=np.array([[one.series.index for one in each] for each in self.sets]),
                scale=np.array([[one.scale for one in each] for each in self.sets]),
                is_phasor=is_phasor,
                is_digital=kinds == "digital",
                is_nameless=is_phasor & [[not one.channel for one in each] for each in self.sets],
            )
        return self._table

    def number_of(self, labels: dict[str, str], rows: Rows, position: int) -> int:
        """The index in `sets` of these labels, which the row at `position` has."""
        key = tuple(labels.values())
        if key not in self._numbers:
            found = []
            for columns in self._channels:
                try:
                    found.append(self._find(columns, labels))
                except ValueError as error:
                    raise rows.error(position, None if labels else columns.first.column, str(error)) from None
            self._numbers[key] = len(self.sets)
            self.sets.append(found)
        return self._numbers[key]

    def _find(self, columns: ChannelColumns, labels: dict[str, str]) -> LabelledSeries:
        if len(self.sets) * len(self._channels) >= MAX_SERIES:
            raise ValueError(f"more than {MAX_SERIES:,} channels; are the station and channel columns right?")
        _check_version(labels.get("format_version", ""))
        station = self._text(labels.get("station", columns.station))
        if not station:
            raise ValueError("the station is empty")
        stated = folded(labels.get("kind", "")) if columns.second else columns.kind
        kind: ChannelKind
        bit_names: tuple[str, ...] = ()
        to_neutral, scale = False, 1.0
        if stated == "analog":
            kind, channel = (
                "analog",
                self._text(labels.get("channel", "")) if columns.second else columns.channel,
            )
        elif stated == "digital":
            cells = labels.get("channel", "").split("|")
            names = (
                [*map(self._text, cells)] if columns.second else [columns.channel, *columns.first.bit_names]
            )
            kind, channel, bit_names = "digital", names[0], (*names[1:], *[""] * BITS_A_WORD)[:BITS_A_WORD]
        else:
            kind, channel, scale, to_neutral = self._phasor(columns, labels, station)
        owner = (folded(station), str(self._is_ours and _number(labels, "configuration", 0, math.inf)))
        key = (*owner, folded(channel), kind)
        if key not in self._by_key:
            self._by_key[key] = self._new(owner, channel, kind, columns, labels, bit_names)
        series = self._by_key[key]
        if series.columns is not columns:
            raise ValueError(f"{series.columns.first.column.heading!r} is {channel} of {station} already")
        series.to_neutral |= to_neutral
        return LabelledSeries(series, scale, station, channel)

    def _phasor(
        self, columns: ChannelColumns, labels: dict[str, str], station: str
    ) -> tuple[Kind, str, float, bool]:
        """Its kind, its name, its volts or amperes a unit, and whether it is line to line."""
        label, is_labelled = self._text(labels.get("channel", "")), "channel" in labels
        if not columns.has_magnitude:
            kind = self._kind(labels.get("kind", ""), None, columns, label)
            return kind, self._channel(columns, label, kind, is_labelled), 1.0, False
        unit = unit_of(labels.get("unit", "")) or columns.first.unit
        is_per_unit = unit == "pu"
        if unit is not None and unit not in MAGNITUDE_UNITS and not is_per_unit:
            raise ValueError(
                f"magnitudes in {quoted(unit)} cannot be used; give RMS V, kV, A or kA (see --columns)"
            )
        kind = self._kind(labels.get("kind", ""), None if is_per_unit else unit, columns, label)
        scale = (
            _base(columns, kind, station) if is_per_unit else self._scale(kind, unit, by_design=is_labelled)
        )
        to_neutral = unit in LINE_TO_LINE_UNITS or (columns.first.is_line_to_line and kind == "voltage")
        return kind, self._channel(columns, label, kind, is_labelled), scale * columns.first.scale, to_neutral

    def settle_line_to_line(self, own: Sequence[ChannelSeries]) -> None:
        """Where some of a station's voltages are marked line to line, the option is for those alone."""
        # A per-unit voltage is line to neutral once it has its base.
        voltages = [
            one
            for one in own
            if one.kind == "voltage" and one.columns.has_magnitude and not one.columns.bases
        ]
        marked = {series.index for series in voltages if series.to_neutral or _is_named_line_to_line(series)}
        for series in voltages:
            name = quoted(series.name)
            if self._options.line_to_line and (series.index in marked or not marked):
                series.to_neutral = True
            if series.to_neutral:
                self._notes["divided"] = (
                    "line-to-line voltages were divided by √3; their angles are unchanged"
                )
            elif series.index in marked and not self._is_ours:
                note = f"{name} seems line to line, and was read as it is (see --line-to-line)"
                self._notes.setdefault("undivided", note)

    def _text(self, cell: str) -> str:
        return restore_text(cell.strip()) if self._is_ours else tidied(cell)

    def _channel(self, columns: ChannelColumns, label: str, kind: Kind, is_labelled: bool) -> str:
        if is_labelled and not label and not self._is_ours:
            raise ValueError("the channel is empty")
        letter = "V" if kind == "voltage" else "I"
        stem = columns.channel or (letter if columns.first.kind or not is_labelled else "")
        return "_".join(part for part in (stem, label) if part)

    def _kind(self, stated: str, unit: str | None, columns: ChannelColumns, label: str) -> Kind:
        kind = _KINDS.get(folded(stated)) or (MAGNITUDE_UNITS[unit][0] if unit and not label else None)
        if columns.first.kind or columns.channel or not label:
            kind = kind or _KINDS.get(columns.kind or "")
        kind = kind or kind_of_name(label)
        kind = kind or (MAGNITUDE_UNITS[unit][0] if unit else None)
        if kind is None and (label or not self._is_ours):
            self._taken_for_voltages[quoted(label or columns.first.column.heading)] = None
        return kind or "voltage"

    def _scale(self, kind: Kind, unit: str | None, by_design: bool) -> float:
        stated = None if unit is None else MAGNITUDE_UNITS[unit][1]
        if kind == "current":
            if unit is not None and stated != 1 and MAGNITUDE_UNITS[unit][0] != kind:
                raise ValueError(f"a current cannot be in {quoted(unit)}; add a column named unit")
            return stated or 1.0
        stated = 1.0 if self._is_ours else stated
        given = {"V": 1.0, "kV": 1e3, None: None}[self._options.voltage_unit]
        if stated is not None and given not in (None, stated):
            raise ValueError(f"its voltages are not in {self._options.voltage_unit}, as --voltage-unit says")
        if stated is None and given is None and not by_design:
            self._notes["volts"] = "the voltages have no unit and were read as volts (see --voltage-unit)"
        return stated or given or 1.0

    def _new(
        self,
        owner: tuple[str, str],
        name: str,
        kind: ChannelKind,
        columns: ChannelColumns,
        labels: dict[str, str],
        bit_names: tuple[str, ...],
    ) -> ChannelSeries:
        idcode = _number(labels, "idcode", 0, 65535)
        return ChannelSeries(
            len(self._by_key),
            owner,
            name,
            kind,
            columns.first.phase or _PHASES.get(folded(labels.get("phase", ""))),
            None if idcode is None else int(idcode),
            _number(labels, "nominal_hz", 1, 1000),
            _number(labels, "rate", 1 / (MAX_RATE + 2), MAX_RATE),
            columns,
            bit_names,
        )


def _base(columns: ChannelColumns, kind: Kind, station: str) -> float:
    base = columns.bases.get((kind, folded(station))) or columns.bases.get((kind, ""))
    if base is None:
        key = "base_kv" if kind == "voltage" else "base_a"
        raise ValueError(
            f"magnitudes in 'pu' cannot be used without a base; give {station}'s {key} in --columns"
        )
    return base


def _is_named_line_to_line(series: ChannelSeries) -> bool:
    return any(map(_LINE_TO_LINE.fullmatch, Heading.parse(series.name).words))


def _number(labels: dict[str, str], name: str, least: float, most: float) -> float | None:
    text = labels.get(name, "").strip()
    try:
        value = float(text.replace(",", ".")) if text else None
    except ValueError:
        value = math.nan
    if value is not None and not least <= value <= most:
        raise ValueError(f"{quoted(text)} is no {name}")
    return value


def _check_version(text: str) -> None:
    version = _number({"format_version": text}, "format_version", 1, math.inf)
    if version is not None and version > FORMAT_VERSION:
        raise ValueError(f"format_version {version:g} is newer than this pmu-hil reads; upgrade pmu-hil")
