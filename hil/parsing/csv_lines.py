"""The lines of a CSV file: as text, or as ranges of bytes that can be read in any order."""

import io
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import BinaryIO

from hil.errors import InputError
from hil.parsing.text import UnknownEncodingError, begins_in_ascii, detect_encoding

MAX_LINE_CHARACTERS = 4 * 2**20
_UNDECODED = re.compile("[\udc80-\udcff]")
_ENCODING_ADVICE = "give its encoding, such as --encoding cp1251, or save the file as UTF-8"
_LINES_A_PROBE = 3


class CsvLines:
    """`encoding` is None while all is ASCII, and `last` is the latest line that `texts` gave."""

    def __init__(self, path: Path, encoding: str | None) -> None:
        self.path, self.last = path, ""
        self.encoding = self._detected(encoding) if encoding or not begins_in_ascii(path) else None
        with self._opened() as file:
            self.size = file.seek(0, io.SEEK_END)

    def texts(self, raw: bytes | None = None, first_line: int = 1) -> Iterator[str]:
        """The lines of the file, or those of a part of it."""
        if raw is not None and not raw.isascii():
            self.settle_encoding()
        with self._opened() if raw is None else io.BytesIO(raw) as source:
            file = io.TextIOWrapper(source, self.encoding or "ascii", "surrogateescape")
            for number, line in enumerate(iter(partial(file.readline, MAX_LINE_CHARACTERS), ""), first_line):
                if len(line) >= MAX_LINE_CHARACTERS:
                    raise InputError(f"{self.path}, line {number}: longer than any table's line")
                self.last = line
                if line.endswith("\n"):
                    self.check_last(number)
                yield line.lstrip("\ufeff").rstrip("\x1a\0")

    def settle_encoding(self) -> None:
        self.encoding = self.encoding or self._detected(None)

    def check_last(self, number: int) -> None:
        if not self.last.isascii() and _UNDECODED.search(self.last):
            raise InputError(f"{self.path}, line {number}: not plain text; {_ENCODING_ADVICE}")

    def offset_after(self, lines: int) -> int | None:
        """None where a line feed's byte does not mark the end of each line, as in UTF-16."""
        if b"0,\n".decode(self.encoding or "ascii", "replace") != "0,\n":
            return None
        with self._opened() as file:
            top = [file.readline(MAX_LINE_CHARACTERS) for _ in range(lines + 1)]
        return None if any(b"\r" in line[:-2] for line in top) else sum(map(len, top[:-1]))

    def ranges(self, start: int, size: int) -> Iterator[tuple[int, int]]:
        """Whole lines of about `size` bytes. The last range is never short, unless it is the only one."""
        with self._opened() as file:
            while start < self.size:
                file.seek(start + size)
                stop = start + size + len(file.readline(MAX_LINE_CHARACTERS))
                stop = self.size if self.size - stop < size // 4 else stop
                yield start, stop
                start = stop

    def probes(self, start: int, shares: Sequence[float]) -> list[str]:
        """A few whole lines at each rising share of the way from `start` to the last line; none twice."""
        found: dict[int, bytes] = {}
        with self._opened() as file:
            file.seek(start)
            width = len(file.readline(MAX_LINE_CHARACTERS))
            last = max(start, self.size - 2 * _LINES_A_PROBE * width)
            for share in shares:
                if file.seek(start + round(share * (last - start))) > start:
                    file.readline(MAX_LINE_CHARACTERS)
                for _ in range(_LINES_A_PROBE * (10 if share == 1 else 1)):
                    at = file.tell()
                    found[at] = file.readline(MAX_LINE_CHARACTERS)
        lines = (found[at] for at in sorted(found) if found[at].endswith(b"\n"))
        return [line.decode(self.encoding or "ascii", "replace") for line in lines]

    def _detected(self, encoding: str | None) -> str:
        try:
            return detect_encoding(self.path, encoding)
        except UnknownEncodingError as error:
            raise InputError(f"{str(error).partition('; save')[0]}; {_ENCODING_ADVICE}") from None

    @contextmanager
    def _opened(self) -> Iterator[BinaryIO]:
        try:
            with open(self.path, "rb") as file:
                yield file
        except UnicodeError:
            raise InputError(f"{self.path}: not {self.encoding} text; {_ENCODING_ADVICE}") from None
        except OSError as error:
            raise InputError(f"{self.path}: cannot be read: {error.strerror}") from None
