"""Whole lines of a CSV file as a task for pyarrow, which any process can do.

pyarrow gets the plain slabs: those in which every line is a row, and every number an ordinary one. Any other
is left to `CsvTable`, which knows the odd forms and the messages.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hil.errors import InputError

_LONGEST_CELL_BYTES = 2**17  # as the csv module allows
_NO_VALUE = ["", "NA", "N/A", "n/a", "#N/A", "NULL", "null", "None", "<NA>", "-"]


@dataclass(frozen=True)
class Slab:
    """The bytes from `start` up to `stop`. With no `encoding`, the file is ASCII as far as is known."""

    path: Path
    start: int
    stop: int
    encoding: str | None
    separator: str
    mark: str
    is_numeric: tuple[bool, ...]  # of each column; the others are kept as text

    def read(self) -> bytes:
        try:
            with open(self.path, "rb") as file:
                file.seek(self.start)
                return file.read(self.stop - self.start)
        except OSError as error:
            raise InputError(f"{self.path}: cannot be read: {error.strerror}") from None

    def parsed(self) -> Any:
        """A record batch with a row for each line, or None if the slab is not plain."""
        import pyarrow as pa
        from pyarrow import csv

        raw = self.read()
        has_quotes = b'"' in raw
        if not raw.endswith(b"\n") or (has_quotes and (raw.count(b'"') % 2 or b' "' in raw)):
            return None
        names = list(map(str, range(len(self.is_numeric))))
        number, text = pa.float64(), pa.string()
        try:
            if not raw.isascii():
                raw = raw.decode(self.encoding or "ascii").encode()
            table = csv.read_csv(
                pa.py_buffer(raw),
                csv.ReadOptions(use_threads=False, block_size=len(raw) + 1, column_names=names),
                csv.ParseOptions(delimiter=self.separator, ignore_empty_lines=False),
                csv.ConvertOptions(
                    check_utf8=False,
                    column_types={
                        name: number if is_numeric else text
                        for name, is_numeric in zip(names, self.is_numeric, strict=True)
                    },
                    null_values=_NO_VALUE,
                    decimal_point=self.mark,
                ),
            )
        except (UnicodeError, pa.ArrowInvalid):
            return None
        if has_quotes and table.num_rows != raw.count(b"\n"):
            return None
        return table.combine_chunks().to_batches()[0]


def split_before_open_quote(raw: bytes) -> tuple[bytes, bytes]:
    """The whole rows; and the last one, if a quoted cell of it goes on in the next slab."""
    end, quotes = len(raw), raw.count(b'"')
    while quotes % 2 and end and len(raw) - end < _LONGEST_CELL_BYTES:
        start = raw.rfind(b"\n", 0, end - 1) + 1
        end, quotes = start, quotes - raw.count(b'"', start, end)
    return (raw, b"") if quotes % 2 else (raw[:end], raw[end:])
