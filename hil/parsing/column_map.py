"""The file of `--columns`, which says what each column of a table is. docs/reading-files.md describes it."""

import re
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime, timedelta
from difflib import get_close_matches
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, AwareDatetime, BeforeValidator, Field, PlainValidator, model_validator

from hil.errors import InputError
from hil.parsing.headings import folded
from hil.parsing.table import Column, quoted
from hil.parsing.text_table import HeaderSearch, Row, is_number_or_time
from hil.parsing.timestamps import NS_PER_DAY, TIME_UNITS_NS
from hil.parsing.toml import FormatVersion1, Strict, load_model


def _heading_or_number(given: Any) -> str | int:
    if (type(given) is int and given >= 1) or (isinstance(given, str) and given.strip()):
        return given
    raise ValueError("should be a column's heading in quotes, or its number from 1")


def _not_blank(name: str) -> str:
    if not name.strip():
        raise ValueError("a name cannot be empty")
    return name


def _one_or_more(given: Any) -> Any:
    return given if isinstance(given, list | tuple) else [given]


ColumnRef = Annotated[str | int, PlainValidator(_heading_or_number)]
ColumnRefs = Annotated[tuple[ColumnRef, ...], BeforeValidator(_one_or_more)]
Positive = Annotated[float, Field(gt=0)]
Name = Annotated[str, AfterValidator(_not_blank)]


class TableMap(Strict):
    """The keys that a recording and a forecast share."""

    sheet: str | None = None
    skip_lines: Annotated[int, Field(ge=0)] = 0
    time: Annotated[ColumnRefs, Field(max_length=2)] = ()
    time_unit: Literal["days", "h", "min", "s", "ms", "us", "ns"] | None = None
    time_zero: AwareDatetime | None = None
    no_value: tuple[float, ...] = ()

    @model_validator(mode="after")
    def _zero_has_a_unit(self) -> Self:
        if self.time_zero is not None and self.time_unit is None:
            raise ValueError("time_zero needs time_unit")
        if self.time_unit == "days" and self.time_zero is None:
            raise ValueError("days need time_zero; a spreadsheet's is 1899-12-30T00:00:00Z")
        return self

    @property
    def time_counting(self) -> dict[str, Any]:
        """The arguments of `TimeParser` that the map states."""
        unit_ns = {**TIME_UNITS_NS, "days": NS_PER_DAY}.get(self.time_unit or "")
        since_1970 = None if self.time_zero is None else self.time_zero - datetime(1970, 1, 1, tzinfo=UTC)
        zero_ns = None if since_1970 is None else since_1970 // timedelta(microseconds=1) * 1000
        return {"unit_ns": unit_ns, "zero_ns": zero_ns}


class PhasorMap(Strict):
    name: Name | None = None
    kind: Literal["voltage", "current"] | None = None
    phase: Literal["A", "B", "C", "positive", "negative", "zero"] | None = None
    magnitude: ColumnRef | None = None
    angle: ColumnRef | None = None
    real: ColumnRef | None = None
    imaginary: ColumnRef | None = None
    unit: Literal["V", "kV", "A", "kA", "pu"] | None = None
    angle_unit: Literal["deg", "rad"] | None = None
    base_kv: Positive | dict[str, Positive] | None = None
    base_a: Positive | dict[str, Positive] | None = None
    line_to_line: bool = False
    peak: bool = False
    scale: Positive = 1.0

    @model_validator(mode="after")
    def _is_whole(self) -> Self:
        given = [part is not None for part in (self.magnitude, self.angle, self.real, self.imaginary)]
        if given[1:] != [True, False, False] and given != [False, False, True, True]:
            raise ValueError("give magnitude and angle, or real and imaginary, or an angle alone")
        if not (self.magnitude or self.real) and (self.unit or self.base_kv or self.base_a):
            raise ValueError("a unit or a base needs a magnitude; for an angle alone, give kind")
        if self.kind not in (None, self.stated_kind):
            raise ValueError(f"a {self.kind} cannot be in {self.unit}")
        if self.unit not in (None, "pu") and (self.base_kv or self.base_a):
            raise ValueError(f'a base is for unit = "pu", not {self.unit}')
        if self.line_to_line and (self.base_kv or self.stated_kind == "current"):
            raise ValueError("line_to_line is for voltages in V or kV")
        return self

    @property
    def stated_kind(self) -> Literal["voltage", "current"] | None:
        if self.unit in ("V", "kV"):
            return "voltage"
        return "current" if self.unit in ("A", "kA") else self.kind

    @property
    def parts(self) -> tuple[ColumnRef, ColumnRef]:
        """An angle that is alone is both."""
        second = self.angle or self.imaginary
        assert second is not None
        return self.magnitude or self.real or second, second


