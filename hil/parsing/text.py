"""Text files as editors and spreadsheets save them."""

import codecs
import logging
import re
from collections.abc import Iterable, Iterator
from functools import cache
from pathlib import Path

from hil.errors import InputError

MAX_TEXT_BYTES = 256 * 2**20
WESTERN = "cp1252"
WESTERN_NOTE = "it is not Unicode, and was read in the Western Windows code page, cp1252"
_SAMPLE_BYTES = 2**20
# Western text has few accents in a row, where Cyrillic, Greek and East Asian text has whole words of them.
# Of the bytes 80 to 9F it uses only the euro, quotes, dashes, Š, Œ and Ž; DOS and Mac letters lie there.
_NOT_WESTERN = re.compile(rb"[\xa1-\xff]{4}|[\xc0-\xff]{3}|[\x81-\x83\x86-\x89\x8b\x8d\x8f\x90\x98\x9b\x9d]")
_UTF_8_LETTER = re.compile(rb"[\xc2-\xc5\xcc\xce][\x80-\xbf]|\xe2[\x80-\xbf]{2}")
# UTF-32 first: its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class UnknownEncodingError(InputError):
    """The bytes are not Unicode, and not Western Windows text either."""

    def __init__(self, path: str | Path, error: UnicodeDecodeError, lines_before: int = 0) -> None:
        self.line = lines_before + error.object[: error.start].count(b"\n") + 1
        super().__init__(
            f"{path}, line {self.line}: byte 0x{error.object[error.start]:02X} is not "
            f"{error.encoding.upper()} text; save the file as UTF-8"
        )

    def __reduce__(self) -> tuple[type[InputError], tuple[str]]:
        return InputError, (str(self),)


def detect_encoding(path: str | Path, encoding: str | None = None) -> str:
    """The codec to open the file with. A byte-order mark outranks `encoding`.

    Without either, the first bytes beyond ASCII tell UTF-8 from the Western Windows code page.
    """
    sample = read_bytes(path, _SAMPLE_BYTES)
    codec, lines_before = _codec_of(sample, encoding), 0
    is_open = codec == "utf-8" and encoding is None
    if is_open and sample.isascii():
        sample, lines_before = _first_beyond_ascii(_slabs(path))
    try:
        codecs.getincrementaldecoder(codec)().decode(sample)
    except UnicodeDecodeError as error:
        if is_open and _is_western(sample):
            return WESTERN
        raise UnknownEncodingError(path, error, lines_before) from None
    return codec


def begins_in_ascii(path: str | Path) -> bool:
    """If so, its beginning can be read before `detect_encoding` has searched the rest."""
    sample = read_bytes(path, _SAMPLE_BYTES)
    return sample.isascii() and _codec_of(sample, None) == "utf-8"


def read_text(path: str | Path, encoding: str | None = None) -> str:
    """The whole file, without its byte-order mark and with LF line ends.

    A file that is read in the Western Windows code page is reported to the logger `hil`, and so on stderr.
    """
    raw = read_bytes(path, MAX_TEXT_BYTES + 1)
    if len(raw) > MAX_TEXT_BYTES:
        raise InputError(f"{path}: larger than the {MAX_TEXT_BYTES // 2**20} MiB allowed for such a file")
    codec = _codec_of(raw, encoding)
    try:
        text = raw.decode(codec)
    except UnicodeDecodeError as error:
        if codec != "utf-8" or encoding is not None or not _is_western(raw):
            raise UnknownEncodingError(path, error) from None
        text = raw.decode(WESTERN)
        _note_western_once(str(path))
    # Some Windows tools leave a Ctrl-Z at the end, or a second mark at the start.
    return text.lstrip("\ufeff").removesuffix("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _is_western(raw: bytes) -> bool:
    """A file that is partly UTF-8 is damaged or mixed, and no one code page reads it."""
    return not _NOT_WESTERN.search(raw) and not _UTF_8_LETTER.search(raw)


@cache
def _note_western_once(path: str) -> None:
    logging.getLogger("hil").warning(
        "note: %r: %s; save it as UTF-8 if a name looks wrong", path, WESTERN_NOTE
    )


def _first_beyond_ascii(slabs: Iterable[bytes]) -> tuple[bytes, int]:
    """The first slab that is not ASCII, with the next, and the number of lines before it."""
    remaining, lines = iter(slabs), 0
    for slab in remaining:
        if not slab.isascii():
            return slab + next(remaining, b""), lines
        lines += slab.count(b"\n")
    return b"", 0


def _slabs(path: str | Path) -> Iterator[bytes]:
    with open(path, "rb") as file:
        yield from iter(lambda: file.read(_SAMPLE_BYTES), b"")


def read_bytes(path: str | Path, most: int) -> bytes:
    """The first `most` bytes. Raises InputError if the file cannot be read."""
    try:
        with open(path, "rb") as file:
            return file.read(most)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None


def _codec_of(raw: bytes, declared: str | None) -> str:
    for mark, codec in _MARKS:
        if raw.startswith(mark):
            return codec
    if declared is not None:
        try:
            "".encode(declared)
            return codecs.lookup(declared).name
        except LookupError:
            raise InputError(f"unknown encoding {declared!r}; examples are cp1252 and shift_jis") from None
    # Unmarked UTF-16 shows as a NUL in every other byte of mostly Latin text.
    head = raw[:4096]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 20:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"
