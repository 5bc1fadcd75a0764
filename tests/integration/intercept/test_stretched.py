"""The general rule against dense grids, on integrands that even steps cannot serve."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from pmglmm.core.problem import Response
from pmglmm.families import get_family
from tests import oracles
from tests.families.support import integrator

NO_AUX = np.empty(0)


def dense(log_density, codes, eta, sd, low, high):
    """Each cluster's log-likelihood by the midpoint rule. The limits may differ by cluster."""
    found = []
    for code, (a, b) in enumerate(np.broadcast(low + 0 * np.unique(codes), high)):
        step, rows = (b - a) / 40_000, codes == code
        effect = a + step * (np.arange(40_000) + 0.5)
        given = log_density(rows, eta[rows] + effect[:, None]).sum(axis=1)
        found.append(special.logsumexp(given + stats.norm.logpdf(effect, scale=sd), b=step))
    return found


@pytest.mark.parametrize("sd", [0.3, 2.0, 10.0])
@pytest.mark.parametrize(("sigma", "most_in_doubt"), [(0.3, 0), (0.05, 2)])
def test_peaks_far_apart_are_all_found_or_in_doubt(sd, sigma, most_in_doubt):
    """Under heavy-tailed noise each group of rows makes a peak, and the prior makes another."""
    clusters = [[-6, 6], [-6, -6, 6.1, 6], [9], [0, 0.1, 12, 12.1], [-8, 0, 8], [3, 3, 3, -11]]
    y, codes = np.concatenate(clusters), np.repeat(range(6), list(map(len, clusters)))
    eta, family = np.linspace(-0.1, 0.1, len(y)), get_family("t", None)
    aux = np.array([{"sigma": sigma, "nu": 2.0}[label] for label in family.aux_labels])
    found = integrator(family, Response(y), codes).by_cluster(eta, [sd], aux)
    exact = dense(lambda rows, at: stats.t.logpdf(y[rows], 2, at, sigma), codes, eta, sd, -40, 40)
    assert (abs(found.loglik - exact) > 1e-6).sum() <= found.n_doubtful <= most_in_doubt


@pytest.mark.parametrize("sd", [5.0, 60.0])
def test_a_cliff_far_from_the_mode_of_a_wide_peak(sd):
    codes = np.repeat(range(4), [1, 5, 40, 40])
    y, eta = 1.0 * (codes < 3), np.array([-3.0, 4.0, 20.0, -9.0])[codes]
    rule = integrator(get_family("bernoulli", "probit"), Response(y), codes)
    found, sign = rule.by_cluster(eta, [sd], NO_AUX), 2 * y - 1
    exact = dense(
        lambda rows, at: special.log_ndtr(sign[rows] * at), codes, eta, sd, -7 * sd, 7 * sd
    )
    assert_allclose(found.loglik, exact, rtol=0, atol=1e-6)
    assert found.n_doubtful == 0


@pytest.mark.parametrize("sd", [0.4, 1.5])
@pytest.mark.parametrize(("name", "link"), [("bernoulli", "log"), ("poisson", "identity")])
def test_an_integral_that_the_link_cuts_off_and_its_gradient(name, link, sd):
    rng, codes = np.random.default_rng(0), np.repeat(range(8), [1, 1, 2, 2, 3, 3, 6, 6])
    y = np.where(codes % 2, rng.integers(2, size=len(codes)), name == "bernoulli") * 1.0
    eta = rng.uniform(0.3, 1.2, len(y)) * (-1 if link == "log" else 1)
    edge = np.array([-eta[codes == c][np.abs(eta[codes == c]).argmin()] for c in range(8)])
    if link == "log":
        density, limits = lambda rows, at: stats.bernoulli.logpmf(y[rows], np.exp(at)), (-12, edge)
    else:
        density, limits = lambda rows, at: stats.poisson.logpmf(y[rows], at), (edge, 12)
    rule = integrator(get_family(name, link), Response(y), codes)
    found = rule.by_cluster(eta, [sd], NO_AUX)
    assert_allclose(found.loglik, dense(density, codes, eta, sd, *limits), rtol=0, atol=1e-6)

    direction = rng.normal(size=len(y))
    differences = oracles.central_difference(
        lambda by: rule.by_cluster(eta + by[0] * direction, [sd + by[1]], NO_AUX, level=1).loglik,
        [0, 0],
        step=1e-4,
    )
    analytic = np.c_[np.bincount(codes, found.d_eta * direction), found.d_scale]
    assert_allclose(analytic, differences, rtol=0, atol=1e-4)
