"""Each traced density and its derivatives, against differences in decimal arithmetic."""

import itertools
import math
from decimal import MAX_EMAX, MIN_EMIN, Decimal, localcontext
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from pmglmm.compiler.expressions import derivative, gradient, may_have_kinks
from pmglmm.families import get_family
from pmglmm.families.mixing import MIXINGS
from tests.families.support import CASES, Case

DIGITS, STEP = 110, Decimal("1e-15")
ROOT_2PI = Decimal("2.506628274631000502415765284811045253006986740609938316629923576")
ETA = [-320.0, -38.0, 0.0, 5.0, 30.0, 320.0]
AUX = {
    "sigma": [[0.7]],
    "alpha": [[1e-3], [2.5], [1e12]],
    "psi": [[0.3]],
    "threshold": [[-1.0, 0.2, 1.5]],
}


def normal_tail(x):
    """Φ(-x) for x >= 0, by Taylor's series or by the continued fraction."""
    height = (-x * x / 2).exp() / ROOT_2PI
    if x < 8.5:
        terms = itertools.accumulate(range(3, 600, 2), lambda t, k: t * x * x / k, initial=x)
        return Decimal("0.5") - height * sum(terms)
    rest = x
    for k in range(80, 0, -1):
        rest = x + k / rest
    return height / rest


def log1mexp(x):
    return (-x * (1 + x / 2 + x * x / 6) if x > -1e-40 else 1 - x.exp()).ln()


@cache
def log_chances(link, x):
    """log F(x) and log(1 - F(x))."""
    if link == "logit":
        return -(1 + (-x).exp()).ln(), -(1 + x.exp()).ln()
    if link == "cloglog":
        return log1mexp(-x.exp()), -x.exp()
    tail = normal_tail(abs(x))
    return (tail.ln(), (1 - tail).ln())[:: 1 if x < 0 else -1]


@cache
def count(y, eta, alpha=None):
    if alpha is None:
        return y * eta - eta.exp()
    odds = eta.exp() / alpha
    log1p = odds - odds * odds / 2 if odds < 1e-50 else (1 + odds).ln()
    rising = math.prod((1 + k / alpha for k in range(y)), start=Decimal(1))
    return rising.ln() + y * eta - (y + alpha) * log1p


def exact(case, y, eta, *aux):
    """Less the terms in y alone. The gamma's also lacks those in alpha alone."""
    name, link = case
    if name in ("bernoulli", "binomial"):
        success, failure = log_chances(link, eta)
        return y * success + (3 - y) * failure
    if name == "gaussian":
        return -(((y - (eta.exp() if link == "log" else eta)) / aux[0]) ** 2) / 2 - aux[0].ln()
    if name == "gamma":
        return aux[0] * (Decimal(y).ln() - eta - y / eta.exp())
    if name == "cumulative":
        if y in (0, len(aux)):
            return log_chances(link, aux[-1 if y else 0] - eta)[y > 0]
        lower, upper = (log_chances(link, cut - eta) for cut in aux[y - 1 : y + 1])
        large, small = (upper[0], lower[0]) if eta > 0 else (lower[1], upper[1])
        return large + log1mexp(small - large)
    if name.startswith("zero_inflated"):
        own = aux[-1].ln() + count(y, eta, *aux[:-1])
        return own if y else (own.exp() + 1 - aux[-1]).ln()
    if name.startswith("hurdle"):
        own = count(y, eta, *aux[:-1]) - log1mexp(count(0, eta, *aux[:-1]))
        return aux[-1].ln() + own if y else (1 - aux[-1]).ln()
    return count(y, eta, *aux)


def in_eta(case, y, eta, aux):
    f = [exact(case, y, eta + k * STEP, *aux) for k in range(-2, 3)]
    third = (f[4] - 2 * f[3] + 2 * f[1] - f[0]) / (2 * STEP**3)
    return np.array([f[2], (f[3] - f[1]) / (2 * STEP), (f[3] - 2 * f[2] + f[1]) / STEP**2, third])


def exact_rows(case, y, eta, aux):
    """In eta, and then the first three of those in the logarithm of each parameter."""
    with localcontext(prec=DIGITS, Emin=MIN_EMIN, Emax=MAX_EMAX):
        eta, aux = Decimal(eta), np.array([Decimal(value) for value in aux])
        rows = [*in_eta(case, y, eta, aux)]
        for own in np.eye(len(aux), dtype=object):
            low, high = (in_eta(case, y, eta, aux * (1 + own * h)) for h in (-STEP, STEP))
            rows += [*((high - low) / (2 * STEP))[:3]]
        return np.array(rows, dtype=float)


def derived_rows(density, y, eta, aux, reverse=False):
    chain = density.in_predictor()
    by = (lambda f, part: gradient(f, [part])[0]) if reverse else derivative
    outputs = [*chain, *(by(f, part) for part in density.aux for f in chain[:3])]
    return np.array(density.evaluate(outputs, [eta], aux, {"y": y, "trials": 3}))


def marked(case):
    return pytest.param(case, marks=[pytest.mark.slow] * ("_negativebinomial" in case.name))


