"""A table's frame rate, and the repair of timestamps that were rounded on their way to it."""

from collections import Counter
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
from numpy.typing import NDArray

from hil.parsing.options import MAX_RATE
from hil.parsing.timestamps import iso_text
from hil.sources.streams.samples import Samples
from pmu_emulator.timing import NS_PER_S

_USUAL_RATES = (1, 2, 5, 6, 10, 12, 15, 20, 24, 25, 30, 50, 60, 100, 120, 200, 240)
_RESOLUTIONS_NS = sorted({10**power for power in range(19)} | {60 * NS_PER_S})
_FINE_NS = 1000  # as fine as the wire's usual time base
_MOST_CREEP_FRAMES = 0.25  # half way to where the nearest frame would be the wrong one

Stamps = NDArray[np.int64]


def grid_ns(slots: Stamps, rate: float) -> Stamps:
    """The time of each slot k, k / rate, without the rounding of floats."""
    frames, seconds = Fraction(rate).limit_denominator(MAX_RATE).as_integer_ratio()
    whole, part = np.divmod(slots, frames)
    return (
        whole * seconds * NS_PER_S + np.rint(part * (seconds * NS_PER_S / frames)).astype(np.int64)
    ).astype(np.int64)


def nearest_slots(time_ns: Stamps, rate: float) -> Stamps:
    frames, seconds = Fraction(rate).limit_denominator(MAX_RATE).as_integer_ratio()
    whole, part = np.divmod(time_ns, seconds * NS_PER_S)
    return (whole * frames + np.rint(part * (frames / (seconds * NS_PER_S))).astype(np.int64)).astype(
        np.int64
    )


@dataclass(frozen=True)
class StampRule:
    """How to read one station's stamps.

    Those nearer than `snap_ns` to the rate's grid are put on it. With `first_slot` all are counted out.
    """

    rate: float | None
    resolution_ns: int = 1
    snap_ns: int = 0
    first_slot: int | None = None
    first_slot_reason: str = ""

    def snapped(self, time_ns: Stamps) -> tuple[Stamps, int]:
        """Also how far off the grid the worst stamp was. One with finer digits was not rounded, and stays."""
        if self.rate is None or not self.snap_ns:
            return time_ns, 0
        on_grid_ns = grid_ns(nearest_slots(time_ns, self.rate), self.rate)
        off_ns = np.abs(on_grid_ns - time_ns)
        is_rounded = (off_ns < self.snap_ns) & (time_ns % self.resolution_ns == 0)
        return np.where(is_rounded, on_grid_ns, time_ns), int(off_ns.max(initial=0))

    def note(self, worst_ns: int) -> str | None:
        if self.rate is None or not (self.snap_ns or self.first_slot is not None):
            return None
        rounded = f"the timestamps are rounded to {_seconds(self.resolution_ns)}"
        rate = f"{self.rate:g} frames a second"
        if self.first_slot is not None:
            first = iso_text(int(grid_ns(np.array([self.first_slot]), self.rate)[0]))
            reason = f", {self.first_slot_reason}" if self.first_slot_reason else ""
            return f"{rounded} and were counted out at {rate} from {first}{reason} (see --start)"
        if worst_ns >= self.snap_ns:
            return (
                f"{rounded}, but lie up to {worst_ns / 1e6:.2g} ms off the grid of {rate}; those "
                f"{self.snap_ns / 1e6:.2g} ms or more off were left as they are (see --rate)"
            )
        creep = f", creep by up to {worst_ns / 1e6:.2g} ms," if worst_ns >= self.resolution_ns else ""
        return f"{rounded}{creep} and were put back on the grid of {rate} (see --rate)"


def clashes_ns(samples: Samples) -> Stamps:
    """The stamps that come again with other values. NaN clashes with nothing."""
    samples = samples[np.argsort(samples.time_ns, kind="stable")]
    again = np.flatnonzero(np.diff(samples.time_ns) == 0)
    return samples.time_ns[
        again[(np.abs(samples.phasors[again + 1] - samples.phasors[again]) > 0).any(axis=1)]
    ]


