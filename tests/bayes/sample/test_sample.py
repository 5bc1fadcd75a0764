"""`pmglmm.sample` as a user of `pm.sample` meets it."""

import logging

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import special, stats

import pmglmm
from tests.bayes.sample.models import ERRORS, QUIET, SCORES, account, crossed, eight_schools, mcse

pytestmark = pytest.mark.stack
UNCOMPILED = {"compile_kwargs": {"mode": "FAST_COMPILE"}, "compute_convergence_checks": False}
SHORT = {"tune": 5, "nuts_sampler": "pymc", **UNCOMPILED, **QUIET}


def schools_by_grid():
    """The posterior mean and sd of mu, tau and the first school's effect."""
    mu, tau = np.meshgrid(np.linspace(-20, 30, 301), np.arange(0.025, 100, 0.05))
    spread = np.hypot(tau[..., None], ERRORS)
    weights = stats.norm.pdf(SCORES, mu[..., None], spread).prod(axis=-1)
    weights *= stats.norm.pdf(mu, 0, 5) * stats.halfcauchy.pdf(tau, 0, 5)
    share = (tau / spread[..., 0]) ** 2
    given = [(mu, 0), (tau, 0), (mu + share * (SCORES[0] - mu), share * ERRORS[0] ** 2)]
    moments = [[np.average(x, weights=weights) for x in (m, m**2 + v)] for m, v in given]
    return [(first, np.sqrt(second - first**2)) for first, second in moments]


@pytest.mark.parametrize("method", ["auto", "nuts"])
def test_the_centred_eight_schools_have_their_posterior_and_no_divergence(method):
    idata = pmglmm.sample(4000, model=eight_schools(), method=method, **QUIET)
    assert idata["sample_stats"]["diverging"].sum() == 0
    assert ("NUTS" if method == "nuts" else "independence sampler") in account(idata)
    draws = idata["posterior"]
    series = [draws["mu"].values, draws["tau"].values, draws["theta"].sel(school="A").values]
    posteriordb = [(4.41, 3.31), (3.60, 3.20), (6.15, 5.62)]
    for found, (mean, sd), published in zip(series, schools_by_grid(), posteriordb, strict=True):
        assert (mean, sd) == pytest.approx(published, abs=0.08)
        assert found.mean() == pytest.approx(mean, abs=4 * mcse(found))
        error = mcse((found - found.mean()) ** 2) / (2 * found.std())  # by the delta method
        assert found.std() == pytest.approx(sd, abs=4 * error)


def test_the_result_is_laid_out_as_pymcs_and_serves_the_original_model(caplog):
    model, asked = eight_schools(), {"idata_kwargs": {"log_likelihood": True}}
    with caplog.at_level(logging.INFO, "pymc"), model:
        ours = pmglmm.sample(300, **asked, **QUIET)
    assert [record.getMessage() for record in caplog.records] == [f"pmglmm: {account(ours)}"]
    assert '"theta" (8 clusters): exact' in account(ours)
    theirs = pm.sample(4, model=model, **SHORT)
    assert set(ours["posterior"].data_vars) == set(theirs["posterior"].data_vars)
    for name, array in theirs["posterior"].data_vars.items():
        own = ours["posterior"][name].isel(draw=slice(4))
        xr.testing.assert_equal(xr.zeros_like(own), xr.zeros_like(array))
    for group, name in (("observed_data", "y"), ("constant_data", "se")):
        assert list(ours[group].data_vars) == [name]
        xr.testing.assert_equal(ours[group][name], theirs[group][name])
    draws = ours["posterior"]
    np.testing.assert_allclose(draws["lead"], draws["theta"] - draws["mu"], atol=1e-10)
    np.testing.assert_allclose(draws["variance"], draws["tau"] ** 2)
    expected = stats.norm.logpdf(SCORES, draws["theta"].values, ERRORS)
    np.testing.assert_allclose(ours["log_likelihood"]["y"], expected)


@pytest.mark.one_stack
def test_the_long_tail_of_a_scale_towards_zero_gets_its_share_of_distinct_draws():
    bcg = pmglmm.datasets.load("bcg")
    x, y, se = (
        (bcg["latitude"].to_numpy() - 33) / 10,
        bcg["log_rr"].to_numpy(),
        bcg["se"].to_numpy(),
    )
    with pm.Model():
        theta = pm.Normal("theta", pm.Normal("a") + pm.Normal("b") * x, pm.HalfNormal("tau", 0.5))
        pm.Normal("y", theta, se, observed=y)
        draws = pmglmm.sample(4000, recover=False, **QUIET)["posterior"]["tau"].values
    taus, shared = np.arange(0.0025, 2, 0.005), 1 + np.outer(x, x)
    covariances = (shared + np.diag(se**2 + tau**2) for tau in taus)
    weights = [stats.multivariate_normal.pdf(y, cov=one) for one in covariances]
    weights = weights * stats.halfnorm.pdf(taus, 0, 0.5)
    for cut in (0.02, 0.05):
        share, below = np.average(taus < cut, weights=weights), draws < cut
        assert below.mean() == pytest.approx(share, rel=0.4)
        assert len(np.unique(draws[below])) > below.sum() / 2


