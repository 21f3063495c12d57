"""One live source over all its reconnections: bytes are gathered as they come, and decoded in blocks."""

import socket
from array import array
from collections.abc import Callable, Sequence

import numpy as np

from hil.errors import BenchError
from hil.sources.client.address import Address
from hil.sources.client.dialogue import NEVER_NS, Dialogue
from hil.sources.client.links import Destination, DeviceLink, link_for
from hil.sources.client.senders import Datagram, FirstSender
from hil.sources.client.traffic import Route, Traffic
from hil.sources.streams.channels import StationNames
from hil.sources.streams.fleet_block import FleetBlock
from hil.sources.streams.reader import StreamReader
from pmu_emulator.c37118 import Configuration, Event
from pmu_emulator.serving.errors import ServeError
from pmu_emulator.serving.reactor import Reactor
from pmu_emulator.serving.sockets import resolve, url_place
from pmu_emulator.timing import NS_PER_S, Timeline

FIRST_RETRY_NS = NS_PER_S // 10
LONGEST_RETRY_NS = 5 * NS_PER_S
_CONNECT_RETRY_S = 2.0  # for a server that is just starting
_GATHERED_BYTES = 256 * 1024  # more is decoded at once, so that a flood cannot fill memory between turns


class Connection:
    """The owner polls the reactor, and calls `decode` and `check_time` now and then."""

    def __init__(
        self,
        address: Address,
        reactor: Reactor,
        timeline: Timeline,
        *,
        names: StationNames | None = None,
        configurations: Sequence[Configuration] = (),
        on_traffic: Callable[[Traffic], None] | None = None,
        number: int = 0,
    ) -> None:
        self.address, self._number = address, number  # among the devices at a port that listens
        self.device_host: str | None = None  # of one that came to us
        self.dialogue = Dialogue(address, configurations)
        self.reader = StreamReader(
            address.url,
            configurations=configurations,
            names=names,
            idcode=address.idcode,
            on_event=self._hear,
        )
        self.link: DeviceLink | None = None
        self.complaint: str | None = None  # why the last attempt failed, until data comes again
        self.has_given_data = False
        self.interruptions = 0
        self._quiet_s = 0.0
        self._reactor, self._timeline, self._on_traffic = reactor, timeline, on_traffic
        self._destination = destination_of(address)
        self._deadline_ns = 0  # of the next attempt, or of the one in progress
        self._retry_ns = FIRST_RETRY_NS
        self._gathered = bytearray()
        self._reads = array("q")  # the size and the time of each, by turns
        self._only_gathers = False  # `received` has nothing else to do
        self._blocks: list[FleetBlock] = []
        self._takes_stored = False  # once the device has had its chance to send its own configuration
        self._sender = FirstSender()

    @property
    def deadline_ns(self) -> int:
        return self.dialogue.deadline_ns if self.link and self.link.is_open else self._deadline_ns

    @property
    def notes(self) -> list[str]:
        """What the counts do not tell."""
        notes = self.reader.warnings
        if self._sender.left_out:
            notes.append(
                f"{self.address.url}: a second sender, {url_place(*self._sender.left_out)}, uses the same "
                "UDP port. Only the first one heard is read, and it may not be the device that was asked."
            )
        if outage := self._outage():
            origin = f" from {self.reader.sender}" if self.reader.sender else ""
            notes.append(f"{self.address.url}{origin} {outage}.")
        return notes

    def _outage(self) -> str | None:
        """Loss is counted between frames, so an outage that has not ended must be told in words."""
        times = "once" if self.interruptions == 1 else f"{self.interruptions} times"
        if self.interruptions and self.complaint:
            return f"was interrupted {times}, and is still out: {self.complaint}"
        if self._quiet_s:
            return f"has been silent for the last {self._quiet_s:.1f} s"
        return f"was interrupted {times}, and came back" if self.interruptions else None

    def reason_to_give_up(self, waited_s: float, duration_s: float | None) -> str | None:
        """Asked while no data has come yet."""
        is_over = self.link is None and waited_s >= min(_CONNECT_RETRY_S, self.address.timeout_s)
        return self.complaint if is_over else None

    def open(self) -> None:
        """Raises ServeError where this machine's own port cannot be had."""
        self._deadline_ns = self._timeline.now_ns() + round(self.address.timeout_s * NS_PER_S)
        self.link = link_for(self.address, self._reactor, self)
        try:
            self.link.open(self._destination)
        except OSError as error:
            self.broke(error)

    def attach(self, link: DeviceLink, route: Route) -> None:
        """In place of `open`, for a device that came to us."""
        self.link, self.complaint = link, self.complaint if self.has_given_data else None
        self.device_host, self.reader.sender = route.device[0], url_place(*route.device)
        link.begin(route)

    def check_time(self) -> None:
        now_ns = self._timeline.now_ns()
        if now_ns < self.deadline_ns:
            return
        if self.link is None:
            try:
                self.open()
            except ServeError as error:
                self.give_up(str(error))
        elif not self.link.is_open:
            self.give_up(
                f"no answer from {self.address.host} in {self.address.timeout_s:g} s; "
                "check the address, the cable and any firewall"
            )
        else:
            self.expire()

    def expire(self) -> None:
        """Stop waiting for the device's answer."""
        complaint = self.dialogue.expire(self._timeline.now_ns())
        self._speak()
        if complaint is None:
            return
        if self.address.is_spontaneous:  # nothing to reconnect
            self._record(self.diagnosis())
            self.dialogue.begin(self._timeline.now_ns())
        else:
            self.give_up(self.diagnosis())

    def decode(self) -> list[FleetBlock]:
        """All that has come since the last call."""
        self._digest()
        self._speak()
        self._quiet_s = self.dialogue.quiet_s(self._timeline.now_ns())
        blocks, self._blocks = self._blocks, []
        return blocks

    def give_up(self, complaint: str) -> None:
        """Close, and try again after a wait that doubles with each failure in a row."""
        self._digest()
        self._blocks += self.reader.restart()
        # A device that comes to us may say all that it has, and leave, before it is asked.
        self.has_given_data |= self.address.listens and self.dialogue.last_data_ns is not None
        self._record(complaint)
        self.dialogue.broke()
        if self.link:
            self.link.close()
        self.link = None
        self._deadline_ns = NEVER_NS if self.address.listens else self._timeline.now_ns() + self._retry_ns
        self._retry_ns = min(2 * self._retry_ns, LONGEST_RETRY_NS)

    def close(self) -> None:
        try:
            self.dialogue.finish(self._timeline.now_ns())
            self._speak()
        finally:
            if self.link:
                self.link.close()
            self.link = None

    def opened(self) -> None:
        if not self.address.is_spontaneous:
            self.reader.forget_configurations()
            self._takes_stored = True
            self._sender.reset()
        self.dialogue.begin(self._timeline.now_ns())
        self._speak()

    def received(self, data: bytes, route: Route) -> None:
        """Called for every frame of every source, so the usual case touches little memory."""
        if self._only_gathers and len(self._gathered) < _GATHERED_BYTES:
            self._gathered += data
            self._reads.append(len(data))
            self._reads.append(self._timeline.now_ns())
            return
        if not (self.address.udp_port and route.protocol == "udp"):
            self.received_at(data, route, self._timeline.now_ns())
            return
        datagram = Datagram(data, route.device, self._timeline.now_ns())
        for each in self._sender.pick(datagram, self.dialogue.is_asking):
            self.received_at(each.data, route._replace(device=each.origin), each.time_ns)

    def received_at(self, data: bytes, route: Route, time_ns: int) -> None:
        if self._on_traffic:
            self._on_traffic(Traffic(self.address.url, time_ns, data, True, *route, self._number))
        if self.address.udp_port and route.protocol == "tcp":
            self._digest()
            self._blocks += self.reader.feed_answers(data)
            self._speak()
            return
        self._gathered += data
        self._reads.extend((len(data), time_ns))
        if not self._is_steady() or len(self._gathered) >= _GATHERED_BYTES:
            self._digest()
            self._speak()

    def commands_closed(self) -> None:
        self._digest()
        self.dialogue.commands_closed(self._timeline.now_ns())
        self._speak()

    def broke(self, error: OSError | None) -> None:
        self._digest()
        # Windows reports a datagram that found nobody as a reset.
        undelivered = self.address.scheme == "udp" and isinstance(error, ConnectionResetError)
        if undelivered or isinstance(error, ConnectionRefusedError):
            place = f"{self.address.scheme.upper()} port {self.address.port} of {self.address.host}"
            other_way = ", or add mode=listen if it sends unasked" if self.address.scheme == "udp" else ""
            self.give_up(
                f"connection refused: nothing listens on {place}; "
                f"check the port, and that the device or `pmu-hil serve` is running{other_way}"
            )
        elif self.address.scheme == "serial":
            self.give_up("the serial port has failed; check its cable")
        elif error is None or isinstance(error, ConnectionError):
            self.give_up(self.diagnosis(hung_up=True))
        else:
            self.give_up(f"{error.strerror or error}; check the address and the network")

    def diagnosis(self, hung_up: bool = False) -> str:
        """Why no data comes. Garbage is reported only once it ends, so it is ended first."""
        self._digest()
        self._blocks += self.reader.restart()
        return self.dialogue.complaint(hung_up)

    def _is_steady(self) -> bool:
        """Whether what comes can wait for its turn to be decoded."""
        return self.dialogue.flowing and not self.dialogue.is_asking

    def _record(self, complaint: str) -> None:
        self.interruptions += self.has_given_data and self.complaint is None
        self.complaint, self._only_gathers = complaint, False

    def _hear(self, event: Event) -> None:
        self.dialogue.receive(event, self._timeline.now_ns())
        if self.dialogue.flowing:
            self.has_given_data, self.complaint, self._retry_ns = True, None, FIRST_RETRY_NS

    def _digest(self) -> None:
        if self._gathered:
            data, reads = bytes(self._gathered), np.frombuffer(self._reads, np.int64)
            self._gathered, self._reads = bytearray(), array("q")
            self._blocks += self.reader.feed_packets(data, reads[::2].cumsum(), reads[1::2])

    def _speak(self) -> None:
        if self._takes_stored and self.dialogue.streaming:
            self._takes_stored = False
            self._blocks += self.reader.assume_stored_configurations()
        if self.reader.awaits_configuration:
            self.dialogue.doubt_configuration(self._timeline.now_ns())
        self._only_gathers = self._is_steady() and not (self._on_traffic or self.address.udp_port)
        while self.dialogue.outbox and (link := self.link) and link.is_open:
            command, now_ns = self.dialogue.outbox.pop(0), self._timeline.now_ns()
            try:
                link.send(command)
            except OSError as error:
                # Frames may still wait in the socket; reading them will come upon the failure too.
                if link.route.protocol == "udp":
                    self.broke(error)
                return
            self.reader.feed_commands(command, now_ns)
            if self._on_traffic:
                self._on_traffic(Traffic(self.address.url, now_ns, command, False, *link.route, self._number))


def destination_of(address: Address) -> Destination:
    if address.scheme == "serial":
        return socket.AF_UNSPEC, None
    try:
        return resolve(address.host, address.port)
    except (OSError, UnicodeError):
        raise BenchError(
            f"{address.url}: the host name {address.host!r} is unknown; "
            "check its spelling, or give an IP address"
        ) from None
