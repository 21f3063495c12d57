"""What a stream shows with no true signal: its time tags, latency, checksums, flags and loss."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np
from numpy.typing import NDArray

from hil.bench.reports import Reports
from hil.bench.signal import Floats
from hil.sources.quality import is_locked, is_usable
from pmu_emulator.c37118 import stat, time_quality
from pmu_emulator.timing import NS_PER_S

Mask = NDArray[np.bool_]
Integers = NDArray[np.int64]

_MOST_JITTER_S = 0.25  # of frames that come at their own pace, and not in a burst
_LONGEST_OVERTAKING_S = 60  # no network holds one frame for longer while it delivers others
_CUT_FRAMES = 2  # a recording may begin and end in mid-frame
_WORST_LOCKED_STAT_CODE = 3  # bits 8-6: under 10 µs, as `is_locked` asks of FRACSEC


@dataclass(frozen=True)
class FrameLog:
    """One PMU's frames in order of arrival, without their phasors. It is stored: rename no field."""

    time_ns: Integers
    latency_s: Floats  # NaN if the recording has no arrival times
    on_grid: Mask
    stat: NDArray[np.uint16]
    time_quality: NDArray[np.uint8]
    value_sum: Floats  # tells a copy from another measurement; NaN if a value is missing
    corrupt: Integers  # how many damaged frames came just before this one

    @staticmethod
    def of(reports: Reports, channels: Sequence[str], rate: int) -> "FrameLog":
        """`channels` are those that must have a value."""
        values = [abs(reports.phasors[name]) + np.angle(reports.phasors[name]) for name in channels]
        values += [
            getattr(reports, each) for each in ("frequency_hz", "rocof_hz_s") if each not in reports.absent
        ]
        latency_s = (reports.arrival_ns - reports.time_ns) / NS_PER_S
        with np.errstate(invalid="ignore"):
            value_sum = sum(values, np.zeros(len(latency_s)))
        return FrameLog(
            time_ns=reports.time_ns,
            latency_s=latency_s + (math.nan if "arrival_ns" in reports.absent else 0),
            on_grid=is_on_grid(reports, rate),
            stat=reports.stat,
            time_quality=reports.time_quality,
            value_sum=value_sum,
            corrupt=_in_shortest_gaps(reports.corrupt, reports.time_ns, rate),
        )

    @staticmethod
    def joined(logs: Sequence["FrameLog"]) -> "FrameLog":
        return FrameLog(
            *(np.concatenate([getattr(log, each.name) for log in logs]) for each in fields(FrameLog))
        )

    def __len__(self) -> int:
        return len(self.time_ns)

    def __getitem__(self, frames: slice | Mask) -> "FrameLog":
        return FrameLog(*(getattr(self, each.name)[frames] for each in fields(self)))


@dataclass(frozen=True)
class Audit:
    """Counts of frames, unless the name has a unit."""

    frames: int
    lost: int  # beside those that came corrupt
    repeated: int
    corrupt: int
    flagged: int  # or without a value
    excused: int  # flagged invalid, or without a value, while the signal was not one that it must follow
    loose_time: int  # STAT claims sync, yet admits an error beyond 10 µs or a time without lock
    off_grid: int
    reused_tags: int  # on another measurement than their first
    jump_s: float  # the first jump of the tags against their arrival; 0 if there is none
    sent_flawed: bool  # the PMU sent corrupt or flagged frames, which unlike loss are no network's doing
    overtaken: int
    leap_flagged: int
    timed: int
    least_latency_s: float
    most_latency_s: float
    dates_ns: tuple[int, int] | None  # by the arrivals, or else the tags

    @property
    def flaws(self) -> str:
        """What bars a pass without proving the PMU wrong, in words; empty if nothing does."""
        counts = {
            "lost": self.lost,
            "repeated": self.repeated,
            "corrupt": self.corrupt,
            "flagged or without a value": self.flagged,
        }
        return ", ".join(f"{count:,} {what}" for what, count in counts.items() if count)

    @property
    def has_wrong_tags(self) -> bool:
        return bool(self.off_grid or self.reused_tags or self.jump_s)


def is_on_grid(reports: Reports, rate: int) -> Mask:
    """A time tag can only be as fine as the time base, and some PMUs truncate."""
    slots = reports.time_ns % NS_PER_S / NS_PER_S * rate
    return np.asarray(abs(slots - np.rint(slots)) / rate <= 1e-6 + 1 / reports.time_base)


