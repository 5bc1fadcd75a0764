"""Sampling through a polynomial, against a dense grid and against the likelihood itself."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pmglmm
from pmglmm.bayes.smoothness import has_smooth_prior
from pmglmm.bayes.storage.posterior import flat_draws
from pmglmm.sampling.interpolation import interpolate
from pmglmm.sampling.target import build_target

pytestmark = pytest.mark.stack
QUIET = {"progressbar": False, "random_seed": 1}
SIZE, CLUSTERS_BY_SUCCESSES = 4, [70, 55, 35, 25, 15]


def counted(counts=CLUSTERS_BY_SUCCESSES, **priors):
    y = np.repeat(np.arange(SIZE + 1), counts)
    data = {"y": y, "rest": SIZE - y, "g": np.arange(len(y))}
    priors = {"coef": pm.Normal.dist(0, 2.5), "sd": pm.HalfNormal.dist(2.5)} | priors
    return pmglmm.Model("cbind(y, rest) ~ 1 + (1|g)", data, family="binomial", priors=priors)


def grid_posterior():
    """The grid's coef and sd, their probabilities, and the log marginal likelihood."""
    coef, sd = np.meshgrid(np.arange(-2, 0.2, 0.02), np.arange(0.4, 3, 0.02))
    u, weights = special.roots_hermitenorm(60)
    p = special.expit(coef[..., None] + sd[..., None] * u)
    total = stats.norm.logpdf(coef, 0, 2.5) + stats.halfnorm.logpdf(sd, 0, 2.5)
    for y, n in enumerate(CLUSTERS_BY_SUCCESSES):
        chance = special.comb(SIZE, y) * p**y * (1 - p) ** (SIZE - y)
        total += n * np.log(chance @ weights / weights.sum())
    return coef, sd, special.softmax(total), special.logsumexp(total) + np.log(0.02**2)


# With a small ball, the samplers cross its surface all the time.
@pytest.mark.parametrize(("outside", "draws"), [(0.003, 4000), (0.3, 700)])
@pytest.mark.parametrize("method", ["nuts", "independence"])
def test_the_posterior_matches_a_grid(method, outside, draws, monkeypatch):
    monkeypatch.setattr("pmglmm.sampling.interpolation.OUTSIDE", outside)
    idata = counted().sample(method=method, draws=draws, **QUIET)
    attrs = idata["sample_stats"].attrs
    assert attrs["interpolated"]
    *grids, chance, log_integral = grid_posterior()
    for name, grid in zip(("coef", "sd"), grids, strict=True):
        mean = (chance * grid).sum()
        for power in (1, 2, 3, 4):
            series = (idata["posterior"][name].values[..., 0] - mean) ** power
            right = (chance * (grid - mean) ** power).sum()
            assert abs(series.mean() - right) < 4 * az.mcse(series)
    if method == "independence":
        error = attrs["log_marginal_likelihood"] - log_integral
        assert abs(error) < 4 * attrs["log_marginal_likelihood_se"]


def simulated(formula, family):
    rng, g = np.random.default_rng(0), np.arange(300).repeat(6)
    x, (u, v) = rng.normal(size=len(g)), rng.normal(size=(2, 300))
    y = rng.poisson(np.exp(1 + 0.3 * x + 0.7 * u[g] + 0.4 * v[g] * x))
    return pmglmm.Model(formula, {"y": y, "x": x, "g": g}, family=family)


@pytest.mark.parametrize(
    "build",
    [
        lambda: simulated("y ~ x + (1|g)", "negativebinomial"),
        lambda: simulated("y ~ 1 + (x|g)", "poisson"),
        lambda: counted(coef=pm.StudentT.dist(4), sd=pm.Exponential.dist(1)),
        lambda: counted(coef=pm.Laplace.dist(-0.9, 1)),
    ],
    ids=["aux", "slopes", "heavy tails", "kink in the prior"],
)
def test_the_density_is_the_exact_one_within_the_tolerance(build):
    model = build()
    exact = build_target(model._design.problem, model._family, model._prior, "auto")
    target = exact.interpolated(5000, 64)
    z = 1.5 * np.random.default_rng(0).normal(size=(60, exact.size))
    outside = np.isnan(target.polynomial(z)[0])
    assert 0 < outside.sum() < 30
    np.testing.assert_allclose(target.log_densities(z), exact.log_densities(z), rtol=0, atol=1e-3)
    for one in z[:10]:
        found, right = (np.hstack(each.with_gradient(one)) for each in (target, exact))
        np.testing.assert_allclose(found, right, rtol=0, atol=3e-3)


