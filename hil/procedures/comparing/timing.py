"""An output's processing time and its wait, from when each frame's inputs came and when it left."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hil.procedures.comparing.track import END_OF_TIME, UNKNOWN, Mask, Times

_MOST_KEPT = 4096
# A wait counts from whichever it is clearly steadier against: by this factor, and beyond scheduling noise.
_STEADIER, _NOISE_NS = 2, 20_000_000


class Sampled:
    """Durations in flat memory: exact extremes, and quantiles from a seeded random share of the values."""

    def __init__(self) -> None:
        self.count, self.least, self.most = 0, END_OF_TIME, -END_OF_TIME
        self._kept, self._share = np.empty(0, np.int64), 1.0
        self._random = np.random.default_rng(0)

    def add(self, values_ns: Times) -> None:
        self.count += len(values_ns)
        self.least, self.most = int(values_ns.min(initial=self.least)), int(values_ns.max(initial=self.most))
        self._kept = np.append(self._kept, values_ns[self._random.random(len(values_ns)) < self._share])
        while len(self._kept) > _MOST_KEPT:
            self._kept, self._share = self._kept[self._random.random(len(self._kept)) < 0.5], self._share / 2

    def quantile_ms(self, share: float) -> float | None:
        if not self.count:
            return None
        return (
            float(
                {0: self.least, 1: self.most}[int(share)]
                if share in (0, 1)
                else np.quantile(self._kept, share)
            )
            / 1e6
        )

    @property
    def width_ns(self) -> float:
        return float(np.ptp(np.quantile(self._kept, [0.05, 0.95])))


@dataclass(frozen=True)
class Passage:
    """One station's place in n output frames."""

    time_ns: Times
    left_ns: Times
    came_ns: Times  # UNKNOWN where nothing was sent
    kept: Mask
    is_late: Mask


class WaitSince:
    """The wait, counted from one kind of instant."""

    def __init__(self) -> None:
        self.waited, self.kept, self.too_late = Sampled(), Sampled(), Sampled()


class OutputTiming:
    def __init__(self) -> None:
        self.processing = Sampled()
        self.since = {"stamp": WaitSince(), "first arrival": WaitSince()}
        self._ready_ns = 0

    @property
    def counts_from(self) -> str | None:
        """None if the inputs' delay was too steady to tell."""
        if self.since["stamp"].waited.count:
            (steady, name), (other, _) = sorted(
                (each.waited.width_ns, name) for name, each in self.since.items()
            )
            if other > _STEADIER * steady + _NOISE_NS:
                return name
        return None

    def add(self, passages: Sequence[Passage]) -> None:
        """The stations of the same output frames."""
        time_ns, left_ns = passages[0].time_ns, passages[0].left_ns
        came_ns, kept = (
            np.array([each.came_ns for each in passages]),
            np.array([each.kept for each in passages]),
        )
        has_come = came_ns != UNKNOWN
        first_ns = came_ns.min(axis=0, where=has_come, initial=END_OF_TIME)
        is_late = np.array([each.is_late for each in passages])
        is_complete = kept.all(axis=0)
        # A complete set also waits for the frames before it, which is no processing.
        ready_ns = np.where(is_complete, came_ns.max(axis=0), left_ns)
        queue_ns = np.maximum.accumulate(np.append(self._ready_ns, ready_ns))
        self._ready_ns = int(queue_ns[-1])
        self.processing.add((left_ns - ready_ns)[is_complete & (ready_ns >= queue_ns[:-1])])
        timed_out = (is_late | ~has_come).any(axis=0) & kept.any(axis=0)
        last_kept_ns = came_ns.max(axis=0, where=kept, initial=UNKNOWN)
        first_late_ns = came_ns.min(axis=0, where=is_late, initial=END_OF_TIME)
        for since, start_ns in zip(self.since.values(), (time_ns, first_ns), strict=True):
            since.waited.add((left_ns - start_ns)[timed_out])
            since.kept.add((last_kept_ns - start_ns)[kept.any(axis=0)])
            since.too_late.add((first_late_ns - start_ns)[timed_out & is_late.any(axis=0)])
