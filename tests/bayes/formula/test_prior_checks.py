"""Predictions from the prior, and the densities that power-scaling needs."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit

import pmglmm
from tests.inference.support import clustered

pytestmark = pytest.mark.stack
DATA = clustered(1, n_clusters=20)
U = np.linspace(-9, 9, 1801)
NORMAL = stats.norm.pdf(U) / stats.norm.pdf(U).sum()


def model_with(sd):
    priors = {"coef": pm.Normal.dist(0, sd), "sd": pm.HalfNormal.dist(1)}
    return pmglmm.Model("y ~ x + (1|g)", DATA, family="bernoulli", priors=priors)


def test_predictions_from_the_prior_know_nothing_of_the_responses():
    model = model_with(1)
    prior = pm.sample_prior_predictive(400, model=model.to_pymc(), random_seed=1)
    coef, sd = (prior["prior"][name].values[0] for name in ("coef", "sd"))
    eta = coef[:, :1] + coef[:, 1:] * DATA.x.to_numpy()
    found = model.predict(prior, DATA[:1], given="population", summary=False)
    assert_allclose(found.values.ravel(), expit(eta[:, :1] + sd * U) @ NORMAL, rtol=1e-7)

    own = model.predict(prior, scale="link", group="prior", summary=False, random_seed=1)
    u = ((own.values[0] - eta) / sd).reshape(400, 20, 6)
    assert np.ptp(u, axis=2).max() < 1e-9
    assert np.abs(u.mean(axis=0)).max() < 4 / np.sqrt(400)
    assert u.std() == pytest.approx(1, abs=0.03)
    with pytest.raises(ValueError, match="no posterior"):
        model.predict(prior, group="posterior")


def test_log_densities_are_right_and_show_a_prior_that_fights_the_data():
    model = model_with(0.15)
    idata = model.sample(method="independence", draws=500, random_seed=1, progressbar=False)
    found = model.log_densities(idata, progressbar=False)
    coef, sd = (idata["posterior"][name].values for name in ("coef", "sd"))
    assert_allclose(found["log_prior"]["coef"], stats.norm.logpdf(coef, 0, 0.15).sum(axis=-1))
    assert_allclose(found["log_prior"]["sd"], stats.halfnorm.logpdf(sd[..., 0]))
    p = expit(coef[1, 7, 0] + coef[1, 7, 1] * DATA.x.to_numpy()[:, None] + sd[1, 7] * U)
    clusters = stats.bernoulli.pmf(DATA.y.to_numpy()[:, None], p).reshape(20, 6, -1).prod(axis=1)
    total = np.log(clusters @ NORMAL).sum()
    assert found["log_likelihood"]["y"].values[1, 7] == pytest.approx(total, abs=1e-3)
    if not az.__version__.startswith("0."):
        assert "conflict" in az.psense_summary(found).loc["coef[x]", "diagnosis"]
    with pytest.raises(ValueError, match="priors are"):
        model_with(1).log_densities(idata)
    with pytest.raises(ValueError, match='no group "prior"'):
        model.predict(idata, group="prior")
