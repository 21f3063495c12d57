"""What a channel measures, told from its name; and station names that are unique."""

import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Literal

from hil.sources.streams.samples import Channel

Phase = Literal["A", "B", "C", "+", "-", "0"]

_LETTERS: dict[str, Phase] = {"A": "A", "B": "B", "C": "C"}
_CONDUCTORS: dict[str, Phase] = {"1": "A", "2": "B", "3": "C"}
_SEQUENCES: dict[str, Phase] = {"1": "+", "2": "-", "0": "0"}
_SIGNS: dict[str, Phase] = {"+": "+", "POS": "+", "NEG": "-", "-": "-", "ZER": "0"}

_START, _END = r"(?<![A-Z0-9])", r"(?![A-Z0-9])"
_GAP = r"[ _.:]?"
_LINE_TO_LINE = re.compile(
    rf"{_START}(?:[VUI]{_GAP})?(?:AB|BC|CA|A-B|B-C|C-A|L[123]-?L[123]|L(?:12|23|31)){_END}"
    rf"|{_START}[VU](?:12|23|31){_END}|{_START}[VU]{_GAP}(?:R-?Y|Y-?B|B-?R|R-?S|S-?T|T-?R){_END}"
)
_SIGNED = re.compile(
    rf"{_START}(?:[VUI]{_GAP})?(POS|NEG|ZER)(?:ITIVE|ATIVE|O)?(?:SEQ)?{_END}"
    rf"|{_START}[VUI]([+-])(?![A-Z0-9])|(?<![^ _])([+-])S(?:EQ|[VI]){_END}"
)
# SEL relays append a terminal letter and "PM": VALPM, I1WPM.
_SUFFIX = r"(?:-?[NGE]|[A-Z]?PM|[S-Z])?"
_LETTERED = (
    re.compile(rf"{_START}[VUI][ _.:-]?([ABC]){_SUFFIX}{_END}"),
    re.compile(rf"{_START}PH(?:ASE|S)?[ _.:-]?([ABC]){_END}|{_START}([ABC])[ _-]?PH(?:ASE)?{_END}"),
    re.compile(r"^([ABC])(?:-?[NG]|[VI])?$|^(?:VOLTAGE|CURRENT)[ _]([ABC])$|^([ABC])[ _](?:VOLT|CURR)"),
)
_CONDUCTOR = re.compile(rf"{_START}(?:[VUI]{_GAP})?(?:L|PH(?:ASE)?{_GAP})([123])(?:-?[NE])?{_END}")
# These letters mean something only beside each other.
_OTHER_LETTER = re.compile(
    rf"{_START}(?:[VUI][ _.:-]?|PH(?:ASE)?{_GAP})([A-CRYSTPNZ])(?:-?[NG])?{_END}"
    rf"|{_START}([A-CRY])[ _-]?PH(?:ASE)?{_END}"
)
_RED_YELLOW_BLUE: dict[str, Phase] = {"R": "A", "Y": "B", "B": "C"}
_R_S_T: dict[str, Phase] = {"R": "A", "S": "B", "T": "C"}
_SEQUENCE_LETTERS: dict[str, Phase] = {"P": "+", "N": "-", "Z": "0"}
_NUMBERED = re.compile(rf"{_START}[VUIC]{_GAP}([0-9]){_SUFFIX}{_END}")


def infer_phases(channels: Sequence[Channel]) -> tuple[Channel, ...]:
    """Fill in the phases that the source does not state. What stays in doubt stays None."""
    names = [channel.name.upper().strip() for channel in channels]
    by_letter = _phases_by_other_letters(names, [channel.kind for channel in channels])
    phases = [
        channel.phase or by_letter.get(index) or _phase_in(names[index])
        for index, channel in enumerate(channels)
    ]
    phase_names = [name for name, phase in zip(names, phases, strict=True) if phase in _LETTERS]
    families: dict[tuple[str, str, str], dict[int, str]] = {}
    for index, name in enumerate(names):
        if phases[index] is None and not _LINE_TO_LINE.search(name) and (match := _NUMBERED.search(name)):
            family = (channels[index].kind, name[: match.start(1)], name[match.end(1) :])
            families.setdefault(family, {})[index] = match[1]
    for digits in families.values():
        meaning = _meaning_of_digits(set(digits.values()), phase_names)
        for index, digit in digits.items():
            phases[index] = meaning.get(digit)
    return tuple(replace(channel, phase=phase) for channel, phase in zip(channels, phases, strict=True))


