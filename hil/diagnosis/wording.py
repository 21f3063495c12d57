"""Events and figures as phrases."""

import math
from datetime import UTC, datetime, timedelta

from estimator.field import Event
from hil.diagnosis.kinds import KINDS

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def instant(second: float) -> datetime:
    return _EPOCH + timedelta(seconds=second)


def figure(value: float, sigma: float, unit: str) -> str:
    """Rounded to what its standard deviation supports."""
    decimals = min(max(1 - math.floor(math.log10(min(max(sigma, 1e-9), 1e9) * 3)), 0), 3)
    return f"{value:+.{decimals}f} ± {sigma:.{decimals}f} {unit}"


def when(second: float, first_second: int) -> str:
    whole, tenths = divmod(round(10 * second), 10)
    fraction = f".{tenths}" if tenths else ""
    return f"{instant(whole):%H:%M:%S}{fraction} ({whole - first_second}{fraction} s)"


def phrase(event: Event, first_second: int, nominal_hz: float) -> str:
    """What happened, without a subject: "stepped by ..."."""
    is_gradual = KINDS[event.kind].correction == "line" and not event.sudden  # known to about a second
    start = when(round(event.start_s) if is_gradual else event.start_s, first_second)
    end = None if event.end_s is None else when(event.end_s, first_second)
    has_gained = abs(event.size) > max(2 * event.sigma, 1)
    return KINDS[event.kind].wording.format(
        size=event.size,
        figure=figure(event.size, event.sigma, "").strip(),
        degrees=-360e-6 * nominal_hz * event.size,
        start=start,
        period=f"since {start}" if end is None else f"from {start} to {end}",
        undone="" if end is None else f", undone at {end}",
        since_later=f" since {start}" if event.start_s > first_second + 1 else "",
        unclear="too recently to tell what it is"
        if event.left_us is None and end is None
        else "as a clock or a swing of the grid might",
        gained=f", and gained {event.size:+.0f} µs" if has_gained else "",
    )


def sentence(clauses: list[str]) -> str:
    return " ".join(f"{clause[0].upper()}{clause[1:]}." for clause in clauses)
