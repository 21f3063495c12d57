"""The values of all PMUs of a frame in shared arrays, so that a large concentrator costs no call a PMU."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pmu_emulator.c37118.frames import Configuration, DataBlock, PmuData


class SideBySide(NamedTuple):
    """The fields of `PmuData`, with the PMUs' columns one after the other."""

    stat: NDArray[np.uint16]  # (n, PMUs)
    phasors: NDArray[np.complex128]  # (n, channels)
    frequency_hz: NDArray[np.float64]  # (n, PMUs)
    rocof_hz_s: NDArray[np.float64]  # (n, PMUs)
    analogs: NDArray[np.float64] | None  # (n, analogs)
    digitals: NDArray[np.uint16] | None  # (n, words)


def block_of(
    configuration: Configuration,
    time_ns: NDArray[np.int64],
    time_quality: NDArray[np.uint8],
    values: SideBySide,
    *,
    version: int | None,
    offset: int,
    raw: bytes,
) -> DataBlock:
    """A block whose `pmus` are cut from `values` when they are first asked for."""
    block = object.__new__(DataBlock)
    vars(block).update(
        configuration=configuration,
        time_ns=time_ns,
        time_quality=time_quality,
        version=version,
        offset=offset,
        raw=raw,
        _values=values,
    )
    return block


def side_by_side(block: DataBlock) -> SideBySide:
    values: SideBySide | None = getattr(block, "_values", None)
    if values is not None:
        return values
    pmus = block.pmus
    return SideBySide(
        stat=_beside([pmu.stat[:, None] for pmu in pmus]),
        phasors=_beside([pmu.phasors for pmu in pmus]),
        frequency_hz=_beside([pmu.frequency_hz[:, None] for pmu in pmus]),
        rocof_hz_s=_beside([pmu.rocof_hz_s[:, None] for pmu in pmus]),
        analogs=_beside(parts) if (parts := [p.analogs for p in pmus if p.analogs is not None]) else None,
        digitals=_beside(words) if (words := [p.digitals for p in pmus if p.digitals is not None]) else None,
    )


def _beside(arrays: Sequence[NDArray[Any]]) -> NDArray[Any]:
    return arrays[0] if len(arrays) == 1 else np.hstack(arrays)


def _pmus(block: DataBlock) -> tuple[PmuData, ...]:
    values: SideBySide = vars(block)["_values"]
    pmus = []
    channel = analog = word = 0
    for index, pmu in enumerate(block.configuration.pmus):
        channels = slice(channel, channel := channel + len(pmu.phasors))
        analogs = slice(analog, analog := analog + len(pmu.analogs))
        words = slice(word, word := word + len(pmu.digitals))
        pmus.append(
            PmuData(
                values.stat[:, index],
                values.phasors[:, channels],
                values.frequency_hz[:, index],
                values.rocof_hz_s[:, index],
                values.analogs[:, analogs] if pmu.analogs and values.analogs is not None else None,
                values.digitals[:, words] if pmu.digitals and values.digitals is not None else None,
            )
        )
    return tuple(pmus)


# Set here, since in the class's body it would be taken for the field's default. A block that was given
# its `pmus` never gets this far.
_LAZY_PMUS = cached_property(_pmus)
_LAZY_PMUS.__set_name__(DataBlock, "pmus")
DataBlock.pmus = _LAZY_PMUS  # type: ignore[assignment]
