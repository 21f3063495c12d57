"""The fields of a PSS/E RAW file that pypowsybl drops, adds up or rounds, such as loads and shunts."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

import numpy as np

from estimator.linear_model import Phasors
from hil.errors import InputError
from hil.grids.psse_corrections import Records, Winding, impedance_factors

_USUAL_HZ = 60.0  # PSS/E's own default
_ITEM = re.compile(r"""\s*('[^']*'|"[^"]*"|[^\s,/]*)\s*,?""")
# Each section's place in the file and its fields, before version 35 and in it. "-" is not used.
_LOAD = "I - STATUS - - PL QL IP IQ YP YQ"
_SECTIONS = {
    "load": ((1, _LOAD), (2, _LOAD + " - - - DGENP DGENQ DGENF")),
    "fixed shunt": ((2, "I - STATUS GL BL"), (3, "I - STATUS GL BL")),
    "transformer": ((5, ""), (7, "")),
    "impedance correction": ((9, ""), (11, "")),
    "switched shunt": ((16, "I - - STATUS - - - - - BL"), (18, "I - - - STATUS - - - - - - BL")),
}


class RawRecords:
    def __init__(self, text: str, path: Path) -> None:
        header, _, _, *records = _records(text)
        self.frequency_hz = float("".join(header[1][5:6]) or 0) or _USUAL_HZ
        self._path, self._is_35 = path, float(header[1][2]) >= 35
        self._sections: list[list[tuple[int, list[str]]]] = [[]]
        for number, items in records:
            if (given := list(filter(None, items))) == ["Q"]:
                break
            if given == ["0"]:
                self._sections.append([])
            elif given:
                self._sections[-1].append((number, items))

    def _section(self, name: str) -> Records:
        place = _SECTIONS[name][self._is_35][0]
        return self._sections[place] if place < len(self._sections) else ()

    def in_service(self, section: str) -> Iterator[dict[str, float]]:
        """Each record's fields. One that it leaves out is 0."""
        names = _SECTIONS[section][self._is_35][1]
        for number, items in self._section(section):
            given = {
                name: item for name, item in zip(names.split(), items, strict=False) if item and name != "-"
            }
            try:
                record = defaultdict(
                    float, {"STATUS": 1.0} | {key: float(item) for key, item in given.items()}
                )
            except ValueError:
                raise InputError(f"{self._path}, line {number}: this is no {section} record") from None
            if record["STATUS"]:
                yield record

    def loads_mva(self, voltage_pu: Mapping[int, float]) -> Phasors:
        """Of each of these buses, at that voltage V, less any distributed generation that is switched on.

        P = PL + IP·V + YP·V², and Q = QL + IQ·V − YQ·V².
        """
        total = defaultdict[float, complex](complex)
        for load in self.in_service("load"):
            size = voltage_pu.get(int(load["I"]), 0.0)
            total[load["I"]] += (
                complex(load["PL"], load["QL"])
                + complex(load["IP"], load["IQ"]) * size
                + complex(load["YP"], -load["YQ"]) * size**2
                - complex(load["DGENP"], load["DGENQ"]) * (load["DGENF"] == 1)
            )
        return np.array([total[bus] for bus in voltage_pu])

    def shunts_mva(self, buses: Iterable[int]) -> Phasors:
        """At 1 pu. A switched one is at its saved value, which may lie between its steps."""
        total = defaultdict[float, complex](complex)
        for shunt in (*self.in_service("fixed shunt"), *self.in_service("switched shunt")):
            total[shunt["I"]] += complex(shunt["GL"], shunt["BL"])
        return np.array([total[bus] for bus in buses])

    def corrections(self, kv: Mapping[int, float]) -> dict[Winding, complex]:
        """The factors on the impedances of windings, given each bus's rating."""
        sections = self._section("transformer"), self._section("impedance correction")
        try:
            return impedance_factors(*sections, kv, self._is_35)
        except ValueError as error:
            raise InputError(f"{self._path}: the impedance corrections cannot be applied: {error}") from None

    def notes(self) -> Iterator[str]:
        name = self._path.name
        if any(load[part] for load in self.in_service("load") for part in ("IP", "IQ", "YP", "YQ")):
            yield f"The voltage-dependent loads of {name} are taken as the power that they draw as saved."


def _records(text: str) -> Iterator[tuple[int, list[str]]]:
    """Each line's number and its items, which commas or blanks part, up to a comment."""
    for number, line in enumerate(text.split("\n"), 1):
        items, position = [], 0
        while (found := _ITEM.match(line, position)) and found.end() > position:
            items.append(found[1])
            position = found.end()
        if not line.startswith("@!"):
            yield number, items
