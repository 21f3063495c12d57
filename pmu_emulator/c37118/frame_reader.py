"""One data frame of a lone PMU, to a block of one.

A live stream brings frames singly, and then numpy's cost for each call is nearly all the work. So this
does `block_reader`'s arithmetic in plain Python, and its arrays of one value are views of a record that one
call fills. The frozen dataclasses are filled as drafts that then change class: their own __init__ would
nearly double the time.
"""

import struct
from cmath import rect
from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import chain, repeat
from math import nan
from typing import Any

import numpy as np

from pmu_emulator.c37118.block_reader import BlockReader
from pmu_emulator.c37118.checksum import checksum_for
from pmu_emulator.c37118.envelope import HEAD, PREFIX_BYTES
from pmu_emulator.c37118.frames import NS_PER_S, DataBlock, PmuData
from pmu_emulator.c37118.layout import (
    COUNTS_PER_HZ,
    COUNTS_PER_HZ_S,
    COUNTS_PER_RAD,
    MISSING,
    FrameLayout,
    PmuLayout,
)
from pmu_emulator.c37118.polar import from_polar

_ABSENT = complex(nan, nan)
_UINT16, _FLOAT, _COMPLEX = map(np.dtype, ("u2", "f8", "c16"))
_RECORD = np.dtype("i8,f8,f8,u2,u1", align=True)  # time, frequency, ROCOF, STAT and time quality
_RECORDS_AT_ONCE = 128  # a frame that is kept holds on to all of them: 4 kB
_fill_record = struct.Struct("qddHB").pack_into
_from_iterator = np.fromiter
_Read = Callable[[bytes, int], DataBlock]  # from a frame, and its offset in the stream


class _BlockDraft:
    """A `DataBlock` while its fields are set."""


class _PmuDraft:
    """Likewise, a `PmuData`."""


