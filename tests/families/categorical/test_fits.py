import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pmglmm
from tests.families.categorical.support import (
    chances,
    dense,
    grid,
    options,
    predictors,
    study,
    truth,
)

KINDS = ["categorical", "logit"]
FORMULA = "y ~ x + (1|g)"


def model_of(kind, data=None, formula=FORMULA, **more):
    return pmglmm.Model(formula, study(kind) if data is None else data, **options(kind), **more)


@cache
def fit_of(kind):
    return model_of(kind).fit_ml()


def parts(kind, fit, x):
    """The predictors and the effects' factor of a fit with two effects."""
    sd, (corr,) = fit.sd.to_numpy(), fit.corr
    factor = sd[:, None] * np.array([[1, 0], [corr, np.sqrt(1 - corr**2)]])
    return predictors(kind, np.asarray(x), fit.coef.to_numpy(), 2), factor


def test_labels_name_the_categories():
    unordered, ordered = map(fit_of, KINDS)
    assert list(unordered.coef.index) == ["Intercept[b]", "x[b]", "Intercept[c]", "x[c]"]
    assert list(unordered.sd.index) == ["Intercept[b]|g", "Intercept[c]|g"]
    assert list(unordered.corr.index) == ["Intercept[b],Intercept[c]|g"]
    assert "a (the base), b, c" in repr(pickle.loads(pickle.dumps(unordered)))
    assert list(ordered.sd.index) == ["Intercept|g", "log_gap[b]|g"]
    assert list(ordered.aux.index) == ["threshold[0]", "threshold[1]"]
    assert unordered.n_obs == ordered.n_obs == 480


@pytest.mark.parametrize("kind", KINDS)
def test_a_fit_has_the_likelihood_and_effects_of_a_dense_grid(kind):
    data, fit = study(kind), fit_of(kind)
    eta, factor = parts(kind, fit, data.x)
    y, aux = data.y.cat.codes.to_numpy(), fit.aux.to_numpy()
    loglik, mean, sd = dense(kind, y, eta, data.g.to_numpy(), factor, 51, aux=aux)
    assert fit.loglik == pytest.approx(loglik.sum(), abs=1e-3)
    assert_allclose(fit.effects["g"].xs("mean", axis=1, level=1), mean, atol=1e-3)
    assert_allclose(fit.effects["g"].xs("sd", axis=1, level=1), sd, atol=1e-3)


@pytest.mark.parametrize(
    ("kind", "q"),
    [
        ("categorical", 2),
        ("logit", 2),
        *(pytest.param(kind, q, marks=pytest.mark.slow) for kind in KINDS for q in (3, 4)),
        *(pytest.param(kind, 2, marks=pytest.mark.slow) for kind in ("probit", "cloglog")),
    ],
)
def test_simulated_parameters_are_recovered(kind, q):
    fit, (coef, sd) = model_of(kind, study(kind, 160, 20, q)).fit_ml(), truth(kind, q)
    assert fit.integration.startswith("exact" if q <= 3 else "Laplace")
    limits = fit.confint(["coef", "sd", "corr"], method="wald", level=0.999)
    wanted = np.concatenate([coef, sd, np.full(len(fit.corr), 0.4)])
    assert ((limits["lower"] < wanted) & (wanted < limits["upper"])).all()


@pytest.mark.parametrize("method", ["fit_ml", "fit_map"])
@pytest.mark.parametrize("n_nodes", [1, "auto"])
def test_two_categories_are_bernoulli(method, n_nodes):
    data = study("categorical", q=1)
    models = (pmglmm.Model(FORMULA, data, family=name) for name in ("categorical", "bernoulli"))
    ours, theirs = (getattr(model, method)(n_nodes=n_nodes) for model in models)
    for name in ("coef", "se", "sd", "loglik"):
        assert_allclose(getattr(ours, name), getattr(theirs, name), atol=1e-3)
    for given in ("cluster", "population"):
        found, wanted = (f.predict(data[:9], given=given, interval=True) for f in (ours, theirs))
        for name in ("estimate", "se"):
            assert_allclose(found[name]["b"], wanted[name], atol=1e-3)


