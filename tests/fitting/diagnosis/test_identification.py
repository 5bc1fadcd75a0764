"""Variances that a design cannot identify are named, and get no interval."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

import pmglmm
from pmglmm import DegenerateFitWarning
from tests.inference.support import fit_ml, quietly


def panel(size, n_clusters=60, seed=0):
    rng = np.random.default_rng(seed)
    g, t = np.divmod(np.arange(n_clusters * size), size)
    x = rng.normal(size=len(g))
    eta = (
        0.3 * x
        + 0.2 * t
        + rng.normal(size=n_clusters)[g]
        + rng.normal(size=n_clusters)[g] * t / size
    )
    columns = {
        "g": g,
        "house": -g,
        "t": t,
        "x": x,
        "arm": g % 2,
        "site": np.array(list("abcdef"))[g % 6],
    }
    v = eta + rng.normal(size=len(g))
    responses = {"v": v, "y": rng.binomial(1, expit(eta)), "n": rng.poisson(np.exp(eta / 2))}
    return pd.DataFrame(columns | responses | {"rating": np.digitize(v, [-0.5, 1.0])})


def unidentified(formula, data, family="gaussian", **options):
    """The fit, and the values that have no Wald interval, each of which the warning names."""
    with pytest.warns(DegenerateFitWarning) as caught:
        fit = fit_ml(formula, data, family, options)
    (message,) = [str(w.message) for w in caught if "design cannot identify" in str(w.message)]
    table = fit.confint(method="wald")
    named = {label for label in table.index if label in message.partition(": ")[0]}
    assert table.loc[list(named), ["lower", "upper"]].isna().all(axis=None)
    assert fit.converged
    return fit, named


@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize(("origin", "unit"), [(0, 1), (-0.5, 1), (2010, 1), (1, 1e5)])
def test_before_and_after_is_the_paired_t_test(origin, unit, reml):
    data = panel(2).assign(t=lambda d: unit * (d.t + origin))
    fit, named = unidentified("v ~ t + (t|g)", data, reml=reml)
    assert named == {"sd[Intercept|g]", "sd[t|g]", "corr[Intercept,t|g]", "sigma"}
    pairs = data.v.to_numpy().reshape(-1, 2)
    se = stats.sem(np.diff(pairs).ravel()) if reml else np.diff(pairs).std() / 60**0.5
    assert fit.se["t"] * unit == pytest.approx(se, rel=1e-3)
    assert fit.contrast("t").df.item() == pytest.approx(60 - reml, rel=1e-2)


@pytest.mark.parametrize(
    ("response", "family"),
    [("v", "gaussian"), ("n", "poisson"), ("y", "bernoulli"), ("rating", "cumulative")],
)
def test_the_same_clusters_twice_are_one_term(response, family):
    data = panel(5)
    fit, named = unidentified(f"{response} ~ x + (1|g) + (1|house)", data, family)
    one = fit_ml(f"{response} ~ x + (1|g)", data, family)
    assert named == {"sd[Intercept|g]", "sd[Intercept|house]"}
    assert np.hypot(*fit.sd) == pytest.approx(one.sd.item(), rel=1e-3)
    np.testing.assert_allclose(fit.se, one.se, rtol=1e-3)
    found, expected = (f.confint("x", method="profile").iloc[0, :3] for f in (fit, one))
    np.testing.assert_allclose(found.astype(float), expected.astype(float), atol=1e-3)


def test_effects_far_larger_than_the_noise():
    data = panel(5).assign(v=lambda d: d.v + 1e3 * np.sin(d.g))
    fit, _ = unidentified("v ~ x + (1|g) + (1|house)", data)
    np.testing.assert_allclose(fit.se, fit_ml("v ~ x + (1|g)", data, "gaussian").se, rtol=1e-3)


def test_a_slope_between_clusters_leaves_the_first_arms_sd():
    fit, named = unidentified("v ~ arm + (arm|g)", panel(5))
    assert named == {"sd[arm|g]", "corr[Intercept,arm|g]"}
    options = {"n_replicates": 5, "random_seed": 0, "progressbar": False}
    for method in ("auto", "profile", "bootstrap"):
        table = fit.confint(method=method, **options)
        assert set(table.index[table.lower.isna() | table.upper.isna()]) == named
    with pytest.warns(DegenerateFitWarning, match="rests on variances"):
        fit.icc()


@pytest.mark.parametrize(
    ("response", "family", "reml"),
    [("v", "gaussian", True), ("v", "gaussian", False), ("n", "poisson", False)],
)
def test_clusters_that_are_also_predictors(response, family, reml):
    fit, named = unidentified(f"{response} ~ x + site + (1|site)", panel(3), family, reml=reml)
    assert named == {"sd[Intercept|site]", *(f"coef[{c}]" for c in fit.coef.index if c != "x")}
    plain = fit_ml(f"{response} ~ x + site", panel(3), family, {"reml": reml})
    assert fit.se["x"] == pytest.approx(plain.se["x"], rel=1e-3)


def test_binary_pairs_lose_the_scale_of_everything():
    with pytest.warns(DegenerateFitWarning, match=r"design cannot identify coef\[Intercept\]"):
        fit = fit_ml("y ~ t + (t|g)", panel(2, 200), link="probit", fit={"n_nodes": 5})
    assert fit.se.isna().all()


@pytest.mark.parametrize("effects", ["(0 + t|g)", "(t||g)"])
def test_a_slope_that_only_stretches_the_later_binary_rows(effects):
    data = panel(2, 200)
    _, named = unidentified(f"y ~ t + {effects}", data, "bernoulli", n_nodes=1)
    assert {"coef[t]", "sd[t|g]"} <= named
    shared_slope = quietly(fit_ml, f"y ~ t + x + {effects}", data, fit={"n_nodes": 1})
    assert "design cannot" not in repr(shared_slope)


@pytest.mark.stack
def test_a_prior_that_sets_the_noise_keeps_the_standard_errors():
    import pymc as pm

    priors = {"sigma": pm.LogNormal.dist(-0.5, 0.05)}
    model = pmglmm.Model("v ~ t + (t|g)", panel(2), family="gaussian", priors=priors)
    with pytest.warns(DegenerateFitWarning, match="Only the prior"):
        assert model.fit_map().confint(method="wald").notna().all(axis=None)


def test_a_prior_that_is_flat_along_the_ridge_does_not():
    model = pmglmm.Model("n ~ x + (1|g) + (1|house)", panel(5), family="poisson")
    with pytest.warns(DegenerateFitWarning, match="no interval"):
        assert model.fit_map().confint("sd").lower.isna().all()


def test_a_test_counts_only_what_is_identified():
    fits = [quietly(fit_ml, f"v ~ t + ({z}|g)", panel(2), "gaussian") for z in ("1", "t")]
    assert pmglmm.anova(*fits).df.iloc[1] == 1


@pytest.mark.parametrize("seed", range(40))
def test_the_verdict_is_that_of_dense_matrices(seed):
    rng = np.random.default_rng(seed)
    data = panel(int(rng.integers(2, 4)), 8, seed).sample(frac=0.9, random_state=seed)
    factors, slopes = rng.permutation(["g", "house", "site"])[:2], rng.choice(["t", "arm", "x"], 2)
    used = [(factors[0], ["one", slopes[0]]), (factors[1], [slopes[1]])][: rng.integers(1, 3)]
    terms = " + ".join(f"(0 + {' + '.join(columns)}|{factor})" for factor, columns in used)
    data["one"], x = 1.0, np.c_[np.ones(len(data)), data.t]
    components, free = [np.eye(len(data))], np.eye(len(data)) - x @ np.linalg.pinv(x)
    for factor, columns in used:
        same = np.equal.outer(*[pd.factorize(data[factor])[0]] * 2)
        for i, j in zip(*np.tril_indices(len(columns)), strict=True):
            half = np.outer(data[columns[i]], data[columns[j]]) * same
            components.append(half + half.T)
    rank = np.linalg.matrix_rank([(free @ one @ free).ravel() for one in components], 1e-8)
    fit = quietly(
        fit_ml, f"v ~ t + {terms.replace('0 + one', '1')}", data, "gaussian", {"reml": True}
    )
    assert ("design cannot identify" in repr(fit).replace("\n", " ")) == (rank < len(components))
