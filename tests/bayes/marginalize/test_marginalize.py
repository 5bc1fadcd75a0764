"""Regressions in the built-in families, rewritten, against integrals of their own definition."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.sparse
import pytensor.tensor as pt
import pytest
from scipy import sparse, stats

import pmglmm
from pmglmm.bayes.variable import marginal_variables
from tests.bayes.models import exact_loglik, interpreted, loglik, simulate  # noqa: F401

pytestmark = pytest.mark.stack
DATA = simulate()
G, X, N = DATA.codes, DATA.x, len(DATA.x)
Z = np.eye(12)[G]
POINT = {"a": 0.2, "b": 0.7, "sd_log__": np.log(1.3)}


def priors():
    return pm.Normal("a"), pm.Normal("b"), pm.HalfNormal("sd", initval=2.0)


def unit(name="u", shape=12):
    return pm.Normal(name, shape=shape)


def product(matrix, u):
    return pytensor.sparse.structured_dot(sparse.csr_matrix(matrix), u[:, None]).squeeze()


INTERCEPTS = {
    "centred": lambda a, sd: a + pm.Normal("u", 0, sd, shape=12)[G],
    "centred on the intercept": lambda a, sd: pm.Normal("u", a, sd, shape=12)[G],
    "by precision": lambda a, sd: a - pm.Normal("u", 0, tau=sd**-2, shape=14)[G],
    "scaled by row": lambda a, sd: a + sd * unit()[pm.Data("g", G)],
    "scaled by cluster": lambda a, sd: (a + unit() / (1 / sd))[G - 12],
    "deterministic": lambda a, sd: a + pm.Deterministic("u", unit("z") * sd)[G],
    "indexed twice": lambda a, sd: (a + sd * unit())[np.arange(24) // 2][pm.Data("g", 2 * G)],
    "a matrix": lambda a, sd: a + sd * unit(shape=(3, 4))[G // 4, G % 4],
    "dense design": lambda a, sd: a + Z @ (sd * unit()),
    "design on the right": lambda a, sd: a + pt.dot(sd * unit(), Z.T),
    "sparse design": lambda a, sd: a + product(Z, sd * unit()),
}


@pytest.mark.parametrize("form", INTERCEPTS)
def test_every_spelling_of_an_intercept(form):
    with pm.Model() as model:
        a, b, sd = priors()
        eta = pm.Deterministic("eta", INTERCEPTS[form](a, sd) + b * X)
        pm.Deterministic("variance", sd**2)
        pm.Bernoulli("y", logit_p=eta, observed=DATA.y)
    before = dict(model.named_vars)
    marginal = pmglmm.marginalize(model, "u")
    assert set(marginal.named_vars) - {"g"} == {"a", "b", "sd", "variance", "y"}
    assert dict(model.named_vars) == before
    assert marginal_variables(marginal)[0].effect_names == ["y_effect"]
    assert marginal.initial_point()["sd_log__"] == pytest.approx(np.log(2))
    expected = exact_loglik(DATA, 0.2 + 0.7 * X, 1.3)
    np.testing.assert_allclose(loglik(marginal, POINT), expected, atol=2e-6)


@pytest.mark.parametrize(
    ("family", "link", "inverse", "mixing"),
    [
        ("bernoulli", "probit", pm.math.invprobit, "normal"),
        ("binomial", "cloglog", lambda eta: 1 - pt.exp(-pt.exp(eta)), "logistic"),
        ("poisson", "log", lambda eta: np.exp(X) * pt.exp(eta - X), "cauchy"),
    ],
)
def test_families_links_and_mixings(family, link, inverse, mixing):
    data = simulate(family, link)
    with pm.Model() as model:
        a, b, sd = priors()
        mean = inverse(getattr(pm, mixing.title())("u", a, sd, shape=12)[G] + b * X)
        trials = [] if data.trials is None else [data.trials]
        getattr(pm, family.title())("y", *trials, mean, observed=data.y)
    assert marginal_variables(pmglmm.marginalize(model))[0].structure.family.link == link
    expected = exact_loglik(data, 0.2 + 0.7 * X, 1.3, mixing)
    np.testing.assert_allclose(loglik(pmglmm.marginalize(model, "u"), POINT), expected, atol=2e-6)


@pytest.mark.parametrize(("family", "link"), [("bernoulli", "logit"), ("poisson", "log")])
def test_a_mean_for_each_cluster_that_is_indexed_afterwards(family, link):
    data = simulate(family, link)
    with pm.Model() as model:
        a, _, sd = priors()
        inverse = pt.sigmoid if link == "logit" else pt.exp
        mean = pm.Deterministic("mean", inverse(a + sd * unit()))[pm.Data("g", G)]
        getattr(pm, family.title())(
            "y", mean * np.exp(X) if link == "log" else mean, observed=data.y
        )
    expected = exact_loglik(data, 0.2 + X * (link == "log"), 1.3)
    np.testing.assert_allclose(loglik(pmglmm.marginalize(model, "u"), POINT), expected, atol=2e-6)


def test_a_gaussian_with_the_log_link_unless_its_mean_can_be_negative():
    with pm.Model() as model:
        pm.Normal("y", 2 * pt.exp(X + 1e-9 * unit()[G]), 3, observed=DATA.y)
        pm.Normal("signed", pm.Normal("a", 5, 9) * pt.exp(unit("v")[G]), 3, observed=DATA.y)
    found = loglik(pmglmm.marginalize(model, "u")).sum()
    assert found == pytest.approx(stats.norm.logpdf(DATA.y, 2 * np.exp(X), 3).sum())
    (signed,) = marginal_variables(pmglmm.marginalize(model, "v"))
    assert signed.effect_names == []


def test_two_negative_factors_of_a_rate_make_a_positive_one():
    data = simulate("poisson", "log")
    with pm.Model() as model:
        rate = pm.Normal("a", 2, 9) * pt.exp(unit()[G]) * pm.Normal("b", 2, 9)
        pm.Poisson("y", rate, observed=data.y)
    found = loglik(pmglmm.marginalize(model, "u"), {"a": -1.0, "b": -1.0})
    np.testing.assert_allclose(found, exact_loglik(data, np.zeros(N), 1.0), atol=2e-6)


def test_single_precision():
    with pytensor.config.change_flags(floatX="float32"), pm.Model() as model:
        a, b, sd = priors()
        eta = a + (sd * unit())[G] + b * X.astype("float32")
        pm.Bernoulli("y", logit_p=eta, observed=DATA.y)
        point = {name: np.float32(value) for name, value in POINT.items()}
        found = loglik(pmglmm.marginalize(model, "u"), point)
    np.testing.assert_allclose(found, exact_loglik(DATA, 0.2 + 0.7 * X, 1.3), atol=2e-6)


def test_a_negative_binomial():
    y = simulate("poisson", "log").y
    with pm.Model() as model:
        alpha = pm.HalfNormal("alpha", 2)
        pm.NegativeBinomial("y", mu=pt.exp(X + 1e-9 * unit()[G]), alpha=alpha, observed=y)
    found = loglik(pmglmm.marginalize(model, "u"), {"alpha_log__": np.log(3)}).sum()
    assert found == pytest.approx(stats.nbinom.logpmf(y, 3, 3 / (3 + np.exp(X))).sum())


def test_a_mean_and_a_scale_for_each_cluster_keep_the_labels():
    arm = np.arange(12) % 2
    with pm.Model(coords={"child": list("abcdefghijkl")}) as model:
        a, b, sd = priors()
        u = pm.Normal("u", a * arm, sd * (1 + arm), dims="child")
        pm.Bernoulli("y", logit_p=u[G] + b * X, observed=DATA.y)
    marginal = pmglmm.marginalize(model, "u")
    expected = exact_loglik(DATA, 0.2 * arm[G] + 0.7 * X, 1.3 * (1 + arm))
    np.testing.assert_allclose(loglik(marginal, POINT), expected, atol=2e-6)
    assert marginal_variables(marginal)[0].labels()[0].tolist() == list("abcdefghijkl")


def test_a_variable_that_stays_may_share_the_effects_scale_and_a_response_may_feed_another():
    with pm.Model(coords={"k": range(3)}) as model:
        sd = pm.HalfNormal("sd")
        stays = pm.Normal("stays", 0, sd, dims="k")[np.arange(N) % 3]
        y = pm.Bernoulli("y", logit_p=stays + sd * unit()[G], observed=DATA.y)
        between = pm.Normal("between", y.mean())
        pm.Bernoulli("next", logit_p=between * y + sd * unit("v")[G], observed=DATA.y)
    marginal = pmglmm.marginalize(model, ["u", "v"])
    point = {"sd_log__": np.log(1.3), "between": 0.5}
    for name, eta in {"y": np.zeros(N), "next": 0.5 * DATA.y}.items():
        expected = exact_loglik(DATA, eta, 1.3)
        np.testing.assert_allclose(loglik(marginal, point, name), expected, atol=2e-6)
    assert len(marginal.basic_RVs) == 5


def test_the_rewritten_model_follows_new_data():
    with pm.Model() as model:
        a, b, sd = priors()
        eta = pm.Normal("u", a, sd, shape=12)[pm.Data("g", G)] + b * pm.Data("x", X)
        pm.Bernoulli("y", logit_p=eta, observed=pm.Data("response", DATA.y))
    marginal, new = pmglmm.marginalize(model, "u"), simulate(n_clusters=20, seed=1)
    pm.set_data({"g": new.codes, "x": new.x, "response": new.y}, model=marginal)
    expected = exact_loglik(new, 0.2 + 0.7 * new.x, 1.3)
    np.testing.assert_allclose(loglik(marginal, POINT), expected, atol=2e-6)
    np.testing.assert_array_equal(model["g"].get_value(), G)


L, ONE_X, H = np.array([[1.0, 0], [0.6, 0.5]]), np.c_[np.ones(N), X], np.arange(N) % 3
SAME, GAPS = G[:, None] == G, np.where(H, X, 0)
SLOPES = SAME * (ONE_X @ L @ L.T @ ONE_X.T)


def columns(u):
    return u[G, 0] + u[G, 1] * pm.Data("x", X)


STRUCTURES = {
    "joint": (lambda s: columns(pm.MvNormal("u", np.zeros(2), chol=s * L, shape=(12, 2))), SLOPES),
    "by rows": (lambda s: ((unit(shape=(12, 2)) @ (s * L).T)[G] * ONE_X).sum(axis=1), SLOPES),
    "by columns": (lambda s: columns(pt.dot(s * L, unit(shape=(2, 12))).T), SLOPES),
    "independent": (
        lambda s: s * (unit()[G] + 2 * unit("v")[G] * X),
        SAME * (1 + 4 * np.outer(X, X)),
    ),
    "scale times predictor first": (
        lambda s: s * unit()[G] + 2 * s * X * unit("v")[G],
        SAME * (1 + 4 * np.outer(X, X)),
    ),
    "one for each level of a predictor": (
        lambda s: (s * unit(shape=(12, 3))[G] * np.eye(3)[H]).sum(axis=1),
        SAME * (H[:, None] == H),
    ),
    "crossed": (lambda s: s * (unit()[G] + unit("v", 3)[H]), SAME + 1.0 * (H[:, None] == H)),
    "nested and centred": (
        lambda s: pm.Normal("u", pm.Normal("v", 0, 2 * s, shape=3)[np.arange(12) // 4], s)[G],
        SAME + 4.0 * (G[:, None] // 4 == G // 4),
    ),
    "one design for all": (
        lambda s: product(
            np.c_[Z, Z * GAPS[:, None], np.eye(3)[H]],
            pt.concatenate([s * unit(), s * unit("v"), s * unit("w", 3)]),
        ),
        SAME * (1 + np.outer(GAPS, GAPS)) + (H[:, None] == H),
    ),
}


@pytest.mark.parametrize("form", STRUCTURES)
def test_several_effects_match_the_multivariate_normal(form):
    effects, shared = STRUCTURES[form]
    with pm.Model() as model:
        a, b, sd = priors()
        pm.Normal("y", a + effects(sd) + b * X, 0.9, observed=DATA.y)
    marginal = pmglmm.marginalize(model, [name for name in "uvw" if name in model.named_vars])
    expected = stats.multivariate_normal.logpdf(
        DATA.y, 0.2 + 0.7 * X, 1.69 * shared + 0.81 * np.eye(N)
    )
    assert loglik(marginal, POINT).sum() == pytest.approx(expected)


@pytest.mark.parametrize("sparse_dot", [False, True])
def test_bambi(sparse_dot, monkeypatch):
    bambi = pytest.importorskip("bambi")
    monkeypatch.setattr(bambi.config, "SPARSE_DOT", sparse_dot)
    frame = pd.DataFrame({"y": DATA.y, "x": X, "g": G, "h": H.astype(str)})
    options = {"center_predictors": False, "noncentered": sparse_dot}

    model = bambi.Model("y ~ x + (1|g)", frame, family="bernoulli", link="probit", **options)
    model.build()
    marginal = pmglmm.marginalize(model.backend.model, "1|g")
    found = loglik(marginal, {"Intercept": 0.2, "x": 0.7, "1|g_sigma_log__": np.log(1.3)})
    probit = simulate()
    probit.link = "probit"
    labels = marginal_variables(marginal)[0].labels()[0].astype(int)
    np.testing.assert_allclose(found, exact_loglik(probit, 0.2 + 0.7 * X, 1.3)[labels], atol=2e-6)

    model = bambi.Model("y ~ 1 + (h|g)", frame, **options)
    model.build()
    marginal = pmglmm.marginalize(model.backend.model, ["1|g", "h|g"])
    point = {"Intercept": 0.2, "sigma_log__": 0.0, "1|g_sigma_log__": 0.0}
    found = loglik(marginal, point | {"h|g_sigma_log__": np.log([2.0, 3.0])}).sum()
    z = np.c_[np.ones(N), 2 * (H == 1), 3 * (H == 2)]
    cov = SAME * (z @ z.T) + np.eye(N)
    assert found == pytest.approx(stats.multivariate_normal.logpdf(DATA.y - 0.2, cov=cov))
