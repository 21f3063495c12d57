"""Stations that first appear in the course of a recording.

A diagnosis is built for a fixed set of PMUs. It begins with those that the files show at their start, and
begins again, with more, if another turns up. So only what lies before a late station is read twice.
"""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from typing import TypeVar

from hil.sources.opening import Sources, fleet_batches
from hil.sources.streams.fleet_block import FleetBlock
from hil.sources.streams.samples import Station

Outcome = TypeVar("Outcome")
Stations = dict[str, Station]
Batches = Iterator[list[FleetBlock]]


class _NewcomerError(Exception):
    """A station has appeared that the diagnosis was not built for."""


def has_voltage(station: Station) -> bool:
    return any(each.kind == "voltage" and each.phase not in ("-", "0") for each in station.channels)


def first_stations(opened: Sources, reopen: Callable[[], Sources], named: Iterable[str]) -> Stations:
    """Those at the start. If these lack a named one, or any voltage, a second reading goes on until then."""
    wanted = {name.strip().casefold() for name in named}

    def suffice(stations: Iterable[Station]) -> bool:
        return any(map(has_voltage, stations)) and wanted <= {each.name.casefold() for each in stations}

    if opened.live or suffice(opened.stations):
        return _by_name(opened)
    with reopen() as ahead:
        any(suffice(ahead.stations) for _ in ahead.batches())
        return _by_name(ahead)


def all_stations(files: Sources) -> tuple[Station, ...]:
    """Reads the files to their end, for a diagnosis that cannot begin again."""
    with files:
        deque(files.batches(), maxlen=0)
        return files.stations


def with_every_station(
    reopen: Callable[[], Sources],
    named: Iterable[str],
    judge: Callable[[Sources, Stations, Batches], Outcome],
) -> Outcome:
    """Call `judge` with open sources, their stations and their blocks, until it has had all the stations.

    A live source cannot be read again, so its later stations stay out.
    """
    known: Stations = {}
    restarts = 0
    while True:
        with reopen() as opened:
            known = known or first_stations(opened, reopen, named)
            batches = fleet_batches(opened)
            try:
                return judge(
                    opened, known, batches if opened.live else _guarded(opened, batches, known, restarts)
                )
            except _NewcomerError:
                known = known | _newcomers(opened, known)
        restarts += 1


def _guarded(opened: Sources, batches: Batches, known: Stations, restarts: int) -> Batches:
    for taken, blocks in enumerate(batches, 1):
        if _newcomers(opened, known):
            # Stations that keep coming must not cost a new start each: look further ahead every time.
            deque(islice(batches, taken * restarts), maxlen=0)
            raise _NewcomerError
        yield blocks


def _newcomers(opened: Sources, known: Stations) -> Stations:
    """A station that has gained channels is one too."""
    return {
        each.name: each
        for each in opened.stations
        if (each.name not in known or len(each.channels) > len(known[each.name].channels))
        and has_voltage(each)
    }


def _by_name(opened: Sources) -> Stations:
    return {station.name: station for station in opened.stations}
