"""The Hessian in a family's own parameters, and the tuned sums that serve it."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import pmglmm
from pmglmm.core.basis import find_basis
from pmglmm.core.linear_predictor import LinearPredictor
from pmglmm.core.problem import Problem
from pmglmm.integration.rows import RowIntegrator
from tests import oracles
from tests.families.support import Case, draw, given_effect, integrator

SIZES = [1, 1, 2, 3, 3, 5, 8, 10, 30, 250]
COUNTS, ORDERED = Case("negativebinomial", "log"), Case("cumulative", "logit")


def likelihood_of(case, sd, weighted, aux=None):
    rng = np.random.default_rng(0)
    codes, response, offset = draw(case, rng, SIZES, sd, aux, weighted=weighted)
    x = np.c_[np.ones(len(codes)), rng.normal(size=len(codes))]
    rule = integrator(case.family, response, codes)
    predictor = LinearPredictor("mu", x, ("a", "b"), find_basis(x, 0)[0], offset)
    return rule.over(Problem(response, rule.terms, (predictor,)))


def assert_hessian(likelihood, point, step=1e-5):
    found = likelihood(point, 2, 1)
    differences = oracles.central_difference(lambda at: likelihood(at, 1, 2).gradient, point, step)
    assert_allclose(found.hessian, differences, 1e-5, 1e-4)
    assert_allclose(found.gradient, likelihood(point, 1, 2).gradient, 1e-6, 1e-6)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("sd", [0.1, 2.0])
@pytest.mark.parametrize(
    "case", [COUNTS, ORDERED, Case("cumulative", "probit"), Case("gamma", "log")], ids=str
)
def test_the_hessian_matches_differences_of_the_gradient(case, sd, weighted):
    assert_hessian(likelihood_of(case, sd, weighted), np.r_[0.1, -0.2, sd, case.aux])


@pytest.mark.parametrize(
    ("case", "aux"), [(COUNTS, [3e3]), (COUNTS, [1e9]), (ORDERED, [-90.0, 0.2, 1.5])], ids=str
)
def test_values_and_derivatives_hold_where_the_tuned_sums_decline(case, aux):
    aux = np.array(aux)
    codes, response, eta = draw(case, np.random.default_rng(1), SIZES[:-1], 1.0, aux)
    found = integrator(case.family, response, codes).by_cluster(eta, [1.0], aux).loglik
    given = (given_effect(case, response, codes == c, eta, aux) for c in range(len(found)))
    # The oracle's log-beta function loses digits at a large alpha.
    assert_allclose(found, [oracles.dense_loglik(f, 1.0) for f in given], 0, 1e-6 + 1e-13 * aux[0])
    assert_hessian(likelihood_of(case, 1.0, False, aux), np.r_[0.1, -0.2, 1.0, aux])


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("case", [COUNTS, ORDERED, Case("hurdle_negativebinomial", "log")], ids=str)
def test_so_does_that_of_rows_without_clusters(case, weighted):
    problem = replace(likelihood_of(case, 1.0, weighted).problem, terms=())
    likelihood = RowIntegrator(problem.response, case.family).over(problem)
    assert_hessian(likelihood, np.r_[0.1, -0.2, case.aux])


def test_forty_categories_reach_the_peak_of_a_plain_likelihood():
    rng, g = np.random.default_rng(2), np.arange(60).repeat(8)
    x = rng.normal(size=len(g))
    latent = rng.logistic(0.5 * x + rng.normal(size=60)[g])
    y = np.searchsorted(np.quantile(latent, np.arange(1, 40) / 40), latent)
    frame = pd.DataFrame({"y": y, "x": x, "g": g})
    fit = pmglmm.Model("y ~ x + (1|g)", frame, family="cumulative").fit_ml()
    u = np.linspace(-7, 7, 71)

    def loglik(values):
        eta = values[0] * x + values[1] * u[:, None]
        cuts = np.r_[-np.inf, values[2:], np.inf]
        rows = np.log(special.expit(cuts[y + 1] - eta) - special.expit(cuts[y] - eta))
        terms = rows.reshape(len(u), 60, 8).sum(axis=2) + stats.norm.logpdf(u)[:, None]
        return special.logsumexp(terms, axis=0, b=u[1] - u[0]).sum()

    values, covariance = fit._estimate.values, fit._estimate.covariance
    assert fit.loglik == pytest.approx(loglik(values), abs=1e-4)
    # A short step of h standard errors in any direction loses h² / 2.
    for step in (
        0.01 * stats.ortho_group.rvs(41, random_state=0)[:5] @ np.linalg.cholesky(covariance).T
    ):
        losses = loglik(values) - np.array([loglik(values + step), loglik(values - step)])
        assert_allclose(losses, 0.01**2 / 2, rtol=0.01)
