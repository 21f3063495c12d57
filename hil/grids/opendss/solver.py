"""OpenDSS's own power flow, repeated for new loads with the controls held still."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from estimator.linear_model import Phasors
from hil.errors import InputError
from hil.grids.grid import SharedLoads
from hil.grids.opendss.elements import DssElement
from hil.grids.opendss.engine import command, reuse_after
from hil.grids.opendss.nodes import Nodes
from hil.grids.opendss.syntax import quoted

_TOLERANCES_PU = (1e-10, 1e-8, 1e-6)  # rounding in a circuit with very stiff switches may allow only the last
_RIDGE = 1e-10  # several loads at one bus can make the same change


def converges(engine: Any) -> bool:
    """Solves from a fresh start, so that the result does not depend on the one before."""
    for tolerance in _TOLERANCES_PU:
        engine.Solution.Convergence(tolerance)
        engine.YMatrix.SolutionInitialized(False)
        command(engine, "solve")
        if engine.Solution.Converged():
            return True
    return False


class OpenDssSolver:
    """A change of the rows' loads is made by the circuit's own loads, which keep their models."""

    def __init__(
        self,
        engine: Any,
        nodes: Nodes,
        elements: Sequence[DssElement],
        loads: SharedLoads,
        forecast_pu: Phasors,
    ) -> None:
        self._engine, self._nodes, self._loads, self._forecast_pu = engine, nodes, loads, forecast_pu
        reuse_after(self, engine)
        self._indices, rated_kva = [], []
        for element in elements:
            engine.Loads.Name(element.name if element.kind == "load" else _stand_in(engine, element))
            self._indices.append(engine.Loads.Idx())
            rated_kva.append(complex(engine.Loads.kW(), engine.Loads.kvar()))
        self._rated_kva = np.array(rated_kva, np.complex128)
        # A load draws more or less than its rating, by its voltage and the circuit's load multiplier.
        drawn_kva = 1e3 * abs(loads.power_mva)
        is_rated = (self._rated_kva != 0) & (drawn_kva > 0)
        self._rated_per_drawn = np.divide(
            abs(self._rated_kva), drawn_kva, out=np.ones(len(elements)), where=is_rated
        )
        normal = loads.shares.conj().T @ loads.shares + _RIDGE * sparse.eye_array(len(elements))
        self._normal = splu(sparse.csc_array(normal, dtype=complex))

    def solve(self, load_mva: Phasors) -> Phasors:
        shares = self._loads.shares
        wanted = load_mva.T - (shares @ self._loads.power_mva)[:, None]
        change = self._normal.solve(shares.conj().T @ wanted)
        if abs(shares @ change - wanted).max(initial=0.0) > 1e-6 * abs(load_mva).max(initial=0.0) + 1e-12:
            raise InputError("on an OpenDSS grid only its own loads can change, each with all its phases")
        solved = np.tile(self._forecast_pu, (len(load_mva), 1))
        for voltage, kva in zip(
            solved, self._rated_kva + 1e3 * self._rated_per_drawn * change.T, strict=True
        ):
            self._set(kva)
            found = converges(self._engine)
            voltage[: len(self._nodes.buses)] = self._nodes.voltage_pu(self._engine) if found else np.nan
        return solved

    def _set(self, load_kva: Phasors) -> None:
        loads = self._engine.Loads
        for index, kva in zip(self._indices, load_kva.tolist(), strict=True):
            loads.Idx(index)
            loads.kW(kva.real)
            loads.kvar(kva.imag)


def _stand_in(engine: Any, element: DssElement) -> str:
    """An idle load beside a generator, to carry the changes of its power."""
    engine.Circuit.SetActiveElement(element.full_name)
    wiring = " ".join(
        f"{key}={quoted(engine.Properties.Value(key))}" for key in ("phases", "bus1", "kv", "conn")
    )
    name = f"beside_{element.kind}_{element.name}"
    command(engine, f"new {quoted('load.' + name)} {wiring} kw=0 kvar=0 status=fixed vminpu=0.5 vmaxpu=2")
    return name
