"""Which captures follow each other as one recording, and which were made side by side."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from pathlib import Path

from hil.errors import InputError
from hil.sources.captures.extent import Extent
from pmu_emulator.timing import NS_PER_S

MAX_SIDE_BY_SIDE = 1000  # each keeps a file open, and most systems allow 1,024

# A late frame, a leap second or a row that both files hold makes the ends of consecutive files overlap.
LONGEST_OVERLAP_NS = 2 * NS_PER_S
_LARGEST_OVERLAP_SHARE = 0.1  # of both files' time; short files that overlap by more are simultaneous


@dataclass
class _Succession:
    first_ns: int
    last_ns: int
    paths: list[Path] = field(default_factory=list)
    senders: set[Hashable] = field(default_factory=set)

    def goes_on_in(self, extent: Extent) -> bool:
        overlap_ns, both_ns = self.last_ns - extent.first_ns, extent.last_ns - self.first_ns
        if self.senders.isdisjoint(extent.senders):
            return overlap_ns < 0
        return overlap_ns <= min(LONGEST_OVERLAP_NS, _LARGEST_OVERLAP_SHARE * both_ns)

    def add(self, path: Path, extent: Extent) -> None:
        self.last_ns = max(self.last_ns, extent.last_ns)
        self.paths.append(path)
        self.senders |= extent.senders


def successions(extents: Mapping[Path, Extent]) -> list[list[Path]]:
    """The files of each recording in order of time, whatever the order in which they were given."""
    in_order = sorted(extents.items(), key=lambda item: (item[1].first_ns, item[1].last_ns, item[0]))
    if not in_order:
        return []
    whole = _Succession(in_order[0][1].first_ns, in_order[0][1].last_ns)
    for path, extent in in_order:
        if whole.paths and not whole.goes_on_in(extent):
            return _by_sender(in_order)
        whole.add(path, extent)
    return [whole.paths]


def _by_sender(in_order: list[tuple[Path, Extent]]) -> list[list[Path]]:
    """Where some files are simultaneous, each follows the one with which it shares the most senders."""
    found: list[_Succession] = []
    for path, extent in in_order:
        akin = [each for each in found if each.senders & extent.senders and each.goes_on_in(extent)]
        if not akin:
            check_side_by_side(len(found) + 1)
            found.append(_Succession(extent.first_ns, extent.last_ns))
        max(akin or found[-1:], key=lambda each: len(each.senders & extent.senders)).add(path, extent)
    return [each.paths for each in found]


def check_side_by_side(recordings: int) -> None:
    if recordings > MAX_SIDE_BY_SIDE:
        raise InputError(
            f"the files are more than {MAX_SIDE_BY_SIDE:,} separate recordings. Files follow each other "
            "only if they hold the same stations, and a table that names none is named after its file"
        )


def recording_name(paths: list[Path]) -> str:
    return str(paths[0]) if len(paths) == 1 else f"{paths[0]} and {len(paths) - 1:,} more"
