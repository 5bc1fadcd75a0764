import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit, softmax

import pmglmm
from tests.families.distributional.support import (
    DATA,
    MODELS,
    WEIGHTS,
    ZIP,
    U,
    by_cluster,
    estimates,
    fit,
    joint,
    model,
    predictors,
)

NEW, MIDDLE = DATA[:6], len(U) // 2


def quantities(name, values):
    """At every node, by the `parameter` that asks for each."""
    first, second = np.broadcast_arrays(*predictors(name, values, NEW))
    if MODELS[name][1] == "gaussian":
        return {None: first, "mu": first, "sigma": np.exp(second)}
    return {None: expit(second) * np.exp(first), "mu": np.exp(first), "psi": expit(second)}


def gradient(function, values):
    steps = 1e-5 * np.eye(len(values))
    return np.array([function(values + h) - function(values - h) for h in steps]) / 2e-5


@pytest.mark.parametrize("given", ["typical", "population"])
@pytest.mark.parametrize("name", MODELS)
def test_predictions_and_their_errors_match_a_dense_grid(name, given):
    found = fit(name)
    values = estimates(found)
    for parameter in quantities(name, values):

        def expected(at, parameter=parameter):
            nodes = quantities(name, at)[parameter]
            return nodes[:, MIDDLE, MIDDLE] if given == "typical" else nodes @ WEIGHTS @ WEIGHTS

        table = found.predict(NEW, given=given, parameter=parameter, interval=True)
        assert_allclose(table["estimate"], expected(values), rtol=1e-6)
        jacobian = gradient(expected, values)
        variance = np.einsum("aj,ab,bj->j", jacobian, found.cov, jacobian)
        assert_allclose(table["se"], np.sqrt(variance), rtol=1e-3)
        assert ((table["lower"] < table["estimate"]) & (table["estimate"] < table["upper"])).all()


@pytest.mark.parametrize("name", ["other", "independent", "correlated"])
def test_a_known_cluster_gets_its_own_effects(name):
    found, other = fit(name), MODELS[name][0][1].split()[0]
    values = estimates(found)
    share = softmax(joint(name, values), axis=(1, 2))[NEW.g]
    nodes = np.broadcast_to(predictors(name, values, NEW)[1], share.shape)
    mean, typical = (share * nodes).sum(axis=(1, 2)), nodes[:, MIDDLE, MIDDLE]
    sd = np.sqrt((share * nodes**2).sum(axis=(1, 2)) - mean**2)
    effects = found.effects["g"][f"{other}_Intercept"].loc[NEW.g]
    assert_allclose(effects[["mean", "sd"]].T, [mean - typical, sd], atol=1e-4)
    table = found.predict(NEW, parameter=other, scale="link", interval=True)
    assert_allclose(table["estimate"], typical + effects["mode"], atol=1e-6)
    assert_allclose(table["se"], sd, rtol=0.3)  # which adds the error of the estimates


def test_rows_with_slopes_in_two_formulas_average_over_both():
    formulas = ["count ~ x + (0 + x|g)", "psi ~ w + (0 + w|g)"]
    found = pmglmm.Model(formulas, DATA, family=ZIP).fit_map(n_nodes=1)
    (a, b, c, d), (first, second) = found.coef, found.sd
    mean = np.exp(a + b * NEW.x + (first * NEW.x) ** 2 / 2)
    psi = expit((c + d * NEW.w).to_numpy()[:, None] + second * np.outer(NEW.w, U)) @ WEIGHTS
    assert_allclose(found.predict(NEW, given="population"), mean * psi, rtol=1e-6)


def test_simulated_responses_have_the_predicted_moments():
    found = fit("correlated")
    draws = found.simulate(given="cluster", n_replicates=400, random_seed=0)
    z = draws.sub(found.predict(), axis=0).div(found.predict(parameter="sigma"), axis=0)
    assert stats.kstest(z.to_numpy().ravel(), "norm").pvalue > 0.01
    counts = fit("independent").simulate(n_replicates=1000, random_seed=0).mean()
    expected = fit("independent").predict(given="population").mean()
    assert stats.ttest_1samp(counts, expected).pvalue > 0.01


def test_residuals_take_each_rows_own_spread():
    found = fit("correlated")
    expected = (DATA["size"] - found.predict()) / found.predict(parameter="sigma")
    for kind in ("pearson", "deviance"):
        assert_allclose(found.residuals(kind=kind), expected, atol=1e-8)
    assert stats.kstest(fit("mean").residuals(kind="quantile", random_seed=0), "norm").pvalue > 0.01


