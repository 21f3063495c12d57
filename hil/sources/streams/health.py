"""What one stream held, and what was wrong with it."""

from dataclasses import dataclass, fields
from typing import Any

from hil.sources.streams.gaps import Gap
from hil.sources.streams.samples import Station
from pmu_emulator.c37118.frames import Configuration


@dataclass(frozen=True)
class StreamHealth:
    source: str
    idcode: int | None
    rate: float | None  # frames a second
    stations: tuple[Station, ...]
    data_frames: int = 0  # good data frames, duplicates included
    lost_frames: int = 0  # missing between the first stamp and the last, corrupt ones included
    bad_frames: int = 0  # corrupt: a bad checksum, cut short or malformed
    late_frames: int = 0
    duplicate_frames: int = 0
    reordered_frames: int = 0
    uneven_frames: int = 0  # stamped off the reporting grid
    paused_frames: int = 0  # not sent, because the data had been turned off
    undecoded_frames: int = 0  # sound, but with no configuration that fits
    stale_frames: int = 0  # passed on without values, since their configuration may have changed
    stray_frames: int = 0  # each stamped far from both its neighbours, and set aside
    time_jumps: int = 0
    leap_seconds: int = 0
    skipped_bytes: int = 0
    configuration_frames: int = 0
    configuration_changes: int = 0
    header_frames: int = 0
    command_frames: int = 0
    first_ns: int | None = None
    last_ns: int | None = None
    duration_s: float | None = None  # that the stamps cover, less their jumps
    sender: str | None = None  # the device's address, where the source does not name it
    configuration: Configuration | None = None  # the latest, with the names as sent
    header: str | None = None
    notes: tuple[str, ...] = ()
    gaps: tuple[Gap, ...] = ()  # the longest
    gap_count: int = 0
    undecoded_span_ns: tuple[int, int] | None = None  # the whole seconds that hold those frames

    @property
    def frames_received(self) -> int:
        return self.data_frames - self.duplicate_frames

    def to_json(self) -> dict[str, Any]:
        left_out = ("first_ns", "last_ns", "configuration", "notes", "gaps", "undecoded_span_ns")
        entry = {item.name: getattr(self, item.name) for item in fields(self) if item.name not in left_out}
        entry["stations"] = [station.name for station in self.stations]
        if self.rate is not None and float(self.rate).is_integer():
            entry["rate"] = int(self.rate)
        return entry
