"""Finding a rig file, and checking that its parts fit together."""

from collections.abc import Hashable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from hil.bench.rig.model import LAB_CLOCK, RigFile
from hil.errors import InputError
from hil.instruments.catalogue import MODELS
from hil.parsing.builtin import data_dir
from hil.parsing.plugins import name_of
from hil.parsing.toml import Location, error_at, load_model, parse_model

RigLike = str | Path | Mapping[str, Any]
Problems = Iterator[tuple[Location, str]]

PLACEHOLDER = "CHANGE-ME"


def shipped_names() -> list[str]:
    """Only the virtual rigs go by name: the other files are examples, whose addresses lead nowhere."""
    return sorted(path.stem for path in data_dir("rigs").glob("virtual*.toml"))


def find_rig(rig: RigLike) -> Path:
    """What messages call the rig. The files that it names are relative to this one's folder."""
    if isinstance(rig, Mapping):
        return Path("rig")
    if Path(rig).is_file():
        return Path(rig)
    if str(rig) in shipped_names():
        return data_dir("rigs") / f"{rig}.toml"
    raise InputError(f"{rig}: no such rig file; the built-in rigs are {', '.join(shipped_names())}")


def rig_label(rig: RigLike) -> str:
    return "given from Python" if isinstance(rig, Mapping) else str(rig)


def load_rig(rig: RigLike) -> RigFile:
    """From a path, the name of a built-in rig, or a mapping of a file's keys."""
    path = find_rig(rig)
    drivers: dict[int, object] = {}
    if isinstance(rig, Mapping):
        keys, drivers = _without_driver_objects(rig)
        file = parse_model(keys, RigFile, path)
    else:
        file = load_model(path, RigFile)
    for index, source in enumerate(file.source):
        try:
            source.load_plugin(path.parent, drivers.get(index))
        except InputError as error:
            raise error_at(path, ("source", index, "driver"), str(error)) from error
    for problems in (_names, _addresses, _sources, _wires, _pmus, _reference, _budget, _virtual):
        for location, cause in problems(file):
            raise error_at(path, location, cause)
    return file


def _without_driver_objects(keys: Mapping[str, Any]) -> tuple[Mapping[str, Any], dict[int, object]]:
    """The keys with a name in place of each class or object, and those drivers by their source's index."""
    if not isinstance(keys.get("source"), list | tuple):
        return keys, {}
    sources = list(keys["source"])
    drivers: dict[int, object] = {}
    for index, source in enumerate(sources):
        if isinstance(source, Mapping) and not isinstance(driver := source.get("driver"), str | None):
            if not isinstance(driver, type) and any(driver is other for other in drivers.values()):
                raise error_at("rig", ("source", index, "driver"), "another source has this very object")
            drivers[index], sources[index] = driver, {**source, "driver": f"python:{name_of(driver)}"}
    return {**keys, "source": sources}, drivers


def refuse_placeholders(rig: RigFile, path: Path) -> None:
    """An example can be read and planned for, but nothing is opened until every address is the user's own."""
    for location, address in _all_addresses(rig):
        if PLACEHOLDER in str(address).upper():
            cause = f"{PLACEHOLDER} is a placeholder; put in your own addresses, limits and calibration"
            raise error_at(path, location, cause)


def _all_addresses(rig: RigFile) -> Iterator[tuple[Location, str | None]]:
    yield from ((("source", index, "address"), source.address) for index, source in enumerate(rig.source))
    yield from ((("pmu", index, "address"), pmu.address) for index, pmu in enumerate(rig.pmu))
    if rig.timing.clock is not None:
        yield ("timing", "clock", "address"), rig.timing.clock.address
    for index, pmu in enumerate(rig.pmu):
        if pmu.time_switch is not None and not pmu.time_switch.operator:
            yield ("pmu", index, "time_switch", "address"), pmu.time_switch.address


def _repeats(keys: Iterable[Hashable]) -> Iterator[int]:
    seen = set()
    for index, key in enumerate(keys):
        if key in seen and key is not None:
            yield index
        seen.add(key)


def _unknown(name: str, kind: str, known: Iterable[str]) -> str:
    return f"there is no {kind} {name!r}; the file has {', '.join(known)}"


def _names(rig: RigFile) -> Problems:
    sources, stations = [source.name for source in rig.source], [pmu.station for pmu in rig.pmu]
    for index in _repeats(sources):
        yield ("source", index, "name"), f"{sources[index]!r} is used twice"
    for index in _repeats(stations):
        yield ("pmu", index, "station"), f"{stations[index]!r} is used twice"
    for index, name in enumerate(sources):
        if name in (LAB_CLOCK, *(pmu.switch_name for pmu in rig.pmu)):
            yield ("source", index, "name"), f"{name!r} is the name of another instrument"
    for index, wire in enumerate(rig.wire):
        if wire.source not in sources:
            yield ("wire", index, "source"), _unknown(wire.source, "source", sources)
        for station in set(wire.pmus or ()) - set(stations):
            yield ("wire", index, "pmus"), _unknown(station, "PMU", stations)
    if rig.timing.reference not in (None, *stations):
        yield ("timing", "reference"), _unknown(str(rig.timing.reference), "PMU", stations)


