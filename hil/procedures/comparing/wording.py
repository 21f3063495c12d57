"""Names, times and frames in words."""

import cmath
import math
from collections.abc import Iterable
from datetime import UTC, datetime

from hil.procedures.comparing.account import Kind, ShownFrame
from pmu_emulator.timing import NS_PER_S

MEANING: dict[Kind, str] = {
    "changed": "values changed, and STAT does not say so",
    "shifted": "values of another instant, and STAT does not say so",
    "invented": "values for an instant that was never sent",
    "repeated": "passed on more often than it was sent",
    "reordered": "passed on after a later frame",
    "flags_lost": "a flag was lost",
    "absent_unflagged": "values are absent, and STAT does not say so",
    "modified": "values changed, and STAT says so",
    "dropped": "dropped",
}
_MOST_LISTED = 6
_UNITS = {"voltage": " V", "current": " A", "frequency": " Hz", "rocof": " Hz/s"}


def listed(names: Iterable[object]) -> str:
    words = list(dict.fromkeys(map(str, names)))
    more = len(words) - _MOST_LISTED
    return ", ".join(words[:_MOST_LISTED]) + (f" and {more} more" if more > 0 else "")


def counted(frames: int) -> str:
    return f"{frames:,} frame{'s' * (frames != 1)}"


def instant(time_ns: int) -> datetime:
    second, within_ns = divmod(int(time_ns) + 500, NS_PER_S)
    return datetime.fromtimestamp(second, UTC).replace(microsecond=within_ns // 1000)


def iso(time_ns: int) -> str:
    return instant(time_ns).strftime("%Y-%m-%dT%H:%M:%S.%fZ")


def time_of_day(time_ns: int) -> str:
    return instant(int(time_ns) + 500_000).strftime("%H:%M:%S.%f")[:-3]


def frame_text(frame: ShownFrame | None) -> str:
    if frame is None:
        return "no frame"
    value, focus = frame.values.get(frame.focus, math.nan), frame.focus
    if cmath.isnan(value):
        shown = "absent"
    elif isinstance(value, complex):
        shown = f"{abs(value):.6g}{_UNITS[focus.kind]} at {math.degrees(cmath.phase(value)):.3f}°"
    else:
        shown = (
            f"0x{int(value):04X}" if focus.kind == "digital" else f"{value:.7g}{_UNITS.get(focus.kind, '')}"
        )
    parts = [time_of_day(frame.time_ns), f"{focus.name} {shown}", f"STAT 0x{frame.stat:04X}"]
    if frame.time_quality:
        parts.append(f"time quality 0x{frame.time_quality:02X}")
    if frame.arrival_ns is not None:
        parts.append(f"seen {(frame.arrival_ns - frame.time_ns) / 1e6:z,.0f} ms after its stamp")
    return ", ".join(parts)
