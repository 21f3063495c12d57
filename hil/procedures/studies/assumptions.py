"""What a study takes as given, in users' units, and its translation to the estimator's."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from estimator.parameters import TABLE_1, Noise
from estimator.prior import GridPrior
from hil.errors import InputError, listed
from hil.grids import Grid, load_grid
from hil.parsing.options import ReadOptions

MAX_FRAMES = 10_000
MAX_PMUS = 1_000

Bus = int | str


@dataclass(frozen=True, kw_only=True)
class Assumptions:
    """Standard deviations. What is left out is as in the paper's Table 1."""

    load_sigma_percent: float = 50.0
    correlation: float = 1.0  # of each load's p and q
    magnitude_noise_percent: float = 0.1
    angle_noise_deg: float = math.degrees(TABLE_1.angle_rad)
    skew_sigma_ppm: float | None = None
    offset_sigma_us: float | None = None
    nominal_hz: float | None = None  # the grid's own unless given
    forecast: str | Path | None = None  # a demand file
    at: str | None = None  # the ISO time at which to read it; else it is history
    options: ReadOptions = field(default_factory=ReadOptions)

    def noise(self, nominal_hz: float) -> Noise:
        spans = {
            "magnitude_noise_percent": (1e-6, 100),
            "angle_noise_deg": (1e-6, 90),
            "skew_sigma_ppm": (0, 1e4),
            "offset_sigma_us": (0, 1e4),
            "load_sigma_percent": (0, 1e3),
        }
        for name, (lowest, highest) in spans.items():
            if (value := getattr(self, name)) is not None:
                require_between(name, value, lowest, highest)
        skew, offset, rad = self.skew_sigma_ppm, self.offset_sigma_us, rad_per_us(nominal_hz)
        return Noise(
            self.magnitude_noise_percent / 100,
            math.radians(self.angle_noise_deg),
            TABLE_1.skew_rad_s if skew is None else skew * rad,
            TABLE_1.offset_rad if offset is None else offset * rad,
        )


@dataclass(frozen=True)
class Setting:
    """A grid under some assumptions."""

    grid: Grid
    prior: GridPrior
    noise: Noise
    notes: list[str]
    facts: dict[str, str]

    @staticmethod
    def of(grid: str | Path | Grid | Any, given: Assumptions) -> "Setting":
        if not isinstance(grid, Grid):
            grid = load_grid(grid, nominal_hz=given.nominal_hz)
        grid.require_balanced("a study")
        noise, rad = given.noise(grid.nominal_hz), rad_per_us(grid.nominal_hz)
        prior, notes = _prior(grid, given)
        facts = {
            "grid": f"{grid.name}, {len(grid.labels)} buses, {grid.nominal_hz:g} Hz",
            "loads": f"sigma {given.load_sigma_percent:g} %, correlation of p and q {given.correlation:g}",
            "noise": f"{given.magnitude_noise_percent:g} %, {given.angle_noise_deg:.4g}°",
            "clocks": f"sigma {noise.skew_rad_s / rad:.4g} ppm, {noise.offset_rad / rad:.4g} µs",
        }
        if given.forecast is not None:
            facts["forecast"] = f"{given.forecast}" + (f" at {given.at}" if given.at else "")
        return Setting(grid, prior, noise, [*grid.notes, *notes], facts)

    def indices(self, buses: Sequence[Bus]) -> list[int]:
        if isinstance(buses, str):
            raise InputError(f"give the buses as a list, not as the text {buses!r}")
        return [self.grid.index_of(bus) for bus in buses]


def rad_per_us(nominal_hz: float) -> float:
    """Which is also rad/s for each ppm."""
    return 2e-6 * math.pi * nominal_hz


def repeats(labels: Sequence[int | str]) -> list[str]:
    """A note, since a bus named twice may be a slip."""
    twice = [label for label, count in Counter(labels).items() if count > 1]
    return [f"Bus {listed(twice)} is named more than once, and has a PMU for each time."] if twice else []


def require_between(name: str, value: float, lowest: float, highest: float) -> None:
    if not lowest <= value <= highest:
        raise InputError(
            f"{name.replace('_', '-')} must lie between {lowest:g} and {highest:g}, not {value:g}"
        )


def _prior(grid: Grid, given: Assumptions) -> tuple[GridPrior, list[str]]:
    if given.forecast is None:
        if given.at is not None:
            raise InputError("--at picks a time in a forecast, so it needs --forecast")
        return grid.prior(given.load_sigma_percent / 100, given.correlation), []
    from hil.grids.forecast import load_forecast

    sigma, options = given.load_sigma_percent / 100, given.options
    schedule = load_forecast(
        given.forecast, grid, load_sigma=sigma, correlation=given.correlation, options=options
    )
    return schedule.prior_at(None if given.at is None else _unix_second(given)), schedule.notes


def _unix_second(given: Assumptions) -> int:
    try:
        moment = datetime.fromisoformat(given.at or "")
    except ValueError:
        raise InputError(f"--at needs a time such as 2025-06-01T18:00Z, not {given.at!r}") from None
    if moment.tzinfo is None and given.options.time_zone is not None:
        raise InputError("beside --time-zone, give --at its own offset, as in 2025-06-01T18:00+02:00")
    return int(moment.replace(tzinfo=moment.tzinfo or UTC).timestamp())
