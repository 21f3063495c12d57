"""How settings become a configuration, reporting instants and leap-second flags."""

import math
from collections.abc import Iterable, Sequence
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from pmu_emulator.c37118 import (
    AnalogChannel,
    DataFormat,
    DigitalWord,
    PhasorChannel,
    PmuConfig,
    PmuData,
    integer_scale,
    stat,
    time_quality,
)
from pmu_emulator.phasor_level.chance import Floats
from pmu_emulator.phasor_level.settings import LeapSecond, PhasorLevelSettings
from pmu_emulator.phasor_level.signal import PhasorSignal
from pmu_emulator.timing import NS_PER_S

ABSENT = stat.TEST_MODE  # the code that also means "absent data tags have been inserted"

_PHASES: dict[str, Literal["+", "A", "B", "C"]] = {"1": "+", "A": "A", "B": "B", "C": "C"}
_LEAP_WARNING_S = 60
_LEAP_REMEMBERED_S = 86_400
# The range of integer phasors, against the usual magnitude.
_VOLTAGE_RANGE, _CURRENT_RANGE = 1.5, 4.0
_LARGEST_INTEGER_PHASOR = 5e6
_WORD_BITS = 16
_RMS_ANALOG = 1


def data_rate(rate: float) -> int:
    """DATA_RATE, which counts seconds a frame when it is negative."""
    return round(rate) if rate >= 1 else -round(1 / rate)


def reporting_instants(
    rate: float, start_ns: int, first_s: float, end_s: float
) -> tuple[Floats, NDArray[np.int64]]:
    """From `first_s` up to `end_s`: in seconds since `start_ns`, and in Unix time."""
    if rate >= 1:
        frame = np.arange(math.floor(first_s * rate), math.ceil(end_s * rate) + 1)
        second, within = np.divmod(frame, int(rate))
        time_s = frame / rate
        time_ns = start_ns + second * NS_PER_S + np.rint(within * NS_PER_S / rate).astype(np.int64)
    else:  # on the multiples of the period, so that all such PMUs report together
        second = np.arange(math.floor(first_s), math.ceil(end_s))
        second = second[(start_ns // NS_PER_S + second) % round(1 / rate) == 0]
        time_s, time_ns = second.astype(np.float64), start_ns + second * NS_PER_S
    rows = slice(*np.searchsorted(time_s, [first_s, end_s]))
    return time_s[rows], time_ns[rows]


def leap_effects(
    leap: LeapSecond | None, time_s: Floats, late_s: float = 0
) -> tuple[NDArray[np.int64], NDArray[np.uint8]]:
    """How far a leap second has moved each stamp, and FRACSEC's flags of it."""
    if leap is None:
        return np.zeros(len(time_s), np.int64), np.zeros(len(time_s), np.uint8)
    since_s, deleted = time_s - leap.at_s - late_s, leap.kind == "delete"
    flags = np.where(since_s < 0, time_quality.LEAP_PENDING, time_quality.LEAP_OCCURRED)
    flags |= time_quality.LEAP_DELETE * deleted
    flags *= (since_s >= -_LEAP_WARNING_S) & (since_s < _LEAP_REMEMBERED_S)
    return (since_s >= 0) * np.int64(NS_PER_S if deleted else -NS_PER_S), flags.astype(np.uint8)


def analog_channels(names: Iterable[str]) -> tuple[AnalogChannel, ...]:
    return tuple(AnalogChannel(name, _RMS_ANALOG) for name in names)


def digital_words(names: Sequence[str]) -> tuple[DigitalWord, ...]:
    words = (tuple(names[first : first + _WORD_BITS]) for first in range(0, len(names), _WORD_BITS))
    return tuple(
        DigitalWord(word + ("",) * (_WORD_BITS - len(word)), 0, 2 ** len(word) - 1) for word in words
    )


def packed_bits(bits: Sequence[bool]) -> NDArray[np.uint16]:
    """The words that hold these bits, from bit 0 of the first."""
    number = sum(1 << place for place, bit in enumerate(bits) if bit)
    return np.array([number >> first & 0xFFFF for first in range(0, len(bits), _WORD_BITS)], np.uint16)


def absent_data(pmu: PmuConfig, count: int) -> PmuData:
    """What a concentrator fills in for a missing PMU (C37.118.2-2011, 6.3.1): NaN, flagged invalid."""
    return PmuData(
        np.full(count, ABSENT, np.uint16),
        np.full((count, len(pmu.phasors)), complex(np.nan, np.nan)),
        np.full(count, np.nan),
        np.full(count, np.nan),
        np.full((count, len(pmu.analogs)), np.nan) if pmu.analogs else None,
        np.zeros((count, len(pmu.digitals)), np.uint16) if pmu.digitals else None,
    )


def pmu_config(settings: PhasorLevelSettings, signal: PhasorSignal) -> PmuConfig:
    floats = settings.number_format == "float"
    volt_scale = ampere_scale = 1.0
    if not floats:
        volt_scale, ampere_scale = (
            integer_scale(min(max(largest, 1.0), _LARGEST_INTEGER_PHASOR), settings.polar)
            for largest in (_VOLTAGE_RANGE * signal.volts, _CURRENT_RANGE * signal.amperes)
        )
    channels = tuple(
        PhasorChannel(settings.channel_names.get(name, name), "voltage", volt_scale, _PHASES[name[1]])
        if name[0] == "V"
        else PhasorChannel(settings.channel_names.get(name, name), "current", ampere_scale, _PHASES[name[1]])
        for name in settings.channels
    )
    return PmuConfig(
        settings.station,
        settings.idcode,
        channels,
        signal.nominal_hz,
        DataFormat(settings.polar, floats, floats, floats),
        analogs=analog_channels(settings.analogs),
        digitals=digital_words(list(settings.digitals)),
    )
