import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import pmglmm
from pmglmm.core.problem import Response
from pmglmm.datasets import load
from pmglmm.families import get_family
from pmglmm.integration.gaussian.integrator import GaussianIntegrator
from pmglmm.integration.laplace.expansions import EXPANSIONS
from pmglmm.integration.laplace.importance import importance_loglik
from pmglmm.integration.laplace.integrator import LaplaceIntegrator
from tests import oracles
from tests.integration.laplace import dense

MATING, NO_AUX = "mate ~ wsf * wsm + (1|female) + (1|male)", np.empty(0)


@pytest.fixture(scope="module")
def summer():
    return pmglmm.Model(MATING, load("salamander_summer"), family="bernoulli")


def draw_effects(integrator, eta, scale, aux, rng, n_draws):
    u = integrator.conditional(eta, scale, aux).draw(rng, n_draws)
    return integrator.structure.effects(scale, u)


def integrator_of(model):
    problem = model._design.problem
    return LaplaceIntegrator(problem.response, problem.terms, model._family)


@pytest.mark.parametrize(
    ("approximation", "values", "loglik"),  # Hunt (2003), table 5.4
    [
        (None, [1.335, -2.940, -0.422, 3.181, 1.255, 0.269], -66.441),
        ("fourth_order", [1.330, -2.935, -0.436, 3.196, 1.259, 0.344], -66.319),
    ],
)
def test_hunts_table(summer, approximation, values, loglik):
    fit = summer.fit_ml(approximation=approximation)
    np.testing.assert_allclose([*fit.coef, *fit.sd, fit.loglik], [*values, loglik], atol=1e-3)


def test_the_complete_correction_is_near_the_exact_likelihood(summer):
    fit, rng = summer.fit_ml(approximation="complete"), np.random.default_rng(0)
    eta = summer._design.problem.eta(fit.coef.to_numpy())
    exact = importance_loglik(integrator_of(summer), eta, fit.sd.to_numpy(), NO_AUX, rng)
    assert abs(fit.loglik - exact.loglik) < 0.05 < abs(exact.laplace - exact.loglik)
    assert exact.se < 0.015
    assert exact.pareto_k < 0.7
    assert "complete" in fit.integration


def small_clusters():
    codes, y, _, eta = oracles.simulate(np.random.default_rng(0), "poisson", "log", [3, 4, 6], 0.4)
    frame = pd.DataFrame({"y": y, "g": codes, "o": eta, "n": np.arange(13) % 3 + 1.0})
    model = pmglmm.Model("y ~ 1 + offset(o) + (1|g)", frame, family="poisson", weights="n")
    parts = [frame[codes == c] for c in range(3)]
    given = [oracles.conditional("log", p.y.values, p.o.values, None, p.n.values) for p in parts]
    return model, eta, given


@pytest.mark.parametrize("name", ["complete", "solomon_cox"])
def test_a_series_errs_by_the_sixth_power_of_a_small_sd(name):
    model, _, given = small_clusters()
    series = EXPANSIONS[name](integrator_of(model), model._design.problem)
    errors = [
        series(np.array([0.0, sd]), 0).value - sum(oracles.dense_loglik(g, sd) for g in given)
        for sd in (0.02, 0.04)
    ]
    assert abs(errors[1] / errors[0]) > 2**5.5


def test_solomon_cox_fits_small_variances_and_refuses_large_ones(summer):
    rng = np.random.default_rng(1)
    a, b = np.divmod(np.arange(1200), 30)
    eta = rng.normal(0, 0.25, 40)[a] + rng.normal(0, 0.25, 30)[b]
    frame = pd.DataFrame({"y": rng.binomial(1, special.expit(eta)), "a": a, "b": b})
    model = pmglmm.Model("y ~ 1 + (1|a) + (1|b)", frame, family="bernoulli")
    found, laplace = model.fit_ml(approximation="solomon_cox"), model.fit_ml()
    np.testing.assert_allclose(found.sd, laplace.sd, atol=0.02)
    with pytest.raises(ValueError, match="no maximum"):
        summer.fit_ml(approximation="solomon_cox")


