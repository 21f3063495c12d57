"""Whose the time error in each playing of a file is.

The marks show only how the played signal moves against the PMU's clock. A PMU knows nothing of the files, so
what follows their beginnings is the player's, and what runs on through them is the PMU's. What could be
either's is *in doubt*: it fails nothing, and a later playing does not clear it.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from hil.bench.player.errors import Drift, allowed_drift_us, carries_on
from hil.bench.player.file import PlayerFile
from hil.bench.player.marks import Mark
from pmu_emulator.timing import NS_PER_S

_MARK_US = 2  # how well two marks give a time: the jitter of a PMU's pulse
_ALIKE = 0.5  # the share by which a crystal's drift may differ between two files
_SCATTER_RATIO = 4  # of the jumps between files to what moves within them, which a wandering clock lacks


@dataclass(frozen=True)
class PlayingTime:
    """One playing of a file, by the PMU's tags."""

    start_ns: int
    marks: Sequence[Mark]


@dataclass(frozen=True)
class TimeError:
    drift: Drift | None = None  # that widens the uncertainty
    doubt: str = ""
    unjudged_from_ns: float = math.inf  # no point that ends later is judged


@dataclass(frozen=True)
class _MarkTimes:
    """How early the marks of one playing came."""

    start_ns: int
    drift: Drift
    marks_ns: list[int]
    start_us: float
    steps_us: list[float]  # from each mark to the next, beside the drift

    @property
    def gathered_us(self) -> float:
        return self.drift.gathered_us(self.start_ns, self.marks_ns[-1])


class TimeErrors:
    """Of all a campaign's playings, in the order in which they were played."""

    def __init__(
        self, playings: Sequence[PlayingTime], player: PlayerFile, file_hz: int, nominal_hz: int
    ) -> None:
        self._nominal_hz, self._stated_ppm = nominal_hz, player.uncertainty.drift_ppm
        own_hz = player.player.sample_rate_hz
        self._samples_us = {1e6 / file_hz, 1e6 / (own_hz if isinstance(own_hz, int) else file_hz)}
        # With half of the budget as both error and uncertainty, no playing could pass by itself.
        self._large_us = 2 * allowed_drift_us(nominal_hz) + 2 * (player.uncertainty.time_us or 0)
        self._courses = {at: course for at, each in enumerate(playings) if (course := self._course(each))}
        self._running_since_ns: dict[int, int] = {}  # by playing, where a drift runs on through the files
        self._jumps: dict[tuple[int, int], bool] = {}  # by two playings in a row: whether the time jumped
        for (before, earlier), (after, later) in pairwise(self._courses.items()):
            starts_ns = earlier.start_ns, later.start_ns
            if _alike(earlier, later) and carries_on(earlier.drift, later.drift, starts_ns, nominal_hz):
                self._running_since_ns[after] = self._running_since_ns.setdefault(before, earlier.start_ns)
            elif not _same(earlier, later):
                moved_us = max(float(np.ptp(np.cumsum([0, *each.steps_us]))) for each in (earlier, later))
                least_us = max(self._large_us, _SCATTER_RATIO * moved_us)
                self._jumps[before, after] = self._apart_us(earlier, later) > least_us

    def of(self, at: int) -> TimeError:
        if (course := self._courses.get(at)) is None:
            return TimeError()
        if at in self._running_since_ns:
            return self._running_on(course, self._running_since_ns[at])
        if self._starts_scatter(at):
            doubt = (
                "the time error is steady within each file and jumps between them, as from a player "
                "that is not started by the pulse"
            )
            return TimeError(course.drift, doubt, course.start_ns)
        if slip := self._slip(course):
            return slip
        stated_us = self._stated_ppm * (course.marks_ns[-1] - course.start_ns) / NS_PER_S
        if course.gathered_us - stated_us <= self._large_us or self._starts_afresh(course):
            return TimeError(course.drift)
        doubt = (
            f"a time error grows through it to {course.gathered_us:.3g} µs, and no other playing "
            "shows that it starts afresh with each file"
        )
        return TimeError(course.drift, doubt)

    def _course(self, playing: PlayingTime) -> _MarkTimes | None:
        if (drift := Drift.of(playing.marks, self._nominal_hz)) is None:
            return None
        known = [mark for mark in playing.marks if mark.angle_rad is not None]
        marks_ns, us_per_rad = [mark.start_ns for mark in known], 1e6 / (math.tau * self._nominal_hz)
        steps_us = us_per_rad * np.diff(np.unwrap(np.array([mark.angle_rad for mark in known], float)))
        return _MarkTimes(
            start_ns=playing.start_ns,
            drift=drift,
            marks_ns=marks_ns,
            start_us=us_per_rad * drift.angle_at_rad(playing.start_ns, self._nominal_hz),
            steps_us=(steps_us - drift.ppm * np.diff(marks_ns) / NS_PER_S).tolist(),
        )

    def _apart_us(self, one: _MarkTimes, other: _MarkTimes) -> float:
        return abs(math.remainder(one.start_us - other.start_us, 1e6 / self._nominal_hz))

    def _running_on(self, course: _MarkTimes, since_ns: int) -> TimeError:
        """It is the PMU's, unless the lab says that its player drifts as much."""
        inherited_us = abs(course.drift.ppm) * (course.start_ns - since_ns) / NS_PER_S
        if abs(course.drift.ppm) * (1 - _ALIKE) > self._stated_ppm or inherited_us <= self._large_us:
            return TimeError()
        doubt = (
            f"a drift like the player's runs on from the files before, to {inherited_us:.3g} µs, "
            "as when they are played as one list and not each from a pulse"
        )
        return TimeError(doubt=doubt, unjudged_from_ns=course.start_ns)

    def _starts_scatter(self, at: int) -> bool:
        """One jump may be a step of the PMU's clock. It does not step in two pauses running."""
        jumped = [pair for pair, has_jumped in self._jumps.items() if has_jumped]
        twice = {each for one, next_ in pairwise(jumped) if one[1] == next_[0] for each in (*one, *next_)}
        return bool(twice) and any(at in pair for pair in jumped)

    def _slip(self, course: _MarkTimes) -> TimeError | None:
        """Lasting steps of whole samples."""
        steps = [(at, us) for at, us in enumerate(course.steps_us) if abs(us) > self._large_us]
        if len({us > 0 for _, us in steps}) != 1 or not any(
            all(abs(math.remainder(us, sample_us)) < min(_MARK_US, sample_us / 10) for _, us in steps)
            for sample_us in self._samples_us
        ):
            return None
        at, step_us = steps[0]
        doubt = (
            f"the time steps by {abs(step_us):.3g} µs, a whole number of samples, as when a player "
            f"{'drops' if step_us > 0 else 'repeats'} some"
        )
        return TimeError(course.drift, doubt, course.marks_ns[at])

    def _starts_afresh(self, course: _MarkTimes) -> bool:
        return any(
            _alike(course, other)
            and not _same(course, other)
            and self._apart_us(course, other) < course.gathered_us / 2
            for other in self._courses.values()
        )


def _alike(one: _MarkTimes, other: _MarkTimes) -> bool:
    return math.isclose(one.drift.ppm, other.drift.ppm, rel_tol=_ALIKE)


def _same(one: _MarkTimes, other: _MarkTimes) -> bool:
    """Two recordings of one playing."""
    return abs(one.start_ns - other.start_ns) < NS_PER_S
