"""Bernoulli tiles that multiply probabilities, against oracles and against the general path."""

import numpy as np
import pytest

from pmglmm.integration.intercept import methods as intercept
from tests import oracles
from tests.integration.intercept.test_intercept_kernel import NO_AUX, clusters, integrator

LINKS = ["logit", "probit", "cloglog"]


def general(monkeypatch, *arguments, **options):
    with monkeypatch.context() as patch:
        patch.setattr(intercept, "SHORTCUTS", {})
        model = integrator(*arguments, **options)
        model.prepared(0), model.prepared(3)
    return model


@pytest.mark.parametrize("n_nodes", [1, 4, 15])
@pytest.mark.parametrize("link", LINKS)
def test_small_clusters_take_the_shortcut_and_match_the_plain_version(monkeypatch, link, n_nodes):
    rng = np.random.default_rng(1)
    codes, y, _, eta = oracles.simulate(rng, "bernoulli", link, rng.integers(1, 13, 20), 1.2)
    model = integrator("bernoulli", link, codes, y, n_nodes=n_nodes)
    found = model.by_cluster(eta, 1.2, NO_AUX)
    plain = [oracles.hermite_loglik(f, 1.2, n_nodes) for f in clusters(link, codes, y, eta)]
    np.testing.assert_allclose(found.loglik, plain, rtol=0, atol=1e-7)
    # The two paths round differently, so equality to the bit would mean that it had declined.
    model = general(monkeypatch, "bernoulli", link, codes, y, n_nodes=n_nodes)
    assert (model.by_cluster(eta, 1.2, NO_AUX).d_eta != found.d_eta).any()


@pytest.mark.parametrize("n_nodes", [1, 2, 15, 100, 300, "auto"])
@pytest.mark.parametrize("link", LINKS)
def test_a_shortcut_agrees_with_the_general_path_up_to_the_edge_of_its_range(
    monkeypatch, link, n_nodes
):
    rng = np.random.default_rng(2)
    for size in (1, 3, 32, 150):
        codes, y, _, eta = oracles.simulate(
            rng, "bernoulli", link, rng.integers(1, size + 1, 16), 2
        )
        quick = integrator("bernoulli", link, codes, y, n_nodes=n_nodes)
        slow = general(monkeypatch, "bernoulli", link, codes, y, n_nodes=n_nodes)
        for sd in (0, 1e-6, 0.3, 1, 2, 2.9, 4.4, 15.9):
            for wide in (eta, 5 * eta, eta - 20, eta + 12, eta - 60, 100 * eta):
                one, other = (m.by_cluster(wide, sd, NO_AUX) for m in (quick, slow))
                if (
                    n_nodes == "auto" and link != "logit"
                ):  # the nodes differ, so a finer rule judges
                    other = slow.by_cluster(wide, sd, NO_AUX, level=3)
                    np.testing.assert_allclose(one.loglik, other.loglik, 1e-9, 1e-6)
                    np.testing.assert_allclose(one.d_eta, other.d_eta, 1e-5, 2e-5)
                    # d_sd averages u times the score, so the rule's error is in the score's units.
                    unit = 1 + np.bincount(codes, np.abs(other.d_eta))[:, None]
                    unit[other.loglik < -1e12] = np.inf  # rounding has swallowed the mixing density
                    np.testing.assert_allclose(one.d_scale / unit, other.d_scale / unit, 1e-5, 1e-5)
                    continue
                np.testing.assert_allclose(one.loglik, other.loglik, 1e-9, 1e-7)
                np.testing.assert_allclose(one.d_eta, other.d_eta, 1e-7, 1e-6)
                np.testing.assert_allclose(one.d_scale, other.d_scale, 1e-7, 1e-6)
