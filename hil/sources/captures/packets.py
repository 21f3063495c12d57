"""Packets in batches. Their headers are parsed as arrays, which is several times quicker than one by one."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

NO_TIME = -1
MAX_RECORD_BYTES = 16 << 20

Indexes = NDArray[np.int64]


class DamagedFileError(Exception):
    """Nothing past this point of the file can be read."""


class CutShortError(DamagedFileError):
    """The file ends too early, as when its writer was killed. All that it holds has been read."""


@dataclass(frozen=True)
class Packets:
    buffer: bytes
    starts: Indexes
    ends: Indexes
    time_ns: NDArray[np.int64]
    link_types: NDArray[np.int64]

    def after(self, count: int) -> "Packets":
        arrays = self.starts, self.ends, self.time_ns, self.link_types
        return Packets(self.buffer, *(each[count:] for each in arrays))


class Fields:
    """Reads the same fields at many places of a buffer. Past its end there are zeros."""

    def __init__(self, buffer: bytes) -> None:
        self._bytes = np.frombuffer(buffer, np.uint8)

    def rows(self, places: Indexes, width: int) -> NDArray[np.uint8]:
        data = self._bytes
        if places.max(initial=0) + width > len(data):  # seldom, and it copies the buffer
            data, places = np.concatenate((data, np.zeros(width, np.uint8))), np.minimum(places, len(data))
        # As single items, which numpy copies several times quicker than rows.
        items: NDArray[Any] = np.ndarray(len(data) - width + 1, f"V{width}", data, strides=(1,))
        return items[places].view(np.uint8).reshape(len(places), width)

    def read(self, places: Indexes, fields: np.dtype[Any]) -> NDArray[Any]:
        return self.rows(places, fields.itemsize).view(fields)[:, 0]
