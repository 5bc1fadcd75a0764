"""Draws of intercepts, and leave-one-row-out densities, at fixed parameters."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from pmglmm.bayes.posteriors.tally import Tally
from pmglmm.core.problem import ClusterTerm, Response
from pmglmm.families import get_family
from pmglmm.integration.choice import build_integrator
from pmglmm.integration.effects import left_out
from pmglmm.integration.effects.recovery import Recovery
from pmglmm.integration.laplace.importance import importance_loglik
from tests import oracles

NO_AUX = np.empty(0)


def term_of(codes, **options):
    return ClusterTerm("g", codes, pd.RangeIndex(codes.max() + 1), **options)


def draws_of_copies(family, y, eta, sd, mixing="normal", aux=NO_AUX, copies=20_000, calls=1):
    codes = np.arange(copies).repeat(len(y))
    recovery = Recovery(Response(np.tile(y, copies)), (term_of(codes, mixing=mixing),), family)
    sampler = recovery.sampler(np.random.default_rng(0))
    draws = [sampler(np.tile(eta, copies), np.array([sd]), aux)[0] for _ in range(calls)]
    assert not recovery.in_doubt
    return np.ravel(draws)


def assert_follows(draws, given, sd, mixing="normal"):
    effect, log_term = oracles.dense_grid(given, sd, mixing, n=20_001)
    share = special.softmax(log_term)
    uniform = np.interp(draws, effect, np.cumsum(share) - share / 2)
    assert stats.kstest(uniform, "uniform").pvalue > 1e-4
    for tail in (uniform < 0.005, uniform > 0.995):
        assert stats.binomtest(int(tail.sum()), len(draws), 0.005).pvalue > 1e-4
    assert len(np.unique(draws)) == len(draws)


@pytest.mark.parametrize("mixing", ["normal", "logistic", "cauchy"])
@pytest.mark.parametrize("sd", [0.05, 2.0, 12.0])
@pytest.mark.parametrize(
    ("family", "link", "y"),
    [
        ("bernoulli", "logit", [0, 0, 0]),
        ("bernoulli", "logit", [1, 0, 1]),
        ("bernoulli", "cloglog", [1, 1, 1]),
        ("poisson", "log", [0, 0, 0]),
        ("poisson", "log", [7, 2, 3]),
    ],
)
def test_intercepts_follow_a_dense_grid(family, link, y, sd, mixing):
    y, eta = np.array(y, float), np.array([0.4, -1.0, 0.1])
    draws = draws_of_copies(get_family(family, link), y, eta, sd, mixing)
    assert_follows(draws, oracles.conditional(link, y, eta), sd, mixing)


def test_both_peaks_of_an_outlier_are_drawn():
    y, eta = np.array([8.0]), np.array([-0.4])
    draws = draws_of_copies(get_family("poisson"), y, eta, 0.0002, "cauchy")
    assert 0.05 < np.mean(draws > 1) < 0.95
    assert_follows(draws, oracles.conditional("log", y, eta), 0.0002, "cauchy")


def test_a_likelihood_that_is_not_log_concave():
    y, eta, psi = np.zeros(2), np.array([2.0, 2.5]), 0.7

    def given(effect):
        return np.log1p(psi * np.expm1(-np.exp(np.minimum(eta + np.c_[effect], 50)))).sum(axis=1)

    draws = draws_of_copies(get_family("zero_inflated_poisson"), y, eta, 2.0, aux=np.array([psi]))
    assert_follows(draws, given, 2.0)


def test_a_cluster_with_a_tile_to_itself():
    _, y, _, eta = oracles.simulate(np.random.default_rng(1), "bernoulli", "logit", [250], 1.0)
    draws = draws_of_copies(get_family("bernoulli"), y, eta, 1.0, copies=100, calls=40)
    assert_follows(draws, oracles.conditional("logit", y, eta), 1.0)


def test_ragged_weighted_clusters_with_their_own_sd():
    rng, sizes = np.random.default_rng(2), [1, 2, 3, 5, 9, 30]
    codes, y, trials, eta = oracles.simulate(rng, "binomial", "probit", sizes, 1.0)
    weights, sd = rng.uniform(0.2, 2, len(y)), np.array([0.0, 0.3, 5.0, 1.0, 2.0, 0.7])
    family = get_family("binomial", "probit")
    sampler = Recovery(Response(y, {"trials": trials}, weights), (term_of(codes),), family).sampler(
        rng
    )
    draws = np.array([sampler(eta, sd[:, None], NO_AUX)[0][:, 0] for _ in range(2000)])
    assert not draws[:, 0].any()
    for c in range(1, len(sizes)):
        own = (part[codes == c] for part in (y, eta, trials, weights))
        assert_follows(draws[:, c], oracles.conditional("probit", *own), sd[c])


@pytest.mark.parametrize("family", ["bernoulli", "poisson"])
def test_wild_values_give_draws_or_raise(family):
    rng = np.random.default_rng(3)
    codes, y, _, eta = oracles.simulate(rng, family, "logit", [3] * 20, 1.0)
    sampler = Recovery(Response(y), (term_of(codes),), get_family(family)).sampler(rng)
    for shift in (-300.0, 0.0, 300.0):
        for sd in (0.0, 1e-12, 4.0, 1e6):
            assert np.isfinite(sampler(eta + shift, np.array([sd]), NO_AUX)[0]).all()
    for shift, sd in ((np.nan, 1.0), (0.0, np.nan), (0.0, -1.0)):
        with pytest.raises(ValueError, match="has no likelihood"):
            sampler(eta + shift, np.array([sd]), NO_AUX)


@pytest.mark.parametrize("kind", ["normal", "lognormal", "standard_cauchy"])
def test_a_tally_agrees_with_all_the_draws(kind):
    draws = 1e6 + getattr(np.random.default_rng(0), kind)(size=(4000, 50))
    draws[:, 0], tally = 2.0, Tally(len(draws))
    for values in draws:
        tally.add(values)
    mean, sd, lower, upper = tally.summarize(0.9)
    np.testing.assert_allclose([mean, sd], [draws.mean(axis=0), draws.std(axis=0)], rtol=1e-9)
    assert lower[0] == upper[0] == 2.0
    for limit, p in ((lower, 0.05), (upper, 0.95)):
        # Less than the Monte Carlo error of that share, which is 0.0034.
        assert np.sqrt(np.mean(((draws < limit).mean(axis=0)[1:] - p) ** 2)) < 0.0025


def by_row(integrator, *point):
    out = np.full(len(integrator.codes), np.nan)
    for rows, function in left_out.row_densities(integrator):
        out[rows] = function(*point).loglik
    return out


def test_a_row_that_carries_its_cluster_is_left_out_exactly(monkeypatch):
    monkeypatch.setattr(left_out, "MOST_COPIED_ROWS", 7)
    codes, sd = np.array([0, 1, 0, 2, 1, 1, 0]), np.array([2.0, 0.5, 1.0])
    y, eta = np.array([5000.0, 2, 0, 3, 0, 1, 0]), np.array([7.0, 0, -5, 1, 0.3, 0, -6])
    integrator = build_integrator(Response(y), (term_of(codes),), get_family("poisson"), "auto")

    def loglik(rows, c):
        return oracles.dense_loglik(oracles.conditional("log", y[rows], eta[rows]), sd[c])

    others = ~np.eye(len(y), dtype=bool)
    exact = [
        loglik(codes == c, c) - loglik((codes == c) & others[i], c) for i, c in enumerate(codes)
    ]
    np.testing.assert_allclose(by_row(integrator, eta, sd[:, None], NO_AUX), exact, atol=1e-5)


def structure(kind, rng, n=48):
    outer = np.arange(n) // 8
    if kind == "slopes":
        z = np.c_[np.ones(n), rng.normal(size=n)]
        return (term_of(outer, z=z, names=("a", "b")),), np.array([0.8, 0.3, 0.5])
    inner = np.minimum(np.arange(n), 44) // 2 if kind == "nested" else np.arange(n) % 8
    return (term_of(inner), replace(term_of(outer), factor="h")), np.array([0.8, 0.6])


@pytest.mark.parametrize("kind", ["slopes", "nested", "crossed"])
def test_leaving_a_row_out_equals_giving_it_no_weight(kind):
    rng, family = np.random.default_rng(4), get_family("poisson")
    terms, scale = structure(kind, rng)
    y, point = rng.poisson(3, 48).astype(float), (rng.normal(1, 0.3, 48), scale, NO_AUX)

    def total(weights):
        integrator = build_integrator(Response(y, None, weights), terms, family, "auto")
        if kind == "crossed":
            return importance_loglik(integrator, *point, np.random.default_rng(0)).loglik
        return integrator.by_cluster(*point).loglik.sum()

    found = by_row(build_integrator(Response(y), terms, family, "auto"), *point)
    exact = [total(None) - total(1.0 * (np.arange(48) != i)) for i in range(0, 48, 5)]
    np.testing.assert_allclose(found[::5], exact, atol=0.02 if kind == "crossed" else 1e-4)


def test_a_gaussian_row_is_left_out_exactly():
    rng = np.random.default_rng(5)
    terms, scale = structure("crossed", rng)
    y, eta = rng.normal(size=(2, 48))
    same = [term.codes[:, None] == term.codes for term in terms]
    precision = np.linalg.inv(np.tensordot(scale**2, same, 1) + 0.01 * np.eye(48))
    sd = precision.diagonal() ** -0.5
    integrator = build_integrator(Response(y), terms, get_family("gaussian"), "auto")
    exact = stats.norm.logpdf(precision @ (y - eta) * sd**2, 0, sd)
    np.testing.assert_allclose(by_row(integrator, eta, scale, np.array([0.1])), exact, atol=1e-5)
