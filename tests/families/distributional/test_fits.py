import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pmglmm
from tests.families.distributional.support import (
    DATA,
    MODELS,
    ZIP,
    by_cluster,
    estimates,
    fit,
    model,
)


@pytest.mark.parametrize("name", MODELS)
def test_the_estimate_is_the_peak_of_a_dense_grid(name):
    found = fit(name)
    values, root = estimates(found), np.linalg.cholesky(found.cov)
    top = by_cluster(name, values).sum()
    assert found.loglik == pytest.approx(top, abs=1e-3)
    # A tenth of a standard error either way, along any direction, costs 0.005.
    direction = np.random.default_rng(0).normal(size=len(values))
    step = 0.1 * root @ direction / np.linalg.norm(direction)
    up, down = (by_cluster(name, values + sign * step).sum() - top for sign in (1, -1))
    assert up + down == pytest.approx(-0.01, rel=0.02)
    assert abs(up - down) < 5e-4


def test_labels():
    found = fit("correlated")
    assert list(found.coef.index) == ["Intercept", "x", "sigma_Intercept", "sigma_w"]
    assert list(found.sd.index) == ["Intercept|g", "sigma_Intercept|g"]
    assert list(found.corr.index) == ["Intercept,sigma_Intercept|g"]
    assert found.aux.empty
    assert fit("independent").corr.empty
    assert list(fit("other").effects["g"].columns.levels[0]) == ["psi_Intercept"]
    assert "gaussian (identity link, log for sigma)" in repr(found)


def test_an_intercept_alone_is_the_constant_parameter():
    plain = pmglmm.Model("count ~ x + (1|g)", DATA, family=ZIP).fit_ml()
    same = pmglmm.Model(["count ~ x + (1|g)", "psi ~ 1"], DATA, family=ZIP).fit_ml()
    assert same.loglik == pytest.approx(plain.loglik, abs=1e-5)
    assert 1 / (1 + np.exp(-same.coef["psi_Intercept"])) == pytest.approx(plain.aux["psi"], 1e-5)
    assert_allclose(same.se[:2], plain.se, rtol=1e-3)


@pytest.mark.parametrize("terms", ["(1|study)", "(1|g) + (1|h)"])
def test_known_standard_errors_give_the_normal_likelihood(terms):
    data = DATA.assign(study=np.arange(len(DATA)), se=20 * DATA.se)
    formulas = [f"size ~ x + {terms}", "sigma ~ 0 + offset(log(se))"]
    found = pmglmm.Model(formulas, data, family="gaussian").fit_ml()
    assert found.integration == "exact, in closed form"
    covariance = np.diag(data.se**2)
    for label, sd in found.sd.items():
        codes = data[label.split("|")[1]].to_numpy()
        covariance += sd**2 * np.equal.outer(codes, codes)
    design = np.column_stack([np.ones(len(data)), data.x])
    solved = np.linalg.solve(covariance, design)
    assert_allclose(found.coef, np.linalg.solve(solved.T @ design, solved.T @ data["size"]), 1e-5)
    exact = stats.multivariate_normal(design @ found.coef, covariance).logpdf(data["size"])
    assert found.loglik == pytest.approx(exact, abs=1e-3)


@pytest.mark.parametrize(
    ("formulas", "loglik", "coef", "se", "sd"),
    [
        (  # lme4 2.0.6: lmer(weights = 1 / (1 + Days))
            ["Reaction ~ Days + (Days|Subject)", "sigma ~ offset(0.5 * log(1 + Days))"],
            -869.893987,
            [254.210229, 9.843925, np.log(11.531000)],
            [6.816473, 1.586905],
            [27.455573, 6.241330],
        ),
        (  # nlme 3.1.170: lme(weights = varExp(form = ~Days))
            ["Reaction ~ Days + (1|Subject)", "sigma ~ Days"],
            -888.261093,
            [252.821354, 10.096941, np.log(20.935869), 0.0823618],
            [8.231695, 0.795895],
            [31.945904],
        ),
    ],
)
def test_reml_matches_r(formulas, loglik, coef, se, sd):
    sleep = pmglmm.datasets.load("sleepstudy")
    found = pmglmm.Model(formulas, sleep, family="gaussian").fit_ml(reml=True)
    assert found.loglik == pytest.approx(loglik, abs=1e-5)
    assert_allclose([*found.coef, *found.se[:2], *found.sd], [*coef, *se, *sd], rtol=1e-5)


def test_reml_needs_the_effects_in_the_mean():
    with pytest.raises(ValueError, match="effects in the mean alone"):
        model("correlated").fit_ml(reml=True)