class FrameReader:
    def __init__(self, layout: FrameLayout, version: int) -> None:
        self.frame_bytes = layout.frame_bytes
        self.crc = checksum_for(layout.frame_bytes)
        self._layout = layout
        self._version = None if version == layout.configuration.version else version
        self._records = chain.from_iterable(iter(_blank_records, None))
        self.read: _Read = self._read_block
        if len(layout.pmus) == 1:
            self.read = self._read_of(_PmuReader(layout.pmus[0]))

    @cached_property
    def _blocks(self) -> BlockReader:
        return BlockReader(self._layout)

    def read_many(self, raw: bytes, offset: int) -> DataBlock:
        return self.read(raw, offset) if len(raw) == self.frame_bytes else self._read_block(raw, offset)

    def _read_block(self, raw: bytes, offset: int) -> DataBlock:
        return self._blocks.read(raw, offset, self._version)

    def _read_of(self, pmu: "_PmuReader") -> _Read:
        configuration, version, records = self._layout.configuration, self._version, self._records
        parts_of, scalars_of, join, count = pmu.parts, pmu.scalars, pmu.join, pmu.count
        nominal_hz, has_extras, base = pmu.deviation_from_hz, pmu.has_extras, self._layout.time_base
        tick_ns = 0 if NS_PER_S % base else NS_PER_S // base

        def read(raw: bytes, offset: int) -> Any:
            block: Any = _BlockDraft()
            data: Any = _PmuDraft()
            parts = iter(parts_of(raw))
            try:
                phasors = map(join, parts, parts) if join else pmu.integer_phasors(parts)
                data.phasors = _from_iterator(phasors, _COMPLEX, count)[None]
            except ValueError:  # cmath refuses an infinite angle, which numpy turns into NaN
                with np.errstate(invalid="ignore"):
                    data.phasors = from_polar(*np.reshape(parts_of(raw), (1, -1, 2)).transpose(2, 0, 1))
            soc, fracsec, stat, frequency, rocof = scalars_of(raw)
            if nominal_hz is not None:
                frequency = nan if frequency == MISSING else nominal_hz + frequency / COUNTS_PER_HZ
                rocof = nan if rocof == MISSING else rocof / COUNTS_PER_HZ_S
            ticks = fracsec & 0xFFFFFF
            fraction_ns = ticks * tick_ns if tick_ns else (ticks * NS_PER_S + base // 2) // base
            record = next(records)
            memory, at, block.time_ns, data.frequency_hz, data.rocof_hz_s, data.stat, block.time_quality = (
                record
            )
            _fill_record(memory, at, soc * NS_PER_S + fraction_ns, frequency, rocof, stat, fracsec >> 24)
            if has_extras:
                pmu.add_extras(raw, data)
            data.__class__ = PmuData
            block.configuration, block.pmus, block.offset = configuration, (data,), offset
            block.version, block.raw = version, raw
            block.__class__ = DataBlock
            return block

        return read


def _blank_records() -> Iterator[tuple[Any, ...]]:
    """For each record: its memory, its offset there, and each field as an array of one."""
    memory = bytearray(_RECORDS_AT_ONCE * _RECORD.itemsize)
    records = np.frombuffer(memory, _RECORD).reshape(-1, 1)
    columns = [records[name] for name in _RECORD.names or ()]
    return zip(repeat(memory), range(0, len(memory), _RECORD.itemsize), *columns)


class _PmuReader:
    def __init__(self, layout: PmuLayout) -> None:
        pmu, form = layout.pmu, layout.pmu.format
        start, count = layout.columns.start, len(pmu.phasors)
        pair, size = ("ff", 8) if form.float_phasors else ("Hh" if form.polar else "hh", 4)
        frequency = "ff" if form.float_frequency else "hh"
        scalars = struct.Struct(f">{PREFIX_BYTES}xII{start - HEAD.size}xH{size * count}x{frequency}")
        extras = f"{len(pmu.analogs)}{'f' if form.float_analogs else 'h'}{len(pmu.digitals)}H"
        self.parts = struct.Struct(f">{start + 2}x" + pair * count).unpack_from
        self.scalars = scalars.unpack_from
        self.count, self.has_extras = count, bool(pmu.analogs or pmu.digitals)
        self.deviation_from_hz = None if form.float_frequency else pmu.nominal_hz
        self.join: Callable[[float, float], complex] | None = None
        if form.float_phasors:
            self.join = rect if form.polar else complex
        self._pmu, self._extras = pmu, struct.Struct(f">{scalars.size}x{extras}")
        self._phasor_scaling = list(
            zip(layout.phasor_scale.tolist(), layout.angle_offset_rad.tolist(), strict=True)
        )
        self._analog_scaling = list(
            zip(layout.analog_scale.tolist(), layout.analog_offset.tolist(), strict=True)
        )

    def add_extras(self, raw: bytes, data: Any) -> None:
        pmu, values = self._pmu, self._extras.unpack_from(raw)
        if pmu.analogs:
            data.analogs = np.array([self._analogs(values)], _FLOAT)
        if pmu.digitals:
            data.digitals = np.array([values[len(pmu.analogs) :]], _UINT16)

    def integer_phasors(self, parts: Iterator[int]) -> list[complex]:
        channels = zip(parts, parts, self._phasor_scaling, strict=True)
        if self._pmu.format.polar:
            return [
                _ABSENT if angle == MISSING else rect(magnitude * scale, angle / COUNTS_PER_RAD - offset_rad)
                for magnitude, angle, (scale, offset_rad) in channels
            ]
        return [
            _ABSENT
            if MISSING in (real, imaginary)
            else complex(real, imaginary) * scale * rect(1, -offset_rad)
            for real, imaginary, (scale, offset_rad) in channels
        ]

    def _analogs(self, values: tuple[float, ...]) -> list[float]:
        if self._pmu.format.float_analogs:
            return list(values[: len(self._pmu.analogs)])
        channels = zip(values, self._analog_scaling, strict=False)
        return [nan if count == MISSING else count * scale + offset for count, (scale, offset) in channels]
