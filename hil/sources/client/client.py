"""Reads any number of live sources in one thread."""

from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Self

from hil.errors import BenchError, InputError
from hil.sources.client.address import Address, parse_url
from hil.sources.client.connection import Connection
from hil.sources.client.dialogue import NEVER_NS
from hil.sources.client.listening_port import ListeningPort
from hil.sources.client.traffic import Traffic
from hil.sources.streams.channels import StationNames
from hil.sources.streams.fleet_block import FleetBlock
from hil.sources.streams.health import StreamHealth
from hil.sources.streams.samples import Samples, Station
from pmu_emulator.c37118 import Configuration
from pmu_emulator.serving.errors import ServeError
from pmu_emulator.serving.reactor import Reactor
from pmu_emulator.serving.sockets import allow_sockets
from pmu_emulator.timing import NS_PER_S, Timeline, WallTime

MAX_SOURCES = 10_000
# Decoding costs by the call, so each source is decoded once a round, and a round grows with their number.
_SHORTEST_ROUND_NS = 50_000_000
_ROUND_NS_A_SOURCE = 2_000_000
_LONGEST_ROUND_NS = 2 * NS_PER_S
_SOURCES_A_TURN = 16


class Client:
    """It reads only during `connect`, `stream` and `read`. Only `stop` may come from another thread."""

    def __init__(
        self,
        urls: Sequence[str],
        *,
        configurations: Iterable[Configuration] = (),
        on_traffic: Callable[[Traffic], None] | None = None,
        timeline: Timeline | None = None,
        waits_for_data: bool = True,
        decodes_in_turns: bool = True,
    ) -> None:
        addresses = [parse_url(url) for url in ([urls] if isinstance(urls, str) else urls)]
        if not 1 <= len(addresses) <= MAX_SOURCES:
            raise InputError(f"a client takes 1 to {MAX_SOURCES:,} sources, not {len(addresses):,}")
        url, count = Counter(address.url for address in addresses).most_common(1)[0]
        if count > 1:
            raise InputError(f"{url} is given {count} times; give each source once")
        self.timeline = timeline or WallTime()
        self._reactor = Reactor()
        self._turns: deque[Connection] = deque()
        self._turn_ns, self._next_turn_ns = _SHORTEST_ROUND_NS, 0
        self._names, self._stored, self._on_traffic = StationNames(), tuple(configurations), on_traffic
        try:
            self._sources = [
                ListeningPort(each, self._reactor, self.timeline, partial(self._add_connection, each))
                if each.listens
                else self._add_connection(each)
                for each in addresses
            ]
        except BenchError:
            self._reactor.close()
            raise
        self._ports = [each for each in self._sources if isinstance(each, ListeningPort)]
        self._blocks: deque[FleetBlock] = deque()
        self._opened = self._stopping = False
        self._waits_for_data = waits_for_data
        self._decodes_in_turns = decodes_in_turns  # needless if each `read` is short, since its end decodes

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def connections(self) -> list[Connection]:
        """One for each device, in the order of the sources."""
        return [
            connection
            for source in self._sources
            for connection in (source.connections if isinstance(source, ListeningPort) else [source])
        ]

    @property
    def stations(self) -> tuple[Station, ...]:
        return tuple(station for connection in self.connections for station in connection.reader.stations)

    @property
    def notes(self) -> list[str]:
        """A sentence for each source that was interrupted or has fallen silent, and for values in doubt."""
        return [note for connection in self.connections for note in connection.notes]

    @property
    def complaints(self) -> dict[str, str | None]:
        """By URL, why a source is out; None while any device of it gives data, or may yet."""
        reasons: dict[str, list[str | None]] = {}
        for connection in self.connections:
            reasons.setdefault(connection.address.url, []).append(connection.complaint)
        return {url: each[-1] if all(each) else None for url, each in reasons.items()}

    def health(self) -> list[StreamHealth]:
        return [entry for connection in self.connections for entry in connection.reader.health()]

    def connect(self, duration_s: float | None = None) -> None:
        """Return once every source has given data; raise BenchError with the reason if one does not.

        `duration_s` shortens the minute for which a spontaneous stream's configuration is awaited.
        Without `waits_for_data` it returns at once, and a source that is out is tried again and again.
        """
        try:
            self._open()
            start_ns = self.timeline.now_ns()
            waiting = self._sources if self._waits_for_data else []
            while not self._stopping and (waiting := [each for each in waiting if not each.has_given_data]):
                waited_ns = self.timeline.now_ns() - start_ns
                for each in waiting:
                    if complaint := each.reason_to_give_up(waited_ns / NS_PER_S, duration_s):
                        raise BenchError(f"{each.address.url}: {complaint}")
                self._work(NEVER_NS)
        except ServeError as error:
            raise InputError(str(error)) from None

    def stream(self, duration_s: float | None = None) -> Iterator[Samples]:
        return (samples for block in self._stream(duration_s) for samples in block.split())

    def _stream(self, duration_s: float | None) -> Iterator[FleetBlock]:
        """The duration counts from when every source has given data."""
        self.connect(duration_s)
        end_ns = NEVER_NS if duration_s is None else self.timeline.now_ns() + round(duration_s * NS_PER_S)
        while not self._stopping and self.timeline.now_ns() < end_ns:
            self._work(end_ns)
            while self._blocks:
                yield self._blocks.popleft()
        self._stopping = False
        self._reactor.poll()
        for connection in self.connections:
            self._blocks += connection.decode()
        while self._blocks:
            yield self._blocks.popleft()

    def read(self, duration_s: float) -> list[Samples]:
        return list(self.stream(duration_s))

    def read_blocks(self, duration_s: float) -> list[FleetBlock]:
        return list(self._stream(duration_s))

    def stop(self) -> None:
        self._stopping = True
        self._reactor.wake()

    def close(self) -> None:
        for connection in self.connections:
            connection.close()
        for port in self._ports:
            port.close()
        self._reactor.close()

    def _open(self) -> None:
        if not self._opened:
            self._opened = True
            allow_sockets(sum(2 if each.address.udp_port else 1 for each in self._sources))
            for source in self._sources:
                source.open()

    def _add_connection(self, address: Address, number: int = 0) -> Connection:
        connection = Connection(
            address,
            self._reactor,
            self.timeline,
            names=self._names,
            configurations=self._stored,
            on_traffic=self._on_traffic,
            number=number,
        )
        self._turns.append(connection)
        count = len(self._turns)
        self._turn_ns = min(max(_SHORTEST_ROUND_NS, _ROUND_NS_A_SOURCE * count), _LONGEST_ROUND_NS) // count
        return connection

    def _work(self, end_ns: int) -> None:
        self._reactor.wait(self.timeline, min(self._next_turn_ns, end_ns))
        now_ns = self.timeline.now_ns()
        if not self._turns:  # no device has come yet
            self._next_turn_ns = now_ns + self._turn_ns
        if now_ns >= self._next_turn_ns:
            for port in self._ports:
                port.check_time()
        self._next_turn_ns = max(self._next_turn_ns, now_ns - self._turn_ns * len(self._turns))
        for _ in range(min(_SOURCES_A_TURN, len(self._turns))):
            if now_ns < self._next_turn_ns:
                break
            self._next_turn_ns += self._turn_ns
            self._turns.rotate(-1)
            if self._decodes_in_turns or now_ns >= self._turns[-1].deadline_ns:
                self._blocks += self._turns[-1].decode()
            self._turns[-1].check_time()
