"""A faults file: a scenario's clock, sensor and link keys, to be laid over real data by station."""

import zlib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field

from hil.parsing.toml import FormatVersion1, Location, Strict, error_at, load_model, parse_model
from hil.scenario.model import LARGEST_SEED
from pmu_emulator.c37118 import Configuration
from pmu_emulator.phasor_level.overlay import Origin, StationOverlay, StreamOverlay
from pmu_emulator.phasor_level.schedule import Change, SettingsSchedule
from pmu_emulator.phasor_level.settings import FaultSettings, Instant, Spread

FaultsLike = Mapping[str, Any] | str | Path

_NEED_A_FRAME_OF_THEIR_OWN = ("stamp_faults", "delay_ms", "jitter_ms", "reorder_percent", "duplicate_percent")
_ONLY_SHAPE_A_FAULT = (
    "relock",
    "slew_us_s",
    "reset_smear_s",
    "burst_s",
    "disconnect_s",
    "outlier_tve_percent",
)
_MOST_NAMED = 12


class _AddedFaults(FaultSettings):
    """Real data has its own noise, so none is added unless it is asked for."""

    magnitude_noise_percent: Spread = 0.0
    angle_noise_deg: Spread = 0.0

    def given(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in self.model_fields_set - {"at_s"}}


class _FaultChange(_AddedFaults):
    at_s: Instant


class _ScriptedFaults(_AddedFaults):
    changes: tuple[_FaultChange, ...] = ()


class _StationFaults(_ScriptedFaults):
    station: str


class _FaultsFile(Strict):
    format_version: FormatVersion1 = 1
    description: str = ""
    seed: Annotated[int, Field(ge=0, le=LARGEST_SEED)] = 1
    every_pmu: _ScriptedFaults = _ScriptedFaults()
    pmu: tuple[_StationFaults, ...] = ()


