"""The true state of the grid over time, from the nonlinear power flow. Times count from the run's start."""

import math
import re
from bisect import bisect_right
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from estimator.prior import GridPrior
from hil.errors import InputError
from hil.grids import Grid, PowerFlow, load_grid
from hil.grids.forecast import Schedule, load_forecast
from hil.parsing.options import ReadOptions
from hil.parsing.toml import Location
from hil.scenario.model import Scenario
from pmu_emulator.phasor_level.chance import Floats, generator
from pmu_emulator.phasor_level.signal import PHASES, Complexes, Phasors

Rows = dict[str | None, int]  # of one bus, by phase, as `Grid.rows_of` gives them

_KNOTS_IN_MEMORY = 20  # power flows in one `wander_s`; voltages run straight between them
_KEPT = 64  # solutions; more than the PMUs run ahead of the checks


@contextmanager
def blamed_on(scenario: Scenario, *location: str | int) -> Iterator[None]:
    """Adds the file and the place to the errors of whatever a key names."""
    try:
        yield
    except InputError as error:
        raise scenario.error_at(location, str(error)) from None


@dataclass(frozen=True)
class _LoadInterval:
    """Up to `end_s`, the state runs straight from `first` at `knot_s` to `second` a knot later."""

    end_s: float
    knot_s: float
    first: PowerFlow
    second: PowerFlow


class GridTruth:
    def __init__(self, scenario: Scenario, seed: int) -> None:
        self._scenario, self._seed = scenario, seed
        assert scenario.grid is not None
        with blamed_on(scenario, "grid"):
            self.grid: Grid = load_grid(scenario.grid, nominal_hz=scenario.nominal_hz, folder=scenario.folder)
        if self.grid.nominal_hz not in (50, 60):
            cause = f"C37.118 knows only 50 and 60 Hz, and this grid has {self.grid.nominal_hz:g}"
            raise scenario.error_at(("grid",), cause)
        rows = [self._rows_of(pmu.bus, ("pmu", i, "bus")) for i, pmu in enumerate(scenario.pmu)]
        self.rows = [rows[table] for table in scenario.table_of_each_pmu()]  # each PMU's, by phase
        self.buses = [min(each.values()) for each in self.rows]  # the first of those
        # All phases of a bus wander together, as a load that lies on several must.
        places = {label: place for place, label in enumerate(dict.fromkeys(self.grid.labels))}
        self._bus_of_row = np.array([places[label] for label in self.grid.labels])
        self._schedule = _schedule(scenario, self.grid)
        self.start_second = scenario.start_second(self._schedule.start_second if self._schedule else None)
        self.frequency = scenario.frequency.of_grid(self.grid.nominal_hz, seed)
        self._knot_s = scenario.loads.wander_s / _KNOTS_IN_MEMORY
        self.prior_at = lru_cache(_KEPT)(self._prior_at)
        self._solved = lru_cache(_KEPT)(self._solve)
        self._steps = sorted(range(len(scenario.loads.steps)), key=lambda i: scenario.loads.steps[i].at_s)
        self._step_times_s = [scenario.loads.steps[index].at_s for index in self._steps]
        self._step_factors = [self._step_factor(index) for index in self._steps]
        for time_s in (0.0, *self._step_times_s):  # so that a grid that collapses is refused now
            self._stretch_at(time_s)

    @property
    def notes(self) -> list[str]:
        """What was assumed in reading the grid and the forecast."""
        return [*self.grid.notes, *(self._schedule.notes if self._schedule else ())]

    def voltage_pu(self, time_s: float) -> Complexes:
        """Every bus's voltage, the common phase included."""
        return self.voltages_pu(np.array([time_s]), slice(None)).ravel()

    def voltages_pu(self, time_s: Floats, buses: list[int] | slice) -> Complexes:
        """(times, buses), at rising times."""
        rows = []
        for part_s, stretch in self._stretches(time_s):
            first, second = stretch.first.voltage_pu[buses], stretch.second.voltage_pu[buses]
            rows.append(first + np.outer((part_s - stretch.knot_s) / self._knot_s, second - first))
        return np.asarray(np.concatenate(rows) * np.exp(1j * self.frequency.at(time_s)[0])[:, None])

    def at_bus(self, rows: Rows, time_s: Floats) -> Phasors:
        """All that a PMU measures at the bus with these rows, at rising times."""
        at, parts = list(rows.values()), []
        for part_s, stretch in self._stretches(time_s):
            first, second = (
                np.array([flow.voltage_pu[at] * self.grid.base_volts[at], flow.current_a[at]])[:, None]
                for flow in (stretch.first, stretch.second)
            )
            slope = (second - first) / self._knot_s
            volts, amperes = first + slope * (part_s - stretch.knot_s)[:, None]
            parts.append((volts, amperes, slope[0] / volts))
        volts, amperes, growths = np.concatenate(parts, axis=1)
        phase_rad, deviation_hz, rocof_hz_s = self.frequency.at(time_s)
        turn = np.exp(1j * phase_rad)[:, None]
        # Moving loads turn the bus's angle, and that is frequency too.
        frequency_hz = self.grid.nominal_hz + deviation_hz + growths.imag.mean(axis=1) / (2 * np.pi)
        rocof_hz_s = rocof_hz_s - (growths**2).imag.mean(axis=1) / (2 * np.pi)
        if None in rows:
            return Phasors((volts * turn)[:, 0], (amperes * turn)[:, 0], frequency_hz, rocof_hz_s)
        onto_phases = np.array([[own == phase for phase in PHASES] for own in rows])
        return Phasors.of_phases(
            volts * turn @ onto_phases, amperes * turn @ onto_phases, frequency_hz, rocof_hz_s
        )

    def _stretches(self, time_s: Floats) -> Iterator[tuple[Floats, _LoadInterval]]:
        while len(time_s):
            stretch = self._stretch_at(time_s[0])
            count = np.searchsorted(time_s, stretch.end_s)
            yield time_s[:count], stretch
            time_s = time_s[count:]

    def _prior_at(self, second: int) -> GridPrior:
        """What the forecast says of that second: all that the estimator is told of the loads."""
        loads = self._scenario.loads
        if self._schedule is None:
            return self.grid.prior(loads.sigma_percent / 100, loads.correlation)
        with blamed_on(self._scenario, "forecast", "file"):
            return self._schedule.prior_at(self.start_second + second)

    def _stretch_at(self, time_s: float) -> _LoadInterval:
        now_s = max(float(time_s), 0.0)
        steps = bisect_right(self._step_times_s, now_s)
        end_s = self._step_times_s[steps] if steps < len(self._steps) else math.inf
        second = knot = next_knot = 0
        if self._schedule:
            second = math.floor(now_s)
            end_s = min(end_s, second + 1)
        if self._scenario.loads.wander_percent:
            knot = math.floor(now_s / self._knot_s)
            knot += (knot + 1) * self._knot_s <= now_s  # rounding must not leave an empty stretch
            next_knot = knot + 1
            end_s = min(end_s, next_knot * self._knot_s)
        prior = self.prior_at(second)
        return _LoadInterval(
            end_s,
            knot * self._knot_s,
            self._solved(prior, steps, knot),
            self._solved(prior, steps, next_knot),
        )

    def _solve(self, prior: GridPrior, steps: int, knot: int) -> PowerFlow:
        load_mva = prior.draw_loads(generator(self._seed, "loads"))
        for factor in self._step_factors[:steps]:
            load_mva = load_mva * factor
        if share := self._scenario.loads.wander_percent / 100:
            # A moving sum of seeded draws can be read at any knot, and remembers nothing.
            draws = (generator(self._seed, "load wander", knot + age) for age in range(_KNOTS_IN_MEMORY))
            wander = sum(random.standard_normal(len(load_mva))[self._bus_of_row] for random in draws)
            load_mva = load_mva * (1 + share * wander / math.sqrt(_KNOTS_IN_MEMORY))
        try:
            return self.grid.power_flow(load_mva)
        except InputError:
            raise self._collapse(steps) from None

    def _collapse(self, steps: int) -> InputError:
        cause = f"the power flow of {self.grid.name} does not converge with seed {self._seed}'s loads"
        if steps:
            return self._scenario.error_at(
                ("loads", "steps", self._steps[steps - 1]), f"{cause} after this step"
            )
        keys = "sigma_percent" + (" or wander_percent" if self._scenario.loads.wander_percent else "")
        return self._scenario.error_at(("loads",), f"{cause}; lower {keys} under [loads]")

    def _step_factor(self, index: int) -> Floats:
        step = self._scenario.loads.steps[index]
        stepped = np.ones(len(self.grid.labels), np.bool_)
        if step.bus is not None:
            location = ("loads", "steps", index, "bus")
            rows = list(self._rows_of(step.bus, location).values())
            if not self.prior_at(0).load_mva[rows].any():
                raise self._scenario.error_at(location, f"bus {step.bus} has no load to step")
            stepped = np.isin(np.arange(len(stepped)), rows)
        return 1 + stepped * step.percent / 100

    def _rows_of(self, bus: int | str | None, location: Location) -> Rows:
        assert bus is not None
        with blamed_on(self._scenario, *location):
            return self.grid.rows_of(bus)


