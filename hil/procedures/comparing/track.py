"""One station on one side: the frames that wait to be judged, in columns that outlast a configuration."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from itertools import groupby
from operator import itemgetter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hil.sources.quality import is_usable
from hil.sources.streams.samples import Samples, Station, concatenate
from pmu_emulator.timing import NS_PER_S

Times = NDArray[np.int64]
Mask = NDArray[np.bool_]
Rows = NDArray[np.intp]

UNKNOWN = 0  # an arrival time
END_OF_TIME = 2**62
# A track's place in time is the median stamp of this long, so that a burst of wrong stamps does not move it.
_STEADY_S, _LEAST_STEADY_FRAMES = 10, 5
_WILD_NS = 20 * NS_PER_S  # a stamp this far from those that came with it is wrong, and not just late


@dataclass(frozen=True)
class TrackColumn:
    """A column. `kind` is voltage, current, frequency, rocof, analog or digital."""

    name: str
    kind: str
    phase: str | None = None
    repeat: int = 0  # a device may give two channels one name
    has_magnitude: bool = True


@dataclass(frozen=True)
class TrackLayout:
    """Where the values of one configuration lie among the track's columns."""

    station: Station
    phasors: list[int]
    scalars: list[int]  # frequency, ROCOF, the analogs, the digital words
    period_ns: float


@dataclass(frozen=True)
class HeldFrames:
    """n frames of a track. A column that a frame's layout lacks is NaN."""

    time_ns: Times
    arrival_ns: Times
    phasors: NDArray[np.complex128]
    scalars: NDArray[np.float64]
    stat: NDArray[np.uint16]
    time_quality: NDArray[np.uint8]
    layout: NDArray[np.int32]
    overtaken: Mask  # it came after a frame with a later stamp
    copies: NDArray[np.int32]
    fate: NDArray[np.uint8]  # of a sent frame, so far

    def __len__(self) -> int:
        return len(self.time_ns)

    def __getitem__(self, rows: slice | NDArray[Any]) -> "HeldFrames":
        return HeldFrames(*(getattr(self, name)[rows] for name in _ARRAYS))

    def before(self, time_ns: float) -> int:
        """How many of the frames, which are in order, are stamped earlier."""
        return int(np.searchsorted(self.time_ns, int(time_ns)))


_ARRAYS = [each.name for each in fields(HeldFrames)]


