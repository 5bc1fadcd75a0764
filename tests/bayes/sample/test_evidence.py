"""`pmglmm.sample` against PyMC's own density, long runs of latent models, and the prior."""

import warnings

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pmglmm
from benchmarks.gallery import MODELS, build_model
from tests.bayes.sample.models import QUIET, account, assert_uniform, crossed, mcse

N_KEPT, THINNING = 19, 8


@pytest.mark.stack
@pytest.mark.parametrize(
    ("name", "n_clusters"),
    [("ordered_logistic", 25), ("marker_and_survival", 25), ("student_t", 1000)],
)
def test_each_draw_has_the_exact_log_density_that_pymc_computes(name, n_clusters):
    """The last is large enough for a Gauss-Hermite rule to stand in."""
    model = build_model(name, n_clusters)
    idata = pmglmm.sample(400, model=model, recover=False, method="independence", **QUIET)
    marginal = pmglmm.marginalize(model)
    logp = marginal.compile_logp(mode="FAST_COMPILE")
    for draw in range(0, 400, 50):
        point = {}
        for rv in marginal.free_RVs:
            value, transform = (
                idata["posterior"][rv.name].values[1, draw],
                marginal.rvs_to_transforms[rv],
            )
            if transform is not None:
                value = transform.forward(pt.as_tensor(value), *rv.owner.inputs).eval(
                    mode="FAST_COMPILE"
                )
            point[marginal.rvs_to_values[rv].name] = value
        assert idata["sample_stats"]["lp"].values[1, draw] == pytest.approx(logp(point), abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", [*MODELS, "crossed"])
def test_parameters_and_effects_match_a_long_run_of_the_latent_model(name):
    model = crossed() if name == "crossed" else build_model(name, 25)
    ours = pmglmm.sample(3000, model=model, **QUIET)
    assert ": exact" in account(ours)
    latent = pm.sample(5000, model=model, nuts_sampler="nutpie", target_accept=0.95, **QUIET)
    for rv in model.free_RVs:
        both = [one["posterior"][rv.name].values for one in (ours, latent)]
        both = [draws.reshape(*draws.shape[:2], -1) for draws in both]
        for i in range(both[0].shape[-1]):
            pooled = np.concatenate([draws[..., i].ravel() for draws in both])
            for cut in np.quantile(pooled, [0.1, 0.5, 0.9]):
                below = [1.0 * (draws[..., i] < cut) for draws in both]
                error = np.hypot(*(mcse(x) for x in below))
                assert abs(below[0].mean() - below[1].mean()) < 4.5 * error, (rv.name, i)


def outliers(rng, g):
    """Student's t with two rows to a cluster, whose integrand has two peaks where they differ."""
    b, sd, z = rng.normal(), rng.gamma(3, 0.4), rng.normal(size=g.max() + 1)
    y = b + sd * z[g] + 0.5 * rng.standard_t(2, len(g))
    mean = pm.Normal("b") + pm.Gamma("sd", 3, 2.5) * pm.Normal("z", shape=len(z))[g]
    pm.StudentT("y", nu=2, mu=mean, sigma=0.5, observed=y)
    return b, sd, z, lambda eta: stats.t.logpdf(y, 2, eta, 0.5)


def extra_zeros(rng, g):
    """A zero may come from either part, so its log-density bends both ways."""
    b, sd, z = rng.normal(), rng.gamma(3, 0.4), rng.normal(size=g.max() + 1)
    y = rng.binomial(8, special.expit(b + sd * z[g])) * rng.binomial(1, 0.7, len(g))
    eta = pm.Normal("b") + pm.Gamma("sd", 3, 2.5) * pm.Normal("z", shape=len(z))[g]
    pm.ZeroInflatedBinomial("y", psi=0.7, n=8, p=pm.math.invlogit(eta), observed=y)
    return (
        b,
        sd,
        z,
        lambda eta: np.log(0.3 * (y == 0) + 0.7 * stats.binom.pmf(y, 8, special.expit(eta))),
    )


@pytest.mark.parametrize(
    ("simulate", "n_simulations"),
    [
        (outliers, 25),
        pytest.param(outliers, 200, marks=pytest.mark.slow),
        pytest.param(extra_zeros, 200, marks=pytest.mark.slow),
    ],
)
def test_simulation_based_calibration(simulate, n_simulations):
    """The truth's rank among the draws is uniform, and so is that of its fit to the data."""
    rng, g, ranks = np.random.default_rng(n_simulations), np.arange(10).repeat(2), []
    for seed in range(n_simulations):
        with pm.Model(), warnings.catch_warnings():
            warnings.simplefilter("ignore", pmglmm.ConvergenceWarning)  # the chain is short
            *truth, log_density = simulate(rng, g)
            idata = pmglmm.sample(N_KEPT * THINNING, **QUIET | {"chains": 1, "random_seed": seed})
        assert ": exact" in account(idata)
        b, sd, z = (
            np.concatenate([[value], idata["posterior"][name].values[0, THINNING - 1 :: THINNING]])
            for name, value in zip(("b", "sd", "z"), truth, strict=True)
        )
        fit = log_density(b[:, None] + sd[:, None] * z[:, g]).sum(axis=1)
        tracked = np.c_[b, sd, z[:, 0], z.std(axis=1), fit]
        ranks.append((tracked[1:] < tracked[0]).sum(axis=0))
    assert_uniform(ranks, N_KEPT, rng)
