"""The fleet's stretches as one picture: a row for each PMU."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from hil.diagnosis.findings import Diagnosis
from hil.diagnosis.history import History
from hil.diagnosis.overview import colour_of, gravity, time_axis
from hil.diagnosis.stretches import Stretch, judged_percent
from hil.results.sections import Plot
from hil.results.style import FAIL

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_COLOURS = {"sound": "#BFDDF0", "unjudged": "#E0B152", "faulty": FAIL}  # each is drawn over those before it
_MOST_NAMED = 30
_COLUMNS = 900


def timeline_plots(
    history: History,
    diagnoses: Sequence[Diagnosis],
    stretches: Sequence[Sequence[Stretch]],
    failed: Collection[str] = (),
    leads: bool = False,
) -> list[Plot]:
    """One plot, or none if there were no frames."""
    if not history.windows:
        return []

    def notability(pmu: int) -> tuple[object, ...]:
        each = diagnoses[pmu]
        return (
            colour_of(each, failed) != FAIL,
            each.status == "no_data",
            gravity(each),
            judged_percent(stretches[pmu]),
        )

    order = sorted(range(len(diagnoses)), key=notability)
    caption = (
        "In a sound stretch the clock's error changed by less than 1 % TVE. Brief stretches are widened."
    )
    height = 1.0 + 0.14 * min(len(order), _MOST_NAMED) + 1.8 * (len(order) > _MOST_NAMED)
    draw = partial(_draw, history, [diagnoses[pmu] for pmu in order], [stretches[pmu] for pmu in order])
    return [Plot("The fleet's timeline", draw, caption, (9.0, height), leads)]


def _draw(
    history: History, diagnoses: Sequence[Diagnosis], stretches: Sequence[Sequence[Stretch]], figure: Figure
) -> None:
    from matplotlib.colors import ListedColormap
    from matplotlib.patches import Patch

    length_s, states = history.last_second + 1 - history.first_second, list(_COLOURS)
    image = np.zeros((len(stretches), _COLUMNS), np.uint8)
    for row, own in zip(image, stretches, strict=True):
        for each in own:
            start, end = (np.array([each.start_s, each.end_s]) - history.first_second) * _COLUMNS / length_s
            cells = row[int(start) : max(int(end), int(start) + 2)] if start >= 0 else row[:0]
            np.maximum(cells, states.index(each.state), out=cells)
    parts = [image[:_MOST_NAMED], image[_MOST_NAMED:]][: 1 + (len(image) > _MOST_NAMED)]
    panels = figure.subplots(
        len(parts), squeeze=False, sharex=True, height_ratios=[0.14 * len(parts[0]), 1.8][: len(parts)]
    )[:, 0]
    unit_s, label = time_axis(history)
    for axes, part in zip(panels, parts, strict=True):
        colours, extent = (
            ListedColormap(list(_COLOURS.values())),
            (0, length_s / unit_s, len(part) - 0.5, -0.5),
        )
        axes.imshow(part, colours, vmin=0, vmax=2, aspect="auto", interpolation="none", extent=extent)
        axes.set_yticks([])
        axes.grid(False)
    names = [each.station for each in diagnoses[:_MOST_NAMED]]
    panels[0].set_yticks(range(len(names)), [name[:40] for name in names], size=7)
    panels[0].hlines(np.arange(1, len(names)) - 0.5, 0, length_s / unit_s, "white", linewidth=1)
    if len(parts) > 1:
        panels[1].set_ylabel(f"The other {len(parts[1])}", rotation=0, ha="right", size=8)
    panels[-1].set_xlabel(label)
    figure.legend(
        handles=[Patch(color=colour, label=state) for state, colour in _COLOURS.items()],
        loc="outside upper right",
        ncols=3,
        frameon=False,
    )
