"""Each PMU's clock over the run, and within the second."""

from __future__ import annotations

from collections.abc import Collection
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from hil.diagnosis.findings import Diagnosis
from hil.diagnosis.history import History
from hil.diagnosis.kinds import FAULTS, KINDS
from hil.diagnosis.overview import colour_of, gravity, status_words, time_axis
from hil.results.sections import Plot
from hil.results.style import FAIL, INCONCLUSIVE, MUTED, SERIES

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_PLOTTED = 8
_SOUND_PLOTTED = 2  # of a larger fleet, to compare with
_LEAST_RANGE_US = 1.0


def clock_plots(history: History, diagnoses: list[Diagnosis], failed: Collection[str] = ()) -> list[Plot]:
    heard = np.flatnonzero(history.frames).tolist()
    gravest = sorted(heard, key=lambda pmu: (diagnoses[pmu].station not in failed, gravity(diagnoses[pmu])))
    notable = sum(colour_of(diagnoses[pmu], failed) != SERIES[0] for pmu in heard)
    shown = gravest if len(heard) <= MOST_PLOTTED else gravest[: min(notable + _SOUND_PLOTTED, MOST_PLOTTED)]
    caption = (
        "Left: the angle against its neighbours' since the start, frame by frame or as the band that it "
        "sweeps each second; faults are red, and doubts amber. Right: the error within a second, averaged "
        "over all seconds, beside the fitted skew. A lone PMU's ramp comes from the jump at the whole "
        "second unless the frequency is known. Positive is ahead of UTC."
    )
    if history.last and history.last.reference is not None:
        caption += " The reference's own error is not subtracted here."
    if len(heard) > len(shown):
        caption += f" These are the {len(shown)} most notable of {len(heard)} PMUs."
    draw = partial(_draw, history, diagnoses, failed, shown)
    return [Plot("Each PMU's clock", draw, caption, (9.0, 0.7 + 1.25 * len(shown)))] if shown else []


def _draw(
    history: History, diagnoses: list[Diagnosis], failed: Collection[str], pmus: list[int], figure: Figure
) -> None:
    # Fixed margins: seeking them for sixteen panels takes as long as drawing them.
    figure.set_layout_engine(None)
    inch = 1 / figure.get_figheight()
    margins = {"left": 0.095, "right": 0.985, "top": 1 - 0.3 * inch, "bottom": 0.5 * inch}
    spacing = {"wspace": 0.17, "hspace": 0.42}
    rows = figure.subplots(
        len(pmus), 2, squeeze=False, sharex="col", width_ratios=[3, 1], gridspec_kw=margins | spacing
    )
    for (over_time, within), pmu in zip(rows, pmus, strict=True):
        diagnosis = diagnoses[pmu]
        title = f"{diagnosis.station}: {status_words(diagnosis.status)}"
        if diagnosis.status == "offset":
            title += " from the start, which is not drawn here"
        over_time.set_title(title, loc="left", color=colour_of(diagnosis, failed))
        over_time.set_ylabel("µs")
        _over_time(over_time, history, pmu)
        _within_the_second(within, history, pmu, diagnosis.skew_known)
        for axes in (over_time, within):
            low, high = axes.get_ylim()
            axes.set_ylim(min(low, -_LEAST_RANGE_US), max(high, _LEAST_RANGE_US))
            axes.locator_params(axis="y", nbins=3)
    rows[-1][0].set_xlabel(time_axis(history)[1])
    rows[-1][1].set_xlabel("Time in the second (s)")


def _over_time(axes: Axes, history: History, pmu: int) -> None:
    assert history.last is not None
    first, unit_s = history.first_second, time_axis(history)[0]
    if history.frame_errors:
        time_s = np.concatenate([each for each, _ in history.frame_errors])
        errors_us = np.concatenate([each[:, pmu] for _, each in history.frame_errors])
        axes.plot(time_s / unit_s, errors_us, ".", color=SERIES[0], markersize=2.5)
    else:
        # A NaN after each span keeps the band from bridging a silence.
        corners = [
            ((second - first) / unit_s, span.low_us[pmu] + gap, span.high_us[pmu])
            for span in history.spans
            for second, gap in ((span.start_s, 0.0), (span.end_s, 0.0), (span.end_s, np.nan))
        ]
        time_s, low_us, high_us = np.transpose(corners)
        axes.fill_between(time_s, low_us, high_us, color=SERIES[0], alpha=0.2, linewidth=0)
        for edge_us in (low_us, high_us + 0 * low_us):
            axes.plot(time_s, edge_us, color=SERIES[0], linewidth=1.2)
    events, end_s = history.last.events[pmu], history.last_second + 1
    spans = [
        (
            (each.start_s - first) / unit_s,
            ((each.end_s or end_s) - each.start_s if KINDS[each.kind].lasts else 1) / unit_s,
        )
        for each in events
    ]
    colours = [FAIL if KINDS[each.kind].status in FAULTS else INCONCLUSIVE for each in events]
    axes.broken_barh(spans, (0, 1), facecolors=colours, alpha=0.15, transform=axes.get_xaxis_transform())


def _within_the_second(axes: Axes, history: History, pmu: int, skew_known: bool) -> None:
    assert history.last is not None
    time_s, error_us = history.pattern.time_s, history.pattern.error_us[:, pmu]
    axes.set_xlim(-0.03, 1.03)
    axes.set_xticks([0, 0.5, 1])
    if np.isfinite(error_us).any():
        axes.plot(time_s, error_us, ".", color=SERIES[0], markersize=3)
        if skew_known:
            axes.plot(
                [0, 1], np.array([-0.5, 0.5]) * history.last.clocks.skew_ppm[pmu], color=MUTED, linewidth=1
            )
    else:
        axes.text(0.5, 0.5, "too little data", transform=axes.transAxes, ha="center", color=MUTED)
