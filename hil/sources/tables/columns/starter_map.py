"""What was understood of a table's columns: in a line for a refusal, and as a column map to complete."""

from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

from hil.errors import InputError
from hil.parsing.headings import folded
from hil.parsing.table import Column, quoted
from hil.results.plain import printable
from hil.sources.tables.columns.layout import (
    ChannelColumns,
    ColumnLayout,
    TimeColumns,
    listed,
    may_hold_status,
)
from hil.sources.tables.columns.roles import ANGLE_UNITS, LINE_TO_LINE_UNITS, MAGNITUDE_UNITS, Role
from hil.sources.tables.columns.signals import ValueColumns
from hil.sources.tables.format import PHASE_WORDS
from pmu_emulator.timing import NS_PER_S

_UNITS = {("voltage", 1.0): "V", ("voltage", 1e3): "kV", ("current", 1.0): "A", ("current", 1e3): "kA"}
_EXAMPLE_STATION = """
[[station]]
# name = "NORTH"
# frequency = 4
# stat = 5

[[station.phasor]]
# name = "VA"
# magnitude = 2
# angle = 3
# unit = "V"  # or kV, A, kA, pu
# angle_unit = "deg"  # or rad"""


def refusal(path: Path, layout: ColumnLayout, fault: str) -> InputError:
    """It says what was understood, and offers a map."""
    understood = [f"the time in {quoted(column.heading)}" for column in layout.time.columns[-1:]]
    understood += [f"the {label} in {quoted(column.heading)}" for label, column in layout.labels.items()]
    for name, channels in _by_station(layout).items():
        phasors = listed(
            [
                f"{each.kind or 'phasor'} {quoted(each.first.column.heading)}"
                for each in channels
                if each.second
            ]
        )
        understood.append(phasors if "station" in layout.labels else f"station {name} with {phasors}")
    unused = listed([quoted(column.heading) for column in layout.unused])
    text = f"Understood: {'; '.join(understood[:5]) or 'nothing'}{'; and more' if understood[5:] else ''}."
    if unused:
        text += f" Not understood: {unused}."
    offer = f'`pmu-hil columns "{path}" > map.toml` writes a starter map for --columns'
    return InputError(f"{path}: {fault}. {text} {offer}")


def starter_map(
    path: Path, layout: ColumnLayout, source: Sequence[Column], values: ValueColumns | None
) -> str:
    """A column map as TOML. `source` has the file's columns; for rows of `values` the layout's differ."""
    in_file, in_layout = _References(source), _References(layout.columns)
    lines = [
        _comment(
            f"What each column of {path.name} is, as far as it was understood. Check it and complete it,"
        ),
        "# then give it as --columns. A column goes by its heading, or by its number from 1.",
        *(_comment(f"To settle: {fault}") for fault in layout.faults[:10]),
        "format_version = 1",
        *_time_lines(values.time if values else layout.time, in_file),
    ]
    labels: dict[str, Column | None] = {
        label: layout.labels.get(label) for label in ("station", "channel", "kind", "phase", "unit")
    }
    if values is not None:
        lines.append(f"signal_column = {in_file.of_all(values.signal)}")
        labels = {
            "value": values.value,
            "station": values.station,
            "unit": values.unit,
            "quality": values.quality,
        }
    lines += [f"{label}_column = {in_file.of(column)}" for label, column in labels.items() if column]
    for name, channels in _by_station(layout).items():
        lines += ["", "[[station]]", *([] if "station" in layout.labels else [f"name = {_string(name)}"])]
        lines += _station_lines(channels, in_layout)
    if not layout.channels:
        lines.append(_EXAMPLE_STATION)
    if layout.unused:
        lines += ["", "# Not used:", *map(_unused_line, layout.unused)]
    return "\n".join(lines) + "\n"


