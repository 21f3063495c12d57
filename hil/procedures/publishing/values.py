"""What a published station is declared to have, and a caller's values checked against that."""

import cmath
import math
import re
import struct
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from hil.errors import InputError
from hil.parsing.toml import Strict
from hil.sources.streams.channels import infer_phases
from hil.sources.streams.samples import Channel
from pmu_emulator.c37118 import PhasorChannel, PmuConfig
from pmu_emulator.phasor_level.settings import Idcode, Rate, StationName
from pmu_emulator.phasor_level.wire import ABSENT, analog_channels, digital_words, packed_bits

Names = dict[StationName, tuple[StationName, ...]]
ByStation = Mapping[str, Any]

_REAL = (float, int, np.floating, np.integer, np.bool_)
_COMPLEX = (complex, *_REAL, np.complexfloating)
_VOLTAGE_WORD, _CURRENT_WORD = (
    re.compile(r"v[abc012]?|volt.*"),
    re.compile(r"i[abc012]?|amp(ere)?s|currents?"),
)


class Declaration(Strict):
    """The arguments of `publish` that go on the wire. A channel's name is held to a station's rules."""

    stations: Annotated[Names, Field(min_length=1)]
    analogs: Names
    digitals: Names
    rate: Rate
    nominal_hz: Literal[50, 60]
    idcode: Idcode

    def pmus(self) -> list[PmuConfig]:
        for argument, names in (("analogs", self.analogs), ("digitals", self.digitals)):
            check_stations(argument, names, self.stations)
        return [
            PmuConfig(
                station,
                self.idcode + place,
                _phasor_channels(names),
                self.nominal_hz,
                analogs=analog_channels(self.analogs.get(station, ())),
                digitals=digital_words(self.digitals.get(station, ())),
            )
            for place, (station, names) in enumerate(self.stations.items())
        ]


def _phasor_channels(names: Sequence[str]) -> tuple[PhasorChannel, ...]:
    channels = infer_phases([Channel(name, "current" if name[0] in "Ii" else "voltage") for name in names])
    return tuple(PhasorChannel(each.name, each.kind, phase=each.phase) for each in channels)


def check_stations(argument: str, given: object, known: ByStation) -> None:
    if not isinstance(given, Mapping):
        raise InputError(f"{argument} should be a mapping by station, as {{{next(iter(known))!r}: [...]}}")
    for station in given:
        if station not in known:
            raise InputError(f"{argument}: unknown station {station!r}; there are {', '.join(known)}")


def packed(
    pmu: PmuConfig, phasors: Any, frequency_hz: Any, rocof_hz_s: Any, analogs: Any, digitals: Any, stat: Any
) -> bytes:
    """A PMU's part of a data frame, in polar floats. For one frame, the block encoder is ten times slower.

    A missing analog is NaN. A bit has no such value, so `digitals` must be given where there are any.
    """
    if not isinstance(stat, int | np.integer) or not 0 <= stat <= 0xFFFF:
        raise InputError(f"stat of {pmu.station}: give a whole number from 0 to 0xFFFF, not {stat!r:.40}")
    values = _numbers(pmu, "values", phasors, [each.name for each in pmu.phasors], _COMPLEX)
    floats = [part for value in values for part in cmath.polar(value)]
    floats += _numbers(pmu, "frequency_hz", [frequency_hz], ["the frequency"], _REAL)
    floats += _numbers(pmu, "rocof_hz_s", [rocof_hz_s], ["ROCOF"], _REAL)
    analogs = [math.nan] * len(pmu.analogs) if analogs is None else analogs
    floats += _numbers(pmu, "analogs", analogs, [each.name for each in pmu.analogs], _REAL)
    bit_names = [name for word in pmu.digitals for name in word.names if name]
    bits = _numbers(pmu, "digitals", () if digitals is None else digitals, bit_names, _REAL)
    if not set(bits) <= {0, 1}:
        raise InputError(f"digitals of {pmu.station}: give True or False for each of {', '.join(bit_names)}")
    words = packed_bits(bits).tolist() if bits else []
    try:
        return struct.pack(f">H{len(floats)}f{len(words)}H", stat, *floats, *words)
    except OverflowError:
        raise InputError(f"a value of {pmu.station} does not fit a 32-bit float") from None


def packed_absent(pmu: PmuConfig) -> bytes:
    missing, bits = (
        [complex(math.nan, math.nan)] * len(pmu.phasors),
        sum(word.valid.bit_count() for word in pmu.digitals),
    )
    return packed(pmu, missing, math.nan, math.nan, None, [False] * bits, ABSENT)


def _belie_the_order(labels: list[Any], names: list[str], are_phasors: bool) -> bool:
    """Whether a Series' label names another place's channel, or calls a voltage a current or the reverse."""
    for label, name in zip(labels, names, strict=False):
        words = _words(str(label))
        if _words(name) <= words:
            continue
        opposite = _VOLTAGE_WORD if name[0] in "Ii" else _CURRENT_WORD
        if any(_words(other) and _words(other) <= words for other in names):
            return True
        if are_phasors and any(map(opposite.fullmatch, words)):
            return True
    return False


def _words(name: str) -> set[str]:
    return set(re.findall(r"[^\W_]+", name.casefold()))


def _numbers(
    pmu: PmuConfig, argument: str, given: Any, names: list[str], kinds: tuple[type, ...]
) -> list[Any]:
    values = given.tolist() if hasattr(given, "tolist") else given  # numpy's and pandas's
    labels = list(given.keys()) if hasattr(given, "keys") else []
    if labels == names:
        values = list(given.values()) if isinstance(given, Mapping) else values
    elif len(labels) == len(set(names)) == len(names) and set(labels) == set(names):
        values = [given[name] for name in names]
    elif labels and (isinstance(given, Mapping) or _belie_the_order(labels, names, kinds is _COMPLEX)):
        found = ", ".join(map(str, labels))
        raise InputError(f"{argument} of {pmu.station}: expected {', '.join(names)}, and got {found:.80}")
    are_numbers = isinstance(values, list | tuple) and all(isinstance(each, kinds) for each in values)
    if not are_numbers or len(values) != len(names):
        found = str(len(values)) if are_numbers else f"{given!r:.60}"
        wanted = (
            f"{len(names)} number{'' if len(names) == 1 else 's'} ({', '.join(names) or 'none was declared'})"
        )
        raise InputError(f"{argument} of {pmu.station}: expected {wanted}, and got {found}")
    return list(values)
