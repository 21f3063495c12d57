"""`--evidence DIR`: every PMU's frames from a minute before a fault to a minute after, as recordings."""

import math
import os
import re
from collections import deque
from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Self

from hil.diagnosis.wording import instant
from hil.errors import InputError
from hil.procedures.recording.writing.parquet_writer import ParquetWriter
from hil.procedures.recording.writing.sink import RowMaker
from hil.procedures.watch.events import Announcement
from hil.procedures.watch.feed import Delivery
from hil.sources.streams.samples import Samples

AROUND_S = 60.0
_FOUND_WITHIN_S = 30.0  # of its start; a slow drift takes longer, and then has less of the time before it
_LONGEST_S = 600.0  # of one file, while faults keep coming
_BATCH_S = 5.0
_MOST_BATCHES = 60  # that wait for the disk
_FOOTER_BYTES = 2500  # that Parquet adds for each batch, when the file is closed
_OURS = re.compile(r"\d{8}T\d{6}Z_.*_[a-z_]+\.parquet(\.part)?")


class EvidenceRecorder:
    """Files are written in a thread. Live frames do not wait for it: a slow disk loses some, and says so.

    Raises:
        InputError: The folder cannot be written, or the limit is no size.
    """

    def __init__(self, folder: Path, limit_mb: float, is_live: bool) -> None:
        if not 0 < limit_mb < math.inf:
            raise InputError(f"--evidence-limit is in MB and above 0, not {limit_mb:g}")
        try:
            folder.mkdir(parents=True, exist_ok=True)
            self._files = _Files(folder, round(limit_mb * 1e6))
        except OSError as error:
            raise InputError(f"--evidence {folder} cannot be used: {error.strerror}") from None
        self._is_live, self._writer = is_live, ThreadPoolExecutor(1, "evidence")
        self._tasks = deque[Future[None]]()
        self._kept = deque[tuple[float, Sequence[Samples]]]()  # the last deliveries, by their elapsed time
        self._began_s = self._until_s = self._written_s = -math.inf
        self._is_open = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._is_open:
            self._write(math.inf)
            self._writer.submit(self._files.close)
        self._writer.shutdown()

    @property
    def problem(self) -> str | None:
        return self._files.problem

    def add(self, delivery: Delivery, frames: Sequence[Samples], news: Sequence[Announcement]) -> None:
        now_s = delivery.elapsed_s
        if self._is_open and now_s > self._until_s:
            self._end(now_s)
        self._kept.append((now_s, frames))
        for fault in (each for each in news if each.severity == "fault"):
            if self._is_open and now_s > self._began_s + _LONGEST_S:
                self._end(now_s)
            self._until_s = now_s + AROUND_S
            if not self._is_open:
                ago_s = min(max(delivery.utc_s - (fault.start_s or math.inf), 0), _FOUND_WITHIN_S)
                self._is_open, self._began_s, self._written_s = True, now_s, now_s - ago_s - AROUND_S - 1
                self._writer.submit(self._files.open, _name_of(fault))
        if self._is_open and now_s >= self._written_s + _BATCH_S:
            self._write(now_s)
        while self._kept[0][0] < now_s - AROUND_S - _FOUND_WITHIN_S - 1:
            self._kept.popleft()

    def _end(self, now_s: float) -> None:
        self._write(now_s)
        self._writer.submit(self._files.close)
        self._is_open = False

    def _write(self, now_s: float) -> None:
        batches: dict[float, list[Samples]] = {}
        for at_s, frames in self._kept:
            if at_s > self._written_s and frames:
                batches.setdefault((at_s - self._written_s) // (2 * _BATCH_S), []).extend(frames)
        self._written_s = now_s
        for batch in batches.values():
            while self._tasks and (self._tasks[0].done() or not self._is_live):
                self._tasks.popleft().result()
            if len(self._tasks) < _MOST_BATCHES:
                self._tasks.append(self._writer.submit(self._files.write, batch))
            else:
                self._files.problem = "Some evidence was not saved: the disk is too slow."


def _name_of(fault: Announcement) -> str:
    station = re.sub(r"[^A-Za-z0-9-]+", "_", fault.station)[:40]
    return f"{instant(fault.time_s):%Y%m%dT%H%M%SZ}_{station}_{fault.kind}.parquet"


class _Files:
    """One at a time, and under its final name only when it is whole. The oldest make room for it."""

    def __init__(self, folder: Path, limit_bytes: int) -> None:
        self._folder, self._limit_bytes = folder, limit_bytes
        self._open: tuple[Path, ParquetWriter, RowMaker] | None = None
        self._batch_bytes = 0  # the most that one write has added
        self._batches = 0  # in the open file
        self.problem: str | None = None
        for each in self._ours():
            if each.suffix == ".part":  # of a watch that was killed
                each.unlink()

    def open(self, name: str) -> None:
        draft, self._batches = self._folder / f"{name}.part", 0
        try:
            self._open = draft, ParquetWriter(draft.open("wb", buffering=0)), RowMaker()
        except OSError as error:
            self._give_up(draft, error)

    def write(self, blocks: Sequence[Samples]) -> None:
        if self._open is None:
            return
        draft, writer, maker = self._open
        try:
            before = draft.stat().st_size
            writer.write(maker.rows(blocks))
            self._batches += 1
            self._batch_bytes = max(self._batch_bytes, draft.stat().st_size - before)
            if not self._make_room(self._batch_bytes + _FOOTER_BYTES * (self._batches + 2)):
                self.problem = f"{draft.stem} is cut short, to keep within --evidence-limit."
                self.close()
        except OSError as error:
            self._give_up(draft, error)

    def close(self) -> None:
        if self._open is None:
            return
        (draft, writer, _), self._open = self._open, None
        try:
            writer.close()
            if self._make_room(0):
                draft.replace(draft.with_suffix(""))
            else:
                draft.unlink()
                self.problem = "No evidence can be saved: --evidence-limit is too small for these PMUs."
        except OSError as error:
            self._give_up(draft, error)

    def _make_room(self, more_bytes: int) -> bool:
        sizes = {each: each.stat().st_size for each in self._ours()}
        for oldest in [each for each in sizes if each.suffix != ".part"]:
            if sum(sizes.values()) + more_bytes > self._limit_bytes:
                oldest.unlink(missing_ok=True)
                del sizes[oldest]
        return sum(sizes.values()) + more_bytes <= self._limit_bytes

    def _ours(self) -> list[Path]:
        return [self._folder / name for name in sorted(os.listdir(self._folder)) if _OURS.fullmatch(name)]

    def _give_up(self, draft: Path, error: OSError) -> None:
        self.problem = f"Some evidence was not saved in {self._folder}: {error.strerror or error}."
        if self._open:
            with suppress(OSError):
                self._open[1].close()
        self._open = None
        with suppress(OSError):
            draft.unlink(missing_ok=True)