def test_robust_errors_are_the_sandwich_of_a_dense_grid():
    found = fit("independent")
    scores = gradient(lambda at: by_cluster("independent", at), estimates(found)).T @ found.cov
    expected = np.sqrt(np.square(scores).sum() * len(scores) / (len(scores) - 1))
    assert_allclose(found.robust().se, expected[:4], rtol=1e-3)


def test_a_profile_limit_is_where_a_held_fit_has_fallen():
    found = fit("mean")
    upper = found.confint("psi_w", method="profile")["upper"].item()
    formulas = ["count ~ x + (1|g)", f"psi ~ offset({upper} * w)"]
    held = pmglmm.Model(formulas, DATA, family=ZIP).fit_ml()
    assert 2 * (found.loglik - held.loglik) == pytest.approx(stats.chi2.ppf(0.95, 1), abs=0.01)


def test_anova_knows_which_formulas_contain_which():
    def fitted(*formulas, family=ZIP):
        return pmglmm.Model(formulas, DATA, family=family).fit_ml()

    plain = fitted("count ~ x + (1|g)")
    table = pmglmm.anova(fit("independent"), plain, fit("mean"))
    tails = stats.chi2.sf(table["statistic"][1:], 1)
    assert_allclose(table["p_value"][1:], tails * [1, 0.5])
    assert list(table["note"][1:]) == ["", "allows for the boundary"]
    for small, large, words in [
        (fit("mean"), fitted("count ~ x + w + (1|g)", "psi ~ x"), "predictors or an offset"),
        (fit("other"), fitted("count ~ x + w + (1|g)", "psi ~ w"), 'effects of "g"'),
        (fitted("count ~ x + (1|g)", family="poisson"), fit("mean"), "end of its range"),
    ]:
        with pytest.raises(ValueError, match=words):
            pmglmm.anova(small, large)


def test_marginal_effects_pass_through_every_formula():
    found = fit("independent")
    up, down = (found.predict(DATA.assign(w=DATA.w + h), given="population") for h in (1e-4, -1e-4))
    expected = (up - down).mean() / 2e-4
    assert found.marginal_effects("w")["estimate"].item() == pytest.approx(expected, rel=1e-4)


def test_ratios_follow_each_formulas_link():
    found = fit("correlated")
    ratio = found.contrast("sigma_w", ratio=True)["estimate"].item()
    assert ratio == pytest.approx(np.exp(found.coef["sigma_w"]))
    with pytest.raises(ValueError, match="no ratio"):
        found.contrast("x", ratio=True)


def test_the_icc_needs_effects_in_the_mean_alone():
    found = pmglmm.Model(["size ~ x + (1|g)", "sigma ~ w"], DATA, family="gaussian").fit_ml()
    between, within = found.sd.item() ** 2, np.mean(found.predict(parameter="sigma") ** 2)
    assert_allclose(found.icc().loc["g"], between / (between + within))
    with pytest.raises(ValueError, match="no one scale"):
        fit("correlated").icc()


def test_the_tests_of_a_model_keep_its_other_formulas():
    formulas, family = MODELS["mean"]
    pooled = pmglmm.Model(["count ~ x", formulas[1]], DATA, family=family).fit_ml()
    found = model("mean").test_clustering(method="bootstrap", n_replicates=3, progressbar=False)
    assert found.statistic == pytest.approx(2 * (fit("mean").loglik - pooled.loglik), abs=1e-3)
    data = DATA.assign(between=DATA.groupby("g").x.transform("mean"))
    wider = pmglmm.Model([f"{formulas[0]} + between", formulas[1]], data, family=family).fit_ml()
    gain = 2 * (wider.loglik - fit("mean").loglik)
    assert model("mean").test_effects().statistic == pytest.approx(gain, abs=1e-3)


def test_power_serves_every_formulas_coefficients():
    planned = pd.concat([DATA, DATA.assign(g=DATA.g + 100)])
    options = {"n_replicates": 4, "random_seed": 0, "progressbar": False}
    assert fit("mean").power(planned, **options)["power"]["psi_w"] == 1


@pytest.mark.parametrize(
    ("parameter", "words"), [("alpha", "has no formula"), ("phi", "parameter.*psi")]
)
def test_only_a_parameter_with_a_formula_is_predicted(parameter, words):
    both = pmglmm.Model(MODELS["mean"][0], DATA, family="zero_inflated_negativebinomial")
    with pytest.raises(ValueError, match=words):
        both.fit_map().predict(parameter=parameter)
