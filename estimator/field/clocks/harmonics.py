"""One skew from many estimates of it: one for each harmonic of the sawtooth, at each reset.

Three signatures compete to explain the harmonics: a sharp sawtooth, one whose reset the PMU's filter has
smeared, and one beside a swing of the grid at a whole number of hertz. Their answers are averaged by
their likelihoods, so that a doubt between them widens the sigma.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from estimator.field.clocks.smears import SMEARS
from estimator.field.statistics import Indices, Reals, in_blocks, mean, median, ratio, robust_sigma, zeroed
from estimator.field.thresholds import (
    HARMONICS_FREEDOM,
    NEGLIGIBLE_BELIEF,
    SIGNATURE_PRIOR,
    SMEAR_DOUBT,
    WILD_SECOND,
)

HARMONICS = np.arange(1, 15)  # all that 30 frames/s have; higher ones hold under 5 % of a sawtooth
OVERLAP = 1.5  # triangles that overlap by half: 1 + 2 x 0.25 times the variance of independent ones

_PRIOR_FREEDOM = 2.0  # the white noise counts as this many seconds of scatter
_SWINGS_PPM = np.array(
    [
        size * np.isin(HARMONICS, at)
        for at in ((1,), (2,), (3,), (1, 2), (1, 2, 3), (2, 4))
        for size in (3, 300)
    ]
)
_LOG_PRIOR = np.log([1, *[SIGNATURE_PRIOR] * (SMEARS - 1 + len(_SWINGS_PPM))])


@dataclass(frozen=True)
class Sawtooth:
    size_ppm: Reals  # NaN until a reset has been seen
    sigma_ppm: Reals
    smear: Indices  # the likeliest, as `unit_sawtooth` takes it

    def __getitem__(self, series: slice) -> "Sawtooth":
        return Sawtooth(self.size_ppm[series], self.sigma_ppm[series], self.smear[series])


def pooled(estimates: Reals, responses: Reals, white: Reals, losses: Reals, smeared_ppm: Reals) -> Sawtooth:
    """`estimates` and `responses` are (resets, harmonics, series), and `white` is each one's least variance.

    `losses` is (smears, harmonics), and `smeared_ppm` is how large a sawtooth in each series may be smeared.
    """
    size, sigma, smear = in_blocks(partial(_pooled, losses), estimates, responses, white, smeared_ppm)
    return Sawtooth(size, sigma, smear.astype(np.intp))


def _pooled(
    losses: Reals, estimates: Reals, responses: Reals, white: Reals, smeared_ppm: Reals
) -> tuple[Any, ...]:
    average, variance = _over_the_resets(estimates, responses, white)
    heard = np.isfinite(average)
    nothing = np.zeros((len(_SWINGS_PPM), len(HARMONICS)))
    loss = np.vstack([losses, nothing])[:, :, None] * smeared_ppm
    swing = np.vstack([0 * losses, _SWINGS_PPM])[:, :, None]
    total = variance + (SMEAR_DOUBT * loss) ** 2 + swing**2
    weight, rough = ratio(heard, total), np.nan_to_num(median(average))
    value = np.where(heard, average - rough, 0.0)

    # Least squares for the skew, which is free, and for the size of the smear, which has a unit prior.
    ones, cross, smear = weight.sum(axis=1), (weight * loss).sum(axis=1), (weight * loss**2).sum(axis=1) + 1
    along, across = (weight * value).sum(axis=1), (weight * loss * value).sum(axis=1)
    precision = ones - cross**2 / smear
    size = ratio(along - cross * across / smear, precision)
    misfit = np.maximum((weight * value**2).sum(axis=1) - across**2 / smear - size**2 * precision, 0)
    freedom = HARMONICS_FREEDOM + heard.sum(axis=0) - 1
    volume = np.log(np.where(heard, total, 1.0)).sum(axis=1) + np.log(np.maximum(precision * smear, 1e-300))
    likelihood = _LOG_PRIOR[:, None] - volume / 2 - freedom / 2 * np.log1p(misfit / HARMONICS_FREEDOM)
    belief = np.exp(likelihood - likelihood.max(axis=0))
    belief[belief < NEGLIGIBLE_BELIEF] = 0
    belief /= belief.sum(axis=0)

    best = (belief * size).sum(axis=0)
    each = ratio(np.maximum((HARMONICS_FREEDOM + misfit) / freedom, 1), precision) + (size - best) ** 2
    sigma = np.sqrt((belief * each).sum(axis=0))
    unknown = np.where(heard.any(axis=0), 0.0, np.nan)
    return rough + best + unknown, sigma + unknown, belief[:SMEARS].argmax(axis=0)


def _over_the_resets(estimates: Reals, responses: Reals, white: Reals) -> tuple[Reals, Reals]:
    """Each harmonic's mean and its variance, with disturbed seconds weighted down."""
    apart = (estimates - median(estimates)) * responses
    usual = np.fmax(robust_sigma(apart) ** 2, white, dtype=apart.dtype)
    power = zeroed(mean(ratio(apart**2, usual, np.nan).swapaxes(0, 1))).astype(apart.dtype)
    trust = (responses > 0) / np.maximum(power / WILD_SECOND, 1)[:, None]
    weight, value = trust * responses**2, zeroed(estimates)
    total, count = weight.sum(axis=0), (responses > 0).sum(axis=0, dtype=np.int16)
    average = ratio((weight * value).sum(axis=0), total, np.nan)
    squares = (weight * (value - average) ** 2).sum(axis=0)
    scatter = (squares + _PRIOR_FREEDOM * white) / (np.maximum(count - OVERLAP, 0) + _PRIOR_FREEDOM)
    overlap = 1 + (OVERLAP - 1) * ratio(count - 1, count)
    return average.astype(float), ratio(overlap * np.maximum(scatter, white), total, np.nan)
