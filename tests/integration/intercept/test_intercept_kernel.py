import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

from pmglmm.core.basis import find_basis
from pmglmm.core.linear_predictor import LinearPredictor
from pmglmm.core.problem import ClusterTerm, Problem, Response
from pmglmm.families import get_family
from pmglmm.integration.choice import build_integrator
from tests import oracles
from tests.oracles import FAMILY_LINKS

NO_AUX = np.empty(0)
SIZES = [1, 1, 1, 2, 2, 2, 3, 3, 4, 5, 5, 6, 8, 10, 10, 15, 20, 30, 60, 200]


def integrator(family, link, codes, y, trials=None, weights=None, n_nodes="auto", mixing="normal"):
    term = ClusterTerm("g", np.asarray(codes), pd.RangeIndex(max(codes) + 1), mixing=mixing)
    response = Response(np.asarray(y, dtype=float), {"trials": trials}, weights)
    return build_integrator(response, (term,), get_family(family, link), n_nodes)


def clusters(link, codes, y, eta, trials=None, weights=None):
    for code in range(codes.max() + 1):
        parts = (None if a is None else a[codes == code] for a in (y, eta, trials, weights))
        yield oracles.conditional(link, *parts)


def test_the_dense_grid_itself_matches_scipy_quad():
    y, eta = np.array([0, 3, 1]), np.array([-0.4, 0.9, 0.2])

    def joint(b):
        return stats.poisson.pmf(y, np.exp(eta + b)).prod() * stats.norm.pdf(b, scale=2)

    exact = np.log(integrate.quad(joint, -20, 20, points=[0], epsabs=0, epsrel=1e-12)[0])
    assert oracles.dense_loglik(oracles.conditional("log", y, eta), 2) == pytest.approx(
        exact, abs=1e-10
    )


@pytest.mark.parametrize("mixing", oracles.MIXINGS)
@pytest.mark.parametrize(("family", "link"), FAMILY_LINKS)
def test_auto_matches_a_dense_grid_for_every_cluster(family, link, mixing):
    rng = np.random.default_rng(1)
    for sd in [0, 0.1, 0.5, 1, 2, 4, 8]:
        codes, y, trials, eta = oracles.simulate(rng, family, link, SIZES, sd)
        found = integrator(family, link, codes, y, trials, mixing=mixing).by_cluster(
            eta, sd, NO_AUX
        )
        exact = [oracles.dense_loglik(f, sd, mixing) for f in clusters(link, codes, y, eta, trials)]
        np.testing.assert_allclose(found.loglik, exact, rtol=0, atol=1e-6)
        assert found.n_doubtful == 0


@pytest.mark.parametrize("mixing", oracles.MIXINGS)
@pytest.mark.parametrize(("family", "link"), FAMILY_LINKS)
def test_auto_holds_far_from_the_parameters_that_made_the_data(family, link, mixing):
    """Predictors that spread widely give plateaus; a small sd for distant data gives two modes."""
    rng = np.random.default_rng(2)
    for sd, spread in [(0.05, 1), (0.3, 1), (3, 5), (8, 5), (30, 3)]:
        codes, y, trials, eta = oracles.simulate(rng, family, link, SIZES[:-1], 3, spread=spread)
        weights = rng.choice([0.5, 1, 3], len(y))
        model = integrator(family, link, codes, y, trials, weights, mixing=mixing)
        given = clusters(link, codes, y, eta, trials, weights)
        exact = [oracles.dense_loglik(f, sd, mixing) for f in given]
        np.testing.assert_allclose(
            model.by_cluster(eta, sd, NO_AUX).loglik, exact, rtol=0, atol=1e-6
        )


@pytest.mark.parametrize("n_nodes", [1, 2, 15])
@pytest.mark.parametrize(("family", "link"), FAMILY_LINKS)
def test_gauss_hermite_matches_the_plain_version(family, link, n_nodes):
    codes, y, trials, eta = oracles.simulate(np.random.default_rng(3), family, link, SIZES, 1.5)
    found = integrator(family, link, codes, y, trials, n_nodes=n_nodes).by_cluster(eta, 1.5, NO_AUX)
    plain = [oracles.hermite_loglik(f, 1.5, n_nodes) for f in clusters(link, codes, y, eta, trials)]
    np.testing.assert_allclose(found.loglik, plain, rtol=0, atol=1e-6)


