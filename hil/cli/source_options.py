"""The arguments and options of every command that reads a SOURCE or a forecast."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer

from hil.parsing.options import ReadOptions

__all__ = [
    "Duration",
    "Encoding",
    "ReadOptions",
    "Sheet",
    "Source",
    "Sources",
    "reads_forecast",
    "reads_sources",
]

_SOURCE_HELP = (
    "tcp://HOST:PORT?id=N, udp://HOST:PORT?id=N, serial://DEVICE?baud=B&id=N, "
    "a scenario (.toml), a file (pcap, pcapng, raw frames, CSV, Parquet, Excel, COMTRADE) or a folder."
)
Source = Annotated[str, typer.Argument(metavar="SOURCE", help=_SOURCE_HELP, show_default=False)]
Sources = Annotated[list[str], typer.Argument(metavar="SOURCE...", help=_SOURCE_HELP, show_default=False)]
Duration = Annotated[float | None, typer.Option("--duration", metavar="S", help="Stop after S seconds.")]

Command = Callable[..., None]


def _flag(flag: str, metavar: str | None, text: str) -> Any:
    return typer.Option(flag, metavar=metavar, help=text, rich_help_panel="Reading files")


def _option(kind: Any, flag: str, metavar: str | None, text: str) -> Any:
    return Annotated[kind, _flag(flag, metavar, text)]


Sheet = Annotated[str | None, _flag("--sheet", "NAME", "Of a workbook with several tables.")]
Encoding = Annotated[str | None, _flag("--encoding", "NAME", "If not Unicode or Western, such as cp1251.")]
_TEXT = {
    "columns": _option(Path | None, "--columns", "MAP.toml", "What each column is; see `pmu-hil columns`."),
    "sheet": Sheet,
    "encoding": Encoding,
    "decimal": _option(str | None, "--decimal", "point|comma", "The decimal mark, where 1.234 is unclear."),
    "date_order": _option(str | None, "--date-order", "dmy|mdy|ymd", "Where 01/02/2024 is unclear."),
    "time_zone": _option(str | None, "--time-zone", "ZONE", "Of times that name none: Europe/Rome, +01:00."),
    "start": _option(str | None, "--start", "TIME", "When a file with relative or rounded times begins."),
}
_RECORDING = {
    "rate": _option(float | None, "--rate", "N", "Frames a second; restores rounded timestamps."),
    "nominal_hz": _option(float | None, "--nominal", "50|60", "Nominal frequency, if the file omits it."),
    "angle_unit": _option(str | None, "--angle-unit", "deg|rad", "If the header gives none."),
    "voltage_unit": _option(str | None, "--voltage-unit", "V|kV", "If the header gives none."),
    "line_to_line": _option(bool, "--line-to-line", None, "The table's voltages are √3 too large."),
    "configuration": _option(
        Path | None, "--config", "FILE", "A capture, hex dump or XML file with the missing configuration."
    ),
}
_FORECAST = {"power_unit": _option(str | None, "--power-unit", "W|kW|MW", "If a forecast gives none.")}


def reads_sources(command: Command) -> Command:
    """Gives the command the flags that fill its `options: ReadOptions` parameter."""
    return _with_flags(command, _TEXT | _RECORDING)


def reads_forecast(command: Command) -> Command:
    """The same for a forecast file. A command that reads both takes both decorators."""
    return _with_flags(command, _TEXT | _FORECAST)


def _with_flags(command: Command, flags: dict[str, Any]) -> Command:
    present = inspect.signature(command, eval_str=True).parameters
    kept = [parameter for name, parameter in present.items() if name != "options"]
    # The prefix keeps these apart from a command's own parameters.
    fields = {f"reading_{field}": field for field in flags if f"reading_{field}" not in present}
    added = [
        inspect.Parameter(
            name, inspect.Parameter.KEYWORD_ONLY, default=getattr(ReadOptions, field), annotation=flags[field]
        )
        for name, field in fields.items()
    ]

    @functools.wraps(command)
    def with_options(options: ReadOptions | None = None, **arguments: Any) -> None:
        given = {field: arguments.pop(name) for name, field in fields.items()}
        command(options=replace(options or ReadOptions(), **given), **arguments)

    with_options.__signature__ = inspect.Signature(kept + added)  # type: ignore[attr-defined]
    with_options.__annotations__ = {parameter.name: parameter.annotation for parameter in kept + added}
    return with_options
