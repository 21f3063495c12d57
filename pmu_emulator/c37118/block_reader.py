"""Data frames to arrays in engineering units, with one gather for each kind of value of all PMUs."""

import struct
from collections.abc import Callable, Hashable, Sequence
from itertools import accumulate
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pmu_emulator.c37118.envelope import HEAD, PREFIX_BYTES
from pmu_emulator.c37118.frames import NS_PER_S, DataBlock, DataFormat
from pmu_emulator.c37118.layout import (
    COUNTS_PER_HZ,
    COUNTS_PER_HZ_S,
    COUNTS_PER_RAD,
    HEAD_FIELDS,
    MISSING,
    FrameLayout,
    PmuLayout,
)
from pmu_emulator.c37118.polar import from_polar, from_polar_quickly
from pmu_emulator.c37118.side_by_side import SideBySide, block_of

# A lone PMU's single frames are read by `frame_reader`, whose sines these must match to the bit, so that
# a live stream's values do not depend on how it is cut. Only files come in blocks this large.
_FRAMES_OF_A_FILE = 512
_QUALITY_BYTE = 10
_SLAB_PHASORS = 20_000  # converted this many at a time, so that the work stays in the cache
_STAMP = struct.Struct(f">{PREFIX_BYTES}xII")

Words = NDArray[np.uint16]  # (frames, words), as on the wire: every field starts on a 16-bit word
Read = Callable[[Words], NDArray[Any]]


