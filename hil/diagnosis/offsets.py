"""What a grid's model says of fixed offsets and of the instrument transformers, in words and as rows."""

import math
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from estimator.field import FieldEstimate, FieldSettings
from estimator.field.thresholds import budget_us
from hil.diagnosis.history import History
from hil.diagnosis.wording import figure

if TYPE_CHECKING:  # `clock` would load scipy for it
    from estimator.field.network.settling import SettlingCurrent

_LIKE_OFFSETS = ("model", "open", "branch", "injection")  # misfits that turn the angles of a whole area
_MOST_NOTES = 8
_WORTH_MEASURING = 0.7  # of an offset's sigma, that a further current must bring it under


def offset_doubt(history: History, pmu: int) -> str | None:
    """Why an offset that is not a proved fault still rules out a pass."""
    if (last := history.last) is None or last.grid is None:
        return None
    offset_us, sigma_us = last.offset_us[pmu], last.offset_sigma_us[pmu]
    if last.grid.doubted[pmu]:
        is_over = abs(offset_us) > budget_us(history.nominal_hz)
        if is_over or abs(offset_us) > 2 * sigma_us:
            size, how = figure(offset_us, sigma_us, "µs"), "over 1 % TVE" if is_over else "much for a sensor"
            return f"its angle is {size} off the grid's: {how}, but not proved a fault"
        return "an offset of its clock would explain the grid's misfit as well as what was blamed for it"
    if any(each.from_the_start and each.kind in _LIKE_OFFSETS for each in last.grid.misfits):
        return "the model never fitted, and offsets of several clocks could be the cause"
    return None


def unbounded_pmus(history: History) -> list[int]:
    """Those that were heard, and whose offset is neither a proved fault nor shown to be under 1 % TVE."""
    if (last := history.last) is None or last.grid is None:
        return []
    pmus = np.flatnonzero((last.grid.unbounded | np.isnan(last.offset_us)) & (history.frames > 0)).tolist()
    return [pmu for pmu in pmus if last.grid.offset_events[pmu] is None]


def unbounded_rows(history: History, settling: Mapping[int, "SettlingCurrent"]) -> list[dict[str, Any]]:
    rows = []
    for pmu in unbounded_pmus(history):
        assert history.last is not None
        sigma_us, current = history.last.offset_sigma_us[pmu], settling.get(pmu)
        why_unknown = _why_unknown(history, pmu) if math.isnan(sigma_us) else None
        is_of_use = math.isnan(sigma_us) and why_unknown == _TOO_FAR
        if current and not (is_of_use or current.sigma_us < _WORTH_MEASURING * sigma_us):
            current = None
        rows.append(
            {
                "station": history.stations[pmu],
                "why_unknown": why_unknown,
                "settling_branch": current and current.branch,
                "settled_sigma_us": current and current.sigma_us,
            }
        )
    return rows


_TOO_FAR = "the loads could turn its angle by any amount against the other PMUs'"


def _why_unknown(history: History, pmu: int) -> str:
    last, own = history.last, [each for each in history.plan.measurements if each.pmu == pmu]
    assert last is not None
    if any(each.one_phase for each in own):
        return "it has one voltage of three, and a balanced model knows only the positive sequence"
    if history.observed.last_heard_second[pmu] < last.second:
        return "it was silent in the last second"
    if np.count_nonzero(np.isfinite(last.offset_us)) < 2:
        return "no other sound clock was there to compare it with"
    return _TOO_FAR


def unbounded_notes(history: History, rows: list[dict[str, Any]]) -> Iterator[str]:
    for row in rows[:_MOST_NOTES]:
        assert history.last is not None
        pmu = history.stations.index(row["station"])
        if row["why_unknown"]:
            note = f"{row['station']}: its fixed offset is unknown, since {row['why_unknown']}."
        else:
            size = figure(history.last.offset_us[pmu], history.last.offset_sigma_us[pmu], "µs")
            note = f"{row['station']}: its fixed offset of {size} cannot be bounded within 1 % TVE."
            note += " The voltages' sigmas allow for that."
        if row["settling_branch"]:
            note += f" Its current in {row['settling_branch']} would narrow it to about"
            note += f" ± {row['settled_sigma_us']:.0f} µs; name that channel in --currents."
        elif not row["why_unknown"]:
            note += " No further current at its bus would settle it; a PMU nearby, or a better class, may."
        yield note
    if len(rows) > _MOST_NOTES:
        yield f"The offsets of {len(rows) - _MOST_NOTES} more PMUs cannot be bounded; --json has them all."


def instrument_notes(last: FieldEstimate | None, settings: FieldSettings) -> Iterator[str]:
    factors = last.grid.instrument_factors if last and last.grid else (1, 1)
    for kind, factor, stated in zip(
        ("voltage", "current"), factors, (settings.voltage_class, settings.current_class), strict=True
    ):
        if factor > 1:
            basis = "assumed (about class 0.2)" if stated is None else "stated"
            yield (
                f"The readings show {kind} transformers that are worse than {basis}: their errors are about "
                f"{factor:g} times as large. The sigmas allow for that. Give their class with --{kind}-class."
            )
