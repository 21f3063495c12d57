"""Opens a CSV file or an Excel workbook, told by its content."""

from collections.abc import Callable
from pathlib import Path

from hil.errors import InputError
from hil.parsing.csv_table import CsvTable, SlabMapper
from hil.parsing.options import ReadOptions
from hil.parsing.text import read_bytes
from hil.parsing.text_table import USUAL_SEARCH, HeaderSearch, HeaderTest, TextTable
from hil.parsing.timestamps import TimeParser

WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_OTHER_FORMATS = {
    (b"\x1f\x8b", b"7z\xbc\xaf", b"\xfd7zXZ", b"Rar!\x1a"): "compressed; unpack it",
    (b"\x89HDF",): "an HDF5 file; export it as CSV",
    (b"MATLAB ",): "a MATLAB file; export it as CSV",
    (b"<?xml", b"<html", b"<!DOCTYPE", b"<table"): "XML or HTML; if Excel opens it, save it as .xlsx or CSV",
}


def refuse_other_formats(path: Path) -> None:
    """Raises InputError, with what to do, for a format that is known and not read."""
    head = read_bytes(path, 16).removeprefix(b"\xef\xbb\xbf")
    for marks, what in _OTHER_FORMATS.items():
        if head.startswith(marks):
            raise InputError(f"{path} is {what}")


def open_text_table(
    path: Path,
    is_header: HeaderTest,
    make_time_parser: Callable[..., TimeParser],
    options: ReadOptions,
    *,
    is_a_log: bool = False,
    search: HeaderSearch = USUAL_SEARCH,
    mapper: SlabMapper = map,
) -> TextTable:
    """The file as a table whose header has been found. `CsvTable` explains the arguments.

    Raises:
        InputError: It is empty, damaged, too large, or of another format.
    """
    refuse_other_formats(path)
    decimal = options.decimal
    if read_bytes(path, 4).startswith(WORKBOOK_MARKS):
        from hil.parsing.sheet_table import SheetTable

        return SheetTable(
            path, is_header, make_time_parser, name=options.sheet, decimal=decimal, search=search
        )
    return CsvTable(
        path,
        is_header,
        make_time_parser,
        encoding=options.encoding,
        decimal=decimal,
        is_a_log=is_a_log,
        search=search,
        mapper=mapper,
    )
