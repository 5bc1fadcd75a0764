import pickle

import numpy as np
import pymc as pm
import pytensor
import pytest
from scipy import stats

import pmglmm
from pmglmm.bayes.formula.joint_priors import Partials
from pmglmm.bayes.storage.posterior import flat_draws, variables
from pmglmm.covariance.correlation import lkj_log_density
from pmglmm.fitting.optimisation.coordinates import build_coordinates
from pmglmm.sampling.target import build_target
from tests import oracles
from tests.bayes.formula.test_sampling import cbpp, plain_priors

pytestmark = pytest.mark.stack
PRIORS = {
    "default": dict,
    "plain": plain_priors,
    "vector": lambda: {"coef": pm.MvNormal.dist(np.zeros(4), np.eye(4) + 0.5)},
    "heavy": lambda: {"coef": pm.StudentT.dist(4, sigma=2), "sd": pm.Exponential.dist(1)},
    "bounded": lambda: {
        "coef[period[p2]]": pm.Uniform.dist(-3, 0),
        "coef[period[p3]]": pm.TruncatedNormal.dist(0, 1, upper=0),
        "sd": pm.Normal.dist(0.5, 1),
    },
}


def assert_same_density(model):
    """Up to each one's Jacobian, at the mode and away from it."""
    target = build_target(model._design.problem, model._family, model._prior, "auto")
    pymc_model, parameters = model.to_pymc(), model._prior.parameters
    plain = pm.model.transform.conditioning.remove_value_transforms(pymc_model)
    logp = plain.compile_logp(mode="FAST_COMPILE")
    places = variables(parameters)
    assert [variable.name for variable in pymc_model.free_RVs] == list(places)
    assert None not in pymc_model.coords.values()  # a bare name is read letter by letter
    for z in np.random.default_rng(0).normal(size=(2, parameters.size)):
        mapped = target.objective.coordinates(target.free(z))
        point = {name: mapped.values[at if dim else at[0]] for name, (at, dim) in places.items()}
        value, gradient = target.with_gradient(z)
        assert logp(point) == pytest.approx(value - mapped.log_det, abs=1e-6)
        differences = oracles.central_difference(
            lambda at: target.log_densities(at[None])[0], z, 1e-3
        )
        np.testing.assert_allclose(gradient, differences, atol=1e-3)


@pytest.mark.parametrize("priors", PRIORS)
def test_sample_and_to_pymc_have_the_same_density(priors):
    assert_same_density(cbpp(priors=PRIORS[priors]()))


@pytest.mark.parametrize("priors", ["default", "bounded"])
def test_fit_map_finds_what_pymc_finds(priors):
    model = cbpp(priors=PRIORS[priors]())
    fit = pickle.loads(pickle.dumps(model.fit_map()))
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        found = pm.find_MAP(model=model.to_pymc(), progressbar=False, tol=1e-12)
    np.testing.assert_allclose(fit.coef, found["coef"], atol=1e-4)
    np.testing.assert_allclose(fit.sd, found["sd"], atol=1e-4)


@pytest.mark.parametrize(
    "text",
    ["Exponential(4)", "Gamma(2, 4)", "HalfNormal(3)", "HalfCauchy(3)", "InverseGamma(2, 4)"],
)
def test_a_prior_prints_as_it_was_written(text):
    dist = eval(f"pm.{text.replace('(', '.dist(')}")
    printed = cbpp(priors={"coef[Intercept]": dist, "sd": dist})._prior.describe()
    assert printed[0][1] == printed[-1][1] == text


def test_a_group_of_one_takes_a_vector_of_one():
    assert_same_density(cbpp(priors={"sd": pm.Gamma.dist([2.0], [4.0])}))


def test_prior_draws_follow_the_printed_defaults():
    model = cbpp()
    draws = pm.draw(model.to_pymc()["coef"], 2000, random_seed=0, mode="FAST_COMPILE")
    at_means = draws @ model._design.problem.x.mean(axis=0)
    assert "Normal(-2.01, 2.5), with the predictors at their means" in repr(model)
    assert at_means.mean() == pytest.approx(-2.01, abs=0.2)
    assert at_means.std() == pytest.approx(2.5, abs=0.15)


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        (lambda: {"coef[perod[p2]]": pm.Normal.dist()}, r'Did you mean "coef\[period\[p2\]\]"'),
        (lambda: {"coef": 2.5}, "not a PyMC distribution"),
        (lambda: {"sd": pm.Poisson.dist(2)}, "discrete"),
        (lambda: {"coef": pm.Normal.dist(np.zeros(3))}, r"shape \(3,\)"),
        (lambda: {"coef": pm.Normal.dist(0, pm.HalfNormal.dist())}, "itself random"),
        (lambda: {"coef": pm.Normal.dist(0, -1)}, "no valid density"),
        (lambda: {"coef": pm.Normal.dist(np.nan, 1)}, "has NaN"),
        (lambda: {"coef": pytensor.tensor.ones(4) * 2}, "not a PyMC distribution"),
        (lambda: {"sd": pm.DiracDelta.dist(0.5)}, "not a PyMC distribution"),
        (
            lambda: {"coef": pm.Normal.dist(shape=4), "coef[Intercept]": pm.Normal.dist()},
            "cannot be combined",
        ),
        (lambda: {"sd": pm.Uniform.dist(-2, -1)}, "allows no value"),
        (lambda: [pm.Normal.dist()], "must be a dict"),
    ],
)
def test_bad_priors_raise(priors, message):
    with pytest.raises(ValueError, match=message):
        cbpp(priors=priors())


