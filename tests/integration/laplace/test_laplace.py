import ctypes
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, sparse, special, stats

import pmglmm
from pmglmm.compiler import aligned
from pmglmm.core.problem import ClusterTerm, Response
from pmglmm.families import get_family
from pmglmm.integration.choice import build_likelihood
from pmglmm.integration.gaussian.integrator import GaussianIntegrator
from pmglmm.integration.laplace.integrator import LaplaceIntegrator
from pmglmm.integration.laplace.structure import EffectStructure
from tests.families.support import Case, density
from tests.integration.laplace import dense
from tests.oracles import central_difference

DESIGNS = dense.designs(np.random.default_rng(0))
N, MATING = 90, "mate ~ wsf * wsm + (1|female) + (1|male)"


def case(name, family, link=None, weighted=True):
    rng, terms, chosen = np.random.default_rng(1), DESIGNS[name], get_family(family, link)
    eta, aux = rng.normal(0.5, 0.5, N), np.full(len(chosen.aux_labels), 0.8)
    trials = rng.integers(1, 6, N).astype(float) if family == "binomial" else None
    y = chosen.sample(
        rng, eta + rng.normal(0, 0.3, N), aux, **Response(eta, {"trials": trials}).columns
    ).astype(float)
    response = Response(
        y, {"trials": trials}, rng.integers(0, 4, N).astype(float) if weighted else None
    )
    kind = GaussianIntegrator if chosen.linear else LaplaceIntegrator
    return kind(response, terms, chosen), eta, rng.normal(0.3, 0.4, dense.n_scale(terms)), aux


def flat(effects, field):
    return np.concatenate([getattr(one, field).ravel() for one in effects])


def test_the_designs_reach_both_kinds_of_panel():
    full = {name: EffectStructure(terms).solver.n_full > 0 for name, terms in DESIGNS.items()}
    assert full["crossed"].all()
    assert not full["sparse"].any()
    assert 0 < full["islands"].sum() < len(full["islands"])


@pytest.mark.parametrize("name", DESIGNS)
def test_value_and_effects_match_dense_matrices(name):
    integrator, eta, scale, aux = case(name, "poisson")
    y, weights = integrator.response.y, integrator.response.weights
    value, mode, covariance = dense.poisson_laplace(y, weights, eta, DESIGNS[name], scale)
    found = integrator.by_cluster(eta, scale, aux, order=0).loglik.sum()
    assert found == pytest.approx(value - weights @ special.gammaln(y + 1), abs=1e-8)
    effects = integrator.effects(eta, scale, aux)
    np.testing.assert_allclose(flat(effects, "mode"), mode, atol=1e-8)
    np.testing.assert_allclose(flat(effects, "sd"), np.sqrt(covariance.diagonal()), atol=1e-8)


@pytest.mark.parametrize("name", DESIGNS)
def test_gaussian_clusters_are_multivariate_normal(name):
    integrator, eta, scale, aux = case(name, "gaussian", weighted=False)
    v, y = dense.covariance(DESIGNS[name], scale, aux[0]), integrator.response.y
    members = integrator.codes == np.arange(len(integrator.labels))[:, None]
    want = [stats.multivariate_normal.logpdf(y[m], eta[m], v[np.ix_(m, m)]) for m in members]
    np.testing.assert_allclose(integrator.by_cluster(eta, scale, aux).loglik, want, atol=1e-9)
    n_sets, sets = sparse.csgraph.connected_components(v != 0)
    assert len(members) == n_sets == len(set(zip(sets, integrator.codes, strict=True)))