class BlockReader:
    def __init__(self, layout: FrameLayout) -> None:
        self._layout = layout
        pmus = layout.pmus
        self._stat = _integers(pmus, "stat")
        self._digitals = _integers(pmus, "digitals") if any(each.pmu.digitals for each in pmus) else None
        self._phasors = _by_format(
            pmus,
            [len(each.pmu.phasors) for each in pmus],
            lambda form: (form.polar, form.float_phasors),
            lambda alike: _PhasorReader(alike, is_lone=len(pmus) == 1).read,
            complex,
        )
        self._frequency, self._rocof = (
            _by_format(pmus, [1] * len(pmus), lambda form: form.float_frequency, reader, float)
            for reader in (_frequency, _rocof)
        )
        counts = [len(each.pmu.analogs) for each in pmus]
        self._analogs = (
            _by_format(pmus, counts, lambda form: form.float_analogs, _analogs, float)
            if any(counts)
            else None
        )

    def read(self, raw: bytes, offset: int, version: int | None) -> DataBlock:
        """`raw` is whole frames whose checksums are known to be good."""
        words = np.frombuffer(raw, np.uint16).reshape(-1, self._layout.frame_bytes // 2)
        with np.errstate(invalid="ignore"):  # the wire may hold infinities and signalling NaNs
            values = SideBySide(
                self._stat(words),
                self._phasors(words),
                self._frequency(words),
                self._rocof(words),
                self._analogs(words) if self._analogs else None,
                self._digitals(words) if self._digitals else None,
            )
        time_ns, quality = self._stamps(raw, words)
        configuration = self._layout.configuration
        return block_of(configuration, time_ns, quality, values, version=version, offset=offset, raw=raw)

    def _stamps(self, raw: bytes, words: Words) -> tuple[NDArray[np.int64], NDArray[np.uint8]]:
        base = self._layout.time_base
        if len(words) == 1:
            soc, fracsec = _STAMP.unpack_from(raw)
            stamp_ns = soc * NS_PER_S + ((fracsec & 0xFFFFFF) * NS_PER_S + base // 2) // base
            return np.array([stamp_ns], np.int64), np.array([fracsec >> 24], np.uint8)
        rows = words.view(np.uint8)
        heads = rows[:, : HEAD.size].view(HEAD_FIELDS)[:, 0]
        fraction_ns = heads["fracsec"].astype(np.int64)
        fraction_ns &= 0xFFFFFF
        if NS_PER_S % base:
            fraction_ns = (fraction_ns * NS_PER_S + base // 2) // base
        else:
            fraction_ns *= NS_PER_S // base
        time_ns = heads["soc"].astype(np.int64)
        time_ns *= NS_PER_S
        time_ns += fraction_ns
        return time_ns, rows[:, _QUALITY_BYTE].copy()


def _by_format(
    pmus: Sequence[PmuLayout],
    counts: Sequence[int],
    format_of: Callable[[DataFormat], Hashable],
    reader: Callable[[Sequence[PmuLayout]], Read],
    dtype: type,
) -> Read:
    """The PMUs that send a field in one format are read together. PMU i has `counts[i]` columns."""
    groups: dict[Hashable, tuple[list[PmuLayout], list[int]]] = {}
    for each, count, end in zip(pmus, counts, accumulate(counts), strict=True):
        if count:
            alike, columns = groups.setdefault(format_of(each.pmu.format), ([], []))
            alike.append(each)
            columns += range(end - count, end)
    reads = [reader(alike) for alike, _ in groups.values()]
    if not reads:
        return lambda words: np.empty((len(words), 0), dtype)
    if len(reads) == 1:
        return reads[0]
    order = np.argsort([column for _, columns in groups.values() for column in columns])
    return lambda words: np.concatenate([read(words) for read in reads], axis=1).take(order, axis=1)


def _gather(pmus: Sequence[PmuLayout], field: str, wire_type: str) -> Read:
    """Gives the field of these PMUs side by side, in the wire's own numbers."""
    places: list[int] = []
    for each in pmus:
        assert each.fields.fields
        first = (each.columns.start + each.fields.fields[field][1]) // 2
        places += range(first, first + each.fields[field].itemsize // 2)
    dtype, index = np.dtype(wire_type), np.array(places, np.intp)
    if len(pmus) == 1:
        columns = slice(places[0], places[-1] + 1)
        return lambda words: words[:, columns].view(dtype)
    return lambda words: words.take(index, 1, None, "wrap").view(dtype)  # "wrap" spares a check of bounds


def _integers(pmus: Sequence[PmuLayout], field: str) -> Read:
    gather = _gather(pmus, field, ">u2")
    return lambda words: gather(words).astype(np.uint16)


def _floats(pmus: Sequence[PmuLayout], field: str) -> Read:
    gather = _gather(pmus, field, ">f4")
    return lambda words: gather(words).astype(float, order="C")


def _frequency(pmus: Sequence[PmuLayout]) -> Read:
    if pmus[0].pmu.format.float_frequency:
        return _floats(pmus, "frequency")
    gather, nominal_hz = _gather(pmus, "frequency", ">i2"), np.array([float(p.pmu.nominal_hz) for p in pmus])
    return lambda words: _counts(gather(words)) / COUNTS_PER_HZ + nominal_hz


def _rocof(pmus: Sequence[PmuLayout]) -> Read:
    if pmus[0].pmu.format.float_frequency:
        return _floats(pmus, "rocof")
    gather = _gather(pmus, "rocof", ">i2")
    return lambda words: _counts(gather(words)) / COUNTS_PER_HZ_S


def _analogs(pmus: Sequence[PmuLayout]) -> Read:
    if pmus[0].pmu.format.float_analogs:
        return _floats(pmus, "analogs")
    gather = _gather(pmus, "analogs", ">i2")
    scale = np.concatenate([each.analog_scale for each in pmus])
    offset = np.concatenate([each.analog_offset for each in pmus])
    return lambda words: _counts(gather(words)) * scale + offset


class _PhasorReader:
    """Those of one format."""

    def __init__(self, pmus: Sequence[PmuLayout], is_lone: bool) -> None:
        self._form, self._is_lone = pmus[0].pmu.format, is_lone
        self._gather = _gather(pmus, "phasors", ">f4" if self._form.float_phasors else ">i2")
        self._count = sum(len(each.pmu.phasors) for each in pmus)
        self._scale = np.concatenate([each.phasor_scale for each in pmus])
        self._offset_rad = np.concatenate([each.angle_offset_rad for each in pmus])
        self._turn = np.exp(-1j * self._offset_rad) if self._offset_rad.any() else None

    def read(self, words: Words) -> NDArray[np.complex128]:
        if not self._form.polar:
            return self._rectangular(self._gather(words))
        if self._is_lone and len(words) < _FRAMES_OF_A_FILE:
            return from_polar(*self._polar_parts(words))
        phasors = np.empty((len(words), self._count), complex)
        step = max(1, _SLAB_PHASORS // self._count)
        for start in range(0, len(words), step):
            rows = slice(start, start + step)
            from_polar_quickly(*self._polar_parts(words[rows]), phasors[rows])
        return phasors

    def _rectangular(self, parts: NDArray[Any]) -> NDArray[np.complex128]:
        if self._form.float_phasors:
            return parts.astype(float, order="C").view(complex)
        # The complex product also spreads a NaN in one part to the other.
        scaled: NDArray[np.complex128] = _counts(parts).view(complex) * self._scale
        return scaled if self._turn is None else scaled * self._turn

    def _polar_parts(self, words: Words) -> tuple[NDArray[np.floating], NDArray[np.floating]]:
        parts = self._gather(words)
        if self._form.float_phasors:
            native = parts.astype(np.float32)  # swapping whole rows is quicker than every other value
            return native[:, ::2].astype(float), native[:, 1::2]
        angle_rad = _counts(parts[:, 1::2]) / COUNTS_PER_RAD - self._offset_rad
        return parts[:, ::2].view(">u2") * self._scale, angle_rad


def _counts(integers: NDArray[Any]) -> NDArray[np.float64]:
    counts = integers.astype(float, order="C")
    counts[counts == MISSING] = np.nan
    return counts
