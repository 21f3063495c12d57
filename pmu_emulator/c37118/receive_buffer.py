"""Finds frames in a byte stream, wherever it is cut and whatever lies between them.

Any SYNC may start a frame, and a false one may claim 64 kB: a minute of a slow stream. So all claims are
followed at once, and the first to end in a good checksum wins. That neither stalls nor depends on the
cutting. Each claim costs constant time and expires within 64 kB, so time is linear and memory bounded.
"""

import re
from collections.abc import Callable, Container
from heapq import heappop, heappush

import numpy as np

from pmu_emulator.c37118.checksum import SpanChecker, checksums
from pmu_emulator.c37118.envelope import (
    HEAD,
    MAX_FRAME_BYTES,
    MIN_FRAME_BYTES,
    PREFIX_BYTES,
    SYNC,
    VERSION_2024,
    VERSIONS,
    FrameType,
)
from pmu_emulator.c37118.frames import CommandCode, Discarded

_SECOND_BYTES = bytes(
    [kind << 4 | version for kind in FrameType for version in VERSIONS]
    + [kind << 4 | VERSION_2024 for kind in range(16)]
)
_CLAIM = re.compile(b"%c(?=[%s]..)" % (SYNC, re.escape(_SECOND_BYTES)), re.DOTALL)
_EXTENDED_COMMAND = re.compile(rb"\xaa[\x41\x42].{12}\x00%c" % CommandCode.EXTENDED, re.DOTALL)
_FIRST_LOOK = 48  # frames checked one by one before whole slabs are, so that a short run wastes nothing
_FIRST_LOOK_BYTES = 1 << 16
_SLAB_BYTES = 1 << 21


