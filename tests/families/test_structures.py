"""Families with parameters of their own, beyond one intercept and beyond maximum likelihood."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pmglmm
from pmglmm.integration.laplace.integrator import LaplaceIntegrator
from tests.families.support import Case, draw, integrator
from tests.families.test_every_family import latent_distribution, simulated


@pytest.mark.parametrize(
    "case", [Case("negativebinomial", "log"), Case("cumulative", "logit")], ids=str
)
def test_whole_formulas_compile_to_what_their_stages_give(case):
    codes, response, eta = draw(case, np.random.default_rng(0), [3, 5, 9], 1.0)
    tiled = integrator(case.family, response, codes, 1)
    by_rows = LaplaceIntegrator(response, tiled.terms, case.family)
    found, expected = (rule.by_cluster(eta, np.ones(1), case.aux) for rule in (by_rows, tiled))
    assert_allclose(found.loglik.sum(), expected.loglik.sum(), 1e-8)
    assert_allclose(found.d_aux.sum(axis=0), expected.d_aux.sum(axis=0), 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "case",
    [Case(name, "log") for name in ("negativebinomial", "gamma", "zero_inflated_poisson")],
    ids=str,
)
def test_the_posterior_is_that_of_the_latent_model(case):
    import pymc as pm

    data, name = simulated(case, 30), case.family.aux[0].name
    x, g, y = (data[column].to_numpy() for column in ("x", "g", "y"))

    def posterior(latent):
        with pm.Model():
            coef, sd = pm.Normal("coef", shape=2), pm.HalfNormal("sd")
            own = pm.Beta(name, 2, 2) if name == "psi" else pm.LogNormal(name, 1)
            eta = coef[0] + coef[1] * x
            if latent:
                kind, arguments = latent_distribution(
                    case, eta + sd * pm.Normal("u", shape=30)[g], [own]
                )
                kind("y", **arguments, observed=y)
            else:
                pmglmm.RandomIntercept(
                    "y", eta=eta, sd=sd, groups=g, family=case.name, aux={name: own}, observed=y
                )
            draws = pm.sample(3000, chains=1, random_seed=1, progressbar=False).posterior
        return np.column_stack([draws[key].values[0] for key in ("coef", "sd", name)])

    ours, theirs = posterior(False), posterior(True)
    # With 500 effective draws or more, a mean errs by 0.045 sd.
    assert (abs(ours.mean(axis=0) - theirs.mean(axis=0)) < 0.2 * theirs.std(axis=0)).all()
    assert_allclose(ours.std(axis=0), theirs.std(axis=0), 0.2)