class Track:
    """`renamed` goes from a channel's former name to its later one. Both are then one column."""

    def __init__(
        self, name: str, station: Station, is_sent: bool, settled_ns: int, renamed: Mapping[str, str]
    ) -> None:
        self._former = {later: former for former, later in renamed.items()}
        self.station, self.is_sent = station, is_sent
        self.name = name
        self.stream = station.carriage.stream if station.carriage else None
        self.feeds: set[int] = set()
        self.phasors: list[TrackColumn] = []
        self.scalars: list[TrackColumn] = []
        self.filled: set[TrackColumn] = set()  # those that have had a value
        self.layouts: list[TrackLayout] = []
        self.held: HeldFrames = _no_readings()  # in order of their stamps
        self.settled_ns = settled_ns  # earlier frames have been judged
        self.stragglers = 0  # usable frames that came after that
        self.arrivals_ns: tuple[int, int] | None = None  # the first and the last
        self._pending: list[tuple[int, Samples]] = []
        self._earliest = self._latest = np.empty(0, np.int64)  # stamps, in order of arrival

    @property
    def is_table(self) -> bool:
        return self.stream is None

    @property
    def is_export(self) -> bool:
        """A table that another program wrote: it has no order of arrival, and few flags."""
        return self.is_table and not self.station.is_recorded

    @property
    def period_ns(self) -> float:
        return self.layouts[-1].period_ns

    @property
    def first_columns(self) -> set[TrackColumn]:
        first = self.layouts[0]
        return {self.phasors[at] for at in first.phasors} | {self.scalars[at] for at in first.scalars}

    @property
    def reached_ns(self) -> int:
        return _median(self._latest)

    @property
    def first_ns(self) -> int:
        return int(self._without_wild(self._earliest).min())

    @property
    def last_ns(self) -> int:
        return int(self._without_wild(self._latest).max())

    def add(self, samples: Samples) -> None:
        station, known = samples.station, self.station
        if not self.layouts or not (
            station is known or (station, station.carriage) == (known, known.carriage)
        ):
            self.layouts.append(self._layout_of(samples))
        self.station = station
        self._pending.append((len(self.layouts) - 1, samples))

    def gather(self) -> None:
        """Bring `held` up to date."""
        if not self._pending:
            return
        runs = groupby(self._pending, itemgetter(0))
        new = self._joined([self._readings(at, concatenate([each for _, each in run])) for at, run in runs])
        self._pending = []
        before_ns = self._latest[-1] if len(self._latest) else new.time_ns[0]
        steps_ns = np.diff(new.time_ns, prepend=before_ns)
        new.overtaken[:] = (steps_ns < 0) & (steps_ns > -_WILD_NS)
        self._note(new)
        if (is_late := new.time_ns < self.settled_ns).any():
            self.stragglers += int((is_late & is_usable(new.stat)).sum())
            new = new[~is_late]
        self.held = self._joined([self.held, new])
        if (np.diff(self.held.time_ns) <= 0).any():
            self.held = self.held[np.argsort(self.held.time_ns, kind="stable")]
            self.held = _without_copies(self.held) if self.is_sent else self.held

    def _note(self, new: HeldFrames) -> None:
        steady = max(round(_STEADY_S * NS_PER_S / self.period_ns), _LEAST_STEADY_FRAMES)
        self._earliest = np.append(self._earliest, new.time_ns[:steady])[:steady]
        self._latest = np.append(self._latest, new.time_ns[-steady:])[-steady:]
        if new.arrival_ns[-1] != UNKNOWN:
            first_ns = (
                self.arrivals_ns[0] if self.arrivals_ns else new.arrival_ns[new.arrival_ns != UNKNOWN][0]
            )
            self.arrivals_ns = int(first_ns), int(new.arrival_ns[-1])
        for columns, values in ((self.phasors, new.phasors), (self.scalars, new.scalars)):
            empty = (place for place, column in enumerate(columns) if column not in self.filled)
            self.filled.update([columns[place] for place in empty if np.isfinite(values[:, place]).any()])

    def _without_wild(self, time_ns: Times) -> Times:
        near_ns = _WILD_NS + len(time_ns) * self.period_ns
        return time_ns[np.abs(time_ns - _median(time_ns)) < near_ns]

    def _layout_of(self, samples: Samples) -> TrackLayout:
        station = samples.station
        phasors = [
            TrackColumn(each.name, each.kind, each.phase, 0, each.has_magnitude) for each in station.channels
        ]
        scalars = [TrackColumn("frequency", "frequency"), TrackColumn("ROCOF", "rocof")]
        scalars += [TrackColumn(name, "analog") for name in station.analogs]
        for number, bits in enumerate(station.digitals, start=1):
            scalars.append(TrackColumn(next(filter(None, bits), f"digital {number}"), "digital"))
        steps_ns = np.diff(np.unique(samples.time_ns))
        period_ns = _median(steps_ns.astype(np.int64)) if len(steps_ns) else NS_PER_S
        return TrackLayout(
            station=station,
            phasors=_places(self.phasors, phasors, self._former),
            scalars=_places(self.scalars, scalars, self._former),
            period_ns=NS_PER_S / station.rate if station.rate else period_ns,
        )

    def _readings(self, index: int, samples: Samples) -> HeldFrames:
        count, layout = len(samples), self.layouts[index]
        parts = (samples.frequency_hz, samples.rocof_hz_s, samples.analogs, samples.digitals)
        scalars = np.column_stack([part for part in parts if part is not None])
        return HeldFrames(
            time_ns=samples.time_ns,
            arrival_ns=np.full(count, UNKNOWN) if samples.arrival_ns is None else samples.arrival_ns,
            phasors=_spread(samples.phasors, layout.phasors, len(self.phasors)),
            scalars=_spread(scalars, layout.scalars[: scalars.shape[1]], len(self.scalars)),
            stat=samples.stat,
            time_quality=samples.time_quality,
            layout=np.full(count, index, np.int32),
            overtaken=np.zeros(count, np.bool_),
            copies=np.ones(count, np.int32),
            fate=np.zeros(count, np.uint8),
        )

    def _joined(self, parts: Sequence[HeldFrames]) -> HeldFrames:
        parts = [
            replace(
                part,
                phasors=_spread(part.phasors, range(part.phasors.shape[1]), len(self.phasors)),
                scalars=_spread(part.scalars, range(part.scalars.shape[1]), len(self.scalars)),
            )
            for part in parts
        ]
        if len(parts) == 1:
            return parts[0]
        return HeldFrames(*(np.concatenate([getattr(part, name) for part in parts]) for name in _ARRAYS))


