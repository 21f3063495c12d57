"""One data frame, to a block of one.

A live stream brings frames singly, and then numpy's cost for each call is nearly all the work. So this
does `block_reader`'s arithmetic in plain Python, and makes each array with one call.
"""

import struct
from cmath import rect
from math import nan

import numpy as np

from pmu_emulator.c37118.block_reader import read_block
from pmu_emulator.c37118.frames import NS_PER_S, DataBlock, PmuData
from pmu_emulator.c37118.layout import (
    COUNTS_PER_HZ,
    COUNTS_PER_HZ_S,
    COUNTS_PER_RAD,
    MISSING,
    Layout,
    PmuLayout,
)

_TIME = struct.Struct(">6xII")
_ABSENT = complex(nan, nan)
_INT64, _UINT8, _UINT16, _FLOAT, _COMPLEX = map(np.dtype, ("i8", "u1", "u2", "f8", "c16"))


class FrameReader:
    def __init__(self, layout: Layout, version: int) -> None:
        self.layout = layout
        self.frame_bytes = layout.frame_bytes
        self._version = None if version == layout.configuration.version else version
        self._pmus = [_PmuReader(pmu).read for pmu in layout.pmus]

    def read_many(self, raw: bytes, offset: int) -> DataBlock:
        if len(raw) == self.frame_bytes:
            return self.read(raw, offset)
        return read_block(self.layout, raw, offset, self._version)

    def read(self, raw: bytes, offset: int) -> DataBlock:
        soc, fracsec = _TIME.unpack_from(raw)
        base = self.layout.time_base
        time_ns = soc * NS_PER_S + ((fracsec & 0xFFFFFF) * NS_PER_S + base // 2) // base
        try:
            pmus = tuple([read(raw) for read in self._pmus])
        except ValueError:  # cmath refuses an infinite angle, which numpy turns into NaN
            return read_block(self.layout, raw, offset, self._version)
        # A frozen dataclass's own __init__ would cost as much as all the arithmetic.
        block = object.__new__(DataBlock)
        block.__dict__.update(
            configuration=self.layout.configuration,
            time_ns=np.array((time_ns,), _INT64),
            time_quality=np.array((fracsec >> 24,), _UINT8),
            pmus=pmus,
            version=self._version,
            offset=offset,
            raw=raw,
        )
        return block


class _PmuReader:
    def __init__(self, layout: PmuLayout) -> None:
        pmu, form = layout.pmu, layout.pmu.format
        pair = "ff" if form.float_phasors else "Hh" if form.polar else "hh"
        frequency = "ff" if form.float_frequency else "hh"
        analogs = f"{len(pmu.analogs)}{'f' if form.float_analogs else 'h'}"
        self._fields = struct.Struct(f">H{pair * len(pmu.phasors)}{frequency}{analogs}{len(pmu.digitals)}H")
        self._start = layout.columns.start
        self._pmu = pmu
        self._frequency_at = 1 + 2 * len(pmu.phasors)
        self._phasor_scaling = list(
            zip(layout.phasor_scale.tolist(), layout.angle_offset_rad.tolist(), strict=True)
        )
        self._analog_scaling = list(
            zip(layout.analog_scale.tolist(), layout.analog_offset.tolist(), strict=True)
        )

    def read(self, raw: bytes) -> PmuData:
        pmu, form, at = self._pmu, self._pmu.format, self._frequency_at
        values = self._fields.unpack_from(raw, self._start)
        if form.float_phasors:
            phasors = list(map(rect if form.polar else complex, values[1:at:2], values[2:at:2]))
        else:
            phasors = self._integer_phasors(values[1:at:2], values[2:at:2])
        frequency, rocof = values[at], values[at + 1]
        if not form.float_frequency:
            frequency = nan if frequency == MISSING else pmu.nominal_hz + frequency / COUNTS_PER_HZ
            rocof = nan if rocof == MISSING else rocof / COUNTS_PER_HZ_S
        data = object.__new__(PmuData)
        data.__dict__.update(
            stat=np.array(values[:1], _UINT16),
            phasors=np.array(phasors, _COMPLEX)[None],
            frequency_hz=np.array((frequency,), _FLOAT),
            rocof_hz_s=np.array((rocof,), _FLOAT),
            analogs=np.array([self._analogs(values[at + 2 :])], _FLOAT) if pmu.analogs else None,
            digitals=np.array([values[-len(pmu.digitals) :]], _UINT16) if pmu.digitals else None,
        )
        return data

    def _integer_phasors(self, firsts: tuple[int, ...], seconds: tuple[int, ...]) -> list[complex]:
        channels = zip(firsts, seconds, self._phasor_scaling, strict=True)
        if self._pmu.format.polar:
            return [
                _ABSENT if angle == MISSING else rect(magnitude * scale, angle / COUNTS_PER_RAD - offset_rad)
                for magnitude, angle, (scale, offset_rad) in channels
            ]
        return [
            _ABSENT if MISSING in (real, imaginary) else complex(real, imaginary) * rect(scale, -offset_rad)
            for real, imaginary, (scale, offset_rad) in channels
        ]

    def _analogs(self, values: tuple[float, ...]) -> list[float]:
        if self._pmu.format.float_analogs:
            return list(values[: len(self._pmu.analogs)])
        channels = zip(values, self._analog_scaling, strict=False)
        return [nan if count == MISSING else count * scale + offset for count, (scale, offset) in channels]
