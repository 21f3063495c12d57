"""Each clock is measured against the median of the other clocks, and each clock has one vote."""

from collections.abc import Sequence

import numpy as np

from estimator.field.statistics import Indices, Mask, Phasors, Reals, excess, quantile

_FRAMES_TO_COMPARE = 3
_VARIANCE_OF_A_MEDIAN = np.pi / 2  # against the mean's, for many Gaussian values
_DISPERSION_QUANTILE = 0.7  # so the clocks that fail together may be under a third, or one of three
_EXPLAINED_SIGMAS = 2.5
_FEW_VOTERS = 12  # a few may agree by chance; with this many, their dispersion counts twice


class ClockGroups:
    """Which PMUs share a clock: those declared to, and those that send the very same angles."""

    def __init__(self, pmus: int, declared: Sequence[Sequence[int]]) -> None:
        self._declared = [(group[0], member) for group in declared for member in group[1:]]
        self._copy_of = np.arange(pmus)
        self.first_of: Indices = self._joined()  # for each PMU, the first that has its clock

    def observe(self, voltage: Phasors) -> None:
        present = np.isfinite(voltage)
        count = present.sum(axis=0)
        heard = np.flatnonzero(count >= max(count.max() / 2, _FRAMES_TO_COMPARE))
        angles = np.angle(voltage if present.all() else voltage[present[:, heard].all(axis=1)][:, heard])
        if len(angles) < _FRAMES_TO_COMPARE or not len(heard):
            return
        digest = (np.sqrt(np.arange(2, len(angles) + 2)) @ angles).round(9)
        copy_of = self._copy_of.copy()
        copy_of[heard] = heard
        if len(set(digest.tolist())) < len(heard):
            _, first, group = np.unique(digest, return_index=True, return_inverse=True)
            # Angles that never change are equal by construction, as in a simulation without noise.
            copy_of[heard] = np.where(np.ptp(angles, axis=0) > 0, heard[first][group], heard)
        if (copy_of != self._copy_of).any():
            self._copy_of = copy_of
            self.first_of = self._joined()

    def _joined(self) -> Indices:
        first_of = self._copy_of.copy()
        while ((further := first_of[first_of]) != first_of).any():
            first_of = further
        for one, other in self._declared:
            low, high = sorted((first_of[one], first_of[other]))
            first_of[first_of == high] = low
        return first_of


class Ballot:
    """One voter for each clock that is `eligible`. Arrays have a column for each PMU, on their last axis."""

    def __init__(self, first_of: Indices, eligible: Mask) -> None:
        self.first_of, self.eligible = first_of, eligible
        candidates = np.flatnonzero(eligible)
        clocks, first = np.unique(first_of[candidates], return_index=True)
        self.voters: Indices = candidates[first]
        voter_of_clock = np.full(len(first_of), -1)
        voter_of_clock[clocks] = self.voters
        self._own_voter = voter_of_clock[first_of]
        self.witnesses: Indices = len(self.voters) - (self._own_voter >= 0)

    def without(self, pmus: Mask) -> "Ballot":
        return Ballot(self.first_of, self.eligible & ~pmus)

    def centre(self, values: Reals) -> Reals:
        """For each column of (rows, PMUs), the median of the other clocks' values; NaN if there are none."""
        if not len(self.voters):
            return np.full(values.shape, np.nan)
        ordered = values.take(self.voters, axis=1)
        ordered.sort(axis=1)
        count = (ordered == ordered).sum(axis=1, dtype=np.int32)
        # Leaving out one vote moves the median to one of three places, by the side on which that vote lay.
        places = np.clip(np.stack([count // 2 - 1, (count - 1) // 2, count // 2, (count + 1) // 2]), 0, None)
        middle = ordered[np.arange(len(ordered)), np.minimum(places, len(self.voters) - 1), None]
        below, low, high, above = middle
        own = values.take(self._own_voter, axis=1)
        own[:, self._own_voter < 0] = np.nan
        centre = (own <= below) * ((high - below) / 2) + (own <= low) * ((above - low) / 2)
        centre += np.where(count[:, None] > 1, (below + low) / 2, np.nan)
        np.copyto(centre, (low + high) / 2, where=np.isnan(own))
        return np.asarray(centre)

    def with_noise_of_centre(self, variance: Reals) -> Reals:
        """Each column's white variance once the others' median is subtracted."""
        if not len(self.voters):
            return variance
        of_voters = variance[self.voters]
        if len(self.voters) <= 3:  # the median of two is their mean
            own = np.where(self._own_voter >= 0, variance[self._own_voter], 0.0)
            return np.asarray(variance + (of_voters.sum() - own) / np.maximum(self.witnesses, 1) ** 2)
        return np.asarray(variance + _VARIANCE_OF_A_MEDIAN * np.median(of_voters) / self.witnesses)

    def dispersion(self, values: Reals, sigma: Reals) -> Reals:
        """For each row, the variance with which the voters part from each other beyond their own noise.

        One clock's fault leaves the others together. The grid does not.
        """
        of_voters = values[:, self.voters].T
        count = np.isfinite(of_voters).sum(axis=0)
        if not len(self.voters):
            return np.zeros(len(values))
        apart = of_voters - quantile(of_voters, 0.5)
        beyond = excess(apart, _EXPLAINED_SIGMAS * sigma[:, self.voters].T) + 0 * apart
        place = (_DISPERSION_QUANTILE * np.maximum(count - 1, 0)).astype(np.intp)
        few = (1 + _FEW_VOTERS / np.maximum(count, 1)) ** 2
        return np.where(count > 2, few * np.sort(beyond, axis=0)[place, np.arange(len(values))], 0.0)
