"""The tables and pictures of `inspect --every`. The stations and times that need attention come first."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hil.procedures.inspection.quality import Quality
from hil.results.sections import Cell, Plot, Section, Table, fixed

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_ROWS = 40  # of the table, and of a picture; the other stations share one row of it
_MOST_COLUMNS = 360  # of a picture, so that a single bad period is still wide enough to see
_COLOURS = ("#E8F1EA", "#FCE8A4", "#F6B85A", "#E5733A", "#B3261E", "#3B0A2A")
_NO_VALUE = "#FFFFFF"


class _Scale(NamedTuple):
    """Class i holds the values above `bounds[i - 1]` and up to `bounds[i]`. More is worse."""

    bounds: Sequence[float]
    labels: Sequence[str]


_SHORTFALL = _Scale(
    (0, 0.1, 1, 10, 99.999999), ("100 %", "from 99.9 %", "from 99 %", "from 90 %", "under 90 %", "none")
)
_LATENCY = _Scale(
    (50, 100, 250, 1000, 5000), ("to 50 ms", "to 100 ms", "to 250 ms", "to 1 s", "to 5 s", "over 5 s")
)


def quality_sections(quality: Quality) -> list[Section]:
    locked = 100 * quality.locked / np.where(quality.received > 0, quality.received, np.nan)
    pictures = [
        ("Usable frames", "Of those due.", 100 - quality.percent(quality.usable), _SHORTFALL),
        ("Locked frames", "Of those received.", 100 - locked, _SHORTFALL),
        ("Worst latency", "Arrival time less timestamp.", quality.latency_max_ms, _LATENCY),
    ]
    sections: list[Section] = [_table(quality)]
    for title, caption, values, scale in pictures:
        if not np.isnan(values).all():
            classes = np.where(np.isnan(values), np.nan, np.searchsorted(scale.bounds, values))
            names, rows = _worst_first(quality.stations, classes)
            draw, size_inches = partial(_draw, quality, names, rows, scale), (9.0, 1.3 + 0.16 * len(names))
            caption += " A patch shows the worst period in it, and white has nothing to show."
            sections.append(Plot(title, draw, caption, size_inches, leads=len(sections) == 1))
    return sections


def _table(quality: Quality) -> Table:
    """Every period if they are few, and otherwise the worst stretches."""
    caption = "Received and usable are shares of the frames due, and locked of those received."
    if quality.due.size <= _MOST_ROWS:
        periods = range(len(quality.due))
        rows = [
            [name, *_row(quality, column, period, period + 1)]
            for column, name in enumerate(quality.stations)
            for period in periods
        ]
    else:
        stretches = _bad_stretches(quality)
        rows = [
            [
                _together([quality.stations[column] for column in columns]),
                *_row(quality, columns[0], start, end),
            ]
            for start, end, columns in stretches[:_MOST_ROWS]
        ]
        shown = f", of which these are the {len(rows)} worst" * (len(stretches) > len(rows))
        caption = (
            f"Stretches with frames missing, unusable or unlocked: {len(stretches):,}{shown}. {caption} "
            "--out writes every period to quality_series.csv."
        )
    headings = ("Station", "From (UTC)", "Seconds", "Received", "Usable", "Locked")
    return Table(f"Quality every {quality.every_s:,} s (%)", headings, rows, caption)


def _bad_stretches(quality: Quality) -> list[tuple[int, int, list[int]]]:
    """The first period, the one after the last, and the stations that had the same; the worst first."""
    counts = np.stack(
        [np.fmax(quality.due, quality.received), quality.received, quality.usable, quality.locked]
    )
    lacking = counts[0] - quality.usable + quality.received - quality.locked
    columns, edges = np.nonzero(np.diff(lacking.T > 0, prepend=False, append=False))
    columns, starts, ends = columns[::2], edges[::2], edges[1::2]
    before = np.pad(np.cumsum(counts, axis=1), ((0, 0), (1, 0), (0, 0)))
    due, received, usable, locked = sums = before[:, ends, columns] - before[:, starts, columns]
    order = np.argsort(usable - due + locked - received, kind="stable")
    alike: dict[tuple[int, ...], list[int]] = {}
    for column, *key in np.vstack([columns, starts, ends, sums]).astype(np.int64).T[order].tolist():
        alike.setdefault(tuple(key), []).append(column)
    return [(start, end, columns) for (start, end, *_), columns in alike.items()]


def _together(names: Sequence[str]) -> str:
    """The stations of a concentrator mostly fare alike, and then share a row."""
    return names[0] + f" and {len(names) - 1:,} more" * (len(names) > 1)


def _row(quality: Quality, column: int, start: int, end: int) -> list[Cell]:
    cells = np.s_[start:end, column]
    due, received = np.fmax(quality.due[cells], quality.received[cells]).sum(), quality.received[cells].sum()
    shares = [(received, due), (quality.usable[cells].sum(), due), (quality.locked[cells].sum(), received)]
    return [
        str(np.datetime64(quality.start_s + start * quality.every_s, "s")).replace("T", " "),
        (end - start) * quality.every_s,
        # Rounded down, so that one frame missing does not read as 100.
        *(fixed(math.floor(10_000 * part / whole) / 100, 2) if whole else None for part, whole in shares),
    ]


def _draw(
    quality: Quality, names: list[str], rows: NDArray[np.float64], scale: _Scale, figure: Figure
) -> None:
    from matplotlib import dates
    from matplotlib.colors import ListedColormap
    from matplotlib.patches import Patch

    periods = len(quality.due)
    starts = np.arange(0, periods, math.ceil(periods / _MOST_COLUMNS))
    edges_s = quality.start_s + quality.every_s * np.append(starts, periods)
    axes = figure.subplots()
    axes.pcolormesh(
        edges_s.astype("datetime64[s]"),
        np.arange(len(names) + 1) - 0.5,
        np.fmax.reduceat(rows, starts, axis=1),
        cmap=ListedColormap(_COLOURS).with_extremes(bad=_NO_VALUE),
        vmin=-0.5,
        vmax=len(_COLOURS) - 0.5,
        rasterized=rows.size > 1000,
    )
    for row in range(1, len(names)):
        axes.axhline(row - 0.5, color=_NO_VALUE, linewidth=0.8)
    axes.set_yticks(range(len(names)), names, fontsize=7.5)
    axes.set(ylim=(len(names) - 0.5, -0.5), xlabel="UTC")
    axes.grid(False)
    ticks = axes.xaxis.get_major_locator()
    axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(ticks))  # type: ignore[no-untyped-call]
    patches = [Patch(color=colour, label=label) for colour, label in zip(_COLOURS, scale.labels, strict=True)]
    figure.legend(handles=patches, loc="outside upper center", ncols=len(patches), frameon=False)


def _worst_first(stations: list[str], classes: NDArray[np.float64]) -> tuple[list[str], NDArray[np.float64]]:
    """A row for each station. One class worse weighs as much as ten times as long, as the scale does."""
    alike: dict[bytes, list[int]] = {}
    for column in np.argsort(-np.nansum(10.0**classes - 1, axis=0), kind="stable").tolist():
        key = classes[:, column].tobytes() if len(stations) > _MOST_ROWS else column.to_bytes(4)
        alike.setdefault(key, []).append(column)
    groups = list(alike.values())
    names = [_together([stations[column] for column in group]) for group in groups]
    rows = classes.T[[group[0] for group in groups]]
    if len(names) <= _MOST_ROWS + 1:
        return names, rows
    others = f"worst of the other {sum(map(len, groups[_MOST_ROWS:])):,}"
    return [*names[:_MOST_ROWS], others], np.vstack([rows[:_MOST_ROWS], np.fmax.reduce(rows[_MOST_ROWS:])])