def nearest(time_ns: Times, wanted_ns: Times) -> Rows:
    """For each wanted stamp, the row of the closest of these, which are in order."""
    after = np.minimum(np.searchsorted(time_ns, wanted_ns), len(time_ns) - 1)
    before = np.maximum(after - 1, 0)
    return np.where(wanted_ns - time_ns[before] < time_ns[after] - wanted_ns, before, after)


def _places(
    columns: list[TrackColumn], wanted: Sequence[TrackColumn], former: Mapping[str, str]
) -> list[int]:
    """Adds those that are new. A phase does not tell columns apart, since only CFG-3 states it."""
    places, seen = [], Counter[tuple[str, str]]()
    known = {(each.name, each.kind, each.repeat): place for place, each in enumerate(columns)}
    gone = {each.name for each in columns} - {each.name for each in wanted}
    for given in wanted:
        each = replace(given, name=former[given.name]) if former.get(given.name) in gone else given
        repeat = seen[each.name, each.kind]
        seen[each.name, each.kind] += 1
        places.append(known.get((each.name, each.kind, repeat), len(columns)))
        if places[-1] == len(columns):
            columns.append(replace(each, repeat=repeat))
    return places


def _spread(values: NDArray[Any], places: Sequence[int], width: int) -> NDArray[Any]:
    if list(places) == list(range(width)):
        return values
    spread = np.full((len(values), width), np.nan, values.dtype)
    spread[:, list(places)] = values
    return spread


def _without_copies(held: HeldFrames) -> HeldFrames:
    """A frame that the link delivered twice was sent once."""
    rows = np.flatnonzero(np.diff(held.time_ns) == 0) + 1
    one, other = held[rows - 1], held[rows]
    same = np.isclose(one.phasors, other.phasors, rtol=1e-6, atol=0, equal_nan=True).all(axis=1)
    is_first = np.ones(len(held), np.bool_)
    is_first[rows[same & (one.stat == other.stat)]] = False
    firsts = np.flatnonzero(is_first)
    copies = np.add.reduceat(held.copies, firsts, dtype=np.int32)
    return replace(held[firsts], copies=copies, overtaken=np.logical_or.reduceat(held.overtaken, firsts))


def _median(values: Times) -> int:
    return int(np.sort(values)[(len(values) - 1) // 2])


def _no_readings() -> HeldFrames:
    kinds = (np.int64, np.int64, complex, float, np.uint16, np.uint8, np.int32, bool, np.int32, np.uint8)
    shapes = [(0, 0) if name in ("phasors", "scalars") else (0,) for name in _ARRAYS]
    return HeldFrames(*(np.empty(shape, kind) for shape, kind in zip(shapes, kinds, strict=True)))
