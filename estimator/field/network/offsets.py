"""Each clock's offset against the model and the other clocks: how large, how certain, and whether a fault.

With g a clock's score and J its information, the offset is g / J, as if nothing were known of it beforehand.
Its error is what every other cause, and the noise, adds to that.
"""

from dataclasses import dataclass

import numpy as np

from estimator.field.network.causes import Causes
from estimator.field.network.hypotheses import GRID_FAULTS
from estimator.field.network.instruments import InstrumentErrors
from estimator.field.network.posterior import Posterior
from estimator.field.network.solver import Solution
from estimator.field.network.thresholds import (
    DOUBTFUL_SIGMAS,
    INTERVAL_SIGMAS,
    MOST_OFFSETS,
    OFFSET_SIGMAS,
    WIDEST_RAD,
    WINDOWS_TO_ACCUSE,
)
from estimator.field.outcome import Event
from estimator.field.statistics import Indices, Mask, Reals, ratio
from estimator.field.thresholds import HEAVY_TAILS, TVE_LIMIT


@dataclass(frozen=True)
class ClockResponse:
    """What one posterior makes of an error of each clock. Arrays end in (PMUs,), and angles are radians."""

    posterior: Posterior
    information: Reals
    variance: Reals  # of the offset; infinite where it cannot be seen
    angle_gain_squared: Reals  # (nodes, PMUs) of each voltage's angle, for an offset that is not taken out
    moving: Indices  # the causes that change with time: loads, dispatch, taps, and whatever has been freed
    # For a clock's signature, the scores of the clocks; and, times their sigmas, of those and the noise.
    between: Reals
    load_scores: Reals
    noise_scores: Reals

    @staticmethod
    def of(posterior: Posterior, layout: Causes) -> "ClockResponse":
        is_moving = posterior.variance > 0
        for part in (layout.impedances, layout.instruments, layout.shared, layout.clocks, layout.common):
            is_moving[part] = False
        moving, parts = np.flatnonzero(is_moving), []
        for fit in posterior.fits_of(posterior.tangent.of_causes[:, layout.clocks]):
            of_loads = np.sqrt(posterior.variance[moving, None]) * fit.scores[moving]
            of_noise = (np.sqrt(posterior.row_noise[:, None]) * fit.weights)[len(fit.state) :]
            gain = np.square(fit.state[len(fit.state) // 2 :])
            parts.append((fit.chi_squared, gain, fit.scores[layout.clocks].copy(), of_loads, of_noise))
        information, gain, between, of_loads, of_noise = (
            np.hstack(each) for each in zip(*parts, strict=True)
        )
        variance = np.maximum(ratio(1.0, information, np.inf) - posterior.variance[layout.clocks], 0.0)
        return ClockResponse(posterior, information, variance, gain, moving, between, of_loads, of_noise)


@dataclass(frozen=True)
class Offsets:
    """In one window, as angles; NaN where nothing can be said."""

    angle_rad: Reals
    sigma_rad: Reals
    share_of_flows: Reals  # of its variance, that loads and generation make
    freed: Mask  # its clock is not trusted, since the readings fit far better so
    disputed: bool  # too many are, to say which side is right
    unbounded: Mask  # its 99.9 % interval reaches beyond 1 % TVE
    angle_variance: Reals  # (nodes,) that such offsets may add to the voltages


def offsets_of(
    response: ClockResponse,
    scores: Reals,
    skew_variance: Reals,
    measurable: Mask,
    freed: Mask,
    reference: int | None,
) -> Offsets:
    """The estimate trusts each clock, so what lies beyond 1 % TVE of its interval widens the voltages'."""
    sigma, heard = np.sqrt(response.variance + skew_variance), response.information > 0
    unknown = np.where(measurable & (sigma < WIDEST_RAD), 0.0, np.nan)
    angle = ratio(scores, response.information, np.nan) + unknown
    reach = np.abs(angle) + INTERVAL_SIGMAS * np.sqrt(response.variance)
    disputed = bool(freed.sum() > max(MOST_OFFSETS * heard.sum(), reference is not None))
    if disputed:  # those that seem sound may be the wrong ones
        reach = np.fmax(reach, np.fmax.reduce(reach[freed]))
    unbounded = heard & ~(
        reach + (DOUBTFUL_SIGMAS - INTERVAL_SIGMAS) * np.sqrt(response.variance) < TVE_LIMIT
    )
    # The only trusted clock sets the common angle, whose error no grid can show.
    others = np.count_nonzero(1 / response.information - response.variance < WIDEST_RAD**2) > 1
    reach = np.where(np.isnan(reach), WIDEST_RAD * measurable * others, reach)
    if reference is not None:
        unbounded[reference], reach[reference] = False, 0.0
    beyond = np.maximum(np.square(reach) - TVE_LIMIT**2, 0.0) / INTERVAL_SIGMAS**2
    return Offsets(
        angle_rad=angle,
        sigma_rad=sigma + unknown,
        share_of_flows=np.square(response.load_scores).sum(axis=0) / np.square(response.information * sigma),
        freed=freed,
        disputed=disputed,
        unbounded=unbounded,
        angle_variance=response.angle_gain_squared @ beyond,
    )


class OffsetTest:
    """Follows the offsets from window to window."""

    def __init__(self, pmus: int, us_per_rad: float, reference: int | None) -> None:
        self._us_per_rad, self._reference = us_per_rad, reference
        self._far_windows, self._far_since_s = np.zeros(pmus, int), np.zeros(pmus)
        self._least_us = np.full(pmus, np.inf)  # the lowest bound that each offset has had
        self.events: list[Event | None] = [None] * pmus
        self.doubted, self.unbounded, self._rivals = np.zeros((3, pmus), bool)

    def add(
        self,
        second: int,
        solution: Solution,
        offsets: Offsets,
        rivals: frozenset[int],
        locked: Mask,
        holds: bool,
    ) -> None:
        """Only `locked` clocks fail, and only while the model `holds`. The frames accuse the others."""
        offset_us, sigma_us = offsets.angle_rad * self._us_per_rad, offsets.sigma_rad * abs(self._us_per_rad)
        sigmas, known = np.abs(offset_us) / sigma_us, np.isfinite(offset_us) & locked
        freed, given_up = offsets.freed, solution.relaxations
        self._rivals[list(rivals)] = True
        # An offset that has grown may be a trip that no magnitude showed, so the flows get heavy tails.
        self._least_us = np.fmin(self._least_us, np.abs(offset_us) + INTERVAL_SIGMAS * sigma_us)
        tails = (HEAVY_TAILS**2 - 1) * offsets.share_of_flows * (np.abs(offset_us) > self._least_us)
        limit = OFFSET_SIGMAS * np.sqrt(1 + tails)
        far = known & freed & ~self._rivals & (sigmas > limit) & (holds and not offsets.disputed)
        if given_up.instruments != InstrumentErrors():  # their size is then known only to a factor of two
            far &= np.abs(offsets.angle_rad) > TVE_LIMIT
        self._far_since_s[far & (self._far_windows == 0)] = second
        self._far_windows = np.where(known, (self._far_windows + 1) * far, self._far_windows)
        for pmu in np.flatnonzero(self._far_windows >= WINDOWS_TO_ACCUSE).tolist():
            start_s = earlier.start_s if (earlier := self.events[pmu]) else float(self._far_since_s[pmu])
            self.events[pmu] = Event("offset", start_s, None, float(offset_us[pmu]), float(sigma_us[pmu]))
        self._rivals &= freed.any() or any(kind in GRID_FAULTS for kind, _ in given_up.freed)
        unusual = (known & (sigmas > DOUBTFUL_SIGMAS)) | (np.abs(offsets.angle_rad) > TVE_LIMIT)
        if self._reference is not None:
            unusual[self._reference] = False
        doubted = np.where(np.isfinite(offset_us), unusual | (known & freed), self.doubted)
        self.doubted = doubted | self._rivals | (offsets.disputed & offsets.unbounded)
        self.unbounded = offsets.unbounded | (self.unbounded & np.isnan(offset_us))
