"""`pmu-hil serve`: a scenario's PMUs, live, for any client."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from hil.errors import InputError
from hil.procedures.closed_loop.driving import Controls, ServedPmu
from hil.results.result import Result
from hil.results.sections import Table
from hil.scenario.emulation import Emulation
from hil.scenario.files import ScenarioLike, load_scenario
from pmu_emulator.device import Device
from pmu_emulator.serving.background import BackgroundServer
from pmu_emulator.serving.base import BaseServer
from pmu_emulator.serving.errors import ServeError
from pmu_emulator.serving.outlet import Outlet
from pmu_emulator.serving.server import Server
from pmu_emulator.serving.speed import LINGER_NS, Speed, checked_speed, waiting_server
from pmu_emulator.serving.transports import LOOPBACK, TransportKind, transports_for
from pmu_emulator.timing import NS_PER_S, WallTime

if TYPE_CHECKING:
    import pandas as pd

_SET_UP_NS = 3_000_000  # roughly what one PMU takes to make
_HEADINGS = {"station": "Station", "bus": "Bus", "idcode": "IDCODE", "rate": "Frames/s", "source": "Source"}


class Served:
    """A scenario that is being served.

    Attributes:
        urls: A SOURCE for each PMU, in the scenario's order; or that of the one stream.
    """

    def __init__(self, world: Emulation, server: BaseServer, outlets: Sequence[Outlet]) -> None:
        self.world, self.server = world, server
        self.urls = [outlet.url for outlet in outlets]
        self.controls = Controls(world, server, outlets)

    @property
    def time_s(self) -> float:
        """How far the scenario has been sent, in seconds since its start."""
        return self.controls.reached_s()

    def pmu(self, station: str) -> ServedPmu:
        """One PMU, to be changed while it is served.

        Args:
            station: Its name.

        Returns:
            An object with `set`, `dropout` and `url`.

        Raises:
            InputError: No PMU has that name.
        """
        column = self.controls.column_of(station)
        return ServedPmu(self.controls, column, station, self.urls[self.controls.stream_of(column)])

    def set_frequency(self, hz: float, ramp_hz_s: float | None = None) -> float:
        """Move the frequency at every PMU, from the next frame on. The phase stays continuous.

        Args:
            hz: The new frequency. A scenario's wander goes on around it.
            ramp_hz_s: How fast to go there, whatever its sign. None is a step.

        Returns:
            When the change begins, in seconds since the scenario's start.

        Raises:
            InputError: An argument is wrong, or the serving has ended.
        """
        return self.controls.set_frequency(hz, ramp_hz_s)

    def truth(self, station: str) -> pd.DataFrame:
        """What was truly at a PMU's terminals so far. It can also be asked after the `with` block.

        Args:
            station: The PMU's name.

        Returns:
            A row for each frame that it measured, whether or not the link delivered it: `time_ns` as
            stamped, `time_s` since the start, `volts`, `amperes` and `angle_deg` of the positive sequence,
            `frequency_hz`, `rocof_hz_s`, `clock_error_us`, and a complex column for each of V1 to IC.

        Raises:
            InputError: No PMU has that name.
        """
        return self.controls.truth(self.controls.column_of(station))

    def describe(self) -> Result:
        world = self.world
        pmus = [
            {"station": pmu.station, "bus": pmu.bus, "idcode": pmu.idcode, "rate": pmu.rate, "source": url}
            for pmu, url in zip(world.pmus, self.urls * len(world.pmus), strict=False)
        ]
        keys = [key for key in _HEADINGS if key != "bus" or world.scenario.grid is not None]
        table = Table("", [_HEADINGS[key] for key in keys], [[pmu[key] for key in keys] for pmu in pmus])
        title = f"Serving {world.scenario.origin}, seed {world.seed}"
        return Result(title, data={"pmus": pmus}, notes=world.notes, sections=[table])


@contextmanager
def open_ports(
    scenario: ScenarioLike = None,
    *,
    seed: int | None = None,
    transport: TransportKind = "tcp",
    port: int = 0,
    one_stream: bool = False,
    speed: object = 1.0,
    duration_s: float | None = None,
    on_notice: Callable[[str], None] | None = None,
    tap: Callable[[Device], Device] | None = None,
    **where: Any,
) -> Iterator[Served]:
    """Nothing is sent until `server.run()`. `where` is `host`, `data_port`, `serial_devices` or `baud`.

    The scenario's time 0 is the first whole second after set-up, and its PMUs go on past its `duration_s`.
    What `tap` returns for a stream is served in its place.
    """
    if duration_s is not None and not 0 < duration_s < 1e9:
        raise InputError(f"--duration is a number of seconds above zero, not {duration_s:g}")
    loaded = load_scenario(scenario)
    try:
        pace = checked_speed(speed)
        world = Emulation(loaded, seed, one_stream=one_stream)
        world.duration_s, world.real_time = duration_s, pace != "max" and pace <= 1
        count = 1 if world.one_stream else loaded.pmu_count
        transports = transports_for(transport, count, port=port, **where)
        if loaded.start is None:
            world.start_ns = ((time.time_ns() + loaded.pmu_count * _SET_UP_NS) // NS_PER_S + 1) * NS_PER_S
        streams = [tap(stream) if tap else stream for stream in world.streams]
        server, on_start = _server_for(world, pace, on_notice)
        with server:
            if duration_s is not None:
                linger_ns = 0 if pace in ("max", 1) else round(LINGER_NS * float(pace))
                server.until_ns = world.start_ns + round(duration_s * NS_PER_S) + linger_ns
            outlets = [server.add(*pair, on_start=on_start) for pair in zip(streams, transports, strict=True)]
            served = Served(world, server, outlets)
            try:
                yield served
            finally:
                served.controls.end()
    except ServeError as error:
        raise InputError(str(error)) from None


def _server_for(
    world: Emulation, speed: Speed, on_notice: Callable[[str], None] | None
) -> tuple[BaseServer, Callable[[], None] | None]:
    if speed != 1:
        return waiting_server(speed, world.start_ns, len(world.streams), on_notice)
    timeline = WallTime() if world.scenario.start is None else WallTime(world.start_ns - NS_PER_S)
    return Server(timeline, on_notice=on_notice), None


@contextmanager
def serve(
    scenario: ScenarioLike = None,
    *,
    seed: int | None = None,
    transport: TransportKind = "tcp",
    host: str = LOOPBACK,
    port: int = 0,
    one_stream: bool = False,
    speed: Speed = 1.0,
    duration_s: float | None = None,
) -> Iterator[Served]:
    """Serve a scenario's PMUs in the background for the length of a `with` block.

    Args:
        scenario: A file, a built-in name, or a mapping of a file's keys. None is the default scenario.
        seed: Replaces the scenario's seed.
        transport: How the frames are sent, as for `pmu-hil serve --transport`.
        host: The address to listen on.
        port: The first PMU's port; the others follow it. 0 takes free ones.
        one_stream: Send all the PMUs in one stream, as a concentrator does.
        speed: Times the pace of the wall clock, or "max" for that of the slowest client. At any speed but
            1, the scenario starts when the first client turns its data on.
        duration_s: Close the ports after this much of the scenario's time. None goes on for ever.

    Returns:
        A context manager. Its object has `urls`, `time_s`, `pmu`, `set_frequency` and `truth`.

    Raises:
        InputError: The scenario or an argument is wrong, or a port cannot be opened.
    """
    with open_ports(
        scenario,
        seed=seed,
        transport=transport,
        host=host,
        port=port,
        one_stream=one_stream,
        speed=speed,
        duration_s=duration_s,
    ) as served:
        running = BackgroundServer(served.server)
        try:
            yield served
        finally:
            running.stop()
