"""Fits with fixed cluster effects."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import pmglmm
from pmglmm import DegenerateFitWarning, Model
from pmglmm.core.parameters import Parameters
from pmglmm.fitting.fixed.estimates import fit_fixed
from pmglmm.fitting.priors import Piece, Prior
from tests.fitting.fixed.support import glm, informative, simulate, with_dummies

SIZES = np.array([1, 2, 2, 3, 3, 4, 5, 6, 7, 8, 9, 12] * 2 + [210])


def fit(frame, formula="y ~ x + z + (1|g)", family="bernoulli", **options):
    return Model(formula, frame, family=family, **options).fit_ml(effects="fixed")


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("link", ["logit", "probit", "cloglog", "log"])
def test_equals_a_glm_with_dummies(link, weighted):
    frame = simulate(1, len(SIZES), SIZES, link, trials=1 + 2 * weighted)
    frame["w"] = np.random.default_rng(1).uniform(0.5, 2, len(frame)) if weighted else 1.0
    response, family = ("y", "poisson") if link == "log" else ("cbind(y, f)", "binomial")
    found = fit(frame, f"{response} ~ x + z + offset(o) + (1|g)", family, link=link, weights="w")

    used = informative(frame, link)
    coef, covariance, loglik = glm(with_dummies(used), used, link, used.w.to_numpy())
    effects = found.effects["g"]
    finite = effects[np.isfinite(effects.estimate)]
    assert list(finite.index) == sorted(set(used.g))
    assert [*found.coef, *finite.estimate] == pytest.approx(coef, abs=1e-7)
    assert [*found.se, *finite.se] == pytest.approx(np.sqrt(covariance.diagonal()), abs=1e-7)
    assert found.coef_cov.to_numpy() == pytest.approx(covariance[:2, :2], abs=1e-9)
    assert found.loglik == pytest.approx(loglik, abs=1e-8)


def test_gaussian_equals_least_squares_with_dummies():
    frame = simulate(2, len(SIZES), SIZES, "identity", sd=50)
    found, x = fit(frame.assign(y=frame.y + 1e4), family="gaussian"), with_dummies(frame)
    coef, (squares,), *_ = np.linalg.lstsq(x, frame.y)
    se = np.sqrt(np.linalg.inv(x.T @ x).diagonal() * squares / len(x))
    assert [*found.coef, *found.effects["g"].estimate - 1e4] == pytest.approx(coef, abs=1e-7)
    assert [*found.se, *found.effects["g"].se] == pytest.approx(se, abs=1e-7)
    assert found.aux["sigma"] == pytest.approx(np.sqrt(squares / len(x)), abs=1e-7)
    assert "standard errors are too small" in " ".join(repr(found).split())


def test_negative_binomial_errors_allow_for_alpha():
    frame = simulate(11, 6, 12, "log", sd=0.3)
    frame["y"] = np.random.default_rng(11).negative_binomial(1, 1 / (3 + frame.y))
    found, x = fit(frame, family="negativebinomial"), with_dummies(frame)
    point = np.array([*found.coef, *found.effects["g"].estimate, found.aux["alpha"]])

    def loglik(at):
        return stats.nbinom.logpmf(frame.y, at[-1], 1 / (1 + np.exp(x @ at[:-1]) / at[-1])).sum()

    def slope(function, at, h=2e-4):
        steps = h * np.eye(len(at))
        return np.array([function(at + step) - function(at - step) for step in steps]) / (2 * h)

    se = np.sqrt(np.linalg.inv(-slope(lambda at: slope(loglik, at), point)).diagonal())
    assert found.loglik == pytest.approx(loglik(point), abs=1e-9)
    assert slope(loglik, point) == pytest.approx(0, abs=1e-6)
    assert [*found.se, *found.effects["g"].se] == pytest.approx(se[:-1], rel=1e-5)


def test_poisson_profile_is_the_partial_likelihood_of_cox():
    """Each risk set is a cluster, in which the subject who fails has a count of one."""
    rng = np.random.default_rng(3)
    x = rng.normal(size=40)
    x = x[np.argsort(rng.exponential(np.exp(-0.8 * x)))]  # in the order of failure
    events = np.flatnonzero(rng.random(40) < 0.8)
    frame = pd.DataFrame(
        [(int(j == i), x[j], i) for i in events for j in range(i, 40)], columns=["y", "x", "g"]
    )

    def moments(coef):
        shares = [(special.softmax(coef * x[i:]), x[i:]) for i in events]
        return np.array([(p @ v, p @ v**2 - (p @ v) ** 2) for p, v in shares]).sum(axis=0)

    coef = optimize.brentq(lambda b: x[events].sum() - moments(b)[0], -5, 5, xtol=1e-13)
    partial = sum(coef * x[i] - special.logsumexp(coef * x[i:]) for i in events)
    found = fit(frame, "y ~ x + (1|g)", "poisson")
    assert found.coef["x"] == pytest.approx(coef, abs=1e-8)
    assert found.se["x"] == pytest.approx(moments(coef)[1] ** -0.5, abs=1e-8)
    assert found.loglik == pytest.approx(partial - len(events), abs=1e-8)


def test_ohio_counts_its_infinite_intercepts_and_names_the_bias():
    """The estimates are those of R's glm with a dummy for each informative child."""
    frame = pmglmm.datasets.load("ohio")
    with pytest.warns(DegenerateFitWarning, match='Left out: "?smoke'):
        found = fit(frame, "resp ~ age + smoke + (1|id)")
    assert dict(found.coef) == pytest.approx({"age": -0.2352719}, abs=1e-7)
    assert found.se["age"] == pytest.approx(0.07848372, abs=1e-7)
    totals, effects = frame.groupby("id").resp.sum(), found.effects["id"].estimate
    assert list(effects.index[effects == -np.inf]) == list(totals.index[totals == 0])
    assert list(effects.index[effects == np.inf]) == list(totals.index[totals == 4])
    text = " ".join(repr(pickle.loads(pickle.dumps(found))).split())
    assert f"{totals.isin([0, 4]).sum()} of the 537 clusters have an infinite intercept" in text
    assert "biased away from zero" in text


