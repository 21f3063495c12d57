"""What `record` writes to, and the rows that CSV and Parquet share."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from hil.parsing.headings import folded
from hil.sources.reading.merge import joined
from hil.sources.streams.samples import Samples, Station
from hil.sources.tables.format import PHASE_WORDS, VERSION_OF_KIND, digital_cell, safe_text

BATCH_ROWS = 65_536


class TableSink(Protocol):
    def write(self, rows: "PhasorRows") -> None:
        """In a live recording, the rows then survive the death of the process."""

    def close(self) -> None: ...


@dataclass(frozen=True)
class RowLabel:
    """What all rows of one channel have in common. A station without channels has a nameless one."""

    station: Station
    configuration: int
    channel: str = ""  # as the cell holds it
    kind: str = ""
    phase: str = ""

    @property
    def format_version(self) -> int:
        return VERSION_OF_KIND.get(self.kind, 1)


@dataclass(frozen=True)
class PhasorRows:
    """A row for each channel of each frame. `frame` and `label` index the other fields."""

    frame: NDArray[np.intp]
    label: NDArray[np.intp]
    magnitude: NDArray[np.float64]
    angle_deg: NDArray[np.float64]
    labels: list[RowLabel]
    time_ns: NDArray[np.int64]
    frequency_hz: NDArray[np.float64]
    rocof_hz_s: NDArray[np.float64]
    stat: NDArray[np.uint16]
    time_quality: NDArray[np.uint8]


class RowMaker:
    """Numbers each station's configurations, and keeps names apart that a reader would take for one."""

    def __init__(self) -> None:
        self._current: dict[str, tuple[Station, list[RowLabel]]] = {}
        self._station_names = _DistinctNames()
        self.renamed: list[str] = []

    def rows(self, blocks: Iterable[Samples]) -> PhasorRows:
        by_station: dict[str, list[Samples]] = {}
        for samples in blocks:
            by_station.setdefault(samples.station.name, []).append(samples)
        runs = [run for own in by_station.values() for run in joined(own)]
        labels = [self._labels(run.station) for run in runs]
        widths = np.array([len(own) for own in labels])
        lengths = [len(run) for run in runs]
        phasors = np.concatenate([_cells(run).ravel() for run in runs])
        width, first_label = np.repeat(widths, lengths), np.repeat(np.cumsum(widths) - widths, lengths)
        # The frames go in time order, but each station's stay in their order of arrival.
        latest_ns = [
            np.maximum.accumulate(np.concatenate([samples.continuous_ns for samples in own]))
            for own in by_station.values()
        ]
        order = np.argsort(np.concatenate(latest_ns), kind="stable")
        frame = np.repeat(order, width[order])
        channel = np.arange(len(frame)) - np.repeat(np.cumsum(width[order]) - width[order], width[order])
        phasors = phasors[(np.cumsum(width) - width)[frame] + channel]
        label, all_labels = first_label[frame] + channel, [label for own in labels for label in own]
        magnitude, angle_deg = np.abs(phasors), np.angle(phasors, deg=True)
        is_a_value = np.array([each.kind in ("analog", "digital") for each in all_labels])
        if is_a_value.any():
            magnitude = np.where(is_a_value[label], phasors.real, magnitude)
            angle_deg[is_a_value[label]] = np.nan
        return PhasorRows(
            frame,
            label,
            magnitude,
            angle_deg,
            all_labels,
            *(
                np.concatenate([getattr(run, name) for run in runs])
                for name in ("time_ns", "frequency_hz", "rocof_hz_s", "stat", "time_quality")
            ),
        )

    def _labels(self, station: Station) -> list[RowLabel]:
        known, labels = self._current.get(station.name, (None, []))
        if known != station:
            name = labels[0].station.name if labels else self._named(self._station_names, station.name, "PMU")
            number = labels[0].configuration + 1 if labels else 1
            renamed = replace(station, name=name)
            labels = [RowLabel(renamed, number, *each) for each in self._channels(station)]
            labels = labels or [RowLabel(renamed, number)]
            self._current[station.name] = station, labels
        return labels

    def _channels(self, station: Station) -> Iterator[tuple[str, str, str]]:
        phasors, analogs = _DistinctNames(), _DistinctNames()
        for number, channel in enumerate(station.channels, 1):
            name = self._named(phasors, channel.name, f"PHASOR{number}")
            yield safe_text(name), channel.kind, PHASE_WORDS[channel.phase]
        for number, name in enumerate(station.analogs, 1):
            yield safe_text(self._named(analogs, name, f"ANALOG{number}")), "analog", ""
        for number, bit_names in enumerate(station.digitals, 1):
            yield digital_cell(f"DIGITAL{number}", bit_names), "digital", ""

    def _named(self, names: "_DistinctNames", name: str, if_empty: str) -> str:
        given = names.add(name if folded(name) else if_empty)
        if given != name and given not in self.renamed:
            self.renamed.append(given)
        return given


class _DistinctNames:
    def __init__(self) -> None:
        self._taken: set[str] = set()

    def add(self, name: str) -> str:
        candidate, count = name, 1
        while folded(candidate) in self._taken:
            count += 1
            candidate = f"{name}#{count}"
        self._taken.add(folded(candidate))
        return candidate


def _cells(samples: Samples) -> NDArray[np.complex128]:
    """A column for each of the station's labels. An analog or a word is a real part."""
    values = [part for part in (samples.analogs, samples.digitals) if part is not None]
    cells: NDArray[Any] = np.hstack([samples.phasors, *values]) if values else samples.phasors
    return cells if cells.size else np.full(len(samples), complex(np.nan, np.nan))