def audit_frames(
    log: FrameLog,
    rate: int,
    due: Mask,
    settled: Mask,
    *,
    needs_lock: bool = True,
    has_leap_second: bool = False,
    paced_s: Floats | None = None,
) -> Audit:
    """Tags and checksums count in every frame.

    Loss, latency and the lock count in those that are `due`, while a signal was played; the flags of
    invalid data only where it was also `settled`. `paced_s` stands in for arrival times that are unknown.
    """
    locked = is_locked(log.stat, log.time_quality)
    has_value = np.isfinite(log.value_sum)
    valid = is_usable(log.stat) & has_value
    flagged = due & ((settled & ~valid) | (needs_lock & ~locked))
    # A concentrator's filler stands for a frame that the network lost.
    own_flags = flagged & (has_value | (log.stat & stat.DATA_ERROR != stat.TEST_MODE))
    own_flags &= ~(valid & np.logical_and.accumulate(~locked))  # it was not given the time to lock
    loose = (log.stat & stat.TIME_ERROR) >> 6 > _WORST_LOCKED_STAT_CODE
    loose |= log.stat & stat.UNLOCKED != 0
    # The frame that an outage or the recording's end cuts short is not the PMU's doing.
    is_damaged = (log.corrupt > 0) & (_missing_before(log.time_ns, rate) <= log.corrupt)
    announces_leap = log.time_quality & (time_quality.LEAP_PENDING | time_quality.LEAP_OCCURRED) != 0
    tag_s = (log.time_ns - log.time_ns[:1]) / NS_PER_S
    arrival_s = tag_s + log.latency_s if paced_s is None else paced_s
    jump_s, reused, lost, repeated = 0.0, 0, 0, 0
    if not has_leap_second:
        timed = locked & log.on_grid  # a PMU that says that it has no time may set its clock
        jump_s = _first_jump_s(tag_s[timed], arrival_s[timed], rate)
        reused = _reused_tags(log[valid & locked])
        lost, repeated = _lost_and_repeated((arrival_s if jump_s else tag_s)[due], rate)
    latency_s = log.latency_s[due & np.isfinite(log.latency_s)]
    dates_ns = (log.time_ns + np.rint(np.nan_to_num(log.latency_s) * NS_PER_S).astype(np.int64))[due]
    return Audit(
        frames=len(log),
        lost=max(lost - int(log.corrupt.sum()), 0),
        repeated=0 if jump_s else max(repeated - reused, 0),
        corrupt=int(log.corrupt.sum()),
        flagged=int(flagged.sum()),
        excused=int((due & ~valid & ~flagged).sum()),
        loose_time=int((due & locked & loose).sum()) if needs_lock else 0,
        off_grid=int((~log.on_grid & (log.stat & stat.SORTED_BY_ARRIVAL == 0)).sum()),
        reused_tags=reused,
        jump_s=jump_s,
        sent_flawed=bool(own_flags.any() or is_damaged[:-1].any()),
        overtaken=0 if jump_s or has_leap_second else int((np.diff(tag_s[due]) < 0).sum()),
        leap_flagged=0 if has_leap_second else int((due & announces_leap).sum()),
        timed=len(latency_s),
        least_latency_s=float(latency_s.min(initial=math.inf)),
        most_latency_s=float(latency_s.max(initial=-math.inf)),
        dates_ns=(int(dates_ns[0]), int(dates_ns[-1])) if len(dates_ns) else None,
    )


def _missing_before(time_ns: Integers, rate: int) -> Floats:
    return np.asarray(np.maximum(np.rint(np.diff(time_ns, prepend=time_ns[:1]) / NS_PER_S * rate) - 1, 0))


def _in_shortest_gaps(count: int, time_ns: Integers, rate: int) -> Integers:
    """The reader counts damaged frames but cannot date them. Each leaves a gap; an outage, a longer one.

    Those that left none may have come at any time.
    """
    missing = _missing_before(time_ns, rate)
    order, placed = np.argsort(missing, kind="stable"), np.zeros(len(time_ns), np.int64)
    placed[order] = np.diff(np.minimum(np.cumsum(missing[order]), count), prepend=0)
    if (gapless := count - int(placed.sum())) > _CUT_FRAMES and len(placed):
        np.add.at(placed, np.arange(gapless) * len(placed) // gapless, 1)
    else:
        placed[-1:] += gapless
    return placed


def _lost_and_repeated(time_s: Floats, rate: int) -> tuple[int, int]:
    """From the span and the count, so that tags which are off the grid are not also taken for either."""
    if not len(time_s):
        return 0, 0
    distinct = len(np.unique(time_s))
    return max(round(float(np.ptp(time_s)) * rate) + 1 - distinct, 0), len(time_s) - distinct


def _reused_tags(log: FrameLog) -> int:
    """A network may deliver a frame twice, but cannot change its values."""
    order = np.argsort(log.time_ns, kind="stable")
    return int(np.count_nonzero((np.diff(log.time_ns[order]) == 0) & (np.diff(log.value_sum[order]) != 0)))


def _first_jump_s(tag_s: Floats, arrival_s: Floats, rate: int) -> float:
    """A network delays, loses and reorders frames. It cannot bring one early, nor keep pace in the past.

    A step of the recorder's clock moves the arrivals and not the tags, and is no jump.
    """
    steps_s, latency_s = np.diff(tag_s) - 1 / rate, arrival_s - tag_s

    def is_paced(first: int, step_s: float) -> bool:
        """Over a second of frames, the tags advance as the arrivals do."""
        second_s = latency_s[max(first, 0) : first + rate + 1]
        return len(second_s) > rate and float(np.ptp(second_s)) < min(abs(step_s) / 2, _MOST_JITTER_S)

    # At a jump the latency changes by as much as the tags do.
    suspects = (abs(steps_s) > 0.5 / rate) & (abs(steps_s + np.diff(latency_s)) < abs(steps_s) / 4)
    for before in np.flatnonzero(suspects).tolist():
        step_s = float(steps_s[before])
        if step_s > 0:
            quickest_s = latency_s[max(before - _LONGEST_OVERTAKING_S * rate, 0) : before + 1].min()
            if is_paced(before - rate, step_s) and latency_s[before + 1] < quickest_s - step_s / 2:
                return step_s
        elif step_s < -_LONGEST_OVERTAKING_S or is_paced(before + 1, step_s):
            return step_s
    return 0.0
