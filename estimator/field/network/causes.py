"""Everything that can make a measurement differ from the forecast, as one vector with a Gaussian prior."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from estimator.field.network.thresholds import (
    GROSS_FACTOR,
    LOAD_MODEL_SIGMA,
    SET_POINT_SHARE,
    SUPPLY_SIGMA_PU,
    SUPPLY_UNBALANCE,
)
from estimator.field.settings import FieldSettings
from estimator.field.statistics import Indices, Mask, Reals
from estimator.prior import GridPrior


@dataclass(frozen=True)
class Causes:
    """Where each kind stands in the vector. All are deviations from the model, and zero in the forecast."""

    factors: slice  # standard normals behind the loads, the dispatch and the set points
    inputs: slice  # of each node's two equations, or a three-phase bus's; small unless something has tripped
    resistances: slice  # the relative change of a branch's series admittance that is due to its resistance
    reactances: slice
    chargings: slice  # relative, of a line's shunt admittance
    switchings: slice  # like the first two, but of the whole branch; zero unless it has opened or is wrong
    taps: slice  # relative, of each transformer's second winding
    instruments: slice  # each channel's ratio error, and then each one's phase error
    shared: slice  # likewise, of all the phases of one bus or branch at a PMU; under the first of them
    readings: slice  # added to each measured number; zero unless a channel is wrong
    clocks: slice  # as angles, of each PMU
    common: slice  # the one angle that all phasors share; the last cause
    loads: slice  # among the factors: each load's own
    power_factors: slice  # as many again, in quadrature with those
    dispatch: slice  # and each generator's

    @staticmethod
    def of(loads: int, factors: int, sites: int, branches: int, channels: int, pmus: int) -> "Causes":
        sizes: tuple[int, ...] = (factors, 2 * sites, branches, branches, branches, 2 * branches, branches)
        sizes += (2 * channels, 2 * channels, 2 * channels, pmus, 1)
        ends = np.cumsum(sizes).tolist()
        parts = [slice(end - size, end) for size, end in zip(sizes, ends, strict=True)]
        # The total load's factor comes before the generators', and the supply's after them.
        return Causes(*parts, slice(0, loads), slice(loads, 2 * loads), slice(2 * loads + 1, factors - 1))  # type: ignore[call-arg]

    @property
    def count(self) -> int:
        return int(self.common.stop)

    @property
    def of_the_grid(self) -> slice:
        """Those that the power flow is not linear in."""
        return slice(0, self.taps.stop)

    @property
    def impedances(self) -> slice:
        return slice(self.resistances.start, self.chargings.stop)

    @property
    def of_branches(self) -> slice:
        return slice(self.resistances.start, self.taps.stop)


def indices(part: slice) -> Indices:
    return np.arange(part.start, part.stop)


def power_rows(prior: GridPrior) -> Mask:
    """Each node has two equations. These balance a power; the others hold an angle or a magnitude."""
    network = prior.model.network
    nodes = np.arange(network.admittance_pu.shape[0])
    return np.concatenate([np.isin(nodes, network.free_angles), np.isin(nodes, network.free_magnitudes)])


def input_factors(prior: GridPrior, settings: FieldSettings) -> Any:
    """Sparse (2 nodes, factors): what one sigma of each factor adds to the equations' right-hand sides."""
    model, network = prior.model, prior.model.network
    nodes, slacks, held = network.admittance_pu.shape[0], network.slack_nodes, network.controlled_nodes
    together = settings.total_load_sigma * np.r_[prior.load_mva.real, prior.load_mva.imag][:, None]
    own, buses = prior.load_factor.tocsr(), len(prior.load_mva)
    across = sparse.vstack([-own[buses:], own[:buses]]) * settings.power_factor_share
    loads = model.injection_of_loads @ sparse.hstack([own, across, sparse.csc_array(together)])
    dispatch_mw = np.zeros(nodes) if network.dispatch_mw is None else network.dispatch_mw
    sigma = np.zeros(2 * nodes)
    sigma[held] = settings.generation_sigma * np.abs(dispatch_mw[held]) / network.base_mva
    sigma[nodes + held] = settings.generation_sigma * SET_POINT_SHARE
    supply = np.zeros((2 * nodes, 1))
    if not settings.slack_known:
        supply[nodes + slacks] = SUPPLY_SIGMA_PU
        sigma[slacks] = sigma[nodes + slacks] = SUPPLY_UNBALANCE * (len(slacks) > 1)
    dispatch = sparse.diags_array(sigma, format="csc")[:, np.flatnonzero(sigma)]
    return sparse.hstack(
        [sparse.diags_array(power_rows(prior) * 1.0) @ loads, dispatch, supply], format="csr"
    )


def input_sites(prior: GridPrior) -> Any:
    """Sparse (2 nodes, 2 sites). A site is a node, or the three phases of a bus in equal shares."""
    network = prior.model.network
    each = sparse.eye_array(network.admittance_pu.shape[0], format="csc")
    together = sum(each[:, phase] for phase in network.three_phase_nodes.T) / 3
    return sparse.block_diag([sparse.hstack([each, together])] * 2, format="csr")


def load_model_variance(prior: GridPrior) -> Reals:
    """(2 sites,) of the inputs, where loads join two phases: the equations hold their split fixed."""
    network = prior.model.network
    size = np.zeros(nodes := network.admittance_pu.shape[0])
    if network.load_slope is not None:  # a load to ground does not follow its node's angle
        size = np.hypot(network.load_slope.diagonal(nodes), network.load_slope.diagonal()[nodes:])
    of_nodes = np.square(LOAD_MODEL_SIGMA * size) * power_rows(prior).reshape(2, -1)
    return np.hstack([of_nodes, np.zeros((2, len(network.three_phase_nodes)))]).ravel()


def input_scales(prior: GridPrior) -> Reals:
    """(2 sites,) how much a trip or a switching at each site might change its two inputs."""
    model, network = prior.model, prior.model.network
    size = np.abs(network.injection_pu(model.node_voltage_pu))
    size[network.slack_nodes] = 0
    # A gross change at a three-phase bus is a plant, and so on the scale of the whole feeder's load.
    of_a_plant = np.full((2, len(network.three_phase_nodes)), size.sum() / GROSS_FACTOR)
    size = np.maximum(size, size[size > 1e-6].mean() if (size > 1e-6).any() else 0.0)
    of_nodes = np.where(power_rows(prior).reshape(2, -1), size, [[0.0], [SUPPLY_SIGMA_PU]])
    return np.hstack([of_nodes, of_a_plant]).ravel()
