"""Long checks of the whole workflow: against the prior, the latent model and exact refits."""

import warnings

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pmglmm
from pmglmm import compute_log_likelihood
from tests import oracles
from tests.bayes.posteriors.support import QUIET, cbpp, counts

pytestmark = pytest.mark.slow
N_SIMULATIONS, N_KEPT, THINNING = 150, 19, 8


@pytest.mark.parametrize("n_clusters", [8, 200])
@pytest.mark.parametrize("method", ["nuts", "independence"])
def test_simulation_based_calibration(method, n_clusters):
    """The truth's rank among posterior draws is uniform if it came from the prior (Talts et al.).

    A sampler that returned the prior would pass on those alone, so the fit to the data is ranked
    too (Modrák et al.).
    """
    rng, g = np.random.default_rng(n_clusters), np.arange(n_clusters).repeat(5)
    x, ranks = rng.normal(size=len(g)), []
    (for_sampler,) = rng.spawn(1)  # so that the data sets stay the same when a sampler changes
    priors = {"coef": pm.Normal.dist(0, 0.7), "sd": pm.HalfNormal.dist(1.5)}
    for _ in range(N_SIMULATIONS):
        coef, sd = rng.normal(0, 0.7, 2), abs(rng.normal(0, 1.5, 1))
        truth = np.r_[coef, sd, sd * rng.normal(size=n_clusters)]
        y = rng.binomial(1, special.expit(coef[0] + coef[1] * x + truth[3:][g]))
        if y.min() == y.max():  # refused, and a choice by the data alone keeps ranks uniform
            continue
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pmglmm.ConvergenceWarning)  # the chains are short
            model = pmglmm.Model(
                "y ~ x + (1|g)", {"y": y, "x": x, "g": g}, family="bernoulli", priors=priors
            )
            options = {"random_seed": for_sampler, "progressbar": False}
            size = {"chains": 1, "draws": N_KEPT * THINNING}
            idata = model.sample(method=method, **size, **options)
        idata = idata.sel(draw=slice(THINNING - 1, None, THINNING))
        draws = pmglmm.recover_effects(idata, **options)["posterior"]
        values = np.vstack([truth, np.hstack([draws[k][0] for k in ("coef", "sd", "y_effect")])])
        eta = values[:, :1] + values[:, 1:2] * x + values[:, 3:][:, g]
        fit = special.log_expit((2 * y - 1) * eta).sum(axis=1)
        tracked = np.c_[values[:, :5], values[:, 3:].std(axis=1), fit]
        ranks.append((tracked[1:] < tracked[0]).sum(axis=0))
    for series in np.transpose(ranks):
        assert stats.chisquare(np.bincount(series // 2, minlength=10)).pvalue > 1e-3
        uniform = (series + rng.random(len(series))) / (N_KEPT + 1)
        assert stats.kstest(uniform, "uniform").pvalue > 1e-3


def latent_posterior(x, factors, likelihood, y, *, correlated=False, draws=2000):
    """Of the non-centred model. `factors` maps a name to the clusters and the effects' design."""
    with pm.Model() as model:
        eta = x @ pm.Normal("coef", 0, 2.5, shape=x.shape[1])
        sd = pm.HalfNormal("sd", 1.5, shape=sum(z.shape[1] for _, z in factors.values()))
        for i, (name, (labels, z)) in enumerate(factors.items()):
            codes = pd.factorize(labels, sort=True)[0]
            u = pm.Normal(f"{name}_u", shape=(codes.max() + 1, z.shape[1]))
            if correlated:
                corr = pm.Deterministic("corr", 2 * pm.Beta("half", 2, 2) - 1)  # LKJ(2)
                u = pt.stack([u[:, 0], corr * u[:, 0] + pt.sqrt(1 - corr**2) * u[:, 1]], axis=1)
            effects = pm.Deterministic(name, u * sd[i : i + z.shape[1]])
            eta += (effects[codes] * z).sum(axis=1)
        if likelihood == "poisson":
            pm.Poisson("y", pt.exp(eta), observed=y)
        else:
            pm.Bernoulli("y", logit_p=eta, observed=y)
    options = {"nuts_sampler": "nutpie", "target_accept": 0.95, "chains": 4, "cores": 1}
    return pm.sample(draws, tune=500, model=model, **options, **QUIET)["posterior"]


def estimates(draws, n_batches=20):
    """Means, sds, and 5% and 95% quantiles, with their errors from batches of the draws."""

    def four(values):
        return np.array([values.mean(0), values.std(0), *np.quantile(values, [0.05, 0.95], axis=0)])

    flat = np.reshape(draws.values, (draws.shape[0] * draws.shape[1], -1))
    batches = [four(batch) for batch in np.split(flat, n_batches)]
    return four(flat), np.std(batches, axis=0, ddof=1) / np.sqrt(n_batches)


def assert_same_posterior(data, formula, family, factors, correlated=False):
    priors = {"coef": pm.Normal.dist(0, 2.5), "sd": pm.HalfNormal.dist(1.5)}
    model = pmglmm.Model(formula, data, family=family, priors=priors)
    ours = pmglmm.recover_effects(model.sample(target_accept=0.9, **QUIET), **QUIET)["posterior"]
    problem = model._design.problem
    theirs = latent_posterior(problem.x, factors, family, problem.response.y, correlated=correlated)
    for name in ["coef", "sd", *["corr"] * correlated, *factors]:
        (one, one_se), (other, other_se) = estimates(ours[name]), estimates(theirs[name])
        z = (one - other) / np.hypot(one_se, other_se)
        # The errors are estimated, so z has about Student's distribution.
        assert np.abs(z).max() < stats.t.isf(0.001 / z.size, 25), name
        if z.shape[1] > 50:
            assert np.sqrt(np.mean(z**2, axis=1)).max() < 1.35, name


@pytest.mark.parametrize(
    ("name", "formula", "family", "factor"),
    [
        ("ohio", "resp ~ age + smoke + (1|id)", "bernoulli", "id"),
        ("epil", "y ~ lbase * trt + lage + V4 + (1|subject)", "poisson", "subject"),
    ],
)
def test_recovered_intercepts_match_the_latent_model(name, formula, family, factor):
    data = pmglmm.datasets.load(name)
    factors = {f"{formula.split()[0]}_effect": (data[factor], np.ones((len(data), 1)))}
    assert_same_posterior(data, formula, family, factors)


def test_slopes_match_the_latent_model():
    data = counts(10)
    factors = {"y_g_effect": (data.g, np.c_[np.ones(len(data)), data.x])}
    assert_same_posterior(data, "y ~ x + (x|g)", "poisson", factors, correlated=True)


def test_nested_effects_match_the_latent_model():
    data = counts(10).assign(plot=np.arange(60) // 3)
    ones = np.ones((len(data), 1))
    factors = {"y_g_effect": (data.g, ones), "y_plot_effect": (data["plot"], ones)}
    assert_same_posterior(data, "y ~ x + (1|g) + (1|plot)", "poisson", factors)


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_leaving_out_a_herd_matches_a_refit_without_it():
    data = pmglmm.datasets.load("cbpp")
    priors = {"coef": pm.Normal.dist(0, 2.5), "sd": pm.HalfNormal.dist(2.5)}
    idata = compute_log_likelihood(cbpp(priors=priors).sample(**QUIET), progressbar=False)
    loo = az.loo(idata, pointwise=True)
    found = loo.loo_i if az.__version__.startswith("0.") else loo.elpd_i

    u, weights = special.roots_hermitenorm(100)
    exact = {}
    for label, herd in data.groupby("herd"):
        draws = az.extract(cbpp(data.drop(herd.index), priors=priors).sample(**QUIET))
        x = np.c_[np.ones(len(herd)), herd.period.to_numpy()[:, None] == ["p2", "p3", "p4"]]
        eta = (x @ draws["coef"].values)[..., None] + draws["sd"].values[0, :, None] * u
        y, trials = (c.to_numpy()[:, None, None] for c in (herd.cases, herd.cases + herd.healthy))
        given = np.exp(oracles.row_log_density("logit", y, trials, eta).sum(axis=0))
        exact[label] = np.log(np.mean(given @ weights) / weights.sum())
    errors = found.to_series() - pd.Series(exact)
    print(f"elpd {float(found.sum()):.2f}, refits {sum(exact.values()):.2f}, se {loo.se:.1f}")
    # Far inside the stated standard error: these bounds are a few times the Monte Carlo one.
    assert errors.abs().max() < 0.15
    assert abs(errors.sum()) < 0.3 < loo.se
