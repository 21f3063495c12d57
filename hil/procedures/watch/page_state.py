"""A snapshot as the JSON that the page draws."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hil.diagnosis.kinds import FAULTS
from hil.diagnosis.limits import JUDGED_SHARE
from hil.procedures.watch.clock_state import PERIOD_S
from hil.procedures.watch.snapshot import PmuRow, Snapshot
from hil.procedures.watch.station import PLOTTED_S, PlotBlock
from hil.procedures.watch.timeline import SPANS
from hil.results.plain import printable
from hil.sources.quality import is_usable
from hil.sources.streams.samples import Samples
from pmu_emulator.timing import NS_PER_S

MOST_PLOTTED = 8  # the page has a colour for each
_BUCKET_S = 0.2  # some 300 across a plot, each drawn from its least value to its greatest
_GAP_PERIODS = 2.5
_SAME_INSTANT_S = 1e-4

Reals = NDArray[np.float64]


def page_state(snapshot: Snapshot, chosen: Sequence[str] | None) -> dict[str, Any]:
    """`chosen` are the stations to plot. None takes those most in need of a look."""
    names = [row.station for row in snapshot.pmus]
    if chosen is None:
        chosen = [row.station for row in sorted(snapshot.pmus, key=lambda row: _URGENCY[_level(row)])]
    plotted = set([name for name in chosen if name in snapshot.plot_blocks][:MOST_PLOTTED])
    # The median, since one PMU's stamps may be anywhere.
    latest_s = sorted(each[-1].time_s[-1] for each in snapshot.plot_blocks.values() if each)
    end_s = float(latest_s[len(latest_s) // 2]) if latest_s else snapshot.utc_s
    reference = _frames(snapshot.plot_blocks.get(snapshot.angle_reference or "", ()), end_s)
    outages = [f"{url}: {why}" for url, why in snapshot.complaints.items() if why]
    return {
        "time_ms": 1e3 * snapshot.utc_s,
        "range_ms": [1e3 * (end_s - PLOTTED_S), 1e3 * end_s],
        "angle_reference": printable(snapshot.angle_reference or ""),
        "most_plotted": MOST_PLOTTED,
        "pmus": [
            row_json(row)
            | {"label": printable(row.station), "level": _level(row), "had_fault": row.status in FAULTS}
            for row in snapshot.pmus
        ],
        "series": [_series(snapshot, name, reference, end_s) for name in names if name in plotted],
        "events": [
            each.to_json() | {"station": printable(each.station), "text": printable(each.text)}
            for each in reversed(snapshot.events)
        ],
        "outages": [printable(each) for each in (*snapshot.problems, *outages)],
        "notes": [printable(note) for note in snapshot.notes],
    }


def timeline_state(snapshot: Snapshot, span: str) -> dict[str, Any]:
    """A letter for each station and cell: `f` has a fault, `s` is sound, `p` partly so, `u` unjudged."""
    view, cell_s = snapshot.timeline, SPANS[span][0]
    start_s, seconds = view.seconds(span)
    sound_s, faulty_s = seconds[:, 0], seconds[:, 1]
    past_s = np.minimum(view.last_second + 1 - start_s - cell_s * np.arange(len(seconds)), cell_s)[:, None]
    letters = np.select([faulty_s > 0, sound_s >= JUDGED_SHARE * past_s, sound_s > 0], ["f", "s", "p"], "u")
    rows = [row for row in snapshot.pmus if row.station in view.columns]
    return {
        "start_ms": 1000 * start_s,
        "cell_ms": 1000 * cell_s,
        "rows": [
            {"label": printable(row.station), "cells": "".join(letters[:, view.columns[row.station]])}
            for row in rows
        ],
    }


def row_json(row: PmuRow) -> dict[str, Any]:
    """With None for what is not known."""
    return {
        key: None if isinstance(value, float) and not math.isfinite(value) else value
        for key, value in vars(row).items()
    }


_URGENCY = {"fault": 0, "warning": 1, "over": 2, "ok": 3, "unknown": 3}


def _level(row: PmuRow) -> str:
    if row.fault_now:
        return "fault"
    if row.alarms or row.status in ("suspect", "no_data") or not (row.sending and row.locked and row.valid):
        return "warning"
    return "over" if row.status in FAULTS else "ok" if row.status == "healthy" else "unknown"


def _frames(plot_blocks: Sequence[PlotBlock], end_s: float) -> PlotBlock:
    """Those of the plotted minute as one block, in the order of their stamps."""
    if not plot_blocks:
        return PlotBlock(0.0, np.empty(0), np.empty(0, complex), np.empty(0))
    time_s = np.concatenate([each.time_s for each in plot_blocks])
    order = np.argsort(time_s, kind="stable")
    order = order[np.abs(time_s[order] - end_s) <= PLOTTED_S]
    volts = np.concatenate([each.volts for each in plot_blocks])
    frequency_hz = np.concatenate([each.frequency_hz for each in plot_blocks])
    return PlotBlock(0.0, time_s[order], volts[order], frequency_hz[order])


def _series(snapshot: Snapshot, name: str, reference: PlotBlock, end_s: float) -> dict[str, Any]:
    own = _frames(snapshot.plot_blocks[name], end_s)
    course = np.array(snapshot.courses.get(name, ()), float).reshape(-1, 3)
    course = course[np.abs(course[:, 0] - end_s) <= PERIOD_S]
    return {
        "station": name,
        "frequency": _line(own.time_s, own.frequency_hz),
        "magnitude": _line(own.time_s, np.abs(own.volts) / 1e3),
        "angle": _line(*_relative_angle_deg(own, reference)),
        "phasors": _phasors(snapshot.recent.get(name, ()), reference),
        "clock": {
            "x": _listed(1e3 * course[:, 0]),
            "y": _listed(course[:, 1]),
            "band": _listed(course[:, 2]),
        },
    }


def _phasors(recent: Sequence[Samples], reference: PlotBlock) -> list[dict[str, Any]]:
    """Its channels at the latest instant that the reference has too, and against the reference's voltage."""
    for samples in reversed(recent):
        time_s = samples.time_ns / NS_PER_S
        at, turns = _shared(time_s, reference)
        usable = is_usable(samples.stat[at], accept_modified=True) & np.isfinite(turns)
        if usable.any():
            phasors = samples.phasors[at[usable][-1]]
            angles_deg = np.angle(phasors * turns[usable][-1], deg=True)
            channels = zip(
                samples.station.channels, _listed(np.abs(phasors)), _listed(angles_deg), strict=True
            )
            return [
                {"name": printable(each.name), "kind": each.kind, "size": size, "angle_deg": angle_deg}
                for each, size, angle_deg in channels
                if size is not None
            ]
    return []


