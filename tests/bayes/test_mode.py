"""find_map against other optimisers and closed forms."""

import pickle

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
from scipy import optimize, stats

import pmglmm
from pmglmm.bayes.compat import get_groups, inference_data
from tests import oracles
from tests.bayes.models import interpreted, regression, simulate  # noqa: F401
from tests.bayes.posteriors.support import cbpp

pytestmark = pytest.mark.stack
DATA = simulate("poisson", "log", n_clusters=25)


def test_the_mode_is_that_of_the_declared_variables():
    def logp(values):
        eta, total = values[0] + values[1] * DATA.x, stats.norm.logpdf(values, 0, 2.5).sum()
        u, weights = np.linspace(-8, 8, 801, retstep=True)
        rows = oracles.row_log_density("log", DATA.y, None, eta + values[2] * u[:, None])
        joint = np.exp(rows @ np.eye(25)[DATA.codes]).T @ stats.norm.pdf(u) * weights
        return total + np.log(2) + np.log(joint).sum()

    with regression(DATA) as model:
        pm.Deterministic("variance", model["sd"] ** 2)
        pm.Deterministic("rows", model["sd"] * DATA.x)
        mode, pymc_mode = pmglmm.find_map(), pm.find_MAP(progressbar=False)
    best = optimize.minimize(lambda x: -logp(x), [0, 1, 1], method="L-BFGS-B", tol=1e-13).x
    hessian = oracles.central_difference(
        lambda x: oracles.central_difference(logp, x, 1e-4), best, 1e-4
    )
    assert list(mode.estimate.index) == ["coef[Intercept]", "coef[x]", "sd", "variance"]
    np.testing.assert_allclose(mode.estimate.iloc[:3], best, atol=1e-4)
    np.testing.assert_allclose(mode.cov.iloc[:3, :3], np.linalg.inv(-hessian), atol=1e-5)
    assert mode.se["variance"] == pytest.approx(2 * best[2] * mode.se["sd"], rel=1e-3)
    assert mode.logp == pytest.approx(logp(best), abs=1e-4)
    assert mode.point["sd"] == pytest.approx(pymc_mode["sd"], abs=1e-3)
    np.testing.assert_allclose(mode.point["rows"], mode.point["sd"] * DATA.x)

    copy = pickle.loads(pickle.dumps(mode))
    copy.point["coef"][:] = 0
    pd.testing.assert_frame_equal(copy.cov, mode.cov)
    assert copy.point["coef"].all()
    assert "coef[x]" in repr(copy)
    with pytest.raises(AttributeError):
        copy.logp = 0


def fixed_model(between=0.0):
    with pm.Model() as model:
        sd = pm.HalfNormal("sd", pm.HalfNormal("scale"))
        pm.Deterministic("variance", sd**2)
        eta = pm.math.exp(pm.Normal("b", 0, 0.5)) * DATA.x
        if between:
            eta += pm.Normal("arm") * (DATA.codes % 2)
        pmglmm.RandomIntercept(
            "y", eta=eta, sd=sd, groups=DATA.codes, family="poisson", observed=DATA.y
        )
    return model


def test_fixed_effects_maximise_the_multinomial_likelihood_times_the_prior():
    def logp(b):
        rate = np.exp(np.exp(b) * DATA.x)
        return DATA.y @ np.log(rate / np.bincount(DATA.codes, rate)[DATA.codes]) - 2 * b * b

    mode = pmglmm.find_map(fixed_model(), effects="fixed")
    assert list(mode.point) == ["b"]
    assert mode.point["b"] == pytest.approx(
        optimize.minimize_scalar(lambda b: -logp(b)).x, abs=1e-6
    )


def test_a_predictor_that_fixed_effects_absorb_is_named():
    with pytest.warns(pmglmm.DegenerateFitWarning, match="^arm acts alike"):
        pmglmm.find_map(fixed_model(between=1.0), effects="fixed")


