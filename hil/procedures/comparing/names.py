"""A name map: which received station or channel is which sent one, and what is to be left out."""

from collections.abc import Mapping
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

from pydantic import Field

from hil.parsing.toml import FormatVersion1, Strict, load_model, parse_model

NameMapLike = Mapping[str, Any] | str | Path | None


class NameMap(Strict):
    """Each table goes from the sent name to the received one."""

    format_version: FormatVersion1 = 1
    stations: dict[str, str] = Field(default_factory=dict)
    # For every station, or under a sent station's name.
    channels: dict[str, str | dict[str, str]] = Field(default_factory=dict)
    # Inputs' channels that were renamed during the run, from the former name to the later one.
    renamed: dict[str, str] = Field(default_factory=dict)
    ignore: tuple[str, ...] = ()
    ignore_channels: tuple[str, ...] = ()

    def channels_of(self, station: str) -> dict[str, str]:
        shared = {sent: got for sent, got in self.channels.items() if isinstance(got, str)}
        own = self.channels.get(station)
        return shared | own if isinstance(own, dict) else shared

    def ignores(self, station: str) -> bool:
        return any(station == pattern or fnmatchcase(station, pattern) for pattern in self.ignore)

    def ignores_channel(self, channel: str) -> bool:
        return any(channel == pattern or fnmatchcase(channel, pattern) for pattern in self.ignore_channels)


def load_name_map(given: NameMapLike) -> NameMap:
    if isinstance(given, str | Path):
        return load_model(given, NameMap)
    return parse_model(given or {}, NameMap, "the name map")
