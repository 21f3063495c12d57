"""What a table does not state, learned from each station's first frames, and checked on the later ones."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from hil.errors import InputError
from hil.parsing.options import ReadOptions
from hil.sources.streams.fleet_block import FleetBlock
from hil.sources.streams.samples import Samples, Station, concatenate
from hil.sources.tables.angles import AngleDrift, AngleUnits
from hil.sources.tables.assembly import OwnedBlock
from hil.sources.tables.columns.layout import ColumnLayout
from hil.sources.tables.retiming import Retiming, has_values

# A minute at 30 frames/s: enough to see a clock's reset at each whole second through the noise.
ENOUGH_FRAMES = 1800
MOST_HELD_PHASORS = 2_000_000
_MOST_NOTES_OF_A_KIND = 3


@dataclass
class _Learned:
    head: list[Samples] | None = field(default_factory=list)  # None once it was long enough
    frames: int = 0
    is_new: bool = True
    typical_hz: float | None = None
    drift: AngleDrift = field(default_factory=AngleDrift)


class Survey:
    """Our own recordings state it all, and are only searched for the work of a spreadsheet."""

    def __init__(
        self, name: str, options: ReadOptions, angles: AngleUnits, retiming: Retiming, layout: ColumnLayout
    ) -> None:
        self._name, self._options, self._is_ours = name, options, layout.is_ours
        self._angles, self._retiming = angles, retiming
        self._stated_hz = layout.nominal_hz
        parts = {role.part for channel in layout.channels for role in channel.per_frame}
        self._awaits_frequency = "frequency" in parts and not layout.is_ours
        self._stations: dict[int, Station] = {}  # by owner, as the table gives them
        self._learned: dict[int, _Learned] = {}
        self._described: dict[tuple[Station, ...], tuple[Station, ...]] = {}
        self._doubts: dict[str, None] = {}
        self._has_phasors = layout.is_ours

    @property
    def notes(self) -> list[str]:
        odd = [
            f"the frequency of {self._stations[owner].name} is about {hz:g}, not a grid's, and was not used"
            for owner, hz in self._odd_hz.items()
        ]
        kinds = (odd, [*self._doubts, *self._retiming.clash_notes], self._retiming.repair_notes)
        return [note for notes in kinds for note in notes[:_MOST_NOTES_OF_A_KIND]]

    @property
    def stations(self) -> tuple[Station, ...]:
        """Those met so far, each in its first configuration."""
        firsts: dict[str, Station] = {}
        met = self._stations.values()
        for station in self._with_learning(self._stations, met) if self._learned else met:
            firsts.setdefault(station.name, station)
        return tuple(firsts.values())

    def trusted(self, batches: Iterable[list[OwnedBlock]]) -> Iterator[list[FleetBlock]]:
        """In place of `mended`, for our own Parquet files: no spreadsheet saves those."""
        for batch in batches:
            for owned in batch:
                self._stations.update(zip(owned.owners, owned.block.stations, strict=True))
            yield [owned.block for owned in batch]

    def mended(self, batches: Iterable[list[OwnedBlock]]) -> Iterator[list[FleetBlock]]:
        """Holds the batches back while a new station has too few frames to learn from."""
        held: list[list[OwnedBlock]] = []
        for turn, batch in enumerate(batches):
            held.append(batch)
            for owned in batch:
                self._look_at(owned, turn)
            phasors = sum(owned.block.phasors.size for batch in held for owned in batch)
            if phasors > MOST_HELD_PHASORS or not self._needs_more():
                yield from self._released(held)
        if not self._has_phasors:
            raise InputError(f"{self._name}: no row has both a magnitude and an angle")
        yield from self._released(held)
        for owner in self._learned:
            self._check_angle_unit(owner)

    def _look_at(self, owned: OwnedBlock, turn: int) -> None:
        block = owned.block
        self._stations.update(zip(owned.owners, block.stations, strict=True))
        self._has_phasors = self._has_phasors or bool(np.isfinite(block.phasors).any())
        # After their first frames, stations take turns to have their angles checked.
        in_turn = owned.owners[turn % len(owned.owners)]
        for owner, samples in zip(owned.owners, block.split(), strict=True):
            if self._learned.get(owner, _UNMET).head is None and owner != in_turn:
                continue
            frames = len(samples) if self._is_ours else int(np.count_nonzero(has_values(samples)))
            if not frames and owner not in self._learned:
                continue
            learned = self._learned.setdefault(owner, _Learned())
            learned.drift.add(samples)
            if learned.head is not None and (frames or learned.is_new):
                learned.head.append(samples if learned.is_new else samples[has_values(samples)])
                learned.frames += frames
                self._learn_frequency(learned, samples)

    def _learn_frequency(self, learned: _Learned, samples: Samples) -> None:
        known_hz = samples.frequency_hz[np.abs(samples.frequency_hz) > 0]
        if len(known_hz) and not self._is_ours and not _is_a_grid_frequency(learned.typical_hz or 0):
            learned.typical_hz = float(np.median(known_hz))
            self._awaits_frequency = False

    def _needs_more(self) -> bool:
        new = [learned for learned in self._learned.values() if learned.is_new]
        is_short = any(learned.frames < ENOUGH_FRAMES for learned in new)
        return is_short or (bool(new) and self._awaits_frequency) or not self._angles.is_settled

    def _released(self, held: list[list[OwnedBlock]]) -> Iterator[list[FleetBlock]]:
        if not self._angles.is_settled:
            raise self._angles.doubt()
        heads = {}
        for owner, learned in self._learned.items():
            # A station that began with few frames is looked at again when it has enough.
            if learned.head and (learned.is_new or learned.frames >= ENOUGH_FRAMES):
                alike = [samples for samples in learned.head if samples.station == learned.head[0].station]
                heads[owner], learned.is_new = concatenate(alike), False
                learned.head = (
                    [heads[owner][has_values(heads[owner])]] if learned.frames < ENOUGH_FRAMES else None
                )
                self._check_angle_unit(owner)
        if heads:
            self._retiming.learn(heads)
            self._described.clear()
        while held:
            yield [block for owned in held.pop(0) for block in self._retiming.mended(self._completed(owned))]

    def _completed(self, owned: OwnedBlock) -> OwnedBlock:
        block = owned.block
        if block.stations not in self._described:
            if len(self._described) > 2 * len(self._stations):  # in a long table, any may come and go
                self._described.clear()
            self._described[block.stations] = self._with_learning(owned.owners, block.stations)
        block = replace(block, stations=self._described[block.stations])
        if odd_hz := self._odd_hz:
            is_odd = np.isin(owned.owners, list(odd_hz)) & ~_is_a_grid_frequency(block.frequency_hz)
            block = replace(block, frequency_hz=np.where(is_odd, np.nan, block.frequency_hz))
        return replace(owned, block=block)

    def _with_learning(self, owners: Iterable[int], stations: Iterable[Station]) -> tuple[Station, ...]:
        """With what has been learned. A file often gives the frequency of one station only."""
        known = {self._nominal_hz(owner) for owner in self._learned} - {None}
        shared_hz = known.pop() if len(known) == 1 and not self._is_ours else None
        return tuple(
            replace(
                station,
                rate=self._retiming.rate_of(owner, station),
                nominal_hz=shared_hz or self._nominal_hz(owner),
            )
            for owner, station in zip(owners, stations, strict=True)
        )

    @property
    def _odd_hz(self) -> dict[int, float]:
        typical = ((owner, learned.typical_hz) for owner, learned in self._learned.items())
        return {owner: hz for owner, hz in typical if hz is not None and not _is_a_grid_frequency(hz)}

    def _nominal_hz(self, owner: int) -> float | None:
        station, given_hz = self._stations[owner], self._options.nominal_hz
        typical_hz = self._learned.get(owner, _UNMET).typical_hz or 0
        seen_hz = (50.0 if typical_hz < 55 else 60.0) if _is_a_grid_frequency(typical_hz) else None
        nominal_hz = station.nominal_hz or self._stated_hz or seen_hz or given_hz
        if given_hz not in (None, nominal_hz):
            raise InputError(f"{self._name}: {station.name} is at {nominal_hz:g} Hz, against --nominal")
        return nominal_hz

    def _check_angle_unit(self, owner: int) -> None:
        true_unit, name = self._learned[owner].drift.true_unit, self._stations[owner].name
        if true_unit is None or self._is_ours:
            return
        doubt = f"by its frequency, the angles of {name} are in {true_unit}, and were not read so"
        if self._options.angle_unit is None:
            advice = f"mend the unit in the heading, or, if it has none, give --angle-unit {true_unit}"
            raise InputError(f"{self._name}: {doubt}; {advice}")
        self._doubts[doubt] = None


_UNMET = _Learned()


def _is_a_grid_frequency(frequency_hz: Any) -> Any:
    return (frequency_hz > 40) & (frequency_hz < 70)
