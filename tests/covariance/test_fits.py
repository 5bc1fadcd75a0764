"""Fits with structured effects, against dense likelihoods and glmmTMB."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.polynomial.hermite_e import hermegauss
from scipy import special, stats

import pmglmm
from tests.covariance import support
from tests.covariance.support import autoregression, memberships, same

DATA, KINSHIP = support.panel(), support.kinship()
ROOTS = np.random.default_rng(0).normal(size=(40, 12))
SINGULAR = pd.DataFrame(ROOTS @ ROOTS.T / 12, KINSHIP.index, KINSHIP.index)
RESPONSES = {"gaussian": "y", "poisson": "count"}


def between(matrix, frame):
    return matrix.loc[frame["animal"], frame["animal"]].to_numpy()


def shared(frame, sd, corr):
    own = np.resize(sd, 6)[frame["t"]]
    return same(frame["g"]) * np.outer(own, own) * np.where(same(frame["t"]), 1, corr)


def series(frame, sd, corr, time="t"):
    return sd**2 * same(frame["g"]) * autoregression(frame[time].to_numpy(), corr)


def members(frame, sd, weights=None):
    return sd**2 * memberships(frame, weights) @ memberships(frame, weights).T


def loadings(values):
    matrix = np.zeros((6, 2))
    matrix[np.tril_indices(6, m=2)] = values
    return matrix


def slopes(frame, a, b, corr):
    z = support.design(frame)
    return z @ [[a * a, a * b * corr], [a * b * corr, b * b]] @ z.T * between(KINSHIP, frame)


# Each term, with the covariance that its values give to the rows of a frame.
TERMS = {
    "cs(0 + f|g)": lambda d, v: shared(d, v[:-1], v[-1]),
    "homcs(0 + f|g)": lambda d, v: shared(d, *v),
    "ar1(0 + f|g)": lambda d, v: series(d, *v),
    "ou(0 + day|g)": lambda d, v: series(d, *v, "day"),
    "rr(0 + f|g, d=2)": lambda d, v: same(d["g"]) * (loadings(v)[d["t"]] @ loadings(v)[d["t"]].T),
    "(1|animal)": lambda d, v: v[0] ** 2 * between(KINSHIP, d),
    "(1|mm(r1, r2, weights=cbind(w1, w2)))": lambda d, v: members(d, v[0], "w1"),
    "ar1(0 + t|g) + (1|animal) + (1|mm(r1, r2))": lambda d, v: (
        series(d, v[0], v[3]) + v[1] ** 2 * between(KINSHIP, d) + members(d, v[2])
    ),
}
ALL = list(TERMS)[-1]


def model(term, family="gaussian", matrix=KINSHIP, data=DATA):
    known = {"animal": matrix} if "animal" in term else None
    return pmglmm.Model(f"{RESPONSES[family]} ~ x + {term}", data, family=family, covariances=known)


@cache
def fit(term, family="gaussian"):
    return model(term, family).fit_ml(n_nodes=1)


def values_of(found):
    return np.concatenate([found.sd, found.loading, found.corr])


def assert_maximum(found, covariance):
    def dense(point):
        coef, values, aux = np.split(point, [2, 2 + len(values_of(found))])
        if len(aux):
            return support.gaussian_loglik(DATA, coef, covariance(DATA, values), aux[0])
        return support.poisson_laplace(DATA, coef, covariance(DATA, values))

    point = np.concatenate([found.coef, values_of(found), found.aux])
    step = 1e-4 * np.random.default_rng(0).normal(size=len(point))
    after, before = dense(point + step), dense(point - step)
    assert found.converged
    assert found.loglik == pytest.approx((after + before) / 2, abs=1e-4)
    assert (after - before) / 2e-4 == pytest.approx(0, abs=2e-3)


@pytest.mark.parametrize("family", RESPONSES)
@pytest.mark.parametrize("term", TERMS)
def test_the_estimate_maximises_the_dense_likelihood(term, family):
    assert_maximum(fit(term, family), TERMS[term])


@pytest.mark.parametrize("family", RESPONSES)
def test_a_known_covariance_may_be_singular_or_have_slopes(family):
    found = model("(1|animal)", family, SINGULAR).fit_ml(n_nodes=1)
    assert_maximum(found, lambda d, v: v[0] ** 2 * between(SINGULAR, d))
    if family == "poisson":
        assert_maximum(fit("(x|animal)", family), lambda d, v: slopes(d, *v))


# glmmTMB 1.1.14: the Gaussian REML, and the Poisson log-likelihood and standard errors.
GLMMTMB = {
    "cs(0 + f|g)": (-432.44449, -746.50740, [0.118581, 0.042091]),
    "homcs(0 + f|g)": (-433.88251, -747.42546, [0.118607, 0.041694]),
    "ar1(0 + f|g)": (-428.75306, -746.14198, [0.108227, 0.040754]),
}


@pytest.mark.parametrize("term", GLMMTMB)
def test_fits_match_glmmtmb(term):
    reml, loglik, se = GLMMTMB[term]
    assert model(term).fit_ml(reml=True).loglik == pytest.approx(reml, abs=1e-4)
    assert fit(term, "poisson").loglik == pytest.approx(loglik, abs=1e-4)
    assert fit(term, "poisson").se.to_numpy() == pytest.approx(se, rel=2e-3)


def test_a_reduced_rank_finds_the_higher_peak():
    """glmmTMB 1.1.14 agrees on the Gaussian REML, and stops at a Poisson peak of -783.19."""
    assert model("rr(0 + f|g, d=2)").fit_ml(reml=True).loglik == pytest.approx(-426.6614, abs=1e-4)
    assert fit("rr(0 + f|g, d=2)", "poisson").loglik > -783.0


def test_a_reduced_rank_is_integrated_exactly():
    found = model("rr(0 + f|g, d=2)", "poisson").fit_ml()
    nodes, weights = hermegauss(120)
    u = np.reshape(np.meshgrid(nodes, nodes), (2, -1))
    effects = loadings(found.loading) @ u
    eta = (support.design(DATA) @ found.coef)[:, None] + effects[DATA["t"]]
    rows = stats.poisson.logpmf(DATA[["count"]].to_numpy(), np.exp(eta))
    joint = np.eye(30)[DATA["g"]].T @ rows + np.log(
        np.outer(weights, weights).ravel() / (2 * np.pi)
    )
    assert found.loglik == pytest.approx(special.logsumexp(joint, axis=1).sum(), abs=2e-3)
    means = found.effects["g"].xs("mean", axis=1, level=1).to_numpy()
    assert means == pytest.approx(special.softmax(joint, axis=1) @ effects.T, abs=2e-3)


def test_predictions_reach_new_times_and_relatives_without_records():
    found = fit(ALL)
    new = DATA.head(4).assign(t=[9, -1, 2, 6], animal=["a35", "a1", "a39", "a35"], r1=[1, 2, 2, 4])
    both = TERMS[ALL](pd.concat([DATA, new]), values_of(found))
    n, x = len(DATA), support.design(DATA)
    weights = both[n:, :n] @ np.linalg.inv(both[:n, :n] + found.aux["sigma"] ** 2 * np.eye(n))
    expected = support.design(new) @ found.coef + weights @ (DATA["y"] - x @ found.coef)
    least = np.sqrt(np.diag(both[n:, n:] - weights @ both[:n, n:]))
    table = pickle.loads(pickle.dumps(found)).predict(new, interval=True)
    assert table["estimate"].to_numpy() == pytest.approx(expected, abs=1e-6)
    assert ((least < table["se"]) & (table["se"] < 1.2 * least)).all()


def test_the_population_has_the_variance_of_the_matrix_and_of_the_weights():
    found, new = fit(ALL, "poisson"), DATA.head(2).assign(r1=[1, 2], r2=[1, 3])
    diagonal = np.diag(KINSHIP.loc[DATA["animal"].unique(), DATA["animal"].unique()]).mean()
    variance = found.sd.to_numpy() ** 2 @ [[1, 1], [diagonal, diagonal], [1, 0.5]]
    expected = np.exp(support.design(new) @ found.coef + variance / 2)
    assert found.predict(new, given="population").to_numpy() == pytest.approx(expected)


def test_simulations_have_the_covariance_of_the_model():
    found, rows = fit(ALL), DATA[DATA["g"] < 2]
    draws = found.simulate(
        rows, given="population", n_replicates=4000, random_seed=1, progressbar=False
    )
    expected = TERMS[ALL](rows, values_of(found)) + found.aux["sigma"] ** 2 * np.eye(len(rows))
    assert np.cov(draws) == pytest.approx(expected, abs=0.12)


def test_a_profile_interval_ends_where_the_dense_likelihood_has_fallen():
    from scipy.optimize import minimize

    found = fit("ar1(0 + f|g)")
    lower = found.confint("corr").iloc[0]["lower"]

    def loss(p):
        return -support.gaussian_loglik(DATA, p[:2], series(DATA, p[2], lower), p[3])

    best = minimize(loss, np.concatenate([found.coef, found.sd, found.aux]), tol=1e-2)
    assert 2 * (found.loglik + best.fun) == pytest.approx(stats.chi2.ppf(0.95, 1), abs=0.01)


@pytest.mark.parametrize(
    ("small", "large", "df", "on_boundary"),
    [
        ("(1|g)", "ar1(0 + f|g)", 1, True),
        ("(1|g:t)", "ar1(0 + f|g)", 1, False),
        ("homcs(0 + f|g)", "cs(0 + f|g)", 5, False),
        ("ar1(0 + f|g)", ALL, 2, True),
    ],
)
def test_anova_knows_which_structures_are_nested(small, large, df, on_boundary):
    row = pmglmm.anova(fit(small), fit(large)).iloc[-1]
    statistic = 2 * (fit(large).loglik - fit(small).loglik)
    tails = [stats.chi2.sf(statistic, df), stats.chi2.sf(statistic, df - 1) if df > 1 else 0.0]
    assert row["p_value"] == pytest.approx(
        np.mean(tails) if on_boundary else tails[0], abs=0, rel=1e-6
    )


@pytest.mark.parametrize("terms", [("ar1(0 + f|g)", "cs(0 + f|g)"), ("(1|r1)", ALL)])
def test_anova_refuses_structures_that_are_not_nested(terms):
    with pytest.raises(ValueError, match="not nested"):
        pmglmm.anova(*map(fit, terms))


def test_the_unit_of_time_and_the_order_of_the_matrix_do_not_matter():
    seconds = model("ou(0 + day|g)", data=DATA.assign(day=DATA["day"] * 86400 + 1.7e9)).fit_ml()
    assert seconds.loglik == pytest.approx(fit("ou(0 + day|g)").loglik, abs=1e-6)
    per_day = seconds.corr["ou(day,lag=100000)|g"] ** 0.864
    assert per_day == pytest.approx(fit("ou(0 + day|g)").corr["ou(day)|g"], abs=1e-5)
    shuffled = model("(1|animal)", matrix=400 * KINSHIP.iloc[::-1]).fit_ml()
    assert 20 * shuffled.sd.to_numpy() == pytest.approx(fit("(1|animal)").sd.to_numpy(), rel=1e-4)


def test_a_summary_has_a_structures_own_parameters():
    text = str(fit("ar1(0 + f|g)").summary())
    (row,) = (line.split() for line in text.splitlines() if "ar1(f)" in line)
    assert row[::5] == ["g", "0.81"]
    assert "30 clusters of g" in text
    assert "f[a]" not in text
    assert fit("ar1(0 + f|g)").effects["g"].index.names == ["g", "f"]


def test_one_record_for_each_relative_is_identified_but_two_times_are_not():
    rng, matrix = np.random.default_rng(0), support.kinship(150)
    y = np.linalg.cholesky(matrix) @ rng.normal(size=150) + 0.7 * rng.normal(size=150)
    data = pd.DataFrame({"y": y, "x": rng.normal(size=150), "animal": matrix.index})
    found = model("(1|animal)", matrix=matrix, data=data).fit_ml()
    covariance = found.sd.iloc[0] ** 2 * matrix.to_numpy()
    expected = support.gaussian_loglik(data, found.coef, covariance, found.aux["sigma"])
    assert found.loglik == pytest.approx(expected)
    with pytest.warns(pmglmm.DegenerateFitWarning, match="design cannot identify"):
        model("ar1(0 + t|g)", data=DATA[DATA["t"] < 2].drop_duplicates(["g", "t"])).fit_ml()


@pytest.mark.parametrize("term", ["ar1(0 + t|g)", "ou(0 + t|g)", "homcs(0 + f|g)"])
def test_effects_that_never_change_put_the_correlation_on_its_boundary(term):
    full = support.panel(lost=0).sort_values(["g", "t"])
    data = full.assign(y=np.sin(full["g"]) + np.resize([1, -1], len(full)), x=np.cos(full["g"]))
    with pytest.warns(pmglmm.DegenerateFitWarning, match="on the boundary of its range"):
        found = model(term, data=data).fit_ml()
    assert found.loglik == pytest.approx(model("(1|g)", data=data).fit_ml().loglik, abs=1e-3)


def test_laplaces_bias_in_a_binary_series_is_told():
    rng, steps = np.random.default_rng(0), np.arange(8)
    effects = rng.multivariate_normal(0 * steps, 4 * autoregression(steps, 0.9), 400)
    g, t = np.indices(effects.shape).reshape(2, -1)
    data = {"y": rng.random(len(g)) < special.expit(effects.ravel()), "g": g, "t": t}
    with pytest.warns(pmglmm.AccuracyWarning, match="Laplace's approximation is biased"):
        pmglmm.Model("y ~ ar1(0 + t|g)", data, family="bernoulli").fit_ml()


@pytest.mark.parametrize("sizes", [(40,), (3, 37), (20, 2, 18), (15, 25)])
def test_unrelated_groups_may_each_be_dense_or_sparse(sizes):
    group = np.repeat(range(len(sizes)), sizes)
    matrix = (SINGULAR + np.eye(40)) * same(group)
    found = model("(1|animal)", matrix=matrix).fit_ml()
    assert_maximum(found, lambda d, v: v[0] ** 2 * between(matrix, d))


@pytest.mark.parametrize("term", ["homcs(0 + I(t > 2)|g)", "rr(0 + I(t > 2)|g, d=1)"])
def test_diagnostics_have_a_panel_for_each_effect(term):
    plt = pytest.importorskip("matplotlib.pyplot")
    axes = pmglmm.Model(f"y ~ x + {term}", DATA, family="gaussian").fit_ml().plot_diagnostics()
    assert [ax.get_title() for ax in axes[2:]] == ["I(t > 2)[False]|g", "I(t > 2)[True]|g"]
    plt.close("all")


@pytest.mark.parametrize("family", RESPONSES)
@pytest.mark.parametrize("steps", [7, 91])
def test_a_series_may_be_seen_many_steps_apart(family, steps):
    near, far = (
        pmglmm.Model(f"{RESPONSES[family]} ~ x + ar1(0 + t|g)", data, family=family).fit_ml()
        for data in (DATA, DATA.assign(t=steps * DATA["t"]))
    )
    assert far.loglik == pytest.approx(near.loglik, abs=1e-5)
    assert far.corr.iloc[0] ** steps == pytest.approx(near.corr.iloc[0], abs=1e-3)


def test_a_level_without_rows_is_a_step_of_a_series():
    data = DATA[DATA["t"] != 2].assign(f=pd.Categorical(DATA["f"])[DATA["t"] != 2])
    by_level, by_number = (
        pmglmm.Model(f"y ~ x + ar1(0 + {time}|g)", data, family="gaussian").fit_ml()
        for time in "ft"
    )
    assert by_level.loglik == pytest.approx(by_number.loglik)
    lost = DATA[DATA["t"] == 2]
    np.testing.assert_allclose(by_level.predict(lost), by_number.predict(lost), 1e-6)
