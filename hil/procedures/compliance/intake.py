"""Reads recordings into an exported campaign: its points, and every frame of each file that was played."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

from hil.bench.audit import FrameLog
from hil.bench.interface import Mode, Setup
from hil.bench.player.playlist import Playlist
from hil.bench.player.recordings import Provenance, RecordedBlock
from hil.bench.player.search import Playing, Search
from hil.bench.player.tracking import FilePlaying, FileTracker
from hil.bench.signal import Signal
from hil.procedures.compliance.observation import require_mode
from hil.procedures.compliance.recorded import RecordingAccount
from pmu_emulator.timing import NS_PER_S

Found = tuple[Playing | FilePlaying, Provenance]


class RecordingIntake:
    def __init__(self, playlist: Playlist, signals: Sequence[Signal], mode: Mode, setup: Setup) -> None:
        self._mode, self._setup = mode, setup
        self._search = Search(playlist, signals, mode, setup)
        self._tracker = FileTracker(playlist, signals, mode.rate, self._search.lag)
        self._rows: list[tuple[Provenance, range]] = []  # of each recording, among all the frames
        self._audited: list[range] = []

    @property
    def troubles(self) -> dict[int, str]:
        return self._search.troubles

    def read(self, blocks: Iterable[RecordedBlock]) -> Iterator[Found]:
        """Raises InputError if the PMU is set to another rate or nominal frequency."""
        last: RecordedBlock | None = None
        for block in blocks:
            require_mode(block.samples.station, self._mode)
            if last is not None and not self._continues(last, block):
                yield from self._finish(last.provenance)
            elif last is not None and block.provenance.sha256 != last.provenance.sha256:
                yield from self._take(self._search.catch_up(), last.provenance)
            last = block
            reports = replace(
                block.provenance.reports(block.samples, self._setup.channels), corrupt=block.corrupt
            )
            self._tracker.add(
                FrameLog.of(reports, reports.wired_channels(self._setup.wired), self._mode.rate)
            )
            self._count(block)
            yield from self._take(self._search.add(block.samples), block.provenance)
        if last is not None:
            yield from self._finish(last.provenance)

    def accounts(self) -> list[RecordingAccount]:
        """Once all is read."""
        audited, done = Counter[str](), 0
        for played in sorted(self._audited, key=lambda rows: rows.start):
            for provenance, rows in self._rows:
                shared = range(max(played.start, rows.start, done), min(played.stop, rows.stop))
                audited[provenance.sha256] += len(shared)
            done = max(done, played.stop)
        return [
            RecordingAccount(each.recording, each.sha256, len(rows), min(audited[each.sha256], len(rows)))
            for each, rows in self._rows
        ]

    def _continues(self, last: RecordedBlock, block: RecordedBlock) -> bool:
        """Between two recordings, a gap or an overlap is the recorder's doing."""
        before, now = last.provenance, block.provenance
        if now.contradiction(before) or now.time_base != before.time_base:
            return False
        step = (block.samples.time_ns[0] - last.samples.time_ns[-1]) / NS_PER_S * self._mode.rate
        return now.sha256 == before.sha256 or bool(0.5 < step < 1.5)

    def _count(self, block: RecordedBlock) -> None:
        first = end = self._rows[-1][1].stop if self._rows else 0
        if self._rows and self._rows[-1][0].sha256 == block.provenance.sha256:
            first = self._rows.pop()[1].start
        self._rows.append((block.provenance, range(first, end + len(block.samples))))

    def _take(self, points: Iterable[Playing], provenance: Provenance) -> Iterator[Found]:
        yield from ((point, provenance) for point in points)
        yield from self._files(self._tracker.follow(self._search.take_marks()), provenance)

    def _finish(self, provenance: Provenance) -> Iterator[Found]:
        yield from self._take(self._search.finish(), provenance)
        yield from self._files(self._tracker.finish(), provenance)

    def _files(self, files: Iterable[FilePlaying], provenance: Provenance) -> Iterator[Found]:
        for file in files:
            self._audited.append(range(file.first_row, file.first_row + len(file.log)))
            yield file, provenance
