"""Predictions, simulated responses and residuals."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import pmglmm
from pmglmm.families import get_family
from pmglmm.inference.prediction.known_effects import conditional_variance
from pmglmm.inference.prediction.means import population_mean
from tests.inference.support import cbpp, clustered, fit_ml, ohio, quietly, sleepstudy
from tests.oracles import MIXINGS, central_difference, log_probabilities

Z = stats.norm.ppf(0.975)


@pytest.mark.parametrize("mixing", MIXINGS)
@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
def test_population_means_match_scipy_quad(link, mixing):
    eta, sd = np.array([-6.0, 0.4, 2.0]), np.array([0.1, 1.0, 6.0])
    found = population_mean(get_family("bernoulli", link), eta, sd, np.empty(0), mixing)

    def term(t):
        mean = np.exp(log_probabilities(link, eta + sd * np.sinh(t))[0])
        return mean * MIXINGS[mixing].pdf(np.sinh(t)) * np.cosh(t)

    t = np.linspace(-25, 25, 50_001)
    np.testing.assert_allclose(found, integrate.simpson(term(t[:, None]), x=t, axis=0), rtol=1e-6)


def test_heavy_tails_under_the_log_link():
    found = population_mean(get_family("poisson"), np.zeros(2), np.array([0.5, 1]), [], "logistic")
    exact = integrate.quad(lambda u: np.exp(0.5 * u) * stats.logistic.pdf(u), -90, 90)[0]
    np.testing.assert_allclose(found, [exact, np.inf])
    fit = fit_ml("n ~ x + (1|g)", clustered(0), "poisson", mixing="cauchy")
    with pytest.warns(pmglmm.DegenerateFitWarning, match="infinite"):
        means = fit.predict({"x": [0.0, 0.0], "g": [1, 99]})
    assert np.isinf(means).tolist() == [False, True]
    with pytest.raises(ValueError, match="infinite"):
        fit.marginal_effects()


def test_known_typical_and_unseen_clusters_with_a_stateful_transform():
    data = clustered(1).assign(t=2.0)
    fit = fit_ml("n ~ scale(x) + offset(log(t)) + (1|g)", data, "poisson")
    new = pd.DataFrame({"x": [0.5, 2.0], "t": [1.0, 3.0], "g": [7, 99]}, ["p", "q"])
    eta = (
        fit.coef.iloc[0] + fit.coef.iloc[1] * (new.x - data.x.mean()) / data.x.std() + np.log(new.t)
    )
    shift = [fit.effects["g"].loc[7, "mode"], fit.sd.iloc[0] ** 2 / 2]
    np.testing.assert_allclose(fit.predict(new), np.exp(eta + shift))
    np.testing.assert_allclose(fit.predict(new, scale="link"), eta + np.array([shift[0], 0]))
    unlabelled = new.drop(columns="g")
    np.testing.assert_allclose(fit.predict(unlabelled, given="typical"), np.exp(eta))
    np.testing.assert_allclose(fit.predict(unlabelled, given="population"), np.exp(eta + shift[1]))
    assert fit.predict(new).index.tolist() == ["p", "q"]
    assert fit.predict(new[:0], interval=True).shape == (0, 4)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(fit)).predict(), fit.predict(data))


def test_rows_stay_aligned_where_some_were_dropped():
    data = clustered(2).set_axis(np.arange(240)[::-1])
    data.loc[[3, 8], "x"] = np.nan
    fit = quietly(fit_ml, "y ~ x + (1|g)", data)
    for found in (fit.predict(), fit.residuals(), fit.simulate()[0]):
        assert found.isna().equals(data.x.isna())


def test_intervals_are_the_delta_method():
    fit, new = ohio(), {"age": [1], "smoke": [1]}
    se = np.sqrt(fit.coef_cov.to_numpy().sum())
    typical = fit.predict(new, given="typical", interval=True).iloc[0]
    expected = special.expit(fit.coef.sum() + Z * se * np.array([-1, 1]))
    np.testing.assert_allclose(typical[["lower", "upper"]], expected, rtol=1e-6)

    def mean(values):
        return stats.norm.expect(lambda u: special.expit(values[:3].sum() + values[3] * u))

    slope = central_difference(mean, fit._estimate.values, 1e-3)
    found = fit.predict(new, given="population", interval=True).iloc[0]
    assert found.se == pytest.approx(np.sqrt(slope @ fit._estimate.covariance @ slope), rel=1e-4)
    assert found.lower < found.estimate < found.upper


def test_intervals_of_known_clusters_match_hendersons_equations():
    """Those take the variances as known, and their uncertainty can only add."""
    fit, data = sleepstudy(), pmglmm.datasets.load("sleepstudy")
    x = np.c_[np.ones(180), data.Days]
    z = (pd.get_dummies(data.Subject).to_numpy()[:, :, None] * x[:, None]).reshape(180, -1)
    corr = np.array([[1, fit.corr.iloc[0]], [fit.corr.iloc[0], 1]])
    both = np.c_[x, z]
    precision = both.T @ both / fit.aux["sigma"] ** 2
    precision[2:, 2:] += np.kron(np.eye(18), np.linalg.inv(corr * np.outer(fit.sd, fit.sd)))
    se = np.sqrt((both @ np.linalg.inv(precision) * both).sum(axis=1))
    known = fit._estimate.covariance.copy()
    known[2:] = known[:, 2:] = np.nan
    held = replace(fit, _estimate=replace(fit._estimate, covariance=known))
    np.testing.assert_allclose(held.predict(interval=True).se, se, rtol=1e-4)
    assert (fit.predict(interval=True).se >= se * (1 - 1e-4)).all()


def test_crossed_effects_have_their_joint_uncertainty():
    data = clustered(3, 8, 10).assign(h=lambda d: np.arange(80) % 5)
    data["v"] = data.x + data.g % 3 + data.h
    fit = fit_ml("v ~ 0 + (1|g) + (1|h)", data, "gaussian")
    z = np.c_[
        pd.get_dummies(data.g) * fit.sd["Intercept|g"],
        pd.get_dummies(data.h) * fit.sd["Intercept|h"],
    ]
    exact = z @ np.linalg.inv(z.T @ z / fit.aux["sigma"] ** 2 + np.eye(13)) @ z.T
    found = conditional_variance(fit._fitted, fit._design.problem.terms)
    np.testing.assert_allclose(found, exact.diagonal(), rtol=1e-8)


def test_ordered_categories_get_a_column_each():
    fit = fit_ml("rating ~ temp + (1|judge)", pmglmm.datasets.load("wine"), "cumulative")
    found = fit.predict(given="population", interval=True)
    np.testing.assert_allclose(found["estimate"].sum(axis=1), 1)
    assert (found["lower"] < found["estimate"]).all(axis=None)
    draws = fit.simulate(n_replicates=100, random_seed=0)
    shares = draws.astype(str).stack().value_counts(normalize=True).sort_index()
    np.testing.assert_allclose(shares, found["estimate"].mean(), atol=0.03)
    assert fit.marginal_effects().estimate.sum() == pytest.approx(0, abs=1e-9)


def test_fixed_effects_predict_only_their_own_clusters():
    data = clustered(4)
    fit = fit_ml("y ~ x + (1|g)", data, fit={"effects": "fixed"})
    np.testing.assert_allclose(
        fit.predict().groupby(data.g).sum(), data.groupby("g").y.sum(), atol=1e-5
    )
    assert np.isfinite(fit.residuals()).all()
    for refused in (fit.icc, fit.simulate, lambda: fit.predict(given="typical")):
        with pytest.raises(ValueError, match='effects="fixed"'):
            refused()


@pytest.mark.parametrize("given", ["population", "cluster", "typical"])
def test_simulated_means_are_the_predictions(given):
    fit, data = cbpp(), pmglmm.datasets.load("cbpp")
    draws = fit.simulate(data, given=given, n_replicates=2000, random_seed=0)
    gap = draws.mean(axis=1) - fit.predict(given=given) * (data.cases + data.healthy)
    assert (gap.abs() < 4 * draws.sem(axis=1)).all()


def test_new_clusters_share_their_new_effects():
    new = {"age": np.zeros(4), "smoke": np.zeros(4), "id": ["u", "u", "v", "v"]}
    corr = np.corrcoef(ohio().simulate(new, n_replicates=4000, random_seed=0))
    assert corr[0, 1] > 0.25
    assert abs(corr[0, 2]) < 0.06
    with pytest.raises(ValueError, match="how many trials"):
        cbpp().simulate({"period": ["p1", "p2"], "herd": [1, 2]})


def test_residuals_are_the_textbook_ones():
    fit, data = cbpp(), pmglmm.datasets.load("cbpp")
    y, n, p = data.cases, data.cases + data.healthy, fit.predict()
    deviance = 2 * (special.rel_entr(y, n * p) + special.rel_entr(n - y, n - n * p))
    np.testing.assert_allclose(fit.residuals(), np.sign(y - n * p) * np.sqrt(deviance), atol=1e-7)
    np.testing.assert_allclose(
        fit.residuals(kind="pearson"), (y - n * p) / np.sqrt(n * p * (1 - p))
    )
    np.testing.assert_allclose(fit.residuals(kind="response"), y / n - p)


def test_quantile_residuals_and_the_dispersion_test_see_extra_noise():
    data, rng = clustered(5, 150, 5, sd=0.4, level=1.5), np.random.default_rng(0)
    data["noisy"] = rng.poisson(data.n * rng.gamma(1.0, size=750))
    good, bad = (fit_ml(f"{y} ~ x + (1|g)", data, "poisson") for y in ("n", "noisy"))
    assert stats.kstest(good.residuals(kind="quantile", random_seed=1), "norm").pvalue > 0.05
    assert stats.kstest(bad.residuals(kind="quantile", random_seed=1), "norm").pvalue < 0.001
    options = {"n_replicates": 39, "random_seed": 1, "progressbar": False}
    assert good.test_overdispersion(**options).ratio == pytest.approx(1, abs=0.15)
    found = bad.test_overdispersion(**options)
    assert (found.p_value, found.n_replicates) == (1 / 40, 39)
    assert found.statistic == pytest.approx((bad.residuals(kind="pearson") ** 2).sum())
    assert f"Ratio: {found.statistic / found.expected:.3f}" in repr(found)
    with pytest.raises(ValueError, match="Only counts"):
        ohio().test_overdispersion()


def test_power_matches_its_large_sample_value():
    fit = fit_ml("n ~ x + (1|g)", clustered(6), "poisson")
    planned = {"x": np.tile([-1.0, 1.0], 100), "g": np.repeat(np.arange(50), 4)}
    values = {"Intercept": 1.0, "x": 0.08, "sd": 0.3}
    found = fit.power(planned, values=values, n_replicates=200, random_seed=0, progressbar=False)
    exact = stats.norm.cdf(0.08 * np.sqrt(200 * np.exp(1 + 0.3**2 / 2)) - Z)
    assert found.power["x"] == pytest.approx(exact, abs=3 * found.se["x"])
    with pytest.raises(ValueError, match="outside its range"):
        fit.power(planned, values={"sd": -1})
    with pytest.raises(ValueError, match='"x" is constant'):
        fit.power(planned | {"x": np.ones(200)})
