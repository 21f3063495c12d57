"""Voltage channels between two phases, as a three-wire feeder has them."""

import math
import re
from collections.abc import Sequence

import numpy as np

from hil.sources.streams.align import TO_PHASE_A, voltage_choice
from hil.sources.streams.samples import Channel, Station

Pair = tuple[str, str]
_LETTERS = ("ABC", "RYB", "RST", "123")  # the usual names of the three phases
_PAIR = re.compile(
    r"(?<![A-Z0-9])(?:(?:[VU][ _.:]?)?(?:([A-CRYST])-?([A-CRYST])|L([123])-?L?([123]))"
    r"|[VU]([123])([123]))(?![A-Z0-9])"
)


def pair_of(channel: Channel) -> Pair | None:
    """The phases that its name puts it between: VAB is A less B."""
    if channel.kind != "voltage" or channel.phase is not None:
        return None
    for found in _PAIR.finditer(channel.name.upper()):
        one, other = filter(None, found.groups())
        for letters in _LETTERS:
            if one != other and one in letters and other in letters:
                return "ABC"[letters.index(one)], "ABC"[letters.index(other)]
    return None


def line_voltages(station: Station, channel: str | None) -> dict[Pair, Channel]:
    """Those to be used: none, unless the station is judged by one of them."""
    chosen = station.channels[voltage_choice(station, channel).columns[0]]
    if pair_of(chosen) is None:
        return {}
    return {
        pair: each for each in ([chosen] if channel else station.channels[::-1]) if (pair := pair_of(each))
    }


def of_positive_sequence(pair: Pair) -> complex:
    """What it reads of 1 pu in phase A, on a base that is √3 times as large."""
    return (1 / TO_PHASE_A[pair[0]] - 1 / TO_PHASE_A[pair[1]]) / math.sqrt(3)


def to_positive_sequence(pairs: Sequence[Pair]) -> list[complex]:
    """Weights for two or three of them, which take out the negative sequence."""
    positive = np.array([of_positive_sequence(pair) for pair in pairs])
    return list(np.linalg.pinv(np.stack([positive, positive.conj()]))[:, 0])
