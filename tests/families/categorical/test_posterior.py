from functools import cache

import arviz as az
import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import pmglmm
from tests.families.categorical.support import dense, options, predictors, study

KINDS = ["categorical", "logit"]
QUIET = {"progressbar": False, "random_seed": 0}
# So few draws are no posterior, but what follows from each can be checked.
pytestmark = [pytest.mark.stack, pytest.mark.filterwarnings("ignore::pmglmm.ConvergenceWarning")]


@cache
def sampled(kind):
    data = study(kind, 16, 8)
    model = pmglmm.Model("y ~ x + (1|g)", data, **options(kind))
    return data, model, model.sample(method="independence", draws=60, tune=0, chains=1, **QUIET)


def by_grid(kind, data, draw, rows=slice(None)):
    sd, corr = draw["sd"].values, draw["corr"].item()
    factor = sd[:, None] * np.array([[1, 0], [corr, np.sqrt(1 - corr**2)]])
    data, aux = data[rows], draw["threshold"].values if "threshold" in draw else None
    eta = predictors(kind, data.x.to_numpy(), draw["coef"].values, 2)
    return dense(kind, data.y.cat.codes.to_numpy(), eta, data.g.to_numpy(), factor, 71, aux=aux)[0]


@pytest.mark.parametrize("kind", KINDS)
def test_a_saved_posterior_gives_the_log_likelihood_of_clusters_and_rows(kind, tmp_path):
    data, _, idata = sampled(kind)
    idata.sel(draw=[0, 1]).to_netcdf(str(tmp_path / "posterior.nc"))
    idata = az.from_netcdf(str(tmp_path / "posterior.nc"))
    for leave_out in ("cluster", "row"):
        pmglmm.compute_log_likelihood(idata, leave_out=leave_out, progressbar=False)
    draw, found = (idata[group].isel(chain=0, draw=1) for group in ("posterior", "log_likelihood"))
    whole, without = (by_grid(kind, data, draw, slice(first, None)) for first in (0, 1))
    assert_allclose(found["y"], whole, atol=1e-4)
    assert found["y_by_row"][0] == pytest.approx(whole[0] - without[0], abs=1e-4)


@pytest.mark.parametrize("kind", KINDS)
def test_effects_and_predictions_are_near_those_at_the_mode(kind):
    data, model, idata = sampled(kind)
    fit, idata = model.fit_map(), pmglmm.recover_effects(idata.copy(), **QUIET)
    effects, wanted = idata["posterior"]["y_g_effect"], fit.effects["g"].xs("mean", axis=1, level=1)
    assert list(effects["y_g_term"].values) == list(wanted)
    assert (
        np.corrcoef(effects.mean(("chain", "draw")).values.ravel(), wanted.values.ravel())[0, 1]
        > 0.8
    )
    for given in ("cluster", "population"):
        found = model.predict(idata, data[:4], given=given, random_seed=0)["mean"]
        assert_allclose(found[list("abc")], fit.predict(data[:4], given=given), atol=0.1)
    link = model.predict(idata, data[:4], scale="link")["mean"]
    assert list(link) == list(fit.predict(scale="link"))
    drawn = model.predict(idata, given="population", scale="observation", summary=False)
    assert set(drawn.values.ravel()) == {0, 1, 2}


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_nuts_on_the_pymc_model_agrees_and_serves_the_same_workflow(kind):
    model = pmglmm.Model("y ~ x + (1|g)", study(kind), **options(kind))
    ours = model.sample(draws=600, chains=2, **QUIET)
    with model.to_pymc() as pymc_model:
        theirs = pm.sample(600, tune=400, chains=1, **QUIET)
        pmglmm.recover_effects(theirs, **QUIET)
        pmglmm.compute_log_likelihood(theirs, progressbar=False)
    for name in ("coef", "sd", "corr"):
        a, b = (one["posterior"][name].stack(at=("chain", "draw")) for one in (ours, theirs))
        assert (abs(a.mean("at") - b.mean("at")) < 0.3 * a.std("at")).all()
    by_record = pmglmm.compute_log_likelihood(theirs.copy(), model=model, progressbar=False)
    assert_allclose(by_record["log_likelihood"]["y"], theirs["log_likelihood"]["y"], atol=1e-8)
    known = pmglmm.given_effects(theirs, model=pymc_model)
    drawn = pm.sample_posterior_predictive(theirs, model=known, **QUIET)["posterior_predictive"]
    wanted = model.predict(theirs)["mean"]["b"]
    assert abs((drawn["y"] == 1).mean(("chain", "draw")).values - wanted).max() < 0.1


def test_laplace_for_many_categories_cannot_be_checked():
    model = pmglmm.Model("y ~ (1||g)", study("categorical", q=4), family="categorical")
    with pytest.raises(ValueError, match="five or more categories"):
        pmglmm.check_integration(model.fit_map())
