"""The files that SOURCEs name: single ones, wildcards and folders."""

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path

from hil.errors import InputError
from hil.parsing.table_files import WORKBOOK_MARKS, refuse_other_formats
from hil.parsing.text import read_bytes
from hil.sources.captures.reader import Kind, capture_kind
from hil.sources.reading.part import Unread
from hil.sources.tables.comtrade.files import is_comtrade
from hil.sources.tables.ordering import LateRows, Records

MAX_FILES = 100_000  # ten weeks of one a minute

# Their frames would be found, but as damaged raw frames among the packets' headers.
_OTHER_CAPTURES = (b"snoop\0", b"GMBU", b"XCP\0", b"\x34\xcd\xb2\xa1", b"\xa1\xb2\xcd\x34")
# What lies beside recordings and holds no frames of its own. Anything else is read, or reported.
_OTHER_ENDINGS = (
    *(".toml", ".md", ".json", ".html", ".pdf", ".png", ".jpg", ".svg", ".md5", ".sha256"),
    *(".hdr", ".inf", ".journal", ".part", "thumbs.db", "desktop.ini"),
)
_OTHER_BEGINNINGS = ("readme", "license", "licence", "~$")


@dataclass
class FileList:
    paths: list[Path] = field(default_factory=list)
    in_folders: set[Path] = field(default_factory=set)
    passed_over: list[Path] = field(default_factory=list)
    unread: list[Unread] = field(default_factory=list)
    late: dict[Path, LateRows] = field(default_factory=dict)  # by each table's first file
    known_late: Mapping[Path, Records] = field(default_factory=dict)  # from an earlier reading

    def give_up(self, path: Path, error: InputError, start_ns: int | None = None) -> None:
        """A file that was named must be read. One of a folder is reported, and the others are read."""
        if path not in self.in_folders:
            raise error
        reason = str(error).removeprefix(str(path))
        reason = reason[2:] if reason[:2] in (": ", ", ") else f"it{reason}" if reason[:1] == " " else reason
        self.unread.append(Unread(str(path), reason.rstrip("."), start_ns))

    @property
    def notes(self) -> list[str]:
        if not self.passed_over:
            return []
        names, more = ", ".join(path.name for path in self.passed_over[:5]), len(self.passed_over) - 5
        return [f"Passed over, as no recordings: {names}{f' and {more:,} more' * (more > 0)}."]


def list_files(names: Sequence[str]) -> FileList:
    if not all(name.strip() for name in names):
        raise InputError("a SOURCE is empty; give a file or an address")
    files, paths = FileList(), dict[Path, Path]()
    for path in islice((path for name in names for path in _named(Path(name), files)), MAX_FILES + 1):
        if paths.setdefault(path.resolve(), path) is not path:
            raise InputError(f"{path} is given twice")
    if len(paths) > MAX_FILES:
        raise InputError(f"the sources are more than {MAX_FILES:,} files; give a part of them")
    # A wildcard or a folder finds both parts of a COMTRADE record.
    records = {path.with_suffix("") for path in paths if path.suffix.lower() == ".cfg" and is_comtrade(path)}
    files.paths = [
        given
        for path, given in paths.items()
        if path.suffix.lower() != ".dat" or path.with_suffix("") not in records
    ]
    return files


def _named(path: Path, files: FileList) -> Iterator[Path]:
    # Windows shells leave wildcards to the program.
    matches = [path] if path.exists() or not path.name else sorted(path.parent.glob(path.name))
    if not matches:
        hint = "; a live source is written tcp://HOST:PORT?id=N" * (":" in path.name)
        raise InputError(f"{path}: no such file{hint}")
    for match in matches:
        if match.is_dir():
            before = len(files.in_folders)
            yield from _within(match, files)
            if len(files.in_folders) == before:
                raise InputError(f"{match} is a folder with no recordings in it")
        elif match.is_file():
            yield match
        else:
            raise InputError(f"{match} is not an ordinary file; save it first")


def _within(top: Path, files: FileList) -> Iterator[Path]:
    def unlisted(error: OSError) -> None:
        if Path(error.filename) == top:
            raise InputError(f"cannot read {top}: {error.strerror}")
        files.unread.append(Unread(str(error.filename), f"the folder cannot be listed: {error.strerror}"))

    seen = {top.resolve()}
    for parent, folders, names in os.walk(top, onerror=unlisted, followlinks=True):
        for folder in [Path(parent, name) for name in folders]:
            if folder.name.startswith(".") or folder.resolve() in seen:
                folders.remove(folder.name)
            elif os.path.isfile(folder / "report.html") and os.path.isfile(folder / "result.json"):
                files.passed_over.append(folder)  # an --out folder, whose tables are results
                folders.remove(folder.name)
            seen.add(folder.resolve())
        folders.sort()
        for path in (Path(parent, name) for name in sorted(names) if not name.startswith(".")):
            if path.name.lower().endswith(_OTHER_ENDINGS) or path.name.lower().startswith(_OTHER_BEGINNINGS):
                files.passed_over.append(path)
            elif path.is_file():
                files.in_folders.add(path)
                yield path
            else:
                files.unread.append(Unread(str(path), "it is not an ordinary file"))


def kind_of(path: Path) -> Kind | None:
    """The kind of capture, or None for a table. Raises InputError if it is plainly neither."""
    head = read_bytes(path, 1024)
    if head.startswith(_OTHER_CAPTURES):
        raise InputError(f"{path} is a capture in another format; save it as pcapng in Wireshark")
    if head.startswith(WORKBOOK_MARKS) or is_comtrade(path):
        refuse_other_formats(path)
        return None
    if kind := capture_kind(path):
        return kind
    refuse_other_formats(path)
    is_binary = sum(0 < byte < 9 for byte in head) > 10
    if is_binary and not head.startswith((b"PAR1", b"\xff\xfe", b"\xfe\xff")):
        raise InputError(f"{path} is not pcap, pcapng, raw C37.118 frames, CSV, Parquet, Excel or COMTRADE")
    return None
