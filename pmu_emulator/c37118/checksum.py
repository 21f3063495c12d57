"""CRC-CCITT of one frame, of many frames at once, and of any span of a stream in constant time.

Taken over a whole frame, checksum included, the CRC of an intact frame is 0.
"""

from binascii import crc_hqx
from functools import cache

import numpy as np
from numpy.typing import NDArray

SEED = 0xFFFF
_POLYNOMIAL = 0x11021
_MANY_FRAMES = 256  # below this, numpy's cost for each column outweighs a call for each frame


def checksum(data: bytes | bytearray | memoryview) -> int:
    return crc_hqx(data, SEED)


def checksums(rows: NDArray[np.uint8]) -> NDArray[np.uint16]:
    """The CRC of each row. Rows have an even length, as every data frame does."""
    if len(rows) < _MANY_FRAMES:
        return np.array([crc_hqx(row, SEED) for row in rows], np.uint16)
    table = _word_table()
    state = np.full(len(rows), SEED, "<u2")
    for column in rows.view("<u2").T:
        state = table.take(state ^ column)
    return state.byteswap()


@cache
def _word_table() -> NDArray[np.uint16]:
    """The step for two bytes. Index and value are byte-swapped, so that the data need not be."""
    byte_step = np.array([crc_hqx(bytes([byte]), 0) for byte in range(256)], np.uint16)
    state = np.arange(1 << 16, dtype=np.uint16).byteswap()
    for _ in range(2):
        state = (state << 8) ^ byte_step[state >> 8]
    return state.byteswap()


class SpanChecker:
    """Tells whether a span of a buffer is an intact frame, at a cost that does not grow with its length.

    Garbage can claim a 64 kB frame every other byte. A CRC is linear, so that of a span follows from the
    running CRC at its two ends, and each byte is summed only once however many claims cover it.
    """

    _STRIDE = 256

    def __init__(self) -> None:
        self._marks = [0]  # the running CRC at every _STRIDE bytes of the buffer

    def drop(self, buffer: bytearray, unwanted: int) -> int:
        """Delete about the first `unwanted` bytes of the buffer, never more; return how many went."""
        passed = unwanted // self._STRIDE
        if unwanted == len(buffer) or passed >= len(self._marks):
            self._marks = [0]
        else:
            del self._marks[:passed]
            unwanted = passed * self._STRIDE
        del buffer[:unwanted]
        return unwanted

    def intact(self, buffer: bytearray, start: int, end: int) -> bool:
        if end - start <= 4 * self._STRIDE:
            return crc_hqx(buffer[start:end], SEED) == 0
        carried = _multiply(self._running(buffer, start) ^ SEED, _shifts()[end - start])
        return self._running(buffer, end) == carried

    def _running(self, buffer: bytearray, index: int) -> int:
        mark = index // self._STRIDE
        while len(self._marks) <= mark:
            at = (len(self._marks) - 1) * self._STRIDE
            self._marks.append(crc_hqx(buffer[at : at + self._STRIDE], self._marks[-1]))
        return crc_hqx(buffer[mark * self._STRIDE : index], self._marks[mark])


@cache
def _shifts() -> list[int]:
    """What n further bytes multiply a CRC state by."""
    shifts = [1]
    for _ in range(0xFFFF):
        shifts.append(crc_hqx(b"\0", shifts[-1]))
    return shifts


def _multiply(left: int, right: int) -> int:
    product = 0
    while right:
        if right & 1:
            product ^= left
        right >>= 1
        left = (left << 1) ^ (_POLYNOMIAL if left & 0x8000 else 0)
    return product
