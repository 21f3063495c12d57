"""`pmu-hil watch`: joins the sources, the monitor, the page and the event log."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from hil.diagnosis.reading import check_figures
from hil.errors import InputError
from hil.procedures.watch.events import Announcement, EventFile
from hil.procedures.watch.feed import open_feed
from hil.procedures.watch.fleet import WatchSettings
from hil.procedures.watch.monitor import Monitor
from hil.procedures.watch.page_state import row_json
from hil.procedures.watch.snapshot import Snapshot
from hil.procedures.watch.web import plotly_script, serving, web_app
from hil.results.result import Result
from hil.results.sections import Table
from hil.sources.opening import ReadOptions

_LONGEST_WAIT_S = 10.0


def watch(
    sources: Sequence[str],
    settings: WatchSettings,
    *,
    on_event: Callable[[Announcement], None],
    on_notice: Callable[[str], None],
    host: str = "127.0.0.1",
    port: int = 0,
    host_names: Sequence[str] = (),
    events: Path | None = None,
    speed: float | None = None,
    duration_s: float | None = None,
    options: ReadOptions | None = None,
) -> Result:
    """Watch PMUs until the data or `duration_s` ends, or until Ctrl-C or SIGTERM.

    Args:
        sources: URLs, or files.
        settings: What the clock diagnosis may assume.
        on_event: Told of each event.
        on_notice: Told the page's address, and of trouble with the watch itself.
        host: The address to listen on.
        port: The page's port; 0 takes a free one.
        host_names: Other names by which the page may be asked for.
        events: A file to which each event is appended.
        speed: Plays files at this many times real time. None reads them as fast as it can.
        duration_s: Stop after this long.
        options: How to read what a file does not say about itself.

    Returns:
        Each PMU's state at the end. It has no verdict.

    Raises:
        InputError: An argument, a file or the port cannot be used.
        BenchError: A source's host name is unknown.
    """
    _check(settings)
    snapshot, told = Snapshot(), set[str]()
    with (
        serving(web_app(lambda: snapshot, host, host_names), host, port) as url,
        open_feed(sources, duration_s, options or ReadOptions(), speed) as feed,
    ):
        log = None if events is None else EventFile(events)
        monitor = Monitor(settings, feed.one_receiver, feed.expected)

        def publish(news: Sequence[Announcement]) -> None:
            nonlocal snapshot
            if log:
                log.add(news)
            problems = [*monitor.unheard_names(), *([log.problem] if log and log.problem else [])]
            latest = monitor.snapshot()
            snapshot = replace(latest, notes=[*problems, *latest.notes])
            for each in news:
                on_event(each)
            for problem in problems:
                if problem not in told:
                    told.add(problem)
                    on_notice(problem)

        on_notice(f"The page is at {url} and the metrics at {url}metrics. Ctrl-C stops it.")
        if plotly_script() is None:
            on_notice('The page has no plots without the extra: pip install "pmu-hil[watch]"')
        with suppress(KeyboardInterrupt, SystemExit):
            for delivery in feed.deliveries:
                publish(monitor.add(delivery))
            publish(monitor.finish())
    return _summary(snapshot)


def _check(settings: WatchSettings) -> None:
    check_figures(settings.frequency_hz, None)
    if not 0 <= settings.wait_s <= _LONGEST_WAIT_S:
        raise InputError(f"--wait is from 0 to {_LONGEST_WAIT_S:g} s, not {settings.wait_s:g}")
    for group in settings.same_clock:
        if len(set(group)) < 2:
            raise InputError(f"--same-clock takes two or more stations, as A,B; not {','.join(group)!r}")


def _summary(snapshot: Snapshot) -> Result:
    rows: list[list[str | int | float | None]] = [
        [row.station, row.status, row.frames_received, row.frames_lost] for row in snapshot.pmus
    ]
    outages = [f"{url}: {why}." for url, why in snapshot.complaints.items() if why]
    return Result(
        "PMUs at the end of the watch",
        None,
        {"pmus": [row_json(row) for row in snapshot.pmus]},
        [*outages, *snapshot.notes] if rows else ["No PMU was heard.", *outages],
        [Table("PMUs", ["Station", "Status", "Frames", "Lost"], rows)] if rows else [],
    )
