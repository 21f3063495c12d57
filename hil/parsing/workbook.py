"""Opens an Excel workbook with python-calamine, once it is known to be of a bounded size."""

import re
import struct
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from python_calamine import CalamineSheet, CalamineWorkbook, PasswordError, SheetTypeEnum, SheetVisibleEnum

from hil.errors import HilError, InputError

MAX_UNPACKED_BYTES = 512 * 2**20
MAX_SHEET_CELLS = 20_000_000  # calamine holds a sheet's whole rectangle, at 32 bytes a cell
_SLAB_BYTES = 2**22
_OVERLAP_BYTES = 512  # longer than a cell's tag, which may lie across two slabs
_FILLED_CELL = re.compile(rb"""<(?:\w+:)?c\s(?:[^>]*?\s)?r=["']([A-Za-z]+)(\d+)["'][^>]*(?<!/)>""")
# Record types of [MS-XLS]. Those of cells begin with a row and a column; MulRk ends with its last column.
_BOF, _MUL_RK, _FILE_PASS = 0x809, 0xBD, 0x2F
_XLS_CELLS = {0x06, _MUL_RK, 0xD6, 0xFD, 0x203, 0x204, 0x205, 0x27E}
_OTHER_WORKBOOKS = {"xl/workbook.bin": "a binary workbook", "content.xml": "an OpenDocument file"}


class Workbook:
    """`names` are those of its worksheets, and `visible` those that Excel shows."""

    def __init__(self, path: Path) -> None:
        self._path = path
        with self._errors_named(), path.open("rb") as file:
            if file.read(2) == b"PK":
                with tempfile.TemporaryFile() as checked:
                    _copy_checked(path, checked)
                    checked.seek(0)
                    self._book = CalamineWorkbook.from_filelike(checked)
            else:
                _check_size(path, path.stat().st_size)
                _check_xls_cells(path)
                file.seek(0)
                self._book = CalamineWorkbook.from_filelike(file)
        sheets = [sheet for sheet in self._book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
        self.names = [sheet.name for sheet in sheets]
        self.visible = [sheet.name for sheet in sheets if sheet.visible == SheetVisibleEnum.Visible]

    def sheet(self, name: str) -> CalamineSheet:
        with self._errors_named():
            return self._book.get_sheet_by_name(name)

    @contextmanager
    def _errors_named(self) -> Iterator[None]:
        try:
            yield
        except PasswordError:
            raise InputError(f"{self._path} is protected by a password; save it without one") from None
        except BaseException as error:
            # A panic in calamine is no Exception, and its class cannot be imported.
            is_damage = isinstance(error, Exception) or type(error).__name__ == "PanicException"
            if isinstance(error, HilError | MemoryError) or not is_damage:
                raise
            cause = error.strerror if isinstance(error, OSError) and error.strerror else str(error)[:120]
            raise InputError(f"{self._path} cannot be read as an Excel workbook: {cause}") from None


def _check_size(path: Path, size: int) -> None:
    if size > MAX_UNPACKED_BYTES:
        raise InputError(
            f"{path} unpacks to {size // 2**20:,} MiB, beyond the {MAX_UNPACKED_BYTES // 2**20} MiB allowed "
            "for a workbook; save the sheet as CSV"
        )


def _check_xls_cells(path: Path) -> None:
    """calamine fills the rectangles of all sheets of an .xls file as it opens it, so all count together."""
    import olefile

    with olefile.OleFileIO(str(path)) as file:
        records = b"".join(file.openstream(name).read() for name in ("Workbook", "Book") if file.exists(name))
    cells = rows = columns = at = 0
    while at + 8 <= len(records):
        kind, size, row, column = struct.unpack_from("<4H", records, at)
        at += 4 + size
        if kind == _FILE_PASS:  # the rest is enciphered, and calamine says so
            return
        if kind == _BOF:
            cells, rows, columns = cells + rows * columns, 0, 0
        elif kind in _XLS_CELLS:
            column = int.from_bytes(records[at - 2 : at], "little") if kind == _MUL_RK else column
            rows, columns = max(rows, row + 1), max(columns, column + 1)
    if (cells := cells + rows * columns) > MAX_SHEET_CELLS:
        raise InputError(
            f"{path}: its sheets span {cells:,} cells, beyond the {MAX_SHEET_CELLS:,} allowed; "
            "clear any stray cell, or save the sheet as CSV"
        )


def _copy_checked(path: Path, copy: IO[bytes]) -> None:
    """calamine gets only what was checked here: zipfile stops each part at the size that it declares."""
    with (
        zipfile.ZipFile(path) as source,
        zipfile.ZipFile(copy, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as to,
    ):
        names = {name.lower() for name in source.namelist()}
        for part, what in _OTHER_WORKBOOKS.items():
            if part in names:
                raise InputError(f"{path} is {what}; save it as .xlsx or CSV")
        if not any(name.endswith("workbook.xml") for name in names):
            raise InputError(f"{path} is a zip archive, and no workbook; unpack it")
        _check_size(path, sum(info.file_size for info in source.infolist()))
        for info in {info.filename: info for info in source.infolist()}.values():
            if info.filename.lower().endswith((".xml", ".rels")):
                with source.open(info) as part_in, to.open(info.filename, "w") as part_out:
                    _copy_xml(path, part_in, part_out)


def _copy_xml(path: Path, source: IO[bytes], copy: IO[bytes]) -> None:
    tail, last_column, last_row = b"", 0, 0
    while slab := source.read(_SLAB_BYTES):
        text = tail + slab
        if b"<!DOCTYPE" in text or b"<!ENTITY" in text:
            raise InputError(f"{path} declares XML entities, which no workbook needs; it was not read")
        if cells := _FILLED_CELL.findall(text):
            letters, digits = zip(*cells, strict=True)
            last_column = max(last_column, *map(_column_number, set(letters)))
            last_row = max(last_row, *map(int, set(digits)))
        if last_column * last_row > MAX_SHEET_CELLS:
            raise InputError(
                f"{path}: a sheet spans {last_row:,} rows by {last_column:,} columns, beyond the "
                f"{MAX_SHEET_CELLS:,} cells allowed; clear any stray cell, or save the sheet as CSV"
            )
        copy.write(slab)
        tail = text[-_OVERLAP_BYTES:]


def _column_number(letters: bytes) -> int:
    return sum((letter - 64) * 26**place for place, letter in enumerate(reversed(letters.upper()[:8])))
