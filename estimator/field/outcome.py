"""What the field estimator says after each window."""

from dataclasses import dataclass
from enum import IntEnum
from typing import Literal

import numpy as np

from estimator.field.statistics import Indices, Mask, Reals
from estimator.interface import Estimate

EventKind = Literal[
    "suspect",  # its angle has left the others', too recently to tell how; us so far
    "step",  # us
    "offset",  # off the grid's angle; us
    "drift",  # us a second
    "free_running",  # with no flag; ppm
    "holdover",  # flagged by the PMU; us gained
    "reset_changed",  # ppm before the change
    "gain_step",  # percent
    "stuck",
]


@dataclass(frozen=True)
class Event:
    """Something that happened to one PMU. Times are on the scale of `Window.second`."""

    kind: EventKind
    start_s: float
    end_s: float | None = None  # None while it lasts
    size: float = 0.0
    sigma: float = 0.0
    rival: int | None = None  # a PMU that could as well be the one at fault
    course: tuple[tuple[float, float], ...] = ()  # the error in µs that it had added, at each second's middle
    course_sigma_us: float = 0.0
    sudden: bool = False  # it began between two frames, so `start_s` is exact
    is_undone: bool = False  # the error is back where it was before
    left_us: float | None = None  # once it is over, the error that it and earlier faults have left


class Seen(IntEnum):
    """What one second showed of a clock."""

    HELD = 0  # sound, and within 1 % TVE of where it was in its first second
    SOUND = 1  # within 1 % TVE of where it was in the rest of its stretch
    FIRST = 2  # its first second, which is as the next one
    ALONE = 3  # no other clock was there
    HIDDEN = 4  # the grid moved too much to tell
    FAULTY = 5  # a fault, or a suspected one, is being followed


@dataclass(frozen=True)
class Judged:
    second: int
    pmus: Mask  # that this is of
    seen: Indices  # (PMUs,) a `Seen` for each


@dataclass(frozen=True)
class Neighbourhood:
    """What has been learned of the fleet. Arrays are (PMUs,) unless noted."""

    island: Indices  # 0 is the grid that most are on
    first_on_clock: Indices  # the first PMU that shares its clock
    neighbours: Indices  # (PMUs, n) at other sites, the best first; -1 for none
    jitter_us: Reals  # how far its angle scatters from second to second, beyond what the grid explains

    @staticmethod
    def unknown(pmus: int) -> "Neighbourhood":
        return Neighbourhood(
            np.zeros(pmus, np.intp), np.arange(pmus), np.empty((pmus, 0), np.intp), np.zeros(pmus)
        )


@dataclass(frozen=True)
class SensorReport:
    """Of one window. Arrays are (PMUs,), and the first four count frames."""

    kept: Indices
    filler: Indices  # that only repeat the one before
    dead: Indices  # too weak or too strong to have a meaningful angle
    outliers: Indices
    rate: Reals  # the frames in a second that it sends when none is lost
    white_noise: Reals  # of one frame's magnitude or angle, where it is no movement of the grid


@dataclass(frozen=True)
class ClockReport:
    """What the frames alone say of each PMU. Arrays are (PMUs,) unless noted."""

    events: tuple[tuple[Event, ...], ...]  # for each PMU
    skew_ppm: Reals  # against UTC, not the reference; with any drift that is going on
    skew_sigma_ppm: Reals
    common_skew_sigma_ppm: float  # the part of those sigmas that all PMUs share
    reset_ppm: Reals  # the sawtooth alone; NaN until a reset has been seen
    reset_sigma_ppm: Reals
    reset_since_s: Reals  # when the sawtooth last changed; minus infinity if never
    smear: Indices  # of its reset, as `unit_sawtooth` takes it
    excursion_us: Reals  # what its faults have added, at this window's whole second
    excursion_sigma_us: Reals  # infinite while it is at fault and has no witness
    moved_us: Reals  # against its neighbours, since the start; NaN with no witness
    moved_sigma_us: Reals
    judged: tuple[Judged, ...]  # with this window: its own second, or a PMU's first few at once
    unseen_step_us: Reals  # the largest that might not have been named, at the least favourable time
    unseen_drift_us: Reals  # likewise, of what a drift has added by now
    neighbourhood: Neighbourhood
    frequency_left_s: int | None  # when all PMUs left the stated frequency together; unused since
    noise: Reals  # (2, PMUs) of one frame's relative magnitude, and its angle in rad
    sensors: SensorReport
    error_us: Reals  # (slots, PMUs) each frame's angle against the others', less its mean in the window


@dataclass(frozen=True)
class Misfit:
    """A part of the grid's model, or one channel, that the measurements contradict."""

    kind: Literal["model", "open", "tap", "branch", "injection", "reversed", "current", "voltage"]
    start_s: float
    from_the_start: bool
    name: str = ""  # of the branch, or the one that a current seems to measure; an injection's "all phases"
    index: int | None = None  # an injection's bus; a channel's column in [voltage_pu, phasors] of a window
    size: complex = 0.0  # a relative change; for an injection, MW


@dataclass(frozen=True)
class GridReport:
    """What the grid's model adds. Arrays are (PMUs,)."""

    misfits: tuple[Misfit, ...]
    offset_events: tuple[Event | None, ...]
    doubted: Mask  # its offset is unusual or beyond 1 % TVE, but too uncertain or too ambiguous to accuse
    unbounded: Mask  # an offset of 1 % TVE is not ruled out
    instrument_factors: tuple[float, float]  # the voltage and current transformers' errors, over those stated


@dataclass(frozen=True)
class FieldEstimate(Estimate):
    relative_to: Literal["frequency", "reference", "reset"]
    reference: int | None
    frequency_hz: float | None  # as stated
    clocks: ClockReport
    grid: GridReport | None

    @property
    def events(self) -> tuple[tuple[Event, ...], ...]:
        """For each PMU."""
        if self.grid is None:
            return self.clocks.events
        pairs = zip(self.grid.offset_events, self.clocks.events, strict=True)
        return tuple((offset, *own) if offset else own for offset, own in pairs)
