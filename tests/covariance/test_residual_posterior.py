"""Priors and posteriors under correlated residuals, against a dense likelihood."""

import pickle

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pmglmm
from pmglmm.bayes.sample.density import FlatPosterior
from tests.covariance.test_residual import dense, effects_covariance, trial

pytestmark = [pytest.mark.stack, pytest.mark.filterwarnings("ignore::pmglmm.ConvergenceWarning")]
QUIET = {"progressbar": False}
CASES = [("plain ~ x", "us(visit|id)"), ("y ~ x + (1|site)", "ar1(visit|id)")]


def model_of(formula, residual, frame, **others):
    return pmglmm.Model(formula, frame, family="gaussian", residual=residual, **others)


def few_draws(model, draws=3):
    return model.sample(
        method="independence", draws=draws, tune=100, chains=1, random_seed=0, **QUIET
    )


def first_draw(idata):
    found = {}
    for name, draws in idata["posterior"].isel(chain=0, draw=0).data_vars.items():
        labels = [f"{name}[{i}]" for i in draws[draws.dims[0]].values] if draws.ndim else [name]
        found |= dict(zip(labels, draws.values.ravel(), strict=True))
    return pd.Series(found)


def left_over(frame, formula, values):
    mean = values["coef[Intercept]"] + values["coef[x]"] * frame["x"]
    return (frame[formula.split()[0]] - mean).to_numpy()


@pytest.mark.parametrize("method", ["independence", pytest.param("nuts", marks=pytest.mark.slow)])
def test_the_posterior_is_that_of_a_dense_grid(method):
    frame = trial(6, seed=2)
    model = model_of("plain ~ 0", "ar1(visit|id)", frame, priors={"sigma": pm.HalfNormal.dist(2)})
    sigma, rho = np.linspace(0.3, 7, 150)[:, None], np.linspace(-0.995, 0.995, 200)
    y, corr = frame["plain"], [dense(frame, "ar1", {"sigma": 1, "rho": one}) for one in rho]
    squares, log_det = np.linalg.inv(corr) @ y.to_numpy() @ y.to_numpy(), np.linalg.slogdet(corr)[1]
    density = np.exp(-(squares / sigma**2 + log_det + sigma**2 / 4) / 2) / sigma ** len(y)
    density *= 1 - rho**2
    density /= density.sum()
    posterior = model.sample(method=method, draws=1000, chains=2, random_seed=1, **QUIET)[
        "posterior"
    ]
    for name, grid in (("sigma", sigma), ("rho", rho)):
        mean = np.sum(density * grid)
        sd = np.sqrt(np.sum(density * (grid - mean) ** 2))
        assert float(posterior[name].mean()) == pytest.approx(mean, abs=0.12 * sd)
        assert float(posterior[name].std()) == pytest.approx(sd, rel=0.12)
    i, j = np.unravel_index(density.argmax(), density.shape)
    np.testing.assert_allclose(model.fit_map().aux, [sigma[i, 0], rho[j]], atol=0.04)


@pytest.mark.parametrize(("formula", "residual"), CASES)
def test_a_saved_posterior_leaves_out_clusters_and_rows(formula, residual, tmp_path):
    frame, name = trial(16), formula.split()[0]
    few_draws(model_of(formula, residual, frame)).to_netcdf(tmp_path / "draws.nc")
    idata = az.from_netcdf(tmp_path / "draws.nc")
    values = first_draw(idata)
    left, covariance = left_over(frame, formula, values), dense(frame, residual, values)

    def loglik(rows):
        return stats.multivariate_normal(cov=covariance[np.ix_(rows, rows)]).logpdf(left[rows])

    for leave_out in ("cluster", "row"):
        pmglmm.compute_log_likelihood(idata, leave_out=leave_out, **QUIET)
    found, factor = idata["log_likelihood"], frame["site" if "site" in formula else "id"]
    expected = [loglik(factor == label) for label in found[f"{name}_cluster"].values]
    np.testing.assert_allclose(found[name][0, 0], expected)
    each = np.eye(len(frame), dtype=bool)
    expected = [sum(expected) - loglik(~row) for row in each[:5]]
    np.testing.assert_allclose(found[f"{name}_by_row"][0, 0, :5], expected)
    paired = pmglmm.loo_predictive(idata, leave_out="row", **QUIET)
    assert np.isfinite(paired["posterior_predictive"][name]).all()


def test_effects_and_new_responses_have_their_dense_distributions():
    frame, (formula, residual) = trial(16), CASES[1]
    model = model_of(formula, residual, frame)
    idata = few_draws(model, 1).isel(draw=np.zeros(500, int))
    values = first_draw(idata)
    part, whole = effects_covariance(frame, values), dense(frame, residual, values)
    new = frame[frame["id"] < 2]
    options = {"given": "typical", "scale": "observation", "summary": False, "random_seed": 0}
    expected = dense(new, residual, values) - effects_covariance(new, values)
    drawn = model.predict(idata, new, **options).values[0]
    np.testing.assert_allclose(np.cov(drawn.T), expected, atol=0.2 * expected.max())

    effects = pmglmm.recover_effects(idata, summary=True, random_seed=0, **QUIET)["y_effect"]
    effects = effects.loc[frame["site"]]
    sd = np.sqrt((part - part @ np.linalg.solve(whole, part)).diagonal())
    mean = part @ np.linalg.solve(whole, left_over(frame, formula, values))
    np.testing.assert_allclose((effects["mean"] - mean) / sd, 0, atol=0.2)
    np.testing.assert_allclose(effects["sd"], sd, rtol=0.15)


@pytest.mark.parametrize(("formula", "residual"), [*CASES, ("plain ~ x", "cs(visit|id)")])
def test_the_pymc_model_has_the_same_density(formula, residual):
    frame = trial(16)
    model = model_of(formula, residual, frame, priors={"rho": pm.LKJCorr.dist(n=4, eta=3)})
    fit, made = pickle.loads(pickle.dumps(model)).fit_map(), model.to_pymc()
    values = fit.table["estimate"]
    exact = stats.multivariate_normal(cov=dense(frame, residual, values))
    assert fit.loglik == pytest.approx(exact.logpdf(left_over(frame, formula, values)))
    plain = pm.model.transform.conditioning.remove_value_transforms(made)
    point = {
        rv.name: values[values.index.str.match(rf"{rv.name}\b")].to_numpy().reshape((-1,) * rv.ndim)
        for rv in plain.free_RVs
    }
    idata = few_draws(model, 1)
    for name, value in point.items():
        idata["posterior"][name].values[...] = value
    parts = model.log_densities(idata, **QUIET)["log_prior"].data_vars.values()
    log_prior = sum(part.item() for part in parts)
    density = plain.compile_fn(plain.logp(), mode="FAST_COMPILE")
    assert density(point) == pytest.approx(fit.loglik + log_prior)


def test_clusters_with_the_same_answers_at_other_times_are_not_taken_for_one():
    frame = pd.DataFrame({"id": np.arange(48).repeat(2), "y": np.tile([1.0, 2, 4, 4, 3, 1], 16)})
    frame["visit"] = np.tile([0, 1], 48) * (1 + frame["id"] % 4)
    model = model_of("y ~ 1 + (1|id)", "ar1(visit|id)", frame).to_pymc()
    posterior = FlatPosterior(model)
    point = posterior.start + 0.5
    named = {name: value + 0.5 for name, value in model.initial_point().items()}
    right = model.compile_logp(mode="FAST_COMPILE")(named)
    assert posterior.log_densities(point[None])[0] == pytest.approx(right)
