"""The workflow after `marginalize`: the user's variables come back, and PyMC's functions work."""

import arviz as az
import cloudpickle
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from scipy import stats
from scipy.special import softmax

import pmglmm
from pmglmm.bayes.compat import inference_data
from tests.bayes.marginalize.support import (
    BINARY,
    COUNT,
    POSITIVE,
    REAL,
    G,
    N,
    X,
    grid_joint,
    grid_loglik,
    marginal_loglik,
    robust,
    unit,
)  # fmt: skip
from tests.bayes.models import interpreted  # noqa: F401

pytestmark = pytest.mark.stack
CHILDREN = list("abcdefg")  # the last has no rows
QUIET = {"progressbar": False, "random_seed": 1}
RESPONSES = {
    "built-in": lambda mean: pm.Bernoulli("y", logit_p=mean, observed=BINARY, dims="row"),
    "any": lambda mean: pm.Logistic("y", mean, observed=REAL, dims="row"),
    "potential": lambda mean: pm.Potential("y", pm.logp(pm.Logistic.dist(mean), REAL)),
}


def posterior(n_draws=2000, **values):
    """Every draw is the same, so the effects' draws follow one conditional distribution."""
    draws = {k: (("chain", "draw"), np.full((2, n_draws // 2), x)) for k, x in values.items()}
    coords = {"chain": [0, 1], "draw": np.arange(n_draws // 2)}
    return inference_data(posterior=xr.Dataset(draws, coords))


def latent_model(response, mixing=pm.Normal):
    with pm.Model(coords={"child": CHILDREN, "row": range(len(G))}) as model:
        u = mixing("u", pm.Normal("a"), 0.9, dims="child")
        effect = pm.Deterministic("effect", -pm.Normal("b") * u, dims="child")
        RESPONSES[response](pm.Deterministic("mean", effect[G] + pm.Data("x", X)))
    return model


@pytest.mark.parametrize(
    ("response", "mixing"),
    [
        ("built-in", pm.Normal),
        ("built-in", pm.Logistic),
        ("any", pm.Gumbel),
        ("potential", pm.Normal),
    ],
)
def test_restored_variables_follow_their_conditional_distribution(response, mixing):
    model, idata = latent_model(response, mixing), posterior(a=0.4, b=1.2)
    marginal = pmglmm.marginalize(model)
    draws = pmglmm.recover_effects(idata, model=marginal, **QUIET).posterior
    assert ("y_effect" in draws) == (response == "built-in")
    assert draws["u"].dims == draws["effect"].dims == ("chain", "draw", "child")
    assert draws["child"].values.tolist() == CHILDREN
    np.testing.assert_allclose(draws["effect"], -1.2 * draws["u"])
    np.testing.assert_allclose(draws["mean"], draws["effect"].values[..., G] + X)

    point = {"a": 0.4, "b": 1.2, "u": np.zeros(7)}
    nodes, joint = grid_joint(model, ["u"], {"y": G}, point)
    shares = softmax(joint, axis=0)
    for child, values in enumerate(draws["u"].values.reshape(-1, 7).T):
        cdf = np.cumsum(shares[:, child]) - shares[:, child] / 2
        assert stats.kstest(np.interp(values, nodes[:, 0], cdf), "uniform").pvalue > 1e-3

    found = pmglmm.compute_log_likelihood(
        posterior(2, a=0.4, b=1.2), model=marginal, progressbar=False
    )
    loglik = found.log_likelihood["y"]
    assert loglik["y_cluster"].values.tolist() == CHILDREN[:N]
    np.testing.assert_allclose(
        loglik[0, 0], grid_loglik(model, ["u"], {"y": G}, point)[:N], atol=1e-5
    )


@pytest.mark.parametrize("sigma", [0.8, np.full(len(G), 0.8)], ids=["built-in", "any"])
def test_several_effects_come_back_as_they_were_written(sigma):
    factor = np.array([[1.0, 0], [0.6, 0.5]])
    with pm.Model() as model:
        u, v = pm.MvNormal("u", [1, 0], chol=factor, shape=(N, 2)), unit("v")
        pm.Normal("y", pm.Normal("a") + u[G, 0] + u[G, 1] * X + 0.7 * v[G], sigma, observed=REAL)
    marginal = pmglmm.marginalize(model)
    draws = pmglmm.recover_effects(posterior(600, a=0.0), model=marginal, **QUIET).posterior
    found = np.concatenate([draws["u"][:, :, 0], draws["v"].values[:, :, :1]], axis=-1).reshape(
        -1, 3
    )
    z = np.c_[np.ones(4), X[:4], np.full(4, 0.7)]
    prior = np.eye(3)
    prior[:2, :2] = factor @ factor.T
    cov = np.linalg.inv(np.linalg.inv(prior) + z.T @ z / 0.64)
    standard = (found - [1, 0, 0] - cov @ z.T @ (REAL[:4] - 1) / 0.64) @ np.linalg.inv(
        np.linalg.cholesky(cov)
    ).T
    np.testing.assert_allclose(standard.mean(axis=0), 0, atol=0.15)
    np.testing.assert_allclose(np.cov(standard.T), np.eye(3), atol=0.2)


@pytest.mark.parametrize("response", ["built-in", "any"])
def test_the_original_model_works_on_the_result(response):
    model = latent_model(response)
    marginal = cloudpickle.loads(cloudpickle.dumps(pmglmm.marginalize(model)))
    idata = pmglmm.recover_effects(posterior(20, a=0.4, b=1.2), model=marginal, **QUIET)
    pm.compute_log_likelihood(idata, model=model, progressbar=False)
    assert idata.log_likelihood["y"].dims == ("chain", "draw", "row")
    assert "u[g]" in az.summary(idata, var_names=["u"], kind="stats").index
    pm.set_data({"x": X + 50}, model=model)
    found = pm.sample_posterior_predictive(idata, model=model, **QUIET).posterior_predictive["y"]
    assert found.mean() == pytest.approx(1 if response == "built-in" else 50, abs=2)


def test_the_marginal_model_predicts_new_clusters_jointly():
    with pm.Model() as model:
        u = pm.Gamma("u", pm.HalfNormal("k"), 1, shape=N)
        pm.Normal("first", u, 0.01, observed=POSITIVE[:N])
        pm.Normal("second", -u, 0.01, observed=-POSITIVE[:N])
    marginal = pmglmm.marginalize(model)
    drawn = pm.sample_posterior_predictive(posterior(200, k=3.0), model=marginal, **QUIET)
    first, second = (drawn.posterior_predictive[name].values for name in ("first", "second"))
    assert stats.kstest(first.ravel(), stats.gamma(3).cdf).pvalue > 1e-3
    np.testing.assert_allclose(first, -second, atol=0.1)
    assert set(pm.sample_prior_predictive(2, model=marginal).prior.data_vars) == {"k"}
    assert "MarginalNormal" in marginal.str_repr()


@pytest.mark.filterwarnings("ignore:Data in y contains missing")
def test_missing_responses_are_imputed():
    with pm.Model() as model:
        robust(unit()[G], np.where(np.arange(len(G)) == 0, np.nan, 0.1 * G))
    marginal = pmglmm.marginalize(model)
    draws = pmglmm.recover_effects(posterior(400, sigma=0.3), model=marginal, **QUIET).posterior
    noise = (draws["y_unobserved"].values[..., 0] - draws["u"].values[..., 0]) / 0.3
    assert stats.kstest(noise.ravel(), stats.t(4).cdf).pvalue > 1e-3
    np.testing.assert_array_equal(draws["y"][..., :1], draws["y_unobserved"])


def test_a_summary_of_the_latent_variables():
    marginal, idata = pmglmm.marginalize(latent_model("any")), posterior(400, a=0.4, b=1.2)
    table = pmglmm.recover_effects(idata, model=marginal, summary=True, **QUIET)["u"]
    assert "u" not in idata.posterior
    np.testing.assert_allclose(table.loc["g", ["mean", "sd"]], [0.4, 0.9], atol=0.15)


@pytest.mark.parametrize("as_potential", [False, True])
def test_modes_and_checks(as_potential):
    with pm.Model() as model:
        rate = pm.Gamma("u", 2, pm.Gamma("k", 3, 2), shape=N)[G]
        if as_potential:
            pm.Potential("y", pm.logp(pm.Poisson.dist(rate), COUNT))
        else:
            pm.Poisson("y", rate, observed=COUNT)
    marginal = pmglmm.marginalize(model)
    mode, k = pmglmm.find_map(marginal), np.linspace(0.5, 2, 3001)[:, None]
    exact = stats.nbinom.logpmf(np.bincount(G, COUNT), 2, k / (k + 4)).sum(axis=1)
    best = k[np.argmax(exact + stats.gamma.logpdf(k[:, 0], 3, scale=0.5)), 0]
    assert mode.estimate["k"] == pytest.approx(best, abs=1e-3)
    idata = pmglmm.recover_effects(posterior(8, k=1.0), model=marginal, **QUIET)
    assert abs(pmglmm.check_integration(idata, model=marginal).error) < 1e-5
    joint = pm.find_MAP(model=model, progressbar=False)
    table = pmglmm.compare_estimates({"marginal": mode, "joint": joint, "posterior": idata}).table
    assert table.index.unique("parameter").tolist() == ["k"]
    assert table.loc[("k", "joint"), "estimate"] == joint["k"]
    for refused in (
        lambda: pmglmm.find_map(marginal, effects="fixed"),
        lambda: pmglmm.given_effects(idata, model=marginal),
        lambda: pmglmm.compute_log_likelihood(idata, model=marginal, leave_out="row"),
        lambda: pmglmm.loo_predictive(idata, model=marginal),
    ):
        with pytest.raises(ValueError, match="built-in family"):
            refused()


@pytest.mark.parametrize("mode", ["FAST_COMPILE", "NUMBA"])
def test_a_doubtful_integral_warns(mode):
    with pm.Model() as model:
        pm.Normal("y", pt.sin(pm.Normal("a") * unit())[G], 0.01, observed=np.full(len(G), 0.3))
    marginal = pmglmm.marginalize(model)
    with pytest.warns(pmglmm.AccuracyWarning, match="could not be made accurate"):
        marginal.compile_logp(mode=mode)({"a": 1e4})
    assert np.isfinite(marginal_loglik(marginal)({"a": 0.01}))