class ReceiveBuffer:
    """`expected` holds the prefixes of known data frames; `unchecked` admits frames that have no CRC."""

    def __init__(
        self, expected: Container[bytes] = (), unchecked: Callable[[bytes], bool] = lambda head: False
    ) -> None:
        self._expected = expected
        self._unchecked = unchecked
        self._bytes: bytes | bytearray = b""
        self._spans = SpanChecker()
        self._claims: list[tuple[int, int]] = []  # a heap of (end, start)
        # Positions count all the bytes ever added.
        self._first = 0  # of _bytes[0]
        self._searched: int | None = None  # claims are known up to here; None on a frame boundary
        self._damaged = 0  # known data frames that failed since `taken`
        self._damaged_bytes = 0  # the size of such a frame
        self._failed_end = 0  # of the last claim that failed
        self._abutting = self._abutting_bytes = 0  # failed claims since `taken` that began where one ended
        self.taken = 0  # all before this has been handed out
        self.end = 0

    def add(self, data: bytes | bytearray | memoryview) -> None:
        if not self._bytes and isinstance(data, bytes):
            self._bytes = data  # whole frames are then never copied
        else:
            self._bytes = self._bytes or bytearray()
            self._bytes += data
        self.end = self._first + len(self._bytes)

    def take(self, *, final: bool = False) -> bytes | Discarded | None:
        """The next frame, run of known data frames or stretch of rubbish; None if more must come first."""
        found = self._next(final)
        if found is None:
            self._shrink()
        return found

    def _next(self, final: bool) -> bytes | Discarded | None:
        if self._searched is None:
            size = self._trusted_size()
            if size and self.end - self.taken < size and not final:
                return None
            if size and (run := self._run(size)):
                return self._take_to(self.taken + run)
            self._searched = self.taken
        found = self._search()
        if found is None:
            return self._discard_to(self.end) if final and self.taken < self.end else None
        end, start = found
        if start == self.taken:
            return self._take_to(end)
        return self._discard_to(start)

    def _trusted_size(self) -> int:
        """How many bytes to wait for at a boundary without looking for frames inside them, if any."""
        at = self.taken - self._first
        head = bytes(self._bytes[at : at + HEAD.size + 2])
        if len(head) < MIN_FRAME_BYTES:
            return MIN_FRAME_BYTES
        # An extended command's payload is the user's, and may well be a frame.
        if head[:PREFIX_BYTES] in self._expected or _EXTENDED_COMMAND.match(head):
            return max(MIN_FRAME_BYTES, int.from_bytes(head[2:4]))
        return 0

    def _run(self, size: int) -> int:
        """The length of the intact frames that start here and share the first one's prefix."""
        start = self.taken - self._first
        prefix = bytes(self._bytes[start : start + PREFIX_BYTES])
        available = (self.end - self.taken) // size if int.from_bytes(prefix[2:4]) == size else 0
        if prefix not in self._expected:
            available = min(available, 1)
        count = 0
        while count < min(available, _FIRST_LOOK, max(1, _FIRST_LOOK_BYTES // size)):
            at = start + count * size
            if not (self._bytes.startswith(prefix, at) and self._spans.intact(self._bytes, at, at + size)):
                return count * size
            count += 1
        while count < available:
            step = min(available - count, 512 * count, _SLAB_BYTES // size)
            good = _leading_intact(self._bytes, start + count * size, step, prefix)
            count += good
            if good < step:
                break
        return count * size

    def _search(self) -> tuple[int, int] | None:
        """The (end, start) of the intact frame that ends first."""
        assert self._searched is not None
        claims, first = self._claims, self._first
        for match in _CLAIM.finditer(self._bytes, self._searched - first):
            at = match.start()
            if found := self._settle(first + at):
                return found
            size = self._bytes[at + 2] << 8 | self._bytes[at + 3]
            if size >= MIN_FRAME_BYTES:
                heappush(claims, (first + at + size, first + at))
        self._searched = max(self._searched, self.end - 3)
        return self._settle(self.end)

    def _settle(self, until: int) -> tuple[int, int] | None:
        while self._claims and self._claims[0][0] <= until:
            end, start = heappop(self._claims)
            at = start - self._first
            head = bytes(self._bytes[at : at + MIN_FRAME_BYTES])
            if self._spans.intact(self._bytes, at, end - self._first) or self._unchecked(head):
                return end, start
            if head[:PREFIX_BYTES] in self._expected:
                self._damaged, self._damaged_bytes = self._damaged + 1, end - start
            if start in (self.taken, self._failed_end):
                self._abutting, self._abutting_bytes = self._abutting + 1, self._abutting_bytes + end - start
            self._failed_end = end
        return None

    def _take_to(self, end: int) -> bytes:
        span = slice(self.taken - self._first, end - self._first)
        taken = self._bytes[span] if isinstance(self._bytes, bytes) else bytes(memoryview(self._bytes)[span])
        self._boundary_at(end)
        return taken

    def _discard_to(self, end: int) -> Discarded:
        size = end - self.taken
        # A frame hit in its prefix makes no claim, but still takes its room.
        whole = self._damaged and size % self._damaged_bytes == 0
        frames = size // self._damaged_bytes if whole else max(1, self._damaged)
        if end == self.end and self._cut_short():
            found = Discarded("truncated", size, 1, f"the stream breaks off {size} bytes into a frame")
        else:
            framed = size / 2 <= self._abutting_bytes <= size
            frames = max(frames, self._abutting) if framed else frames
            detail = f"{size} bytes hold no frame with a good checksum"
            found = Discarded("corrupt", size, frames, detail, wrong_checksums=framed)
        self._boundary_at(end)
        return found

    def _cut_short(self) -> bool:
        if self.end - self.taken < 4:
            return self._bytes[self.taken - self._first] == SYNC
        return not self._damaged and any(start == self.taken for _, start in self._claims)

    def _boundary_at(self, position: int) -> None:
        self.taken, self._searched, self._damaged = position, None, 0
        self._abutting = self._abutting_bytes = 0
        self._claims.clear()

    def _shrink(self) -> None:
        """Drop the bytes that no frame can include any more."""
        oldest = max(self.taken, self.end - MAX_FRAME_BYTES)
        dropped = self._spans.drop(oldest - self._first, len(self._bytes))
        self._first += dropped
        if isinstance(self._bytes, bytes):
            self._bytes = bytearray(memoryview(self._bytes)[dropped:])
        else:
            del self._bytes[:dropped]


def _leading_intact(buffer: bytes | bytearray, start: int, count: int, prefix: bytes) -> int:
    size = int.from_bytes(prefix[2:4])
    rows = np.frombuffer(buffer, np.uint8, count * size, start).reshape(count, size)
    bad = checksums(rows) != 0
    first_words = rows[:, :8].view("<u8")[:, 0]
    bad |= first_words & (256**PREFIX_BYTES - 1) != int.from_bytes(prefix, "little")
    return int(bad.argmax()) if bad.any() else count