@pytest.mark.parametrize(
    ("name", "formula", "family", "priors"),
    [
        ("sleepstudy", "Reaction ~ Days + (Days + I(Days**2)|Subject)", "gaussian", dict),
        (
            "sleepstudy",
            "Reaction ~ Days + (Days|Subject)",
            "gaussian",
            lambda: {"corr": pm.LKJCorr.dist(n=2, eta=4), "sigma": pm.Gamma.dist(9, 0.3)},
        ),
        ("wine", "rating ~ temp + (1|judge)", "cumulative", dict),
        (
            "wine",
            "rating ~ 1 + (1|judge)",
            "cumulative",
            lambda: {"threshold": pm.Normal.dist(0, 3)},
        ),
        ("epil", "y ~ lbase + offset(lage) + (1|subject)", "zero_inflated_negativebinomial", dict),
    ],
)
def test_correlations_and_a_family_s_parameters_have_the_same_density(
    name, formula, family, priors
):
    model = pmglmm.Model(formula, pmglmm.datasets.load(name), family=family, priors=priors())
    assert_same_density(model)


@pytest.mark.one_stack
def test_to_pymc_in_single_precision():
    def logp():
        wine, priors = pmglmm.datasets.load("wine"), {"sd": pm.Gamma.dist(2, 1)}
        model = pmglmm.Model(
            "rating ~ temp + (temp|judge)", wine, family="cumulative", priors=priors
        )
        return sum(model.to_pymc().point_logps(round_vals=5).values())

    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        expected = logp()
        with pytensor.config.change_flags(floatX="float32"):
            assert logp() == pytest.approx(expected, abs=1e-3)


def test_lkj_is_a_density_whose_margins_are_beta():
    grid = np.linspace(-1, 1, 31)[1::2]
    cube = np.stack(np.meshgrid(grid, grid, grid), axis=-1)
    density = np.exp(np.apply_along_axis(lambda corr: lkj_log_density(3.0, corr)[0], -1, cube))
    margin = density.sum(axis=(0, 1)) * (grid[1] - grid[0]) ** 2
    np.testing.assert_allclose(margin, stats.beta.pdf(grid, 3.5, 3.5, loc=-1, scale=2), atol=2e-3)


def test_the_transform_of_correlations_inverts_and_has_its_jacobian():
    transform, free = Partials([3, 2]), pytensor.tensor.dvector()
    corr = transform.backward(free)
    outputs = [corr, transform.forward(corr), transform.log_jac_det(free)]
    function = pytensor.function([free], outputs, mode="FAST_COMPILE")
    at = np.array([0.3, -0.8, 1.1, 0.5])
    jacobian = oracles.central_difference(lambda x: function(x)[0], at)
    np.testing.assert_allclose(function(at)[1], at)
    assert function(at)[2] == pytest.approx(np.linalg.slogdet(jacobian)[1], abs=1e-7)


def test_a_sampler_s_coordinates_have_their_jacobian():
    sleep = pmglmm.datasets.load("sleepstudy")
    priors = {"coef[Days]": pm.Uniform.dist(0, 30), "sigma": pm.Uniform.dist(1, 90)}
    model = pmglmm.Model(
        "Reaction ~ Days + (Days + I(Days**2)|Subject)", sleep, family="gaussian", priors=priors
    )
    coordinates = build_coordinates(model._design.problem, model._family, model._prior.bounds)
    gaps = []
    for free in np.random.default_rng(0).normal(size=(2, coordinates.size)):
        mapped = coordinates(free)
        jacobian = oracles.central_difference(lambda x: coordinates(x).values, free)
        gaps.append(np.linalg.slogdet(jacobian)[1] - mapped.log_det)
        np.testing.assert_allclose(coordinates.free(mapped.values), free, atol=1e-6)
    assert gaps[0] == pytest.approx(gaps[1], abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "formula", "family"),
    [
        ("sleepstudy", "Reaction ~ Days + (Days|Subject)", "gaussian"),
        ("wine", "rating ~ temp + (1|judge)", "cumulative"),
    ],
)
def test_nutpie_on_the_pymc_model_agrees_with_sample(name, formula, family):
    model = pmglmm.Model(formula, pmglmm.datasets.load(name), family=family)
    options = {
        "chains": 2,
        "cores": 1,
        "random_seed": 1,
        "progressbar": False,
        "target_accept": 0.95,
    }
    theirs = pm.sample(model=model.to_pymc(), nuts_sampler="nutpie", **options)
    a, b = (flat_draws(one, model._prior.parameters) for one in (model.sample(**options), theirs))
    # With 500 effective draws or more, a mean errs by 0.045 sd.
    assert (abs(a.mean(axis=(0, 1)) - b.mean(axis=(0, 1))) < 0.25 * a.std(axis=(0, 1))).all()
