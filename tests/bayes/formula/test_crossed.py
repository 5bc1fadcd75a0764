import copy
import warnings
from functools import cache

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import special, stats

import pmglmm
from pmglmm.bayes.compat import set_group
from pmglmm.bayes.storage.posterior import groups
from pmglmm.integration.crossed.given import given_smaller_factors
from pmglmm.sampling import stages
from pmglmm.sampling.joint import build_joint_target
from pmglmm.sampling.target import build_target
from tests.integration.crossed.support import LOG_WEIGHTS, NODES, answers, by_person

QUIET = {"progressbar": False, "random_seed": 1}
CROSSED = "y ~ x + (1|person) + (1|item)"
STRUCTURES = {
    "three factors": ("y ~ x + (1|person) + (x|item) + (1|day)", "bernoulli"),
    "slopes on the largest": ("count ~ x + (1|item) + (x|person)", "negativebinomial"),
    "nested slopes": ("count ~ x + (1|person) + (x||school)", "poisson"),
    "four effects": ("count ~ x + (x + a + b|person) + (1|item)", "poisson"),
    "ordered": ("grade ~ x + (1|person) + (1|item) + (0 + x|item)", "cumulative"),
    "structured": ("y ~ x + (1|person) + cs(0 + factor(day)|item)", "bernoulli"),
    "two formulas": (["count ~ x + (1|person)", "alpha ~ 1 + (1|item)"], "negativebinomial"),
    "categories": ("kind ~ 1 + (1|person)", "categorical"),
}


def short(model, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pmglmm.ConvergenceWarning)
        return model.sample(**{"draws": 20, "tune": 30, "chains": 1, **QUIET, **options})


@cache
def _two_items():
    frame = answers(40, 3, 2, sd=2.0, seed=3)
    priors = {"sd": pm.HalfNormal.dist(2.0)}
    model = pmglmm.Model("y ~ 0 + (1|person) + (1|item)", frame, family="bernoulli", priors=priors)
    return frame, model, model.sample(draws=1000, chains=2, cores=1, **QUIET)


def two_items(n_draws=None):
    frame, model, idata = _two_items()
    return frame, model, copy.deepcopy(idata).isel(draw=slice(n_draws))


def test_the_posterior_is_that_of_a_dense_grid():
    frame, _, idata = two_items()
    axis, sds, item_sds = np.linspace(-3, 3, 25), np.arange(0.2, 8, 0.4), np.arange(0.01, 9, 0.02)
    effects = np.stack(np.meshgrid(axis, axis, indexing="ij"), axis=-1)
    # A person's likelihood depends only on how often each item got each answer.
    tallies = pd.crosstab(frame.person, [frame.item, frame.y])
    patterns, n_people = np.unique(tallies, axis=0, return_counts=True)
    item, y = np.transpose(list(tallies.columns))
    eta = effects[..., item, None] + sds[:, None, None, None, None] * NODES
    given = patterns @ special.log_expit((2 * y[:, None] - 1) * eta)
    loglik = np.log(np.exp(given) @ np.exp(LOG_WEIGHTS)) @ n_people
    weight = np.exp(loglik - loglik.max()) * stats.halfnorm.pdf(sds, 0, 2)[:, None, None]
    # Each cell of the effects' grid has its whole prior mass, which holds at a small sd too.
    mass = np.diff(special.ndtr(np.r_[axis - 0.125, 3.125] / item_sds[:, None]))
    weight = np.einsum("sab,ta,tb,t->stab", weight, mass, mass, stats.halfnorm.pdf(item_sds, 0, 2))
    draws = groups(idata)["posterior"]
    found = np.concatenate([draws["sd"], draws["y_item_effect"]], axis=-1)
    for i, values in enumerate((sds, item_sds, axis, axis)):
        marginal = weight.sum(axis=tuple({0, 1, 2, 3} - {i})) / weight.sum()
        mean = marginal @ values
        assert abs(found[..., i].mean() - mean) < 4 * float(az.mcse(found[..., i]))
        assert found[..., i].std() == pytest.approx(
            (marginal @ (values - mean) ** 2) ** 0.5, rel=0.1
        )


