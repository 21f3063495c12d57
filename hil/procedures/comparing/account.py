"""What became of one station's frames: counts, and for each kind of fault when it was, with an example."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from hil.procedures.comparing.timing import Sampled
from hil.procedures.comparing.track import UNKNOWN, HeldFrames, Times, Track, TrackColumn
from pmu_emulator.timing import NS_PER_S

Kind = Literal[
    "changed", "shifted", "invented", "repeated", "reordered", "flags_lost", "absent_unflagged", "modified",
    "dropped",
]  # fmt: skip

_MOST_STRETCHES = 200


@dataclass(frozen=True)
class ShownFrame:
    time_ns: int
    arrival_ns: int | None
    stat: int
    time_quality: int
    values: dict[TrackColumn, complex | float]
    focus: TrackColumn  # the value that makes the point

    @classmethod
    def of(cls, track: Track, held: HeldFrames, row: int, focus: TrackColumn | None) -> "ShownFrame":
        layout = track.layouts[held.layout[row]]
        values: dict[TrackColumn, Any] = {
            track.phasors[at]: complex(held.phasors[row, at]) for at in layout.phasors
        }
        values |= {track.scalars[at]: float(held.scalars[row, at]) for at in layout.scalars}
        return cls(
            time_ns=int(held.time_ns[row]),
            arrival_ns=None if held.arrival_ns[row] == UNKNOWN else int(held.arrival_ns[row]),
            stat=int(held.stat[row]),
            time_quality=int(held.time_quality[row]),
            values=values,
            focus=focus or next(iter(values)),
        )


Example = tuple[ShownFrame | None, ShownFrame | None]  # as sent and as received


@dataclass
class Occurrences:
    """One kind of fault with one cause."""

    example: Example
    frames: int = 0
    stretches: Times = field(default_factory=lambda: np.empty((0, 2), np.int64))  # first and last stamps
    _gap_ns: int = NS_PER_S // 2

    def add(self, time_ns: Times) -> None:
        self.frames += len(time_ns)
        edges = np.vstack([self.stretches, np.column_stack([time_ns, time_ns])])
        while True:
            begins = np.append(True, edges[1:, 0] - edges[:-1, 1] > self._gap_ns)
            edges = np.column_stack([edges[begins, 0], edges[np.roll(begins, -1), 1]])
            if len(edges) <= _MOST_STRETCHES:
                break
            self._gap_ns *= 2
        self.stretches = edges


class StationAccount:
    def __init__(self) -> None:
        self.counts: Counter[str] = Counter()
        self.findings: dict[tuple[Kind, str], Occurrences] = {}
        self.worst_tve = self.rounding_tve = np.nan  # shares
        self.finest_rounding = np.inf  # the TVE that rounding gave the channel that it hurt least
        self.is_lively = False  # the output could tell two consecutive frames apart
        self.left_behind: set[TrackColumn] = set()  # sent channels that the output lacked for a time
        self.delay_ns = Sampled()

    def find(self, kind: Kind, cause: str, time_ns: Times, example: Callable[[], Example]) -> None:
        if len(time_ns):
            if (kind, cause) not in self.findings:
                self.findings[kind, cause] = Occurrences(example())
            self.findings[kind, cause].add(time_ns)

    def frames(self, kind: Kind) -> int:
        return sum(found.frames for (own, _), found in self.findings.items() if own == kind)
