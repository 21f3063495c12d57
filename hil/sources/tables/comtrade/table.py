"""A COMTRADE record as a table: a column for each analog channel and each word of bits, and the time."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from hil.errors import InputError
from hil.parsing.options import ReadOptions
from hil.parsing.table import Column, quoted
from hil.parsing.timestamps import LATEST_NS, TimeParser, parse_start
from hil.sources.tables.columns.grouping import Grouping
from hil.sources.tables.columns.guessed import layout_from, station_in_name
from hil.sources.tables.columns.layout import ColumnLayout, TimeColumns, unheeded_status_notes
from hil.sources.tables.columns.roles import ANGLE_UNITS, MAGNITUDE_UNITS, Role
from hil.sources.tables.comtrade.channels import analog_roles, words_of
from hil.sources.tables.comtrade.configuration import parse_configuration
from hil.sources.tables.comtrade.data import StoredSamples, stored_samples
from hil.sources.tables.comtrade.files import ComtradeFiles
from pmu_emulator.timing import NS_PER_S

_FASTEST_PMU_RATE = 240  # four frames a cycle
_STAMP_RANGE = 2**32


class ComtradeTable:
    def __init__(self, files: ComtradeFiles, options: ReadOptions) -> None:
        self.path, self._files = files.path, files
        self._record = record = parse_configuration(files.path, files.configuration_text(options.encoding))
        self.repeated_s: dict[int, int] = {}
        self.notes: list[str] = []
        self.is_cut_short = False
        self._station = record.station or station_in_name(files.path)
        analogs = [Column(index, each.name, (each.unit,)) for index, each in enumerate(record.analogs)]
        self._roles = analog_roles(record, analogs, self._station)
        phasors = Grouping(self._roles, self._station, is_labelled=False).channels
        if not phasors and (options.columns is None or max(record.rates, default=0) > _FASTEST_PMU_RATE):
            self._refuse_waveforms()
        if len(set(record.rates)) > 1:
            raise InputError(f"{self.path}: its rate changes within the record, as no PMU's does")
        stations = list(dict.fromkeys(each.station for each in phasors)) or [self._station]
        self._words = list(words_of(record.digitals, len(analogs), stations))
        self._roles += [word.role for word in self._words]
        bits = [name for role in self._roles if role.part == "digital" for name in role.bit_names]
        self.notes += unheeded_status_notes([Column(0, name) for name in bits])
        self._has_one_quality = bool(record.time_quality) and all(
            r.part != "time_quality" for r in self._roles
        )
        if self._has_one_quality:
            column = Column(len(self._roles), "time quality")
            self._roles.append(Role(column, "time_quality", "", None, None, word_format="decimal"))
        self.columns: Sequence[Column] = [
            *(role.column for role in self._roles),
            Column(len(self._roles), "time"),
        ]
        self._start_ns = self._start(options)
        self._before = (0.0, 0.0)  # the number and the stamp of the sample before the block

    def layout(self) -> ColumnLayout:
        grouping = Grouping(self._roles, self._station, is_labelled=False)
        layout = layout_from(grouping, self.columns, TimeColumns([self.columns[-1]]), {})
        return replace(layout, nominal_hz=self._record.line_hz if self._record.line_hz in (50, 60) else None)

    def blocks(self, key: Column, numeric: Sequence[Column]) -> Iterator["ComtradeRows"]:
        analogs = self._record.analogs
        # A transformer's ratio says nothing of an angle or a frequency.
        is_scaled = [role.unit in MAGNITUDE_UNITS or role.part == "analog" for role in self._roles]
        ratio = np.array(
            [each.to_primary if scaled else 1 for each, scaled in zip(analogs, is_scaled, strict=False)]
        )
        scale, offset = np.array([(each.scale, each.offset) for each in analogs]).T
        if (ratio != 1).any():
            self.notes.append("secondary values were multiplied by their transformers' ratios")
        count = 0
        for stored in stored_samples(self._files, self._record):
            words = [stored.bits[:, word.bits] @ 2.0 ** np.arange(len(word.bits)) for word in self._words]
            if self._has_one_quality:
                words.append(np.full(len(stored.numbers), self._record.time_quality))
            values = np.column_stack([(stored.counts * scale + offset) * ratio, *words])
            yield ComtradeRows(self, count, self._times_ns(stored, count), values)
            count += len(values)
        if not count:
            raise InputError(f"{self._files.data}: it holds no whole sample")
        self.is_cut_short = count < self._record.samples
        if count != self._record.samples:
            self.notes.append(f"it has {count:,} samples, not the {self._record.samples:,} that it promises")

    def probes(self, columns: Sequence[Column], shares: Sequence[float]) -> Iterator["ComtradeRows"]:
        return iter(())

    def error(self, sample: int, cause: str) -> InputError:
        return InputError(f"{self._files.data}, sample {sample + 1}{cause}")

    def _refuse_waveforms(self) -> None:
        if any(role.unit in ANGLE_UNITS for role in self._roles):
            return  # the layout says what is missing
        rate = f", {self._record.rates[0]:g} samples a second" if self._record.rates else ""
        raise InputError(
            f"{self.path} is a COMTRADE record of waveforms{rate}, and no channel is an angle. A SOURCE "
            "holds phasors: play the file at a PMU, and give what the PMU reported"
        )

    def _start(self, options: ReadOptions) -> int:
        if options.start is not None:
            return parse_start(options.start, options.date_order, options.time_zone)
        order = options.date_order or ("mdy" if self._record.edition == 1991 else "dmy")
        parser = TimeParser(date_order=order, time_zone=options.time_zone)
        try:
            start_ns = parser.one(self._record.start)
        except (ValueError, OverflowError) as error:
            start = quoted(self._record.start)
            raise InputError(
                f"{self.path}: the start {start} is unclear: {error}; see --date-order"
            ) from None
        self.notes += parser.notes.values()
        self.repeated_s = parser.repeated_s
        return start_ns

    def _times_ns(self, stored: StoredSamples, before: int) -> NDArray[np.int64]:
        """From the rate and the sample numbers, if there is a rate; the stamps must not contradict them."""
        record = self._record
        if not before:
            self._first_number = stored.numbers[0]
            self._before = stored.numbers[0], stored.stamps[0]
        number_steps = np.diff(stored.numbers, prepend=self._before[0])
        stamp_steps = np.diff(stored.stamps, prepend=self._before[1])
        # 32 bits of microseconds run over after 71 minutes.
        overflows = np.rint(np.nan_to_num(-stamp_steps) / _STAMP_RANGE).clip(0)
        stamps = stored.stamps + _STAMP_RANGE * np.maximum.accumulate(overflows)
        if record.rates:
            elapsed_ns = (stored.numbers - self._first_number) * (NS_PER_S / record.rates[0])
            stamp_steps = np.diff(stamps, prepend=self._before[1])
            frames = stamp_steps * record.stamp_ns * record.rates[0] / NS_PER_S
            wrong = ~(number_steps >= 0) | ((np.abs(frames - number_steps) > 0.5) & (stamp_steps != 0))
        else:
            elapsed_ns, wrong = stamps * record.stamp_ns, ~(number_steps >= 0)
        wrong |= ~((elapsed_ns >= 0) & (elapsed_ns < LATEST_NS - self._start_ns))
        if wrong.any():
            raise self.error(
                before + int(wrong.argmax()), ": its number and timestamp do not fit the configuration"
            )
        self._before = stored.numbers[-1], stamps[-1]
        return np.asarray(self._start_ns + np.rint(elapsed_ns).astype(np.int64))


class ComtradeRows:
    def __init__(
        self, table: ComtradeTable, before: int, time_ns: NDArray[np.int64], values: NDArray[np.float64]
    ) -> None:
        self._table, self._before, self._time_ns, self._values = table, before, time_ns, values

    def __len__(self) -> int:
        return len(self._time_ns)

    def numbers(self, column: Column, only: NDArray[np.bool_] | None = None) -> NDArray[np.float64]:
        if column.index == self._values.shape[1]:
            raise self.error(0, column, "it is the time, and holds no values")
        values = self._values[:, column.index]
        return values if only is None else np.where(only, values, np.nan)

    def labels(self, column: Column) -> tuple[NDArray[np.intp], list[str]]:
        found, codes = np.unique(self.numbers(column), return_inverse=True)
        return codes, list(map(repr, found.tolist()))

    def times_ns(self, columns: Sequence[Column]) -> NDArray[np.int64]:
        return self._time_ns

    def error(self, position: int, column: Column | None, cause: str) -> InputError:
        channel = f", channel {quoted(column.heading)}" if column else ""
        return self._table.error(self._before + position, f"{channel}: {cause}")
