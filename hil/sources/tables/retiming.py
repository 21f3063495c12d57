"""Gives the frames of a table their true times, by the rule that each station's first frames show."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from hil.errors import InputError
from hil.parsing.options import ReadOptions
from hil.parsing.timestamps import iso_text, parse_start
from hil.sources.streams.fleet_block import FleetBlock
from hil.sources.streams.samples import Samples, Station
from hil.sources.tables.assembly import OwnedBlock
from hil.sources.tables.counting import FrameCount, anchors_of
from hil.sources.tables.ordering import Ordering
from hil.sources.tables.stamps import StampRule, StampSurvey, clashes_ns


class Retiming:
    """`is_relative` tells, once rows have been read, whether their times count from a start."""

    def __init__(
        self,
        name: str,
        options: ReadOptions,
        ordering: Ordering,
        is_relative: Callable[[], bool],
        is_ours: bool,
    ) -> None:
        self._name, self._options, self._ordering = name, options, ordering
        self._is_relative, self._is_ours = is_relative, is_ours
        self._start_ns = (
            parse_start(options.start, options.date_order, options.time_zone) if options.start else None
        )
        self._rules: dict[int, StampRule] = {}  # by owner
        self._counts: dict[int, FrameCount] = {}
        self._off_grid_ns: dict[StampRule, int] = {}  # the furthest that each rule has seen
        self._clashes: dict[str, tuple[int, int]] = {}  # how many, and the first one's time

    @property
    def repair_notes(self) -> list[str]:
        notes = (rule.note(self._off_grid_ns.get(rule, 0)) for rule in self._rules.values())
        return list(dict.fromkeys(filter(None, notes)))

    @property
    def clash_notes(self) -> list[str]:
        return [
            f"{name} has frames that repeat a time with other values: {count:,}, the first at {iso_text(ns)}"
            for name, (count, ns) in self._clashes.items()
        ]

    def rate_of(self, owner: int, station: Station) -> float | None:
        return self._rules[owner].rate if owner in self._rules else station.rate or self._options.rate

    def learn(self, heads: Mapping[int, Samples]) -> None:
        counts = {}
        for owner, head in heads.items():
            if owner not in self._counts:
                self._rules[owner] = rule = self._rule(head)
                if rule.rate is not None and rule.first_slot is not None:
                    counts[owner], self._counts[owner] = (
                        FrameCount(rule.rate, rule.resolution_ns) for _ in "ab"
                    )
                    counts[owner].add(head)
        if counts and self._ordering.has_newest_first:
            raise InputError(f"{self._name}: rounded times can be restored only with the oldest row first")
        for (owner, count), anchor in zip(counts.items(), anchors_of(list(counts.values())), strict=True):
            rule = self._rules[owner]
            if self._start_ns is not None and rule.first_slot is not None:
                anchor = count.anchor_given(rule.first_slot, anchor)
            if anchor is None:
                raise self._miscount(heads[owner].station)
            self._rules[owner] = replace(rule, first_slot=anchor.first_slot, first_slot_reason=anchor.reason)

    def _rule(self, head: Samples) -> StampRule:
        station, given = head.station, self._options.rate
        stamps = StampSurvey(head, has_values(head), self._is_relative())
        if self._is_ours and not stamps.is_coarser_than_a_pmus(station.rate):
            return StampRule(station.rate or given)
        try:
            return stamps.timing(given or station.rate, self._start_ns, may_count=given is not None)
        except ValueError as error:
            raise InputError(f"{self._name}, station {station.name}: {error}") from None

    def mended(self, owned: OwnedBlock) -> Iterator[FleetBlock]:
        """Without the frames that have no value. The stations stay together if their times do."""
        block = owned.block
        present = np.ones(block.stat.shape, np.bool_) if block.present is None else block.present
        present = present if self._is_ours else present & _stations_with_values(block)
        by_rule: dict[StampRule, list[int]] = {}
        for column in np.flatnonzero(present.any(axis=0)).tolist():
            by_rule.setdefault(self._rules[owned.owners[column]], []).append(column)
        time_ns = self._shared_times(
            block.time_ns, {rule: np.asarray(present[:, own].any(axis=1)) for rule, own in by_rule.items()}
        )
        is_counted = any(owner in self._counts for owner in owned.owners)
        if time_ns is None or is_counted or len(np.unique(block.time_ns)) < len(block):
            pairs = zip(owned.owners, block.split(), strict=True)
            alone = (self._alone(owner, samples) for owner, samples in pairs if owner in self._rules)
            yield from (FleetBlock.of(samples) for samples in alone if len(samples))
        elif present.all():
            yield replace(block, time_ns=time_ns, present=None)
        elif present.any():
            yield replace(block, time_ns=time_ns, present=present)[np.flatnonzero(present.any(axis=1))]

    def _shared_times(
        self, stamps_ns: NDArray[np.int64], rows_of: Mapping[StampRule, NDArray[np.bool_]]
    ) -> NDArray[np.int64] | None:
        """None if the rules disagree on a row."""
        time_ns, is_set = stamps_ns.copy(), np.zeros(len(stamps_ns), np.bool_)
        for rule, rows in rows_of.items():
            own_ns = self._snapped(rule, stamps_ns[rows])
            if (own_ns != time_ns[rows])[is_set[rows]].any():
                return None
            time_ns[rows], is_set[rows] = own_ns, True
        return time_ns

    def _snapped(self, rule: StampRule, stamps_ns: NDArray[np.int64]) -> NDArray[np.int64]:
        time_ns, off_grid_ns = rule.snapped(stamps_ns)
        self._off_grid_ns[rule] = max(self._off_grid_ns.get(rule, 0), off_grid_ns)
        return time_ns

    def _alone(self, owner: int, samples: Samples) -> Samples:
        rule, count, name = self._rules[owner], self._counts.get(owner), samples.station.name
        is_kept = has_values(samples) | self._is_ours
        if count is None or rule.first_slot is None:
            if len(clashes := clashes_ns(samples)):
                before, first_ns = self._clashes.get(name, (0, int(clashes[0])))
                self._clashes[name] = before + len(clashes), first_ns
            return replace(samples[is_kept], time_ns=self._snapped(rule, samples.time_ns[is_kept]))
        if not count.frames and not is_kept.any():  # the count began with the first batch that had values
            return samples[is_kept]
        time_ns = count.counted(samples, rule.first_slot)
        if time_ns is None or self._ordering.has_newest_first:
            raise self._miscount(samples.station)
        return replace(samples, time_ns=time_ns)[is_kept]

    def _miscount(self, station: Station) -> InputError:
        return InputError(
            f"{self._name}, station {station.name}: the rounded times cannot be restored, "
            "because frames are missing or --rate or --start is wrong; export all digits"
        )


def has_values(samples: Samples) -> NDArray[np.bool_]:
    """Wide tables leave a station's cells empty where its frame is missing."""
    return np.asarray(np.isfinite(samples.phasors).any(axis=1) | np.isfinite(samples.frequency_hz))


def _stations_with_values(block: FleetBlock) -> NDArray[np.bool_]:
    """`has_values` for (rows, stations). Each station has a phasor at least."""
    has_phasor = np.logical_or.reduceat(np.isfinite(block.phasors.real), block.channel_starts[:-1], axis=1)
    return np.asarray(has_phasor | np.isfinite(block.frequency_hz))
