"""A result saved in a folder."""

from __future__ import annotations

import csv
import io
import math
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, get_args

from hil.errors import InputError
from hil.results.json_object import json_text
from hil.results.junit import junit_xml
from hil.results.plain import printable, spreadsheet_safe
from hil.results.sections import Cell, Table
from hil.results.series import Series, SeriesName

if TYPE_CHECKING:
    from hil.results.result import Result

VERDICT_FILES = ("junit.xml", "result.json", "report.html")


def prepare(directory: str | Path) -> Path:
    """Call before a long run, so that a bad folder costs no work."""
    folder = Path(directory)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except FileExistsError:
        raise InputError(f"{folder}: is a file, but reports need a folder") from None
    except OSError as error:
        raise InputError(f"{folder}: cannot write reports there: {error.strerror}") from None
    return folder


def withdraw(folder: Path, names: Sequence[str] = VERDICT_FILES) -> None:
    """Rename an earlier result's files, so that they are neither lost nor taken for the next one's.

    Raises:
        InputError: One cannot be renamed. The others have been.
    """
    refusals = []
    for path in (folder / name for name in names):
        try:
            if path.is_file():
                path.replace(_previous(path))
        except OSError as error:
            refusals.append(_refusal(path, error))
    if refusals:
        raise refusals[0]


def save(result: Result, directory: str | Path) -> Path:
    """If any file fails, none that holds a verdict is left."""
    from hil.results.html import html_report

    folder = prepare(directory)
    withdraw(folder)
    try:
        for name in get_args(SeriesName):
            path = folder / f"{name}_series.csv"
            if name in result.over_time:
                write_whole(path, _series_csv(result.over_time[name]).encode())
            else:
                _discard(path)
        for section in result.sections:
            if isinstance(section, Table) and section.csv_name:
                write_whole(folder / section.csv_name, _csv(section).encode())
        write_whole(folder / "report.html", html_report(result).encode())
        write_whole(folder / "result.json", (json_text(result) + "\n").encode())
        if result.checks is not None:
            write_whole(folder / "junit.xml", junit_xml(result))
    except BaseException:
        for name in VERDICT_FILES:
            _discard(folder / name)
        raise
    for name in VERDICT_FILES:
        _discard(_previous(folder / name))
    return folder / "report.html"


def write_whole(path: Path, content: bytes) -> None:
    """The file appears whole or not at all. Raises InputError if it cannot be written."""
    partial = path.with_name(path.name + ".partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        partial.write_bytes(content)
        partial.replace(path)
    except BaseException as error:
        _discard(partial)
        if isinstance(error, OSError):
            raise _refusal(path, error) from None
        raise


def _refusal(path: Path, error: OSError) -> InputError:
    # Windows denies access to a file that another program has open.
    held = isinstance(error, PermissionError) and path.is_file()
    hint = f"; close any program that has {path.name} open, or choose another folder" if held else ""
    return InputError(f"{path}: cannot be written: {error.strerror}{hint}")


def _previous(path: Path) -> Path:
    return path.with_name(path.name + ".previous")


def _discard(path: Path) -> None:
    with suppress(OSError):
        path.unlink()


def _series_csv(series: Series) -> str:
    """As `series.table()`, but without pandas, which would take longer than the rest of the report."""
    instants = [
        (f"{datetime.fromtimestamp(series.start_s + time_s, UTC):%Y-%m-%dT%H:%M:%SZ}", repr(time_s))
        for time_s in series.time_s.astype(float).tolist()
    ]
    stations: list[tuple[str, ...]] = [(spreadsheet_safe(printable(name)),) for name in series.stations]
    keys = (instant + station for instant in instants for station in stations or [()])
    figures = (
        [None if value != value else value for value in each.ravel().tolist()]
        for each in series.columns.values()
    )
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["time", "time_s", *["station"] * bool(stations), *series.columns])
    writer.writerows(map(tuple.__add__, keys, zip(*figures, strict=True)))
    return text.getvalue()


def _csv(table: Table) -> str:
    text = io.StringIO()
    csv.writer(text).writerows(map(_csv_cell, row) for row in (table.columns, *table.rows))
    return text.getvalue()


def _csv_cell(cell: Cell) -> Cell:
    if isinstance(cell, str):
        return spreadsheet_safe(printable(cell))
    return None if isinstance(cell, float) and math.isnan(cell) else cell
