"""Which PMU has which name. A source names PMUs that share one in order of arrival, which is chance."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from hil.procedures.watch.feed import Delivery
from hil.sources.streams.samples import Station


class Identity(NamedTuple):
    name: str  # as sent
    idcode: int | None
    stream: int | None
    source: str  # its URL; empty for a file
    sender: str  # the host, where several send to one port
    copy: int = 0  # of those that all the rest is true of


class Identities:
    """`facts` are those of an earlier run. A PMU keeps its name if it has moved to another source."""

    def __init__(self, facts: Mapping[str, Sequence[Any]] | None = None) -> None:
        self._holders = {name: Identity(*it) for name, it in (facts or {}).items()}
        self._names: dict[str, str] = {}  # by the name that the source has given
        self._renamed: dict[str, tuple[Station, Station]] = {}

    def facts(self) -> dict[str, Identity]:
        return dict(self._holders)

    def forget(self, name: str) -> None:
        self._holders.pop(name, None)
        self._names = {given: own for given, own in self._names.items() if own != name}

    def name(self, given: str) -> str | None:
        return self._names.get(given)

    def named(self, station: Station) -> Station:
        """Under its own name. `meet` must have had it."""
        if (name := self._names[station.name]) == station.name:
            return station
        if self._renamed.get(name, (None,))[0] is not station:
            self._renamed[name] = station, replace(station, name=name)
        return self._renamed[name][1]

    def meet(self, stations: Iterable[Station], delivery: Delivery) -> None:
        new = {each.name: each for each in stations if each.name not in self._names}
        if not new:
            return
        places = {
            station.name: (health.source, (health.sender or "").rpartition(":")[0])
            for health in delivery.health
            for station in health.stations
            if health.source in delivery.complaints
        }
        unmet = places.keys() - self._names  # some may have sent only their configuration so far
        new |= {each.name: each for own in delivery.health for each in own.stations if each.name in unmet}
        met = {self._holders[name] for name in self._names.values()}
        known, strangers = {each: name for name, each in self._holders.items()}, {}
        for given in dict.fromkeys([*(each for each in places if each in new), *new]):
            identity = _identity(new[given], *places.get(given, ("", "")))
            while identity in met:
                identity = identity._replace(copy=identity.copy + 1)
            met.add(identity)
            if identity in known:
                self._names[given] = known[identity]
            else:
                strangers[given] = identity
        for given, identity in strangers.items():
            wanted = identity.name if identity.source else given
            name = self._of_one_gone(identity, delivery.complaints) or self._free(wanted, identity)
            self._names[given], self._holders[name] = name, identity

    def _of_one_gone(self, new: Identity, sources: Collection[str]) -> str | None:
        taken = set(self._names.values())
        gone = [
            (old.idcode != new.idcode, name)
            for name, old in self._holders.items()
            if old.name == new.name and name not in taken
            if old.source not in sources or old._replace(sender=new.sender) == new
        ]
        return min(gone)[1] if gone else None

    def _free(self, wanted: str, identity: Identity) -> str:
        name, repeat = wanted, 1
        while name in self._holders:
            name = f"{identity.name}#{identity.idcode}" + (f".{repeat}" if repeat > 1 else "")
            repeat += 1
        return name


def _identity(station: Station, source: str, sender: str) -> Identity:
    if (carriage := station.carriage) is None:
        return Identity(station.name, station.idcode, None, source, sender)
    name = carriage.pmu.station or f"ID{carriage.pmu.idcode}"
    return Identity(name, carriage.pmu.idcode, carriage.stream, source, sender)
