"""The sparse factorisation against the textbook's dense formulas."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from estimator.field import FieldSettings
from estimator.field.network.instruments import InstrumentErrors
from estimator.field.network.posterior import Posterior
from estimator.field.network.solver import StateSolver
from hil.grids import load_grid
from tests.estimator.field.network.test_circuit import equations_of, readings_of


@pytest.mark.parametrize("name", ["case14", "village"])
def test_it_gives_the_chi_squared_determinant_causes_and_variances_of_the_dense_covariance(name):
    equations, rng = equations_of(load_grid(name)), np.random.default_rng(1)
    start, states = equations.forecast, 2 * equations.nodes
    tangent = equations.tangent(start, 1.1 * equations.residuals(start, start.expected, False).gain)
    solver = StateSolver(equations, FieldSettings(), np.zeros(len(tangent.gain), bool))
    variance, noise = solver.variance(InstrumentErrors(shared=0.6)), np.full(2 * len(tangent.gain), 1e-7)
    noise[3] = np.inf
    used, posterior = np.isfinite(noise), Posterior(tangent, variance, noise)

    signatures = readings_of(tangent, np.eye(len(variance)))[used]
    covariance = signatures * variance @ signatures.T + np.diag(noise[used])
    readings = np.full(len(noise), 5.0)
    readings[used] = np.linalg.cholesky(covariance) @ rng.standard_normal(used.sum())
    weights, fit = np.linalg.solve(covariance, readings[used]), posterior.fit(posterior.as_rows(readings))
    assert fit.chi_squared == pytest.approx(readings[used] @ weights, rel=1e-5)
    assert posterior.log_volume == pytest.approx(np.linalg.slogdet(covariance)[1] / 2, abs=1e-3)
    assert_allclose(np.sqrt(variance) * fit.scores, np.sqrt(variance) * (weights @ signatures), atol=1e-3)

    moved = -np.linalg.solve(tangent.of_state[:states].toarray(), tangent.of_causes[:states].toarray())
    gain = np.linalg.solve(covariance, signatures * variance @ moved.T).T
    errors = np.square(moved - gain @ signatures) @ variance + np.square(gain) @ noise[used]
    assert_allclose(posterior.voltage_variance(), errors, rtol=1e-3, atol=1e-12)
