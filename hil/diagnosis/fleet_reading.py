"""The windows of all the PMUs that sources hold, for `clock`, which is not told who they are.

A diagnosis is built for a fixed set of PMUs. It begins with those that the files show at their start, and
begins again, with more, if another turns up. So only what lies before a late station is read twice.
A live source cannot be read again, so its later stations stay out.
"""

from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, suppress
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
from hil.sources.opening import ReadOptions, Sources, fleet_batches, open_sources
from hil.sources.streams.fleet_block import FleetBlock
from hil.sources.streams.samples import Station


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


class _NewcomerError(Exception):
    """A station has appeared that the diagnosis was not built for."""


def read_fleet(
    request: FleetRequest, stack: ExitStack, mapper: Mapper = map
) -> Iterator[FleetStart | Window]:
    """A start and its windows, once or more. The last start's sources stay open on `stack`."""
    specs, channel = request.specs, request.channel
    reopen = partial(
        open_sources, specs, duration_s=request.duration_s, options=request.options, mapper=mapper
    )
    known: Stations = {}
    for restarts in count():
        opened = stack.enter_context(reopen())
        known = known or first_stations(opened, reopen, request.named)
        if not (stations := list(filter(has_voltage, known.values()))):
            cause = f"there is no voltage phasor in {', '.join(map(str, specs))}."
            raise InputError(" ".join([cause, *opened.notes]))
        plan, base_volts = plan_without_grid(stations, channel), {station.name: 1.0 for station in stations}
        batches = None if opened.live else _until_a_newcomer(opened, known, restarts)
        reading = Reading(specs, opened, base_volts, channel, plan, request.ignore_host_clock, batches)
        yield FleetStart(stations, plan, reading)
        with suppress(_NewcomerError):
            yield from reading.windows(None)
            return
        known = known | newcomers(opened, known)
        stack.close()


def _until_a_newcomer(opened: Sources, known: Stations, restarts: int) -> Iterator[list[FleetBlock]]:
    batches = fleet_batches(opened)
    for taken, blocks in enumerate(batches, 1):
        if newcomers(opened, known):
            # Stations that keep coming must not cost a new start each: look further ahead every time.
            deque(islice(batches, taken * restarts), maxlen=0)
            raise _NewcomerError
        yield blocks
