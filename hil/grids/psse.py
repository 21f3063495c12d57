"""PSS/E RAW files, parsed by pypowsybl and solved as a MATPOWER case."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from estimator.linear_model import Phasors, Reals
from hil.errors import InputError, listed
from hil.grids.circuits import Circuit
from hil.grids.from_pandapower import first_line
from hil.grids.grid import Grid
from hil.grids.matpower import grid_of_case
from hil.grids.psse_corrections import Winding
from hil.grids.psse_records import RawRecords
from hil.parsing.text import UnknownEncodingError, read_text

_BASE_MVA = 100.0  # of pypowsybl's per-unit tables, whatever the file's
_LEAST_REACTANCE_PU = 1e-6  # for a tie, or a leg of a three-winding transformer, that has none
_SAVED_AGREEMENT_PU = 0.01
_PQ, _PV, _SLACK, _DEAD = 1, 2, 3, 4  # MATPOWER's types of bus


def read_raw(path: Path) -> Grid:
    """The grid of a RAW file, with taps and switched shunts as saved.

    Raises:
        InputError: pypowsybl is not installed, or the file cannot be read or modelled.
    """
    try:
        text = read_text(path)
    except UnknownEncodingError:
        text = path.read_bytes().decode("cp1252", "replace")  # only names can be affected
    network = _parsed(text, path)
    buses = network.get_bus_breaker_view_buses(all_attributes=True)
    buses["number"] = _numbers(buses.index)
    buses = buses.sort_values("number")
    buses["kv"] = network.get_voltage_levels().nominal_v[buses.voltage_level_id].to_numpy()
    bus, gen = _buses_and_generators(network, buses)
    records = RawRecords(text, path)
    load_mva = records.loads_mva(dict(zip(buses.number, buses.v_mag.fillna(1.0), strict=True)))
    bus[:, 2:6] = np.c_[load_mva, records.shunts_mva(buses.number)].view(float)
    corrections = records.corrections(dict(zip(buses.number, buses.kv, strict=True)))
    branch, end_shunts_pu, stars = _branches(network, int(buses.number.max()) + 1, corrections)
    for star, (ends, in_service) in stars.items():
        kv = buses.kv[buses.number == ends[0]].iloc[0]
        bus = np.r_[bus, [[star, _PQ if in_service else _DEAD, 0, 0, 0, 0, 1, 1, 0, kv, 1, 2, 0]]]
    case = {"baseMVA": _BASE_MVA, "bus": bus, "gen": gen, "branch": branch}
    grid = grid_of_case(case, path, records.frequency_hz, end_shunts_pu)
    names = dict(zip(buses.number, buses.name.str.strip(), strict=True))
    notes = [*grid.notes, *records.notes(), *_departure(grid, buses, path)]
    if stars:
        notes.append(f"Bus {listed(stars)} is the star point of a three-winding transformer.")
    return replace(
        grid,
        bus_names=tuple(names.get(label, "") for label in grid.labels),
        circuits=(*grid.circuits, *(_through(grid, star, ends) for star, (ends, _) in stars.items())),
        notes=tuple(notes),
    )


def _parsed(text: str, path: Path) -> Any:
    try:
        import pypowsybl
    except ImportError:
        raise InputError(f'{path}: a PSS/E file needs pypowsybl: pip install "pmu-hil[psse]"') from None
    try:
        options = {"psse.import.ignore-node-breaker-topology": "true"}
        network = pypowsybl.network.load_from_string("case.raw", text, options)
    except pypowsybl.PyPowsyblError as error:
        cause = first_line(error)
        raise InputError(f"{path}: not a readable RAW file of version 32, 33 or 35 ({cause})") from None
    lines, compensators = network.get_hvdc_lines(), network.get_static_var_compensators()
    if len(active := [*lines.index[lines.connected1], *compensators.index[compensators.connected]]):
        raise InputError(
            f"{path}: DC lines and FACTS devices are not read ({listed(active)}); replace each by generators"
        )
    network.per_unit = True
    return network


def _numbers(bus_ids: Any) -> list[int]:
    """pypowsybl calls bus 7 "B7"."""
    return [int(each[1:]) for each in bus_ids]


def _buses_and_generators(network: Any, buses: Any) -> tuple[Reals, Reals]:
    generators = network.get_generators(all_attributes=True)
    generators = generators[generators.connected]
    bus = np.tile([0.0, _PQ, 0, 0, 0, 0, 1, 1, 0, 0, 1, 2, 0], (len(buses), 1))
    bus[:, 0], bus[:, 8], bus[:, 9] = buses.number, np.degrees(buses.v_angle.fillna(0)), buses.kv
    at = buses.index.get_indexer(generators.bus_breaker_bus_id)
    # One at a reactive limit has let go of its set point; one that holds another bus keeps its own as saved.
    q = generators.target_q
    limited = (q != 0) & ((q >= generators.max_q) | (q <= generators.min_q))  # 0 is an unsolved case
    remote = generators.regulated_bus_breaker_bus_id != generators.bus_breaker_bus_id
    bus[at[generators.voltage_regulator_on & ~limited], 1] = _PV
    bus[buses.bus_id.isin(network.get_extensions("slackTerminal").bus_id), 1] = _SLACK
    bus[buses.bus_id == "", 1] = _DEAD
    gen = np.tile([0.0, 0, 0, 1e6, -1e6, 1, _BASE_MVA, 1, 1e6, -1e6], (len(generators), 1))
    gen[:, 0], gen[:, 1:3] = bus[at, 0], _BASE_MVA * generators[["target_p", "target_q"]]
    gen[:, 5] = np.where(remote | generators.target_v.isna(), buses.v_mag.iloc[at], generators.target_v)
    return bus, gen


def _branches(
    network: Any, first_star: int, corrections: Mapping[Winding, complex]
) -> tuple[Reals, Phasors, dict[int, tuple[list[int], bool]]]:
    """MATPOWER's table, the shunts at each branch's ends, and each star point's buses and state."""
    rows, shunts, stars = [], [], {}

    def add(ends: list[int], r: float, x: float, ratio: float, shift_rad: float, closed: bool) -> None:
        x = x if np.hypot(r, x) > _LEAST_REACTANCE_PU else _LEAST_REACTANCE_PU
        rows.append([*ends, r, x, 0, 0, 0, 0, 1 / ratio, -np.degrees(shift_rad), closed])

    def add_winding(ends: list[int], unit: Any, leg: str, closed: bool) -> None:
        r, x, g, b = (unit[f"{name}{leg}_at_current_tap"] for name in "rxgb")
        buses = tuple(_ends(unit, "123" if leg else "12"))
        circuit = unit["id"].split("-", len(buses) + 1)[-1].strip()  # pypowsybl's id is "T-4-5-1 "
        impedance = complex(r, x) * corrections.get((buses, circuit, int(leg or 1) - 1), 1)
        add(ends, impedance.real, impedance.imag, unit[f"rho{leg}"], unit[f"alpha{leg}"], closed)
        shunts.append([complex(g, b) * unit[f"rho{leg}"] ** 2, 0])

    for line in network.get_lines(all_attributes=True).to_dict("records"):
        add(_ends(line, "12"), line["r"], line["x"], 1, 0, line["connected1"] and line["connected2"])
        shunts.append([complex(line["g1"], line["b1"]), complex(line["g2"], line["b2"])])
    for unit in network.get_2_windings_transformers(all_attributes=True).reset_index().to_dict("records"):
        add_winding(_ends(unit, "12"), unit, "", unit["connected1"] and unit["connected2"])
    triples = network.get_3_windings_transformers(all_attributes=True).reset_index().to_dict("records")
    for star, unit in enumerate(triples, start=first_star):
        stars[star] = _ends(unit, "123"), any(unit[f"connected{leg}"] for leg in "123")
        for leg in "123":
            add_winding([*_ends(unit, leg), star], unit, leg, unit[f"connected{leg}"])
    return np.array(rows, ndmin=2), np.array(shunts, np.complex128), stars


def _ends(element: Any, sides: str) -> list[int]:
    return _numbers(element[f"bus_breaker_bus{side}_id"] for side in sides)


def _through(grid: Grid, star: int, ends: list[int]) -> Circuit:
    """A three-winding transformer as the user knows it, from any of its buses to any other."""
    terminals = [
        item for each in grid.circuits if star in each.buses for item in each.terminal_of_row.items()
    ]
    outer = {row: terminal for row, terminal in terminals if grid.labels[row] != star}
    return Circuit(f"transformer {'-'.join(map(str, ends))}", tuple(ends), outer)


def _departure(grid: Grid, buses: Any, path: Path) -> list[str]:
    saved = buses.set_index("number").reindex(grid.labels)
    apart = np.nan_to_num(abs(grid.voltage_pu - (saved.v_mag * np.exp(1j * saved.v_angle)).to_numpy()))
    if apart.max() < _SAVED_AGREEMENT_PU:
        return []
    return [
        f"The power flow of {path.name} is {apart.max():.2g} pu from the voltage saved for bus "
        f"{grid.labels[apart.argmax()]}: the case was not saved solved, or relies on what is not read."
    ]
