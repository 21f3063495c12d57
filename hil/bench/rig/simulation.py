"""A virtual rig's physical world: its instruments, its wires as they really are, and the PMUs on them."""

import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from hil.bench.emulated import emulated_pmu
from hil.bench.interface import Mode
from hil.bench.rig.model import LAB_CLOCK, RigFile, RigPmu, Virtual, Wire
from hil.bench.signal import INPUTS, Floats
from hil.errors import InputError
from hil.instruments.virtual.catalogue import DIALECTS
from hil.instruments.virtual.instrument import Instrument
from hil.instruments.virtual.servers import on_socket, on_terminal
from hil.instruments.virtual.timing import IDENTITY, VirtualTimeSource
from pmu_emulator.timing import NS_PER_S, Timeline
from pmu_emulator.waveform_level.pmu import WaveformLevelPmu
from pmu_emulator.waveform_level.settings import WaveformLevelSettings

_CRYSTALS_PPM = (2.0, -1.5, 3.5)
_ON_SERIAL = () if sys.platform == "win32" else ("ametek",)  # Windows has no pseudo-terminals


@dataclass(frozen=True)
class Simulation:
    instruments: dict[str, Instrument]
    addresses: dict[str, str]
    pmus: dict[str, WaveformLevelPmu]


def settings_of(rig: RigFile, station: str) -> WaveformLevelSettings:
    settings = (rig.virtual or Virtual()).pmu.get(station, WaveformLevelSettings())
    if len(station.encode()) > 16 or not station.isascii():
        raise InputError(f"an emulated PMU's station has at most 16 ASCII characters, unlike {station!r}")
    usual = {"station": station, "idcode": 1 + [pmu.station for pmu in rig.pmu].index(station)}
    return settings.model_copy(update={key: usual[key] for key in usual.keys() - settings.model_fields_set})


@contextmanager
def simulated(
    rig: RigFile, folder: Path, mode: Mode, timeline: Timeline, port: int = 0
) -> Iterator[Simulation]:
    """`port` is the first instrument's; 0 takes free ones."""
    virtual, instruments, addresses = rig.virtual or Virtual(), {}, {}
    with ExitStack() as servers:
        for number, source in enumerate(rig.source):
            dialect = virtual.dialect.get(source.name, source.driver)
            kind, identity = DIALECTS[dialect]
            faults = [fault for fault in virtual.fault if fault.source == source.name]
            crystal_ppm = _CRYSTALS_PPM[number % len(_CRYSTALS_PPM)]
            instrument = instruments[source.name] = kind(
                identity, timeline, faults, crystal_ppm, virtual.quirks.get(source.name, ())
            )
            server = (
                on_terminal(instrument)
                if dialect in _ON_SERIAL
                else on_socket(instrument, port and port + number)
            )
            addresses[source.name] = servers.enter_context(server)
        pmus = {
            pmu.station: emulated_pmu(
                settings_of(rig, pmu.station),
                mode,
                partial(_terminals, instruments, _true_wires(rig, pmu), pmu),
                timeline.now_ns() // NS_PER_S * NS_PER_S,
                rated_voltage_v=pmu.rated("V"),
                rated_current_a=pmu.rated("I"),
                seed=seed,
                folder=folder,
            )
            for seed, pmu in enumerate(rig.pmu)
        }
        antennas = {pmu.switch_name: pmus[pmu.station].set_antenna for pmu in rig.pmu}
        others = [name for name in rig.instrument_addresses if name not in instruments]
        for number, name in enumerate(others, start=len(rig.source) + len(rig.pmu)):
            faults = [fault for fault in virtual.fault if fault.source == name]
            instruments[name] = time_source = VirtualTimeSource(IDENTITY, timeline, faults)
            if name != LAB_CLOCK:
                time_source.on_change = antennas[name]
            addresses[name] = servers.enter_context(on_socket(time_source, port and port + number))
        yield Simulation(instruments, addresses, pmus)


def _true_wires(rig: RigFile, pmu: RigPmu) -> list[Wire]:
    wires = {(wire.source, wire.channel): wire for wire in rig.wires_to(pmu.station)}
    for miswire in (rig.virtual or Virtual()).miswire:
        if (key := (miswire.source, miswire.channel)) in wires:
            wires[key] = wires[key].model_copy(update=miswire.model_dump(exclude_none=True))
    return [wire for wire in wires.values() if wire.input in INPUTS]


def _terminals(
    instruments: dict[str, Instrument], wires: list[Wire], pmu: RigPmu, origin_ns: int, time_s: Floats
) -> Floats:
    values = np.zeros((len(time_s), len(INPUTS)))
    for wire in wires:
        if wire.channel in (instrument := instruments[wire.source]).outputs:
            volts = instrument.volts(wire.channel, wire.load_ohms, origin_ns, time_s - wire.delay_us / 1e6)
            values[:, INPUTS.index(wire.input)] += volts * (wire.ratio * wire.gain * pmu.ratio(wire.input))
    return values
