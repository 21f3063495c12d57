"""The fixed errors of the instrument transformers: as their classes state, and as the readings show."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from estimator.field.network.thresholds import OWN_VARIANCE_SHARE, WORST_FACTOR
from estimator.field.settings import FieldSettings
from estimator.field.statistics import Indices, Mask, Reals

# IEC 61869-2 and -3, at rated input: a class is the limit of the ratio error in per cent, and these are the
# limits of the phase error in minutes. Other classes are taken in proportion.
_CLASSES = (0.1, 0.2, 0.5, 1.0)
_VOLTAGE_MINUTES = (5.0, 10.0, 20.0, 40.0)
_CURRENT_MINUTES = (5.0, 10.0, 30.0, 60.0)
# Of an error's variance, that a site's phases may have in common.
_SHARES = (0.0, 1 - math.sqrt(OWN_VARIANCE_SHARE), 1 - OWN_VARIANCE_SHARE)


def class_sigmas(accuracy_class: float, of_voltage: bool) -> tuple[float, float]:
    """Of the ratio, and of the phase in radians, for errors spread evenly within the class's limits."""
    per_class = np.divide(_VOLTAGE_MINUTES if of_voltage else _CURRENT_MINUTES, _CLASSES)
    minutes = accuracy_class * float(np.interp(accuracy_class, _CLASSES, per_class))
    return accuracy_class / 100 / math.sqrt(3), math.radians(minutes / 60) / math.sqrt(3)


def stated_variances(settings: FieldSettings, pmu_of_channel: Indices, is_voltage: Mask) -> Reals:
    """(2, channels) of the ratio and of the phase."""
    sigmas = []
    for pmu, of_voltage in zip(pmu_of_channel.tolist(), is_voltage.tolist(), strict=True):
        stated = settings.class_of(pmu, of_voltage)
        unstated = settings.ratio_sigma, settings.phase_sigma_rad
        sigmas.append(unstated if stated is None else class_sigmas(stated, of_voltage))
    return np.square(sigmas).T


@dataclass(frozen=True)
class InstrumentErrors:
    """How the errors depart from independent ones of the stated size."""

    voltage_factor: float = 1  # on the stated sigmas
    current_factor: float = 1
    shared: float = 0.0

    @property
    def classes_down(self) -> float:
        """A class has about twice the errors of the one before."""
        return math.log2(max(self.voltage_factor, self.current_factor, 1))

    def neighbours(self, sizes: bool, shares: bool, has_currents: bool) -> Iterator["InstrumentErrors"]:
        """Those that are one step away."""
        if shares:
            yield from (replace(self, shared=share) for share in _SHARES)
        steps = [(2, 1), (0.5, 1), *([(2, 2), (1, 2), (1, 0.5), (0.5, 0.5)] if has_currents else [])]
        for voltage, current in steps if sizes else ():
            factors = self.voltage_factor * voltage, self.current_factor * current
            if 1 <= min(factors) <= max(factors) <= WORST_FACTOR:
                yield InstrumentErrors(*factors, self.shared)


NEARLY_IDEAL = InstrumentErrors(*[math.sqrt(OWN_VARIANCE_SHARE)] * 2)  # only what the phases do not share
