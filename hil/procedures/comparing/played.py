"""A scenario that is served to the system under test, and the frames that it sends."""

import time
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager

from hil.errors import BenchError
from hil.procedures.closed_loop.serve import Served, open_ports
from hil.procedures.comparing.coverage import CONNECTING_S
from hil.procedures.comparing.feeds import Batch
from hil.procedures.comparing.wording import listed
from hil.scenario.files import ScenarioLike, load_scenario
from hil.sources.opening import ReadOptions, Sources, open_sources
from hil.sources.streams.channels import StationNames
from hil.sources.streams.fleet_block import FleetBlock, split_all
from hil.sources.streams.reader import StreamReader
from pmu_emulator.c37118 import encode
from pmu_emulator.device import Device, Frames, Output, Reconfigured
from pmu_emulator.serving.background import BackgroundServer
from pmu_emulator.serving.base import NEVER_NS
from pmu_emulator.serving.outlet import Outlet
from pmu_emulator.serving.server import Server
from pmu_emulator.timing import NS_PER_S

_PATIENCE_S, _RETRY_S = 60, 0.2  # for the system's output to answer
_LAST_FRAMES_S = 2  # after the last frame has been sent, for the system's wait
_NOTICED_LATENESS_MS = 10


class TappedDevice:
    """Keeps what a device sends. A second client would instead miss some frames after each cut link."""

    def __init__(self, device: Device, names: StationNames) -> None:
        self.configuration, self.header = device.configuration, device.header
        self.reader = StreamReader(names=names)
        self.reader.feed(encode(device.configuration))
        self.last_ns = 0  # when the last frame that is made leaves
        self._device = device
        self._made: deque[tuple[int | None, bytes]] = deque()  # a configuration has no time
        self._taken = 0
        self._unheard: int | None = None  # how many frames left before the first client came

    def advance(self, until_ns: int) -> Sequence[Output]:
        outputs = self._device.advance(until_ns)
        for output in outputs:
            if isinstance(output, Frames):
                self._made.extend(zip(output.send_ns, output.frames, strict=True))
                self.last_ns = output.send_ns[-1]
            elif isinstance(output, Reconfigured):
                self._made.append((None, encode(output.configuration)))
        return outputs

    def leave_by(self, outlet: Outlet) -> None:
        self._outlet = outlet
        outlet.when_started(self._hear)

    def take(self, connected_ns: int, ahead_ns: int) -> list[FleetBlock]:
        """What has left. A frame that nobody listened to is lost only from `connected_ns` on."""
        gone, unheard = self._outlet.frames, self._unheard
        frames, left_ns = [], []
        while self._taken < gone:
            send_ns, frame = self._made.popleft()
            self._taken += send_ns is not None
            if send_ns is None or send_ns >= connected_ns or (unheard is not None and self._taken > unheard):
                frames.append(frame)
                left_ns.append((send_ns or 0) - ahead_ns)
        return self.reader.feed_chunks(frames, left_ns)

    def _hear(self) -> None:
        self._unheard = self._outlet.frames


class PlayedScenario:
    def __init__(self, served: Served, devices: Sequence[TappedDevice], duration_s: float) -> None:
        assert isinstance(served.server, Server)
        self.served, self.duration_s, self.has_ended = served, duration_s, False
        self._server, self._devices = served.server, devices
        self._server.until_ns = NEVER_NS  # frames that a link delays leave after the end
        for device, outlet in zip(devices, self._server.outlets, strict=True):
            device.leave_by(outlet)

    @property
    def notes(self) -> list[str]:
        notes, late_ms = [], self._server.lateness.percentile_ms(99)
        if late_ms > _NOTICED_LATENESS_MS:
            notes.append(
                f"This machine was busy, and sent 1 % of the frames {late_ms:.0f} ms late or more. "
                "The delays include that."
            )
        if self.duration_s < (whole_s := self.served.world.scenario.duration_s):
            notes.append(f"Only {self.duration_s:g} s of the scenario's {whole_s} s were played.")
        return notes

    def connect(self, urls: Sequence[str], options: ReadOptions | None) -> Sources:
        """A concentrator may have no output until it has found its inputs."""
        deadline_s = time.monotonic() + min(_PATIENCE_S, self.duration_s)
        while True:
            try:
                return open_sources(urls, options=options)
            except BenchError as error:
                if time.monotonic() > deadline_s:
                    raise BenchError(
                        f"{error}. Is the system set to read {listed(self.served.urls)}?"
                    ) from None
                time.sleep(_RETRY_S)

    def beside(self, received: Iterable[Batch]) -> Iterator[Batch]:
        """Adds the frames that were sent, until the last of them has had time to come back."""
        world, now_ns = self.served.world, self._server.timeline.now_ns
        ahead_ns = now_ns() - time.time_ns() if world.scenario.start else 0  # it then has a time of its own
        connected_ns = world.start_ns + round(min(CONNECTING_S, self.duration_s / 4) * NS_PER_S)
        end_ns = world.start_ns + round(self.duration_s * NS_PER_S)
        for batch in received:
            blocks = [block for device in self._devices for block in device.take(connected_ns, ahead_ns)]
            yield [(samples, True) for samples in split_all(blocks)] + batch
            if now_ns() > max(end_ns, *(each.last_ns for each in self._devices)) + _LAST_FRAMES_S * NS_PER_S:
                self.has_ended = True
                break
        yield [(samples, True) for device in self._devices for samples in split_all(device.reader.restart())]


@contextmanager
def played(
    scenario: ScenarioLike, duration_s: float | None, host: str, port: int
) -> Iterator[PlayedScenario]:
    loaded, names = load_scenario(scenario), StationNames()
    duration_s = duration_s or loaded.duration_s
    devices: list[TappedDevice] = []

    def tapped(device: Device) -> Device:
        devices.append(TappedDevice(device, names))
        return devices[-1]

    with open_ports(loaded, host=host, port=port, duration_s=duration_s, tap=tapped) as served:
        play = PlayedScenario(served, devices, duration_s)
        running = BackgroundServer(served.server)
        try:
            yield play
        finally:
            running.stop()
