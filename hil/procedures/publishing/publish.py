"""`hil.publish`: the caller's own phasors, analogs and digitals as C37.118 streams."""

import threading
import time
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager

import numpy as np
from numpy.typing import ArrayLike

from hil.errors import BenchError, InputError
from hil.parsing.toml import parse_model
from hil.procedures.publishing.values import ByStation, Declaration, check_stations, packed, packed_absent
from hil.scenario.faults import Faults, FaultsLike
from pmu_emulator.c37118 import CodecError, Configuration, Stamp, encode
from pmu_emulator.c37118.envelope import FrameType, wrap
from pmu_emulator.phasor_level.wire import data_rate
from pmu_emulator.serving.background import BackgroundServer
from pmu_emulator.serving.errors import ServeError
from pmu_emulator.serving.pushed import PushedStream
from pmu_emulator.serving.server import Server
from pmu_emulator.serving.transports import LOOPBACK, TransportKind, transports_for
from pmu_emulator.timing import NS_PER_S

_HEADER = "Values published with pmu-hil"
_FRAMES_TO_CATCH_UP = 2  # a caller that is further behind the clock has missed those frames
_POLL_S = 0.001
_LAST_FRAMES_S = 2.0
_LATEST_NS = (2**32 - 1) * NS_PER_S
_EARLIEST_NS = _LATEST_NS // 1000  # any time in microseconds, given by mistake, is earlier


