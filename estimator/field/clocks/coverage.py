"""Which seconds of each clock are shown to be sound.

A second is sound if it is vouched for against every earlier second of its stretch that is still kept. It is
also *held* if it is vouched for against the PMU's first second, across whatever lay between.
"""

from dataclasses import dataclass

import numpy as np

from estimator.field.outcome import Judged, Seen
from estimator.field.statistics import Indices, Mask
from estimator.field.thresholds import MEMORY_S

NEVER = np.iinfo(np.intp).min


@dataclass(frozen=True)
class Comparisons:
    """One second against earlier times. The masks are (comparisons, PMUs)."""

    second: int
    earlier: Indices  # the second of each comparison's earlier mean
    is_whole: Mask  # (comparisons,) it is of whole seconds, and not of parts of the last two
    has_both: Mask  # the PMU has both means
    has_witness: Mask  # (PMUs,) in any of them
    vouched: Mask


class Coverage:
    def __init__(self, pmus: int) -> None:
        self.origin = np.full(pmus, NEVER)  # its first second
        self.judged_until = np.full(pmus, NEVER)
        self._latest = np.full(pmus, NEVER)  # with data
        self._stretch_start = np.full(pmus, NEVER)
        self._was_witnessed = np.zeros(pmus, bool)

    @property
    def anchors(self) -> list[int]:
        """The seconds to keep: each PMU's first and latest. One whose first is left out is never held."""
        first, latest = (
            sorted(set(each.tolist()) - {NEVER})[:MEMORY_S] for each in (self.origin, self._latest)
        )
        return [*first, *latest]

    def awaited(self, due: Mask, second: int) -> set[int]:
        """The earlier seconds that these PMUs must be compared with."""
        return {
            each
            for each in {*self.origin[due].tolist(), *self._latest[due].tolist()}
            if NEVER < each < second
        }

    def restart(self, pmu: int, origin: int) -> None:
        """What came before no longer counts, as after a fault. With `NEVER`, its next second is its first."""
        self.origin[pmu] = self._stretch_start[pmu] = origin
        self._was_witnessed[pmu] = False

    def origin_rows(self, compared: Comparisons) -> Indices:
        """For each PMU, the comparison with its first second; -1 if there is none."""
        rows = (compared.earlier[:, None] == self.origin) & compared.is_whole[:, None]
        return np.where(rows.any(axis=0), rows.argmax(axis=0), -1)

    def add(self, compared: Comparisons, due: Mask, is_faulty: Mask) -> Judged:
        """`due` are the PMUs that have this second, and have not been judged on it."""
        counts = compared.has_both & (compared.earlier[:, None] >= self._stretch_start)
        is_sound = (compared.vouched | ~counts).all(axis=0) & counts.any(axis=0)
        rows, has_witness = self.origin_rows(compared), compared.has_witness
        is_held = (rows >= 0) & compared.vouched[rows, np.arange(len(rows))]
        self._was_witnessed |= due & has_witness & (self.origin > NEVER)
        is_first = due & ~self._was_witnessed
        seen = np.select(
            [is_faulty, self.origin == NEVER, ~has_witness, ~is_sound, ~is_held],
            [Seen.FAULTY, Seen.FIRST, Seen.ALONE, Seen.HIDDEN, Seen.SOUND],
            Seen.HELD,
        )
        self.origin[is_first] = compared.second
        self._stretch_start[is_first | (due & ~is_sound)] = compared.second
        self.judged_until[due] = self._latest[due] = compared.second
        return Judged(compared.second, due, seen)
