from functools import cache

import arviz as az
import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit

import pmglmm
from pmglmm.bayes.compat import get_groups, inference_data
from tests.families.distributional.support import (
    DATA,
    MODELS,
    WEIGHTS,
    ZIP,
    by_cluster,
    estimates,
    fit,
    model,
    predictors,
)

pytestmark = [pytest.mark.stack, pytest.mark.filterwarnings("ignore::pmglmm.ConvergenceWarning")]
QUIET = {"progressbar": False}


@cache
def posterior(name, method="independence"):
    options = {"draws": 300, "tune": 300, "chains": 2, "random_seed": 0}
    return model(name).sample(method=method, **options, **QUIET)


def few(name):
    groups = get_groups(posterior(name))
    return inference_data(
        **{k: v.sel(draw=[0, 1]) if "draw" in v.dims else v for k, v in groups.items()}
    )


def first_draw(name):
    draw, values = posterior(name)["posterior"].isel(chain=0, draw=0), estimates(fit(name))
    values[:] = np.concatenate([draw[key] for key in ("coef", "sd", "corr") if key in draw])
    return values


def test_both_samplers_agree_with_each_other_and_the_mode():
    mode = model("mean").fit_map()
    for method in ("nuts", "independence"):
        coef = posterior("mean", method)["posterior"]["coef"]
        assert list(coef["term"].values) == list(mode.coef.index)
        assert (np.abs(coef.mean(("chain", "draw")) - mode.coef) < 0.3 * mode.se.values).all()
        assert_allclose(coef.std(("chain", "draw")), mode.se, rtol=0.2)


@pytest.mark.parametrize("name", ["other", "correlated"])
def test_a_saved_posterior_needs_no_model(name, tmp_path):
    assert posterior(name).attrs["pmglmm_format"] == 2
    few(name).to_netcdf(tmp_path / "saved.nc")
    idata, values = az.from_netcdf(tmp_path / "saved.nc"), first_draw(name)
    response = MODELS[name][0][0].split()[0]
    pmglmm.compute_log_likelihood(idata, **QUIET)
    whole = by_cluster(name, values)
    assert_allclose(idata["log_likelihood"][response][0, 0], whole, atol=1e-4)
    pmglmm.compute_log_likelihood(idata, leave_out="row", **QUIET)
    left_out = whole.sum() - by_cluster(name, values, DATA[1:]).sum()
    found = idata["log_likelihood"][f"{response}_by_row"][0, 0, 0]
    assert found == pytest.approx(left_out, abs=1e-4)
    pmglmm.recover_effects(idata, model=model(name), **QUIET)
    effects = idata["posterior"][f"{response}_g_effect"]
    assert [f"{one}|g" for one in effects[f"{response}_g_term"].values] == list(fit(name).sd.index)


def test_posterior_predictions_match_a_dense_grid():
    first, second = np.broadcast_arrays(
        *predictors("correlated", first_draw("correlated"), DATA[:5])
    )
    options = {"given": "population", "summary": False}
    for parameter, nodes in ((None, first), ("sigma", np.exp(second))):
        found = model("correlated").predict(
            few("correlated"), DATA[:5], parameter=parameter, **options
        )
        assert_allclose(found[0, 0], nodes @ WEIGHTS @ WEIGHTS, rtol=1e-6)


def test_a_posterior_of_other_formulas_is_refused():
    other = pmglmm.Model(MODELS["mean"][0], DATA.assign(w=-DATA.w), family=ZIP)
    with pytest.raises(ValueError, match="does not match"):
        other.predict(posterior("mean"))


def loglik(pymc_model, point):
    """Uncompiled, which is the quicker for one call."""
    logp = pymc_model.logp(pymc_model.observed_RVs, sum=False)[0]
    return pymc_model.compile_fn(logp, mode="FAST_COMPILE", on_unused_input="ignore")(point)


@pytest.mark.parametrize("name", ["independent", "correlated", "none"])
def test_the_pymc_model_has_the_same_likelihood(name):
    found, own = fit(name), model(name).to_pymc()
    held = pm.do(own, {rv: getattr(found, rv.name).to_numpy() for rv in own.free_RVs})
    assert loglik(held, {}).sum() == pytest.approx(found.loglik, abs=1e-3)


def test_aux_may_differ_by_row():
    values = estimates(fit("mean"))
    a, b, c, d, sd = values
    with pm.Model() as own:
        slope = pm.Flat("slope")
        psi = pm.math.sigmoid(c + slope * DATA.w.to_numpy())
        given = {"groups": DATA.g, "family": ZIP, "observed": DATA["count"]}
        y = pmglmm.RandomIntercept("y", eta=a + b * DATA.x, sd=sd, aux={"psi": psi}, **given)
    assert_allclose(loglik(own, {"slope": d}), by_cluster("mean", values), atol=1e-4)
    step = 1e-4 * (values.index == "coef[psi_w]")
    up, down = (by_cluster("mean", values + k * step).sum() for k in (1001, 999))
    assert own.compile_dlogp()({"slope": d + 0.1}) == pytest.approx((up - down) / 2e-4, rel=1e-4)
    drawn = pm.draw(pm.do(own, {slope: 50.0})[y.name], random_seed=0, mode="FAST_COMPILE")
    assert not drawn[DATA.w < -0.5].any()
    assert drawn[DATA.w > 0.5].any()


def test_aux_by_row_may_reach_its_bounds_but_not_pass_them():
    y, psi = np.array([0, 3, 0, 2]), np.array([0.0, 1.0, 1.0, 0.5])
    with pm.Model() as own:
        aux = {"psi": psi + pm.Flat("more")}
        pmglmm.RandomIntercept(
            "y", eta=0.5, sd=0, groups=[0, 0, 1, 1], family=ZIP, aux=aux, observed=y
        )
    rows = np.log(psi * stats.poisson.pmf(y, np.exp(0.5)) + (1 - psi) * (y == 0))
    assert_allclose(loglik(own, {"more": 0.0}), rows.reshape(2, 2).sum(axis=1), rtol=1e-5)
    assert loglik(own, {"more": 0.1}).sum() == -np.inf


def test_a_term_may_lie_in_a_parameter():
    values = estimates(fit("independent"))
    a, b, c, d, *sd = values
    with pm.Model() as own:
        term = pmglmm.Term("g", groups=DATA.g, sd=sd, parameter=["mu", "psi"])
        given = {"aux": {"psi": expit(c + d * DATA.w)}, "family": ZIP, "observed": DATA["count"]}
        pmglmm.MixedEffects("y", eta=a + b * DATA.x, terms=[term], **given)
    assert_allclose(loglik(own, {}), by_cluster("independent", values), atol=1e-4)


@pytest.mark.parametrize(
    ("sigma", "parameter", "words"),
    [
        (np.ones(3), "mu", r'"aux\[sigma\]" has 3 rows'),
        (-DATA.se, "mu", "must be positive"),
        (np.ones((len(DATA), 2)), "mu", "scalar or a vector"),
        (1.0, "alpha", "parameter"),
        (1.0, ["sigma", "sigma"], "different effects"),
        (1.0, 3, "must be a name"),
    ],
)
def test_bad_arguments(sigma, parameter, words):
    terms = [pmglmm.Term("g", groups=DATA.g, sd=1.0, parameter=parameter)]
    with pm.Model(), pytest.raises(ValueError, match=words):
        pmglmm.MixedEffects("y", eta=DATA.x, terms=terms, family="gaussian", aux={"sigma": sigma})
