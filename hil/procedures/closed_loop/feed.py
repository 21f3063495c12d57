"""From emulated PMUs to the estimator's windows. Only C37.118 bytes pass between them."""

from collections.abc import Collection, Generator, Iterable, Iterator

from estimator.interface import Window
from hil.diagnosis.channels import ChannelPlan
from hil.diagnosis.stamps import StampCheck
from hil.errors import BenchError
from hil.scenario.emulation import Emulation
from hil.sources.client.loopback import Loopback
from hil.sources.streams.fleet_block import split_all
from hil.sources.streams.health import StreamHealth
from hil.sources.streams.reader import StreamReader
from hil.sources.streams.samples import Samples
from hil.sources.streams.windows import Aligner
from pmu_emulator.device import Frames
from pmu_emulator.serving.errors import ServeError
from pmu_emulator.timing import NS_PER_S, VirtualTime, WallTime

_BLOCK_NS = 10 * NS_PER_S


class Feed:
    """One pass over a run. The counts are final when the windows have ended."""

    def __init__(self, world: Emulation, plan: ChannelPlan | None = None) -> None:
        self._world, self._plan = world, plan or ChannelPlan()
        wait_s = world.scenario.estimator.wait_s
        self._end_ns = world.start_ns + round((world.scenario.duration_s + wait_s) * NS_PER_S)
        self.aligner = Aligner(world.base_volts, channels=self._plan.sent, wait_s=wait_s, same_clock=True)
        self.stamps = StampCheck(world.stations)
        self.health: dict[str, StreamHealth] = {}

    def over_tcp(
        self, *, realtime: bool = False, without: Collection[str] = ()
    ) -> Generator[Samples, None, None]:
        """Each PMU is a server, and the client learns its channels from its CFG-2."""
        world = self._world
        devices = [device for device in world.devices if device.settings.station not in without]
        if not devices:
            return
        timeline = WallTime(world.start_ns) if realtime else VirtualTime(world.start_ns)
        try:
            with Loopback(devices, timeline, start_ns=world.start_ns) as loop:
                yield from loop.stream(self._end_ns)
                stations = (device.settings.station for device in devices)
                self.health = dict(zip(stations, loop.health(), strict=True))
        except ServeError as error:
            raise BenchError(str(error)) from None

    def in_memory(self) -> Iterator[Samples]:
        """The same bytes without sockets, and so without the time that a client takes to reconnect."""
        devices = self._world.devices
        readers = [StreamReader(configurations=[device.configuration]) for device in devices]
        for block_ns in range(self._world.start_ns, self._end_ns, _BLOCK_NS):
            for device, reader in zip(devices, readers, strict=True):
                for output in device.advance(min(block_ns + _BLOCK_NS, self._end_ns)):
                    if isinstance(output, Frames):
                        yield from split_all(reader.feed_chunks(output.frames, output.send_ns))
        for reader in readers:
            yield from split_all(reader.restart())

    def windows(self, samples: Iterable[Samples]) -> Iterator[Window]:
        for block in samples:
            self.stamps.add(block)
            yield from map(self._plan.completed, filter(self._in_run, self.aligner.add(block)))
        yield from map(self._plan.completed, filter(self._in_run, self.aligner.finish()))

    def _in_run(self, window: Window) -> bool:
        return 0 <= self._world.elapsed_s(window.second) < self._world.scenario.duration_s


def decoded_windows(world: Emulation, plan: ChannelPlan | None = None) -> Iterator[Window]:
    """For studies of an estimator that need no servers."""
    feed = Feed(world, plan)
    return feed.windows(feed.in_memory())
