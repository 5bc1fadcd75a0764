"""Correlated residuals, against a dense likelihood and against tests that are exact."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, signal, stats

import pmglmm

CASES = [
    ("", "us(visit|id)"),
    ("", "cs(visit|id)"),
    ("", "homcs(visit|id)"),
    ("", "ar1(visit|id)"),
    ("", "ou(day|id)"),
    (" + (1|id)", "ar1(visit|id)"),
    (" + (1|site)", "us(visit|id)"),
    (" + (x|site) + (1|rater)", "ou(day|id)"),
]


def trial(n=40, missing=0.2, seed=0):
    rng = np.random.default_rng(seed)
    id_, visit = np.indices((n, 4)).reshape(2, -1)
    steps = np.abs(np.subtract.outer(range(4), range(4)))
    noise = rng.multivariate_normal(np.zeros(4), 0.5**steps + 0.8, n).ravel() * (1 + visit / 10)
    x, rater, site = rng.normal(size=4 * n), rng.integers(6, size=4 * n), id_ % 8
    effects = site // 2 * 1.5 + x * (site % 3 - 1) + rater % 2
    frame = pd.DataFrame({"id": id_, "visit": visit, "x": x, "site": site, "rater": rater})
    frame = frame.assign(arm=id_ % 2, day=visit + rng.uniform(0, 0.5, 4 * n), plain=noise + x)
    return frame.assign(y=frame["plain"] + effects).sample(frac=1 - missing, random_state=seed)


def fitted(formula, residual, frame, **options):
    return pmglmm.Model(formula, frame, family="gaussian", residual=residual).fit_ml(**options)


def case(terms, residual, **options):
    frame = trial()
    frame["y"] = frame["y" if "site" in terms else "plain"]
    return frame, fitted("y ~ x + arm" + terms, residual, frame, **options)


def shared(frame, factor):
    return np.equal.outer(*[frame[factor].to_numpy()] * 2)


def effects_covariance(frame, values):
    total, x = np.zeros((len(frame),) * 2), frame["x"].to_numpy()
    for factor in ("id", "site", "rater"):
        a, b = (values.get(f"sd[{name}|{factor}]", 0) for name in ("Intercept", "x"))
        both = a * b * values.get(f"corr[Intercept,x|{factor}]", 0) * np.add.outer(x, x)
        total += shared(frame, factor) * (a**2 + both + b**2 * np.outer(x, x))
    return total


def dense(frame, residual, values):
    time = frame["day" if "day" in residual else "visit"].to_numpy()
    sd = np.array([values.get(f"sigma[{t}]", values.get("sigma")) for t in time])
    if residual.startswith("us"):
        table = [
            [values.get(f"rho[{min(i, j)},{max(i, j)}]", 1) for i in range(4)] for j in range(4)
        ]
        corr = np.array(table)[np.ix_(time, time)]
    else:
        distance = np.abs(np.subtract.outer(time, time))
        corr = values["rho"] ** (distance > 0 if "cs" in residual else distance)
    return np.outer(sd, sd) * corr * shared(frame, "id") + effects_covariance(frame, values)


def least_squares(frame, covariance, reml):
    x, y = np.c_[np.ones(len(frame)), frame[["x", "arm"]]], frame["y"].to_numpy()
    factor = linalg.cho_factor(covariance)
    cov = np.linalg.inv(x.T @ linalg.cho_solve(factor, x))
    left = y - x @ (coef := cov @ x.T @ linalg.cho_solve(factor, y))
    deviance = left @ linalg.cho_solve(factor, left) + np.linalg.slogdet(2 * np.pi * covariance)[1]
    return (reml * np.linalg.slogdet(2 * np.pi * cov)[1] - deviance) / 2, coef, cov


@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize(("terms", "residual"), CASES)
def test_a_fit_is_the_maximum_of_the_dense_likelihood(terms, residual, reml):
    frame, fit = case(terms, residual, reml=reml)
    values, se = fit.table["estimate"], fit.table["se"]
    loglik, coef, cov = least_squares(frame, dense(frame, residual, values), reml)
    assert fit.converged
    assert fit.loglik == pytest.approx(loglik, abs=1e-8)
    np.testing.assert_allclose(fit.coef, coef, atol=1e-8)
    np.testing.assert_allclose(fit.coef_cov, cov, atol=1e-8)
    for name in values.index[3:]:
        step = 1e-3 * se[name] * (values.index == name)
        up, down = (
            least_squares(frame, dense(frame, residual, values + s), reml)[0] for s in (step, -step)
        )
        assert abs(up - down) / 2e-3 < 1e-3


@pytest.mark.parametrize(("terms", "residual"), CASES[-3:])
def test_predictions_have_the_effects_given_the_data(terms, residual):
    frame, fit = case(terms, residual)
    values, typical = fit.table["estimate"], fit.predict(given="typical")
    part, whole = effects_covariance(frame, values), dense(frame, residual, values)
    found = fit.predict(frame, interval=True)
    expected = typical + part @ np.linalg.solve(whole, frame["y"] - typical)
    np.testing.assert_allclose(found["estimate"], expected, atol=1e-8)
    own = (part - part @ np.linalg.solve(whole, part)).diagonal()
    assert (own < found["se"] ** 2).all()
    assert np.median(found["se"] ** 2 / own) < 1.5


@pytest.mark.parametrize(("terms", "residual"), CASES[-3:])
def test_kenward_and_rogers_covariance_is_that_of_dense_algebra(terms, residual):
    frame, fit = case(terms, residual, reml=True)
    values, x = fit.table["estimate"], np.c_[np.ones(len(frame)), frame[["x", "arm"]]]
    steps = 1e-6 * np.eye(len(values))[3:]
    changes = [
        dense(frame, residual, values + s) - dense(frame, residual, values - s) for s in steps
    ]
    inverse = np.linalg.inv(dense(frame, residual, values))
    cov = np.linalg.inv(x.T @ inverse @ x)
    gain = inverse @ x @ cov
    projection = inverse - gain @ x.T @ inverse
    projected, moved = projection @ changes, changes @ gain
    weights = np.linalg.inv(np.einsum("iab,jba->ij", projected, projected) / 2)
    excess = np.einsum("ij,iap,jaq->pq", weights, moved, projection @ moved)
    np.testing.assert_allclose(fit.kenward_roger().coef_cov - cov, 2 * excess, atol=1e-8)


def test_a_long_series_with_gaps_has_the_likelihood_of_its_innovations():
    rng, n = np.random.default_rng(0), 6000
    y = signal.lfilter([1.0], [1.0, -0.8], rng.normal(size=n))
    frame = pd.DataFrame({"y": y, "t": range(n), "id": 0})[rng.random(n) > 0.2]
    fit = fitted("y ~ 1", "ar1(t|id)", frame.sample(frac=1, random_state=0))
    left, (sigma, rho) = frame["y"].to_numpy() - fit.coef.item(), fit.aux
    r = np.append(0.0, rho ** np.diff(frame["t"]))
    densities = stats.norm.logpdf(left, r * np.roll(left, 1), sigma * np.sqrt(1 - r**2))
    assert fit.loglik == pytest.approx(densities.sum(), abs=1e-6)
    assert rho == pytest.approx(0.8, abs=0.03)
    restricted = fitted("y ~ 1", "ar1(t|id)", frame, reml=True)
    assert restricted.kenward_roger().se.item() == pytest.approx(restricted.se.item(), rel=0.01)


@pytest.mark.filterwarnings("ignore::pmglmm.DegenerateFitWarning")
@pytest.mark.parametrize(
    "seed", [8, 9, *(pytest.param(i, marks=pytest.mark.slow) for i in range(10, 40))]
)
def test_no_fit_to_noise_stops_below_a_simpler_model(seed):
    rng, (id_, visit) = np.random.default_rng(seed), np.indices((12, 5)).reshape(2, -1)
    frame = pd.DataFrame({"id": id_, "visit": visit, "y": rng.normal(size=60)})
    frame["day"] = visit + rng.uniform(0, 3, 60)
    frame.loc[1, "day"] = frame.loc[0, "day"] + 1e-3
    fits = [
        [
            fitted(formula, residual, frame, reml=bool(seed % 2))
            for formula in ("y ~ 1", "y ~ (1|id)")
        ]
        for residual in (None, "ar1(visit|id)", "ou(day|id)")
    ]
    loglik = np.array([[fit.loglik for fit in row] for row in fits])
    assert all(fit.converged for row in fits for fit in row)
    assert (loglik > loglik[0] - 1e-5).all()
    assert (loglik[:, 1] > loglik[:, 0] - 1e-5).all()


def test_residuals_that_alternate_leave_ou_on_its_boundary():
    frame = trial().eval("y = (-1) ** visit + x").assign(day=lambda rows: rows["day"] ** 5)
    with pytest.warns(pmglmm.DegenerateFitWarning, match="is 0, on the boundary"):
        fit = fitted("y ~ arm", "ou(day|id)", frame, reml=True)
    plain = fitted("y ~ arm", None, frame, reml=True)
    assert fit.loglik == pytest.approx(plain.loglik)
    for one in (fit, fit.kenward_roger()):
        np.testing.assert_allclose(one.se, plain.se, rtol=1e-4)


def test_neither_long_steps_nor_vast_effects_hide_the_correlation():
    frame = trial().eval("day = 30 * visit").eval("vast = plain + 1e5 * site")
    model = pmglmm.Model("plain ~ x", frame, family="gaussian", residual="ar1(day|id)")
    expected = fitted("plain ~ x", "ar1(visit|id)", frame).aux["rho"]
    assert model.fit_map().aux["rho"] ** 30 == pytest.approx(expected, abs=0.05)
    terms = ("(1|site)", "factor(site)")
    a, b = (fitted(f"vast ~ x + {term}", "ar1(visit|id)", frame, reml=True) for term in terms)
    np.testing.assert_allclose(a.aux, b.aux, rtol=1e-4)


@pytest.mark.parametrize("seed", [2, 6, 11])
def test_a_series_of_effects_without_noise_warns_and_is_one_of_residuals(seed):
    rng, (id_, visit) = np.random.default_rng(seed), np.indices((30, 8)).reshape(2, -1)
    y = signal.lfilter([1], [1, -0.6], rng.normal(size=(30, 30)))[:, -8:].ravel()
    frame = pd.DataFrame({"id": id_, "visit": visit, "y": y})
    with pytest.warns(pmglmm.DegenerateFitWarning, match="sigma is zero.*residual="):
        fit = fitted("y ~ ar1(0 + visit|id)", None, frame)
    assert fit.converged
    assert fit.loglik == pytest.approx(fitted("y ~ 1", "ar1(visit|id)", frame).loglik, abs=1e-4)


def test_complete_visits_give_the_t_test_and_hotellings():
    frame = trial(14, missing=0)
    fit = fitted("y ~ factor(visit) * factor(arm)", "us(visit|id)", frame, reml=True)
    wide = frame.pivot(index="id", columns="visit", values="y").to_numpy()
    exact = stats.ttest_ind(wide[::2], wide[1::2])
    for one in (fit, fit.kenward_roger()):
        pairs = one.marginal_means("arm", by="visit").pairs()
        np.testing.assert_allclose(pairs["df"], 12, rtol=1e-4)
        np.testing.assert_allclose(pairs["p_value"], exact.pvalue, rtol=1e-3)
    a, b = np.diff(wide[::2]), np.diff(wide[1::2])
    gap, pooled = a.mean(axis=0) - b.mean(axis=0), (np.cov(a.T) + np.cov(b.T)) / 2
    hotelling = 3.5 * gap @ np.linalg.solve(pooled, gap) * 10 / (3 * 12)
    test = fit.kenward_roger().test_terms().iloc[-1]
    assert [test["statistic"], test["df_denominator"]] == pytest.approx([hotelling, 10], rel=1e-4)


def test_equal_correlations_are_an_intercept_per_cluster():
    frame, formula = trial(), "y ~ x + arm + (1|site)"
    a = fitted(formula, "homcs(visit|id)", frame, reml=True)
    b = fitted(formula + " + (1|id)", None, frame, reml=True)
    assert a.loglik == pytest.approx(b.loglik, abs=1e-6)
    for x, y in ((a, b), (a.kenward_roger(), b.kenward_roger())):
        pd.testing.assert_frame_equal(x.table[:3], y.table[:3], rtol=1e-3)
    assert a.r2()["marginal"] == pytest.approx(b.r2()["marginal"], rel=1e-4)
    a, b = fitted("y ~ x", "homcs(visit|id)", frame), fitted("y ~ x + (1|id)", None, frame)
    np.testing.assert_allclose(a.robust().se, b.robust().se, rtol=1e-4)
    limits = (one.confint("x", method="profile")[["lower", "upper"]] for one in (a, b))
    np.testing.assert_allclose(*limits, rtol=1e-3)


@pytest.mark.parametrize(("terms", "residual"), [CASES[0], CASES[4], CASES[5]])
def test_simulations_have_the_fitted_covariance(terms, residual):
    frame, fit = case(terms, residual)
    new = frame[frame["id"] < 3].assign(id=lambda rows: rows["id"] + 100)
    draws = fit.simulate(new, n_replicates=3000, random_seed=1)
    expected = dense(new, residual, fit.table["estimate"])
    np.testing.assert_allclose(np.cov(draws), expected, atol=0.1 * expected.max())


def test_anova_knows_which_residuals_are_nested():
    frame = trial()
    none, ar1, cs, us = (
        fitted("plain ~ x", name and f"{name}(visit|id)", frame)
        for name in (None, "ar1", "cs", "us")
    )
    table = pmglmm.anova(us, none, ar1)
    assert table["df"].tolist()[1:] == [1, 8]
    assert table["p_value"].iloc[2] == pytest.approx(stats.chi2.sf(2 * (us.loglik - ar1.loglik), 8))
    assert table.index.is_unique
    assert pmglmm.anova(fitted("plain ~ x + (1|id)", None, frame), us)["df"].iloc[1] == 8
    for small, large in ((ar1, cs), (ar1, fitted("plain ~ x + arm + (1|id)", None, frame))):
        with pytest.raises(ValueError, match="not nested"):
            pmglmm.anova(small, large)


def test_a_stored_fit_gives_the_same_results():
    frame, fit = case("", "us(visit|id)", reml=True)
    again = pickle.loads(pickle.dumps(fit))
    assert "Residual: us(visit|id)" in repr(again)
    assert repr(again.kenward_roger()) == repr(fit.kenward_roger())
    pd.testing.assert_frame_equal(*(one.simulate(frame, random_seed=1) for one in (fit, again)))


def test_refits_keep_the_structure():
    frame = trial(12)
    fit, without = (fitted("y ~ x", "homcs(visit|id)", f) for f in (frame, frame[frame["id"] != 3]))
    np.testing.assert_allclose(
        fit.influence().loc[3].iloc[2:], without.table["estimate"], atol=1e-5
    )
    limits = fit.confint("rho", method="bootstrap", n_replicates=20, random_seed=1).iloc[0]
    assert 0 < limits["lower"] < fit.aux["rho"] < limits["upper"]


def test_pearson_residuals_have_the_sd_of_their_time():
    frame, fit = case("", "us(visit|id)")
    sd = fit.aux.to_numpy()[frame["visit"]]
    np.testing.assert_allclose(fit.residuals(kind="pearson"), (frame["y"] - fit.predict()) / sd)


def test_times_that_never_meet_have_no_correlation():
    frame = trial().query("visit != 3 * arm")
    with pytest.raises(ValueError, match=r'identify "rho\[0,3\]"\.'):
        fitted("y ~ x", "us(0 + factor(visit)|id)", frame)


@pytest.mark.parametrize(
    ("response", "residual"), [("id", "ar1(visit|id)"), ("y * (visit > 0)", "us(visit|id)")]
)
def test_a_likelihood_without_a_maximum_warns(response, residual):
    frame = trial().eval(f"y = 1.0 * {response}")
    with pytest.warns(pmglmm.ConvergenceWarning, match="correlated residuals"):
        assert not fitted("y ~ factor(visit)", residual, frame).converged


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"residual": "us(arm|id)"}, '"arm" is repeated within "id"'),
        ({"residual": "ar1(day|id)"}, "whole steps"),
        ({"residual": "us(day|id)"}, "serves up to 20 times"),
        ({"residual": "ou(visit|day)"}, "no correlation to estimate"),
        ({"residual": "us(week|id)"}, 'no column "week"'),
        ({"residual": "toep(visit|id)"}, "structure of residual"),
        ({"residual": "us"}, "two columns"),
        ({"family": "t"}, "gaussian"),
        ({"formula": ["y ~ x", "sigma ~ x"]}, "one formula"),
        ({"weights": "day"}, "without weights"),
        ({"formula": "y ~ x + (1|id)"}, r"cannot identify .*sd\[Intercept\|id\]"),
        ({"formula": "y ~ factor(id)", "residual": "homcs(visit|id)"}, "cannot identify"),
        ({"formula": "y ~ x + ar1(0 + visit|site)"}, "clusters are independent"),
    ],
)
def test_bad_arguments_are_named(changes, message):
    arguments = {"formula": "y ~ x", "family": "gaussian", "residual": "us(visit|id)"} | changes
    with pytest.raises(ValueError, match=message):
        pmglmm.Model(data=trial(), **arguments).fit_ml()


@pytest.mark.parametrize(
    "call",
    [
        lambda model: model.test_clustering(),
        lambda model: model.test_effects(),
        lambda model: model.power(values={}),
        lambda model: model.fit_ml(effects="fixed"),
        lambda model: model.fit_ml().icc(),
        lambda model: model.fit_ml().power(),
        pmglmm.test_mean_variance,
    ],
)
def test_what_takes_rows_as_independent_is_refused(call):
    model = pmglmm.Model("y ~ x + (1|site)", trial(), family="gaussian", residual="ar1(visit|id)")
    with pytest.raises(ValueError, match="does not serve residual="):
        call(model)
