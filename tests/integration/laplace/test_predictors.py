"""Rows with several predictors, against dense matrices and derivatives written by hand."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import optimize, special, stats

from pmglmm.compiler.expressions import Density, variable
from pmglmm.core.problem import Response
from pmglmm.integration.laplace.importance import importance_loglik
from pmglmm.integration.laplace.integrator import LaplaceIntegrator
from tests.integration.laplace import dense
from tests.oracles import central_difference

N, AUX = 90, np.array([0.2])
# A normal response whose mean is a loading times the second predictor, plus a shift.
LOADING, MEAN, LOG_SD, SHIFT, Y = map(variable, ("loading", "mean", "log_sd", "shift", "y"))
LOG_DENSITY = -(((Y - LOADING * MEAN - SHIFT) * np.exp(-LOG_SD)) ** 2 + np.log(2 * np.pi)) / 2
FAMILY = SimpleNamespace(
    density=Density(LOG_DENSITY - LOG_SD, (LOADING, MEAN, LOG_SD), (SHIFT,), (Y,)), linear=False
)
DESIGNS = dense.designs(np.random.default_rng(0))
CASES = {
    "crossed": [(2,), (1,)],
    "crossed slopes": [(1, 2), (2, 1, 2), (1,)],
    "nested slopes": [(1, 2), (2, 1)],
    "split term": [(2,), (2,), (2,)],
}


def case(name):
    rng = np.random.default_rng(3)
    terms = tuple(replace(t, predictors=p) for t, p in zip(DESIGNS[name], CASES[name], strict=True))
    response = Response(rng.normal(0, 1.5, N), None, rng.integers(0, 3, N).astype(float))
    eta, scale = rng.normal([1, 0, 0], 0.3, (N, 3)), rng.normal(0.2, 0.2, dense.n_scale(terms))
    return LaplaceIntegrator(response, terms, FAMILY), eta, scale


def dense_laplace(integrator, eta, scale):
    y, weights, terms = integrator.response.y, integrator.response.weights, integrator.terms
    z, factor = dense.matrices(terms, scale)
    predictor = np.concatenate([t.predictors * t.n_clusters for t in terms])
    a, b = eta[:, :1] * (z * (predictor == 1)) @ factor, (z * (predictor == 2)) @ factor

    def loss(u):
        mean, sd = eta[:, 0] * eta[:, 1] + AUX + a @ u, np.exp(eta[:, 2] + b @ u)
        r = (y - mean) / sd
        cross = a.T * (weights * 2 * r / sd) @ b
        hessian = a.T * (weights / sd**2) @ a + b.T * (weights * 2 * r**2) @ b + cross + cross.T
        gradient = u - (weights * r / sd) @ a - (weights * (r**2 - 1)) @ b
        value = u @ u / 2 - weights @ stats.norm.logpdf(y, mean, sd)
        return value, gradient, hessian + np.eye(len(u))

    u = optimize.minimize(lambda u: loss(u)[:2], np.zeros(len(factor)), jac=True).x
    for _ in range(3):
        value, gradient, hessian = loss(u)
        u = u - np.linalg.solve(hessian, gradient)
    covariance = factor @ np.linalg.solve(hessian, factor.T)
    return -value - np.linalg.slogdet(hessian)[1] / 2, factor @ u, np.sqrt(covariance.diagonal())


@pytest.mark.parametrize("name", CASES)
def test_value_and_effects_match_dense_matrices(name):
    integrator, eta, scale = case(name)
    value, mode, sd = dense_laplace(integrator, eta, scale)
    assert integrator.by_cluster(eta, scale, AUX).loglik.sum() == pytest.approx(value, abs=1e-8)
    found = np.hstack([np.reshape(one, (3, -1)) for one in integrator.effects(eta, scale, AUX)])
    np.testing.assert_allclose(found[[0, 2]], [mode, sd], atol=1e-8)


@pytest.mark.parametrize("name", CASES)
def test_gradient_matches_differences(name):
    integrator, eta, scale = case(name)
    found, cuts = integrator.by_cluster(eta, scale, AUX), [eta.size, eta.size + len(scale)]
    want = central_difference(
        lambda x: integrator.by_cluster(*np.split(x, cuts), order=0).loglik,
        np.r_[eta.ravel(), scale, AUX],
    )
    np.testing.assert_allclose(found.d_eta, want[:, : eta.size].sum(0).reshape(N, 3), atol=2e-5)
    np.testing.assert_allclose(np.c_[found.d_scale, found.d_aux], want[:, eta.size :], atol=2e-5)


def test_importance_sampling_and_draws_match_a_dense_grid():
    y, rng = np.array([-1.0, 0.4, 2.5, 0.9]), np.random.default_rng(0)
    term = replace(dense.term("g", np.zeros(4, int), np.ones((4, 2))), predictors=(1, 2))
    integrator, eta = LaplaceIntegrator(Response(y), (term,), FAMILY), np.tile([1.0, 0, 0], (4, 1))
    u, v = np.meshgrid(*[np.linspace(-7, 7, 281)] * 2)
    mean, log_sd, scale = 0.8 * u, 0.3 * u + 0.5 * v, np.array([0.8, 0.3, 0.5])
    joint = stats.norm.logpdf(y[:, None, None], mean + AUX, np.exp(log_sd)).sum(axis=0)
    joint += stats.norm.logpdf(u) + stats.norm.logpdf(v) + 2 * np.log(0.05)
    found = importance_loglik(integrator, eta, scale, AUX, rng)
    assert abs(found.loglik - special.logsumexp(joint)) < 3 * found.se < 0.03
    u = integrator.conditional(eta, scale, AUX).draw(rng, 1500)
    draws = integrator.structure.effects(scale, u)[0][:, 0]
    want = [np.sum(special.softmax(joint) * effect) for effect in (mean, log_sd)]
    np.testing.assert_array_less(abs(np.mean(draws, 0) - want), 3 * np.std(draws, 0) / 1500**0.5)
