"""Small data sets, and PyMC run without compilation."""

from types import SimpleNamespace

import numpy as np
import pymc as pm
import pytensor
import pytest

import pmglmm
from tests import oracles


@pytest.fixture(autouse=True)
def interpreted():
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        yield


def simulate(family="bernoulli", link="logit", n_clusters=12, sd=1.0, seed=0):
    rng = np.random.default_rng(seed)
    sizes = rng.integers(1, 8, n_clusters)
    codes, y, trials, x = oracles.simulate(rng, family, link, sizes, sd, level=0.0)
    return SimpleNamespace(codes=codes, y=y, trials=trials, x=x, link=link, family=family)


def exact_loglik(data, eta, sd, mixing="normal", weights=None):
    """Per cluster, by a dense grid."""
    found = []
    for c, own in enumerate(np.broadcast_to(sd, data.codes.max() + 1)):
        rows = data.codes == c
        extras = (None if x is None else x[rows] for x in (data.trials, weights))
        given = oracles.conditional(data.link, data.y[rows], eta[rows], *extras)
        found.append(oracles.dense_loglik(given, own, mixing))
    return np.array(found)


def regression(data, *, mutable=False, **options):
    wrap = pm.Data if mutable else lambda name, value: value
    with pm.Model(coords={"term": ["Intercept", "x"]}) as model:
        coef, sd = pm.Normal("coef", 0, 2.5, dims="term"), pm.HalfNormal("sd", 2.5)
        pmglmm.RandomIntercept(
            "y",
            eta=coef[0] + coef[1] * wrap("x", data.x),
            sd=sd,
            groups=wrap("groups", 10 * data.codes + 3),
            observed=wrap("response", data.y),
            family=data.family,
            link=data.link,
            trials=None if data.trials is None else wrap("trials", data.trials),
            **options,
        )
    return model


def loglik(model, point=None, name="y"):
    function = model.compile_logp([model[name]], sum=False)
    return function(model.initial_point() | (point or {}))[0]
