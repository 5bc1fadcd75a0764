"""Degenerate fits are named, and good ones are silent."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import pmglmm
from pmglmm import DegenerateFitWarning
from pmglmm.core.parameters import Parameters
from pmglmm.design import build_design
from pmglmm.families import get_family
from pmglmm.fitting.default_priors import default_pieces
from pmglmm.fitting.diagnosis.boundaries import settle_boundaries
from pmglmm.fitting.diagnosis.separation import find_separation
from pmglmm.fitting.estimate import Estimate
from pmglmm.fitting.marginal import fit_marginal
from pmglmm.fitting.priors import Piece, Prior
from tests.inference.support import clustered, fit_ml, quietly

BERNOULLI = get_family("bernoulli")


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
@pytest.mark.parametrize("n_nodes", ["auto", 1])
def test_complete_separation_names_the_term_and_the_cure(link, n_nodes):
    data = clustered(0)
    data["marker"] = 1e6 * (data.y + np.random.default_rng(0).random(len(data)))
    model = pmglmm.Model("y ~ x + marker + arm + (1|g)", data, family="bernoulli", link=link)
    with pytest.warns(DegenerateFitWarning, match='Complete separation by "marker":.*prior cures'):
        fit = model.fit_ml(n_nodes=n_nodes)
    assert fit.se.isna().all()
    assert not fit.converged
    assert "separation" not in repr(quietly(model.fit_map))


@pytest.mark.parametrize(("response", "family"), [("y", "bernoulli"), ("n", "poisson")])
def test_quasi_separation_leaves_the_fit_of_the_other_rows(response, family):
    data, formula = clustered(1), f"{response} ~ x + arm + (1|g)"
    data.loc[data.arm == "c", response] = 0
    count = (data.arm == "c").sum()
    with pytest.warns(DegenerateFitWarning, match=rf'Quasi.* by "arm\[c\]":.* {count} of 240'):
        fit = fit_ml(formula, data, family)
    rest = fit_ml(formula, data[data.arm != "c"], family)
    assert np.isnan(fit.se["arm[c]"])
    np.testing.assert_allclose(fit.coef[:3], rest.coef, atol=1e-3)
    np.testing.assert_allclose(fit.se[:3], rest.se, rtol=1e-3)
    assert pmglmm.Model(formula, data, family=family).fit_map().converged


def test_one_separated_row_among_many_is_found():
    data = clustered(2, 2000, 10)
    data["rare"] = np.arange(len(data)) == 5
    with pytest.warns(DegenerateFitWarning, match="rare.* 1 of 20,000 rows"):
        fit_ml("y ~ x + rare + (1|g)", data)


def test_separation_agrees_with_one_plain_linear_programme():
    rng, n_separated = np.random.default_rng(3), 0
    for _ in range(40):
        x = np.c_[rng.normal(size=14), rng.integers(0, 3, (14, 2))]
        data = pd.DataFrame(x, columns=list("abc")).assign(g=np.arange(14) % 3)
        data["y"] = np.r_[0, 1, x[2:, 0] + rng.normal(size=12) > 0]
        problem = build_design("y ~ a + b + c + (1|g)", data, family=BERNOULLI).problem
        margins = problem.x * (2 * problem.response.y - 1)[:, None]
        # Each row has a slack of at most one, below its margin. Those that reach it are separated.
        bounds = [(None, None)] * 4 + [(0, 1)] * 14
        cost = np.r_[np.zeros(4), -np.ones(14)]
        slack = optimize.linprog(cost, np.c_[-margins, np.eye(14)], np.zeros(14), bounds=bounds).x
        found = find_separation(problem, BERNOULLI)
        n_separated += found is not None
        np.testing.assert_array_equal(found.rows if found else False, slack[4:] > 0.5)
    assert 5 < n_separated < 35


@pytest.mark.parametrize("mixing", ["normal", "logistic", "cauchy"])
@pytest.mark.parametrize("method", ["fit_ml", "fit_map"])
def test_identical_clusters_put_sd_on_zero(mixing, method):
    data = pd.DataFrame({"g": np.repeat(np.arange(30), 4), "y": np.tile([0, 1, 1, 1], 30)})
    model = pmglmm.Model("y ~ 1 + (1|g)", data, family="bernoulli", mixing=mixing)
    with pytest.warns(DegenerateFitWarning, match=r"sd\[Intercept\|g\] is zero") as caught:
        fit = getattr(model, method)()
    assert len(caught) == 1
    assert fit.converged
    assert fit.sd.iloc[0] == 0
    assert fit.se.iloc[0] == pytest.approx((120 * 0.75 * 0.25) ** -0.5, rel=0.01)


@pytest.mark.parametrize(("place", "bounds"), [(1, (-0.2, 0.1)), (2, (0.0, 0.3)), (2, (3.0, 9.0))])
def test_a_mode_on_the_bound_of_its_prior(place, bounds):
    problem = build_design("y ~ x + (1|g)", clustered(4), family=BERNOULLI).problem
    pieces = default_pieces(problem, BERNOULLI)
    pieces[place] = Piece(np.array([place]), "", "", None, lambda v: (0.0, 0 * v), bounds)
    found = fit_marginal(
        problem, BERNOULLI, "auto", prior=Prior(Parameters.of(problem, ()), pieces)
    )
    assert ["boundary of its prior" in doubt.message for doubt in found.doubts] == [True]
    assert found.values[place] in bounds
    assert np.isnan(found.covariance.diagonal()).tolist() == [i == place for i in range(3)]


@pytest.mark.parametrize("link", ["logit", "probit"])
def test_binary_singletons_do_not_identify_sd(link):
    with pytest.warns(DegenerateFitWarning, match="single row, so the data cannot identify"):
        fit_ml("y ~ x + (1|g)", clustered(5, 300, 1), link=link)


def test_counts_in_singletons_do():
    assert fit_ml("n ~ x + (1|g)", clustered(5, 300, 1), "poisson").converged


@pytest.mark.parametrize("options", [{}, {"fit": {"n_nodes": 1}}, {"mixing": "cauchy"}])
def test_a_response_that_is_constant_within_clusters(options):
    data = clustered(6).assign(y=lambda d: d.g % 3 == 0)
    with pytest.warns(DegenerateFitWarning, match="runs to infinity.*never varies"):
        assert not fit_ml("y ~ x + (1|g)", data, **options).converged


def test_a_threshold_per_cluster_sends_sd_to_infinity():
    data = clustered(7)
    data["y"] = data.x > np.random.default_rng(7).normal(size=40)[data.g]
    with pytest.warns(DegenerateFitWarning, match="runs to infinity.*separate"):
        fit_ml("y ~ x + (1|g)", data)


def test_a_peak_at_a_positive_sd_gives_way_to_a_higher_one_at_zero():
    """Three large clusters agree, and two small ones do not."""
    data = pd.DataFrame({"n": [10**6] * 3 + [9, 0], "t": [10**6] * 3 + [1, 4], "g": range(5)})
    with pytest.warns(DegenerateFitWarning, match="is zero"):
        fit = fit_ml("n ~ offset(log(t)) + (1|g)", data, "poisson")
    plain = stats.poisson.logpmf(data.n, data.t * data.n.sum() / data.t.sum()).sum()
    assert fit.loglik == pytest.approx(plain, abs=1e-4)


@pytest.mark.parametrize(
    ("corr", "says"),
    [
        ([0.3, 0.2, -0.4], None),
        ([-1 + 1e-13, 0.2, -0.2], r"singular.*corr\[Intercept,x\|g\] is -1"),
        ([0.6, 0.8, 0.0], "singular.*combination"),
    ],
)
def test_singular_covariances_keep_the_standard_errors_of_coef(corr, says):
    problem = build_design("y ~ x + (x + n|g)", clustered(8), family=BERNOULLI).problem
    values = np.array([0.1, 0.2, 1.0, 0.5, 0.3, *corr])
    given = Estimate("ML", Parameters.of(problem, ()), values, np.eye(8) / 100, 0.0, 8, True, "")
    found = settle_boundaries(given, problem, BERNOULLI)
    assert pd.Series([d.message for d in found.doubts], dtype=str).str.contains(
        says or ""
    ).tolist() == [True] * bool(says)
    np.testing.assert_array_equal(found.covariance[:2, :2], np.eye(2) / 100)


def test_a_fit_with_a_perfect_correlation():
    """Every cluster has the same noise, so its slope is exactly its intercept."""
    g, x = np.divmod(np.arange(48), 4)
    data = {"g": g, "x": x, "v": np.sin(g) * (1 + x) + np.array([1, -1, -1, 1])[x] / 4}
    with pytest.warns(DegenerateFitWarning, match=r"singular.* is \+1"):
        fit = fit_ml("v ~ x + (x|g)", data, "gaussian")
    assert (fit.se > 0).all()
    found = fit.confint("corr").iloc[0]
    assert 0.5 < found.lower < found.upper == 1


@pytest.mark.parametrize(("family", "origin"), [("gaussian", 2e7), ("poisson", 1e5)])
def test_a_covariate_far_from_zero_is_named_as_the_cause(family, origin):
    rng = np.random.default_rng(1)
    g, x = np.arange(60).repeat(12), rng.standard_normal(720)
    y = rng.poisson(np.exp(rng.normal(0, 1, 60)[g] + rng.normal(0.5, 0.7, 60)[g] * x))
    data = pd.DataFrame({"y": y, "day": x + origin, "g": g})
    with pytest.warns(DegenerateFitWarning, match='first centre "day"'):
        pmglmm.Model("y ~ day + (day|g)", data, family=family).fit_ml()
    assert pmglmm.Model("y ~ day + (day|g)", data.assign(day=x), family=family).fit_ml().converged
