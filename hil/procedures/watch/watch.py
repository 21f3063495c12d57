"""`pmu-hil watch`: joins the sources, the monitor, the page, and all that events go to."""

import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from pathlib import Path

from hil.errors import InputError
from hil.procedures.watch.events import Announcement, EventFile
from hil.procedures.watch.evidence import EvidenceRecorder
from hil.procedures.watch.feed import Delivery, WatchFeed, open_feed
from hil.procedures.watch.forwarding import EventQueue, webhook
from hil.procedures.watch.monitor import KEPT_EVENTS, Monitor
from hil.procedures.watch.page_state import row_json
from hil.procedures.watch.settings import WatchSettings
from hil.procedures.watch.snapshot import Snapshot
from hil.procedures.watch.store import StateStore
from hil.procedures.watch.web import plotly_script, serving, web_app
from hil.results.result import Result
from hil.results.sections import Table
from hil.sources.opening import ReadOptions

SAVED_EVERY_S = 5.0  # and at once after a fault
_SHOWN_EVERY_S = 0.1  # files may be read far faster than anybody looks


@dataclass(frozen=True)
class Keeping:
    """Where events and frames go, besides the console. Each is named after its option."""

    events: Path | None = None
    state: Path | None = None
    forget: Sequence[str] = ()
    evidence: Path | None = None
    evidence_limit: float = 1000.0  # MB
    webhook: str | None = None


def watch(
    sources: Sequence[str],
    settings: WatchSettings,
    keeping: Keeping | None = None,
    *,
    on_event: Callable[[Announcement], None],
    on_notice: Callable[[str], None],
    host: str = "127.0.0.1",
    port: int = 0,
    host_names: Sequence[str] = (),
    speed: float | None = None,
    duration_s: float | None = None,
    options: ReadOptions | None = None,
) -> Result:
    """Watch PMUs until the data or `duration_s` ends, or until Ctrl-C or SIGTERM.

    Args:
        sources: URLs, or files.
        settings: What the clock diagnosis may assume, and the alarms' limits.
        keeping: Where to keep its state, its events and the frames around faults.
        on_event: Told of each event. With live sources it is called in another thread, and may fail.
        on_notice: Told the page's address, and of trouble with the watch itself.
        host: The address to listen on.
        port: The page's port; 0 takes a free one.
        host_names: Other names by which the page may be asked for.
        speed: Plays files at this many times real time. None reads them as fast as it can.
        duration_s: Stop after this long.
        options: How to read what a file does not say about itself.

    Returns:
        Each PMU's state at the end. It has no verdict.

    Raises:
        InputError: An argument, a file or the port cannot be used.
        BenchError: A source's host name is unknown.
    """
    settings.check()
    keeping, shown = keeping or Keeping(), [Snapshot()]
    if keeping.forget and keeping.state is None:
        raise InputError("--forget needs --state")
    with ExitStack() as stack:
        store = stack.enter_context(StateStore(keeping.state)) if keeping.state else None
        url = stack.enter_context(serving(web_app(lambda: shown[0], host, host_names), host, port))
        feed = stack.enter_context(open_feed(sources, duration_s, options or ReadOptions(), speed))
        session = _WatchRun(stack, settings, keeping, feed, store, on_event, on_notice)
        on_notice(f"The page is at {url} and the metrics at {url}metrics. Ctrl-C stops it.")
        if plotly_script() is None:
            on_notice('The page has no plots without the extra: pip install "pmu-hil[watch]"')
        shown_s = -_SHOWN_EVERY_S
        with suppress(KeyboardInterrupt, SystemExit):
            for delivery in feed.deliveries:
                session.take(delivery)
                if time.monotonic() - shown_s >= _SHOWN_EVERY_S:
                    shown[0], shown_s = session.snapshot(), time.monotonic()
            session.take(None)
        session.save_for_good()
    return _summary(session.snapshot() if session.is_whole else shown[0])