class _References:
    def __init__(self, columns: Sequence[Column]) -> None:
        self._counts = Counter(folded(column.heading) for column in columns)

    def of(self, column: Column) -> str:
        heading = column.heading
        is_telling = (
            folded(heading) and self._counts[folded(heading)] == 1 and heading != str(column.index + 1)
        )
        return _string(heading) if is_telling else str(column.index + 1)

    def of_all(self, columns: Sequence[Column]) -> str:
        return self.of(columns[0]) if len(columns) == 1 else f"[{', '.join(map(self.of, columns))}]"


def _by_station(layout: ColumnLayout) -> dict[str, list[ChannelColumns]]:
    stations: dict[str, list[ChannelColumns]] = {}
    for channel in layout.channels:
        stations.setdefault(channel.station, []).append(channel)
    return stations


def _time_lines(time: TimeColumns, references: _References) -> Iterator[str]:
    yield f"time = {references.of_all(time.columns)}" if time.columns else "# time = 1"
    if time.fraction is not None:
        yield f"fraction = {references.of(time.fraction)}"
        yield f"fraction_per_second = {NS_PER_S / time.fraction_unit_ns:.0f}  # for FRACSEC, the TIME_BASE"


def _station_lines(channels: Sequence[ChannelColumns], references: _References) -> Iterator[str]:
    keys: dict[str, list[Column]] = {}
    for role in channels[0].per_frame:
        keys.setdefault(role.part, []).append(role.column)
    for channel in channels:
        if channel.second is None:
            keys.setdefault(f"{channel.kind}s", []).append(channel.first.column)
    yield from (f"{key} = {references.of_all(columns)}" for key, columns in keys.items())
    if formats := {role.word_format for role in channels[0].per_frame if role.part == "stat"} - {None}:
        yield f'stat_format = "{formats.pop()}"'
    for channel in channels:
        if channel.second is not None:
            yield from ("", "[[station.phasor]]", *_phasor_lines(channel, channel.second, references))


def _phasor_lines(channel: ChannelColumns, second: Role, references: _References) -> Iterator[str]:
    first = channel.first
    if channel.channel:
        yield f"name = {_string(channel.channel)}"
    yield f'kind = "{channel.kind}"' if channel.kind else '# kind = "voltage"  # or current'
    if first.phase:
        yield f'phase = "{PHASE_WORDS[first.phase]}"'
    yield from (
        f"{role.part} = {references.of(role.column)}" for role in (first, second) if not role.is_absent
    )
    is_current = channel.kind == "current"
    if first.unit == "pu":
        yield 'unit = "pu"'
        yield "# base_a = 1000" if is_current else "# base_kv = 345  # line to line"
    elif unit := _UNITS.get(MAGNITUDE_UNITS.get(first.unit or "", ("", 0))):
        yield f'unit = "{unit}"'
    else:
        yield '# unit = "A"  # or kA, pu' if is_current else '# unit = "V"  # or kV, pu'
    if first.unit in LINE_TO_LINE_UNITS:
        yield "line_to_line = true"
    if first.unit is not None and "peak" in first.unit:
        yield "peak = true"
    if second.part == "angle":
        angle_unit = ANGLE_UNITS.get(second.unit or "")
        yield f'angle_unit = "{angle_unit}"' if angle_unit else '# angle_unit = "deg"  # or rad'


def _unused_line(column: Column) -> str:
    shown = " ".join(map(quoted, filter(None, (column.heading, *column.below))))
    example = f", first {quoted(column.first)}" if column.first else ""
    hint = "; perhaps a station's stat, locked or valid" if may_hold_status(column) else ""
    return _comment(f"  {column.index + 1}: {shown}{example}{hint}")


def _comment(text: str) -> str:
    return f"# {printable(text)}"


def _string(text: str) -> str:
    """In ASCII, so that it survives any console's code page on its way to a file."""
    escaped = (
        c
        if " " <= c <= "~" and c not in '"\\'
        else f"\\u{ord(c):04x}"
        if c <= "\uffff"
        else f"\\U{ord(c):08x}"
        for c in text
    )
    return f'"{"".join(escaped)}"'
