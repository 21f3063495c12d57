"""Reads pcap, pcapng, raw frames and their text forms, gzipped or not, in bounded memory."""

import gzip
import os
import zlib
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing
from io import BufferedIOBase
from itertools import chain
from pathlib import Path
from typing import BinaryIO, Literal

import numpy as np

from hil.errors import InputError
from hil.sources.captures import pcap, pcapng
from hil.sources.captures.connection_tester import is_soap, read_connection_tester
from hil.sources.captures.flows import Chunk, Flow
from hil.sources.captures.hex_dump import plain_text, read_hex_dump
from hil.sources.captures.network import Dissector
from hil.sources.captures.packets import CutShortError, DamagedFileError, Packets
from hil.sources.captures.recognition import Probe, ends_with_a_frame, is_framed, opens_like_a_frame
from hil.sources.captures.serial_lines import SerialLines
from hil.sources.captures.streams import Streams
from pmu_emulator.c37118 import encode

SLAB_BYTES = 2 << 20
# Each flow of a slab has a fixed cost, so many flows get larger slabs: about 1,000 frames of each.
_FLOWS_A_SLAB = 16
_MOST_SLABS_AT_ONCE = 8
GZIP_MAGIC = b"\x1f\x8b"
_TEXT_HEAD_BYTES = _LONGEST_FRAME_BYTES = 64 << 10
MAX_TEXT_BYTES = 32 << 20  # a hex dump or XML file is read whole

Kind = Literal["pcap", "pcapng", "raw", "hex", "xml"]


def capture_kind(path: str | Path) -> Kind | None:
    """What the file is by its content, whatever its name; None if it is not a capture."""
    with closing(slabs_of_file(path)) as slabs:
        return _kind(_head(path, slabs))


def read_capture(path: str | Path, warn: Callable[[str], None] | None = None) -> Iterator[Chunk]:
    """The C37.118 flows of a capture. A damaged file is read up to the damage, and `warn` is told."""
    reader = CaptureReader(str(path))
    yield from reader.chunks(path)
    yield from reader.finish()
    if warn:
        for note in reader.notes:
            warn(note)


