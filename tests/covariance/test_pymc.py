"""Structures through `Term`, as a formula's PyMC model, and in a stored posterior."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pmglmm
from tests.covariance import support
from tests.covariance.test_fits import ALL, DATA, KINSHIP, TERMS, loadings, model

pytestmark = pytest.mark.stack

Z, SD, COEF = pd.get_dummies(DATA["f"], dtype=float), np.linspace(0.4, 0.9, 6), np.array([0.5, 0.3])
LOADINGS = np.linspace(0.8, -0.3, 11)
GIVEN = {
    "cs(0 + f|g)": ([*SD, -0.1], dict(structure="cs", z=Z, sd=SD, corr=-0.1)),
    "homcs(0 + f|g)": ([0.6, 0.4], dict(structure="homcs", z=Z, sd=0.6, corr=0.4)),
    "ar1(0 + f|g)": ([0.6, -0.4], dict(structure="ar1", time=DATA["t"], sd=0.6, corr=-0.4)),
    "ou(0 + day|g)": ([0.6, 0.4], dict(structure="ou", time=DATA["day"], sd=0.6, corr=0.4)),
    "rr(0 + f|g, d=2)": (LOADINGS, dict(structure="rr", z=Z, loadings=loadings(LOADINGS))),
    "(1|animal)": ([0.6], dict(groups=DATA["animal"], covariance=KINSHIP, sd=0.6)),
    "(1|mm(r1, r2, weights=cbind(w1, w2)))": (
        [0.6],
        dict(groups=DATA[["r1", "r2"]], member_weights=DATA[["w1", "w2"]], sd=0.6),
    ),
}


def response(**given):
    term = pmglmm.Term("g", **{"groups": DATA["g"], **given})
    eta, aux = support.design(DATA) @ COEF, {"sigma": 0.5}
    return pmglmm.MixedEffects(
        "y", eta=eta, terms=[term], family="gaussian", aux=aux, observed=DATA["y"]
    )


@pytest.mark.parametrize("term", GIVEN)
def test_a_term_has_the_dense_likelihood(term):
    values, given = GIVEN[term]
    with pm.Model() as built:
        response(**given)
    expected = support.gaussian_loglik(DATA, COEF, TERMS[term](DATA, np.array(values)), 0.5)
    assert built.compile_logp(mode="FAST_COMPILE")({}) == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (dict(structure="ar2", sd=1), "structure"),
        (dict(structure="ar1", sd=1, corr=0.5), "go together"),
        (dict(structure="ar1", time=DATA["t"], sd=1), 'needs "corr"'),
        (dict(structure="ou", time=DATA["t"], sd=1, corr=-0.5), "from 0 to 1"),
        (dict(structure="cs", z=Z, sd=SD, corr=-0.5), "from -0.2 to 1"),
        (dict(structure="homcs", z=Z, sd=SD, corr=0.5), "Give 1"),
        (dict(structure="rr", z=Z, loadings=np.ones((6, 2))), "above its diagonal"),
        (dict(z=Z), 'needs "sd"'),
    ],
)
def test_a_bad_term_is_refused(given, message):
    with pm.Model(), pytest.raises(ValueError, match=message):
        response(**given)


@pytest.mark.slow
def test_the_pymc_model_has_the_same_mode():
    known = pmglmm.Model(
        "count ~ x + ar1(0 + f|g) + (x|r1) + homcs(0 + I(x > 0)|r2)",
        DATA,
        family="poisson",
        priors={"corr[ar1(f)|g]": pm.Beta.dist(3, 2)},
    )
    expected, found = known.fit_map(n_nodes=1), pmglmm.find_map(model=known.to_pymc(n_nodes=1))
    assert found.logp == pytest.approx(expected.loglik + expected._estimate.log_prior, abs=1e-5)
    assert found.point["corr"] == pytest.approx(expected.corr.to_numpy(), abs=1e-3)


def test_a_stored_posterior_recovers_linked_effects_and_forecasts(tmp_path):
    linked, new = model(ALL), DATA.head(3).assign(t=[7, 8, 2], animal=["a35", "a1", "a39"])
    idata = linked.sample(
        method="independence", draws=400, chains=2, random_seed=1, progressbar=False
    )
    idata.to_netcdf(tmp_path / "posterior.nc")
    stored, fit = az.from_netcdf(tmp_path / "posterior.nc"), linked.fit_map()
    pmglmm.recover_effects(stored, random_seed=1, progressbar=False)
    means = stored.posterior["y_g_effect"].mean(("chain", "draw"))
    assert means.to_numpy() == pytest.approx(fit.effects["g"]["mean"].to_numpy(), abs=0.08)
    found, expected = linked.predict(stored, new, random_seed=1), fit.predict(new, interval=True)
    assert found["mean"].to_numpy() == pytest.approx(expected["estimate"].to_numpy(), abs=0.1)
    assert found["sd"].to_numpy() == pytest.approx(expected["se"].to_numpy(), rel=0.15)


@pytest.mark.filterwarnings("ignore::pmglmm.AccuracyWarning")
def test_a_compiled_model_takes_linked_clusters_with_two_formulas():
    formulas = ["count ~ x + (1|mm(r1, r2))", "alpha ~ x"]
    built = pmglmm.Model(formulas, DATA, family="negativebinomial").to_pymc()
    found = [
        built.compile_logp(mode=mode)(built.initial_point()) for mode in ("NUMBA", "FAST_COMPILE")
    ]
    assert found[0] == pytest.approx(found[1])
