"""The lines, words and file names of an OpenDSS script."""

import re
from collections.abc import Iterable, Iterator
from pathlib import Path

from hil.errors import InputError
from hil.parsing.text import MAX_TEXT_BYTES, UnknownEncodingError, read_bytes, read_text

Parameter = tuple[str, str]  # its name, empty if it goes by position, and its value

_QUOTES = (('"', '"'), ("'", "'"), ("[", "]"), ("(", ")"), ("{", "}"))
_QUOTED = "|".join(rf"\{start}([^\{end}]*)\{end}?" for start, end in _QUOTES)
_WORD = re.compile(rf"(?:{_QUOTED}|((?:(?!//)[^ \t,=!])*))[ \t]*([,=]?)[ \t]*")
_CONTROL_CHARACTER = re.compile(r"[\x00-\x08\x0a-\x1f]")


def lines_of(path: Path) -> Iterator[tuple[int, str]]:
    """Numbered, without block comments. What is not Unicode is read as Windows' Western code page."""
    raw = read_bytes(path, MAX_TEXT_BYTES)
    if 0 < raw.count(0) < len(raw) / 4 and not raw.startswith(
        (b"\xff\xfe", b"\xfe\xff")
    ):  # stray ones, which OpenDSS passes over; UTF-16 has far more
        text = _decoded(raw.replace(b"\0", b" "))
    else:
        try:
            text = read_text(path)
        except UnknownEncodingError:
            text = _decoded(raw)
    in_comment = False
    for number, line in enumerate(text.split("\n"), start=1):
        in_comment = in_comment or line.lstrip().startswith("/*")
        if not in_comment:
            yield number, line
        in_comment = in_comment and "*/" not in line


def _decoded(raw: bytes) -> str:
    try:
        text = raw.decode("utf-8-sig")
    except UnicodeDecodeError:
        text = raw.decode("cp1252", "replace")
    return re.sub(r"\r\n?", "\n", text).removesuffix("\x1a")


def parameters_of(line: str) -> list[Parameter]:
    """Up to a comment or, as in OpenDSS, the first empty value."""
    text, position, name = line.strip(), 0, ""
    found: list[Parameter] = []
    while word := _WORD.match(text, position):
        value, position = "".join(filter(None, word.groups()[:-1])), word.end()
        if not value:
            break
        if word.groups()[-1] == "=" and not name:
            name = value
        else:
            found.append((name, value))
            name = ""
    return found


def quoted(value: str) -> str:
    """As one word, whatever it holds."""
    if not _CONTROL_CHARACTER.search(value):
        for start, end in _QUOTES:
            if end not in value:
                return start + value + end
    raise InputError(f"{value[:40]!r} is no value that OpenDSS can read")


def completed(word: str, names: Iterable[str], what: str) -> str:
    """The name that a word stands for: itself, or else the first that begins with it."""
    matches = [name for name in names if name.startswith(word.lower())]
    if not matches:
        raise InputError(f"{word[:40]!r} is no {what}")
    return word.lower() if word.lower() in matches else matches[0]


def found_from(folder: Path, name: str) -> Path:
    """As Windows finds it: with either slash, and in any case of letters. It may not exist."""
    path = folder
    for part in Path(name.strip().replace("\\", "/")).parts:
        if not (path / part).exists() and path.is_dir():
            alike = sorted(each.name for each in path.iterdir() if each.name.casefold() == part.casefold())
            if len(alike) > 1:
                raise InputError(f"{name} could be {' or '.join(alike)}")
            part = alike[0] if alike else part
        path = path / part
    return path


def file_from(folder: Path, name: str, ending: str = "") -> Path:
    """A file that exists, with the ending added if it must be."""
    for path in (found_from(folder, name), found_from(folder, name + ending)):
        if path.is_file():
            return path
    raise InputError(f"there is no file {name} in {folder}")
