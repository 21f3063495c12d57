"""What the field estimator says after each window."""

from dataclasses import dataclass
from typing import Literal

from estimator.field.arrays import Mask, Reals
from estimator.interface import Estimate

EventKind = Literal[
    "suspect",  # its angle has just left the others'; us so far
    "step",  # us
    "offset",  # off from the first frame; us
    "drift",  # us a second
    "free_running",  # with no flag; ppm
    "holdover",  # flagged by the PMU; us gained
    "wandering",  # too erratic for a clock fault, and no grid to explain it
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


@dataclass(frozen=True)
class FieldEstimate(Estimate):
    relative_to: Literal["frequency", "reference", "reset"]
    reference: int | None
    frequency_hz: float | None  # as stated
    frequency_left_s: int | None  # when all PMUs left the stated frequency together; unused since
    has_grid: bool
    disturbed: bool  # the voltage itself moved too much for this window to accuse anybody
    events: tuple[tuple[Event, ...], ...]  # for each PMU, its first and its latest
    skew_covariance_ppm2: Reals  # (m, m); differences are often known far better than each skew
    absolute_skew_ppm: Reals  # not relative to the reference
    absolute_skew_sigma_ppm: Reals
    angle_error_us: Reals  # offset and instrument phase error together, which data cannot part
    angle_error_sigma_us: Reals
    moved_us: Reals  # how far the angle has moved against the others' since the start
    ratio_error: Reals
    ratio_error_sigma: Reals
    noise: Reals  # (2, m): of one frame's relative magnitude and angle in rad
    outliers: Reals  # (m,) gross ones, set aside in this window
    strayed_us: Reals  # (m,) how far a run of this window's frames left the angle's line, if grossly
    out_of_range: Reals  # (m,) frames too weak or too strong to have a meaningful angle
    witnessed: Mask  # (m,) in this window a drift would have shown against another PMU or the source
    jitter_us: Reals  # (m,) how far the angle scatters from second to second, beyond the noise
    clock_error_us: Reals  # (n, m): each frame's angle against the grid's, as time
