"""The plane tangent to the power-flow manifold (Proposition 1 of the paper), factorised sparse."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import splu

from estimator.branches import Branches

Reals = NDArray[np.float64]
Phasors = NDArray[np.complex128]
Indices = NDArray[np.intp]


@dataclass(frozen=True)
class Network:
    """A grid's circuit. Buses joined by closed switches share a node, and some nodes are no bus."""

    admittance_pu: Any  # sparse (nodes, nodes)
    base_mva: float
    node_of_bus: Indices
    slack_nodes: Indices
    controlled_nodes: Indices  # a generator holds their magnitude
    branches: Branches | None = None
    dispatch_mw: Reals | None = None  # (nodes,) the scheduled power of generators that hold a magnitude
    # Sparse d[p; q] / d[v; theta] in pu, over all nodes, of loads that follow the voltage or join two phases.
    load_slope: Any = None
    # Sparse (nodes, buses), complex: what a neutral consumes for each unit of load returning through it.
    neutral_return: Any = None
    three_phase_nodes: Indices = field(default_factory=lambda: np.empty((0, 3), np.intp))  # of one bus each
    regulators: tuple[int, ...] = ()  # the branches whose taps move by themselves

    @cached_property
    def free_angles(self) -> Indices:
        return np.setdiff1d(np.arange(self.admittance_pu.shape[0]), self.slack_nodes)

    @cached_property
    def free_magnitudes(self) -> Indices:
        return np.setdiff1d(self.free_angles, self.controlled_nodes)

    def injection_pu(self, node_voltage_pu: Phasors) -> Phasors:
        """Equation 1, for one voltage vector or a column each."""
        return np.asarray(node_voltage_pu * np.conj(self.admittance_pu @ node_voltage_pu))

    def jacobian(self, node_voltage_pu: Phasors, admittance_pu: Any) -> Any:
        """A_u: d[p; q] / d[v; theta], over all nodes, of the power into the network and its loads."""
        u, admittance, diagonal = node_voltage_pu, sparse.csr_array(admittance_pu), sparse.diags_array
        blocks = [
            diagonal(du * np.conj(admittance @ u)) + diagonal(u) @ (admittance @ diagonal(du)).conj()
            for du in (u / np.abs(u), 1j * u)
        ]
        jacobian = sparse.block_array([[b.real for b in blocks], [b.imag for b in blocks]], format="csr")
        return jacobian if self.load_slope is None else jacobian + self.load_slope


class LinearModel:
    """How bus voltages move with bus loads near one solved power flow (equation 4).

    Voltage changes are stacked [magnitudes in pu; angles in radians] and load changes [MW; Mvar],
    positive when consuming. Whatever the power flow holds fixed does not move.
    On a three-phase grid a "bus" is one phase of a bus, and powers are that phase's.
    """

    def __init__(self, network: Network, node_voltage_pu: Phasors) -> None:
        self.network = network
        self.node_voltage_pu = node_voltage_pu
        self.voltage_pu: Phasors = node_voltage_pu[network.node_of_bus]
        self.is_slack: NDArray[np.bool_] = np.isin(network.node_of_bus, network.slack_nodes)
        nodes, at = len(node_voltage_pu), network.node_of_bus
        self._unknowns = np.r_[network.free_magnitudes, nodes + network.free_angles]
        self._equations = np.r_[network.free_angles, nodes + network.free_magnitudes]
        of_buses = sparse.eye_array(2 * nodes, format="csr")[np.r_[at, nodes + at]]
        self._to_buses = of_buses[:, self._unknowns]
        at_nodes = of_buses.T
        if (back := network.neutral_return) is not None:
            at_nodes = at_nodes + sparse.block_array([[back.real, -back.imag], [back.imag, back.real]])
        self.injection_of_loads = -at_nodes.tocsr() / network.base_mva  # sparse, to [p; q] of the nodes in pu
        self._from_loads = self.injection_of_loads[self._equations]

    def __getstate__(self) -> dict[str, Any]:
        # SuperLU does not pickle; a worker factorises again.
        return {key: value for key, value in vars(self).items() if key != "_factors"}

    def response(self, load_change: Reals) -> Reals:
        """The voltage change for each column of load changes."""
        return np.asarray(self._to_buses @ self._factors.solve(self._from_loads @ load_change))

    def transposed_response(self, weights: Reals) -> Reals:
        """The same matrix transposed: a unit column gives one voltage's sensitivity to every load."""
        return np.asarray(self._from_loads.T @ self._factors.solve(self._to_buses.T @ weights, "T"))

    def rows_of(self, buses: Any) -> Indices:
        """Where these buses' magnitudes, and then their angles, stand in a stacked vector."""
        at = np.asarray(buses, dtype=np.intp)
        if at.size and not 0 <= at.min() <= at.max() < len(self.voltage_pu):
            raise ValueError(f"bus indices run from 0 to {len(self.voltage_pu) - 1}; got {at.tolist()}")
        return np.concatenate([at, len(self.voltage_pu) + at])

    def corrected(self, node_voltage_pu: Phasors, mismatch_pu: Phasors) -> Phasors:
        """One Newton step with this model's Jacobian, for columns of voltages and power mismatches."""
        step = np.zeros((2 * len(node_voltage_pu), node_voltage_pu.shape[1]))
        stacked = np.concatenate([mismatch_pu.real, mismatch_pu.imag])
        step[self._unknowns] = self._factors.solve(stacked[self._equations])
        magnitude, angle = np.split(step, 2)
        return np.asarray(node_voltage_pu * (1 - magnitude / np.abs(node_voltage_pu)) * np.exp(-1j * angle))

    @cached_property
    def _factors(self) -> Any:
        jacobian = self.network.jacobian(self.node_voltage_pu, self.network.admittance_pu)
        return splu(jacobian[self._equations][:, self._unknowns].tocsc())
