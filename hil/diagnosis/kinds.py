"""The statuses of a PMU, and one table of the kinds of event."""

from dataclasses import dataclass
from typing import Literal, get_args

from estimator.field import EventKind

# The gravest first: a PMU's status is the first that applies.
Status = Literal[
    "no_data", "bad_sensor", "free_running", "drifting", "stepped", "offset", "holdover", "suspect",
    "resets", "reference", "unverified", "healthy",
]  # fmt: skip
RANK = {status: rank for rank, status in enumerate(get_args(Status))}
FAULTS = frozenset({"bad_sensor", "free_running", "drifting", "stepped", "offset", "holdover"})


@dataclass(frozen=True)
class Kind:
    """Attributes:
    wording: What happened, without a subject. `wording.phrase` fills it in.
    unit: Of its size, as JSON gives it.
    correction: The shape that `--corrected` takes out, if any.
    moves_angle: It is a change of the clock's error, which may turn out to be of another such kind.
    lasts: It goes on until it has an end.
    """

    status: Status
    noun: str
    wording: str
    unit: str | None = "us"
    correction: Literal["level", "line"] | None = None
    moves_angle: bool = False
    lasts: bool = False


KINDS: dict[EventKind, Kind] = {
    "suspect": Kind(
        "suspect",
        "movement",
        "moved by about {size:+.1f} µs at {start}, {unclear}",
        moves_angle=True,
        lasts=True,
    ),
    "step": Kind(
        "stepped",
        "step",
        "stepped by {figure} µs at {start} without a flag{undone}",
        correction="level",
        moves_angle=True,
    ),
    "offset": Kind(
        "offset",
        "offset",
        "off by {figure} µs ({degrees:+.1f}°){since_later}: a clock offset, the sensor's phase error, "
        "or a wrong phase or bus",
        correction="level",
    ),
    "drift": Kind(
        "drifting",
        "drift",
        "drifting {period} by {figure} µs a second without a flag",
        "us/s",
        "line",
        moves_angle=True,
        lasts=True,
    ),
    "free_running": Kind(
        "free_running",
        "free run",
        "free-running {period} at {figure} ppm without a flag",
        "ppm",
        "line",
        moves_angle=True,
        lasts=True,
    ),
    "holdover": Kind(
        "holdover",
        "holdover",
        "free-running {period}, as its own flag says{gained}",
        correction="line",
        moves_angle=True,
        lasts=True,
    ),
    "reset_changed": Kind(
        "suspect",
        "earlier sawtooth, which ended",
        "its reset of {size:+.1f} µs each second changed at {start}",
        "ppm",
    ),
    "gain_step": Kind("bad_sensor", "step of gain", "its magnitude stepped by {size:+.1f} % at {start}", "%"),
    "stuck": Kind("bad_sensor", "frozen values", "its values are frozen {period}", None, lasts=True),
}
