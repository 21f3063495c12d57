"""What a stream holds, and its health. It measures and gives no verdict."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

from hil.errors import InputError
from hil.procedures.inspection.entries import Entry, station_entries, stream_entry, unread_entry
from hil.procedures.inspection.quality import Quality, QualityCounter
from hil.procedures.inspection.quality_report import quality_sections
from hil.procedures.inspection.summary import StationSummary, summarise
from hil.procedures.inspection.tables import label, tables
from hil.procedures.parallel import Workers
from hil.results.result import Result
from hil.results.sections import Table
from hil.sources.opening import ReadOptions, Sources, fleet_batches, open_sources

_MOST_HEADER_CHARACTERS = 300
_MOST_STATIONS_ON_CONSOLE = 10
_RATE_TOLERANCE = 0.02  # a simulator that sends 58 of 60 frames a second is 3 % slow
_FRAMES_TO_JUDGE_A_RATE = 30


def inspect(
    source: str | Path | Sequence[str | Path],
    *,
    duration_s: float | None = None,
    options: ReadOptions | None = None,
    every_s: float | None = None,
    jobs: int | None = 1,
    scheduler: str | None = None,
    watch: Callable[[Result], None] | None = None,
    progress: Callable[[float], None] | None = None,
) -> Result:
    """Say what a source holds, and how many of its frames were lost or damaged, and when.

    Args:
        source: A URL, a file or a folder; or several, all live or all not.
        duration_s: Stop after this long. None reads files to their end, and live sources until Ctrl-C.
        options: How to read what a file does not say about itself.
        every_s: Give each station's quality for periods of so many whole seconds, as the series "quality".
        jobs: Processes that parse a long table. None is every core.
        scheduler: A Dask scheduler's address, whose workers do that instead.
        watch: Called with the result so far, as frames come.
        progress: Called with the share that has been read since the last call.

    Returns:
        A result, with no verdict, whose table "streams" has each stream's counts.

    Raises:
        InputError: The source cannot be read or holds no frame from a PMU, or `every_s` cannot be used.
        BenchError: A live source or the scheduler cannot be reached.
    """
    summaries: dict[str, StationSummary] = {}
    counter, done = None if every_s is None else QualityCounter(every_s), 0.0
    specs = [source] if isinstance(source, str | Path) else list(source)
    with (
        Workers(jobs, scheduler) as workers,
        open_sources(specs, duration_s=duration_s, options=options, mapper=workers.map) as sources,
    ):
        name = str(specs[0]) + f" and {len(specs) - 1:,} more" * (len(specs) > 1)
        for batch in fleet_batches(sources):
            for block in filter(len, batch):
                summarise(block, summaries)
                if counter:
                    counter.add(block)
            if watch:
                watch(_result(name, sources, summaries))
            if progress:
                progress(sources.progress - done)
                done = sources.progress
        health = sources.health()
        if not any(entry.stations or entry.idcode is not None for entry in health):
            causes = sources.all_notes
            if causes or health:
                cause = " ".join(causes) or "No frame has a good checksum."
                raise InputError(f"{name} holds no frame that can be read. {cause}")
            raise InputError(f"{name} holds no frames from a PMU, only commands to one")
        result = _result(name, sources, summaries)
        quality = counter.quality(sources.stations) if counter else None
    return _with_quality(result, quality) if quality else result


def _with_quality(result: Result, quality: Quality) -> Result:
    notes = list(result.notes)
    if quality.frames_outside:
        notes.append(f"Frames stamped far from the rest, and so in no period: {quality.frames_outside:,}.")
    # A fleet's last values would push what was asked for off the screen.
    is_few = len(quality.stations) <= _MOST_STATIONS_ON_CONSOLE
    sections = quality_sections(quality)
    for table in result.sections:
        assert isinstance(table, Table)
        sections.append(replace(table, on_console=is_few or table.columns[0] != "Station"))
    return replace(result, notes=notes, sections=sections, over_time={"quality": quality.series()})


def _result(source: str, sources: Sources, summaries: dict[str, StationSummary]) -> Result:
    health = sources.health()
    streams = [stream_entry(entry, summaries) for entry in health]
    stations = list(station_entries(health, summaries))
    notes = sources.all_notes + [note for each in streams if (note := _rate_note(each))]
    notes += [f"Header of IDCODE {each.idcode}: {_abridged(each.header)}" for each in health if each.header]
    return Result(
        f"Inspection of {source}",
        data={"streams": streams, "stations": stations, "unread": [unread_entry(e) for e in sources.unread]},
        notes=list(dict.fromkeys(notes)),
        sections=list(tables(streams, stations)),
        facts={"Source": source},
    )


def _rate_note(stream: Entry) -> str | None:
    """Another pace than the stated one would otherwise read as loss, or not show at all."""
    stated, measured, frames = stream["rate"], stream["measured_rate"], stream["data_frames"]
    if not stated or not measured or frames < _FRAMES_TO_JUDGE_A_RATE or stream["configuration_changes"]:
        return None
    if abs(measured / stated - 1) <= _RATE_TOLERANCE:
        return None
    cause = (
        "frames are lost, or the stated rate is wrong"
        if stream["lost_frames"]
        else "check its rate and time base"
    )
    return f"{label(stream)} states {stated:g} frames/s, but its timestamps show {measured:.4g}: {cause}."


def _abridged(text: str) -> str:
    line = " ".join(text.replace("\0", " ").split())
    return line if len(line) <= _MOST_HEADER_CHARACTERS else f"{line[:_MOST_HEADER_CHARACTERS]}…"
