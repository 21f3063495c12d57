"""A grid at its forecast: the buses as users name them, the truth, and the estimator's prior."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from estimator.linear_model import LinearModel, Phasors, Reals
from estimator.prior import GridPrior
from hil.errors import InputError, listed
from hil.grids.circuits import Circuit, Label, feeding_weights
from hil.grids.power_flow import PowerFlow, Solver

_PRIORS_KEPT = 4


@dataclass(frozen=True)
class SharedLoads:
    """The loads of a three-phase grid. Each moves as one on all the rows that it lies on."""

    shares: Any  # sparse and complex (rows, loads): each row's part of a load's power
    power_mva: Phasors  # (loads,)


@dataclass(frozen=True, eq=False)
class Grid:
    """Arrays follow `labels`. A row is a bus or, on a three-phase grid, one phase of a bus.

    Loads are p + jq, positive when consuming: of all three phases on a balanced grid, else of the row's own.
    """

    name: str
    nominal_hz: float
    labels: tuple[Label, ...]
    phases: tuple[str | None, ...] = field(repr=False)  # "A", "B" or "C"; None on a balanced grid
    bus_names: tuple[str, ...] = field(repr=False)
    base_volts: Reals = field(repr=False)  # line to neutral
    load_mva: Phasors = field(repr=False)  # the forecast, net of static generators
    # What a forecast's error is a fraction of. Load and generation at one bus do not cancel in it.
    load_size_mva: Phasors = field(repr=False)
    model: LinearModel = field(repr=False)
    solver: Solver = field(repr=False)
    circuits: tuple[Circuit, ...] = field(repr=False)  # in the file's order
    notes: tuple[str, ...] = ()  # what was assumed in reading it
    shared_loads: SharedLoads | None = field(default=None, repr=False)
    _priors: dict[tuple[float, float], GridPrior] = field(default_factory=dict, init=False, repr=False)

    @property
    def voltage_pu(self) -> Phasors:
        """The power flow at the forecast."""
        return self.model.voltage_pu

    @property
    def is_slack(self) -> NDArray[np.bool_]:
        return self.model.is_slack

    @property
    def three_phase(self) -> bool:
        """Whether each phase has a row of its own."""
        return self.phases[0] is not None

    @property
    def base_amperes(self) -> Reals:
        """For each row, the amperes of 1 pu of current."""
        return self.model.network.base_mva * 1e6 / (self.base_volts * (1 if self.three_phase else 3))

    def require_balanced(self, what: str) -> None:
        """Raises InputError on a three-phase grid, saying that `what` cannot take one."""
        if self.three_phase:
            raise InputError(f"{what} needs a balanced grid, and {self.name} is modelled phase by phase")

    def index_of(self, bus: int | str) -> int:
        """The row of a bus given by its label or, failing that, by its name.

        Raises:
            InputError: There is no such bus, or it has a row for each of several phases.
        """
        row, *others = self.rows_of(bus).values()
        if others:
            raise InputError(f"bus {bus} of grid {self.name} has a row for each phase; use rows_of")
        return row

    def rows_of(self, bus: int | str) -> dict[str | None, int]:
        """The rows, by phase, of a bus given by its label or name; `{None: row}` on a balanced grid.

        Raises:
            InputError: No bus, or more than one, is called so.
        """
        text = str(bus).strip()
        if text.casefold() in self._rows:
            return dict(self._rows[text.casefold()])
        named = [at for at, name in enumerate(self.bus_names) if name.casefold() == text.casefold()]
        # A number is always a label: pandapower's test cases name bus 0 "1".
        if not text or text.isdigit() or not named:
            span = f"are {listed(self._rows, 4)}"
            if not self.three_phase:
                span = f"run from {min(self.labels)} to {max(self.labels)}"
            known = f"its {len(self._rows)} buses in service {span}"
            raise InputError(f"grid {self.name} has no bus {text or repr(text)} ({known})")
        if len(named) > 1:
            labels = listed(self.labels[at] for at in named)
            raise InputError(f"grid {self.name} has several buses named {text!r}; use one of {labels}")
        return {self.phases[named[0]]: named[0]}

    def terminals(
        self, bus: int | str, to_bus: int | str, circuit: int | None = None
    ) -> dict[str | None, int]:
        """By phase, the terminals at `bus` of the branch to `to_bus`, as `Network.branches` counts them.

        Args:
            bus: Where the current is measured.
            to_bus: The branch's other end.
            circuit: Which of several such branches: 1, 2, ... in the file's order, in service or not.

        Raises:
            InputError: There is no such branch in service, or there are several and `circuit` is None.
        """
        rows = self.rows_of(bus)
        here, there = (self.labels[min(each.values())] for each in (rows, self.rows_of(to_bus)))
        touching = self._circuits_at.get(here, [])
        found = [each for each in touching if there in each.buses and there != here]
        between = f"from bus {here} to bus {there}"
        if not found:
            others = dict.fromkeys(end for each in touching for end in each.buses if end != here)
            hint = f"; those of bus {here} go to {listed(others)}" if others else ""
            raise InputError(f"grid {self.name} has no branch {between}{hint}")
        if circuit is None and len(found) > 1:
            raise InputError(
                f"grid {self.name} has {len(found)} branches {between}; give the circuit, from 1"
            )
        if circuit is not None and not 1 <= circuit <= len(found):
            raise InputError(f"grid {self.name} has no circuit {circuit} {between}: it has {len(found)}")
        chosen = found[(circuit or 1) - 1]
        ends = {
            phase: chosen.terminal_of_row[row] for phase, row in rows.items() if row in chosen.terminal_of_row
        }
        if not ends:
            raise InputError(f"grid {self.name}: {chosen.name} is out of service at bus {here}")
        return ends

    def feeding_terminals(self, bus: int | str) -> dict[str | None, dict[int, float]]:
        """By phase, the terminals and weights whose sum is the bus's `PowerFlow.current_a`.

        Raises:
            InputError: There is no such bus.
        """
        picked = {phase: self._feeding_weights[[row]] for phase, row in self.rows_of(bus).items()}
        return {
            phase: dict(zip(weights.indices.tolist(), weights.data.tolist(), strict=True))
            for phase, weights in picked.items()
        }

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
            size, shares = self.load_size_mva, None
            if loads := self.shared_loads:
                size, shares = abs(loads.power_mva.real) + 1j * abs(loads.power_mva.imag), loads.shares
            sigma = load_sigma * size
            self._priors[key] = GridPrior(
                self.model, self.load_mva, sigma.real, sigma.imag, correlation, shares=shares
            )
        return self._priors[key]

    def power_flow(self, load_mva: Phasors) -> PowerFlow:
        """The nonlinear solution for (..., buses) loads."""
        nodes, network = self._solve(load_mva), self.model.network
        currents_pu = self.solver.terminal_currents_pu(self.model, nodes)
        current_a = (self._feeding_weights @ currents_pu.T).T * self.base_amperes
        shape = np.shape(load_mva)
        return PowerFlow(nodes[:, network.node_of_bus].reshape(shape), current_a.reshape(shape))

    def at_forecast(self, load_mva: Phasors) -> "Grid":
        """The same grid, solved and linearised at other loads."""
        self.require_balanced("a forecast")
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
    def _rows(self) -> dict[str, dict[str | None, int]]:
        rows: dict[str, dict[str | None, int]] = {}
        for row, (label, phase) in enumerate(zip(self.labels, self.phases, strict=True)):
            rows.setdefault(str(label).casefold(), {})[phase] = row
        return rows

    @cached_property
    def _circuits_at(self) -> dict[Label, list[Circuit]]:
        touching: dict[Label, list[Circuit]] = {}
        for circuit in self.circuits:
            for bus in set(circuit.buses):
                touching.setdefault(bus, []).append(circuit)
        return touching

    @cached_property
    def _feeding_weights(self) -> Any:
        return feeding_weights(self.model, self.circuits, self.labels)