def test_a_mode_on_the_boundary_warns():
    data = simulate()
    data.codes, data.y, data.x = np.arange(40) // 2, np.arange(40) % 2, np.sin(np.arange(40.0))
    with pytest.warns(pmglmm.DegenerateFitWarning, match="boundary for sd,"):
        mode = pmglmm.find_map(regression(data))
    assert mode.estimate["sd"] < 1e-3
    assert mode.se.isna().tolist() == [False, False, True]


def test_a_density_without_a_maximum_warns():
    with regression(DATA):
        pm.Flat("lost")
        with pytest.warns(pmglmm.ConvergenceWarning):
            mode = pmglmm.find_map()
    assert not mode.converged
    assert mode.se.isna().all()


def test_what_has_no_mode_raises():
    with pm.Model(), pytest.raises(ValueError, match="observed RandomIntercept"):
        pmglmm.find_map()
    with regression(DATA):
        with pytest.raises(ValueError, match='Did you mean "coef"'):
            pmglmm.find_map(start={"coefs": 0})
        for start in ([0, 1], {"coef": [0, 1, 2]}, {"sd": "one"}):
            with pytest.raises(ValueError, match=r'^"start"'):
                pmglmm.find_map(start=start)
        pm.Poisson("count", 1)
        with pytest.raises(ValueError, match='"count" is discrete'):
            pmglmm.find_map()


@pytest.mark.parametrize("own", [True, False])
def test_what_needs_a_pymc_model_says_how_to_get_one(own):
    model = cbpp() if own else None
    for call in (
        lambda: pmglmm.find_map(model),
        lambda: pmglmm.given_effects({}, model=model),
        lambda: pmglmm.marginalize(model, "u"),
    ):
        with pytest.raises(ValueError, match=r"needs a pm\.Model.*model\.to_pymc\(\)"):
            call()


@pytest.mark.parametrize(("unit", "precision"), [(1e-7, "float64"), (1.0, "float32")])
def test_standard_errors_depend_on_neither_units_nor_precision(unit, precision):
    def errors(unit, precision):
        with pytensor.config.change_flags(floatX=precision), pm.Model():
            a, b = pm.Normal("a", 0, 2.5), pm.Normal("b", 0, 2.5 * unit, initval=unit)
            pm.Deterministic("log_b", pm.math.log(abs(b)))
            shared = {"groups": DATA.codes, "family": "poisson", "observed": DATA.y}
            eta = a + b * (DATA.x / unit).astype(precision)
            pmglmm.RandomIntercept("y", eta=eta, sd=pm.HalfNormal("sd"), **shared)
            return pmglmm.find_map().se / [1, unit, 1, 1]

    np.testing.assert_allclose(errors(unit, precision), errors(1.0, "float64"), rtol=2e-3)


def test_one_starting_value_serves_a_whole_vector():
    assert pmglmm.find_map(cbpp().to_pymc(), start={"coef": 0, "sd": 1}).converged


def test_a_predictive_check_does_not_count_the_likelihood_twice():
    """On PyMC 5, it repeats each variable in `observed_RVs`."""
    y, g = np.array([0, 1, 7, 9, 2, 3]), np.arange(6) // 2
    with pm.Model() as latent:
        b = pm.Normal("b")
        pm.Poisson("y", pm.math.exp(b + pm.Normal("u", shape=3)[g]), observed=y)
        pm.Normal("other", b, observed=0.3)
    model = pmglmm.marginalize(latent, "u")
    before = pmglmm.find_map(model)
    for checked in (latent, model):
        prior = pm.sample_prior_predictive(2, model=checked)
        idata = inference_data(
            posterior=get_groups(prior)["prior"], observed_data=get_groups(prior)["observed_data"]
        )
        pm.sample_posterior_predictive(idata, checked, progressbar=False)
    for after in map(pmglmm.find_map, (model, pmglmm.marginalize(latent, "u"))):
        assert after.logp == pytest.approx(before.logp)
        np.testing.assert_allclose(after.summary(), before.summary())
