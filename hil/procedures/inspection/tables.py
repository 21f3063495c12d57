"""The tables of `inspect`, from its JSON entries."""

from collections.abc import Iterable, Sequence
from heapq import nlargest

from hil.procedures.inspection.entries import Entry
from hil.results.sections import Cell, Table, fixed

_MOST_ROWS = 200
_MOST_INTERRUPTIONS = 20
_RARE_COUNTS = {
    "uneven_frames": "frames stamped off the reporting grid",
    "stray_frames": "stray timestamps, set aside",
    "paused_frames": "frames not sent while the data was turned off",
    "undecoded_frames": "frames with no configuration",
    "stale_frames": "frames whose configuration is in doubt",
    "skipped_bytes": "bytes skipped",
    "time_jumps": "time jumps",
    "leap_seconds": "leap seconds",
    "configuration_changes": "configuration changes",
}


def tables(streams: Sequence[Entry], stations: Sequence[Entry]) -> list[Table]:
    """Those that have rows."""
    every = [
        _streams(streams),
        _timing(streams),
        _latency(streams),
        _frames(streams),
        _interruptions(streams),
        _stations(stations),
        _flags_now(stations),
        _phasors(stations),
        _analogs_and_digitals(stations),
        _findings(streams, stations),
    ]
    return [table for table in every if table.rows]


def _table(title: str, columns: Sequence[str], rows: Iterable[Sequence[Cell]], caption: str = "") -> Table:
    rows = list(rows)
    if len(rows) > _MOST_ROWS:
        caption = f"The first {_MOST_ROWS} of {len(rows):,} rows; --json gives them all. {caption}"
    return Table(title, columns, rows[:_MOST_ROWS], caption)


def label(stream: Entry) -> str:
    first, *others = stream["stations"] or [f"IDCODE {stream['idcode']}"]
    return f"{first} and {len(others)} more" if others else str(first)


def _streams(streams: Sequence[Entry]) -> Table:
    keys = ("idcode", "version", "configuration", "time_base", "rate")
    rows = ([label(each), *(each[key] for key in keys)] for each in streams)
    return _table("Streams", ("Stream", "IDCODE", "Version", "Configuration", "Time base", "Rate"), rows)


def _timing(streams: Sequence[Entry]) -> Table:
    rows = (
        [label(each), each["first_time"], fixed(each["duration_s"], 2), fixed(each["measured_rate"], 2)]
        for each in streams
        if each["first_time"]
    )
    return _table("Timing", ("Stream", "From", "Seconds", "Frames/s"), rows)


def _latency(streams: Sequence[Entry]) -> Table:
    timed = [each for each in streams if each["latency_ms"] is not None]
    figures = ("latency_ms", "latency_p99_ms", "latency_max_ms")
    rows = (
        [label(each), *(fixed(each[key], 2) for key in figures), _time(each["latency_max_time"])]
        for each in sorted(timed, key=lambda each: -each["latency_max_ms"])
    )
    caption = "Latency includes any difference between the PMU's clock and the receiver's."
    return _table("Latency (ms)", ("Stream", "Median", "99 %", "Worst", "Worst at (UTC)"), rows, caption)


def _interruptions(streams: Sequence[Entry]) -> Table:
    found = [(each, stream) for stream in streams for each in (*stream["gaps"], *stream["stalls"])]
    longest = nlargest(_MOST_INTERRUPTIONS, found, key=lambda pair: pair[0]["duration_s"])
    rows = (
        [label(stream), _time(each["start"]), fixed(each["duration_s"], 3), each.get("frames", "stall")]
        for each, stream in sorted(longest, key=lambda pair: pair[0]["start"])
    )
    count = sum(stream["gap_count"] + stream["stall_count"] for stream in streams)
    caption = f"The {len(longest)} longest of {count:,}; --json has more. " * (count > len(longest))
    caption += "In a stall, frames came late but none was lost." * any("frames" not in e for e, _ in longest)
    return _table("Gaps and stalls", ("Stream", "From (UTC)", "Seconds", "Frames lost"), rows, caption)


def _time(iso: str) -> str:
    return iso[:23].replace("T", " ")


def _frames(streams: Sequence[Entry]) -> Table:
    counts = ("data", "lost", "bad", "late", "duplicate", "reordered")
    rows = ([label(each), *(each[f"{count}_frames"] for count in counts)] for each in streams)
    return _table("Frames", ("Stream", *map(str.capitalize, counts)), rows)


def _stations(stations: Sequence[Entry]) -> Table:
    rows = (
        [
            *(each["station"], each["format"], each["nominal_hz"]),
            *(fixed(each[f"{which}frequency_hz"], 3) for which in ("", "lowest_", "highest_")),
        ]
        for each in stations
    )
    return _table("Stations", ("Station", "Format", "Nominal Hz", "Last Hz", "Lowest", "Highest"), rows)


def _flags_now(stations: Sequence[Entry]) -> Table:
    rows = ([each["station"], "; ".join(each["flags_now"]) or "none"] for each in stations if each["frames"])
    return _table("Flags now", ("Station", "In the last frame"), rows)


def _phasors(stations: Sequence[Entry]) -> Table:
    has_scales = any(phasor["scale"] is not None for station in stations for phasor in station["phasors"])
    columns = ["Station", "Channel", "Phase", "Magnitude", "Unit", "Angle (°)"]
    if has_scales:
        columns.append("Scale")
    rows = (
        [
            *(station["station"], phasor["name"], phasor["phase"], fixed(phasor["magnitude"], 2)),
            *("V" if phasor["kind"] == "voltage" else "A", fixed(phasor["angle_deg"], 2)),
            None if phasor["scale"] is None else f"{phasor['scale']:.7g}",
        ][: len(columns)]
        for station in stations
        if not _all_zero(station)
        for phasor in station["phasors"]
    )
    zeros = (
        [each["station"], f"all {len(each['phasors'])} channels", None, fixed(0.0, 2), None, None, None]
        for each in stations
        if _all_zero(each)
    )
    caption = "A scale is in volts or amperes a count." if has_scales else ""
    return _table("Last phasors", columns, [*rows, *(row[: len(columns)] for row in zeros)], caption)


def _all_zero(station: Entry) -> bool:
    """Such a station gets one row, unless it has scales, which may be the cause."""
    phasors = station["phasors"]
    return len(phasors) > 1 and all(each["magnitude"] == 0 and each["scale"] is None for each in phasors)


def _analogs_and_digitals(stations: Sequence[Entry]) -> Table:
    rows: list[Sequence[Cell]] = []
    for each in stations:
        for name, value in zip(each["analogs"], each["analog_values"], strict=True):
            rows.append([each["station"], name, None if value is None else f"{value:.7g}", ""])
        for number, word in enumerate(each["digitals"], 1):
            bits = None if word["value"] is None else f"0x{word['value']:04X}"
            rows.append([each["station"], f"digital word {number}", bits, ", ".join(word["set"])])
    return _table("Last analogs and digitals", ("Station", "Channel", "Value", "Bits set"), rows)


def _findings(streams: Sequence[Entry], stations: Sequence[Entry]) -> Table:
    rows: list[Sequence[Cell]] = [
        [label(each), text, each[key]] for each in streams for key, text in _RARE_COUNTS.items() if each[key]
    ]
    rows += [[each["station"], text, count] for each in stations for text, count in each["flags"].items()]
    return _table("Also seen", ("Where", "What", "Count"), rows)