@pytest.mark.parametrize("mixing", oracles.MIXINGS)
@pytest.mark.parametrize("n_nodes", [1, 2, 15, "auto"])
@pytest.mark.parametrize(("family", "link"), FAMILY_LINKS)
def test_gradients_match_differences(family, link, n_nodes, mixing):
    rng = np.random.default_rng(4)
    codes, y, trials, eta = oracles.simulate(rng, family, link, SIZES, 1.0)
    weights = rng.uniform(0.5, 2, len(y)) if family == "binomial" else None
    model = integrator(family, link, codes, y, trials, weights, n_nodes, mixing)
    direction = rng.normal(size=len(y))
    for sd in [0.01, 0.7, 3.0] if mixing != "cauchy" else [0.7, 3.0]:
        found = model.by_cluster(eta, sd, NO_AUX)

        def moved(by, sd=sd):
            return model.by_cluster(
                eta + by[0] * direction, sd + by[1], NO_AUX, level=2 * model.refinable
            ).loglik

        analytic = np.c_[np.bincount(codes, found.d_eta * direction), found.d_scale]
        differences = oracles.central_difference(moved, [0, 0], step=1e-4 * min(sd, 0.1))
        np.testing.assert_allclose(analytic, differences, 1e-5, 2e-5)


@pytest.mark.parametrize("mixing", oracles.MIXINGS)
@pytest.mark.parametrize(("family", "link"), FAMILY_LINKS)
def test_the_hessian_matches_differences_of_the_gradient(family, link, mixing):
    rng = np.random.default_rng(5)
    codes, y, trials, offset = oracles.simulate(rng, family, link, SIZES, 1.0)
    x = np.c_[np.ones(len(y)), rng.normal(size=(len(y), 2))]
    model = integrator(family, link, codes, y, trials, mixing=mixing)
    predictor = LinearPredictor("mu", x, ("a", "b", "c"), find_basis(x, 0)[0], offset)
    problem = Problem(model.response, model.terms, (predictor,))
    likelihood, point = model.over(problem), np.array([0.2, -0.1, 0.1, 1.3])
    found = likelihood(point, 2, 1)
    differences = oracles.central_difference(lambda at: likelihood(at, 1, 2).gradient, point)
    np.testing.assert_allclose(found.hessian, differences, 1e-5, 1e-4)
    np.testing.assert_allclose(found.gradient, likelihood(point, 1, 2).gradient, 1e-6, 1e-6)


@pytest.mark.parametrize(("family", "link"), [("bernoulli", "logit"), ("poisson", "log")])
def test_a_cluster_of_100_000_rows_beside_singletons(family, link):
    codes, y, _, eta = oracles.simulate(np.random.default_rng(6), family, link, [100_000, 1, 1], 1)
    found = integrator(family, link, codes, y).by_cluster(eta, 1.0, NO_AUX)
    plain = [oracles.hermite_loglik(f, 1.0, 40) for f in clusters(link, codes, y, eta)]
    np.testing.assert_allclose(found.loglik, plain, rtol=0, atol=1e-6)


@pytest.mark.parametrize("mixing", oracles.MIXINGS)
@pytest.mark.parametrize("n_nodes", [1, 15, "auto"])
@pytest.mark.parametrize(("family", "link"), FAMILY_LINKS)
def test_wild_values_give_a_finite_value_or_minus_infinity(family, link, n_nodes, mixing):
    rng = np.random.default_rng(7)
    codes, y, trials, eta = oracles.simulate(rng, family, link, SIZES, 2.0)
    model = integrator(family, link, codes, y, trials, n_nodes=n_nodes, mixing=mixing)
    for wild in [eta, eta + 1000, eta - 1000, 1000 * eta, 1e200 * eta, np.inf * eta, np.nan * eta]:
        for sd in [0, 1e-300, 1e-8, 1, 100, 1e6, 1e200, np.inf, np.nan, -1]:
            found = model.by_cluster(wild, sd, NO_AUX)
            assert (found.loglik < np.inf).all()
            assert np.isfinite(found.d_eta).all()
            assert np.isfinite(found.d_scale).all()
            if np.isnan(wild).all() or not 0 <= sd < np.inf:
                assert (found.loglik == -np.inf).all()