def test_a_seed_gives_the_same_draws_on_any_number_of_cores():
    one, two = (pmglmm.sample(300, model=eight_schools(), **QUIET | {"cores": n}) for n in (1, 2))
    xr.testing.assert_equal(one["posterior"]["theta"], two["posterior"]["theta"])


def test_variables_can_be_left_out_and_effects_restored_later():
    model, start = eight_schools(), {"theta": np.zeros(8), "tau": 2.0}
    some = pmglmm.sample(300, model=model, var_names=["lead"], initvals=start, **QUIET)
    assert list(some["posterior"].data_vars) == ["lead"]
    bare = pmglmm.sample(300, model=model, recover=False, return_inferencedata=True, **QUIET)
    assert list(bare["posterior"].data_vars) == ["mu", "tau", "variance"]
    pmglmm.recover_effects(bare, model=pmglmm.marginalize(model), progressbar=False)
    assert bare["posterior"]["theta"].shape == (2, 300, 8)


def test_a_keyword_of_pymcs_samplers_takes_the_marginal_model_to_them():
    idata = pmglmm.sample(5, model=eight_schools(), **SHORT)
    assert account(idata).startswith('Integrated out "theta"')
    assert "by pm.sample, since nuts_sampler= was given" in account(idata)
    assert idata["posterior"]["theta"].dims == ("chain", "draw", "school")


def test_pymc_samples_a_model_without_effects_or_with_few_large_clusters():
    rng, g = np.random.default_rng(0), np.arange(3).repeat(400)
    with pm.Model() as plain:
        pm.Normal("y", pm.Normal("mu"), observed=rng.normal(size=5))
    with pm.Model() as large:
        pm.Normal("y", pm.Normal("u", shape=3)[g], pm.HalfNormal("s"), observed=rng.normal(g))
    for model, name, reason in ((plain, "mu", "No observed"), (large, "u", "only 3 clusters")):
        ours, theirs = (sample(3, model=model, **SHORT) for sample in (pmglmm.sample, pm.sample))
        assert account(ours).startswith("Ran pm.sample.")
        assert reason in account(ours)
        xr.testing.assert_equal(ours["posterior"][name], theirs["posterior"][name])
    named = pmglmm.sample(300, model=large, marginalize="u", **QUIET)
    assert named["posterior"]["u"].mean(("chain", "draw")).values == pytest.approx(
        range(3), abs=0.2
    )


def test_var_names_may_be_one_name_or_the_variables_themselves():
    model = eight_schools()
    for wanted in ("lead", [model["lead"]]):
        idata = pmglmm.sample(500, model=model, var_names=wanted, **QUIET)
        assert list(idata["posterior"].data_vars) == ["lead"]


def test_coefficients_that_sum_to_zero():
    arm = np.arange(8) % 3
    with pm.Model(coords={"arm": list("abc")}):
        shift = pm.ZeroSumNormal("shift", 10, dims="arm")
        pm.Normal("y", pm.Normal("u", 0, 3, shape=8) + shift[arm], ERRORS, observed=SCORES)
        found = pmglmm.sample(1000, **QUIET)["posterior"]["shift"].values[..., 0]
    prior = 100 * (np.eye(3) - 1 / 3)
    cov = prior[arm][:, arm] + np.diag(9 + ERRORS**2)
    expected = prior[0, arm] @ np.linalg.solve(cov, SCORES)
    assert found.mean() == pytest.approx(expected, abs=4 * mcse(found))


def test_effects_that_are_all_there_is_are_drawn_directly():
    with pm.Model():
        pm.Poisson("y", pm.Gamma("rate", 2, 1, shape=3), observed=[0, 3, 9])
        draws = pmglmm.sample(1000, **QUIET)["posterior"]["rate"].values.reshape(-1, 3)
    for series, y in zip(draws.T, [0, 3, 9], strict=True):
        assert stats.kstest(series, stats.gamma(2 + y, scale=0.5).cdf).pvalue > 1e-3


@pytest.mark.one_stack
def test_of_crossed_factors_the_largest_is_integrated_out():
    idata = pmglmm.sample(500, model=crossed(), **QUIET)
    assert account(idata).startswith('Integrated out "person" (40 clusters): exact')
    assert [idata["posterior"][name].shape[2] for name in ("person", "item")] == [40, 6]


@pytest.mark.one_stack
def test_a_second_mode_is_not_passed_over():
    rng, g = np.random.default_rng(0), np.arange(30).repeat(4)
    y = rng.normal(2 * rng.normal(size=30)[g])
    with pm.Model():
        mean = pm.Normal("loading", 0, 2, initval=0.1) * pm.Normal("z", shape=30)[g]
        pm.StudentT("y", nu=5, mu=mean, observed=y)
        with pytest.raises(ValueError, match="several modes"):
            pmglmm.sample(method="independence", **QUIET)


