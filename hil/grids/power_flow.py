"""pandapower's Newton power flow, repeated for new loads without converting the network again."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from estimator.linear_model import Indices, LinearModel, Phasors
from hil.grids.quiet import quietly

_WARM_UP_STEPS = 12


@dataclass(frozen=True)
class PowerFlow:
    voltage_pu: Phasors  # (..., buses)
    current_a: Phasors  # into each bus through the branch that feeds it; at a source, what it supplies


@dataclass(frozen=True)
class Solver:
    """What pandapower built for one network, all of it plain arrays."""

    case: dict[str, Any]
    options: dict[str, Any]
    generation_pu: Phasors  # (nodes,) the injection that is no part of the loads
    branch_ends: Indices  # the node at each branch's "from" end, then at each "to" end
    branch_admittance_pu: Any  # sparse: node voltages to the current into the branch at each of those ends

    def solve(self, model: LinearModel, load_mva: Phasors) -> Phasors:
        """Node voltages for each row of bus loads; NaN in a row that does not converge."""
        network = model.network
        injection = np.tile(self.generation_pu[:, None], len(load_mva))
        np.subtract.at(injection, network.node_of_bus, load_mva.T / network.base_mva)
        with quietly():
            starts = _warm_starts(model, injection)
            solved = [self._newton(model, *case) for case in zip(injection.T, starts.T, strict=True)]
        return np.reshape(solved, injection.T.shape)

    def feeding_admittance(self, model: LinearModel) -> Any:
        """Sparse, from node voltages to the current that a PMU at each bus would be wired to."""
        u, network = model.node_voltage_pu, model.network
        sources = sparse.vstack([-self.branch_admittance_pu, network.admittance_pu], format="csr")
        node = np.r_[self.branch_ends, np.arange(len(u))]
        inflow = (u[node] * np.conj(sources @ u)).real
        inflow[len(self.branch_ends) + network.slack_nodes] = np.inf
        order = np.lexsort((inflow, node))
        strongest = order[np.searchsorted(node[order], network.node_of_bus, side="right") - 1]
        return sources[strongest]

    def _newton(self, model: LinearModel, injection_pu: Phasors, start_pu: Phasors) -> Phasors:
        from pandapower.pypower.newtonpf import newtonpf

        network = model.network
        kinds = network.slack_nodes, network.controlled_nodes, network.free_magnitudes
        case = {**self.case, "internal": {}}
        voltage, converged, *_ = newtonpf(
            network.admittance_pu, injection_pu, start_pu, *kinds, case, self.options
        )
        return np.asarray(voltage if converged else np.full_like(start_pu, np.nan))


def _warm_starts(model: LinearModel, injection_pu: Phasors) -> Phasors:
    """Steps with the forecast's Jacobian serve all cases at once, and leave Newton little to do."""
    network = model.network
    forecast = voltage = np.tile(model.node_voltage_pu[:, None], injection_pu.shape[1])
    for _ in range(_WARM_UP_STEPS):
        previous, voltage = voltage, model.corrected(voltage, network.injection_pu(voltage) - injection_pu)
    settled = np.abs(voltage - previous).max(axis=0, initial=0.0) < 1e-4
    return np.where(settled, voltage, forecast)