class Faults:
    """For one pass over the data. `[every_pmu]` holds for every station, named or not."""

    def __init__(self, faults: FaultsLike) -> None:
        self.name = "the faults mapping" if isinstance(faults, Mapping) else str(faults)
        if isinstance(faults, Mapping):
            self._file = parse_model(faults, _FaultsFile, self.name)
        else:
            self._file = load_model(faults, _FaultsFile)
        if not (self._file.pmu or self._file.every_pmu.model_fields_set):
            raise error_at(self.name, ("pmu",), "add at least one [[pmu]] table, with a station")
        self._places: dict[str, int] = {}
        for index, table in enumerate(self._file.pmu):
            if self._places.setdefault(table.station, index) != index:
                raise error_at(self.name, ("pmu", index, "station"), f"duplicate station {table.station!r}")
        self.origin = Origin()
        self._met: dict[str, bool] = {}  # by station: whether it has faults
        self._overlays: list[tuple[str, StationOverlay]] = []

    @property
    def note(self) -> str:
        faulty = [station for station, has_faults in self._met.items() if has_faults]
        return f"Faults are laid over {_named(faulty)} ({self.name}, seed {self._file.seed})."

    @property
    def longest_delay_ns(self) -> int:
        tables = [self._file.every_pmu, *self._file.pmu]
        links = [*tables, *(change for table in tables for change in table.changes)]
        return round(1e6 * (max(each.delay_ms for each in links) + max(each.jitter_ms for each in links)))

    def overlay(self, station: str) -> StationOverlay | None:
        """A new one; None for a station without faults."""
        keys = self._keys(station)
        self._met[station] = bool(keys)
        if not keys:
            return None
        changes = [Change(each.at_s, each.given()) for each in keys.pop("changes", ())]
        schedule = SettingsSchedule(_AddedFaults().model_copy(update=keys), changes)
        overlay = StationOverlay(schedule, (self._file.seed, zlib.crc32(station.encode())))
        self._overlays.append((station, overlay))
        return overlay

    def stream_overlay(self) -> StreamOverlay:
        overlays: dict[tuple[str, int], StationOverlay | None] = {}

        def overlays_of(configuration: Configuration) -> list[StationOverlay | None]:
            self.check_stream(configuration)
            keys = [(pmu.station.strip(), pmu.idcode) for pmu in configuration.pmus]
            overlays.update({key: self.overlay(key[0]) for key in keys if key not in overlays})
            return [overlays[key] for key in keys]

        return StreamOverlay(self.origin, overlays_of)

    def check_stream(self, configuration: Configuration) -> None:
        """Refuse faults that would move one PMU's part of a shared frame."""
        for station in (pmu.station.strip() for pmu in configuration.pmus):
            keys = self._keys(station)
            self._met[station] = bool(keys)
            tables = [keys, *(change.given() for change in keys.get("changes", ()))]
            for key in _NEED_A_FRAME_OF_THEIR_OWN if len(configuration.pmus) > 1 else ():
                if any(table.get(key) for table in tables):
                    cause = (
                        f"{station} shares its frames with other PMUs, so it cannot have {key}; "
                        "record to .parquet first, which gives each station frames of its own"
                    )
                    raise error_at(self.name, (*self._location(station, key), key), cause)

    def check_stations(self, stations: Iterable[str] | None = None) -> None:
        """Refuse a station that is not among these, by default those met so far."""
        known = list(self._met if stations is None else stations)
        for station, index in self._places.items():
            if station not in known:
                cause = f"the data has no station {station!r}; there are {_named(known)}"
                raise error_at(self.name, ("pmu", index, "station"), cause)

    def check_reached(self, end_s: float | None = None) -> list[str]:
        """Refuse faults that all begin after the data's end, and give a note if only some do.

        Without `end_s`, each station's data ends where the faults were laid to.
        """
        ends_s = dict.fromkeys(self._met, end_s or 0.0)
        for station, overlay in self._overlays:
            ends_s[station] = max(ends_s[station], overlay.reached_s)
        starts_s = {station: _starts_s(self._keys(station)) for station in self._met}
        missed = [station for station, own in starts_s.items() if own and own[-1] > ends_s[station]]
        untouched = [station for station in missed if starts_s[station][0] > ends_s[station]]
        for station in untouched:
            if station in self._places or len(untouched) == sum(self._met.values()):
                cause = (
                    f"the faults of {station} begin at {starts_s[station][0]:g} s, and its data ends at "
                    f"{ends_s[station]:.1f} s; times count from the data's first whole second"
                )
                place = ("pmu", self._places[station]) if station in self._places else ("every_pmu",)
                raise error_at(self.name, place, cause)
        return [f"Some faults of {_named(missed)} begin after the data ends, and were not laid."] * bool(
            missed
        )

    def _keys(self, station: str) -> dict[str, Any]:
        own = self._file.pmu[self._places[station]].given() if station in self._places else {}
        return {key: value for key, value in (self._file.every_pmu.given() | own).items() if key != "station"}

    def _location(self, station: str, key: str) -> Location:
        is_own = station in self._places and key not in self._file.every_pmu.model_fields_set
        return ("pmu", self._places[station]) if is_own else ("every_pmu",)


def _starts_s(keys: Mapping[str, Any], at_s: float = 0.0) -> list[float]:
    """When each of the faults that these keys ask for begins, in order."""
    starts_s = []
    for key, value in keys.items():
        if key == "changes":
            starts_s += [start_s for change in value for start_s in _starts_s(change.given(), change.at_s)]
        elif isinstance(value, tuple):
            starts_s += [at_s + period.start_s for period in value]
        elif value and key not in _ONLY_SHAPE_A_FAULT:
            starts_s.append(at_s)
    return sorted(starts_s)


def _named(stations: list[str]) -> str:
    return (", ".join(stations[:_MOST_NAMED]) or "none") + (", ..." if len(stations) > _MOST_NAMED else "")
