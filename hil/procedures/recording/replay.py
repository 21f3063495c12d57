"""Serves recordings as live PMUs."""

import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, closing, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from hil.errors import InputError
from hil.parsing.options import ReadOptions
from hil.procedures.recording.packets.player import Player
from hil.procedures.recording.packets.replay_buffer import LONGEST_SILENCE_S, ReplayBuffer
from hil.procedures.recording.packets.wire import PacketFeed
from hil.procedures.recording.record import require_magnitudes
from hil.procedures.recording.relay import relayed
from hil.results.result import Result
from hil.results.sections import Cell, Table
from hil.scenario.faults import Faults, FaultsLike
from hil.sources.client.address import is_url
from hil.sources.opening import open_sources
from hil.sources.reading.capture_source import stored_configurations
from pmu_emulator.serving.background import BackgroundServer
from pmu_emulator.serving.base import BaseServer
from pmu_emulator.serving.errors import ServeError
from pmu_emulator.serving.outlet import Outlet
from pmu_emulator.serving.server import Server
from pmu_emulator.serving.speed import LINGER_NS, Speed, checked_speed, lead_ns, waiting_server
from pmu_emulator.serving.transports import LOOPBACK, Tcp, Transport, TransportKind, transports_for

_LOOKAHEAD_S = 0.2  # less than the lead after the first "data on"

Files = str | Path | Sequence[str | Path]
Transports = Callable[[int], Sequence[Transport]]
Notices = Callable[[str], None] | None


@dataclass(frozen=True)
class ReplayPorts:
    """The ports are open. A recording starts when the first client turns its data on."""

    name: str
    server: BaseServer
    outlets: Sequence[Outlet]
    frames: Sequence[int | None]  # of each stream; None for a live one
    notes: Sequence[str]

    @property
    def urls(self) -> list[str]:
        return [outlet.url for outlet in self.outlets]

    def run(self, duration_s: float | None = None) -> None:
        """Serve until the recording ends, `duration_s` of the wall clock is over, or `stop`."""
        timer = threading.Timer(duration_s or 0, self.stop)
        if duration_s is not None:
            timer.start()
        try:
            self.server.run()
        finally:
            timer.cancel()

    def stop(self) -> None:
        """From any thread."""
        self.server.stop()

    def describe(self) -> Result:
        streams = []
        rows: list[list[Cell]] = []
        for outlet, frames in zip(self.outlets, self.frames, strict=True):
            configuration = outlet.configuration
            stations = [pmu.station for pmu in configuration.pmus]
            streams.append(
                {
                    "url": outlet.url,
                    "idcode": configuration.idcode,
                    "rate": max(configuration.data_rate, configuration.rate),
                    "data_frames": frames,
                    "stations": stations,
                }
            )
            rows.append([outlet.url, ", ".join(stations), frames])
        table = Table("Streams", ["Source", "Stations", "Frames"], rows)
        return Result(f"Replaying {self.name}", data={"streams": streams}, notes=self.notes, sections=[table])


class ServedRecording:
    """A recording that is being served.

    Attributes:
        urls: A SOURCE for each of its streams.
        notes: What was assumed or skipped in reading it.
    """

    def __init__(self, ports: ReplayPorts, running: BackgroundServer) -> None:
        self.urls, self.notes = ports.urls, list(ports.notes)
        self._running = running

    def wait(self, timeout_s: float | None = None) -> bool:
        """Wait until all of it has been sent, and its ports are closed.

        Args:
            timeout_s: How long to wait. None is for ever.

        Returns:
            False if the time ran out first.
        """
        return self._running.wait(timeout_s)


@contextmanager
def replay(
    files: Files,
    *,
    speed: Speed = 1.0,
    loop: bool = False,
    now: bool = False,
    faults: FaultsLike | None = None,
    options: ReadOptions | None = None,
    transport: TransportKind = "tcp",
    host: str = LOOPBACK,
    port: int = 0,
) -> Iterator[ServedRecording]:
    """Serve a recording as live PMUs in the background, for the length of a `with` block.

    It starts when the first client turns its data on, and closes its ports when it ends.

    Args:
        files: A recording or a scenario file, or several. With `faults` they may be live sources instead.
        speed: Times the recorded pace, or "max" for that of the slowest client.
        loop: Repeat it, with timestamps that run on.
        now: Move the timestamps to the present.
        faults: A faults file, or a mapping of its keys, to lay over the data.
        options: How to read what a file does not say about itself.
        transport: How the frames are sent, as for `pmu-hil replay --transport`.
        host: The address to listen on.
        port: The first stream's port; the others follow it. 0 takes free ones.

    Returns:
        A context manager. Its object has `urls`, `notes` and `wait`.

    Raises:
        InputError: A file or an argument is wrong, or a port cannot be opened.
        BenchError: A live source cannot be reached.
    """
    transports = partial(transports_for, transport, host=host, port=port)
    with open_replay(
        files, options=options, speed=speed, loop=loop, now=now, faults=faults, transports=transports
    ) as ports:
        running = BackgroundServer(ports.server)
        try:
            yield ServedRecording(ports, running)
        finally:
            running.stop()


