"""What every family in the registry must satisfy."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import pmglmm
from pmglmm.core.problem import Response
from tests.families.support import CASES, density, draw, given_effect, integrator
from tests.oracles import central_difference, dense_loglik, hermite_loglik

pytestmark = pytest.mark.parametrize("case", CASES, ids=str)

SIZES = [1, 1, 2, 3, 5, 12]
PER_CLUSTER = 1e-6  # what the "auto" rule promises of one cluster's log-likelihood


@pytest.mark.parametrize("sd", [0.0, 0.3, 2.0, 8.0])
def test_the_accurate_rule_matches_a_dense_grid(case, sd):
    codes, response, eta = draw(case, np.random.default_rng(1), SIZES, sd, weighted=sd == 2)
    found = integrator(case.family, response, codes).by_cluster(eta, [sd], case.aux, order=0)
    clusters = (given_effect(case, response, codes == c, eta, case.aux) for c in range(len(SIZES)))
    assert_allclose(found.loglik, [dense_loglik(g, sd) for g in clusters], 0, PER_CLUSTER)
    assert found.n_doubtful == 0


def test_laplace_matches_a_plain_version(case):
    codes, response, eta = draw(case, np.random.default_rng(2), [4, 200], 0.5)
    found = integrator(case.family, response, codes, 1).by_cluster(eta, [0.5], case.aux, order=0)
    clusters = (given_effect(case, response, codes == c, eta, case.aux) for c in range(2))
    assert_allclose(found.loglik, [hermite_loglik(g, 0.5, 1) for g in clusters], 0, 1e-6)


@pytest.mark.parametrize("n_nodes", [1, 2, 15, None])
def test_gradients_match_differences(case, n_nodes):
    codes, response, eta = draw(case, np.random.default_rng(3), SIZES, 1.2, weighted=True)
    rule, n = integrator(case.family, response, codes, n_nodes), len(eta)

    def total(point):
        return rule.by_cluster(point[:n], point[n], point[n + 1 :], order=0).loglik.sum()

    found = rule.by_cluster(eta, [1.2], case.aux)
    gradient = np.r_[found.d_eta, found.d_scale.sum(), found.d_aux.sum(axis=0)]
    # The accurate rule's gradient is that of the integral, so it has that rule's own error.
    tolerance = 1e-6 if n_nodes else 2e-5
    differences = central_difference(total, np.r_[eta, 1.2, case.aux])
    assert_allclose(gradient, differences, tolerance, tolerance)


def test_the_public_check_passes(case):
    errors = pmglmm.check_family(case.name, link=case.link, eta=np.linspace(-3, 2.5, 12))
    assert errors.filter(like="compiled").max() < 1e-11


def test_the_density_holds_in_the_tails(case):
    _, response, _ = draw(case, np.random.default_rng(4), [1] * 30, 2.0)
    eta = np.array([[-200.0], [-35], [-9], [0], [9], [35], [200]])
    found = case.family.log_density(response.y, eta, case.aux, **response.columns)
    assert_allclose(
        found, density(case, response.y, response.column("trials"), eta, case.aux), 1e-10, 1e-10
    )


@pytest.mark.parametrize("far", [-1e200, -800.0, 800.0, 1e200])
def test_no_predictor_gives_nan(case, far):
    codes, response, eta = draw(case, np.random.default_rng(5), SIZES, 1.0)
    found = integrator(case.family, response, codes).by_cluster(eta + far, [1.0], case.aux)
    assert not any(np.isnan(part).any() for part in found)


def test_the_sampler_the_moments_and_the_distribution_function_agree(case):
    family, aux, n = case.family, case.aux, 20_000
    for eta in (np.full(n, -1.5), np.full(n, 1.0)):
        y = family.sample(np.random.default_rng(6), eta, aux) * 1.0
        assert family.in_support(y).all()
        points = np.unique(np.quantile(y, [0.1, 0.5, 0.9], method="lower"))
        below = family.cdf(points, eta[0], aux)
        assert_allclose((y[:, None] <= points).mean(axis=0), below, atol=2 / np.sqrt(n))
        if family.discrete:
            mass = np.exp(family.log_density(points, eta[0], aux))
            assert_allclose(below - family.cdf(points - 1, eta[0], aux), mass, 1e-10)
        outcome = np.eye(4)[y.astype(int)] if family.ordered else y
        mean, variance = family.mean(eta[:1], aux)[0], family.variance(eta[:1], aux)[0]
        for values, expected in ((outcome, mean), ((outcome - mean) ** 2, variance)):
            assert (abs(values.mean(axis=0) - expected) < 4 * stats.sem(values) + 1 / n).all()


@cache
def simulated(case, n_clusters):
    rng = np.random.default_rng(7)
    g = np.arange(n_clusters).repeat(8)
    x, level = rng.normal(size=len(g)), 0.0 if case.name == "cumulative" else 0.4
    eta = level + 0.5 * x + rng.normal(0, 0.6, n_clusters)[g]
    return pd.DataFrame({"y": case.family.sample(rng, eta, case.aux), "x": x, "g": g})


def test_simulated_parameters_are_recovered(case):
    model = pmglmm.Model("y ~ x + (1|g)", simulated(case, 400), family=case.name, link=case.link)
    estimate = model.fit_ml()._estimate
    truth = np.r_[0.4, 0.5, 0.6, case.aux][int(case.name == "cumulative") :]
    se = np.sqrt(estimate.covariance.diagonal())
    assert (abs(estimate.values - truth) < 3.5 * se).all()
    assert (se < 0.25 * np.maximum(abs(truth), 0.5)).all()


def latent_distribution(case, eta, aux):
    """PyMC's own distribution of a row given its effect, and the arguments for it."""
    import pymc as pm
    import pytensor.tensor as pt

    inverse = {
        "logit": pt.sigmoid,
        "probit": pm.math.invprobit,
        "cloglog": lambda x: -pt.expm1(-pt.exp(x)),
        "log": pt.exp,
        "identity": lambda x: x,
    }[case.link]
    mean, counts = inverse(eta), {"mu": inverse(eta), "psi": aux[-1] if len(aux) else None}
    if case.name == "cumulative" and case.link == "cloglog":
        below = [pt.zeros_like(eta), *(inverse(cut - eta) for cut in aux), pt.ones_like(eta)]
        return pm.Categorical, {"p": pt.diff(pt.stack(below, axis=-1))}
    if case.name == "cumulative":
        kind = pm.OrderedLogistic if case.link == "logit" else pm.OrderedProbit
        return kind, {"eta": eta, "cutpoints": aux}
    first = aux[0] if len(aux) else 1.0
    return {
        "bernoulli": (pm.Bernoulli, {"p": mean}),
        "binomial": (pm.Binomial, {"n": 1, "p": mean}),
        "poisson": (pm.Poisson, {"mu": mean}),
        "gaussian": (pm.Normal, {"mu": mean, "sigma": first}),
        "negativebinomial": (pm.NegativeBinomial, {"mu": mean, "alpha": first}),
        "gamma": (pm.Gamma, {"alpha": first, "beta": first / mean}),
        "zero_inflated_poisson": (pm.ZeroInflatedPoisson, counts),
        "hurdle_poisson": (pm.HurdlePoisson, counts),
        "zero_inflated_negativebinomial": (
            pm.ZeroInflatedNegativeBinomial,
            counts | {"alpha": first},
        ),
        "hurdle_negativebinomial": (pm.HurdleNegativeBinomial, counts | {"alpha": first}),
    }[case.name]


def test_the_integral_of_pymcs_own_density_agrees(case):
    import pymc as pm
    import pytensor
    import pytensor.tensor as pt
    from pytensor.compile.mode import Mode

    y = simulated(case, 1)["y"].to_numpy()
    eta, u = np.linspace(-0.5, 1.0, len(y)), np.linspace(-6.5, 6.5, 131)
    kind, arguments = latent_distribution(case, pt.as_tensor(eta + 0.4 * u[:, None]), case.aux)
    interpreted = Mode("py", None)
    with pytensor.config.change_flags(cxx="", mode=interpreted):
        logp = pm.logp(kind.dist(**arguments), np.tile(y, (len(u), 1)))
        given = logp.eval(mode=interpreted).sum(axis=1)
    expected = special.logsumexp(given + stats.norm.logpdf(u), b=u[1] - u[0])
    rule = integrator(case.family, Response(y * 1.0), np.zeros(len(y), int))
    assert rule.by_cluster(eta, [0.4], case.aux).loglik[0] == pytest.approx(expected, abs=1e-6)