def test_an_sd_that_may_be_zero_has_no_polynomial():
    idata = counted(counts=[1, 3, 4, 3, 1]).sample(method="independence", **QUIET)
    assert not idata["sample_stats"].attrs["interpolated"]


def test_the_kernel_of_nuts_takes_the_arguments_and_gives_the_statistics_of_nutpie():
    model = counted()
    options = {"draws": 500, "chains": 2, **QUIET}
    ours, again = (model.sample(cores=n, **options) for n in (1, 2))
    draws = flat_draws(ours, model._prior.parameters)
    assert np.array_equal(draws, flat_draws(again, model._prior.parameters))
    assert not np.array_equal(*draws)

    found, theirs = ours["sample_stats"], model.sample(nuts_sampler="nutpie", **options)
    kinds = [
        {k: v.dtype for k, v in one.data_vars.items()} for one in (found, theirs["sample_stats"])
    ]
    assert kinds[0] == kinds[1]
    for name in ("lp", "energy"):
        assert float(found[name].mean()) == pytest.approx(
            float(theirs["sample_stats"][name].mean()), abs=0.3
        )
    assert not found["diverging"].any()
    assert not found["reached_max_treedepth"].any()
    for wanted in (0.6, 0.8, 0.99):
        rate = model.sample(target_accept=wanted, **options)["sample_stats"]["acceptance_rate"]
        assert 1 - float(rate.mean()) == pytest.approx(0.75 * (1 - wanted), rel=0.35)
    assert model.sample(tune=1, **options)["posterior"].sizes["draw"] == 500


def _with_a_wrong_polynomial(monkeypatch, module):
    """It is fitted to a density that leans to one side, and passes its own check."""

    def leaning(function, *others):
        def wrong(z):
            found = function(z)
            found[:, 0] += z[:, 0]
            found[:, 1] += 1
            return found

        polynomial = interpolate(wrong, *others)
        assert polynomial is not None
        return polynomial

    monkeypatch.setattr(f"{module}.interpolate", leaning)


@pytest.mark.parametrize("method", ["nuts", "independence"])
def test_draws_that_refute_the_polynomial_are_made_again_without_it(method, monkeypatch):
    _with_a_wrong_polynomial(monkeypatch, "pmglmm.sampling.target")
    idata = counted().sample(method=method, draws=400, chains=2, cores=1, **QUIET)
    assert not idata["sample_stats"].attrs["interpolated"]
    coef, _, chance, _ = grid_posterior()
    found = idata["posterior"]["coef"].values[..., 0]
    assert abs(found.mean() - (chance * coef).sum()) < 4 * az.mcse(found)


def test_so_are_those_of_a_pymc_model_whose_integral_has_a_closed_form(monkeypatch):
    _with_a_wrong_polynomial(monkeypatch, "pmglmm.bayes.sample.whitened")
    y = np.random.default_rng(0).normal(0, 2**0.5, 200)
    with pm.Model():
        pm.Normal("y", pm.Normal("coef") + pm.Normal("u", shape=200), 1, observed=y)
        draws = pmglmm.sample(500, recover=False, **QUIET)["posterior"]["coef"].values
    assert abs(draws.mean() - y.sum() / 202) < 4 * az.mcse(draws)


def test_a_narrow_hole_in_a_pymc_models_prior_gets_no_draws():
    y = np.random.default_rng(0).normal(0, 2**0.5, 200)
    with pm.Model():
        coef = pm.Normal("coef")
        pm.Potential("hole", pm.math.switch(abs(coef - 0.05) < 1e-3, -np.inf, 0.0))
        pm.Normal("y", coef + pm.Normal("u", shape=200), 1, observed=y)
        draws = pmglmm.sample(recover=False, **QUIET)["posterior"]["coef"].values
    assert 1e-3 <= abs(draws - 0.05).min() < 2e-3


def test_only_priors_of_known_smoothness_count_as_smooth():
    def is_smooth(sd_dist):
        with pm.Model() as model:
            pm.StudentT("coef", 3, sigma=pm.HalfCauchy("spread", 1))
            pm.LKJCorr("corr", n=2, eta=2)
            pm.LKJCholeskyCov("factor", n=2, eta=2, sd_dist=sd_dist)
        return has_smooth_prior(model)

    assert is_smooth(pm.HalfNormal.dist(shape=2))
    assert not is_smooth(pm.Mixture.dist([0.5, 0.5], pm.HalfNormal.dist([1e-4, 1]), shape=2))
