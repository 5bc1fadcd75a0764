"""The sparse and the iterative solver, made to serve small problems, against the dense one."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import pmglmm
from pmglmm.core.errors import AccuracyWarning
from pmglmm.core.problem import Response
from pmglmm.families import get_family
from pmglmm.integration.laplace import workspace
from pmglmm.integration.laplace.integrator import LaplaceIntegrator
from pmglmm.integration.laplace.passes import sharing
from pmglmm.integration.laplace.solvers import choice, iterative, lanczos, ordering, schur
from pmglmm.integration.laplace.structure import EffectStructure
from pmglmm.parallel.threads import using_threads
from tests.integration.laplace import dense, test_predictors
from tests.integration.laplace.test_laplace import DESIGNS, case, flat

FORMULA, NO_AUX = "y ~ x + (1|a) + (1|b)", np.empty(0)


@pytest.fixture
def iterate(monkeypatch):
    """Calling it makes the iterative solver serve from then on."""

    def switch():
        monkeypatch.setattr(choice, "MOST_WORK", 0)
        monkeypatch.setattr(choice, "MOST_WORK_PER_EDGE", 0)
        monkeypatch.setattr(choice, "SPARSE_ALLOWANCE", 0)
        monkeypatch.setattr(schur, "LARGEST_BLOCK", 4)

    return switch


def ratings(family, n=4000, n_a=400, n_b=150):
    rng = np.random.default_rng(0)
    a, b, x = rng.integers(n_a, size=n), rng.integers(n_b, size=n), rng.normal(1, 1, n)
    eta = 0.3 * x + rng.normal(size=n_a)[a] + rng.normal(0, 0.7, n_b)[b]
    y = rng.normal(eta) if family == "gaussian" else rng.binomial(1, special.expit(eta))
    return pd.DataFrame({"y": y, "x": x, "a": a, "b": b})


def assert_same_values(found, want, atol):
    for one, other in zip(found[:4], want[:4], strict=True):
        np.testing.assert_allclose(one, other, atol=atol)


@pytest.mark.parametrize("name", ["crossed", "interaction", "nested slopes", "split term"])
@pytest.mark.parametrize("family", ["poisson", "gaussian"])
def test_iterations_are_exact_if_the_probes_span_the_effects(name, family, iterate):
    direct, *point = case(name, family)
    want, effects = direct.by_cluster(*point), direct.effects(*point)
    iterate()
    integrator = case(name, family)[0]
    assert not integrator.structure.solver.exact
    assert integrator.native() is None
    assert_same_values(integrator.by_cluster(*point), want, 1e-5)
    for field in ("mode", "mean", "sd"):
        found = flat(integrator.effects(*point), field)
        np.testing.assert_allclose(found, flat(effects, field), atol=1e-5)


def test_iterations_give_each_set_its_own_values(iterate):
    direct, *point = case("islands", "poisson")
    want = direct.by_cluster(*point)
    iterate()
    assert_same_values(case("islands", "poisson")[0].by_cluster(*point), want, 0.01)


def test_iterations_serve_several_predictors(iterate):
    direct, eta, scale = test_predictors.case("nested slopes")
    want = direct.by_cluster(eta, scale, test_predictors.AUX)
    iterate()
    integrator = test_predictors.case("nested slopes")[0]
    assert_same_values(integrator.by_cluster(eta, scale, test_predictors.AUX), want, 1e-5)


@pytest.mark.parametrize("name", ["sparse", "crossed slopes"])
def test_the_gradient_is_that_of_the_estimate_and_its_error_is_known(name, iterate):
    direct, eta, scale, aux = case(name, "poisson")
    exact, rng = direct.by_cluster(eta, scale, aux).loglik.sum(), np.random.default_rng(0)
    iterate()
    integrator = case(name, "poisson")[0]
    mode, (d_eta, d_scale) = (
        integrator.mode(eta, scale, aux),
        (rng.normal(size=len(v)) for v in (eta, scale)),
    )
    found = mode.values
    assert 0 < abs(found.loglik.sum() - exact) < 4 * integrator.structure.solver.error(mode.factor)
    above, below = (
        integrator.by_cluster(eta + h * d_eta, scale + h * d_scale, aux, order=0).loglik.sum()
        for h in (1e-5, -1e-5)
    )
    want = found.d_eta @ d_eta + found.d_scale.sum(axis=0) @ d_scale
    assert (above - below) / 2e-5 == pytest.approx(want, abs=2e-5)


@pytest.mark.parametrize(("n_groups", "largest_block"), [(24, 4), (60, 128)])
def test_a_factor_nested_in_the_second_adds_little_error(
    n_groups, largest_block, iterate, monkeypatch
):
    """Few groups are taken by spanning probes, and many by blocks."""
    data = ratings("gaussian", n_b=300)
    groups = np.sqrt(data.b / 300) * n_groups // 1
    terms = tuple(dense.term(str(i), codes) for i, codes in enumerate((data.a, data.b, groups)))
    given = (Response(data.y.to_numpy()), terms, get_family("gaussian"))
    point = (np.zeros(len(data)), np.array([1.0, 0.7, 1.0]), np.ones(1))
    want = LaplaceIntegrator(*given).by_cluster(*point)
    iterate()
    monkeypatch.setattr(schur, "LARGEST_BLOCK", largest_block)
    assert_same_values(LaplaceIntegrator(*given).by_cluster(*point), want, 0.15)


def test_a_basis_that_is_not_kept_gives_the_same(iterate, monkeypatch):
    iterate()
    integrator, *point = case("sparse", "poisson")
    want = integrator.by_cluster(*point)
    monkeypatch.setattr(lanczos, "BASIS_BYTES", 0)
    assert_same_values(integrator.by_cluster(*point), want, 1e-12)
    monkeypatch.setattr(lanczos, "MAX_ITERATIONS", 2)
    with pytest.raises(ValueError, match="more than 2 iterations"):
        integrator.by_cluster(*point)


@pytest.mark.parametrize("family", ["poisson", "gaussian"])
def test_wild_values_give_iterations_a_number_or_minus_infinity(family, iterate):
    iterate()
    integrator, eta, scale, aux = case("crossed slopes", family)
    before = integrator.by_cluster(eta, scale, aux)
    for size in (0.0, 1e-200, -40.0, 1e9, 1e200, np.inf, np.nan):
        for wild in ((eta + size, scale, aux), (eta, scale * size, aux)):
            assert (integrator.by_cluster(*wild).loglik < np.inf).all()
    np.testing.assert_array_equal(integrator.by_cluster(eta, scale, aux).d_eta, before.d_eta)


def test_iterative_draws_have_the_joint_conditional_distribution(iterate):
    iterate()
    integrator, eta, scale, aux = case("crossed slopes", "gaussian", weighted=False)
    u = integrator.conditional(eta, scale, aux).draw(np.random.default_rng(0), 3000)
    draws = np.hstack([d.reshape(3000, -1) for d in integrator.structure.effects(scale, u)])
    z, factor = dense.matrices(integrator.terms, scale)
    precision = np.linalg.inv(factor @ factor.T) + z.T @ z / aux**2
    mean = np.linalg.solve(precision, z.T @ (integrator.response.y - eta) / aux**2)
    white = (draws - mean) @ np.linalg.cholesky(precision)
    np.testing.assert_allclose(white.T @ white / 3000, np.eye(len(precision)), atol=0.1)


@pytest.mark.parametrize("family", ["bernoulli", "gaussian"])
def test_an_iterative_fit_is_the_dense_one_on_any_number_of_threads(family, iterate, monkeypatch):
    model = pmglmm.Model(FORMULA, ratings(family), family=family)
    want = model.fit_ml()
    effects, predictions = want.effects["b"], want.predict()
    assert "Monte Carlo" not in str(want)
    iterate()
    monkeypatch.setattr(sharing, "PART_SIZE", 1000)
    found, again = (model.fit_ml(n_threads=n) for n in (1, 3))
    np.testing.assert_array_equal(found._estimate.values, again._estimate.values)
    np.testing.assert_array_equal(found._estimate.covariance, again._estimate.covariance)
    se, own_se = (np.sqrt(fit._estimate.covariance.diagonal()) for fit in (want, found))
    np.testing.assert_array_less(abs(found._estimate.values - want._estimate.values), 0.01 * se)
    np.testing.assert_allclose(own_se, se, rtol=1e-3)
    assert found.loglik == pytest.approx(want.loglik, abs=0.05)
    assert "Monte Carlo" in str(found)
    np.testing.assert_allclose(found.effects["b"], effects, atol=0.01)
    np.testing.assert_allclose(found.predict(), predictions, atol=0.01)


@pytest.mark.parametrize("formula", [FORMULA, "y ~ x + (x|a) + (1|b)"])
def test_intervals_of_known_clusters_need_no_dense_matrix(formula, iterate):
    """A few rows are solved for exactly. Many take a part of their variance from draws."""
    data = ratings("gaussian").assign(y=lambda d: d.y + d.x * np.sin(d.a))
    fit = pmglmm.Model(formula, data, family="gaussian").fit_ml()
    new = pd.concat([data, data.assign(b=data.b.to_numpy()[::-1])], ignore_index=True)
    want = fit.predict(new, interval=True)["se"]
    iterate()
    found = fit.predict(new, interval=True)["se"]
    assert 1e-5 < abs(found / want - 1).max() < 0.03
    assert abs(found / want - 1).mean() < 0.004
    np.testing.assert_allclose(fit.predict(new[::100], interval=True)["se"], want[::100], rtol=1e-5)


def test_a_fit_with_two_formulas_states_its_error_too(iterate):
    model = pmglmm.Model([FORMULA, "sigma ~ x"], ratings("gaussian"), family="gaussian")
    want = model.fit_ml()
    iterate()
    found = model.fit_ml()
    np.testing.assert_array_less(abs(found.coef - want.coef), 0.01 * want.se)
    assert "Monte Carlo" in str(found)


def test_a_large_monte_carlo_error_warns(iterate, monkeypatch):
    iterate()
    monkeypatch.setattr("pmglmm.fitting.diagnosis.doubts.LARGE_MONTE_CARLO_ERROR", 1e-6)
    with pytest.warns(AccuracyWarning, match="Monte Carlo error of about"):
        pmglmm.Model(FORMULA, ratings("gaussian"), family="gaussian").fit_ml()


@pytest.mark.parametrize("seed", range(6))
def test_an_order_by_least_degree_matches_dense_matrices(seed, monkeypatch):
    rng, n = np.random.default_rng(seed), 150
    a = rng.integers(50, size=n)
    b = np.where(rng.random(n) < 0.85, a // 2 + rng.integers(2, size=n), rng.integers(25, size=n))
    z = np.c_[np.ones(n), rng.normal(size=n)]
    terms = (dense.term("a", a, z), dense.term("b", b, z if seed % 2 else None))
    terms += (dense.term("c", b // 4 if seed % 3 else rng.integers(3, size=n)),)
    y, eta = rng.poisson(2, n).astype(float), rng.normal(size=n)
    scale = rng.normal(0.3, 0.4, dense.n_scale(terms))
    plain = LaplaceIntegrator(Response(y), terms, get_family("poisson"))
    want = plain.by_cluster(eta, scale, NO_AUX)
    monkeypatch.setattr(ordering, "SMALLEST_SET", seed)
    monkeypatch.setattr(ordering, "DENSE_SHARE", 2.0 if seed < 2 else 0.5)
    monkeypatch.setattr(
        choice, "_work", lambda graph, part: (1e9 * (len(part[0]) == graph.n_lead), 0)
    )
    integrator = LaplaceIntegrator(Response(y), terms, get_family("poisson"))
    assert integrator.structure.solver.columns.n > plain.structure.solver.columns.n + 10
    found = integrator.by_cluster(eta, scale, NO_AUX)
    assert_same_values(found, want, 1e-9)
    value, _, covariance = dense.poisson_laplace(y, np.ones(n), eta, terms, scale)
    assert found.loglik.sum() == pytest.approx(value - special.gammaln(y + 1).sum(), abs=1e-8)
    sd = flat(integrator.effects(eta, scale, NO_AUX), "sd")
    np.testing.assert_allclose(sd, np.sqrt(covariance.diagonal()), atol=1e-8)


def test_the_solver_is_chosen_by_the_pattern():
    rng = np.random.default_rng(0)
    pupil = np.arange(60_000) // 10

    def solver(other):
        return EffectStructure((dense.term("a", pupil), dense.term("b", other))).solver

    assert solver(rng.integers(500, size=60_000)).size.tolist() == [500]
    assert not solver(rng.integers(2500, size=60_000)).exact
    nearly_nested = solver(pupil // 2 + rng.integers(3, size=60_000))
    assert nearly_nested.exact
    assert nearly_nested.size.max() <= ordering.SMALLEST_SET


@pytest.mark.parametrize("name", DESIGNS)
def test_steps_taken_in_python_give_the_same(name, monkeypatch):
    compiled, *point = case(name, "poisson")
    want = compiled.by_cluster(*point)
    monkeypatch.setattr(workspace, "LARGE", 0)
    for one, other in zip(case(name, "poisson")[0].by_cluster(*point), want, strict=True):
        np.testing.assert_allclose(one, other, atol=1e-12)


def test_a_long_fit_shows_progress_unless_told_not_to(monkeypatch, capsys):
    model = pmglmm.Model(FORMULA, ratings("gaussian"), family="gaussian")
    monkeypatch.setenv("FORCE_COLOR", "1")  # so that rich takes the capture for a terminal
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr("pmglmm.fitting.progress.PATIENCE", 0.0)
    model.fit_ml(progressbar=False)
    assert capsys.readouterr().out == ""
    model.fit_ml()
    assert "Fitting: 1 evaluations" in capsys.readouterr().out


@pytest.mark.parametrize("name", DESIGNS)
@pytest.mark.parametrize("family", ["poisson", "gaussian"])
def test_parts_of_rows_and_columns_add_up_to_the_whole(name, family, iterate, monkeypatch):
    iterate()
    whole, *point = case(name, family)
    want = whole.by_cluster(*point)
    monkeypatch.setattr(sharing, "PART_SIZE", 16)
    monkeypatch.setattr(iterative, "BYTES_AT_ONCE", 0)
    with using_threads(3):
        assert_same_values(case(name, family)[0].by_cluster(*point), want, 1e-8)
