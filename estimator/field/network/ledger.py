"""Turns what the filter has had to give up into findings: misfits of the model, and offsets of clocks."""

import numpy as np

from estimator.field.network.circuit import GridEquations
from estimator.field.network.hypotheses import GRID_FAULTS, FaultKind
from estimator.field.network.misfits import OFFSET_SIGMAS, fits
from estimator.field.network.solver import Solution
from estimator.field.outcome import Event, GridReport, Misfit
from estimator.field.statistics import Mask, Reals

DOUBTFUL_SIGMAS = 3.3  # one sound PMU in a thousand
_WINDOWS_TO_ACCUSE = 3
_OPEN = 0.2  # what is left of a branch's admittance
_LEAST_COVER = 0.8  # of the windows, for an offset's course to vouch for a clock


class Ledger:
    def __init__(self, pmus: int) -> None:
        self._first_s: float | None = None
        self._since_s: dict[tuple[FaultKind | str, int], float] = {}
        self._misfits: dict[tuple[FaultKind | str, int], Misfit] = {}
        self._changed = False  # the model has, since the start
        self._far_windows, self._far_since_s = np.zeros(pmus, int), np.zeros(pmus)
        self._offsets: list[Event | None] = [None] * pmus
        self._doubted, self._rivals = np.zeros((2, pmus), bool)
        self._extremes_us = np.full((2, pmus), np.nan)
        self._windows, self._covered = 0, np.zeros(pmus, int)

    def note_rivals(self, pmus: frozenset[int]) -> None:
        self._rivals[list(pmus)] = True

    def add_misfits(self, circuit: GridEquations, solution: Solution, second: int, changed_s: float) -> None:
        """`changed_s` is when anything that is new in this window began."""
        if first := self._first_s is None:
            self._first_s = second
        relaxations = solution.relaxations
        keys: list[tuple[FaultKind | str, int]] = [key for key in relaxations.freed if key[0] != "clock"]
        keys += [("reversed", channel) for channel in relaxations.reversed_channels]
        keys += [("model", 0)] if relaxations.doubt or not fits(solution) else []
        for key in keys:
            start_s = self._since_s.setdefault(key, second if first else changed_s)
            self._misfits[key] = _described(
                circuit, solution, key, start_s, start_s < (self._first_s or 0) + 1
            )
            self._changed |= key[0] in (*GRID_FAULTS, "model") and not self._misfits[key].from_the_start
        for key in self._misfits.keys() - set(keys):
            if key[0] in ("channel", "reversed") and second < self._since_s[key] + _WINDOWS_TO_ACCUSE:
                del self._misfits[key], self._since_s[key]  # it was the grid, before its element was found

    def add_offsets(
        self, solution: Solution, second: int, offset_us: Reals, sigma_us: Reals, locked: Mask
    ) -> None:
        """Only the offsets of `locked` clocks are judged: the frames alone have accused the others."""
        sigmas, known = np.abs(offset_us) / sigma_us, np.isfinite(offset_us) & locked
        model_holds = fits(solution) and not solution.relaxations.doubt and not self._changed
        freed = np.isin(
            np.arange(len(known)),
            [subject for kind, subject in solution.relaxations.freed if kind == "clock"],
        )
        # Many PMUs that disagree with a model doubt the model.
        far = known & freed & ~self._rivals & (sigmas > OFFSET_SIGMAS) & model_holds
        far &= freed.sum() <= max(np.isfinite(offset_us).sum() // 3, 1)
        self._far_since_s[far & (self._far_windows == 0)] = second
        self._far_windows = np.where(known, (self._far_windows + 1) * far, self._far_windows)
        for pmu in np.flatnonzero(self._far_windows >= _WINDOWS_TO_ACCUSE).tolist():
            earlier = self._offsets[pmu]
            start_s = earlier.start_s if earlier else float(self._far_since_s[pmu])
            self._offsets[pmu] = Event("offset", start_s, None, float(offset_us[pmu]), float(sigma_us[pmu]))
        self._rivals &= freed.any() or any(kind in GRID_FAULTS for kind, _ in solution.relaxations.freed)
        self._doubted = (
            np.where(known, (sigmas > DOUBTFUL_SIGMAS) | freed, self._doubted & np.isnan(offset_us))
            | self._rivals
        )
        self._windows += 1
        self._covered += known & model_holds
        low, high = self._extremes_us
        seen_us = np.where(known, offset_us, np.nan)
        self._extremes_us = np.stack([np.fmin(low, seen_us), np.fmax(high, seen_us)])

    def report(self) -> GridReport:
        covered = (self._covered >= _LEAST_COVER * self._windows) & (not self._changed)
        range_us = np.where(covered, self._extremes_us[1] - self._extremes_us[0], np.nan)
        misfits = sorted(self._misfits.values(), key=lambda each: each.start_s)
        return GridReport(tuple(misfits), tuple(self._offsets), self._doubted.copy(), range_us)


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
        return Misfit("open" if abs(1 + change) < _OPEN else "branch", start_s, at_start, name, size=change)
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
    if apart.min() > _OPEN * abs(read) / 2:
        return ""
    return circuit.branches.names[int(circuit.branches.branch_of_terminal[terminals[apart.argmin()]])]
