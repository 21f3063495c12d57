"""Several recordings as one, a second at a time."""

import heapq
from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby, pairwise
from operator import attrgetter
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hil.sources.reading.abreast import overlap_error
from hil.sources.streams.samples import Samples, concatenate
from pmu_emulator.timing import NS_PER_S

_MOST_HELD_FRAMES = 1000


class _Piece(NamedTuple):
    second: int
    first_ns: int
    source: int
    samples: Samples


_second = attrgetter("second")


def merged(sources: Sequence[tuple[str, Iterable[list[Samples]]]]) -> Iterator[Samples]:
    """Each source has a name and gives batches. A station's frames keep their order of arrival."""
    latest: dict[str, tuple[int, int]] = {}
    pieces = [_pieces(index, batches) for index, (_, batches) in enumerate(sources)]
    for _, _, index, samples in heapq.merge(*pieces, key=attrgetter("second", "first_ns")):
        name = samples.station.name
        other, until_ns = latest.get(name, (index, 0))
        if other != index and samples.time_ns[0] < until_ns:
            raise overlap_error(sources[other][0], sources[index][0], name)
        latest[name] = (index, int(samples.time_ns[-1]))
        yield samples


def _pieces(index: int, batches: Iterable[list[Samples]]) -> Iterator[_Piece]:
    """A station's last second is held back, since the next batch may have the rest of it."""
    held: dict[str, Samples] = {}
    for batch in batches:
        blocks = {name: [samples] for name, samples in held.items()}
        for samples in batch:
            blocks.setdefault(samples.station.name, []).append(samples)
        goes_on, held = {samples.station.name for samples in batch}, {}
        stations = {name: _seconds(index, own) for name, own in blocks.items()}
        end = max((pieces[-1].second for pieces in stations.values() if pieces), default=0)
        for name, pieces in stations.items():
            # One that ended earlier would come after the others' later seconds, and so too late.
            at_end = name in goes_on and pieces[-1].second >= end - 1
            if at_end and len(pieces[-1].samples) < _MOST_HELD_FRAMES:
                held[name] = pieces.pop().samples
        yield from heapq.merge(*stations.values(), key=_second)
    yield from heapq.merge(*(_seconds(index, [samples]) for samples in held.values()), key=_second)


def _seconds(index: int, blocks: list[Samples]) -> list[_Piece]:
    pieces = []
    for samples in joined(blocks):
        time_ns = _without_strays(samples.continuous_ns)
        # A late frame, or one with a wild stamp, stays with its neighbours.
        earliest_to_come = np.minimum.accumulate(time_ns[::-1])[::-1] // NS_PER_S
        cuts = [0, *(np.flatnonzero(np.diff(earliest_to_come)) + 1).tolist(), len(samples)]
        for a, b in pairwise(cuts):
            second = int(time_ns[(a + b) // 2]) // NS_PER_S
            pieces.append(_Piece(second, int(time_ns[a]), index, samples[a:b]))
    return pieces


def _without_strays(time_ns: NDArray[np.int64]) -> NDArray[np.int64]:
    """One stamp from the past would tie all the frames before it into one piece: take a running median."""
    if len(time_ns) < 3 or np.diff(time_ns).min() > -NS_PER_S:
        return time_ns
    around = np.lib.stride_tricks.sliding_window_view(np.pad(time_ns, 2, "reflect"), 5)
    return np.sort(around, axis=1)[:, 2]


def joined(blocks: Iterable[Samples]) -> list[Samples]:
    """One station's blocks, joined for as long as its configuration stays the same."""
    return [concatenate(list(same)) for _, same in groupby(blocks, attrgetter("station"))]
