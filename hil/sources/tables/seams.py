"""Where one file of a table ends and the next begins: rows that both hold, and rows that neither does."""

from collections.abc import Iterable, Iterator, Mapping
from functools import cache
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from hil.errors import InputError
from hil.sources.tables.ordering import SLACK_S, Records
from pmu_emulator.timing import NS_PER_S

_MOST_KEPT_ROWS = 2_000_000  # 32 MB: two minutes of a long table of 100 PMUs
_DIGEST = np.dtype([("key", "u8"), ("row", "u8")])  # of a row's time and labels, and of all of it


class OverlapError(InputError):
    """Two files give other values for the same time, and nothing says which of them to believe."""


class Seams:
    """`starts_ns` has the earliest time that is known of each file, in the order in which they are read.

    Attributes:
        cut_short: The files that lack an end which no later one supplies, each with its last row's time.
    """

    def __init__(self, starts_ns: Mapping[Path, int]) -> None:
        self._next_start_ns = dict(zip(starts_ns, list(starts_ns.values())[1:], strict=False))
        self._kept, self._former = np.zeros(0, _DIGEST), Path()
        self._last_ns = 0
        self.cut_short: dict[Path, int] = {}

    def once(self, path: Path, pieces: Iterable[Records]) -> Iterator[Records]:
        """A file's rows, but for those that the file before it had too."""
        earlier, former = self._kept[np.argsort(self._kept["key"])], self._former
        self._kept, self._former = earlier[:0], path
        kept: list[NDArray[np.void]] = []
        clashes_s: set[int] = set()
        for rows in pieces:
            time_ns, self._last_ns = rows["time_ns"], int(rows["time_ns"][-1])
            if path in self._next_start_ns and (shared := time_ns >= self._next_start_ns[path]).any():
                kept.append(_digests(rows, shared))
                while sum(map(len, kept[1:])) >= _MOST_KEPT_ROWS:
                    del kept[0]
            if len(earlier):
                is_same, is_other = _compared(rows, earlier)
                # A leap second repeats its stamps, and so do rounded times.
                clashes_s.update(np.unique(time_ns[is_other] // NS_PER_S).tolist())
                if len(clashes_s) > SLACK_S + 1:
                    raise OverlapError(
                        f"{former} and {path} both hold a station for the same time, with other values; "
                        "give one of them"
                    )
                if (is_same := is_same & ~np.isin(time_ns, time_ns[is_other])).any():
                    if self.cut_short.get(former, -1) in time_ns[is_same]:
                        del self.cut_short[former]
                    rows = rows[~is_same]
            if len(rows):
                yield rows
        self._kept = np.concatenate([self._kept, *kept])

    def note_cut_short(self, path: Path) -> None:
        self.cut_short[path] = self._last_ns


def _compared(rows: Records, earlier: NDArray[np.void]) -> NDArray[np.bool_]:
    """(2, rows): which have an earlier row's time and labels, with its values or with others."""
    found, keys = np.zeros((2, len(rows)), np.bool_), _keys(rows)
    at = np.minimum(np.searchsorted(earlier["key"], keys), len(earlier) - 1)
    if (is_known := earlier["key"][at] == keys).any():
        is_same = np.isin(_digests(rows, is_known)["row"], earlier["row"])
        found[:, is_known] = is_same, ~is_same
    return found


def _keys(rows: Records) -> NDArray[np.uint64]:
    return np.asarray(rows["time_ns"].astype(np.uint64) + rows["labels"].astype(np.uint64) * _factors(1))


def _digests(rows: Records, which: NDArray[np.bool_]) -> NDArray[np.void]:
    """The bytes between fields count too, so `rows` must come straight from `np.zeros`."""
    words = rows.view(np.uint32).reshape(len(rows), -1)[which]
    digests = np.empty(len(words), _DIGEST)
    digests["key"], digests["row"] = _keys(rows)[which], words @ _factors(words.shape[1])
    return digests


@cache
def _factors(count: int) -> NDArray[np.uint64]:
    """Multilinear hashing: two rows that differ have one sum by a chance under 2⁻³²."""
    return np.random.default_rng(0).integers(2**64, size=count, dtype=np.uint64)