class StationMap(Strict):
    name: Name | None = None
    frequency: ColumnRef | None = None
    frequency_unit: Literal["Hz", "mHz"] = "Hz"
    frequency_offset_hz: float = 0.0
    rocof: ColumnRef | None = None
    stat: ColumnRefs = ()
    stat_format: Literal["decimal", "hex", "gpa"] | None = None
    locked: ColumnRefs = ()
    valid: ColumnRefs = ()
    time_quality: ColumnRef | None = None
    missing: ColumnRef | None = None
    analogs: ColumnRefs = ()
    digitals: ColumnRefs = ()
    phasor: Annotated[tuple[PhasorMap, ...], Field(min_length=1)]

    def references(self) -> Iterator[ColumnRef]:
        yield from (part for phasor in self.phasor for part in phasor.parts)
        yield from filter(None, (self.frequency, self.rocof, self.time_quality, self.missing))
        yield from (*self.stat, *self.locked, *self.valid, *self.analogs, *self.digitals)


class PairMap(Strict):
    """The names of two files, in which * stands for the same text."""

    angles: Name
    magnitudes: Name

    @model_validator(mode="after")
    def _is_whole(self) -> Self:
        if self.angles == self.magnitudes or not self.angles.count("*") == self.magnitudes.count("*") <= 1:
            raise ValueError("give two different names, with one * in each or in neither")
        return self

    def of(self, path: Path) -> tuple[Path, Path]:
        """The file of angles and the file of magnitudes, from either. Raises InputError if it is neither."""
        for pattern in sorted((self.angles, self.magnitudes), key=len, reverse=True):
            if match := re.fullmatch(re.escape(pattern).replace(r"\*", "(.*)"), path.name):
                angles, magnitudes = (
                    n.replace("*", "".join(match.groups())) for n in (self.angles, self.magnitudes)
                )
                return path.parent / angles, path.parent / magnitudes
        raise InputError(f"{path}: --columns is for files named {self.angles} and {self.magnitudes}")


class DemandMap(Strict):
    bus: Name | int | None = None
    p: ColumnRef
    q: ColumnRef | None = None


class ForecastMap(TableMap):
    bus_column: ColumnRef | None = None
    unit: Literal["W", "kW", "MW", "pu"]
    base_mva: Positive | None = None
    demand: Annotated[tuple[DemandMap, ...], Field(min_length=1)]

    @model_validator(mode="after")
    def _is_whole(self) -> Self:
        if (self.unit == "pu") != (self.base_mva is not None):
            raise ValueError('unit = "pu" and base_mva go together')
        if any((demand.bus is None) == (self.bus_column is None) for demand in self.demand):
            raise ValueError("give either bus_column, or a bus in each [[forecast.demand]]")
        return self


