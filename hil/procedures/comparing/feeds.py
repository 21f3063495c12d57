"""The sources of both sides, read in step."""

import heapq
import queue
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

from hil.procedures.comparing.comparison import Comparison
from hil.sources.reading.part import Part
from hil.sources.streams.samples import Samples, Station

Batch = list[tuple[Samples, bool]]  # each with whether it was sent
Side = Callable[[Station], bool | None]  # whether a station was sent; None leaves it out


@dataclass(frozen=True)
class SideFeed:
    """A file, or all live sources."""

    batches: Iterator[Batch]
    sides: frozenset[bool]


def batches_of(part: Part, side_of: Side) -> Iterator[Batch]:
    for step in part.steps():
        sided = ((samples, side_of(samples.station)) for samples in step.samples if len(samples))
        yield [(samples, is_sent) for samples, is_sent in sided if is_sent is not None]


class ReadAhead:
    """Reads live sources in a thread of its own, so that judging does not spoil their arrival times."""

    def __init__(self, batches: Iterable[Batch]) -> None:
        self._queue: queue.Queue[Batch | Exception | None] = queue.Queue()
        self._is_closing = False
        self._thread = threading.Thread(target=self._read, args=(batches,), name="compare", daemon=True)
        self._thread.start()

    def __iter__(self) -> Iterator[Batch]:
        while (batch := self._queue.get()) is not None:
            if isinstance(batch, Exception):
                raise batch
            yield batch

    def close(self) -> None:
        self._is_closing = True
        self._thread.join()

    def _read(self, batches: Iterable[Batch]) -> None:
        try:
            for batch in batches:
                self._queue.put(batch)
                if self._is_closing:
                    break
        except Exception as error:
            self._queue.put(error)
        self._queue.put(None)


def read_in_step(feeds: Sequence[SideFeed], comparison: Comparison) -> None:
    """The batch with the earliest stamps goes next, so that little has to be held."""
    waiting: list[tuple[int, int, Batch]] = []

    def refill(number: int) -> None:
        if batch := next(filter(None, feeds[number].batches), None):
            middles_ns = sorted(int(samples.time_ns[len(samples) // 2]) for samples, _ in batch)
            heapq.heappush(waiting, (middles_ns[len(middles_ns) // 2], number, batch))

    for number in range(len(feeds)):
        refill(number)
    while waiting:
        _, number, batch = heapq.heappop(waiting)
        for samples, is_sent in batch:
            comparison.add(samples, is_sent, number)
        refill(number)
        for is_sent in {True, False}.difference(*(feeds[each].sides for _, each, _ in waiting)):
            comparison.end(is_sent)
        comparison.settle()
