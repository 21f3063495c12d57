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
    Layout,
    PmuLayout,
)


def read_block(layout: Layout, raw: bytes, offset: int, version: int | None) -> DataBlock:
    """`raw` is whole frames whose checksums are known to be good."""
    rows = np.frombuffer(raw, np.uint8).reshape(-1, layout.frame_bytes)
    heads = rows[:, : HEAD.size].view(HEAD_FIELDS)[:, 0]
    fracsec = heads["fracsec"].astype(np.int64)
    fraction_ns = ((fracsec & 0xFFFFFF) * NS_PER_S + layout.time_base // 2) // layout.time_base
    time_ns = heads["soc"].astype(np.int64) * NS_PER_S + fraction_ns
    with np.errstate(invalid="ignore"):  # the wire may hold infinities and signalling NaNs
        pmus = tuple(_pmu(pmu, rows[:, pmu.columns].view(pmu.fields)[:, 0]) for pmu in layout.pmus)
    return DataBlock(
        layout.configuration, time_ns, (fracsec >> 24).astype(np.uint8), pmus, version, offset, raw
    )


def _pmu(layout: PmuLayout, records: NDArray[Any]) -> PmuData:
    pmu = layout.pmu
    if pmu.format.float_frequency:
        frequency_hz, rocof_hz_s = records["frequency"].astype(float), records["rocof"].astype(float)
    else:
        frequency_hz = pmu.nominal_hz + _counts(records["frequency"]) / COUNTS_PER_HZ
        rocof_hz_s = _counts(records["rocof"]) / COUNTS_PER_HZ_S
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
    if form.float_phasors and form.polar:
        return _from_polar(pairs[..., 0].astype(float), pairs[..., 1].astype(float))
    if form.float_phasors:
        return pairs.astype(float, order="C").view(complex)[..., 0]
    if form.polar:
        angle_rad = _counts(pairs[..., 1]) / COUNTS_PER_RAD - layout.angle_offset_rad
        return _from_polar(pairs[..., 0].view(">u2") * layout.phasor_scale, angle_rad)
    # The complex product also spreads a NaN in one part to the other.
    gain = layout.phasor_scale * np.exp(-1j * layout.angle_offset_rad)
    scaled: NDArray[np.complex128] = _counts(pairs).view(complex)[..., 0] * gain
    return scaled


def _from_polar(magnitude: NDArray[np.float64], angle_rad: NDArray[np.float64]) -> NDArray[np.complex128]:
    phasors = np.empty(magnitude.shape, complex)
    np.multiply(magnitude, np.cos(angle_rad), out=phasors.real)
    np.multiply(magnitude, np.sin(angle_rad), out=phasors.imag)
    return phasors


def _analogs(layout: PmuLayout, values: NDArray[Any]) -> NDArray[np.float64]:
    if layout.pmu.format.float_analogs:
        return values.astype(float)
    scaled: NDArray[np.float64] = _counts(values) * layout.analog_scale + layout.analog_offset
    return scaled


def _counts(integers: NDArray[Any]) -> NDArray[np.float64]:
    counts = integers.astype(float, order="C")
    counts[counts == MISSING] = np.nan
    return counts