@pytest.mark.parametrize("most_rotated", [200, 4])
@pytest.mark.parametrize("name", STRUCTURES)
def test_the_samplers_coordinates_have_the_right_jacobian_and_gradient(
    name, most_rotated, monkeypatch
):
    monkeypatch.setattr(stages, "MOST_ROTATED", most_rotated)
    monkeypatch.setattr(stages, "MOST_DENSE", most_rotated)
    formula, family = STRUCTURES[name]
    model = pmglmm.Model(formula, answers(15, 8, 5), family=family)
    problem, family = model._design.problem, model._family
    given = given_smaller_factors(problem.response, problem.terms, family)
    target = build_joint_target(build_target(problem, family, model._prior, "auto"), given)
    points, moves = (
        np.random.default_rng(0).normal(size=(2, target.size)),
        1e-5 * np.eye(target.size),
    )

    def constant(z):
        """What the map adds to the log-density, less the effects' prior and its own Jacobian."""
        jacobian = [target.map(z + h).variables - target.map(z - h).variables for h in moves]
        values, effects = target.draws(z[None].copy())
        scale, prior = model._prior.parameters.scale(values[0]), 0.0
        for term, own in zip(given.terms, effects, strict=True):
            factor = term.covariance.cholesky(scale[term.scale])
            prior += stats.multivariate_normal(cov=factor @ factor.T).logpdf(own[0]).sum()
        return target.map(z).log_density - prior - np.linalg.slogdet(jacobian)[1]

    assert constant(points[0]) == pytest.approx(constant(points[1]), abs=1e-5)
    z = points[0]
    slopes = [
        (target.with_gradient(z + h)[0] - target.with_gradient(z - h)[0]) / 2e-5 for h in moves
    ]
    np.testing.assert_allclose(target.with_gradient(z)[1], slopes, atol=1e-3)