class ColumnMap(TableMap):
    format_version: FormatVersion1 = 1
    fraction: ColumnRef | None = None
    fraction_per_second: Positive | None = None
    station_column: ColumnRef | None = None
    channel_column: ColumnRef | None = None
    kind_column: ColumnRef | None = None
    phase_column: ColumnRef | None = None
    unit_column: ColumnRef | None = None
    signal_column: ColumnRefs = ()
    value_column: ColumnRef | None = None
    quality_column: ColumnRef | None = None
    missing: ColumnRef | None = None
    files: PairMap | None = None
    station: tuple[StationMap, ...] = ()
    forecast: ForecastMap | None = None

    @model_validator(mode="after")
    def _is_whole(self) -> Self:
        names = [folded(station.name or "") for station in self.station]
        labels_a_channel = self.channel_column or self.kind_column or self.phase_column
        polar = [phasor.magnitude for station in self.station for phasor in station.phasor]
        faults = {
            "it has no [[station]] and no [forecast]": not self.station and self.forecast is None,
            "fraction and fraction_per_second go together": bool(self.fraction)
            != bool(self.fraction_per_second),
            "signal_column and value_column go together": bool(self.signal_column) != bool(self.value_column),
            "quality_column is for a table with a value_column": self.quality_column
            and not self.value_column,
            "with a value_column, give quality_column in place of missing": self.value_column
            and self.missing,
            "with a value_column, list what names a channel in signal_column": self.value_column
            and labels_a_channel,
            "with a value_column, give each signal by its name, not by a number": self.value_column
            and any(isinstance(each, int) for station in self.station for each in station.references()),
            "with files, give time, and a column for each magnitude and each angle": self.files
            and (
                not self.time
                or self.station_column
                or labels_a_channel
                or self.value_column
                or not all(polar)
            ),
            "with station_column, give one [[station]], without a name": self.station_column
            and names != [""],
            "give each [[station]] a name of its own": len(names) > 1 and len(set(names) - {""}) < len(names),
            "give time, the column of the timestamps": not self.time
            and (self.station_column or labels_a_channel or self.value_column or self.fraction),
        }
        for fault, holds in faults.items():
            if holds:
                raise ValueError(fault)
        return self


def load_column_map(path: str | Path) -> ColumnMap:
    """The map that `--columns` names. Raises InputError with the line and the cause."""
    return load_model(path, ColumnMap)


class MappedHeader:
    """Finds the header of a table in which a map names `references`."""

    def __init__(self, references: Sequence[ColumnRef], skip_lines: int) -> None:
        self._headings = {folded(each) for each in references if isinstance(each, str)}
        self._indices = [each - 1 for each in references if isinstance(each, int)]
        self.search = HeaderSearch(skip_lines, self._is_data, may_split_at_spaces=True)

    def is_header(self, row: Row, below: Row) -> bool:
        if self._headings:
            return self._headings <= set(map(folded, row))
        return len(row) > max(self._indices) and (self._is_data(row) or self._is_data(below))

    def _is_data(self, row: Row) -> bool:
        """One number may be a title's, such as a rate. A row with two is data, whatever else is wrong."""
        cells = (row[index] for index in set(self._indices) if index < len(row))
        return not self._headings and sum(map(is_number_or_time, cells)) >= min(2, len(self._indices))


class MappedColumns:
    """Looks up the columns that a map names. Raises InputError if one is not there, or is there twice."""

    def __init__(self, path: Path, columns: Sequence[Column], what: str = "column") -> None:
        self._path, self._columns, self._what = path, columns, what
        self._by_heading: dict[str, list[Column]] = {}
        for column in columns:
            self._by_heading.setdefault(folded(column.heading), []).append(column)

    def __getitem__(self, reference: ColumnRef) -> Column:
        names = f"{self._path}: --columns names {self._what} {reference!r}"
        if isinstance(reference, int):
            if reference > len(self._columns):
                raise InputError(f"{names}, and the table has only {len(self._columns)}")
            return self._columns[reference - 1]
        found = self._by_heading.get(folded(reference), [])
        if len(found) > 1:
            numbers = " and ".join(str(column.index + 1) for column in found[:2])
            raise InputError(f"{names}, which is the heading of {numbers}; give the number instead")
        if not found:
            close = get_close_matches(folded(reference), self._by_heading, n=1)
            first = ", ".join(quoted(column.heading) for column in self._columns[:6])
            hint = (
                f"did you mean {quoted(self._by_heading[close[0]][0].heading)}?"
                if close
                else f"it begins {first}"
            )
            if reference.isdigit() and self._what == "column":
                hint = "write a column's number without quotes"
            raise InputError(f"{names}, which the table lacks; {hint}")
        return found[0]
