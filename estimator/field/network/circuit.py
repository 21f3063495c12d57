"""The power flow and what the channels read of it, as they depend on the causes; and their derivatives."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from estimator.branches import Branches
from estimator.field.measurement import Measurement
from estimator.field.network.causes import Causes, input_factors, input_sites, power_rows
from estimator.field.settings import FieldSettings
from estimator.field.statistics import Indices, Phasors, Reals, stacked, wrapped
from estimator.prior import GridPrior

_NO_TERMINALS = np.empty(0, np.intp)
_NO_BRANCHES = Branches((), (), _NO_TERMINALS, _NO_TERMINALS, sparse.csr_array((0, 0)), np.empty(0, bool))


@dataclass(frozen=True)
class OperatingPoint:
    deviation: Reals  # (2 nodes,) of the magnitudes, then of the angles, from the forecast's
    causes: Reals
    voltage_pu: Phasors  # (nodes,)
    terminal_pu: Phasors  # (terminals,) the current into each
    expected: Phasors  # (channels,)
    mismatch: Reals  # (2 nodes,) of the equations


@dataclass(frozen=True)
class Residuals:
    """Measured less expected: of a voltage as magnitude and angle, of a current as its two parts."""

    apart: Phasors  # (channels,) once turned back by `own_rad`; 0 for a missing one
    own_rad: Reals  # (channels,) how far the PMU's first voltage is turned
    gain: Phasors  # (channels,) what a relative error of the instrument would add; 1 for a voltage
    common_rad: float  # taken out of all angles

    def along(self, gain: Phasors) -> Reals:
        """Magnitudes or real parts, then the rest. With a tangent's gain, a clock is its signature."""
        return stacked(self.apart + 1j * gain * self.own_rad)


@dataclass(frozen=True)
class Tangent:
    """Near `point`, the equations and then the readings are `of_state @ x + of_causes @ u`."""

    point: OperatingPoint
    gain: Phasors
    of_state: Any  # sparse (2 nodes + readings, 2 nodes)
    of_causes: Any  # sparse (2 nodes + readings, causes)
    log_jacobian: float  # of the power flow's determinant

    @cached_property
    def transposed(self) -> Any:
        return self.of_causes.T