def test_the_units_of_the_response_do_not_matter():
    formula, family = MODELS["correlated"]
    small = pmglmm.Model(formula, DATA.assign(size=DATA["size"] / 1e4), family=family)
    for method in ("fit_ml", "fit_map"):
        a, b = getattr(small, method)(), getattr(model("correlated"), method)()
        assert_allclose(a.sd * [1e4, 1], b.sd, rtol=1e-4)
        assert a.loglik - len(DATA) * np.log(1e4) == pytest.approx(b.loglik, abs=2e-3)


def test_weights_row_order_and_threads_do_not_matter():
    formula, family = MODELS["independent"]
    weights = np.resize([1, 2, 0, 1], len(DATA))
    repeated = DATA.loc[DATA.index.repeat(weights)].sample(frac=1, random_state=0)
    weighted = pmglmm.Model(formula, DATA, family=family, weights=weights)
    expected, found = pmglmm.Model(formula, repeated, family=family).fit_ml(), weighted.fit_ml()
    assert_allclose(estimates(found), estimates(expected), atol=1e-4)
    assert weighted.fit_ml(n_threads=1).loglik == found.loglik


def test_a_row_missing_in_any_formula_is_dropped_from_all():
    formula, family = MODELS["mean"]
    with pytest.warns(pmglmm.DataWarning, match="Dropped 3"):
        found = pmglmm.Model(formula, DATA.assign(w=DATA.w.mask(DATA.index < 3)), family=family)
    expected = pmglmm.Model(formula, DATA[3:], family=family)
    assert found.fit_ml().loglik == expected.fit_ml().loglik


def test_models_and_fits_pickle():
    found = pickle.loads(pickle.dumps(fit("correlated")))
    pd.testing.assert_series_equal(found.predict(DATA[:5]), fit("correlated").predict(DATA[:5]))
    assert pickle.loads(pickle.dumps(model("mean"))).fit_ml().loglik == fit("mean").loglik


@pytest.mark.parametrize("name", ["independent", "correlated"])
def test_a_dask_frame_gives_the_same_fit(name):
    import dask.dataframe as dd

    formula, family = MODELS[name]
    split = pmglmm.Model(formula, dd.from_pandas(DATA, npartitions=3), family=family)
    found = split.fit_ml()
    assert_allclose(estimates(found), estimates(fit(name)), rtol=1e-4, atol=1e-5)
    assert_allclose(found.predict(DATA[:9]), fit(name).predict(DATA[:9]), rtol=1e-4)
    assert repr(split) == repr(model(name))


def test_separation_in_a_parameter_is_named():
    data = DATA.assign(dry=(DATA["count"] == 0) & (DATA.w < -1))
    with pytest.warns(pmglmm.DegenerateFitWarning, match='separation by "psi_dry"'):
        found = pmglmm.Model(["count ~ x + (1|g)", "psi ~ dry"], data, family=ZIP).fit_ml()
    assert np.isnan(found.se["psi_dry"])


def test_effects_that_coefficients_absorb_are_named():
    formulas = ["size ~ x", "sigma ~ factor(h) + (1|h)"]
    with pytest.warns(pmglmm.DegenerateFitWarning, match=r"identify .*sd\[sigma_Intercept\|h\]"):
        pmglmm.Model(formulas, DATA, family="gaussian").fit_ml()


@pytest.mark.parametrize(
    ("formulas", "options", "words"),
    [
        ([], {}, "formula must be text"),
        (["size ~ x", 3], {}, "formula must be text"),
        (["size ~ x", "sigm ~ w"], {}, 'no parameter "sigm".*sigma'),
        (["count ~ x", "psi ~ w"], {"family": "poisson"}, "It has none"),
        (["size ~ x", "sigma ~ w", "sigma ~ x"], {}, "several formulas"),
        (["size ~ x", "log(sigma) ~ w"], {}, "name of one of the family's parameters"),
        (["size ~ x", "~ w"], {}, "name of one of the family's parameters"),
        (["size ~ x", "sigma ~ size"], {}, "reads the response"),
        (["h ~ x", "threshold ~ w"], {"family": "cumulative"}, "takes no formula"),
        (["size ~ (1|p|g)", "sigma ~ (1|p|h)"], {}, "same clusters"),
        (["size ~ diag(x|p|g)", "sigma ~ (1|p|g)"], {}, "no structure"),
        (["size ~ x", "sigma ~ (1|g)"], {"mixing": "cauchy"}, "one intercept in the mean"),
        (["size ~ sigma_w", "sigma ~ w"], {}, 'both be named "sigma_w"'),
    ],
)
def test_bad_formulas(formulas, options, words):
    with pytest.raises(ValueError, match=words):
        pmglmm.Model(formulas, DATA.assign(sigma_w=DATA.x), **{"family": "gaussian"} | options)


@pytest.mark.parametrize("options", [{"effects": "fixed"}, {"approximation": "complete"}])
def test_what_needs_one_predictor_says_so(options):
    with pytest.raises(ValueError, match="does not serve"):
        model("mean").fit_ml(**options)