@pytest.mark.parametrize(
    ("name", "family", "link"),
    [(name, family, None) for name in DESIGNS for family in ("bernoulli", "gaussian")]
    + [("crossed slopes", "binomial", "cloglog"), ("nested slopes", "gaussian", "log")],
)
def test_gradient_matches_differences(name, family, link):
    integrator, eta, scale, aux = case(name, family, link)
    found, cuts = integrator.by_cluster(eta, scale, aux), [N, N + len(scale)]
    want = central_difference(
        lambda x: integrator.by_cluster(*np.split(x, cuts), order=0).loglik, np.r_[eta, scale, aux]
    )
    np.testing.assert_allclose(found.d_eta, want[:, :N].sum(axis=0), atol=2e-5)
    np.testing.assert_allclose(np.c_[found.d_scale, found.d_aux], want[:, N:], atol=2e-5)


@pytest.mark.parametrize(
    "kind", [Case("negativebinomial", "log"), Case("cumulative", "logit")], ids=str
)
def test_families_in_two_stages(kind):
    rng, terms = np.random.default_rng(2), DESIGNS["crossed"]
    eta, scale = rng.normal(size=N), np.array([0.6, 0.9])
    y = kind.family.sample(rng, eta, kind.aux).astype(float)
    integrator = LaplaceIntegrator(Response(y), terms, kind.family)
    without = integrator.by_cluster(eta, 0 * scale, kind.aux).loglik.sum()
    assert without == pytest.approx(density(kind, y, None, eta, kind.aux).sum())
    found = integrator.by_cluster(eta, scale, kind.aux)
    want = central_difference(
        lambda x: integrator.by_cluster(eta, x[:2], x[2:]).loglik, np.r_[scale, kind.aux]
    )
    np.testing.assert_allclose(np.c_[found.d_scale, found.d_aux], want, atol=2e-5)


@pytest.mark.parametrize("name", ["intercept", "nested slopes"])
def test_each_cluster_may_have_its_own_scale(name):
    integrator, eta, scale, aux = case(name, "gaussian")
    scales = np.outer(np.linspace(0, 2, len(integrator.labels)), scale)
    want = [integrator.by_cluster(eta, one, aux).loglik[c] for c, one in enumerate(scales)]
    np.testing.assert_allclose(integrator.by_cluster(eta, scales, aux).loglik, want)


def test_nested_clusters_are_those_of_the_outer_factor():
    integrator = case("nested slopes", "poisson")[0]
    assert integrator.labels.name == "c"
    np.testing.assert_array_equal(integrator.codes, DESIGNS["nested slopes"][0].codes)


@pytest.mark.parametrize("family", ["bernoulli", "poisson", "gaussian"])
@pytest.mark.parametrize("name", ["intercept", "sparse", "crossed slopes"])
def test_wild_values_give_a_number_or_minus_infinity_and_leave_no_trace(name, family):
    integrator, eta, scale, aux = case(name, family)
    before = integrator.by_cluster(eta, scale, aux)
    for size in (0.0, 1e-200, -40.0, 800.0, 1e9, 1e200, np.inf, np.nan):
        for wild in ((eta + size, scale, aux), (eta, scale * size, aux), (eta, scale, aux * size)):
            assert (integrator.by_cluster(*wild).loglik < np.inf).all()
    np.testing.assert_array_equal(integrator.by_cluster(eta, scale, aux).d_eta, before.d_eta)


@pytest.mark.parametrize(("times", "shift"), [(1, 40), (1, -40), (1e8, 0)])
def test_the_mode_is_found_from_afar(times, shift):
    near, eta, scale, aux = case("crossed", "poisson")
    y = near.response.y * times
    found = LaplaceIntegrator(Response(y), near.terms, near.family).by_cluster(
        eta + shift, 5 * scale, aux
    )
    value = dense.poisson_laplace(y, np.ones(N), eta + shift, near.terms, 5 * scale)[0]
    assert found.loglik.sum() == pytest.approx(value - special.gammaln(y + 1).sum(), rel=1e-11)