def test_the_base_category_does_not_matter():
    data, fit = study("categorical"), fit_of("categorical")
    other = model_of("categorical", data.assign(y=data.y.cat.reorder_categories(list("cab"))))
    other = other.fit_ml()
    assert other.loglik == pytest.approx(fit.loglik, abs=1e-3)
    assert other.coef["x[b]"] == pytest.approx(fit.contrast("x[b] - x[c]").iloc[0, 0], abs=1e-4)
    assert other.sd["Intercept[a]|g"] == pytest.approx(fit.sd["Intercept[c]|g"], abs=1e-3)
    assert other.robust().se["x[a]"] == pytest.approx(fit.robust().se["x[c]"], rel=1e-3)
    for given in ("cluster", "population"):
        ours, theirs = (f.predict(data[:5], given=given, interval=True) for f in (fit, other))
        assert_allclose(ours, theirs[ours.columns], atol=1e-3)


@pytest.mark.parametrize("kind", KINDS)
def test_weights_row_order_and_a_predictors_units_do_not_matter(kind):
    data = study(kind, 20).assign(w=lambda d: 1 + d.index % 2)
    repeated = data.loc[data.index.repeat(data.w)].sample(frac=1, random_state=0)
    one = model_of(kind, data, weights="w").fit_ml(n_nodes=3)
    other = model_of(kind, repeated.assign(x=1e6 + 1e3 * repeated.x)).fit_ml(n_nodes=3)
    assert one.loglik == pytest.approx(other.loglik, abs=1e-6)
    assert_allclose(one.sd, other.sd, atol=1e-5)


def test_an_offset_moves_only_the_coefficient_under_cluster_thresholds():
    fit, moved = fit_of("logit"), model_of("logit", formula="y ~ x + offset(x) + (1|g)").fit_ml()
    assert moved.coef["x"] == pytest.approx(fit.coef["x"] - 1, abs=1e-4)
    assert_allclose(moved.predict(study("logit")[:4]), fit.predict()[:4], atol=1e-4)


@pytest.mark.parametrize("kind", KINDS)
def test_predictions_and_simulations_follow_the_model(kind):
    fit, new = fit_of(kind), pd.DataFrame({"x": [-1.0, 2.0], "g": [3, 99]}, index=["p", "q"])
    (eta, factor), aux = parts(kind, fit, new.x), fit.aux.to_numpy()
    effects, weights = grid(factor, 61)
    population = weights @ chances(kind, eta[:, None] + effects, aux)
    own = eta[0] + fit.effects["g"].xs("mode", axis=1, level=1).loc[3].to_numpy()
    assert list(fit.predict(new)) == list("abc")
    assert_allclose(fit.predict(new, given="typical"), chances(kind, eta, aux))
    assert_allclose(fit.predict(new, given="population"), population, atol=1e-6)
    assert_allclose(fit.predict(new), [chances(kind, own, aux), population[1]], atol=1e-6)
    link = fit.predict(new, scale="link", interval=True)
    assert_allclose(link["estimate"], [own, eta[1]])
    assert (link["se"].loc["p"] > fit.effects["g"].xs("sd", axis=1, level=1).loc[3].values).all()
    many = pd.DataFrame({"x": 2.0, "g": range(20_000)})
    shares = fit.simulate(many, random_seed=0)[0].value_counts(normalize=True, sort=False)
    assert_allclose(shares, population[1], atol=0.012)