class GridEquations:
    def __init__(
        self, prior: GridPrior, channels: Sequence[Measurement], pmus: int, settings: FieldSettings
    ) -> None:
        self.prior, self.network = prior, prior.model.network
        self.branches = branches = self.network.branches or _NO_BRANCHES
        self._forecast_pu = forecast = prior.model.node_voltage_pu
        self.nodes, terminals = len(forecast), len(branches.node_of_terminal)
        self._magnitude, self._angle = np.abs(forecast), np.angle(forecast)
        self._forecast_injection, self._power_rows = self.network.injection_pu(forecast), power_rows(prior)
        self._factors = input_factors(prior, settings)
        self._sites = input_sites(prior)
        self.causes = Causes.of(
            prior.load_factor.shape[1],
            self._factors.shape[1],
            self._sites.shape[1] // 2,
            len(branches.names),
            len(channels),
            pmus,
        )
        self._into_nodes = _selection(branches.node_of_terminal, self.nodes).T.tocsr()
        self._primitive = sparse.csr_array(branches.admittance_pu)
        own = self._primitive.diagonal()[np.unique(branches.branch_of_terminal, return_index=True)[1]]
        self._resistive = np.zeros(len(branches.names), complex)  # R / Z
        self._resistive[np.unique(branches.branch_of_terminal)] = np.cos(np.angle(own)) * np.exp(
            1j * np.angle(own)
        )
        is_line = np.array([kind == "line" for kind in branches.kinds], bool)[branches.branch_of_terminal]
        self._charging = self._primitive.sum(axis=1) * is_line  # what flows with both ends at one voltage

        self.is_voltage = np.array([each.kind == "voltage" for each in channels])
        self.pmu_of_channel = np.array([each.pmu for each in channels], np.intp)
        bus_weights = _weights(
            [each.weights if each.kind == "voltage" else {} for each in channels], len(prior.voltage_pu)
        )
        self._of_nodes = (bus_weights @ _selection(self.network.node_of_bus, self.nodes)).tocsr()
        self._of_terminals = _weights(
            [each.weights if each.kind == "current" else {} for each in channels], terminals
        )
        at_nodes = (abs(self._of_nodes) + abs(self._of_terminals) @ self._into_nodes.T).tocsr()
        self.node_of_channel = at_nodes.indices[at_nodes.indptr[:-1]]
        sites: dict[tuple[int, tuple[int, ...]], int] = {}
        self.first_of_site = np.array(
            [
                sites.setdefault((each.pmu, self._measured_branches(each)), channel)
                for channel, each in enumerate(channels)
            ]
        )

    def _measured_branches(self, channel: Measurement) -> tuple[int, ...]:
        terminals = list(channel.weights) if channel.kind == "current" else []
        return tuple(np.unique(self.branches.branch_of_terminal[terminals]).tolist())

    def branches_of(self, channels: Indices) -> Indices:
        """Those whose currents these channels measure."""
        return np.unique(self.branches.branch_of_terminal[self._of_terminals[channels].indices])

    @cached_property
    def forecast(self) -> OperatingPoint:
        return self.at(np.zeros(2 * self.nodes), np.zeros(self.causes.count))

    def at(self, deviation: Reals, causes: Reals) -> OperatingPoint:
        magnitude, angle = deviation[: self.nodes], deviation[self.nodes :]
        voltage = (self._magnitude + magnitude) * np.exp(1j * (self._angle + angle))
        factor, series, shunt, turns = self._branch_changes(causes)
        at_terminals = voltage[self.branches.node_of_terminal]
        behind_taps = turns * at_terminals
        terminal = factor * turns * (series * (self._primitive @ behind_taps) + shunt * behind_taps)
        changed = self._into_nodes @ (terminal - self._primitive @ at_terminals)
        power = voltage * np.conj(self.network.admittance_pu @ voltage + changed) - self._forecast_injection
        balance = stacked(power)
        if self.network.load_slope is not None:
            balance += self.network.load_slope @ deviation
        mismatch = np.where(self._power_rows, balance, np.concatenate([angle, magnitude]))
        mismatch -= self._factors @ causes[self.causes.factors] + self._sites @ causes[self.causes.inputs]
        expected = self._of_nodes @ voltage + self._of_terminals @ terminal
        return OperatingPoint(deviation, causes, voltage, terminal, expected, mismatch)

    def admittance_change(self, causes: Reals) -> Phasors:
        """(branches,) relative; -1 is a branch that is open."""
        return self._relative_change(*causes[self.causes.switchings].reshape(2, -1))

    def _relative_change(self, due_to_r: Reals, due_to_x: Reals) -> Phasors:
        return np.asarray(due_to_r * self._resistive + due_to_x * (1 - self._resistive))

    def _branch_changes(self, causes: Reals) -> tuple[Phasors, Phasors, Phasors, Reals]:
        """(terminals,) each: the admittance is `factor * turns * (series * primitive + shunt) * turns`."""
        branch, layout = self.branches.branch_of_terminal, self.causes
        series = self._relative_change(causes[layout.resistances], causes[layout.reactances])[branch]
        return (
            1 + self.admittance_change(causes)[branch],
            1 + series,
            (causes[layout.chargings][branch] - series) * self._charging,
            1 / (1 + causes[layout.taps][branch] * self.branches.tapped),
        )

    def residuals(self, point: OperatingPoint, measured: Phasors, common_is_free: bool) -> Residuals:
        """Linear in a clock's angle of any size, since a PMU's phasors are turned by its first voltage."""
        voltages = np.flatnonzero(self.is_voltage & np.isfinite(measured))
        off_rad = np.angle(measured[voltages] * point.expected[voltages].conj())
        common_rad = float(np.angle(np.exp(1j * off_rad).sum())) * common_is_free
        own_rad = np.zeros(self.causes.clocks.stop - self.causes.clocks.start)
        own_rad[self.pmu_of_channel[voltages[::-1]]] = wrapped(off_rad[::-1] - common_rad)
        own_rad = own_rad[self.pmu_of_channel]
        frame = np.where(
            self.is_voltage, point.expected, np.exp(1j * np.angle(point.voltage_pu[self.node_of_channel]))
        )
        seen = measured * np.exp(-1j * (own_rad + common_rad)) / frame
        gain = np.where(self.is_voltage, 1.0, np.where(np.isfinite(seen), seen, point.expected / frame))
        apart = np.where(
            self.is_voltage, np.abs(seen) - 1 + 1j * np.angle(seen), seen - point.expected / frame
        )
        heard = np.isfinite(apart)
        return Residuals(np.where(heard, apart, 0), own_rad * heard, gain, common_rad)

    def tangent(self, point: OperatingPoint, gain: Phasors) -> Tangent:
        """Raises RuntimeError where the power flow is singular."""
        u = point.voltage_pu
        factor, series, shunt, turns = self._branch_changes(point.causes)
        unswitched = (
            diagonal(turns) @ (diagonal(series) @ self._primitive + diagonal(shunt)) @ diagonal(turns)
        )
        primitive = diagonal(factor) @ unswitched
        admittance = (
            self.network.admittance_pu + self._into_nodes @ (primitive - self._primitive) @ self._into_nodes.T
        )
        held = sparse.eye_array(2 * self.nodes, format="csr")[np.roll(np.arange(2 * self.nodes), self.nodes)]
        is_power = diagonal(self._power_rows * 1.0)
        jacobian = is_power @ self.network.jacobian(u, admittance) + diagonal(~self._power_rows * 1.0) @ held

        at_terminals, tapped = u[self.branches.node_of_terminal], self.branches.tapped * turns
        whole, charging = unswitched @ at_terminals, factor * turns**2 * self._charging * at_terminals
        through = factor * turns * (self._primitive @ (turns * at_terminals)) - charging
        of_tap = -tapped * point.terminal_pu - primitive @ (tapped * at_terminals)
        resistive = self._resistive[self.branches.branch_of_terminal]
        shares = np.stack([resistive, 1 - resistive])
        currents = sparse.hstack(
            [
                _selection(self.branches.branch_of_terminal, len(self._resistive), each)
                for each in (*(through * shares), charging, *(whole * shares), of_tap)
            ],
            "csr",
        )
        causes, channels = self.causes, len(gain)
        powers = is_power @ _stacked_rows(diagonal(u) @ (self._into_nodes @ currents).conj())
        instruments = sparse.csr_array((2 * self.nodes, causes.common.start - causes.taps.stop))
        into_equations = sparse.hstack([self._factors, self._sites, -powers, instruments], "csr")

        frame = np.where(self.is_voltage, point.expected, np.exp(1j * np.angle(u[self.node_of_channel])))
        of_voltages = diagonal(1 / frame) @ (
            self._of_nodes + self._of_terminals @ primitive @ self._into_nodes.T
        )
        of_state = _stacked_rows(
            sparse.hstack([of_voltages @ diagonal(du) for du in (u / np.abs(u), 1j * u)], "csr")
        )
        site = _selection(self.first_of_site, channels)
        direct = [
            sparse.csr_array((channels, causes.inputs.stop)),
            diagonal(1 / frame) @ self._of_terminals @ currents,
            *(diagonal(gain), diagonal(1j * gain)),
            *(diagonal(gain) @ site, diagonal(1j * gain) @ site),
            *(diagonal(np.ones(channels)), diagonal(np.full(channels, 1j))),
            diagonal(1j * gain) @ _selection(self.pmu_of_channel, causes.clocks.stop - causes.clocks.start),
        ]
        of_state = sparse.vstack([-jacobian, of_state], "csr")
        of_causes = sparse.vstack([into_equations, _stacked_rows(sparse.hstack(direct, "csr"))], "csr")
        # The state's angles hold the common angle, so that no variance is a difference of large ones.
        common = np.r_[np.zeros(2 * self.nodes), stacked(1j * gain)] - of_state @ np.repeat(
            [0, 1], self.nodes
        )
        of_causes = sparse.hstack([of_causes, sparse.csr_array(common[:, None])], "csr").tocsc()
        return Tangent(point, gain, of_state, of_causes, log_determinant(splu(jacobian.tocsc())))


def log_determinant(factors: Any) -> float:
    return float(np.log(np.abs(factors.U.diagonal())).sum())


def _selection(column_of_row: Indices, columns: int, values: Any = None) -> Any:
    rows = len(column_of_row)
    values = np.ones(rows) if values is None else values
    return sparse.csr_array((values, column_of_row, np.arange(rows + 1)), shape=(rows, columns))


def diagonal(values: Any) -> Any:
    """`sparse.diags_array` is converted anew for every product."""
    return _selection(np.arange(len(values)), len(values), values)


def _weights(rows: Sequence[Any], columns: int) -> Any:
    row = np.repeat(np.arange(len(rows)), [len(weights) for weights in rows])
    column = np.array([column for weights in rows for column in weights], np.intp)
    weight = np.array([weight for weights in rows for weight in weights.values()], complex)
    if len(row) and not 0 <= column.min() <= column.max() < columns:
        raise ValueError(f"bus and terminal indices run from 0 to {columns - 1}; got {column.tolist()}")
    return sparse.csr_array((weight, (row, column)), shape=(len(rows), columns))


def _stacked_rows(matrix: Any) -> Any:
    return sparse.vstack([matrix.real, matrix.imag], format="csr")
