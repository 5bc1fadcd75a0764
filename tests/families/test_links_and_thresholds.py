"""A mean that leaves its range, equidistant thresholds, and a formula for the latent scale."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pmglmm

WINE = pmglmm.datasets.load("wine")
PLAIN, MIXED = "rating ~ temp + contact", "rating ~ temp + contact + (1|judge)"


def ordinal(formula, **options):
    return pmglmm.Model(formula, WINE, family="cumulative", **options)


def test_equidistant_thresholds_match_r():
    """ordinal::clmm with threshold = "equidistant" and nAGQ = 20."""
    fit = pickle.loads(pickle.dumps(ordinal(MIXED, thresholds="equidistant"))).fit_ml()
    assert_allclose(abs(fit.table["estimate"]), [3.00137, 1.7904, 1.11097, 1.2142, 2.55855], 1e-3)
    assert fit.loglik == pytest.approx(-83.022943, abs=1e-3)
    assert pmglmm.anova(fit, ordinal(MIXED).fit_ml())["p_value"].iloc[1] > 0.05
    assert_allclose(fit.predict().sum(axis=1), 1)


def test_a_formula_for_the_scale_matches_r():
    """ordinal::clm with equidistant thresholds, and clmm2 with nAGQ = 20."""
    fit = ordinal([PLAIN, "scale ~ temp"], thresholds="equidistant").fit_ml()
    assert_allclose(abs(fit.coef), [2.886494, 1.671401, 0.288157], 1e-4)
    assert_allclose(fit.se, [0.7056507, 0.5519419, 0.2347941], 1e-3)
    assert fit.loglik == pytest.approx(-87.110787, abs=1e-5)
    fit = pickle.loads(pickle.dumps(ordinal([MIXED, "scale ~ temp"]).fit_ml()))
    assert_allclose(abs(fit.coef), [3.190228, 1.906876, 0.081875], atol=2e-3)
    assert fit.loglik == pytest.approx(-81.498638, abs=1e-3)
    assert_allclose(fit.predict(given="population").sum(axis=1), 1)
    assert fit.simulate(n_replicates=2, random_seed=0).notna().all(axis=None)


@pytest.mark.stack
def test_both_reach_pymc_and_a_stored_posterior():
    model = ordinal([MIXED, "scale ~ temp"], thresholds="equidistant")
    built = model.to_pymc()
    assert np.isfinite(built.compile_logp()(built.initial_point()))
    idata = model.sample(draws=200, tune=200, chains=2, random_seed=1, progressbar=False)
    loglik = pmglmm.compute_log_likelihood(idata).log_likelihood["rating"]
    assert -6 < loglik.sum(loglik.dims[-1]).mean() - model.fit_ml().loglik < 0


@pytest.mark.parametrize(("link", "loglik"), [("cauchit", -92.5158), ("loglog", -87.717855)])
def test_further_links_for_ordered_categories_match_r(link, loglik):
    """ordinal::clm."""
    assert ordinal(PLAIN, link=link).fit_ml().loglik == pytest.approx(loglik, abs=1e-3)


def counts(level, sd):
    rng = np.random.default_rng(0)
    g, x = np.arange(60).repeat(5), rng.uniform(size=300)
    y = rng.poisson(np.exp(level + 0.5 * x + rng.normal(0, sd, 60)[g]))
    return pd.DataFrame({"y": y, "x": x, "g": g})


@pytest.mark.filterwarnings("ignore::pmglmm.ConvergenceWarning", "ignore::pmglmm.AccuracyWarning")
@pytest.mark.parametrize("n_nodes", ["auto", 1])
def test_effects_that_take_a_mean_out_of_its_range_warn(n_nodes):
    model = pmglmm.Model("y ~ x + (1|g)", counts(0.0, 1.0), family="poisson", link="identity")
    with pytest.warns(pmglmm.DegenerateFitWarning, match="its range"):
        fit = model.fit_ml(n_nodes=n_nodes)
    with pytest.raises(ValueError, match="No response can be drawn"):
        fit.simulate(n_replicates=50, random_seed=0)


@pytest.mark.filterwarnings("ignore::pmglmm.ConvergenceWarning")
def test_a_fit_on_the_edge_warns():
    data = pd.DataFrame({"y": [0, 1, 0, 0, 1, 1, 1, 1], "x": [0, 0, 0, 0, 1, 1, 1, 1]})
    with pytest.warns(pmglmm.DegenerateFitWarning, match="edge of its range"):
        pmglmm.Model("y ~ x", data, family="bernoulli", link="log").fit_ml()


def test_a_prediction_out_of_range_is_missing_and_warns():
    fit = pmglmm.Model("y ~ x + (1|g)", counts(3, 0.1), family="poisson", link="identity").fit_ml()
    with pytest.warns(pmglmm.DegenerateFitWarning, match="cannot have"):
        found = fit.predict(pd.DataFrame({"x": [0.5, -9]}), given="typical")
    assert list(found.isna()) == [False, True]


@pytest.mark.parametrize(("link", "power"), [("sqrt", 2), ("inverse", -1)])
def test_a_power_link_has_an_average_over_the_population(link, power):
    rng, g = np.random.default_rng(0), np.arange(40).repeat(6)
    x = rng.uniform(size=len(g))
    mean = (4 + x + rng.normal(0, 0.5, 40)[g]) ** power
    data = pd.DataFrame({"y": rng.gamma(50, mean / 50), "x": x, "g": g})
    fit = pmglmm.Model("y ~ x + (1|g)", data, family="gamma", link=link).fit_ml()
    effects = stats.norm(fit.coef.sum(), fit.sd.iloc[0])
    expected = effects.expect(lambda eta: eta**power, lb=0.1, ub=12)
    assert fit.predict({"x": [1], "g": [99]}).iloc[0] == pytest.approx(expected, rel=1e-7)
    if link == "inverse":
        with pytest.raises(ValueError, match="no average"):
            fit.predict({"x": [-3.5]}, given="population")
