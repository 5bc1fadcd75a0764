"""Under floatX=float32, PyMC keeps floats in 32 bits and integers in 16."""

import numpy as np
import pymc as pm
import pytensor
import pytest

import pmglmm
from tests.bayes.models import exact_loglik, interpreted, loglik, regression, simulate  # noqa: F401
from tests.bayes.posteriors.support import QUIET, counts

pytestmark = pytest.mark.stack


@pytest.fixture(autouse=True)
def single():
    with pytensor.config.change_flags(floatX="float32"):
        yield


@pytest.mark.filterwarnings("ignore::pmglmm.ConvergenceWarning")
@pytest.mark.parametrize(
    ("formula", "family", "bounded"),
    [
        ("y ~ x + offset(o) + (1|g)", "negativebinomial", False),
        ("x ~ o + (1|g)", "gaussian", True),
        pytest.param("grade ~ x + (x|g)", "cumulative", False, marks=pytest.mark.one_stack),
    ],
)
def test_pymc_samples_a_formula(formula, family, bounded):
    priors = {"coef[o]": pm.Uniform.dist(-5, 5)} if bounded else None
    model = pmglmm.Model(formula, counts(), family=family, priors=priors)
    assert {value.dtype for value in model.to_pymc().value_vars} == {"float32"}
    options = {"nuts_sampler": "pymc", "max_treedepth": 3, "compute_convergence_checks": False}
    idata = model.sample(draws=10, tune=10, chains=1, **options, **QUIET)
    assert idata["posterior"]["coef"].std("draw").min() > 0
    found = [
        pmglmm.compute_log_likelihood(idata, model=given, progressbar=False)[
            "log_likelihood"
        ].copy()
        for given in (model, model.to_pymc())
    ]
    (name,) = found[0].data_vars
    np.testing.assert_allclose(found[0][name], found[1][name], atol=1e-3)


def test_jax_agrees_without_64_bits():
    jax = pytest.importorskip("jax")
    with pytensor.config.change_flags(floatX="float64"):  # the import sets JAX's precision for good
        from pymc.sampling.jax import get_jaxified_logp

    model = regression(simulate())
    point = {"coef": np.float32([0.2, 0.7]), "sd_log__": np.float32(0.3)}
    function, before = get_jaxified_logp(model), jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", False)
    try:
        value, slopes = jax.value_and_grad(function)(list(point.values()))
    finally:
        jax.config.update("jax_enable_x64", before)
    assert value == pytest.approx(model.compile_logp()(point), rel=1e-5)
    np.testing.assert_allclose(np.hstack(slopes), model.compile_dlogp()(point), rtol=1e-4)


def test_labels_that_pymc_may_have_merged_warn_and_the_remedy_works():
    data = simulate()

    def build(labels):
        with pm.Model() as model:
            groups = pm.Data("g", labels)
            pmglmm.RandomIntercept(
                "y", eta=data.x, sd=1.0, groups=groups, family="bernoulli", observed=data.y
            )
        return model

    for labels in (data.codes * 2**16, data.codes + 2.0**30):
        with pytest.warns(pmglmm.DataWarning, match="uint64"):
            build(labels)
        found = loglik(build(labels.astype("uint64")))
        np.testing.assert_allclose(found, exact_loglik(data, data.x, 1.0), atol=1e-5)
