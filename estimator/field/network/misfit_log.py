"""Turns what the filter has had to give up into misfits of the model and of channels."""

import numpy as np

from estimator.field.network.circuit import GridEquations
from estimator.field.network.hypotheses import GRID_FAULTS, FaultKind
from estimator.field.network.solver import Solution
from estimator.field.network.suspects import fits
from estimator.field.network.thresholds import SAME_CURRENT, WINDOWS_TO_ACCUSE
from estimator.field.outcome import Misfit


class MisfitLog:
    def __init__(self) -> None:
        self._first_s: float | None = None
        self._since_s: dict[tuple[FaultKind | str, int], float] = {}
        self._misfits: dict[tuple[FaultKind | str, int], Misfit] = {}
        self.model_changed = False  # since the start

    @property
    def misfits(self) -> list[Misfit]:
        return sorted(self._misfits.values(), key=lambda each: each.start_s)

    def add(self, circuit: GridEquations, solution: Solution, second: int, changed_s: float) -> None:
        """`changed_s` is when anything that is new in this window began."""
        if first := self._first_s is None:
            self._first_s = second
        relaxations = solution.relaxations
        keys: list[tuple[FaultKind | str, int]] = [key for key in relaxations.freed if key[0] != "clock"]
        keys += [("reversed", channel) for channel in relaxations.reversed_channels]
        keys += [("model", 0)] if relaxations.inflation or not fits(solution) else []
        for key in keys:
            start_s = self._since_s.setdefault(key, second if first else changed_s)
            self._misfits[key] = _described(
                circuit, solution, key, start_s, start_s < (self._first_s or 0) + 1
            )
            self.model_changed |= key[0] in (*GRID_FAULTS, "model") and not self._misfits[key].from_the_start
        for key in self._misfits.keys() - set(keys):
            if key[0] in ("channel", "reversed") and second < self._since_s[key] + WINDOWS_TO_ACCUSE:
                del self._misfits[key], self._since_s[key]  # it was the grid, before its element was found


def _described(
    circuit: GridEquations, solution: Solution, key: tuple[str, int], start_s: float, at_start: bool
) -> Misfit:
    (kind, subject), causes, layout = key, solution.point.causes, circuit.causes
    if kind == "tap":
        return Misfit(
            "tap", start_s, at_start, circuit.branches.names[subject], size=causes[layout.taps][subject]
        )
    if kind == "branch":
        change = complex(circuit.admittance_change(causes)[subject])
        name = circuit.branches.names[subject]
        is_open = solution.relaxations.freed["branch", subject].is_open
        return Misfit("open" if is_open else "branch", start_s, at_start, name, size=change)
    if kind == "injection":
        whole_bus = subject >= circuit.nodes
        node = circuit.network.three_phase_nodes[subject - circuit.nodes, 0] if whole_bus else subject
        buses = np.flatnonzero(circuit.network.node_of_bus == node).tolist()
        power_mw = causes[layout.inputs][subject] * circuit.network.base_mva
        return Misfit(
            "injection",
            start_s,
            at_start,
            "all phases" if whole_bus else "",
            buses[0] if buses else None,
            power_mw,
        )
    if kind == "channel":
        real, imaginary = causes[layout.readings].reshape(2, -1)[:, subject]
        if circuit.is_voltage[subject]:
            return Misfit("voltage", start_s, at_start, index=subject, size=complex(real, imaginary))
        return Misfit("current", start_s, at_start, _lookalike(circuit, solution, subject), subject)
    return (
        Misfit("reversed", start_s, at_start, index=subject)
        if kind == "reversed"
        else Misfit("model", start_s, at_start)
    )


def _lookalike(circuit: GridEquations, solution: Solution, channel: int) -> str:
    """The branch at the same node that carries what this channel reads, if there is one."""
    node, point = circuit.node_of_channel[channel], solution.point
    read = solution.residuals.gain[channel] * np.exp(1j * np.angle(point.voltage_pu[node]))
    terminals = np.flatnonzero(circuit.branches.node_of_terminal == node)
    apart = np.minimum(
        np.abs(point.terminal_pu[terminals] - read), np.abs(point.terminal_pu[terminals] + read)
    )
    if apart.min() > SAME_CURRENT * abs(read):
        return ""
    return circuit.branches.names[int(circuit.branches.branch_of_terminal[terminals[apart.argmin()]])]