def _relative_angle_deg(own: PlotBlock, reference: PlotBlock) -> tuple[Reals, Reals]:
    at, turns = _shared(own.time_s, reference)
    return own.time_s[at], np.angle(np.where(own.volts[at] == 0, np.nan, own.volts[at]) * turns, deg=True)


def _shared(time_s: Reals, reference: PlotBlock) -> tuple[NDArray[np.intp], NDArray[np.complex128]]:
    """Which of these instants the reference has, and what turns its voltage at each to zero degrees.

    Off nominal frequency, any other pair of frames would differ.
    """
    if not len(reference.time_s):
        return np.empty(0, np.intp), np.empty(0, complex)
    nearest = np.searchsorted(reference.time_s, time_s - _SAME_INSTANT_S).clip(max=len(reference.time_s) - 1)
    at = np.flatnonzero(np.abs(reference.time_s[nearest] - time_s) <= _SAME_INSTANT_S)
    return at, reference.volts[nearest[at]].conj()


def _line(time_s: Reals, values: Reals) -> dict[str, list[float | None]]:
    """Thinned so that no peak is lost, and broken where frames are missing."""
    if len(time_s) < 2:
        return {"x": [], "y": []}
    first = np.unique(time_s // _BUCKET_S, return_index=True)[1]
    last = np.r_[first[1:], len(time_s)] - 1
    low, high = np.fmin.reduceat(values, first), np.fmax.reduceat(values, first)
    falls = values[last] < values[first]
    x = np.column_stack([time_s[first], time_s[last]]).ravel()
    y = np.column_stack([np.where(falls, high, low), np.where(falls, low, high)]).ravel()
    gaps = 1 + np.flatnonzero(np.diff(x) > max(_BUCKET_S, _GAP_PERIODS * float(np.median(np.diff(time_s)))))
    return {
        "x": _listed(np.round(1e3 * np.insert(x, gaps, x[gaps]))),
        "y": _listed(np.insert(y, gaps, np.nan)),
    }


def _listed(values: Reals) -> list[float | None]:
    return [value if math.isfinite(value) else None for value in np.round(values, 6).tolist()]
