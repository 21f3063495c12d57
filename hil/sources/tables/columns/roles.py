"""What one column of a recording holds, told from its heading."""

import re
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Literal

from hil.parsing.headings import Heading, folded, unit_of
from hil.parsing.table import Column
from hil.sources.streams.channels import Phase

Kind = Literal["voltage", "current"]

PAIRS = {"magnitude": "angle", "real": "imaginary"}
ANGLE_UNITS = {
    **dict.fromkeys(("deg", "degs", "degree", "degrees", "°", "o", "graus"), "deg"),
    **dict.fromkeys(("rad", "rads", "radian", "radians"), "rad"),
}
MAGNITUDE_UNITS: dict[str, tuple[Kind, float]] = {
    **dict.fromkeys(("v", "volt", "volts", "vrms"), ("voltage", 1.0)),
    **dict.fromkeys(("kv", "kvrms", "kilovolt", "kilovolts"), ("voltage", 1e3)),
    **dict.fromkeys(("a", "amp", "amps", "ampere", "amperes", "arms"), ("current", 1.0)),
    **dict.fromkeys(("ka", "karms", "kamps"), ("current", 1e3)),
}
LINE_TO_LINE_UNITS = {
    unit + mark: MAGNITUDE_UNITS[unit] for unit in ("v", "kv") for mark in ("ll", "phph", "linetoline")
}
# A bare "a" or "v" at the end may as well be a phase or a channel.
_LAST_WORD_UNITS = {*ANGLE_UNITS, *MAGNITUDE_UNITS, "hz", "mhz", "pu", "mv", "ma", "peak"} - {"a", "v", "o"}
MAGNITUDE_UNITS |= LINE_TO_LINE_UNITS | {
    unit + mark: MAGNITUDE_UNITS[unit]
    for unit in ("v", "kv")
    for mark in ("ln", "lg", "phn", "linetoneutral")
}
_INNER_UNIT = r"kv|ka|peak|pk|pu|deg|rad"
# Bare and after a number, as in `Bus 20 kV Magnitude`, it is a rating.
_UNIT_BEFORE_ROLE = re.compile(
    rf"(?i)(?:[\[(]({_INNER_UNIT})[\])][_ ]?|(?<![^\W_])(?<!\d[_ ])({_INNER_UNIT})[_ ])"
    r"(mag(?:nitude)?|ang(?:le)?)\s*$"
)

# The words of a role, and the kind that they imply.
_WORDS: dict[str, tuple[str, Kind | None]] = {
    **dict.fromkeys(("magnitude", "mag", "magn", "amplitude", "modulus", "mod"), ("magnitude", None)),
    **dict.fromkeys(("angle", "ang", "theta"), ("angle", None)),
    **dict.fromkeys(("real", "re"), ("real", None)),
    **dict.fromkeys(("imag", "imaginary"), ("imaginary", None)),
    **dict.fromkeys(("frequency", "freq", "frequência", "frequencia"), ("frequency", None)),
    **dict.fromkeys(("rocof", "dfdt", "dfreq"), ("rocof", None)),
    **dict.fromkeys(("stat", "status", "statusflags"), ("stat", None)),
    **dict.fromkeys(("vm", "vpm", "vphm", "vmag"), ("magnitude", "voltage")),
    **dict.fromkeys(("ipm", "iphm"), ("magnitude", "current")),
    **dict.fromkeys(("vpa", "vpha", "vang"), ("angle", "voltage")),
    **dict.fromkeys(("ipa", "ipha", "iang"), ("angle", "current")),
}
_LAST_WORDS: dict[str, tuple[str, Kind | None]] = {
    "f": ("frequency", None),
    "df": ("rocof", None),
    "im": ("magnitude", "current"),
    "rms": ("magnitude", None),
    "phase": ("angle", None),
    **dict.fromkeys(("missing", "faltante"), ("missing", None)),
}
_BESIDE_MAGNITUDE: dict[str, tuple[str, Kind]] = {"va": ("vm", "voltage"), "ia": ("im", "current")}
_JSIS_TYPES = {word: _WORDS[word] for word in ("vpm", "vpa", "ipm", "ipa", "freq", "rocof", "stat", "status")}
_JSIS_TYPES |= {"f": ("frequency", None), "df": ("rocof", None), "dfdt": ("rocof", None)}
_JSIS_TYPES |= {"vm": _WORDS["vpm"], "va": _WORDS["vpa"], "im": _WORDS["ipm"], "ia": _WORDS["ipa"]}  # ISO-NE