@dataclass(frozen=True)
class BusSignal:
    """What a PMU at one bus is wired to."""

    truth: GridTruth
    rows: Rows

    @property
    def nominal_hz(self) -> int:
        return round(self.truth.grid.nominal_hz)

    @property
    def volts(self) -> float:
        return float(self.truth.grid.base_volts[min(self.rows.values())])

    @property
    def amperes(self) -> float:
        start = self.at(np.zeros(1))
        return float(abs(start.amperes if start.phase_amperes is None else start.phase_amperes).max())

    def at(self, time_s: Floats) -> Phasors:
        return self.truth.at_bus(self.rows, time_s)


def _schedule(scenario: Scenario, grid: Grid) -> Schedule | None:
    if scenario.forecast is None:
        return None
    loads, options = scenario.loads, ReadOptions(**scenario.forecast.model_dump(exclude={"file"}))
    path = scenario.folder / scenario.forecast.file
    try:
        return load_forecast(
            path, grid, load_sigma=loads.sigma_percent / 100, correlation=loads.correlation, options=options
        )
    except InputError as error:
        # The reader advises flags; here the same options are keys.
        cause = re.sub(
            r"(?<=[ (`])--([a-z-]+)", lambda flag: "forecast." + flag[1].replace("-", "_"), str(error)
        )
        raise scenario.error_at(("forecast", "file"), cause) from None
