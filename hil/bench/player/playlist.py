"""Which signals each file holds, and the waveform of a file."""

import hashlib
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from hil.bench.interface import Mode
from hil.bench.player.marks import LOW_LEVELS, MOST_MARKS, mark_length_s, mark_levels
from hil.bench.signal import Floats, Signal
from hil.errors import InputError

LONGEST_FILE_S = 4000  # COMTRADE's binary time stamps are 32-bit microseconds
_LEAD_OUT_S = 1  # keeps the last mark clear of the end of the signal
_LEAD_IN_S = 2  # for the amplifiers, and a PMU that had no signal


@dataclass(frozen=True)
class PlayedFile:
    name: str  # without its ending
    points: tuple[int, ...]  # places in the campaign
    first_mark: int
    duration_s: int

    @property
    def last_mark(self) -> int:
        return self.first_mark + len(self.points)


@dataclass(frozen=True)
class Playlist:
    """It is stored with its campaign: rename no field, and give a new one a default."""

    key: str  # a digest of the signals, from which the marks' codes are made
    sample_rate_hz: int
    mark_s: int
    lead_in_s: int
    files: tuple[PlayedFile, ...]
    mark_level: float = 0.6  # to which the marks dip

    @property
    def points_by_mark(self) -> dict[int, int]:
        """The point that follows each mark, but a file's last."""
        return {file.first_mark + at: point for file in self.files for at, point in enumerate(file.points)}

    def file_of(self, point: int) -> PlayedFile:
        return next(file for file in self.files if point in file.points)

    def file_with_mark(self, number: int) -> PlayedFile:
        return next(file for file in self.files if file.first_mark <= number <= file.last_mark)

    def mark_starts_s(self, signals: Sequence[Signal]) -> dict[int, int]:
        """By number: when each mark begins in its file."""
        return {
            number: end_s - self.mark_s
            for file in self.files
            for number, end_s in enumerate(
                [*self.starts_s(file, signals), file.duration_s - _LEAD_OUT_S], start=file.first_mark
            )
        }

    def starts_s(self, file: PlayedFile, signals: Sequence[Signal]) -> list[int]:
        """When each of its points begins."""
        lengths_s = np.array([signals[point].duration_s for point in file.points])
        return list((self.lead_in_s + np.cumsum(lengths_s + self.mark_s) - lengths_s).tolist())

    def waveform(self, file: PlayedFile, signals: Sequence[Signal], rated: Signal) -> Iterator[Floats]:
        """The whole file, a second at a time, as (n, 6) volts and amperes."""
        second_s = np.arange(self.sample_rate_hz) / self.sample_rate_hz
        rated_second = rated.waveform(second_s)

        def mark(number: int) -> Iterator[Floats]:
            for second in range(self.mark_s):
                yield (
                    rated_second
                    * mark_levels(self.key, number, self.mark_level, (second + second_s) / self.mark_s)[
                        :, np.newaxis
                    ]
                )

        yield from [rated_second] * self.lead_in_s
        for number, point in enumerate(file.points, start=file.first_mark):
            yield from mark(number)
            yield from (
                signals[point].waveform(second + second_s) for second in range(signals[point].duration_s)
            )
        yield from mark(file.last_mark)
        yield from [rated_second] * _LEAD_OUT_S


def make_playlist(
    signals: Sequence[Signal], mode: Mode, sample_rate_hz: int, longest_s: float, settle_s: int
) -> Playlist:
    """Each signal goes into the first file that has room. Raises InputError if one fits in none."""
    mark_s, lead_in_s = mark_length_s(mode.rate), _LEAD_IN_S + settle_s
    empty_s = lead_in_s + mark_s + _LEAD_OUT_S
    needs_s = [mark_s + signal.duration_s for signal in signals]
    if not empty_s + max(needs_s) <= longest_s <= LONGEST_FILE_S:
        raise InputError(
            f"a file's length must be from {empty_s + max(needs_s)} s, which the longest point needs, "
            f"to {LONGEST_FILE_S} s, not {longest_s:g}"
        )
    groups: list[list[int]] = []
    lengths_s: list[int] = []
    for point, need_s in enumerate(needs_s):
        place = next((at for at, used_s in enumerate(lengths_s) if used_s + need_s <= longest_s), len(groups))
        if place == len(groups):
            groups.append([])
            lengths_s.append(empty_s)
        groups[place].append(point)
        lengths_s[place] += need_s
    assert len(signals) + len(groups) <= MOST_MARKS
    files, first_mark, digits = [], 0, max(2, math.ceil(math.log10(len(groups) + 1)))
    for number, (group, length_s) in enumerate(zip(groups, lengths_s, strict=True), start=1):
        name = f"{mode.pmu_class}{mode.nominal_hz}-{mode.rate}-{number:0{digits}}"
        files.append(PlayedFile(name, tuple(group), first_mark, length_s))
        first_mark += len(group) + 1
    playlist = Playlist("", sample_rate_hz, mark_s, lead_in_s, tuple(files), LOW_LEVELS[mode.pmu_class])
    return replace(playlist, key=hashlib.sha256(repr((playlist, signals)).encode()).hexdigest()[:16])
