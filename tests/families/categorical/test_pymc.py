import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose

import pmglmm
from tests.families.categorical.support import (
    arrays,
    chances,
    dense,
    grid,
    integrator,
    options,
    study,
    true_aux,
)

KINDS = ["categorical", "logit"]
SD, CORR = np.array([1.2, 0.5]), 0.6
FACTOR = SD[:, None] * np.array([[1, 0], [CORR, 0.8]])
pytestmark = pytest.mark.stack


def response(kind, eta, groups, **more):
    aux = None if kind == "categorical" else {"threshold": true_aux(kind, 2)}
    given = {"sd": SD, "corr": CORR, "aux": aux, **options(kind), **more}
    return pmglmm.RandomIntercept("y", eta=eta, groups=groups, **given)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "mode",
    [
        "FAST_COMPILE",
        pytest.param("NUMBA", marks=pytest.mark.slow),
        pytest.param("JAX", marks=pytest.mark.slow),
    ],
)
def test_the_log_density_and_its_gradient_by_cluster(kind, mode):
    y, eta, codes, _ = arrays(kind, 2, [2, 5, 3])
    given, importance = pt.dmatrix(), np.array([1.0, 2.0, 3.0])
    with pm.Model():
        logp = pm.logp(response(kind, pt.specify_shape(given, eta.shape), codes), y)
    evaluate = pm.pytensorf.compile([given], [logp, pt.grad(logp @ importance, given)], mode=mode)
    loglik, d_eta = evaluate(eta)
    assert_allclose(loglik, dense(kind, y, eta, codes, FACTOR, 81)[0], atol=1e-5)
    scale = FACTOR[np.tril_indices(2)]
    wanted = integrator(kind, y, codes, 2).by_cluster(eta, scale, true_aux(kind, 2)).d_eta
    assert_allclose(d_eta, importance[codes, None] * wanted, atol=1e-8)


@pytest.mark.parametrize("kind", KINDS)
def test_draws_have_the_populations_shares(kind):
    n, eta = 20_000, np.array([0.5, 0.0])
    with pm.Model():
        y = response(
            kind, np.tile(eta, (n, 1)) if kind == "categorical" else np.full(n, 0.5), range(n)
        )
    effects, weights = grid(FACTOR, 41)
    shares = np.bincount(pm.draw(y, random_seed=0, mode="FAST_COMPILE")) / n
    assert_allclose(shares, weights @ chances(kind, eta + effects), atol=0.012)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"eta": np.zeros(4)}, "a column for each category"),
        ({"eta": np.zeros((3, 2))}, "3 rows"),
        ({"sd": 1.0}, "one per effect"),
        ({"observed": [0, 1, 2, 3]}, "whole codes"),
        ({"mixing": "logistic"}, 'mixing="normal"'),
        ({"aux": {"sigma": 1.0}}, "no aux"),
    ],
)
def test_bad_arguments_are_refused(change, words):
    with pm.Model(), pytest.raises(ValueError, match=words):
        response("categorical", **{"eta": np.zeros((4, 2)), "groups": [0, 0, 1, 1], **change})


def test_slopes_are_refused():
    term = pmglmm.Term("g", groups=[0, 0, 1, 1], sd=SD, z=np.ones((4, 2)))
    with pm.Model(), pytest.raises(ValueError, match='without "z"'):
        pmglmm.MixedEffects("y", eta=np.zeros((4, 2)), terms=[term], family="categorical")


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_the_pymc_model_has_the_formulas_mode(kind):
    model = pmglmm.Model("y ~ x + (1|g)", study(kind).eval("x = x + 3"), **options(kind))
    fit, mode = model.fit_map(), pmglmm.find_map(model.to_pymc())
    for name in ("coef", "sd", "corr"):
        assert_allclose(mode.point[name], getattr(fit, name), atol=1e-3)
    with pytest.raises(ValueError, match='effects="fixed"'):
        pmglmm.find_map(model.to_pymc(), effects="fixed")


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_the_posterior_is_that_of_the_latent_model(kind):
    data = study(kind, 25, 10)
    x, g, y = data.x.to_numpy(), data.g.to_numpy(), data.y.cat.codes.to_numpy()

    def posterior(latent):
        with pm.Model():
            coef, sd = pm.Normal("coef", shape=(2, 2)), pm.HalfNormal("sd", [1, 0.5])
            corr = pm.Uniform("corr", -1, 1)
            cuts = pt.stack([coef[0, 0], coef[0, 0] + pt.exp(coef[0, 1])])
            eta = coef[0] + x[:, None] * coef[1] if kind == "categorical" else x * coef[1, 0]
            if latent:
                u = pm.Normal("u", shape=(2, 25))
                b = (sd * pt.stack([u[0], corr * u[0] + pt.sqrt(1 - corr**2) * u[1]], axis=1))[g]
                if kind == "categorical":
                    odds = pt.concatenate([np.zeros((len(y), 1)), eta + b], axis=1)
                    pm.Categorical("y", logit_p=odds, observed=y)
                else:
                    low = cuts[0] - eta - b[:, 0]
                    first, second = map(pt.sigmoid, (low, low + pt.exp(coef[0, 1] + b[:, 1])))
                    pm.Categorical(
                        "y", pt.stack([first, second - first, 1 - second], 1), observed=y
                    )
            else:
                aux = None if kind == "categorical" else {"threshold": cuts}
                response(kind, eta, g, sd=sd, corr=corr, aux=aux, observed=y)
            found = pm.sample(3000, chains=1, random_seed=1, progressbar=False, target_accept=0.9)
        keys = ("coef", "sd", "corr")
        return np.hstack([found.posterior[key].values.reshape(3000, -1) for key in keys])

    ours, theirs = posterior(False), posterior(True)
    # With 500 effective draws or more, a mean errs by 0.045 sd.
    assert (abs(ours.mean(axis=0) - theirs.mean(axis=0)) < 0.2 * theirs.std(axis=0)).all()
    assert_allclose(ours.std(axis=0), theirs.std(axis=0), 0.2)