class StampSurvey:
    """Of one station's first frames. Its errors are ValueErrors that name the cause."""

    def __init__(self, samples: Samples, present: NDArray[np.bool_], is_relative: bool) -> None:
        """Relative times were worked out by the exporter, often by adding up rounded steps, and so creep."""
        self._is_relative = is_relative
        time_ns = np.sort(samples.time_ns)
        self._first_ns, self._frames = int(time_ns[0]), len(time_ns)
        divisor_ns = int(np.gcd.reduce(time_ns))
        self.resolution_ns = max(step for step in _RESOLUTIONS_NS if divisor_ns % step == 0)
        self._repeats_ns, self._clashes_ns = time_ns[1:][np.diff(time_ns) == 0], clashes_ns(samples)
        steps, counts = np.unique(np.diff(np.unique(samples.time_ns[present])), return_counts=True)
        self._steps = Counter(dict(zip(steps.tolist(), counts.tolist(), strict=True)))

    def is_coarser_than_a_pmus(self, rate: float | None) -> bool:
        return self.resolution_ns > 10**6 and (NS_PER_S / (rate or 1)) % self.resolution_ns != 0

    def timing(self, rate: float | None, start_ns: int | None, may_count: bool) -> StampRule:
        """A stray repeat is a duplicate frame; rounding makes many."""
        is_coarse = self.resolution_ns >= NS_PER_S // 10 and len(self._repeats_ns) > 0.6 * self._frames
        if is_coarse or len(self._clashes_ns) > self._frames / 20:
            return self._counted_out(rate if may_count else None, start_ns)
        if not self._steps:
            return StampRule(rate)
        resolution_ns, is_given = self.resolution_ns, rate is not None
        rate = rate or self._likeliest_rate()
        period_ns = NS_PER_S / rate
        if is_given and self._short_step_ns() < 0.8 * period_ns - min(resolution_ns, 0.3 * period_ns):
            raise ValueError(f"its frames come faster than --rate {rate:g}")
        if may_count and self._steps.total() >= 20 and min(self._steps) > 1.9 * period_ns:
            raise ValueError(f"its frames are {_seconds(min(self._steps))} apart, against --rate {rate:g}")
        is_rounded = resolution_ns > _FINE_NS and period_ns % resolution_ns != 0 and resolution_ns < period_ns
        if not is_given and self._could_be_another_rate(period_ns, is_rounded):
            raise ValueError(
                f"its timestamps are rounded to {_seconds(resolution_ns)}, perhaps by a spreadsheet, "
                "and do not show the frame rate; give --rate"
            )
        creep_ns = round(period_ns * _MOST_CREEP_FRAMES) if self._is_relative else 0
        return StampRule(rate, resolution_ns, snap_ns=max(resolution_ns, creep_ns) if is_rounded else 0)

    def _could_be_another_rate(self, period_ns: float, is_rounded: bool) -> bool:
        if is_rounded:
            return self.resolution_ns > period_ns / 4
        # 60 frames a second, rounded to 10 ms, look like 100 with many lost.
        doubled = self._steps[2 * self.resolution_ns]
        return period_ns == self.resolution_ns and doubled > self._steps.total() / 10

    def _short_step_ns(self) -> int:
        """A step so short that a tenth are shorter: lost frames make none shorter."""
        steps = np.array(sorted(self._steps.items()))
        return int(steps[np.searchsorted(np.cumsum(steps[:, 1]), self._steps.total() / 10), 0])

    def _likeliest_rate(self) -> float:
        short_ns = self._short_step_ns()
        single = {step: count for step, count in self._steps.items() if 0.6 < step / short_ns < 1.6}
        count = sum(single.values())
        mean_ns = sum(step * times for step, times in single.items()) / count
        rate = NS_PER_S / mean_ns
        if rate > MAX_RATE:
            raise ValueError(f"its frames are {_seconds(mean_ns)} apart; is the time column right?")
        usual = min(_USUAL_RATES, key=lambda usual: abs(usual - rate))
        rounding_ns = min(self.resolution_ns / count**0.5, mean_ns / 8)
        if abs(NS_PER_S / usual - mean_ns) <= max(rounding_ns, mean_ns / 200):
            return float(usual)
        return float(round(rate)) if rate >= 1 else 1 / round(1 / rate)

    def _counted_out(self, rate: float | None, start_ns: int | None) -> StampRule:
        resolution_ns = self.resolution_ns
        shared = f"different frames share the time {iso_text([*self._clashes_ns, *self._repeats_ns][0])}"
        if resolution_ns < 10**7:
            raise ValueError(
                f"{shared}; does the table lack a column named station or channel? See --columns"
            )
        needs_start = resolution_ns > NS_PER_S and start_ns is None
        if rate is None or needs_start:
            raise ValueError(
                f"{shared}: the timestamps are rounded to {_seconds(resolution_ns)}, perhaps by a "
                f"spreadsheet, or a station or channel column is missing. If no frame is lost, --rate N"
                f"{' with --start TIME' * needs_start} restores them"
            )
        first_ns = self._first_ns if start_ns is None else start_ns
        return StampRule(rate, resolution_ns, first_slot=int(nearest_slots(np.array([first_ns]), rate)[0]))


def _seconds(duration_ns: float) -> str:
    return f"{duration_ns / NS_PER_S:g} s"
