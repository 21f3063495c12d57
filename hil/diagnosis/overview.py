"""All PMUs at a glance: one sentence, one plot, and their places in the grid."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from estimator.field.statistics import Reals
from hil.diagnosis.findings import Diagnosis
from hil.diagnosis.history import ErrorSpan, History
from hil.diagnosis.kinds import FAULTS, RANK
from hil.diagnosis.wording import instant
from hil.errors import listed
from hil.results.sections import Plot
from hil.results.style import FAIL, INCONCLUSIVE, MUTED, SERIES

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from hil.grids.grid import Grid

_MOST_NAMED = 24
_MOST_IN_LEGEND = 6
_LEAST_RANGE_US = 5.0  # so that a sound clock's noise looks as small as it is
_DOUBTS = frozenset({"no_data", "suspect", "unverified"})
_WORDS = {"resets": "skewed within each second", "reference": "taken as the reference"}
_IN_A_SENTENCE = {
    "no_data": "with no data",
    "bad_sensor": "with a bad sensor",
    "offset": "with an offset",
    "holdover": "in holdover",
}
_COLOURS = "Red is a fault or a failed limit, and amber a doubt."


def status_words(status: str) -> str:
    return _WORDS.get(status, status.replace("_", " "))


def gravity(diagnosis: Diagnosis) -> tuple[bool, int]:
    """Sorts faults and doubts first."""
    return diagnosis.status not in FAULTS | _DOUBTS, RANK[diagnosis.status]


def colour_of(diagnosis: Diagnosis, failed: Collection[str] = ()) -> str:
    """A skew that resets is no fault, unless its station has `failed` a limit."""
    if diagnosis.status in FAULTS or diagnosis.station in failed:
        return FAIL
    return INCONCLUSIVE if diagnosis.in_doubt else SERIES[0]


def time_axis(history: History) -> tuple[int, str]:
    """The seconds in its unit, and its label."""
    length_s = history.last_second - history.first_second
    unit_s, name = (
        (3600, "Hours") if length_s > 7200 else (60, "Minutes") if length_s > 600 else (1, "Seconds")
    )
    return unit_s, f"{name} since {instant(history.first_second):%Y-%m-%d %H:%M:%S} UTC"


def findings_sentence(diagnoses: Sequence[Diagnosis]) -> str:
    parts = []
    for status, count in Counter(each.status for each in sorted(diagnoses, key=gravity)).items():
        names = listed((each.station for each in diagnoses if each.status == status), 4)
        words = _IN_A_SENTENCE.get(status, status_words(status))
        parts.append(f"{count} {words}" + (f" ({names})" if status in FAULTS else ""))
    return f"Of {len(diagnoses)} PMU{'' if len(diagnoses) == 1 else 's'}: {', '.join(parts)}."


def pmus_on_grid(grid: Grid, buses: Mapping[str, int | str], statuses: Mapping[str, str | None]) -> Plot:
    from hil.grids.diagram import PmuMarker, grid_diagram  # slow to load, and `clock` has no grid

    markers = []
    for station, bus in buses.items():
        status = statuses.get(station) or ""
        colour = FAIL if status in FAULTS else INCONCLUSIVE if status in _DOUBTS else None
        markers.append(
            PmuMarker(bus, f"{station}: {status_words(status)}", colour)
            if colour
            else PmuMarker(bus, station)
        )
    return grid_diagram(grid, markers, _COLOURS if any(statuses.values()) else "")


def overview_plots(
    history: History,
    diagnoses: Sequence[Diagnosis],
    skew_limit_ppm: float | None = None,
    failed: Collection[str] = (),
    leads: bool = False,
) -> list[Plot]:
    """One plot, or none if there is nothing to draw."""
    heard = np.flatnonzero(history.frames).tolist()
    if not heard:
        return []
    named = sorted(sorted(heard, key=lambda pmu: gravity(diagnoses[pmu]))[:_MOST_NAMED])
    colours = {pmu: colour_of(diagnoses[pmu], failed) for pmu in heard}
    left = "how far each PMU's angle has moved against its neighbours' since the start, as time"
    if not history.compares_clocks:
        if not any(
            diagnoses[pmu].skew_known and np.isfinite(history.pattern.error_us[:, pmu]).any() for pmu in heard
        ):
            return []
        left = (
            "with no other clock to compare with, only the error within a second, averaged over all seconds"
        )
    caption = f"Left: {left}. Positive is ahead. Right: the estimates at the end, with two sigma. {_COLOURS}"
    if len(named) < len(heard):
        caption += f" The right side has the {len(named)} most notable of {len(heard)} PMUs."
    draw = partial(_draw, history, diagnoses, colours, named, skew_limit_ppm)
    return [Plot("All clocks at a glance", draw, caption, (9.0, max(2.9, 0.7 + 0.12 * len(named))), leads)]


def _draw(
    history: History,
    diagnoses: Sequence[Diagnosis],
    colours: Mapping[int, str],
    named: list[int],
    limit_ppm: float | None,
    figure: Figure,
) -> None:
    last = history.last
    assert last is not None
    known = [pmu for pmu in named if diagnoses[pmu].skew_known]
    figures = {
        "Skew (ppm)": (last.skew_ppm, last.skew_sigma_ppm, limit_ppm),
        "Offset (µs)": (last.offset_us, last.offset_sigma_us, None),
    }
    figures = {label: each for label, each in figures.items() if np.isfinite(each[0][known]).any()}
    ratios = [2.6, *[1] * len(figures)]
    over_time, *panels = figure.subplots(1, len(ratios), width_ratios=ratios, squeeze=False)[0]
    if history.compares_clocks:
        _changes(over_time, history, diagnoses, colours)
    else:
        for pmu in known:
            over_time.plot(
                history.pattern.time_s,
                history.pattern.error_us[:, pmu],
                "o",
                color=colours[pmu],
                markersize=4,
            )
        over_time.set(xlabel="Time in the second (s)", ylabel="Clock error (µs)", xlim=(0, 1))
    for axes, (label, (value, sigma, limit)) in zip(panels, figures.items(), strict=True):
        rows, low, high = [named.index(pmu) for pmu in known], *(value + [[-2], [2]] * sigma)[:, known]
        axes.hlines(rows, low, high, [colours[pmu] for pmu in known], linewidth=1.2)
        axes.scatter(value[known], rows, 9, [colours[pmu] for pmu in known])
        axes.axvline(0, color=MUTED, linewidth=0.6)
        for side in (-limit, limit) if limit else ():
            axes.axvline(side, color=FAIL, linestyle="--", linewidth=1.1)
        names = [history.stations[pmu] if axes is panels[0] else "" for pmu in named]
        axes.set_yticks(range(len(named)), names, size=7.5)
        axes.set(ylim=(len(named) - 0.5, -0.5), xlabel=label + (", and its limit" if limit else ""))


def _changes(
    axes: Axes, history: History, diagnoses: Sequence[Diagnosis], colours: Mapping[int, str]
) -> None:
    from matplotlib.collections import LineCollection

    time_s, change_us = [], []
    for span, following in zip(history.spans, [*history.spans[1:], None], strict=True):
        time_s.append(span.end_s - 0.5 - history.first_second)
        change_us.append(_furthest_us(history, span))
        if following and following.start_s > span.end_s:  # a line must not bridge a silence
            time_s.append(np.nan)
            change_us.append(np.nan * span.low_us)
    (unit_s, time_label), lines = time_axis(history), np.transpose(change_us)
    times = np.array(time_s) / unit_s
    every = [np.column_stack([times, lines[pmu]]) for pmu in colours]
    many = len(every) > _MOST_NAMED
    axes.add_collection(
        LineCollection(every, colors=list(colours.values()), linewidths=0.7, alpha=0.6, rasterized=many)
    )
    axes.autoscale()
    labelled = [pmu for pmu in colours if diagnoses[pmu].status in FAULTS][:_MOST_IN_LEGEND]
    for at, pmu in enumerate(labelled):
        label = f"{history.stations[pmu]}: {status_words(diagnoses[pmu].status)}"
        axes.plot(times, lines[pmu], ("-", "--", ":")[at % 3], color=colours[pmu], linewidth=1.4, label=label)
    if labelled:
        axes.legend()
    low, high = axes.get_ylim()
    axes.set(
        ylim=(min(low, -_LEAST_RANGE_US), max(high, _LEAST_RANGE_US)),
        ylabel="Change of clock error (µs)",
        xlabel=time_label,
    )


def _furthest_us(history: History, span: ErrorSpan) -> Reals:
    """Each error at the span's end; but its peak, where a fault came and went within a long span."""
    assert history.last is not None
    end_us, half_us = span.at_end[-2], np.abs(np.nan_to_num(history.last.clocks.skew_ppm)) / 2
    peak_us = np.where(span.high_us > -span.low_us, span.high_us - half_us, span.low_us + half_us)
    is_hidden = (span.end_s - span.start_s > 1) & (np.abs(peak_us) > np.abs(end_us) + _LEAST_RANGE_US)
    return np.where(is_hidden, peak_us, end_us)
