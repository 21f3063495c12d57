"""Which of a clock's estimated errors are certain enough to be taken out of its recording."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from estimator.field import Event, FieldEstimate
from estimator.field.clocks.smears import unit_sawtooth
from estimator.field.statistics import Reals
from hil.diagnosis.findings import is_a_reset
from hil.diagnosis.history import History
from hil.diagnosis.kinds import KINDS
from hil.diagnosis.wording import figure, when
from hil.procedures.diagnosis.corrected import write_corrected
from hil.results.result import Result
from hil.results.sections import Table
from hil.sources.opening import ReadOptions
from pmu_emulator.timing import NS_PER_S

_FITS_SIGMAS, _FITS_US = 4.0, 1.0  # how closely a fault's shape must follow what was seen in each second
_SAME_INSTANT_S = 1e-4


@dataclass(frozen=True)
class _ErrorTerm:
    text: str
    error_us: Callable[[Reals], Reals] | None  # at seconds since the first; None is left alone


def with_corrected_file(
    result: Result,
    history: History,
    specs: Sequence[str | Path],
    path: str | Path | None,
    duration_s: float | None,
    options: ReadOptions | None,
) -> Result:
    """Writes the file, if one is asked for, and adds to the result what was changed and what was not."""
    if path is None or (last := history.last) is None:
        return result
    plain = history.pattern.beyond_the_sawtooth(last.clocks) == 0
    parts = {
        station: list(_parts(history, last, pmu, bool(plain[pmu])))
        for pmu, station in enumerate(history.stations)
    }

    def total(own: list[_ErrorTerm]) -> Callable[[NDArray[np.int64]], Reals]:
        def error_us(time_ns: NDArray[np.int64]) -> Reals:
            time_s = (time_ns - history.first_second * NS_PER_S) / NS_PER_S + _SAME_INSTANT_S
            return sum((part.error_us(time_s) for part in own if part.error_us), np.zeros(len(time_s)))

        return error_us

    corrections = {
        station: total(own) for station, own in parts.items() if any(part.error_us for part in own)
    }
    written = write_corrected(
        specs, path, corrections, nominal_hz=history.nominal_hz, duration_s=duration_s, options=options
    )
    changes = {each["station"]: each for each in written}
    rows = [
        changes.get(station, {"station": station, "frames_changed": 0, "largest_us": 0.0})
        | {
            "taken_out": [part.text for part in own if part.error_us],
            "left_alone": [part.text for part in own if not part.error_us],
        }
        for station, own in parts.items()
        if own
    ]
    cells = [
        [row["station"], row["frames_changed"], "; ".join(row["taken_out"]), "; ".join(row["left_alone"])]
        for row in rows
    ]
    table = Table("Corrections", ["Station", "Frames changed", "Taken out", "Left alone"], cells)
    note = f"Wrote {path}. " + (
        "Changed frames are marked as modified." if changes else "No error was certain enough to take out."
    )
    if changes and last.grid is None:
        note += " Each clock is taken to have been right at the start; only a grid could tell."
    sections = [*result.sections, table] if rows else result.sections
    return replace(
        result, data={**result.data, "corrections": rows}, notes=[*result.notes, note], sections=sections
    )


def _parts(history: History, last: FieldEstimate, pmu: int, plain: bool) -> Iterator[_ErrorTerm]:
    """`plain` says that nothing but the sawtooth repeats in every second."""
    clocks, first = last.clocks, history.first_second
    events = [each for each in last.events[pmu] if each.kind != "stuck"]
    reset_ppm, sigma_ppm, smear = clocks.reset_ppm[pmu], clocks.reset_sigma_ppm[pmu], clocks.smear[pmu]
    if resets := is_a_reset(reset_ppm, sigma_ppm):
        since_s = clocks.reset_since_s[pmu] - first + 1  # its start is known only to a second
        free = [
            (each.start_s - first, (each.end_s or np.inf) - first)
            for each in events
            if each.kind == "holdover"
        ]

        def sawtooth(time_s: Reals) -> Reals:
            disciplined = time_s >= since_s
            for start_s, end_s in free:
                disciplined &= (time_s < start_s) | (time_s >= end_s)
            error_us = reset_ppm * unit_sawtooth(time_s % 1, smear)
            if not events and not np.isfinite(since_s):  # the mean course is then that of every second
                error_us += history.reset_shape.beyond(pmu, reset_ppm, smear, time_s)
            return np.asarray(error_us * disciplined)

        yield _ErrorTerm(
            f"a sawtooth of {figure(reset_ppm, sigma_ppm, 'ppm')}", sawtooth if plain or events else None
        )
    certain = not np.isfinite(clocks.reset_since_s[pmu])  # a sawtooth that comes or goes moves the mean too
    for event in events:
        shape = _shape(event, first, reset_ppm * resets) if certain and event.rival is None else None
        yield _ErrorTerm(f"the {KINDS[event.kind].noun} at {when(event.start_s, first)}", shape)


def _shape(event: Event, first_second: int, reset_ppm: float) -> Callable[[Reals], Reals] | None:
    """The simplest shape that follows the event's course, second by second."""
    start_s, end_s = event.start_s - first_second, (event.end_s or np.inf) - first_second
    if event.kind == "offset":
        return (lambda time_s: np.full(len(time_s), event.size)) if start_s < 1 else None
    if (
        len(event.course) < 2
        or not (shape := KINDS[event.kind].correction)
        or (shape == "level" and not event.sudden)
    ):
        return None
    seen_s, seen_us = np.transpose(event.course)
    seen_s = seen_s - first_second
    during = seen_s + 0.5 <= end_s
    if during.sum() < 2:
        return None
    line = np.array([0.0, event.size]) if shape == "level" else np.polyfit(seen_s[during], seen_us[during], 1)
    is_gradual = shape == "line" and not event.sudden
    if is_gradual and line[0]:
        start_s = float(np.clip(-line[1] / line[0], start_s - 2, start_s + 2))
    # A course is measured from the sawtooth's mean, and in holdover there is no sawtooth.
    lift_us = reset_ppm / 2 * (event.kind == "holdover")
    for stays in (False, True)[: 1 + is_gradual]:

        def error_us(time_s: Reals, stays: bool = stays) -> Reals:
            lasting = (time_s >= start_s) & (stays | (time_s < end_s))
            return np.asarray((np.polyval(line, np.minimum(time_s, end_s)) + lift_us) * lasting)

        apart_us = (error_us(seen_s) - lift_us * during - seen_us)[np.abs(seen_s - end_s) >= 0.5]
        end_was_seen = (~during).any() == np.isfinite(end_s) or shape == "level"
        if end_was_seen and np.abs(apart_us).max() < _FITS_SIGMAS * event.course_sigma_us + _FITS_US:
            return error_us
    return None
