"""Stations that first appear in the course of a recording."""

from collections.abc import Callable, Iterable

from hil.sources.opening import Sources
from hil.sources.streams.samples import Station

Stations = dict[str, Station]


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


def newcomers(opened: Sources, known: Stations) -> Stations:
    """Those with a voltage that are not known, or have gained channels since."""
    return {
        each.name: each
        for each in opened.stations
        if (each.name not in known or len(each.channels) > len(known[each.name].channels))
        and has_voltage(each)
    }


def _by_name(opened: Sources) -> Stations:
    return {station.name: station for station in opened.stations}
