"""Draws of two effects, against their density on a dense grid."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats

import pmglmm
from pmglmm.core.problem import ClusterTerm, Response
from pmglmm.families import get_family
from pmglmm.integration.effects.recovery import Recovery

AXIS = np.linspace(-6, 6, 601)
A, B = np.meshgrid(AXIS, AXIS, indexing="ij")


def assert_follow(draws, loglik):
    """`draws` are of standard effects, (n, 2), and `loglik` is on the grid."""
    mass = special.softmax(loglik - (A * A + B * B) / 2)
    for values, share in zip(draws.T, (mass.sum(axis=1), mass.sum(axis=0)), strict=True):
        uniform = np.interp(values, AXIS, np.cumsum(share) - share / 2)
        assert stats.kstest(uniform, "uniform").pvalue > 1e-4
        for tail in (uniform < 0.005, uniform > 0.995):
            assert stats.binomtest(int(tail.sum()), len(values), 0.005).pvalue > 1e-4
    product = draws.prod(axis=1)
    assert product.mean() == pytest.approx((mass * A * B).sum(), abs=4 * stats.sem(product))


@pytest.mark.parametrize("sd", [0.5, 3.0, 10.0])
@pytest.mark.parametrize("y", [[0, 0, 0, 0], [0, 1, 1, 0], [0, 0, 1, 1]])
def test_binary_clusters_with_slopes(y, sd):
    n, x = 8000, np.array([-1.0, -0.3, 0.4, 1.2])
    z, codes = np.tile(np.c_[np.ones(4), x], (n, 1)), np.arange(n).repeat(4)
    term = ClusterTerm("g", codes, pd.RangeIndex(n), z=z, names=("a", "b"))
    recovery = Recovery(Response(np.tile(y, n) * 1.0), (term,), get_family("bernoulli"))
    sampler = recovery.sampler(np.random.default_rng(0))
    (draws,) = sampler(np.full(4 * n, 0.3), np.array([sd, 0.0, sd]), np.empty(0))
    eta = 0.3 + sd * (A[..., None] + B[..., None] * x)
    assert_follow(draws / sd, special.log_expit((2 * np.array(y) - 1) * eta).sum(axis=-1))
    assert not recovery.in_doubt


@pytest.mark.one_stack
@pytest.mark.stack
def test_two_peaks_and_a_funnel():
    y = np.array([1.3, 1.5, 1.35])
    with pm.Model():
        a, b = pm.Normal("a", shape=(40, 1)), pm.Normal("b", shape=(40, 1))
        pm.Normal("y", (a + 0.3) ** 2, np.exp(0.5 * b - 1), observed=np.tile(y, (40, 1)))
        found = pmglmm.sample(100, chains=2, random_seed=0, progressbar=False)["posterior"]
    draws = np.c_[found["a"].values.ravel(), found["b"].values.ravel()]
    rows = stats.norm.logpdf(y[:, None, None], (A + 0.3) ** 2, np.exp(0.5 * B - 1))
    assert_follow(draws, rows.sum(axis=0))