def test_many_categories_use_laplace_and_average_over_the_population():
    model = model_of("categorical", study("categorical", 50, 20, 4), "y ~ (1||g)")
    fit = model.fit_map()
    assert fit.integration.startswith("Laplace")
    assert fit.corr.empty
    effects, weights = grid(np.diag(fit.sd), 17)
    wanted = weights @ chances("categorical", fit.coef.to_numpy() + effects)
    assert_allclose(fit.predict(given="population").iloc[0], wanted, atol=5e-4)
    with pytest.raises(ValueError, match="160,000 nodes"):
        model.fit_ml(n_nodes=20)


@pytest.mark.parametrize("kind", KINDS)
def test_profile_intervals_and_marginal_effects(kind):
    fit = model_of(kind).fit_ml(n_nodes=3)
    slope = fit.coef.index[-1]
    profiled, wald = (fit.confint(slope, method=method) for method in ("profile", "wald"))
    assert_allclose(profiled[["lower", "upper"]], wald[["lower", "upper"]], atol=0.02)
    limits = fit.confint("corr").iloc[0]
    assert -1 <= limits["lower"] < fit.corr.iloc[0] < limits["upper"] <= 1
    slopes = fit.marginal_effects(given="typical")["estimate"]
    assert slopes["x: c"] > 0
    assert slopes.sum() == pytest.approx(0, abs=1e-8)


def test_anova_compares_nested_models():
    smaller = model_of("categorical", formula="y ~ x + (1||g)").fit_ml()
    assert pmglmm.anova(smaller, fit_of("categorical"))["df"].iloc[1] == 1
    shared = pmglmm.Model(FORMULA, study("logit"), family="cumulative").fit_ml()
    test = pmglmm.anova(shared, fit_of("logit")).iloc[1]
    assert test["df"] == 2
    assert test["p_value"] < 0.01
    assert "boundary" in test["note"]


def test_a_category_that_a_level_never_has_is_named_as_separation():
    data = study("categorical")
    data["arm"] = np.where((data.y != "c") & (data.index % 4 == 0), "new", "control")
    with pytest.warns(pmglmm.DegenerateFitWarning, match=r"separation by .arm\[new\]\[c\]"):
        assert not model_of("categorical", data, "y ~ arm + (1|g)").fit_ml().converged


def test_an_unused_base_is_reported():
    data = study("categorical")
    with pytest.warns(pmglmm.DataWarning, match='the base is "b"'):
        model_of("categorical", data[data.y != "a"])


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda kind: model_of(kind, formula="y ~ (x|g)"), "one cluster term"),
        (lambda kind: model_of(kind, formula="y ~ (1|g) + (1|x)"), "one cluster term"),
        (lambda kind: model_of(kind, mixing="cauchy"), 'mixing="normal"'),
        (lambda kind: model_of(kind, formula="g ~ (1|y)"), "at most 20"),
        (lambda kind: model_of(kind).fit_ml(effects="fixed"), 'effects="fixed"'),
        (lambda kind: model_of(kind).fit_ml(reml=True), "gaussian"),
        (lambda kind: model_of(kind).fit_ml(approximation="complete"), "does not serve"),
        (lambda kind: model_of(kind).test_clustering(method="bootstrap"), "does not serve"),
        (lambda kind: model_of(kind).test_effects(), "does not serve"),
        (lambda kind: fit_of(kind).residuals(), "no residuals|quantile"),
        (lambda kind: fit_of(kind).icc(), "does not serve"),
        (lambda kind: fit_of(kind).median_odds_ratio(), "does not serve"),
        (lambda kind: fit_of(kind).population_coef(), "marginal_effects"),
        (lambda kind: fit_of(kind).test_overdispersion(), "Only counts"),
    ],
)
def test_what_is_not_served_says_so(kind, call, words):
    with pytest.raises(ValueError, match=words):
        call(kind)


def test_arguments_that_do_not_suit_the_family_are_refused():
    with pytest.raises(ValueError, match="offset"):
        model_of("categorical", formula="y ~ offset(x) + (1|g)")
    with pytest.raises(ValueError, match='needs family="cumulative"'):
        model_of("categorical", thresholds="cluster")
