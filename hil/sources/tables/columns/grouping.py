"""Columns with roles become channels, and channels become stations. Each guess leaves a note or a fault."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from itertools import takewhile

from hil.parsing.headings import Heading, folded
from hil.parsing.table import quoted
from hil.sources.tables.columns.channel_names import NameSplitter
from hil.sources.tables.columns.layout import ChannelColumns, listed
from hil.sources.tables.columns.roles import MAGNITUDE_UNITS, PAIRS, Kind, Role, kind_of_name

_STATUS = ("stat", "time_quality", "missing")
_PER_FRAME = ("frequency", "rocof", *_STATUS)
_FREQUENCY_UNITS = (None, "hz", "hz/s", "hz/sec")
# A model's output often has the frequency that was played beside the one that it measured.
_NOT_MEASURED = {
    "nominal", "nom", "rated", "true", "truth", "ideal", "expected", "theoretical", "ref", "reference",
    "set", "setpoint", "input", "error", "err",
}  # fmt: skip


class Grouping:
    """`default_station` owns what names no station. With `is_labelled`, a column names each row's."""

    def __init__(self, roles: Sequence[Role], default_station: str, is_labelled: bool) -> None:
        self.assumptions: list[str] = []
        self.faults: list[str] = []
        self._default = default_station
        per_frame = [role for role in roles if role.part in _PER_FRAME]
        self._owners = {role.station or role.stem for role in per_frame if role.station or _is_owned(role)}
        pairs = self._pairs([role for role in roles if role.part in (*PAIRS, *PAIRS.values())])
        self._names = NameSplitter(self._owners, [first.stem for first, _ in pairs])
        self.channels = [self._phasor(first, second, is_labelled) for first, second in pairs]
        self._join_currents_to_their_voltage()
        self._stations: dict[str, list[ChannelColumns]] = {}
        for channel in self.channels:
            self._stations.setdefault(folded(channel.station), []).append(channel)
        self._check_stations(any(role.part == "stat" and not (role.stem or role.station) for role in roles))
        self._share_out(per_frame)
        for role in roles:
            if role.part in ("analog", "digital"):
                self._add_value(role)

    @property
    def unconfirmed_stations(self) -> list[str]:
        owners = set(map(folded, self._owners))
        firsts = (own[0] for name, own in self._stations.items() if name not in owners)
        return [first.station for first in firsts if first.first.station is None]

    def _pairs(self, roles: list[Role]) -> list[tuple[Role, Role]]:
        found: dict[tuple[str, str, Kind | None], dict[str, list[Role]]] = defaultdict(
            lambda: defaultdict(list)
        )
        for role in roles:
            found[folded(role.station or ""), folded(role.stem), role.kind][role.part].append(role)
        pairs, lone = [], []
        for parts in found.values():
            # Where a phasor is given in both forms, the polar one is read.
            both = next(((parts[a], parts[b]) for a, b in PAIRS.items() if parts[a] and parts[b]), None)
            if both is None:
                lone += parts["angle"] + parts["imaginary"]
                continue
            pairs.append((both[0][0], both[1][0]))
            for one, other in ((same[0].column, same[1].column) for same in both if len(same) > 1):
                self.faults.append(
                    f"columns {one.index + 1} ({one.heading!r}) and {other.index + 1} "
                    f"({other.heading!r}) hold the same thing; put the station and channel in each heading"
                )
        if not pairs:
            seen = ", ".join(quoted(role.column.heading) for role in roles[:4]) or "neither"
            self.faults.append(
                "a recording needs a magnitude and an angle column, such as magnitude and angle_deg, "
                f"or VA_Magnitude and VA_Angle; found {seen}"
            )
        for role in lone:
            if role.station or kind_of_name(role.stem):
                self.faults.append(f"column {role.column.heading!r} has no magnitude column to go with it")
        return pairs

    def _phasor(self, first: Role, second: Role, is_labelled: bool) -> ChannelColumns:
        if first.station is not None or is_labelled:
            station, channel = first.station or "", first.stem
        else:
            station, channel = self._names.split(first.stem)
        kind = first.kind or MAGNITUDE_UNITS.get(first.unit or "", (None, 1))[0]
        kind = kind or self._names.kind(first.stem, channel)
        return ChannelColumns(station or self._default, channel, kind, first, second)

    def _join_currents_to_their_voltage(self) -> None:
        """Bus1_VA beside Line1_IA is one PMU's file: a line is no station, unless it has a frequency."""
        phasors = self.channels
        with_voltage = {phasor.station for phasor in phasors if phasor.kind != "current"}
        lines = {phasor.station for phasor in phasors} - with_voltage - self._owners
        is_stated = any(phasor.first.station is not None for phasor in phasors)
        if len(with_voltage) != 1 or not lines or self._owners - with_voltage or is_stated:
            return
        stems = [Heading.parse(phasor.first.stem) for phasor in phasors]
        columns = zip(*(stem.words for stem in stems), strict=False)
        shared = list(takewhile(lambda words: len(set(words)) == 1, columns))
        self.channels = []
        for phasor, stem in zip(phasors, stems, strict=True):
            station = stem.text[: stem.spans[len(shared) - 1][1]] if shared else self._default
            channel = stem.without(0, len(shared)) if shared else stem.text
            if phasor.kind and not self._names.kind(phasor.first.stem, channel):
                channel += "_V" if phasor.kind == "voltage" else "_I"
            self.channels.append(replace(phasor, station=station, channel=channel.lstrip("_")))

    def _check_stations(self, has_one_status: bool) -> None:
        """A heading with no word for a channel is taken for a station, and may be part of another."""
        guessed = [self._stations[folded(name)] for name in self.unconfirmed_stations]
        if len(self._stations) < 2 or not guessed:
            return
        known = {Heading.parse(own[0].station).words for own in self._stations.values() if own[0].channel}
        for first in (own[0] for own in guessed if not own[0].channel and not own[0].first.kind):
            words = Heading.parse(first.station).words
            if has_one_status or any(words[:count] in known for count in range(1, len(words))):
                self.faults.append(f"{quoted(first.first.column.heading)} may name a station or a channel")
        stations = listed([own[0].station for own in self._stations.values()])
        self.assumptions.append(
            f"the headings were read as {len(self._stations)} stations, each with a clock of its own: "
            f"{stations} (see --columns)"
        )

    def _share_out(self, per_frame: list[Role]) -> None:
        strays = []
        for role in per_frame:
            if role.part not in _STATUS and role.unit not in _FREQUENCY_UNITS:
                continue
            names = [role.station] if role.station else [role.stem, self._names.split(role.stem)[0]]
            owner = next((folded(name) for name in names if folded(name) in self._stations), None)
            if owner is not None:
                self._give(role, owner)
            elif role.station is None:
                strays.append(role)
        # In the order of the file; but a plain `Status` outranks a `Breaker Status`, and so for the others.
        for role in sorted(strays, key=_is_owned):
            self._place_stray(role)

    def _place_stray(self, role: Role) -> None:
        """A column that names none of the stations."""
        heading, is_alone = quoted(role.column.heading), len(self._stations) == 1
        if role.part not in _STATUS:
            takers = list(self._stations) if is_alone else []
        elif role.part == "missing" and folded(role.stem) not in ("", "is"):
            takers = []  # as likely a count, such as `Packets missing`
        elif not _is_owned(role):
            takers = list(self._stations)
            if len(takers) > 1 and role.part == "stat":
                self.assumptions.append(f"{heading} names no station, and was taken to hold for all")
        else:
            takers = [name for name in self._stations if not self._has(name, role.part)]
            if takers and not is_alone:
                self.faults.append(f"the status in {heading} belongs to none of the stations")
                takers = []
        for name in takers:
            self._give(role, name)

    def _has(self, station: str, part: str) -> bool:
        return any(role.part == part for role in self._stations[station][0].per_frame)

    def _give(self, role: Role, station: str) -> None:
        """All of a station's STAT columns count, since any may hold a flag. Of the others, the first."""
        qualifiers = set(Heading.parse(role.stem).words) - set(Heading.parse(station).words)
        if role.part not in _STATUS and role.station is None and qualifiers & _NOT_MEASURED:
            return
        if role.part == "stat" or not self._has(station, role.part):
            for channel in self._stations[station]:
                channel.per_frame.append(role)

    def _add_value(self, role: Role) -> None:
        if own := self._stations.get(folded(role.station or self._default)):
            self.channels.append(
                ChannelColumns(
                    own[0].station, role.stem, "analog" if role.part == "analog" else "digital", role, None
                )
            )


def _is_owned(role: Role) -> bool:
    """Whether its heading names something other than a channel, as SUB_1_Frequency does."""
    return bool(role.stem) and not kind_of_name(role.stem)
