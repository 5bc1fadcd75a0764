import numpy as np
import pymc as pm
import pytest

import pmglmm
from tests.families.mean_variance.support import dense_loglik, simulate
from tests.families.mean_variance.test_model import assert_follows_the_model

QUIET = {"progressbar": False, "random_seed": 0}


def test_random_intercept_has_the_density_and_the_draws_of_the_model():
    data = simulate(0, 50, 6, kappa=0.5)
    options = {"family": "mean_variance", "aux": {"sigma": 0.7, "kappa": 0.5}}
    with pm.Model() as model:
        y = pmglmm.RandomIntercept(
            "y", eta=np.full(300, 3.0), sd=0.9, groups=data.g, observed=data.y, **options
        )
    exact = sum(dense_loglik(c.to_numpy() - 3, 0.9, 0.7, 0.5) for _, c in data.y.groupby(data.g))
    assert model.compile_logp(mode="FAST_COMPILE")({}) == pytest.approx(exact)
    drawn = pm.draw(y, 300, random_seed=0, mode="FAST_COMPILE")
    assert_follows_the_model(drawn.reshape(-1, 6), 0.9, 0.7, 0.5)


@pytest.mark.slow
def test_the_posterior_is_that_of_the_latent_model():
    data, names = simulate(0, 25, 6, kappa=0.4), ["level", "sd", "sigma", "kappa"]

    def draws(latent):
        with pm.Model():
            level, kappa = pm.Normal("level", 0, 2), pm.Normal("kappa", 0, 1)
            sd, sigma = pm.HalfNormal("sd", 2), pm.HalfNormal("sigma", 2)
            if latent:
                b = pm.Normal("b", 0, sd, shape=25)[data.g.to_numpy()]
                pm.Normal("y", level + b, sigma * pm.math.exp(kappa * b), observed=data.y)
            else:
                pmglmm.RandomIntercept(
                    "y",
                    eta=level + np.zeros(len(data)),
                    sd=sd,
                    groups=data.g,
                    family="mean_variance",
                    aux={"sigma": sigma, "kappa": kappa},
                    observed=data.y,
                )
            posterior = pm.sample(5000, chains=2, cores=1, **QUIET)["posterior"]
        return np.array([posterior[name].values.ravel() for name in names])

    latent, marginal = draws(True), draws(False)
    assert (np.abs(marginal.mean(axis=1) - latent.mean(axis=1)) < 0.12 * latent.std(axis=1)).all()
    np.testing.assert_allclose(marginal.std(axis=1), latent.std(axis=1), rtol=0.08)