@pytest.mark.parametrize(
    ("n_people", "n_items", "item_sd"), [(300, 5, 1.0), (300, 5, 0.0), (5, 5, 1.0), (300, 250, 0.5)]
)
def test_few_levels_many_or_no_variance_mix_well_without_divergences(n_people, n_items, item_sd):
    frame = answers(n_people, 1200 // n_people, n_items, sd=1.0, item_sd=item_sd)
    idata = pmglmm.Model(CROSSED, frame, family="bernoulli").sample(draws=500, chains=1, **QUIET)
    assert not idata["sample_stats"]["diverging"].any()
    assert idata["sample_stats"]["n_steps"].mean() < 20
    assert az.ess(idata, var_names="coef")["coef"].min() > 250


@pytest.mark.parametrize("name", STRUCTURES)
def test_all_that_follows_sampling_serves_every_structure(name, tmp_path):
    formula, family = STRUCTURES[name]
    model = pmglmm.Model(formula, answers(15, 8, 5), family=family)
    short(model, draws=6).to_netcdf(tmp_path / "posterior.nc")
    idata = az.from_netcdf(tmp_path / "posterior.nc")
    before = groups(idata)["posterior"].copy(deep=True)
    assert before.attrs["pmglmm_format"] == 2
    assert before.attrs["integration"].startswith("exact")
    assert np.isfinite(model.predict(idata, random_seed=1).to_numpy()).all()
    assert abs(pmglmm.check_integration(idata).error) < 1e-3
    left_out = "school" if "school" in formula else "person"
    for leave_out in ("cluster", "row"):
        pmglmm.compute_log_likelihood(idata, leave_out=leave_out, progressbar=False)
        paired = groups(pmglmm.loo_predictive(idata, leave_out=leave_out, **QUIET))
        assert np.isfinite(paired["log_likelihood"].to_dataarray()).all()
    units = [one.attrs["leaves_out"] for one in groups(idata)["log_likelihood"].values()]
    assert units == [f"one cluster of {left_out}", "one row"]
    after = groups(pmglmm.recover_effects(idata, **QUIET))["posterior"]
    assert any(name.endswith("person_effect") for name in after)
    xr.testing.assert_equal(after[list(before)], before)


@pytest.mark.stack
def test_loo_is_given_the_sampled_effects():
    frame, model, idata = two_items(3)
    for leave_out, context in (("cluster", None), ("row", model.to_pymc(n_nodes=1))):
        pmglmm.compute_log_likelihood(idata, model=context, leave_out=leave_out, progressbar=False)
    draw, found = (
        groups(idata)[name].isel(chain=1, draw=2) for name in ("posterior", "log_likelihood")
    )
    eta, sd = draw["y_item_effect"].values[frame.item], draw["sd"].values[0]
    people = by_person(frame, eta, sd)
    np.testing.assert_allclose(found["y"], people, atol=1e-4)
    without_first = by_person(frame[frame.index % 3 > 0], eta[frame.index % 3 > 0], sd)
    np.testing.assert_allclose(found["y_by_row"][::3], people - without_first, atol=1e-4)


def test_recovered_effects_are_drawn_given_the_sampled_ones():
    frame, model, idata = two_items()
    draws = groups(idata)["posterior"].isel(chain=[0], draw=[0] * 400)
    draws["sd"][:], draws["y_item_effect"][:] = 1.5, [3.0, -2.0]
    set_group(idata, "posterior", draws.assign_coords(draw=range(400)))
    found = groups(pmglmm.recover_effects(idata, **QUIET))["posterior"]["y_person_effect"]
    eta = np.array([3.0, -2.0])[frame.item]
    # The mean of a normal effect is its variance times the log-likelihood's slope in `eta`.
    mean = 1.5**2 * (by_person(frame, eta + 1e-4, 1.5) - by_person(frame, eta - 1e-4, 1.5)) / 2e-4
    np.testing.assert_allclose(found.mean(("chain", "draw")), mean, atol=0.2)
    link = model.predict(idata, scale="link", summary=False)
    np.testing.assert_allclose(link, eta + found.values[..., frame.person])


def test_an_exact_posterior_reweights_to_itself_and_serves_without_its_effects():
    _, _, idata = two_items(5)
    draws, same = groups(idata)["posterior"], groups(pmglmm.reweight(idata, **QUIET))["posterior"]
    xr.testing.assert_equal(same, draws)
    assert same.attrs["reweighting_ess"] == 10
    set_group(idata, "posterior", draws.drop_dims("y_item_cluster"))
    with pytest.raises(ValueError, match='has lost "y_item_effect"'):
        pmglmm.check_integration(idata)
    assert "y_item_effect" in pmglmm.recover_effects(idata, **QUIET)["posterior"]


@pytest.mark.stack
def test_laplace_warns_of_its_bias_unless_it_was_asked_for(monkeypatch):
    model = pmglmm.Model(CROSSED, answers(500, 3, 5), family="bernoulli")
    biased = "rests on Laplace's approximation, which is biased"
    asked = short(model, n_nodes=1)
    assert asked.attrs["pmglmm_format"] == 1
    assert "y_item_effect" not in asked["posterior"]
    with pytest.warns(pmglmm.AccuracyWarning, match=biased):
        short(model, method="independence", draws=100, tune=150)
    with pytest.warns(pmglmm.AccuracyWarning, match=biased):
        pymc_model = model.to_pymc()
    with pytest.warns(pmglmm.AccuracyWarning, match=biased):
        pmglmm.recover_effects(asked, model=pymc_model, **QUIET)
    monkeypatch.setattr("pmglmm.bayes.formula.sampling.MOST_VALUES", 600)
    with pytest.warns(pmglmm.AccuracyWarning, match="ask for fewer draws"):
        short(model, draws=100)


@pytest.mark.slow
def test_the_posterior_is_that_of_the_latent_model():
    frame = answers(80, 5, 6)
    priors = {"coef": pm.Normal.dist(0, 1.5), "sd": pm.HalfNormal.dist(1.5)}
    formula = "y ~ x + (1|person) + (x||item) + (1|day)"
    ours = pmglmm.Model(formula, frame, family="bernoulli", priors=priors).sample(**QUIET)
    with pm.Model():
        coef, sd = pm.Normal("coef", 0, 1.5, shape=2), pm.HalfNormal("sd", 1.5, shape=4)
        eta, x = coef[0] + coef[1] * frame.x.to_numpy(), frame.x.to_numpy()
        for i, (factor, z) in enumerate([("person", 1), ("item", 1), ("item", x), ("day", 1)]):
            codes = frame[factor].to_numpy()
            eta += z * sd[i] * pm.Normal(f"u{i}", shape=int(codes.max()) + 1)[codes]
        pm.Bernoulli("y", logit_p=eta, observed=frame.y.to_numpy())
        theirs = pm.sample(chains=4, target_accept=0.95, nuts_sampler="nutpie", **QUIET)
    for name in ("coef", "sd"):
        means, errors = zip(
            *(
                (
                    one["posterior"][name].values.mean(axis=(0, 1)),
                    az.mcse(one, var_names=name)[name].values,
                )
                for one in (ours, theirs)
            ),
            strict=True,
        )
        assert (np.abs(np.subtract(*means)) < 4 * np.hypot(*errors)).all()
