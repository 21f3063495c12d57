"""Where to start counting out the frames of a station whose stamps are coarser than a frame.

A stamp that was cut changes at the first frame of the new second or tenth, and one that was rounded changes
half way. The stamps fit both. The angles can tell: a clock with skew is pulled back at each whole second,
and that is just where a wrong start would hide the skew.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hil.sources.streams.samples import Samples
from hil.sources.tables.stamps import Stamps, grid_ns, nearest_slots
from pmu_emulator.timing import NS_PER_S

_SLACK_NS = 2000  # stamps were rounded to the microsecond before they were cut
_RESET_SIGMAS = 6
_SIGMAS_A_MEDIAN_DEVIATION = 1.4826
_LEAST_SCATTER_RAD = 1e-7  # that of a float on the wire


@dataclass(frozen=True)
class Anchor:
    first_slot: int
    reason: str


class FrameCount:
    """Takes one station's frames in order, as if none were lost."""

    def __init__(self, rate: float, resolution_ns: int) -> None:
        self._rate, self._resolution_ns = rate, resolution_ns
        self.frames = 0
        self._least_ns, self._most_ns = 2**63, -(2**63)  # of each stamp less its time since the first frame
        self._turns = np.zeros(round(rate) if float(rate).is_integer() else 0, np.complex128)
        self._previous = np.complex128(np.nan)

    def add(self, samples: Samples) -> None:
        index = self.frames + np.arange(len(samples))
        firsts_ns = samples.time_ns - grid_ns(index, self._rate)
        self._least_ns = min(self._least_ns, int(firsts_ns.min()))
        self._most_ns = max(self._most_ns, int(firsts_ns.max()))
        self.frames += len(samples)
        if len(self._turns) and samples.station.channels:
            kinds = [channel.kind for channel in samples.station.channels]
            phasor = np.append(
                self._previous, samples.phasors[:, kinds.index("voltage") if "voltage" in kinds else 0]
            )
            np.add.at(self._turns, index % len(self._turns), np.nan_to_num(phasor[1:] * phasor[:-1].conj()))
            self._previous = phasor[-1]

    def counted(self, samples: Samples, first_slot: int) -> Stamps | None:
        """Adds the frames, and gives their times; None if the stamps show that a frame was lost."""
        slots = first_slot + self.frames + np.arange(len(samples))
        self.add(samples)
        return grid_ns(slots, self._rate) if self.fits(first_slot) else None

    def fits(self, first_slot: int) -> bool:
        """Rounding of any kind moves stamps within one step; a lost frame moves the later ones beyond it."""
        first_ns = self._time_ns(first_slot)
        spans = (self._most_ns - self._least_ns, self._most_ns - first_ns, first_ns - self._least_ns)
        return max(spans) < self._resolution_ns

    def first_slot_if(self, is_rounded: bool) -> int | None:
        earliest_ns = self._most_ns - (self._resolution_ns // 2 if is_rounded else 0) - _SLACK_NS
        slot = int(nearest_slots(np.array([earliest_ns]), self._rate)[0])
        slot += self._time_ns(slot) < earliest_ns
        end_ns = self._least_ns + (
            self._resolution_ns // 2 + _SLACK_NS if is_rounded else self._resolution_ns
        )
        return slot if self._time_ns(slot) < end_ns and self.fits(slot) else None

    def anchor_given(self, first_slot: int, found: Anchor | None) -> Anchor | None:
        """For `--start`. One that only repeats the first stamp's second gives way to what was `found`."""
        if not self.fits(first_slot):
            return None
        is_possible = first_slot in (
            self.first_slot_if(is_rounded=False),
            self.first_slot_if(is_rounded=True),
        )
        if is_possible or found is None or self._resolution_ns > NS_PER_S:
            return Anchor(first_slot, "")
        return found if self.starts_a_second(first_slot) else Anchor(first_slot, "")

    def resets_at_whole_seconds(self, first_slot: int) -> bool:
        """Whether, counted from there, the angle's step into each second is the one that stands out."""
        if self.frames < 2 * len(self._turns) or not len(self._turns) or not self._turns.all():
            return False
        steps = np.angle(self._turns * self._turns.sum().conj())
        deviations = np.abs(steps - np.median(steps))
        scatter = max(_SIGMAS_A_MEDIAN_DEVIATION * float(np.median(deviations)), _LEAST_SCATTER_RAD)
        at_the_second = deviations[-first_slot % len(steps)]
        return bool(at_the_second == deviations.max() and at_the_second > _RESET_SIGMAS * scatter)

    def starts_a_second(self, first_slot: int) -> bool:
        return self._time_ns(first_slot) % NS_PER_S == 0

    def _time_ns(self, slot: int) -> int:
        return int(grid_ns(np.array([slot]), self._rate)[0])


def anchors_of(counts: Sequence[FrameCount]) -> list[Anchor | None]:
    """None where no start fits. Stations with the same stamps get the same answer."""
    starts = [
        (count.first_slot_if(is_rounded=False), count.first_slot_if(is_rounded=True)) for count in counts
    ]
    seen: dict[tuple[int | None, int | None], set[int]] = {pair: set() for pair in starts}
    for count, pair in zip(counts, starts, strict=True):
        seen[pair] |= {slot for slot in pair if slot is not None and count.resets_at_whole_seconds(slot)}
    return [_anchor(count, *pair, seen[pair]) for count, pair in zip(counts, starts, strict=True)]


def _anchor(count: FrameCount, cut: int | None, rounded: int | None, with_resets: set[int]) -> Anchor | None:
    if cut is None or rounded is None or cut == rounded:
        only = rounded if cut is None else cut
        return None if only is None else Anchor(only, "as their changes show")
    if len(with_resets) == 1:
        return Anchor(min(with_resets), "as the angles' step at each whole second shows")
    # Far more recordings begin on a whole second than on any other one frame.
    if count.starts_a_second(rounded) and not count.starts_a_second(cut):
        return Anchor(rounded, "taking them as rounded to the nearest, not cut")
    return Anchor(cut, "taking them as cut, not rounded to the nearest")
