"""A grid at its forecast: the buses as users name them, the truth, and the estimator's prior."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from estimator.linear_model import LinearModel, Phasors, Reals
from estimator.prior import GridPrior
from hil.errors import InputError
from hil.grids.power_flow import PowerFlow, Solver

_PRIORS_KEPT = 4


@dataclass(frozen=True, eq=False)
class Grid:
    """Arrays follow `labels`. Loads are three-phase p + jq, positive when consuming."""

    name: str
    nominal_hz: float
    labels: tuple[int, ...]
    bus_names: tuple[str, ...] = field(repr=False)
    base_volts: Reals = field(repr=False)  # line to neutral
    load_mva: Phasors = field(repr=False)  # the forecast, net of static generators
    # What a forecast's error is a fraction of. Load and generation at one bus do not cancel in it.
    load_size_mva: Phasors = field(repr=False)
    model: LinearModel = field(repr=False)
    solver: Solver = field(repr=False)
    notes: tuple[str, ...] = ()  # what was assumed in reading it
    _priors: dict[tuple[float, float], GridPrior] = field(default_factory=dict, init=False, repr=False)

    @property
    def voltage_pu(self) -> Phasors:
        """The power flow at the forecast."""
        return self.model.voltage_pu

    @property
    def is_slack(self) -> NDArray[np.bool_]:
        return self.model.is_slack

    def index_of(self, bus: int | str) -> int:
        """The position of a bus given by its label or, failing that, by its name."""
        text = str(bus).strip()
        if text in self._positions:
            return self._positions[text]
        named = [at for at, name in enumerate(self.bus_names) if name.casefold() == text.casefold()]
        # A number is always a label: pandapower's test cases name bus 0 "1".
        if not text or text.isdigit() or not named:
            span = (
                f"its {len(self.labels)} buses in service run from {min(self.labels)} to {max(self.labels)}"
            )
            raise InputError(f"grid {self.name} has no bus {text or repr(text)} ({span})")
        if len(named) > 1:
            labels = listed(self.labels[at] for at in named)
            raise InputError(f"grid {self.name} has several buses named {text!r}; use one of {labels}")
        return named[0]

    def prior(self, load_sigma: float = 0.5, correlation: float = 1.0) -> GridPrior:
        """Each load is off its forecast by this fraction (one sigma), with p and q so correlated."""
        if not 0 <= load_sigma < np.inf:
            raise InputError(f"the loads' sigma is a fraction of the forecast, not {load_sigma}")
        if not -1 <= correlation <= 1:
            raise InputError(f"the correlation of p and q lies between -1 and 1, not at {correlation}")
        key = load_sigma, correlation
        if key not in self._priors:
            if len(self._priors) >= _PRIORS_KEPT:
                self._priors.clear()
            sigma = load_sigma * self.load_size_mva
            self._priors[key] = GridPrior(self.model, self.load_mva, sigma.real, sigma.imag, correlation)
        return self._priors[key]

    def power_flow(self, load_mva: Phasors) -> PowerFlow:
        """The nonlinear solution for (..., buses) loads."""
        nodes, network = self._solve(load_mva), self.model.network
        base_a = network.base_mva * 1e6 / (3 * self.base_volts)
        current_a = (self._feeding_admittance @ nodes.T).T * base_a
        shape = np.shape(load_mva)
        return PowerFlow(nodes[:, network.node_of_bus].reshape(shape), current_a.reshape(shape))

    def at_forecast(self, load_mva: Phasors) -> "Grid":
        """The same grid, solved and linearised at other loads."""
        load = np.array(load_mva, dtype=np.complex128)
        (nodes,) = self._solve(load)
        size = np.where(load == self.load_mva, self.load_size_mva, np.abs(load.real) + 1j * np.abs(load.imag))
        return replace(self, load_mva=load, load_size_mva=size, model=LinearModel(self.model.network, nodes))

    def _solve(self, load_mva: Phasors) -> Phasors:
        if np.shape(load_mva)[-1:] != (len(self.labels),) or not np.isfinite(load_mva).all():
            raise InputError(f"grid {self.name} needs a finite load for each of its {len(self.labels)} buses")
        loads = np.reshape(load_mva, (-1, len(self.labels)))
        nodes = self.solver.solve(self.model, loads)
        failed = np.isnan(nodes).any(axis=1)
        if failed.any():
            raise InputError(
                f"grid {self.name}: the power flow does not converge with loads of "
                f"{loads[failed][0].real.sum():.4g} MW (its forecast is {self.load_mva.real.sum():.4g} MW); "
                "use smaller loads, or a smaller spread of them"
            )
        return nodes

    @cached_property
    def _positions(self) -> dict[str, int]:
        return {str(label): at for at, label in enumerate(self.labels)}

    @cached_property
    def _feeding_admittance(self) -> Any:
        return self.solver.feeding_admittance(self.model)


def listed(labels: Iterable[object], most: int = 8) -> str:
    """For a one-line message."""
    words = [str(label) for label in labels]
    return ", ".join(words[:most]) + (f" and {len(words) - most} more" if len(words) > most else "")