_PHASE = r"(?:[abcry][ng]?|[0-3]|[pnz+]|pos|neg|zero|l[123]n?|ab|bc|ca|ry|yb|br|12|23|31|ll)"
_VOLTAGE = re.compile(rf"[vu]{_PHASE}?(?:[a-z]?pm)?|l[123]n?|volt(?:age|s)?")
_CURRENT = re.compile(rf"i{_PHASE}?(?:[a-z]?pm)?|i[ge]|c[123]|curr(?:ent)?|amps")


@dataclass(frozen=True)
class Role:
    """`stem` is what is left of the heading: it names the station, the channel or both.

    Where the file or a column map states the `station`, the stem is the channel alone.
    """

    column: Column
    part: str  # one of PAIRS, frequency, rocof, analog, or a word
    stem: str
    kind: Kind | None
    unit: str | None
    station: str | None = None
    phase: Phase | None = None
    scale: float = 1.0
    offset: float = 0.0
    is_line_to_line: bool = False
    is_absent: bool = False  # the magnitude in a table of angles alone; `column` is then the angle's
    word_format: str | None = None  # decimal, hex or gpa; None leaves it to the cells
    bit_names: tuple[str, ...] = ()

    @property
    def is_a_word(self) -> bool:
        return self.part in ("stat", "time_quality", "locked", "valid", "missing", "digital")


def kind_of_word(word: str) -> Kind | None:
    return "voltage" if _VOLTAGE.fullmatch(word) else "current" if _CURRENT.fullmatch(word) else None


def kind_of_name(name: str) -> Kind | None:
    kinds = (kind_of_word(word) for word in reversed(Heading.parse(name).words))
    return next((kind for kind in kinds if kind), None)


def is_jsis(types: list[str]) -> bool:
    """The second header row of a JSIS file gives each column's type."""
    words = {folded(cell) for cell in types}
    return bool(words & {"vpm", "ipm"}) or {"vm", "va"} <= words or {"im", "ia"} <= words


def unit_in(column: Column) -> str | None:
    """The unit in its heading or in a row below."""
    return _heading_of(column).unit


def roles_of(columns: list[Column]) -> list[Role]:
    if is_jsis([column.below[0] for column in columns if column.below]):
        return _jsis_roles(columns)
    headings = {column: _heading_of(column) for column in columns}
    present = {heading.words for heading in headings.values()}
    roles = {column: _role(column, heading, present) for column, heading in headings.items()}
    stems = {folded(role.stem) for role in roles.values() if role and role.part == "magnitude"}
    for before, column in pairwise(columns):
        angle = roles[column]
        if not angle or angle.part != "angle" or folded(angle.stem) in stems:
            continue
        if magnitude := _magnitude_for(angle, before, headings[before], roles):
            stems.add(folded(magnitude.stem))
            roles[before], roles[column] = magnitude, replace(angle, stem=magnitude.stem, kind=magnitude.kind)
    return [role for role in roles.values() if role]


def _magnitude_for(
    angle: Role, before: Column, heading: Heading, roles: dict[Column, Role | None]
) -> Role | None:
    """`VA, VA_angle` and `voltage, angle`: the column before an angle may be its magnitude unannounced."""
    stem = heading.text.strip(" _-")
    known = roles[before] or (
        Role(before, "magnitude", stem, None, heading.unit) if kind_of_name(stem) else None
    )
    return (
        known
        if known and known.part == "magnitude" and folded(angle.stem) in ("", folded(known.stem))
        else None
    )


def _heading_of(column: Column) -> Heading:
    text = re.sub(r"(?i)df[/_ ]dt", "dfdt", column.heading)
    text = re.sub(r"(?i)[_ ](m?hz)(?:[_/ ]|[_ ]per[_ ])(s|sec|min)\s*$", r" [\1/\2]", text)
    text = re.sub(r"(?i)(?:[_ ]|\s*[\[(])hex(?:adecimal)?[\])]?\s*$", " [hex]", text)
    text = _UNIT_BEFORE_ROLE.sub(_unit_last, re.sub(r"(?i)(?<=[_ ]k[va])[_ ]rms\s*$", "", text))
    text = re.sub(r"(?i)(magnitude|mag|vm|im)[_ ]([va])\s*$", r"\1 [\2]", text) if _has_unit(text) else text
    heading = Heading.parse(text, _LAST_WORD_UNITS)
    below = [unit for cell in column.below if (unit := unit_of(cell))]
    known = [unit for unit in below if unit in _LAST_WORD_UNITS or unit in MAGNITUDE_UNITS]
    unit = heading.unit or next(iter(known or (below if len(column.below) == 1 else ())), None)
    return Heading(heading.text, heading.spans, unit)


