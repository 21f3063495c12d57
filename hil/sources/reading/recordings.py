"""Sorts files into recordings, and opens each as a part."""

from collections.abc import Hashable, Sequence
from contextlib import ExitStack, closing
from pathlib import Path

from hil.errors import InputError
from hil.parsing.options import ReadOptions
from hil.sources.captures.extent import Extent, extent_of, repeated_packets
from hil.sources.captures.reader import Kind
from hil.sources.mapping import Mapper
from hil.sources.reading.capture_source import CaptureSource, stored_configurations
from hil.sources.reading.files import FileList, kind_of
from hil.sources.reading.part import Part
from hil.sources.reading.succession import successions


def open_recordings(
    files: FileList, options: ReadOptions, duration_s: float | None, mapper: Mapper
) -> list[Part]:
    """In the order in which their files were given."""
    configurations = stored_configurations(options.configuration)
    scenarios = [path for path in files.paths if path.suffix.lower() == ".toml"]
    kinds: dict[Path, Kind | None] = {}
    for path in (path for path in files.paths if path.suffix.lower() != ".toml"):
        try:
            kinds[path] = kind_of(path)
        except InputError as error:
            files.give_up(path, error)
    parts: list[Part] = []
    with ExitStack() as opened:
        for path in scenarios:
            from hil.sources.reading.scenario_source import ScenarioSource

            parts.append(opened.enter_context(closing(ScenarioSource([path], (), duration_s))))
        repeated: dict[Path, int] = {}
        for paths in _captures({path: kind for path, kind in kinds.items() if kind}, files, repeated):
            try:
                source = CaptureSource(paths, configurations, duration_s, files.give_up, repeated)
                parts.append(opened.enter_context(closing(source)))
            except InputError as error:
                for path in paths:
                    files.give_up(path, error)
        if tables := [path for path, kind in kinds.items() if kind is None]:
            from hil.sources.reading.table_files import table_recordings

            parts += table_recordings(tables, files, options, duration_s, mapper)
        if not parts:
            raise _nothing_read(files)
        opened.pop_all()
    place = {path: index for index, path in enumerate(files.paths)}
    return sorted(parts, key=lambda part: min(place[path] for path in part.paths))


def _captures(kinds: dict[Path, Kind], files: FileList, repeated: dict[Path, int]) -> Sequence[list[Path]]:
    """Packets are timed by a receiver's clock and raw frames by the PMUs', so neither follows the other.

    `repeated` gets the number of each file's first packets that the file before it holds too.
    """
    if len(kinds) == 1:
        return [list(kinds)]
    packets: dict[Path, Extent] = {}
    frames: dict[Path, Extent] = {}
    empty = []  # as a rotating capture leaves while nothing comes
    for path, kind in kinds.items():
        try:
            if extent := extent_of(path, kind):
                (packets if kind in ("pcap", "pcapng") else frames)[path] = extent
            else:
                empty.append(path)
        except InputError as error:
            files.give_up(path, error)
    latest: dict[Hashable, Path] = {}  # by sender
    for path, extent in sorted(packets.items(), key=lambda item: item[1][:2]):
        for former in sorted({latest[sender] for sender in extent.senders & latest.keys()}):
            until_ns = packets[former].last_ns
            if extent.first_ns <= until_ns < extent.last_ns and (
                count := repeated_packets(
                    (former, kinds[former]), (path, kinds[path]), extent.first_ns, until_ns
                )
            ):
                repeated[path], packets[path] = count, extent._replace(first_ns=until_ns)
        latest |= dict.fromkeys(extent.senders, path)
    found = successions(packets) or ([[]] if empty else [])
    if empty:
        found[0] += empty  # read all the same, since they may be damaged rather than empty
    return found + successions(frames)


def _nothing_read(files: FileList) -> InputError:
    first, count = files.unread[0], len(files.unread)
    return InputError(
        f"{first.source}: {first.reason}" + f". None of the {count:,} files can be read" * (count > 1)
    )
