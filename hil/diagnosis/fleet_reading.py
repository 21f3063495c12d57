"""All that `clock` does before the estimator, as a series of messages, so that another process can do it.

A diagnosis is built for a fixed set of PMUs. It begins with those that the files show at their start, and
begins again, with more, if another turns up. So only what lies before a late station is read twice.
A live source cannot be read again, so its later stations stay out.
"""

from collections import deque
from collections.abc import Generator, Iterator, Sequence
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

_FRAMES_A_MESSAGE = 50_000  # for speed alone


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


@dataclass(frozen=True)
class FleetWindows:
    windows: list[Window]
    share_read: float | None  # of files


FleetMessage = FleetStart | FleetWindows | Reading


class _NewcomerError(Exception):
    """A station has appeared that the diagnosis was not built for."""


def read_fleet(request: FleetRequest, mapper: Mapper = map) -> Generator[FleetMessage]:
    """A start and its windows, once or more; and last the finished `Reading`."""
    specs, channel = request.specs, request.channel
    reopen = partial(
        open_sources, specs, duration_s=request.duration_s, options=request.options, mapper=mapper
    )
    known: Stations = {}
    for restarts in count():
        with reopen() as opened:
            known = known or first_stations(opened, reopen, request.named)
            if not (stations := list(filter(has_voltage, known.values()))):
                cause = f"there is no voltage phasor in {', '.join(map(str, specs))}."
                raise InputError(" ".join([cause, *opened.notes]))
            yield FleetStart(stations, plan := plan_without_grid(stations, channel))
            base_volts = {station.name: 1.0 for station in stations}
            batches = None if opened.live else _until_a_newcomer(opened, known, restarts)
            reading = Reading(specs, opened, base_volts, channel, plan, request.ignore_host_clock, batches)
            try:
                yield from _messages(reading.windows(None), opened)
            except _NewcomerError:
                known = known | newcomers(opened, known)
                continue
            reading.detach()
        yield reading
        return


def _until_a_newcomer(opened: Sources, known: Stations, restarts: int) -> Iterator[list[FleetBlock]]:
    batches = fleet_batches(opened)
    for taken, blocks in enumerate(batches, 1):
        if newcomers(opened, known):
            # Stations that keep coming must not cost a new start each: look further ahead every time.
            deque(islice(batches, taken * restarts), maxlen=0)
            raise _NewcomerError
        yield blocks


def _messages(windows: Iterator[Window], opened: Sources) -> Iterator[FleetWindows]:
    for window in windows:
        if opened.live:
            yield FleetWindows([window], None)
        else:
            more = islice(windows, _FRAMES_A_MESSAGE // window.voltage_pu.size)
            yield FleetWindows([window, *more], opened.progress)
