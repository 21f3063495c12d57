"""Follows each playing of a file through a recording, and keeps its frames from first mark to last."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from hil.bench.audit import FrameLog
from hil.bench.player.marks import Mark
from hil.bench.player.playlist import PlayedFile, Playlist
from hil.bench.signal import Signal
from pmu_emulator.timing import NS_PER_S

_SILENCE_S = 1  # after which the PMU or the recorder may have been restarted


@dataclass(frozen=True)
class FilePlaying:
    """One file, or as much of it as was played without a break."""

    marks: tuple[Mark, ...]  # with their rows in `log`
    log: FrameLog
    first_row: int  # of `log`, among all the frames that were searched


class FileTracker:
    """Give it the frames that the search is given, and then the marks that the search has found.

    Marks are ordered by their rows and not their time tags, so a jump of the tags stays within a playing.
    """

    def __init__(self, playlist: Playlist, signals: Sequence[Signal], rate: int, search_lag: int) -> None:
        self._playlist, self._rate, self._lag = playlist, rate, search_lag
        self._starts_s = playlist.mark_starts_s(signals)
        self._logs: list[FrameLog] = []
        self._first_row = self._rows = 0
        self._floor = 0  # no playing reaches back beyond this row
        self._last_mark: Mark | None = None
        self._open: dict[PlayedFile, list[Mark]] = {}

    def add(self, log: FrameLog) -> None:
        self._logs.append(log)
        self._rows += len(log)

    def follow(self, marks: Iterable[Mark]) -> Iterator[FilePlaying]:
        """The playings that are over."""
        for mark in sorted(marks, key=lambda each: each.first_row):
            if mark.number not in self._starts_s or self._is_known(mark):
                continue
            self._last_mark, file = mark, self._playlist.file_with_mark(mark.number)
            if file in self._open and not self._continues(self._open[file][-1], mark):
                yield self._close(file)
            self._open.setdefault(file, []).append(mark)
            if mark.number == file.last_mark:
                yield self._close(file)
        for file, found in list(self._open.items()):
            if self._rows - found[-1].end_row > file.duration_s * self._rate + self._lag:
                yield self._close(file)
        self._forget(min([self._rows - self._lag, *(each[0].first_row for each in self._open.values())]))

    def finish(self) -> Iterator[FilePlaying]:
        """What follows is not of the same recording."""
        yield from map(self._close, list(self._open))
        self._floor = self._rows

    def _is_known(self, mark: Mark) -> bool:
        """The searches overlap, and voltages and currents each show every mark."""
        last = self._last_mark
        return last is not None and mark.first_row < (last.first_row + last.end_row) // 2

    def _continues(self, last: Mark, mark: Mark) -> bool:
        planned_s = self._starts_s[mark.number] - self._starts_s[last.number]
        slack_s = self._playlist.mark_s
        return planned_s > 0 and mark.first_row - last.first_row <= (planned_s + slack_s) * self._rate

    def _close(self, file: PlayedFile) -> FilePlaying:
        """The stretch up to a mark that was not found is kept too, since it may show why."""
        marks = self._open.pop(file)
        self._logs = [log := FrameLog.joined(self._logs)]
        first, end = (max(row - self._first_row, 0) for row in (marks[0].first_row, marks[-1].end_row))
        if marks[0].number > file.first_mark:
            reach = min(
                self._rows_between(marks[0].number - 1), first - max(self._floor - self._first_row, 0)
            )
            first -= _unbroken(log[first - max(reach, 0) : first + 1][::-1])
        if marks[-1].number < file.last_mark:
            end += _unbroken(log[end - 1 : end + self._rows_between(marks[-1].number)])
        row = self._first_row + first
        shifted = (
            replace(each, first_row=each.first_row - row, end_row=each.end_row - row) for each in marks
        )
        return FilePlaying(tuple(shifted), log[first:end], row)

    def _rows_between(self, number: int) -> int:
        return (self._starts_s[number + 1] - self._starts_s[number]) * self._rate

    def _forget(self, row: int) -> None:
        while self._logs and self._first_row + len(self._logs[0]) <= row - self._lag:
            self._first_row += len(self._logs.pop(0))
        if self._logs and (spare := row - self._lag - self._first_row) > 0:
            self._logs[0] = self._logs[0][spare:]
            self._first_row += spare


def _unbroken(log: FrameLog) -> int:
    """How many frames follow the first without a silence."""
    steps_s = np.diff(log.time_ns) / NS_PER_S + np.nan_to_num(np.diff(log.latency_s))
    breaks = np.flatnonzero(abs(steps_s) > _SILENCE_S)
    return int(breaks[0]) if len(breaks) else len(steps_s)
