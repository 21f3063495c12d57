"""The keys of a rig file."""

import math
import unicodedata
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Annotated, Literal

from pydantic import AfterValidator, Field, PrivateAttr, ValidationInfo

from hil.bench.interface import InputRate
from hil.bench.reports import CHANNELS
from hil.errors import InputError
from hil.instruments.address import parse_address
from hil.instruments.catalogue import MODELS
from hil.instruments.plugin import DriverPlugin, as_driver
from hil.instruments.program import Capabilities
from hil.instruments.template import Template
from hil.instruments.timing import LabClockKeys, TimeSwitchKeys
from hil.instruments.virtual.faults import Fault
from hil.instruments.virtual.quirks import Quirk
from hil.parsing.plugins import is_plugin_name, load_plugin, name_of
from hil.parsing.toml import FormatVersion1, Strict
from hil.sources.client.address import parse_url
from pmu_emulator.waveform_level.settings import WaveformLevelSettings

MOST_SOURCES = 64
MOST_PMUS = 32
TIME_WANDER_US = 2.0  # C37.118.1 asks ±1 µs of a time source
LAB_CLOCK = "lab clock"


def _instrument_address(text: str, info: ValidationInfo) -> str:
    if is_plugin_name(info.data.get("driver", "")):
        return _plain_name(text)  # only the plug-in knows its form
    parse_address(text)
    return text


def _stream_address(text: str) -> str:
    try:
        parse_url(text)
    except InputError as error:
        raise ValueError(str(error)) from None
    return text


def _plain_name(text: str) -> str:
    if not text.strip() or any(unicodedata.category(each) in ("Cc", "Zl", "Zp") for each in text):
        raise ValueError("must be a name of one line")
    return text.strip()


def _channel_names(channels: dict[str, str]) -> dict[str, str]:
    for name in channels.keys() - set(CHANNELS):
        raise ValueError(f"the keys are {', '.join(CHANNELS)}, not {name!r}")
    return channels


def _driver_name(name: str) -> str:
    if name != "template" and name not in MODELS:
        raise ValueError(f"there is no driver {name!r}; the drivers are {', '.join(MODELS)} and template")
    return name


def _driver_or_plugin(name: str) -> str:
    try:
        return name if is_plugin_name(name) else _driver_name(name)
    except ValueError as error:
        raise ValueError(f"{error}; name your own as FILE.py:CLASS") from None


Name = Annotated[str, Field(max_length=255), AfterValidator(_plain_name)]
Positive = Annotated[float, Field(gt=0, le=1e9)]
Doubt = Annotated[float, Field(ge=0, le=1e6)]
DelayUs = Annotated[float, Field(ge=-5000, le=5000)]
Input = Literal["VA", "VB", "VC", "IA", "IB", "IC"]


class Timing(Strict):
    pps: bool  # every source follows one GNSS receiver's 10 MHz and starts on its 1PPS
    reference: Name | None = None
    clock: LabClockKeys | None = None

    @property
    def kind(self) -> Literal["pps", "reference", "none"]:
        return "reference" if self.reference else "pps" if self.pps else "none"


class Budget(Strict):
    """Expanded uncertainties at the PMU's terminals; with a reference PMU, that PMU's."""

    magnitude_percent: Doubt
    phase_deg: Doubt
    time_us: Doubt
    frequency_hz: Doubt
    rocof_hz_s: Doubt
    host_clock_ms: Doubt | None = None

    def tve_percent(self, frequency_hz: float) -> float:
        angle_rad = math.radians(self.phase_deg) + 2 * math.pi * frequency_hz * self.time_us / 1e6
        return math.hypot(self.magnitude_percent, 100 * angle_rad)


class SafeLimits(Strict):
    """RMS at the PMUs' terminals. No peak may pass √2 times these."""

    volts: Positive
    amperes: Positive | None = None


class Source(Strict):
    name: Name
    driver: Annotated[str, AfterValidator(_driver_or_plugin)]
    address: Annotated[str, AfterValidator(_instrument_address)] | None = None
    timeout_s: float = Field(default=10.0, ge=0.01, le=600)
    visa_library: Literal["@py", "@ivi"] = "@py"
    arbitrary_points: int | None = Field(default=None, ge=0, le=16_000_000)
    sample_rate_hz: int = Field(default=48_000, ge=600, le=1_000_000)
    highest_hz: Positive | None = None  # that reaches the PMU at full size, amplifiers included
    ideal: bool = False  # its samples reach the PMU as they are, with no staircase and no drift
    sample_delay: float = Field(default=0.5, ge=-20, le=20)
    template: Template | None = None

    _plugin: DriverPlugin | None = PrivateAttr(None)

    @property
    def plugin(self) -> DriverPlugin | None:
        return self._plugin

    def load_plugin(self, folder: Path, given: object | None = None) -> None:
        """Runs the file that `driver` names, if it names one. `given` is a driver from Python."""
        if given is not None:
            self._plugin = as_driver(name_of(given), given)
        elif is_plugin_name(self.driver):
            self._plugin = as_driver(self.driver, load_plugin("driver", self.driver, folder))

    @property
    def bandwidth_hz(self) -> float | None:
        """None if it is not stated. Samples cannot hold a tone of half their rate."""
        if not self.ideal:
            return self.highest_hz
        return min(self.highest_hz or math.inf, math.nextafter(self.sample_rate_hz / 2, 0))

    @property
    def lag_samples(self) -> float:
        return 0.0 if self.ideal and "sample_delay" not in self.model_fields_set else self.sample_delay

    @cached_property
    def capabilities(self) -> Capabilities:
        declared = (self.template or self.plugin or MODELS[self.driver]).capabilities
        if self.ideal:
            declared = replace(declared, reports_lock=True)
        if self.arbitrary_points is None or not declared.arbitrary_points:
            return declared
        return replace(declared, arbitrary_points=self.arbitrary_points)


