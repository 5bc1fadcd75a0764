"""The limits of `alpha` and `psi`, and clusters that zeros give two peaks or none."""

import math
import pickle
from decimal import Decimal, localcontext

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pmglmm
from pmglmm.core.problem import Response
from pmglmm.families import get_family
from pmglmm.families.custom.checks import compiled_values
from tests.families.support import Case, draw, given_effect, integrator
from tests.oracles import dense_loglik

FORMULA = "y ~ x + (1|g)"
EPIL = "y ~ lbase * trt + lage + V4 + (1|subject)"


def exact_density(name, y, eta, alpha, psi=Decimal("0.75")):
    """Less log y!, in decimal arithmetic."""

    def count(y):
        rising = sum(((alpha + k) / alpha).ln() for k in range(y))
        return rising + y * eta - (y + alpha) * (1 + eta.exp() / alpha).ln()

    if name.startswith("zero_inflated"):
        return (psi * count(y).exp() + (1 - psi) * (y == 0)).ln()
    if name.startswith("hurdle"):
        return psi.ln() + count(y) - (1 - count(0).exp()).ln() if y else (1 - psi).ln()
    return count(y)


@pytest.mark.parametrize("alpha", [1e-4, 0.5, 9.9, 1e3, 1e8, 1e15])
@pytest.mark.parametrize("prefix", ["", "zero_inflated_", "hurdle_"])
def test_value_and_gradient_keep_their_digits_for_any_alpha(prefix, alpha):
    family, y = get_family(prefix + "negativebinomial"), [0, 1, 2, 7, 40]
    aux = np.array([alpha, 0.75][: len(family.aux)])
    found = compiled_values(family, np.array(y, float), np.full(5, 1.25), aux)
    with localcontext(prec=80):
        step = Decimal(alpha) * Decimal("1e-20")
        below, above = (
            np.array([exact_density(family.name, k, Decimal("1.25"), at) for k in y])
            for at in (Decimal(alpha) - step, Decimal(alpha) + step)
        )
        slope = (above - below) / (2 * step)
    assert_allclose(found[0] + [math.lgamma(k + 1) for k in y], above.astype(float), 1e-12, 1e-12)
    assert_allclose(found[4], slope.astype(float), 1e-9)


@pytest.fixture(scope="module")
def underdispersed():
    rng = np.random.default_rng(0)
    g = np.arange(60).repeat(6)
    x = rng.normal(size=len(g))
    mean = np.exp(0.7 + 0.3 * x + rng.normal(0, 0.6, 60)[g])
    trials = np.ceil(1.5 * mean).astype(int)
    return pd.DataFrame({"y": rng.binomial(trials, mean / trials), "x": x, "g": g})


@pytest.mark.parametrize("n_nodes", ["auto", 1])
@pytest.mark.parametrize(
    ("family", "limits", "words"),
    [
        ("negativebinomial", [np.inf], ["no overdispersion"]),
        ("zero_inflated_poisson", [1], ["no excess zeros"]),
        ("zero_inflated_negativebinomial", [np.inf, 1], ["no overdispersion", "no excess zeros"]),
    ],
)
def test_a_limit_is_the_poisson_fit(underdispersed, family, limits, words, n_nodes):
    plain = pmglmm.Model(FORMULA, underdispersed, family="poisson").fit_ml(n_nodes=n_nodes)
    with pytest.warns(pmglmm.DegenerateFitWarning) as caught:
        fit = pmglmm.Model(FORMULA, underdispersed, family=family).fit_ml(n_nodes=n_nodes)
    assert all(word in str(one.message) for word, one in zip(words, caught, strict=True))
    assert fit.converged
    assert fit.aux.tolist() == limits
    assert words[0] in " ".join(repr(pickle.loads(pickle.dumps(fit))).split())
    assert fit.loglik == pytest.approx(plain.loglik, abs=1e-5)
    assert_allclose([*fit.coef, *fit.se, *fit.sd], [*plain.coef, *plain.se, *plain.sd], 1e-4)
    assert_allclose(fit.effects["g"], plain.effects["g"], atol=1e-4)


@pytest.mark.parametrize("seed", [0, 4])
def test_a_limit_is_reached_under_counts_in_the_millions(seed):
    """Their rounding error hides the last of the slope in `alpha`."""
    rng, g = np.random.default_rng(seed), np.arange(20).repeat(12)
    x = rng.normal(size=240)
    data = {"y": rng.poisson(np.exp(16 + 0.5 * x + rng.normal(size=20)[g])), "x": x, "g": g}
    plain = pmglmm.Model(FORMULA, data, family="poisson").fit_ml()
    with pytest.warns(pmglmm.DegenerateFitWarning, match="no overdispersion"):
        fit = pmglmm.Model(FORMULA, data, family="negativebinomial").fit_ml()
    assert fit.loglik == pytest.approx(plain.loglik, abs=1e-3)
    assert_allclose([*fit.coef, *fit.se, *fit.sd], [*plain.coef, *plain.se, *plain.sd], 1e-4)


