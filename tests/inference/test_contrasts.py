"""Contrasts, robust errors, averages over the population, and tests of nested fits."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import pmglmm
from tests.inference.support import cbpp, clustered, fit_ml, ohio, quietly, sleepstudy
from tests.oracles import central_difference


def test_the_ohio_odds_ratio():
    """Qian's lecture notes, by Laplace's approximation."""
    found = ohio(1).contrast("age + smoke", ratio=True).iloc[0]
    assert (found.estimate, found.se) == pytest.approx((1.269, 0.373), abs=2e-3)
    np.testing.assert_allclose(ohio().ratios().lower, np.exp(ohio().confint("coef").lower))


def test_every_way_to_write_a_contrast():
    fit, weights = cbpp(), np.array([0, -1, 0.5, 0.5])
    ways = [
        "-period[p2] + (period[p3] + period[p4]) / 2",
        dict(zip(fit.coef.index, weights, strict=True)),
        weights,
    ]
    for way in [*ways, ways[:2], [weights, weights]]:
        found = fit.contrast(way)
        np.testing.assert_allclose(found.estimate, weights @ fit.coef)
        np.testing.assert_allclose(found.se**2, weights @ fit.coef_cov @ weights)


@pytest.mark.parametrize(
    "wrong", ["age * smoke", "age + 1", "agee", "", "age / 0", [1, 2], {"z": 1}]
)
def test_what_is_no_contrast_is_refused(wrong):
    with pytest.raises(ValueError, match='"Intercept", "age", "smoke"'):
        ohio().contrast(wrong)


def test_robust_errors_are_the_sandwich():
    data = clustered(0, 40, 5)
    fit = fit_ml("n ~ x + (1|g)", data, "poisson")
    u = np.linspace(-8, 8, 801)

    def by_cluster(values):
        eta = (values[0] + values[1] * data.x.to_numpy())[:, None] + values[2] * u
        rows = stats.poisson.logpmf(data.n.to_numpy()[:, None], np.exp(eta))
        return special.logsumexp(rows.reshape(40, 5, -1).sum(axis=1) - u * u / 2, axis=1)

    influence = central_difference(by_cluster, [*fit.coef, *fit.sd]) @ fit._estimate.covariance
    robust = fit.robust()
    np.testing.assert_allclose(
        robust.coef_cov, (influence.T @ influence)[:2, :2] * 40 / 39, rtol=1e-3
    )
    assert "cluster-robust" in repr(robust)
    assert set(robust.confint().method) == {"wald"}
    with pytest.warns(pmglmm.AccuracyWarning, match="only 15 clusters"):
        cbpp().robust()


def test_marginal_effects_follow_transforms_and_levels():
    data = clustered(1).assign(dose=lambda d: np.exp(3 * d.x))
    fit = fit_ml("n ~ log(dose) + arm + (1|g)", data, "poisson")
    found = fit.marginal_effects().estimate
    slope = fit.predict(given="population") * fit.coef["log(dose)"] / data.dose
    a, c = (fit.predict(data.assign(arm=arm), given="population").mean() for arm in "ac")
    assert found.index.tolist() == ["dose", "arm[b]", "arm[c]"]
    np.testing.assert_allclose(found[["dose", "arm[c]"]], [slope.mean(), c - a], rtol=1e-4)
    linear = sleepstudy().marginal_effects().loc["Days"]
    assert (linear.estimate, linear.se) == pytest.approx((10.4673, 1.5458), abs=1e-3)


def test_probit_coefficients_shrink_by_a_known_factor():
    fit = fit_ml("y ~ x + (1|g)", clustered(2), link="probit")

    def shrunk(values):
        return values[:2] / np.hypot(1, values[2])

    found, slope = fit.population_coef(), central_difference(shrunk, fit._estimate.values)
    np.testing.assert_allclose(found.estimate, shrunk(fit._estimate.values))
    np.testing.assert_allclose(
        found.se**2, np.diag(slope @ fit._estimate.covariance @ slope.T), rtol=1e-4
    )
    with pytest.raises(ValueError, match="no ratio"):
        fit.ratios()


def test_intraclass_correlations_and_the_median_odds_ratio():
    sd = ohio().sd.iloc[0]
    assert ohio().icc().latent["id"] == pytest.approx(sd**2 / (sd**2 + np.pi**2 / 3))
    assert ohio().median_odds_ratio()["id"] == pytest.approx(np.exp(0.9539 * sd), rel=1e-4)
    fit = fit_ml("n ~ 1 + (1|g)", clustered(3), "poisson")
    mean, excess = fit.predict(given="population")[0], np.expm1(fit.sd.iloc[0] ** 2)
    assert fit.icc().observed["g"] == pytest.approx(excess / (excess + 1 / mean))


def test_an_inner_cluster_shares_the_outer_effect_too():
    data = clustered(4, 40, 6, sd=0).assign(k=lambda d: d.g // 4, v=lambda d: d.x + d.g % 3 + d.k)
    fit = fit_ml("v ~ 1 + (1|k) + (1|g)", data, "gaussian")
    outer, inner = fit.sd[["Intercept|k", "Intercept|g"]] ** 2
    total = outer + inner + fit.aux["sigma"] ** 2
    np.testing.assert_allclose(
        fit.icc().latent[["k", "g"]], [outer / total, (outer + inner) / total]
    )


def test_anova_of_coefficients():
    small, large = cbpp(fixed="1"), cbpp()
    found = pmglmm.anova(large, small).iloc[1]
    assert (found.statistic, found.df) == (2 * (large.loglik - small.loglik), 3)
    assert found.p_value == pytest.approx(stats.chi2.sf(found.statistic, 3))


def test_anova_refits_reml_and_allows_for_the_boundary():
    """The statistics are those of lme4's anova() on sleepstudy."""
    fits = [sleepstudy(effects) for effects in ("(1|Subject)", "(Days||Subject)", "(Days|Subject)")]
    found = pmglmm.anova(*fits)
    np.testing.assert_allclose(found.statistic[1:], [42.0754, 0.0639], atol=1e-3)
    np.testing.assert_allclose(found.p_value[1:], stats.chi2.sf(found.statistic[1:], 1) * [0.5, 1])
    assert found.note.str.contains("refitted by ML").all()
    both = pmglmm.anova(fits[0], fits[2]).iloc[1]
    assert both.p_value == pytest.approx(stats.chi2.sf(both.statistic, [1, 2]).mean())


def test_anova_refuses_what_cannot_be_compared():
    data = clustered(5)
    holed = data.assign(x=data.x.mask(data.index == 3))
    base = fit_ml("y ~ x + (1|g)", data)
    others = {
        "different rows": quietly(fit_ml, "y ~ x + arm + (1|g)", holed),
        "predictors or an offset": fit_ml("y ~ arm + (1|g)", data),
        "links": fit_ml("y ~ x + arm + (1|g)", data, link="probit"),
        "effects of": quietly(fit_ml, "y ~ x + arm + (1|h)", data.assign(h=data.g // 2)),
        "different quantities": fit_ml("y ~ x + arm + (1|g)", data, fit={"effects": "fixed"}),
        "fit_map": pmglmm.Model("y ~ x + arm + (1|g)", data, family="bernoulli").fit_map(),
        "two or more": pd.DataFrame(),
    }
    for says, other in others.items():
        with pytest.raises(ValueError, match=says):
            pmglmm.anova(base, other)
