import numpy as np
import pytest
from scipy import special, stats

from tests.families.mean_variance.support import dense, dense_loglik, integrator

# Residuals, sd, sigma and kappa at which the integrand has two peaks that both count.
TWO_PEAKS = [
    ([-3.0], 1.0, 1.0, 1.0),
    ([-4.0], 1.0, 1.0, 3.0),
    ([2.5, 2.55], 0.8, 1.0, -1.2),
    ([-4.5, -4.5, -4.49], 1.0, 1.0, 0.5),
]


def one(residuals, sd, sigma, kappa, weights=None):
    n = len(residuals)
    return integrator(residuals, [0] * n, weights), (np.zeros(n), [sd], [sigma, kappa])


@pytest.mark.parametrize("case", TWO_PEAKS)
def test_two_peaks(case):
    effect, terms = dense(np.array(case[0]), *case[1:])
    density = terms - np.log(np.gradient(effect))
    assert np.count_nonzero(np.diff(np.sign(np.diff(density))) < 0) == 2
    under_test, point = one(*case)
    assert under_test.by_cluster(*point).loglik[0] == pytest.approx(
        special.logsumexp(terms), abs=1e-7
    )
    share, (found,) = special.softmax(terms), under_test.effects(*point)
    assert found.mode[0, 0] == pytest.approx(effect[density.argmax()], abs=0.01)
    assert found.mean[0, 0] == pytest.approx(share @ effect, abs=1e-6)
    assert found.sd[0, 0] ** 2 == pytest.approx(share @ (effect - share @ effect) ** 2, abs=1e-6)


def test_random_clusters_match_a_dense_grid():
    rng = np.random.default_rng(0)
    for i in range(200):
        n, sd, sigma = rng.choice([1, 2, 3, 20]), *10 ** rng.uniform(-2, 1, 2)
        kappa, effect = rng.uniform(-2, 2) / sd, sd * rng.uniform(-4, 4)
        spread = sigma * np.exp(min(kappa * effect, 2)) * rng.choice([0.05, 1, 3])
        residuals = effect + spread * rng.normal(size=n)
        weights = None if i % 3 else rng.uniform(0.2, 3, n)
        under_test, point = one(residuals, sd, sigma, kappa, weights)
        found = under_test.by_cluster(*point)
        exact = dense_loglik(residuals, sd, sigma, kappa, weights, n_points=12_001)
        assert (found.loglik[0], found.n_doubtful) == (pytest.approx(exact, abs=1e-7), 0)


@pytest.mark.parametrize("n_nodes", ["auto", 1, 4])
@pytest.mark.parametrize(
    "values", [(1.0, 1.0, 1.0), (0.7, 1.3, -0.4), (1e-3, 1.0, 2.0), (30.0, 0.05, 0.1), (1, 1, 0)]
)
def test_gradients_match_differences(values, n_nodes):
    y = np.array([-3.0, 0.2, 1.0, 0.9, 0.5, 2.5, 2.55, 7.0])
    weights = np.array([1, 2, 0.5, 1, 0, 1, 1, 0.0])
    under_test = integrator(y, [0, 1, 2, 1, 2, 3, 3, 4], weights, n_nodes)
    point, step = np.r_[0.01 * np.arange(8), values], 1e-6

    def at(p):
        return under_test.by_cluster(p[:8], p[8:9], p[9:])

    found = at(point)
    analytic = np.r_[found.d_eta, found.d_scale.sum(), found.d_aux.sum(axis=0)]
    changes = [(at(point + h).loglik - at(point - h).loglik).sum() for h in step * np.eye(11)]
    np.testing.assert_allclose(analytic, np.array(changes) / (2 * step), rtol=1e-5, atol=1e-6)
    assert found.loglik[4] == pytest.approx(0, abs=1e-8)


def test_one_node_is_laplaces_approximation_and_many_are_exact():
    residuals, values = np.array([0.3, 1.4, -0.2]), (1.0, 0.8, 0.4)
    under_test, point = one(residuals, *values)
    b = under_test.effects(*point)[0].mode[0, 0] + np.array([-1e-4, 0, 1e-4])
    joint = stats.norm.logpdf(residuals[:, None], b, 0.8 * np.exp(0.4 * b)).sum(axis=0)
    joint += stats.norm.logpdf(b)
    laplace = joint[1] + np.log(2 * np.pi / (-np.diff(joint, 2)[0] / 1e-8)) / 2
    for n_nodes, expected in [(1, laplace), (100, dense_loglik(residuals, *values))]:
        found = integrator(residuals, [0] * 3, None, n_nodes).by_cluster(*point)
        assert found.loglik[0] == pytest.approx(expected, abs=1e-6)


def test_each_cluster_may_have_its_own_sd():
    found = integrator([0.5, 2.0], [0, 1]).by_cluster(np.zeros(2), [[0.0], [1.5]], [1.0, 0.3])
    expected = [stats.norm.logpdf(0.5), dense_loglik(np.array([2.0]), 1.5, 1.0, 0.3)]
    assert found.loglik == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("case", TWO_PEAKS)
def test_draws_follow_the_effects_distribution(case):
    residuals, sd, sigma, kappa = case
    n, codes = 5000, np.repeat(np.arange(5000), len(residuals))
    (drawn,) = integrator(np.tile(residuals, n), codes).sample_effects(
        np.zeros(len(codes)), [sd], [sigma, kappa], np.random.default_rng(0)
    )
    effect, terms = dense(np.array(residuals), sd, sigma, kappa, n_points=40_001)
    ranks = np.interp(drawn[:, 0], effect, np.cumsum(special.softmax(terms)))
    assert stats.kstest(ranks, "uniform").pvalue > 0.001


@pytest.mark.parametrize("n_nodes", ["auto", 3])
def test_no_parameters_break_the_kernel(n_nodes):
    under_test = integrator([0.0, 1.0, 1.0, -2.0, 3.0], [0, 1, 1, 2, 2], None, n_nodes)
    odd = [0.0, 1e-300, 1e-20, 1.0, -1.0, 1e20, 1e300, np.inf, np.nan]
    for eta, sd, sigma, kappa in np.random.default_rng(0).choice(odd, (1500, 4)):
        found = under_test.by_cluster(np.full(5, eta), [sd], [sigma, kappa])
        assert (found.loglik < np.inf).all()
        assert not np.isnan(np.r_[found.d_eta, found.d_scale.ravel(), found.d_aux.ravel()]).any()
        if not (sd >= 0 and sigma > 0):
            assert (found.loglik == -np.inf).all()