class RigPmu(Strict):
    station: Name
    address: Annotated[str, AfterValidator(_stream_address)] | None = None
    model: Name | None = None
    serial: Name | None = None
    firmware: Name | None = None
    nominal_volts: Positive  # at its terminals, line to neutral
    nominal_amperes: Positive = 1.0
    voltage_ratio: Positive = 1.0  # what it reports, over what is at its terminals
    current_ratio: Positive = 1.0
    channels: Annotated[dict[str, str], AfterValidator(_channel_names)] = Field(default_factory=dict)
    input_rate_hz: InputRate | None = None
    time_wander_us: Positive = TIME_WANDER_US
    time_switch: TimeSwitchKeys | None = None

    @property
    def switch_name(self) -> str:
        return f"{self.station} time switch"

    def ratio(self, name: str) -> float:
        return self.voltage_ratio if name.startswith("V") else self.current_ratio

    def nominal(self, name: str) -> float:
        return self.nominal_volts if name.startswith("V") else self.nominal_amperes

    def rated(self, name: str) -> float:
        """The nominal value as the PMU reports it."""
        return self.nominal(name) * self.ratio(name)


class Wire(Strict):
    source: Name
    channel: int = Field(ge=1)
    input: Input
    pmus: tuple[Name, ...] | None = Field(default=None, min_length=1)  # None: every PMU
    ratio: Positive = 1.0  # volts or amperes at the terminals, for one volt from the source
    gain: float = Field(default=1.0, ge=0.8, le=1.25)
    delay_us: DelayUs = 0.0
    load_ohms: float | None = Field(default=None, ge=50, le=10_000)

    def feeds(self, station: str) -> bool:
        return self.pmus is None or station in self.pmus

    def __str__(self) -> str:
        return f"{self.source} channel {self.channel}"


class Miswire(Strict):
    """How a virtual wire really is, where that differs from what the rig file believes."""

    source: Name
    channel: int
    input: Input | Literal["nothing"] | None = None
    gain: float | None = Field(default=None, ge=-1000, le=1000)
    delay_us: DelayUs | None = None
    load_ohms: Positive | None = None


class SourceFault(Fault):
    source: Name


class Virtual(Strict):
    dialect: dict[str, Annotated[str, AfterValidator(_driver_name)]] = Field(default_factory=dict)
    pmu: dict[str, WaveformLevelSettings] = Field(default_factory=dict)
    quirks: dict[str, tuple[Quirk, ...]] = Field(default_factory=dict)
    miswire: tuple[Miswire, ...] = ()
    fault: tuple[SourceFault, ...] = ()


class RigFile(Strict):
    format_version: FormatVersion1 = 1
    name: Name
    settle_s: int = Field(default=0, ge=0, le=60)
    timing: Timing
    uncertainty: Budget
    limits: SafeLimits
    source: tuple[Source, ...] = Field(min_length=1, max_length=MOST_SOURCES)
    pmu: tuple[RigPmu, ...] = Field(min_length=1, max_length=MOST_PMUS)
    wire: tuple[Wire, ...] = Field(min_length=1, max_length=6 * MOST_SOURCES)
    virtual: Virtual | None = None

    @property
    def stations(self) -> tuple[str, ...]:
        """The devices under test."""
        return tuple(pmu.station for pmu in self.pmu if pmu.station != self.timing.reference)

    @property
    def may_drift_unseen(self) -> bool:
        """A source could lose its 10 MHz without saying so."""
        return self.timing.kind == "pps" and not all(
            source.capabilities.reports_lock for source in self.source
        )

    @property
    def instrument_addresses(self) -> dict[str, str | None]:
        """By name: the sources, the lab clock, and the time switches that take commands."""
        addresses = {source.name: source.address for source in self.source}
        if self.timing.clock is not None:
            addresses[LAB_CLOCK] = self.timing.clock.address
        for pmu in self.pmu:
            if pmu.time_switch is not None and not pmu.time_switch.operator:
                addresses[pmu.switch_name] = pmu.time_switch.address
        return addresses

    def source_named(self, name: str) -> Source:
        return next(source for source in self.source if source.name == name)

    def pmu_named(self, station: str) -> RigPmu:
        return next(pmu for pmu in self.pmu if pmu.station == station)

    def wires_to(self, station: str) -> list[Wire]:
        return [wire for wire in self.wire if wire.feeds(station)]
