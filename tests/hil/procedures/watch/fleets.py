"""PMUs made from formulas, without the emulator. They come once a second, or five times as live ones do."""

import zlib
from dataclasses import dataclass, field

import numpy as np

from hil.procedures.watch.feed import Delivery
from hil.procedures.watch.monitor import Monitor
from hil.procedures.watch.settings import WatchSettings
from hil.procedures.watch.store import StateStore
from hil.sources.streams.samples import Channel, Samples, Station

START_S = 1_780_000_000
GRID_HZ, VOLTS, LATENCY_S, LIVE = 50.02, 63_500, 0.04, 5
SIEMENS = 0.01 * np.exp(-1j * np.radians(30))  # of the load whose current a PMU may send


def never(time_s):
    return 0 * time_s


def step(at_s, size, until_s=np.inf):
    return lambda time_s: size * ((time_s >= at_s) & (time_s < until_s))


@dataclass
class Pmu:
    """Each function takes seconds from the start."""

    name: str
    angle_deg: float = 0.0
    error_us: object = never
    stat: object = never
    absent: object = never
    stamp_shift_s: object = never
    gain: object = lambda time_s: 1 + never(time_s)
    off_hz: object = never
    delay_s: object = never
    rate: int = 25
    nominal_hz: float = 50.0
    channels: object = field(default=lambda time_s: (Channel("V1", "voltage", "+"),))

    def frames(self, number, a_second=1):
        count = self.rate // a_second
        time_s = (number * count + np.arange(count)) / self.rate
        station = Station(self.name, self.channels(time_s[0]), self.nominal_hz, self.rate)
        noise = np.random.default_rng([zlib.crc32(self.name.encode()), number]).normal(0, 2e-4, (2, count))
        turns = (GRID_HZ - 50) * time_s - 50e-6 * self.error_us(time_s) + self.angle_deg / 360
        volts = VOLTS * self.gain(time_s) * (1 + noise[0]) * np.exp(2j * np.pi * turns + 1j * noise[1])
        samples = Samples(
            station,
            _ns(time_s + self.stamp_shift_s(time_s)),
            volts[:, None] * [1 if it.kind == "voltage" else SIEMENS for it in station.channels],
            GRID_HZ + self.off_hz(time_s),
            np.zeros(count),
            self.stat(time_s).astype(np.uint16),
            np.zeros(count, np.uint8),
            _ns(time_s + LATENCY_S + self.delay_s(time_s) + np.abs(noise[0])),
        )
        return samples[self.absent(time_s) == 0]


def _ns(time_s):
    return START_S * 10**9 + np.round(time_s * 1e9).astype(np.int64)


def sound(count):
    return [Pmu(f"SOUND_{number}", 3.0 * number) for number in range(count)]


def deliveries(pmus, start_s, end_s, a_second=1):
    for number in range(start_s * a_second, end_s * a_second):
        time_s = (number + 1) / a_second + LATENCY_S
        yield Delivery(START_S + time_s, time_s - start_s, [pmu.frames(number, a_second) for pmu in pmus])


def watched(pmus, seconds, each=lambda monitor: None, a_second=1, **settings):
    """The last snapshot, and all the events but those of joining. `each` is called after every delivery."""
    monitor, events = Monitor(WatchSettings(**settings)), []
    for delivery in deliveries(pmus, 0, seconds, a_second):
        events += monitor.add(delivery)
        each(monitor)
    return monitor.snapshot(), [event for event in events if event.kind != "joined"]


def restarted(pmus, spans_s, folder, forget=()):
    """The same of a watch that runs for each span, and is then killed."""
    events = []
    for span_s in spans_s:
        with StateStore(folder) as store:
            monitor = Monitor(WatchSettings(), True, store.memory, store.latest_events(200), forget)
            store.note(news := [it for delivery in deliveries(pmus, *span_s) for it in monitor.add(delivery)])
            store.save(monitor.memory())
        events += news
    return monitor.snapshot(), [event for event in events if event.kind != "joined"]


def told(events):
    return [(each.station, each.kind) for each in events if each.kind != "suspect"]


def row(snapshot, station):
    return next(each for each in snapshot.pmus if each.station == station)
