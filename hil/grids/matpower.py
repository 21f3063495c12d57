"""MATPOWER cases, as .m text or a .mat file, by way of pandapower."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from estimator.branches import BranchKind
from estimator.linear_model import Phasors, Reals
from hil.errors import InputError, listed
from hil.grids.from_pandapower import first_line, grid_from
from hil.grids.grid import Grid
from hil.grids.matpower_text import BASE_KV, read_m_file
from hil.grids.pandapower_branches import Element

_ASSUMED_HZ = 60.0
_ASSUMED_KV = 100.0
_COLUMNS = {"bus": 13, "gen": 10, "branch": 11}  # the fewest that a power flow needs
# Columns of MATPOWER's tables, counted from 0.
_BUS_TYPE, _GS, _BS = 1, 4, 5
_GEN_STATUS = 7
_R, _X, _B, _RATE, _TAP, _SHIFT, _BRANCH_STATUS = 2, 3, 4, 5, 8, 9, 10


def read_matpower(path: Path, nominal_hz: float | None) -> Grid:
    saved = _read_mat_file(path) if path.suffix.lower() == ".mat" else read_m_file(path)
    grid = grid_of_case(saved, path, nominal_hz or _ASSUMED_HZ)
    notes = [] if nominal_hz else [f"{path.name} states no frequency; {_ASSUMED_HZ:g} Hz is assumed."]
    if saved.get("per_phase") is True:
        notes.append(f"{path.name} gives kV over sqrt(3), so its powers are taken as those of one phase.")
    return replace(grid, notes=(*notes, *grid.notes))


def grid_of_case(
    saved: dict[str, Any], path: Path, nominal_hz: float, end_shunts_pu: Phasors | None = None
) -> Grid:
    """From MATPOWER's tables, with any further admittance to ground at the two ends of each branch."""
    case = _checked(saved, path)
    kv = dict(zip(case["bus"][:, 0], case["bus"][:, BASE_KV], strict=True))
    net, elements = _network(case, nominal_hz, path, end_shunts_pu)
    grid = grid_from(net, str(path), elements)
    base_kv = np.array([kv[label] for label in grid.labels])
    notes = []
    if (base_kv <= 0).any():
        notes.append(f"{path.name} has buses without a base voltage; {_ASSUMED_KV:g} kV is assumed for them.")
    base_volts = np.where(base_kv > 0, base_kv, _ASSUMED_KV) * 1e3 / np.sqrt(3)
    return replace(grid, base_volts=base_volts, notes=tuple(notes))


def _read_mat_file(path: Path) -> dict[str, Any]:
    from scipy.io import loadmat

    try:
        saved = loadmat(path, simplify_cells=True)
    except NotImplementedError:
        raise InputError(f"{path}: MATLAB's -v7.3 format is not read; save the case with -v7") from None
    except Exception as error:  # scipy raises every kind for a damaged file
        raise InputError(f"{path}: not a readable MATLAB file ({first_line(error)})") from None
    cases = {name: value for name, value in saved.items() if isinstance(value, dict) and "bus" in value}
    if len(cases) > 1 and "mpc" not in cases:
        raise InputError(f"{path} holds several cases ({listed(cases)}); name the one to use mpc")
    return dict(cases.get("mpc") or next(iter(cases.values()), saved))


def _checked(saved: dict[str, Any], path: Path) -> dict[str, Any]:
    case: dict[str, Any] = {}
    for key, columns in {"baseMVA": 1, **_COLUMNS}.items():
        if key not in saved:
            raise InputError(f"{path}: not a MATPOWER case: it has no {key}")
        try:
            table = np.array(saved[key], dtype=float, ndmin=2)
        except (TypeError, ValueError):
            raise InputError(f"{path}: {key} is not a table of numbers") from None
        if table.shape[1] < columns:
            raise InputError(
                f"{path}: {key} has {table.shape[1]} columns, and MATPOWER's has {columns} or more"
            )
        case[key] = table[:, :columns]
    case["baseMVA"] = float(case["baseMVA"][0, 0])
    if not 0 < case["baseMVA"] < np.inf:
        raise InputError(f"{path}: baseMVA must be above zero")
    dc_lines = np.array(saved.get("dcline", []), dtype=float, ndmin=2)
    if dc_lines[:, 2:3].any():
        raise InputError(f"{path}: DC lines (dcline) are not read; replace each by a generator at either end")
    case["gen"] = case["gen"][case["gen"][:, _GEN_STATUS] > 0]
    branch, in_service = case["branch"], case["branch"][:, _BRANCH_STATUS] > 0
    _check_tables(case["bus"], case["gen"], branch[in_service], path)
    # A branch out of service keeps only its place among parallel circuits.
    branch[~in_service, _R:] = 0.0
    branch[~in_service, _X] = 1.0
    case["branch"] = branch[np.isin(branch[:, :2], case["bus"][:, 0]).all(axis=1)]
    return case