def _unit_last(match: re.Match[str]) -> str:
    """The kV of `VA_kV_angle` is its magnitude's."""
    unit, role = match[1] or match[2], match[3]
    return role if role[0] in "aA" and unit.lower() not in ANGLE_UNITS else f"{role} [{unit}]"


def _has_unit(text: str) -> bool:
    """In `magnitude_v` and `IA_mag_A` the last letter is a unit; in `V_mag_A` it is a phase."""
    words = Heading.parse(text).words
    if words[-1:] == ("v",):
        return True
    return len(words) > 2 and words[-3] not in ("i", "current") and kind_of_word(words[-3]) == "current"


def _role(column: Column, heading: Heading, present: set[tuple[str, ...]]) -> Role | None:
    words = heading.words
    if words[-2:] == ("time", "quality"):
        return Role(column, "time_quality", heading.without(-2, 2), None, None)
    if words[-1:] in (("m",), ("a",)) and {(*words[:-1], "m"), (*words[:-1], "a")} <= present:
        return Role(
            column, "magnitude" if words[-1] == "m" else "angle", heading.without(-1), None, heading.unit
        )
    if words[-1:] == ("imag",) and (*words[:-1], "iang") in present:
        return Role(column, "magnitude", heading.without(-1), "current", heading.unit)
    for index in reversed(range(len(words))):
        if words[index] in _WORDS:
            part, kind = _WORDS[words[index]]
            twofold = index > 0 and words[index - 1] in ("phase", "phasor") and part == "angle"
            twofold |= index > 0 and words[index - 1] in ("phase", "phasor", "rms") and part == "magnitude"
            return Role(column, part, heading.without(index - twofold, 1 + twofold), kind, heading.unit)
    if not words:
        return None
    if words[-1] in _BESIDE_MAGNITUDE and (*words[:-1], _BESIDE_MAGNITUDE[words[-1]][0]) in present:
        return Role(column, "angle", heading.without(-1), _BESIDE_MAGNITUDE[words[-1]][1], heading.unit)
    if words[-1] == "im" and (*words[:-1], "re") in present:
        return Role(column, "imaginary", heading.without(-1), None, heading.unit)
    if words[-1] == "df" and heading.unit == "hz":
        return None  # as likely the deviation from nominal as ROCOF
    if words[-1] in _LAST_WORDS:
        part, kind = _LAST_WORDS[words[-1]]
        return Role(column, part, heading.without(-1), kind, heading.unit)
    if heading.unit in ANGLE_UNITS or heading.unit in MAGNITUDE_UNITS:
        part = "angle" if heading.unit in ANGLE_UNITS else "magnitude"
        return Role(column, part, heading.text.strip(" _-"), None, heading.unit)
    return None


def _jsis_roles(columns: list[Column]) -> list[Role]:
    """A heading that stands over a voltage and a current, as ISO-NE's do, is their station."""
    roles = [role for column in columns if (role := _jsis_role(column))]
    voltages, currents = (
        {r.column.heading for r in roles if r.kind == kind} for kind in ("voltage", "current")
    )
    return [
        replace(role, station=role.column.heading, stem="")
        if role.column.heading in voltages & currents
        else role
        for role in roles
    ]


def _jsis_role(column: Column) -> Role | None:
    if folded(column.below[0]) not in _JSIS_TYPES:
        return None
    part, kind = _JSIS_TYPES[folded(column.below[0])]
    heading = Heading.parse(column.heading)
    last = heading.words[-1] if heading.words else ""
    names_its_role = last in _WORDS or last in _LAST_WORDS or last in ("m", "pm", "pa", "mg", "an")
    stem = heading.without(-1) if names_its_role else heading.text
    return Role(column, part, stem, kind, unit_of("".join(column.below[1:2])))
