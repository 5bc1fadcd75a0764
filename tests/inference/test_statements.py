"""What tests, summaries and warnings say is true of the fit."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pmglmm
from tests.inference.support import clustered, fit_ml, quietly

DATA = clustered(3, 30, 9).assign(z=lambda d: d.n * (d.index % 4 > 0))
DATA["v"] = np.log1p(DATA.n) + np.sin(DATA.groupby(["g", "arm"]).ngroup())


def gaussian(effects):
    return quietly(fit_ml, f"v ~ arm + {effects}", DATA, "gaussian")


@pytest.mark.parametrize(
    ("small", "large", "df", "on_boundary"),
    [
        ("(1|g/arm)", "(arm|g)", 4, False),
        ("(1|g:arm)", "(0 + arm|g)", 5, False),
        ("(x||g)", "(x|g)", 1, False),
        ("(1|g)", "(x|g)", 2, True),
        ("(1|g/arm)", "(arm + x|g)", 8, True),
    ],
)
def test_nested_covariances(small, large, df, on_boundary):
    row = pmglmm.anova(gaussian(small), gaussian(large)).iloc[1]
    assert row.df == df
    assert row.p_value == pytest.approx(stats.chi2.sf(row.statistic, [df, df - on_boundary]).mean())


@pytest.mark.parametrize("pair", [("(1|g/arm)", "(x|g)"), ("(0 + x|g)", "(1|g/arm)")])
def test_covariances_that_are_not_nested(pair):
    with pytest.raises(ValueError, match="not nested"):
        pmglmm.anova(*map(gaussian, pair))


def test_a_count_is_nested_in_its_inflated_form_but_not_in_its_hurdle():
    names = ("poisson", "zero_inflated_poisson", "zero_inflated_negativebinomial", "hurdle_poisson")
    fits = [fit_ml("z ~ x", DATA, name) for name in names]
    table = pmglmm.anova(*fits[:3])
    assert list(table.index) == [f"z ~ x [{name}]" for name in names[:3]]
    np.testing.assert_allclose(table.p_value[1:], stats.chi2.sf(table.statistic[1:], 1) / 2)
    with pytest.raises(ValueError, match="not nested"):
        pmglmm.anova(fits[0], fits[3])
    assert "psi is the probability of the count process" in repr(fits[2])
    assert "psi is the probability of a positive count" in repr(fits[3])


def test_a_summary_says_that_rows_have_weights():
    assert "Weights" not in repr(fit_ml("y ~ x + (1|g)", DATA))
    assert "Weights" in repr(fit_ml("y ~ x + (1|g)", DATA, weights=0.5 + DATA.index % 2))


@pytest.mark.parametrize("given", ["cluster", "typical", "population"])
@pytest.mark.parametrize("mixing", ["normal", "logistic"])
def test_an_overflow_is_called_one(given, mixing):
    fit = fit_ml("n ~ x + (1|g)", DATA, "poisson", mixing=mixing)
    with pytest.warns(pmglmm.DegenerateFitWarning, match="overflows"):
        fit.predict(pd.DataFrame({"x": [0, 1e4], "g": 0}), given=given)


def test_dollars_do_not_reach_mathjax():
    fit = fit_ml("y ~ arm + (1|g)", DATA.assign(arm=DATA.arm.map("${0}-${0}{0}".format)))
    assert "$" in repr(fit)
    assert "$" not in fit._repr_html_()


@pytest.mark.parametrize("seed", range(3))
def test_the_profile_of_a_correlation_beside_a_weak_effect(seed):
    """The judge holds the correlation in a dense likelihood, and climbs from several starts."""
    from scipy import optimize

    rng, z = np.random.default_rng(seed), np.c_[np.ones(8), np.tile([-1, 1], 4), np.arange(8) // 4]
    y = rng.normal(size=(25, 8)) + (rng.normal(size=(25, 3)) * [1.0, 0.3, 0.05]) @ z.T
    data = {"y": y.ravel(), "a": np.tile(z[:, 1], 25), "b": np.tile(z[:, 2], 25)}
    fit = quietly(fit_ml, "y ~ 0 + (a + b|g)", data | {"g": np.arange(200) // 8}, "gaussian")

    def deviance(p, corr):
        second = [abs(p[1]) * corr, p[1] * np.sqrt(1 - corr**2), 0]
        loadings = z @ np.array([[abs(p[0]), 0, 0], second, p[2:5]])
        rows = loadings @ loadings.T + np.exp(p[5]) * np.eye(8)
        quadratic = np.sum(y.T * np.linalg.solve(rows, y.T))
        return 25 * np.linalg.slogdet(2 * np.pi * rows)[1] + quadratic + 2 * fit.loglik

    for limit in fit.confint("corr[Intercept,a|g]")[["lower", "upper"]].iloc[0]:
        starts = rng.normal(size=(4, 6)) / 2
        rise = min(optimize.minimize(deviance, start, (limit,)).fun for start in starts)
        assert rise < 3.85 if abs(limit) == 1 else rise == pytest.approx(3.8415, abs=0.01)
