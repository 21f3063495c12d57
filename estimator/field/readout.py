"""From the filter's belief to voltages and clock figures, each with its uncertainty."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.blas import dtrmm

from estimator.field.arrays import ANGLE, LEVEL, MAGNITUDE, Phasors, Reals
from estimator.field.grid_view import GridView
from estimator.field.settings import FieldSettings
from estimator.field.state import State
from estimator.field.tracker import Tracker

_UNOBSERVED = 0.9  # of the prior's variance is left
_FREED_SIGMAS = 50.0


@dataclass(frozen=True)
class Shared:
    """What every bus has in common: `row @ state`, plus a value that is independent of the state."""

    row: Reals
    value: float
    variance: float


def voltages(view: GridView, state: State, shared: list[Shared]) -> tuple[Phasors, Reals, Reals]:
    """Every bus's voltage, and the standard deviations of its magnitude and angle."""
    grid = slice(len(state.grid))
    mean = view.basis @ state.mean[grid]
    variance = _quadratic_forms(view.basis, state.covariance[grid, grid])
    for quantity, part in enumerate(shared):
        cross = state.covariance @ part.row
        mean[quantity] += part.row @ state.mean + part.value
        variance[quantity] += 2 * view.basis[quantity] @ cross[grid] + part.row @ cross + part.variance
    sigma = np.sqrt(np.maximum(variance + view.unseen_variance, 0.0))
    voltage = view.voltage_pu * (1 + mean[MAGNITUDE]) * np.exp(1j * mean[ANGLE])
    return voltage, sigma[MAGNITUDE] * np.abs(view.voltage_pu), sigma[ANGLE]


def _quadratic_forms(rows: Reals, symmetric: Reals) -> Reals:
    """x' S x for each row, from one triangle of S: on a large grid this is most of a window's cost."""
    flat = rows.reshape(-1, len(symmetric))
    product = dtrmm(1.0, 2 * symmetric - np.diag(symmetric.diagonal()), flat.T).T
    return np.asarray(np.einsum("bk,bk->b", product, flat).reshape(rows.shape[:-1]))


class ClockFigures:
    """In microseconds and ppm; NaN for what the data have said nothing of."""

    def __init__(self, tracker: Tracker, settings: FieldSettings) -> None:
        self._tracker, self._state, self._reference = tracker, tracker.state, settings.reference
        self._phase_variance = settings.phase_sigma_rad**2
        # Data cannot part a clock's offset from its instrument's phase error; only the priors do.
        total = tracker.offset_variance + self._phase_variance
        self.clock_share = tracker.offset_variance / total if total > 0 and tracker.has_grid else 0.0

    def skew(self, relative: bool) -> tuple[Reals, Reals]:
        """The skews and their covariance."""
        index = self._state.skew
        mean, covariance = self._state.mean[index], self._state.covariance[np.ix_(index, index)]
        if relative:
            mean, covariance = self._against_reference(mean, covariance)
        unknown = covariance.diagonal() > _UNOBSERVED * self._tracker.skew_variance
        known = np.where(unknown | (self._tracker.windows_seen == 0), np.nan, self._tracker.us_per_rad)
        return mean * known, covariance * np.outer(known, known)

    def offset(self) -> tuple[Reals, Reals]:
        return self._angle_error(self.clock_share, self._tracker.offset_variance * (1 - self.clock_share))

    def angle_error(self) -> tuple[Reals, Reals]:
        """All of the fixed error booked to the clock, as if nothing were known of its offset.

        The prior is taken out again: where loads could hide an offset, it alone would vouch for the clock.
        """
        state, us_per_rad = self._state, self._tracker.us_per_rad
        error_us, sigma_us = self._angle_error(1.0, self._phase_variance)
        block = state.covariance[state.fixed]
        fixed, covariance = self._against_reference(state.mean[state.fixed], block[:, state.fixed])
        prior = (self._tracker.offset_variance + self._phase_variance) * (1 + (self._reference is not None))
        left = covariance.diagonal()
        # An error that was far off from the first frame has been set free, and owes nothing to the prior.
        freed = block[:, state.excursion].diagonal() < -0.5 * block[:, state.fixed].diagonal()
        freed |= fixed**2 > _FREED_SIGMAS**2 * prior
        shrunk = np.where(freed, 0.0, left / np.where(left < _UNOBSERVED * prior, prior - left, np.nan))
        return error_us + shrunk * fixed * us_per_rad, np.sqrt(sigma_us**2 + shrunk * left * us_per_rad**2)

    def reference_row(self, time_s: float) -> Reals:
        """The row that gives the reference clock's error as an angle; zero without a reference."""
        row = np.zeros(len(self._state.mean))
        if self._reference is not None and self._tracker.windows_seen[self._reference]:
            row[self._state.fixed[self._reference]] = self.clock_share
            row[self._state.excursion[self._reference]] = 1.0
            row[self._state.skew[self._reference]] = time_s
        return row

    def _angle_error(self, share: float, own_variance: float) -> tuple[Reals, Reals]:
        state, tracker = self._state, self._tracker
        rows = share * state.covariance[state.fixed] + state.covariance[state.excursion]
        covariance = share * rows[:, state.fixed] + rows[:, state.excursion]
        covariance += np.diag(own_variance + tracker.restless.jitter[ANGLE, LEVEL])
        mean, covariance = self._against_reference(
            share * state.mean[state.fixed] + state.mean[state.excursion], covariance
        )
        known = np.where((tracker.windows_seen > 0) & tracker.has_grid, tracker.us_per_rad, np.nan)
        return mean * known, np.sqrt(np.maximum(covariance.diagonal(), 0.0)) * np.abs(known)

    def _against_reference(self, mean: Reals, covariance: Reals) -> tuple[Reals, Reals]:
        if self._reference is None:
            return mean, covariance
        if not self._tracker.windows_seen[self._reference]:
            return mean * np.nan, covariance * np.nan
        covariance = covariance - covariance[self._reference]
        return mean - mean[self._reference], covariance - covariance[:, self._reference, None]
