"""Whether a table's angles are degrees or radians."""

import math
from collections.abc import Sequence
from itertools import compress, product
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from hil.errors import InputError
from hil.sources.streams.samples import Samples
from hil.sources.tables.columns.layout import ChannelColumns
from hil.sources.tables.columns.roles import ANGLE_UNITS, Role
from pmu_emulator.timing import NS_PER_S

_FEWEST_STEPS = 20
_LONGEST_STEP_S = 0.25
_FULL_TURN_RAD = 2 * math.pi + 0.01


class AngleUnits:
    """Angles without a unit are degrees only if they leap further than radians can, wrapped or not."""

    def __init__(self, path: Path, channels: Sequence[ChannelColumns], given: str | None) -> None:
        self._path, self._given = path, given
        self._roles = [channel.second for channel in channels]
        units = [self._stated(role) if role else "rad" for role in self._roles]
        self.radians_a_unit = np.array([1.0 if unit == "rad" else math.pi / 180 for unit in units])
        self._has_unit = {unit: np.array([each == unit for each in units]) for unit in ("deg", "rad", None)}
        self._least, self._most = np.full((2, len(channels)), np.nan)
        self._previous: dict[tuple[int, int], float] = {}  # by set of labels and channel
        self._leaps_like_degrees = False

    def _stated(self, role: Role) -> str | None:
        if role.part == "imaginary":
            return "rad"
        if role.unit is not None and role.unit not in ANGLE_UNITS:
            raise InputError(
                f"{self._path}: column {role.column.heading!r} must be in degrees or radians (see --columns)"
            )
        unit = ANGLE_UNITS.get(role.unit or "")
        if unit and self._given and unit != self._given:
            raise InputError(f"{self._path}: {role.column.heading!r} is in {unit}, against --angle-unit")
        return unit or self._given

    def watch(self, angles: NDArray[np.float64], labels: NDArray[np.int32]) -> None:
        """Takes (rows, channels) as they were written, and each row's set of labels."""
        self._least = np.fmin(self._least, np.fmin.reduce(angles))
        self._most = np.fmax(self._most, np.fmax.reduce(angles))
        if not self.is_settled:
            self._leaps_like_degrees = self._find_leap(angles, labels)
        if not self._within(None, 360.01):
            raise self.doubt()

    def _find_leap(self, angles: NDArray[np.float64], labels: NDArray[np.int32]) -> bool:
        for label, channel in product(
            np.unique(labels).tolist(), np.flatnonzero(self._has_unit[None]).tolist()
        ):
            own = angles[(labels == label) & ~np.isnan(angles[:, channel]), channel]
            own = np.append(self._previous.get((label, channel), 0.0), own)
            if (np.abs(np.diff(own)) > _FULL_TURN_RAD).any():
                return True
            self._previous[label, channel] = float(own[-1])
        return False

    @property
    def is_settled(self) -> bool:
        """Whether the unit of every angle so far is known."""
        return self._leaps_like_degrees or bool(np.isnan(self._most[self._has_unit[None]]).all())

    def doubt(self) -> InputError:
        role = next(role for role in compress(self._roles, self._has_unit[None]) if role)
        return InputError(
            f"{self._path}: the angles of {role.column.heading!r} could be degrees or "
            "radians; give --angle-unit deg or --angle-unit rad"
        )

    @property
    def notes(self) -> list[str]:
        least_deg, most_deg = self._range("deg")
        doubts = {
            "have no unit and were read as degrees, being beyond 2π (see --angle-unit)": (
                self._leaps_like_degrees
            ),
            "were read as degrees, as stated, though they span just what radians would": (
                self._within("deg", _FULL_TURN_RAD) and most_deg - least_deg > 4
            ),
            "were read as radians, as stated, though some are beyond 2π": (
                not self._within("rad", _FULL_TURN_RAD)
            ),
        }
        return [f"the angles {doubt}" for doubt, holds in doubts.items() if holds]

    def _range(self, unit: str | None) -> tuple[float, float]:
        own = self._has_unit[unit]
        return np.fmin.reduce(self._least[own], initial=np.inf), np.fmax.reduce(
            self._most[own], initial=-np.inf
        )

    def _within(self, unit: str | None, bound: float) -> bool:
        least, most = self._range(unit)
        return -bound <= least and most <= bound


class AngleDrift:
    """Angles turn at the frequency's distance from nominal. One station's first voltage shows if they do."""

    def __init__(self) -> None:
        self._products = np.zeros((2, 2))
        self._steps = 0

    def add(self, samples: Samples) -> None:
        kinds = [channel.kind for channel in samples.station.channels]
        if "voltage" not in kinds:
            return
        voltage, hz = samples.phasors[:, kinds.index("voltage")], samples.frequency_hz[1:]
        step_s = np.diff(samples.time_ns) / NS_PER_S
        due = 2 * np.pi * (hz - np.where(hz < 55, 50, 60)) * step_s
        seen = np.angle(voltage[1:] * voltage[:-1].conj())
        # Radians that were read as degrees wrap with a step of 2π degrees.
        is_a_wrap = np.abs(np.abs(np.degrees(seen)) - 2 * np.pi) < 1
        usable = (step_s > 0) & (step_s < _LONGEST_STEP_S) & np.isfinite(seen + due) & ~is_a_wrap
        pairs = np.stack((due[usable], seen[usable]))
        self._products += pairs @ pairs.T
        self._steps += int(usable.sum())

    @property
    def true_unit(self) -> str | None:
        """The unit that the angles are in, if they closely follow the frequency but 57 times off."""
        (due, both), (_, seen) = self._products.tolist()
        if self._steps < _FEWEST_STEPS or both <= 0.9 * math.sqrt(due * seen):
            return None
        ratios = {"rad": math.degrees(both / due), "deg": math.radians(both / due)}
        return next((unit for unit, ratio in ratios.items() if 0.8 < ratio < 1.25), None)