def test_the_independence_sampler_serves_a_hand_written_model():
    rng, g = np.random.default_rng(2), np.arange(30).repeat(5)
    y = rng.binomial(1, special.expit(rng.normal(0.5, 1.2, 30)[g]))
    with pm.Model():
        b, sd = pm.Normal("b", 0, 2), pm.HalfNormal("sd", 2)
        pmglmm.RandomIntercept("y", eta=b, sd=sd, groups=g, family="bernoulli", observed=y)
        draws = pmglmm.sample(2000, method="independence", **QUIET)["posterior"]
    assert draws["y_effect"].shape == (2, 2000, 30)
    grid = np.meshgrid(np.linspace(-2, 3, 60), np.arange(0.04, 5, 0.08))
    u, mass = np.polynomial.hermite_e.hermegauss(40)
    p = special.expit(grid[0][..., None] + grid[1][..., None] * u)
    weights = np.prod([stats.binom.pmf(k, 5, p) @ mass for k in np.bincount(g, y)], axis=0)
    weights *= stats.norm.pdf(grid, 0, 2).prod(axis=0)
    for name, values in zip(("b", "sd"), grid, strict=True):
        found, exact = draws[name].values, np.average(values, weights=weights)
        assert found.mean() == pytest.approx(exact, abs=4 * mcse(found))


def test_a_bambi_model_comes_back_under_its_own_names():
    bambi = pytest.importorskip("bambi")
    frame = pmglmm.datasets.load("epil")
    model = bambi.Model("y ~ lbase + (1|subject)", frame, family="poisson")
    model.build()
    idata = pmglmm.sample(500, model=model.backend.model, **QUIET)
    assert "(59 clusters): exact" in account(idata)
    assert set(idata["posterior"].data_vars) == {x.name for x in model.backend.model.unobserved_RVs}
    fit = pmglmm.Model("y ~ lbase + (1|subject)", frame, family="poisson").fit_ml()
    assert float(idata["posterior"]["lbase"].mean()) == pytest.approx(fit.coef["lbase"], abs=0.03)


def test_short_chains_warn():
    with pytest.warns(pmglmm.ConvergenceWarning, match="bulk ESS is .* for (mu|tau)"):
        pmglmm.sample(20, model=eight_schools(), **QUIET)


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"method": "NUTS"}, 'Did you mean "nuts"'),
        ({"draws": 0}, "draws must be"),
        ({"draws": 10**9}, "give recover=False"),
        ({"draws": 10**9, "recover": False}, "Ask for fewer"),
        ({"chains": 0}, "chains must be"),
        ({"cores": "all"}, "cores must be"),
        ({"target_accept": 95}, "target_accept"),
        ({"random_seed": -1}, "random_seed"),
        ({"n_nodes": 0}, "n_nodes"),
        ({"marginalize": "teta"}, 'Did you mean "theta"'),
        ({"var_names": ["teta"]}, 'var_names has "teta"'),
        ({"initvals": {"teta": 1}}, 'initvals has "teta"'),
        ({"method": "independence", "nuts_sampler": "pymc"}, "takes no nuts_sampler"),
        ({"model": "y ~ x"}, "needs a pm.Model"),
    ],
)
def test_bad_arguments_are_named(keywords, words):
    with pytest.raises(ValueError, match=words):
        pmglmm.sample(**{"model": eight_schools(), **keywords})


@pytest.mark.one_stack
@pytest.mark.parametrize("kind", ["distinct clusters", "corrected rule", "rising rules"])
def test_quick_rules_give_the_log_density_of_the_marginal_model(kind):
    rng = np.random.default_rng(3)
    n = {"distinct clusters": 300, "corrected rule": 400, "rising rules": 12}[kind]
    x, (u, v) = rng.normal(size=(n, 3)), rng.normal(size=(2, n, 1))
    with pm.Model() as model:
        mean = pm.Normal("b") + pm.HalfNormal("sd") * pm.Normal("u", shape=(n, 1))
        if kind == "distinct clusters":
            y = rng.binomial(1, special.expit(1.5 * u + np.zeros(3)))
            pm.Bernoulli("y", logit_p=mean * np.array([0.5, 1, 2]), observed=y)
        elif kind == "corrected rule":
            pm.Logistic("y", mean + 0.5 * x, 1.0, observed=u + 0.5 * x + rng.logistic(size=x.shape))
        else:
            spread = np.exp(0.4 * pm.Normal("v", shape=(n, 1)))
            pm.Normal("y", mean, spread, observed=u + np.exp(0.4 * v) * x)
    idata = pmglmm.sample(400, model=model, recover=False, **QUIET)
    marginal = pmglmm.marginalize(model)
    logp, draws = marginal.compile_logp(mode="FAST_COMPILE"), idata["posterior"].isel(chain=0)
    for i in range(0, 400, 20):
        point = {"b": draws["b"].values[i], "sd_log__": np.log(draws["sd"].values[i])}
        assert idata["sample_stats"]["lp"].values[0, i] == pytest.approx(logp(point), abs=1e-3)
