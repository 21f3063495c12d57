"""The fleet's phasors as means over blocks and seconds, and the past ones that are kept to compare with."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from estimator.field.clocks.frames import MID_SECOND, EvenFrames
from estimator.field.statistics import Phasors, Reals, filled, mean, median, ratio, winsorised_sigma, zeroed
from estimator.field.thresholds import (
    BLOCKS,
    LEAST_FAULT_US,
    LONGEST_BRIDGED_S,
    MEMORY_S,
    RETURNED_SHARE,
    SHAPE_SIGMAS,
)

BLOCK_MIDDLES_S = (np.arange(BLOCKS) + 0.5) / BLOCKS


@dataclass(frozen=True)
class Means:
    """A row for each span of time. A node is a PMU, or a source of known frequency. NaN is missing."""

    time_s: Reals  # (rows,) the span's middle
    frequency_hz: Reals  # (rows,)
    voltage_us: Phasors  # (rows, nodes) log V, scaled so that a clock's error adds to its imaginary part
    admittance: Phasors  # (rows, currents) I / V, times f / f0 as the reactance that it flows through is
    variance: Reals  # (rows, nodes) of the angle, from the frames' noise
    rounding_us: Reals  # (rows, nodes) the sigma of a rounded angle's change, which no mean need lessen

    def __getitem__(self, rows: Any) -> "Means":
        return Means(*(each[rows] for each in vars(self).values()))

    def without_skew(self, skew_ppm: Reals) -> "Means":
        return replace(
            self, voltage_us=self.voltage_us - 1j * np.outer(self.time_s % 1 - MID_SECOND, skew_ppm)
        )

    def over(self, blocks: int) -> "Means":
        """The mean of each so many rows."""
        if blocks == 1:
            return self

        def grouped(values: Any) -> Any:
            return values.reshape(len(values) // blocks, blocks, *values.shape[1:]).swapaxes(0, 1)

        voltage_us = grouped(self.voltage_us)
        average_us, count = mean(voltage_us), np.isfinite(voltage_us).sum(axis=0)
        variance = ratio(mean(grouped(self.variance)), count)
        if (count < blocks).any():  # the missing rows may have lain as far from the mean as the others
            variance = variance + zeroed(mean(np.square((voltage_us - average_us).imag))) * (
                blocks / count - 1
            )
        time_s, frequency_hz = grouped(self.time_s).mean(axis=0), grouped(self.frequency_hz).mean(axis=0)
        return Means(
            time_s,
            frequency_hz,
            average_us,
            mean(grouped(self.admittance)),
            variance,
            self.rounding_us[::blocks],
        )


def joined(parts: Sequence[Means]) -> Means:
    return Means(
        *(np.concatenate(each) for each in zip(*(vars(part).values() for part in parts), strict=True))
    )


def blocks_of(frames: EvenFrames, source_us: Reals, skew_ppm: Reals, nominal_hz: float) -> Means:
    """The second's blocks. `source_us` has a column for a source, or none; `skew_ppm` is of all nodes."""
    slots, sources = len(frames.common_us), source_us.shape[1]
    starts = -(-np.arange(BLOCKS) * slots // BLOCKS)
    lengths = np.diff(starts, append=slots)[:, None]

    def block_means(values: Any) -> Any:
        if not np.isfinite(means := np.add.reduceat(values, starts) / lengths).all():
            present = np.isfinite(values := filled(values, LONGEST_BRIDGED_S * slots))
            return ratio(
                np.add.reduceat(zeroed(values), starts), np.add.reduceat(present * 1.0, starts), np.nan
            )
        return means

    # The sawtooth is taken out while gaps are bridged, so that it does not matter which frames are missing.
    angle_us = np.hstack([frames.angle_us, source_us])
    voltage_us = 1j * (angle_us - np.outer(frames.time_s, skew_ppm))
    voltage_us[:, : frames.angle_us.shape[1]] += frames.magnitude_us
    frames_a_block = np.isfinite(frames.angle_us).sum(axis=0) / BLOCKS
    variance = np.r_[ratio(frames.noise_us**2, frames_a_block), np.zeros(sources)]
    return Means(
        time_s=frames.second + BLOCK_MIDDLES_S,
        frequency_hz=np.full(BLOCKS, frames.frequency_hz),
        voltage_us=block_means(voltage_us) + 1j * np.outer(BLOCK_MIDDLES_S, skew_ppm),
        admittance=block_means(frames.admittance) * (frames.frequency_hz / nominal_hz),
        variance=np.tile(variance, (BLOCKS, 1)),
        rounding_us=np.tile(np.r_[frames.rounding_us, np.zeros(sources)] / np.sqrt(6), (BLOCKS, 1)),
    )


class Past:
    """The last minute in blocks, and ever fewer of the seconds before it, so that memory stays flat."""

    def __init__(self) -> None:
        self.blocks: dict[int, Means] = {}  # as measured, by second
        self.seconds: dict[int, Means] = {}  # one row each, without the sawtooth
        self._parts: dict[int, Means] = {}

    def add(self, second: int, blocks: Means, skew_ppm: Reals, pinned: Iterable[int]) -> None:
        self.blocks = {at: each for at, each in self.blocks.items() if at > second - MEMORY_S}
        self.blocks[second] = blocks
        kept = {*self.blocks, *self.landmarks(second), *pinned}
        self.seconds = {at: each for at, each in self.seconds.items() if at in kept}
        self.seconds[second] = blocks.without_skew(skew_ppm).over(BLOCKS)

    def parts(self, second: int) -> Means:
        """Its blocks, and then its halves."""
        if second not in self._parts:
            blocks = self.blocks[second]
            self._parts = {at: each for at, each in self._parts.items() if at == second - 1}
            self._parts[second] = joined([blocks, blocks.over(BLOCKS // 2)])
        return self._parts[second]

    def leave_out(self, node: int, start: int, end: int) -> None:
        """These seconds hold a fault, and must not be learned from."""
        for second in self.blocks.keys() & range(start, end):
            self.blocks[second].voltage_us[:, node] *= np.nan
            self.seconds[second].voltage_us[:, node] *= np.nan

    def take_out(self, skew_ppm: Reals) -> None:
        """The mean of a second with frames missing depends on the skew, which is now better known."""
        for second, blocks in self.blocks.items():
            if (np.isnan(blocks.voltage_us).sum(axis=0) % BLOCKS).any():
                self.seconds[second] = blocks.without_skew(skew_ppm).over(BLOCKS)

    def landmarks(self, second: int) -> list[int]:
        """The earlier seconds to compare this one with: the older, the rounder in binary."""
        earlier = [at for at in self.seconds if at < second]
        return [at for at in earlier if second - at < 2 * (at & -at) or at == earlier[-1]]

    def second_at(self, time_s: float) -> int:
        """The one that holds this time, or the next that is kept."""
        return min(at for at in self.seconds if at + 1 > time_s)

    def has_switching(self, node: int, time_s: float) -> bool:
        """Whether any magnitude jumped about then, or an angle by another amount than this node's."""
        blocks = joined(list(self.blocks.values()))
        jumps_us = blocks.voltage_us[2:] - blocks.voltage_us[:-2]
        turns_us = jumps_us.imag - median(jumps_us.imag.T)[:, None]
        turns_us[BLOCKS:] -= turns_us[:-BLOCKS].copy()  # a reset comes in every second
        then = np.abs(blocks.time_s[1:-1] - time_s) < 1
        sigmas = np.sqrt(SHAPE_SIGMAS**2 + 2 * np.log(jumps_us.shape[1]))  # as rare in a fleet of any size
        magnitude_us, angle_us = (
            np.where(each[then] > sigmas * winsorised_sigma(each), each[then], 0).max(axis=0, initial=0)
            for each in (np.abs(jumps_us.real), np.abs(turns_us))
        )
        differs = (angle_us > LEAST_FAULT_US) & (
            np.abs(angle_us - angle_us[node]) > RETURNED_SHARE * angle_us[node]
        )
        return bool(magnitude_us.any() or differs.any())

    def last_minute(self, skew_ppm: Reals) -> Means:
        """Its blocks, without the sawtooth, and with NaN for the seconds that are missing."""
        seconds, some = range(min(self.blocks), max(self.blocks) + 1), next(iter(self.blocks.values()))
        nothing = replace(some, voltage_us=some.voltage_us * np.nan, admittance=some.admittance * np.nan)
        return joined([self.blocks.get(at, nothing) for at in seconds]).without_skew(skew_ppm)
