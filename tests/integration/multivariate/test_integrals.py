"""Slopes and nested intercepts against plain grids, dense algebra and differences."""

import ctypes
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

from pmglmm.compiler import aligned
from pmglmm.core.problem import Response
from pmglmm.integration.base import COARSE
from pmglmm.integration.choice import build_quadrature
from pmglmm.integration.multivariate.integrator import COARSE_NODES
from tests.families.support import Case
from tests.integration.multivariate.support import (
    LOGIT,
    POISSON,
    SLOPES,
    dense_laplace,
    dense_loglik,
    nested_grid,
    slope_grid,
    term_of,
    with_nesting,
    with_slopes,
)
from tests.oracles import central_difference

COUNTS, TRIALS = Case("negativebinomial", "log"), Case("binomial", "logit")
ORDERED, ZEROS = Case("cumulative", "logit"), Case("zero_inflated_poisson", "log")
DATA = {name: with_slopes(name) for name in SLOPES} | {
    "two levels": with_nesting([0.8, 1.1]),
    "three levels": with_nesting([0.8, 0.5, 0.9], n_outer=2, n_rows=14),
    "no middle": with_nesting([0.8, 0.0, 0.9], n_outer=2, n_rows=14),
    "large cluster": with_slopes("correlated", sizes=(3, 210), times=0.4),
    "large leaf": with_nesting([0.3, 0.2], n_outer=1, n_rows=620),
}
for case in (POISSON, TRIALS, COUNTS, ORDERED, ZEROS):
    DATA[f"slopes {case}"] = with_slopes("correlated", case, times=0.6, weighted=True)
    DATA[f"nested {case}"] = with_nesting([0.5, 0.6], case, weighted=True)
BOTH = ["correlated", "two levels"]
EACH_KIND = [*BOTH, "no intercept", "three", "three levels"]
PER_CLUSTER = 5e-6  # what the accurate rule may err by, when there are few clusters


@pytest.mark.parametrize("name", DATA)
def test_auto_is_the_integral(name):
    data = DATA[name]
    exact = dense_loglik(data, 41 if len(data.scale) == 6 or len(data.terms) == 3 else 121)
    found = data.integrator().by_cluster(*data.at, order=0)
    assert_allclose(found.loglik, exact, rtol=0, atol=PER_CLUSTER)
    assert found.n_doubtful == 0
    assert_allclose(data.integrator().by_cluster(*data.at, level=2).loglik, exact, 0, 1e-7)
    assert_allclose(data.integrator(25).by_cluster(*data.at).loglik, exact, 0, 1e-5)


@pytest.mark.parametrize("sd", [2.0, 4.0])
def test_small_binary_clusters_with_large_effects(sd):
    slopes = with_slopes("correlated", sizes=(1, 2, 2, 3, 4, 6), times=sd / 0.9)
    for data in (slopes, with_nesting([sd, sd], n_outer=5, n_rows=20)):
        found = data.integrator().by_cluster(*data.at)
        assert_allclose(found.loglik, dense_loglik(data, 201), rtol=0, atol=PER_CLUSTER)
        assert found.n_doubtful == 0


@pytest.mark.parametrize("name", [*SLOPES, "two levels", "three levels", "large cluster"])
def test_one_node_is_laplace(name):
    data = DATA[name]
    found = data.integrator(1).by_cluster(*data.at).loglik.sum()
    assert found == pytest.approx(dense_laplace(data)[0], abs=1e-8)


@pytest.mark.parametrize("n_nodes", [1, 2, 5, None])
@pytest.mark.parametrize("name", DATA)
def test_gradient_is_that_of_the_value(name, n_nodes):
    data = DATA[name]
    integrator, (eta, scale, aux) = data.integrator(n_nodes), data.at
    found = integrator.by_cluster(eta, scale, aux)
    direction = np.random.default_rng(0).normal(size=len(eta))
    inside = scale > 0 if data.factor is None else np.full(len(scale), True)

    def value(move):
        moved = eta + move[0] * direction, scale + inside * move[1:][: len(scale)]
        rule = 0 if n_nodes else 3
        return integrator.by_cluster(*moved, aux + move[1 + len(scale) :], order=0, level=rule)[0]

    along = np.bincount(integrator.codes, found.d_eta * direction)
    gradient = np.column_stack([along, found.d_scale, found.d_aux])
    expected = central_difference(value, np.zeros(gradient.shape[1]), 1e-4)
    assert_allclose(gradient, expected, rtol=1e-6, atol=1e-6 if n_nodes else 1e-4)


@pytest.mark.parametrize("name", BOTH)
def test_the_coarse_level_is_gauss_hermite(name):
    data = DATA[name]
    found = data.integrator().by_cluster(*data.at, level=COARSE)
    expected = data.integrator(COARSE_NODES if len(data.terms) == 1 else 1).by_cluster(*data.at)
    assert_array_equal(found.d_eta, expected.d_eta)


