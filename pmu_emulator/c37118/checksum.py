"""CRC-CCITT of one frame, of many frames at once, and of any span of a stream in constant time.

Taken over a whole frame, checksum included, the CRC of an intact frame is 0.
"""

from binascii import crc_hqx
from collections.abc import Callable
from functools import cache
from itertools import combinations, count
from typing import Any

import numpy as np
from numpy.typing import NDArray

SEED = 0xFFFF
_POLYNOMIAL = 0x11021
_MANY_FRAMES = 400  # below this, numpy's cost for each column outweighs a call for each frame
_LONG_BYTES = 3000  # from here on, halving a frame costs less than summing the half (measured)
_FOLD_SPREAD = 64  # so many powers give 41,664 sums of three, for the 32,767 that a power can be


def checksum(data: bytes | bytearray | memoryview) -> int:
    return crc_hqx(data, SEED)


def checksum_for(size: int) -> Callable[[Any, int], int]:
    """The quickest equal of `crc_hqx` for data of this many bytes."""
    return crc_hqx if size < _LONG_BYTES else _folded_checksum


def _folded_checksum(data: Any, seed: int) -> int:
    """Adding a multiple of the CRC's polynomial changes no CRC, so the front is added onto the back."""
    rest = np.frombuffer(data, np.uint8).copy()
    rest[0] ^= seed >> 8
    rest[1] ^= seed & 0xFF
    for front, distances in _folds(len(rest)):
        moved = rest[:front]
        for distance in distances:
            onto = rest[distance : distance + front]
            onto ^= moved
        rest = rest[front:]
    return crc_hqx(rest.data, 0)


@cache
def _folds(size: int) -> list[tuple[int, tuple[int, ...]]]:
    """Each fold about halves the data: how many bytes it moves, and by which three distances.

    With y = x^8, a byte can be moved so wherever y^a = y^b + y^c + y^d modulo the polynomial.
    """
    if size < _LONG_BYTES:
        return []
    powers = _shifts()
    pairs = {powers[b] ^ powers[c]: (b, c) for b, c in combinations(range(_FOLD_SPREAD), 2)}
    a, *lower = next(
        (a, d, *pairs[powers[a] ^ powers[d]])
        for a in count(size // 2 + _FOLD_SPREAD)
        for d in range(_FOLD_SPREAD)
        if powers[a] ^ powers[d] in pairs
    )
    return [(size - a, tuple(a - each for each in lower)), *_folds(a)]


def checksums(rows: NDArray[np.uint8]) -> NDArray[np.uint16]:
    """The CRC of each row, whose length is even and at least 8, as in any data frame."""
    if len(rows) < _MANY_FRAMES:
        crc = checksum_for(rows.shape[1])
        return np.array([crc(row, SEED) for row in rows], np.uint16)
    # Long division in 64-bit words, by ever smaller multiples of the CRC's polynomial G: G^16, G^4, G^2, G.
    lead = rows.shape[1] % 8 or 8
    first = (rows[:, :8].view(">u8")[:, 0] ^ np.uint64(SEED << 48)) >> 8 * (8 - lead)
    words = [first, *rows[:, lead:].view(">u8").T.astype(np.uint64, order="C")]
    for at, word in enumerate(words[:-4]):  # G^16 = x^256 + x^192 + x^80 + 1, so only one term needs shifts
        words[at + 1] ^= word
        words[at + 2] ^= word >> 48
        words[at + 3] ^= word << 16
        words[at + 4] ^= word
    state, *rest = words[-4:]
    for word in rest:
        state = _shifted(state)
        state ^= word
    half = _shifted((state >> 32).astype(np.uint32)) ^ state.astype(np.uint32)
    return _shifted(_shifted((half >> 16).astype(np.uint16)) ^ half.astype(np.uint16))


def _shifted(state: NDArray[Any]) -> NDArray[Any]:
    """state x^(16k) modulo G^k = x^(16k) + x^(12k) + x^(5k) + 1, where the state has 16k bits."""
    k = state.itemsize // 2
    quotient = state >> 4 * k
    quotient ^= state
    quotient ^= quotient >> 8 * k
    quotient ^= state >> 11 * k
    remainder: NDArray[Any] = quotient << 5 * k
    remainder ^= quotient
    quotient <<= 12 * k
    remainder ^= quotient
    return remainder


class SpanChecker:
    """Tells whether a span of a buffer is an intact frame, at a cost that does not grow with its length.

    Garbage can claim a 64 kB frame every other byte. A CRC is linear, so that of a span follows from the
    running CRC at its two ends, and each byte is summed only once however many claims cover it.
    """

    _STRIDE = 256

    def __init__(self) -> None:
        self._marks = [0]  # the running CRC at every _STRIDE bytes of the buffer

    def drop(self, unwanted: int, size: int) -> int:
        """How many of the buffer's first `unwanted` bytes the caller must now delete."""
        passed = unwanted // self._STRIDE
        if unwanted == size or passed >= len(self._marks):
            self._marks = [0]
            return unwanted
        del self._marks[:passed]
        return passed * self._STRIDE

    def intact(self, buffer: bytes | bytearray, start: int, end: int) -> bool:
        if end - start <= 4 * self._STRIDE:
            return crc_hqx(buffer[start:end], SEED) == 0
        carried = _multiply(self._running(buffer, start) ^ SEED, _shifts()[end - start])
        return self._running(buffer, end) == carried

    def _running(self, buffer: bytes | bytearray, index: int) -> int:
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