def _phase_in(name: str) -> Phase | None:
    if _LINE_TO_LINE.search(name):
        return None
    readings = [(_SIGNED, _SIGNS), *((pattern, _LETTERS) for pattern in _LETTERED), (_CONDUCTOR, _CONDUCTORS)]
    for pattern, meaning in readings:
        if match := pattern.search(name):
            return meaning[next(group for group in match.groups() if group)]
    return None


def _phases_by_other_letters(names: Sequence[str], kinds: Sequence[str]) -> dict[int, Phase]:
    """B is the third phase beside R and Y. N is the negative sequence beside P and Z, else the neutral."""
    families: dict[tuple[str, str, str], dict[int, str]] = {}
    for index, name in enumerate(names):
        if not _LINE_TO_LINE.search(name) and (match := _OTHER_LETTER.search(name)):
            start, end = match.span(1 if match[1] else 2)
            families.setdefault((kinds[index], name[:start], name[end:]), {})[index] = name[start:end]
    sets = [set(letters.values()) for letters in families.values()]
    has_colours = any(len(letters & {*_RED_YELLOW_BLUE}) > 1 and not letters & {"A", "C"} for letters in sets)
    phases: dict[int, Phase] = {}
    for family, letters in zip(families.values(), sets, strict=True):
        meaning: dict[str, Phase] = {}
        if letters >= {*_R_S_T} and not letters & {*_LETTERS}:
            meaning |= _R_S_T
        elif has_colours and not letters & {"A", "C"}:
            meaning |= _RED_YELLOW_BLUE
        if letters >= {"P", "Z"}:
            meaning |= _SEQUENCE_LETTERS
        elif meaning or letters >= {*_LETTERS}:
            meaning["P"] = "+"
        phases |= {index: meaning[letter] for index, letter in family.items() if letter in meaning}
    return phases


def _meaning_of_digits(digits: set[str], phase_names: Sequence[str]) -> dict[str, Phase]:
    """V1 is phase 1 beside V2 and V3, but the positive sequence beside V0, or beside VA."""
    if digits == {"1", "2", "3"}:
        # Where the phases have letters, three numbers may as well be three feeders.
        return _CONDUCTORS if all(map(_CONDUCTOR.search, phase_names)) else {}
    if digits <= {"0", "1", "2"} and ("0" in digits or phase_names):
        return _SEQUENCES
    return {}


class StationNames:
    """Everything downstream finds a station by its name, which the wire lets be empty or repeated."""

    def __init__(self, keepers: Mapping[str, int | None] | None = None) -> None:
        """`keepers` is that of an earlier look at the same source."""
        self._reserved = keepers or {}
        self._forwarders: dict[str, list[int | None]] = {}  # by the name as sent, in order of appearance
        self._given: dict[Hashable, str] = {}
        self._taken: set[str] = set()

    @property
    def keepers(self) -> dict[str, int | None]:
        """For each name that went to the wrong copy of a station, the forwarder of the right one.

        The PMU's own stream (None) should keep the name, or else the stream with the lowest IDCODE.
        """
        best = {name: min(own, key=lambda each: each or -1) for name, own in self._forwarders.items()}
        return {name: keeper for name, keeper in best.items() if keeper != self._forwarders[name][0]}

    def unique(self, owner: Hashable, name: str, idcode: int, forwarder: int | None = None) -> str:
        """The same owner always gets the same answer. `forwarder` is the IDCODE of a concentrator."""
        key = (owner, name, idcode)
        if key not in self._given:
            candidate = base = name or f"ID{idcode}"
            repeat = 1
            self._forwarders.setdefault(base, []).append(forwarder)
            while candidate in self._taken or self._reserved.get(candidate, forwarder) != forwarder:
                candidate = f"{base}#{idcode}" if repeat == 1 else f"{base}#{idcode}.{repeat}"
                repeat += 1
            self._given[key] = candidate
            self._taken.add(candidate)
        return self._given[key]