def test_threads_share_an_integrator():
    integrator, eta, scale, aux = case("crossed slopes", "bernoulli")

    def value(shift):
        return integrator.by_cluster(eta + shift, scale, aux).d_scale

    shifts = np.linspace(-2, 2, 200)
    with ThreadPoolExecutor(4) as pool:
        np.testing.assert_allclose(list(pool.map(value, shifts)), list(map(value, shifts)))


def test_a_warm_start_gives_what_other_threads_get():
    model = pmglmm.Model(MATING, pmglmm.datasets.load("salamander"), family="bernoulli")
    likelihood = build_likelihood(model._design.problem, model._family, "auto")
    points = np.random.default_rng(0).normal(0, 2, (30, 6))

    def evaluate(point):
        found = likelihood(point, 1)
        return np.r_[found.value, found.gradient]

    with ThreadPoolExecutor(2) as pool:
        cold = list(pool.map(evaluate, points))
    np.testing.assert_allclose(list(map(evaluate, points)), cold, atol=1e-7)


@pytest.mark.parametrize("name", ["intercept", "islands"])
def test_the_native_call_agrees(name):
    integrator, eta, scale, aux = case(name, "gaussian")
    want, native = integrator.by_cluster(eta, scale, aux), integrator.native()
    got, scratch = [np.empty_like(part) for part in want[:4]], aligned(native[2])
    pointers = [a.ctypes.data for a in (native.words, eta, scale, aux, scratch, *got)]
    call = ctypes.CFUNCTYPE(ctypes.c_int64, *[ctypes.c_void_p] * 10)(native.address)
    assert call(*pointers[:3], 0, *pointers[3:]) == 0
    for one, other in zip(got, want, strict=False):
        np.testing.assert_allclose(one, other)


def test_wrong_sizes_and_too_many_crossed_effects_are_refused():
    integrator, eta, scale, aux = case("crossed", "poisson")
    with pytest.raises(ValueError, match="Expected 90 values of eta"):
        integrator.by_cluster(eta[1:], scale, aux)
    rows = np.arange(2_000_002)
    terms = tuple(
        ClusterTerm(name, codes, pd.RangeIndex(codes[-1] + 1))
        for name, codes in (("a", rows // 2), ("b", (rows + 1) // 2))
    )
    with pytest.raises(ValueError, match="1,000,001 crossed effects, and the limit is 1,000,000"):
        EffectStructure(terms)


@pytest.mark.parametrize(
    ("link", "loglik", "sd", "se"),  # glmmTMB 1.1.14
    [
        ("logit", -209.27659, [1.083684, 1.020296], [0.3937705, 0.5608216, 0.4614757, 0.6390805]),
        ("probit", -208.11182, [0.668138, 0.621886], [0.235441, 0.3254121, 0.2737658, 0.3632109]),
    ],
)
def test_salamanders_match_glmmtmb(link, loglik, sd, se):
    data = pmglmm.datasets.load("salamander")
    fit = pmglmm.Model(MATING, data, family="bernoulli", link=link).fit_ml()
    assert fit.loglik == pytest.approx(loglik, abs=1e-4)
    np.testing.assert_allclose(fit.sd, sd, rtol=1e-4)
    np.testing.assert_allclose(fit.se, se, rtol=1e-3)
    assert fit.integration == "Laplace's approximation"


def test_a_step_to_the_brink_of_overflow_is_cut():
    """Newton's first step is to eta = 706, where the density is finite but its noise is not."""
    term = ClusterTerm("g", np.arange(1), pd.RangeIndex(1))
    integrator = LaplaceIntegrator(Response(np.array([1413.0])), (term,), get_family("poisson"))
    u = optimize.brentq(lambda u: 1413 - np.exp(u) - u, 0, 10)
    expected = stats.poisson.logpmf(1413, np.exp(u)) - u * u / 2 - np.log1p(np.exp(u)) / 2
    found = integrator.by_cluster(np.zeros(1), np.ones(1), np.empty(0))
    assert found.loglik[0] == pytest.approx(expected, abs=1e-8)
