"""Sound frames whose values cannot mean what the standard says. The values stay as sent, with a warning."""

import numpy as np

from pmu_emulator.c37118 import Configuration, DataBlock, PmuConfig, PmuData
from pmu_emulator.c37118.envelope import HEAD
from pmu_emulator.c37118.layout import HEAD_FIELDS

_WIDEST_DEVIATION_HZ = 15  # from nominal; it takes in a 50 Hz signal at a PMU set for 60 Hz
_MOST_NAMES = 4


class Oddities:
    """Watches one stream."""

    def __init__(self) -> None:
        self._frames = self._beyond_time_base = self._largest_fraction = self._time_base = 0
        self._has_grid_frequency: set[int] = set()  # by the PMU's place in the frame
        self._odd_frequency: dict[int, tuple[PmuConfig, float]] = {}
        self._of_configurations: dict[str, None] = {}

    @property
    def spoils_stamps(self) -> bool:
        """With even twice the stated time base, half of all stamps are beyond it."""
        return self._beyond_time_base > self._frames / 4

    def configure(self, configuration: Configuration) -> None:
        if len(self._of_configurations) < _MOST_NAMES:
            self._of_configurations |= dict.fromkeys(_scale_warnings(configuration))

    def add(self, block: DataBlock) -> None:
        self._check_fractions(block)
        pmus = block.configuration.pmus
        if len(self._has_grid_frequency) < len(pmus):
            for index, pmu in enumerate(pmus):
                if index not in self._has_grid_frequency:
                    self._check_frequency(index, pmu, block.pmus[index])

    def warnings(self, idcode: int) -> list[str]:
        warnings = list(self._of_configurations)
        if self._odd_frequency:
            pmu, frequency_hz = next(iter(self._odd_frequency.values()))
            stations = _listed([each.station for each, _ in self._odd_frequency.values()])
            warnings.append(
                f"The frequency of {stations} reads {frequency_hz:.6g} Hz, which looks like the deviation "
                f"from the nominal {pmu.nominal_hz} Hz. A floating-point FREQ must be the frequency itself; "
                "it is given here as sent."
            )
        if self._beyond_time_base:
            warnings.append(
                f"In {self._beyond_time_base:,} frames of IDCODE {idcode}, FRACSEC is more than a second: "
                f"up to {self._largest_fraction:,}, where TIME_BASE is {self._time_base:,}. The device "
                "counts in another time base than it states, so these timestamps are wrong"
                + (", and loss cannot be counted." if self.spoils_stamps else ".")
            )
        return warnings

    def _check_fractions(self, block: DataBlock) -> None:
        rows = np.frombuffer(block.raw, np.uint8).reshape(len(block), -1)
        fractions = rows[:, : HEAD.size].view(HEAD_FIELDS)["fracsec"] & 0xFFFFFF
        self._frames += len(block)
        # A fraction that was rounded up to a whole second still gives the right time.
        if (largest := int(fractions.max())) > block.configuration.time_base:
            self._time_base = block.configuration.time_base
            self._beyond_time_base += int(np.count_nonzero(fractions > self._time_base))
            self._largest_fraction = max(self._largest_fraction, largest)

    def _check_frequency(self, index: int, pmu: PmuConfig, data: PmuData) -> None:
        # A PMU with no input may well report 0 Hz.
        is_measured = np.isfinite(data.frequency_hz) & (np.abs(data.phasors) > 0).any(axis=1)
        frequency_hz = data.frequency_hz[is_measured]
        is_near_nominal = np.abs(frequency_hz - pmu.nominal_hz) < _WIDEST_DEVIATION_HZ
        if not pmu.format.float_frequency or 2 * is_near_nominal.sum() > len(frequency_hz):
            self._has_grid_frequency.add(index)
            self._odd_frequency.pop(index, None)
        elif frequency_hz.any():
            self._odd_frequency[index] = pmu, float(frequency_hz[frequency_hz != 0][-1])


def _scale_warnings(configuration: Configuration) -> list[str]:
    unscaled, scaled_floats = [], []
    for pmu in configuration.pmus:
        if not pmu.format.float_phasors:
            unscaled += [f"{pmu.station} {each.name}" for each in pmu.phasors if not each.scale]
        if configuration.level < 3:
            continue
        # A scale of 0 is how some devices leave the field unused.
        floats = [
            (each.name, each.scale, each.angle_offset_rad) for each in pmu.phasors if pmu.format.float_phasors
        ]
        floats += [(each.name, each.scale, each.offset) for each in pmu.analogs if pmu.format.float_analogs]
        scaled_floats += [
            f"{pmu.station} {name} (scale {scale:g}, offset {offset:g})"
            for name, scale, offset in floats
            if scale not in (0, 1) or offset
        ]
    warnings = []
    if unscaled:
        field = "PHSCALE" if configuration.level == 3 else "PHUNIT"
        warnings.append(
            f"The scale ({field}) of {_listed(unscaled)} is 0, so these integer phasors read as 0. "
            "Set the device's scale, or have it send floating point."
        )
    if scaled_floats:
        warnings.append(
            f"CFG-3 gives a scale or offset for the floating-point values of {_listed(scaled_floats)}. "
            "It is not applied, as in Wireshark; openPDC applies it, and will show other values."
        )
    return warnings


def _listed(names: list[str]) -> str:
    more = len(names) - _MOST_NAMES
    return ", ".join(names[:_MOST_NAMES]) + (f" and {more} more" if more > 0 else "")
