"""The likelihood from sums per cluster, against the dense covariance of the rows."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pmglmm
from pmglmm.fitting.dispatch import estimate
from pmglmm.fitting.estimate import Options
from pmglmm.inference import intervals
from pmglmm.integration.choice import build_likelihood
from pmglmm.integration.gaussian.profiled_parts import Profiler
from pmglmm.integration.gaussian.sums.likelihoods import LikelihoodFromSums, ProfiledFromSums
from tests.oracles import central_difference

FORMULAS = [
    "y ~ 0 + (1|g)",
    "y ~ x + (x + z|g)",
    "y ~ x + z + (x|h) + (x + z||g) + (1|k)",
    "y ~ x + (1|k) + (0 + x|g) + (z|h) + (1|g)",
    "y ~ x + cs(x + z|h) + (1|g)",
]


def frame(seed=0):
    """Some clusters have fewer rows than effects."""
    rng, n = np.random.default_rng(seed), 240
    factors = {
        name: rng.integers(size, size=n) for name, size in {"g": 37, "h": 18, "k": 4}.items()
    }
    x, z, y = rng.standard_normal((3, n))
    return pd.DataFrame({"x": 3 + 2 * x, "z": z, "y": y + np.sin(factors["h"]), **factors})


def dense_loglik(problem, point):
    n_coef, covariance = len(problem.coef_names), point[-1] ** 2 * np.eye(problem.n_rows)
    scale = point[n_coef:-1]
    for term in problem.terms:
        own, scale = np.split(scale, [term.covariance.n_scale])
        loaded = term.columns @ term.covariance.cholesky(own)
        covariance += loaded @ loaded.T * (term.codes[:, None] == term.codes)
    mean = problem.basis.apply(problem.x) @ point[:n_coef]
    return stats.multivariate_normal.logpdf(problem.response.y, mean, covariance)


@pytest.mark.parametrize("formula", FORMULAS)
def test_the_whole_likelihood_and_its_derivatives(formula):
    model = pmglmm.Model(formula, frame(), family="gaussian")
    problem = model._design.problem
    likelihood = build_likelihood(problem, model._family, "auto")
    assert isinstance(likelihood, LikelihoodFromSums)
    size = len(problem.coef_names) + sum(term.covariance.n_scale for term in problem.terms)
    point = np.append(np.random.default_rng(1).normal(0, 0.6, size), 1.7)
    assert likelihood(np.full(size + 1, 1e200), 2).value == -np.inf  # and leaves no trace
    value, gradient, hessian, _ = likelihood(point, 2)
    assert value == pytest.approx(dense_loglik(problem, point), abs=1e-9)
    differenced = central_difference(lambda at: likelihood(at, 0).value, point, 1e-5)
    np.testing.assert_allclose(gradient, differenced, atol=1e-5)
    differenced = central_difference(lambda at: likelihood(at, 1).gradient, point, 1e-5)
    np.testing.assert_allclose(hessian, differenced, atol=1e-5)


@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize("formula", FORMULAS)
def test_the_profiled_hessian(formula, reml):
    weights = np.random.default_rng(2).uniform(0.2, 3, 240)
    problem = pmglmm.Model(formula, frame(), family="gaussian", weights=weights)._design.problem
    profiled = Profiler(reml)(problem)
    assert isinstance(profiled, ProfiledFromSums)
    scale = np.random.default_rng(1).normal(0, 0.6, sum(len(t.gauge) for t in problem.terms))
    differenced = central_difference(lambda at: profiled.evaluate(at, 1).gradient, scale, 1e-5)
    np.testing.assert_allclose(profiled.evaluate(scale, 2).hessian, differenced, atol=1e-5)


@pytest.mark.parametrize("ratio", [1e2, 1e5])
def test_effects_far_larger_than_the_noise_lose_no_digits(ratio):
    """In a balanced design, REML gives the estimates of the analysis of variance."""
    rng = np.random.default_rng(3)
    y = ratio * (rng.standard_normal((12, 1)) + rng.standard_normal(7)) + rng.normal(size=(12, 7))
    g, h = np.indices(y.shape).reshape(2, -1)
    data = pd.DataFrame({"y": y.ravel(), "g": g, "h": h})
    fit = pmglmm.Model("y ~ 1 + (1|g) + (1|h)", data, family="gaussian").fit_ml(reml=True)
    left = y - y.mean(axis=0) - y.mean(axis=1, keepdims=True) + y.mean()
    noise = np.sum(left**2) / (11 * 6)
    variances = [y.mean(axis=1).var(ddof=1) - noise / 7, y.mean(axis=0).var(ddof=1) - noise / 12]
    np.testing.assert_allclose([*fit.sd, *fit.aux], np.sqrt([*variances, noise]), rtol=1e-4)


def test_large_crossed_clusters_keep_the_digits_of_the_errors():
    """A mean square has a χ² distribution, which gives the error of the sd."""
    rng = np.random.default_rng(3)
    y = rng.normal(size=(12, 1, 1)) + rng.normal(0, 200, (5, 1)) + rng.normal(size=(12, 5, 1000))
    g, h, _ = np.indices(y.shape).reshape(3, -1)
    data, label = {"y": y.ravel(), "g": g, "h": h}, "sd[Intercept|h]"
    model = pmglmm.Model("y ~ 1 + (1|g) + (1|h)", data, family="gaussian")
    fit, sd = model.fit_ml(reml=True), y.mean(axis=(0, 2)).std(ddof=1)
    assert fit.cov.loc[label, label] == pytest.approx(sd**2 / (2 * 4), rel=0.01)
    assert fit.table["df"].iloc[0] == pytest.approx(4, rel=0.01)
    likelihood = build_likelihood(model._design.problem, model._family, "auto")
    assert not isinstance(likelihood, LikelihoodFromSums)


def test_refits_that_share_a_design_are_those_made_afresh():
    model = pmglmm.Model("y ~ x + (z|h) + (1|g)", frame(), family="gaussian")
    problem, options, shared = model._design.problem, Options(reml=True), {}
    for seed in range(3):
        response = replace(problem.response, y=frame(seed)["y"].to_numpy())
        new = (replace(problem, response=response), model._family, options)
        again, afresh = estimate(*new, shared=shared), estimate(*new)
        np.testing.assert_array_equal(again.values, afresh.values)
        np.testing.assert_array_equal(again.covariance, afresh.covariance)


def test_a_long_profile_shows_a_bar(capsys, monkeypatch):
    monkeypatch.setenv("FORCE_COLOR", "1")  # the bar is drawn only on a terminal
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr("rich._console", None)
    fit = pmglmm.Model("y ~ x + (1|h)", frame(), family="gaussian").fit_ml()
    monkeypatch.setattr(intervals, "PATIENCE", np.inf)
    fit.confint()
    monkeypatch.setattr(intervals, "PATIENCE", 0.0)
    fit.confint(progressbar=False)
    assert not capsys.readouterr().out
    fit.confint()
    assert "2/2" in capsys.readouterr().out
