"""Samples as a pandas table, a row for each frame."""

from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from hil.sources.streams.samples import Samples, Station, concatenate

_ALWAYS = ("time", "station", "frequency_hz", "rocof_hz_s", "stat", "time_quality")


def data_frame(blocks: Iterable[Samples]) -> pd.DataFrame:
    """Each station's frames stay in their order of arrival. A column that a station lacks is NaN."""
    runs: dict[str, list[list[Samples]]] = {}  # by name, a list of blocks for each configuration in turn
    for block in blocks:
        own = runs.setdefault(block.station.name, [])
        if not own or own[-1][0].station != block.station:
            own.append([])
        own[-1].append(block)
    tables = [pd.DataFrame(_columns(concatenate(run))) for own in runs.values() for run in own]
    return pd.concat(tables, ignore_index=True) if tables else pd.DataFrame(columns=_ALWAYS)


def _columns(samples: Samples) -> dict[str, Any]:
    station: Station = samples.station
    time = pd.to_datetime(samples.time_ns, unit="ns", utc=True)
    own = (time, station.name, samples.frequency_hz, samples.rocof_hz_s, samples.stat, samples.time_quality)
    columns: list[tuple[str, Any]] = list(zip(_ALWAYS, own, strict=True))
    if station.carriage is not None:
        columns.append(("stream", station.carriage.stream))
    if samples.arrival_ns is not None:
        columns.append(("arrival", pd.to_datetime(samples.arrival_ns, unit="ns", utc=True)))
    for channel, phasors in zip(station.channels, samples.phasors.T, strict=True):
        columns.append((f"{channel.name}_magnitude", np.abs(phasors)))
        columns.append((f"{channel.name}_angle_deg", np.angle(phasors, deg=True)))
    if samples.analogs is not None:
        columns += zip((f"{name}_analog" for name in station.analogs), samples.analogs.T, strict=True)
    if samples.digitals is not None:
        columns += [(f"digital_{at + 1}", word) for at, word in enumerate(samples.digitals.T)]
    seen, named = Counter[str](), {}
    for name, values in columns:  # a device may give two channels one name
        seen[name] += 1
        named[name if seen[name] == 1 else f"{name}_{seen[name]}"] = values
    return named
