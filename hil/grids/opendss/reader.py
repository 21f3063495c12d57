"""Solves an OpenDSS script once, and keeps its circuit phase by phase."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

import numpy as np
from scipy.sparse.linalg import splu

from estimator.branches import Branches
from estimator.linear_model import Indices, LinearModel, Network, Phasors, Reals
from hil.errors import InputError
from hil.grids.grid import Grid, SharedLoads
from hil.grids.opendss.branches import admittance_of, branches_of
from hil.grids.opendss.elements import GROUND, LOAD_CLASSES, DssElement, currents_a, elements_of, node_volts
from hil.grids.opendss.engine import command
from hil.grids.opendss.loads import Legs, leg_state, load_slope, neutral_return, shares_of
from hil.grids.opendss.nodes import Nodes, nodes_of
from hil.grids.opendss.script import run_script
from hil.grids.opendss.solver import OpenDssSolver, converges
from hil.grids.power_flow import Solver

_ITERATIONS = 100
_SOURCE_STEP = 1e-3  # by which the sources move, to see how the loads follow
_AGREEMENT_PU = 1e-4  # of the model with OpenDSS; a hundredth of a PMU's error budget
_NOT_CONVERGED = "the power flow does not converge at the forecast; check its loads and impedances"


def read_circuit(path: Path, name: str, reached: Callable[[str], None]) -> tuple[Grid, Any, OpenDssSolver]:
    """The grid, which has no solver yet; its terminals' exact admittance; and its solver.

    `reached` is told each place in the script before OpenDSS acts on it.
    """
    engine, notes = run_script(path, reached)
    reached(f"{path}, in solving its circuit")
    try:
        notes += _settle(engine)
        return _grid(engine, name, notes)
    except InputError as error:
        raise InputError(f"grid {name}: {error}") from None
    except (engine.DSSException, RuntimeError, np.linalg.LinAlgError) as error:
        raise InputError(f"grid {name} cannot be modelled: {str(error).splitlines()[0]}") from None


def _settle(engine: Any) -> list[str]:
    """Lets the controls act once, and then holds them."""
    solution = engine.Solution
    solution.MaxIterations(max(solution.MaxIterations(), _ITERATIONS))
    solution.MaxControlIterations(max(solution.MaxControlIterations(), _ITERATIONS))
    command(engine, "solve")
    if not solution.Converged():
        raise InputError(_NOT_CONVERGED)
    command(engine, "set controlmode=off")
    notes = []
    for generator in engine.Generators:
        if generator.Model() == 3:  # holds its voltage, by an iteration that never settles finely
            kw, kvar = -np.reshape(engine.CktElement.Powers(), (-1, 2)).sum(axis=0)
            generator.Model(1)
            generator.kW(kw)
            generator.kvar(kvar)
            notes.append(f"Generator {generator.Name()} keeps its solved reactive power, not its voltage.")
    if not converges(engine):
        raise InputError(_NOT_CONVERGED)
    return notes


def _grid(engine: Any, name: str, notes: list[str]) -> tuple[Grid, Any, OpenDssSolver]:
    nodes, elements = nodes_of(engine), list(elements_of(engine))
    rows, count = len(nodes.phases), len(nodes.buses)
    consumers = [each for each in elements if each.kind in LOAD_CLASSES and _is_fed(each, nodes)]
    if not consumers:
        raise InputError("it has no load that a source feeds, so there is nothing to estimate")
    legs = Legs.of(consumers, nodes)
    growth_va = _growth_va(engine, consumers, nodes, legs)
    _, amperes = leg_state(engine, consumers, nodes, legs)
    passive, source_volts, source_base = _with_inner_nodes(engine, elements, nodes)
    base_volts = np.r_[nodes.base_volts, source_base]
    volts = np.r_[nodes.voltage_pu(engine) * nodes.base_volts, source_volts]
    shares, power_va = shares_of(legs, volts, amperes, len(consumers))
    loads = SharedLoads(shares[:rows], power_va / 1e6)
    base_mva = float(10 ** np.round(np.log10(max(abs(loads.power_mva).sum() / 3, 1e-3))))
    slack = np.arange(count, len(volts))
    node_of = np.r_[nodes.of_opendss[:-1], slack, GROUND]
    branches, circuits, exact_pu = branches_of(passive, nodes, node_of, base_volts, base_mva)
    if len(loose := np.setdiff1d(np.arange(count), branches.node_of_terminal)):
        raise InputError(
            f"no branch reaches a load's node at bus {nodes.buses[loose[0]]}; ground it, or use a delta"
        )
    network = Network(
        admittance_pu=admittance_of(branches, passive, nodes, base_volts, legs.grounded_nodes),
        base_mva=base_mva,
        node_of_bus=np.arange(rows),
        slack_nodes=slack,
        controlled_nodes=np.zeros(0, np.intp),
        branches=branches,
        dispatch_mw=np.zeros(len(volts)),
        load_slope=load_slope(legs, volts, amperes, growth_va, base_volts) / (base_mva * 1e6),
        neutral_return=neutral_return(legs, volts, rows),
        three_phase_nodes=_three_phase_nodes(nodes),
        regulators=_regulators(engine, branches),
    )
    drawn_pu = legs.incidence(len(volts)).T @ amperes * base_volts / (base_mva * 1e6)
    each = loads.shares * loads.power_mva
    grid = Grid(
        name=name,
        nominal_hz=float(engine.Solution.Frequency()),
        labels=nodes.buses[:rows],
        phases=nodes.phases,
        bus_names=nodes.buses[:rows],
        base_volts=nodes.base_volts[:rows],
        load_mva=loads.shares @ loads.power_mva,
        load_size_mva=np.sqrt(each.real.power(2).sum(axis=1)) + 1j * np.sqrt(each.imag.power(2).sum(axis=1)),
        model=LinearModel(network, _operating_point(network, volts / base_volts, drawn_pu, nodes)),
        solver=cast(Solver, None),
        circuits=circuits,
        notes=(*notes, *nodes.notes),
        shared_loads=loads,
    )
    return grid, exact_pu, OpenDssSolver(engine, nodes, consumers, loads, grid.model.node_voltage_pu)


def _three_phase_nodes(nodes: Nodes) -> Indices:
    of_bus: dict[str, list[int]] = {}
    for node, bus in enumerate(nodes.buses[: len(nodes.phases)]):
        of_bus.setdefault(bus, []).append(node)
    return np.array([each for each in of_bus.values() if len(each) == 3], np.intp).reshape(-1, 3)


def _regulators(engine: Any, branches: Branches) -> tuple[int, ...]:
    controlled = {control.Transformer().lower() for control in engine.RegControls}
    return tuple(
        branch
        for branch, (name, kind) in enumerate(zip(branches.names, branches.kinds, strict=True))
        if kind == "transformer" and controlled.intersection(name.partition(" ")[2].split("+"))
    )


def _is_fed(element: DssElement, nodes: Nodes) -> bool:
    if not element.nodes.size:
        return False
    legs = Legs.of([element], nodes)
    live = legs.start != legs.end
    if live.any() and not live.all():
        raise InputError(f"{element.kind} {element.name} has a phase that no source feeds")
    return bool(live.all())


def _growth_va(engine: Any, consumers: list[DssElement], nodes: Nodes, legs: Legs) -> Phasors:
    """The slope of each leg's power against the logarithm of its voltage."""
    settings, states = [source.PU() for source in engine.Vsources], []
    for factor in (1 + _SOURCE_STEP, 1 - _SOURCE_STEP, 1):
        for source, setting in zip(engine.Vsources, settings, strict=True):
            source.PU(setting * factor)
        if not converges(engine):
            raise InputError(_NOT_CONVERGED)
        states.append(leg_state(engine, consumers, nodes, legs))
    (high_v, high_a), (low_v, low_a), _ = states
    return np.asarray((high_v * high_a.conj() - low_v * low_a.conj()) / np.log(abs(high_v / low_v)))


