"""Many data frames at once, to arrays in engineering units."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from pmu_emulator.c37118.envelope import HEAD
from pmu_emulator.c37118.frames import NS_PER_S, DataBlock, PmuData
from pmu_emulator.c37118.layout import (
    COUNTS_PER_HZ,
    COUNTS_PER_HZ_S,
    COUNTS_PER_RAD,
    HEAD_FIELDS,
    MISSING,
    FrameLayout,
    PmuLayout,
)
from pmu_emulator.c37118.polar import from_polar, from_polar_by_table

# Only files come in blocks this large. A live stream's values are the same to the bit however it is cut.
_TABLE_FRAMES = 4096
_QUALITY_BYTE = 10
_SLAB_PHASORS = 40_000  # converted this many at a time, so that the work stays in the cache


def read_block(layout: FrameLayout, raw: bytes, offset: int, version: int | None) -> DataBlock:
    """`raw` is whole frames whose checksums are known to be good."""
    rows = np.frombuffer(raw, np.uint8).reshape(-1, layout.frame_bytes)
    heads = rows[:, : HEAD.size].view(HEAD_FIELDS)[:, 0]
    fraction_ns = heads["fracsec"].astype(np.int64)
    fraction_ns &= 0xFFFFFF
    if NS_PER_S % layout.time_base:
        fraction_ns = (fraction_ns * NS_PER_S + layout.time_base // 2) // layout.time_base
    else:
        fraction_ns *= NS_PER_S // layout.time_base
    time_ns = heads["soc"].astype(np.int64)
    time_ns *= NS_PER_S
    time_ns += fraction_ns
    with np.errstate(invalid="ignore"):  # the wire may hold infinities and signalling NaNs
        pmus = tuple(_pmu(pmu, rows[:, pmu.columns].view(pmu.fields)[:, 0]) for pmu in layout.pmus)
    return DataBlock(layout.configuration, time_ns, rows[:, _QUALITY_BYTE].copy(), pmus, version, offset, raw)


def _pmu(layout: PmuLayout, records: NDArray[Any]) -> PmuData:
    pmu = layout.pmu
    if pmu.format.float_frequency:
        frequency_hz, rocof_hz_s = records["frequency"].astype(float), records["rocof"].astype(float)
    else:
        frequency_hz, rocof_hz_s = _counts(records["frequency"]), _counts(records["rocof"])
        frequency_hz /= COUNTS_PER_HZ
        frequency_hz += pmu.nominal_hz
        rocof_hz_s /= COUNTS_PER_HZ_S
    return PmuData(
        records["stat"].astype(np.uint16),
        _phasors(layout, records["phasors"]),
        frequency_hz,
        rocof_hz_s,
        _analogs(layout, records["analogs"]) if pmu.analogs else None,
        records["digitals"].astype(np.uint16) if pmu.digitals else None,
    )


def _phasors(layout: PmuLayout, pairs: NDArray[Any]) -> NDArray[np.complex128]:
    form = layout.pmu.format
    if form.polar and len(pairs) < _TABLE_FRAMES:
        return from_polar(*_polar_parts(layout, pairs))
    if form.polar:
        phasors = np.empty(pairs.shape[:2], complex)
        step = max(1, _SLAB_PHASORS // max(1, pairs.shape[1]))
        for start in range(0, len(pairs), step):
            from_polar_by_table(
                *_polar_parts(layout, pairs[start : start + step]), phasors[start : start + step]
            )
        return phasors
    if form.float_phasors:
        return pairs.astype(float, order="C").view(complex)[..., 0]
    # The complex product also spreads a NaN in one part to the other.
    scaled: NDArray[np.complex128] = _counts(pairs).view(complex)[..., 0] * layout.phasor_scale
    return scaled * np.exp(-1j * layout.angle_offset_rad) if layout.angle_offset_rad.any() else scaled


def _polar_parts(layout: PmuLayout, pairs: NDArray[Any]) -> tuple[NDArray[np.floating], NDArray[np.floating]]:
    if layout.pmu.format.float_phasors:
        native = pairs.astype(np.float32)  # swapping whole rows is quicker than every other value
        return native[..., 0].astype(float), native[..., 1]
    angle_rad = _counts(pairs[..., 1]) / COUNTS_PER_RAD - layout.angle_offset_rad
    return pairs[..., 0].view(">u2") * layout.phasor_scale, angle_rad


def _analogs(layout: PmuLayout, values: NDArray[Any]) -> NDArray[np.float64]:
    if layout.pmu.format.float_analogs:
        return values.astype(float)
    scaled: NDArray[np.float64] = _counts(values) * layout.analog_scale + layout.analog_offset
    return scaled


def _counts(integers: NDArray[Any]) -> NDArray[np.float64]:
    counts = integers.astype(float, order="C")
    counts[counts == MISSING] = np.nan
    return counts
