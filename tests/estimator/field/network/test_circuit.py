import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.sparse.linalg import splu

from estimator.field import FieldSettings, Measurement
from estimator.field.network.causes import indices
from estimator.field.network.circuit import GridEquations
from hil.grids import load_grid
from tests.outside.from_opendss import TAP_STEP, VILLAGE, opendss_truth


def equations_of(grid):
    channels = [Measurement(0, "voltage", {row: 1}) for row in range(0, len(grid.labels), 2)]
    terminals = range(0, len(grid.model.network.branches.node_of_terminal), 3)
    channels += [Measurement(0, "current", {terminal: 1}) for terminal in terminals]
    return GridEquations(grid.prior(), channels, 1, FieldSettings())


def readings_of(tangent, causes):
    """With the state eliminated."""
    rows, states = tangent.of_causes @ causes, tangent.of_state.shape[1]
    return rows[states:] - tangent.of_state[states:] @ splu(tangent.of_state[:states].tocsc()).solve(
        rows[:states]
    )


def solved(equations, causes):
    point = equations.at(equations.forecast.deviation, causes)
    factors = splu(-equations.tangent(point, point.expected).of_state[: 2 * equations.nodes].tocsc())
    for _ in range(15):
        point = equations.at(point.deviation - factors.solve(point.mismatch), causes)
    return point


@pytest.mark.parametrize("name", ["case14", "village"])
def test_the_tangent_matches_finite_differences_of_every_kind_of_cause(name):
    equations = equations_of(load_grid(name))
    start, layout = equations.forecast, equations.causes
    tangent = equations.tangent(start, equations.residuals(start, start.expected, False).gain)
    is_transformer = np.array(equations.branches.kinds) == "transformer"
    for part in (
        indices(layout.factors),
        indices(layout.resistances),
        indices(layout.reactances),
        indices(layout.chargings),
        indices(layout.switchings),
        indices(layout.taps)[is_transformer],
    ):
        causes = np.zeros(layout.count)
        causes[part] = 1e-4 * np.random.default_rng(1).normal(size=len(part))
        up, down = (
            equations.residuals(start, solved(equations, sign * causes).expected, False).along(tangent.gain)
            for sign in (1, -1)
        )
        assert_allclose(readings_of(tangent, causes), (up - down) / 2, atol=2e-3 * np.abs(up).max() + 1e-9)


def test_a_tap_step_moves_the_voltages_as_in_opendss():
    grid = load_grid(VILLAGE)
    equations, truth = (
        equations_of(grid),
        opendss_truth(seconds=1, spread=0, walk=0, event_s=0.5, taps=["regb"]),
    )
    before, *_, after = truth.voltage_pu(grid)
    causes = np.zeros(equations.causes.count)
    causes[equations.causes.taps][equations.branches.names.index("transformer regb")] = TAP_STEP
    ours = solved(equations, causes).voltage_pu[grid.model.network.node_of_bus]
    assert np.abs(after - before).max() > 0.006
    assert_allclose(ours, after, atol=3e-4)  # a step is of the rated ratio there, and of the present one here
