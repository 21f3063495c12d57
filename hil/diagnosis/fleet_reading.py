"""The windows of all the PMUs that sources hold, for `clock`, which is not told who they are.

A diagnosis is built for a fixed set of PMUs. It begins with those that the files show at their start, and
begins again, with more, if another turns up. So only what lies before a late station is read twice.
It also begins again, once, if a table has rows far behind their place: those are gathered first.
A live source cannot be read again, so its later stations stay out.
"""

from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from itertools import count, islice
from pathlib import Path

from estimator.interface import Window
from hil.diagnosis.channels import ChannelPlan, plan_without_grid
from hil.diagnosis.late_stations import Stations, first_stations, has_voltage, newcomers
from hil.diagnosis.reading import Reading
from hil.errors import InputError
from hil.sources.mapping import Mapper
from hil.sources.opening import ReadOptions, Sources, fleet_batches, late_rows_of, open_sources
from hil.sources.streams.fleet_block import FleetBlock
from hil.sources.streams.samples import Station
from hil.sources.tables.ordering import Records


@dataclass(frozen=True)
class FleetRequest:
    specs: list[str | Path]
    duration_s: float | None
    options: ReadOptions | None
    channel: str | None
    ignore_host_clock: bool
    named: Sequence[str]  # the stations that the user's options name


@dataclass(frozen=True)
class FleetStart:
    """Any windows so far are void. Those that follow are of these stations and channels."""

    stations: list[Station]
    plan: ChannelPlan
    reading: Reading


class _StartAgainError(Exception):
    """A station has appeared that the diagnosis was not built for, or a row that it has gone past."""

    def __init__(self, late_rows: Mapping[Path, Records] | None) -> None:
        self.late_rows = late_rows


def read_fleet(
    request: FleetRequest, stack: ExitStack, mapper: Mapper = map
) -> Iterator[FleetStart | Window]:
    """A start and its windows, once or more. The last start's sources stay open on `stack`."""
    specs, channel = request.specs, request.channel
    reopen = partial(
        open_sources, specs, duration_s=request.duration_s, options=request.options, mapper=mapper
    )
    known: Stations = {}
    late_rows = None
    for restarts in count():
        opened = stack.enter_context(reopen(late_rows=late_rows))
        known = known or first_stations(opened, reopen, request.named)
        if not (stations := list(filter(has_voltage, known.values()))):
            cause = f"there is no voltage phasor in {', '.join(map(str, specs))}."
            raise InputError(" ".join([cause, *opened.notes]))
        plan, base_volts = plan_without_grid(stations, channel), {station.name: 1.0 for station in stations}
        batches = None if opened.live else _until_news(opened, known, restarts, late_rows is None)
        reading = Reading(specs, opened, base_volts, channel, plan, request.ignore_host_clock, batches)
        yield FleetStart(stations, plan, reading)
        try:
            yield from reading.windows(None)
            return
        except _StartAgainError as news:
            known, late_rows = (
                known | newcomers(opened, known),
                news.late_rows if late_rows is None else late_rows,
            )
        stack.close()


def _until_news(
    opened: Sources, known: Stations, restarts: int, may_sort: bool
) -> Iterator[list[FleetBlock]]:
    batches = fleet_batches(opened)
    for taken, blocks in enumerate(batches, 1):
        if newcomers(opened, known):
            # Stations that keep coming must not cost a new start each: look further ahead every time.
            deque(islice(batches, taken * restarts), maxlen=0)
            raise _StartAgainError(None)
        if may_sort and late_rows_of(opened):
            deque(batches, maxlen=0)
            raise _StartAgainError(late_rows_of(opened))
        yield blocks
