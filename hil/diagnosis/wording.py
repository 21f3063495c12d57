"""Events and figures as phrases."""

import math
from datetime import UTC, datetime, timedelta

from estimator.field import Event

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def instant(second: float) -> datetime:
    return _EPOCH + timedelta(seconds=second)


def figure(value: float, sigma: float, unit: str) -> str:
    """Rounded to what its standard deviation supports."""
    decimals = min(max(1 - math.floor(math.log10(max(sigma, 1e-9) * 3)), 0), 3)
    return f"{value:+.{decimals}f} ± {sigma:.{decimals}f} {unit}"


def when(second: float, first_second: int) -> str:
    whole, tenths = divmod(round(10 * second), 10)
    fraction = f".{tenths}" if tenths else ""
    return f"{instant(whole):%H:%M:%S}{fraction} ({whole - first_second}{fraction} s)"


def phrase(event: Event, first_second: int, nominal_hz: float) -> str:
    """What happened, without a subject: "stepped by ..."."""
    gradual = event.kind in ("drift", "free_running")  # known to about a second
    start = when(round(event.start_s) if gradual else event.start_s, first_second)
    end = None if event.end_s is None else when(event.end_s, first_second)
    period = f"since {start}" if end is None else f"from {start} to {end}"
    undone = "" if end is None else f", undone at {end}"
    since_later = f" since {start}" if event.start_s > first_second + 1 else ""
    unclear = "too recently to tell what it is" if end is None else "briefly: its clock, or a burst of noise"
    degrees = -360e-6 * nominal_hz * event.size
    phrases = {
        "suspect": f"moved by about {event.size:+.1f} µs at {start}, {unclear}",
        "step": f"stepped by {figure(event.size, event.sigma, 'µs')} at {start} without a flag{undone}",
        "offset": f"off by {figure(event.size, event.sigma, 'µs')} ({degrees:+.1f}°){since_later}: "
        "a clock offset, the sensor's phase error, or a wrong phase or bus",
        "drift": f"drifting {period} by {figure(event.size, event.sigma, 'µs')} a second without a flag",
        "free_running": f"free-running {period} at {figure(event.size, event.sigma, 'ppm')} without a flag",
        "holdover": f"free-running {period}, as its own flag says"
        + (f", and gained {event.size:+.0f} µs" if abs(event.size) > max(3 * event.sigma, 1) else ""),
        "wandering": f"its angle stepped by {event.size:+.0f} µs at {start} as the grid moved, "
        "which could hide a step of its clock",
        "reset_changed": f"its reset of {event.size:+.1f} µs each second changed at {start}",
        "gain_step": f"its magnitude stepped by {event.size:+.1f} % at {start}",
        "stuck": f"its values are frozen {period}",
    }
    return phrases[event.kind]


def sentence(clauses: list[str]) -> str:
    return " ".join(f"{clause[0].upper()}{clause[1:]}." for clause in clauses)
