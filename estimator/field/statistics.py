"""Statistics down the first axis of arrays in which NaN is a missing value. None of them warns."""

import math
from collections.abc import Callable
from statistics import NormalDist
from typing import Any

import numpy as np
from numpy.typing import NDArray

Reals = NDArray[np.float64]
Phasors = NDArray[np.complex128]
Mask = NDArray[np.bool_]
Indices = NDArray[np.intp]

_SERIES_AT_ONCE = 128  # a minute's history of so many fits the processor's cache


def ratio(numerator: Any, denominator: Any, otherwise: float = 0.0) -> Reals:
    usable = np.asarray(denominator) > 0
    if usable.all():
        return np.asarray(numerator / denominator)
    # Both parts of a complex value are missing, or the other would pass for a 0.
    missing = complex(otherwise, otherwise) if np.iscomplexobj(numerator) else otherwise
    return np.where(usable, numerator / np.where(usable, denominator, 1), missing)


def zeroed(values: NDArray[Any]) -> Any:
    """With 0 for each missing value. If there is none, this is the same array."""
    missing = np.isnan(values)
    return np.where(missing, 0, values) if missing.any() else values


def mean(values: NDArray[Any]) -> Any:
    present = np.isfinite(values)
    if len(values) and present.all():
        return np.asarray(values.sum(axis=0) / len(values))
    return ratio(np.where(present, values, 0).sum(axis=0), present.sum(axis=0), np.nan)


def quantile(values: Reals, share: float) -> Reals:
    """Many times quicker than `numpy.nanquantile`."""
    ordered = np.sort(values.reshape(len(values), math.prod(values.shape[1:])), axis=0)
    whole = share * (len(ordered) - 1)
    low, high = ordered[math.floor(whole)], ordered[math.ceil(whole)]
    found = low + whole % 1 * (high - low)
    if len(gappy := np.isnan(ordered[-1]).nonzero()[0]):  # NaN sorts last
        place = share * np.maximum(len(ordered) - 1 - np.isnan(ordered).sum(axis=0, dtype=np.int32)[gappy], 0)
        below = place.astype(np.intp)
        low, high = ordered[below, gappy], ordered[np.ceil(place).astype(np.intp), gappy]
        found[gappy] = low + (place - below) * (high - low)
    return np.asarray(found).reshape(values.shape[1:])


def median(values: Reals) -> Reals:
    return quantile(values, 0.5)


def robust_sigma(values: Reals, sound_share: float = 0.4) -> Reals:
    """The standard deviation of zero-mean values, of which all but `sound_share` may be wild."""
    return quantile(np.abs(values), sound_share) / NormalDist().inv_cdf(0.5 + sound_share / 2)


def winsorised_sigma(values: Reals) -> Reals:
    """Steadier than `robust_sigma` where values are few, but only a few of them may be wild."""
    sigma = robust_sigma(values)
    for _ in range(2):
        sigma = np.sqrt(mean(np.minimum(np.abs(values), 3 * sigma) ** 2))
    return sigma


def excess(value: Any, explained: Any) -> Reals:
    """The part of a squared value that a smaller one does not account for. A missing value has none."""
    return np.asarray(np.fmax(np.square(value) - np.square(explained), 0.0))


def wrapped(angle_rad: Any) -> Reals:
    return np.asarray(angle_rad - 2 * np.pi * np.rint(angle_rad / (2 * np.pi)))


def stacked(phasors: Phasors) -> Reals:
    """The real parts, then the imaginary ones, along the last axis."""
    return np.concatenate([phasors.real, phasors.imag], axis=-1)


def line_slopes(time_s: Reals, values: Reals) -> tuple[Reals, Reals]:
    """Each column's least-squares slope, and the sum of squared times: its precision for unit noise."""
    present = np.isfinite(values)
    own_s = (time_s[:, None] - ratio(time_s @ present, present.sum(axis=0))) * present
    spread = np.square(own_s).sum(axis=0)
    return ratio((own_s * np.where(present, values, 0)).sum(axis=0), spread), spread


class Interpolation:
    """Straight lines across the gaps in each column, for any arrays that have the same gaps.

    A gap of more than `longest` rows stays NaN. With `hold`, the first and last values are carried outwards.
    """

    def __init__(self, present: Mask, longest: Any = np.inf, hold: bool = False) -> None:
        self._columns = np.flatnonzero(~present.all(axis=0))
        if not len(self._columns):
            return
        present, count = present[:, self._columns], len(present)
        rows = np.arange(count)[:, None]
        before = np.maximum.accumulate(np.where(present, rows, -1), axis=0)
        after = np.minimum.accumulate(np.where(present, rows, count)[::-1], axis=0)[::-1]
        if hold:
            before, after = np.where(before < 0, after, before), np.where(after == count, before, after)
        longest = longest[self._columns] if np.ndim(longest) else longest
        bridged = (before >= 0) & (after >= 0) & (after < count) & (after - before <= longest + 1)
        self._share = np.where(bridged, ratio(rows - before, after - before), np.nan)
        self._before, self._after = np.clip(before, 0, count - 1), np.clip(after, 0, count - 1)

    def __call__(self, values: NDArray[Any]) -> Any:
        if not len(self._columns):
            return values
        first, filled = values[self._before, self._columns], values.copy()
        filled[:, self._columns] = first + self._share * (values[self._after, self._columns] - first)
        return filled


def filled(values: NDArray[Any], longest: Any = np.inf, hold: bool = False) -> Any:
    present = np.isfinite(values)
    return values if present.all() else Interpolation(present, longest, hold)(values)


def pushed(history: NDArray[Any], latest: Any, most: int) -> Any:
    """The history with one more row, and `most` rows at the most."""
    return np.concatenate(
        [history[max(len(history) + 1 - most, 0) :], np.asarray(latest, history.dtype)[None]]
    )


def in_blocks(function: Callable[..., tuple[Any, ...]], *arrays: NDArray[Any]) -> tuple[Reals, ...]:
    """`function(*arrays)`, a few series at a time. The series are on the last axis, and do not interact."""
    starts = range(0, arrays[0].shape[-1], _SERIES_AT_ONCE)
    blocks = [
        function(*(np.ascontiguousarray(each[..., start : start + _SERIES_AT_ONCE]) for each in arrays))
        for start in starts
    ]
    return tuple(np.concatenate(parts, axis=-1, dtype=np.float64) for parts in zip(*blocks, strict=True))