class _WatchRun:
    def __init__(
        self,
        stack: ExitStack,
        settings: WatchSettings,
        keeping: Keeping,
        feed: WatchFeed,
        store: StateStore | None,
        on_event: Callable[[Announcement], None],
        on_notice: Callable[[str], None],
    ) -> None:
        self._store, self._on_event, self._on_notice = store, on_event, on_notice
        stored, events = (store.memory, store.latest_events(KEPT_EVENTS)) if store else (None, [])
        self._monitor = Monitor(settings, feed.one_receiver, stored, events, keeping.forget)
        self._log = keeping.events and EventFile(keeping.events)
        self._hook = stack.enter_context(webhook(keeping.webhook)) if keeping.webhook else None
        self._evidence = keeping.evidence and stack.enter_context(
            EvidenceRecorder(keeping.evidence, keeping.evidence_limit, feed.is_live)
        )
        # A file can wait for the console's reader, and live frames cannot.
        self._console = stack.enter_context(EventQueue("the console", on_event)) if feed.is_live else None
        self._notices = stack.enter_context(EventQueue("stderr", on_notice)) if feed.is_live else None
        self._console_problem: str | None = None
        self._told: set[str] = set()
        self._delivery = Delivery(0.0, 0.0, ())
        self._saved_s, self.is_whole, self._is_over = time.monotonic(), True, False

    def take(self, delivery: Delivery | None) -> None:
        """None is the end of the data."""
        self.is_whole = False
        news = self._monitor.add(delivery) if delivery else self._monitor.finish()
        self._delivery = delivery or self._delivery
        if self._store:
            self._store.note(news)
        self.is_whole = True
        for outlet in (self._console, self._log, self._hook):
            if outlet:
                outlet.add(news)
        for event in () if self._console else news:
            try:
                self._on_event(event)
            except OSError as error:
                self._console_problem = f"Events cannot be sent to the console: {error.strerror}."
        if self._evidence:
            self._evidence.add(self._delivery, self._monitor.frames if delivery else (), news)
        is_due = time.monotonic() - self._saved_s >= SAVED_EVERY_S
        if self._store and (is_due or any(each.severity == "fault" for each in news)):
            self._store.save(self._monitor.memory())
            self._saved_s = time.monotonic()

    def save_for_good(self) -> None:
        """A signal may have come in the middle of a delivery. The last save then stands."""
        if self._store and self.is_whole:
            self._store.save(self._monitor.memory(), is_last=True)
        self._is_over = True

    def snapshot(self) -> Snapshot:
        """With the watch's own problems, each of which is also told when it begins."""
        parts = (self._store, self._log, self._evidence, self._hook, self._console)
        problems = list(filter(None, [*(each.problem for each in parts if each), self._console_problem]))
        notices = [*self._monitor.unheard_names(), *problems]
        for notice in (each for each in notices if each not in self._told):
            if self._notices and not self._is_over:
                self._notices.add([notice])
            else:
                self._on_notice(notice)
        self._told, latest = set(notices), self._monitor.snapshot()
        return replace(latest, notes=[*self._monitor.unheard_names(), *latest.notes], problems=problems)


def _summary(snapshot: Snapshot) -> Result:
    rows: list[list[str | int | float | None]] = [
        [row.station, row.status, "yes" if row.fault_now else "no", row.frames_received, row.frames_lost]
        for row in snapshot.pmus
    ]
    outages = [f"{url}: {why}." for url, why in snapshot.complaints.items() if why]
    return Result(
        "PMUs at the end of the watch",
        None,
        {"pmus": [row_json(row) for row in snapshot.pmus]},
        [*outages, *snapshot.problems, *snapshot.notes] if rows else ["No PMU was heard.", *outages],
        [Table("PMUs", ["Station", "Status", "Fault now", "Frames", "Lost"], rows)] if rows else [],
    )
