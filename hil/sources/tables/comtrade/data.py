"""The samples of a COMTRADE record as they are stored, a block at a time."""

from collections.abc import Iterator
from dataclasses import dataclass
from io import TextIOWrapper
from itertools import islice
from typing import BinaryIO

import numpy as np
from numpy.typing import NDArray

from hil.errors import InputError
from hil.parsing.csv_lines import MAX_LINE_CHARACTERS
from hil.parsing.numbers import parse_numbers
from hil.parsing.table import CellError
from hil.sources.tables.comtrade.configuration import DATA_TYPES, RecordDescription
from hil.sources.tables.comtrade.files import ComtradeFiles
from hil.sources.tables.format import BITS_A_WORD

_BLOCK_CELLS = 200_000
_NO_ASCII_VALUE, _NO_STAMP = 99999, 2**32 - 1


@dataclass(frozen=True)
class StoredSamples:
    """NaN where a stamp or a count is missing."""

    numbers: NDArray[np.float64]  # (n,)
    stamps: NDArray[np.float64]  # (n,)
    counts: NDArray[np.float64]  # (n, analogs)
    bits: NDArray[np.uint8]  # (n, digitals)


def stored_samples(files: ComtradeFiles, record: RecordDescription) -> Iterator[StoredSamples]:
    """Up to the last whole sample. Raises InputError with the place and the cause."""
    rows = max(1, _BLOCK_CELLS // (2 + len(record.analogs) + len(record.digitals)))
    try:
        with files.data.open("rb") as file:
            file.seek(files.data_offset)
            yield from (
                _ascii(file, record, rows, files)
                if record.data_type == "ASCII"
                else _binary(file, record, rows)
            )
    except OSError as error:
        raise InputError(f"{files.data}: cannot be read: {error.strerror}") from None


def _binary(file: BinaryIO, record: RecordDescription, rows: int) -> Iterator[StoredSamples]:
    count_type, words = np.dtype(DATA_TYPES[record.data_type]), -(-len(record.digitals) // BITS_A_WORD)
    sample = np.dtype(
        [
            ("number", "<u4"),
            ("stamp", "<u4"),
            ("counts", count_type, (len(record.analogs),)),
            ("bits", "u1", (2 * words,)),
        ]
    )
    no_value = np.iinfo(count_type).min if count_type.kind == "i" else np.finfo(count_type).min
    while len(raw := file.read(rows * sample.itemsize)) >= sample.itemsize:
        block = np.frombuffer(raw, sample, len(raw) // sample.itemsize)
        with np.errstate(invalid="ignore"):  # a signalling NaN
            counts = block["counts"].astype(np.float64)
        yield StoredSamples(
            block["number"].astype(np.float64),
            np.where(block["stamp"] == _NO_STAMP, np.nan, block["stamp"]),
            np.where(counts == no_value, np.nan, counts),
            np.unpackbits(block["bits"], axis=1, bitorder="little")[:, : len(record.digitals)],
        )


def _ascii(
    file: BinaryIO, record: RecordDescription, rows: int, files: ComtradeFiles
) -> Iterator[StoredSamples]:
    first_bit = 2 + len(record.analogs)
    width = first_bit + len(record.digitals)
    # In the 2013 edition a missing value is an empty field, and 99999 may be a real one.
    is_marked = np.array([record.edition < 2013 or each.largest < _NO_ASCII_VALUE for each in record.analogs])
    remaining, before = _ascii_rows(file, width, files, record.samples), 0
    while block := list(islice(remaining, rows)):
        try:
            values = parse_numbers([cell for row in block for cell in row], ".").reshape(-1, width)
        except CellError as error:
            raise InputError(
                f"{files.data}, sample {before + error.position // width + 1}: {error}"
            ) from None
        counts, bits = values[:, 2:first_bit], values[:, first_bit:]
        if (wrong := ((bits != 0) & (bits != 1)).any(axis=1)).any():
            raise InputError(
                f"{files.data}, sample {before + wrong.argmax() + 1}: a digital channel is 0 or 1"
            )
        counts = np.where((counts == _NO_ASCII_VALUE) & is_marked, np.nan, counts)
        yield StoredSamples(values[:, 0], values[:, 1], counts, bits.astype(np.uint8))
        before += len(block)


def _ascii_rows(file: BinaryIO, width: int, files: ComtradeFiles, samples: int) -> Iterator[list[str]]:
    """A last line without an end may be cut short, unless it is the last that the configuration promises."""
    encoding = "utf-16" if file.read(2) in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
    file.seek(files.data_offset)
    with TextIOWrapper(file, encoding, errors="replace") as text:
        lines = (
            line for line in iter(lambda: text.readline(MAX_LINE_CHARACTERS), "") if line.strip(" \t\n\x1a\0")
        )
        for number, line in enumerate(lines, 1):
            cells = line.strip(" \t\n\x1a\0").split(",")
            if (
                not line.endswith("\n")
                and len(line) < MAX_LINE_CHARACTERS
                and (number < samples or len(cells) < width)
            ):
                return
            if len(cells) < width or any(cells[width:]):
                raise InputError(
                    f"{files.data}, sample {number}: {len(cells)} fields, where its configuration has {width}"
                )
            yield cells[:width]