def test_slope_effects_match_the_grid():
    data = DATA["two terms"]
    found = np.concatenate(data.integrator().effects(*data.at), axis=2)
    assert_allclose(found[0], dense_laplace(data)[1].reshape(-1, 2) @ data.factor.T, atol=1e-7)
    for cluster in range(4):
        effects, terms = slope_grid(data, cluster, 61)
        mean = special.softmax(terms) @ effects
        sd = np.sqrt(special.softmax(terms) @ (effects - mean) ** 2)
        assert_allclose(found[1:, cluster], [mean, sd], atol=1e-5)


def test_nested_effects_match_the_grid():
    data = DATA["three levels"]
    found, rows = data.integrator().effects(*data.at), np.arange(len(data.eta))
    modes = [effects.mode[:, 0] / sd for effects, sd in zip(found, data.scale, strict=True)]
    assert_allclose(np.concatenate(modes), dense_laplace(data)[1], atol=1e-7)
    for level, effects in enumerate(found):
        # The cumulants of an effect are the derivatives of the log integral tilted by it.
        low, middle, high = (
            nested_grid(data, rows, 31, tilt=(level, 1, lambda b, t=t: t * b))
            for t in (-0.01, 0, 0.01)
        )
        assert effects.mean[1, 0] == pytest.approx((high - low) / 0.02, abs=1e-4)
        assert effects.sd[1, 0] ** 2 == pytest.approx((high - 2 * middle + low) / 1e-4, abs=1e-4)


def _copies(data, n):
    """The data n times over, as new clusters."""
    terms = []
    for term in data.terms:
        codes = (term.codes + term.n_clusters * np.arange(n)[:, None]).ravel()
        terms.append(term_of(codes, None if term.z is None else np.tile(term.z, (n, 1))))
    response = replace(data.response, y=np.tile(data.response.y, n))
    return data._replace(response=response, terms=tuple(terms), eta=np.tile(data.eta, n))


def test_draws_of_slopes_have_the_skew_of_the_exact_distribution():
    data, n = with_slopes("correlated", sizes=(2,), times=4.0), 6000
    many = _copies(data, n)
    (draws,) = many.integrator().sample_effects(*many.at, np.random.default_rng(1))
    effects, terms = slope_grid(data, 0, 151)
    for power in (1, 2, 3):
        error = (draws**power).mean(axis=0) - special.softmax(terms) @ effects**power
        assert (np.abs(error) < 4 * (draws**power).std(axis=0) / np.sqrt(n)).all()


@pytest.mark.parametrize("sds", [[2.0, 1.5], [1.0, 0.7, 0.8]])
def test_nested_draws_have_the_exact_moments(sds):
    data, n = with_nesting(sds, n_outer=1, n_rows=5), 800
    many = _copies(data, n)
    draws = many.integrator().sample_effects(*many.at, np.random.default_rng(1))
    for drawn, exact in zip(draws, data.integrator().effects(*data.at), strict=True):
        scores = (drawn.reshape(n, -1) - exact.mean.T) / exact.sd.T
        assert np.abs(scores.mean(axis=0)).max() < 4 / np.sqrt(n)
        assert np.abs(scores.std(axis=0) - 1).max() < 4 / np.sqrt(2 * n)
    # The score's mean given the data is the gradient, which holds only if the levels fit together.
    whole = many.eta + sum(d[t.codes, 0] for d, t in zip(draws, many.terms, strict=True))
    scores = (many.response.y - special.expit(whole)).reshape(n, -1)
    error = scores.mean(axis=0) - data.integrator().by_cluster(*data.at).d_eta
    assert (np.abs(error) < 4 * scores.std(axis=0) / np.sqrt(n)).all()


@pytest.mark.parametrize("n_nodes", [1, 3, None])
@pytest.mark.parametrize("name", [*EACH_KIND, f"slopes {POISSON}", f"nested {POISSON}"])
def test_wild_values_give_a_number_or_minus_infinity(name, n_nodes):
    data = DATA[name]
    integrator, (eta, scale, aux) = data.integrator(n_nodes), data.at
    wild = [(shift, 1) for shift in (-1e3, 1e3, np.inf, np.nan)]
    for shift, times in [*wild, (0, 0), (0, 1e6), (1e3, 1e6), (0, 1e200), (0, np.nan)]:
        found = integrator.by_cluster(eta + shift, scale * times, aux)
        assert (found.loglik < np.inf).all()
        assert all(np.isfinite(part).all() for part in found[1:])
        if np.isnan(shift + times):
            assert np.isneginf(found.loglik).all()
        elif times == 0:
            assert found.loglik.sum() == pytest.approx(data.loglik(np.arange(len(eta)), eta), 1e-5)


