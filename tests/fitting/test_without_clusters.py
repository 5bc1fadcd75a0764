"""A formula with no cluster term is a plain generalised linear model."""

import pickle

import numpy as np
import pytest
from scipy import optimize, special, stats

import pmglmm
from tests.inference.support import clustered, fit_ml

DATA = clustered(0, 30).assign(
    v=lambda d: np.log1p(d.n) + np.sin(d.index) + 1.5, rating=lambda d: np.minimum(d.n, 2)
)
DATA["z"] = DATA.n * (DATA.index % 4 > 0)
X = DATA.x.to_numpy()


def mean(p):
    return np.exp(p[0] + p[1] * X)


def inflated(p):
    return np.log(p[2] * stats.poisson.pmf(DATA.z, mean(p)) + (1 - p[2]) * (DATA.z == 0))


def hurdle(p):
    positive = stats.poisson.logpmf(DATA.z, mean(p)) - np.log(-np.expm1(-mean(p)))
    return np.where(DATA.z > 0, np.log(p[2]) + positive, np.log1p(-p[2]))


def ordered(p):
    below = special.expit(np.array([-np.inf, *p[1:], np.inf]) - p[0] * X[:, None])
    return np.log(np.diff(below)[DATA.index, DATA.rating])


def unordered(p):
    eta = np.c_[0 * X, p[0] + p[1] * X, p[2] + p[3] * X]
    return special.log_softmax(eta, axis=1)[DATA.index, DATA.rating]


DENSITIES = {
    "gaussian": ("v", lambda p: stats.norm.logpdf(DATA.v, p[0] + p[1] * X, p[2])),
    "bernoulli": ("y", lambda p: stats.bernoulli.logpmf(DATA.y, mean(p) / (1 + mean(p)))),
    "poisson": ("n", lambda p: stats.poisson.logpmf(DATA.n, mean(p))),
    "negativebinomial": ("n", lambda p: stats.nbinom.logpmf(DATA.n, p[2], p[2] / (p[2] + mean(p)))),
    "gamma": ("v", lambda p: stats.gamma.logpdf(DATA.v, p[2], scale=mean(p) / p[2])),
    "zero_inflated_poisson": ("z", inflated),
    "hurdle_poisson": ("z", hurdle),
    "cumulative": ("rating", ordered),
    "categorical": ("rating", unordered),
}


@pytest.mark.parametrize("family", DENSITIES)
def test_the_fit_is_the_maximum_of_scipys_density(family):
    (response, density), weights = DENSITIES[family], 1.0 + DATA.index.to_numpy() % 3
    link = "log" if family == "gamma" else None
    model = pmglmm.Model(f"{response} ~ x", DATA, family=family, link=link, weights=weights)
    fit = pickle.loads(pickle.dumps(model.fit_ml()))
    values = np.r_[fit.coef, fit.aux]

    def gradient(p):
        return optimize.approx_fprime(p, lambda q: weights @ density(q), 1e-6)

    se = np.sqrt(np.linalg.inv(-optimize.approx_fprime(values, gradient, 1e-4)).diagonal())
    assert fit.loglik == pytest.approx(weights @ density(values))
    np.testing.assert_allclose(gradient(values) * se, 0, atol=1e-3)
    np.testing.assert_allclose(fit.se, se[: len(fit.se)], rtol=1e-2)
    np.testing.assert_allclose(model.fit_map().coef, fit.coef, atol=0.05)
    wald, profile = (fit.confint("coef", method=m)[["lower", "upper"]] for m in ("wald", "profile"))
    np.testing.assert_allclose(profile, wald, atol=0.03)
    np.testing.assert_allclose(
        fit.predict(interval=True)[:5], fit.predict(DATA[:5], given="population", interval=True)
    )
    assert fit.simulate(n_replicates=2, random_seed=0).shape == (len(DATA), 2)
    assert fit.effects == {}
    assert fit.marginal_effects().notna().all(axis=None)
    assert "mixed" not in repr(fit) + repr(model)
    if family != "categorical":
        assert np.isfinite(fit.residuals()).all()


def test_reml_is_least_squares():
    fit, line = fit_ml("v ~ x", DATA, "gaussian", {"reml": True}), stats.linregress(X, DATA.v)
    row = fit.contrast("x").iloc[0]
    expected = [line.slope, line.stderr, len(X) - 2, line.pvalue]
    np.testing.assert_allclose(row[["estimate", "se", "df", "p_value"]], expected, rtol=1e-6)


@pytest.mark.parametrize(("response", "family"), [("y", "bernoulli"), ("v", "gaussian")])
def test_anova_agrees_with_the_test_of_clustering(response, family):
    model = pmglmm.Model(f"{response} ~ x + (1|g)", DATA, family=family)
    row = pmglmm.anova(model.fit_ml(), fit_ml(f"{response} ~ x", DATA, family)).iloc[1]
    assert row.p_value == pytest.approx(model.test_clustering().p_value, rel=1e-3)


def test_separation_is_named():
    with pytest.warns(pmglmm.DegenerateFitWarning, match="Complete separation"):
        fit_ml("y ~ x", DATA.assign(y=X > 0))


@pytest.mark.parametrize(
    "call",
    [
        lambda model: model.fit_ml(effects="fixed"),
        lambda model: model.fit_ml(approximation="complete"),
        lambda model: model.test_clustering(),
        lambda model: model.test_effects(),
        lambda model: model.fit_ml().icc(),
        lambda model: model.fit_ml().median_odds_ratio(),
        lambda model: pmglmm.plot_effects(model.fit_ml()),
        lambda _: pmglmm.Model("y ~ x", DATA, family="bernoulli", mixing="cauchy"),
        lambda _: pmglmm.Model("v ~ x", DATA, family="mean_variance"),
    ],
)
def test_what_needs_clusters_says_so(call):
    with pytest.raises(ValueError, match="needs clusters"):
        call(pmglmm.Model("y ~ x", DATA, family="bernoulli"))


@pytest.mark.stack
@pytest.mark.parametrize("family", ["negativebinomial", "categorical"])
def test_the_posterior(family):
    import pymc as pm

    response, density = DENSITIES[family]
    model = pmglmm.Model(f"{response} ~ x", DATA, family=family)
    idata = model.sample(draws=300, chains=2, random_seed=0, progressbar=False)
    fit, draws = model.fit_map(), idata["posterior"]
    assert (abs(draws["coef"].mean(["chain", "draw"]).values - fit.coef) < 0.5 * fit.se).all()
    first = {name: draws[name].values[0, 0] for name in ("coef", *fit.aux.index)}
    expected = density(np.hstack(list(first.values())))
    for leave_out, name in [("cluster", response), ("row", f"{response}_by_row")]:
        pmglmm.compute_log_likelihood(idata, leave_out=leave_out, progressbar=False)
        np.testing.assert_allclose(idata["log_likelihood"][name][0, 0], expected)
    np.testing.assert_allclose(model.predict(idata)["mean"], fit.predict(), rtol=0.2)
    paired = pmglmm.loo_predictive(idata, leave_out="row", progressbar=False)
    np.testing.assert_allclose(paired["log_likelihood"][response][0, 0], expected)
    with model.to_pymc() as built:
        found = pm.logp(built[response], DATA[response].to_numpy())
        np.testing.assert_allclose(found.eval({built[k]: v for k, v in first.items()}), expected)
        assert pm.draw(built[response], random_seed=0).shape == (len(DATA),)
    with pytest.raises(ValueError, match="needs clusters"):
        pmglmm.recover_effects(idata)
