"""The JSON of `inspect`: an entry for each stream and for each station."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from hil.procedures.inspection.latency import Latency
from hil.procedures.inspection.summary import StationSummary
from hil.sources.reading.part import Unread
from hil.sources.streams.health import StreamHealth
from hil.sources.streams.samples import Samples, Station
from pmu_emulator.c37118 import PmuConfig

Entry = dict[str, Any]


def stream_entry(health: StreamHealth, summaries: Mapping[str, StationSummary]) -> Entry:
    described = health.configuration
    timed = (summaries[each.name].latency for each in health.stations if each.name in summaries)
    latency = next(timed, None) or Latency()
    worst_ns, worst_at_ns = latency.worst or (None, None)
    periods = health.frames_received + health.paused_frames - health.stray_frames - 1
    return health.to_json() | {
        "version": described.version if described else None,
        "configuration": f"CFG-{described.level}" if described else None,
        "time_base": described.time_base if described else None,
        "first_time": _iso(health.first_ns),
        "last_time": _iso(health.last_ns),
        "measured_rate": periods / health.duration_s if health.duration_s else None,
        "latency_ms": latency.median_ms,
        "latency_p99_ms": latency.p99_ms,
        "latency_max_ms": None if worst_ns is None else worst_ns / 1e6,
        "latency_max_time": _iso(worst_at_ns),
        "gaps": [
            {"start": _iso(gap.start_ns), "duration_s": gap.duration_s, "frames": gap.frames}
            for gap in health.gaps
        ],
        "stall_count": latency.stall_count,
        "stalls": [{"start": _iso(each.start_ns), "duration_s": each.duration_s} for each in latency.stalls],
    }


def unread_entry(unread: Unread) -> Entry:
    return {
        "source": unread.source,
        "reason": unread.reason,
        "start": _iso(unread.start_ns),
        "end": _iso(unread.end_ns),
        "frames": unread.frames,
    }


def _iso(time_ns: int | None) -> str | None:
    return None if time_ns is None else f"{np.datetime64((time_ns + 500) // 1000, 'us')}Z"


def station_entries(
    health: Sequence[StreamHealth], summaries: Mapping[str, StationSummary]
) -> Iterator[Entry]:
    unlisted = dict(summaries)
    for stream in health:
        described = stream.configuration
        for index, station in enumerate(stream.stations):
            pmu, version = (described.pmus[index], described.version) if described else (None, 2)
            summary = unlisted.pop(station.name, None) or StationSummary(station.name, Latency())
            yield _station_entry(station, pmu, version, summary)
    for summary in unlisted.values():  # gone since a change of configuration
        assert summary.last is not None
        yield _station_entry(summary.last.station, None, 2, summary)


def _station_entry(station: Station, pmu: PmuConfig | None, version: int, summary: StationSummary) -> Entry:
    last = summary.last
    return {
        "station": station.name,
        "idcode": station.idcode,
        "nominal_hz": station.nominal_hz,
        "format": None if pmu is None else _format(pmu),
        "frames": summary.frames,
        "frequency_hz": None if last is None else float(last.frequency_hz[0]),
        "lowest_frequency_hz": summary.lowest_hz if math.isfinite(summary.lowest_hz) else None,
        "highest_frequency_hz": summary.highest_hz if math.isfinite(summary.highest_hz) else None,
        "phasors": _phasors(station, pmu, last),
        "analogs": list(station.analogs),
        "analog_values": _analog_values(station, last),
        "digital_words": len(station.digitals),
        "digitals": _digitals(station, last),
        "flags": summary.flags(version),
        "flags_now": summary.flags_now(version),
    }


def _format(pmu: PmuConfig) -> str:
    numbers = "float" if pmu.format.float_phasors else "integer"
    return f"{numbers} {'polar' if pmu.format.polar else 'rectangular'}"


def _phasors(station: Station, pmu: PmuConfig | None, last: Samples | None) -> list[Entry]:
    is_current = last is not None and last.station.channels == station.channels
    values = last.phasors[0] if last is not None and is_current else np.full(len(station.channels), np.nan)
    return [
        {
            "name": channel.name,
            "kind": channel.kind,
            "phase": channel.phase,
            "magnitude": float(abs(values[index])) if channel.has_magnitude else None,
            "angle_deg": float(np.angle(values[index], deg=True)),
            "scale": None if pmu is None or pmu.format.float_phasors else pmu.phasors[index].scale,
        }
        for index, channel in enumerate(station.channels)
    ]


def _analog_values(station: Station, last: Samples | None) -> list[float | None]:
    if last is None or last.analogs is None or last.station.analogs != station.analogs:
        return [None] * len(station.analogs)
    return [float(value) for value in last.analogs[0]]


def _digitals(station: Station, last: Samples | None) -> list[Entry]:
    if last is None or last.digitals is None or last.station.digitals != station.digitals:
        return [{"names": list(names), "value": None, "set": []} for names in station.digitals]
    return [
        {
            "names": list(names),
            "value": word,
            "set": [name or f"bit {bit}" for bit, name in enumerate(names) if word >> bit & 1],
        }
        for names, word in zip(station.digitals, last.digitals[0].tolist(), strict=True)
    ]
