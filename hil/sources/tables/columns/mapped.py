"""A table's layout, as a column map states it."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from hil.errors import InputError
from hil.parsing.column_map import ColumnMap, MappedColumns, MappedHeader, PhasorMap, StationMap
from hil.parsing.headings import folded
from hil.parsing.table import Column, InputTable, quoted
from hil.sources.tables.columns.guessed import station_in_name
from hil.sources.tables.columns.layout import ChannelColumns, ColumnLayout, TimeColumns
from hil.sources.tables.columns.roles import MAGNITUDE_UNITS, Kind, Role, kind_of_name, unit_in
from hil.sources.tables.columns.signals import ValueColumns
from hil.sources.tables.format import PHASE_WORDS
from hil.sources.tables.paired import PairedTable
from pmu_emulator.timing import NS_PER_S

_PHASES = {word: phase for phase, word in PHASE_WORDS.items()}
_LABELS = ("station", "channel", "kind", "phase", "unit")


def mapped_header(mapping: ColumnMap, of_magnitudes: bool = False) -> MappedHeader:
    """Where there are two files, that of magnitudes has those and the time, and that of angles the rest."""
    labels = [getattr(mapping, f"{label}_column") for label in _LABELS]
    references = [*mapping.time, *filter(None, (mapping.fraction, mapping.missing, *labels))]
    phasors = [phasor for station in mapping.station for phasor in station.phasor]
    if mapping.value_column is not None:
        references += [*mapping.signal_column, mapping.value_column]
    elif mapping.files is None:
        references += [each for station in mapping.station for each in station.references()]
    else:
        references = [*mapping.time, *(phasor.parts[0 if of_magnitudes else 1] for phasor in phasors)]
    return MappedHeader(references, mapping.skip_lines)


def mapped_pair(mapping: ColumnMap, angles: InputTable, magnitudes: InputTable) -> PairedTable:
    finders = (MappedColumns(table.path, table.columns) for table in (angles, magnitudes))
    return PairedTable(angles, magnitudes, [[find[each] for each in mapping.time] for find in finders])


def mapped_columns(mapping: ColumnMap, table: InputTable) -> ColumnLayout | ValueColumns:
    path = table.path
    find = first = MappedColumns(path, table.columns)
    if isinstance(table, PairedTable):
        find = MappedColumns(path, table.angles.columns)
        first = MappedColumns(table.magnitudes.path, table.magnitude_columns)
    time, labels = _time(mapping, find), _labels(mapping, find)
    if mapping.value_column is None:
        return mapped_layout(path, mapping, find, ColumnLayout(table.columns, time, labels, []), first)
    quality = find[mapping.quality_column] if mapping.quality_column else None
    signal, value = [find[each] for each in mapping.signal_column], find[mapping.value_column]
    return ValueColumns(time, signal, value, labels.get("station"), labels.get("unit"), quality)


def _time(mapping: ColumnMap, find: MappedColumns) -> TimeColumns:
    time = [find[each] for each in mapping.time]
    if mapping.fraction is None or mapping.fraction_per_second is None:
        return TimeColumns(time)
    return TimeColumns(time, find[mapping.fraction], NS_PER_S / mapping.fraction_per_second)


def _labels(mapping: ColumnMap, find: MappedColumns) -> dict[str, Column]:
    given = {label: getattr(mapping, f"{label}_column") for label in _LABELS}
    labels = {label: find[reference] for label, reference in given.items() if reference is not None}
    if "phase" in labels:
        labels.setdefault("channel", labels["phase"])
    return labels


def mapped_layout(
    path: Path,
    mapping: ColumnMap,
    find: MappedColumns,
    outline: ColumnLayout,
    find_magnitude: MappedColumns | None = None,
) -> ColumnLayout:
    """Fills in the channels of `outline`, which has the time and the labels."""
    channels: list[ChannelColumns] = []
    for station in mapping.station:
        name, per_frame = station.name or station_in_name(path), list(_per_frame(station, mapping, find))
        channels += [
            replace(_phasor(each, find, find_magnitude or find), station=name, per_frame=per_frame)
            for each in station.phasor
        ]
        for kind, references in (("analog", station.analogs), ("digital", station.digitals)):
            for column in map(find.__getitem__, references):
                role = Role(column, kind, "", None, None, word_format=station.stat_format)
                label = column.heading if not column.heading.isdigit() else f"{kind.upper()}{column.heading}"
                channels.append(
                    ChannelColumns(name, label, "analog" if kind == "analog" else "digital", role, None)
                )
    _check(path, channels, outline)
    return replace(outline, channels=channels, no_value=mapping.no_value)


def _per_frame(station: StationMap, mapping: ColumnMap, find: MappedColumns) -> Iterator[Role]:
    if station.frequency is not None:
        role = Role(find[station.frequency], "frequency", "", None, None)
        yield replace(
            role, scale=1e-3 if station.frequency_unit == "mHz" else 1, offset=station.frequency_offset_hz
        )
    parts: dict[str, Sequence[str | int | None]] = {
        "rocof": [station.rocof],
        "stat": station.stat,
        "locked": station.locked,
        "valid": station.valid,
        "time_quality": [station.time_quality],
        "missing": [station.missing or mapping.missing],
    }
    for part, references in parts.items():
        for reference in (each for each in references if each is not None):
            yield Role(find[reference], part, "", None, None, word_format=station.stat_format)


def _phasor(phasor: PhasorMap, find: MappedColumns, find_magnitude: MappedColumns) -> ChannelColumns:
    """Where the map gives no unit, that in the heading counts."""
    one, other = find_magnitude[phasor.parts[0]], find[phasor.parts[1]]
    bases = _bases(phasor)
    unit = phasor.unit.lower() if phasor.unit else "pu" if bases else unit_in(one)
    angle_unit = phasor.angle_unit or unit_in(other)
    parts = ("magnitude", "angle") if phasor.angle else ("real", "imaginary")
    if phasor.magnitude is None and phasor.angle:
        unit = None
    first = Role(
        one,
        parts[0],
        phasor.name or "",
        phasor.kind,
        unit,
        is_absent=phasor.angle is not None and phasor.magnitude is None,
        phase=_PHASES[phasor.phase or ""],
        scale=phasor.scale / (math.sqrt(2) if phasor.peak else 1),
        is_line_to_line=phasor.line_to_line,
    )
    kind = phasor.kind or MAGNITUDE_UNITS.get(unit or "", (None, 1))[0] or kind_of_name(first.stem)
    if kind is None and len(based := {kind for kind, _ in bases}) == 1:
        kind = based.pop()
    return ChannelColumns(
        "", first.stem, kind, first, Role(other, parts[1], "", None, angle_unit), bases=bases
    )


def _bases(phasor: PhasorMap) -> dict[tuple[Kind, str], float]:
    bases: dict[tuple[Kind, str], float] = {}
    kinds: tuple[Kind, Kind] = ("voltage", "current")
    for kind, given, factor in zip(
        kinds, (phasor.base_kv, phasor.base_a), (1e3 / math.sqrt(3), 1), strict=True
    ):
        by_station = given if isinstance(given, dict) else {} if given is None else {"": given}
        bases |= {(kind, folded(station)): base * factor for station, base in by_station.items()}
    return bases


def _check(path: Path, channels: Sequence[ChannelColumns], outline: ColumnLayout) -> None:
    taken = {*outline.time.all, *outline.labels.values()}
    for channel in (each for each in channels if each.second):
        for role in channel.roles[: 1 + channel.has_magnitude]:
            if role.column in taken:
                raise InputError(f"{path}: --columns gives column {quoted(role.column.heading)} two meanings")
            taken.add(role.column)
        if channel.kind is None and not outline.labels.keys() & {"channel", "kind", "unit"}:
            heading = quoted(channel.first.column.heading)
            raise InputError(
                f'{path}: --columns must give kind = "voltage" or "current" for column {heading}'
            )