class CaptureReader:
    """Reads consecutive files as one capture: TCP streams and IP fragments go on from one to the next."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._dissector, self._serial_lines, self._streams = Dissector(), SerialLines(), Streams()
        self._problems: list[tuple[str, str]] = []  # each with its file
        self._has_found = False
        self._file: BinaryIO | None = None
        self._last_ns: int | None = None
        self._raw_end = "", b""  # a file, and the last bytes
        self._cut_short: list[tuple[str, str, int | None]] = []  # it matters once a later file has packets
        self.abandoned: list[tuple[str, str, int | None]] = []  # files whose rest is missing: why, and since

    @property
    def notes(self) -> list[str]:
        return [f"{name} {problem}." for name, problem in self._all_problems()]

    @property
    def share_of_file(self) -> float:
        """How much has been read of the latest one."""
        if self._file is None or self._file.closed:
            return 1.0
        return min(1.0, self._file.tell() / max(1, os.fstat(self._file.fileno()).st_size))

    def chunks(self, path: str | Path, skipped: int = 0) -> Iterator[Chunk]:
        """After its first `skipped` packets."""
        with closing(slabs_of_file(path, self._opened)) as slabs:
            head, self._last_ns = _head(path, slabs), None
            try:
                for chunk in self._chunks(path, head, chain([head], slabs), skipped):
                    self._has_found = True
                    yield chunk
            except DamagedFileError as damage:
                self._problems.append((str(path), f"{damage}, and was read up to there"))
                # One that lacks even its first packet has no time, and so may lie between others.
                may_be_last = isinstance(damage, CutShortError) and self._last_ns is not None
                files = self._cut_short if may_be_last else self.abandoned
                files.append((str(path), f"it {damage}", self._last_ns))

    def finish(self) -> Iterator[Chunk]:
        """After the last file."""
        chunks = list(self._streams.finish())
        if not (chunks or self._has_found):
            nothing = f"{self._name} holds no C37.118 traffic over TCP, UDP or a serial line"
            raise InputError("; it ".join([nothing, *(problem for _, problem in self._all_problems()[:3])]))
        yield from chunks

    def _opened(self, file: BinaryIO) -> None:
        self._file = file

    def _all_problems(self) -> list[tuple[str, str]]:
        dissector, problems = self._dissector, []
        if dissector.snapped:
            problems.append(
                f"lacks the end of {dissector.snapped} packets: capture with a larger snapshot length"
            )
        if dissector.unknown_links:
            links = ", ".join(map(str, sorted(dissector.unknown_links)[:5]))
            problems.append(f"has packets of link type {links}, which were skipped as unsupported")
        return [*self._problems, *((self._name, problem) for problem in problems)]

    def _chunks(self, path: str | Path, head: bytes, slabs: Iterator[bytes], skipped: int) -> Iterator[Chunk]:
        match _kind(head):
            case "pcap":
                return self._reassembled(pcap.read_pcap(head, self._joined(slabs)), skipped)
            case "pcapng":
                return self._reassembled(pcapng.read_pcapng(self._joined(slabs)), skipped)
            case "raw":
                return _raw(self._seamed(str(path), head, slabs))
            case "hex":
                return _raw(self._spelt_out(path, _whole_text(path, slabs)))
            case "xml":
                return _raw([_configuration_frame(path, _whole_text(path, slabs))])
        kinds = "pcap, pcapng, raw or hex C37.118 frames, or PMU Connection Tester's XML"
        raise InputError(f"{path} is {f'not {kinds}' if head else 'empty'}")

    def _seamed(self, path: str, head: bytes, slabs: Iterator[bytes]) -> Iterator[bytes]:
        """Raw frames may be cut anywhere. But then the next file begins with the rest of the frame."""
        former, end = self._raw_end
        if end and is_framed(head, 2) and not ends_with_a_frame(end):
            self.abandoned.append((former, "it is cut short in the middle of a frame", None))
        for slab in slabs:
            end = (end + slab[-_LONGEST_FRAME_BYTES:])[-_LONGEST_FRAME_BYTES:]
            self._raw_end = path, end
            yield slab

    def _joined(self, slabs: Iterator[bytes]) -> Iterator[bytes]:
        held: list[bytes] = []
        try:
            for slab in slabs:
                held.append(slab)
                if len(held) >= min(self._streams.wanted_flows / _FLOWS_A_SLAB, _MOST_SLABS_AT_ONCE):
                    joined, held = b"".join(held), []
                    yield joined
        except DamagedFileError:
            yield b"".join(held)
            raise
        if held:
            yield b"".join(held)

    def _reassembled(self, batches: Iterator[Packets], skipped: int) -> Iterator[Chunk]:
        self._streams.begin_file()
        repeats = skipped > 0  # the last file's end, so that nothing is missing between them
        for batch in batches:
            packets, skipped = batch.after(skipped), max(skipped - len(batch.starts), 0)
            if len(batch.starts):
                self.abandoned += [] if repeats else self._cut_short
                self._last_ns, self._cut_short = max(int(batch.time_ns[-1]), 0), []
            yield from self._streams.add(self._dissector.segments(packets))
            if segments := self._serial_lines.segments(packets):
                yield from self._streams.add(segments)

    def _spelt_out(self, path: str | Path, text: bytes) -> Iterator[bytes]:
        data, skipped = read_hex_dump(text)
        if skipped:
            lines = f"{len(skipped):,}, from line {skipped[0]}"
            self._problems.append(
                (str(path), f"has lines that are not hex bytes, which were skipped: {lines}")
            )
        return (data[start : start + SLAB_BYTES] for start in range(0, len(data), SLAB_BYTES))


def _kind(head: bytes) -> Kind | None:
    if head[:4] in pcap.MAGICS:
        return "pcap"
    if head.startswith(pcapng.MAGIC):
        return "pcapng"
    if opens_like_a_frame(head) or Probe().verdict(head):
        return "raw"
    if is_soap(plain_text(head[:_TEXT_HEAD_BYTES])):
        return "xml"
    spelt = read_hex_dump(head[:_TEXT_HEAD_BYTES]).data
    return "hex" if is_framed(spelt, 1) or Probe().verdict(spelt) else None


def _whole_text(path: str | Path, slabs: Iterator[bytes]) -> bytes:
    text = bytearray()
    try:
        for slab in slabs:
            text += slab
            if len(text) > MAX_TEXT_BYTES:
                raise InputError(
                    f"{path} is larger than the {MAX_TEXT_BYTES >> 20} MiB allowed for hex or XML"
                )
    except DamagedFileError as damage:
        raise InputError(f"{path} {damage}") from None
    return bytes(text)


def _configuration_frame(path: str | Path, text: bytes) -> bytes:
    try:
        return encode(read_connection_tester(text))
    except ValueError as error:
        raise InputError(f"{path} cannot be read as PMU Connection Tester's configuration: {error}") from None


def _raw(slabs: Iterable[bytes]) -> Iterator[Chunk]:
    return (Chunk(Flow("raw"), slab, np.array([len(slab)], np.int64), None) for slab in slabs)


def _head(path: str | Path, slabs: Iterator[bytes]) -> bytes:
    try:
        return next(slabs, b"")
    except DamagedFileError as damage:
        raise InputError(f"{path} {damage}") from None


def slabs_of_file(path: str | Path, opened: Callable[[BinaryIO], None] = lambda _: None) -> Generator[bytes]:
    """Unpacked, if it is gzipped."""
    try:
        with open(path, "rb") as file:
            opened(file)
            yield from _slabs_of(gzip.GzipFile(fileobj=file) if file.peek(2).startswith(GZIP_MAGIC) else file)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}") from None


def _slabs_of(file: BufferedIOBase) -> Iterator[bytes]:
    parts: list[bytes] = []
    size, damaged = 0, False
    try:
        # Unlike read, read1 does not lose what it had unpacked when it meets the damage.
        while part := file.read1(SLAB_BYTES - size):
            parts.append(part)
            size += len(part)
            if size == SLAB_BYTES:
                yield b"".join(parts)
                parts, size = [], 0
    except (EOFError, zlib.error, gzip.BadGzipFile):
        damaged = True
    if parts:
        yield b"".join(parts)
    if damaged:
        raise DamagedFileError("is a gzip file that is cut short or damaged")