@pytest.mark.parametrize(("name", "scale"), [("correlated", [1, 0, 1e4]), ("two levels", [1e4, 1])])
def test_a_rule_that_falls_short_says_so(name, scale):
    data = DATA[name]
    separated = data._replace(response=replace(data.response, y=np.ones(len(data.eta))))
    assert separated.integrator().by_cluster(data.eta, scale, data.case.aux).n_doubtful > 0


@pytest.mark.parametrize("name", BOTH)
def test_native_call_threads_and_a_scale_per_cluster_agree(name):
    data = DATA[name]
    integrator, (eta, scale, aux) = data.integrator(), data.at
    scales = np.outer(np.linspace(0.5, 1.5, len(integrator.labels)), scale)
    expected = integrator.by_cluster(eta, scales, aux)
    with ThreadPoolExecutor(3) as pool:
        for c, found in enumerate(pool.map(lambda s: integrator.by_cluster(eta, s, aux), scales)):
            assert found.loglik[c] == pytest.approx(expected.loglik[c], abs=PER_CLUSTER)
            assert_allclose(found.d_scale[c], expected.d_scale[c], atol=1e-4)

    native, out = integrator.native(), [np.empty_like(part) for part in expected[:4]]
    arguments = (native.words, eta, scales, len(scale), aux, aligned(native.scratch), *out)
    call = ctypes.CFUNCTYPE(*[ctypes.c_int64] * 11)(native.address)
    assert call(*(a if isinstance(a, int) else a.ctypes.data for a in arguments)) == 0
    for found, part in zip(out, expected, strict=False):
        assert_array_equal(found, part)


@pytest.mark.parametrize("name", ["two terms", "three levels"])
def test_the_order_of_terms_and_labels_does_not_matter(name):
    data = DATA[name]
    last = data.terms[-1]
    terms = (replace(last, codes=last.n_clusters - 1 - last.codes), *data.terms[:-1])
    other = data._replace(terms=terms, scale=np.roll(data.scale, 1))
    one, two = (d.integrator().by_cluster(*d.at, level=2) for d in (data, other))
    assert one.loglik.sum() == pytest.approx(two.loglik.sum(), abs=1e-7)
    assert_allclose(np.roll(one.d_scale.sum(axis=0), 1), two.d_scale.sum(axis=0), atol=1e-6)
    one, two = (d.integrator().effects(*d.at) for d in (data, other))
    assert_allclose(np.array(one[-1])[:, ::-1], two[0], atol=1e-5)
    assert_allclose(one[0], two[1], atol=1e-5)


def test_other_structures_are_declined():
    rows, response = np.arange(32), with_nesting([1, 1], n_rows=32).response
    z = np.column_stack([rows**power for power in range(4)]) * 1.0
    for terms in (
        (term_of(rows % 4), term_of(rows // 4)),
        (term_of(rows // 8, z),),
        (term_of(rows // 8, z[:, :2]), term_of(rows // 4)),
        tuple(term_of(rows // size) for size in (2, 4, 8, 16)),
    ):
        assert build_quadrature(response, terms, LOGIT.family, None) is None
    with pytest.raises(ValueError, match="n_nodes=60 gives 216,000 nodes"):
        DATA["three"].integrator(60)


@pytest.mark.parametrize("sd", [4.0, 12.0])
def test_three_large_effects_on_two_probit_rows_give_a_normal_orthant(sd):
    data = with_slopes("three", Case("bernoulli", "probit"), sizes=(2,) * 5, times=sd / 0.8)
    found, (term,) = data.integrator().by_cluster(*data.at, order=0), data.terms
    for cluster, loglik in enumerate(found.loglik):
        rows = term.codes == cluster
        sign = 2 * data.response.y[rows] - 1
        loading = sign[:, None] * term.z[rows] @ data.factor
        latent = stats.multivariate_normal(cov=np.eye(2) + loading @ loading.T)
        assert loglik == pytest.approx(np.log(latent.cdf(sign * data.eta[rows])), abs=1e-4)
    assert found.n_doubtful == 0


@pytest.mark.parametrize("times", [0.05, 1.0, 4.0])
def test_binary_slopes_agree_with_the_same_rows_as_binomial(times):
    data = with_slopes("correlated", sizes=(1, 2, 3, 7, 20, 32), times=times)
    trials = Response(data.response.y, {"trials": np.ones(len(data.eta))})
    binomial = data._replace(case=TRIALS, response=trials)
    assert data.integrator().tiles.unit
    assert not binomial.integrator().tiles.unit
    found, general = (d.integrator().by_cluster(*d.at, level=2) for d in (data, binomial))
    for one, other in zip(found[:3], general, strict=False):
        assert_allclose(one, other, rtol=0, atol=1e-6)


def test_zero_inflated_clusters_with_large_effects():
    data = with_slopes("correlated", ZEROS, sizes=(1, 2, 2, 3), times=4.0, seed=1)
    found = data.integrator().by_cluster(*data.at)
    assert_allclose(found.loglik, dense_loglik(data, 701), rtol=0, atol=PER_CLUSTER)
    assert found.n_doubtful == 0