@pytest.mark.parametrize("case", [marked(c) for c in CASES if c.name != "bernoulli"], ids=str)
def test_every_derivative_holds_far_into_the_tails(case):
    density = case.family.density
    assert not may_have_kinks(density.expression, density.predictors)
    responses = {"gamma": [1, 3], "negativebinomial": [0, 3]}.get(case.name, [0, 1, 3])
    points = ETA[:-1] if "_poisson" in case.name else ETA  # exp(320) would hide psi from the oracle
    for parts in itertools.product(*(AUX[parameter.name] for parameter in case.family.aux)):
        aux = np.concatenate([[], *parts])
        for y, eta in itertools.product(responses, points):
            expected = exact_rows(case, y, eta, aux)
            if case.name == "gamma":
                expected[0] += stats.gamma.logpdf(1, aux[0], scale=1 / aux[0]) + aux[0]
                expected[4] += aux[0] * (1 + math.log(aux[0]) - special.digamma(aux[0]))
            if case.name == "gaussian":
                expected[0] -= math.log(2 * math.pi) / 2
            elif case.name == "binomial":
                expected[0] += math.log(math.comb(3, y))
            elif case.name != "cumulative":
                expected[0] -= math.log(y) if case.name == "gamma" else math.lgamma(y + 1)
            # A probit's third derivative is a small difference, and the gamma's oracle cancels.
            error = 1e-7 if case.link == "probit" else 1e-12
            error *= max(1, aux[0]) if case.name == "gamma" else 1
            for reverse in (False, True):
                found = derived_rows(density, y, eta, aux, reverse)
                found[4:] *= aux.repeat(3)
                assert_allclose(found, expected, 1e-11, error, err_msg=f"{y=} {eta=} {aux=}")


@pytest.mark.parametrize("case", CASES, ids=str)
def test_no_derivative_is_nan_where_the_density_is_positive(case):
    y, eta = np.meshgrid([1, 3] if case.name == "gamma" else [0, 1, 3], [-1e150, -800, 800, 1e150])
    for reverse in (False, True):
        found = derived_rows(case.family.density, y, eta, case.aux, reverse)
        assert not np.isnan(found[0]).any()
        assert np.isfinite(found[:, found[0] > -np.inf]).all()


@pytest.mark.parametrize(
    ("name", "aux"),
    [
        ("negativebinomial", [np.inf]),
        ("zero_inflated_poisson", [1.0]),
        ("zero_inflated_negativebinomial", [np.inf, 1.0]),
    ],
)
def test_a_limit_is_poisson(name, aux):
    y, eta = np.meshgrid([0, 1, 40, 1e12], [-30, 0.3, 3])
    found = derived_rows(get_family(name).density, y, eta, aux)
    expected = derived_rows(Case("poisson", "log").family.density, y, eta, [])
    assert_allclose(found[:4], expected, 1e-12, 1e-12)
    if name.startswith("zero"):
        assert_allclose(found[-3], np.where(y > 0, 1, -np.expm1(np.exp(eta))), 1e-11, 1e-12)


@pytest.mark.parametrize("case", CASES, ids=str)
def test_scores_are_the_first_derivatives(case):
    y, eta = np.array([1.0, 3.0]), np.array([0.2, -0.4])
    d_eta, d_aux = case.family.scores(y, eta, case.aux, trials=3.0)
    expected = derived_rows(case.family.density, y, eta, case.aux)[1::3]
    assert_allclose(np.column_stack([d_eta, d_aux]), expected.T, 1e-12)


def test_densities_of_several_predictors():
    rng, y, levels = np.random.default_rng(0), np.arange(4), tuple("abcd")
    eta, cuts = rng.normal(size=(3, 4)), np.array([-1, 0.2, 1.5])
    found = get_family("categorical").for_levels(levels).density.value(400 * eta, (), {"y": y})
    assert_allclose(found, np.diag(special.log_softmax(np.vstack([0 * y, 400 * eta]), axis=0)))

    moved = np.cumsum([cuts[0] - eta[0], *(np.diff(cuts)[:, None] * np.exp(eta[1:]))], axis=0)
    for link, noise in (
        ("logit", stats.logistic),
        ("probit", stats.norm),
        ("cloglog", stats.gumbel_l),
    ):
        density = get_family("cumulative", link, "cluster").for_levels(levels).density
        expected = np.diag(np.diff(noise.cdf(moved), axis=0, prepend=0, append=1))
        assert_allclose(np.exp(density.value(eta, cuts, {"y": y})), expected, 1e-10, 1e-15)

    found = get_family("mean_variance").density.value(eta[:2], [0.7, 0.4], {"y": y})
    assert_allclose(found, stats.norm.logpdf(y, eta[0], 0.7 * np.exp(0.4 * eta[1])))


@pytest.mark.parametrize("name", MIXINGS)
def test_mixing_densities(name):
    u, density = np.array([-300, -2, 0, 0.4, 1e5]), MIXINGS[name].density
    oracle = {"normal": stats.norm, "logistic": stats.logistic, "cauchy": stats.cauchy}[name]
    assert_allclose(density.value([u]), oracle.logpdf(u), 1e-13)
    slope = (oracle.logpdf(u + 1e-4) - oracle.logpdf(u - 1e-4)) / 2e-4
    assert_allclose(density.derivatives([u])[0], slope, 1e-6, 1e-9)
