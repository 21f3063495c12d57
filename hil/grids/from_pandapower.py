"""Solves a pandapower network once and keeps the circuit that pandapower made of it."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from scipy.sparse.linalg import spsolve

from estimator.linear_model import LinearModel, Network, Phasors
from hil.errors import InputError, listed
from hil.grids.grid import Grid
from hil.grids.pandapower_branches import Element, branches_of
from hil.grids.power_flow import NewtonSolver

MAX_BUSES = 100_000
MAX_BUS_NUMBER = 100_000_000  # pandapower fills a table as long as the highest

_CONTROLLED_DEVICES = {
    "svc": "static var compensator",
    "tcsc": "thyristor-controlled series capacitor",
    "ssc": "static synchronous compensator",
    "vsc": "voltage source converter",
    "vsc_stacked": "voltage source converter",
    "vsc_bipolar": "voltage source converter",
    "bus_dc": "DC bus",
}
_SLACK = 3  # the type of such a bus in pandapower's inner case
_NEWTON = {"numba": False, "lightsim2grid": False, "max_iteration": 30}
_SIGN_OF_LOAD = {"load": 1, "motor": 1, "storage": 1, "asymmetric_load": 1, "sgen": -1, "asymmetric_sgen": -1}


def grid_from(net: Any, name: str, elements: Sequence[Element] | None = None) -> Grid:
    """Writes results into `net`, so give it a copy of a user's own. `elements` orders its branches."""
    try:
        _refuse_faulty_tables(net, name)
        _refuse_what_cannot_be_modelled(net, name)
        notes = _fix_loads(net, name)
        _solve(net, name)
        return _grid(net, name, notes, elements)
    except InputError:
        raise
    except Exception as error:  # pandapower and pandas raise every kind for a faulty table
        raise InputError(f"grid {name}: pandapower cannot solve it: {first_line(error)}") from None


def _grid(net: Any, name: str, notes: list[str], elements: Sequence[Element] | None) -> Grid:
    buses = net.bus[net.bus.in_service]
    inner = net._ppc["internal"]
    node_of_bus = net._pd2ppc_lookups["bus"][buses.index]
    labels = tuple(int(label) for label in buses.index)
    branches, circuits = branches_of(net, labels, elements)
    generators = inner["gen"].real
    dispatch_mw = np.bincount(generators[:, 0].astype(np.intp), generators[:, 1], len(inner["V"])).astype(
        float
    )
    dispatch_mw[inner["ref"]] = 0.0
    network = Network(
        inner["Ybus"].tocsr(),
        float(inner["baseMVA"]),
        node_of_bus,
        inner["ref"],
        inner["pv"],
        branches,
        dispatch_mw,
    )
    load, size = _loads(net, buses.index)
    if len(net.controller) and net.controller.in_service.any():
        notes = [*notes, f"The controllers of grid {name} are not run: taps stay as saved."]
    return Grid(
        name=name,
        nominal_hz=float(net.f_hz),
        labels=labels,
        phases=(None,) * len(labels),
        bus_names=tuple("" if text is None else str(text).strip() for text in buses["name"]),
        base_volts=buses.vn_kv.to_numpy(float) * 1e3 / np.sqrt(3),
        load_mva=load,
        load_size_mva=size,
        model=LinearModel(network, inner["V"]),
        solver=_solver(net, network, load),
        circuits=circuits,
        notes=tuple(notes),
    )


def _refuse_faulty_tables(net: Any, name: str) -> None:
    if len(net.bus) > MAX_BUSES:
        raise InputError(f"grid {name} has {len(net.bus):,} buses; the limit is {MAX_BUSES:,}")
    if len(net.bus) and not 0 <= net.bus.index.min() <= net.bus.index.max() <= MAX_BUS_NUMBER:
        raise InputError(f"grid {name}: bus numbers must lie between 0 and {MAX_BUS_NUMBER:,}")
    if not 0 < float(net.f_hz) < np.inf:
        raise InputError(f"grid {name}: its frequency, f_hz, must be above zero, not {net.f_hz}")
    if len(flat := net.bus.index[net.bus.in_service & ~(net.bus.vn_kv > 0)]):
        raise InputError(f"grid {name}: bus {listed(flat)} has no rated voltage (vn_kv)")
    for table in ("load", "sgen", "gen"):
        active = net[table][net[table].in_service.astype(bool)]
        if len(lost := active.index[~active.bus.isin(net.bus.index)]):
            raise InputError(f"grid {name}: {table} {listed(lost)} is at a bus that the grid lacks")
        if len(blank := active.index[active.filter(["p_mw", "q_mvar"]).isna().any(axis=1)]):
            raise InputError(f"grid {name}: {table} {listed(blank)} has no power (p_mw or q_mvar is NaN)")


