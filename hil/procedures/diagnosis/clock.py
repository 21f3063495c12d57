"""`pmu-hil clock`: each PMU's clock, with no model of the grid."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from itertools import chain
from pathlib import Path

from estimator.field.settings import FieldSettings
from estimator.interface import Window
from hil.diagnosis.findings import Diagnosis
from hil.diagnosis.fleet_reading import FleetRequest, FleetStart, read_fleet
from hil.diagnosis.history import History
from hil.diagnosis.late_stations import has_voltage
from hil.diagnosis.reading import (
    Progress,
    Reading,
    Specs,
    as_list,
    check_figures,
    check_frequency,
    clock_groups,
    named,
    stated_nominal_hz,
)
from hil.diagnosis.report import result_of
from hil.errors import InputError
from hil.procedures.diagnosis.sharing import PipelineStart, history_of, is_shared
from hil.procedures.parallel import Workers
from hil.results.result import Result
from hil.sources.opening import ReadOptions
from hil.sources.streams.samples import Station


def clock(
    sources: Specs,
    *,
    frequency_hz: float | None = None,
    reference: str | None = None,
    skew_limit_ppm: float | None = None,
    channel: str | None = None,
    same_clock: Sequence[Sequence[str]] = (),
    ignore_host_clock: bool = False,
    corrected: str | Path | None = None,
    duration_s: float | None = None,
    options: ReadOptions | None = None,
    progress: Progress | None = None,
    share_read: Progress | None = None,
    jobs: int | None = 1,
    scheduler: str | None = None,
) -> Result:
    """Estimate and diagnose the clocks of PMUs that watch one grid, or one source.

    Args:
        sources: A URL, a file or a folder; or several, all live or all not.
        frequency_hz: The source is locked to UTC at this frequency. None is a grid whose frequency wanders.
        reference: The station whose clock is trusted.
        skew_limit_ppm: The largest skew that passes. Without it there is no verdict.
        channel: The voltage phasor to use, by name. None chooses one for each station.
        same_clock: Groups of stations that share a clock, and so cannot vouch for each other.
        ignore_host_clock: This computer's clock, or the capture's, may be off UTC.
        corrected: A new file that gets the recording with the estimated clock errors taken out.
        duration_s: Stop after this long. None reads files to their end, and live sources until Ctrl-C.
        options: How to read what a file does not say about itself.
        progress: Told of each second of data that is done.
        share_read: Told now and then how much of the files has been read, from 0 to 1.
        jobs: The number of cores; None is all. A script that asks for more than one needs
            `if __name__ == "__main__":`. No result depends on it.
        scheduler: The address of a Dask scheduler, whose workers see the files under the same paths.

    Returns:
        A result whose table "pmus" has each clock's offset, skew and status.

    Raises:
        InputError: An argument or a file cannot be used, or there is no voltage phasor.
        BenchError: A live source cannot be reached.
    """
    check_figures(frequency_hz, skew_limit_ppm)
    specs = as_list(sources)
    if corrected is not None:
        from hil.procedures.diagnosis.corrected import check_target

        check_target(corrected, specs)

    groups = [group.split(",") if isinstance(group, str) else group for group in same_clock]
    wanted = [*chain(*groups), *filter(None, [reference])]
    request = FleetRequest(specs, duration_s, options, channel, ignore_host_clock, wanted)
    starts: list[FleetStart] = []
    notes: list[str] = []

    def messages(read: Iterator[FleetStart | Window]) -> Iterator[PipelineStart | Window]:
        for each in read:
            if isinstance(each, FleetStart):
                starts[:], names = [each], each.reading.stations
                nominal_hz, notes[:] = assumed_nominal_hz(each.stations, frequency_hz)
                check_frequency(frequency_hz, nominal_hz)
                trusted = None if reference is None else names.index(named(reference, names, "--reference"))
                settings = FieldSettings(
                    frequency_hz=frequency_hz, reference=trusted, same_clock=clock_groups(same_clock, names)
                )
                yield PipelineStart(names, nominal_hz, settings, each.plan)
                continue
            yield each
            if progress:
                progress(1)
            if share_read and (share := starts[0].reading.share_read) is not None:
                share_read(share)

    with Workers(jobs, scheduler) as workers, ExitStack() as stack:
        history = history_of(messages(read_fleet(request, stack, workers.map)), is_shared(specs, jobs))
        result = _result(history, starts[0].reading, skew_limit_ppm, notes)
    if corrected is None:
        return result
    from hil.procedures.diagnosis.corrections import with_corrected_file

    return with_corrected_file(result, history, specs, corrected, duration_s, options)


def _result(history: History, reading: Reading, skew_limit_ppm: float | None, notes: list[str]) -> Result:
    reading.require_frames()
    history.stamps, history.aligner = reading.stamps, reading.aligner
    unread = [
        Diagnosis(each.name, "no_data", _why_unread(each))
        for each in reading.all_stations
        if each.name not in history.stations
    ]
    result = result_of(f"Clocks in {reading.title}", history, reading, skew_limit_ppm, unread=unread)
    return replace(result, notes=[*result.notes, *notes])


def _why_unread(station: Station) -> str:
    return "It appeared only after the start." if has_voltage(station) else "It sends no voltage phasor."


def assumed_nominal_hz(stations: Sequence[Station], frequency_hz: float | None) -> tuple[float, list[str]]:
    if (stated := stated_nominal_hz(stations)) is not None:
        return stated, []
    if frequency_hz is not None:
        return (50.0 if frequency_hz < 55 else 60.0), []
    rates = {round(station.rate) for station in stations if station.rate}
    fitting = [hz for hz in (50, 60) if rates and all(rate and 2 * hz % rate == 0 for rate in rates)]
    if len(fitting) != 1:
        raise InputError("the recording does not say whether its grid is at 50 or 60 Hz; give --nominal")
    note = (
        f"The grid is taken to be at {fitting[0]} Hz, as the reporting rate suggests; if not, give --nominal."
    )
    return float(fitting[0]), [note]
