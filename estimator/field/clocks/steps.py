"""Looks for a step of one clock between any two frames of the last few seconds."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from estimator.field.clocks.frames import MID_SECOND, RESOLUTION, EvenFrames
from estimator.field.clocks.invariants import Invariants
from estimator.field.clocks.signatures import (
    BRIEF,
    SHARP,
    SMEARED,
    STEPS,
    coloured_variance,
    step_sigmas,
    step_taps,
    unusual_variance,
)
from estimator.field.clocks.votes import Ballot
from estimator.field.statistics import Reals, filled, in_blocks, mean, median, robust_sigma, zeroed

LEAST_SECONDS = 4  # of frames, before the noise is known well enough to judge
_SECONDS = 8
_MOST_WITNESSES = 31
_SIZES_AT_ONCE = 2**16  # fit the processor's cache
_SHARP_SHARE, _SMEARED_SHARE = 0.5, 0.7  # of a step; a steady slope gives 0
_AS_SHARP = 0.8  # of the sharpest edge in that second
_UNGAPPED = [index for index, each in enumerate(STEPS) if not each.gap_s]
_LONGEST_GAP_S = 0.2
_SCALE_MEMORY = 0.8  # from one search to the next
# A signature's sizes are alike over about half its length, so a search holds only so many independent ones.
_INDEPENDENT_SIZES = np.array([[2 * _SECONDS / (each.before_s + each.after_s)] for each in STEPS])
_REPEATING = 2.0  # times the usual scale: what recurs at one instant of every second, as a jittery pulse does
_CLAIM_MARGIN = 1.15  # for the noise's scale, which is itself an estimate


@dataclass(frozen=True)
class Departure:
    """One PMU's angle has left the others'."""

    pmu: int
    start_s: float
    size_us: float
    sigma_us: float
    sudden: bool  # between two frames, so that `start_s` is exact
    grid_moved: bool  # enough to explain it
    certain: bool = True  # False while an unseen wander of the grid could still explain it


@lru_cache(maxsize=8)
def _filter_matrices(slots: int, seconds: int) -> tuple[NDArray[np.float32], NDArray[np.float32], Reals]:
    """For (signatures x positions, frames): the taps, the frames that each needs, and the noise gains."""
    count = slots * seconds
    matrix, needed = np.zeros((2, len(STEPS), count, count + 1), np.float32)
    needed[:, :, count] = 1  # a frame that is always missing, for positions too near an end
    for index, signature in enumerate(STEPS):
        taps, first_after = step_taps(signature, slots)
        for start in range(count - len(taps) + 1):
            matrix[index, start + first_after, start : start + len(taps)] = taps
            needed[index, start + first_after] = matrix[index, start + first_after] != 0
    gains = [np.linalg.norm(step_taps(signature, slots)[0]) for signature in STEPS]
    return matrix[:, :, :count].reshape(-1, count), needed.reshape(-1, count + 1), np.array(gains)


def _sizes(values: Reals, slots: int, longest_gap: Reals | float) -> Reals:
    """(signatures, positions, series): the size of a step just before each frame."""
    matrix, needed, _ = _filter_matrices(slots, len(values) // slots)
    values = filled(values, longest_gap)
    missing = np.isnan(values)
    centred = np.where(missing, 0, values - values[(~missing).argmax(axis=0), np.arange(values.shape[1])])
    sizes = matrix @ centred.astype(np.float32)
    sizes[needed[:, -1] > 0] = np.nan
    if len(gappy := np.flatnonzero(missing.any(axis=0))):
        spoilt = needed[:, :-1] @ missing[:, gappy].astype(np.float32) > 0
        sizes[:, gappy] = np.where(spoilt, np.nan, sizes[:, gappy])
    return np.asarray(sizes.reshape(len(STEPS), len(values), -1))


def _scales(size_us: Reals, slots: int) -> tuple[Reals, Reals]:
    """Each signature's standard deviation: over all positions, and at each slot of the second."""
    by_second = np.abs(size_us.reshape(len(STEPS), -1, slots, size_us.shape[2]).swapaxes(0, 1), order="C")
    repeating_us = median(by_second) * 1.4826
    repeating_us[np.isfinite(by_second).sum(axis=0, dtype=np.int8) < LEAST_SECONDS - 1] = 0
    return robust_sigma(size_us.swapaxes(0, 1)), repeating_us