class Publisher:
    """Streams that are being published.

    Attributes:
        urls: A SOURCE for each station, in their order; or that of the one stream.
    """

    def __init__(self, server: Server, streams: Sequence[PushedStream], lossless: bool) -> None:
        self._server, self._streams, self._lossless = server, streams, lossless
        self.urls = [stream.outlet.url for stream in streams]
        self._stream_of = {pmu.station: stream for stream in streams for pmu in stream.configuration.pmus}
        rate = streams[0].configuration.data_rate
        self._frames, self._in_ns = (rate, NS_PER_S) if rate > 0 else (1, -rate * NS_PER_S)
        self._last_frame = dict.fromkeys(streams, -1)  # counted from 1970
        self._sending = threading.Lock()

    def send(
        self,
        values: Mapping[str, ArrayLike],
        time_ns: int | None = None,
        *,
        frequency_hz: float | Mapping[str, float] | None = None,
        rocof_hz_s: float | Mapping[str, float] = 0.0,
        analogs: Mapping[str, ArrayLike] | None = None,
        digitals: Mapping[str, ArrayLike] | None = None,
        stat: int | Mapping[str, int] = 0,
    ) -> int:
        """Send one frame of each of these stations, at once.

        Args:
            values: By station, a complex RMS value for each channel: in their order, or by name in a
                mapping or a pandas Series. A station that is left out sends nothing, or in one stream is
                flagged absent.
            time_ns: The stamp, in Unix time. None takes the stream's next reporting instant, or the present
                one if the caller has fallen more than two frames behind the clock.
            frequency_hz: For all stations, or by station. None is the nominal frequency.
            rocof_hz_s: For all stations, or by station.
            analogs: By station, a number for each of its analogs. Those left out are sent as NaN.
            digitals: By station, True or False for each of its digitals.
            stat: The STAT word, for all stations or by station.

        Returns:
            The stamp, in nanoseconds.

        Raises:
            InputError: A station, a value or the number of values is wrong, and nothing was sent; or the
                `with` block has ended.
        """
        check_stations("values", values, self._stream_of)
        if not values:
            raise InputError(f"values: give at least one of {', '.join(self._stream_of)}")
        if time_ns is not None and not (
            isinstance(time_ns, int | np.integer) and _EARLIEST_NS < time_ns < _LATEST_NS
        ):
            raise InputError(f"time_ns is a whole number of nanoseconds since 1970, not {time_ns!r:.40}")
        streams = list(dict.fromkeys(self._stream_of[station] for station in values))
        nominal_hz = streams[0].configuration.pmus[0].nominal_hz
        columns = [
            self._by_station("frequency_hz", frequency_hz, values, nominal_hz),
            self._by_station("rocof_hz_s", rocof_hz_s, values, 0.0),
            self._by_station("analogs", analogs, values, None),
            self._by_station("digitals", digitals, values, None),
            self._by_station("stat", stat, values, 0),
        ]
        with self._sending:
            stamp_ns = self._instant_ns(self._next_frame(streams)) if time_ns is None else int(time_ns)
            frames = [_encoded(stream.configuration, stamp_ns, values, columns) for stream in streams]
            for stream, frame in zip(streams, frames, strict=True):
                self._push(stream, frame, stamp_ns)
        return stamp_ns

    def wait(self) -> int:
        """Sleep until the next reporting instant, to keep a loop in step with the clock.

        Returns:
            That instant, in nanoseconds of Unix time.
        """
        instant_ns = self._instant_ns(self._next_frame(self._streams, early=True))
        time.sleep(max(0, instant_ns - time.time_ns()) / NS_PER_S)
        return instant_ns

    def wait_for_clients(self, timeout_s: float | None = None) -> None:
        """Return once every stream has a client with its data on. What is sent earlier is not kept.

        Args:
            timeout_s: How long to wait. None is for ever.

        Raises:
            BenchError: A stream had no client in that time.
        """
        began_s = time.monotonic()
        while unheard := [stream.outlet.url for stream in self._streams if not stream.outlet.listeners]:
            if timeout_s is not None and time.monotonic() - began_s > timeout_s:
                raise BenchError(f"no client turned on the data of {unheard[0]} within {timeout_s:g} s")
            time.sleep(_POLL_S)

    def _by_station(self, argument: str, given: object, stations: ByStation, default: object) -> ByStation:
        if given is None or not (isinstance(given, Mapping) or default is None):
            return dict.fromkeys(stations, default if given is None else given)
        check_stations(argument, given, self._stream_of)
        assert isinstance(given, Mapping)
        if unsent := given.keys() - stations.keys():
            raise InputError(f"{argument}: {min(unsent)} is not in values, so it sends no frame")
        return dict.fromkeys(stations, default) | dict(given)

    def _next_frame(self, streams: Sequence[PushedStream], *, early: bool = False) -> int:
        present = time.time_ns() * self._frames // self._in_ns
        following = max(self._last_frame[stream] for stream in streams) + 1
        return following if following >= present - _FRAMES_TO_CATCH_UP else present + int(early)

    def _instant_ns(self, frame: int) -> int:
        """To the microsecond, as the wire has it."""
        return (frame * self._in_ns // self._frames + 500) // 1000 * 1000

    def _push(self, stream: PushedStream, frame: bytes, stamp_ns: int) -> None:
        if stream.outlet.closed:
            raise InputError("the publishing has ended; call send inside the `with` block")
        stream.push(stream.configuration, [frame], stamp_ns)
        self._last_frame[stream] = (stamp_ns * self._frames + self._in_ns // 2) // self._in_ns
        while self._lossless and self._has_unsent(stream):
            time.sleep(_POLL_S)

    def _has_unsent(self, stream: PushedStream) -> bool:
        with self._server.paused():
            return bool(stream.outlet.unsent_bytes)


def _encoded(
    configuration: Configuration, stamp_ns: int, values: ByStation, columns: list[ByStation]
) -> bytes:
    body = b"".join(
        packed(pmu, values[pmu.station], *(column[pmu.station] for column in columns))
        if pmu.station in values
        else packed_absent(pmu)
        for pmu in configuration.pmus
    )
    return wrap(FrameType.DATA, configuration.version, configuration.idcode, Stamp.at(stamp_ns), body)


@contextmanager
def publish(
    stations: Mapping[str, Sequence[str]],
    *,
    rate: float = 30,
    nominal_hz: int = 60,
    port: int = 0,
    host: str = LOOPBACK,
    transport: TransportKind = "tcp",
    analogs: Mapping[str, Sequence[str]] | None = None,
    digitals: Mapping[str, Sequence[str]] | None = None,
    idcode: int = 1,
    one_stream: bool = False,
    faults: FaultsLike | None = None,
    lossless: bool = False,
) -> Iterator[Publisher]:
    """Serve your own values as PMUs, for the length of a `with` block.

    Args:
        stations: The names of each station's phasors. One that begins with I is a current.
        rate: The frames a second that the configuration states. The caller keeps the pace.
        nominal_hz: 50 or 60.
        port: The first station's port; the others follow it. 0 takes free ones.
        host: The address to listen on.
        transport: How the frames are sent, as for `pmu-hil serve --transport`.
        analogs: By station, the names of its analog values.
        digitals: By station, the names of its status bits.
        idcode: The first station's; the others count up from it.
        one_stream: Send all the stations in one stream, as a concentrator does.
        faults: A faults file, or a mapping of its keys, to lay over the values.
        lossless: `send` waits for a slow TCP client, which is otherwise dropped.

    Returns:
        A context manager. Its object has `urls`, `send`, `wait` and `wait_for_clients`.

    Raises:
        InputError: An argument or the faults file is wrong, or a port cannot be opened.
    """
    names = {"stations": stations, "analogs": analogs or {}, "digitals": digitals or {}}
    declared = parse_model(
        names | {"rate": rate, "nominal_hz": nominal_hz, "idcode": idcode}, Declaration, "publish"
    )
    pmus = declared.pmus()
    groups = [tuple(pmus)] if one_stream else [(pmu,) for pmu in pmus]
    configurations = [Configuration(group[0].idcode, group, data_rate(declared.rate)) for group in groups]
    laid = None if faults is None else Faults(faults)
    if lossless and transport != "tcp":
        raise InputError("lossless needs TCP, which alone tells how fast a client reads")
    try:
        for configuration in configurations:
            encode(configuration)
            if laid:
                laid.check_stream(configuration)
    except CodecError as error:
        raise InputError(f"publish: {error}") from None
    if laid:
        laid.check_stations()
    try:
        transports = transports_for(transport, len(configurations), host=host, port=port)
        with Server() as server:
            streams = [
                PushedStream(server, *pair, _HEADER, laid.stream_overlay() if laid else None)
                for pair in zip(configurations, transports, strict=True)
            ]
            running = BackgroundServer(server)
            try:
                yield Publisher(server, streams, lossless)
                _let_the_last_frames_leave(running, streams)
            finally:
                running.stop()
    except ServeError as error:
        raise InputError(str(error)) from None


def _let_the_last_frames_leave(running: BackgroundServer, streams: Sequence[PushedStream]) -> None:
    """Those that a fault delays, however long, and then those that a client has yet to take."""
    deadline_s = time.monotonic() + _LAST_FRAMES_S
    while True:
        with running.server.paused():
            is_delaying = any(stream.is_delaying for stream in streams) and not running.wait(0)
            unsent = [stream.outlet.url for stream in streams if stream.outlet.unsent_bytes]
        if is_delaying:
            deadline_s = time.monotonic() + _LAST_FRAMES_S
        elif not unsent:
            return
        elif time.monotonic() > deadline_s:
            lost = f"a client of {unsent[0]} had stopped reading, and did not get the last frames"
            warnings.warn(lost, RuntimeWarning, stacklevel=4)
            return
        time.sleep(_POLL_S)
