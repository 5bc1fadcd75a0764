"""Densities, tails, samplers and integrals of families and links, against SciPy or a series."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import pmglmm
from pmglmm.compiler.expressions import beta_tails, gamma_tails, student_tails
from pmglmm.compiler.expressions.special.fraction import beta_fraction
from pmglmm.core.problem import Response
from pmglmm.families import BUILT_IN, FAMILIES, PROTECTED, get_family
from tests.families.distributions import DISTRIBUTIONS, Known, Tweedie, grid_loglik, log_density
from tests.families.support import integrator
from tests.oracles import central_difference

LATER = [Known(name) for name in BUILT_IN if name not in PROTECTED]
LINKED = [
    *(Known("binomial", link) for link in ("log", "cauchit", "loglog")),
    Known("gamma", "identity"),
    Known("gamma", "inverse"),
    Known("poisson", "sqrt"),
    Known("negativebinomial", "identity"),
    Known("gaussian", "inverse"),
]
WITH_TAILS = [Known(n) for n in DISTRIBUTIONS if n != "tweedie"]


def level(case):
    """A predictor that is well within its range."""
    return (
        -2.5
        if case == ("binomial", "log")
        else 2.5
        if case.link in ("identity", "inverse", "sqrt")
        else 0.3
    )


def clustered(case, sizes, sd, seed=1):
    rng = np.random.default_rng(seed)
    codes = np.repeat(np.arange(len(sizes)), sizes)
    x = rng.uniform(-1, 1, len(codes))
    eta, columns = level(case) + 0.5 * x, case.columns(len(codes))
    y = case.family.sample(rng, eta + rng.normal(0, sd, len(sizes))[codes], case.aux, **columns)
    return codes, Response(y * 1.0, columns), eta, x


@pytest.mark.parametrize("case", LATER + LINKED, ids=str)
def test_the_density_holds_far_from_the_response(case):
    response = clustered(case, [1] * 40, 0.3)[1]
    shifts = np.array([[-1.9], [0], [1.9]] if case.link else [[-12.0], [-4], [0], [4], [12]])
    eta = level(case) + shifts
    found = case.family.log_density(response.y, eta, case.aux, **response.columns)
    with np.errstate(all="ignore"):
        assert_allclose(found, log_density(case.at(eta), response.y), 1e-9, 1e-9)


@pytest.mark.parametrize("case", WITH_TAILS, ids=str)
def test_the_tails_match_scipy(case):
    y = np.r_[clustered(case, [1] * 30, 1.0)[1].y, -np.inf, -1, 0, 1, 12, 60, np.inf]
    eta = np.array([[-4.0], [-1], [0.3], [2], [4]])
    found = case.family.tails_at(y, eta, case.aux, **case.columns(len(y)))
    with np.errstate(all="ignore"):
        expected = case.at(eta).logcdf(y), case.at(eta).logsf(y)
    for ours, theirs in zip(found, expected, strict=True):
        held = theirs > -600  # below which SciPy underflows
        assert_allclose(ours[held], theirs[held], 1e-8, 1e-10)
        assert (ours[~held] < -599).all()


@pytest.mark.parametrize("a", [1e-3, 0.1, 1.0, 7.5, 300.0, 1e5])
def test_incomplete_functions_hold_for_any_shape(a):
    tolerance, chances = 1e-7 if a < 0.1 else 1e-9, np.array([1e-200, 1e-30, 1e-6, 0.01, 0.3, 0.5])
    x = np.r_[stats.gamma.ppf(chances, a), stats.gamma.isf(chances, a), a]
    x = x[x > 1e-300]
    expected = np.log([special.gammainc(a, x), special.gammaincc(a, x)])
    assert_allclose(gamma_tails(a, np.log(x / a)), expected, tolerance, tolerance)
    for b in (0.5, 40.0, 1e6):
        x = np.r_[stats.beta.ppf(chances[1:], a, b), stats.beta.isf(chances[1:], a, b)]
        x = x[(x > 1e-300) & (x < 1 - 1e-9)]
        expected = np.log([special.betainc(a, b, x), special.betaincc(a, b, x)])
        assert_allclose(beta_tails(a, b, special.logit(x)), expected, tolerance, tolerance)
    z = np.array([-30, -2, 0, 0.1, 8])
    assert_allclose(student_tails(2 * a, z).below, stats.t.logcdf(z, 2 * a), tolerance, tolerance)


def test_a_tail_holds_where_its_probability_underflows():
    rest = integrate.quad(lambda v: (1 + v / 5000) ** 1.5 * np.exp(-v), 0, np.inf)[0]
    expected = stats.gamma.logpdf(5000, 2.5) + np.log(rest)
    assert gamma_tails(2.5, np.log(2000.0)).above == pytest.approx(expected, rel=1e-13)


def test_a_tail_holds_at_a_vanishing_shape():
    expected = np.log1p(-special.gammaincc(1e-12, 1e-12 / np.e))
    assert gamma_tails(1e-12, -1.0).below == pytest.approx(expected, abs=1e-13)


def test_tails_at_ordinary_shapes_need_no_quadrature():
    rng = np.random.default_rng(0)
    (a, b), fall = 10 ** rng.uniform(-0.3, 2, (2, 500)), rng.exponential(size=500)
    s, step = np.log(a / b) - fall, np.array([[-1e-5], [1e-5]])

    def over_density(a, b):
        x = special.expit(s)
        return special.betainc(a, b, x) * special.beta(a, b) / (x**a * (1 - x) ** b)

    for d_a, d_b in ((0, 0), (1, 0), (0, 1)):
        found, unfinished = beta_fraction(a, b, s, d_a, d_b)
        before, after = over_density(a + d_a * step, b + d_b * step)
        assert not unfinished.any()
        assert_allclose(found, (after - before) / 2e-5 if d_a or d_b else after, 1e-7, 1e-8)


def test_a_series_beyond_its_range_is_nan():
    assert np.isnan(get_family("tweedie").log_density(1e30, np.array(69.0), [1.0, 1.5]))


@pytest.mark.parametrize("power", [1.02, 1.5, 1.97])
@pytest.mark.parametrize("phi", [0.02, 1.0, 50.0])
def test_tweedies_series_holds_for_few_terms_and_many(power, phi):
    y = np.array([0, 1e-6, 0.3, 2, 90])
    found = get_family("tweedie").log_density(y, np.log(1.5), [phi, power])
    with np.errstate(all="ignore"):
        assert_allclose(found, Tweedie(1.5, phi, power, 8000).logpdf(y), 1e-9, 1e-9)


@pytest.mark.parametrize("case", LATER + LINKED, ids=str)
def test_draws_moments_and_the_distribution_function_agree_with_aux_by_row(case):
    family, n = case.family, 20_000
    eta, aux = np.full(n, level(case)), [np.full(n, one) for one in case.aux]
    if case.name == "t":
        aux[1] *= 3  # so that the variance has one of its own
    columns = case.columns(n)
    y, size = family.sample(np.random.default_rng(6), eta, aux, **columns), family.size(**columns)
    assert family.in_support(y, **columns).all()
    points = np.quantile(y, [0.1, 0.5, 0.9], method="lower")
    below = family.cdf(points, eta[:3], [one[:3] for one in aux], **case.columns(3))
    assert_allclose((y[:, None] <= points).mean(axis=0), below, atol=2 / np.sqrt(n))
    gap = y / size - family.mean(eta, aux)
    for values in (gap, gap**2 - family.variance(eta, aux, **columns) / size):
        assert abs(values.mean()) < 4 * stats.sem(values)


@pytest.mark.parametrize("case", LATER + LINKED, ids=str)
def test_the_integral_its_gradient_and_a_fit(case):
    sd = 0.25 if case.link else 1.5
    codes, response, eta, _ = clustered(case, [1, 2, 3, 12], sd)
    rule = integrator(case.family, response, codes)
    found = rule.by_cluster(eta, [sd], case.aux)
    expected = grid_loglik(lambda at: log_density(case.at(at), response.y), eta, codes, sd)
    assert_allclose(found.loglik, expected, 0, 1e-6)

    def total(point):
        return rule.by_cluster(eta + point[0], point[1], point[2:], order=0).loglik.sum()

    gradient = np.r_[found.d_eta.sum(), found.d_scale.sum(), found.d_aux.sum(axis=0)]
    assert_allclose(gradient, central_difference(total, np.r_[0, sd, case.aux]), 5e-5, 5e-5)
    for far in (-1e200, -800.0, 800.0):
        assert not any(np.isnan(part).any() for part in rule.by_cluster(eta + far, [sd], case.aux))

    sd = 0.3 if case.link else 0.6
    codes, response, _, x = clustered(case, [8] * 300, sd, seed=2)
    data = pd.DataFrame({"y": response.y, "x": x, "g": codes})
    left = "cbind(y, 12 - y)" if response.columns else "y"
    fit = pmglmm.Model(f"{left} ~ x + (1|g)", data, family=case.name, link=case.link).fit_ml()
    truth = np.r_[level(case), 0.5, sd, case.aux]
    assert (abs(fit.table["estimate"] - truth) < 3.5 * fit.table["se"]).all()
    assert np.isfinite(fit.predict(interval=True)).all(axis=None)
    for kind in ("deviance", "pearson"):
        assert 0.5 < fit.residuals(kind=kind).std() < 1.6


@pytest.mark.parametrize("case", [c for c in LATER + LINKED if c.family.log_concave], ids=str)
def test_a_declared_log_concave_density_is_so(case):
    response = clustered(case, [1] * 50, 2.0)[1]
    eta = np.linspace(-15, 15, 61)[:, None]
    assert (case.family.derivatives(response.y, eta, case.aux, **response.columns)[1] < 1e-9).all()


def test_a_registered_family_hides_a_later_built_in_one_but_not_from_its_pickles():
    import pickle

    data = pd.DataFrame({"y": [0.2, 0.5, 0.4, 0.9, 0.3], "x": [0, 1, 2, 3, 1]})
    built_in = pmglmm.Model("y ~ x", data, family="beta")
    saved, expected = pickle.dumps(built_in), built_in.fit_ml().loglik
    try:
        pmglmm.register_family(
            "beta", link="identity", log_density=lambda y, eta: -((y - eta) ** 2)
        )
        own = pmglmm.Model("y ~ x", data, family="beta").fit_ml()
        assert_allclose(own.coef, np.polyfit(data.x, data.y, 1)[::-1], 1e-6)
        assert pickle.loads(saved).fit_ml().loglik == expected
    finally:
        FAMILIES["beta"] = BUILT_IN["beta"]


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [("nbinom1", "negativebinomial1"), ("nbinom2", "negativebinomial"), ("Gamma", "gamma")],
)
def test_an_unknown_family_is_told_its_name_here_and_the_others(theirs, ours):
    with pytest.raises(ValueError, match=f'Use family="{ours}".*tweedie'):
        get_family(theirs)


@pytest.mark.filterwarnings("ignore::pmglmm.ConvergenceWarning", "ignore::pmglmm.AccuracyWarning")
@pytest.mark.parametrize(
    ("family", "source", "message"),
    [
        ("tweedie", "poisson", "power runs to 1"),
        ("tweedie", "lognormal", "power runs to 2"),
        ("negativebinomial1", "binomial", "phi is zero"),
        ("t", "beta", "nu is infinite"),
        ("exgaussian", "binomial", "nu runs to zero"),
    ],
)
def test_a_parameter_at_an_end_of_its_range_is_named(family, source, message):
    codes, response, _, x = clustered(Known(source), [8] * 40, 0.3)
    data = pd.DataFrame({"y": response.y, "x": x, "g": codes})
    with pytest.warns(pmglmm.DegenerateFitWarning, match=message):
        pmglmm.Model("y ~ x + (1|g)", data, family=family).fit_ml()