def _with_inner_nodes(
    engine: Any, elements: list[DssElement], nodes: Nodes
) -> tuple[list[DssElement], Phasors, Reals]:
    """The branches, each source among them as an impedance from new nodes; and their volts and bases."""
    volts, passive = node_volts(engine), []
    inner_volts: list[complex] = []
    inner_base: list[float] = []
    for element in elements:
        if element.kind == "vsource" and element.nodes.size:
            outer, count = element.nodes[0], element.phases
            if (element.nodes[1] != GROUND).any():
                raise InputError(f"vsource {element.name} is not grounded (bus2), which cannot be modelled")
            drop = np.linalg.solve(element.admittance_s[:count, :count], currents_a(engine, element)[:count])
            inner = len(volts) - 1 + len(inner_volts) + np.arange(count)
            inner_volts += (volts[outer] - drop).tolist()
            inner_base += nodes.base_volts[nodes.of_opendss[outer]].tolist()
            passive.append(replace(element, nodes=np.array([outer, inner])))
        elif element.kind not in LOAD_CLASSES:
            passive.append(element)
    return passive, np.array(inner_volts), np.array(inner_base)


def _operating_point(network: Network, solved_pu: Phasors, drawn_pu: Phasors, nodes: Nodes) -> Phasors:
    """The model's own voltages at OpenDSS's load currents. They must be OpenDSS's."""
    free, slack, admittance = network.free_angles, network.slack_nodes, network.admittance_pu
    voltage = solved_pu.copy()
    pushed = -drawn_pu[free] - admittance[free][:, slack] @ solved_pu[slack]
    voltage[free] = splu(admittance[free][:, free].tocsc()).solve(pushed)
    error = np.nan_to_num(abs(voltage - solved_pu), nan=np.inf)
    if error.max() > _AGREEMENT_PU:
        raise InputError(
            f"its model is {error.max():.2g} pu from OpenDSS's at bus {nodes.buses[error.argmax()]}; "
            "does anything there lack a path to ground?"
        )
    return voltage
