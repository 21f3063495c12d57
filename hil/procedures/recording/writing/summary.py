"""What a recording got, what was lost before it, and what its format could not hold."""

from pathlib import Path

from hil.results.result import Result
from hil.results.sections import Table
from hil.sources.opening import Sources
from hil.sources.streams.health import StreamHealth

_COUNTS = ("data", "lost", "bad", "late", "duplicate", "reordered")


def summary(sources: Sources, path: Path, kind: str) -> Result:
    health = sources.health()
    frames = sum(entry.data_frames for entry in health)
    rows = [
        [
            ", ".join(station.name for station in entry.stations),
            entry.idcode,
            entry.to_json()["rate"],
            *(getattr(entry, f"{count}_frames") for count in _COUNTS),
        ]
        for entry in health
    ]
    notes = sources.all_notes
    if lost := sum(entry.lost_frames for entry in health):
        notes.insert(0, f"Frames that the sources lack: {lost:,}.")
    return Result(
        f"Recorded {frames:,} frames to {path}",
        data={"file": str(path), "format": kind, "streams": [entry.to_json() for entry in health]},
        notes=[*notes, *_not_held(health, kind)],
        sections=[
            Table("Streams", ["Stations", "IDCODE", "Rate", "Frames", *map(str.title, _COUNTS[1:])], rows)
        ],
    )


def _not_held(health: list[StreamHealth], kind: str) -> list[str]:
    configurations = [entry.configuration for entry in health if entry.configuration]
    if kind == "pcap" or not configurations:
        return []
    if kind == "raw":
        return ["Raw frames hold no arrival times or addresses; a pcap does."]
    counts = {
        "header frames": sum(entry.header_frames for entry in health),
        "damaged frames": sum(entry.bad_frames for entry in health),
        "commands": sum(entry.command_frames for entry in health),
    }
    left_out = [f"{what} ({count:,})" for what, count in counts.items() if count]
    left_out += ["the configuration's wire details", "arrival times"]
    notes = [f"Left out of the table: {', '.join(left_out)}. A pcap keeps them."]
    if paused := sum(entry.paused_frames for entry in health):
        notes.append(f"The {paused:,} frames of commanded pauses will count as lost when the table is read.")
    return notes
