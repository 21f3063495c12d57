"""Solves a pandapower network once and keeps the circuit that pandapower made of it."""

from typing import Any

import numpy as np
from scipy import sparse

from estimator.linear_model import LinearModel, Network, Phasors
from hil.errors import InputError
from hil.grids.grid import Grid, listed
from hil.grids.power_flow import Solver

MAX_BUSES = 100_000

_CONTROLLED_DEVICES = {
    "svc": "static var compensator",
    "tcsc": "thyristor-controlled series capacitor",
    "ssc": "static synchronous compensator",
    "vsc": "voltage source converter",
    "vsc_stacked": "voltage source converter",
    "vsc_bipolar": "voltage source converter",
    "bus_dc": "DC bus",
}
_SIGN_OF_LOAD = {"load": 1, "motor": 1, "storage": 1, "asymmetric_load": 1, "sgen": -1, "asymmetric_sgen": -1}


def grid_from(net: Any, name: str) -> Grid:
    """Writes results into `net`, so give it a copy of a user's own."""
    _refuse_what_cannot_be_modelled(net, name)
    _solve(net, name)
    buses = net.bus[net.bus.in_service]
    inner = net._ppc["internal"]
    node_of_bus = net._pd2ppc_lookups["bus"][buses.index]
    network = Network(inner["Ybus"].tocsr(), float(inner["baseMVA"]), node_of_bus, inner["ref"], inner["pv"])
    load, size = _loads(net, buses.index)
    controlled = len(net.controller) and net.controller.in_service.any()
    return Grid(
        name=name,
        nominal_hz=float(net.f_hz),
        labels=tuple(int(label) for label in buses.index),
        bus_names=tuple("" if text is None else str(text).strip() for text in buses["name"]),
        base_volts=buses.vn_kv.to_numpy(float) * 1e3 / np.sqrt(3),
        load_mva=load,
        load_size_mva=size,
        model=LinearModel(network, inner["V"]),
        solver=_solver(net, network, load),
        notes=(f"The controllers of grid {name} are not run: taps stay as saved.",) if controlled else (),
    )


def _refuse_what_cannot_be_modelled(net: Any, name: str) -> None:
    if len(net.bus) > MAX_BUSES:
        raise InputError(f"grid {name} has {len(net.bus):,} buses; the limit is {MAX_BUSES:,}")
    for table, device in _CONTROLLED_DEVICES.items():
        if table in net and len(active := net[table].index[net[table].in_service.astype(bool)]):
            raise InputError(
                f"grid {name}: the linear model cannot represent a {device} ({table} {listed(active)}); "
                "take it out of service or replace it by a generator or an impedance"
            )
    loads = net.load[net.load.in_service.astype(bool)]
    if len(dependent := loads.index[loads.filter(like="const_").fillna(0).any(axis=1)]):
        raise InputError(
            f"grid {name}: the linear model cannot represent voltage-dependent loads "
            f"(load {listed(dependent)}); set their const_z and const_i percentages to 0"
        )
    if not (net.ext_grid.in_service.any() or (net.gen.in_service & net.gen.slack).any()):
        raise InputError(f"grid {name} has no slack: no external grid or slack generator is in service")


def _solve(net: Any, name: str) -> None:
    import pandapower as pp

    net.user_pf_options = {}  # a saved option, such as a distributed slack, would change the equations
    try:
        pp.runpp(net, numba=False, lightsim2grid=False, max_iteration=30, voltage_depend_loads=False)
    except pp.LoadflowNotConverged:
        raise InputError(
            f"grid {name}: the power flow does not converge at the forecast; check its loads and impedances"
        ) from None
    except Exception as error:  # pandapower raises every kind for a faulty table
        raise InputError(f"grid {name}: pandapower cannot solve it: {first_line(error)}") from None
    in_service = net.bus.index[net.bus.in_service]
    if len(dead := in_service[net.res_bus.vm_pu[in_service].isna()]):
        raise InputError(
            f"grid {name} is islanded: no slack feeds bus {listed(dead)}; connect it or set it out of service"
        )
    if "V" not in net._ppc["internal"]:
        raise InputError(f"grid {name} has only slack buses, so there is nothing to estimate")


def _loads(net: Any, labels: Any) -> tuple[Phasors, Phasors]:
    """Each bus's net load, and the root sum of squares of its kinds of load and generation."""
    parts = np.zeros((len(_SIGN_OF_LOAD), len(labels), 2))
    for part, (table, sign) in zip(parts, _SIGN_OF_LOAD.items(), strict=True):
        if len(net[table]):
            at_bus = net[f"res_{table}"][["p_mw", "q_mvar"]].groupby(net[table].bus).sum()
            part[:] = sign * at_bus.reindex(labels, fill_value=0.0).to_numpy(float)
    return parts.sum(axis=0) @ [1, 1j], np.linalg.norm(parts, axis=0) @ [1, 1j]


def _solver(net: Any, network: Network, load_mva: Phasors) -> Solver:
    inner = net._ppc["internal"]
    generation = inner["Sbus"].copy()
    np.add.at(generation, network.node_of_bus, load_mva / network.base_mva)
    case = {key: inner[key] for key in ("baseMVA", "bus", "gen", "branch", "svc", "tcsc", "ssc", "vsc")}
    case |= {key: net._ppc[key][:0] for key in ("bus_dc", "branch_dc", "source_dc")}
    ends = inner["branch"][:, :2].real.astype(np.intp).ravel(order="F")
    return Solver(case, dict(net._options), generation, ends, sparse.vstack([inner["Yf"], inner["Yt"]]))


def first_line(error: Exception) -> str:
    return (str(error).strip().splitlines() or [type(error).__name__])[0][:200]
