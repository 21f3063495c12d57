"""A scenario's bus voltages through a bench, and each PMU's reports beside what it was played."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from hil.bench.bus_waveform import BusWaveform, ClockError, VoltagePu
from hil.bench.interface import Bench, Capture, Setup
from hil.bench.reports import Reports, decode
from hil.bench.signal import INPUTS, Floats, Phasors, channel_value
from hil.errors import InputError
from hil.sources.streams.samples import Channel, Samples
from pmu_emulator.timing import NS_PER_S

_PHASES: dict[str, Literal["A", "B", "C", "+"]] = {"VA": "A", "VB": "B", "VC": "C", "V1": "+"}


@dataclass(frozen=True)
class Played:
    """What one PMU was played, and all that it reported from the moment the sources began."""

    station: str
    setup: Setup
    signal: BusWaveform
    capture: Capture
    reports: Reports
    without_currents: str = ""  # why its wired currents were not played

    @property
    def start_ns(self) -> int:
        """Of the run, which follows a lead-in."""
        return self.capture.origin_ns + self.signal.lead_s * NS_PER_S

    @cached_property
    def time_s(self) -> Floats:
        return (self.reports.time_ns - self.start_ns) / NS_PER_S

    def channels(self, kind: Literal["V", "I"]) -> list[str]:
        """Only those that were fed, so that an open input cannot be taken for the bus."""
        fed = [name for name in self.setup.wired if self.signal.rated[INPUTS.index(name)]]
        return [name for name in self.reports.wired_channels(fed) if name[0] == kind]

    def reported_over_played(self, kind: Literal["V", "I"]) -> Phasors:
        """(frames, channels)."""
        at_1_pu = np.array([channel_value(name, self._at_terminals) for name in self.channels(kind)])
        return np.asarray(self._phasors(kind) / np.outer(self.signal.at(self.time_s), at_1_pu))

    @property
    def voltages(self) -> Samples:
        """In per unit."""
        reports, names = self.reports, self.channels("V")
        calibration = [
            channel_value(name, self._at_terminals) / channel_value(name, self.signal.rated) for name in names
        ]
        return Samples(
            replace(
                reports.station, channels=tuple(Channel(name, "voltage", _PHASES[name]) for name in names)
            ),
            reports.time_ns,
            self._phasors("V") / calibration / self.setup.rated_voltage_v,
            reports.frequency_hz,
            reports.rocof_hz_s,
            reports.stat,
            reports.time_quality,
            reports.arrival_ns,
        )

    @property
    def _at_terminals(self) -> Phasors:
        gains = np.array([self.setup.gains.get(name, 1.0) for name in INPUTS])
        late_s = np.array([self.setup.delays_us.get(name, 0.0) for name in INPUTS]) / 1e6
        return np.asarray(self.signal.rated * gains * np.exp(-2j * np.pi * self.signal.nominal_hz * late_s))

    def _phasors(self, kind: Literal["V", "I"]) -> Phasors:
        return np.column_stack([self.reports.phasors[name] for name in self.channels(kind)])


def play_buses(
    bench: Bench, buses: Mapping[str, tuple[VoltagePu, ClockError]], nominal_hz: int, duration_s: float
) -> dict[str, Played]:
    """`buses` has each of the bench's stations. A PMU's rated voltage stands for 1 pu."""
    setups = bench.setups
    if bench.setup.timing != "pps":
        raise InputError(
            f"{bench.setup.name}: bus angles are against UTC, so a scenario needs a rig with 1PPS"
        )
    signals = {name: BusWaveform(*buses[name], nominal_hz, duration_s, setups[name]) for name in setups}
    if without_currents := bench.cannot_play_each(signals) or "":
        signals = {name: signal.without_currents() for name, signal in signals.items()}
        if reason := bench.cannot_play_each(signals):
            raise InputError(f"the rig cannot play this scenario's voltages and clock errors: {reason}")
    played = {}
    for name, capture in bench.measure_each(signals).items():
        reports = decode(capture.pmu, setups[name].station, setups[name].channels)
        if reports.station.nominal_hz != nominal_hz:
            raise InputError(f"{name} is set to {reports.station.nominal_hz:g} Hz, not {nominal_hz} Hz")
        reports = replace(reports, station=replace(reports.station, name=name))
        played[name] = Played(name, setups[name], signals[name], capture, reports, without_currents)
        if not played[name].channels("V"):
            raise InputError(f"no phasor of {name} is known to be a wired voltage; name its channels")
    return played
