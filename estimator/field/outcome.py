"""What the field estimator says after each window."""

from dataclasses import dataclass
from typing import Literal

from estimator.field.statistics import Indices, Mask, Reals
from estimator.interface import Estimate

EventKind = Literal[
    "suspect",  # its angle has left the others', too recently to tell how; us so far
    "step",  # us
    "offset",  # off the grid's angle; us
    "drift",  # us a second
    "free_running",  # with no flag; ppm
    "holdover",  # flagged by the PMU; us gained
    "wandering",  # its angle stepped, but so did the grid; us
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
    twin: int | None = None  # a PMU that could as well be the one at fault
    course: tuple[tuple[float, float], ...] = ()  # the error in µs that it had added, at each second's middle
    course_sigma_us: float = 0.0
    sudden: bool = False  # it began between two frames, so `start_s` is exact


@dataclass(frozen=True)
class ClockReport:
    """What the frames alone say of each PMU. Arrays are (PMUs,) unless noted."""

    events: tuple[tuple[Event, ...], ...]  # for each PMU, its first and its latest
    skew_ppm: Reals  # against UTC, not the reference; with any drift that is going on
    skew_sigma_ppm: Reals
    common_skew_sigma_ppm: float  # the part of those sigmas that all PMUs share
    reset_ppm: Reals  # the sawtooth alone; NaN until a reset has been seen
    reset_sigma_ppm: Reals
    reset_since_s: Reals  # when the sawtooth last changed; minus infinity if never
    smear: Indices  # of its reset, as `unit_sawtooth` takes it
    excursion_us: Reals  # what its faults have added, at this window's whole second
    excursion_sigma_us: Reals  # infinite while it is at fault and has no witness
    moved_us: Reals  # against the other clocks, since the start
    range_us: Reals  # of that, outside its faults
    smallest_step_us: Reals  # that would have been an event at any instant; may be infinite
    jitter_us: Reals  # how far its angle scatters from second to second, beyond its noise
    witnessed: Mask  # in this window, by another clock or the stated frequency
    first_on_clock: Indices  # the first PMU that shares its clock
    frequency_left_s: int | None  # when all PMUs left the stated frequency together; unused since
    noise: Reals  # (2, PMUs) of one frame's relative magnitude, and its angle in rad
    white_noise: Reals  # the larger of those in this window alone, where it is no movement of the grid
    outliers: Indices  # in this window
    out_of_range: Indices  # frames too weak or too strong to have a meaningful angle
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
    range_us: Reals  # of its offset while the model fitted; NaN if that does not cover the data
    instrument_factors: tuple[float, float]  # the voltage and current transformers' errors, over those stated
    # The model as a witness of this window, for steps and drifts.
    error_us: Reals  # each clock's, against the model and the other clocks, with its excursion; or NaN
    change_sigma_us: Reals  # how far loads, generation and noise may move that; fixed errors do not
    changed: bool  # the model has, so `error_us` cannot be compared with earlier windows'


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
