"""Recordings of the same time, read side by side so that none runs ahead of the others."""

from collections.abc import Iterator, Sequence

import numpy as np

from hil.errors import InputError
from hil.sources.streams.fleet_block import FleetBlock

_ROWS_FOR_A_TIME = 5  # their median ignores two wild stamps


def abreast(
    recordings: Sequence[Iterator[list[FleetBlock]]], names: Sequence[str]
) -> Iterator[list[FleetBlock]]:
    """Each list ends where the recording that is furthest behind does. Rows keep their order of arrival."""
    if len(recordings) == 1:
        yield from recordings[0]
        return
    held: dict[int, list[FleetBlock]] = {index: [] for index in range(len(recordings))}
    latest: dict[str, tuple[int, int]] = {}  # by station: the recording that had it last, and until when
    while True:
        for index in [index for index, blocks in held.items() if not blocks]:
            filled = ([block for block in blocks if len(block)] for blocks in recordings[index])
            held[index] = next(filter(None, filled), [])
        held = {index: blocks for index, blocks in held.items() if blocks}
        if not held:
            return
        ends_ns = {index: end_ns(blocks) for index, blocks in held.items()}
        until_ns, batch = min(ends_ns.values()), []
        for index, blocks in sorted(held.items(), key=lambda item: item[1][0].time_ns[0]):
            early, held[index] = (blocks, []) if ends_ns[index] == until_ns else cut(blocks, until_ns)
            for block in early:
                for station in block.stations:
                    other, last_ns = latest.get(station.name, (index, 0))
                    if other != index and block.time_ns[0] < last_ns:
                        raise overlap_error(names[other], names[index], station.name)
                    latest[station.name] = index, int(block.time_ns[-1])
            batch += early
        yield batch


def overlap_error(one: str, other: str, station: str) -> InputError:
    return InputError(
        f"{one} and {other} both hold station {station!r} for the same time; "
        "give one of them, or rename a file that names its station"
    )


def end_ns(blocks: Sequence[FleetBlock]) -> int:
    """How far a stretch reaches: the median over its streams, since any one clock may be far off."""
    last = {block.stations[0].name: block for block in blocks}
    ends = sorted(
        int(np.sort(tail := block.time_ns[-_ROWS_FOR_A_TIME:])[len(tail) // 2]) for block in last.values()
    )
    return ends[len(ends) // 2]


def cut(blocks: Sequence[FleetBlock], until_ns: int) -> tuple[list[FleetBlock], list[FleetBlock]]:
    """The rows up to a time, and the rest. A wild stamp moves the cut by one row only."""
    early: list[FleetBlock] = []
    late: list[FleetBlock] = []
    waiting: set[str] = set()
    for block in blocks:
        names = [station.name for station in block.stations]
        rows = int(np.count_nonzero(block.time_ns <= until_ns)) if waiting.isdisjoint(names) else 0
        if rows:
            early.append(block if rows == len(block) else block[:rows])
        if rows < len(block):
            late.append(block[rows:] if rows else block)
            waiting.update(names)
    return early, late