def test_columns_that_the_intercepts_absorb_are_named_and_change_nothing():
    frame = simulate(4, 60, 4)
    outside = ~frame.index.isin(informative(frame, "logit").index)
    frame = frame.assign(age=frame.x + 0.1 * frame.g**2, rare=frame.x**2 * outside, k=frame.g / 7)
    with pytest.warns(DegenerateFitWarning, match="Left out: .*k.*age.*rare"):
        found = fit(frame, "y ~ k + x + age + rare + z + (1|g)")
    plain = fit(frame)
    pd.testing.assert_series_equal(found.coef, plain.coef, atol=1e-9, rtol=0)
    pd.testing.assert_frame_equal(found.effects["g"], plain.effects["g"], atol=1e-8, rtol=0)


def test_units_and_origins_do_not_matter():
    frame = simulate(5, 60, 4)
    moved = fit(frame.assign(x=1e3 * frame.x + 1e9 + 1e6 * frame.g, z=1e-8 * frame.z))
    assert (moved.coef * [1e3, 1e-8]).to_numpy() == pytest.approx(fit(frame).coef, abs=1e-7)


def test_without_predictors_each_intercept_is_its_own_logit():
    frame = informative(simulate(6, 30, 6), "logit")
    effects, share = fit(frame, "y ~ 1 + (1|g)").effects["g"], frame.groupby("g").y.mean()
    assert effects.estimate.to_numpy() == pytest.approx(special.logit(share), abs=1e-9)
    assert effects.se.to_numpy() == pytest.approx((6 * share * (1 - share)) ** -0.5, abs=1e-9)


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog", "log"])
@pytest.mark.parametrize("complete", [False, True])
def test_separation_within_clusters_warns_and_names_the_column(link, complete):
    frame = simulate(7, 80, 5, link)
    rare = (frame.y == 0) & (frame.index % 17 == 0)
    frame["s"] = frame.g + ((frame.y == 0) if complete else rare)  # no separation between clusters
    family = "poisson" if link == "log" else "bernoulli"
    model = Model("y ~ x + s + (1|g)", frame, family=family, link=link)
    with pytest.warns(DegenerateFitWarning, match=r"separated by .*\bs\b"):
        assert not model.fit_ml(effects="fixed").converged


