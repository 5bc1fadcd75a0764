import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import pmglmm
from pmglmm.core.errors import DegenerateFitWarning
from pmglmm.datasets import load
from tests.integration.laplace import dense
from tests.oracles import central_difference

SLOPES = "Reaction ~ Days + (Days|Subject)"


def fit(formula, data, reml=True, **options):
    return pmglmm.Model(formula, data, family="gaussian", **options).fit_ml(reml=reml)


def crossed_frame(seed, n=120, sd=1.0):
    rng = np.random.default_rng(seed)
    a, b, x = rng.integers(15, size=n), rng.integers(7, size=n), rng.normal(size=n)
    effects = rng.normal(size=15)[a] + rng.normal(size=15)[a] * x + rng.normal(size=7)[b]
    y = 1 + x + sd * effects + rng.normal(size=n)
    return pd.DataFrame({"y": y, "x": x, "w": rng.normal(size=n), "a": a, "b": b})


def test_sleepstudy_matches_lme4():
    data = load("sleepstudy")
    formulas = ("Reaction ~ Days + (1|Subject)", SLOPES)
    small, large = (fit(formula, data) for formula in formulas)
    assert [-2 * small.loglik, -2 * large.loglik] == pytest.approx([1786.465, 1743.628], abs=1e-3)
    np.testing.assert_allclose(large.se, [6.824556, 1.545789], rtol=1e-5)
    np.testing.assert_allclose(large.sd, [24.74045, 5.922133], rtol=1e-5)
    by_ml = [fit(formula, data, reml=False).loglik for formula in formulas]
    assert 2 * (by_ml[1] - by_ml[0]) == pytest.approx(42.139, abs=1e-3)


def test_balanced_designs_have_the_degrees_of_freedom_of_their_strata():
    data = load("sleepstudy")
    np.testing.assert_allclose(fit(SLOPES, data)._estimate.df, 17, rtol=1e-4)
    estimate = pickle.loads(pickle.dumps(fit("Reaction ~ Days + (1|Subject)", data)))._estimate
    np.testing.assert_allclose(estimate.contrast_df([[0, 1], [1, 4.5]]), [161, 17], rtol=1e-4)


@pytest.mark.parametrize("reml", [False, True])
def test_everything_matches_dense_matrices(reml):
    data = crossed_frame(0)
    found = fit("y ~ x + w + (x|a) + (1|b)", data, reml)
    problem, estimate = found._design.problem, found._estimate
    order = [[t.factor for t in problem.terms].index(name) for name in "ab"]
    terms = [problem.terms[i] for i in order]
    labels = ["sd[Intercept|a]", "sd[x|a]", "sd[Intercept|b]", "corr[Intercept,x|a]", "sigma"]
    own = [estimate.parameters.full_labels.index(label) for label in labels]

    def scale(v):
        return [v[0], v[1] * v[3], v[1] * np.sqrt(1 - v[3] ** 2), v[2]]

    def criterion(v):
        covariance = dense.covariance(terms, scale(v), v[4])
        return dense.linear_criterion(problem.x, problem.response.y, covariance, reml)

    def gradient(v):
        return central_difference(lambda at: criterion(at)[0], v, 1e-4)

    values = estimate.values[own]
    loglik, coef, coef_cov = criterion(values)
    assert found.loglik == pytest.approx(loglik, abs=1e-8)
    np.testing.assert_allclose(gradient(values), 0, atol=1e-4)
    np.testing.assert_allclose(found.coef, coef, atol=1e-9)
    np.testing.assert_allclose(found.coef_cov, coef_cov, atol=1e-9)
    covariance = np.linalg.inv(-central_difference(gradient, values, 1e-3))
    np.testing.assert_allclose(estimate.covariance[np.ix_(own, own)], covariance, atol=1e-5)
    slopes = central_difference(lambda at: criterion(at)[2].diagonal(), values)
    df = 2 * coef_cov.diagonal() ** 2 / np.sum((slopes @ covariance) * slopes, axis=1)
    np.testing.assert_allclose(estimate.df, df, rtol=1e-3)

    z, factor = dense.matrices(terms, scale(values))
    prior = factor @ factor.T
    gain = prior @ z.T @ np.linalg.inv(dense.covariance(terms, scale(values), values[4]))
    blups, sds = gain @ (data.y - problem.x @ coef), np.sqrt(np.diag(prior - gain @ z @ prior))
    np.testing.assert_allclose(found.effects["a"]["x", "mean"], blups[1:30:2], atol=1e-8)
    np.testing.assert_allclose(found.effects["b"]["sd"], sds[30:], atol=1e-8)


def test_weights_are_repeated_rows_and_offsets_shift_the_response():
    data = crossed_frame(1).assign(n=np.random.default_rng(0).integers(1, 4, 120))
    weighted = fit("y ~ x + offset(w) + (1|a) + (1|b)", data, weights="n")
    repeated = data.loc[data.index.repeat(data.n)].assign(y=lambda d: d.y - d.w)
    plain = fit("y ~ x + (1|a) + (1|b)", repeated)
    assert weighted.loglik == pytest.approx(plain.loglik, abs=1e-7)
    np.testing.assert_allclose(weighted._estimate.values, plain._estimate.values, rtol=1e-5)
    np.testing.assert_allclose(weighted._estimate.df, plain._estimate.df, rtol=1e-4)


