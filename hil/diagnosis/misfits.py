"""Where the grid's model, or one channel, contradicts the measurements: in words, and as rows."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from estimator.field import Misfit
from hil.diagnosis.history import History
from hil.diagnosis.wording import instant, when

if TYPE_CHECKING:  # slow to load, and `clock` has no grid
    from hil.grids import Grid

OF_A_CHANNEL = ("reversed", "current", "voltage")


def misfits_of(history: History) -> tuple[Misfit, ...]:
    return history.last.grid.misfits if history.last and history.last.grid else ()


def channel_of(history: History, misfit: Misfit) -> tuple[int, str, bool]:
    """Its PMU, its name, and whether it is one phase on a balanced grid."""
    assert misfit.index is not None
    if (column := misfit.index - len(history.stations)) < 0:
        return misfit.index, "voltage", False
    measurement = history.plan.measurements[column]
    return measurement.pmu, history.plan.names[column], measurement.one_phase


def channel_phrase(history: History, misfit: Misfit) -> str:
    name = channel_of(history, misfit)[1]
    since = "" if misfit.from_the_start else f" since {when(misfit.start_s, history.first_second)}"
    if misfit.kind == "reversed":
        return f"its current {name} is reversed{since}, and was used with the other sign"
    if misfit.kind == "current":
        cause = (
            f"it looks like that of {misfit.name}"
            if misfit.name
            else "it is misassigned, or its transformer is wrong"
        )
        return f"its current {name} does not fit its branch{since}, and was left out: {cause}"
    size = f"{100 * misfit.size.real:+.1f} % in magnitude and {57.3 * misfit.size.imag:+.1f}° in angle"
    return f"its {name} is off the grid's{since}, by {size}"


def _element(misfit: Misfit, grid: "Grid") -> str:
    if misfit.kind != "injection":
        return misfit.name
    if misfit.index is None:
        return "the source"
    return f"bus {grid.labels[misfit.index]}" + (
        f" phase {grid.phases[misfit.index]}" if grid.three_phase and not misfit.name else ""
    )


def misfit_notes(history: History, grid: "Grid") -> Iterator[str]:
    starts: dict[str, list[str]] = {}
    for misfit in misfits_of(history):
        if misfit.kind in OF_A_CHANNEL:
            station = history.stations[channel_of(history, misfit)[0]]
            if misfit.kind != "voltage":
                yield f"{station}: {channel_phrase(history, misfit)}."
            continue
        element, percent = _element(misfit, grid), f"{100 * misfit.size.real:+.1f} %"
        cause = {
            "open": f"{element} is open",
            "tap": f"the ratio of {element} is {percent} off",
            "branch": f"the admittance of {element} is {percent} off",
            "injection": f"the power at {element} is {misfit.size.real:+.3g} MW off, as after a trip",
            "model": "no one element explains it all, so doubt the model and the buses before the PMUs",
        }[misfit.kind]
        start = f"stopped fitting at {when(misfit.start_s, history.first_second)}"
        starts.setdefault("does not fit" if misfit.from_the_start else start, []).append(cause)
    for start, causes in starts.items():
        yield f"The model {start}: {'; '.join(causes)}. The voltages and their sigmas allow for that."


def misfit_rows(history: History, grid: "Grid") -> list[dict[str, Any]]:
    rows = []
    for misfit in misfits_of(history):
        pmu, channel, _ = channel_of(history, misfit) if misfit.kind in OF_A_CHANNEL else (None, None, False)
        rows.append(
            {
                "kind": misfit.kind,
                "start": instant(misfit.start_s).isoformat(),
                "element": _element(misfit, grid) or None,
                "station": None if pmu is None else history.stations[pmu],
                "channel": channel,
            }
        )
    return rows
