"""Predictive draws, and the rest of PyMC's workflow."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr

import pmglmm
from pmglmm.bayes.given import given_effects
from tests.bayes.models import exact_loglik, interpreted, regression, simulate  # noqa: F401

pytestmark = pytest.mark.stack


def posterior(n_draws, effects=None):
    """Every draw has coef = (0.5, 0) and sd = 0.8, and these effects by label."""
    ones = xr.DataArray(np.ones((1, n_draws)), {"chain": [0], "draw": range(n_draws)})
    found = {"coef": ones * xr.DataArray([0.5, 0], {"term": ["Intercept", "x"]}), "sd": 0.8 * ones}
    if effects:
        found["y_effect"] = ones * xr.DataArray(list(effects.values()), {"child": list(effects)})
    return xr.Dataset(found)


def predict(model, draws, **options):
    found = pm.sample_posterior_predictive(
        draws, model, random_seed=0, progressbar=False, **options
    )
    return found.posterior_predictive["y"].values[0]


def test_draws_are_for_new_clusters_of_the_new_data():
    model = regression(simulate("poisson", "log"), mutable=True)
    pm.set_data({"x": np.zeros(3), "groups": [7, 900, 7]}, model=model)
    draws, mean = predict(model, posterior(3000)), np.exp(0.5 + 0.32)
    shared = mean**2 * np.expm1(0.64)
    np.testing.assert_allclose(draws.mean(axis=0), mean, rtol=0.07)
    np.testing.assert_allclose(np.cov(draws.T)[0, 1:], [0, shared], atol=0.25 * shared)


def test_given_effects_go_by_label_and_unseen_clusters_get_new_ones():
    model = regression(simulate("poisson", "log"), mutable=True)
    draws = posterior(1500, {13: 2.0, 3: -1.0})
    given = given_effects(draws, model=model)
    pm.set_data({"x": np.zeros(3), "groups": [3, 900, 13]}, model=given)
    np.testing.assert_allclose(predict(given, draws).mean(0), np.exp([-0.5, 0.82, 2.5]), rtol=0.1)
    assert "y_effect" not in model.named_vars
    assert len(model["x"].get_value()) > 3
    with pytest.raises(ValueError, match="recover_effects"):
        given_effects(posterior(1), model=model)


def test_given_effects_with_text_labels_and_slopes():
    z = np.array([[1, 0.0], [1, 2.0], [1, 1.0]])
    with pm.Model() as model:
        term = pmglmm.Term("g", groups=["b", "a", "b"], sd=[1, 1], z=z)
        pmglmm.MixedEffects(
            "y", eta=1.0, terms=[term], family="gaussian", aux={"sigma": 1e-9}, observed=np.zeros(3)
        )
    coords = {"chain": [0], "draw": [0], "g": ["b", "a"], "effect": [0, 1]}
    draws = xr.Dataset({"y_g_effect": xr.DataArray([[[[1.0, 2], [3, 4]]]], coords)})
    np.testing.assert_allclose(predict(given_effects(draws, model=model), draws), [[2, 12, 4]])
    with pytest.raises(ValueError, match="No label"):
        given_effects(draws.assign_coords(g=["B", "A"]), model=model)


def test_prior_draws_are_seeded_and_have_the_dims():
    data = simulate("binomial")
    with regression(data, dims="row"):
        first, again = (pm.sample_prior_predictive(20, random_seed=1) for _ in range(2))
    draws = first.prior_predictive["y"]
    assert draws.dims == ("chain", "draw", "row")
    assert draws.equals(again.prior_predictive["y"])
    assert (draws.values <= data.trials).all()
    assert draws.values.max() > 1


def test_the_log_likelihood_has_a_value_per_cluster():
    data = simulate()
    with regression(data, dims="row"):
        idata = pm.sample_prior_predictive(2, random_seed=1)
        idata["posterior"] = idata["prior"]
        found = pm.compute_log_likelihood(idata, progressbar=False).log_likelihood["y"].values[0, 1]
    coef, sd = (idata.posterior[name].values[0, 1] for name in ("coef", "sd"))
    np.testing.assert_allclose(found, exact_loglik(data, coef[0] + coef[1] * data.x, sd), atol=2e-6)


def test_the_model_prints_and_draws_its_graph():
    model = regression(simulate(), mutable=True)
    assert "RandomIntercept(" in model.str_repr()
    pytest.importorskip("graphviz")
    source = pm.model_to_graphviz(model).source
    assert all(text in source for text in ("RandomIntercept", "sd -> y", "groups -> y"))
