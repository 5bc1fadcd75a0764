"""Ordered categories, whose thresholds take the intercept's place."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pmglmm

FORMULA = "rating ~ temp + contact + (1|judge)"


@pytest.fixture
def wine():
    return pmglmm.datasets.load("wine").assign(x=np.random.default_rng(0).normal(size=72))


def fit(formula, data, **options):
    return pmglmm.Model(formula, data, family="cumulative", **options).fit_ml()


@pytest.mark.parametrize("formula", [FORMULA, FORMULA + " - 1"])
def test_wine_matches_clmm(wine, formula):
    """The exact maximum by a dense grid, with which ordinal::clmm agrees at 25 nodes."""
    found = fit(formula, wine)
    assert len(found.coef) == 2
    assert_allclose([*found.coef, *found.se], [3.061897, 1.833431, 0.5950769, 0.5121715], 1e-5)
    assert_allclose(found.aux, [-1.623493, 1.512794, 4.227055, 6.086155], 1e-5)
    assert found.loglik == pytest.approx(-81.53246, abs=1e-5)


@pytest.mark.parametrize("origin", [-3.0, 2000.0, 1e6])
def test_a_predictors_origin_moves_only_the_thresholds(wine, origin):
    plain = fit(FORMULA + " + x", wine)
    moved = fit(FORMULA + " + x", wine.assign(x=wine["x"] + origin))
    assert_allclose([*moved.coef, *moved.se, *moved.sd], [*plain.coef, *plain.se, *plain.sd], 1e-4)
    assert_allclose(moved.aux - origin * moved.coef["x"], plain.aux, atol=1e-4)


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
def test_two_categories_are_a_yes_or_no(wine, link):
    wine["high"] = (wine["rating"].astype(int) > 2) * 1
    ordered = fit("high ~ temp + (1|judge)", wine, link=link)
    low = pmglmm.Model(
        "I(1 - high) ~ temp + (1|judge)", wine, family="bernoulli", link=link
    ).fit_ml()
    assert_allclose([*ordered.aux, *-ordered.coef, *ordered.sd], [*low.coef, *low.sd], 1e-4)


def test_a_model_without_predictors_has_no_coefficients(wine):
    found = fit("rating ~ 1 + (1|judge)", wine)
    assert found.coef.empty
    shifted = fit("rating ~ offset(c) + (1|judge)", wine.assign(c=20.0))
    assert_allclose(shifted.aux, found.aux + 20, atol=1e-5)


def test_a_constant_column_is_aliased_with_the_thresholds(wine):
    wine["c"] = 2.0
    with pytest.warns(pmglmm.DegenerateFitWarning, match='aliased: "c"'):
        found = fit(FORMULA + " + c", wine)
    assert found.loglik == pytest.approx(-81.53246, abs=1e-5)
    assert_allclose(found._design.encode(wine).x, found._design.problem.x)
    with pytest.warns(pmglmm.DegenerateFitWarning, match="in 72 of the new rows"):
        found._design.encode(wine.assign(c=3.0))
