"""Tells C37.118 from other traffic by its content, since devices use any port."""

import re

from pmu_emulator.c37118 import Configuration, Decoder, Discarded
from pmu_emulator.c37118.envelope import MIN_FRAME_BYTES
from pmu_emulator.c37118.fragments import MAX_CONFIGURATION_BYTES

PROBE_BYTES = 256 << 10
_STEP_BYTES = 4096


class Probe:
    """One good checksum proves little: random bytes hold one every 150 MB, and captures hold gigabytes.

    So the stream must open with a frame, or hold a configuration, or two frames back to back.
    """

    def __init__(self) -> None:
        self._decoder = Decoder()
        self._on_boundary = True
        self._rubbish_bytes = 0

    def verdict(self, data: bytes) -> bool | None:
        """Whether the stream that goes on with `data` is C37.118; None while it cannot be told."""
        for at in range(0, len(data), _STEP_BYTES):
            for event in self._decoder.feed(data[at : at + _STEP_BYTES]):
                if isinstance(event, Discarded) and event.reason == "corrupt":
                    self._on_boundary = False
                    self._rubbish_bytes += event.size
                elif self._on_boundary or isinstance(event, Configuration):
                    return True
                else:
                    self._on_boundary = True
            rubbish_bytes = self._rubbish_bytes + self._decoder.pending_bytes
            if rubbish_bytes > PROBE_BYTES or self._decoder.position > MAX_CONFIGURATION_BYTES + PROBE_BYTES:
                return False
        return None


def opens_like_a_frame(data: bytes) -> bool:
    return len(data) >= 2 and data[0] == 0xAA and 1 <= data[1] & 0xF <= 3


def is_framed(data: bytes, frames: int) -> bool:
    """Whether it opens with so many frames back to back by their sizes, whatever their checksums."""
    at = 0
    for _ in range(frames):
        size = int.from_bytes(data[at + 2 : at + 4])
        if not opens_like_a_frame(data[at : at + 2]) or not MIN_FRAME_BYTES <= size <= len(data) - at:
            return False
        at += size
    return True


def ends_with_a_frame(data: bytes) -> bool:
    """By its size, whatever its checksum."""
    starts = (match.start() for match in re.finditer(b"\xaa", data))
    return any(int.from_bytes(data[at + 2 : at + 4]) == len(data) - at for at in starts)
