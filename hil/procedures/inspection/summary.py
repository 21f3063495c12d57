"""What `inspect` keeps of a station's frames, in memory that does not grow with their number."""

import math
from collections import Counter
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hil.procedures.inspection.latency import Latency
from hil.sources.streams.fleet_block import FleetBlock
from hil.sources.streams.samples import Samples
from pmu_emulator.c37118 import stat, time_quality

_MISSING = "a phasor is missing"


class StationSummary:
    def __init__(self, name: str, latency: Latency) -> None:
        self.frames = self.incomplete_frames = 0
        self.lowest_hz = math.inf
        self.highest_hz = -math.inf
        self.latency = latency  # its stream's
        self.stat: Counter[int] = Counter()
        self.time_quality: Counter[int] = Counter()
        self.last_row: Callable[[], dict[str, Samples]] | None = None
        self._name = name

    @property
    def last(self) -> Samples | None:
        return self.last_row()[self._name] if self.last_row else None

    def flags(self, version: int) -> dict[str, int]:
        """How many frames report each thing."""
        said = [(stat.describe(word, version), count) for word, count in self.stat.items()]
        said += [(time_quality.describe(byte), count) for byte, count in self.time_quality.items()]
        said += [([_MISSING], self.incomplete_frames)]
        frames: Counter[str] = Counter()
        for texts, count in said:
            frames.update(dict.fromkeys(texts, count))
        return dict(+frames)

    def flags_now(self, version: int) -> list[str]:
        """What the last frame reports."""
        if self.last is None:
            return []
        said = stat.describe(self.last.stat[0], version) + time_quality.describe(self.last.time_quality[0])
        return [*said, _MISSING] if np.isnan(self.last.phasors).any() else said


def summarise(block: FleetBlock, summaries: dict[str, StationSummary]) -> None:
    known = next((summaries[each.name] for each in block.stations if each.name in summaries), None)
    latency = known.latency if known else Latency()
    if block.arrival_ns is not None:
        latency.add(block.time_ns, block.arrival_ns)
    present = np.ones(block.stat.shape, bool) if block.present is None else block.present
    # A frame that is flagged invalid holds filler, such as 0 or 65.536 Hz.
    frequency_hz = np.where(present & (block.stat & stat.DATA_ERROR == 0), block.frequency_hz, np.nan)
    last_rows = len(block) - 1 - present[::-1].argmax(axis=0)
    rows = {row: cache(partial(_by_name, block[np.array([row])])) for row in set(last_rows.tolist())}
    figures = zip(
        block.stations,
        present.sum(axis=0).tolist(),
        (present & (missing_phasors(block) > 0)).sum(axis=0).tolist(),
        np.fmin.reduce(frequency_hz, initial=math.inf).tolist(),
        np.fmax.reduce(frequency_hz, initial=-math.inf).tolist(),
        _occurrences(block.stat, present),
        _occurrences(block.time_quality, present),
        last_rows.tolist(),
        strict=True,
    )
    for station, frames, incomplete, lowest_hz, highest_hz, words, qualities, last_row in figures:
        if not frames:
            continue
        if station.name not in summaries:
            summaries[station.name] = StationSummary(station.name, latency)
        summary = summaries[station.name]
        summary.frames += frames
        summary.incomplete_frames += incomplete
        summary.lowest_hz = min(summary.lowest_hz, lowest_hz)
        summary.highest_hz = max(summary.highest_hz, highest_hz)
        summary.stat.update(words)
        summary.time_quality.update(qualities)
        summary.last_row = rows[last_row]


def missing_phasors(block: FleetBlock) -> NDArray[np.int64]:
    """(n, stations): how many of each frame's phasors are missing."""
    is_missing, counts = np.isnan(block.phasors), np.zeros(block.stat.shape, np.int64)
    if len(rows := np.flatnonzero(is_missing.any(axis=1))):
        before = np.pad(np.cumsum(is_missing[rows], axis=1), ((0, 0), (1, 0)))
        counts[rows] = np.diff(before[:, block.channel_starts], axis=1)
    return counts


def _by_name(row: FleetBlock) -> dict[str, Samples]:
    return {samples.station.name: samples for samples in row.split()}


def _occurrences(words: NDArray[Any], present: NDArray[np.bool_]) -> Iterator[dict[int, int]]:
    """For each column, how many frames have each value."""
    is_constant, frames = ((words == words[0]) | ~present).all(axis=0).tolist(), present.sum(axis=0).tolist()
    for column, word in enumerate(words[0].tolist()):
        if is_constant[column]:
            yield {word: frames[column]}
        else:
            values, counts = np.unique(words[present[:, column], column], return_counts=True)
            yield dict(zip(values.tolist(), counts.tolist(), strict=True))