def test_units_and_origins_do_not_matter():
    data = load("sleepstudy")
    plain = fit(SLOPES, data, reml=False)
    moved = fit(SLOPES, data.assign(Days=data.Days + 200, Reaction=data.Reaction / 1e6 + 5), False)
    assert moved.loglik == pytest.approx(plain.loglik + 180 * np.log(1e6), abs=1e-5)
    assert moved.sd.iloc[1] * 1e6 == pytest.approx(plain.sd.iloc[1], rel=1e-5)


@pytest.mark.parametrize("sd", [1.0, 1e4])
def test_one_way_reml_is_the_analysis_of_variance(sd):
    rng = np.random.default_rng(2)
    y = sd * rng.normal(size=(12, 1)) + rng.normal(size=(12, 5))
    found = fit("y ~ 1 + (1|g)", pd.DataFrame({"y": y.ravel(), "g": np.arange(60) // 5}))
    within = y.var(axis=1, ddof=1).mean()
    assert found.aux["sigma"] ** 2 == pytest.approx(within, rel=1e-5)
    assert found.sd.iloc[0] ** 2 == pytest.approx(y.mean(1).var(ddof=1) - within / 5, rel=1e-5)


def test_a_zero_variance_is_reached_and_reported():
    with pytest.warns(DegenerateFitWarning, match="zero"):
        found = fit("Yield ~ 1 + (1|Batch)", load("dyestuff2"))
    assert found.sd.iloc[0] == 0
    assert found.loglik == pytest.approx(-80.91414, abs=1e-5)  # lme4 2.0.6
    assert found._estimate.df[0] == pytest.approx(29, rel=1e-4)


@pytest.mark.parametrize("seed", [0, 2, 3])
def test_singular_fits_reach_the_maximum(seed):
    data = crossed_frame(seed, n=60, sd=0.0)
    with pytest.warns(DegenerateFitWarning, match="boundary"):
        found = fit("y ~ x + (x|a)", data)
    problem = found._design.problem

    def loss(v):
        covariance = dense.covariance(problem.terms, v[:3], v[3])
        return -dense.linear_criterion(problem.x, problem.response.y, covariance, True)[0]

    assert found.converged
    assert found.loglik == pytest.approx(-optimize.minimize(loss, [0.5, 0, 0.5, 1]).fun, abs=1e-5)


def test_a_response_without_noise_is_named():
    data = crossed_frame(3)
    with pytest.raises(ValueError, match="give the response exactly"):
        fit("y ~ x + (1|a)", data.assign(y=2 + data.x))
    with pytest.warns(DegenerateFitWarning, match="sigma is zero"):
        assert not fit("y ~ x + (1|a)", data.assign(y=np.sin(data.a))).converged


def test_the_higher_of_two_peaks_is_found():
    rng = np.random.default_rng(9)
    sizes = rng.choice([1, 1, 2, 3, 60, 100], size=rng.integers(3, 8))
    g = np.arange(len(sizes)).repeat(sizes)
    y = rng.normal(size=len(g)) + (rng.normal(size=len(sizes)) * np.where(sizes < 5, 1.5, 0.05))[g]
    with pytest.warns(DegenerateFitWarning, match="zero"):  # a lower peak is at sd = 0.7
        found = fit("y ~ 1 + (1|g)", pd.DataFrame({"y": y, "g": g}), reml=False)
    assert found.loglik == pytest.approx(-len(y) / 2 * (1 + np.log(2 * np.pi * y.var())))


@pytest.mark.parametrize("seed", [639, 730])
def test_slopes_of_few_clusters_reach_the_highest_peak(seed):
    rng, g = np.random.default_rng(seed), np.arange(5).repeat([30, 1, 2, 2, 3])
    x, noise, (a, b) = rng.normal(size=38), rng.normal(size=38), rng.normal(0, 3, (2, 5))
    found = fit("y ~ x + (x|g)", pd.DataFrame({"y": a[g] + b[g] * x + noise, "x": x, "g": g}))
    problem = found._design.problem

    def loss(v):
        covariance = dense.covariance(problem.terms, v[:3], v[3])
        return -dense.linear_criterion(problem.x, problem.response.y, covariance, True)[0]

    peaks = [-optimize.minimize(loss, [*start, 1]).fun for start in rng.normal(0, 3, (8, 3))]
    assert max(peaks) > min(peaks) + 0.5
    assert found.loglik == pytest.approx(max(peaks), abs=1e-5)


def test_slopes_that_leave_no_noise_are_named():
    """With two rows each, the effects fit every cluster exactly, and the likelihood has a limit."""
    rng, g = np.random.default_rng(7), np.arange(40).repeat(2)
    x, (a, b) = np.tile([0, 1], 40) + rng.uniform(0, 0.8, 80), rng.normal(size=(2, 40))
    y = a[g] + b[g] * x + 0.15 * rng.normal(size=80)
    with pytest.warns(DegenerateFitWarning, match="sigma is zero.*so few rows"):
        found = fit("y ~ x + (x|g)", pd.DataFrame({"y": y, "x": x, "g": g}), reml=False)
    lines = np.array([np.polyfit(x[g == i], y[g == i], 1)[::-1] for i in range(40)])
    np.testing.assert_allclose(found.coef, lines.mean(axis=0), atol=1e-5)
    np.testing.assert_allclose(found.sd, lines.std(axis=0), rtol=1e-3)
    assert np.isnan(found.cov.loc["sigma", "sigma"])