def test_a_hurdle_without_zeros_is_a_truncated_count(underdispersed):
    with pytest.warns(pmglmm.DegenerateFitWarning, match="no zeros at all"):
        fit = pmglmm.Model(FORMULA, underdispersed.query("y > 0"), family="hurdle_poisson").fit_ml()
    full = pmglmm.Model(FORMULA, underdispersed, family="hurdle_poisson").fit_ml()
    assert fit.aux["psi"] == 1
    assert full.aux["psi"] == pytest.approx((underdispersed["y"] > 0).mean(), abs=1e-6)
    assert_allclose([*fit.coef, *fit.sd], [*full.coef, *full.sd], 1e-5)
    assert np.isfinite(fit.effects["g"]).all(axis=None)


def test_a_prior_keeps_alpha_finite(underdispersed):
    fit = pmglmm.Model(FORMULA, underdispersed, family="negativebinomial").fit_map()
    assert 10 < fit.aux["alpha"] < 1e3


def test_epilepsy_counts_match_glmmtmb():
    """Laplace's approximation by glmmTMB 1.1.14, with nbinom2."""
    model = pmglmm.Model(EPIL, pmglmm.datasets.load("epil"), family="negativebinomial")
    fit = model.fit_ml(n_nodes=1)
    assert fit.loglik == pytest.approx(-625.03271, abs=1e-4)
    assert_allclose(
        [fit.aux["alpha"], *fit.sd, fit.se["lbase"]], [7.434554, 0.4645358, 0.130475], 1e-3
    )


@pytest.mark.parametrize(
    ("y", "level", "psi", "sd"),
    [
        ([0] * 4, 5.0, 0.97, 1.0),
        ([0] * 20, 8.0, 0.8, 1.0),
        ([0] * 60, 9.0, 0.97, 0.5),
        ([0] * 30 + [10], 2.0, 0.8, 8.0),
        ([0] * 18 + [20, 25], 3.0, 0.99, 2.0),
    ],
)
@pytest.mark.parametrize("name", ["zero_inflated_poisson", "zero_inflated_negativebinomial"])
def test_both_peaks_of_a_zero_inflated_cluster_count(name, y, level, psi, sd):
    case, response, eta = Case(name, "log"), Response(np.array(y, float)), np.full(len(y), level)
    aux = np.array([50.0, psi][-len(case.family.aux) :])
    given = given_effect(case, response, slice(None), eta, aux)
    effect = np.linspace(-20, 5, 2001)
    rises = np.diff(given(effect) - 0.5 * (effect / sd) ** 2) > 0
    assert (rises[:-1] & ~rises[1:]).sum() == 2
    found = integrator(case.family, response, np.zeros(len(y), int)).by_cluster(eta, [sd], aux)
    assert found.loglik[0] == pytest.approx(dense_loglik(given, sd), abs=1e-6)


@pytest.mark.parametrize("mixing", ["normal", "cauchy"])
@pytest.mark.parametrize("name", ["hurdle_poisson", "hurdle_negativebinomial"])
def test_hurdle_clusters_of_zeros_and_ones(name, mixing):
    case, codes = Case(name, "log"), np.arange(3).repeat(3)
    response, eta = Response(np.array([0.0, 0, 0, 0, 1, 1, 1, 1, 1])), np.linspace(-1, 3, 9)
    found = integrator(case.family, response, codes, mixing=mixing).by_cluster(eta, [6.0], case.aux)
    clusters = (given_effect(case, response, codes == c, eta, case.aux) for c in range(3))
    assert_allclose(found.loglik, [dense_loglik(g, 6.0, mixing) for g in clusters], 0, 1e-6)


@pytest.mark.parametrize("name", ["zero_inflated_negativebinomial", "hurdle_negativebinomial"])
@pytest.mark.parametrize("aux", [[-1.0, 0.5], [0.0, 0.5], [2.0, 1.5], [2.0, -0.5], [np.nan, 0.5]])
def test_aux_outside_its_range_has_no_likelihood(name, aux):
    codes, response, eta = draw(Case(name, "log"), np.random.default_rng(0), [20], 1.0)
    assert integrator(get_family(name), response, codes).by_cluster(eta, [1], aux).loglik == -np.inf


def test_gamma_refuses_zeros(underdispersed):
    with pytest.raises(ValueError, match='family="gamma" needs numbers above 0, but "y"'):
        pmglmm.Model(FORMULA, underdispersed, family="gamma")
