"""Balanced truth from pandapower's power flow."""

import copy
import warnings
from functools import cache

import numpy as np

from tests.outside.truth import (
    Truth,
    at_all_frames,
    frame_times_s,
    load_factors,
    solved_frames,
    with_circuits,
)

SIDES = [("line", "from", "to"), ("trafo", "hv", "lv")]

IMPEDANCES = [("line", "r_ohm_per_km"), ("line", "x_ohm_per_km"), ("trafo", "vk_percent")]


@cache
def planning_case(name):
    """A network of pandapower's, and its file's text. `load_grid(name)` is the same grid, and is cached."""
    import pandapower as pp
    import pandapower.networks

    net = getattr(pandapower.networks, name)()
    return net, pp.to_json(net)


def heavy_line(name, rank=1):
    """The buses of the line with the rank-th largest flow, among those whose trip islands nothing."""
    import networkx
    import pandapower as pp
    from pandapower.topology import create_nxgraph

    net = copy.deepcopy(planning_case(name)[0])
    with warnings.catch_warnings(action="ignore"):
        pp.runpp(net, numba=False)
    bridges = set(map(frozenset, networkx.bridges(networkx.Graph(create_nxgraph(net)))))
    by_flow = net.line.loc[net.res_line.p_from_mw.abs().sort_values().index, ["from_bus", "to_bus"]]
    return [tuple(ends) for ends in by_flow.to_numpy().tolist() if frozenset(ends) not in bridges][-rank]


def pandapower_truth(
    name, folder, *, seconds=20, rate=30, seed=0, spread=0.05, walk=0.001, dispatch=0.0,
    event_s=None, trip_line=None, trip_generator=None, solves_per_s=1, impedances=0.0, reactive=0.0,
    reclose_s=None,
):  # fmt: skip
    """Loads move, and the generators share the change. The grid's file is written into `folder`.

    Each generator is off its schedule by a sigma of `dispatch`, and off its voltage by a tenth of that.
    Each resistance and reactance is off the file's by a sigma of `impedances`, and each load's reactive
    power is off its share by `reactive` times the load.
    At `event_s` the line `trip_line`, a pair of buses, or the generator at the bus `trip_generator` trips.
    At `reclose_s` every line closes again.
    """
    import pandapower as pp

    planned, text = planning_case(name)
    (grid_file := folder / f"{name}.json").write_text(text, encoding="utf-8")
    net, rng, time_s = copy.deepcopy(planned), np.random.default_rng(seed), frame_times_s(seconds, rate)
    frames, event = solved_frames(time_s, solves_per_s, event_s, [reclose_s or 0.0])
    reclosed = np.searchsorted(time_s, reclose_s or 0.0)
    output_mw = planned.gen.p_mw * (1 + dispatch * rng.standard_normal(len(net.gen)))
    net.gen.vm_pu += dispatch / 10 * rng.standard_normal(len(net.gen))
    factors = load_factors(rng, time_s[frames], len(net.load), spread, walk)
    for table, column in IMPEDANCES:
        net[table][column] *= 1 + impedances * rng.standard_normal(len(net[table]))
    extra_mvar = reactive * planned.load.p_mw * rng.standard_normal(len(net.load))
    solutions = []
    for frame, factor in zip(frames, factors, strict=True):
        if frame == event:
            _trip(net, trip_line, trip_generator)
        if frame == reclosed:
            net.line.in_service = planned.line.in_service
        net.load.p_mw, net.load.q_mvar = (
            planned.load.p_mw * factor,
            (planned.load.q_mvar + extra_mvar) * factor,
        )
        needed_mw = planned.gen.p_mw.sum() + net.load.p_mw.sum() - planned.load.p_mw.sum()
        net.gen.p_mw = output_mw * needed_mw / output_mw[net.gen.in_service].sum()
        reused = None if frame in (0, event, reclosed) else {"bus_pq": True, "gen": True, "trafo": False}
        with warnings.catch_warnings(action="ignore"):
            pp.runpp(net, numba=False, recycle=reused)
        solutions.append(_phasors(net))
    volts, amperes = zip(*solutions, strict=True)
    ends = [
        (*pair, None)
        for table, one, other in SIDES
        for buses in net[table][[f"{one}_bus", f"{other}_bus"]].to_numpy().tolist()
        for pair in (buses, buses[::-1])
    ]
    return Truth(
        grid_file,
        float(net.f_hz),
        time_s,
        at_all_frames([(bus, None) for bus in net.bus.index.tolist()], volts, time_s[frames], time_s),
        at_all_frames(with_circuits(ends), amperes, time_s[frames], time_s),
    )


def _trip(net, line, generator):
    if line is not None:
        between = net.line.from_bus.isin(line) & net.line.to_bus.isin(line)
        net.line.loc[net.line.index[between][0], "in_service"] = False
    if generator is not None:
        net.gen.loc[net.gen.index[net.gen.bus == generator][0], "in_service"] = False


def _phasors(net):
    """Each bus's volts; and from the reported powers, the amperes into both ends of each branch."""
    volts = (
        net.res_bus.vm_pu * np.exp(1j * np.radians(net.res_bus.va_degree)) * net.bus.vn_kv * 1e3 / np.sqrt(3)
    )
    amperes = []
    for table, *sides in SIDES:
        result = net[f"res_{table}"]
        power_va = [(result[f"p_{side}_mw"] + 1j * result[f"q_{side}_mvar"]) * 1e6 / 3 for side in sides]
        at_ends = [volts[net[table][f"{side}_bus"]] for side in sides]
        amperes.append(np.conj(np.array(power_va) / np.array(at_ends)).T.ravel())
    return volts.to_numpy(), np.concatenate(amperes)
