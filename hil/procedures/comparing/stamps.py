"""Which stamps are the same instant, which a lower rate keeps, and the time that both sides cover."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hil.procedures.comparing.track import END_OF_TIME, HeldFrames, Mask, Times, Track
from pmu_emulator.timing import NS_PER_S

RAGGED_NS = 2 * NS_PER_S  # the streams of one recording begin and end within this of each other
_MISDATED_NS = 15 * NS_PER_S  # more than a link delays, and less than GPS time is ahead of UTC
_NEAREST_SHARE = 0.49  # of a period. Half way between two frames is neither's instant
_ON_GRID_SHARE = 0.125  # of a period: 1 ms of rounding at 120 frames/s
_MICROSECOND_NS, _MILLISECOND_NS = 1_000, 1_000_000


class TimeSpan(NamedTuple):
    first_ns: int
    last_ns: int

    def covers(self, time_ns: Times, slack_ns: float) -> Mask:
        return (time_ns >= self.first_ns - int(slack_ns)) & (time_ns <= self.last_ns + int(slack_ns))

    def shared_with(self, other: "TimeSpan") -> "TimeSpan":
        return TimeSpan(max(self.first_ns, other.first_ns), min(self.last_ns, other.last_ns))


def span_of(tracks: Sequence[Track], has_ended: bool) -> TimeSpan:
    """Without its ragged edges. A station that joins late, leaves early or is misdated does not count."""
    if not tracks:
        return TimeSpan(END_OF_TIME, END_OF_TIME)
    stamps_ns = np.array([(track.first_ns, track.last_ns) for track in tracks])
    arrivals = [track.arrivals_ns for track in tracks]
    seen_ns = np.array(arrivals) if all(arrivals) else stamps_ns
    first_ns = _common_start_ns(stamps_ns[:, 0], seen_ns[:, 0])
    return TimeSpan(
        first_ns, -_common_start_ns(-stamps_ns[:, 1], -seen_ns[:, 1]) if has_ended else END_OF_TIME
    )


def _common_start_ns(stamps_ns: Times, seen_ns: Times) -> int:
    off_ns = np.abs(stamps_ns - seen_ns)
    is_dated = off_ns <= off_ns.min() + _MISDATED_NS
    early = np.flatnonzero(is_dated & (seen_ns <= seen_ns[is_dated].min() + RAGGED_NS))
    best_dated_ns = stamps_ns[early[off_ns[early].argmin()]]
    return int(
        stamps_ns[early].max(where=stamps_ns[early] <= best_dated_ns + RAGGED_NS, initial=-END_OF_TIME)
    )


def periods_ns(track: Track, held: HeldFrames) -> NDArray[np.float64]:
    return np.array([layout.period_ns for layout in track.layouts])[held.layout]


def is_near(apart_ns: Times, period_ns: NDArray[np.float64] | float) -> Mask:
    return np.abs(apart_ns) < _NEAREST_SHARE * period_ns


def is_same_instant(
    sent: Track, sent_ns: Times, received: Track, got_ns: Times, period_ns: NDArray[np.float64]
) -> Mask:
    """For stamps that are near: the time bases explain the difference, or uneven stamps were aligned."""
    tick_ns = _tick_ns(received)
    apart_ns = np.abs(got_ns - sent_ns)
    same = apart_ns <= min(tick_ns + _tick_ns(sent), _MILLISECOND_NS - 2 * _MICROSECOND_NS)
    if same.all():
        return np.asarray(same)
    is_aligned = _off_grid_ns(got_ns % NS_PER_S, period_ns) <= tick_ns
    # Historians and some concentrators keep whole milliseconds, whatever their time base.
    rounded_ns = np.minimum(apart_ns, _off_grid_ns(got_ns % NS_PER_S, period_ns))
    is_rounded = (_off_grid_ns(got_ns % NS_PER_S, _MILLISECOND_NS) <= tick_ns) & (
        rounded_ns < _MILLISECOND_NS - 2 * _MICROSECOND_NS
    )
    return np.asarray(same | is_aligned | is_rounded | (apart_ns < tick_ns))


def is_due(
    time_ns: Times, period_ns: NDArray[np.float64], output_period_ns: NDArray[np.float64], output_ns: Times
) -> Mask:
    """Whether a sent frame is the nearest to one of the output's instants, of which `output_ns` has some."""
    return np.asarray(_off_grid_ns(time_ns - output_ns, output_period_ns) < period_ns / 2)


def is_on_grid(time_ns: Times, beside_ns: Times, period_ns: NDArray[np.float64]) -> Mask:
    """Whether a stream with the stamps `beside_ns` could have had these too."""
    return np.asarray(_off_grid_ns(time_ns - beside_ns, period_ns) < _ON_GRID_SHARE * period_ns)


def _off_grid_ns(time_ns: Times, period_ns: NDArray[np.float64] | float) -> NDArray[np.float64]:
    return np.asarray(np.abs((time_ns + period_ns / 2) % period_ns - period_ns / 2))


def _tick_ns(track: Track) -> float:
    bases = [each.station.carriage.time_base for each in track.layouts if each.station.carriage]
    return max([_MICROSECOND_NS, *(NS_PER_S / base for base in bases if base)])