def _addresses(rig: RigFile) -> Problems:
    for location, address in _all_addresses(rig):
        if rig.virtual is None and address is None:
            yield location, "required, unless the rig is [virtual]"
        if rig.virtual is not None and address is not None:
            yield location, "a virtual rig has no addresses; remove [virtual] to use hardware"
    for index in _repeats(source.address for source in rig.source):
        yield ("source", index, "address"), "another source has this address"


def _sources(rig: RigFile) -> Problems:
    for index, source in enumerate(rig.source):
        if (source.driver == "template") != (source.template is not None):
            yield ("source", index, "driver"), 'driver = "template" and [source.template] go together'
        if not any(wire.source == source.name for wire in rig.wire):
            yield ("source", index), f"no [[wire]] comes from {source.name!r}"
        if rig.timing.pps and not source.capabilities.starts_on_trigger:
            yield ("timing", "pps"), f"{source.name} cannot start on a pulse; use a reference PMU instead"
    if len(rig.source) > 1 and not rig.timing.pps:
        yield ("timing", "pps"), "several sources keep their phases only on a common 10 MHz and 1PPS"


def _wires(rig: RigFile) -> Problems:
    for index in _repeats((wire.source, wire.channel) for wire in rig.wire):
        yield ("wire", index, "channel"), f"{rig.wire[index]} is wired twice; list all its PMUs in one `pmus`"
    for index, wire in enumerate(rig.wire):
        if wire.channel > (channels := rig.source_named(wire.source).capabilities.channels):
            yield ("wire", index, "channel"), f"{wire.source} has only {channels} channels"
        if wire.load_ohms is not None and rig.source_named(wire.source).plugin:
            yield ("wire", index, "load_ohms"), "a driver of your own is not told the load; set it there"
        if wire.input.startswith("I") and rig.limits.amperes is None:
            yield ("limits", "amperes"), "required, since a current is wired"


def _pmus(rig: RigFile) -> Problems:
    for number, pmu in enumerate(rig.pmu):
        inputs = [wire.input if wire.feeds(pmu.station) else None for wire in rig.wire]
        for index in _repeats(inputs):
            yield ("wire", index, "input"), f"{inputs[index]} of {pmu.station} is fed twice"
        if not any(name and name.startswith("V") for name in inputs):
            yield ("pmu", number), f"no [[wire]] feeds a voltage to {pmu.station}"
        if (
            any(name and name.startswith("I") for name in inputs)
            and "nominal_amperes" not in pmu.model_fields_set
        ):
            yield ("pmu", number, "nominal_amperes"), "required, since a current is wired"
        if rig.virtual is not None and pmu.time_switch is not None and pmu.time_switch.operator:
            yield ("pmu", number, "time_switch"), "no operator can reach a virtual PMU's antenna"
        if pmu.nominal_volts > rig.limits.volts:
            yield ("pmu", number, "nominal_volts"), "is above limits.volts; both are at the PMU's terminals"


def _reference(rig: RigFile) -> Problems:
    if rig.timing.reference is None:
        return
    if not rig.stations:
        yield ("timing", "reference"), "the reference is the only PMU, so there is nothing to test"
    reference = rig.pmu_named(rig.timing.reference)
    for index, wire in enumerate(rig.wire):
        if not wire.feeds(reference.station):
            yield ("wire", index, "pmus"), f"the reference {reference.station} must see every wire"
    for index, pmu in enumerate(rig.pmu):
        for key in ("voltage_ratio", "current_ratio"):
            if getattr(pmu, key) != getattr(reference, key):
                yield ("pmu", index, key), f"set the reference {reference.station} to the same ratio"


def _budget(rig: RigFile) -> Problems:
    keys = ["magnitude_percent"] if rig.timing.kind == "none" else ["magnitude_percent", "time_us"]
    for key in keys:
        is_real = rig.virtual is None and not all(source.ideal for source in rig.source)
        if is_real and getattr(rig.uncertainty, key) == 0:
            yield ("uncertainty", key), "no real bench is exact, and zero would leave the limits unguarded"


def _virtual(rig: RigFile) -> Problems:
    if rig.virtual is None:
        return
    sources, stations = [source.name for source in rig.source], [pmu.station for pmu in rig.pmu]
    for name in set(rig.virtual.dialect) - set(sources):
        yield ("virtual", "dialect", name), _unknown(name, "source", sources)
    for name in set(rig.virtual.quirks) - set(sources):
        yield ("virtual", "quirks", name), _unknown(name, "source", sources)
    for source in rig.source:
        if rig.virtual.dialect.get(source.name, source.driver) not in MODELS:
            yield ("virtual", "dialect"), f"say which driver's dialect the virtual {source.name} speaks"
    for name in set(rig.virtual.pmu) - set(stations):
        yield ("virtual", "pmu", name), _unknown(name, "PMU", stations)
    for index, fault in enumerate(rig.virtual.fault):
        if fault.source not in (known := rig.instrument_addresses):
            yield ("virtual", "fault", index, "source"), _unknown(fault.source, "source", known)
    for index, miswire in enumerate(rig.virtual.miswire):
        if (miswire.source, miswire.channel) not in [(wire.source, wire.channel) for wire in rig.wire]:
            yield ("virtual", "miswire", index), "no [[wire]] has this source and channel"
