"""A `z` that depends on parameters."""

import pickle

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pmglmm
from pmglmm.bayes.variable import marginal_variables
from tests.bayes.marginalize.support import REAL, VISIT, G, J, N, X
from tests.bayes.marginalize.test_restored import QUIET, posterior
from tests.bayes.models import interpreted, loglik  # noqa: F401

pytestmark = pytest.mark.stack


def model_with(*others, wrap=lambda name, value: value):
    with pm.Model() as model:
        z = pm.math.exp(pm.Normal("b") * X)
        terms = [pmglmm.Term("g", groups=wrap("g", G), z=z, sd=1.3), *others]
        pmglmm.MixedEffects(
            "y", eta=0.2, terms=terms, family="gaussian", aux={"sigma": 0.9}, observed=REAL
        )
    return model


@pytest.mark.parametrize("crossed", [False, True])
def test_the_value_and_gradient_match_the_multivariate_normal(crossed):
    def exact(b):
        z = 1.3 * np.exp(b * X)
        cov = (G[:, None] == G) * np.outer(z, z) + crossed * (VISIT[:, None] == VISIT)
        return stats.multivariate_normal.logpdf(REAL - 0.2, cov=cov + 0.81 * np.eye(N * J))

    model = model_with(*[pmglmm.Term("visit", groups=VISIT, sd=1.0)] * crossed)
    assert loglik(model, {"b": 0.4}).sum() == pytest.approx(exact(0.4), abs=1e-5)
    slope = (exact(0.4001) - exact(0.3999)) / 2e-4 - 0.4
    assert model.compile_dlogp()({"b": 0.4})[0] == pytest.approx(slope, abs=1e-4)


def test_effects_and_predictions():
    model, z = model_with(wrap=pm.Data), np.exp(0.4 * X)
    structure = marginal_variables(model)[0].structure
    assert pickle.loads(pickle.dumps(structure)) == structure
    idata = pmglmm.recover_effects(posterior(400, b=0.4), model=model, **QUIET)
    mean = np.bincount(G, z * (REAL - 0.2)) / (np.bincount(G, z * z) + 0.81 / 1.69)
    found = idata.posterior["y_g_effect"].mean(("chain", "draw"))
    np.testing.assert_allclose(found[:, 0], mean, atol=0.1)
    drawn = pm.sample_posterior_predictive(idata, model=model, **QUIET).posterior_predictive["y"]
    np.testing.assert_allclose(drawn.std(("chain", "draw")), np.hypot(1.3 * z, 0.9), rtol=0.15)