def _refuse_what_cannot_be_modelled(net: Any, name: str) -> None:
    for table, device in _CONTROLLED_DEVICES.items():
        if table in net and len(active := net[table].index[net[table].in_service.astype(bool)]):
            raise InputError(
                f"grid {name}: the linear model cannot represent a {device} ({table} {listed(active)}); "
                "take it out of service or replace it by a generator or an impedance"
            )
    if not (net.ext_grid.in_service.any() or (net.gen.in_service & net.gen.slack).any()):
        raise InputError(f"grid {name} has no slack: no external grid or slack generator is in service")


def _fix_loads(net: Any, name: str) -> list[str]:
    """The model's loads are powers, so one that depends on voltage keeps what it draws at the forecast."""
    shares = net.load.filter(like="const_").columns
    dependent = net.load.in_service.astype(bool) & net.load[shares].fillna(0).any(axis=1)
    if not dependent.any():
        return []
    _solve(net, name, voltage_dependent=True)
    net.load.loc[dependent, ["p_mw", "q_mvar"]] = net.res_load.loc[dependent, ["p_mw", "q_mvar"]]
    net.load.loc[dependent, "scaling"], net.load[shares] = 1.0, 0.0
    return [f"The voltage-dependent loads of grid {name} are taken as the power that they draw as saved."]


def _solve(net: Any, name: str, voltage_dependent: bool = False) -> None:
    import pandapower as pp

    net.user_pf_options = {}  # a saved option, such as a distributed slack, would change the equations
    # pandapower starts from a DC power flow, which divides by each line's reactance.
    init = "flat" if (net.line.x_ohm_per_km == 0).any() else "auto"
    for start in _starts(net, init):
        with suppress(pp.LoadflowNotConverged):
            pp.runpp(net, **start, voltage_depend_loads=voltage_dependent, **_NEWTON)
            break
    else:
        raise InputError(
            f"grid {name}: the power flow does not converge at the forecast; check its loads and impedances"
        )
    in_service = net.bus.index[net.bus.in_service]
    if len(dead := in_service[net.res_bus.vm_pu[in_service].isna()]):
        raise InputError(
            f"grid {name} is islanded: no slack feeds bus {listed(dead)}; connect it or set it out of service"
        )
    if "V" not in net._ppc["internal"]:
        raise InputError(f"grid {name} has only slack buses, so there is nothing to estimate")


def _starts(net: Any, usual: str) -> Iterator[dict[str, Any]]:
    """A stiff regulator throws Newton's method off from any start that ignores its ratio."""
    from pandapower.pd2ppc import _pd2ppc
    from pandapower.pypower.makeYbus import makeYbus

    saved = net.res_bus.reindex(net.bus.index)
    yield {"init": usual}
    if saved.vm_pu.notna().any():
        yield {"init_vm_pu": saved.vm_pu.fillna(1.0), "init_va_degree": saved.va_degree.fillna(0.0)}
    case = _pd2ppc(net)[1]
    admittance = makeYbus(case["baseMVA"], case["bus"], case["branch"])[0].tocsr()
    slack = case["bus"][:, 1] == _SLACK
    unloaded = case["bus"][:, 7] * np.exp(1j * np.radians(case["bus"][:, 8]))
    pushed = -admittance[~slack][:, slack] @ unloaded[slack]
    unloaded[~slack] = spsolve(admittance[~slack][:, ~slack], pushed)
    start = unloaded.take(net._pd2ppc_lookups["bus"][net.bus.index], mode="clip")  # past the end if dead
    yield {"init_vm_pu": abs(start), "init_va_degree": np.angle(start, deg=True)}


def _loads(net: Any, labels: Any) -> tuple[Phasors, Phasors]:
    """Each bus's net load, and the root sum of squares of its kinds of load and generation."""
    parts = np.zeros((len(_SIGN_OF_LOAD), len(labels), 2))
    for part, (table, sign) in zip(parts, _SIGN_OF_LOAD.items(), strict=True):
        if len(net[table]):
            at_bus = net[f"res_{table}"][["p_mw", "q_mvar"]].groupby(net[table].bus).sum()
            part[:] = sign * at_bus.reindex(labels, fill_value=0.0).to_numpy(float)
    return parts.sum(axis=0) @ [1, 1j], np.linalg.norm(parts, axis=0) @ [1, 1j]


def _solver(net: Any, network: Network, load_mva: Phasors) -> NewtonSolver:
    inner = net._ppc["internal"]
    generation = inner["Sbus"].copy()
    np.add.at(generation, network.node_of_bus, load_mva / network.base_mva)
    case = {key: inner[key] for key in ("baseMVA", "bus", "gen", "branch", "svc", "tcsc", "ssc", "vsc")}
    case |= {key: net._ppc[key][:0] for key in ("bus_dc", "branch_dc", "source_dc")}
    return NewtonSolver(case, dict(net._options), generation)


def first_line(error: Exception) -> str:
    return (str(error).strip().splitlines() or [type(error).__name__])[0][:200]