def test_the_joint_mode_is_the_fixed_point_of_the_em_type_update():
    model = pmglmm.Model(MATING, load("salamander"), family="bernoulli")
    fit, problem = model.fit_ml(approximation="joint_mode"), model._design.problem
    z, factor = dense.matrices(problem.terms, fit.sd)
    design, joint = np.c_[problem.x, z], np.zeros(124)
    penalty = np.diag(np.r_[np.zeros(4), factor.diagonal() ** -2])
    for _ in range(12):
        mean = special.expit(design @ joint)
        covariance = np.linalg.inv(design.T * (mean * (1 - mean)) @ design + penalty)
        joint += covariance @ (design.T @ (problem.response.y - mean) - penalty @ joint)
    updated = (joint**2 + covariance.diagonal())[4:].reshape(2, 60).mean(axis=1)
    np.testing.assert_allclose(fit.coef, joint[:4], atol=1e-6)
    np.testing.assert_allclose(fit.coef_cov, covariance[:4, :4], atol=1e-6)
    np.testing.assert_allclose(fit.sd**2, updated, atol=1e-6)


def test_what_is_not_served_is_refused():
    frame = pd.DataFrame({"y": np.arange(6000) % 7 % 2, "a": np.arange(6000) // 60})
    frame["b"] = frame.index % 60
    with pytest.raises(ValueError, match="pairs of rows"):
        pmglmm.Model("y ~ (1|a) + (1|b)", frame, family="bernoulli").fit_ml(
            approximation="complete"
        )
    with pytest.raises(ValueError, match='needs mixing="normal"'):
        pmglmm.Model("y ~ (1|a)", frame, family="bernoulli", mixing="logistic").fit_ml(
            approximation="complete"
        )
    with pytest.raises(ValueError, match="parameters of its own"):
        pmglmm.Model("y ~ (1|a)", frame, family="gaussian", link="log").fit_ml(
            approximation="joint_mode"
        )


def test_importance_sampling_and_draws_match_a_dense_grid():
    y, eta, rng = np.array([0.0, 0, 0, 1, 0, 0]), np.linspace(-1, 1, 6), np.random.default_rng(0)
    codes, weights, scale = np.arange(6) // 3, np.array([1.0, 2, 0, 1, 1, 3]), np.array([3.0])
    terms = (dense.term("g", codes),)
    integrator = LaplaceIntegrator(Response(y, None, weights), terms, get_family("bernoulli"))
    given = [
        oracles.conditional("logit", y[m], eta[m], None, weights[m])
        for m in (codes == 0, codes == 1)
    ]
    found = importance_loglik(integrator, eta, scale, NO_AUX, rng, n_draws=20_000)
    exact = sum(oracles.dense_loglik(g, 3.0) for g in given)
    assert abs(found.loglik - exact) < 3 * found.se < abs(found.laplace - exact)
    (draws,) = draw_effects(integrator, eta, scale, NO_AUX, rng, n_draws=2000)
    for cluster, g in enumerate(given):
        grid, terms = oracles.dense_grid(g, 3.0)
        uniform = np.interp(draws[:, cluster, 0], grid, np.cumsum(special.softmax(terms)))
        assert stats.kstest(uniform, "uniform").pvalue > 0.01


def test_gaussian_draws_have_the_joint_conditional_distribution():
    rng = np.random.default_rng(0)
    terms, y = dense.designs(rng)["crossed slopes"], rng.normal(size=90)
    scale = rng.normal(0.5, 0.3, dense.n_scale(terms))
    integrator = GaussianIntegrator(Response(y), terms, get_family("gaussian"))
    draws = draw_effects(integrator, np.zeros(90), scale, np.ones(1), rng, n_draws=3000)
    z, factor = dense.matrices(terms, scale)
    precision = np.linalg.inv(factor @ factor.T) + z.T @ z
    errors = np.hstack([d.reshape(3000, -1) for d in draws]) - np.linalg.solve(precision, z.T @ y)
    white = errors @ np.linalg.cholesky(precision)
    np.testing.assert_allclose(white.T @ white / 3000, np.eye(len(precision)), atol=0.1)


def test_a_failed_climb_starts_again_from_the_joint_mode(monkeypatch):
    ticks = pmglmm.datasets.load("grouseticks")
    model = pmglmm.Model("ticks ~ height + (1|brood)", ticks, family="poisson")
    usual = model.fit_ml()
    hopeless = np.array([0.0, 0.0, 1e60])  # an sd at which there is no likelihood
    monkeypatch.setattr(
        "pmglmm.fitting.marginal.first_point",
        lambda objective: objective.coordinates.free(hopeless),
    )
    again = model.fit_ml()
    assert again.converged
    assert again.loglik == pytest.approx(usual.loglik, abs=1e-6)