def _against_each(angle_us: Reals, pmu: int, ballot: Ballot, slots: int, longest_gap: Reals) -> Reals:
    """(signatures, positions): the median of the sizes against each witness, on the frames that both have.

    Slower than subtracting the others' median, but a bridged gap cannot then pass for a step.
    """
    witnesses = ballot.voters[ballot.first_of[ballot.voters] != ballot.first_of[pmu]]
    witnesses = witnesses[:: len(witnesses) // _MOST_WITNESSES + 1]
    apart_us = angle_us[:, [pmu]] - angle_us[:, witnesses]
    return median(np.moveaxis(_sizes(apart_us, slots, longest_gap[pmu] + longest_gap[witnesses]), 2, 0))


def _is_a_step(size_us: Reals, sigma_us: Reals, limit: float) -> bool:
    """A swing that grows can reach the long signatures. A step is in the sharp one too, or is smeared."""
    sigmas = np.nan_to_num(np.abs(size_us) / sigma_us)
    best_us = size_us[sigmas.argmax()]
    share, doubt = size_us / best_us, 2 * sigma_us / abs(best_us)
    smeared = sigmas[SMEARED] > limit and size_us[SMEARED] / size_us[BRIEF] > _SMEARED_SHARE
    return bool(sigmas.max() > limit and (smeared or share[SHARP] + doubt[SHARP] > _SHARP_SHARE))


def _placed(sizes_us: Reals, sigma_us: Reals, at: int, limit: float, slots: int) -> tuple[int, int]:
    """The position of a step found near `at`, and the signature that measures it.

    One that is undone within the second spoils the long signatures, and its start is wanted, not its end.
    """
    sigmas = np.nan_to_num(np.abs(sizes_us) / sigma_us)
    near = np.abs(np.arange(sigmas.shape[1]) - at) <= slots
    sharp = np.minimum(sigmas[SHARP], sigmas[BRIEF]) * near
    if sharp.max() > limit:
        at = int(np.argmax(sharp > max(limit, _AS_SHARP * sharp.max())))
    around = slice(max(at - slots // 8, 0), at + slots // 8 + 1)
    at = around.start + int(np.square(sigmas[_UNGAPPED, around]).sum(axis=0).argmax())
    best = int(sigmas[:, at].argmax())
    spoilt = abs(sizes_us[BRIEF, at]) - abs(sizes_us[best, at]) > limit * sigma_us[BRIEF, at]
    return at, BRIEF if spoilt else best


class StepSearch:
    def __init__(self, series: int, invariants: Invariants, us_per_rad: float) -> None:
        self._invariants, self._us_per_rad = invariants, us_per_rad
        self._seconds: list[tuple[EvenFrames, Reals]] = []
        self._searched_s = -np.inf
        self._learned_us = np.full((len(STEPS), series), np.nan)
        self.smallest_us = np.zeros(series)  # that would have shown, at the least favourable instant

    def add(self, frames: EvenFrames, angle_us: Reals) -> None:
        """`angle_us` has a column for each series."""
        last = self._seconds[-1][0] if self._seconds else None
        if last and (last.second + 1, len(last.common_us)) != (frames.second, len(frames.common_us)):
            self._seconds, self.smallest_us = [], self.smallest_us + np.inf
        self._seconds = [*self._seconds[1 - _SECONDS :], (frames, angle_us)]

    def search(
        self, ballot: Ballot, skew_ppm: Reals, frame_variance: Reals, least_us: Reals, since_s: Reals
    ) -> list[Departure]:
        """Among the eligible series, each from its own `since_s`. The likeliest step is taken first."""
        if len(self._seconds) < LEAST_SECONDS:
            return []
        first, slots = self._seconds[0][0], len(self._seconds[0][1])
        angle_us = np.vstack([each for _, each in self._seconds])
        angle_us = angle_us - np.outer(np.tile(first.time_s - MID_SECOND, len(self._seconds)), skew_ppm)
        share = np.maximum(np.isfinite(angle_us).mean(axis=0), 1 / slots)
        longest_gap = np.maximum(_LONGEST_GAP_S * slots, 1.5 / share)
        raw = _sizes(angle_us, slots, longest_gap)
        time_s = first.second + np.arange(len(angle_us)) / slots
        raw[:, time_s[:, None] < since_s] = np.nan
        pending = time_s >= self._searched_s - 1  # the last search could not see to its own end
        white_us = _filter_matrices(slots, len(self._seconds))[2][:, None] * np.sqrt(
            ballot.with_noise_of_centre(frame_variance)
        )
        size_us = self._centred(raw, ballot)
        sigma_us = self._background(size_us, white_us, least_us, slots)[:, np.flatnonzero(pending) % slots]
        limit, found = step_sigmas(slots), []
        size_us, raw, positions = size_us[:, pending], raw[:, pending], np.flatnonzero(pending)
        self._note_smallest(np.abs(size_us) + _CLAIM_MARGIN * limit * sigma_us, time_s[pending])
        sigmas = zeroed(np.abs(size_us) / sigma_us) * ballot.eligible
        while sigmas.max() > limit:
            _, at, pmu = (int(each) for each in np.unravel_index(sigmas.argmax(), sigmas.shape))
            sizes = _against_each(angle_us, pmu, ballot, slots, longest_gap)[:, positions]
            if not _is_a_step(sizes[:, at], sigma_us[:, at, pmu], limit):
                sigmas[:, max(at - 2, 0) : at + 3, pmu] = 0
                continue
            at, signature = _placed(sizes, sigma_us[:, :, pmu], at, limit, slots)
            size, sigma = sizes[:, at], sigma_us[:, at, pmu]
            apart = ballot.dispersion(raw[:, at], sigma_us[:, at])
            widened = np.sqrt(sigma**2 + self._of_the_grid(pmu, int(positions[at]), sigma) + apart)
            explained = not (np.abs(size) > limit * widened).any()
            start_s = float(time_s[positions[at]])
            found.append(
                Departure(pmu, start_s, float(size[signature]), float(sigma[signature]), True, explained)
            )
            sigmas[:, :, pmu] = 0
            if not explained:
                ballot = ballot.without(np.arange(len(since_s)) == pmu)
                size_us = self._centred(raw, ballot)
                sigmas = np.where(sigmas > 0, zeroed(np.abs(size_us) / sigma_us), 0)
        self._searched_s = float(first.second + len(self._seconds))
        return sorted(found, key=lambda each: not each.grid_moved)  # the grid's steps may excuse the others

    def peak_us(self, pmu: int, ballot: Ballot, skew_ppm: Reals, start_s: float) -> float | None:
        """The farthest that its frames went after this time, from the second before; None if that is gone."""
        first, slots = self._seconds[0][0], len(self._seconds[0][1])
        if (start := round((start_s - first.second) * slots)) < slots:
            return None
        angle_us = np.vstack([each - np.outer(first.time_s, skew_ppm) for _, each in self._seconds])
        own_us = (angle_us - ballot.centre(angle_us))[:, pmu]
        later_us = median(np.lib.stride_tricks.sliding_window_view(own_us[start:], 3).T) - mean(
            own_us[start - slots : start - 1]
        )
        return float(later_us[np.nanargmax(np.abs(later_us))]) if np.isfinite(later_us).any() else None

    @staticmethod
    def _centred(sizes: Reals, ballot: Ballot) -> Reals:
        rows, step = sizes.reshape(-1, sizes.shape[2]).copy(), _SIZES_AT_ONCE // sizes.shape[2] + 1
        for start in range(0, len(rows), step):
            rows[start : start + step] -= ballot.centre(rows[start : start + step])
        return rows.reshape(sizes.shape)

    def _background(self, size_us: Reals, white_us: Reals, least_us: Reals, slots: int) -> Reals:
        """The standard deviation of each size if nothing happens: (signatures, slots, series)."""
        now_us, repeating_us = in_blocks(lambda block: _scales(block, slots), size_us)
        faded_us = _SCALE_MEMORY * self._learned_us + (1 - _SCALE_MEMORY) * now_us
        self._learned_us = np.where(np.isnan(faded_us), np.fmax(now_us, self._learned_us), faded_us)
        # A scale rises at once, but only by more than chance and a step's own sizes would raise it.
        coloured = np.maximum(
            coloured_variance(self._learned_us, white_us),
            coloured_variance(now_us, white_us, _INDEPENDENT_SIZES),
        )
        sigma_us = np.sqrt(white_us**2 + coloured + least_us**2)[:, None]
        return np.where(repeating_us > _REPEATING * sigma_us, repeating_us, sigma_us)

    def _note_smallest(self, sizes_us: Reals, time_s: Reals) -> None:
        """The first and the last second are not claimed: they have frames on one side only."""
        claimed = (time_s >= self._seconds[0][0].second + 1) & (time_s < self._seconds[-1][0].second)
        best_us = np.fmin.reduce(sizes_us[:, claimed], axis=0, initial=np.inf).max(axis=0, initial=0.0)
        self.smallest_us = np.maximum(self.smallest_us, best_us)

    def _of_the_grid(self, pmu: int, position: int, sigma_us: Reals) -> Reals:
        """The variance that the PMU's own magnitude and powers add, if they stepped at that instant too."""
        if (own := self._invariants.of_pmu(pmu, [frames.invariants for frames, _ in self._seconds])) is None:
            return np.zeros(len(STEPS))
        sizes = _sizes(own.values, len(own.values) // len(self._seconds), np.inf)
        usual = np.fmax(robust_sigma(sizes.swapaxes(0, 1)), RESOLUTION / 5)
        near = np.fmax.reduce(np.abs(sizes[:, max(position - 1, 0) : position + 2]), axis=1)
        # A step of the grid may be clearest in one signature of an invariant, and in another of the angle.
        every = [np.full(len(STEPS), sigma) for sigma in sigma_us]
        return np.array([unusual_variance(own, near, usual, each, self._us_per_rad).max() for each in every])
