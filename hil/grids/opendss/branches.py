"""The lines, transformers, shunts and source impedances of an OpenDSS circuit, from their `YPrim`."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from estimator.branches import Branches, BranchKind
from estimator.linear_model import Indices, Phasors, Reals
from hil.grids.circuits import Circuit
from hil.grids.opendss.elements import GROUND, DssElement
from hil.grids.opendss.nodes import Nodes

# A switch is often typed as a micro-ohm or less. Held to this, it drops about 1e-6 pu at full load.
MAX_ADMITTANCE_PU = 1e6
_OPEN_SIEMENS = 1e-10  # OpenDSS leaves 1e-12 on an open conductor
_FLOATING = 0.05  # an island's admittance to ground, as a share of its weakest transformer's
_TRANSFORMERS = ("transformer", "autotrans")


@dataclass(frozen=True)
class _BranchMatrix:
    name: str
    kind: BranchKind
    nodes: Indices
    admittance_pu: Phasors
    tapped: Any


def branches_of(
    elements: Sequence[DssElement], nodes: Nodes, node_of: Indices, base_volts: Reals, base_mva: float
) -> tuple[Branches, tuple[Circuit, ...], Any]:
    """The branches, the circuits, and the terminals' admittance without the limit on switches.

    `node_of` and `base_volts` are those of `nodes`, with the sources' inner nodes added.
    """
    blocks: list[_BranchMatrix] = []
    circuits, count = [], 0
    for bank in _banks(elements):
        used = np.concatenate([np.unique(node_of[unit.nodes]) for unit in bank])
        rows = used[(used != GROUND) & (used < len(nodes.phases))]
        # Units that share a phase, as in an open delta, have one current there, and so are one branch.
        groups = [bank] if len(set(rows)) < len(rows) else [[unit] for unit in bank]
        terminal_of_row: dict[int, int] = {}
        for block in filter(None, (_block(group, node_of, base_volts, base_mva) for group in groups)):
            ends = enumerate(block.nodes.tolist(), start=count)
            terminal_of_row |= {node: end for end, node in ends if node < len(nodes.phases)}
            blocks.append(block)
            count += len(block.nodes)
        if bank[0].kind == "vsource" or len(set(bank[0].buses)) > 1:
            circuits.append(Circuit(_name(bank), tuple(dict.fromkeys(bank[0].buses)), terminal_of_row))
    exact = [block.admittance_pu for block in blocks]
    limited = [_limited(each) for each in exact]
    branches = Branches(
        names=tuple(block.name for block in blocks),
        kinds=tuple(block.kind for block in blocks),
        branch_of_terminal=np.repeat(np.arange(len(blocks)), [len(block.nodes) for block in blocks]),
        node_of_terminal=np.concatenate([block.nodes for block in blocks]),
        admittance_pu=sparse.csr_array(sparse.block_diag(limited)),
        tapped=np.concatenate([block.tapped for block in blocks]),
    )
    return branches, tuple(circuits), sparse.csr_array(sparse.block_diag(exact))


def _limited(admittance_pu: Phasors) -> Phasors:
    """Mode by mode: a source with next to no zero-sequence impedance keeps its positive-sequence one."""
    if abs(admittance_pu).max() <= MAX_ADMITTANCE_PU:
        return admittance_pu
    left, sizes, right = np.linalg.svd(admittance_pu)
    return np.asarray(
        left * np.minimum(sizes, 2 * MAX_ADMITTANCE_PU) @ right
    )  # a series mode has twice an entry


def _banks(elements: Sequence[DssElement]) -> list[list[DssElement]]:
    """Single-phase units on different phases between the same buses are one bank."""
    banks: list[list[DssElement]] = []
    between: dict[frozenset[str], list[list[DssElement]]] = {}
    for element in elements:
        bank: list[DssElement] = []
        if element.phases == 1 and len(ends := frozenset(element.buses)) > 1:
            known, own = between.setdefault(ends, []), set(element.nodes.flat)
            bank = next((each for each in known if all(set(unit.nodes.flat) != own for unit in each)), bank)
            if not bank:
                known.append(bank)
        if not bank:
            banks.append(bank)
        bank.append(element)
    return banks


def _name(units: Sequence[DssElement]) -> str:
    return f"{units[0].kind} {'+'.join(unit.name for unit in units)}"


def _block(
    units: Sequence[DssElement], node_of: Indices, base_volts: Reals, base_mva: float
) -> _BranchMatrix | None:
    conductors = node_of[np.concatenate([unit.nodes.ravel() for unit in units])]
    nodes = np.array([node for node in dict.fromkeys(conductors.tolist()) if node != GROUND], np.intp)
    siemens = np.zeros((len(nodes), len(nodes)), np.complex128)
    tapped = np.zeros(len(nodes), np.bool_)
    for unit in units:
        joined = node_of[unit.nodes.ravel()][:, None] == nodes
        siemens += joined.T @ unit.admittance_s @ joined
        if unit.kind in _TRANSFORMERS:
            tapped |= np.isin(nodes, node_of[unit.nodes[1]])
    if abs(siemens).max(initial=0.0) < _OPEN_SIEMENS:
        return None
    kind: BranchKind = "switch" if units[0].kind == "switch" else "line"
    if tapped.any():
        kind = "transformer"
    elif units[0].kind != "vsource" and len(set(units[0].buses)) == 1:
        kind = "shunt"
    per_unit = siemens * np.outer(base_volts[nodes], base_volts[nodes]) / (base_mva * 1e6)
    return _BranchMatrix(_name(units), kind, nodes, per_unit, tapped)


def admittance_of(
    branches: Branches,
    elements: Sequence[DssElement],
    nodes: Nodes,
    base_volts: Reals,
    grounded_loads: Indices,
) -> Any:
    """The nodes' admittance matrix, with the neutral of each ungrounded island held firmly.

    Behind a delta winding, only stray admittance says where the neutral lies: the currents to ground sum to
    zero. That equation is a million times weaker than the others, so a multiple of it is added to the rows
    of one bus. This changes no solution in which the island's loads return no current through the ground.
    """
    count, node = len(base_volts), branches.node_of_terminal
    at_node = sparse.eye_array(count, format="csr")[node]
    admittance = sparse.csr_array(at_node.T @ branches.admittance_pu @ at_node)
    in_transformer = np.array([kind == "transformer" for kind in branches.kinds])[branches.branch_of_terminal]
    bus_of_node = np.unique(nodes.buses, return_inverse=True)[1]
    island = _islands(elements, nodes, bus_of_node)
    winding_pu = np.full(count, np.inf)
    np.minimum.at(winding_pu, node[in_transformer], abs(branches.admittance_pu.diagonal()[in_transformer]))
    rows, columns, values = [], [], []
    for members in _groups(island):
        weakest_pu = winding_pu[members].min()
        if np.isinf(weakest_pu) or np.isin(members, grounded_loads).any():
            continue
        common = base_volts[members[0]] / base_volts[members]  # all rise by the same volts
        to_ground = sparse.csr_array(common[None, :]) @ admittance[members]
        stray_pu = (to_ground[:, members] @ common)[0]
        if 0 < abs(stray_pu) < _FLOATING * weakest_pu:
            held = members[bus_of_node[members] == bus_of_node[members[0]]]
            rows += np.repeat(held, to_ground.nnz).tolist()
            columns += to_ground.indices.tolist() * len(held)
            values += (to_ground.data * weakest_pu / abs(stray_pu)).tolist() * len(held)
    return admittance + sparse.csr_array((values, (rows, columns)), shape=admittance.shape, dtype=complex)


def _islands(elements: Sequence[DssElement], nodes: Nodes, bus_of_node: Indices) -> Indices:
    """For each node, a number that it shares with all buses that closed lines join to its own."""
    pairs = []
    for element in elements:
        if element.kind not in (*_TRANSFORMERS, "vsource") and len(element.nodes) == 2:
            one, other = nodes.of_opendss[element.nodes]
            closed = abs(element.admittance_s.diagonal(len(one))) > _OPEN_SIEMENS
            pairs += np.c_[one, other][closed & (one != GROUND) & (other != GROUND)].tolist()
    starts, ends = bus_of_node[np.array(pairs, np.intp).reshape(-1, 2).T]
    links = sparse.csr_array((np.ones(len(pairs)), (starts, ends)), shape=(len(bus_of_node),) * 2)
    return np.asarray(connected_components(links, directed=False)[1][bus_of_node])


def _groups(numbers: Indices) -> list[Indices]:
    order = np.argsort(numbers, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1)
