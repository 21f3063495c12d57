"""A `Plot` drawn as a matplotlib figure."""

from __future__ import annotations

import base64
import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib
import numpy as np
from cycler import cycler
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.ticker import FixedLocator, MaxNLocator

from hil.results import style
from hil.results.plain import printable
from hil.results.sections import Plot

_MOST_SVG_BYTES = 250_000
_BYTES_A_MARK, _BYTES_A_POINT = 110, 24  # as matplotlib writes them
_PLOT_STYLE: dict[Any, Any] = {
    "axes.prop_cycle": cycler(color=style.SERIES),
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 10,
    "axes.titley": 1.0,  # spares the search for what a title might cover
    "grid.color": "#E4E7EB",
    "font.size": 9,
    "legend.fontsize": 8,
    "lines.linewidth": 1.3,
    "svg.hashsalt": "pmu-hil",
}


class _NotebookFigure(Figure):
    """A notebook shows a plain `Figure` only once pyplot has been used."""

    def _repr_png_(self) -> bytes:
        return _rendered(self, format="png", dpi=110)


def figure_of(plot: Plot) -> Figure:
    with _drawn(plot) as figure:
        figure.draw_without_rendering()  # ticks are made late, and must get our style too
    return figure


def data_url(plot: Plot) -> str:
    """SVG, which prints sharply, unless the plot is so dense that PNG is smaller."""
    with _drawn(plot) as figure:
        is_dense = _svg_bytes(figure) > _MOST_SVG_BYTES
        if is_dense:
            figure.set_dpi(150)
        _settle(figure)
        if is_dense:
            kind, image = "png", _rendered(figure, format="png", dpi=figure.dpi)
        else:
            kind, image = "svg+xml", _rendered(figure, format="svg", metadata={"Date": None})
    return f"data:image/{kind};base64,{base64.b64encode(image).decode()}"


def _svg_bytes(figure: Figure) -> int:
    """About what its data would take. Rendering it to find out would double the time."""
    marks = points = 0
    for axes in figure.axes:
        for line in axes.lines:
            count = len(np.asarray(line.get_xdata()))
            marks += count * (line.get_marker() not in ("None", "none", "", " "))
            points += count * (line.get_linestyle() != "None")
        marks += len(axes.patches)
        for collection in axes.collections:
            marks += max(len(collection.get_paths()), len(np.asarray(collection.get_offsets())))
            points += sum(map(len, collection.get_paths()))
    return _BYTES_A_MARK * marks + _BYTES_A_POINT * points


def _settle(figure: Figure) -> None:
    """Fix the ticks and the margins. Otherwise saving draws twice, and seeks the ticks a score of times."""
    for axis in (axis for axes in figure.axes for axis in (axes.xaxis, axes.yaxis)):
        if isinstance(axis.get_major_locator(), MaxNLocator):
            axis.set_major_locator(FixedLocator(axis.get_majorticklocs().tolist()))
    if engine := figure.get_layout_engine():
        engine.execute(figure)
        figure.set_layout_engine(None)


@contextmanager
def _drawn(plot: Plot) -> Iterator[Figure]:
    with matplotlib.rc_context(_PLOT_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = _NotebookFigure(figsize=plot.size_inches, layout="constrained")
        plot.draw(figure)
        for text in figure.findobj(Text):
            _keep_as_text(text)
        yield figure


def _keep_as_text(text: Text) -> None:
    # Station names may hold dollar signs. Only matplotlib's own tick labels are formulas.
    words = text.get_text()
    if words and not words.startswith(r"$\mathdefault"):
        text.set_parse_math(False)
        text.set_text("\n".join(map(printable, words.split("\n"))))


def _rendered(figure: Figure, **options: Any) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, **options)
    return buffer.getvalue()
