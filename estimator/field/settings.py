"""What the field estimator is told. Noise, smear and the grid's habits it learns."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from estimator.parameters import Noise

WORST_CLASS = 10  # of a protection current transformer


@dataclass(frozen=True, kw_only=True)
class FieldSettings:
    """What the field estimator may assume. A sigma is a prior standard deviation.

    Attributes:
        frequency_hz: The source is locked to UTC at this frequency.
        reference: The index of the PMU whose clock all figures are relative to.
        ratio_sigma: Of the instruments' fixed ratio errors. The default is about class 0.2.
        phase_sigma_rad: Of their fixed phase errors.
        offset_sigma_us: Of a clock's offset.
        skew_sigma_ppm: Of a clock's skew.
        total_load_sigma: The share of a forecast's error that all loads have in common.
        slack_known: The slack's voltage is the grid model's. It needs `frequency_hz`.
        fixed_noise: With it, every second stands alone, and nothing is learned or screened.
        same_clock: Groups of PMU indices that share a clock, and so cannot vouch for each other.
        line_sigma: Of each branch's impedance, as a fraction.
        generation_sigma: Of each generator's power, as a fraction. Its voltage has a tenth of that.
        power_factor_share: Of each load's sigma, that it also has at right angles to the prior's. With the
            default, a load that is 50 % off its forecast has a power angle about 8 degrees off.
        regulator_sigma: Of the ratio of each voltage regulator. The default is two steps.
        voltage_class: The voltage transformers' accuracy class, such as 0.5: one for all PMUs, or one for
            each. Where it is None, `ratio_sigma` and `phase_sigma_rad` hold.
        current_class: The current transformers', likewise.

    Raises:
        ValueError: A value is out of range, or `slack_known` has no `frequency_hz`.
    """

    frequency_hz: float | None = None
    reference: int | None = None
    ratio_sigma: float = 1.5e-3
    phase_sigma_rad: float = 1.5e-3
    offset_sigma_us: float = 0.53
    skew_sigma_ppm: float = 50.0
    total_load_sigma: float = 0.1
    slack_known: bool = False
    fixed_noise: Noise | None = None
    same_clock: tuple[tuple[int, ...], ...] = ()
    line_sigma: float = 0.02
    generation_sigma: float = 0.1
    power_factor_share: float = 0.3
    regulator_sigma: float = 0.0125
    voltage_class: float | tuple[float | None, ...] | None = None
    current_class: float | tuple[float | None, ...] | None = None

    def __post_init__(self) -> None:
        if self.frequency_hz is not None and not 0 < self.frequency_hz < math.inf:
            raise ValueError("the source's frequency must be positive")
        if self.slack_known and self.frequency_hz is None:
            raise ValueError("a known slack voltage needs a known frequency")
        sigmas: tuple[float, ...] = (
            self.ratio_sigma,
            self.phase_sigma_rad,
            self.offset_sigma_us,
            self.total_load_sigma,
        )
        sigmas += (self.line_sigma, self.generation_sigma, self.power_factor_share, self.regulator_sigma)
        if not all(0 <= sigma < math.inf for sigma in sigmas) or not 0 < self.skew_sigma_ppm < math.inf:
            raise ValueError("standard deviations must be finite and not negative, and the skew's positive")
        for stated in (self.voltage_class, self.current_class):
            classes = stated if isinstance(stated, Sequence) else [stated]
            if not all(each is None or 0 < each <= WORST_CLASS for each in classes):
                raise ValueError(f"an accuracy class is above 0 and at most {WORST_CLASS}")

    def class_of(self, pmu: int, of_voltage: bool) -> float | None:
        """Look up a stated accuracy class.

        Args:
            pmu: The PMU's index.
            of_voltage: That of its voltage transformers, and not of its current transformers.

        Returns:
            The class, or None if none is stated.

        Raises:
            ValueError: Classes are stated for each PMU, and there are too few.
        """
        stated = self.voltage_class if of_voltage else self.current_class
        if not isinstance(stated, Sequence):
            return stated
        if pmu >= len(stated):
            raise ValueError(f"give one accuracy class, or one for each PMU; not {len(stated)}")
        return stated[pmu]

    @staticmethod
    def of_the_paper(nominal_hz: float, noise: Noise | None = None) -> "FieldSettings":
        """The assumptions under which the field estimator is SASE.

        Args:
            nominal_hz: The grid's nominal frequency.
            noise: None is the paper's Table 1.

        Returns:
            The settings.
        """
        noise = noise or Noise()
        us_per_rad = 1e6 / (2 * math.pi * nominal_hz)
        return FieldSettings(
            frequency_hz=nominal_hz,
            ratio_sigma=0.0,
            phase_sigma_rad=0.0,
            offset_sigma_us=noise.offset_rad * us_per_rad,
            skew_sigma_ppm=noise.skew_rad_s * us_per_rad,
            total_load_sigma=0.0,
            slack_known=True,
            fixed_noise=noise,
            line_sigma=0.0,
            generation_sigma=0.0,
            power_factor_share=0.0,
            regulator_sigma=0.0,
        )
