"""Funnels that stay in a model once its largest factor is integrated out, or within an integral."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pmglmm
from tests.bayes.sample.models import ERRORS, QUIET, SCORES, account, mcse

pytestmark = [pytest.mark.stack, pytest.mark.filterwarnings("error::pmglmm.ConvergenceWarning")]


def assert_mean(draws, expected):
    assert draws.mean() == pytest.approx(expected, abs=4 * mcse(draws))


def test_a_centred_outer_factor_and_a_new_cluster():
    district = np.arange(8) % 3
    with pm.Model():
        sd = pm.HalfNormal("sd", 5)
        outer = pm.Normal("outer", 4, sd, shape=3, initval=np.ones(3))
        pm.Normal("y", pm.Normal("inner", outer[district], 2), ERRORS, observed=SCORES)
        pm.Normal("new", 4, sd)
        idata = pmglmm.sample(2000, idata_kwargs={"log_likelihood": True}, **QUIET)
    assert "pm.sample" not in account(idata)
    assert idata["log_likelihood"]["y"].shape == (2, 2000, 8)
    grid, same = np.arange(0.05, 25, 0.1), district[:, None] == district
    covariances = [s**2 * same + np.diag(4 + ERRORS**2) for s in grid]
    weights = [stats.multivariate_normal.pdf(SCORES - 4, cov=cov) for cov in covariances]
    weights *= stats.halfnorm.pdf(grid, 0, 5)
    first = 4 + grid**2 * (np.linalg.solve(covariances, SCORES - 4) @ same[0])
    draws = idata["posterior"]
    assert_mean(draws["sd"].values, np.average(grid, weights=weights))
    assert_mean(draws["outer"].values[..., 0], np.average(first, weights=weights))
    assert_mean((draws["new"].values - 4) ** 2, np.average(grid**2, weights=weights))


@pytest.mark.parametrize("n", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_a_cholesky_factor_of_which_the_data_say_nothing_keeps_its_prior(n):
    with pm.Model():
        chol, _, _ = pm.LKJCholeskyCov("c", n=n, eta=2, sd_dist=pm.Exponential.dist(1))
        effects = pm.Normal("z", shape=(8, n)) @ chol.T
        pm.Normal("y", effects[:, 0] + effects[:, -1] * ERRORS, 1e4, observed=SCORES)
        idata = pmglmm.sample(2000, **QUIET)
    assert "pm.sample" not in account(idata)
    draws = idata["posterior"]
    for k in range(n):
        assert_mean(draws["c_stds"].values[..., k], 1)
    for k in range(n - 1):  # a correlation is beta on (-1, 1), with both shapes eta - 1 + n / 2
        assert_mean(draws["c_corr"].values[..., -1, k] ** 2, 1 / (n + 3))


@pytest.mark.one_stack
@pytest.mark.filterwarnings("error::pmglmm.AccuracyWarning")
def test_a_scale_for_each_cluster_stays_if_its_integral_is_in_doubt():
    y = SCORES[:4] / 4
    with pm.Model():
        scale = pm.HalfCauchy("scale", 1, shape=4)
        pm.Normal("y", pm.Normal("z", shape=4) * scale, pm.LogNormal("s", 0, 0.01), observed=y)
        idata = pmglmm.sample(2000, **QUIET)
    assert account(idata).startswith('Integrated out "z" (4 clusters)')
    grid = np.tan(np.linspace(0, np.pi / 2, 4001)[1::2])  # even in the prior's quantiles
    expected = np.average(np.log(grid), weights=stats.norm.pdf(y[1], 0, np.hypot(grid, 1)))
    assert_mean(np.log(idata["posterior"]["scale"].values[..., 1]), expected)


@pytest.mark.one_stack
def test_integrals_with_cliffs_are_left_to_pymc(monkeypatch):
    monkeypatch.setattr(pm, "sample", lambda *_, model, **__: [x.name for x in model.free_RVs])
    with pm.Model():
        u = pm.Normal("u", pm.Normal("mean", 1), 1, shape=8, initval=np.ones(8))
        pm.Potential("positive", pt.switch(u > 0, 0, -np.inf))
        pm.Normal("y", u, observed=SCORES / 9)
        assert pmglmm.sample(**QUIET) == ["mean", "u"]
