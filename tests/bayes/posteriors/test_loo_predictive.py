"""ArviZ's checks by LOO, against the normal model's closed forms and dense grids."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import special, stats

import pmglmm
from pmglmm.bayes.storage.posterior import groups, inference_data
from tests.bayes.posteriors.support import QUIET, counts, kinds, sampled

pytestmark = pytest.mark.stack
ARVIZ_0 = az.__version__.startswith("0.")


def pit(checks):
    return np.asarray(az.loo_pit(checks, y="y") if ARVIZ_0 else az.loo_pit(checks)["y"])


@pytest.fixture(scope="module")
def normal():
    """Shuffled rows in clusters of 1 to 4, and a posterior."""
    rng = np.random.default_rng(0)
    g = rng.permutation(np.repeat(np.arange(24), np.arange(24) % 4 + 1))
    frame = pd.DataFrame({"g": g, "y": 1.5 * rng.normal(size=24)[g] + rng.normal(size=len(g))})
    model = pmglmm.Model("y ~ 1 + (1|g)", frame, family="gaussian")
    return frame, model.sample(method="independence", draws=1000, chains=2, **QUIET)


def exact_by_row(frame, mean, sd, sigma):
    n, total = (frame.groupby("g").y.transform(how).values for how in ("size", "sum"))
    variance = 1 / (1 / sd**2 + (n - 1) / sigma**2)
    centre = mean + variance * (total - frame.y.values - (n - 1) * mean) / sigma**2
    return frame.y.values, stats.norm(centre, np.sqrt(variance + sigma**2))


def exact_by_cluster(frame, mean, sd, sigma):
    clusters = frame.groupby("g").y
    spread = np.sqrt(sd**2 + sigma**2 / clusters.size().values)
    return clusters.mean().values, stats.norm(mean, spread)


@pytest.mark.parametrize(
    ("leave_out", "exact"), [("row", exact_by_row), ("cluster", exact_by_cluster)]
)
def test_pit_and_metrics_match_the_closed_form(normal, leave_out, exact):
    frame, idata = normal
    checks = pmglmm.loo_predictive(idata, leave_out=leave_out, **QUIET)
    assert "log_likelihood" not in groups(idata)
    draws = (idata["posterior"][name].values.reshape(-1, 1) for name in ("coef", "sd", "sigma"))
    observed, left_out = exact(frame, *draws)
    weights = special.softmax(-checks["log_likelihood"]["y"].values.reshape(2000, -1), axis=0)
    np.testing.assert_allclose(checks["observed_data"]["y"], observed)
    np.testing.assert_allclose(pit(checks), (weights * left_out.cdf(observed)).sum(0), atol=0.05)
    if not ARVIZ_0:
        rmse = np.sqrt(np.mean(((weights * left_out.mean()).sum(axis=0) - observed) ** 2))
        assert az.loo_metrics(checks, round_to=5).mean == pytest.approx(rmse, rel=0.03)


def test_large_clusters_are_left_out_of_their_recovered_effects():
    rng = np.random.default_rng(1)
    g = np.arange(180) % 3
    frame = pd.DataFrame({"g": g, "y": g + rng.normal(size=180)})
    model = pmglmm.Model("y ~ 1 + (1|g)", frame, family="gaussian")
    point = {"coef": [1.0], "sd": [1.0], "sigma": 1.0}
    idata = repeated(model, point, 2000)
    checks = pmglmm.loo_predictive(idata, model=model, leave_out="row", **QUIET)
    assert checks["log_likelihood"]["y"].attrs["leaves_out"] == "one row, given the effects"
    observed, left_out = exact_by_row(frame, 1.0, 1.0, 1.0)
    np.testing.assert_allclose(pit(checks), left_out.cdf(observed), atol=0.05)
    density = -special.logsumexp(-checks["log_likelihood"]["y"].values[0], axis=0, b=1 / 2000)
    np.testing.assert_allclose(density, left_out.logpdf(observed), atol=0.04)


def repeated(model, point, n_draws):
    """A posterior that stays within rounding of one point."""
    jitter = 1 + 1e-9 * np.random.default_rng(0).normal(size=(1, n_draws))
    pymc_model = model if isinstance(model, pm.Model) else model.to_pymc()
    dims = pymc_model.named_vars_to_dims
    variables = {
        name: (("chain", "draw", *dims.get(name, ())), np.multiply.outer(jitter, value))
        for name, value in point.items()
    }
    used = {dim: list(pymc_model.coords[dim]) for name in point for dim in dims.get(name, ())}
    return inference_data(posterior=xr.Dataset(variables, used))


def test_a_row_is_predicted_from_the_others_alone():
    y, g, weights = np.array([0, 9, 1, 4, 2]), np.array([1, 0, 1, 0, 2]), np.array([1, 2, 1, 1, 3])
    sd = np.array([0.5, 1.0, 0.3])
    with pm.Model() as model:
        pmglmm.RandomIntercept(
            "y", eta=pm.Normal("b"), sd=sd, groups=g, family="poisson", observed=y, weights=weights
        )
        checks = pmglmm.loo_predictive(repeated(model, {"b": 0.5}, 2000), leave_out="row", **QUIET)
    u = np.linspace(-8, 8, 801)
    for row, drawn in enumerate(checks["posterior_predictive"]["y"].values[0].T):
        mean, others = np.exp(0.5 + sd[g[row]] * u), (g == g[row]) & (np.arange(5) != row)
        given = weights[others] @ stats.poisson.logpmf(y[others, None], mean) - u**2 / 2
        exact = special.softmax(given) @ mean
        assert drawn.mean() == pytest.approx(exact, abs=4 * drawn.std() / np.sqrt(2000))


@pytest.mark.parametrize("kind", kinds("cbpp", "slopes", "nested", "gaussian_slopes", "ordered"))
def test_every_structure_has_the_log_likelihoods_of_loo(kind):
    _, idata = sampled(kind)
    for leave_out, suffix in [("cluster", ""), ("row", "_by_row")]:
        checks = groups(pmglmm.loo_predictive(idata, leave_out=leave_out, **QUIET))
        ((name, found),) = checks["log_likelihood"].items()
        pmglmm.compute_log_likelihood(idata, leave_out=leave_out, progressbar=False)
        np.testing.assert_allclose(found, idata["log_likelihood"][name + suffix])
        predicted, observed = checks["posterior_predictive"][name], checks["observed_data"][name]
        assert predicted.dims == found.dims == ("chain", "draw", *observed.dims)
        assert float(predicted.mean()) == pytest.approx(float(observed.mean()), rel=0.5)


def test_crossed_factors_leave_out_rows_only():
    _, idata = sampled("crossed")
    checks = pmglmm.loo_predictive(idata, leave_out="row", **QUIET)
    assert (
        np.corrcoef(checks["posterior_predictive"]["y"].mean(("chain", "draw")), counts().y)[0, 1]
        > 0.5
    )
    with pytest.raises(ValueError, match="ties all rows together"):
        pmglmm.loo_predictive(idata, **QUIET)