def test_a_far_outlier_that_fits_is_not_separation():
    frame = informative(simulate(1, 60, 5), "logit")
    rest = frame[frame.groupby("g").y.transform("sum") > 1]
    row = rest.index[rest.y == 1][0]
    found = fit(frame.assign(x=frame.x.where(frame.index != row, 1e6)))
    assert found.coef.to_numpy() == pytest.approx(fit(frame.drop(row)).coef, abs=1e-7)


def test_map_maximises_the_profile_plus_the_prior():
    frame = informative(simulate(8, 20, 4), "logit").assign(k=lambda d: d.g / 3)
    model = Model("y ~ x + k + z + offset(o) + (1|g)", frame, family="bernoulli")
    problem, family = model._design.problem, model._family

    def student(values):
        return stats.t.logpdf(values, 3).sum(), -4 * values / (3 + values**2)

    pieces = [
        Piece(np.array([0, 1]), "", "", normal=([9.0, 0.2], [1.0, 0.3])),
        Piece(np.array([2, 3]), "", "", log_density=student),
        Piece(np.array([4]), "", "", normal=(0.0, 1.0)),
    ]
    found = fit_fixed(problem, family, prior=Prior(Parameters.of(problem, ()), pieces))
    x = with_dummies(frame)

    def score(coef):
        gradient = x.T @ (frame.y - special.expit(x @ coef + frame.o))
        gradient[:2] += [(0.2 - coef[0]) / 0.09, student(coef[1])[1]]
        return gradient

    assert found.values == pytest.approx(optimize.root(score, np.zeros(x.shape[1])).x[:2], abs=1e-6)


def test_map_is_finite_and_silent_under_separation():
    frame = simulate(9, 30, 4).assign(s=lambda d: d.y)
    found = Model("y ~ s + (1|g)", frame, family="bernoulli").fit_map(effects="fixed")
    assert 3 < found.coef["s"] < 20


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x + (x|g)", {}, "only effect is one intercept"),
        ("y ~ x + (1|g) + (1|h)", {}, "only effect is one intercept"),
        ("same ~ x + (1|g)", {}, "every intercept is infinite"),
        ("n ~ x + (1|g)", {"family": "gaussian", "link": "log"}, "several peaks"),
    ],
)
def test_refusals(formula, options, message):
    frame = simulate(10, 20, 6, trials=1).assign(h=np.arange(120) % 7, n=np.arange(1.0, 121))
    with pytest.raises(ValueError, match=message):
        fit(frame.assign(same=frame.g % 2), formula, **options)


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog", "log"])
def test_an_infinite_intercept_predicts_the_limit_itself(link):
    data, family = simulate(3, 40, 3, link), "poisson" if link == "log" else "bernoulli"
    fit = pmglmm.Model("y ~ x + (1|g)", data, family=family, link=link).fit_ml(effects="fixed")
    share = data.groupby("g").y.transform("mean")
    certain = (share == 0) | ((share == 1) & (link != "log"))
    assert certain.any()
    for rows in (None, data):
        np.testing.assert_array_equal(fit.predict(rows)[certain], share[certain])
        np.testing.assert_array_equal(np.isinf(fit.predict(rows, scale="link")), certain)
