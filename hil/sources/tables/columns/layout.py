"""How a table's columns make up stations and channels, long or wide."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

from hil.parsing.headings import Heading
from hil.parsing.table import Column, quoted
from hil.sources.tables.columns.roles import Kind, Role

ChannelKind = Kind | Literal["analog", "digital"]

_STATUS_WORDS = {
    "status", "stat", "state", "lstate", "flag", "flags", "quality", "qual", "tq", "qf", "valid", "invalid",
    "validity", "lock", "locked", "unlock", "unlocked", "sync", "synced", "synchronized", "synchronised",
    "tsok", "pmdok",
}  # fmt: skip
_MOST_LISTED = 6


@dataclass(frozen=True)
class ChannelColumns:
    """`station` and `channel` give way to the label columns of those names."""

    station: str
    channel: str
    kind: ChannelKind | None
    first: Role  # magnitude or real part; or the value of an analog or a digital word
    second: Role | None  # angle or imaginary part
    per_frame: list[Role] = field(default_factory=list)  # frequency, ROCOF and status
    # What 1 pu is, in volts to neutral or in amperes, by kind and station. The station "" stands for all.
    bases: Mapping[tuple[Kind, str], float] = field(default_factory=dict)

    @property
    def has_magnitude(self) -> bool:
        return not self.first.is_absent

    @property
    def roles(self) -> list[Role]:
        return [self.first, *([self.second] if self.second else []), *self.per_frame]


@dataclass(frozen=True)
class TimeColumns:
    columns: list[Column]  # one; a date and a time of day; or none, if the rows are counted
    fraction: Column | None = None  # of the second
    fraction_unit_ns: float = 0

    @property
    def all(self) -> list[Column]:
        return [*self.columns, *([self.fraction] if self.fraction else [])]


@dataclass(frozen=True)
class ColumnLayout:
    """With `faults` it holds what was understood, which is not enough to read the table."""

    columns: Sequence[Column]
    time: TimeColumns
    labels: dict[str, Column]
    channels: list[ChannelColumns]
    assumptions: list[str] = field(default_factory=list)
    faults: list[str] = field(default_factory=list)
    no_value: tuple[float, ...] = ()  # further marks for a missing magnitude or frequency
    unconfirmed_stations: Sequence[str] = ()  # guessed from headings, with no frequency or status
    nominal_hz: float | None = None  # if the file states one for all stations

    @property
    def is_ours(self) -> bool:
        return "format_version" in self.labels and "rate" in self.labels

    @property
    def numeric(self) -> list[Column]:
        roles = (role for channel in self.channels for role in channel.roles)
        return list(dict.fromkeys(role.column for role in roles if not role.is_a_word))

    @cached_property
    def unused(self) -> list[Column]:
        used = {role.column for channel in self.channels for role in channel.roles}
        used |= {*self.time.all, *self.labels.values()}
        return [column for column in self.columns if column not in used and column.heading]

    @property
    def notes(self) -> list[str]:
        return [*self.assumptions, *unused_notes(self.unused)]


def unused_notes(unused: Sequence[Column]) -> list[str]:
    """A column that may hold flags gets a note of its own: without it, a free-running PMU could pass."""
    notes = [f"columns not used: {listed([column.heading for column in unused])}"] if unused else []
    return notes + [f"{note} (see --columns)" for note in unheeded_status_notes(unused)]


def unheeded_status_notes(columns: Sequence[Column]) -> list[str]:
    flags = [quoted(column.heading) for column in columns if may_hold_status(column)]
    return [f"{listed(flags)} may hold status, and no verdict takes it into account"] if flags else []


def may_hold_status(column: Column) -> bool:
    texts = (column.heading, *column.below[:1])
    return any(_STATUS_WORDS.intersection(Heading.parse(text).words) for text in texts)


def listed(names: Sequence[str]) -> str:
    more = f" and {len(names) - _MOST_LISTED} more" if len(names) > _MOST_LISTED else ""
    return ", ".join(names[:_MOST_LISTED]) + more
