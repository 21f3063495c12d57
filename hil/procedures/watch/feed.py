"""SOURCEs as a series of deliveries, which go on coming while every PMU is silent."""

import math
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import groupby

from hil.errors import InputError
from hil.sources.client.address import is_url
from hil.sources.client.background import BackgroundClient
from hil.sources.opening import ReadOptions, Sources, check_duration, open_sources
from hil.sources.reading.capture_source import stored_configurations
from hil.sources.streams.health import StreamHealth
from hil.sources.streams.samples import Samples, Station
from pmu_emulator.timing import NS_PER_S

_POLL_S = 0.2
_ROLL_CALL_S = 2.0
_LONGEST_PAUSE_S = 3.0  # a longer gap in a file is not sat through


@dataclass(frozen=True)
class Delivery:
    """What came since the last one. For a file, both times are the recording's."""

    utc_s: float
    elapsed_s: float  # never runs back, whatever happens to the computer's clock
    blocks: Sequence[Samples]
    health: Sequence[StreamHealth] = ()
    complaints: Mapping[str, str | None] = field(default_factory=dict)  # by live source: why it is out
    notes: Sequence[str] = ()
    waited_s: float = 0.0  # the longest that live frames lay untaken, while the last ones were judged
    expected: Sequence[Station] = ()  # those that the files hold at their start


@dataclass(frozen=True)
class WatchFeed:
    deliveries: Iterator[Delivery]
    one_receiver: bool  # all arrival times are from one clock
    is_live: bool


@contextmanager
def open_feed(
    specs: Sequence[str], duration_s: float | None, options: ReadOptions, speed: float | None
) -> Iterator[WatchFeed]:
    """A live source that cannot be reached is no error: it is tried again. `speed` paces files."""
    if speed is not None and not 0 < speed < math.inf:
        raise InputError(f"--speed must be a number above zero, not {speed:g}")
    if not specs or not all(map(is_url, specs)):
        with open_sources(specs, duration_s=duration_s, options=options) as files:
            yield WatchFeed(_recorded(files, speed), len(files.parts) == 1, is_live=False)
        return
    if speed is not None:
        raise InputError("--speed is for files; a live source keeps its own pace")
    check_duration(duration_s)
    configurations = stored_configurations(options.configuration)
    # Its own thread reads the sockets, so that judging a window adds nothing to the measured latency.
    with BackgroundClient(
        specs, configurations=configurations, waits_for_data=False, decodes_in_turns=False
    ) as client:
        yield WatchFeed(_live(client, duration_s or math.inf), one_receiver=True, is_live=True)


def _live(client: BackgroundClient, duration_s: float) -> Iterator[Delivery]:
    start_s, elapsed_s = time.monotonic(), 0.0
    # PMUs that share a name get theirs in the order of the sources, and not of their answers.
    while time.monotonic() - start_s < min(_ROLL_CALL_S, duration_s) and _is_awaited(client):
        time.sleep(_POLL_S / 4)
    elapsed_s = max(time.monotonic() - start_s - _POLL_S, 0.0)
    while elapsed_s < duration_s:
        time.sleep(max(start_s + min(elapsed_s + _POLL_S, duration_s) - time.monotonic(), 0))
        before_s, elapsed_s = elapsed_s, time.monotonic() - start_s
        blocks, waited_s = client.take(), elapsed_s - before_s
        yield Delivery(time.time(), elapsed_s, blocks, client.health(), client.complaints, waited_s=waited_s)


def _is_awaited(client: BackgroundClient) -> bool:
    heard = {each.source for each in client.health() if each.stations}
    return any(not complaint and url not in heard for url, complaint in client.complaints.items())


def _recorded(files: Sources, speed: float | None) -> Iterator[Delivery]:
    elapsed_s, due_s, last_second, last_arrival_ns = 0.0, time.monotonic(), None, 0
    for second, group in groupby(filter(len, files), lambda block: int(block.time_ns[0]) // NS_PER_S):
        expected = files.stations if last_second is None else ()
        blocks, step_s = list(group), 0 if last_second is None else max(second - last_second, 0)
        arrivals_ns = [int(each.arrival_ns[-1]) for each in blocks if each.arrival_ns is not None]
        # Files come in the order of their stamps. The others are not silent while one that is ahead runs out.
        if not arrivals_ns or max(arrivals_ns) > last_arrival_ns:
            elapsed_s += step_s
        last_second, last_arrival_ns = second, max([last_arrival_ns, *arrivals_ns])
        if speed is not None:
            due_s += min(step_s, _LONGEST_PAUSE_S) / speed
            time.sleep(max(due_s - time.monotonic(), 0))
        yield Delivery(second + 1.0, elapsed_s, blocks, files.health(), notes=files.notes, expected=expected)