@contextmanager
def open_replay(
    files: Files,
    *,
    options: ReadOptions | None = None,
    speed: object = 1.0,
    loop: bool = False,
    now: bool = False,
    faults: FaultsLike | None = None,
    transports: Transports = lambda count: [Tcp()] * count,
    on_notice: Notices = None,
) -> Iterator[ReplayPorts]:
    """`transports` is told the number of streams; by default each gets a free TCP port on loopback."""
    names = [str(file) for file in ([files] if isinstance(files, str | Path) else files)]
    options, laid = options or ReadOptions(), None if faults is None else Faults(faults)
    try:
        pace = checked_speed(speed)
        if now and pace != 1:
            raise InputError("--now keeps the timestamps with the clock, so it does not go with --speed")
        opening: AbstractContextManager[ReplayPorts]
        if laid and names and all(map(is_url, names)):
            if pace != 1 or loop or now:
                raise InputError("a live source has its own pace; leave out --speed, --loop and --now")
            opening = _live(names, options, laid, transports, on_notice)
        else:
            player = partial(Player, loop=loop, now=now, faults=laid)
            opening = _recorded(names, options, pace, laid, player, transports, on_notice)
        with opening as ports:
            yield ports
    except ServeError as error:
        raise InputError(str(error)) from None


@contextmanager
def _live(
    urls: list[str], options: ReadOptions, faults: Faults, transports: Transports, on_notice: Notices
) -> Iterator[ReplayPorts]:
    stored = stored_configurations(options.configuration)
    with Server(on_notice=on_notice) as server, relayed(urls, stored, faults, server, transports) as streams:
        outlets = [stream.outlet for stream in streams]
        yield ReplayPorts(", ".join(urls), server, outlets, [None] * len(outlets), [faults.note])


@contextmanager
def _recorded(
    names: list[str],
    options: ReadOptions,
    speed: Speed,
    faults: Faults | None,
    make_player: Callable[[ReplayBuffer], Player],
    transports: Transports,
    on_notice: Notices,
) -> Iterator[ReplayPorts]:
    buffer, notes = load_buffer(names, options)
    with closing(buffer):
        if faults:
            for configuration in (each for track in buffer.tracks for each in track.configurations):
                faults.check_stream(configuration)
            faults.check_stations()
            notes.append(faults.note)
        player = make_player(buffer)
        notes += player.check_faults()
        server, on_start = _server_for(player, speed, faults.longest_delay_ns if faults else 0, on_notice)
        with server:
            pairs = zip(player.devices, transports(len(player.devices)), strict=True)
            outlets = [server.add(*pair, on_start=on_start) for pair in pairs]
            name = names[0] if len(names) == 1 else f"{len(names)} files"
            yield ReplayPorts(name, server, outlets, [track.frames for track in buffer.tracks], notes)


def _server_for(
    player: Player, speed: Speed, delay_ns: int, on_notice: Notices
) -> tuple[BaseServer, Callable[[], None] | None]:
    streams, started = len(player.devices), False

    def start(at_ns: int) -> None:
        if (end_ns := player.start(at_ns)) is not None:
            server.until_ns = end_ns + (0 if speed == "max" else delay_ns + round(LINGER_NS * speed))

    def start_soon() -> None:
        nonlocal started
        if not started:
            started = True
            start(server.timeline.now_ns() + lead_ns(streams))

    server: BaseServer
    if speed == 1:  # on the wall clock, which `--now` needs
        server = Server(lookahead_s=_LOOKAHEAD_S, on_notice=on_notice)
        return server, start_soon
    server, on_start = waiting_server(speed, start_ns := time.time_ns(), streams, on_notice)
    start(start_ns)
    return server, on_start


def load_buffer(files: Sequence[str], options: ReadOptions) -> tuple[ReplayBuffer, list[str]]:
    """Also gives the notes of reading. The caller closes the buffer."""
    if any(map(is_url, files)):
        raise InputError("replay takes files; record a live source first, or relay it with --faults")
    with open_sources(files, options=options) as sources:
        require_magnitudes(sources)
        wire = PacketFeed(sources, stored_configurations(options.configuration), whole_frames=True)
        try:
            buffer = ReplayBuffer(wire.packets())
        except OSError as error:
            raise InputError(f"no room for the frames: {error.strerror}; set TMPDIR") from None
        notes = [*sources.notes, *wire.notes]
    if not buffer.tracks:
        buffer.close()
        raise InputError(" ".join([f"{files[0]} has no data frame with a configuration.", *notes]))
    if buffer.skipped_s:
        notes.append(f"Silences of over {LONGEST_SILENCE_S} s are skipped, {buffer.skipped_s:,} s in all.")
    return buffer, notes
