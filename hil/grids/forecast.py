"""A demand file as a grid's operating point and prior, at any time."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from estimator.interface import Estimate, Estimator, GridEstimator, Window
from estimator.linear_model import Phasors, Reals
from estimator.prior import GridPrior
from hil.errors import InputError, listed
from hil.grids.demand import Demand, read_demand
from hil.grids.grid import Grid
from hil.parsing.options import ReadOptions

_HOUR_S, _DAY_S = 3600, 86_400
_FEWEST_ROWS = 5  # that give a spread
_SPREAD_FLOOR = 0.1  # of `load_sigma`: a flat history does not make a load certain
_WRONG_UNIT = 300  # times the grid's own loads


def load_forecast(
    path: str | Path,
    grid: Grid,
    *,
    load_sigma: float = 0.5,
    correlation: float = 1.0,
    options: ReadOptions | None = None,
) -> "Schedule":
    """Read a day-ahead forecast or a demand history for this grid.

    Args:
        path: The demand file.
        grid: The grid whose buses it names.
        load_sigma: Each load's standard deviation, as a fraction, where the file does not give one.
        correlation: That of each load's P and Q.
        options: How to read what a file does not say about itself.

    Returns:
        A schedule, whose `prior_at(second)` is the estimator's prior at a Unix time.

    Raises:
        InputError: The file cannot be read, its buses are not the grid's, or its unit looks wrong.
    """
    grid.require_balanced("a forecast")
    demand = read_demand(path, options)
    try:
        buses = [grid.index_of(bus) for bus in demand.buses]
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    if twice := sorted({grid.labels[bus] for bus in np.flatnonzero(np.bincount(buses) > 1)}):
        raise InputError(f"{path}: bus {listed(twice)} is given twice, under different names")
    in_file, in_grid = np.nanmax(np.abs(demand.p_mw), axis=0).sum(), grid.load_size_mva.real[buses].sum()
    unit_given = options is not None and options.power_unit is not None
    if in_file and in_grid and not unit_given and not 1 / _WRONG_UNIT < in_file / in_grid < _WRONG_UNIT:
        raise InputError(
            f"{path}: its loads reach {in_file:.4g} MW where grid {grid.name} has {in_grid:.4g} MW; "
            "mend the unit in its header, or confirm it with --power-unit"
        )
    return Schedule(Path(path), demand, buses, grid, load_sigma, correlation)


class Schedule:
    """At a time that the file covers, its row is the forecast. At any other, its rows are history."""

    def __init__(
        self, path: Path, demand: Demand, buses: list[int], grid: Grid, load_sigma: float, correlation: float
    ) -> None:
        grid.prior(load_sigma, correlation)  # refuses impossible values now, not in mid-run
        self._path, self._grid, self._buses = path, grid, buses
        self._load_sigma, self._correlation = load_sigma, correlation
        self._seconds: NDArray[np.int64] = demand.time_ns // 10**9
        self._load_mva = _completed(demand, grid.load_mva[buses])
        self._step_s = float(np.median(np.diff(self._seconds))) if len(self._seconds) > 1 else np.inf
        self._latest: tuple[bytes, GridPrior] | None = None
        self.notes = list(demand.notes)  # grows as `prior_at` finds out how the file is used
        if unlisted := np.count_nonzero(np.delete(grid.load_mva, buses)):
            self.notes.append(
                f"{unlisted} loaded buses are not in {path.name} and keep the grid's own loads."
            )
        if np.isnan(demand.q_mvar).all(axis=0).any():
            self.notes.append(f"Where {path.name} has no reactive power, a bus keeps its power factor.")

    @property
    def start_second(self) -> int | None:
        """Where an emulation should start to play a day-ahead forecast; None for any other file."""
        return int(self._seconds[0]) if 0 < self._seconds[-1] - self._seconds[0] <= 2 * _DAY_S else None

    def prior_at(self, second: int | None) -> GridPrior:
        """At a Unix time, or over the whole file. It stays the same object until the forecast moves."""
        rows, use = self._rows_at(second)
        if use not in self.notes:
            self.notes.append(use)
        key = self._load_mva[rows].tobytes() if len(rows) == 1 else rows.tobytes()
        if self._latest is None or self._latest[0] != key:
            self._latest = key, self._prior(self._load_mva[rows])
        return self._latest[1]

    def follow(self, estimator: GridEstimator) -> Estimator:
        """The same estimator, linearised again before any window at which the forecast has moved."""
        return _Following(estimator, self)

    def _rows_at(self, second: int | None) -> tuple[NDArray[np.intp], str]:
        seconds, name = self._seconds, self._path.name
        if len(seconds) == 1:
            return np.array([0]), f"{name} gives one forecast for all times."
        if second is not None:
            row = int(np.searchsorted(seconds, second, side="right")) - 1
            # A row holds until the next, unless the file has a hole or has ended.
            holds_s = self._step_s if row == len(seconds) - 1 else max(4 * self._step_s, 6 * _HOUR_S)
            if row >= 0 and second - seconds[row] < holds_s:
                return np.array([row]), f"{name} is used as a forecast: each row holds until the next."
            alike = np.flatnonzero(seconds % _DAY_S // _HOUR_S == second % _DAY_S // _HOUR_S)
            if len(np.unique(seconds[alike] // _DAY_S)) >= _FEWEST_ROWS:
                return alike, f"{name} is used as history: the mean and spread at the same hour of the day."
        return np.arange(len(seconds)), f"{name} is used as history: the mean and spread of all its rows."

    def _prior(self, rows_mva: Phasors) -> GridPrior:
        load = self._grid.load_mva.copy()
        load[self._buses] = rows_mva.mean(axis=0)
        try:
            grid = self._grid.at_forecast(load)
        except InputError as error:
            raise InputError(f"{self._path}: {error}") from None
        if len(rows_mva) == 1:
            return grid.prior(self._load_sigma, self._correlation)
        sigma = self._load_sigma * np.stack([grid.load_size_mva.real, grid.load_size_mva.imag])
        floor = sigma[:, self._buses] * (_SPREAD_FLOOR if len(rows_mva) >= _FEWEST_ROWS else 1.0)
        correlation, together = np.full(len(load), self._correlation), np.zeros_like(load)
        together[self._buses], own, correlation[self._buses] = _spread(rows_mva)
        sigma[:, self._buses] = np.maximum(own, floor)
        return GridPrior(grid.model, load, sigma[0], sigma[1], correlation, together)


class _Following:
    def __init__(self, estimator: GridEstimator, schedule: Schedule) -> None:
        self._estimator, self._schedule = estimator, schedule
        self._prior: GridPrior | None = None

    def update(self, window: Window) -> Estimate:
        prior = self._schedule.prior_at(window.second)
        if prior is not self._prior:
            self._estimator.relinearise(prior)
            self._prior = prior
        return self._estimator.update(window)


def _completed(demand: Demand, nominal_mva: Phasors) -> Phasors:
    """Gaps are bridged in time, and a bus without Q keeps the grid's ratio of Q to P."""
    time = (demand.time_ns - demand.time_ns[0]).astype(float)

    def bridged(values: Reals) -> Reals:
        known = np.isfinite(values)
        return np.interp(time, time[known], values[known]) if known.any() else values

    p, q = (np.apply_along_axis(bridged, 0, table) for table in (demand.p_mw, demand.q_mvar))
    scale = np.divide(p, nominal_mva.real, out=np.ones_like(p), where=nominal_mva.real != 0)
    return p + 1j * np.where(np.isnan(q), scale * nominal_mva.imag, q)


def _spread(rows_mva: Phasors) -> tuple[Phasors, Reals, Reals]:
    """The swing that goes with the total load; then each bus's own sigmas of p and q, and their correlation.

    Real loads rise and fall together. Taking them as independent would make the prior far too sure.
    """
    centred = (rows_mva - rows_mva.mean(axis=0)) / np.sqrt(len(rows_mva) - 1)
    total = centred.real.sum(axis=1)
    total /= np.linalg.norm(total) or 1.0
    together = total @ centred
    own = centred - np.outer(total, together)
    sigma = np.linalg.norm([own.real, own.imag], axis=1)
    product = sigma.prod(axis=0)
    correlation = (own.real * own.imag).sum(axis=0) / np.where(product > 0, product, 1.0)
    return together, sigma, np.clip(correlation, -1, 1)