@pytest.mark.parametrize(("family", "link"), FAMILY_LINKS)
@pytest.mark.parametrize("shift", [-1000, 1000])
def test_a_wide_sd_absorbs_a_huge_predictor(family, link, shift):
    """Under sd = 1e6 the mixing density is flat, so a shift matters only through its level."""
    codes, y, trials, eta = oracles.simulate(np.random.default_rng(8), family, link, [30] * 3, 0.1)
    model = integrator(family, link, codes, y, trials)
    plain, shifted = (model.by_cluster(eta + by, 1e6, NO_AUX).loglik for by in (0, shift))
    np.testing.assert_allclose(shifted, plain - 0.5 * (shift / 1e6) ** 2, rtol=0, atol=1e-6)


def test_a_nan_spoils_only_its_own_cluster():
    codes, y, _, eta = oracles.simulate(np.random.default_rng(9), "bernoulli", "logit", SIZES, 1.0)
    model = integrator("bernoulli", "logit", codes, y)
    clean = model.by_cluster(eta, 1.0, NO_AUX).loglik
    spoilt = model.by_cluster(np.r_[np.nan, eta[1:]], 1.0, NO_AUX).loglik
    clean[codes[0]] = -np.inf
    np.testing.assert_allclose(spoilt, clean, rtol=0, atol=1e-6)


@pytest.mark.parametrize("n_nodes", [1, "auto"])
@pytest.mark.parametrize(("family", "link"), FAMILY_LINKS)
def test_weights_equal_repeated_rows_in_any_order(family, link, n_nodes):
    rng = np.random.default_rng(10)
    codes, y, trials, eta = oracles.simulate(rng, family, link, SIZES, 1.0)
    weights = rng.integers(1, 4, len(y))
    rows = rng.permutation(np.repeat(np.arange(len(y)), weights))
    weighted = integrator(family, link, codes, y, trials, weights * 1.0, n_nodes)
    trials = None if trials is None else trials[rows]
    repeated = integrator(family, link, codes[rows], y[rows], trials, n_nodes=n_nodes)
    one, other = weighted.by_cluster(eta, 1.2, NO_AUX), repeated.by_cluster(eta[rows], 1.2, NO_AUX)
    np.testing.assert_allclose(one.loglik, other.loglik, rtol=0, atol=1e-6)
    np.testing.assert_allclose(one.d_eta, np.bincount(rows, other.d_eta), rtol=0, atol=1e-5)


def test_each_cluster_may_have_its_own_sd():
    rng = np.random.default_rng(11)
    codes, y, _, eta = oracles.simulate(rng, "bernoulli", "logit", SIZES, 1.0)
    model, sd = integrator("bernoulli", "logit", codes, y), rng.uniform(0, 6, len(SIZES))
    found = model.by_cluster(eta, sd, NO_AUX)
    for code, own in enumerate(sd):
        alone = model.by_cluster(eta, own, NO_AUX)
        assert found.loglik[code] == pytest.approx(alone.loglik[code], abs=1e-6)
        assert found.d_scale[code] == pytest.approx(alone.d_scale[code], abs=1e-5)


@pytest.mark.parametrize("mixing", ["normal", "logistic"])
def test_conditional_effects_match_a_dense_grid(mixing):
    codes, y, _, eta = oracles.simulate(np.random.default_rng(12), "bernoulli", "logit", SIZES, 2.0)
    (found,) = integrator("bernoulli", "logit", codes, y, mixing=mixing).effects(eta, 2.0, NO_AUX)
    for code, given in enumerate(clusters("logit", codes, y, eta)):
        effect, log_term = oracles.dense_grid(given, 2.0, mixing)
        share = np.exp(log_term - log_term.max())
        mean = np.average(effect, weights=share)
        assert found.mean[code, 0] == pytest.approx(mean, abs=1e-5)
        variance = np.average((effect - mean) ** 2, weights=share)
        assert found.sd[code, 0] ** 2 == pytest.approx(variance, abs=1e-4)
        beside = found.mode[code, 0] + np.array([-1e-4, 0, 1e-4])
        assert np.argmax(given(beside) + oracles.MIXINGS[mixing].logpdf(beside, scale=2.0)) == 1
