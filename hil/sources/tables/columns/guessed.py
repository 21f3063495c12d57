"""A table's layout, told from its headings."""

import re
from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path

from hil.parsing.headings import Heading
from hil.parsing.table import Column, quoted
from hil.parsing.text_table import is_number_or_time
from hil.parsing.time_columns import NoTimeColumnError, is_time_heading, time_columns
from hil.parsing.timestamps import TIME_UNITS_NS, UNDATED
from hil.sources.tables.columns.grouping import Grouping
from hil.sources.tables.columns.layout import ColumnLayout, TimeColumns
from hil.sources.tables.columns.point_tags import tagged_roles
from hil.sources.tables.columns.roles import MAGNITUDE_UNITS, PAIRS, Role, is_jsis, roles_of
from pmu_emulator.timing import NS_PER_S

# Columns that say whose row it is. Of each line, the first that is present counts.
LABELS = {
    "station": (
        "station", "station_name", "stn", "pmu_name", "device_name", "node_name", "bus_name", "pmu", "device",
        "pmu_id", "device_id", "station_id", "node", "bus", "idcode", "substation", "site", "location",
    ),
    "channel": ("channel", "channel_name", "phasor", "phasor_name", "signal", "signal_name"),
    "unit": ("unit", "units"),
    "kind": ("kind", "type"),
    **{name: (name,) for name in ("phase", "idcode", "nominal_hz", "rate", "configuration")},
    "format_version": ("format_version",),
}  # fmt: skip
# Nanoseconds a unit of a column that adds a fraction to the time. FRACSEC's unit is the device's secret.
_FRACTIONS_NS = {word: ns for word, ns in TIME_UNITS_NS.items() if ns < NS_PER_S}
_FRACTIONS_NS |= {"millisecond": 10**6, "microsecond": 10**3, "nanosecond": 1}
_FRACTIONS_NS |= dict.fromkeys(("fracsec", "fraction"), NS_PER_S)
_FIRST_HEADINGS = 32  # for speed alone: they mostly show a pair, and a fleet has thousands
_FILE_NAME_ENDING = re.compile(r"(?i)(?:[_ -](?:raw[_ ]data|data|raw|\d{8}[_T]\d{6}Z?))+$")
_FILE_NAME_TIME = re.compile(r"(?<!\d)\d{8}[_T]\d{6}(?!\d)")


def heads_phasors(row: list[str], below: list[str]) -> bool:
    """Whether the row is the header of a table with a magnitude and an angle in each row."""
    if is_jsis(below) and (not row[0] or any(map(is_time_heading, row))):
        is_a_title = len(row) < len(below) - 1 or any(map(is_number_or_time, row))  # as above `time,vm,va`
        if not is_a_title:
            return True
    return _has_a_pair(tuple(row[:_FIRST_HEADINGS])) or _has_a_pair(tuple(row))


@lru_cache(maxsize=4)  # the files of an archive have one header, and a fleet's is slow to read
def _has_a_pair(row: tuple[str, ...]) -> bool:
    parts = {role.part for role in all_roles([Column(index, cell) for index, cell in enumerate(row)])}
    return any({first, second} <= parts for first, second in PAIRS.items())


def zero_of_time(path: Path, columns: Sequence[Column]) -> str | None:
    """JSIS files count from a whole second: that in their name, as in SUB1_20240131_120000.csv, if any."""
    if match := _FILE_NAME_TIME.search(path.stem):
        return match[0]
    return UNDATED if is_jsis([column.below[0] for column in columns if column.below]) else None


def station_in_name(path: Path) -> str:
    return _FILE_NAME_ENDING.sub("", path.stem) or path.stem


def key_of(column: Column) -> str:
    return "_".join(Heading.parse(column.heading).words)


def all_roles(columns: Sequence[Column]) -> list[Role]:
    tagged = tagged_roles(columns)
    taken = {role.column for role in tagged}
    roles = [*tagged, *roles_of([column for column in columns if column not in taken])]
    return sorted(roles, key=lambda role: role.column.index)


def guessed_time(path: Path, columns: Sequence[Column]) -> TimeColumns:
    """Raises NoTimeColumnError."""
    time = time_columns(path, columns)
    by_name = {key_of(column): column for column in reversed(columns) if column not in time}
    name = next((name for name in _FRACTIONS_NS if name in by_name), None)
    return TimeColumns(time) if name is None else TimeColumns(time, by_name[name], _FRACTIONS_NS[name])


def guessed_layout(path: Path, columns: Sequence[Column]) -> ColumnLayout:
    time, faults = TimeColumns([]), []
    try:
        time = guessed_time(path, columns)
    except NoTimeColumnError as error:
        faults.append(str(error).removeprefix(f"{path}: "))
    by_name = {key_of(column): column for column in reversed(columns) if column not in time.all}
    labels = {}
    for label, names in LABELS.items():
        if found := [by_name[name] for name in names if name in by_name]:
            labels[label] = found[0]
    rest = [column for column in columns if column not in (*time.all, *labels.values())]
    roles = all_roles(rest)
    if "phase" in labels and not any(role.part in PAIRS.values() for role in roles):
        roles = all_roles([*rest, labels.pop("phase")])  # beside a magnitude alone, it is the angle
    if "format_version" in labels and "rate" in labels and not {"station", "channel"} <= by_name.keys():
        faults.append("it is a recording of pmu-hil's, but its column station or channel is gone")
    if "phase" in labels and "channel" not in labels:
        labels["channel"] = labels["phase"]
    grouping = Grouping(roles, station_in_name(path), is_labelled="station" in labels)
    return layout_from(grouping, columns, time, labels, faults)


def layout_from(
    grouping: Grouping,
    columns: Sequence[Column],
    time: TimeColumns,
    labels: dict[str, Column],
    faults: Sequence[str] = (),
) -> ColumnLayout:
    magnitudes = [] if "unit" in labels else [each.first for each in grouping.channels if each.second]
    unknown = [
        f"column {role.column.heading!r}: magnitudes in {quoted(role.unit)} cannot be used as they are"
        for role in magnitudes
        if role.unit is not None and role.unit not in MAGNITUDE_UNITS
    ]
    return ColumnLayout(
        columns,
        time,
        labels,
        grouping.channels,
        grouping.assumptions,
        [*faults, *grouping.faults, *unknown],
        unconfirmed_stations=grouping.unconfirmed_stations,
    )