def _check_tables(bus: Reals, gen: Reals, branch: Reals, path: Path) -> None:
    used = {
        "bus": bus[:, :10],
        "gen": gen[:, [0, 1, 2, 5]],
        "branch": branch[:, [0, 1, _R, _X, _B, _TAP, _SHIFT]],
    }
    for name, table in used.items():
        if not np.isfinite(table).all():
            raise InputError(f"{path}: {name} holds NaN or Inf where the power flow needs a number")
    numbers, counts = np.unique(bus[:, 0], return_counts=True)
    faults = {
        "the bus table repeats bus": numbers[counts > 1],
        "bus numbers are whole and not negative, unlike": numbers[(numbers < 0) | (numbers % 1 != 0)],
        "the bus table lacks a generator's bus": np.setdiff1d(gen[:, 0], numbers),
        "the bus table lacks a branch's bus": np.setdiff1d(branch[:, :2], numbers),
        "a branch without impedance starts at bus": branch[~branch[:, [_R, _X]].any(axis=1), 0],
    }
    for cause, buses in faults.items():
        if len(buses):
            raise InputError(f"{path}: {cause} {listed(f'{number:.10g}' for number in buses)}")
    if not np.isin(bus[bus[:, _BUS_TYPE] == 3, 0], gen[:, 0]).any():
        raise InputError(f"{path} has no slack: no bus of type 3 has a generator in service")


def _network(
    case: dict[str, Any], nominal_hz: float, path: Path, end_shunts_pu: Phasors | None
) -> tuple[Any, list[Element]]:
    """pandapower's converter turns step-up transformers round, and makes their charging inductive.

    With one base voltage throughout, and that charging moved to the buses, it keeps MATPOWER's equations.
    """
    from pandapower.converter.pypower import from_ppc

    bus, branch = case["bus"].copy(), case["branch"].copy()
    bus[:, BASE_KV] = _ASSUMED_KV
    branch[:, _RATE] = case["baseMVA"]
    branch[branch[:, _TAP] == 0, _TAP] = 1.0
    row_of = {number: row for row, number in enumerate(bus[:, 0])}
    shunts_pu = np.zeros((len(branch), 2), np.complex128)
    if end_shunts_pu is not None:
        shunts_pu += end_shunts_pu * branch[:, [_BRANCH_STATUS]]
    kinds: list[BranchKind] = []
    for each, at_ends in zip(branch, shunts_pu, strict=True):
        rows, tapped = [row_of[each[0]], row_of[each[1]]], each[_TAP] != 1 or each[_SHIFT] != 0
        kinds.append("transformer" if tapped or np.ptp(case["bus"][rows, BASE_KV]) else "line")
        if tapped:
            at_ends += 0.5j * each[_B] / np.array([each[_TAP] ** 2, 1])
            each[_B] = 0.0
        bus[rows, _GS] += at_ends.real * case["baseMVA"]
        bus[rows, _BS] += at_ends.imag * case["baseMVA"]
    try:
        net = from_ppc({**case, "bus": bus, "branch": branch}, f_hz=nominal_hz)
    except Exception as error:  # pandapower raises every kind for a faulty table
        raise InputError(f"{path}: pandapower cannot convert it: {first_line(error)}") from None
    made = net._from_ppc_lookups["branch"]
    listing = zip(made.element_type, made.element, shunts_pu.tolist(), kinds, strict=True)
    return net, [Element(table, int(index), tuple(shunts), kind) for table, index, shunts, kind in listing]
