"""Which of OpenDSS's nodes the model keeps, and which of those are rows of the grid."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from estimator.linear_model import Indices, Phasors, Reals
from hil.errors import listed
from hil.grids.opendss.elements import GROUND, node_volts

_PHASES = {"1": "A", "2": "B", "3": "C"}
_DEAD_VOLTS = 1e-4  # a node that nothing feeds, or a solidly grounded neutral, has no angle to linearise at


@dataclass(frozen=True)
class Nodes:
    """The live nodes. The grid's rows come first, in their order; neutrals follow."""

    of_opendss: Indices  # our node for each of OpenDSS's, or GROUND; the last entry is ground's own
    in_opendss: Indices
    buses: tuple[str, ...]
    phases: tuple[str, ...]  # of the rows
    base_volts: Reals
    notes: tuple[str, ...]

    def voltage_pu(self, engine: Any) -> Phasors:
        """As last solved."""
        return np.asarray(node_volts(engine)[self.in_opendss] / self.base_volts)


def nodes_of(engine: Any) -> Nodes:
    """Those of the solved circuit."""
    names = [name.lower().rpartition(".")[::2] for name in engine.Circuit.YNodeOrder()]
    volts = abs(node_volts(engine))
    highest: dict[str, float] = {}
    for (bus, _), size in zip(names, volts[:-1], strict=True):
        highest[bus] = max(highest.get(bus, 0.0), size)
    base_volts = {}
    for position, bus in enumerate(engine.Circuit.AllBusNames()):
        engine.Circuit.SetActiveBusi(position)
        base_volts[bus.lower()] = 1e3 * engine.Bus.kVBase()
    order = {bus: position for position, bus in enumerate(base_volts)}
    live = sorted(
        np.flatnonzero(volts > _DEAD_VOLTS).tolist(),
        key=lambda at: (names[at][1] not in _PHASES, order[names[at][0]], names[at][1]),
    )
    buses = tuple(names[at][0] for at in live)
    notes = []
    if dead := [bus for bus, size in highest.items() if size <= _DEAD_VOLTS]:
        notes.append(f"No source feeds bus {listed(dead)}, which is left out.")
    if unrated := [bus for bus in dict.fromkeys(buses) if not base_volts[bus]]:
        notes.append(f"Bus {listed(unrated)} has no base voltage (CalcVoltageBases); its solved one is used.")
    of_opendss = np.full(len(volts), GROUND, np.intp)
    of_opendss[live] = np.arange(len(live))
    return Nodes(
        of_opendss,
        np.array(live, np.intp),
        buses,
        tuple(_PHASES[names[at][1]] for at in live if names[at][1] in _PHASES),
        np.array([base_volts[bus] or float(f"{highest[bus]:.3g}") for bus in buses]),
        tuple(notes),
    )
