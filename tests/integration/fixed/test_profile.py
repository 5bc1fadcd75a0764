"""The profile of each cluster, against a scalar optimiser and finite differences."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

from pmglmm.compiler import aligned
from pmglmm.core.problem import ClusterTerm, Response
from pmglmm.families import get_family
from pmglmm.integration.fixed.integrator import ProfileIntegrator
from pmglmm.integration.fixed.kernels import by_cluster

NO_SCALE = np.empty(0)
DENSITIES = {
    ("binomial", "logit"): lambda y, n, eta, aux: stats.binom.logpmf(y, n, stats.logistic.cdf(eta)),
    ("binomial", "probit"): lambda y, n, eta, aux: stats.binom.logpmf(y, n, stats.norm.cdf(eta)),
    ("poisson", "log"): lambda y, n, eta, aux: stats.poisson.logpmf(y, np.exp(eta)),
    ("gaussian", "identity"): lambda y, n, eta, aux: stats.norm.logpdf(y, eta, aux[0]),
}


def example(name, link):
    rng, family = np.random.default_rng(1), get_family(name, link)
    codes = rng.permutation(np.repeat(np.arange(19), [*rng.integers(1, 6, 18), 250]))
    eta, aux = rng.normal(-0.5, 0.7, len(codes)), np.full(len(family.aux_labels), 0.8)
    trials = rng.integers(1, 3, len(codes)).astype(float) if name == "binomial" else None
    y = family.sample(rng, eta, aux, **Response(eta, {"trials": trials}).columns).astype(float)
    response = Response(y, {"trials": trials}, rng.uniform(0.5, 2, len(y)))
    return ProfileIntegrator(response, ClusterTerm("g", codes, pd.RangeIndex(19)), family), eta, aux


@pytest.mark.parametrize(("name", "link"), DENSITIES)
def test_each_cluster_is_at_its_maximum(name, link):
    integrator, eta, aux = example(name, link)
    response, found = integrator.response, integrator.by_cluster(eta, NO_SCALE, aux)
    intercepts = integrator.intercepts(eta, aux).value
    for c, intercept in enumerate(intercepts):
        rows = integrator.codes == c
        y, n = (
            response.y[rows],
            1 if response.column("trials") is None else response.column("trials")[rows],
        )

        def loss(a, rows=rows, y=y, n=n):
            return -response.weights[rows] @ DENSITIES[name, link](y, n, eta[rows] + a, aux)

        if np.isinf(intercept):
            assert found.loglik[c] == 0 == pytest.approx(loss(np.sign(intercept) * 40), abs=1e-12)
        else:
            best = optimize.minimize_scalar(loss, (-0.5, 0.5))
            assert found.loglik[c] == pytest.approx(-best.fun, abs=1e-10)
            assert intercept == pytest.approx(best.x, abs=1e-6)


@pytest.mark.parametrize(("name", "link"), DENSITIES)
def test_gradient_matches_differences(name, link):
    integrator, eta, aux = example(name, link)
    rng, h = np.random.default_rng(2), 1e-5
    d_eta, d_aux = rng.normal(size=len(eta)), rng.normal(size=len(aux))
    up, down = (
        integrator.by_cluster(eta + s * d_eta, NO_SCALE, aux + s * d_aux, order=0).loglik
        for s in (h, -h)
    )
    found = integrator.by_cluster(eta, NO_SCALE, aux)
    slope = np.bincount(integrator.codes, found.d_eta * d_eta) + found.d_aux @ d_aux
    assert slope == pytest.approx((up - down) / (2 * h), abs=1e-6)
    assert found.d_scale.shape == (19, 0)


@pytest.mark.parametrize(("name", "link"), DENSITIES)
def test_a_shift_of_a_whole_cluster_changes_nothing(name, link):
    integrator, eta, aux = example(name, link)
    shift = np.random.default_rng(3).normal(0, 2000, 19)[integrator.codes]
    here, there = (integrator.by_cluster(e, NO_SCALE, aux) for e in (eta, eta + shift))
    assert there.loglik == pytest.approx(here.loglik, abs=1e-8)
    assert there.d_eta == pytest.approx(here.d_eta, abs=1e-8)


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf, 1e300])
def test_a_wild_predictor_spoils_only_its_own_cluster(bad):
    integrator, eta, aux = example("binomial", "logit")
    before = integrator.by_cluster(eta, NO_SCALE, aux).loglik
    eta[0] = bad
    found, others = integrator.by_cluster(eta, NO_SCALE, aux), np.arange(19) != integrator.codes[0]
    assert found.loglik[others] == pytest.approx(before[others], abs=1e-10)
    assert not np.isnan(found.loglik).any()
    assert np.isfinite(found.d_eta).all()


def test_the_native_call_gives_the_same():
    integrator, eta, aux = example("gaussian", "identity")
    native, expected = integrator.native(), integrator.by_cluster(eta, NO_SCALE, aux)
    found = [np.empty_like(part) for part in expected[:4]]
    by_cluster(native.words, eta, NO_SCALE, 0, aux, aligned(native.scratch), *found)
    for ours, theirs in zip(found, expected, strict=False):
        assert np.array_equal(ours, theirs)
